"""Users with antennas of their own, and capacity."""

import itertools
import json
import math

import numpy as np
import pytest
import torch

import nfma_hardware as hw
import nfma_torch as nt
from link_support import CAPACITY, DIPOLES, handsets, mimo
from moving_support import as_mapped, lab
from nfma_torch import plots
from nfma_torch.model.both_ends import user_regions

QUICK = 0.1


def some_layouts(scenario, count=()):
    generator = torch.Generator().manual_seed(1)
    boxes = [scenario.array.reach_m, *(own.boxes_m.numpy() for own in user_regions(scenario))]
    array, *users = (
        torch.tensor(own[:, ::2]).lerp(
            torch.tensor(own[:, 1::2]),
            torch.rand(*count, len(own), 2, generator=generator).double(),
        )
        for own in boxes
    )
    return array, torch.stack(users, -3)


@pytest.mark.parametrize(
    "scenario",
    [
        mimo(),
        mimo(2, 3),
        mimo().replace(room=None, fading={"paths": 4, "rice_factor": 1, "delay_spread_s": 1e-8}),
        mimo(dipoles=DIPOLES, cable_delays_s=[0, 1e-9, 3e-9]),
        handsets(),
        handsets("matched", "min-rate"),
    ],
    ids=["3 to 2", "2 to 3", "fading", "dipoles", "zero forcing", "matched"],
)
def test_the_objective_is_the_independent_scorers(scenario, score_more):
    array, users = some_layouts(scenario)
    layout = {"positions_m": array.tolist(), "user_positions_m": users.tolist()}
    true = score_more["snapshot"](scenario.with_paths().to_dict(), layout)
    assert float(nt.evaluate(scenario, array, user_positions_m=users)) == pytest.approx(true, 1e-7)


def two_equal_streams():
    """At `LINE`, two plane waves reach both ends with orthogonal signatures."""
    angles = {"elevation_deg": 90, "distance_m": 1e12, "gain_db": 0, "arrival_elevation_deg": 90}
    paths = [angles | {"azimuth_deg": at, "arrival_azimuth_deg": 180 + at} for at in (-30, 30)]
    array = {"antennas": 2, "side_m": 2, "min_spacing_m": 0.1}
    user = {"azimuth_deg": 0, "elevation_deg": 90, "distance_m": 99, "paths": paths, "array": array}
    band = {"start_hz": 299_792_458, "stop_hz": 299_792_458, "subcarriers": 1}
    return nt.Scenario(band=band, array=array, users=[user], objective=CAPACITY)


LINE = [[0.0, 0.0], [0.5, 0.0]]


def test_two_equal_streams_share_the_power():
    found = nt.evaluate(two_equal_streams(), LINE, user_positions_m=LINE)
    assert float(found) == pytest.approx(2 * math.log2(1 + 4 * 10**1.5 / 2))


def test_a_weak_stream_gets_no_power():
    scenario = two_equal_streams()
    strong, weak = scenario.users[0].paths
    user = scenario.users[0].replace(paths=[strong, weak.replace(gain_db=-30)])
    found = nt.evaluate(scenario.replace(users=[user]), LINE, user_positions_m=LINE)
    assert float(found) == pytest.approx(math.log2(1 + 4 * 10**1.5))


@pytest.mark.parametrize("case", ["equal singular values", "room", "handsets"])
def test_both_ends_have_the_right_gradient(case):
    scenario = {"room": mimo(), "handsets": handsets()}.get(case, two_equal_streams())
    ends = some_layouts(scenario)
    if case == "equal singular values":
        ends = torch.tensor(LINE).double(), torch.tensor([LINE]).double()
    assert torch.autograd.gradcheck(
        lambda array, users: nt.evaluate(scenario, array, user_positions_m=users),
        [end.requires_grad_() for end in ends],
        eps=1e-7,
    )


def test_swapping_the_ends_leaves_the_capacity():
    def link(start, end, antennas, each):
        y, x, z = np.subtract(end, start)[[1, 0, 2]]
        distance = math.hypot(x, y, z)
        user = {
            "azimuth_deg": math.degrees(math.atan2(y, x)),
            "elevation_deg": math.degrees(math.acos(z / distance)),
            "distance_m": distance,
            "array": {"antennas": each, "side_m": 0.4, "min_spacing_m": 0.0435},
        }
        base = mimo(antennas)
        return base.replace(users=[user], room=base.room.replace(origin_m=start, bounces=2))

    here, there = (0.5, 2, 1.5), (3.1, 2.9, 1.1)
    array, users = some_layouts(down := link(here, there, 3, 2))
    forth = nt.evaluate(down, array, user_positions_m=users)
    back = nt.evaluate(link(there, here, 2, 3), users[0], user_positions_m=array)
    assert float(back) == pytest.approx(float(forth), 1e-7)


