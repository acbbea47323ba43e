"""How paths change when the user takes a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nfma_core.scenario import LIGHT_SPEED
from nfma_torch.model.physics import user_position

# A wave from so far is plane to a femtometre, and its distance can still be squared in float32.
PLANE_WAVE_M = 1e12
# The columns of `Paths` (..., L): so many for the array's end, and then for the user's.
ARRAY_END, USER_END = 6, 12
_OFF_THE_POLE = 1e-12  # of the distance; on the z axis, the angles have no slope


def user_end(columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The image axes (..., L, 3, 3) and directions of arrival (..., L, 3); zeros if unknown."""
    axes, arrivals = torch.stack(list(columns[ARRAY_END:]), -1).split([9, 3], -1)
    return axes.unflatten(-1, (3, 3)), arrivals


def lacks_user_end(columns: Sequence[Tensor]) -> Tensor:
    """Which paths (..., L) carry power, and say nothing of the user's end."""
    axes, arrivals = user_end(columns)
    return ~(axes.flatten(-2).any(-1) | arrivals.any(-1)) & columns[4].isfinite()


def moved_sources(
    sources: Tensor, axes: Tensor, arrivals: Tensor, step_m: Tensor
) -> tuple[Tensor, Tensor]:
    """Where the sources (..., L, 3) are after a step (..., 3), and how much each path grows."""
    shift = torch.einsum("...lij,...j->...li", axes, step_m)
    moved = sources + shift
    # Not as a difference of two distances, which would lose a distant source's.
    longer = ((sources + moved) * shift).sum(-1) / (moved.norm(dim=-1) + sources.norm(dim=-1))
    arrivals = arrivals * ~axes.flatten(-2).any(-1, keepdim=True)
    return moved, longer - torch.einsum("...lj,...j->...l", arrivals, step_m)


def after_step(columns: Sequence[Tensor], step_m: Tensor, centre_hz: float) -> list[Tensor]:
    """The columns (..., L) for a user who has moved by (..., 3); see `Paths.moved`."""
    azimuth, elevation, distance, delay, gain_db, phase = columns[:ARRAY_END]
    distance = distance.clamp_max(PLANE_WAVE_M)
    sources = user_position(azimuth, elevation, distance)
    sources, longer = moved_sources(sources, *user_end(columns), step_m)
    there, (x, y, z) = sources.norm(dim=-1), sources.unbind(-1)
    x = x + _OFF_THE_POLE * there * ((x == 0) & (y == 0))
    moved = (
        y.atan2(x).rad2deg(),
        x.hypot(y).atan2(z).rad2deg(),
        there,
        delay + longer / LIGHT_SPEED,
        gain_db + 20 * (distance / there).log10(),
        phase - 360 * centre_hz / LIGHT_SPEED * longer,
    )
    return list(torch.broadcast_tensors(*moved, *columns[ARRAY_END:]))
