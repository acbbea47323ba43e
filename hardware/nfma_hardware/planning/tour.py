"""A short order in which to visit sites."""

import numpy as np

from nfma_hardware.planning.route import Indices
from nfma_hardware.rig.file import Floats

# A pass of 2-opt takes time in the square of the sites, so both are limited.
_MOST_POLISHED = 3000
_PASSES = 4
_TIE_BREAK = 1e-3  # of two hops that take equally long, the one with less motion wins


def short_tour(start: Floats, sites: Floats) -> Indices:
    """An open tour from `start` (D,) through `sites` (N, D).

    Axes move at the same time, so a hop costs its longest coordinate.
    """
    if len(sites) > _MOST_POLISHED:
        return _serpentine(sites)
    points = np.vstack([start, sites]).T.copy()  # (D, 1 + N): reductions over rows are quick
    order = np.arange(len(sites) + 1)

    def hops(index: int, first: int) -> Floats:
        return _costs(points[:, first:] - points[:, index, None])

    def reverse(first: int, last: int) -> None:
        for array in (order, points):
            array[..., first : last + 1] = array[..., first : last + 1][..., ::-1].copy()

    for index in range(len(sites) - 1):  # nearest neighbour
        reverse(index + 1, index + 1 + int(hops(index, index + 1).argmin()))
    for _ in range(_PASSES):  # 2-opt: undo crossings
        before = order.copy()
        for index in range(len(sites) - 1):
            old = np.append(_costs(np.diff(points[:, index:])), 0)
            saved = old[0] + old[1:] - hops(index, index + 1)
            saved -= np.append(hops(index + 1, index + 2), 0)
            if saved.max() > 1e-12:
                reverse(index + 1, index + 1 + int(saved.argmax()))
        if (order == before).all():
            break
    return order[1:] - 1


def _costs(hops: Floats) -> Floats:
    """The cost (N,) of hops (D, N)."""
    lengths = np.abs(hops)
    return np.asarray(lengths.max(axis=0) + _TIE_BREAK * lengths.sum(axis=0))


def _serpentine(sites: Floats) -> Indices:
    along, across = sites[:, 0], sites[:, -1]
    strips = np.sqrt(len(sites) / 2)
    strip = ((across - across.min()) / (np.ptp(across) or 1) * strips).astype(int)
    return np.lexsort((np.where(strip % 2, -along, along), strip))
