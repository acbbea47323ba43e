"""A layout as G-code files, for another sender."""

import numpy as np
from numpy.typing import ArrayLike

from nfma_core.errors import InputError
from nfma_hardware.boards.gcode import move_line
from nfma_hardware.errors import NoPlanError
from nfma_hardware.planning.check import TOLERANCE_M, least_clearance
from nfma_hardware.planning.geometry import as_points, between_segments
from nfma_hardware.planning.jobs import plan_rig
from nfma_hardware.planning.plan import Plan
from nfma_hardware.rig.file import Rig
from nfma_hardware.rig.grid import Grid


def to_gcode(rig: Rig, positions_m: ArrayLike, *, keep_order: bool = False) -> dict[str, str]:
    """A program for each controller that takes the homed rig to a layout.

    It is Grbl's G-code unless the rig file says `firmware = "marlin"`.

    Args:
        rig: A rig of G-code boards only.
        positions_m: The targets as `[y, z]` in metres, shape (M, 2).
        keep_order: Keep row i on antenna i or, on a virtual array, visit the rows in order.

    Returns:
        Each controller's program as text, by the controller's name.

    Raises:
        NoPlanError: The move is safe only if the boards wait for each other.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> "G53 G1" in hw.to_gcode(rig, [[0.01, 0.02]])["stage"]
        True
    """
    check_takes_gcode(rig)
    plan, grid = plan_rig(rig, positions_m, keep_order=keep_order), Grid(rig)
    _check_boards_are_independent(plan, grid)
    counts = [grid.counts(waypoint) for waypoint in plan.waypoints_m]
    rows = {waypoint: row for row, waypoint in enumerate(plan.arrivals, 1)}
    programs = {}
    for name, axes in grid.axes.items():
        firmware = grid.firmwares[name]
        # No name from the rig file goes in: Grbl obeys some characters even in a comment.
        lines = ["; nfma-torch: millimetres, machine coordinates. Home the rig first."]
        if not rig.virtual:
            served = enumerate(plan.antennas, 1)
            lines += [f"; antenna {antenna + 1} takes position {row}" for row, antenna in served]
        dwell = f"G4 P{rig.settle_s:.3f}"
        if firmware == "marlin":
            lines += ["G21", "G90"]
            dwell = f"G4 P{rig.settle_s * 1000:.0f}"
        for step in range(1, len(counts)):
            if counts[step][name] != counts[step - 1][name] or step in rows:
                lines.append(move_line(firmware, axes, counts[step - 1][name], counts[step][name]))
            if step in rows:
                lines += [f"; at position {rows[step]}" if rig.virtual else "; arrived", dwell]
        programs[name] = "\n".join(lines) + "\n"
    return programs


def check_takes_gcode(rig: Rig) -> None:
    for name in (name for name, controller in rig.controllers.items() if controller.is_stage):
        raise InputError(
            f'controllers.{name} has firmware = "python" and takes no G-code, so none is written '
            "for this rig; use `nfma move`, or `nfma plan` for the waypoints"
        )


def _check_boards_are_independent(plan: Plan, grid: Grid) -> None:
    """Files run at their own pace, so no board may rely on waiting for another."""
    waypoints = plan.waypoints_m
    if len(grid.axes) == 1:
        return
    refusal = NoPlanError(
        "this move is right only if the boards wait for each other, which separate G-code "
        "files cannot do; use `nfma move`"
    )
    if grid.on_two_boards.any():
        raise refusal
    board = np.full(len(grid.on_two_boards), -1)
    for index, places in enumerate(grid.places.values()):
        board[[antenna for antenna, _ in places.values()]] = index
    moving = (waypoints[1:] != waypoints[:-1]).any(axis=2)
    moving[0] = True  # one that never moves still stands in the way
    boards, points = board[np.nonzero(moving)[1]], as_points(waypoints)
    apart = between_segments(points[:-1][moving], points[1:][moving])
    if (apart[boards[:, None] != boards] < least_clearance(grid) - TOLERANCE_M).any():
        raise refusal
