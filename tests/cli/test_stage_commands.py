"""Commands on a lab's own stage, alone and beside a board."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer

import nfma_calibration as rf
from nfma_cli.main import build_app
from nfma_cli.rig.code import stage_places
from nfma_hardware import SimulatedRig
from stage_support import Table, brisk, mixed_rig, table_rig  # noqa: F401

MISS_MM = 0.015
STAGE = "--rig", "rig.toml", "--stage", "a=lab.py:table", "--yes"
METER = "--instrument", "lab.py:sweep", "--band-ghz", "59,61,9"
LAB = """
from bench import world
world.loads += 1
def table(): return world.table
def sweep(antenna, frequencies_hz): return world.sweep(antenna, frequencies_hz)
"""


class World:
    """The stage, perhaps a simulated board, and a source that their true places receive."""

    def __init__(self, rig):
        self.table, self.simulated = Table(MISS_MM), SimulatedRig(rig)
        self.loads, self.source, self.images = 0, [1.0, 0.2, 0.3], []
        self.rig = rig.with_ports(
            {n: self.simulated.rig.controllers[n].port for n in self.simulated.devices}
        )
        self.sweeps, self.at_sweep = 0, lambda: None

    @property
    def positions_m(self):
        positions = self.simulated.true_positions_m
        for at, axis in self.rig.motors("a"):
            positions[at] = axis.to_metres(self.table.at[axis.axis])
        return positions

    def sweep(self, antenna, frequencies_hz):
        self.sweeps += 1
        self.at_sweep()
        apart = np.subtract([self.source, *self.images], [0, *self.positions_m[antenna]])
        distances = np.linalg.norm(apart, axis=1)[:, None]
        waves = np.exp(-2j * np.pi * frequencies_hz * distances / 299_792_458) / distances
        noise = np.random.default_rng(self.sweeps).normal(0, 1e-3, len(frequencies_hz))
        return waves.sum(0) + noise


@pytest.fixture(params=["stage", "mixed"])
def world(request, nfma, brisk, monkeypatch):  # noqa: F811
    stated = {"tolerance_mm": 0.02}
    world = World(table_rig(stated) if request.param == "stage" else mixed_rig(**stated))
    monkeypatch.setitem(sys.modules, "bench", SimpleNamespace(world=world))
    monkeypatch.setattr(sys, "path", list(sys.path))
    world.rig.save("rig.toml")
    Path("lab.py").write_text(LAB)
    Path("layout.csv").write_text("y_mm,z_mm\n20,10\n-20,0\n")
    return world


only_a_stage = pytest.mark.parametrize("world", ["stage"], indirect=True)


def test_move_homes_once_and_later_commands_go_on_from_there(nfma, world):
    done = nfma("move", "layout.csv", *STAGE, "--json")
    result = json.loads(done.out)
    assert (result["simulated"], result["error_m"]) == (False, pytest.approx(MISS_MM / 1e3))
    assert world.positions_m[0].tolist() in np.round(result["positions_m"], 12).tolist()
    before = world.positions_m
    assert nfma("jog", *STAGE, "--antenna", 1, "--z-mm", 5).code == 0
    assert (world.positions_m - before)[0] == pytest.approx([0, 0.005])
    assert "a: python on Table, Idle" in nfma("status", *STAGE[:-1]).out
    assert world.table.calls.count("home") == 1


def test_a_scan_resumes_keeps_what_was_read_and_calibrates(nfma, world):
    def fail():
        world.table.at["X"] += world.sweeps == 5  # pushed during a sweep

    world.at_sweep, scan = fail, ("scan", *STAGE, *METER, "--grid", "4x4", "--no-check", "-o")
    cut = nfma(*scan, "1.jsonl")
    assert (cut.code, "a: it is no longer where" in cut.err, world.loads) == (1, True, 1)
    kept = len(rf.Scan.load("1.jsonl"))
    assert nfma(*scan, "1.jsonl", "--resume").code == 0
    whole = rf.Scan.load("1.jsonl")
    assert 0 < kept < len(whole) == 16 * len(world.rig.antennas)
    off_mm = 1e3 * np.abs(whole.positions_m - whole.commanded_m)[whole.antennas == 0]
    assert np.median(off_mm) == pytest.approx(MISS_MM, abs=0.002)
    assert "lab.py" not in json.dumps(whole.rig.to_dict())

    assert nfma("calibrate", "1.jsonl", "-o", "calibration.toml").code == 0
    assert nfma("move", "layout.csv", *STAGE, "--calibration", "calibration.toml").code == 0
    everything = 16 if world.rig.virtual else 2
    chosen = "select", "1.jsonl", "--antennas", everything, "--min-spacing-mm", 11
    assert nfma(*chosen, "-o", "chosen.json").code == 0
    assert nfma("move", "chosen.json", *STAGE).code == 0


def test_the_loop_closes(nfma, world):
    count = ("--antennas", 3) * world.rig.virtual
    done = nfma("run", *STAGE, *METER, *count, "--grid", "4x4", "--json")
    assert done.code == 0, done.err
    result = json.loads(done.out)
    assert (result["simulated"], result["gains"]["movable"]["measured"] > 0.99) == (False, True)


def test_a_dry_run_never_loads_the_file(nfma, world):
    for command in (("move", "layout.csv"), ("selftest",), ("scan", "--grid", "2x2")):
        done = nfma(*command, *STAGE, "--dry-run")
        assert (done.code, "simulated" in done.out) == (0, True), done.err
    assert nfma("move", "layout.csv", "--rig", "rig.toml", "--port", "sim://marlin").code == 0
    assert (world.loads, world.table.calls) == (0, [])


@only_a_stage
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "needs its stage"),
        (("--stage", "a=lab.py"), "write it like --stage a=lab.py:Table"),
        (("--stage", r"a=C:\lab\lab.py"), "write it like"),
        (("--stage", "b=lab.py:table"), "no controller 'b'"),
        (("--stage", "a=lub.py:table"), "no such Python file"),
        (("--stage", "lab.py:Tabel"), "has no class or function 'Tabel'"),
        (("--stage", "lab.py:table") * 2, "has a stage already"),
    ],
)
def test_a_wrong_stage_option_is_named(nfma, world, options, message):
    done = nfma("home", "--rig", "rig.toml", "--yes", *options)
    assert (done.code, message in done.err, world.table.calls) == (2, True, [])


@only_a_stage
def test_gcode_is_refused_by_the_rigs_name(nfma, world):
    done = nfma("gcode", "layout.csv", "--rig", "rig.toml")
    assert (done.code, done.out) == (2, "")
    assert done.err.startswith('error: rig.toml: controllers.a has firmware = "python"')


def test_a_path_may_have_a_drive_letter():
    place = r"C:\My lab\a=b\lab.py:Table"
    assert stage_places(mixed_rig(), [f"a={place}"]) == {"a": place}
    assert stage_places(mixed_rig(), [r"D:\lab.py:make"]) == {"a": r"D:\lab.py:make"}


def test_every_command_that_connects_to_a_rig_takes_a_stage():
    commands = typer.main.get_command(build_app()).commands
    flags = {name: {flag for p in one.params for flag in p.opts} for name, one in commands.items()}
    connecting = [name for name in flags if {"--rig", "--dry-run"} <= flags[name]]
    assert "run" in connecting
    assert [name for name in flags if "--stage" in flags[name]] == connecting


def test_a_stage_maps_a_room_and_closes_the_loop_in_it(nfma, world):
    world.images, meter = [[1.0, 0.2, -1.5]], (*METER[:3], "27,29,17")
    assert nfma("scan", *STAGE, *meter, "--scatter", 20, "-o", "1.jsonl").code == 0
    assert json.loads(nfma("map", "1.jsonl", "--antennas", 2, "--json").out)["predicts"]
    report = json.loads(nfma("run", *STAGE, *meter, "--antennas", 2, "--json").out)
    assert (report["warnings"], report["map_error_db"] < -30) == ([], True)
    fixed = max(report["gains"][name]["level_db"] for name in ("compact", "spread"))
    assert report["gains"]["movable"]["level_db"] > fixed + 0.5
