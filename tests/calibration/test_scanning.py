import json
import os

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import BAND, scan_with, shared_rails, square, user, whole_points
from nfma_hardware import HardwareError, SimulatedRig, connect, example_rig

PLACE = (20, 70, 3)


def simulated(rig="xy-stage", band=BAND, stages=None, **options):
    stages = stages or SimulatedRig(example_rig(rig))
    return rf.SimulatedInstrument(stages, user(*PLACE), band, **options)


def resumed(path, instrument):
    with connect(instrument.stages.rig) as testbed:
        return rf.resume_scan(testbed, instrument, path)


def test_the_file_records_rig_instrument_and_both_positions(tmp_path):
    instrument, sites, shown = simulated(), [[0.0123456, 0.0], [-0.1, 0.05]], []
    with connect(instrument.stages.rig) as testbed:
        made = rf.scan(testbed, instrument, sites, path=tmp_path / "a", progress=shown.append)
    scan = rf.Scan.load(tmp_path / "a")
    assert (scan.rig, scan.instrument, scan.simulated) == (
        testbed.rig,
        instrument.description,
        True,
    )
    np.testing.assert_array_equal(scan.commanded_m, sites)
    np.testing.assert_allclose(scan.positions_m, [[0.012344, 0], [-0.1, 0.05]], atol=1e-12)
    np.testing.assert_array_equal(scan.approach[1], [-1, 1])
    np.testing.assert_array_equal(scan.transmission, made.transmission)
    assert shown == [0.25, 0.5, 0.75, 1.0]


def test_each_point_is_synced_before_the_next_move(tmp_path, monkeypatch):
    instrument, path, synced, sync = simulated(), tmp_path / "a", [], os.fsync
    sweeps, sweep = [], instrument.sweep
    instrument.sweep = lambda antenna: (sweeps.append(antenna), sweep(antenna))[1]
    monkeypatch.setattr(os, "fsync", lambda fd: (sync(fd), synced.append(len(sweeps))))
    unsaved = []
    instrument.stages.devices["stage"].tap = lambda data: (
        b"G1" in data and unsaved.append(len(sweeps) - max(synced, default=0))
    )
    scan_with(instrument, 3, 3, path=path)
    assert len(unsaved) > 9
    assert set(unsaved) == {0}


