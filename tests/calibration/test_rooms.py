"""The loop, locating, calibrating and selecting among reflections."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import nfma_calibration as rf
import nfma_torch as nt
from calibration_support import BAND, C, run_with, square, user, wave
from nfma_hardware import SimulatedRig, connect, example_rig
from room_support import (
    field_of,
    floor_trial,
    instrument_in,
    probe_trial,
    seeded_room,
    small_room,
    true_level,
    two_carriages,
    walked_rooms,
    with_noise,
)

STAGE, RAILS = example_rig("xy-stage"), example_rig("eight-rails")
WIDE, NARROW = np.linspace(26e9, 30e9, 81), np.linspace(27.99e9, 28.01e9, 9)


def test_the_simulator_gives_the_scorers_channel(scorer):
    room, site = seeded_room(2, STAGE), np.array([[0.1, -0.2]])
    meters = [
        rf.SimulatedInstrument(SimulatedRig(STAGE), room, **options)
        for options in ({"cosine_exponent": 3}, {"cosine_exponent": 3, "leakage_db": -6})
    ]
    scenario, traces = room.to_dict(), []
    scenario["array"]["element"] = {"cosine_exponent": 3}
    for meter in meters:
        with connect(meter.stages.rig) as testbed:
            testbed.home()
            for place in (site, -site):
                testbed.move(place)
                traces.append(meter.true_transmission())
    true = scorer["channel"](scenario, np.vstack([site, -site]))[:, 0]
    np.testing.assert_allclose(traces[0] / traces[1], true[:, 0] / true[:, 1], rtol=1e-6)
    plain = scorer["channel"](room.to_dict(), site)[:, 0].T  # the other tests' truth
    np.testing.assert_allclose(field_of(room.users[0], site, room.band.frequencies_hz), plain, 1e-6)
    np.testing.assert_allclose(traces[2] - traces[0], traces[3] - traces[1], atol=1e-9)
    np.testing.assert_allclose(
        abs((traces[2] - traces[0]) / traces[0] * true[:, 0]), 0.5, rtol=0.01
    )
    with pytest.raises(rf.InputError, match="keep one user"):
        rf.SimulatedInstrument(SimulatedRig(STAGE), room.replace(users=room.users * 2))


def test_the_loop_maps_a_blocked_room_and_keeps_its_scan(tmp_path):
    room = seeded_room(0, STAGE)
    meter, path = instrument_in(room, STAGE), tmp_path / "scan.jsonl"
    meter.drift_deg_per_min = 30  # so that the parts of the scan must share a reference
    with connect(meter.stages.rig) as testbed:
        report = rf.run(testbed, meter, scan_path=path)
        level = true_level(room, meter, testbed, report.layout)
    assert level > 0.93 * 10 ** (meter.gains_db[0] / 20) * nt.optimize(room).objective
    assert (report.warnings, report.sweeps <= 200) == ((), True)
    assert report.map_error_db == pytest.approx(-25, abs=1.5)
    gains, baselines = report.gains, nt.baselines(room)
    for name in ("compact", "spread"):
        lead = 20 * np.log10(level / baselines[name].objective) - meter.gains_db[0]
        assert gains["movable"].level_db - gains[name].level_db == pytest.approx(lead, abs=0.6)
    assert all(0 < gain.measured <= 1 for gain in gains.values())
    assert gains["movable"].measured == pytest.approx(gains["movable"].predicted, abs=0.03)
    kept = rf.Scan.load(path)
    assert (len(kept) > 100, kept.warnings, list(tmp_path.iterdir())) == (True, (), [path])


@pytest.mark.parametrize("leaky", [True, False], ids=["with leakage", "with a fixed antenna"])
def test_two_carriages_on_one_rail_are_placed_for_the_room(leaky):
    rig = two_carriages(fixed=not leaky)
    room = small_room(rig)
    meter = instrument_in(room, rig, leakage_db=10 if leaky else None)
    with connect(meter.stages.rig) as testbed:
        report = rf.run(testbed, meter)
        level = true_level(room, meter, testbed, report.layout)
    assert ("does not change with position" in " ".join(report.warnings)) == leaky
    assert report.layout.scenario is None
    along = np.array(report.layout.positions_m)[:2, 0]
    assert np.diff(along) * np.sign(np.diff(rig.home_m[:2, 0])) >= rig.clearance_m
    room = room.replace(array=room.array.replace(cable_delays_s=meter.cable_delays_s))
    assert level > 0.85 * nt.optimize(room).objective * np.mean(10 ** (meter.gains_db / 20))


def test_a_loop_that_cannot_map_keeps_its_budget_warns_and_takes_measured_sites():
    stages, band = SimulatedRig(STAGE), np.linspace(5.9e9, 6.1e9, 9)
    places = np.random.default_rng(0).uniform([-80, 10, 3], [80, 170, 6], (150, 3))
    echoes = [(user(*place), 0.02) for place in places]
    meter = rf.SimulatedInstrument(stages, user(10, 80, 30), band, reflections=echoes, snr_db=20)
    meter.reflections.append((meter.user, -1))
    calls = []
    sweep, meter.sweep = meter.sweep, lambda antenna: calls.append(antenna) or sweep(antenna)
    report = run_with(meter, antennas=3, max_sweeps=110, check=False)
    assert 95 < report.sweeps == len(calls) <= 110
    assert "110 sweeps are spent" in " ".join(report.warnings)
    assert report.layout.method.startswith("select")
    with pytest.raises(rf.InputError, match="the budget must be from 101 sweeps"):
        run_with(meter, max_sweeps=100)


@pytest.mark.parametrize(("rig", "sweeps"), [(STAGE, 107), (RAILS, 129)], ids=["stage", "rails"])
def test_a_clean_line_of_sight_needs_no_map(rig, sweeps):
    meter = rf.SimulatedInstrument.imperfect(rig, user(-40, 60, 2), BAND, snr_db=20)
    report = run_with(meter, refinements=0)
    assert (report.map_error_db, report.sweeps) == (None, sweeps)
    assert report.gains["movable"].level_db > report.gains["spread"].level_db + 3


def test_the_loop_counts_level_with_a_narrow_probe():
    own, chosen, report = probe_trial((20, 80, 1.5), np.linspace(27.5e9, 28.5e9, 9), side=11)
    assert own > 0.97 * chosen
    assert report.gains["movable"].level_db > report.gains["compact"].level_db + 2


@pytest.mark.parametrize(
    ("sites", "band", "images"),
    [
        (square(5), WIDE, [(0.7, (20, 130, 2.2))]),
        (
            rf.scattered_sites(STAGE, 49)[:, 0],
            WIDE,
            [(1.25, (-40, 70, 1.6)), (1.1, (10, 130, 1.7))],
        ),
        (rf.scattered_sites(STAGE, 60)[:, 0], NARROW, [(1.25, (-40, 70, 2.5)), (1, (9, 130, 3))]),
    ],
    ids=["by the band", "stronger images", "by the aperture"],
)
def test_locate_finds_the_direct_path(sites, band, images):
    place = 20, 80, 1.5
    field = wave(place, sites, band) + sum(size * wave(at, sites, band) for size, at in images)
    found = rf.locate(rf.Scan(band, sites, with_noise(field)))
    errors = np.subtract([found.azimuth_deg, found.elevation_deg, found.distance_m], place)
    spread = np.array([found.azimuth_std_deg, found.elevation_std_deg, found.distance_std_m])
    assert (np.abs(errors) < 4 * spread).all()
    assert (found.grade, spread.max() < 0.02) == ("good", True)
    echoes = sum(size**2 for size, _ in images)
    assert found.reflected == pytest.approx(echoes / (1 + echoes), abs=0.05)
    assert "mirror image if the direct one is blocked" in found.warnings[0]


def test_a_floor_does_not_spoil_a_calibration():
    assert floor_trial(0, points=81) < 2


def test_a_reflection_that_the_band_cannot_separate_is_named():
    place, sites = (20, 80, 1.5), square(5)
    field = wave(place, sites, WIDE) + 0.2 * wave((20, 84, 1.53), sites, WIDE)
    found = rf.calibrate(STAGE, [rf.Scan(WIDE, sites, with_noise(field))])
    assert "too close in delay to be separated" in " ".join(found.warnings)


def test_select_can_choose_the_phases():
    room, sites = seeded_room(3, STAGE, [(3.5e9, 100e6, 9)]), square(6)
    field = field_of(room.users[0], sites, room.band.frequencies_hz)
    scan = rf.Scan(room.band.frequencies_hz, sites, field)
    matched, free = (rf.select(scan, 4, min_spacing_m=0.1, choose_phases=c) for c in (False, True))
    assert free.objective > 1.03 * matched.objective
    total = np.exp(1j * np.radians(free.phase_shifts_deg[0])) @ field[list(free.sites)]
    assert (abs(total) / 4 / np.sqrt((abs(field) ** 2).mean(0))).min() == pytest.approx(
        free.objective
    )
    assert pdist(free.positions_m).min() > 0.1 - 1e-9


def test_a_corrected_room_layout_keeps_its_chosen_phases():
    room, random = small_room(RAILS, antennas=8), np.random.default_rng(0)
    band, centre = room.band.frequencies_hz, room.band.centre_hz
    phases, delays = random.uniform(-180, 180, 8), random.uniform(0, 0.02, 8) / C
    shifts = random.uniform(-1e-3, 1e-3, 8)
    known = [
        {"phase_deg": phase, "delay_s": delay, "offset_m": [0, shift, 0]}
        for phase, delay, shift in zip(phases, delays, shifts, strict=True)
    ]
    calibration = rf.Calibration.from_dict(
        {
            "rig_name": "",
            "rig_fingerprint": RAILS.fingerprint,
            "centre_hz": centre,
            "antennas": known,
        }
    )
    positions = np.column_stack([random.uniform(-0.2, 0.2, 8), RAILS.boxes_m[:, 2]])
    chosen = random.uniform(0, 360, (1, 8))
    room = room.replace(array=room.array.replace(cable_delays_s=delays))
    layout = rf.Layout(positions_m=positions, phase_shifts_deg=chosen, scenario=room)
    corrected = calibration.correct_layout(layout, RAILS)
    planned = field_of(room.users[0], positions, band) * np.exp(
        -2j * np.pi * np.outer(delays, band)
    )
    real = field_of(room.users[0], corrected.positions_m + np.outer(shifts, [1, 0]), band)
    real *= np.exp(1j * np.radians(phases)[:, None] - 2j * np.pi * np.outer(delays, band - centre))
    np.testing.assert_allclose(
        np.exp(1j * np.radians(corrected.phase_shifts_deg)) @ real,
        np.exp(1j * np.radians(chosen)) @ planned,
        atol=1e-6,
    )


def test_pickles_of_the_first_release_load():
    path = Path(__file__).parents[1] / "stored/measurements-1.pickle"
    # In a new process, nothing has imported the package before the pickle names its modules.
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", code, path], check=True, timeout=60)
    old = pickle.loads(path.read_bytes())
    assert all(getattr(rf, thing.__name__) is thing for thing in old["names"])
    assert isinstance(old["scan"], rf.Scan)
    assert rf.locate(old["scan"], calibration=old["calibration"]).azimuth_deg == pytest.approx(
        20, abs=0.5
    )
    report = old["report"]
    assert (report.gains["movable"].level_db, report.sweeps, report.location.reflected) == (
        None,
        0,
        0,
    )
    assert (len(old["selection"].sites), old["function"].description) == (2, "add")


@pytest.mark.parametrize("beams", ["matched", "digital"])
def test_a_perfect_calibration_keeps_a_turned_layouts_phases_or_their_absence(beams):
    scenario = rf.Scenario.published(8).replace(beams={"kind": beams})
    perfect = {"rig_name": "", "rig_fingerprint": RAILS.fingerprint, "antennas": [{}] * 8}
    phases = [np.arange(8.0) * 40 + 5] if beams == "matched" else None
    layout = rf.Layout(
        positions_m=np.column_stack([np.zeros(8), RAILS.boxes_m[:, 2]]),
        phase_shifts_deg=phases and np.array(phases),
        turn_deg=[20, 0, 0],
        scenario=scenario,
    )
    corrected = rf.Calibration.from_dict(perfect).correct_layout(layout, RAILS)
    assert corrected.turn_deg == (20, 0, 0)
    assert np.ravel(corrected.phase_shifts_deg or ()) == pytest.approx(np.ravel(phases or ()))


def test_measured_sites_on_a_shared_rail_keep_the_antennas_in_their_order():
    rig = two_carriages(fixed=True)
    room = walked_rooms(32, rig, 0, 4, [(10e9, 400e6, 25)])[0]
    source = room.users[0].replace(paths=room.users[0].paths[:3])
    meter = rf.SimulatedInstrument.imperfect(
        rig, room.replace(users=[source]), [9.8e9], seed=32, snr_db=300, leakage_db=-5
    )
    along = np.array(run_with(meter).layout.positions_m)[:2, 0]
    assert np.diff(along) * np.sign(np.diff(rig.home_m[:2, 0])) >= rig.clearance_m
