"""Rigs and stand-ins for the tests of Python stages."""

import re
import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from hardware_support import axis, stage
from nfma_hardware import Rig
from nfma_hardware.control.conversation import Clock
from nfma_hardware.sim.motion import VirtualClock

PYTHON = {"firmware": "python"}


def table_rig(controller=None, **changes):
    return stage(PYTHON | (controller or {}), **changes)


def mixed_rig(**controller):
    """Two antennas in one square: one on the stage `a`, one on the board `b`."""
    antennas = [
        {"y": axis("a", "X", direction=-1), "z": axis("a", "Y")},
        {"y": axis("b", "X"), "z": axis("b", "Y")},
    ]
    controllers = {"a": PYTHON | controller, "b": {}}
    return Rig.from_dict({"clearance_mm": 10, "controllers": controllers, "antennas": antennas})


@pytest.fixture
def brisk(monkeypatch, tmp_path):
    """Real threads and time limits, on a clock that skips the pauses between polls."""
    monkeypatch.setenv("NFMA_STATE_DIR", str(tmp_path / "state"))
    skipped = VirtualClock()
    clock = Clock(lambda: time.monotonic() + skipped.now, skipped.sleep)
    monkeypatch.setattr("nfma_hardware.stages.finding.Clock", lambda: clock)
    return clock


class Table:
    """Moves one axis each time that it is asked, and ends `miss` beyond each target."""

    def __init__(self, miss=0.0, home_mm=-1.0):
        self.at, self.goal, self.miss, self.home_mm = {"X": -30.0, "Y": -40.0}, {}, miss, home_mm
        self.calls, self.threads = [], set()

    def note(self, call):
        self.calls.append(call)
        self.threads.add(threading.get_ident())

    def home(self):
        self.note("home")
        self.goal = dict.fromkeys(self.at, self.home_mm)

    def move_to(self, targets_mm):
        self.note("move_to")
        self.goal = {letter: target + self.miss for letter, target in targets_mm.items()}

    def is_moving(self):
        self.note("is_moving")
        if not self.goal:
            return False
        self.at.update([self.goal.popitem()])
        return True

    def positions_mm(self):
        self.note("positions_mm")
        return self.at

    def stop(self):
        self.note("stop")
        self.goal = {}

    def close(self):
        self.note("close")


class Esp:
    """The commands of a Newport ESP that the example needs, with axes that take time."""

    def __init__(self, now):
        self.now, self.errors, self.units, self.heard = now, [], 2, []
        self.ways = {"1": (0.0, 7.0, 7.0), "2": (0.0, -3.0, -3.0)}  # when it left, from, to
        self.enabled, self.limit_mm = set(), 50.0

    def position(self, number):
        began, start, goal = self.ways[number]
        gone = 20 * (self.now() - began)  # mm/s
        return min(max(goal, start - gone), start + gone)

    def answer(self, line):
        self.heard.append(line)
        number, command, value = re.fullmatch(r"(\d?)([A-Z]{2})(.*)", line).groups()
        if command == "TE":
            return self.errors.pop(0) if self.errors else 0
        here = self.position(number)
        if command in ("TP", "MD", "SN"):
            done = int(here == self.ways[number][2])
            return {"TP": f"{here + 0.001:.5f}", "MD": done, "SN": self.units}[command]
        if command == "MO":
            self.enabled.add(number)
        elif command not in ("PA", "OR", "ST"):
            self.errors.append(6)
        elif command == "OR" and value in ("1", "5", "6"):  # this stage has no index pulse
            self.errors.append(int(f"{number}20"))
        elif number not in self.enabled:
            self.errors.append(int(f"{number}13"))
        elif command == "PA" and float(value) > self.limit_mm:
            self.errors.append(int(f"{number}06"))
        else:
            goal = float(value) if command == "PA" else 0.0 if command == "OR" else here
            self.ways[number] = self.now(), here, goal
        return None


@contextmanager
def served(esp):
    """Give the VISA address of a stand-in on loopback."""

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0] as client, client.makefile(newline="\r") as lines:
                    for line in lines:
                        if (answer := esp.answer(line.strip())) is not None:
                            client.sendall(f"{answer}\r\n".encode())

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET"
