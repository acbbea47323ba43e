"""Where a rig's antennas may go: a grid or a scatter to scan, and their order on a shared rail."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from nfma_calibration.scans import Scan
from nfma_calibration.waves import Floats, Indices
from nfma_core.errors import InputError
from nfma_hardware import Rig

MAX_STOPS = 50_000
COARSE_STOPS = 25  # of the default grid, which a virtual array's map and budget count on

_ROUNDING_M = 1e-9
# Each scattered site is the most isolated of so many random ones. More would make a lattice.
_TRIALS = 4
_NEIGHBOURS = 500  # the latest sites that it keeps away from, so that the time stays linear


def grid_sites(
    rig: Rig,
    columns: int = 5,
    rows: int = 5,
    *,
    y_m: tuple[float, float] | None = None,
    z_m: tuple[float, float] | None = None,
) -> Floats:
    """A grid over each antenna's reach. Antennas that could meet each keep to a part of it.

    An axis that no antenna can move along has one point, so a rail has `columns` stops.

    Args:
        rig: Gives the reach.
        columns: The number of sites along y.
        rows: The number of sites along z.
        y_m: Keep within this lowest and highest y, in metres.
        z_m: Keep within this lowest and highest z, in metres.

    Returns:
        Poses as `[y, z]` in metres, shape (stops, antennas, 2).

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> rf.grid_sites(hw.example_rig("xy-stage"), 4, 3, y_m=(-0.1, 0.1)).shape
        (12, 1, 2)
    """
    if not (columns >= 1 and rows >= 1 and columns * rows <= MAX_STOPS):
        raise InputError(f"a grid needs from 1 to {MAX_STOPS} sites, not {columns} x {rows}")
    boxes = _scan_boxes(rig, y_m, z_m)
    spans = boxes[..., 1] - boxes[..., 0]
    lines = [
        np.linspace(0, 1, count) if count > 1 and moves else np.array([0.5])
        for count, moves in zip((columns, rows), spans.max(0), strict=True)
    ]
    fractions = np.stack(np.meshgrid(*lines), -1).reshape(-1, 1, 2)
    return np.asarray(boxes[..., 0] + fractions * spans)


def scattered_sites(
    rig: Rig,
    count: int,
    *,
    y_m: tuple[float, float] | None = None,
    z_m: tuple[float, float] | None = None,
    seed: int = 0,
) -> Floats:
    """Well-spread irregular stops, for a map. Unlike a grid, they have no grating lobes.

    Args:
        rig: Gives the reach, as in `grid_sites`.
        count: The number of stops.
        y_m: Keep within this lowest and highest y, in metres.
        z_m: Keep within this lowest and highest z, in metres.
        seed: With the same seed, a longer list begins with the stops of a shorter one.

    Returns:
        Poses as `[y, z]` in metres, shape (count, antennas, 2).

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> rf.scattered_sites(hw.example_rig("eight-rails"), 20).shape
        (20, 8, 2)
    """
    if not isinstance(count, numbers.Integral) or not 1 <= count <= MAX_STOPS:
        raise InputError(f"scatter a whole number of sites from 1 to {MAX_STOPS}, not {count}")
    return scatter_over(_scan_boxes(rig, y_m, z_m), count, seed)


def scatter_over(boxes: Floats, count: int, seed: int) -> Floats:
    """All antennas stand at the same place within their boxes (antenna, axis, end)."""
    spans, random = boxes[..., 1] - boxes[..., 0], np.random.default_rng(seed)
    trials = random.random((count, _TRIALS, 2))
    spots = trials[:, 0].copy()
    for stop in range(1, count):  # Mitchell's best candidate
        apart = (trials[stop, :, None] - spots[max(stop - _NEIGHBOURS, 0) : stop]) * spans.max(0)
        spots[stop] = trials[stop, (apart**2).sum(2).min(1).argmax()]
    return np.asarray(boxes[..., 0] + spots[:, None] * spans)


def own_boxes(rig: Rig) -> Floats:
    """A part of each antenna's reach in which it can meet no other, as (antenna, axis, end)."""
    boxes = rig.boxes_m.reshape(-1, 2, 2)
    # On a shared rail, equal parts: those of a layout that is spread evenly in their order.
    layout = boxes.mean(2)
    for axis, rail in _rails(rig):
        fractions = (np.arange(len(rail)) + 0.5) / len(rail)
        layout[rail, axis] = boxes[rail, axis, 0] + fractions * np.ptp(boxes[rail, axis], axis=1)
    boxes = in_rail_order(rig, layout)[1].boxes_m.reshape(-1, 2, 2)
    _divide(boxes, rig, in_step=False)
    return boxes


