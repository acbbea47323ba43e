"""The feasible set: a box for each antenna and a minimum spacing, eqs. (4a) and (4b)."""

import math
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.geometry.descent import descend
from nfma_torch.geometry.lattices import densest, edge_to_edge
from nfma_torch.geometry.spacing import box_gaps, largest_shortfall, overlap
from nfma_torch.tensors import TensorLike, as_positions, as_real

FEASIBLE_M = 1e-9
# Solvers keep to this, which leaves room for the rounding of whoever checks them.
STRICTLY_FEASIBLE_M = 2e-10

_ALL_BOX_PAIRS_UP_TO = 1024
# Of the spacing. Rounding excuses no more than this, however large the boxes.
_MOST_ROUNDING = 0.01


class Region:
    """Where M antennas may stand: the constraints of eqs. (4a) and (4b).

    With t_m = [y_m, z_m]::

        y_min_m <= y_m <= y_max_m  and  z_min_m <= z_m <= z_max_m
        |t_m - t_s| >= min_spacing_m  for all s != m

    The methods follow the layouts' dtype and device; half precision becomes float32.

    Args:
        boxes_m: y_min, y_max, z_min, z_max in metres, shape (M, 4). A rail is a box of no height.
        min_spacing_m: The least distance between two antennas, in metres.

    Example:
        >>> rails = nt.Region([[-0.1, 0.1, 0, 0], [-0.1, 0.1, 0.05, 0.05]], min_spacing_m=0.01)
        >>> rails.grid().tolist()
        [[0.0, 0.0], [0.0, 0.05]]
    """

    def __init__(self, boxes_m: TensorLike, min_spacing_m: float) -> None:
        boxes = as_real(boxes_m, "boxes_m").detach().to("cpu", torch.float64, copy=True)
        if boxes.ndim != 2 or boxes.shape[1] != 4 or not len(boxes):
            raise InputError(f"boxes_m must have shape (antennas, 4); got {tuple(boxes.shape)}")
        if not boxes.isfinite().all() or (boxes[:, ::2] > boxes[:, 1::2]).any():
            raise InputError("each box must be finite [y_min, y_max, z_min, z_max], in that order")
        if not 0 < min_spacing_m < math.inf:
            raise InputError(f"min_spacing_m must be positive and finite, not {min_spacing_m}")
        self.boxes_m = boxes
        self.min_spacing_m = float(min_spacing_m)

    @classmethod
    def square(cls, antennas: int, side_m: float, min_spacing_m: float) -> Self:
        """The paper's region: one square for all antennas, centred on the origin.

        Args:
            antennas: The number of antennas, M.
            side_m: The square's side, in metres.
            min_spacing_m: The least distance between two antennas, in metres.

        Returns:
            The region.

        Example:
            >>> nt.Region.square(4, 0.2, 0.005).boxes_m[0].tolist()
            [-0.1, 0.1, -0.1, 0.1]
        """
        return cls([[-side_m / 2, side_m / 2] * 2] * antennas, min_spacing_m)

    @classmethod
    def from_scenario(cls, scenario: Scenario) -> Self:
        """The region of a scenario's array.

        Args:
            scenario: Gives the boxes and the spacing.

        Returns:
            The region.

        Example:
            >>> nt.Region.from_scenario(nt.Scenario.published(antennas=4)).antennas
            4
        """
        return cls(scenario.array.reach_m, scenario.array.min_spacing_m)

    def __repr__(self) -> str:
        return f"Region(antennas={self.antennas}, min_spacing_m={self.min_spacing_m:g})"

    @property
    def antennas(self) -> int:
        """The number of antennas, M."""
        return len(self.boxes_m)

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The corners of each antenna's box.

        Args:
            like: A tensor of any shape, which gives the dtype and the device.

        Returns:
            The lowest and the highest `[y, z]` in metres, each of shape (M, 2).

        Example:
            >>> positions = torch.tensor([[0.0, 3.0]])
            >>> positions.clamp(*nt.Region.square(1, 1.0, 0.005).bounds(positions)).tolist()
            [[0.0, 0.5]]
        """
        # A copy, since autograd cannot save a tensor that was made under inference mode.
        boxes = self.boxes_m.to(as_real(like, "like"), copy=True)
        return boxes[:, ::2], boxes[:, 1::2]

    def violation(self, positions: TensorLike) -> Tensor:
        """How far each layout is from feasible, with its gradient.

        It is the most that a coordinate lies outside its box, or that a pair is short of the
        spacing.

        Args:
            positions: `[y, z]` in metres, shape (..., M, 2).

        Returns:
            Metres, shape (...): 0 for a feasible layout, and infinite for one that holds NaN.

        Example:
            >>> nt.Region.square(2, 1.0, 0.25).violation([[0, 0], [0.125, 0]]).item()
            0.125
        """
        positions = as_positions(positions, self.antennas)
        lower, upper = self.bounds(positions)
        outside = torch.maximum(lower - positions, positions - upper).amax((-2, -1))
        breach = torch.maximum(outside, largest_shortfall(positions, self.min_spacing_m))
        return breach.nan_to_num(math.inf, math.inf)

    def contains(self, positions: TensorLike) -> Tensor:
        """Whether each layout's `violation` is within 1e-9 m, or within the rounding of float32.

        Args:
            positions: `[y, z]` in metres, shape (..., M, 2).

        Returns:
            Booleans, shape (...).

        Example:
            >>> region = nt.Region.square(2, 0.2, 0.005)
            >>> region.contains([[[0, 0], [0.01, 0]], [[0, 0], [0.001, 0]]]).tolist()
            [True, False]
        """
        breach = self.violation(positions)
        rounding = 4 * torch.finfo(breach.dtype).eps * float(self.boxes_m.abs().max())
        return breach <= max(FEASIBLE_M, min(rounding, _MOST_ROUNDING * self.min_spacing_m))

    def project(self, positions: TensorLike) -> Tensor:
        """A feasible layout near each given one: clamped to the boxes, then pushed apart.

        The set is not convex, so this need not be the nearest.

        Args:
            positions: `[y, z]` in metres, shape (..., M, 2).

        Returns:
            Metres, shape (..., M, 2), without gradient. `LayoutProjection` has one.

        Example:
            >>> region = nt.Region.square(4, 0.2, 0.005)
            >>> region.contains(region.project(torch.zeros(4, 2))).item()
            True
        """
        positions = as_positions(positions, self.antennas).detach()
        if not positions.isfinite().all():
            raise InputError("positions hold NaN or infinity, so they cannot be projected")
        moved, feasible = separate(self, positions.double())
        if not has_one_box(self):
            _limit_pushes(self, positions.double(), moved, feasible)
        if not feasible.all():
            moved = torch.where(feasible[..., None, None], moved, _approach(self, positions))
        return moved.to(positions.dtype)

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """Random feasible layouts: drawn evenly from the boxes, then projected.

        Args:
            count: The number of layouts, N.
            seed: Fixes the draw.

        Returns:
            `[y, z]` in metres, shape (N, M, 2), in float64.

        Example:
            >>> nt.Region.square(4, 0.2, 0.005).sample(10).shape
            torch.Size([10, 4, 2])
        """
        return self.project(scatter(self, (count,), torch.Generator().manual_seed(seed)))

    def grid(self) -> Tensor:
        """The solvers' default start: box centres, and an edge-to-edge grid in a shared box.

        Returns:
            A feasible layout in metres, shape (M, 2), in float64.

        Example:
            >>> nt.Region.square(4, 0.2, 0.005).grid().tolist()
            [[-0.1, -0.1], [0.1, -0.1], [-0.1, 0.1], [0.1, 0.1]]
        """
        return self._grid.clone()

    @cached_property
    def _grid(self) -> Tensor:
        layout = (self.boxes_m[:, ::2] + self.boxes_m[:, 1::2]) / 2
        for members in sharing_a_box(self):
            box, count = self.boxes_m[members[0]].tolist(), len(members)
            points = edge_to_edge(box, count)
            if largest_shortfall(points, self.min_spacing_m) > STRICTLY_FEASIBLE_M:
                sites = densest(box, self.min_spacing_m)
                if len(sites) >= count:
                    points = sites[torch.arange(count) * len(sites) // count]
            layout[members] = points
        tries, feasible = separate(self, layout[None])
        if not feasible.any():
            attempts = (max(1, min(64, 4096 // self.antennas)),)
            tries, feasible = separate(
                self, scatter(self, attempts, torch.Generator().manual_seed(0))
            )
        if not feasible.any():
            raise InputError(
                f"found no way to fit {self.antennas} antennas in their boxes at "
                f"min_spacing_m = {self.min_spacing_m:g}; "
                "use fewer antennas, a smaller spacing or more room"
            )
        return tries[feasible][0]


def hull(region: Region) -> list[float]:
    """The smallest box that holds every box."""
    low, high = region.boxes_m.amin(0).tolist(), region.boxes_m.amax(0).tolist()
    return [low[0], high[1], low[2], high[3]]


def corners(lower: Tensor, upper: Tensor) -> Tensor:
    """(..., 2) twice -> (4, ..., 2), in order round the box."""
    mixed = lower.new_tensor([1, 0], dtype=torch.bool)
    return torch.stack([lower, upper.where(mixed, lower), upper, lower.where(mixed, upper)])


def diagonal(region: Region) -> float:
    """The region's size in metres; never less than the spacing, so that it can divide."""
    box = hull(region)
    return max(math.hypot(box[1] - box[0], box[3] - box[2]), region.min_spacing_m)


