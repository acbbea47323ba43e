import csv
import json
from pathlib import Path

import numpy as np
import pytest

from nfma_core.scenario import Scenario, starter_scenario_text


@pytest.fixture(autouse=True)
def starters(nfma):
    nfma("init")


def read(name):
    return json.loads(Path(name).read_text())


def test_optimize_writes_what_the_scorer_and_evaluate_confirm(nfma, shared, score):
    case = shared / "reference/cases/rails-8.toml"
    printed = nfma("optimize", case, "--seed", 3, "-o", "layout.json")
    layout = read("layout.json")
    assert (printed.code, layout["format"], layout["seed"]) == (0, 1, 3)
    assert f"{layout['upper_bound']:.6f}" in printed.out
    assert np.shape(layout["phase_shifts_deg"]) == (1, 8)
    assert (layout["solve_seconds"] > 0, layout["scenario"]["band"]["subcarriers"]) == (True, 257)
    assert score("rails-8", layout["positions_m"]) == pytest.approx((layout["objective"], 0))
    scored = json.loads(nfma("evaluate", case, "layout.json", "--json").out)
    assert scored["objective"] == pytest.approx(layout["objective"])


def test_a_csv_name_writes_a_table_that_reads_back(nfma):
    nfma("optimize", "scenario.toml", "-o", "layout.csv")
    rows = list(csv.DictReader(Path("layout.csv").read_text().splitlines()))
    assert (len(rows), list(rows[0])) == (16, ["antenna", "y_m", "z_m", "phase_shift_user1_deg"])
    assert "1.000000" in nfma("evaluate", "scenario.toml", "layout.csv").out


def test_rig_present_layout_and_errors_together(nfma):
    rig = ("--rig", "eight-rails.toml")
    nfma("optimize", "scenario.toml", *rig, "-o", "layout.json")
    Path("scenario.toml").write_text(starter_scenario_text().replace("deg = 30", "deg = 31"))
    errors = ("--position-error-mm", 0.2, "--phase-bits", 3)
    again = nfma(
        "optimize",
        "scenario.toml",
        *rig,
        *errors,
        "--present",
        "layout.json",
        "-o",
        "layout.json",
        "--json",
    )
    figures = json.loads(again.out)
    assert figures["longest_move_m"] < 0.01
    assert 0.9 < figures["with_errors"]["mean"] < figures["objective"]
    moved = json.loads(nfma("move", "layout.json", *rig, "--dry-run", "--json").out)
    assert moved["error_m"] < 1e-9


def test_an_infeasible_layout_is_scored_and_fails(nfma):
    Path("pile.json").write_text(json.dumps({"positions_m": [[0, 0]] * 16}))
    result = nfma("evaluate", "scenario.toml", "pile.json", "--json")
    assert (result.code, json.loads(result.out)["feasible"]) == (1, False)
    assert "by 2.54 mm" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("optimize none.toml -o out.json", "none.toml: cannot read it"),
        ("optimize xy-stage.toml -o out.json", "xy-stage.toml: unknown key"),
        ("optimize scenario.toml -o no/out.json", "does not exist"),
        ("optimize scenario.toml -o scenario.toml", "is an input"),
        ("optimize scenario.toml --method best -o out.json", "sgda"),
        ("optimize scenario.toml --start one.json -o out.json", "1 antennas"),
        ("optimize scenario.toml --travel-tolerance nan -o out.json", "fraction"),
        ("optimize scenario.toml --position-error-mm nan -o out.json", "position-error"),
        ("evaluate scenario.toml one.json", "one.json: positions_m has 1 antennas"),
        ("plot one.json -o out.png", "holds no scenario"),
        ("plot one.json -o out.bmp", "must end in"),
        ("sweep scenario.toml -o out.csv", "unknown key"),
    ],
)
def test_bad_input_exits_with_2_and_changes_no_file(nfma, arguments, message):
    Path("one.json").write_text('{"positions_m": [[0, 0]]}')
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = nfma(*arguments.split())
    assert (result.code, message in result.err) == (2, True), result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_no_command_replaces_a_scan(nfma):
    nfma("scan", "--rig", "xy-stage", "--dry-run", "--grid", "2x2", "-o", "day.json")
    measured = Path("day.json").read_bytes()
    result = nfma("optimize", "scenario.toml", "--rig", "xy-stage", "-o", "day.json")
    assert (result.code, "never overwritten" in result.err) == (2, True)
    assert Path("day.json").read_bytes() == measured


def test_a_patterns_warning_is_printed_like_any_other(nfma):
    rows = [f"{a},{e},{-e / 9}" for a in (-180, -90, 0, 90) for e in (0, 90, 180)]
    Path("patch.csv").write_text("\n".join(["azimuth_deg,elevation_deg,gain_db", *rows]))
    Scenario.published(1).save("patch.toml")
    text = Path("patch.toml").read_text()
    Path("patch.toml").write_text(text + '\n[array.element]\nfile = "patch.csv"\n')
    (line,) = nfma("optimize", "patch.toml", "--effort", 0.01).err.splitlines()
    assert line.startswith("warning: patch.csv: its peak is 90 degrees off")
