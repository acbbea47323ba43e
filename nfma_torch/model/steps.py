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


def after_step(columns: Sequence[Tensor], step_m: Tensor, centre_hz: float) -> list[Tensor]:
    """The columns (..., L) for a user who has moved by (..., 3); see `Paths.moved`."""
    azimuth, elevation, distance, delay, gain_db, phase = columns[:ARRAY_END]
    (axes, arrivals), step_m = user_end(columns), step_m[..., None, :]
    distance = distance.clamp_max(PLANE_WAVE_M)
    source, shift = user_position(azimuth, elevation, distance), (axes @ step_m[..., None])[..., 0]
    there = (source + shift).norm(dim=-1)
    # Not as a difference of two distances, which would lose a distant source's.
    longer = ((2 * source + shift) * shift).sum(-1) / (there + distance)
    longer = longer - (arrivals * step_m).sum(-1) * ~axes.flatten(-2).any(-1)
    x, y, z = (source + shift).unbind(-1)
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
