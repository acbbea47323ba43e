from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import nfma_calibration as rf
from calibration_support import BAND, locate_trial, noisy_scan, square, wave


def place_of(found):
    return found.azimuth_deg, found.elevation_deg, found.distance_m


def assert_within_errors(found, place):
    spread = found.azimuth_std_deg, found.elevation_std_deg, found.distance_std_m
    assert (np.abs(np.subtract(place_of(found), place)) < 4 * np.array(spread) + 1e-6).all()


def test_errors_meet_the_cramer_rao_bound_and_intervals_hold():
    errors, covered, _ = map(np.array, zip(*map(locate_trial, range(60)), strict=True))
    assert (np.abs(np.sqrt((errors**2).mean(0)) - 1) < 0.3).all()
    assert 0.9 <= covered.mean() <= 0.99


@pytest.mark.parametrize(
    ("place", "sites", "band", "snr_db"),
    [
        ((75, 100, 2), square(5), BAND, 20),
        ((5, 85, 0.25), square(6), BAND, 20),
        ((-20, 60, 3), square(5) + np.array([0.7, -0.4]), BAND, 20),
        ((-20, 60, 3), square(5), np.linspace(59e9, 61e9, 201), -3),
        ((30, 45, 2), square(5), np.linspace(2e9, 18e9, 101), 20),
        ((30, 45, 2), square(5), np.geomspace(55e9, 65e9, 40), 20),
        ((30, 45, 0.4), square(41, 0.1), np.array([60e9]), 20),
        ((30, 45, 2), square(3), BAND, 300),
    ],
    ids=["grazing", "near", "off-centre", "weak", "wide", "uneven", "one-frequency", "exact"],
)
def test_hard_cases_need_no_guess(place, sites, band, snr_db):
    found = rf.locate(noisy_scan(place, sites, band, snr_db))
    assert_within_errors(found, place)
    assert (found.fits, found.warnings) == (True, ())


def test_a_distant_source_has_no_distance():
    found = rf.locate(noisy_scan((30, 45, 5000), square(5, 0.05)))
    assert (found.distance_m, found.distance_std_m) == (None, None)
    assert 20 < found.least_distance_m < 5000
    assert "cannot fix the distance" in found.warnings[0]
    assert found.user.azimuth_deg == pytest.approx(30, abs=0.1)


def test_grating_lobes_without_bandwidth_are_called_ambiguous():
    assert rf.locate(noisy_scan((30, 45, 3), square(5, 0.05), BAND[:1])).ambiguous


def test_a_line_of_sites_does_not_fix_the_direction():
    found = rf.locate(noisy_scan((20, 70, 2), square(9)[36:45]))
    assert found.elevation_std_deg > 10
    assert any("poorly fixed" in text for text in found.warnings)


def test_a_reflection_that_cannot_be_separated_or_noise_alone_does_not_fit():
    sites, band = square(3), np.linspace(3.49e9, 3.51e9, 3)
    field = wave((20, 70, 2), sites, band) + 0.4 * wave((-40, 70, 2.8), sites, band)
    found = rf.locate(rf.Scan(band, sites, field))
    assert (found.fits, found.reflected) == (False, 0)
    assert "does not fit" in found.warnings[0]
    assert not rf.locate(noisy_scan((20, 70, 2), square(4, 0.05), snr_db=-60)).fits


def test_the_opposite_phase_convention_is_named():
    found = rf.locate(rf.Scan(BAND, square(5), wave((20, 70, 8), square(5)).conj()))
    assert not found.fits
    assert any("opposite sign" in text for text in found.warnings)


def test_too_few_sites_are_refused():
    for scan in (noisy_scan((0, 90, 2), square(2)), rf.Scan(BAND, square(3), np.zeros((9, 33)))):
        with pytest.raises(rf.InputError, match="at least 5"):
            rf.locate(scan)