@pytest.fixture(scope="module")
def solved():
    return nt.optimize(mimo(), effort=QUICK)


def test_a_result_holds_both_ends_and_passes_random_layouts_but_not_the_bound(solved, tmp_path):
    scenario = solved.scenario
    array, users = some_layouts(scenario, (2000,))
    assert nt.evaluate(scenario, array, user_positions_m=users).max() < solved.objective
    assert solved.objective < solved.upper_bound < 1.5 * solved.objective
    assert user_regions(scenario)[0].contains(solved.user_positions_m[0])
    for name in ("layout.json", "layout.csv"):
        solved.save(tmp_path / name)
        stored = nt.Layout.load(tmp_path / name)
        assert float(nt.evaluate(scenario, stored)) == pytest.approx(solved.objective)


def test_the_bound_holds_where_it_is_tight():
    scenario = two_equal_streams()
    reached = float(nt.evaluate(scenario, LINE, user_positions_m=LINE))
    # Two waves in phase could double the power.
    assert reached < nt.upper_bound(scenario) < reached + 2.001
    lone = scenario.users[0].replace(paths=scenario.users[0].paths[:1])
    for snr_db in (-20, 0):
        goal = CAPACITY.replace(transmit_snr_db=snr_db)
        single = scenario.replace(users=[lone], objective=goal)
        assert nt.evaluate(single, LINE, user_positions_m=LINE) <= nt.upper_bound(single)


def test_the_rivals_are_fixed_at_both_ends_or_move_one(solved):
    scenario, rivals = solved.scenario, nt.baselines(solved.scenario)
    assert list(rivals) == ["compact", "spread", "selection", "array_only", "users_only"]
    for rival in rivals.values():
        assert float(nt.evaluate(scenario, rival)) == pytest.approx(rival.objective)
        assert rival.objective < solved.objective
    grids = [rivals["compact"], rivals["spread"]]
    fixed = max(grid.objective for grid in grids)
    assert min(rivals["array_only"].objective, rivals["users_only"].objective) > fixed
    assert any(torch.allclose(rivals["users_only"].positions_m, g.positions_m) for g in grids)
    stood = rivals["array_only"].user_positions_m
    assert any(torch.allclose(stood, grid.user_positions_m) for grid in grids)

    def choices(array, name):
        doubled = scenario.replace(array=array.replace(antennas=2 * array.count))
        picks = list(itertools.combinations(range(2 * array.count), array.count))
        return nt.fixed_arrays(doubled)[name][torch.tensor(picks)]

    exhaustive = max(
        nt.evaluate(
            scenario,
            choices(scenario.array, name),
            user_positions_m=choices(scenario.users[0].array, name)[:, None, None],
        ).max()
        for name in ("compact", "spread")
    )
    assert rivals["selection"].objective == pytest.approx(float(exhaustive))


def test_a_fixed_array_with_a_movable_user_finds_the_best_place():
    room = lab(beams="digital").replace(array={"boxes_m": [[0, 0, 0, 0]], "min_spacing_m": 0.01})
    own = nt.Array(antennas=1, side_m=0.25, min_spacing_m=0.01)
    scenario = room.replace(users=[room.users[0].replace(array=own)])
    steps = torch.linspace(-0.125, 0.125, 101).double()
    grid = torch.cartesian_prod(steps, steps)[:, None, None]
    best = nt.evaluate(scenario, [[0, 0]], user_positions_m=grid).max()
    assert nt.optimize(scenario, effort=QUICK).objective >= best - 1e-6


@pytest.mark.parametrize(
    "scenario",
    [
        handsets("analog", "min-gain", cable_delays_s=[0, 1e-9, 2e-9]),
        handsets("delay", "min-rate", element={"cosine_exponent": 1}),
        mimo(turn={"pan_deg": (-30, 30)}, dipoles=DIPOLES | {"ground_m": 0.02}),
        mimo().replace(room=None),
    ],
    ids=["analog with cables", "delay with a pattern", "turning dipoles", "line of sight"],
)
def test_combinations_are_solved_and_scored_alike(scenario):
    result = nt.optimize(scenario, effort=0.02)
    assert float(nt.evaluate(scenario, result)) == pytest.approx(result.objective)
    assert result.history[0] < result.objective <= result.upper_bound


