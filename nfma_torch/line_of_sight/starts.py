"""Starting layouts for the search. They lie in the boxes but may break the spacing.

With a batch of users (U, 1, K, 3), layouts are (U, S, M, 2); otherwise (S, M, 2).
"""

import math

import torch
from torch import Tensor

from nfma_torch.geometry.descent import descend
from nfma_torch.geometry.lattices import ROW_GAP
from nfma_torch.geometry.region import can_collide, diagonal, hull
from nfma_torch.line_of_sight.contours import extreme_points, point_with_length, slide_to_length
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.physics import Wavefront
from nfma_torch.tensors import pick

_POOL = 4  # starts that are scored for each one that is followed


class Starts:
    def __init__(self, problem: LineOfSight, generator: torch.Generator) -> None:
        self._problem, self._generator = problem, generator
        self._lower, self._upper = problem.region.bounds(problem.users)
        self._antennas, self._spacing = problem.region.antennas, problem.region.min_spacing_m
        self._batch = problem.users.shape[:-3]
        self.can_collide = can_collide(problem.region)

    def promising(self, count: int) -> Tensor:
        """About `count` starts: the best few of each family."""
        problem, each = self._problem, max(1, count // 3)
        pools = [self.common_length(_POOL * each), self.common_phase(_POOL * each)]
        if self.can_collide:
            pools = [torch.cat(pools, -3), self.clusters(8 * _POOL * each)]
        subcarriers = problem.search_subcarriers()
        chosen = [
            pick(pool, problem.terms(pool, None, subcarriers).amin(-1).topk(each).indices)
            for pool in pools
        ]
        chosen.append(self.clouds(each))  # unsorted, since their first score says little
        if problem.users.shape[-2] > 1:
            chosen.append(self.gathered(max(1, each // 2)))
        return torch.cat(chosen, -3)

    def common_length(self, count: int) -> Tensor:
        """Each antenna as near as its box allows to one path length to the first user."""
        return self._on_contours(count, wrap=False)

    def common_phase(self, count: int) -> Tensor:
        """The same, but whole turns of phase at some subcarrier apart count as equal."""
        return self._on_contours(count, wrap=True)

    def clouds(self, count: int) -> Tensor:
        """Random clouds of every size from a tight bunch to the whole region."""
        tight = 0.4 * self._spacing * math.sqrt(self._antennas)
        size = tight * (max(diagonal(self._problem.region) / tight, 1.0)) ** self._rand(count, 1, 1)
        centres = self._centres(count)
        low = (centres - size).clamp(self._lower, self._upper)
        high = (centres + size).clamp(self._lower, self._upper)
        return self._for_each_user(low + self._rand(count, self._antennas, 2) * (high - low))

    def gathered(self, count: int) -> Tensor:
        """Clouds drawn together by the variance of their paths, which has no sidelobes."""
        problem, size = self._problem, diagonal(self._problem.region)
        weights = self._rand(count, problem.users.shape[-2]) / size**2

        def variance(layouts: Tensor) -> Tensor:
            return (weights * problem.path_lengths(layouts).var(-1, correction=0)).sum(-1)

        limits = self._lower, self._upper
        return descend(variance, self.clouds(count), *limits, steps=12, first_step=size / 10)[0]

    def clusters(self, count: int) -> Tensor:
        """The sites of a turned and shifted hexagonal lattice whose paths are most alike."""
        side = 3 * math.isqrt(self._antennas) + 3
        index = torch.arange(side * side, device=self._lower.device)
        row, column = (index // side - side // 2).double(), (index % side - side // 2).double()
        lattice = torch.complex(column + row % 2 / 2, row * ROW_GAP) * self._spacing * (1 + 1e-9)
        # A third of the lattices lie along the walls, where they pack best.
        turn = self._rand(count, 1) * 2
        turn = torch.where(self._rand(count, 1) < 1 / 3, turn.floor(), turn) * math.pi / 6
        centres = self._centres(count)
        sites = centres + torch.view_as_real(lattice * torch.polar(torch.ones_like(turn), turn))

        wavefront = self._problem.wavefront
        focus = centres + (self._rand(count, 1, 2) - 0.5) * self._spacing
        misses = wavefront.path_lengths(sites[:, None]) - wavefront.path_lengths(focus[:, None])
        cost = (self._rand(count, misses.shape[-2], 1).square() * misses.square()).sum(-2)
        outside = (sites - sites.clamp(self._lower.amin(0), self._upper.amax(0))).norm(dim=-1)
        chosen = (cost + 1e6 * outside).topk(self._antennas, largest=False).indices.sort().values
        return pick(self._for_each_user(sites), chosen).clamp(self._lower, self._upper)

    def _on_contours(self, count: int, wrap: bool) -> Tensor:
        problem, lower, upper = self._problem, self._lower, self._upper
        wavefront = Wavefront(problem.users[..., 0, :], problem.wavefront.model)
        nearest, farthest = extreme_points(wavefront, lower, upper)
        short, long = (
            wavefront.path_lengths(points) + problem.cables for points in (nearest, farthest)
        )
        # Only between these two can a common length do better than its neighbours.
        ends = short.amax(-1, keepdim=True), long.amin(-1, keepdim=True)
        strata = torch.arange(count, device=lower.device)[:, None] + self._rand(count, 1)
        lengths = ends[0] + strata / count * (ends[1] - ends[0])
        if wrap and problem.edge:
            period = 2 * math.pi / (problem.edge * (1 - 0.5 * self._rand(count, 1).square()))
            lengths = lengths + period * (((short + long) / 2 - lengths) / period).round()
        lengths = lengths.clamp(short, long) - problem.cables
        points = point_with_length(wavefront, nearest, farthest, lengths)
        if not self.can_collide:
            return points
        # Antennas that share a box would all stand on one spot: spread them along the contour.
        anywhere = lower + self._rand(count, self._antennas, 2) * (upper - lower)
        points = points.lerp(anywhere, (2 * self._rand(count, 1, 1)).clamp_max(1))
        return slide_to_length(wavefront, points, lengths, lower, upper)

    def _centres(self, count: int) -> Tensor:
        box = self._lower.new_tensor(hull(self._problem.region))
        return box[::2] + self._rand(count, 1, 2) * (box[1::2] - box[::2])

    def _for_each_user(self, layouts: Tensor) -> Tensor:
        return layouts.expand(*self._batch, *layouts.shape)

    def _rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64).to(self._lower)
