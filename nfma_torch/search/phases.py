"""The best phase shifts for antennas that stand still."""

import math

import torch
from torch import Tensor

from nfma_torch.model.problem import Problem
from nfma_torch.search.landscape import EXACT, FINE, ROUGH, Landscape, Sharpening, lowest

_TONE_STARTS, _RANDOM_STARTS = 9, 14
_SOFT = Sharpening(sharpness=10, steps=30)
_PARTS_AT_ONCE = 2**21


@torch.no_grad()
def with_best_phases(problem: Problem, positions: Tensor, generator: torch.Generator) -> Tensor:
    """Layouts (N, M, 2) -> settings (N, M, 2 + P) with the best free phases that were found."""
    if not (problem.free_phases and len(positions)):
        return positions
    rough, exact = (
        Landscape(problem, problem.search_subcarriers(every), generator, still=True)
        for every in (False, True)
    )
    at_once = _PARTS_AT_ONCE // (positions.shape[1] * exact.cables.shape[1] * problem.free_phases)
    found = []
    for some in positions.split(max(1, at_once)):
        settings = _starts(rough, some[:, None].to(rough.subcarriers.offsets), generator)
        for landscape, step, kept in ((rough, _SOFT, 8), (rough, ROUGH, 3), (exact, FINE, 1)):
            landscape.rescale(settings)
            settings, _ = lowest(*landscape.relax(settings, *step), kept)
        phases = exact.relax(settings, *EXACT)[0][:, 0, :, 2:]
        found.append(torch.cat([some, phases.to(some)], -1))
    return torch.cat(found)


@torch.no_grad()
def moved_to(
    problem: Problem, setting: Tensor, positions: Tensor, generator: torch.Generator
) -> Tensor:
    """The setting (M, 2 + P) at nearby positions, with its phases set again to suit them."""
    if not problem.free_phases:
        return positions
    kept = torch.cat([positions, setting[:, 2:]], -1)[None, None]
    exact = Landscape(problem, problem.subcarriers, generator, still=True)
    exact.rescale(setting[None, None])
    options = [kept, exact.relax(exact.relax(kept, *FINE)[0], *EXACT)[0]]
    both = torch.cat(
        [torch.cat(options, 1)[0], with_best_phases(problem, positions[None], generator)]
    )
    return both[problem.value(*problem.split(both)).argmax()]


def _starts(landscape: Landscape, positions: Tensor, generator: torch.Generator) -> Tensor:
    """In step at some subcarrier, aimed at the users, and random: (N, S, M, 2 + K)."""
    problem, antennas = landscape.problem, positions.shape[-2]
    users, subcarriers = problem.free_phases, len(landscape.subcarriers.offsets)
    shares = (landscape.shares(positions) * landscape.cables)[:, 0].unflatten(-1, (-1, subcarriers))
    own = shares.transpose(1, 2).flatten(2, 3)  # (N, M, K, F)
    some = torch.linspace(0, subcarriers - 1, min(subcarriers, _TONE_STARTS)).round().long()
    draws = torch.rand((_RANDOM_STARTS, antennas, users), generator=generator).to(positions)
    phases = [
        -own[..., some].angle().permute(0, 3, 1, 2),
        problem.aimed_phases(positions).mT,
        2 * math.pi * draws.expand(len(positions), -1, -1, -1),
    ]
    starts = torch.cat(phases, 1)
    return torch.cat([positions.expand(-1, starts.shape[1], -1, -1), starts], -1)
