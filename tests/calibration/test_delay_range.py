"""Delays that the frequency step cannot tell apart."""

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import (
    SOURCES,
    C,
    noisy_scan,
    run_with,
    scan_with,
    square,
    user,
)
from nfma_hardware import SimulatedRig, example_rig

RAILS, STAGE = example_rig("eight-rails"), example_rig("xy-stage")
PLACE, COARSE = (20, 80, 1.5), np.linspace(26e9, 30e9, 21)


def cabled(place, lengths_m, band=COARSE):
    delays = np.repeat(lengths_m, 4) / C
    return rf.SimulatedInstrument(SimulatedRig(RAILS), user(*place), band, cable_delays_s=delays)


def test_a_calibration_states_its_unambiguous_range(nfma):
    for number, place in enumerate(SOURCES[:3]):
        scan_with(cabled(place, [0, 1.46]), path=f"{number}.jsonl")
    done = nfma("calibrate", "0.jsonl", "1.jsonl", "2.jsonl")
    assert "no two differ by more than 2500 ps (0.749 m" in done.out
    assert "only within +-0.749 m, and the cables" in done.err
    assert rf.Calibration.load("calibration.toml").delay_range_s == pytest.approx(2.5e-9)
    assert "+-0.749 m" in nfma("select", "0.jsonl", "--antennas", 4, "--min-spacing-mm", 20).err
    rf.Layout(positions_m=RAILS.home_m).save("l.json")
    dry = "--rig", "eight-rails", "--dry-run"
    for command in (["locate", "0.jsonl"], ["move", "l.json", *dry], ["scan", *dry]):
        done = nfma(*command, "--calibration", "calibration.toml")
        assert "warning: the calibration: delays are unambiguous only" in done.err


@pytest.mark.parametrize(
    ("length_m", "points", "words"),
    [(1.499, 41, "misses the delays"), (12, 401, "no delay explains the traces of antenna")],
)
def test_cables_at_or_past_the_range_are_named(length_m, points, words):
    band = np.linspace(26e9, 30e9, points)
    scans = [scan_with(cabled(place, [0, length_m], band)) for place in SOURCES[:3]]
    assert any(words in text for text in rf.calibrate(RAILS, scans).warnings)


def test_sites_that_may_be_a_period_apart_are_named():
    scan = noisy_scan(PLACE, square(7, 0.48), np.linspace(26e9, 30e9, 3))
    assert "the sites may differ by more" in rf.select(scan, 9, min_spacing_m=0.1).warnings[-1]


def test_a_narrow_band_calibrates():
    band = np.linspace(27.99e9, 28.01e9, 51)
    scans = [
        scan_with(rf.SimulatedInstrument(SimulatedRig(STAGE), user(*place), band, seed=seed))
        for seed, place in enumerate(SOURCES[1:4])
    ]
    found = rf.calibrate(STAGE, scans)
    assert (found.residuals["phase_deg"] < 1, found.warnings) == (True, ())


@pytest.mark.parametrize("length_m", [1.46, 2.96])
def test_the_loop_proves_its_gain_between_the_points(length_m):
    report = run_with(cabled(PLACE, [0, length_m]))
    assert report.proved_between_points
    assert report.gains["movable"].measured < 0.2
    assert any("between the sweep's points the gain is 0." in text for text in report.warnings)
    assert report.layout.warnings == list(report.warnings)


def test_the_loop_says_where_it_could_not_prove_that():
    proved = run_with(cabled(PLACE, [0, 0.01]))
    assert (proved.proved_between_points, proved.gains["movable"].measured > 0.95) == (True, True)
    assert not any("points" in text for text in proved.warnings)
    inner = cabled(PLACE, [0, 1.46])
    fixed = rf.FunctionInstrument(lambda antenna, f: inner.sweep(antenna), COARSE)
    report = run_with(inner, fixed)
    assert not report.proved_between_points
    assert any("at the measured frequencies only" in text for text in report.warnings)
