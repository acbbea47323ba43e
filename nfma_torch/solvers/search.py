"""The general search: all antennas at once, many starts in one batch, on a tightening soft minimum.

With a batch of users (U, 1, K, 3), layouts are (U, S, M, 2); otherwise (S, M, 2).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.descent import descend
from nfma_torch.problem import Problem
from nfma_torch.region import diagonal, separate
from nfma_torch.solvers.goals import Goal
from nfma_torch.solvers.starts import Starts
from nfma_torch.spacing import overlap
from nfma_torch.tensors import pick


class Stage(NamedTuple):
    sharpness: float  # of the soft minimum
    stiffness: float  # of the penalty on overlap
    density: float  # frequencies for each turn of the gain curve
    steps: int


LOOSE = Stage(sharpness=10, stiffness=3, density=2, steps=32)
FIRM = Stage(sharpness=60, stiffness=30, density=5, steps=40)
TIGHT = Stage(sharpness=600, stiffness=1000, density=16, steps=64)

_POOL = 4  # starts that are scored for each one that is followed
_FINALISTS = 4
_SAME_COST = 2e-4


class Search:
    def __init__(
        self, problem: Problem, goal: Goal, generator: torch.Generator, population: int
    ) -> None:
        self._problem, self._goal, self._population = problem, goal, population
        self._starts = Starts(problem, generator)

    def first_population(self) -> Tensor:
        """The most promising few of each family of starts."""
        starts = self._starts
        families = [starts.common_path, starts.common_phase]
        if starts.can_collide:
            families = [starts.common_path, starts.clusters, starts.clusters]
        each = max(1, self._population // (len(families) + 1))
        chosen = [starts.clouds(each)]  # unsorted, since their first score says little
        for family in families:
            pool = family(_POOL * each)
            chosen.append(_lowest(pool, self._goal.rough_losses(pool, 2)(pool).amax(-1), each))
        return torch.cat(chosen, -3)

    def evolve(self, layouts: Tensor, generations: int, patience: int) -> Iterator[Tensor]:
        """Descend, then breed from the best; yields the finalists so far after each round."""
        elite, best, idle = layouts[..., :0, :, :], torch.inf, 0
        few = max(self._population // 6, 2)
        for _ in range(generations):
            layouts = _lowest(*self.relax(layouts, LOOSE), few)
            layouts, costs = self.relax(torch.cat([elite, layouts], -3), FIRM)
            elite = _lowest(layouts, costs, _FINALISTS)
            yield elite
            lowest = float(costs.amin(-1).mean())
            best, idle = min(best, lowest), 0 if lowest < best - 1e-3 else idle + 1
            if idle >= patience:
                return
            layouts = self._starts.mutants(elite, max(self._population // 2, 1))

    def finish(self, layouts: Tensor) -> tuple[Tensor, Tensor]:
        """Tighten the layouts and make them feasible; gives them with their true objectives."""
        return self.score(self.relax(layouts, TIGHT)[0])

    def score(self, layouts: Tensor) -> tuple[Tensor, Tensor]:
        """Feasible layouts and their true objectives; minus infinity where they would not part."""
        layouts, feasible = separate(self._problem.region, layouts, steps=100)
        return layouts, self._goal.value(layouts).masked_fill(~feasible, -torch.inf)

    def relax(
        self, layouts: Tensor, stage: Stage, extra: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Descend on the soft maximum of the losses plus the overlap and any `extra` cost."""
        region = self._problem.region
        losses = self._goal.rough_losses(layouts, stage.density)

        def penalty(at: Tensor) -> Tensor:
            return stage.stiffness / region.antennas * overlap(at, region.min_spacing_m)

        def cost(at: Tensor) -> Tensor:
            terms = losses(at)
            total = terms[..., 0]
            if terms.shape[-1] > 1:
                total = (stage.sharpness * terms).logsumexp(-1) / stage.sharpness
            if self._starts.can_collide:
                total = total + penalty(at)
            return total + extra(at) if extra else total

        first_step = min(region.min_spacing_m / 4, diagonal(region) / 100)
        if not self._starts.can_collide:
            first_step = diagonal(region) / 100
        layouts, costs = descend(
            cost,
            layouts,
            *region.bounds(layouts),
            steps=stage.steps,
            first_step_m=first_step,
            tolerance=1e-3 / stage.sharpness,
        )
        # To first order, removing the overlap costs twice its penalty.
        return layouts, costs + penalty(layouts) if self._starts.can_collide else costs


def _lowest(layouts: Tensor, costs: Tensor, count: int) -> Tensor:
    """The `count` layouts of lowest cost; copies of one optimum go to the back."""
    costs, order = costs.sort(-1)
    repeats = costs.diff(dim=-1, prepend=torch.full_like(costs[..., :1], -torch.inf)) < _SAME_COST
    return pick(
        layouts, order.gather(-1, repeats.to(torch.uint8).argsort(dim=-1, stable=True)[..., :count])
    )
