"""Circles round a user's foot point in the array plane, on which all paths are equal."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from nfma_core.users import outer_radius
from nfma_torch.model.physics import Wavefront

# Past this many array radii a wavefront is flat enough, and larger circles would lose precision.
FLAT_RADII = 1e5
# In half diagonals. Nearer than this to the box's middle, the direction to it would turn ever
# faster with the user, and any other direction serves as well.
_CENTRAL = 0.1
_ON_LINE = 1e-5  # relative; wide enough for a user given in float32


class Circles(NamedTuple):
    """The circles of U users, seen through one box (y_min, y_max, z_min, z_max)."""

    foot: Tensor  # (U, 2)
    height: Tensor  # of the user over the plane, (U, 1)
    box: Sequence[float]

    @classmethod
    def of(cls, wavefront: Wavefront, box: Sequence[float]) -> Self:
        far = FLAT_RADII * outer_radius(box)
        scale = far / wavefront.distance
        if wavefront.model != "far-field":
            scale = scale.clamp_max(1)
        users = (wavefront.users * scale).reshape(-1, 3)
        return cls(users[:, 1:], users[:, :1].abs(), box)

    def only(self, users: Tensor) -> "Circles":
        return Circles(self.foot[users], self.height[users], self.box)

    @property
    def walls(self) -> Tensor:
        """How far the box reaches from the foot towards +y, +z, -y and -z: (U, 4)."""
        y_min, y_max, z_min, z_max = self.box
        far_sides = self.foot.new_tensor([y_max, z_max, -y_min, -z_min])
        return far_sides - torch.cat([self.foot, -self.foot], -1)

    @property
    def to_centre(self) -> Tensor:
        """From the foot to the middle of the box: (U, 2)."""
        y_min, y_max, z_min, z_max = self.box
        return self.foot.new_tensor([(y_min + y_max) / 2, (z_min + z_max) / 2]) - self.foot

    @property
    def half_diagonal(self) -> float:
        y_min, y_max, z_min, z_max = self.box
        return math.hypot(y_max - y_min, z_max - z_min) / 2

    @property
    def heading(self) -> Tensor:
        """The angle of `to_centre`, or 0 for a foot near the middle: (U, 1)."""
        towards = self.to_centre
        central = towards.norm(dim=-1, keepdim=True) <= _CENTRAL * self.half_diagonal
        y, z = towards.split(1, -1)
        return torch.atan2(z.masked_fill(central, 0.0), y.masked_fill(central, 1.0))

    @property
    def on_mirror_line(self) -> Tensor:
        """Which feet (U,) lie on an axis or a diagonal through the box's middle."""
        y, z = self.to_centre.detach().abs().unbind(-1)
        off = torch.minimum(torch.minimum(y, z), (y - z).abs())
        return off <= _ON_LINE * (y + z + self.half_diagonal)

    def radii(self, count: int) -> Tensor:
        """Evenly from the smallest circle that touches the box to the largest: (U, count)."""
        walls = self.walls.unflatten(-1, (2, 2))
        nearest = walls.amin(-2).clamp_max(0).norm(dim=-1, keepdim=True)
        farthest = walls.amax(-2).norm(dim=-1, keepdim=True)
        share = torch.linspace(0, 1, count, dtype=walls.dtype, device=walls.device)
        radii: Tensor = nearest + share * (farthest - nearest)
        return radii

    def arcs(self, inner: Tensor, outer: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Where circles of radii `inner` (U, R) run inside the box, quadrant by quadrant.

        Gives each arc's first angle within its quadrant and its angular length, both (U, R, 4).
        With `outer`, the arcs cover those of every radius from `inner` to `outer`.
        """
        walls = self.walls[:, None, :]

        def angle(reach: Tensor, radii: Tensor) -> Tensor:
            sine = reach / radii[..., None].clamp_min(1e-30)
            # The slope of asin is infinite at 1, which would make second derivatives NaN.
            return sine.where(sine < 1, 0.0).clamp_min(0).asin().where(sine < 1, math.pi / 2)

        leaving, entering = angle(walls, inner), angle(-walls, inner if outer is None else outer)
        first = torch.maximum(math.pi / 2 - leaving, entering.roll(-3, -1))
        last = torch.minimum(math.pi / 2 - entering.roll(-2, -1), leaving.roll(-1, -1))
        return first, (last - first).clamp_min(0)

    def points(self, radii: Tensor, angles: Tensor) -> Tensor:
        """Polar coordinates (U, N) round each foot -> (U, N, 2)."""
        offsets = torch.stack([radii * angles.cos(), radii * angles.sin()], -1)
        return self.foot[:, None] + offsets
