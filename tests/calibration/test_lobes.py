"""Grating lobes, where the band is too narrow for delays to choose one."""

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import (
    grid_trial,
    noisy_scan,
    square,
    warns_of_its_direction,
    wave,
)


def test_every_grating_lobe_is_tried():
    narrow = np.linspace(27.99e9, 28.01e9, 51)
    for seed, band in enumerate([narrow, narrow, narrow * 39 / 28, narrow[:1], narrow[:1]]):
        place = np.array([-13.58, 86.21, 2.72]) + np.array([11, -7, 0.3]) * seed
        found = rf.locate(noisy_scan(place, square(5, 0.51), band, 30, seed))
        assert (found.azimuth_deg, found.elevation_deg) == pytest.approx(place[:2], abs=0.05)
        assert not found.warnings


def test_a_scan_too_large_to_search_whole_is_searched_from_its_middle():
    found = rf.locate(noisy_scan((33, 61, 2), square(24, 0.8), np.array([60e9]), 30))
    assert (found.azimuth_deg, found.elevation_deg) == pytest.approx((33, 61), abs=0.01)


def test_a_search_that_leaves_lobes_out_says_so(monkeypatch):
    from nfma_calibration.fitting.wave import lobes
    from nfma_calibration.fitting.wave import search as wave_search

    scan = noisy_scan((33, 61, 9), square(5, 0.3), np.array([28e9]), 50)
    assert not rf.locate(scan).ambiguous
    for module, name, value in [
        (wave_search, "_MOST_CARRIER_WORK", 5e6),
        (lobes, "_MOST_CANDIDATE_VALUES", 2500),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, value)
            assert rf.locate(scan).ambiguous


# The first four came out far off, with no warning, from a search that passed lobes over.
@pytest.mark.parametrize("seed", [76, 98, 104, 231, *range(16)])
def test_no_direction_is_off_in_silence(seed):
    error_deg, found = grid_trial(seed)
    assert error_deg < 1 or warns_of_its_direction(found)


def test_a_direction_that_may_be_a_degree_off_says_so():
    found = rf.locate(noisy_scan((20, 80, 1.5), square(3, 0.04), np.linspace(3e9, 4e9, 11), 20))
    assert 0.3 < found.azimuth_std_deg < 1
    assert any("may be more than 1 degree off" in text for text in found.warnings)


def test_lobes_that_the_carrier_cannot_tell_apart_are_ranked_by_delay():
    band, errors = np.linspace(59.99e9, 60.01e9, 51), []
    for seed in range(6):
        found = rf.locate(noisy_scan((20, 80, 1e4), square(5), band, 30, seed))
        assert found.ambiguous
        errors += [found.azimuth_deg - 20, found.elevation_deg - 80]
    assert np.std(errors) < 3  # the delays alone give 1.7 degrees


def test_a_reflection_can_favour_the_wrong_lobe():
    sites, random, graded = square(7, 0.4), np.random.default_rng(0), set()
    drawn = random.uniform([-50, 50, 4], [50, 130, 9], (10, 2, 3))
    # In the first, the wrong lobe wins by far more than random errors of that size could make it.
    for place, image in [((-10, 116, 6), (-13, 61, 8)), *drawn]:
        field = wave(place, sites, np.array([10e9])) + 0.25 * wave(image, sites, np.array([10e9]))
        found = rf.locate(rf.Scan([10e9], sites, field))
        wrong = max(abs(found.azimuth_deg - place[0]), abs(found.elevation_deg - place[1])) > 1
        assert found.ambiguous or not wrong
        graded.add((found.grade, found.ambiguous))
    assert ("none", True) in graded
    assert ("rough", True) not in graded


def test_intervals_hold_with_few_values():
    sites = square(3, 0.04)[:6]
    trials = [rf.locate(noisy_scan((20, 80, 1), sites, np.array([3e9]), 40, n)) for n in range(120)]
    covered = [abs(found.azimuth_deg - 20) < 1.96 * found.azimuth_std_deg for found in trials]
    assert np.mean(covered) > 0.92
