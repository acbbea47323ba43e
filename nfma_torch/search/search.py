"""The whole search, for one channel or a batch: evolve while that gains, then finish exactly."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Evolution, Generation
from nfma_torch.search.landscape import FINE, Landscape, Stage, lowest
from nfma_torch.search.table import SiteTable
from nfma_torch.search.turning import descend_turning, promising_turn

# Called with the fraction of the work that is done.
Progress = Callable[[float], object]

# Nearer to the bound than this, no search is worth its time.
GOOD_ENOUGH = 2e-4
_NEAR = 4e-3  # of the bound
_SHORT_PATIENCE = 3  # near the bound, or where many layouts agree
_MOST_GENERATIONS = 200  # ends a search that creeps on
# The relative gain that counts as progress. A generation of more antennas than these costs more.
_WORTHWHILE, _FEW_ANTENNAS = 1e-3, 8
# A run that climbed by more than this had many optima to choose from. Runs are then repeated
# until two end as near to each other as _AGREEMENT.
_RUGGED, _AGREEMENT = 0.04, 0.01
_FINALISTS, _KEPT = 16, 4
_LAST_STAGES = Stage(1000, 100), Stage(10_000, 80), Stage(200_000, 40)
_SLIGHT_RAD = 0.01  # antennas that were pushed apart by more need their phases set again


class Found(NamedTuple):
    problem: Problem  # at the turn that was chosen, if any
    settings: Tensor  # (U, 1, M, 2 + P), in float64
    values: Tensor  # (U, 1)


@torch.no_grad()
def search(
    problem: Problem,
    generator: torch.Generator,
    effort: float,
    starts: Tensor | None = None,
    bound: float | None = None,
    report: Progress | None = None,
) -> Found:
    """An array that turns is solved for one channel at a time, and from no `starts`."""
    unturned, budget, turn = problem, Budget.of(problem, effort), None
    if problem.scenario.array.turn:
        turn, starts = promising_turn(unturned, generator, effort)
        problem = unturned.turned(turn)
    landscape = Landscape(problem, generator)
    finalists, peaks, generations = [], [], itertools.count(1)

    def count_generation() -> None:
        done = next(generations)
        if report:
            report(done / (done + 2 * budget.patience))  # the end is not known beforehand

    for run in range(budget.runs):
        table = SiteTable.over_region(landscape, budget.sites, generator) if budget.sites else None
        evolution = Evolution(landscape, table, budget, generator)
        generations_of_run = evolution.generations(None if run else starts)
        settings, climbed = evolve(landscape, generations_of_run, budget, bound, count_generation)
        finalists.append(settings)
        peaks.append(float(landscape.terms(settings[:, :1]).amin(-1).mean()))
        agreeing = sum(max(peaks) - peak < _AGREEMENT * landscape.level.mean() for peak in peaks)
        if agreeing > 1 or (climbed < _RUGGED and not run):
            break
    settings = lowest(*landscape.descend(torch.cat(finalists, 1), FINE._replace(steps=0)), _KEPT)[0]
    if turn is not None:
        settings, turns = descend_turning(
            unturned, settings[:, :1], turn[None, None], FINE, generator
        )
        problem = unturned.turned(turns[0, 0])
    return Found(problem, *finish(problem, settings, generator))


def evolve(
    landscape: Landscape,
    generations: Iterator[Generation],
    budget: Budget,
    bound: float | None = None,
    on_generation: Callable[[], None] = lambda: None,
) -> tuple[Tensor, float]:
    """The best few settings (U, S, M, 2 + P) once it stops gaining, and its relative gain."""
    history: list[Tensor] = []
    worthwhile = _WORTHWHILE * max(1, landscape.problem.region.antennas / _FEW_ANTENNAS) ** 2

    def gain_over(count: int) -> float:
        return float(((history[-1] - history[-1 - count]) / landscape.level).mean())

    for generation in itertools.islice(generations, _MOST_GENERATIONS):
        on_generation()
        history.append(generation.values[:, :1])
        gap, patience = 1 - float(history[-1].max()) / bound if bound else 1, budget.patience
        if generation.is_agreed or gap < _NEAR:
            patience = min(patience, _SHORT_PATIENCE)
        if gap < GOOD_ENOUGH or (len(history) > patience and not gain_over(patience) > worthwhile):
            break
    finalists = landscape.descend(generation.settings[:, :_FINALISTS], FINE)
    return lowest(*finalists, _KEPT)[0], gain_over(len(history) - 1)


def finish(
    problem: Problem, settings: Tensor, generator: torch.Generator, fixed: bool = False
) -> tuple[Tensor, Tensor]:
    """Sharpen the minimum on all subcarriers, for the best of these settings (U, S, M, 2 + P)."""
    exact = Landscape(problem, generator, exact=True, fixed=fixed)
    exact.rescale(settings)
    for stage in _LAST_STAGES:
        settings, _ = lowest(*exact.descend(settings, stage), 1)
    feasible, values = feasible_with_values(problem, settings)
    pushed = float((feasible - settings).abs().max()) * exact.subcarriers.carrier
    if problem.free_phases and not fixed and pushed > _SLIGHT_RAD:
        return finish(problem, feasible.to(settings), generator, fixed=True)
    return feasible, values


def feasible_with_values(problem: Problem, settings: Tensor) -> tuple[Tensor, Tensor]:
    """The settings made feasible, in float64, and their objectives."""
    positions = problem.region.project(settings[..., :2].double())
    settings = torch.cat([positions, settings[..., 2:].double()], -1)
    return settings, problem.value(*problem.split(settings))
