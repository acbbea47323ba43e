"""A problem as the search sees it: a smooth cost of many settings, and descent on it.

A setting is (M, 2 + P): each antenna's y and z, then its P free phase shifts. Settings come in
batches (U, S, M, 2 + P), for U channels and S layouts in each.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.geometry.descent import descend
from nfma_torch.geometry.region import can_collide, diagonal, has_one_box, scatter
from nfma_torch.geometry.spacing import overlap
from nfma_torch.model.physics import phasor
from nfma_torch.model.problem import Problem
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import distinct_lowest, pick

_SAMPLED_POINTS = 128  # enough to tell how fast the response changes, to about a tenth
_SLOPE_SUBCARRIERS = 7
_SLOPE_STEP_RAD = 0.02  # of the carrier: far above float32's rounding, and far below a turn
FIRST_STEP_RAD = 0.1
# Of the penalty on overlap, for each unit of sharpness. Antennas then overlap by about as much as
# the soft minimum blurs.
_STIFFNESS = 0.03


# Costs closer than this belong to copies of one optimum.
_SAME_COST = 1e-4


class Sharpening(NamedTuple):
    sharpness: float  # the soft minimum blurs terms within one over this of the lowest
    steps: int


ROUGH, FINE, EXACT = Sharpening(100, 30), Sharpening(400, 50), Sharpening(4000, 90)


class Tether(NamedTuple):
    """A cost for leaving `anchors` (M, 2): each layout's weight (S,) times its squared moves."""

    anchors: Tensor
    weights: Tensor

    def cost(self, positions: Tensor) -> Tensor:
        return self.weights * (positions - self.anchors).square().sum((-2, -1))


class Chart(NamedTuple):
    """Coordinates round some settings in which descent is easy: radians, and 0 at the settings."""

    moved: Callable[[Tensor], Tensor]  # coordinates -> settings
    lower: Tensor
    upper: Tensor
    crowding: Callable[[Tensor], Tensor | float]  # settings -> the penalty on their overlap


