"""An RF switch that does not switch."""

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import run_with, scan_with, user
from nfma_hardware import SimulatedRig, example_rig

RAILS = example_rig("eight-rails")
BAND = np.linspace(27e9, 29e9, 17)


def switched(port, place=(20, 70, 3), band=BAND, snr_db=30):
    """Eight antennas with equal cables, of which the switch connects `port(antenna)`."""
    inner = rf.SimulatedInstrument(SimulatedRig(RAILS), user(*place), band, snr_db=snr_db)
    meter = rf.FunctionInstrument(lambda antenna, _: inner.sweep(port(antenna)), band)
    meter.stages = inner.stages
    return meter


def about_the_switch(result):
    return [text for text in result.warnings if "RF switch" in text]


@pytest.mark.parametrize(
    ("port", "options", "named"),
    [
        (lambda antenna: 0, {}, "1, 2, 3, 4, 5, 6, 7, 8"),
        (lambda antenna: 5, {"snr_db": 15}, "1, 2, 3, 4, 5, 6, 7, 8"),
        (lambda antenna: 0, {"band": BAND[:1]}, "1, 2, 3, 4, 5, 6, 7, 8"),
        (lambda antenna: antenna & 3, {}, "1, 2, 3, 4, 5, 6, 7, 8"),
        (lambda antenna: 1 if antenna == 2 else antenna, {}, "2, 3"),
    ],
    ids=["stuck", "noisy", "one frequency", "a dead address line", "a dead port"],
)
def test_antennas_that_read_alike_are_named(port, options, named):
    (text,) = about_the_switch(rf.locate(scan_with(switched(port, **options))))
    assert text.startswith(f"antennas {named} each read the same")


def test_every_user_of_a_scan_is_told():
    scan = scan_with(switched(lambda antenna: 0), 9)
    for result in (
        rf.select(scan, 8, min_spacing_m=0),
        rf.calibrate(RAILS, [scan]),
        rf.map_room(scan),
        run_with(switched(lambda antenna: 0)),
    ):
        assert about_the_switch(result), result


@pytest.mark.parametrize("place", [(20, 70, 3), (0, 90, 1.5), (30, 90, 10)])
def test_a_sound_switch_passes_even_where_the_rails_mirror_each_other(place):
    assert about_the_switch(rf.locate(scan_with(switched(lambda antenna: antenna, place)))) == []
