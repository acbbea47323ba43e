"""Pickles of the hardware and calibration packages load, whichever release made them."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nfma_calibration as rf
import nfma_hardware as hw

# For each release, the bytes of a pickled dict of values.
STORED = Path(__file__).parents[1] / "stored/testbeds-2.pickle"
RELEASES = (1, 2)


def values_of(release):
    return pickle.loads(pickle.loads(STORED.read_bytes())[release])


@pytest.mark.parametrize("module", ["dialects.base", "grid", "ledger", "link", "rig"])
def test_an_old_module_is_found_before_its_package_is_imported(module):
    code = f"__import__('nfma_hardware.{module}')"  # as pickle does it
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_load_as_themselves(release):
    names = values_of(release)["names"]
    for module in (hw, rf):
        for name, old in names[module.__name__].items():
            assert old is getattr(module, name) or name == "FAULTS", name


@pytest.mark.parametrize("release", RELEASES)
def test_rigs_plans_and_reports_of_a_testbed_stay_usable(release):
    old = values_of(release)
    assert old["rig"].fingerprint == hw.example_rig("xy-stage").fingerprint
    assert old["motors"] == old["rig"].motors()
    with hw.connect(old["rig"], dry_run=True) as testbed:
        testbed.home()
        np.testing.assert_allclose(
            testbed.follow(old["plan"]).positions_m, old["arrival"].positions_m
        )
    assert old["visit"].position_m == pytest.approx([0, 0.01])
    assert (type(old["status"]), old["status"].state) == (hw.BoardStatus, "Idle")
    assert old["probe"].settings.axes["X"].steps_per_mm == 250
    assert (old["port"].device, old["port"].usb_location) == ("COM3", None)
    assert isinstance(old["errors"][1], hw.PositionUnknownError)
    assert {str(error) for error in old["errors"]} == {"why"}


def test_simulated_rigs_stay_usable():
    old = values_of(2)
    assert old["stage_rig"].controllers["table"].is_stage
    for simulated in old["simulated"].values():
        np.testing.assert_allclose(simulated.true_positions_m, [[0.01, 0.02]], atol=1e-4)
        assert not simulated.moving
    meter = old["instrument"]
    np.testing.assert_allclose(meter.measure(), meter.true_transmission(), atol=0.2)


def test_scans_maps_and_reports_stay_usable():
    old = values_of(2)
    scan, room = old["scan"], old["map"]
    assert rf.locate(scan).azimuth_deg == pytest.approx(old["location"].azimuth_deg)
    assert room.still[0] > 0.05
    np.testing.assert_allclose(
        room.predict(scan.positions_m),
        rf.map_room(scan, antennas=2).predict(scan.positions_m),
        atol=1e-2,
    )
    old["calibration"].check(scan.rig, simulated=True)
    assert old["selection"].to_dict()["sites"] == list(old["selection"].sites)
    assert old["report"].gains["movable"].measured > 0.99
    assert old["function"].sweep(0) == pytest.approx(scan.frequencies_hz)
