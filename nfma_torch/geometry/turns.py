"""The turn of the whole array about its origin: pan, tilt and roll, in radians."""

import torch
from torch import Tensor

from nfma_core.elements import Turn


def rotation(turn: Tensor) -> Tensor:
    """(..., 3) -> (..., 3, 3), whose columns are the turned array's normal, y axis and z axis.

    So `points @ rotation` gives points of the room in the array's own axes.
    """
    (cos_pan, cos_tilt, cos_roll), (sin_pan, sin_tilt, sin_roll) = (
        part.unbind(-1) for part in (turn.cos(), turn.sin())
    )
    normal = torch.stack([cos_pan * cos_tilt, sin_pan * cos_tilt, sin_tilt], -1)
    level = torch.stack([-sin_pan, cos_pan, torch.zeros_like(cos_pan)], -1)
    upright = torch.linalg.cross(normal, level)
    across = cos_roll[..., None] * level + sin_roll[..., None] * upright
    return torch.stack([normal, across, torch.linalg.cross(normal, across)], -1)


def turn_limits(turn: Turn | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest turn, each (3,)."""
    turn = turn or Turn()
    lower, upper = like.new_tensor([turn.pan_deg, turn.tilt_deg, turn.roll_deg]).deg2rad().T
    return lower, upper
