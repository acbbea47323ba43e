"""The checker alone, on routes that no planner would make."""

import numpy as np
import pytest

from hardware_support import axis, homed, make_rig, moves, shared_rail, stage, tap
from nfma_hardware import NoPlanError, Plan, SimulatedRig
from nfma_hardware.planning.check import check_rig_route, check_route
from nfma_hardware.rig.grid import Grid

SQUARES = np.array([[-1.0, 1, -1, 1]] * 2)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("end", [-0.05, 0.05])
def test_each_end_of_the_travel_may_be_reached_and_not_passed(side, end):
    route, grid = np.zeros((3, 1, 2)), Grid(stage())
    route[2, 0, side] = end
    check_rig_route(route, grid)
    route[2, 0, side] += np.sign(end) * 4e-6
    with pytest.raises(NoPlanError, match="step 2 takes antenna 1 outside"):
        check_rig_route(route, grid)


def test_a_route_with_a_gap_in_it_is_refused():
    with pytest.raises(NoPlanError, match="not a number"):
        check_route(np.array([[[0, 0]], [[np.nan, 0]]]), SQUARES[:1], 0.1)


def test_the_closest_of_several_near_pairs_counts_in_any_step():
    apart = [[0, 0], [0.09, 0.09], [0.5, 0.5]]
    route = np.array([apart, apart, [[0, 0], [0.09, 0.09], [0.15, 0.09]]])
    with pytest.raises(NoPlanError, match="in step 2, antennas 2 and 3"):
        check_route(route, np.repeat(SQUARES[:1], 3, axis=0), 0.1)


def test_rounding_may_cost_two_steps_of_the_clearance_and_no_more():
    def route(steps_short):
        return np.array([[[-0.04, 0], [0.01, 0]], [[steps_short * 4e-6, 0], [0.01, 0]]])

    check_rig_route(route(2), Grid(shared_rail()))
    with pytest.raises(NoPlanError, match="could come within"):
        check_rig_route(route(3), Grid(shared_rail()))


def test_a_route_between_motor_steps_is_refused():
    with pytest.raises(NoPlanError, match="motor steps"):
        check_rig_route(np.array([[[0, 0]], [[1e-6, 0]]]), Grid(stage()))


def test_a_slanted_move_on_two_boards_is_refused():
    split = {"y": axis("a", "X"), "z": axis("b", "X")}
    rig = make_rig([split, {"fixed_y_mm": -40, "z": axis("a", "Y")}])
    with pytest.raises(NoPlanError, match="on two boards at once"):
        check_rig_route(np.array([[[0, 0], [-0.04, 0]], [[0.01, 0.01], [-0.04, 0]]]), Grid(rig))


def test_a_loaded_plan_with_a_move_that_marlin_would_skip_is_refused():
    def plan(steps):
        return Plan(np.array([[[0.05, 0.05]], [[0.05 - steps * 4e-6, 0.05]]]), (0,), (1,), 0.0)

    with homed(simulated := SimulatedRig(stage(), firmware="marlin")) as testbed:
        sent = tap(simulated)
        with pytest.raises(NoPlanError, match="Marlin would skip"):
            testbed.follow(plan(5))
        assert moves(sent) == []
        testbed.follow(plan(6))
