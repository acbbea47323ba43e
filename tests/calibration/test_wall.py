"""A wall behind the array, in a band too narrow to part its image from the direct path."""

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import cramer_rao, run_with, scan_with, square, user
from nfma_hardware import SimulatedRig, example_rig
from wall_support import covered, field, measured, point_of, room_scan, wall_scan

PLACE = np.array([22, 95, 3.7])
BAND = np.linspace(3.49e9, 3.51e9, 17)
AHEAD = np.eye(3)[0]


def located(sites, walls=(), band=BAND, place=PLACE, **antennas):
    values = field(point_of(place), sites, band, walls, **antennas)
    return rf.locate(measured(values, sites, band, 30, np.random.default_rng(0)))


@pytest.mark.parametrize("distance_m", [0.48, 0.5, 0.52])
def test_the_image_is_named_and_the_intervals_hold(distance_m):
    found = located(square(8), [(AHEAD, distance_m, -0.4)])
    assert found.fits
    assert covered(found, PLACE) == (True, True, True)
    assert found.azimuth_std_deg < 0.5
    assert "wall behind the array" in found.warnings[0]


def test_most_fits_stay_good_and_their_intervals_hold():
    scans = (wall_scan(seed) for seed in range(500, 536) if seed % 3 != 1)
    good = [covered(found, place) for scan, place in scans if (found := rf.locate(scan)).fits]
    assert len(good) >= 17
    assert np.mean(good, 0).min() > 0.85


@pytest.mark.parametrize("seed", [80, 88])
def test_the_intervals_allow_for_the_images_of_other_reflections(seed):
    scan, place = room_scan(seed)
    found = rf.locate(scan)
    assert (found.fits, *covered(found, place)) == (True,) * 4


def test_the_scan_of_a_room_in_20_mhz(shared):
    found = rf.locate(rf.Scan.load(shared / "faults/scans/narrow-room.csv"))
    assert found.fits
    assert abs(found.azimuth_deg - 22.05) < 1.96 * found.azimuth_std_deg < 1
    assert abs(found.distance_m - 3.73) < 1.96 * found.distance_std_m < 1.5


@pytest.mark.parametrize(
    "antennas", [{}, {"probe": 6, "back": 0}, {"horn": 60, "aim": -point_of([26, 92, 1])}]
)
@pytest.mark.parametrize("band", [BAND, np.linspace(3e9, 4e9, 17)])
def test_no_pattern_passes_for_a_wall(antennas, band):
    found = located(square(8), band=band, **antennas)
    assert found.warnings == ()
    assert found.azimuth_std_deg < 1.3 * cramer_rao(PLACE, square(8), band, 30)[0]


def test_the_noise_of_the_reference_site_does_not_pass_for_a_wall():
    widths = []
    for seed in range(4):
        stages = SimulatedRig(example_rig("xy-stage"))
        meter = rf.SimulatedInstrument(stages, user(*PLACE), BAND, snr_db=30, seed=seed)
        widths.append(rf.locate(scan_with(meter, 9, 9)).elevation_std_deg)
    assert max(widths) < 1.3 * cramer_rao(PLACE, square(9), BAND, 30)[1]


def test_the_loop_reports_intervals_that_hold():
    stages = SimulatedRig(example_rig("xy-stage"))

    def sweep(antenna, band):
        return field(point_of(PLACE), stages.true_positions_m, band, [(AHEAD, 0.5, -0.15)])[0]

    meter = rf.FunctionInstrument(sweep, BAND)
    meter.stages = stages
    found = run_with(meter, antennas=4).location
    assert found.fits
    assert covered(found, PLACE) == (True, True, True)
