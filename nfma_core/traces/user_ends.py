"""How a traced path changes when its user takes a step."""

import numpy as np
from numpy.typing import NDArray

from nfma_core.rooms.paths import Floats
from nfma_core.traces.links import Event
from nfma_core.units import LIGHT_SPEED

# Sionna starts rays a little off their walls, so corners err by this fraction of a coordinate.
_TRACE_ERROR = 5e-6
# A normal that may be off by more than this is little better than none.
_SURE_NORMAL_RAD = 0.1
# Corners belong to a path if they give its length to this fraction; walls add a little delay.
_SAME_LENGTH = 0.01


@np.errstate(all="ignore")  # what the trace lacks becomes NaN
def user_ends(
    start_m: Floats,
    end_m: Floats,
    delays_s: Floats,
    departures: Floats,
    arrivals: Floats,
    events: NDArray[np.int64],
    corners_m: Floats,
) -> tuple[Floats, Floats]:
    """Each path's image axes (P, 3, 3) and direction of arrival (P, 3); NaN where unknown.

    A reflection's normal is the difference of the rays after and before it. The first and last
    rays are the tracer's own angles where it has them. Then the axes take the one exactly to the
    other, and noise in the corners only rolls them about the ray, which hardly changes a phase.
    """
    # A wall does not bend a ray that goes through it, and longer legs give better directions.
    bends = events > Event.TRANSMISSION
    order = np.argsort(~bends, axis=1, kind="stable")[..., None]
    corners = np.take_along_axis(np.where(bends[..., None], corners_m, end_m), order, 1)
    start, end = (np.broadcast_to(point, (len(events), 1, 3)) for point in (start_m, end_m))
    points = np.concatenate([start, corners, end], axis=1)
    legs = np.diff(points, axis=1)
    lengths = np.linalg.norm(legs, axis=2)
    fits = np.abs(lengths.sum(axis=1) / (LIGHT_SPEED * delays_s) - 1) < _SAME_LENGTH
    rays = np.where(fits[:, None, None], legs / lengths[..., None], np.nan)
    errors = _TRACE_ERROR * np.abs(points).max(axis=(1, 2))[:, None] / lengths
    last = np.arange(len(events)), bends.sum(axis=1)
    arrivals = np.where(np.isfinite(arrivals).all(axis=1, keepdims=True), arrivals, -rays[last])
    rays[:, 0], rays[last] = departures, -arrivals
    errors[:, 0] = errors[last] = _TRACE_ERROR

    axes = np.tile(np.eye(3), (len(events), 1, 1))
    for corner in range(events.shape[1]):
        turns = rays[:, corner + 1] - rays[:, corner]
        sizes = np.linalg.norm(turns, axis=1)
        normals = (turns / sizes[:, None])[..., None]
        is_sure = fits & (errors[:, corner : corner + 2].sum(axis=1) < _SURE_NORMAL_RAD * sizes)
        normals[~is_sure] = np.nan
        normals[corner >= last[1]] = 0
        axes -= 2 * axes @ normals @ normals.mT
    axes[(bends & (events != Event.REFLECTION)).any(axis=1)] = np.nan
    return axes, arrivals
