"""The phase shifts or true time delays of a fixed array that a layout is compared with.

The layout had a population and many generations, so its rival gets those too.
"""

import math

import torch
from torch import Tensor

from nfma_core.chunks import per_chunk
from nfma_torch.model.beams import TunedDelayBeams, powers_of
from nfma_torch.model.channels import fields_of
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.physics import phasor, power_of
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import check_size
from nfma_torch.search.landscape import FINE, Landscape, Stage, minimise
from nfma_torch.search.moves import RANKING_SHARPNESS
from nfma_torch.search.phases import with_best_phases
from nfma_torch.tensors import pick

_POPULATION, _FEWEST = 64, 4  # fewer where the weights of so many would not fit one chunk
_GENERATIONS, _PARENTS = 10, 8  # ten times the work adds under 1% in the reference rooms
_STAGE = Stage(sharpness=50, steps=20)
_SLOPE_STEP_RAD = 0.5  # at the band's edge, between the delays that are tried
_MOST_SLOPES = 1024
_LEAST_LUCK = 0.2  # of a random factor from 0 to 1, so that weaker delays are tried too
_RETUNED = 1 / 3  # of a child's antennas


@torch.no_grad()
def tuned_phases(
    problem: Problem, positions: Tensor, generator: torch.Generator, effort: float = 1
) -> Tensor:
    """Layouts (N, M, 2) -> settings (N, M, 2 + P) with the best of any free phase shifts."""
    if not problem.free_phases:
        return positions
    nominal = _without_errors(problem)
    found = [_Tuning(nominal, at[None], generator, False).best(effort)[0] for at in positions]
    return with_best_phases(problem, positions, generator, torch.cat(found).mT)


@torch.no_grad()
def tuned_delays(
    problem: Problem, layouts: Tensor, generator: torch.Generator, effort: float = 1
) -> tuple[Problem, Tensor]:
    """The problem with the best delays as its beams, and the settings (N, M, 2 + K).

    The layouts (N, M, 2) pair with a batch of channels (N, 1); a single channel takes one.
    """
    phases, delays_m = _Tuning(_without_errors(problem), layouts, generator, True).best(effort)
    delays_m = (delays_m - delays_m.amin(-1, keepdim=True)).view(
        *problem.batch_shape, *phases.shape[1:]
    )
    delayed = problem.with_beams(TunedDelayBeams(delays_m))
    return delayed, with_best_phases(delayed, layouts, generator, phases.mT)


def _without_errors(problem: Problem) -> Problem:
    return problem.still if isinstance(problem, Ensemble) else problem


class _Tuning:
    """Candidates are (U, S, K, M, 2): each weight's phase at the centre, and its slope."""

    def __init__(
        self, problem: Problem, layouts: Tensor, generator: torch.Generator, with_delays: bool
    ) -> None:
        check_size(problem)
        self._landscape, self._generator = Landscape(problem, generator, fixed=True), generator
        subcarriers = self._landscape.subcarriers
        offsets = subcarriers.offsets
        cables = problem.cable_factors(subcarriers, given_phases=True)
        response = problem.response(layouts[:, None].to(offsets), subcarriers)
        self._response = response * cables / layouts.shape[1]
        # The slope is counted as the phase's rise from the centre to the band's edge.
        self._edge, self._steepest = float(offsets[-1]) or 1.0, 0.0
        if with_delays and offsets[-1]:
            # Slopes that differ by more look alike on these subcarriers.
            self._steepest = math.pi * (len(offsets) - 1) / 2
            if (spread_m := problem.delay_spread_m(layouts)) is not None:
                self._steepest = min(self._steepest, self._edge * spread_m)
        count = min(2 * math.ceil(self._steepest / _SLOPE_STEP_RAD) + 1, _MOST_SLOPES)
        self._slopes = torch.linspace(-self._steepest, self._steepest, count).to(offsets)
        self._across = offsets / self._edge

    def best(self, effort: float) -> tuple[Tensor, Tensor]:
        """The phases at the centre in radians, and the delays as lengths: (U, K, M) each."""
        most = round(_POPULATION * min(effort, 1) ** 0.5)
        count = max(_FEWEST, min(most, per_chunk(4 * self._response[0].numel())))
        self._landscape.rescale()
        starts = self._matched(self._response.expand(-1, count, -1, -1, -1))
        starts[:, 1:, ..., 0] = self._random_phases(starts[:, 1:])
        starts[:, 1::4, ..., 1] = 0  # no delays at all suit some nulls best
        candidates, costs = self._descend(starts, _STAGE)
        for _ in range(round(_GENERATIONS * math.sqrt(effort))):
            costs, best = costs.topk(min(_PARENTS, count // 2), largest=False)
            parents = pick(candidates, best)
            children = self._retuned(parents.repeat(1, count // best.shape[1], 1, 1, 1))
            children, child_costs = self._descend(children, _STAGE)
            candidates, costs = (
                torch.cat([parents, children], 1),
                torch.cat([costs, child_costs], 1),
            )
        candidates, costs = self._descend(pick(candidates, costs.argsort()[:, :_FEWEST]), FINE)
        phases, slopes = pick(candidates, costs.argmin(-1, keepdim=True))[:, 0].double().unbind(-1)
        return phases, -slopes / self._edge

    def _weights(self, candidates: Tensor) -> Tensor:
        phases, slopes = candidates[..., None, :, :].unbind(-1)
        return phasor(phases + slopes * self._across[:, None])

    def _cost(self, weights: Tensor, sharpness: float) -> Tensor:
        problem = self._landscape.problem
        powers = powers_of(fields_of(self._response, weights, problem.has_interference))
        return self._landscape.cost(problem.objective.terms(*powers), sharpness)

    def _descend(self, candidates: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        def cost(by: Tensor) -> Tensor:
            return self._cost(self._weights(candidates + by.view_as(candidates)), stage.sharpness)

        limits = candidates.new_tensor([math.inf, math.inf if self._steepest else 0])
        free = limits.expand_as(candidates.flatten(2, 3))
        by, costs = minimise(cost, -free, free, stage)
        return candidates + by.view_as(candidates), costs

    def _matched(self, wanted: Tensor) -> Tensor:
        """Weights that add much to the real part of the sum of `wanted` (..., F, M) x weights."""
        sums = wanted.mT @ phasor(self._across[:, None] * self._slopes)
        luck = torch.rand(sums.shape, generator=self._generator).to(self._slopes)
        index = (power_of(sums) * (_LEAST_LUCK + luck)).argmax(-1, keepdim=True)
        return torch.cat([-pick(sums, index).angle(), self._slopes[index]], -1)

    def _retuned(self, candidates: Tensor) -> Tensor:
        """Some antennas take random phases, or what best fills the dips that the others leave."""
        is_retuned = torch.rand(candidates.shape[:-1], generator=self._generator) < _RETUNED
        with torch.enable_grad():
            weights = (self._weights(candidates) * ~is_retuned[..., None, :]).requires_grad_()
            (slope,) = torch.autograd.grad(self._cost(weights, RANKING_SHARPNESS).sum(), weights)
        fresh = self._matched(-slope.conj())
        fresh[:, ::2, ..., 0] = self._random_phases(fresh[:, ::2])
        return fresh.where(is_retuned[..., None], candidates)

    def _random_phases(self, like: Tensor) -> Tensor:
        return 2 * math.pi * torch.rand(like.shape[:-1], generator=self._generator)