def test_a_rig_rounds_the_array_and_keeps_the_users(solved):
    rig = hw.example_rig("xy-stage")
    result = nt.optimize(mimo(), rig=rig, effort=0.02)
    assert float(nt.evaluate(result.scenario, result)) == pytest.approx(result.objective)
    assert result.objective == pytest.approx(result.history[-1], 1e-3)


def test_a_batch_places_both_ends_for_each_channel():
    base = mimo().replace(room=None)
    rooms = [base.replace(fading=nt.Fading(paths=4, seed=seed)) for seed in range(3)]
    paths = nt.Paths.from_scenario(rooms)
    found = nt.solve_rooms(rooms[0], paths)
    assert found.user_positions_m.shape == (3, 1, 2, 2)
    torch.testing.assert_close(nt.evaluate(rooms[0], found, paths=paths), found.objective)
    assert found.objective[2] > 0.99 * nt.optimize(rooms[2], effort=0.3).objective


@pytest.mark.full_search
def test_the_reference_cases_are_reached(shared):
    links = shared / "reference/links"
    best = json.loads((links / "best-known.json").read_text())["handsets-3"]
    assert nt.optimize(nt.Scenario.load(links / "handsets-3.toml")).objective > 0.995 * best


def test_missing_or_misshapen_positions_of_the_users_are_named(solved):
    with pytest.warns(nt.NfmaWarning, match="no positions were given"):
        nt.evaluate(solved.scenario, solved.positions_m)
    with pytest.raises(nt.InputError, match=r"shape \(..., 1, 2, 2\)"):
        nt.evaluate(solved.scenario, solved.positions_m, user_positions_m=torch.zeros(3, 2))
    with pytest.raises(nt.InputError, match="users have an array"):
        nt.evaluate(lab(), solved.positions_m, user_positions_m=LINE)


def test_near_paths_with_only_an_angle_of_arrival_are_warned_of():
    scenario = mimo().with_paths()
    plane = {"image_axes": None, "arrival_azimuth_deg": 170, "arrival_elevation_deg": 80}
    user = scenario.users[0].replace(paths=[p.replace(**plane) for p in scenario.users[0].paths])
    with pytest.warns(nt.NfmaWarning, match="plane at the user's end"):
        nt.optimize(scenario.replace(users=[user]), effort=0.01)


def with_user(**keys):
    return mimo().replace(users=[mimo().users[0].replace(**keys)])


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: with_user(wander_m=[0.1, 0, 0]), "wander_m"),
        (lambda: mimo(position_error_m=1e-3), "position_error_m"),
        (lambda: mimo().replace(channel={"model": "fresnel"}), "fresnel"),
        (lambda: mimo().replace(beams={"kind": "analog"}), "digital beams"),
        (lambda: mimo().replace(objective={}), "capacity"),
        (lambda: handsets().replace(objective=CAPACITY), "one user"),
        (lambda: as_mapped(mimo()), "says nothing of the user's end"),
        (lambda: with_user(array=mimo(dipoles=DIPOLES).array), "array.dipoles is not modelled"),
        (lambda: with_user(array=mimo(side_m=9).array), "reach"),
        (lambda: nt.optimize(mimo(), "pso"), "user's array"),
        (lambda: nt.optimize(mimo(), "sgda"), "user's array"),
        (lambda: nt.optimize(mimo(), objective=torch.sum), "user's array"),
        (lambda: nt.optimize(mimo(), channel=torch.add), "user's end"),
        (lambda: nt.optimize(mimo(), paths=nt.Paths.from_scenario([mimo()] * 2)), "solve_rooms"),
        (lambda: nt.optimize(mimo(), paths=nt.Paths([0, 9], 90, 5)), "user's end"),
        (lambda: nt.MovableArray.from_scenario(handsets("matched"))([1, 0, 0], [1e9]), "evaluate"),
        (lambda: plots.plot_lead(mimo(), LINE), "user's array"),
        (lambda: plots.plot_gain(mimo(), LINE), "plot its rate"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(attempt, named):
    with pytest.raises(nt.InputError, match=named):
        attempt()


def test_pictures_show_both_ends(solved):
    for draw in (plots.plot_layout, plots.plot_field):
        lines = {line.get_label(): line for line in draw(solved.scenario, solved).lines}
        drawn = lines["user's antennas"].get_xydata()
        np.testing.assert_allclose(drawn, 1e3 * solved.user_positions_m[0])
    (curve,) = plots.plot_rate(solved.scenario, solved).lines
    assert np.mean(curve.get_ydata()) == pytest.approx(solved.objective)
