"""A room that changes while it is measured."""

import re

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import BAND, run_with, scan_with, user
from nfma_hardware import SimulatedRig, connect, example_rig
from room_support import (
    change_with_sweeps,
    faded,
    field_of,
    instrument_in,
    small_room,
    two_carriages,
    with_noise,
)

STAGE = example_rig("xy-stage")
ROOM = small_room(STAGE)
BLOCKED = faded(ROOM)


def leads(report):
    return [
        report.gains["movable"].level_db - report.gains[n].level_db for n in ("compact", "spread")
    ]


def true_leads(report, room):
    """By the paths' definition, with the best of many random phases for the fixed arrays."""
    from nfma_torch import fixed_arrays

    def level(positions, shifts):
        traces = field_of(room.users[0], np.array(positions), room.band.frequencies_hz)
        return 20 * np.log10(np.abs(np.exp(1j * shifts) @ traces).min(-1).max())

    own = level(report.layout.positions_m, np.radians(report.layout.phase_shifts_deg))
    tried = np.random.default_rng(0).uniform(0, 2 * np.pi, (50_000, 4))
    return [own - level(layout.numpy(), tried) for layout in fixed_arrays(room).values()]


def run_in(room_at, snr_db=25, **options):
    meter = instrument_in(ROOM, STAGE, snr_db=snr_db)
    heard = change_with_sweeps(meter, room_at)
    report = run_with(meter, antennas=4, check=False, **options)
    assert report.sweeps == len(heard)
    return report, [text for text in report.warnings if "the room changed" in text]


def sweeps_named(text):
    return [int(number) for number in re.findall(r"\d+", text)]


# A still run has 28 coarse sweeps and 47 scattered ones, then 5 for each array, and the proof.
@pytest.mark.parametrize(
    ("first", "last"),
    [(6, 11), (55, 60), (76, 79), (81, 84), (84, 89), (93, 95)],
    ids=["coarse", "scattered", "layout", "compact", "with a reference", "proof"],
)
def test_a_passer_by_is_named_and_its_sweeps_are_taken_again(first, last):
    report, (named,) = run_in(lambda n: BLOCKED if first <= n <= last else ROOM)
    assert "for a while" in named
    assert all(first <= sweep <= last + 5 for sweep in sweeps_named(named)[:2])
    assert leads(report) == pytest.approx(true_leads(report, ROOM), abs=0.6)
    assert report.map_error_db < -22
    assert not [text for text in report.warnings if "contradict" in text or "between the" in text]


@pytest.mark.parametrize("at", [10, 42, 83, 96], ids=["coarse", "scattered", "compact", "proof"])
def test_after_a_lasting_change_all_arrays_are_compared_in_the_new_room(tmp_path, at):
    path = tmp_path / "scan.jsonl"
    # At 25 dB, noise alone lowers the worst tone of the proof, and so each lead, by half a decibel.
    report, (named,) = run_in(lambda n: BLOCKED if n < at else ROOM, 35, scan_path=path)
    before, after = sweeps_named(named)
    assert before < at <= after < before + 25
    assert leads(report) == pytest.approx(true_leads(report, ROOM), abs=0.6)
    assert report.gains["movable"].measured == pytest.approx(
        report.gains["movable"].predicted, 0.05
    )
    kept = rf.Scan.load(path)
    ratios = kept.transmission / field_of(ROOM.users[0], kept.positions_m, kept.frequencies_hz)
    assert (kept.warnings, np.median(np.abs(ratios), 1).std() < 0.05) == ((), True)


@pytest.mark.parametrize("at", [83, 98])
def test_without_the_budget_to_start_again_the_leads_are_withdrawn(at):
    report, named = run_in(lambda n: BLOCKED if n < at else ROOM, max_sweeps=104)
    assert report.sweeps <= 104
    assert "the leads do not hold" in named[-1]


def test_a_room_that_never_rests_ends_within_the_budget():
    rooms = [faded(ROOM, rank, loss) for rank in range(3) for loss in (6, 20)]
    report, named = run_in(lambda n: rooms[n // 7 % len(rooms)])
    assert report.sweeps <= 2 * 152
    assert named


@pytest.mark.parametrize("rig", [STAGE, two_carriages()], ids=["stage", "rails"])
@pytest.mark.parametrize("lasts", [False, True], ids=["passes", "stays"])
def test_line_of_sight_notices_someone_before_the_fixed_arrays(rig, lasts):
    def run(disturbed):
        meter = rf.SimulatedInstrument.imperfect(rig, user(-40, 60, 2), BAND)
        sweep, count = meter.sweep, iter(range(1, 1000))
        meter.sweep = lambda antenna: sweep(antenna) * (0.3 if disturbed(next(count)) else 1)
        return run_with(meter, antennas=4 if rig.virtual else None)

    start = 29 if rig.virtual else 15
    still, report = run(lambda n: False), run(lambda n: start <= n and (lasts or n < start + 2))
    assert ["the room changed" in " ".join(one.warnings) for one in (still, report)] == [
        False,
        True,
    ]
    # After a lasting change the room is mapped, and a map also finds the sites nearest the source.
    assert leads(report) == pytest.approx(leads(still), abs=1.3 if lasts else 0.7)


@pytest.mark.parametrize(("points", "snr_db"), [(1, 20), (4, 15), (17, 5), (17, 200)])
def test_noise_and_drift_are_no_change(points, snr_db):
    band = np.linspace(9.8e9, 10.2e9, points)
    meter = rf.SimulatedInstrument(
        SimulatedRig(STAGE), ROOM, band, snr_db=snr_db, drift_deg_per_min=60
    )
    sweep = meter.sweep
    meter.sweep = lambda antenna: sweep(antenna) * 10 ** (meter.now() / 60 / 20 * 0.5)
    assert scan_with(meter, 8, 8, reference_every=2).warnings == ()


def test_a_scan_says_when_its_reference_changed():
    meter = instrument_in(ROOM, STAGE)
    change_with_sweeps(meter, lambda n: ROOM if n < 15 else faded(ROOM, rank=1))
    (warning,) = scan_with(meter, reference_every=5, check=False).warnings
    assert warning.startswith("the room changed between sweeps 13 and 19")


def test_a_map_names_contradicting_sites_that_follow_each_other():
    band, sites = ROOM.band.frequencies_hz, rf.scattered_sites(STAGE, 60)[:, 0]
    clear, blocked = (field_of(room.users[0], sites, band) for room in (ROOM, BLOCKED))
    texts = []
    for rows in (np.arange(20, 25), np.arange(5, 55, 10)):
        values = np.where(np.isin(range(60), rows)[:, None], blocked, clear)
        texts.append(" ".join(rf.map_room(rf.Scan(band, sites, with_noise(values))).warnings))
    assert "from point 21 to 25. Either the room changed then" in texts[0]
    assert ("contradict" in texts[1], "changed" in texts[1]) == (True, False)


def test_a_testbed_waits_on_its_own_clock_and_not_without_end():
    stages = SimulatedRig(STAGE)
    with connect(stages.rig) as testbed:
        testbed.home()
        before = stages.seconds
        testbed.wait(3600)
        assert stages.seconds - before == pytest.approx(3600, abs=1)
        for seconds in (-1, float("nan"), float("inf")):
            with pytest.raises(rf.InputError, match="a wait is from 0 to"):
                testbed.wait(seconds)
