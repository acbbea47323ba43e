"""How far away a traced path's source seems to be, seen from the array.

A direct or reflected path spreads from the user's image, and a scattered one from its first
scattering point. A diffracted wave is curved as from the edge across it, and as from the image
along it. It gets the mean of the two, weighted by the antennas' reach each way. Traces do not hold
the edge's direction, so it is taken to be upright or level.
"""

import numpy as np

from nfma_core.rooms.paths import Floats
from nfma_core.traces.links import Event, Link
from nfma_core.units import LIGHT_SPEED

# Unit vectors that differ by less than this count as equal; traces keep about six digits.
_SAME_DIRECTION = 2e-3


def source_distances(link: Link, start_m: Floats, extent_m: Floats) -> Floats:
    """The radius of each path's wavefront at the transmitter, (P,).

    A reflected wave spreads from the user's image, and a scattered one from where it was
    scattered. An edge's wave does the first along the edge and the second across it. One sphere
    has to stand for it, so it gets the mean of the two curvatures, each weighted by how far the
    antennas reach that way. The rows of `extent_m`, (2, 3), are the sides of their reach.
    """
    distances = link.delays_s * LIGHT_SPEED
    for path in np.flatnonzero((link.events >= Event.DIFFRACTION).any(axis=1)):
        happens = link.events[path] != Event.NONE
        events = link.events[path, happens]
        legs = np.diff([start_m, *link.corners_m[path, happens], link.end_m], axis=0)
        lengths = np.linalg.norm(legs, axis=1)
        if not (lengths > 0).all():  # without its corners, the image is all there is
            continue
        first = int(np.argmax(events >= Event.DIFFRACTION))
        near = lengths[: first + 1].sum()
        if events[first] == Event.SCATTERING:
            distances[path] = near
            continue
        scattered = np.flatnonzero(events == Event.SCATTERING)
        far = lengths[: scattered[0] + 1].sum() if scattered.size else distances[path]
        rays = legs / lengths[:, None]
        across = np.cross(_edge_seen(rays[: first + 2]), rays[0])
        weights = ((extent_m @ np.column_stack([across, np.cross(rays[0], across)])) ** 2).sum(0)
        if weights.any():
            distances[path] = 1 / np.average([1 / near, 1 / far], weights=weights)
    return distances


def _edge_seen(rays: Floats) -> Floats:
    """The direction of the edge between the last two rays, mirrored in the walls before it.

    Traces do not hold it, but a ray leaves an edge at the angle at which it came. An upright
    edge is taken if it fits that, and otherwise the one level edge that does.
    """
    turns = np.diff(rays, axis=0)
    edge = np.array([0.0, 0.0, 1.0])
    if abs(turns[-1, 2]) > _SAME_DIRECTION:
        edge = np.cross(edge, turns[-1])
    for normal in turns[-2::-1]:
        if np.linalg.norm(normal) > _SAME_DIRECTION:  # through a wall, nothing is mirrored
            edge = edge - 2 * normal * (normal @ edge) / (normal @ normal)
    return edge
