import numpy as np
import pytest
from scipy.optimize import minimize

import nfma_calibration as rf
from calibration_support import (
    BAND,
    SOURCES,
    best_possible,
    blind,
    changed,
    loop_trial,
    scan_with,
    shared_rails,
    true_gain,
    user,
)
from nfma_hardware import SimulatedRig, connect, example_rig
from nfma_torch import fixed_arrays

RAILS, STAGE = example_rig("eight-rails"), example_rig("xy-stage")


def imperfect(place, rig=RAILS):
    return rf.SimulatedInstrument.imperfect(rig, user(*place), BAND, seed=5)


def column(calibration, name):
    return np.array([getattr(antenna, name) for antenna in calibration.antennas])


def open_kinds(calibration):
    return {text.split(":")[0] for text in calibration.unresolved}


@pytest.fixture(scope="module")
def scans():
    return [scan_with(imperfect(place), both_ways=True) for place in SOURCES]


@pytest.fixture(scope="module")
def calibration(scans):
    return rf.calibrate(RAILS, scans)


def test_known_sources_give_every_error_within_its_uncertainty(scans):
    truth = imperfect(SOURCES[0])
    found = rf.calibrate(RAILS, scans, sources=[user(*p) for p in SOURCES], source_error_m=1e-5)
    assert not found.unresolved
    assert not found.warnings
    delays = truth.cable_delays_s - truth.cable_delays_s[0]
    for name, values, true, tolerance in [
        ("offset_y_m", column(found, "offset_m")[:, 1], truth.offsets_m[:, 1], 5e-4),
        ("scale_y", column(found, "scale")[:, 0], truth.scale[:, 0], 5e-5),
        ("skew_y", column(found, "skew")[:, 0], truth.skew[:, 0], 5e-5),
        ("backlash_y_m", column(found, "backlash_m")[:, 0], 5e-5, 1.5e-5),
        ("delay_s", column(found, "delay_s"), delays, 1e-12),
    ]:
        spread = np.array([antenna.std.get(name, 1e-20) for antenna in found.antennas])
        assert (np.abs(values - true) < np.minimum(4.5 * spread, tolerance)).all(), name
    offsets = column(found, "offset_m") - truth.offsets_m
    assert np.ptp(offsets, axis=0).max() < 3e-5
    np.testing.assert_allclose(
        column(found, "gain_db"), truth.gains_db - truth.gains_db[0], atol=0.05
    )


def test_what_the_data_cannot_separate_is_reported_and_stays_nominal(scans, calibration):
    assert "offset_y in 1 of 8 combinations of antennas" in open_kinds(calibration)
    assert abs(column(calibration, "offset_m")[:, 1].mean()) < 1e-5
    single = rf.calibrate(RAILS, scans[:1], sources=[user(*SOURCES[0])])
    assert {"offset_x", "phase"} <= open_kinds(single)
    assert "phase" in next(text for text in single.unresolved if text.startswith("offset_x"))

    stages = SimulatedRig(STAGE.with_backlash(0.1))  # every move then arrives from below
    one_way = scan_with(rf.SimulatedInstrument(stages, user(20, 70, 2), BAND), 3, 3)
    found = rf.calibrate(STAGE, [one_way])
    assert "backlash_y: not seen from both sides" in found.unresolved
    assert found.antennas[0].backlash_m == (0, 0)


def test_a_wrong_source_position_shows_as_a_poor_fit(scans):
    places = [user(*p) for p in [SOURCES[0], (42, 80, 2), *SOURCES[2:]]]
    found = rf.calibrate(RAILS, scans, sources=places, source_error_m=1e-5)
    assert any("source" in text for text in found.warnings)


