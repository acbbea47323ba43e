"""No rig has rotary axes, so no command may drop a layout's turn in silence."""

import json
from pathlib import Path

import pytest

import nfma_torch as nt
from nfma_hardware import Testbed as Rigged
from solver_support import scenario_of, square

SHOWN = "pan 12.50, tilt -3.00 and roll 0.00 degrees"


@pytest.fixture(params=["layout.json", "layout.csv"])
def layout(request, nfma):
    nt.Layout(positions_m=[[0.01, 0.02], [0, 0]], turn_deg=[12.5, -3, 0]).save(request.param)
    return request.param


def test_gcode_and_a_dry_run_show_the_turn(nfma, layout):
    written = nfma("gcode", layout, "--rig", "xy-stage")
    assert SHOWN in written.err
    assert written.out.startswith("; ")
    assert SHOWN in written.out.splitlines()[0]
    moved = nfma("move", layout, "--rig", "xy-stage", "--dry-run", "--json")
    assert (SHOWN in moved.err, json.loads(moved.out)["turn_deg"]) == (True, [12.5, -3, 0])


@pytest.mark.parametrize(("answers", "code"), [("n", 1), ("yyy", 0)])
def test_a_real_move_asks_whether_the_turn_is_set(nfma, layout, monkeypatch, answers, code):
    replies, homed, build, home = iter(answers), [], Rigged.__init__, Rigged.home
    monkeypatch.setattr(
        Rigged, "__init__", lambda *parts, simulated: build(*parts, simulated=False)
    )
    monkeypatch.setattr(Rigged, "home", lambda *parts: homed.append(home(*parts)))
    monkeypatch.setattr("builtins.input", lambda: next(replies))
    done = nfma("move", layout, "--rig", "xy-stage", "--dry-run")
    assert (done.code, bool(homed), "Has that turn been set?" in done.err) == (code, not code, True)


def test_optimize_evaluate_and_plot_carry_the_turn(nfma):
    array = square(2, 0.1).replace(element={"cosine_exponent": 1}, turn={"pan_deg": [-45, 45]})
    scenario = scenario_of(array, [(30, 90, 10)], subcarriers=5)
    scenario.save("turning.toml")
    done = nfma("optimize", "turning.toml", "-o", "layout.json", "--effort", 0.02)
    assert ("pan 30." in done.out or "pan 29." in done.out, "true time delay" in done.out) == (
        True,
        True,
    )
    assert json.loads(Path("layout.json").read_text())["format"] == 2
    scored = json.loads(nfma("evaluate", "turning.toml", "layout.json", "--json").out)
    assert (scored["objective"], scored["baselines"]["delay"]) == pytest.approx(
        (1, 0.866), abs=2e-3
    )
    assert nfma("plot", "layout.json", "-o", "layout.png").code == 0

    scenario.replace(array=array.replace(turn=None)).save("still.toml")
    refused = nfma("evaluate", "still.toml", "layout.json")
    assert (refused.code, "its turn is outside" in refused.err) == (1, True)


def test_a_table_with_a_pan_alone_keeps_it(tmp_path):
    (tmp_path / "pan.csv").write_text("y_m,z_m,pan_deg\n0,0,12\n0.1,0,12\n")
    assert nt.Layout.load(tmp_path / "pan.csv").turn_deg == (12, 0, 0)


def test_a_plan_and_a_scan_of_its_sites_show_the_turn(nfma, layout):
    nt.Layout(positions_m=[[0.03, 0.02], [0, 0.01]]).save("level.json")
    scenario_of(square(2, 0.1), [(30, 90, 10)]).save("scenario.toml")
    for ends in ((layout, "level.json"), ("level.json", layout)):
        planned = nfma("plan", *ends, "--scenario", "scenario.toml")
        assert (planned.code, planned.err.count(SHOWN), layout in planned.err) == (0, 1, True)
    assert nfma("plan", "level.json", "level.json", "--scenario", "scenario.toml").err == ""
    assert SHOWN in nfma("scan", "--rig", "xy-stage", "--dry-run", "--sites", layout).err


def test_a_plan_repeats_a_layouts_warnings(nfma):
    nt.Layout(positions_m=[[0, 0]], solver_warnings=["too few subcarriers"]).save("a.json")
    assert (
        "a.json: too few subcarriers" in nfma("plan", "a.json", "a.json", "--rig", "xy-stage").err
    )