def can_move(region: Region) -> bool:
    return bool((region.boxes_m[:, ::2] < region.boxes_m[:, 1::2]).any())


def has_one_box(region: Region) -> bool:
    return bool((region.boxes_m == region.boxes_m[0]).all())


def sharing_a_box(region: Region) -> list[Tensor]:
    """The indices of each group of two or more antennas that have the same box."""
    if has_one_box(region):
        return [torch.arange(region.antennas)] if region.antennas > 1 else []
    _, group, sizes = region.boxes_m.unique(dim=0, return_inverse=True, return_counts=True)
    groups = group.argsort(stable=True).split(sizes.tolist())
    return [members for members in groups if len(members) > 1]


def colliding_pairs(region: Region) -> Tensor:
    """The pairs (P, 2) whose boxes alone do not keep the spacing. Takes M x M memory."""
    each = torch.arange(region.antennas)
    gaps = box_gaps(*region.bounds(region.boxes_m), each[:, None], each)
    return (gaps < region.min_spacing_m - STRICTLY_FEASIBLE_M).triu(1).nonzero()


def can_collide(region: Region) -> bool:
    """False only if the boxes alone keep the spacing."""
    if has_one_box(region):
        return region.antennas > 1
    if region.antennas <= _ALL_BOX_PAIRS_UP_TO:
        return len(colliding_pairs(region)) > 0
    # Past that, only parallel rails are recognised.
    lower, upper = (corner.sort(0).values for corner in region.bounds(region.boxes_m))
    apart = lower[1:] - upper[:-1] >= region.min_spacing_m - STRICTLY_FEASIBLE_M
    return not apart.all(0).any()


