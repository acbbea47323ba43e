import json
import sys

import numpy as np
import pytest
import torch

import nfma_torch as nt
from nfma_hardware import example_rig
from solver_support import ARRAYS, boxes, breach, scenario_of, square, user_point, worst_gain

CASES = ["square-16", "square-64", "square-256", "square-1024", "rails-8", "cells-16"]
USERS = {
    "broadside": (0, 90, 3),
    "foot inside": (8, 85, 0.8),
    "foot on an edge": (30, 90, 0.5),
    "grazing": (90, 90, 2),
    "overhead": (0, 0, 5),
    "behind": (150, 60, 4),
    "very far": (30, 45, 1e9),
}


@pytest.mark.parametrize("case", [*CASES, "users-4-gain", "users-4-rate"])
@pytest.mark.full_search
def test_reference_cases_reach_the_best_known(case, reference_case, score, shared):
    known = json.loads((shared / "reference/cases/best-known.json").read_text())[case]
    result = nt.optimize(reference_case(case))
    value, violation = score(case, result.positions_m.numpy())
    assert value >= known * 0.999
    assert violation <= 1e-9
    assert value <= result.upper_bound + 1e-12
    if case in CASES:
        assert result.upper_bound <= value * (1.03 if case == "cells-16" else 1.01)


@pytest.mark.parametrize("model", ["exact", "fresnel", "far-field"])
@pytest.mark.parametrize("user", USERS.values(), ids=USERS)
def test_one_arc_gives_full_gain_for_any_user(user, model):
    scenario = scenario_of(square(64), [user], model)
    result = nt.optimize(scenario)
    assert result.stop_reason == "closed form"
    assert worst_gain(scenario, result.positions_m.numpy()) > 1 - 1e-6
    assert breach(scenario, result.positions_m) <= 1e-9


@pytest.mark.parametrize("user", USERS.values(), ids=USERS)
def test_many_antennas_come_close_to_the_bound(user):
    scenario = scenario_of(square(1500), [user], subcarriers=5)
    result = nt.optimize(scenario)
    assert breach(scenario, result.positions_m) <= 1e-9
    assert result.upper_bound * 0.995 < result.objective <= result.upper_bound


@pytest.mark.full_search
def test_two_users_meet_where_their_gains_cross():
    array = boxes([(0, 0, 0, 0), (-0.1, 0.1, 0.1, 0.1)])
    scenario = scenario_of(array, [(70, 75, 9), (15, 100, 9)], "far-field")
    # Each path difference is linear in the one free y, and the best y makes them equally large.
    (a, b), (c, d) = (user_point(user)[1:] / 9 for user in scenario.users)
    crossings = [-0.1 * (b + sign * d) / (a + sign * c) for sign in (1, -1)]
    best = max(worst_gain(scenario, np.array([[0, 0], [y, 0.1]])) for y in crossings)
    assert nt.optimize(scenario).objective == pytest.approx(best, abs=1e-7)


def test_a_layout_within_the_bounds_own_slack_needs_no_scipy(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)  # loading it outlasts the search
    rails = boxes([(-0.25, 0.25, z, z) for z in np.linspace(-0.14, 0.14, 8)])
    result = nt.optimize(scenario_of(rails))
    assert result.upper_bound * (1 - 2e-5) < result.objective < 0.999


def test_cable_delays_are_made_up_by_position():
    scenario = scenario_of(ARRAYS["cables"])
    assert worst_gain(scenario, nt.optimize(scenario).positions_m.numpy()) > 1 - 1e-6


@pytest.mark.parametrize("method", ["auto", "pso"])
@pytest.mark.parametrize("branching", [False, True])
def test_a_custom_objective_is_maximised(method, branching):
    def closeness(positions):
        if branching and positions.sum() > 100:  # defeats vmap
            raise AssertionError
        return -1e3 * positions.square().sum()

    # Three discs packed round the origin: each centre is D / sqrt(3) from it.
    result = nt.optimize(scenario_of(square(3, 0.3, 0.1)), method, objective=closeness)
    assert result.objective == pytest.approx(-10, rel=1e-5 if method == "auto" else 0.1)
    assert result.upper_bound is None


