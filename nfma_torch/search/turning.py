"""Choose the array's turn with its positions.

A table of sites holds for one turn. So a few turns are tried side by side, as a batch of channels,
the best gets the full search, and descent then frees the turn again.
"""

import math

import torch
from torch import Tensor

from nfma_core.users import outer_radius
from nfma_torch.geometry.region import hull
from nfma_torch.geometry.turns import turn_limits
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Evolution
from nfma_torch.search.landscape import ROUGH, Landscape, Stage, minimise
from nfma_torch.search.table import SiteTable

_TRIED = 8
_DRAWN = 16  # for each turn that is tried; those at which the users are strongest go on
_FRACTION_OF_SITES = 1 / 16
_SOFT = Stage(sharpness=20, steps=36)


def promising_turn(
    problem: Problem, generator: torch.Generator, effort: float
) -> tuple[Tensor, Tensor]:
    """A turn (3,) in radians, and a setting (1, 1, M, 2 + P) for it."""
    lower, upper = turn_limits(problem.scenario.array.turn, problem.users)
    count = max(3, round(_TRIED * math.sqrt(effort)))
    draws = torch.rand((_DRAWN * count, 1, 3), generator=generator, dtype=lower.dtype).to(lower)
    turns = lower.lerp(upper, draws)
    strengths = Landscape(problem.turned(turns), generator).typical_value[:, 0]
    # From the best quarter and not the very best, which would all be alike.
    turns = turns[strengths.argsort(descending=True)[: _DRAWN * count // 4 : _DRAWN // 4]]

    landscape = Landscape(problem.turned(turns), generator)
    budget = Budget.of(problem, effort)._replace(population=2)
    table = SiteTable.over_region(landscape, round(budget.sites * _FRACTION_OF_SITES), generator)
    settings = Evolution(landscape, table, budget, generator).initial()[:, :1]
    for stage in (_SOFT, ROUGH):
        settings, turns = descend_turning(problem, settings, turns, stage, generator)
    best = problem.turned(turns).value(*problem.split(settings.double())).argmax()
    return turns[best, 0], settings[best, None]


def descend_turning(
    problem: Problem, settings: Tensor, turns: Tensor, stage: Stage, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """On settings (U, 1, M, 2 + P) and their turns (U, 1, 3) together."""
    here = Landscape(problem.turned(turns), generator)
    here.rescale(settings)
    around, radius = here.coordinates(settings, stage.sharpness), outer_radius(hull(problem.region))
    # A turn moves every antenna, so this scale makes it weigh like one antenna's coordinate.
    unit = 1 / (max(here.wavenumber * radius / 2, 1) * math.sqrt(problem.region.antennas))
    nudge = here.slope_step_m / radius
    nearby = [problem.turned(turns + nudge * axis) for axis in torch.eye(3).to(turns)]
    drift = here.phase_drift(settings, nearby) / nudge

    def unpacked(flat: Tensor) -> tuple[Tensor, Tensor]:
        by, turned_by = flat[..., 0, :-3], unit * flat[..., 0, -3:]
        following = torch.nn.functional.pad((turned_by[..., None, :, None] * drift).sum(-2), (2, 0))
        return around.to_settings(by.view_as(settings)) + following, turns + turned_by

    def cost(flat: Tensor) -> Tensor:
        there, turn = unpacked(flat)
        terms = problem.turned(turn).terms(*problem.split(there), here.subcarriers)
        return here.cost(terms, stage.sharpness) + around.penalty(there)

    limits = turn_limits(problem.scenario.array.turn, turns)
    lower, upper = (
        torch.cat([side.flatten(-2), ((end - turns) / unit).to(side)], -1)[..., None, :]
        for side, end in zip((around.lower, around.upper), limits, strict=True)
    )
    settings, turns = unpacked(minimise(cost, lower, upper, stage)[0])
    return settings, turns.clamp(*limits)