def test_moves_and_weights_apply_it(calibration):
    import nfma_torch

    place, published = (-25, 60, 4), rf.Scenario.published(8)
    instrument = imperfect(place)
    located = rf.locate(scan_with(imperfect(place)), calibration=calibration)
    assert located.fits
    array = published.array.replace(cable_delays_s=calibration.cable_delays_s)
    scenario = published.replace(users=[located.user], array=array)
    layout = nfma_torch.optimize(scenario, rig=RAILS).to_layout()
    corrected = calibration.correct_layout(layout, RAILS)
    assert calibration.correct_layout(corrected, RAILS) == corrected
    with connect(calibration.correct_rig(instrument.stages.rig)) as testbed:
        testbed.home()
        testbed.move(layout.positions_m, keep_order=True)
        assert true_gain(instrument, layout) < 0.7
        testbed.move(corrected.positions_m, keep_order=True)
    assert true_gain(instrument, corrected) > 0.995 * best_possible(instrument)


def test_the_file_is_versioned_and_tied_to_its_rig(calibration, tmp_path):
    path = tmp_path / "calibration.toml"
    calibration.save(path)
    assert rf.Calibration.load(path) == calibration
    shifted = changed(RAILS, lambda data: data["antennas"][2].update(fixed_z_mm=-61))
    with pytest.raises(rf.InputError, match="calibrate this rig"):
        calibration.correct_rig(shifted)
    with pytest.raises(rf.InputError, match="comes from a simulation"):
        calibration.check(RAILS)
    path.write_text(path.read_text().replace("format = 2", "format = 3"))
    with pytest.raises(rf.InputError, match="format 3 is newer"):
        rf.Calibration.load(path)


@pytest.fixture
def gauge(tmp_path):
    lines = ["y_mm,z_mm,axis,approach,measured_mm"]
    for y, z, side in np.ndindex(3, 3, 2):
        y, z = 100.0 * (y - 1), 100.0 * (z - 1)
        lines.append(f"{y},{z},y,{1 - 2 * side},{0.3 + 1.002 * y + 0.001 * z + 0.05 * side}")
        lines.append(f"{y},{z},Z,1.0,{-0.2 + 0.999 * z}")
    (tmp_path / "gauge.csv").write_text("\n".join(lines))
    return tmp_path / "gauge.csv"


def test_gauge_readings_give_a_stage_that_then_scans_true_positions(gauge):
    found = rf.calibrate(STAGE, gauge=gauge)
    (stage,) = found.antennas
    assert stage.offset_m == pytest.approx((0, 3e-4, -2e-4), abs=2e-7)
    assert stage.scale + stage.skew == pytest.approx((0.002, -0.001, 0, 0.001), abs=2e-6)
    assert stage.backlash_m == pytest.approx((5e-5, 0), abs=2e-7)
    assert open_kinds(found) == {"offset_x", "tilt_y", "tilt_z", "backlash_z"}

    errors = {"offsets_m": [0, 3e-4, -2e-4], "scale": [0.002, -0.001], "skew": [0, 0.001]}
    stages = SimulatedRig(STAGE, backlash_mm=[[0.05, 0]])
    instrument = rf.SimulatedInstrument(stages, user(20, 70, 2), BAND, **errors)
    with connect(found.correct_rig(stages.rig)) as testbed:
        rf.scan(testbed, instrument, [[-0.2, 0.1]], calibration=found, reference_every=0)
    np.testing.assert_allclose(instrument.true_positions_m, [[0, -0.2, 0.1]], atol=3e-6)
    with pytest.raises(rf.InputError, match="outside the travel"):
        found.commanded_m([[0.3, 0]], STAGE)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,0,w,1,0", "line 38: axis is 'w'"),
        ("0,0,y,up,0", "line 38: approach"),
        ("900,0,y,1,900", "line 38: y and z lie outside"),
        ("100,0,y,1,0.1", "line 38: the reading is over 20 mm"),
    ],
)
def test_a_bad_reading_is_named(gauge, row, message):
    gauge.write_text(f"{gauge.read_text()}\n{row}")
    with pytest.raises(rf.InputError, match=message):
        rf.calibrate(STAGE, gauge=gauge)


