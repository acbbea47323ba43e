"""Grating lobes, where the band is too narrow for delays to choose one."""

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import (
    doubts_its_direction,
    grid_trial,
    noisy_scan,
    square,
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
    from nfma_calibration import lobes, wave_search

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
    assert error_deg < 1 or doubts_its_direction(found)


def test_a_direction_that_may_be_a_degree_off_says_so():
    found = rf.locate(noisy_scan((20, 80, 1.5), square(3, 0.04), np.linspace(3e9, 4e9, 11), 20))
    assert 0.3 < found.azimuth_std_deg < 1
    assert any("may be more than 1 degree off" in text for text in found.warnings)
