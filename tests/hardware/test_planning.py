import itertools

import numpy as np
import pytest

from hardware_support import axis, make_rig, sampled_clearance, shared_rail, stage
from nfma_hardware import InputError, NoPlanError, Plan, plan_layouts, plan_rig
from nfma_hardware.planning import jobs
from nfma_hardware.planning.check import check_route
from nfma_hardware.planning.geometry import as_points, between_segments
from nfma_hardware.planning.tour import short_tour

SQUARE = [-0.25, 0.25, -0.25, 0.25]


def scatter(random, count, spacing):
    points = []
    while len(points) < count:
        point = complex(*random.uniform(-0.25, 0.25, 2))
        if all(abs(point - other) >= spacing for other in points):
            points.append(point)
    return np.column_stack([np.real(points), np.imag(points)])


def lattice(side, pitch):
    line = (np.arange(side) - (side - 1) / 2) * pitch
    return np.array(list(itertools.product(line, line)))


def joined(start, goal, clearance, box=SQUARE, **options):
    """Plan, and check the result by brute force."""
    plan = plan_layouts(start, goal, boxes_m=[box] * len(start), clearance_m=clearance, **options)
    assert (plan.waypoints_m[0] == start).all()
    assert (plan.positions_m == goal).all()
    assert sorted(plan.antennas) == list(range(len(start)))
    assert (plan.waypoints_m >= np.array(box[0::2]) - 1e-9).all()
    assert (plan.waypoints_m <= np.array(box[1::2]) + 1e-9).all()
    assert sampled_clearance(plan.waypoints_m, 15) >= clearance - 1e-9
    return plan


@pytest.mark.parametrize(("count", "spacing"), [(16, 0.01), (16, 0.09), (64, 0.01), (64, 0.045)])
def test_random_layouts_are_joined(count, spacing):
    random = np.random.default_rng(count)
    for _ in range(5):
        joined(scatter(random, count, spacing), scatter(random, count, spacing), spacing / 1.5)


def test_the_worst_case_of_straight_moves_is_joined():
    start = lattice(4, 0.015)
    for angle in (np.pi / 4, np.pi / 7):
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        joined(start, start @ turn + 0.2, 0.01)


@pytest.mark.parametrize("side", [4, 8])
def test_from_the_spread_grid_to_tight_layouts_and_back(side):
    spacing, spread = 0.002544064, lattice(side, 0.5 / (side - 1))
    angles = -2.2 + np.arange(side**2) * 2 * np.arcsin(spacing / 2 / 7.9)
    arc = 7.9 * np.column_stack([np.cos(angles) - np.cos(-2.2), np.sin(angles) - np.sin(-2.2)])
    for tight in (arc, lattice(side, spacing), lattice(side, spacing) + 0.24):
        joined(spread, tight, spacing)
        joined(tight, spread, spacing)


def test_the_assignment_is_the_shortest():
    random = np.random.default_rng(1)
    start, goal = scatter(random, 6, 0.02), scatter(random, 6, 0.02)
    best = min(itertools.permutations(range(6)), key=lambda p: ((start[list(p)] - goal) ** 2).sum())
    assert joined(start, goal, 0.01).antennas == best


def test_rows_can_be_kept_on_their_antennas():
    start = scatter(np.random.default_rng(2), 12, 0.06)
    assert joined(start, start[::-1], 0.04, keep_order=True).antennas == tuple(range(12))


def test_a_train_on_one_rail_keeps_its_order():
    rail, start = [0, 1, 0, 0], np.array([[0.02 * i, 0] for i in range(5)])
    assert joined(start, np.add(start[::-1], [0.5, 0]), 0.02, rail).antennas == (4, 3, 2, 1, 0)
    with pytest.raises(NoPlanError, match="antennas 1 and 2 would have to pass"):
        joined(start, start[::-1], 0.02, rail, keep_order=True)


def test_an_impossible_move_is_refused():
    full = lattice(2, 0.5)
    with pytest.raises(NoPlanError, match="found no route"):
        joined(full, full[[1, 0, 2, 3]], 0.5, keep_order=True)
    with pytest.raises(InputError, match=r"positions 1 and 2 are 5\.000 mm apart"):
        joined(full, lattice(2, 0.005), 0.01)
    with pytest.raises(InputError, match="too few antennas"):
        plan_layouts(
            [[0, 0], [0, 1]],
            [[0, 0], [1, 0]],
            boxes_m=[[0, 1, 0, 0], [0, 1, 1, 1]],
            clearance_m=0.1,
        )


