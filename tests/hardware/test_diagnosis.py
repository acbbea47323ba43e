"""What is on a port and cannot be driven is named at once, with its cure."""

import os
import shutil
import subprocess
import sys

import pytest
import serial

from hardware_support import axis, board_of, homed, make_rig, on_board, stage
from nfma_hardware import HardwareError, SimulatedRig, connect, probe, serve

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a port")


def answering(replies):
    """A board that says nothing but the reply to each of these requests."""
    simulated = SimulatedRig(stage(), faults=["no_banner"])
    board = board_of(simulated)
    board.receive = lambda data: board.say(*(text for ask, text in replies.items() if ask in data))
    return simulated


@pytest.mark.parametrize(
    ("request_", "reply", "name"),
    [
        (b"M115", "FIRMWARE_NAME:Prusa-Firmware 3.14.0 based on Marlin", "Prusa-Firmware"),
        (b"M115", "ok FIRMWARE_NAME:Klipper FIRMWARE_VERSION:v0.12.0", "Klipper"),
        (
            b"M115",
            "FIRMWARE_NAME: RepRapFirmware for Duet 2 FIRMWARE_VERSION: 3.5",
            "RepRapFirmware",
        ),
        (b"M115", "FIRMWARE_NAME:Homebrew 0.1", "Homebrew"),
        (b"?", "<Idle,MPos:0.000,0.000,0.000,WPos:0.000,0.000,0.000>", "Grbl 0.9"),
    ],
)
def test_another_firmware_is_named_at_once(request_, reply, name):
    simulated = answering({request_: reply})
    with pytest.raises(HardwareError, match=f"it runs {name}.* not driven"):
        connect(simulated.rig)
    assert simulated.seconds < (4 if name == "Homebrew" else 1)


def rewording(simulated, *changes):
    say = board_of(simulated).say

    def reworded(*lines, **options):
        for old, new in changes:
            lines = [line.replace(old, new) for line in lines]
        say(*lines, **options)

    board_of(simulated).say = reworded
    return simulated


@pytest.mark.parametrize(
    ("counts", "message"),
    [("Count X: 0.00 Y:", "counts in millimetres"), ("Count A:0 B:", "CoreXY")],
)
def test_counts_in_millimetres_are_not_blamed_on_corexy(counts, message):
    simulated = rewording(SimulatedRig(stage(), firmware="marlin"), ("Count X:0 Y:", counts))
    with pytest.raises(HardwareError, match=message):
        connect(simulated.rig)


def test_grbl_mega_5x_is_not_taken_for_grblhal_and_drives_five_axes():
    rails = [{"y": axis(letter=a), "fixed_z_mm": 20 * n} for n, a in enumerate("XYZAB")]
    changes = ("V,100,1024,5,0", "VNMGH,35,255,48"), ("[FIRMWARE:grblHAL]", ""), ("$44", "x")
    simulated = rewording(SimulatedRig(make_rig(rails), firmware="grblhal"), *changes)
    board_of(simulated).settings.values[22] = 3  # no lock, whose alarm only grblHAL has
    found = probe(simulated.rig.controllers["a"].port)
    assert (found.firmware, "grbl-Mega-5X" in found.version) == ("grbl", True)
    with homed(simulated) as testbed:
        assert testbed.advice == []
    with connect(on_board(make_rig(rails, {"firmware": "grblhal"}), simulated)) as testbed:
        assert ["not grblHAL" in text for text in testbed.advice] == [True]


@pytest.mark.parametrize("firmware", ["grblhal", "fluidnc"])
@pytest.mark.parametrize("pins", ["|Pn:E", ""])
def test_an_emergency_stop_is_named(firmware, pins):
    simulated = rewording(SimulatedRig(stage(), firmware=firmware), ("|Pn:E", pins))
    connect(simulated.rig).close()
    board_of(simulated).press_emergency_stop()
    with connect(simulated.rig) as testbed:
        assert ["emergency stop" in text for text in testbed.advice] == [True] * bool(pins)
        started = simulated.seconds
        with pytest.raises(HardwareError, match=r"emergency stop.*release"):
            testbed.home()
        assert not pins or simulated.seconds - started < 1
    board_of(simulated).emergency_stop = False
    with homed(simulated) as testbed:
        assert testbed.advice == []


@on_linux
@pytest.mark.parametrize("name", ["picocom", "logger"])
def test_another_reader_of_the_port_is_named(name, tmp_path, monkeypatch):
    monkeypatch.setattr("nfma_hardware.boards.dialects.detect._BOOT_S", 0.0)
    shutil.copy(shutil.which("sleep"), tmp_path / name)
    with serve(answering({})) as ports:
        terminal = os.open(ports["a"], os.O_RDWR | os.O_NOCTTY)
        with subprocess.Popen([tmp_path / name, "60"], stdin=terminal) as other:
            os.close(terminal)
            try:
                with pytest.raises(HardwareError, match="another program has this port") as error:
                    probe(ports["a"])
            finally:
                other.kill()
        assert f": {name} (process {other.pid})" in str(error.value)
        assert ("no answer" in str(error.value)) == (name == "logger")  # it might only hold it
        with pytest.raises(HardwareError, match="no answer; check"):
            probe(ports["a"])


def failing_to_open(monkeypatch, error):
    def refuse(*arguments, **options):
        raise error

    monkeypatch.setattr(serial, "serial_for_url", refuse)


@pytest.mark.parametrize(
    "reason",
    ["PermissionError(13, 'Zugriff verweigert', None, 5)", "[Errno 16] Device or resource busy"],
)
def test_a_port_in_use_is_not_blamed_on_the_cable(monkeypatch, reason):
    failing_to_open(monkeypatch, serial.SerialException(f"could not open port: {reason}"))
    with pytest.raises(HardwareError, match="another program has this port open"):
        probe("COM3")


def test_a_driver_that_refuses_the_line_settings_gives_a_message(monkeypatch):
    termios = pytest.importorskip("termios")
    failing_to_open(monkeypatch, termios.error(22, "Invalid argument"))
    with pytest.raises(HardwareError, match=r"cannot open it.*Invalid argument.*250000 baud"):
        probe("/dev/ttyUSB9", baud=250_000)
