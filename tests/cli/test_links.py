"""The commands, where both ends move or antennas couple."""

import csv
import json
import re
from pathlib import Path

import pytest

import nfma_torch as nt
from link_support import DIPOLES, mimo
from moving_support import lab

BOTH = {"positions_m": [[0.1, 0.1], [-0.1, 0]], "user_positions_m": [[[0.011, 0.022], [-0.05, 0]]]}


def test_optimize_and_evaluate_hold_both_ends(nfma):
    mimo(2).save("link.toml")
    made = nfma("optimize", "link.toml", "-o", "layout.json", "--effort", 0.1)
    assert "capacity in bit/s/Hz" in made.out
    assert "only the users move" in made.out
    layout = nt.Layout.load("layout.json")
    layout.replace(user_positions_m=[[[0, 0], [0.0405, 0]]]).save("near.json")
    near = nfma("evaluate", "link.toml", "near.json")
    assert near.code == 1
    assert "by 3 mm" in near.err


@pytest.mark.usefixtures("in_this_process")
def test_a_sweep_has_both_ends_and_their_rivals(tmp_path):
    study = nt.Study(scenario=mimo(1), effort=0.05, vary={"users.array.antennas": [1]})
    (row,) = nt.sweep(study, tmp_path / "cases.csv", workers=1)
    assert row["objective"] >= max(row["array_only"], row["users_only"]) > row["fixed_compact"]
    record = json.loads((tmp_path / "cases.jsonl").read_text().splitlines()[-1])
    assert nt.evaluate(
        nt.Scenario.from_dict(record["scenario"]),
        nt.Layout.from_dict({key: record[key] for key in BOTH}),
    ) == pytest.approx(row["objective"])


def test_either_end_goes_to_a_rig_and_the_other_is_named(nfma):
    nt.Layout.from_dict(BOTH).save("both.csv")
    assert [row[0] for row in csv.reader(Path("both.csv").read_text().splitlines())] == [
        "end",
        *["array"] * 2,
        *["user1"] * 2,
    ]
    move = "move", "both.csv", "--rig", "xy-stage", "--dry-run", "--json"
    array, user = nfma(*move), nfma(*move, "--user", 1)
    assert json.loads(array.out)["positions_m"][0] == pytest.approx([0.1, 0.1])
    assert json.loads(user.out)["positions_m"][0] == pytest.approx([0.011, 0.022])
    assert "array's end only" in array.err
    assert "end of user 1 only" in user.err
    gcode = "gcode", "both.csv", "--rig", "xy-stage"
    assert nfma(*gcode).out.startswith("; this is the array's end only")
    assert re.findall("G1.*", nfma(*gcode).out) != re.findall("G1.*", nfma(*gcode, "--user", 1).out)
    assert "holds those of 1 only" in nfma(*gcode, "--user", 2).err


def test_coupling_has_no_bound_and_its_lack_is_noted_once(nfma):
    nt.Layout(positions_m=[[0, 0], [0.045, 0]]).save("near.json")
    lab(2, beams="digital").save("lone.toml")
    lab(2, beams="digital", array={"dipoles": DIPOLES}).save("dipoles.toml")
    lone = nfma("evaluate", "lone.toml", "near.json")
    assert (lone.out + lone.err).count("their coupling is left out") == 1
    coupled = json.loads(nfma("evaluate", "dipoles.toml", "near.json", "--json").out)
    assert (coupled["upper_bound"], coupled["notes"]) == (None, [])


def test_a_virtual_array_says_that_it_shows_no_coupling(nfma):
    run = "run", "--rig", "xy-stage", "--dry-run", "--band-ghz", "27.8,28.2,5"
    assert "cannot show coupling" in nfma(*run, "--antennas", 2, "--save-scan", "scan.jsonl").out
    select = "select", "scan.jsonl", "--min-spacing-mm", 5, "--antennas"
    assert "cannot show coupling" in nfma(*select, 2).out
    assert "coupling" not in nfma(*select, 1).out
