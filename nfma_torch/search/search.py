"""The whole search, for one channel or a batch: evolve while that gains, then finish exactly."""

import itertools
import math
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
_WORTHWHILE = 1e-3  # the relative gain that counts as progress
# Past so many antennas a generation costs more, and the same climb passes more local optima.
_FEW_ANTENNAS = 8
# A run that climbs by more than this met many optima. Runs are then repeated until some end within
# _AGREEMENT of the best: two, or more for a longer climb.
_RUGGED_CLIMB, _AGREEMENT = 0.08, 0.01
_VERY_RUGGED = 1.4  # such a run also pauses for longer between its gains
_FINALISTS, _KEPT = 16, 4
# Each with the number of layouts that go on. Tightly packed antennas take many steps to settle.
_START_STAGES = (Stage(40, 60), 48), (Stage(100, 90), 16), (Stage(400, 120), 16)
LAST_STAGES = Stage(1000, 66), Stage(10_000, 42), Stage(200_000, 24)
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
    problem, settings = explore(problem, generator, effort, starts, bound, report)
    return Found(problem, *finish(problem, settings, generator))


@torch.no_grad()
def explore(
    problem: Problem,
    generator: torch.Generator,
    effort: float,
    starts: Tensor | None = None,
    bound: float | None = None,
    report: Progress | None = None,
) -> tuple[Problem, Tensor]:
    """The problem at the turn that was chosen, if any, and the best few settings."""
    unturned, budget, turn = problem, Budget.of(problem, effort), None
    if problem.scenario.array.turn:
        turn, starts = promising_turn(unturned, generator, effort)
        problem = unturned.turned(turn)
    landscape = Landscape(problem, generator)

    def run(number: int) -> Iterator[Generation]:
        table = SiteTable.over_region(landscape, budget.sites, generator) if budget.sites else None
        evolution = Evolution(landscape, table, budget, generator)
        return evolution.generations(None if number else starts)

    settings = best_of_runs(landscape, run, budget, bound, report)
    if turn is not None:
        settings, turns = descend_turning(
            unturned, settings[:, :1], turn[None, None], FINE, generator
        )
        problem = unturned.turned(turns[0, 0])
    return problem, settings


def best_of_runs(
    landscape: Landscape,
    run: Callable[[int], Iterator[Generation]],
    budget: Budget,
    bound: float | None = None,
    report: Progress | None = None,
) -> Tensor:
    """The best few settings from fresh runs, which go on until enough of them agree."""
    finalists, peaks, needed, generations = [], [], 1.0, itertools.count(1)

    def count_generation() -> None:
        done = next(generations)
        if report:
            report(done / (done + 2 * budget.patience))  # the end is not known beforehand

    for number in range(budget.runs):
        settings, ruggedness = evolve(landscape, run(number), budget, bound, count_generation)
        finalists.append(settings)
        peaks.append(float(landscape.values(settings[:, :1]).mean()))
        agreeing = sum(max(peaks) - peak < _AGREEMENT * landscape.level.mean() for peak in peaks)
        if agreeing >= (needed := max(needed, ruggedness)):
            break
    return lowest(*landscape.descend(torch.cat(finalists, 1), FINE._replace(steps=0)), _KEPT)[0]


def evolve(
    landscape: Landscape,
    generations: Iterator[Generation],
    budget: Budget,
    bound: float | None = None,
    on_generation: Callable[[], None] = lambda: None,
) -> tuple[Tensor, float]:
    """The best few settings (U, S, M, 2 + P) once it stops gaining, and how many runs to agree."""
    history: list[Tensor] = []
    # Without a table the starts are random, so their climb says nothing of the landscape.
    rugged_climb = _RUGGED_CLIMB if budget.sites else math.inf
    size = max(1, landscape.problem.region.antennas / _FEW_ANTENNAS)
    worthwhile = _WORTHWHILE * size**2

    def gain_over(count: int) -> float:
        return float(((history[-1] - history[-1 - count]) / landscape.level).mean())

    for generation in itertools.islice(generations, budget.generations):
        on_generation()
        history.append(generation.values[:, :1])
        climb = gain_over(len(history) - 1)
        ruggedness = math.sqrt(min(size, 2) ** 3 * max(climb, 0) / rugged_climb)
        patience = budget.patience * (2 if ruggedness > _VERY_RUGGED else 1)
        if generation.is_agreed or climb < worthwhile:
            patience = min(patience, budget.short_patience)
        if bound and history[-1].max() >= bound * (1 - GOOD_ENOUGH):
            break
        if len(history) > patience and not gain_over(patience) > worthwhile:
            break
    finalists = landscape.descend(generation.settings[:, :_FINALISTS], FINE)
    return lowest(*finalists, _KEPT)[0], ruggedness


def descend_starts(problem: Problem, starts: Tensor, generator: torch.Generator) -> Tensor:
    """The best few of these settings (U, S, M, 2 + P) after a long descent, the best first."""
    landscape = Landscape(problem, generator)
    for stage, kept in _START_STAGES:
        landscape.rescale(starts)
        starts, _ = lowest(*landscape.descend(starts, stage), kept)
    return starts


def finish(
    problem: Problem, settings: Tensor, generator: torch.Generator, fixed: bool = False
) -> tuple[Tensor, Tensor]:
    """Sharpen the minimum on all subcarriers, for the best of these settings (U, S, M, 2 + P)."""
    exact = Landscape(problem, generator, exact=True, fixed=fixed)
    exact.rescale(settings)
    for stage in LAST_STAGES:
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
