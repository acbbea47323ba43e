"""What an antenna would contribute to the fields at each of many sites, computed once."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from nfma_torch.model.physics import power_of
from nfma_torch.search.landscape import Landscape
from nfma_torch.tensors import in_chunks, pick

TILE = 8  # neighbouring sites, of which only the best is tried
_PITCH_RAD = 0.5  # of the ripple; descent does the rest
_PITCH_IN_SPACINGS = 0.3  # so that some sites lie close beside any antenna
_FEWEST_SITES = 400
_GOLDEN = (math.sqrt(5) - 1) / 2


class SiteTable(NamedTuple):
    """N sites in each of G boxes, for each of U channels."""

    sites: Tensor  # (U, G, N, 2)
    contributions: Tensor  # (U, G, N, K or 1, X)
    box_of: list[int]  # for each antenna

    @classmethod
    def over_region(cls, landscape: Landscape, most: int, generator: torch.Generator) -> Self:
        """Evenly spread sites, as fine as the ripple asks for, but at `most` so many in all."""
        region = landscape.problem.region
        boxes, box_of = region.boxes_m.unique(dim=0, return_inverse=True)
        sizes, pitch = boxes[:, 1::2] - boxes[:, ::2], _PITCH_RAD / landscape.wavenumber
        if landscape.collides:
            pitch = min(pitch, _PITCH_IN_SPACINGS * region.min_spacing_m)
        wanted = max(float((sizes / pitch).clamp_min(1).prod(-1).max()), _FEWEST_SITES)
        count = max(min(wanted, most / len(boxes)), 4 * box_of.bincount().max())
        index = torch.arange(math.ceil(count / TILE) * TILE, dtype=torch.float64)
        # A golden lattice is even in a box of any shape, and no wave repeats along it.
        shift = torch.rand((), generator=generator, dtype=torch.float64)
        places = torch.stack([index / index[-1], (index * _GOLDEN + shift) % 1], -1)
        places = torch.where((sizes[:, :1] < sizes[:, 1:])[:, None], places.flip(-1), places)
        sites = boxes[:, None, ::2] + places * sizes[:, None]
        return cls.at(landscape, sites[None], box_of.tolist())

    @classmethod
    def at(cls, landscape: Landscape, sites: Tensor, box_of: list[int]) -> Self:
        """For these sites (U or 1, G, N, 2)."""
        problem, sites = landscape.problem, sites.to(landscape.subcarriers.offsets)

        def rows(points: Tensor) -> Tensor:
            found = problem.contributions(points[:, None], landscape.subcarriers)
            return found[:, 0].transpose(1, 2).contiguous()

        points = sites.flatten(1, 2)
        size = math.prod(problem.channel.batch_shape) * problem.channel.work_per_point
        values = in_chunks(rows, points, size=max(8 * size, rows(points[:, :1]).numel()), dim=1)
        return cls(
            sites.expand(len(values), -1, -1, -1), values.unflatten(1, sites.shape[1:3]), box_of
        )

    def with_antennas_of(self, landscape: Landscape, settings: Tensor) -> Self:
        """In one shared box, also the places in these settings, which descent has refined."""
        places = settings[..., :2].flatten(1, 2)[:, None, : self.sites.shape[2] // 4]
        places = places[:, :, : places.shape[2] // TILE * TILE]
        if self.sites.shape[1] > 1 or not places.numel():  # a caller's channel needs points
            return self
        more = self.at(landscape, places, self.box_of)
        sites, values = (torch.cat(pair, 2) for pair in zip(self[:2], more[:2], strict=True))
        return self._replace(sites=sites, contributions=values)

    def strengths(self) -> Tensor:
        """Each site's log level, averaged over the users so that none is left out: (U, G, N)."""
        sizes: Tensor = torch.view_as_real(self.contributions).flatten(-2).norm(dim=-1)
        return sizes.clamp_min(1e-30).log().mean(-1)

    def benefits(self, gradients: Tensor, box: int, has_free_phases: bool) -> Tensor:
        """How much each site lowers the cost, to first order: (U, S, K, X) -> (U, S, N)."""
        values = self.contributions[:, box]
        if has_free_phases:
            return power_of(torch.einsum("uskx,unkx->uskn", gradients, values)).sqrt().sum(2)
        # Only the real part counts, which takes half the work.
        left, right = (torch.view_as_real(one.resolve_conj()) for one in (gradients.conj(), values))
        return left.flatten(2) @ right.flatten(2).mT

    def best(self, scores: Tensor, most: int) -> Self:
        """The sites of the highest `scores` (U, G, N), at `most` so many in all."""
        boxes, sites = scores.shape[1:]
        count = math.ceil(most / boxes / TILE) * TILE
        if count >= sites:
            return self
        index = scores.topk(count).indices.sort().values
        return self._replace(
            sites=pick(self.sites, index), contributions=pick(self.contributions, index)
        )