def within_own_boxes(scan: Scan, boxes: Floats) -> Scan:
    """Antennas on one rail could not pass each other to reach all of their coarse sites."""
    own, sites = boxes[scan.antennas], scan.commanded_m
    outside = np.abs(sites - sites.clip(own[:, 0::2], own[:, 1::2])).max(1)
    return scan._with(np.flatnonzero(outside < _ROUNDING_M))


def _scan_boxes(
    rig: Rig, y_m: tuple[float, float] | None, z_m: tuple[float, float] | None
) -> Floats:
    """Where each antenna scans, as (antenna, axis, end)."""
    boxes = rig.boxes_m.reshape(-1, 2, 2)
    for axis, limits in enumerate((y_m, z_m)):
        if limits is None:
            continue
        low, high = boxes[:, axis, 0].min(), boxes[:, axis, 1].max()
        if not low - 1e-9 <= limits[0] <= limits[1] <= high + 1e-9:
            raise InputError(
                f"the range of {'yz'[axis]}, {limits[0] * 1e3:g} to {limits[1] * 1e3:g} mm, must "
                f"rise and lie within the rig's reach of {low * 1e3:g} to {high * 1e3:g} mm"
            )
        boxes[:, axis] = np.clip([limits], boxes[:, axis, :1], boxes[:, axis, 1:])
    _divide(boxes, rig, in_step=True)
    return boxes


def _divide(boxes: Floats, rig: Rig, *, in_step: bool) -> None:
    """Cut boxes apart wherever two antennas would come too close, keeping their order at home."""
    home, clearance = rig.home_m, rig.clearance_m
    gap = clearance + 2 * rig.step_m.max()
    for one, other in combinations(range(len(boxes)), 2):
        # Their separation runs between these, and less far if the two move in step.
        apart = boxes[other] - (boxes[one] if in_step else boxes[one, :, ::-1])
        if np.hypot(*np.clip(0, apart.min(1), apart.max(1))) >= clearance - 1e-9:
            continue
        axis = int(np.abs(home[other] - home[one]).argmax())
        lower, upper = (boxes[a, axis] for a in sorted((one, other), key=lambda a: home[a, axis]))
        cut = (max(lower[0], upper[0]) + min(lower[1], upper[1])) / 2
        lower[1] = np.clip(cut - gap / 2, *lower)
        upper[0] = np.clip(cut + gap / 2, *upper)


@dataclass(frozen=True)
class Reach:
    """What the optimiser needs of a rig, with narrower boxes."""

    boxes_m: Floats
    clearance_m: float
    step_m: Floats
    grid_origin_m: Floats


def in_rail_order(rig: Rig, layout: Floats) -> tuple[Floats, Reach]:
    """The layout without antennas passing each other on a rail, and boxes that keep it so."""
    layout, boxes, gap = layout.copy(), rig.boxes_m.reshape(-1, 2, 2), rig.clearance_m
    for axis, rail in _rails(rig):
        layout[rail, axis] = np.sort(layout[rail, axis]).clip(*boxes[rail, axis].T)
        for lower, upper in pairwise(rail):
            cut = (layout[lower, axis] + layout[upper, axis]) / 2
            boxes[lower, axis, 1] = np.clip(cut - gap / 2, *boxes[lower, axis])
            boxes[upper, axis, 0] = np.clip(cut + gap / 2, *boxes[upper, axis])
    return layout, Reach(boxes.reshape(-1, 4), rig.clearance_m, rig.step_m, rig.grid_origin_m)


def _rails(rig: Rig) -> Iterator[tuple[int, Indices]]:
    """Each rail's axis, and its antennas in their order along it."""
    driven, home = rig.step_m > 0, rig.home_m
    for axis in () if rig.virtual else (0, 1):
        on_rails = driven[:, axis] & ~driven[:, 1 - axis]
        for level in np.unique(home[on_rails, 1 - axis]):
            rail = np.flatnonzero(on_rails & (home[:, 1 - axis] == level))
            yield axis, rail[np.argsort(home[rail, axis])]
