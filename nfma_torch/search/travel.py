"""Trade the objective against travel in a room."""

import torch
from torch import Tensor

from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.landscape import EXACT, FINE, ROUGH, Landscape, Tether
from nfma_torch.search.moves import move_antennas
from nfma_torch.search.search import feasible_with_values
from nfma_torch.search.table import SiteTable


class RoomTrade:
    """Descent stays within a wavelength, so antennas also hop to sites nearer to `present`."""

    def __init__(self, problem: Problem, present: Tensor, generator: torch.Generator) -> None:
        self._rough, self._exact = (
            Landscape(problem, problem.search_subcarriers(every), generator)
            for every in (False, True)
        )
        self._problem, self._present = problem, present.to(self._rough.subcarriers.offsets)
        sites = Budget.of(problem, self._rough.subcarriers, effort=1).sites
        self._table = SiteTable.over_region(self._rough, sites, generator)

    def __call__(self, settings: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Settings (2, W, M, 2 + P), with a weight (W,) on each one's squared moves."""
        # The first row hops; the second is good enough already, and only slides.
        hopping, sliding = settings.to(self._present).split(1)
        order, tether = range(settings.shape[-2]), Tether(self._present, weights.to(self._present))
        for landscape in (self._rough, self._exact):
            landscape.rescale(sliding)
        for _ in range(2):
            hopping = move_antennas(self._rough, self._table, hopping, order, tether=tether)
            hopping, _ = self._rough.relax(hopping, *ROUGH, tether)
        both, tether = (
            torch.cat([hopping, sliding], 1),
            Tether(self._present, tether.weights.tile(2)),
        )
        for step in (FINE, EXACT._replace(steps=FINE.steps)):
            both, _ = self._exact.relax(both, *step, tether)
        return feasible_with_values(self._problem, both.reshape(settings.shape))