def worst_gain(scan, sites, phase_only):
    values = scan.transmission
    values = values / (np.abs(values) if phase_only else np.sqrt(np.mean(np.abs(values) ** 2, 0)))
    weights = np.exp(-1j * np.angle(values[sites, len(scan.frequencies_hz) // 2]))
    return np.abs(weights @ values[sites]).min() / len(sites)


@pytest.mark.parametrize("phase_only", [False, True])
def test_select_matches_brute_force(phase_only):
    sites = square(4, 0.3)
    field = wave((20, 70, 2), sites) + 0.7 * wave((-40, 70, 2.3), sites)
    scan = rf.Scan(BAND, sites, field * np.linspace(1, 9, 33), repeats="phase")
    allowed = [list(c) for c in combinations(range(16), 4) if pdist(sites[list(c)]).min() > 0.12]
    chosen = rf.select(scan, 4, min_spacing_m=0.12, phase_only=phase_only)
    assert list(chosen.sites) in allowed
    assert chosen.objective == pytest.approx(max(worst_gain(scan, c, phase_only) for c in allowed))
    aligned = np.exp(1j * np.radians(chosen.phase_shifts_deg[0])) * field[list(chosen.sites), 16]
    np.testing.assert_allclose(np.angle(aligned), 0, atol=1e-9)


def test_left_out_frequencies_expose_a_choice_that_fits_noise():
    noise = noisy_scan((0, 90, 2), square(15), BAND[:9], snr_db=-40)
    noise.repeats = "phase"
    chosen = rf.select(noise, 6, min_spacing_m=0, phase_only=True)
    assert chosen.held_out_objective < 0.5 < chosen.trial_objective


def test_select_takes_the_best_few_of_several_antennas_on_uneven_frequencies():
    sites, antennas = square(4, 0.3), np.arange(16) // 4
    band = np.geomspace(BAND[0], BAND[-1], 33)
    field = wave((20, 70, 2), sites, band) + 0.7 * wave((-40, 70, 2.3), sites, band)
    scan = rf.Scan(band, sites, field * (1 + antennas[:, None]), antennas=antennas)
    allowed = [list(c) for c in combinations(range(16), 2) if np.ptp(antennas[list(c)])]
    chosen = rf.select(scan, 2, min_spacing_m=0)
    assert list(chosen.sites) in allowed
    assert chosen.objective == pytest.approx(max(worst_gain(scan, c, False) for c in allowed))


@pytest.mark.parametrize("choose_phases", [False, True])
def test_select_takes_a_repeated_site_once_and_a_seed_repeats(choose_phases):
    scan = noisy_scan((20, 70, 2), np.tile(square(3), (2, 1)), BAND[::16])
    one, other = (
        rf.select(scan, 4, min_spacing_m=0, seed=7, choose_phases=choose_phases) for _ in range(2)
    )
    assert pdist(one.positions_m).min() > 0
    assert one == other


def test_select_fills_tight_room_and_refuses_too_little():
    scan = noisy_scan((20, 70, 2), square(5, 0.04))
    assert pdist(rf.select(scan, 9, min_spacing_m=0.02).positions_m).min() == pytest.approx(0.02)
    with pytest.raises(rf.InputError, match="no 10 sites that are 20 mm apart"):
        rf.select(scan, 10, min_spacing_m=0.02)
    with pytest.raises(rf.InputError, match="has 25 sites"):
        rf.select(scan, 26, min_spacing_m=0)


def test_each_antenna_gets_one_site():
    sites = square(4)
    scan = rf.Scan(BAND, sites, wave((0, 50, 2), sites), antennas=np.arange(16) // 4)
    assert scan.antennas[list(rf.select(scan, 4, min_spacing_m=0).sites)].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("name", "known"), [("k-band-155mm", 0.965), ("ku-band-250mm", 0.986)])
@pytest.mark.full_search
def test_real_scans_of_a_lens(shared, name, known):
    scan = rf.Scan.load(shared / f"measured/{name}.csv")
    chosen, found = rf.select(scan, 16, min_spacing_m=0.02, phase_only=True), rf.locate(scan)
    assert worst_gain(scan, list(chosen.sites), True) == pytest.approx(chosen.objective)
    assert chosen.objective >= known
    assert pdist(chosen.positions_m).min() >= 0.02 - 1e-9
    assert not found.fits
    assert 0.92 < found.coherence < 0.96


@pytest.mark.parametrize("count", [9, 7])
def test_plot_shows_level_and_phase_with_units(count):
    scan, axes = noisy_scan((20, 70, 2), square(3)[:count]), Figure().subplots(1, 2)
    left, right = rf.plot_scan(scan, frequency_hz=BAND[3], axes=axes)
    assert (left, right) == tuple(axes)
    assert (left.get_xlabel(), right.get_ylabel()) == ("y (mm)", "z (mm)")
    levels, phases = (ax.collections[0].get_array().ravel() for ax in axes)
    np.testing.assert_allclose(
        10 ** (levels / 20) * np.exp(1j * np.radians(phases)), scan.transmission[:, 3]
    )
    with pytest.raises(rf.InputError, match="not 6e-08 GHz"):
        rf.plot_scan(scan, frequency_hz=60, axes=axes)
