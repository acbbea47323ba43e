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
from nfma_torch.model.physics import power_of
from nfma_torch.model.problem import Problem, Score
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import pick

_SAMPLED_POINTS = 128  # enough to tell how fast the response changes, to about a tenth
_SLOPE_SUBCARRIERS = 7
_SLOPE_STEP_RAD = 0.02  # of the carrier: far above float32's rounding, and far below a turn
_FIRST_STEP_RAD = 0.1
_FIRST_STEP_BLURS = 10  # a sharp minimum has narrow valleys, which a longer step would cross
# Of the penalty on overlap, for each unit of sharpness. Antennas then overlap by about as much as
# the soft minimum blurs.
_STIFFNESS = 0.03
_LEAST_LOSS = 0.003  # of the ceiling; nearer to it, the cost grows no steeper
_LEAST_EXPONENT = -20  # smaller weights end as denormal numbers, which are ten times as slow
_LEAST_TOLERANCE = 1e-5  # float32 resolves no smaller fall of the cost
_SHARPER_FOR_DRAWS = 2.5  # each draw has other dips, so even a sharp gradient sees many
_SAME_COST = 1e-4  # costs closer than this belong to copies of one optimum


class Stage(NamedTuple):
    """One descent."""

    sharpness: float  # the soft minimum blurs terms within one over this of the lowest
    steps: int


ROUGH, FINE, EXACT = Stage(100, 30), Stage(400, 50), Stage(4000, 90)


class Coordinates(NamedTuple):
    """Coordinates round some settings in which descent is easy: radians, and 0 at the settings."""

    to_settings: Callable[[Tensor], Tensor]
    lower: Tensor
    upper: Tensor
    penalty: Callable[[Tensor], Tensor | float]  # of settings, for their overlap and their travel