def test_checker_and_router_agree_with_brute_force():
    random, boxes = np.random.default_rng(3), np.array([[-9, 9, -9, 9]] * 2)
    for trial in range(300):
        route = random.integers(-3, 4, (2, 2, 2)) / 3 if trial % 2 else random.random((2, 2, 2))
        distance = between_segments(*as_points(route))[0, 1]
        assert distance - 1e-12 <= sampled_clearance(route, 201) <= distance + 0.02
        check_route(route, boxes, distance)
        with pytest.raises(NoPlanError, match="antennas 1 and 2 could come within"):
            check_route(route, boxes, distance + 1e-7)


def test_the_checker_catches_a_faulty_router(monkeypatch):
    monkeypatch.setattr(jobs, "route", lambda start, goal, *_, **__: goal[None])
    swap = np.array([[0, 0], [0.02, 0]])
    with pytest.raises(NoPlanError, match="could come within"):
        joined(swap, swap[::-1], 0.01, keep_order=True)
    with pytest.raises(NoPlanError, match="could come within"):
        plan_rig(shared_rail(), swap[::-1], keep_order=True)


def test_the_run_up_for_backlash_keeps_the_clearance_in_a_tight_layout():
    plan = plan_rig(shared_rail().with_backlash(0.5), [[0, 0], [0.01, 0]])
    assert sampled_clearance(plan.waypoints_m) >= 0.01 - 1e-9
    for route in plan.waypoints_m[:, :, 0].T:
        steps = np.diff(route)
        assert steps[steps != 0][-1] >= 0.0005


def test_backlash_needs_room_at_the_end_of_the_travel():
    with pytest.raises(InputError, match="set margin_mm"):
        plan_rig(stage(backlash_mm=0.1), [[-0.05, 0]])
    assert (
        plan_rig(stage(backlash_mm=0.1, margin_mm=0.2), [[-0.0498, 0]]).waypoints_m.min() >= -0.05
    )


def test_an_antenna_on_two_boards_moves_one_axis_at_a_time():
    split = {"y": axis("a", "X"), "z": axis("b", "X")}
    rig = make_rig([split, {"fixed_y_mm": 0, "z": axis("a", "Y")}])
    plan = plan_rig(rig, [[0.04, 0.04], [0, 0.03]], start_m=[[-0.04, -0.04], [0, 0.03]])
    assert (np.diff(plan.waypoints_m[:, 0], axis=0) != 0).sum(axis=1).max() == 1
    assert sampled_clearance(plan.waypoints_m) >= 0.01


@pytest.mark.parametrize(("side", "slack"), [(12, 1.1), (60, 1.8)])
def test_a_shuffled_raster_gets_a_short_tour(side, slack):
    sites = np.random.default_rng(4).permutation(lattice(side, 1.0))
    order = short_tour(sites.min(axis=0), sites)
    assert sorted(order) == list(range(side**2))
    assert np.abs(np.diff(sites[order], axis=0)).max(axis=1).sum() <= slack * (side**2 - 1)


def test_a_plan_survives_its_file(tmp_path):
    plan, path = plan_rig(stage(), [[0, 0], [0.01, 0.03]]), tmp_path / "plan.json"
    plan.save(path)
    again = Plan.load(path)
    assert (again.waypoints_m == plan.waypoints_m).all()
    assert (again.antennas, again.arrivals, again.seconds) == ((0, 0), (2, 1), plan.seconds)
    path.write_text(path.read_text().replace("[2, 1]", "[3, 1]"))
    with pytest.raises(InputError, match=r"plan\.json: arrivals"):
        Plan.load(path)


def test_a_layout_at_the_clearance_survives_rounding_to_steps():
    stages = [{"y": axis(n, "X", steps_per_mm=80), "z": axis(n, "Y")} for n in "abcd"]
    rig, random = make_rig(stages).with_backlash(0.05), np.random.default_rng(5)
    for angle in random.uniform(0, np.pi, 10):
        row = np.outer(np.arange(4) - 1.4, [np.cos(angle), np.sin(angle)]) * 0.01
        plan = plan_rig(rig, row, start_m=lattice(2, 0.08))
        assert plan.positions_m == pytest.approx(row, abs=6.3e-6)
        assert sampled_clearance(plan.waypoints_m) >= 0.01 - 2 * np.hypot(12.5e-6, 4e-6)