def test_scans_must_belong_together(scans):
    for arguments, options, message in [
        ((RAILS,), {}, "give scans"),
        ((STAGE, scans), {}, "scan 1: was taken on another rig"),
        ((RAILS, scans), {"sources": [None]}, "1 sources for 5 scans"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            rf.calibrate(*arguments, **options)


def test_the_loop_reaches_the_best_possible_gain():
    ratios = loop_trial(0, uncalibrated=False)
    assert 0.99 < min(ratios.values()) <= max(ratios.values()) <= 1


def test_the_report_of_an_uncalibrated_rig_is_true():
    instrument = imperfect((30, 45, 10))
    with connect(instrument.stages.rig) as testbed:
        report = rf.run(testbed, blind(instrument))
    gains = report.gains
    assert gains["movable"].measured == pytest.approx(
        true_gain(instrument, report.layout), abs=5e-3
    )
    assert gains["movable"].measured > 0.995 * best_possible(instrument)
    assert gains["compact"].measured < 0.6
    assert report.first_gain < 0.7
    for gain in gains.values():
        assert gain.measured == pytest.approx(gain.predicted, abs=0.02)


def test_refinement_moves_when_a_delay_differs_from_the_model():
    stages = SimulatedRig(RAILS)
    instrument = rf.SimulatedInstrument(stages, user(50, 80, 3), BAND)

    def swap_a_cable(fraction):
        if fraction > 0.5:  # after the coarse scan
            instrument.cable_delays_s = np.eye(8)[3] * 1.5e-10

    with connect(stages.rig) as testbed:
        report = rf.run(testbed, instrument, progress=swap_a_cable)
    assert report.refinements >= 1
    assert true_gain(instrument, report.layout) > 0.995


def test_antennas_on_a_shared_rail_keep_their_order():
    instrument = rf.SimulatedInstrument.imperfect(shared_rails(), user(30, 60, 3), BAND)
    with connect(instrument.stages.rig) as testbed:
        report = rf.run(testbed, instrument, refinements=0)
    assert set(report.gains) == {"movable", "compact", "spread"}
    assert true_gain(instrument, report.layout) > 0.95


def test_a_bad_run_is_refused_before_homing():
    instrument, published = imperfect((30, 45, 10)), rf.Scenario.published()
    with connect(instrument.stages.rig) as testbed:
        for scenario, options, message in [
            (None, {"antennas": 4}, "has 8 antennas, not 4"),
            (None, {"grid": (2, 2)}, "too small"),
            (published.replace(users=published.users * 2), {}, "one user"),
            (published.replace(band=published.band.replace(stop_hz=62e9)), {}, "same edges"),
        ]:
            with pytest.raises(rf.InputError, match=message):
                rf.run(testbed, instrument, scenario, **options)
        assert testbed.unknown


def test_a_stage_far_outside_the_priors_earns_a_warning():
    def scan_from(place):
        stages = SimulatedRig(STAGE)
        return scan_with(rf.SimulatedInstrument(stages, user(*place), BAND, scale=[0.04, 0]))

    places = [user(*place) for place in SOURCES]
    found = rf.calibrate(STAGE, list(map(scan_from, SOURCES)), sources=places, source_error_m=1e-5)
    assert any("off by more than the fit is made for" in text for text in found.warnings)


def test_the_loop_in_empty_space_gives_the_fixed_arrays_their_best_phases():
    instrument = imperfect((30, 45, 10))
    with connect(instrument.stages.rig) as testbed:
        report = rf.run(testbed, instrument)
        assert report.map_error_db is None
        for name, layout in fixed_arrays(report.layout.scenario).items():
            testbed.move(layout, keep_order=True)
            traces = np.array([instrument.true_transmission(antenna) for antenna in range(8)])
            traces /= np.abs(traces).sum(0)
            best = max(
                -minimize(lambda x, h=traces: -np.abs(np.exp(1j * x) @ h).min(), start).fun
                for start in np.random.default_rng(0).uniform(0, 6.3, (20, 8))
            )
            gain = report.gains[name]
            assert (gain.measured, gain.predicted) == pytest.approx((best, best), abs=0.04)
