"""The final check of a route. It shares no code with the router, so one bug cannot fool both."""

import numpy as np
from numpy.typing import NDArray

from nfma_hardware.errors import NoPlanError
from nfma_hardware.rig.file import Floats
from nfma_hardware.rig.grid import Grid

# Solvers return layouts that are feasible to 1e-9 m.
TOLERANCE_M = 5e-9


def check_route(
    waypoints: Floats, boxes: Floats, clearance: float, roaming: NDArray[np.bool_] | None = None
) -> None:
    """Refuse a route (steps, antennas, 2) that leaves a box or breaks the clearance.

    Each antenna may be anywhere on its segment of a step, so whole segments must stay apart.
    That also keeps the order on a shared rail. The start may lie outside: homing can end there.
    A `roaming` antenna may be anywhere in the box that its segment spans.
    """
    if not np.isfinite(waypoints).all():
        raise NoPlanError("the route holds a position that is not a number")
    low, high = boxes[:, 0::2] - TOLERANCE_M, boxes[:, 1::2] + TOLERANCE_M
    for step, antenna, _ in np.argwhere((waypoints[1:] < low) | (waypoints[1:] > high)):
        raise NoPlanError(f"step {step + 1} takes antenna {antenna + 1} outside its travel")
    if len(boxes) == 1:
        return
    for step in range(1, len(waypoints)):
        start, end = waypoints[step - 1], waypoints[step]
        gaps = np.minimum(start, end)[:, None] - np.maximum(start, end)[None, :]
        near = np.maximum(gaps, gaps.transpose(1, 0, 2)).max(axis=2) < clearance
        one, other = np.nonzero(np.triu(near, 1))
        if not len(one):
            continue
        apart = _distances(start[one], end[one], start[other], end[other])
        if roaming is not None:
            sweeps_box = roaming & (np.abs(end - start) > TOLERANCE_M).all(axis=1)
            between_boxes = np.hypot(*np.maximum(gaps[one, other], gaps[other, one]).clip(0).T)
            apart = np.where(sweeps_box[one] | sweeps_box[other], between_boxes, apart)
        worst = apart.argmin()
        if apart[worst] < clearance - TOLERANCE_M:
            raise NoPlanError(
                f"in step {step}, antennas {one[worst] + 1} and {other[worst] + 1} could come "
                f"within {apart[worst] * 1e3:.3f} mm; the clearance is {clearance * 1e3:.3f} mm"
            )


def check_rig_route(waypoints: Floats, grid: Grid) -> None:
    """Also refuse what this rig's boards would not carry out as planned."""
    check_route(waypoints, grid.travel, least_clearance(grid), grid.roaming)
    if np.abs(grid.snap(waypoints[1:]) - waypoints[1:]).max(initial=0) > TOLERANCE_M:
        raise NoPlanError("the route does not lie on this rig's motor steps; plan it for this rig")
    if not grid.rig.virtual and grid.on_two_boards.any():
        slanted = (np.abs(np.diff(waypoints, axis=0)) > TOLERANCE_M).all(axis=2)
        for step, antenna in np.argwhere(slanted & grid.on_two_boards):
            raise NoPlanError(
                f"step {step + 1} moves antenna {antenna + 1} on two boards at once, "
                "which cannot hold a straight line"
            )
    for step in range(1, len(waypoints)):
        for name in grid.skipping(waypoints[step - 1], waypoints[step]):
            raise NoPlanError(f"step {step} is too short for {name}: Marlin would skip it")


def least_clearance(grid: Grid) -> float:
    """The rig's clearance, less what rounding a tight layout and its route to steps can cost."""
    return max(grid.clearance - 2 * grid.rounding, grid.clearance / 2)


def _distances(a0: Floats, a1: Floats, b0: Floats, b1: Floats) -> Floats:
    """Minimise |w + s u - t v| over the unit square: on its four sides, and where lines meet."""
    u, v, w = a1 - a0, b1 - b0, a0 - b0
    uu, uv, vv, uw, vw = ((p * q).sum(1) for p, q in ((u, u), (u, v), (v, v), (u, w), (v, w)))

    def ratio(top: Floats, bottom: Floats) -> Floats:
        return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0))

    def cross(p: Floats, q: Floats) -> Floats:
        return p[:, 0] * q[:, 1] - p[:, 1] * q[:, 0]

    zero, one = np.zeros_like(uu), np.ones_like(uu)
    s = np.array([zero, one, ratio(-uw, uu), ratio(uv - uw, uu), ratio(cross(v, w), cross(u, v))])
    t = np.array([ratio(vw, vv), ratio(vw + uv, vv), zero, one, ratio(cross(u, w), cross(u, v))])
    apart = w + s.clip(0, 1)[..., None] * u - t.clip(0, 1)[..., None] * v
    return np.asarray(np.linalg.norm(apart, axis=2).min(axis=0))
