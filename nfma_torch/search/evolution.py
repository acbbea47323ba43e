"""Basin hopping: build layouts from strong sites, then lift antennas out and descend again."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from nfma_torch.geometry.region import scatter
from nfma_torch.model.physics import phasor
from nfma_torch.search.budget import POOL, Budget
from nfma_torch.search.landscape import ROUGH, Landscape, lowest
from nfma_torch.search.moves import RANKING_SHARPNESS, move_antennas
from nfma_torch.search.table import SiteTable
from nfma_torch.tensors import pick

_STEPS = 16  # enough to rank a basin, which is all that a generation needs
_FIRST_SHARPNESS = 40.0  # it rises to that of `ROUGH`; a soft minimum has fewer local optima
_MOST_LIFTED = 3
_SMALLEST_GROUP, _MOST_GROUPS = 10, 3  # each group of layouts adds the overhead of a sweep
_THINNING = 4  # of the lines, from the first generation to the last
_LENDING_LINES = 32  # whose antennas' places join the table
_ADVISERS = 8  # lines whose fields choose the shortlist
_SHORTLIST_EVERY = 3  # generations
_SHORTLIST_SHARPNESS = 2.0  # nearly the mean, so that the list suits any dip


class Hopping:
    """Each line of descent keeps its best child. Their number shrinks, and the best breed more."""

    def __init__(
        self, landscape: Landscape, table: SiteTable, budget: Budget, generator: torch.Generator
    ) -> None:
        self._landscape, self._table, self._budget = landscape, table, budget
        self._problem, self._generator = landscape.problem, generator
        self._antennas = self._problem.region.antennas
        cables = self._problem.cables.cpu().expand(self._antennas)
        boxes = torch.tensor(table.box_of, dtype=cables.dtype)
        # Antennas of one kind can trade places and phases.
        self._kinds = torch.stack([boxes, cables], 1).unique(dim=0, return_inverse=True)[1]
        # Others cannot, so the layouts move in groups, each with its own order of antennas.
        groups = min(budget.population // _SMALLEST_GROUP, int(self._kinds.max()) + 1, _MOST_GROUPS)
        self._orders = max(groups, 1)

    def evolve(self, starts: Tensor | None = None) -> Iterator[Tensor]:
        """Yields the lines' settings (U, S, M, 2 + P) after each generation."""
        landscape, budget = self._landscape, self._budget
        settings = self.built()
        if starts is not None:
            settings = torch.cat([settings, starts.to(settings)], 1)
        landscape.rescale(settings)
        settings, _ = landscape.relax(settings, _FIRST_SHARPNESS, 2 * _STEPS)
        for generation in range(budget.generations):
            done = (generation + 1) / budget.generations
            sharpness = _FIRST_SHARPNESS * (ROUGH.sharpness / _FIRST_SHARPNESS) ** done
            lines = round(
                budget.population ** (1 - done) * max(2, budget.population / _THINNING) ** done
            )
            landscape.rescale(settings)
            settings, costs = lowest(*landscape.relax(settings, sharpness, 0), lines)
            if generation % _SHORTLIST_EVERY == 0:
                shortlist = self._shortlist(settings[:, :_ADVISERS])
            table = shortlist.with_antennas_of(landscape, settings[:, :_LENDING_LINES])

            children = settings.repeat(1, max(1, round(budget.population / lines)), 1, 1)
            lifted = 1 + generation % min(_MOST_LIFTED, self._antennas)
            groups = children.chunk(self._orders, 1)
            children = torch.cat([self._mutated(some, table, lifted) for some in groups], 1)
            children, child_costs = landscape.relax(children, sharpness, _STEPS)

            families = torch.cat([settings, children], 1).unflatten(1, (-1, lines)).transpose(1, 2)
            costs, best = torch.cat([costs, child_costs], 1).unflatten(1, (-1, lines)).min(1)
            settings = pick(families, best[..., None])[:, :, 0]
            yield settings

    def built(self) -> Tensor:
        """Layouts grown from one antenna each, whose site sets the delay that the rest follow."""
        landscape, table, population = self._landscape, self._table, self._budget.population
        ranked = table.strengths().argsort(descending=True)
        draws = (ranked.shape[-1] - ranked.argsort()) * self._rand(*ranked.shape[1:]).to(
            table.sites
        )
        sample = table.best(draws, self._budget.shortlist)
        landscape.rescale_to_strength()
        count = POOL * population // self._orders
        pools = [self._grown(count, ranked, sample) for _ in range(self._orders)]
        if self._problem.free_phases and not self._problem.has_interference:
            pools.append(self._on_common_delays(pools[0][:, :population], sample))
        settings = torch.cat(pools, 1)
        costs = landscape.cost(landscape.fields(settings), RANKING_SHARPNESS)
        settings, _ = lowest(settings, costs, population)
        shortlist = self._shortlist(settings[:, :_ADVISERS])
        return move_antennas(landscape, shortlist, settings, self._order())

    def _grown(self, count: int, ranked: Tensor, sample: SiteTable) -> Tensor:
        """From one antenna. `ranked` (U, G, N) lists the table's sites, the strongest first."""
        order, sites = self._order(), ranked.shape[-1]
        lead, box = order[-1], self._table.box_of[order[-1]]
        # Half of the leads come from the strongest sqrt(N) sites.
        ranks = (sites ** ((torch.arange(count) + self._rand(count)) / count) - 1).long()
        leads = pick(self._table.sites[:, box], ranked[:, box, ranks])
        positions = scatter(self._problem.region, (count,), self._generator)
        phases = 2 * math.pi * self._rand(count, self._antennas, self._problem.free_phases)
        settings = torch.cat([positions, phases], -1).to(leads).repeat(len(leads), 1, 1, 1)
        settings[:, :, lead, :2] = leads
        return move_antennas(self._landscape, sample, settings, order, self._antennas - 1)

    def _on_common_delays(self, settings: Tensor, sample: SiteTable) -> Tensor:
        """The layouts built afresh, each for one of the delays at which the antennas hear most.

        With unequal cables or no direct path, the best of those may be rare at any one site.
        """
        landscape, subcarriers = self._landscape, sample.shares.shape[-1]
        delays, heard = 2 * subcarriers, sample.sites.new_zeros(())
        kinds, sizes = (part.tolist() for part in self._kinds.unique(return_counts=True))
        for kind, size in zip(kinds, sizes, strict=True):
            antenna = self._kinds.tolist().index(kind)
            shares = sample.shares[:, sample.box_of[antenna]] * landscape.cables[antenna]
            heard = heard + size * torch.fft.fft(shares, delays).abs().amax(1) / subcarriers
        levels, best = heard.topk(min(settings.shape[1], max(delays // 4, 1)))  # (U, K, S)
        turns = best.mT[..., None] * torch.arange(subcarriers).to(levels) / delays
        guide = levels.mT[..., None] * phasor(2 * math.pi * turns)
        some = settings[:, : guide.shape[1]]
        return move_antennas(landscape, sample, some, self._order(), self._antennas, guide=guide)

    def _mutated(self, settings: Tensor, table: SiteTable, lifted: int) -> Tensor:
        order = (self._order() + self._order())[: self._budget.turns]
        shuffled = self._shuffled(settings)
        return move_antennas(self._landscape, table, shuffled, order, lifted, self._generator)

    def _shortlist(self, settings: Tensor) -> SiteTable:
        """The sites that add most in phase with any of these layouts."""
        landscape, table = self._landscape, self._table
        if table.sites.shape[1:3].numel() <= self._budget.shortlist:
            return table
        pulls = landscape.pull(landscape.fields(settings), _SHORTLIST_SHARPNESS)
        scores = []
        for box in range(table.sites.shape[1]):
            cables = landscape.cables[[box == own for own in table.box_of]]
            # Unequal cables need other sites, so each layout stands for the next antenna's.
            some = cables[torch.arange(pulls.shape[1]) % len(cables), None]
            each = table.worth(pulls * some, box, self._problem.beams.has_free_phases)
            scores.append((each / each.abs().amax(-1, keepdim=True).clamp_min(1e-30)).amax(1))
        return table.best(torch.stack(scores, 1), self._budget.shortlist)

    def _shuffled(self, settings: Tensor) -> Tensor:
        """All layouts move the same rows, so each gets its antennas in another order."""
        draws = self._kinds + self._rand(settings.shape[1], self._antennas) / 2
        rows = draws.argsort(-1)[:, self._kinds.argsort(stable=True).argsort()]
        return pick(settings, rows.to(settings.device)[None])

    def _order(self) -> list[int]:
        return torch.randperm(self._antennas, generator=self._generator).tolist()

    def _rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64)
