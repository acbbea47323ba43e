"""The best phase shifts for antennas that stand still."""

import math

import torch
from torch import Tensor

from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import check_size
from nfma_torch.search.landscape import EXACT, FINE, ROUGH, Landscape, Stage, lowest

_MATCHED_STARTS, _RANDOM_STARTS = 9, 14
_SOFT = Stage(sharpness=10, steps=30)


@torch.no_grad()
def with_best_phases(
    problem: Problem, positions: Tensor, generator: torch.Generator, start: Tensor | None = None
) -> Tensor:
    """Layouts (N, M, 2) -> settings (N, M, 2 + P) with the best free phases that were found.

    A batch of channels (N, 1) pairs with the layouts. `start` (N, M, P) is tried too.
    """
    if not problem.free_phases:
        return positions
    check_size(problem)
    rough = Landscape(problem, generator, fixed=True)
    exact = Landscape(problem, generator, exact=True, fixed=True)
    settings = _starts(rough, positions[:, None].to(rough.subcarriers.offsets), generator)
    for landscape, stage, kept in ((rough, _SOFT, 8), (rough, ROUGH, 3), (exact, FINE, 1)):
        if landscape is exact and start is not None:
            given = torch.cat([positions, start], -1)[:, None]
            settings = torch.cat([settings, given.to(settings)], 1)
        landscape.rescale(settings)
        settings, _ = lowest(*landscape.descend(settings, stage), kept)
    phases = exact.descend(settings, EXACT)[0][:, 0, :, 2:]
    return torch.cat([positions, phases.to(positions)], -1)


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