@pytest.mark.parametrize("rig", ["xy-stage", "eight-rails"])
@pytest.mark.parametrize("debris", [b"", b"\0" * 70, b"\0" * 70 + b"5,1.5]}\n\xff"], ids=range(3))
def test_a_file_cut_anywhere_resumes_whole(tmp_path, rig, debris):
    path, random = tmp_path / "a", np.random.default_rng(len(debris))
    whole = scan_with(simulated(rig), 3, 3, path=path, reference_every=2)
    data = path.read_bytes()
    start = data.index(b"\n") + 1
    for cut in (start, data.rindex(b"\n", 0, len(data) // 2), random.integers(start, len(data))):
        path.write_bytes(data[:cut] + debris)
        scan = resumed(path, simulated(rig))
        assert path.read_bytes().startswith(data[:cut] + debris)
        if path.read_bytes() != data[:cut] + debris:  # else only the last reference is lost
            assert not scan.warnings
        again = rf.Scan.load(path)
        assert sorted(again.commanded_m.tolist()) == sorted(whole.commanded_m.tolist())


def test_a_pulled_cable_keeps_the_points_and_resume_homes(tmp_path):
    stages, path = SimulatedRig(example_rig("xy-stage")), tmp_path / "a"
    stages.inject("cable_pulled", after=8)
    with pytest.raises(HardwareError):
        scan_with(simulated(stages=stages), path=path, check=False)
    kept = rf.Scan.load(path)
    assert 3 < len(kept) < 9
    assert f"only {len(kept)} of its 25" in kept.warnings[0]
    instrument, wire = simulated(), []
    instrument.stages.devices["stage"].tap = wire.append
    scan = resumed(path, instrument)
    assert b"$H" in b"".join(wire).partition(b"G1")[0]
    assert sorted(whole_points(path.read_bytes())) == [(stop, 0) for stop in range(25)]
    assert rf.locate(scan).azimuth_deg == pytest.approx(PLACE[0], abs=0.01)


def test_a_trace_is_dropped_if_the_board_restarted_during_it(tmp_path):
    instrument, sweeps = simulated(), []
    sweep, device = instrument.sweep, instrument.stages.devices["stage"]

    def failing(antenna):
        sweeps.append(antenna)
        device.firmware.unplugged = len(sweeps) == 3
        return sweep(antenna)

    instrument.sweep = failing
    with pytest.raises(HardwareError):
        scan_with(instrument, path=tmp_path / "a", reference_every=0, check=False)
    assert len(rf.Scan.load(tmp_path / "a")) == 2


def test_drift_is_removed_also_across_a_restart_of_the_instrument(tmp_path):
    path = tmp_path / "a"
    scan_with(simulated(drift_deg_per_min=60), 7, 7, path=path, reference_every=10)
    assert rf.locate(rf.Scan.load(path, remove_drift=False)).coherence < 0.97
    assert rf.Scan.load(path).drift_deg > 60
    assert rf.locate(rf.Scan.load(path)).coherence > 0.999
    path.write_bytes(b"".join(path.read_bytes().splitlines(True)[:24]))
    scan = resumed(path, simulated(drift_deg_per_min=60, phases_deg=140, gains_db=2))
    assert rf.locate(scan).coherence > 0.999


def test_drift_in_level_phase_and_delay_is_taken_back_to_the_first_sweep(tmp_path):
    instrument, times = simulated("eight-rails", snr_db=300, sweep_s=3), []
    instrument.gains_db, sweep = np.array([-400.0, *np.zeros(7)]), instrument.sweep

    def drifted(seconds):
        delay = 2e-13 * seconds * (BAND - 60e9)
        return np.exp(1e-3 * seconds + 0.02j * seconds - 2j * np.pi * delay)

    def drifting(antenna):
        times.append(instrument.now() + 1.5)  # the middle of the sweep
        return sweep(antenna) * drifted(times[-1])

    instrument.sweep = drifting
    scan = scan_with(instrument, 6, 1, path=tmp_path / "a", reference_every=1)
    assert scan.drift_deg > 300
    still = scan_with(simulated("eight-rails", snr_db=300), 6, 1, reference_every=0)
    heard = scan.antennas > 0
    ratios = scan.transmission[heard] / still.transmission[heard]
    assert min(np.abs(ratios - drifted(time)).max() for time in times[:8]) < 1e-3


def test_drift_in_a_long_sweep_counts_at_its_middle():
    instrument = simulated(snr_db=300)
    sweep, lengths = instrument.sweep, iter([1, 40, 1, 40, 1])

    def drifting(antenna):
        instrument.sweep_s = next(lengths)
        return np.exp(0.01j * (instrument.now() + instrument.sweep_s / 2)) * sweep(antenna)

    instrument.sweep = drifting
    still = scan_with(simulated(snr_db=300), 3, 1).transmission
    assert np.ptp(np.angle(scan_with(instrument, 3, 1).transmission / still)) < 1e-6


@pytest.mark.parametrize("value", [0, 9.91e37])
def test_a_reference_without_a_measurement_says_nothing_of_drift(tmp_path, value):
    scan_with(simulated(), 3, 3, path=tmp_path / "a")
    lines = [json.loads(line) for line in (tmp_path / "a").read_text().splitlines()]
    lines[-1] |= {"re": [value] * 33, "im": [0] * 33}
    (tmp_path / "a").write_text("\n".join(map(json.dumps, lines)))
    raw = rf.Scan.load(tmp_path / "a", remove_drift=False)
    np.testing.assert_allclose(rf.Scan.load(tmp_path / "a").transmission, raw.transmission)


def test_drift_too_fast_to_follow_is_named():
    scan = scan_with(simulated(drift_deg_per_min=150), 5, 5)
    assert "too fast to follow" in scan.warnings[0]


def test_backlash_is_not_taken_for_drift():
    stages = SimulatedRig(example_rig("xy-stage"), backlash_mm=0.3)
    assert scan_with(simulated(stages=stages, snr_db=80), reference_every=3).drift_deg < 0.01


def test_a_scan_is_never_overwritten_nor_written_twice_at_once(tmp_path):
    path, other = tmp_path / "a", simulated()

    def meanwhile(fraction):
        with pytest.raises(rf.InputError, match="another scan is writing"):
            resumed(path, other)

    scan = scan_with(simulated(), 2, 1, path=path, progress=meanwhile)
    data = path.read_bytes()
    with pytest.raises(rf.InputError, match="never overwritten"):
        scan_with(simulated(), path=path)
    with pytest.raises(rf.InputError, match="never overwritten"):
        scan.to_csv(path)
    assert len(resumed(path, simulated())) == 2
    assert path.read_bytes() == data


def test_resume_refuses_another_band_rig_or_instrument(tmp_path):
    scan_with(simulated(), 2, 1, path=tmp_path / "a")
    moved = simulated()
    moved.description = "other"
    for instrument, message in [
        (simulated(band=BAND[:-1]), "with 33 frequencies"),
        (simulated("eight-rails"), "on the rig 'xy-stage'"),
        (moved, "not 'other'"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            resumed(tmp_path / "a", instrument)


def test_a_bad_site_is_refused_before_any_scan_move_or_file(tmp_path):
    instrument = simulated()
    with connect(instrument.stages.rig) as testbed:
        with pytest.raises(rf.InputError, match="outside the travel"):
            rf.scan(testbed, instrument, [*square(3), [0.3, 0]], path=tmp_path / "a")
        np.testing.assert_allclose(testbed.positions_m, testbed.rig.home_m)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: lines[0].update(format=3), "format 3 is newer"),
        (lambda lines: lines.append(lines[2]), "line 6: repeats"),
        (lambda lines: lines[2]["re"].pop(), "line 3: its stop, antenna or length"),
        (lambda lines: lines[2].update(stop=7), "line 3: its stop"),
        (lambda lines: lines[2].pop("im"), "line 3: im: missing"),
    ],
)
def test_an_edited_file_is_refused_by_line(tmp_path, edit, message):
    path = tmp_path / "a"
    scan_with(simulated(), 2, 1, path=path)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    edit(lines)
    path.write_text("\n".join(map(json.dumps, lines)))
    with pytest.raises(rf.InputError, match=message):
        rf.Scan.load(path)


def test_damage_that_no_crash_explains_is_named(tmp_path):
    scan_with(simulated(), 3, 1, path=tmp_path / "a", reference_every=1)
    lines = (tmp_path / "a").read_text().splitlines()
    (tmp_path / "a").write_text("\n".join([*lines[:3], lines[3][:-9], *lines[4:]]))
    assert rf.Scan.load(tmp_path / "a").warnings == ("line 4 is damaged and was passed over",)


def test_grids_follow_the_reach():
    stage, rails = example_rig("xy-stage"), example_rig("eight-rails")
    sites = rf.grid_sites(stage, 3, 2, y_m=(-0.1, 0.1), z_m=(0, 0.05))[:, 0]
    np.testing.assert_allclose(sites, [[y, z] for z in (0, 0.05) for y in (-0.1, 0, 0.1)])
    assert rf.grid_sites(rails, 4, 9).shape == (4, 8, 2)
    with pytest.raises(rf.InputError, match="-255 to 255 mm"):
        rf.grid_sites(stage, y_m=(-0.3, 0))


def test_a_list_of_sites_is_served_by_the_antenna_that_reaches_each():
    instrument = simulated("eight-rails")
    with connect(instrument.stages.rig) as testbed:
        scan = rf.scan(testbed, instrument, [[0.1, 0.14], [0, -0.14], [-0.1, 0.02]])
    served = dict(zip(scan.positions_m[:, 1].round(3), scan.antennas, strict=True))
    assert served == {0.14: 7, -0.14: 0, 0.02: 4}


def test_antennas_on_one_rail_share_it():
    scan = scan_with(simulated(stages=SimulatedRig(shared_rails())), 4, 1)
    assert len(np.unique(scan.positions_m, axis=0)) == 24


@pytest.mark.parametrize(("line", "ending"), [(-1, ""), (-1, "\n"), (-1, "\0" * 40), (1, "\n")])
def test_a_damaged_first_or_last_line_is_named(tmp_path, line, ending):
    scan_with(simulated(), 3, 1, path=tmp_path / "a")
    lines = (tmp_path / "a").read_text().splitlines(keepends=True)
    lines[line] = lines[line][:-9] + ending
    (tmp_path / "a").write_text("".join(lines))
    (warning,) = rf.Scan.load(tmp_path / "a").warnings
    assert warning == f"line {line % len(lines) + 1} is damaged and was passed over"


def test_a_torn_line_that_a_resume_made_up_for_is_not_named(tmp_path):
    scan_with(simulated(), 3, 1, path=tmp_path / "a")
    lines = (tmp_path / "a").read_text().splitlines()
    (tmp_path / "a").write_text("\n".join([*lines[:3], lines[3][:-9]]))
    assert resumed(tmp_path / "a", simulated()).warnings == ()
    assert rf.Scan.load(tmp_path / "a").warnings == ()
