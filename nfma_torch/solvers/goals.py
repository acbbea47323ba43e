"""Objectives as the search sees them: a few smooth losses whose largest is to be made small."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Protocol

import torch
from torch import Tensor

from nfma_torch.geometry.region import can_collide
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.physics import gain_of_lengths

# Layouts (..., M, 2) -> losses (..., T).
Losses = Callable[[Tensor], Tensor]

_NEGLIGIBLE = 1e-5
_MOST_NODES = 96
_EXACT_DENSITY = 16  # Gauss quadrature converges exponentially


class Goal(Protocol):
    scale: float  # a large change of the objective

    def value(self, positions: Tensor) -> Tensor:
        """The true objective: (..., M, 2) -> (...)."""

    def loss_of(self, value: Tensor) -> Tensor:
        """The loss that stands for an objective value; it falls as the value rises."""

    def value_of(self, loss: Tensor) -> Tensor:
        """The inverse of `loss_of`."""

    def rough_losses(self, population: Tensor, density: float, share: float = 1.0) -> Losses:
        """Cheap losses, good for this `share` of the layouts; a higher density is truer."""

    def exact_losses(self, layouts: Tensor) -> Losses:
        """Losses whose largest is `loss_of(value)` at and near these layouts (N, M, 2)."""


class ScenarioGoal:
    """The scenario's objective, on the few frequencies that matter."""

    def __init__(self, problem: LineOfSight) -> None:
        self._problem, self.scale = problem, problem.ceiling

    @cached_property
    def _floor(self) -> float:
        """About the loss that the spacing alone forces.

        Below it the log odds must level off, or they would reward overlap without limit.
        """
        problem, region = self._problem, self._problem.region
        if not can_collide(region):
            return _NEGLIGIBLE
        spread = problem.edge * problem.steepest_slope() * region.min_spacing_m / 3
        return min(_NEGLIGIBLE + spread**2 / 2, 0.1)

    def value(self, positions: Tensor) -> Tensor:
        return self._problem.value(positions)

    def loss_of(self, value: Tensor) -> Tensor:
        # Log odds: 0.999 against 0.998 weighs like 0.2 against 0.1, so one schedule fits all.
        share = value / self._problem.ceiling
        return ((1 + self._floor - share) / (share + self._floor)).log()

    def value_of(self, loss: Tensor) -> Tensor:
        return ((-loss).sigmoid() * (1 + 2 * self._floor) - self._floor) * self._problem.ceiling

    def rough_losses(self, population: Tensor, density: float, share: float = 1.0) -> Losses:
        problem = self._problem
        paths = problem.path_lengths(population)
        # A gain curve turns about once for each pi of phase across the array.
        turns = problem.edge * (paths.amax(-1) - paths.amin(-1)).amax(-1).flatten() / math.pi
        typical = float(turns.kthvalue(math.ceil(share * len(turns))).values)
        if problem.is_rate:
            count = min(math.ceil(density * (typical + 0.3)) + 1, _MOST_NODES, len(problem.offsets))
            nodes, weights = (part.to(paths) for part in _quadrature(len(problem.offsets), count))
            offsets = problem.edge * nodes
            return lambda at: self.loss_of(
                problem.rates(problem.path_lengths(at), offsets) @ weights
            )
        # Within half a turn, the gain falls steadily to the band edge.
        count = 1 if typical < 1 else min(math.ceil(density * typical), _MOST_NODES)
        stride = max(1, len(problem.upper_offsets) // count)
        return self._gain_losses(
            problem.upper_offsets.flip(0)[::stride][: count if stride > 1 else None]
        )

    def exact_losses(self, layouts: Tensor) -> Losses:
        problem = self._problem
        if problem.is_rate:
            return self.rough_losses(layouts, _EXACT_DENSITY)
        # The dips of each gain curve that come near the worst, with their neighbours.
        gains = problem.terms(layouts).flatten(0, 1)
        dips = -torch.nn.functional.max_pool1d(-gains, 3, 1, 1) == gains
        worst = gains.unflatten(0, (len(layouts), -1)).amin((1, 2)).max()
        dips = (dips & (gains <= worst + 0.05) & (gains < 1 - 1e-12)).any(0)
        near = torch.nn.functional.max_pool1d(dips[None].double(), 5, 1, 2)[0] > 0
        near[-1] = True
        return self._gain_losses(problem.upper_offsets[near])

    def _gain_losses(self, offsets: Tensor) -> Losses:
        return lambda at: self.loss_of(
            gain_of_lengths(self._problem.path_lengths(at), offsets).flatten(-2)
        )


@lru_cache(maxsize=64)
def _quadrature(subcarriers: int, count: int) -> tuple[Tensor, Tensor]:
    """Gauss nodes in [-1, 1] and weights for the mean over evenly spaced subcarriers."""
    order = torch.arange(1, count, dtype=torch.float64)
    recurrence = order**2 * (subcarriers**2 - order**2) / (4 * order**2 - 1)
    jacobi = torch.diag(recurrence.sqrt() / max(subcarriers - 1, 1), -1)
    nodes, vectors = torch.linalg.eigh(jacobi)
    return nodes, vectors[0].square()
