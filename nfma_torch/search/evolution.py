"""A population of layouts: build them on strong sites, then move antennas and descend again."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.geometry.region import scatter
from nfma_torch.model.physics import phasor
from nfma_torch.search.budget import POOL, Budget
from nfma_torch.search.landscape import Landscape, Stage, lowest
from nfma_torch.search.moves import (
    RANKING_SHARPNESS,
    contributions_of,
    gradient_at,
    move_by_sampling,
    move_by_table,
)
from nfma_torch.search.table import SiteTable
from nfma_torch.tensors import pick

_FIRST_STAGE = Stage(sharpness=40, steps=32)  # a softer minimum has fewer local optima
_STAGE = Stage(sharpness=70, steps=16)  # enough to rank a basin
_REMOVED = (1 / 4, 1 / 2, 1 / 8, 3 / 4)  # of the antennas, in turn: small and large changes
_SMALLEST_GROUP, _MOST_GROUPS = 10, 3  # each group of layouts adds the overhead of a sweep
# The parents thin out to a few, over population x patience / _THINNING generations. Faster, a
# family would often drop out before it has found its best.
_FEWEST_PARENTS, _THINNING, _FEWEST_GENERATIONS = 12, 140, 4
_MOST_CHILDREN = 8  # of one parent; more are mostly alike
_TIE, _QUORUM = 1e-3, 1 / 4  # so many families at one cost have found the same optimum
_COPY = 0.7  # of a site's size, for each antenna
_DONORS = 32  # the best layouts, whose antennas' places join the table
_SHORTLIST_PARENTS = 32  # the best layouts, whose fields choose the shortlist
_SHORTLIST_EVERY = 3  # generations
_SHORTLIST_SHARPNESS = 2.0  # nearly the mean, so that the list suits any dip


class Generation(NamedTuple):
    settings: Tensor  # (U, S, M, 2 + P), the best first
    values: Tensor  # (U, S), about their objectives
    is_agreed: bool  # whether many unrelated layouts are as good as the best


class Evolution:
    """Each parent is replaced by its best child, and the weakest drop out, until few are left.

    From then on, parents and children compete alike.
    """

    def __init__(
        self,
        landscape: Landscape,
        table: SiteTable | None,
        budget: Budget,
        generator: torch.Generator,
    ) -> None:
        self._landscape, self._table, self._budget = landscape, table, budget
        self._problem, self._generator = landscape.problem, generator
        region = self._problem.region
        self._antennas, cables = region.antennas, self._problem.cables.expand(region.antennas)
        # Antennas of one kind can trade places and phases.
        traits = torch.cat([region.boxes_m.to(cables), cables[:, None]], 1)
        self._kinds = traits.unique(dim=0, return_inverse=True)[1].to(region.boxes_m.device)
        # Others cannot, so the layouts move in groups, each with its own order of antennas.
        groups = min(budget.population // _SMALLEST_GROUP, int(self._kinds.max()) + 1, _MOST_GROUPS)
        self._groups = max(groups, 1)

    def generations(self, starts: Tensor | None = None) -> Iterator[Generation]:
        """Without end."""
        landscape, population, table = self._landscape, self._budget.population, self._table
        settings = self.initial()
        if starts is not None:
            settings = torch.cat([settings, starts.to(settings)], 1)
        landscape.rescale(settings)
        settings, _ = lowest(*landscape.descend(settings, _FIRST_STAGE), population)
        landscape.rescale(settings[:, :_SHORTLIST_PARENTS])
        settings, costs = landscape.descend(settings, _STAGE._replace(steps=0))
        fewest = min(_FEWEST_PARENTS, population // 3)
        thinning = max(_FEWEST_GENERATIONS, population * self._budget.patience / _THINNING)
        for generation in itertools.count():
            thinned = min((generation + 1) / thinning, 1)
            count = round(population * (fewest / population) ** thinned)
            tied = float((costs < costs.amin(-1, keepdim=True) + _TIE).float().mean())
            settings, costs = lowest(settings, costs, count)
            yield Generation(settings, landscape.value_of(costs), tied > _QUORUM and count > fewest)
            if self._table:
                if generation % _SHORTLIST_EVERY == 0:
                    shortlist = self._shortlist(self._table, settings)
                table = shortlist.with_antennas_of(landscape, settings[:, :_DONORS])
            each = min(round(population / count), _MOST_CHILDREN)
            groups = settings.repeat(1, each, 1, 1).chunk(self._groups, 1)
            removed = max(1, round(self._antennas * _REMOVED[generation % len(_REMOVED)]))
            children = torch.cat([self._mutated(some, table, removed) for some in groups], 1)
            children, child_costs = landscape.descend(children, _STAGE)
            settings, costs = torch.cat([settings, children], 1), torch.cat([costs, child_costs], 1)
            if count > fewest:  # one from each family, or a single optimum would crowd out the rest
                costs, best = costs.unflatten(1, (-1, count)).min(1)
                families = settings.unflatten(1, (-1, count)).transpose(1, 2)
                settings = pick(families, best[..., None])[:, :, 0]
            else:
                costs = costs.masked_fill(self._is_copy(settings, costs), math.inf)

    def initial(self) -> Tensor:
        """The best of a pool of layouts, each grown from one antenna on a strong site."""
        landscape, table, population = self._landscape, self._table, self._budget.population
        landscape.rescale()
        count = POOL * population // self._groups
        if not table:
            settings = self._random(count)
            costs = landscape.cost(landscape.terms(settings), RANKING_SHARPNESS)
            return lowest(settings, costs, population)[0]
        ranked = table.strengths().argsort(descending=True)
        odds = (ranked.shape[-1] - ranked.argsort()) * self._rand(*ranked.shape[1:]).to(table.sites)
        sample = table.best(odds, self._budget.shortlist)
        pools = [self._grown(count, table, ranked, sample) for _ in range(self._groups)]
        if self._problem.free_phases and not self._problem.has_interference:
            pools.append(self._on_common_delays(pools[0][:, :population], sample))
        settings = torch.cat(pools, 1)
        costs = landscape.cost(landscape.terms(settings), RANKING_SHARPNESS)
        settings, _ = lowest(settings, costs, population)
        return move_by_table(landscape, self._shortlist(table, settings), settings, self._order())

    def _is_copy(self, settings: Tensor, costs: Tensor) -> Tensor:
        """Whether each layout stands on the sites of a better one, and so has its centroid."""
        site = min(1 / self._landscape.wavenumber, self._problem.region.min_spacing_m)
        centroids = settings[..., :2].mean(-2).double()
        is_near = torch.cdist(centroids, centroids) < _COPY * site / math.sqrt(self._antennas)
        return (is_near & (costs[:, None] < costs[..., None])).any(-1)

    def _random(self, count: int) -> Tensor:
        positions = scatter(self._problem.region, (count,), self._generator)
        phases = 2 * math.pi * self._rand(count, self._antennas, self._problem.free_phases)
        settings = torch.cat([positions, phases], -1).to(self._landscape.subcarriers.offsets)
        return settings.repeat(math.prod(self._problem.batch_shape), 1, 1, 1)

    def _grown(self, count: int, table: SiteTable, ranked: Tensor, sample: SiteTable) -> Tensor:
        """From one antenna. `ranked` (U, G, N) lists the table's sites, the strongest first."""
        order, sites, settings = self._order(), ranked.shape[-1], self._random(count)
        first, box = order[-1], table.box_of[order[-1]]
        # Half of the first antennas stand on the strongest sqrt(N) sites.
        ranks = (sites ** ((torch.arange(count) + self._rand(count)) / count) - 1).long()
        settings[:, :, first, :2] = pick(table.sites[:, box], ranked[:, box, ranks])
        return move_by_table(self._landscape, sample, settings, order, self._antennas - 1)

    def _on_common_delays(self, settings: Tensor, sample: SiteTable) -> Tensor:
        """The layouts built afresh, each for one of the delays at which the antennas hear most.

        With unequal cables or no direct path, the best of those may be rare at any one site.
        """
        landscape, count = self._landscape, sample.contributions.shape[-1]
        delays, profile = 2 * count, sample.sites.new_zeros(())
        kinds, sizes = (part.tolist() for part in self._kinds.unique(return_counts=True))
        for kind, size in zip(kinds, sizes, strict=True):
            antenna = self._kinds.tolist().index(kind)
            values = sample.contributions[:, sample.box_of[antenna]] * landscape.cables[antenna]
            profile = profile + size * torch.fft.fft(values, delays).abs().amax(1) / count
        levels, best = profile.topk(min(settings.shape[1], max(delays // 4, 1)))  # (U, K, S)
        turns = best.mT[..., None] * torch.arange(count).to(levels) / delays
        target = levels.mT[..., None] * phasor(2 * math.pi * turns)
        some = settings[:, : target.shape[1]]
        return move_by_table(landscape, sample, some, self._order(), self._antennas, target=target)

    def _mutated(self, settings: Tensor, table: SiteTable | None, removed: int) -> Tensor:
        order = (self._order() + self._order())[: self._budget.turns]
        # All layouts move the same rows, so each gets its antennas in another order.
        keys = self._kinds + self._rand(settings.shape[1], self._antennas) / 2
        rows = keys.argsort(-1)[:, self._kinds.argsort(stable=True).argsort()]
        shuffled = pick(settings, rows.to(settings.device)[None])
        if not table:
            some, count = order[:removed], self._budget.shortlist
            return move_by_sampling(self._landscape, shuffled, some, count, self._generator)
        return move_by_table(self._landscape, table, shuffled, order, removed, self._generator)

    def _shortlist(self, table: SiteTable, settings: Tensor) -> SiteTable:
        """The sites that add most in phase with any of the first few layouts."""
        landscape = self._landscape
        if table.sites.shape[1:3].numel() <= self._budget.shortlist:
            return table
        fields = contributions_of(landscape, settings[:, :_SHORTLIST_PARENTS]).sum(3)
        gradients, scores = gradient_at(landscape, fields, _SHORTLIST_SHARPNESS), []
        for box in range(table.sites.shape[1]):
            cables = landscape.cables[[box == own for own in table.box_of]]
            # Unequal cables need other sites, so each layout stands for the next antenna's.
            some = cables[torch.arange(gradients.shape[1]) % len(cables), None]
            each = table.benefits(gradients * some, box, self._problem.beams.has_free_phases)
            scores.append((each / each.abs().amax(-1, keepdim=True).clamp_min(1e-30)).amax(1))
        return table.best(torch.stack(scores, 1), self._budget.shortlist)

    def _order(self) -> list[int]:
        return torch.randperm(self._antennas, generator=self._generator).tolist()

    def _rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64)
