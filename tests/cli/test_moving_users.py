"""Users who move, on the command line."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import nfma_calibration as rf
import nfma_hardware as hw
import nfma_torch as nt
from moving_support import lab, places

QUICK = "--effort", "0.03"
DRY = "--rig", "xy-stage", "--dry-run"


def rows_of(done):
    assert done.code == 0, done.err
    pairs = (line.split("  ", 1) for line in done.out.splitlines() if "  " in line)
    return {label: text.strip() for label, text in pairs}


def test_a_layout_for_one_place_says_how_far_it_holds_and_names_the_cure(nfma):
    lab(4, beams="digital").save("lab.toml")
    line = rows_of(nfma("optimize", "lab.toml", "-o", "one.json", *QUICK))["if the user moves"]
    step_m = json.loads(nfma("evaluate", "lab.toml", "one.json", "--json").out)["break_even_step_m"]
    assert float(line.split("about ")[1].split()[0]) == pytest.approx(1e3 * step_m, 0.05)
    assert line.endswith("set wander_m")


def test_a_wander_is_reported_beside_its_rivals_and_drawn(nfma):
    scenario = lab(beams="digital", objective={"draws": 32}, wander_m=[0.2, 0.2, 0.1])
    scenario.save("lab.toml")
    rows = rows_of(nfma("optimize", "lab.toml", "-o", "lasting.json", *QUICK))
    assert rows["which is"] == "the mean over 32 draws that no search saw"
    low = scenario.replace(objective=scenario.objective.replace(percentile=10))
    layout, spread = nt.Layout.load("lasting.json"), nt.fixed_arrays(scenario)["spread"]
    assert rows["10th percentile"] == f"{nt.evaluate(low, layout):.6f}"
    assert rows["fixed, spread"].startswith(
        f"{nt.evaluate(scenario, spread):.6f} (10th percentile {nt.evaluate(low, spread):.3f})"
    )
    assert "10th percentile" in rows["a random layout"]
    again = json.loads(nfma("evaluate", "lab.toml", "lasting.json", "--json").out)
    assert again["over_draws"]["mean"] == pytest.approx(layout.objective)
    assert nfma("plot", "lasting.json", "--kind", "lead", "-o", "lead.svg").code == 0
    assert "chosen for one place" in Path("lead.svg").read_text()
    assert nfma("plot", "lasting.json", "--kind", "field", "-o", "field.svg").code == 0
    assert "drawn for one place" in Path("field.svg").read_text()


@pytest.mark.usefixtures("in_this_process")
def test_places_get_a_cross_validated_figure_in_the_command_and_in_a_sweep(nfma):
    scenario = lab(2, beams="digital", places=places(4))
    scenario.save("desk.toml")
    rows = rows_of(nfma("optimize", "desk.toml", "-o", "desk.json", *QUICK))
    layout = nt.Layout.load("desk.json")
    assert rows["cross-validated"].startswith(f"{layout.cross_validated:.6f}")
    assert layout.cross_validated < layout.objective
    nt.Study(scenario=scenario, vary={"array.antennas": [2]}, effort=0.03).save("study.toml")
    assert nfma("sweep", "study.toml", "-o", "table.csv", "--workers", "1").code == 0
    assert {"cross_validated", "tenth_percentile", "fixed_random"} < set(
        Path("table.csv").read_text().splitlines()[0].split(",")
    )


def test_a_map_takes_a_wander_and_says_what_it_makes_of_it(nfma):
    lab().save("lab.toml")
    assert nfma("scan", *DRY, "--room", "lab.toml", "--scatter", 40, "-o", "scan.jsonl").code == 0
    done = nfma("map", "scan.jsonl", "--antennas", 3, "--wander-mm", 100, "-o", "map.toml")
    assert (done.code, "new random phases" in done.err) == (0, True)
    mapped = nt.Scenario.load("map.toml")
    assert mapped.users[0].wander_m == (0.1, 0.1, 0.1)
    assert rf.map_room(rf.Scan.load("scan.jsonl"), mapped).scenario.users[0].wander_m == (0.1,) * 3
    with pytest.raises(nt.InputError, match="wander_m: give"):
        rf.map_room(rf.Scan.load("scan.jsonl"), wander_m=[0.1, 0.1])


def test_the_loop_finds_a_layout_that_lasts_in_the_true_room(nfma):
    band = {"start_hz": 9.8e9, "stop_hz": 10.2e9, "subcarriers": 17}
    lab(4, objective={"draws": 48}).replace(band=band).save("lab.toml")
    true = lab(4, objective={"draws": 256}, wander_m=[0.15] * 3).replace(band=band)
    done = nfma("run", *DRY, "--scenario", "lab.toml", "--wander-mm", 150, "-o", "lasting.json")
    assert (done.code, "new random phases" in done.err) == (0, True)
    line = next(line for line in done.out.splitlines() if line.startswith("Over the wander"))
    layout = nt.Layout.load("lasting.json")
    spread = nt.fixed_arrays(layout.scenario)["spread"]
    lead = 20 * np.log10(float(nt.evaluate(true, layout) / nt.evaluate(true, spread)))
    assert lead > 2
    assert float(line.split()[-4]) == pytest.approx(lead, abs=1.5)  # a map takes all phases as new
    assert "widen --wander-mm" in done.out


def test_in_line_of_sight_the_loop_serves_a_wide_wander_too():
    source, band = (
        rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2),
        np.linspace(26e9, 30e9, 9),
    )
    scenario = nt.Scenario.published(4).replace(
        band={"start_hz": 26e9, "stop_hz": 30e9, "subcarriers": 9},
        array={"antennas": 4, "side_m": 0.4, "min_spacing_m": 0.03},
        users=[source.replace(wander_m=[0.8] * 3)],
        objective={"draws": 32},
    )
    meter = rf.SimulatedInstrument(hw.SimulatedRig(hw.example_rig("xy-stage")), source, band)
    with hw.connect(meter.stages.rig) as testbed:
        lasting, plain = (rf.run(testbed, meter, scenario, wander_m=w).layout for w in (None, 0))
    assert nt.evaluate(scenario, lasting) > 1.01 * nt.evaluate(scenario, plain)


def test_a_pickled_report_keeps_its_room_and_names_no_class_of_the_fit():
    meter = rf.SimulatedInstrument(hw.SimulatedRig(hw.example_rig("xy-stage")), lab())
    with hw.connect(meter.stages.rig) as testbed:
        report = rf.run(testbed, meter, antennas=2, refinements=0)
    stored = pickle.dumps(report)
    assert b"RoomModel" not in stored
    assert (
        pickle.loads(stored).room
        == report.room
        == report.layout.scenario.replace(array=report.room.array)
    )
