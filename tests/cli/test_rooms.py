import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import nfma_torch as nt
from drawn_rooms import room_of, true_objective, true_response
from nfma_torch.plots import plot_beam, plot_field, plot_gain, plot_paths
from solver_support import square

ROOM = room_of(square(3, 0.3, 0.026))


@pytest.mark.parametrize("name", ["layout.json", "layout.csv"])
def test_a_layout_keeps_its_phases_and_stands_beside_the_fixed_arrays(nfma, name):
    ROOM.save("room.toml")
    done = nfma("optimize", "room.toml", "-o", name, "--effort", 0.05)
    assert (done.code, done.err) == (0, "")
    for label in ("fixed, compact", "fixed, spread", "antenna selection"):
        assert f"{label} " in done.out
    assert done.out.count("with its best phases; this layout has +") == 3

    layout = nt.Layout.load(name)
    truth = true_objective(ROOM, layout.positions_m, layout.phase_shifts_deg)
    assert f"{truth:.6f}" in done.out
    layout.replace(phase_shifts_deg=[[0, 0, 0]]).save(name)
    scored = json.loads(nfma("evaluate", "room.toml", name, "--json", "--phase-bits", 1).out)
    unphased = true_objective(ROOM, layout.positions_m, [[0, 0, 0]])
    assert (scored["objective"], scored["with_errors"]["mean"]) == pytest.approx((unphased,) * 2)
    assert scored["with_best_phases"] == pytest.approx(truth, rel=2e-3)
    assert scored["baselines"]["compact"] < truth < scored["upper_bound"]


def test_warnings_about_the_paths_travel_from_the_scenario_to_the_move(nfma):
    ROOM.replace(warnings=["the map does not predict"]).save("room.toml")
    for command in [
        ("optimize", "room.toml", "--rig", "xy-stage", "--effort", 0.02, "-o", "layout.json"),
        ("evaluate", "room.toml", "layout.json"),
        ("move", "layout.json", "--rig", "xy-stage", "--dry-run"),
    ]:
        assert nfma(*command).err.count("from the scenario: the map does not predict") == 1
    # A channel of the caller's own replaces the paths, and so the warnings.
    warned, paths = nt.Scenario.load("room.toml"), nt.Paths.from_scenario(ROOM)
    own = nt.optimize(warned, channel=lambda at, band: nt.response(at, paths, band), effort=0.02)
    assert own.warnings == ()


def test_evaluate_says_when_it_chose_the_phases_or_the_subcarriers_are_coarse(nfma):
    room_of(square(3, 0.3, 0.026), subcarriers=2, spread_s=1e-7).save("room.toml")
    Path("bare.csv").write_text("y_mm,z_mm,phase_shift_user1_deg\n0,0,\n50,0,\n0,50,\n")
    done = nfma("evaluate", "room.toml", "bare.csv")
    assert done.code == 0
    assert "holds no phase shifts" in done.err
    assert "too far apart" in done.err


def test_the_published_methods_name_what_they_do_not_take(nfma):
    ROOM.save("room.toml")
    done = nfma("optimize", "room.toml", "--method", "sv")
    assert (done.code, "room.toml: sv" in done.err, "paths" in done.err) == (2, True, True)


def test_a_room_is_drawn_with_its_field_paths_and_own_phases(nfma):
    layout = nt.Layout(positions_m=np.eye(3, 2) / 10, phase_shifts_deg=[[0, 90, 10]], scenario=ROOM)
    field, paths, gain, beam = Figure().subplots(4)
    mesh = plot_field(ROOM, layout, ax=field).collections[0]
    centres = mesh.get_coordinates()[7:9, 30:32].mean((0, 1)).data / 1e3
    level = 20 * np.log10(abs(true_response(ROOM, centres[None])[0, 8, 0]))
    assert mesh.get_array()[7, 30] == pytest.approx(level, abs=1e-6)

    dots = plot_paths(ROOM, ax=paths).collections[0]
    expected = [(p.azimuth_deg, p.elevation_deg, p.delay_s * 1e9) for p in ROOM.users[0].paths]
    np.testing.assert_allclose(np.column_stack([dots.get_offsets(), dots.get_array()]), expected)
    curve = plot_gain(ROOM, layout, ax=gain).lines[0].get_ydata()
    assert curve.min() == pytest.approx(true_objective(ROOM, layout.positions_m, [[0, 90, 10]]))
    assert plot_beam(ROOM, layout, ax=beam).collections[0].get_array()[8, 300] < -0.1

    layout.save("layout.json")
    assert nfma("plot", "layout.json", "-o", "room.svg").code == 0
    assert "delay (ns)" in Path("room.svg").read_text()


@pytest.mark.usefixtures("in_this_process")
def test_the_sum_rate_study_ranks_movable_selected_and_fixed_antennas(nfma, monkeypatch):
    folder = Path(__file__).parents[2] / "examples/sum_rate"
    nt.Study.load(folder / "study.toml").replace(draws=2, vary={"array.side_m": [0.2]}).save(
        "s.toml"
    )
    assert nfma("sweep", "s.toml", "-o", "all.csv", "--means", "mean.csv", "--workers", 1).code == 0
    (mean,) = csv.DictReader(Path("mean.csv").read_text("utf-8").splitlines())
    names = ("fixed_compact", "selection", "objective", "upper_bound")
    figures = [float(mean[f"{name}_mean"]) for name in names]
    assert (figures, mean["count"]) == (sorted(figures), "2")

    monkeypatch.setattr("sys.argv", ["plot.py", "mean.csv", "rates.svg"])
    runpy.run_path(str(folder / "plot.py"))
    assert "2 random channels" in Path("rates.svg").read_text()
