"""The default method: the closed form where it holds, and the general search elsewhere."""

import torch
from torch import Tensor

from nfma_core.scenario import Scenario
from nfma_torch.arcs import arc_layouts
from nfma_torch.physics import Wavefront
from nfma_torch.problem import Problem
from nfma_torch.region import has_one_box
from nfma_torch.solvers.goals import CustomObjective, Goal
from nfma_torch.solvers.polish import polish
from nfma_torch.solvers.result import Progress, Result, Run
from nfma_torch.solvers.search import Search
from nfma_torch.tensors import TensorLike

# Relative to the bound. Nearer than this, no search is worth its time.
_GOOD_ENOUGH = 2e-4
# Past this many antennas the search does not improve on staggered arcs.
_SEARCH_ARCS_UP_TO = 256
_GENERATIONS = 8


def has_closed_form(problem: Problem) -> bool:
    return (
        problem.is_one_user_gain and has_one_box(problem.region) and not problem.has_unequal_cables
    )


def population_for(problem: Problem) -> int:
    """As many starts as keep one step of the search at a few milliseconds."""
    return max(4, min(96, 24_576 // (problem.region.antennas * problem.users.shape[-2])))


@torch.no_grad()
def auto(
    scenario: Scenario,
    *,
    objective: CustomObjective | None = None,
    start: TensorLike | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    run = Run("auto", scenario, seed, progress, objective)
    problem, region, goal = run.problem, run.problem.region, run.goal
    known = [] if start is None else [run.start(start)]
    if has_one_box(region):
        known.append(arc_layouts(region, Wavefront(problem.users[0], problem.wavefront.model)))
    else:
        known.append(region.grid())
    best = _Best(goal, torch.stack(known))
    bound = run.bound(best.value)

    def near_bound() -> bool:
        return bound is not None and best.value >= bound * (1 - _GOOD_ENOUGH)

    if (
        not run.is_custom
        and has_closed_form(problem)
        and (near_bound() or region.antennas > _SEARCH_ARCS_UP_TO)
    ):
        return run.result(best.layout, best.history, "closed form")

    search = Search(problem, goal, run.generator, population_for(problem))
    layouts = torch.cat([torch.stack(known), search.first_population()])
    feasible = layouts[region.contains(layouts)]
    promising = feasible[goal.rough_losses(feasible, 4)(feasible).amax(-1).argsort()[:2]]
    best.offer(*search.score(promising))
    finalists = best.layout[None]
    if not near_bound():
        for generation, finalists in enumerate(search.evolve(layouts, _GENERATIONS, patience=2)):
            run.report((generation + 1) / (_GENERATIONS + 1))
            best.offer(*search.score(finalists[:1]))
            if near_bound():
                break
        finalists, values = search.finish(finalists)
        best.offer(finalists, values)
    polished = polish(region, goal, best.layout)[None]
    best.offer(polished, goal.value(polished))
    reason = "reached the upper bound" if near_bound() else "the search found nothing better"
    return run.result(best.layout, best.history, reason)


class _Best:
    """The best feasible layout so far, and the objective after each offer."""

    def __init__(self, goal: Goal, layouts: Tensor) -> None:
        values = goal.value(layouts)
        self.layout, self.value = layouts[0], float(values[0])
        self.history = [self.value] if len(layouts) > 1 else []
        self.offer(layouts, values)

    def offer(self, layouts: Tensor, values: Tensor) -> None:
        if values.max() > self.value:
            self.layout, self.value = layouts[values.argmax()].clone(), float(values.max())
        self.history.append(self.value)
