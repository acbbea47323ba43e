"""One layout for many draws: search on as few as stand for all, and finish on all.

A short search on 12 draws shows how much higher a layout scores on them than on the others. That
sets how many the full search needs. Its best layouts then descend on all draws. A percentile has a
slope in one draw only, so the search takes a mean whose weights fall with the rank.
"""

import math

import torch
from torch import Tensor

from nfma_torch.model.ensemble import FEWEST_DRAWS, Ensemble
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import affordable_draws
from nfma_torch.search.landscape import FINE, Landscape, lowest
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.search import Found, Progress, explore, feasible_with_values, finish

# A layout scores higher on the draws that it was chosen on, by about 1 / draws. At this fraction,
# more draws gain no more than a longer search would.
_OVERFITTING = 0.015
_PILOT_EFFORT = 0.02  # of the search that measures it
_CAUTION = 1.5  # a power above 1, since too few draws cost more than too many
# With more draws the effort falls by this power, which keeps the search's time about the same.
_LESS_EFFORT = 0.8
_FOLDS, _FOLD_EFFORT = 4, 0.04  # on new places, a longer search gains next to nothing


@torch.no_grad()
def search_ensemble(
    problem: Ensemble,
    generator: torch.Generator,
    effort: float,
    starts: Tensor,
    nominal: Found | None = None,
    report: Progress | None = None,
) -> Found:
    """From these layouts (S, M, 2). `nominal` was found with no wander or errors, and competes."""
    few = problem.first(_draws_needed(problem, generator, effort))
    if nominal is not None:
        starts = torch.cat([starts, nominal.settings[0, ..., :2]])
    effort *= min(1, FEWEST_DRAWS / few.draw_count) ** _LESS_EFFORT
    settings = with_best_phases(few, starts, generator)[None]
    candidates = [explore(few, generator, effort, settings, report=report)]
    candidates += [] if nominal is None else [nominal[:2]]
    found = (_finished(*_on_all(problem, *one, generator), generator) for one in candidates)
    return max(found, key=lambda one: float(one.values))


@torch.no_grad()
def held_out_outcomes(
    problem: Ensemble, scoring: Ensemble, generator: torch.Generator, effort: float
) -> Tensor:
    """Cross-validation: the objective in each draw of `scoring`, of a layout for other places."""
    places, outcomes = len(problem.places.users), []
    fold_of = torch.randperm(places, generator=generator) % _FOLDS
    for fold in range(min(_FOLDS, places)):
        training = problem.part((fold_of[problem.draws.place_of] != fold).nonzero()[:, 0])
        few = training.first(affordable_draws(training, effort))
        chosen, settings = explore(few, generator, _FOLD_EFFORT * effort)
        unseen = scoring.part((fold_of[scoring.draws.place_of] == fold).nonzero()[:, 0])
        unseen, settings = _on_all(unseen, chosen, settings[:, :1], generator)
        outcomes.append(unseen.outcomes(*unseen.split(settings[0, 0]), unseen.subcarriers))
    return torch.cat(outcomes)


def _draws_needed(problem: Ensemble, generator: torch.Generator, effort: float) -> int:
    most = affordable_draws(problem, effort)
    if most <= FEWEST_DRAWS:
        return most
    few, settings = explore(problem.first(FEWEST_DRAWS), generator, _PILOT_EFFORT)
    seen = feasible_with_values(few, settings[:, :1])[1]
    unseen = feasible_with_values(*_on_all(problem, few, settings[:, :1], generator))[1]
    overfitting = float(seen / unseen.clamp_min(1e-30)) - 1
    factor = max(overfitting / _OVERFITTING, 1) ** _CAUTION * math.sqrt(max(effort, 1))
    return round(min(FEWEST_DRAWS * factor, most))


def _on_all(
    problem: Ensemble, chosen: Problem, settings: Tensor, generator: torch.Generator
) -> tuple[Ensemble, Tensor]:
    """The problem at the turn of `chosen`, and its settings with phases to suit."""
    problem = problem if chosen.turn is None else problem.turned(chosen.turn)
    positions = problem.region.project(settings[0, ..., :2].double())
    held = settings[0, ..., 2:].double()
    return problem, with_best_phases(problem, positions, generator, held)[None]


def _finished(problem: Ensemble, settings: Tensor, generator: torch.Generator) -> Found:
    landscape = Landscape(problem, generator)
    landscape.rescale(settings)
    best, _ = lowest(*landscape.descend(settings, FINE), 1)
    return Found(problem, *finish(problem, best, generator))