def scatter(region: Region, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Layouts (*batch, M, 2) drawn evenly from the boxes, with no regard for the spacing."""
    lower, upper = region.bounds(region.boxes_m)
    fraction = torch.rand((*batch, *lower.shape), generator=generator, dtype=lower.dtype)
    return lower + fraction * (upper - lower)


def separate(
    region: Region, positions: Tensor, steps: int = 400, max_push_m: float = math.inf
) -> tuple[Tensor, Tensor]:
    """Clamp and push apart float64 layouts; also tells which of them became feasible.

    No coordinate is pushed further than `max_push_m`.
    """
    lower, upper = region.bounds(positions)
    spacing = region.min_spacing_m
    layouts = positions.detach().clamp(lower, upper).reshape(-1, region.antennas, 2)
    lower, upper = (layouts - max_push_m).maximum(lower), (layouts + max_push_m).minimum(upper)
    shortfall = largest_shortfall(layouts, spacing)
    # Aiming past the spacing ends sooner; the last try is for regions with no room to spare.
    for margin in (1e-6, 1e-4, 1e-2, 0.0):
        stuck = shortfall > STRICTLY_FEASIBLE_M
        if not stuck.any():
            break
        # Antennas on one spot, or in line across their rails, have no direction to part in.
        noise = scatter(region, (), torch.Generator().manual_seed(0)).to(layouts)
        nudge = (noise - layouts[stuck]) * shortfall[stuck, None, None] / diagonal(region)
        layouts[stuck], _ = descend(
            partial(overlap, spacing=spacing * (1 + margin)),
            layouts[stuck] + 0.01 * nudge,
            lower[stuck],
            upper[stuck],
            steps=steps,
            first_step=float(shortfall.max()) / 2,
            tolerance=max(margin, 1e-10) ** 2 / 100,
            relative_tolerance=0.02,  # it has jammed
        )
        shortfall = largest_shortfall(layouts, spacing)
    feasible = shortfall <= STRICTLY_FEASIBLE_M
    return layouts.reshape(positions.shape), feasible.reshape(positions.shape[:-2])


def _limit_pushes(region: Region, targets: Tensor, moved: Tensor, feasible: Tensor) -> None:
    """In `moved`, redo with shorter pushes the layouts that had an antenna pushed past the spacing.

    Across parallel rails the push starts on a ridge, and its steps can throw antennas far.
    """
    pushes = (moved - targets.clamp(*region.bounds(targets))).abs().amax((-2, -1))
    thrown = feasible & (pushes > region.min_spacing_m)
    if thrown.any():
        held, freed = separate(region, targets[thrown], max_push_m=region.min_spacing_m)
        moved[thrown] = torch.where(freed[:, None, None], held, moved[thrown])


def _approach(region: Region, targets: Tensor) -> Tensor:
    """Walk from the grid towards layouts that jammed, as far as the spacing allows."""
    layouts = region.grid().to(targets.device).expand(targets.shape)
    for fraction in (0.5, 0.25, 0.1):
        moved, feasible = separate(region, layouts + fraction * (targets - layouts))
        layouts = torch.where(feasible[..., None, None], moved, layouts)
    return layouts
