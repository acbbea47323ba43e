"""Where in each antenna's box the path to a user is shortest, longest or a given length.

Wavefronts have users (..., 3); boxes are their corners `lower` and `upper`, each (M, 2).
"""

import torch
from torch import Tensor

from nfma_torch.geometry.region import corners
from nfma_torch.model.physics import Wavefront

_TINY = 1e-30


def extreme_points(wavefront: Wavefront, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The points of each box with the shortest and with the longest path, each (..., M, 2).

    The level is convex, so it is highest at a corner, and lowest on an edge or where it is flat.
    """
    starts = corners(lower, upper)
    sides = (starts.roll(-1, 0) - starts).flatten(0, 1)
    starts = starts.flatten(0, 1)
    bend, slope = _along(wavefront, starts, sides)
    on_edges = starts + (-slope / bend.clamp_min(_TINY)).clamp(0, 1)[..., None] * sides
    flat = wavefront.users[..., None, 1:]
    if wavefront.model == "fresnel":
        flat = flat / (1 - wavefront.direction.square().sum(-1, keepdim=True)).clamp_min(_TINY)
    lows = torch.cat([on_edges, flat.clamp(lower, upper)], -2)

    def best(points: Tensor, sign: int) -> Tensor:
        levels = sign * wavefront.level(points).unflatten(-1, (-1, len(lower)))
        options: Tensor = points.expand(*levels.shape[:-2], -1, 2).unflatten(-2, (-1, len(lower)))
        return options.take_along_dim(levels.argmax(-2, keepdim=True)[..., None], -3)[..., 0, :, :]

    return best(lows, -1), best(starts, 1)


def point_with_length(
    wavefront: Wavefront, nearest: Tensor, farthest: Tensor, lengths: Tensor
) -> Tensor:
    """The point between each box's extreme points whose path is closest to `lengths` (..., M)."""
    lengths = lengths.clamp(wavefront.path_lengths(nearest), wavefront.path_lengths(farthest))
    rise = (wavefront.level_of(lengths) - wavefront.level(nearest)).clamp_min(0)
    span = farthest - nearest
    bend, slope = _along(wavefront, nearest, span)
    share = rise / (slope + (slope.square() + bend * rise).clamp_min(0).sqrt()).clamp_min(_TINY)
    return nearest + share.clamp(0, 1)[..., None] * span


def slide_to_length(
    wavefront: Wavefront, points: Tensor, lengths: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """Move points inside their boxes, straight across the contours, towards `lengths` (..., M)."""
    for _ in range(3):  # Newton's method
        excess = (wavefront.path_lengths(points) - lengths)[..., None]
        slopes = wavefront.slopes(points)
        slopes = slopes * torch.where(slopes * excess > 0, points > lower, points < upper)
        step = excess * slopes / slopes.square().sum(-1, keepdim=True).clamp_min(_TINY)
        points = (points - step).clamp(lower, upper)
    return points


def _along(wavefront: Wavefront, origin: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """a and b in level(origin + s span) = level(origin) + 2 b s + a s^2."""
    bend = (wavefront.bend(span) * span).sum(-1)
    return bend, ((wavefront.bend(origin) - wavefront.direction) * span).sum(-1)
