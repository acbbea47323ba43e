"""The best phase shifts for antennas that stand still."""

import math

import torch
from torch import Tensor

from nfma_core.chunks import per_memory
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import check_size
from nfma_torch.search.landscape import EXACT, FINE, ROUGH, Landscape, Stage, lowest

_MATCHED_STARTS, _RANDOM_STARTS = 9, 14
_SOFT = Stage(sharpness=10, steps=30)
_PROBED = slice(1, _MATCHED_STARTS, 3)  # of the starts: matched low, midway and high in the band
_SAME_OPTIMUM, _NEARLY_ALL = 2e-3, 0.9


@torch.no_grad()
def with_best_phases(
    problem: Problem, positions: Tensor, generator: torch.Generator, start: Tensor | None = None
) -> Tensor:
    """Layouts (N, M, 2) -> settings (N, M, 2 + P) with the best free phases that were found.

    A batch of channels (N, 1) pairs with the layouts. `start` (N, M, P) is tried too, unless
    the beams are formed anew in each draw.
    """
    if not problem.free_phases:
        return positions
    if isinstance(problem, Ensemble):
        check_size(problem.still if problem.users_move else problem)
        return _for_ensemble(problem, positions, generator, start)
    check_size(problem)
    return _searched(problem, positions, generator, start)


def _searched(
    problem: Problem,
    positions: Tensor,
    generator: torch.Generator,
    start: Tensor | None = None,
    are_alike: bool = False,
) -> Tensor:
    """Channels that `are_alike` get only a few starts, if those agree in nearly all of them."""
    rough = Landscape(problem, generator, fixed=True)
    exact = Landscape(problem, generator, exact=True, fixed=True)
    settings = _starts(rough, positions[:, None].to(rough.subcarriers.offsets), generator)
    stages = [(rough, _SOFT, 8), (rough, ROUGH, 3), (exact, FINE, 1)]
    if are_alike:
        rough.rescale(settings)
        tried, costs = rough.descend(settings[:, _PROBED], _SOFT)
        if (costs.amax(-1) - costs.amin(-1) < _SAME_OPTIMUM).float().mean() > _NEARLY_ALL:
            settings, stages = lowest(tried, costs, 1)[0], [(rough, ROUGH, 1), (exact, FINE, 1)]
    for landscape, stage, kept in stages:
        if landscape is exact and start is not None:
            given = torch.cat([positions, start], -1)[:, None]
            settings = torch.cat([settings, given.to(settings)], 1)
        landscape.rescale(settings)
        settings, _ = lowest(*landscape.descend(settings, stage), kept)
    phases = exact.descend(settings, EXACT)[0][:, 0, :, 2:]
    return torch.cat([positions, phases.to(positions)], -1)


def _for_ensemble(
    problem: Ensemble, positions: Tensor, generator: torch.Generator, start: Tensor | None
) -> Tensor:
    if not problem.users_move:
        settings = with_best_phases(problem.still, positions, generator)[:, None]
        if start is not None:
            settings = torch.cat([settings, torch.cat([positions, start], -1)[:, None]], 1)
        landscape = Landscape(problem, generator, exact=True, fixed=True)
        landscape.rescale(settings)
        return lowest(*landscape.descend(settings, FINE), 1)[0][:, 0].to(positions)
    pairs, found = torch.arange(len(positions) * problem.draw_count), []
    waves = problem.channel.work_per_point * positions.shape[-2]
    for some in pairs.split(per_memory(4 * max(problem.fields_per_draw, waves))):
        each = problem.snapshots(some % problem.draw_count, positions[some // problem.draw_count])
        found.append(_searched(*each, generator, are_alike=True)[..., 2:])
    phases = torch.cat(found).unflatten(0, (len(positions), -1))
    return torch.cat([positions, phases.transpose(1, 2).flatten(2)], -1)


def _starts(landscape: Landscape, positions: Tensor, generator: torch.Generator) -> Tensor:
    """Phases matched at some subcarrier, aimed at the users, and random: (N, S, M, 2 + K)."""
    problem, subcarriers = landscape.problem, landscape.subcarriers
    response = problem.response(positions, subcarriers) * problem.cable_factors(subcarriers)
    count, shape = len(subcarriers.offsets), (positions.shape[-2], problem.free_phases)
    some = torch.linspace(0, count - 1, min(count, _MATCHED_STARTS)).round().long()
    draws = torch.rand((_RANDOM_STARTS, *shape), generator=generator).to(positions)
    phases = [
        -response[:, 0, :, some].angle().permute(0, 2, 3, 1),
        problem.aimed_phases(positions).mT,
        2 * math.pi * draws.expand(len(positions), -1, -1, -1),
    ]
    starts = torch.cat(phases, 1)
    return torch.cat([positions.expand(-1, starts.shape[1], -1, -1), starts], -1)
