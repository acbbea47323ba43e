"""Distances in the array plane, for the router. A point is the complex number y + iz."""

import numpy as np
from numpy.typing import NDArray

from nfma_hardware.rig.file import Floats

Points = NDArray[np.complex128]


def as_points(positions: Floats) -> Points:
    return np.asarray(positions[..., 0] + 1j * positions[..., 1])


def as_positions(points: Points) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def clip(points: Points, box: Floats) -> Points:
    return np.asarray(points.real.clip(box[0], box[1]) + 1j * points.imag.clip(box[2], box[3]))


def to_segments(start: Points, end: Points, points: Points) -> Floats:
    """The distance from each segment (rows) to each point (columns)."""
    along = (end - start)[:, None]
    offset = points[None, :] - start[:, None]
    fraction = (offset * along.conj()).real / np.maximum(np.abs(along) ** 2, 1e-300)
    return np.asarray(np.abs(offset - fraction.clip(0, 1) * along))


def between_segments(start: Points, end: Points) -> Floats:
    """The distance between every two segments."""
    ends = np.minimum(to_segments(start, end, start), to_segments(start, end, end))
    along = (end - start).conj()[:, None]
    sides = [(along * (points[None, :] - start[:, None])).imag for points in (start, end)]
    straddles = sides[0] * sides[1] < -1e-30  # rounding must not make one line cross itself
    return np.where(straddles & straddles.T, 0.0, np.minimum(ends, ends.T))


def closest_pair(points: Points) -> tuple[float, int, int]:
    """The least distance between two of the points, and which they are."""
    distances = np.abs(points[:, None] - points[None, :])
    np.fill_diagonal(distances, np.inf)
    first, second = divmod(int(distances.argmin()), len(points))
    return float(distances[first, second]), first, second


def closest_in_step(start: Points, end: Points) -> float:
    """The least distance between two antennas if all leave and arrive together."""
    first, second = np.triu_indices(len(start), 1)
    apart = to_segments(
        start[first] - start[second], end[first] - end[second], np.zeros(1, complex)
    )
    return float(apart.min(initial=np.inf))