def test_a_custom_objective_without_a_gradient_is_refused():
    with pytest.raises(nt.InputError, match="gradient"):
        nt.optimize(scenario_of(square(3)), objective=lambda positions: 1.0)


def test_dnppso_prunes_its_swarm(monkeypatch):
    from nfma_torch.line_of_sight.problem import LineOfSight

    sizes, objective = [], LineOfSight.value
    monkeypatch.setattr(
        LineOfSight,
        "value",
        lambda s, at, _: sizes.append(at.shape[:-2].numel()) or objective(s, at),
    )
    nt.dnppso(scenario_of(square(4)), particles=50, iterations=45)
    assert sizes[1:46] == list(range(50, 5, -1))


@pytest.mark.parametrize(
    "array", [square(16), ARRAYS["rails"], square(200)], ids=["square", "rails", "many"]
)
def test_a_user_who_moves_a_little_moves_the_antennas_a_little(array):
    before, after = (scenario_of(array, [(azimuth, 45, 10)]) for azimuth in (30, 32))
    present = nt.optimize(before).positions_m
    if array.side_m:  # another layout of the same gain, far from the one that auto would pick
        present = present.flip(0) * (3 if array.count == 16 else 1)
    best = nt.optimize(after)
    result = nt.optimize(after, present=present, travel_tolerance=1e-4)
    assert worst_gain(after, present.numpy()) < best.objective * (1 - 1e-4) <= result.objective
    assert breach(after, result.positions_m) <= 1e-9
    moves = [(r.positions_m - present).norm(dim=-1).max() for r in (result, best)]
    assert moves[0] < min(0.015, moves[1])


def test_least_travel_equals_the_known_answer_for_two_antennas():
    # The paths differ by the difference in y, so the gain at the band edge is cos(F dy / 2).
    scenario = scenario_of(square(2), [(90, 90, 1)], "far-field")
    result = nt.optimize(scenario, present=[[-0.03, 0.1], [0.05, -0.1]], travel_tolerance=0.01)
    half = np.arccos(0.99) / (2 * np.pi * 1.08e9 / 299_792_458)
    np.testing.assert_allclose(
        result.positions_m, [[0.01 - half, 0.1], [0.01 + half, -0.1]], atol=1e-5
    )


def test_a_present_layout_that_is_good_enough_stays():
    scenario = nt.Scenario.published()
    present = nt.fixed_arrays(scenario)["compact"]
    assert torch.equal(
        nt.optimize(scenario, present=present, travel_tolerance=0.01).positions_m, present
    )


@pytest.mark.parametrize(
    ("name", "antennas", "steps_per_mm"),
    [("eight-rails", 8, 80), ("xy-stage", 16, 250), ("xy-stage", 700, 250), ("xy-stage", 700, 1)],
)
def test_with_a_rig_positions_are_whole_steps_and_keep_the_spacing(name, antennas, steps_per_mm):
    data = example_rig(name).to_dict()
    for antenna in data["antennas"]:
        for axis in {"y", "z"} & set(antenna):
            antenna[axis]["steps_per_mm"] = steps_per_mm
    rig = type(example_rig(name)).from_dict(data)
    result = nt.optimize(nt.Scenario.published(antennas), rig=rig)
    positions, driven = result.positions_m.numpy(), rig.step_m[0] > 0
    counts = (positions - rig.grid_origin_m)[:, driven] * steps_per_mm * 1e3
    np.testing.assert_allclose(counts, counts.round(), atol=1e-6)
    assert (result.scenario.array.reach_m == rig.boxes_m).all()
    assert result.scenario.array.min_spacing_m >= rig.clearance_m
    assert breach(result.scenario, positions) <= 1e-9
    assert result.objective == pytest.approx(worst_gain(result.scenario, positions))
    assert result.objective > 0.99


def test_a_box_far_from_the_origin_is_used():
    scenario = scenario_of(boxes([(2, 2.3, -1.1, -1)] * 10))
    result = nt.optimize(scenario)
    assert (result.objective > 1 - 1e-6, breach(scenario, result.positions_m) <= 1e-9) == (
        True,
        True,
    )
