"""The whole search in a room, for one channel or a batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Hopping
from nfma_torch.search.landscape import EXACT, FINE, Landscape, lowest
from nfma_torch.search.table import SiteTable
from nfma_torch.search.turning import promising_turn, refined_turn

# Nearer to the bound than this, no search is worth its time.
GOOD_ENOUGH = 2e-4
_SLIGHT_RAD = 0.01  # antennas that were pushed apart by more need their phases set again


class Found(NamedTuple):
    problem: Problem  # at the turn that was chosen, if any
    settings: Tensor  # (U, 1, M, 2 + P), in float64
    values: Tensor  # (U, 1)


@torch.no_grad()
def search_room(
    problem: Problem,
    generator: torch.Generator,
    effort: float,
    *,
    starts: Tensor | None = None,
    bound: float | None = None,
    report: Callable[[float], object] = lambda fraction: None,
) -> Found:
    """An array that turns is solved for one channel at a time, and from no `starts`."""
    whole, turn = problem, None
    if problem.scenario.array.turn:
        turn, starts = promising_turn(whole, generator, effort)
        problem = whole.turned(turn)
    landscape = Landscape(problem, problem.search_subcarriers(), generator)
    budget = Budget.of(problem, landscape.subcarriers, effort)
    table = SiteTable.over_region(landscape, budget.sites, generator)
    hopping = Hopping(landscape, table, budget, generator)
    for done, settings in enumerate(hopping.evolve(starts), 1):
        report(done / (budget.generations + 1))
        if bound and landscape.values(settings).max() >= bound * (1 - GOOD_ENOUGH):
            break
    if turn is not None:
        best, _ = lowest(settings, -landscape.values(settings), 1)
        turn, settings = refined_turn(whole, best, turn, generator)
        problem = whole.turned(turn)
    return Found(problem, *finish(problem, settings, generator))


def finish(
    problem: Problem, settings: Tensor, generator: torch.Generator, still: bool = False
) -> tuple[Tensor, Tensor]:
    """Sharpen the minimum on every subcarrier, for the best of these settings (U, S, M, 2 + P)."""
    exact = Landscape(problem, problem.search_subcarriers(every=True), generator, still)
    exact.rescale(settings)
    settings, _ = lowest(*exact.relax(settings, *FINE), 1)
    settings, _ = exact.relax(settings, *EXACT)
    feasible, values = feasible_with_values(problem, settings)
    pushed = float((feasible - settings).abs().max()) * exact.subcarriers.carrier
    if problem.free_phases and not still and pushed > _SLIGHT_RAD:
        return finish(problem, feasible.to(settings), generator, still=True)
    return feasible, values


def feasible_with_values(problem: Problem, settings: Tensor) -> tuple[Tensor, Tensor]:
    """The settings made feasible, in float64, and their objectives."""
    positions = problem.region.project(settings[..., :2].double())
    settings = torch.cat([positions, settings[..., 2:].double()], -1)
    return settings, problem.value(*problem.split(settings))
