"""What an antenna would add to the fields at each of many sites, computed once."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from nfma_torch.search.landscape import Landscape
from nfma_torch.tensors import pick

TILE = 8  # neighbouring sites, of which only the best is tried
_PITCH_RAD = 0.5  # of the ripple; descent does the rest
_FEWEST_SITES = 400
_WAVES_AT_ONCE = 2**15
_GOLDEN = (math.sqrt(5) - 1) / 2


class SiteTable(NamedTuple):
    """N sites in each of G boxes, for each of U channels."""

    sites: Tensor  # (U, G, N, 2)
    shares: Tensor  # (U, G, N, K or 1, X)
    box_of: list[int]  # for each antenna

    @classmethod
    def over_region(cls, landscape: Landscape, most: int, generator: torch.Generator) -> Self:
        """Evenly spread sites, as fine as the ripple asks for, but at `most` so many in all."""
        region = landscape.problem.region
        boxes, box_of = region.boxes_m.unique(dim=0, return_inverse=True)
        sizes = boxes[:, 1::2] - boxes[:, ::2]
        wanted = float((sizes * (landscape.ripple / _PITCH_RAD)).clamp_min(1).prod(-1).max())
        count = max(min(max(wanted, _FEWEST_SITES), most / len(boxes)), 4 * box_of.bincount().max())
        index = torch.arange(math.ceil(count / TILE) * TILE, dtype=torch.float64)
        # A golden lattice is even in a box of any shape, and no wave repeats along it.
        shift = torch.rand((), generator=generator, dtype=torch.float64)
        places = torch.stack([index / index[-1], (index * _GOLDEN + shift) % 1], -1)
        places = torch.where((sizes[:, :1] < sizes[:, 1:])[:, None], places.flip(-1), places)
        return cls.at(landscape, boxes[:, None, ::2] + places * sizes[:, None], box_of.tolist())

    @classmethod
    def at(cls, landscape: Landscape, sites: Tensor, box_of: list[int]) -> Self:
        """For these sites (G, N, 2)."""
        points = sites.flatten(0, 1).to(landscape.subcarriers.offsets)
        at_once = _WAVES_AT_ONCE // landscape.problem.channel.work_per_point
        first = landscape.shares(points[None, None, :1])
        at_once = max(TILE, at_once // len(first))
        shares = first.new_empty(len(first), len(points), first.shape[2], first.shape[-1])
        for some, rows in zip(points.split(at_once), shares.split(at_once, 1), strict=True):
            rows.copy_(landscape.shares(some[None, None])[:, 0].transpose(1, 2))
        points = points.view(sites.shape).expand(len(shares), *sites.shape)
        return cls(points, shares.unflatten(1, sites.shape[:2]), box_of)

    def with_antennas_of(self, landscape: Landscape, settings: Tensor) -> Self:
        """In one shared box, also the places in these settings, which descent has refined."""
        places = settings[..., :2].flatten(1, 2)[:, None, : self.sites.shape[2] // 4]
        places = places[:, :, : places.shape[2] // TILE * TILE]
        if self.sites.shape[1] > 1 or not places.numel():  # a caller's channel needs points
            return self
        shares = landscape.shares(places).transpose(2, 3)
        return self._replace(
            sites=torch.cat([self.sites, places], 2), shares=torch.cat([self.shares, shares], 2)
        )

    def strengths(self) -> Tensor:
        """Each site's RMS share, multiplied over the users so that none is left out: (U, G, N)."""
        sizes: Tensor = torch.view_as_real(self.shares).flatten(-2).norm(dim=-1)
        return sizes.clamp_min(1e-30).log().mean(-1)

    def worth(self, pulls: Tensor, box: int, has_free_phases: bool) -> Tensor:
        """How much each site lowers the cost, to first order: pulls (U, S, K, X) -> (U, S, N)."""
        shares = self.shares[:, box]
        if has_free_phases:
            sums = torch.einsum("uskx,unkx->uskn", pulls, shares)
            return (sums.real.square() + sums.imag.square()).sqrt().sum(2)
        # Only the real part counts, which takes half the work.
        left, right = (torch.view_as_real(part.resolve_conj()) for part in (pulls.conj(), shares))
        return left.flatten(2) @ right.flatten(2).mT

    def best(self, scores: Tensor, most: int) -> Self:
        """The sites of the highest `scores` (U, G, N), at `most` so many in all."""
        boxes, sites = scores.shape[1:]
        count = math.ceil(most / boxes / TILE) * TILE
        if count >= sites:
            return self
        index = scores.topk(count).indices.sort().values
        return self._replace(sites=pick(self.sites, index), shares=pick(self.shares, index))
