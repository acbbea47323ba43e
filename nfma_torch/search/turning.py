"""Choose the array's turn with its positions.

A table of sites holds for one turn. So a few turns are tried side by side, as a batch of channels,
the best gets the full search, and descent then frees the turn again.
"""

import math

import torch
from torch import Tensor

from nfma_torch.geometry.descent import descend
from nfma_torch.geometry.region import diagonal, hull
from nfma_torch.geometry.turns import turn_limits
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Hopping
from nfma_torch.search.landscape import FINE, FIRST_STEP_RAD, ROUGH, Landscape, Sharpening
from nfma_torch.search.table import SiteTable

_TRIED = 8
_DRAWN = 16  # for each turn that is tried; those at which the users are strongest go on
_SHARE_OF_SITES = 1 / 16
_SOFT = Sharpening(sharpness=20, steps=36)


def promising_turn(
    problem: Problem, generator: torch.Generator, effort: float
) -> tuple[Tensor, Tensor]:
    """A turn (3,) in radians, and a setting (1, 1, M, 2 + P) for it."""
    assert problem.scenario.array.turn
    lower, upper = turn_limits(problem.scenario.array.turn, problem.users)
    count = max(3, round(_TRIED * math.sqrt(effort)))
    draws = torch.rand((_DRAWN * count, 1, 3), generator=generator, dtype=lower.dtype).to(lower)
    turns = lower + draws * (upper - lower)
    subcarriers = problem.search_subcarriers()
    strengths = Landscape(problem.turned(turns), subcarriers, generator).strength()[:, 0]
    # From the best quarter and not the very best, which would all be alike.
    turns = turns[strengths.argsort(descending=True)[: _DRAWN * count // 4 : _DRAWN // 4]]

    landscape = Landscape(problem.turned(turns), subcarriers, generator)
    budget = Budget.of(problem, subcarriers, effort)._replace(population=2)
    table = SiteTable.over_region(landscape, round(budget.sites * _SHARE_OF_SITES), generator)
    settings = Hopping(landscape, table, budget, generator).built()[:, :1]
    for step in (_SOFT, ROUGH):
        settings, turns = relax_turning(problem, settings, turns, step, generator)
    best = Landscape(problem.turned(turns), subcarriers, generator).values(settings).argmax()
    return turns[best, 0], settings[best, None]


def refined_turn(
    problem: Problem, settings: Tensor, turn: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The turn (3,) and the first of the settings (1, S, M, 2 + P), after descent on both."""
    settings, turns = relax_turning(problem, settings[:, :1], turn[None, None], FINE, generator)
    return turns[0, 0], settings


def relax_turning(
    problem: Problem, settings: Tensor, turns: Tensor, step: Sharpening, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Descend on settings (U, 1, M, 2 + P) and their turns (U, 1, 3) together."""
    assert problem.scenario.array.turn
    subcarriers, region = problem.search_subcarriers(), problem.region
    here = Landscape(problem.turned(turns), subcarriers, generator)
    here.rescale(settings)
    chart = here.chart(settings, step.sharpness)
    # A turn moves every antenna, so this scale makes it weigh like one antenna's coordinate.
    radius = max(diagonal(region) / 2, *map(abs, hull(region)))
    unit = 1 / (max(here.ripple * radius / 2, 1) * math.sqrt(region.antennas))
    nudge = here.slope_step_m / radius
    nearby = [problem.turned(turns + nudge * axis) for axis in torch.eye(3).to(turns)]
    drift = here.phase_drift(settings, nearby) / nudge

    def unpacked(flat: Tensor) -> tuple[Tensor, Tensor]:
        by, turned_by = flat[..., 0, :-3], unit * flat[..., 0, -3:]
        following = torch.nn.functional.pad((turned_by[..., None, :, None] * drift).sum(-2), (2, 0))
        return chart.moved(by.view_as(settings)) + following, turns + turned_by

    def cost(flat: Tensor) -> Tensor:
        there, turn = unpacked(flat)
        fields = problem.turned(turn).fields(*problem.split(there), subcarriers).flatten(-2)
        return here.cost(fields, step.sharpness) + chart.crowding(there)

    limits = turn_limits(problem.scenario.array.turn, turns)
    lower, upper = (
        torch.cat([side.flatten(-2), ((end - turns) / unit).to(side)], -1)[..., None, :]
        for side, end in zip((chart.lower, chart.upper), limits, strict=True)
    )
    flat, _ = descend(
        cost,
        torch.zeros_like(lower),
        lower,
        upper,
        steps=step.steps,
        first_step_m=FIRST_STEP_RAD,
        tolerance=1e-3 / step.sharpness,
    )
    settings, turns = unpacked(flat)
    return settings, turns.clamp(*limits)
