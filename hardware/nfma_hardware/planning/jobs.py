"""Plan whole jobs: between two layouts, or for a rig with its steps, boards and backlash."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfma_core.errors import InputError
from nfma_hardware.errors import NoPlanError
from nfma_hardware.planning.check import (
    TOLERANCE_M,
    check_rig_route,
    check_route,
    least_clearance,
)
from nfma_hardware.planning.geometry import as_points, closest_pair
from nfma_hardware.planning.plan import Plan
from nfma_hardware.planning.route import Indices, route
from nfma_hardware.planning.targets import (
    REACH_TOLERANCE_M,
    as_array,
    check_spacing,
    choose_antennas,
    in_antenna_order,
    reach,
)
from nfma_hardware.planning.tour import short_tour
from nfma_hardware.rig.file import Floats, Rig
from nfma_hardware.rig.grid import MARLIN_FEWEST_STEPS, Grid

Mask = NDArray[np.bool_]

MAX_PLANNED_ANTENNAS = 1024
# Clearances to try first for axes that move in turn, as multiples of the rig's. A route that
# grazes another antenna would need very many alternating steps.
_ROOM_FOR_STAIRS = (1.4, 1.15)


def plan_layouts(
    start_m: ArrayLike,
    positions_m: ArrayLike,
    *,
    boxes_m: ArrayLike,
    clearance_m: float,
    keep_order: bool = False,
) -> Plan:
    """A checked route between two layouts. It needs no rig, so it knows no steps or speeds.

    Args:
        start_m: Where the antennas stand, as `[y, z]` in metres, shape (antennas, 2).
        positions_m: The targets in metres, shape (M, 2). There may be fewer than antennas.
        boxes_m: Each antenna's reach as y_min, y_max, z_min, z_max in metres, shape (antennas, 4).
        clearance_m: The least distance in metres between two antennas' centres, all along the way.
        keep_order: Keep row i on antenna i, instead of choosing antennas for short moves.

    Returns:
        A plan that keeps the clearance however fast each antenna makes its part of a step.

    Raises:
        NoPlanError: No such route was found.

    Example:
        >>> import nfma_hardware as hw
        >>> start, goal = [[0.0, 0.0], [0.1, 0.0]], [[0.1, 0.1], [0.0, 0.1]]
        >>> hw.plan_layouts(start, goal, boxes_m=[[0, 0.1, 0, 0.1]] * 2, clearance_m=0.02).antennas
        (1, 0)
    """
    start, targets = as_array(start_m, "start_m"), as_array(positions_m)
    boxes = np.asarray(boxes_m, dtype=np.float64)
    if boxes.ndim != 2 or boxes.shape[1] != 4 or not (boxes[:, 0::2] <= boxes[:, 1::2]).all():
        raise InputError("boxes_m must hold [y_min, y_max, z_min, z_max] for each antenna")
    if not 1e-7 <= clearance_m < np.inf:
        raise InputError(f"clearance_m must be at least 1e-7, not {clearance_m}")
    if len(boxes) > MAX_PLANNED_ANTENNAS:
        raise InputError(f"{len(boxes)} antennas; the planner's limit is {MAX_PLANNED_ANTENNAS}")
    start = in_antenna_order(start, boxes)
    antennas = choose_antennas(start, targets, boxes, keep_order)
    check_spacing(start, clearance_m, TOLERANCE_M / 2, "at the start, antennas")
    check_spacing(targets, clearance_m, TOLERANCE_M / 2, "positions")
    goal = start.copy()
    goal[antennas] = targets
    # Both ends are kept as given, though they may lie a hair outside a box.
    free = not keep_order and len(targets) == len(start)
    steps = route(start, goal, boxes, clearance_m, interchangeable=free)
    waypoints = np.concatenate([start[None], steps])
    check_route(waypoints, boxes + REACH_TOLERANCE_M * np.array([-1, 1, -1, 1]), clearance_m)
    arrivals = (len(steps),) * len(targets)
    return Plan(waypoints, tuple(_antennas_on(steps[-1], targets).tolist()), arrivals, clearance_m)


def plan_rig(
    rig: Rig, positions_m: ArrayLike, *, start_m: ArrayLike | None = None, keep_order: bool = False
) -> Plan:
    """A checked plan that takes a rig to a layout. It opens no port.

    Args:
        rig: Gives the reach, the clearance, the motor steps and the backlash.
        positions_m: The targets as `[y, z]` in metres, shape (M, 2).
        start_m: Where the antennas stand in metres, shape (antennas, 2). By default, at home.
            A virtual array starts from the last row.
        keep_order: Keep row i on antenna i or, on a virtual array, visit the rows in order.

    Returns:
        A plan on whole motor steps, with its expected time.

    Raises:
        NoPlanError: No route keeps the travel and the clearance.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> hw.plan_rig(rig, [[0.01, 0.02]]).positions_m.round(6).tolist()
        [[0.01, 0.02]]
    """
    grid = Grid(rig)
    start = rig.home_m
    if start_m is not None:
        given = as_array(start_m, "start_m")
        start = in_antenna_order(given[-1:] if rig.virtual else given, grid.travel)
    planner = RigPlanner(grid, grid.positions(grid.counts(start)), grid.backlash)
    return planner.layout(as_array(positions_m), keep_order)


def check_layout(rig: Rig, positions_m: ArrayLike, *, keep_order: bool = False) -> None:
    """Refuse a layout that the rig cannot hold, wherever it stands now."""
    targets, grid = as_array(positions_m), Grid(rig)
    if rig.virtual:
        reach(targets, grid.boxes)
    else:
        choose_antennas(rig.home_m, targets, grid.boxes, keep_order)
        check_spacing(targets, rig.clearance_m, grid.rounding, "positions")


def play_after(play: Floats, waypoints: Floats, backlash: Floats) -> Floats:
    """How far each motor must still turn towards +y or +z before its carriage surely follows."""
    if backlash.any():
        for move in np.diff(waypoints, axis=0):
            play = np.clip(play - move, 0, backlash)
    return play


def _antennas_on(positions: Floats, targets: Floats) -> Indices:
    """The antenna that stands on each target."""
    return np.asarray(np.abs(targets[:, None] - positions).sum(axis=2).argmin(axis=1))


class RigPlanner:
    """Builds one plan, stop by stop. Every waypoint lies on whole steps.

    `start` and `play` (see `play_after`) are (antennas, 2). All lengths are in metres.
    """

    def __init__(self, grid: Grid, start: Floats, play: Floats) -> None:
        self._grid, self._play, self._clearance = grid, play, grid.clearance
        self._kept = self._clearance  # on the way to the present stop
        self._waypoints = [start]
        self._rows: dict[int, tuple[int, int]] = {}  # antenna and waypoint of each target
        if grid.can_meet:
            check_spacing(start, self._clearance, 2 * grid.rounding, "at the start, antennas")

    def layout(self, targets: Floats, keep_order: bool) -> Plan:
        if self._grid.rig.virtual:
            return self.sites(targets, keep_order)
        self._add_stop(targets, 0, self._grid.boxes, keep_order)
        return self._finish()

    def sites(self, sites: Floats, keep_order: bool) -> Plan:
        """Visit sites (N, 2) with whichever antenna is nearest, or poses (N, antennas, 2)."""
        poses = sites.ndim == 3
        if not poses:
            reach(sites, self._grid.boxes)  # names a bad site by its own number
        order = np.arange(len(sites))
        if not keep_order and len(sites) > 1:
            start = self._waypoints[0] if poses else self._waypoints[0][0]
            if start.size == sites[0].size:
                order = short_tour(start.ravel(), sites.reshape(len(sites), -1))
        for index in order.tolist():
            targets = sites[index].reshape(-1, 2)
            try:
                self._add_stop(targets, index * len(targets), self._grid.boxes, poses)
            except (InputError, NoPlanError) as error:
                raise type(error)(f"site {index + 1}: {error}") from None
        return self._finish()

    def jog(self, pose: Floats) -> Plan:
        """Go to a pose that may lie in the margins, as jogging from home does."""
        reach(pose, self._grid.travel, keep_order=True, cure="jog less far, or the other way")
        moving = np.abs(pose - self._waypoints[0]) > TOLERANCE_M
        self._add_stop(pose, 0, self._grid.travel, keep_order=True, taken_up=moving)
        return self._finish()

    def _finish(self) -> Plan:
        waypoints = np.array(self._waypoints)
        check_rig_route(waypoints, self._grid)
        antennas, arrivals = zip(*(self._rows[row] for row in sorted(self._rows)), strict=True)
        seconds = self._grid.seconds(waypoints) + self._grid.rig.settle_s * len(set(arrivals))
        return Plan(waypoints, antennas, arrivals, self._clearance, seconds)

    def _add_stop(
        self,
        targets: Floats,
        first_row: int,
        boxes: Floats,
        keep_order: bool,
        taken_up: Mask | None = None,
    ) -> None:
        """Extend the route to targets (M, 2), which are the plan's rows from `first_row` on.

        `taken_up` (antennas, 2) marks the axes that must arrive without play. By default they
        are those of the antennas that get a target.
        """
        grid, start = self._grid, self._waypoints[-1]
        antennas = choose_antennas(start, targets, boxes, keep_order)
        goal = start.copy()
        goal[antennas] = targets
        goal = grid.snap(goal)
        if grid.can_meet:
            check_spacing(targets, self._clearance, grid.rounding, "positions")
            # Rounding may eat into the clearance only if an end leaves no room for it.
            room = min(closest_pair(as_points(end))[0] for end in (start, goal)) - grid.rounding
            self._kept = min(self._clearance, max(room, least_clearance(grid)))
        free = not keep_order and len(targets) == len(start)
        path = self._path(start, goal, interchangeable=free)
        antennas = _antennas_on(path[-1], targets) if free else antennas
        if grid.backlash.any():
            if taken_up is None:
                taken_up = np.zeros(goal.shape, dtype=bool)
                taken_up[antennas] = True
            path = self._take_up_backlash(path, taken_up)
        self._play = play_after(self._play, path, grid.backlash)
        self._waypoints += list(path[1:])
        for row, antenna in enumerate(antennas.tolist(), first_row):
            self._rows[row] = antenna, len(self._waypoints) - 1

    def _take_up_backlash(self, path: Floats, wanted: Mask) -> Floats:
        """Add a run-up from below wherever a wanted axis would arrive with play left."""
        grid, start, goal = self._grid, path[0], path[-1]

        def loose(path: Floats) -> Mask:
            return np.asarray(wanted & (play_after(self._play, path, grid.backlash) > TOLERANCE_M))

        if not (needed := loose(path)).any():
            return path
        short = needed & (goal - grid.travel[:, 0::2] < grid.backlash)
        for antenna, side in np.argwhere(short):
            raise InputError(
                f"antenna {antenna + 1} has no room below {'yz'[side]} = "
                f"{goal[antenna, side] * 1e3:.3f} mm to take up its backlash; "
                "set margin_mm to twice backlash_mm, and keep the layout inside it"
            )
        run_up = np.where(grid.backlash > 0, 2 * grid.backlash + grid.step, 0)
        # In a tight layout the neighbours must give way, so then all run up alike.
        for back in (needed * run_up, run_up.max(axis=0)):
            with suppress(NoPlanError):
                below = grid.snap(goal - back)
                path = np.concatenate([self._path(start, below), self._path(below, goal)[1:]])
                if not loose(path).any():
                    return path
        raise NoPlanError("found no room to take up the backlash; space the layout wider")

    def _path(self, start: Floats, goal: Floats, *, interchangeable: bool = False) -> Floats:
        """A checked path that the boards will follow, the start first."""
        grid = self._grid
        inside = grid.snap(start)  # homing can end outside the travel
        lead = [start] if np.abs(inside - start).max() < TOLERANCE_M else [start, inside]
        if not grid.can_meet:
            return self._drivable([*lead, goal])
        self._check(np.array([goal, goal]))

        def attempt(clearance: float) -> Floats:
            steps = route(inside, goal, grid.travel, clearance, interchangeable=interchangeable)
            path = self._drivable([*lead, *grid.snap(steps)])
            self._check(path)
            return path

        for room in _ROOM_FOR_STAIRS if grid.roaming.any() else ():
            with suppress(NoPlanError):
                return attempt(room * self._clearance)
        with suppress(NoPlanError):
            return attempt(self._clearance + grid.rounding)  # so that rounding costs nothing
        return attempt(self._clearance)

    def _check(self, path: Floats) -> None:
        check_route(path, self._grid.travel, self._kept, self._grid.roaming)

    def _drivable(self, waypoints: list[Floats]) -> Floats:
        grid = self._grid
        if not grid.rig.virtual and (grid.on_two_boards | grid.roaming).any():
            stairs = [point for step in pairwise(waypoints) for point in self._staircase(*step)]
            waypoints = [waypoints[0], *stairs]
        path = [waypoints[0]]
        for goal in waypoints[1:]:
            # A scale that Marlin prints rounded can make one of its moves a step shorter.
            for name in grid.skipping(path[-1], goal, spare_steps=1):
                path.append(self._back_off(name, path[-1], goal))
            path.append(goal)
        return np.array(path)

    def _staircase(self, start: Floats, goal: Floats) -> list[Floats]:
        """Move y and z in turn for antennas whose axes cannot keep in step."""
        grid = self._grid
        both_axes_move = (np.abs(goal - start) > TOLERANCE_M).all(axis=1)
        slanted = (grid.on_two_boards | grid.roaming) & both_axes_move
        if not slanted.any():
            return [goal]
        if not (slanted & grid.on_two_boards).any():
            with suppress(NoPlanError):
                self._check(np.array([start, goal]))  # the whole boxes may be free
                return [goal]
        for stairs in (1, 2, 4, 8, 16, 32, 64):
            for late in (1, 0):
                path = np.repeat(grid.snap(np.linspace(start, goal, stairs + 1)), 2, axis=0)[1:]
                path[1::2, slanted, late] = path[:-1:2, slanted, late]
                path[0] = start
                with suppress(NoPlanError):
                    self._check(path)
                    return list(path[1:])
        raise NoPlanError("found no route for an antenna whose axes cannot keep in step")

    def _back_off(self, controller: str, start: Floats, goal: Floats) -> Floats:
        """A waypoint that makes a move long enough for Marlin."""
        grid = self._grid
        places = sorted(grid.places[controller].values(), key=lambda at: start[at] == goal[at])
        for at in places:
            for sign in (-1, 1):
                aside = grid.snap(start)  # homing can end a step outside the travel
                aside[at] += sign * 2 * (MARLIN_FEWEST_STEPS + 1) * grid.step[at]
                with suppress(NoPlanError):
                    self._check(np.array([start, aside, goal]))
                    return aside
        raise NoPlanError(f"{controller}: Marlin skips so short a move, and no longer one fits")