class Landscape:
    """`subcarriers` sets the precision. If `still`, descent turns the phases and moves nothing."""

    def __init__(
        self,
        problem: Problem,
        subcarriers: Subcarriers,
        generator: torch.Generator,
        still: bool = False,
    ) -> None:
        self.problem, self.subcarriers, self._still = problem, subcarriers, still
        self._fields = problem.quick_fields(subcarriers)
        self.collides = can_collide(problem.region)
        band, antennas = problem.scenario.band, problem.region.antennas
        hearers = problem.users.shape[-2] if problem.has_interference else 1
        cables = problem.cable_factors(subcarriers).T
        self.cables = cables.tile(hearers).expand(antennas, -1)  # on each antenna's share, (M, X)
        self._few = Subcarriers.across(
            band, min(band.subcarriers, _SLOPE_SUBCARRIERS), subcarriers.offsets
        )
        self._scale = subcarriers.offsets.new_ones(
            1, 1
        )  # for each channel, the objective that costs 1
        points = scatter(problem.region, (1, math.ceil(_SAMPLED_POINTS / antennas)), generator)
        self._samples = points.to(subcarriers.offsets)
        self.slope_step_m = _SLOPE_STEP_RAD / subcarriers.carrier

    @cached_property
    def ripple(self) -> float:
        """How fast a share changes with the position, in rad/m, beyond what a free phase undoes."""
        shares, changes = self._changes(self._samples)
        if self.problem.beams.has_free_phases:
            changes = changes - 1j * _phase_slopes(shares, changes)[..., None] * shares
        powers = _power(shares).mean((-3, -2, -1), keepdim=True).clamp_min(1e-30)
        ripple = float((_power(changes) / powers).flatten(1).mean(1).max().sqrt())
        return max(ripple, 1 / diagonal(self.problem.region))

    def shares(self, points: Tensor, subcarriers: Subcarriers | None = None) -> Tensor:
        """What an antenna at each point (..., N, 2) would add to the fields: (..., K or 1, N, X).

        X counts the subcarriers, for each user that hears a beam.
        """
        return self.problem.shares(points, subcarriers or self.subcarriers).flatten(-3, -2).mT

    def fields(self, settings: Tensor) -> Tensor:
        """(U, S, K, X)."""
        return self._fields(*self.problem.split(settings)).flatten(-2)

    def parts(self, settings: Tensor) -> Tensor:
        """Each antenna's part of the fields: (U, S, K, M, X)."""
        positions, phases = self.problem.split(settings)
        parts = self.shares(positions) * self.cables
        return parts if phases is None else parts * phasor(phases)[..., None]

    def cost(self, fields: Tensor, sharpness: float) -> Tensor:
        """Minus the soft minimum of the terms, over the scale: (U, ..., K, X) -> (U, ...)."""
        terms = self._terms(fields)
        factor = (-sharpness / self._scale).reshape(-1, *[1] * (terms.ndim - 1))
        costs: Tensor = (terms * factor).logsumexp(-1) / sharpness
        return costs

    def pull(self, fields: Tensor, sharpness: float) -> Tensor:
        """A change d of the fields lowers the cost by Re(sum of pull x d), to first order."""
        with torch.enable_grad():
            leaf = fields.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.cost(leaf, sharpness).sum(), leaf)
        return -slope.conj()

    def values(self, settings: Tensor) -> Tensor:
        """The objective on these subcarriers: (U, S)."""
        return self._terms(self.fields(settings)).amin(-1)

    def rescale(self, settings: Tensor) -> None:
        """Count costs relative to the best of these settings, unless all are near a null."""
        terms = self._terms(self.fields(settings))
        scale = torch.maximum(terms.amin(-1), terms.mean(-1) / 4).amax(-1, keepdim=True)
        self._scale = scale.clamp_min(1e-30)

    def strength(self) -> Tensor:
        """About what M antennas reach at ordinary sites, if they are all in phase: (U, 1)."""
        response = self.problem.channel.response(self._samples.flatten(1, 2)[:, None], self._few)
        return self.problem.objective.at_most(_power(response).mean((-2, -1)))

    def rescale_to_strength(self) -> None:
        self._scale = self.strength().clamp_min(1e-30)

    def relax(
        self, settings: Tensor, sharpness: float, steps: int, tether: Tether | None = None
    ) -> tuple[Tensor, Tensor]:
        """Descend on positions and phases together; gives the settings and their costs (U, S)."""
        if self._still:
            return self._set_phases(settings, sharpness, steps)
        chart = self.chart(settings, sharpness)

        def cost(by: Tensor) -> Tensor:
            there = chart.moved(by)
            total = self.cost(self.fields(there), sharpness) + chart.crowding(there)
            return total + tether.cost(there[..., :2]) if tether else total

        by, costs = descend(
            cost,
            torch.zeros_like(settings),
            chart.lower,
            chart.upper,
            steps=steps,
            first_step_m=FIRST_STEP_RAD,
            tolerance=1e-3 / sharpness,
        )
        return chart.moved(by), costs

    def chart(self, settings: Tensor, sharpness: float) -> Chart:
        """Positions are scaled by the ripple, and each free phase follows its antenna.

        Without that, an optimum would lie in a valley as narrow as the wavelength.
        """
        region, positions = self.problem.region, settings[..., :2]
        following = positions.new_zeros(*positions.shape, 0)
        if self.problem.beams.has_free_phases:
            following = _against(_phase_slopes(*self._changes(positions)))
        # Where the response hardly ripples, antennas would else pile up on the best spot.
        stiffness = _STIFFNESS * sharpness * max(self.ripple * region.min_spacing_m, 1) ** 2

        bounds = None if has_one_box(region) else region.bounds(settings)

        def moved(by: Tensor) -> Tensor:
            moves = by[..., :2] / self.ripple
            phases = by[..., 2:] + (moves[..., None] * following).sum(-2)
            return settings + torch.cat([moves, phases], -1)

        def crowding(there: Tensor) -> Tensor | float:
            if not self.collides:
                return 0.0
            shortfalls = overlap(there[..., :2], region.min_spacing_m, bounds)
            return stiffness / region.antennas * shortfalls

        free = torch.full_like(settings[..., 2:], torch.inf)
        lower, upper = ((side - positions) * self.ripple for side in region.bounds(settings))
        return Chart(moved, torch.cat([lower, -free], -1), torch.cat([upper, free], -1), crowding)

    def phase_drift(self, settings: Tensor, others: list[Problem]) -> Tensor:
        """How the free phases must change for each of D nearby problems: (U, S, M, D, P)."""
        positions = settings[..., :2]
        if not self.problem.beams.has_free_phases:
            return positions.new_zeros(*positions.shape[:-1], len(others), 0)
        shares = self.shares(positions, self._few)
        nearby = [one.shares(positions, self._few).flatten(-3, -2).mT for one in others]
        drift = _against(_phase_slopes(shares, torch.stack(nearby) - shares))
        return drift.expand(*drift.shape[:-1], self.problem.free_phases)

    def _set_phases(self, settings: Tensor, sharpness: float, steps: int) -> tuple[Tensor, Tensor]:
        if not self.problem.beams.has_free_phases:
            return settings, self.cost(self.fields(settings), sharpness)
        positions = settings[..., :2]
        if (positions == positions[:, :1]).all():
            positions = positions[:, :1]
        shares = self.shares(positions) * self.cables

        def cost(phases: Tensor) -> Tensor:
            return self.cost(torch.einsum("usmk,uskmx->uskx", phasor(phases), shares), sharpness)

        free = torch.full_like(settings[..., 2:], torch.inf)
        phases, costs = descend(
            cost,
            settings[..., 2:],
            -free,
            free,
            steps=steps,
            first_step_m=FIRST_STEP_RAD,
            tolerance=1e-3 / sharpness,
        )
        return torch.cat([settings[..., :2], phases], -1), costs

    def _terms(self, fields: Tensor) -> Tensor:
        return self.problem.terms_of(fields.unflatten(-1, (-1, len(self.subcarriers.offsets))))

    def _changes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The shares and their derivatives in y and z along a new first axis."""
        step = self.slope_step_m
        aside = step * torch.eye(3, 2, dtype=points.dtype, device=points.device)
        shares = self.shares(points + aside[:, None, None, None], self._few)
        return shares[2], (shares[:2] - shares[2]) / step


def lowest(settings: Tensor, costs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each channel's `count` settings of lowest cost; copies of one optimum go to the back."""
    index = distinct_lowest(costs, count, _SAME_COST)
    return pick(settings, index), costs.gather(-1, index)


def _against(slopes: Tensor) -> Tensor:
    """Phase slopes (D, U, S, K or 1, M) -> those that undo them (U, S, M, D, K or 1)."""
    return -slopes.permute(1, 2, 4, 0, 3)


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _phase_slopes(shares: Tensor, changes: Tensor) -> Tensor:
    """How fast each share's phase turns on average: (2, U, S, K or 1, N), in rad/m."""
    return (changes * shares.conj()).imag.sum(-1) / _power(shares).sum(-1).clamp_min(1e-30)