class Landscape:
    """If `fixed`, descent turns the phases and moves nothing."""

    # If set, the present layout (M, 2), and the weight (S,) on each layout's squared moves from it.
    travel: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        problem: Problem,
        generator: torch.Generator,
        exact: bool = False,
        fixed: bool = False,
    ) -> None:
        self.problem, self.fixed = problem, fixed
        self.subcarriers = problem.search_subcarriers(exact)
        self.collides = can_collide(problem.region)
        band, like = problem.scenario.band, self.subcarriers.offsets
        self._few = Subcarriers.across(band, min(band.subcarriers, _SLOPE_SUBCARRIERS), like)
        self.level = like.new_ones(1, 1)  # for each channel, about its objective
        self._scale = self.level  # and the change of it that costs 1
        self._is_relative = False  # whether that scale comes from some settings
        self._held: tuple[Tensor, Score] | None = None
        layouts = math.ceil(_SAMPLED_POINTS / problem.region.antennas) + 1
        self._samples = scatter(problem.region, (1, layouts), generator).to(like)
        self.slope_step_m = _SLOPE_STEP_RAD / self.subcarriers.carrier

    @cached_property
    def cables(self) -> Tensor:
        """The factor on each antenna's contribution: (M, X)."""
        factors = self.problem.cable_factors(self.subcarriers).T.tile(self.problem.users_per_beam)
        return factors.expand(self.problem.region.antennas, -1)

    @cached_property
    def wavenumber(self) -> float:
        """How fast the score ripples with a position, in rad/m, beyond what a free phase undoes."""
        if self.problem.has_contributions:
            values, slopes = self._slopes(self._samples)
            if self.problem.free_phases:
                slopes = slopes - 1j * phase_slopes(values, slopes)[..., None] * values
            powers = power_of(values).mean((-3, -2, -1), keepdim=True).clamp_min(1e-30)
            found = (power_of(slopes) / powers).flatten(1).mean(1).max().sqrt()
        else:
            with torch.enable_grad():
                leaf = self._samples.clone().requires_grad_()
                values = self.values(leaf)
                (slopes,) = torch.autograd.grad(values.sum(), leaf)
            found = slopes.flatten(2).norm(dim=-1).median() / values.detach().std()
        return max(float(found.nan_to_num(0.0, 0.0)), 1 / diagonal(self.problem.region))

    @cached_property
    def _score(self) -> Score:
        return self.problem.score(self.subcarriers)

    def _score_at(self, positions: Tensor) -> Score:
        """For antennas that stay. The last response is kept, since stage follows on stage."""
        if (positions == positions[:, :1]).all():
            positions = positions[:, :1]
        if not (self._held and torch.equal(self._held[0], positions)):
            self._held = positions.clone(), self.problem.score_at(positions, self.subcarriers)
        return self._held[1]

    def terms(self, settings: Tensor) -> Tensor:
        """(U, S, T), or for an ensemble (U, S, D, T)."""
        positions, phases = self.problem.split(settings.to(self._scale))
        is_held = self.fixed and phases is not None
        return (self._score_at(positions) if is_held else self._score)(positions, phases)

    def values(self, settings: Tensor) -> Tensor:
        """The objective (U, S), on the search's subcarriers."""
        return self.problem.pooled(self.terms(settings).amin(-1))

    def cost(self, terms: Tensor, sharpness: float) -> Tensor:
        """Minus the soft minimum, over the scale: (U, ..., T) -> (U, ...)."""
        factor = (-sharpness / self._scale).reshape(-1, *[1] * (terms.ndim - 1))
        exponents = terms * factor
        if terms.shape[-1] > 1:
            top = exponents.detach().amax(-1, keepdim=True)
            weights = (exponents - top).clamp_min(_LEAST_EXPONENT).exp()
            exponents = weights.sum(-1, keepdim=True).log() + top
        return self.problem.pooled(exponents[..., 0] / -sharpness, smooth=True).neg()

    def value_of(self, costs: Tensor) -> Tensor:
        """About the objective at these costs (U, S)."""
        return -costs * self._scale

    def rescale(self, settings: Tensor | None = None) -> None:
        """Count costs relative to the best of these settings, or else to a typical objective.

        Near a ceiling they count relative to what is lost, so 0.999 leads 0.998 as 0.2 does 0.1.
        """
        if self.problem.scale:
            self.level = self._scale = self.level.new_full((1, 1), self.problem.scale)
            return
        self._is_relative = settings is not None
        if settings is None:
            level = scale = self.typical_value
        else:
            terms = self.terms(settings)  # a quarter of the mean stands in where all have a null
            level = self.problem.pooled(torch.maximum(terms.amin(-1), terms.mean(-1) / 4))
            level = level.amax(-1, keepdim=True).clamp_min(1e-30)
            scale = level * (1 - level / self.problem.ceiling).clamp_min(_LEAST_LOSS)
        self.level, self._scale = level, scale

    @property
    def softening(self) -> float:
        """Of the sharpness, for moves of whole antennas.

        One antenna changes the terms by a part of their typical value, however low the worst is.
        """
        factor = float((self._scale / self.typical_value).mean()) if self._is_relative else 1.0
        return factor * (_SHARPER_FOR_DRAWS if self.problem.users_move else 1)

    @cached_property
    def typical_value(self) -> Tensor:
        """About what M antennas reach at ordinary sites, if they are all in phase: (U, 1)."""
        points = self._samples.flatten(1, 2)[:, None]
        return self.problem.typical_value(points, self._few).clamp_min(1e-30)

    def descend(self, settings: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        """On positions and phases together; gives the settings and their costs (U, S)."""
        settings = settings.to(self._scale)
        if self.fixed:
            return self._set_phases(settings, stage)
        around = self.coordinates(settings, stage.sharpness)

        def cost(by: Tensor) -> Tensor:
            there = around.to_settings(by)
            return self.cost(self.terms(there), stage.sharpness) + around.penalty(there)

        by, costs = minimise(cost, around.lower, around.upper, stage)
        return around.to_settings(by), costs

    def coordinates(self, settings: Tensor, sharpness: float) -> Coordinates:
        """Positions are scaled by the wavenumber, and each free phase follows its antenna.

        Without that, an optimum would lie in a valley as narrow as the wavelength.
        """
        region, positions = self.problem.region, settings[..., :2]
        following = positions.new_zeros(*positions.shape, 0)
        if self.problem.free_phases:
            following = _against(phase_slopes(*self._slopes(positions)))
        stiffness = self.stiffness(self.wavenumber * region.min_spacing_m, sharpness)
        bounds = None if has_one_box(region) else region.bounds(settings)
        # A phase for each draw has only its share of the cost, and so must move further.
        phase_unit = math.sqrt(self.problem.free_phases / self.problem.users.shape[-2])

        def to_settings(by: Tensor) -> Tensor:
            moves = by[..., :2] / self.wavenumber
            phases = phase_unit * by[..., 2:] + (moves[..., None] * following).sum(-2)
            return settings + torch.cat([moves, phases], -1)

        def penalty(there: Tensor) -> Tensor | float:
            total = self.travel_cost(there[..., :2], slice(None)).sum(-1) if self.travel else 0.0
            if not self.collides:
                return total
            shortfalls = overlap(there[..., :2], region.min_spacing_m, bounds)
            return total + stiffness / region.antennas * shortfalls

        free = (0, self.problem.free_phases)
        lower, upper = (
            torch.nn.functional.pad((side - positions) * self.wavenumber, free, value=limit)
            for side, limit in zip(region.bounds(settings), (-math.inf, math.inf), strict=True)
        )
        return Coordinates(to_settings, lower, upper, penalty)

    def stiffness(self, spacing_rad: float, sharpness: float) -> Tensor | float:
        """The weight of the penalty on overlap, where the spacing is so much of a ripple."""
        # Where the response hardly ripples, antennas would else pile up on the best spot.
        weight = _STIFFNESS * sharpness * max(spacing_rad, 1) ** 2
        if self.problem.ceiling < math.inf:  # the penalty grows as steep as the cost
            return weight * self.problem.ceiling / self._scale
        return weight

    def travel_cost(self, points: Tensor, antennas: int | slice) -> Tensor:
        """Of taking these antennas to points (U, S, N, 2): (U, S, N)."""
        assert self.travel
        present, weights = (part.to(points) for part in self.travel)
        return weights[:, None] * (points - present[antennas]).square().sum(-1)

    def phase_drift(self, settings: Tensor, others: list[Problem]) -> Tensor:
        """How the free phases must change for each of D nearby problems: (U, S, M, D, P)."""
        here, *nearby = (
            one.contributions(settings[..., :2], self._few) for one in (self.problem, *others)
        )
        drift = _against(phase_slopes(here, torch.stack(nearby) - here))
        # Where beams interfere, all have the same contributions, and so the same drift.
        phases = self.problem.free_phases
        return drift[..., :phases].expand(-1, -1, -1, -1, phases)

    def _set_phases(self, settings: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        positions, phases = self.problem.split(settings)
        if phases is None:
            return settings, self.cost(self.terms(settings), stage.sharpness)
        score, free = self._score_at(positions), torch.full_like(phases, math.inf)
        by, costs = minimise(
            lambda by: self.cost(score(positions, phases + by), stage.sharpness), -free, free, stage
        )
        return torch.cat([positions, (phases + by).mT], -1), costs

    def _slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Contributions on a few subcarriers, and their slopes in y and z on a new first axis."""
        aside = self.slope_step_m * torch.eye(3, 2, dtype=points.dtype, device=points.device)
        values = self.problem.contributions(points + aside[:, None, None, None], self._few)
        return values[2], (values[:2] - values[2]) / self.slope_step_m


def minimise(
    cost: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor, stage: Stage
) -> tuple[Tensor, Tensor]:
    """Descend from 0, in coordinates that are radians."""
    start, tolerance = torch.zeros_like(lower), max(1e-3 / stage.sharpness, _LEAST_TOLERANCE)
    return descend(
        cost,
        start,
        lower,
        upper,
        steps=stage.steps,
        first_step=min(_FIRST_STEP_RAD, _FIRST_STEP_BLURS / stage.sharpness),
        tolerance=tolerance,
    )


def lowest(settings: Tensor, costs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each channel's `count` settings of lowest cost; copies of one optimum go to the back."""
    ranked, order = costs.sort(-1)
    repeats = ranked.diff(dim=-1, prepend=torch.full_like(ranked[..., :1], -math.inf)) < _SAME_COST
    index = order.gather(-1, repeats.to(torch.uint8).argsort(dim=-1, stable=True)[..., :count])
    return pick(settings, index), costs.gather(-1, index)


def _against(slopes: Tensor) -> Tensor:
    """Phase slopes (D, U, S, K or 1, M) -> those that undo them (U, S, M, D, K or 1)."""
    return -slopes.permute(1, 2, 4, 0, 3)


def phase_slopes(values: Tensor, slopes: Tensor) -> Tensor:
    """How fast each contribution's phase turns on average: (D, U, S, K or 1, N)."""
    return (slopes * values.conj()).imag.sum(-1) / power_of(values).sum(-1).clamp_min(1e-30)
