"""Choose an antenna for each target, and a route that keeps the clearance at any timing.

Boards cannot be synchronised, so in a step each antenna may be anywhere on its line, and any two
lines must stay a clearance apart. These routes are tried in order:

1. Straight lines, with antennas taking turns.
2. The same lines in halves, quarters and so on.
3. For tight layouts with one reach: spread out, cross over, and draw together again.
4. Detours, one antenna at a time, parking those that are in the way.
"""

import numpy as np
from numpy.typing import NDArray

from nfma_core.errors import InputError
from nfma_hardware.errors import NoPlanError
from nfma_hardware.planning.detours import detour_route
from nfma_hardware.planning.geometry import Points, as_points, as_positions, closest_pair
from nfma_hardware.planning.straight import straight_route, take_turns
from nfma_hardware.rig.file import Floats

Indices = NDArray[np.intp]

# Layouts spaced at sqrt(2) clearances can always be joined by straight moves made in step, if
# the assignment has the least sum of squared lengths.
_ROOMY = 1.45


def assign(start: Floats, targets: Floats, reaches: NDArray[np.bool_]) -> Indices:
    """The antenna for each target, among those that reach it (targets x antennas).

    The least sum of squared lengths favours a short longest move and keeps the order on a rail.
    """
    only = reaches.argmax(axis=1)
    if reaches.sum() == len(targets) == len(set(only.tolist())):
        return np.asarray(only)
    cost = np.where(reaches, ((targets[:, None] - start) ** 2).sum(axis=2), np.inf)
    if len(targets) == 1:
        return np.asarray(cost.argmin(axis=1))
    from scipy.optimize import linear_sum_assignment  # slow to import, and rails never need it

    try:
        return np.asarray(linear_sum_assignment(cost)[1])
    except ValueError:
        raise InputError(
            "too many positions lie in the reach of too few antennas; "
            "optimise with the rig's boxes as the scenario's boxes_m"
        ) from None


def route(
    start: Floats, goal: Floats, boxes: Floats, clearance: float, *, interchangeable: bool = False
) -> Floats:
    """Waypoints (steps, antennas, 2) after the start; there is at least one.

    If antennas are `interchangeable`, the last waypoint may hold the goals in another order.
    """
    if len(start) == 1:
        return goal[None]
    here, there = as_points(start), as_points(goal)
    # Ends that rounding has left a hair too close must still be left and reached.
    clearance = min(clearance, closest_pair(here)[0], closest_pair(there)[0]) - 1e-12
    found = straight_route(here, there, clearance)
    if found is None and interchangeable and (boxes == boxes[0]).all():
        found = _through_roomy_copies(here, there, boxes[0], clearance)
    if found is None:
        _refuse_overtaking(start, goal, boxes, clearance)
        found = detour_route(here, there, boxes, clearance)
    if found is None:
        raise NoPlanError(
            f"found no route that keeps the antennas {clearance * 1e3:.3f} mm apart; "
            "space the layout wider, or move through a layout in between"
        )
    return as_positions(np.array(found or [there]))


def _through_roomy_copies(
    start: Points, goal: Points, box: Floats, clearance: float
) -> list[Points] | None:
    """Spread the start, cross to a spread copy of the goal, and draw that together."""
    wide_start, wide_goal = _spread(start, box, clearance), _spread(goal, box, clearance)
    if wide_start is None or wide_goal is None:
        return None
    anyone = np.ones((len(start), len(start)), dtype=bool)
    order = np.argsort(assign(as_positions(wide_start), as_positions(wide_goal), anyone))
    apart = take_turns(start, wide_start, clearance)
    across = straight_route(wide_start, wide_goal[order], clearance)
    together = take_turns(wide_goal[order], goal[order], clearance)
    if apart is None or across is None or together is None:
        return None
    return apart + across + together


def _spread(points: Points, box: Floats, clearance: float) -> Points | None:
    scale = _ROOMY * clearance / closest_pair(points)[0]
    if scale <= 1:
        return points
    positions = as_positions(points)
    low, high = positions.min(axis=0), positions.max(axis=0)
    half = scale * (high - low) / 2
    if (2 * half > box[1::2] - box[0::2]).any():
        return None
    centre = np.clip((low + high) / 2, box[0::2] + half, box[1::2] - half)
    return as_points(centre + scale * (positions - (low + high) / 2))


def _refuse_overtaking(start: Floats, goal: Floats, boxes: Floats, clearance: float) -> None:
    for along, across in ((0, 1), (1, 0)):
        widest = boxes[:, None, 2 * across + 1] - boxes[None, :, 2 * across]
        no_room = np.maximum(widest, widest.T) < clearance
        before, after = (ends[:, None, along] - ends[None, :, along] for ends in (start, goal))
        for one, other in np.argwhere(no_room & (before * after < 0)):
            raise NoPlanError(
                f"antennas {one + 1} and {other + 1} would have to pass each other, and have no "
                "room to; give them targets in the order in which they stand"
            )
