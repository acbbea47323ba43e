"""A lab's own code that prints, exits, is async, or serves as both stage and instrument."""

import asyncio
import json
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import user, wave
from stage_support import Table, brisk, table_rig  # noqa: F401

EXAMPLES = Path(__file__).parents[2] / "examples" / "stages"
RIG = "--rig", "rig.toml", "--yes"
SCAN = "--band-ghz", "27,29,9", "--grid", "3x3"
LAB = """
import atexit, ctypes, os, subprocess, sys
import numpy as np

class Table:
    at = {"X": -30.0, "Y": -40.0}
    def home(self): self.move_to({"X": -1, "Y": -1})
    def move_to(self, targets_mm): self.at = targets_mm; moved()
    def is_moving(self): return False
    def positions_mm(self): return self.at
    def stop(self): pass
    def close(self): closed()

def sweep(antenna, hertz):
    swept()
    return np.exp(1j * np.random.default_rng().normal(0, 0.01, len(hertz)))

def route(antenna): routed()
moved = closed = swept = routed = lambda: None
"""
CHATTER = """
def chat():
    print("from Python")
    sys.__stdout__.write("from the first stream\\n")
    os.write(1, b"from the descriptor\\n")
    if os.name == "posix":
        ctypes.CDLL(None).puts(b"from C")
moved = closed = swept = routed = chat
chat()
subprocess.run([sys.executable, "-c", "print('from a child')"])
atexit.register(print, "from the exit")
"""
OWN = "--stage", "lab.py:Table", "--instrument", "lab.py:sweep", "--switch", "lab.py:route"


@pytest.fixture(autouse=True)
def rig_file(nfma, brisk, monkeypatch):  # noqa: F811
    monkeypatch.setattr(sys, "path", list(sys.path))
    table_rig().save("rig.toml")


@pytest.mark.parametrize(
    "code",
    [
        "sys.exit()",
        "swept = sys.exit",
        "swept = lambda: sys.exit(0)",
        "routed = sys.exit",
        "moved = sys.exit",
        "Table.__init__ = lambda self: sys.exit()",
    ],
)
def test_an_exit_is_a_failure_with_a_message(nfma, code):
    Path("lab.py").write_text(f"{LAB}\n{code}")
    done = nfma("scan", *RIG, *OWN, *SCAN)
    assert done.code == 1
    assert "exit" in done.err.partition("error: ")[2].lower()


def test_an_exit_from_a_drivers_signal_handler_is_a_failure(nfma):
    handler = "import signal; signal.signal(signal.SIGTERM, lambda *_: sys.exit())"
    code = f"{LAB}\n{handler}\nmoved = lambda: signal.raise_signal(signal.SIGTERM)"
    Path("lab.py").write_text(code)
    done = run_alone("home", *RIG, *OWN[:2])
    assert (done.returncode, "before the command was done" in done.stderr) == (1, True)


def run_alone(*arguments):
    command = [sys.executable, "-m", "nfma_cli", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_json_stays_whole_whatever_prints():
    Path("lab.py").write_text(LAB + CHATTER)
    done = run_alone("scan", *RIG, *OWN, *SCAN[:3], "2x1", "--json")
    assert json.loads(done.stdout)["points"] == 2
    for source in ("Python", "the first stream", "the descriptor", "a child", "the exit"):
        assert f"from {source}" in done.stderr
    assert ("from C" in done.stderr) == (sys.platform != "win32")


@pytest.mark.parametrize(
    "command",
    [
        ("status", *RIG[:2], *OWN[:2]),
        ("move", "layout.csv", *RIG, *OWN[:2]),
        ("selftest", *RIG, *OWN[:2]),
        ("run", *RIG, *OWN, *SCAN, "--antennas", 2),
    ],
    ids=lambda command: command[0],
)
def test_prints_go_to_standard_error_in_every_command(nfma, command):
    Path("lab.py").write_text(f"{LAB}\nmoved = closed = swept = lambda: print('chatter')")
    Path("layout.csv").write_text("y_mm,z_mm\n20,10\n")
    done = nfma(*command, "--json")
    assert (json.loads(done.out)["simulated"], "chatter" in done.err) == (False, True)
    assert "--json" in nfma(command[0], "--json", "--help").out  # the stream is back


def test_flags_show_no_type(nfma):
    shown = nfma("--help").out
    assert ("--version" in shown, "bool" in shown.lower()) == (True, False)


class Device:
    """A scanner that works only on the thread that opened it."""

    def __init__(self):
        self.table, self.thread, self.closed = Table(), threading.get_ident(), False

    def __getattribute__(self, name):
        own = object.__getattribute__
        if name in vars(Device) and threading.get_ident() != own(self, "thread"):
            raise RuntimeError("called from another thread")
        return own(self, name)

    def start_homing(self):
        self.table.home()

    def start_move(self, x, y):
        self.table.move_to({"X": x, "Y": y})

    def busy(self):
        return self.table.is_moving()

    def position(self):
        return self.table.at["X"], self.table.at["Y"]

    def halt(self):
        self.table.stop()

    def disconnect(self):
        self.closed = True

    def transmission(self, hertz):
        return wave((20, 70, 1), (np.array([self.position()]) + 51) / 1e3, hertz)[0]


class AsyncDevice:
    """The same, but only on the event loop that opened it. A move to X = -31 never answers."""

    def __init__(self):
        self.device, self.loop = Device(), asyncio.get_running_loop()

    def __getattr__(self, name):
        async def call(*arguments):
            assert asyncio.get_running_loop() is self.loop
            await asyncio.sleep(1e3 if arguments[:1] == (-31,) else 0)
            return getattr(self.device, name)(*arguments)

        return call


def test_the_recipe_for_one_device_that_moves_and_measures(nfma, monkeypatch):
    made = []
    vendor = SimpleNamespace(connect=lambda: made.append(Device()) or made[0])
    monkeypatch.setitem(sys.modules, "vendor", vendor)
    file = EXAMPLES / "one_device.py"
    done = nfma("scan", *RIG, "--stage", f"{file}:Table", "--instrument", f"{file}:sweep", *SCAN)
    assert (done.code, len(made), made[0].closed) == (0, 1, True), done.err
    found = rf.locate(rf.Scan.load("scan.jsonl")).user
    assert dict(found) == pytest.approx(dict(user(20, 70, 1)), abs=0.01)


def test_the_recipe_for_an_asyncio_driver(nfma, monkeypatch):
    made = []

    async def connect():
        made.append(AsyncDevice())
        return made[-1]

    monkeypatch.setitem(sys.modules, "vendor", SimpleNamespace(connect=connect))
    quick = (EXAMPLES / "with_asyncio.py").read_text().replace("TIMEOUT_S = 4", "TIMEOUT_S = 1")
    Path("lab.py").write_text(quick)
    Path("layout.csv").write_text("y_mm,z_mm\n10,-20\n")
    assert nfma("move", "layout.csv", *RIG, *OWN[:2]).code == 0
    assert (made[0].device.table.at, made[0].device.closed) == ({"X": -41, "Y": -71}, True)
    Path("layout.csv").write_text("y_mm,z_mm\n20,0\n")
    hung = nfma("move", "layout.csv", *RIG, *OWN[:2])
    assert (hung.code, "move_to() raised TimeoutError" in hung.err) == (1, True)
    assert "stop" in made[1].device.table.calls
