"""Scans that would give a confident wrong answer, through all that uses a scan."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import (
    BAND,
    C,
    blind,
    run_with,
    scan_with,
    square,
    true_gain,
    user,
    wave,
)
from nfma_hardware import SimulatedRig, example_rig

RAILS, STAGE = example_rig("eight-rails"), example_rig("xy-stage")
PLACE, SITES, HERTZ = (20, 80, 1.5), square(7, 0.48), np.linspace(26e9, 30e9, 41)
LEAK = 10 * np.exp(-2j * np.pi * HERTZ * 0.3 / C)
SELECT = "--antennas", 4, "--min-spacing-mm", 20


def measured(field, sites=SITES, band=HERTZ, snr_db=30):
    noise = np.random.default_rng(0).normal(size=(*field.shape, 2)) @ [1, 1j]
    return rf.Scan(band, sites, field + noise * 10 ** (-snr_db / 20) / np.sqrt(2))


def source(place=PLACE):
    return wave(place, SITES, HERTZ)


def everyones_warnings(scan):
    results = [rf.locate(scan), rf.select(scan, 4, min_spacing_m=0.02)]
    results += [rf.calibrate(STAGE, [scan])]
    return [" ".join(result.warnings) for result in results]


def stale(field):
    scan = measured(field)
    scan.transmission[8] = scan.transmission[7]
    return scan


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        (measured(source() + LEAK), "99% of the signal does not change with position.*leakage"),
        (measured(source() + LEAK / 20), "leakage"),
        (measured(source().conj()), "opposite sign.*--conjugate"),
        (stale(source()), "y = -160 mm, z = -160 mm repeats that at y = -240 mm"),
    ],
    ids=["leakage", "weaker leakage", "conjugated", "stale"],
)
def test_every_user_of_a_scan_warns(scan, words, nfma):
    assert all(re.search(words, text) for text in everyones_warnings(scan))
    scan.to_csv("a.csv")
    for command in (["locate"], ["select", *SELECT], ["calibrate", "--rig", "xy-stage"]):
        done = nfma(*command, "a.csv", "--json")
        assert re.search(words, done.err)
        assert re.search(words, " ".join(json.loads(done.out)["warnings"]))
    assert re.search(words, nfma("export", "a.csv", "-o", "b.csv").err)
    assert re.search(words, nfma("plot", "a.csv", "-o", "a.png").err)


@pytest.mark.parametrize("place", [PLACE, (0, 90, 2), (0, 90, 60), (1, 89, 5), (-55, 40, 6)])
@pytest.mark.parametrize("snr_db", [10, 30, math.inf])
def test_clean_scans_earn_no_warning(place, snr_db):
    assert everyones_warnings(measured(source(place), snr_db=snr_db)) == [""] * 3


def test_a_layout_keeps_its_warnings_until_it_is_driven(nfma):
    measured(source() + LEAK).to_csv("a.csv")
    nfma("select", "a.csv", *SELECT, "-o", "l.json")
    rf.Layout.load("l.json").replace(solver_warnings=["not searched"]).save("l.json")
    for command in (["move", "--dry-run"], ["gcode"]):
        done = nfma(*command, "l.json", "--rig", "xy-stage")
        assert re.search("l.json: not searched\nwarning: l.json: .*leakage", done.err)


def test_a_reflection_is_not_taken_for_leakage():
    room = source() + 0.7 * source((-30, 100, 2)) + 0.5 * source((10, 130, 2.5))
    assert not rf.select(measured(room), 4, min_spacing_m=0.02).warnings
    # With few sites for each antenna, a mean is left by chance.
    random, sites, antennas = np.random.default_rng(0), SITES[:21], np.arange(7).repeat(3)
    for _ in range(4):
        places = random.uniform([-60, 40, 1], [60, 140, 4], (4, 3))
        places[:, 0] += 8 * np.sign(places[:, 0])
        field = sum(wave(place, sites, HERTZ[:9]) for place in places)
        found = rf.locate(rf.Scan(HERTZ[:9], sites, field, antennas=antennas))
        assert not any("leakage" in text for text in found.warnings)


def test_each_antennas_own_leakage_shows():
    field = source() + LEAK * np.exp(2j * np.arange(7).repeat(7))[:, None]
    scan = rf.Scan(HERTZ, SITES, measured(field).transmission, antennas=np.arange(7).repeat(7))
    assert any("leakage" in text for text in rf.locate(scan).warnings)


def test_the_fraction_of_leakage_is_right_with_few_sites_for_each_antenna():
    field = source((33, 70, 3))[:21] + LEAK * 0.15
    scan = rf.Scan(HERTZ, SITES[:21], field, antennas=np.arange(7).repeat(3))
    (text,) = (text for text in rf.locate(scan).warnings if "leakage" in text)
    assert int(text.partition("%")[0]) == pytest.approx(100 * 2.25 / 3.25, abs=4)


def test_a_background_is_subtracted_from_any_file(nfma):
    measured(source() + LEAK).to_csv("a.csv")
    twice = rf.Scan(HERTZ, SITES[:2], [LEAK + 0.5, LEAK - 0.5])
    twice.to_csv("scan.csv")
    rf.Scan(HERTZ, SITES[:1], [LEAK]).to_touchstone("one")
    rows = [f"{f / 1e9},{h.real},{h.imag}" for f, h in zip(HERTZ, LEAK, strict=True)]
    Path("trace.csv").write_text("\n".join(["f_ghz,re,im", *rows]))
    for name in ("scan.csv", "one/site-00001.s2p", "trace.csv"):
        found = json.loads(nfma("locate", "a.csv", "--background", name, "--json").out)
        place = [found[key] for key in ("azimuth_deg", "elevation_deg", "distance_m")]
        assert (place, found["warnings"]) == (pytest.approx(PLACE, abs=0.01), [])
    Path("trace.csv").write_text("\n".join(["f_ghz,re,im", *rows[1:]]))
    done = nfma("select", "a.csv", *SELECT, "--background", "trace.csv")
    assert (done.code, "measure it with the same sweep" in done.err) == (2, True)
    with pytest.raises(rf.InputError, match=r"must have shape \(41,\)"):
        rf.Scan.load("a.csv", background=LEAK[1:])


def test_a_background_for_each_antenna_comes_off_before_the_drift(tmp_path):
    leaks = LEAK * np.exp(2j * np.arange(8))[:, None]
    meter = rf.SimulatedInstrument(SimulatedRig(RAILS), user(*PLACE), HERTZ, drift_deg_per_min=60)
    sweep = meter.sweep
    meter.sweep = lambda antenna: sweep(antenna) + leaks[antenna]
    scan_with(meter, 7, 1, path=tmp_path / "a", reference_every=2)
    assert rf.locate(rf.Scan.load(tmp_path / "a", background=leaks)).coherence > 0.998
    few = rf.Scan(HERTZ, SITES[:2], leaks[:2], antennas=[0, 1])
    with pytest.raises(rf.InputError, match="no trace of antenna 3"):
        rf.Scan.load(tmp_path / "a", background=few)


def test_the_sign_can_be_flipped(nfma):
    measured(source().conj()).to_csv("a.csv")
    chosen = json.loads(nfma("select", "a.csv", *SELECT, "--conjugate", "--json").out)
    weights = np.exp(1j * np.radians(chosen["phase_shifts_deg"][0]))
    field = wave(PLACE, np.array(chosen["positions_m"]), HERTZ)
    assert (np.abs(weights @ field) / np.abs(field).sum(0)).min() > 0.95
    assert not chosen["warnings"]


def test_the_opposite_sign_shows_without_bandwidth_and_without_curvature():
    narrow = np.linspace(27.99e9, 28.01e9, 51)
    for sites, place, band in [
        (square(5), PLACE, narrow[:1]),
        (square(5), PLACE, narrow),
        (square(5, 0.02), (20, 80, 20), narrow),
    ]:
        field = wave(place, sites, band)
        for values, flipped in ((field, False), (field.conj(), True)):
            found = rf.locate(measured(values, sites, band, snr_db=10 + 20 * (place == PLACE)))
            assert any("opposite sign" in text for text in found.warnings) == flipped


@pytest.mark.parametrize("filler", [1e-10, 1.0, 7e-11 + 7e-11j])
def test_a_scan_of_fillers_is_refused(filler):
    scan = rf.Scan(HERTZ, SITES, np.full((49, 41), filler))
    for use in (
        rf.locate,
        lambda scan: rf.select(scan, 4, min_spacing_m=0),
        lambda scan: rf.calibrate(STAGE, [scan], sources=[user(*PLACE)]),
    ):
        with pytest.raises(rf.InputError, match="what it did not measure"):
            use(scan)


@pytest.mark.parametrize("trace", [1.0, 1e-10, 0, np.append(np.ones(40), 9.91e37)])
def test_sites_without_a_measurement_are_left_out(trace):
    values = measured(source()).transmission / 100
    values[[0, 9, 30, 31]] = trace
    scan = rf.Scan(HERTZ, SITES, values)
    found, chosen = rf.locate(scan), rf.select(scan, 4, min_spacing_m=0, phase_only=True)
    assert (found.fits, found.distance_m) == (True, pytest.approx(1.5, abs=0.01))
    assert not {0, 9, 30, 31} & set(chosen.sites)
    np.testing.assert_array_equal(chosen.positions_m, SITES[list(chosen.sites)])
    assert found.warnings == chosen.warnings
    assert found.warnings[0].startswith("4 of 49 sites hold no measurement")
    with pytest.raises(rf.InputError, match="no signal at all"):
        rf.calibrate(STAGE, [scan])


def test_a_scan_that_is_normalised_to_one_site_keeps_that_site():
    values = measured(source()).transmission
    assert not rf.locate(rf.Scan(HERTZ, SITES, values / values[24])).warnings


def test_a_misfit_is_graded_and_has_no_intervals(nfma):
    # These waves arrive together, as those of a large source do, so none is a reflection.
    weak = measured(source() + 10 ** (-15 / 20) * source((-40, 70, 1.52)))
    mixed = measured(0.8 * source() + source((-40, 70, 1.52)) + 0.9 * source((10, 130, 1.53)))
    for name, scan, grade, words in [
        ("weak.csv", weak, "rough", "but dominates: 3% of the power"),
        ("mixed.csv", mixed, "none", "may be far off"),
    ]:
        found = rf.locate(scan)
        assert (found.grade, found.fits, words in found.warnings[0]) == (grade, False, True)
        assert (found.azimuth_std_deg, found.least_distance_m) == (math.inf, 0)
        scan.to_csv(name)
        done = nfma("locate", name)
        assert (grade in done.out, "+-" in done.out, "above" in done.err) == (True, False, False)
        assert json.loads(nfma("locate", name, "--json").out)["distance_std_m"] is None
    assert rf.locate(weak).azimuth_deg == pytest.approx(20, abs=0.01)
    assert "may be far off" in rf.calibrate(STAGE, [mixed]).warnings[0]


def test_a_misfit_that_leaves_the_direction_vague_is_not_called_rough():
    found = rf.locate(scan_with(rf.SimulatedInstrument.imperfect(RAILS, user(30, 45, 10), BAND)))
    assert abs(found.elevation_deg - 45) > 3
    assert (found.misfit < 0.1, found.grade) == (True, "none")


def test_the_loop_corrects_its_traces():
    inner = rf.SimulatedInstrument(SimulatedRig(RAILS), user(*PLACE), BAND)
    meter, sweep = blind(inner), inner.sweep
    inner.sweep = lambda antenna: sweep(antenna).conj() + 10j
    report = run_with(inner, meter, background=np.full(33, 10j), conjugate=True)
    assert true_gain(inner, report.layout) == pytest.approx(
        report.gains["movable"].measured, abs=0.01
    )
    assert not any("leakage" in text or "opposite" in text for text in report.warnings)


def test_the_real_faulty_and_lens_scans(shared):
    folder = shared / "faults/scans"
    assert rf.locate(rf.Scan.load(folder / "narrow-band.csv")).azimuth_deg == pytest.approx(
        -13.58, abs=0.01
    )
    assert "leakage" in rf.locate(rf.Scan.load(folder / "leakage.csv")).warnings[0]
    for name in ("k-band-155mm.csv", "ku-band-250mm.csv", "x-band-192mm-original.txt"):
        found = rf.locate(rf.Scan.load(shared / "measured" / name))
        assert (found.azimuth_std_deg, found.least_distance_m) == (math.inf, 0)
        assert not any("leakage" in text for text in found.warnings)
