"""Check positions on entry, so that a bad one is named before anything is planned."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfma_core.errors import InputError
from nfma_hardware.planning.geometry import as_points, closest_pair
from nfma_hardware.planning.route import Indices, assign
from nfma_hardware.rig.file import Floats

MAX_POSITIONS = 100_000

# A position this far outside a box or off a rail is taken as on it.
REACH_TOLERANCE_M = 1e-6
_WRONG_UNIT_M = 2.0  # a position this far outside is likelier to be in millimetres


def as_array(values: ArrayLike, name: str = "positions_m", *, most_dimensions: int = 2) -> Floats:
    """A list, array or tensor of `[y, z]` as a checked array."""
    given: Any = values
    try:
        array = np.array(given.tolist() if hasattr(given, "detach") else given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of [y, z] in metres") from None
    if not 2 <= array.ndim <= most_dimensions or array.shape[-1] != 2 or not array.size:
        raise InputError(f"{name} must be a list of [y, z] in metres, not of shape {array.shape}")
    if len(array) > MAX_POSITIONS:
        raise InputError(f"{name} has {len(array)} entries; the limit is {MAX_POSITIONS}")
    for row, *_ in np.argwhere(~np.isfinite(array)):
        raise InputError(f"{name}: entry {row + 1} is not a finite number")
    return array


def reach(
    targets: Floats, boxes: Floats, *, keep_order: bool = False, cure: str | None = None
) -> NDArray[np.bool_]:
    """Which antennas (columns) can serve each target (rows).

    A target that none can serve is refused, with `cure` in place of the advice for a layout.
    """
    outside = np.maximum(boxes[:, 0::2] - targets[:, None], targets[:, None] - boxes[:, 1::2])
    miss = outside.max(axis=2)
    if keep_order:
        miss = np.where(np.eye(len(targets), len(boxes)) == 1, miss, np.inf)
    for row in np.flatnonzero(miss.min(axis=1) > REACH_TOLERANCE_M):
        antenna = miss[row].argmin()
        (y, z), box = targets[row] * 1e3, boxes[antenna] * 1e3
        whose = "" if len(boxes) == 1 or keep_order else "the nearest, "
        far = miss[row, antenna] > _WRONG_UNIT_M
        hint = "positions are in metres" if far else "keep the layout within it"
        raise InputError(
            f"position {row + 1} (y {y:.3f} mm, z {z:.3f} mm) is outside the travel: "
            f"{whose}antenna {antenna + 1} reaches y {box[0]:g} to {box[1]:g} mm, "
            f"z {box[2]:g} to {box[3]:g} mm; {cure or hint}"
        )
    return np.asarray(miss <= REACH_TOLERANCE_M)


def choose_antennas(start: Floats, targets: Floats, boxes: Floats, keep_order: bool) -> Indices:
    """The antenna for each of the targets, which are to be held at the same time."""
    if len(targets) > len(boxes) or (keep_order and len(targets) < len(boxes)):
        raise InputError(
            f"{len(targets)} positions for {len(boxes)} antennas; give one for each antenna"
        )
    return assign(start, targets, reach(targets, boxes, keep_order=keep_order))


def in_antenna_order(layout: Floats, boxes: Floats) -> Floats:
    """A layout of all antennas with row i on antenna i; the given order stays if it fits."""
    if len(layout) != len(boxes):
        raise InputError(f"the start has {len(layout)} positions for {len(boxes)} antennas")
    reaches = reach(layout, boxes)
    if reaches.diagonal().all():
        return layout
    return layout[np.argsort(assign((boxes[:, 0::2] + boxes[:, 1::2]) / 2, layout, reaches))]


def check_spacing(positions: Floats, clearance: float, slack: float, what: str) -> None:
    distance, one, other = closest_pair(as_points(positions))
    if distance < clearance - slack:
        raise InputError(
            f"{what} {one + 1} and {other + 1} are {distance * 1e3:.3f} mm apart, "
            f"but the clearance is {clearance * 1e3:g} mm; space them wider"
        )
