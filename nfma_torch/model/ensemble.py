"""One layout for many draws: of the users' places, of channels, or of position errors."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Self

import torch
from torch import Tensor

from nfma_core.chunks import per_memory
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario, widest_wander_m
from nfma_core.users import places_of
from nfma_torch.model.beams import BeamModel
from nfma_torch.model.draws import (
    DEFAULT_DRAWS,
    Draws,
    Places,
    after_steps,
    count_of,
    draw,
    wanders_far,
)
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.problem import MAX_WAVES, Problem, Score
from nfma_torch.model.remainder import MappedChannel
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import in_chunks

# Draws x users x paths x antennas x subcarriers. A search of this size takes minutes.
MAX_DRAWN_PHASES = 10**9
_SCORING_SEED = 0  # no search has these draws
# A search gets this fraction of the draws that score, if that leaves enough. A percentile rests on
# few of them, and gets twice that. Position errors cost little, and get as many.
_SEARCH_FRACTION, _ENOUGH_DRAWS = 1 / 4, 48
FEWEST_DRAWS = 12  # in a search; where the direct path is strong, so few stand for all
_LEAST_WEIGHT = 0.02  # of the mean weight, so that the phases of good draws keep up


class Ensemble(Problem):
    """The objective is the mean, or a percentile, over D draws, which are the last batch axis.

    Layouts come without that axis, and `terms` are (..., D, T). Where the users move, the beams are
    formed anew in each draw, so free phases are (..., D x K, M). Phases (..., K, M) hold in all.
    `still` is the problem without wander or errors, at the first place.
    """

    def __init__(self, still: Problem, scenario: Scenario, places: Places) -> None:
        super().__init__(scenario, still.users, still.own_channel)
        self.pattern = still.pattern
        self.still, self.places = still, places
        self._mapped = still.channel if any(user.remainder for user in scenario.users) else None
        self.users_move = len(places.users) > 1 or widest_wander_m(scenario) > 0
        self._take(draw(scenario, places, count_of(scenario, len(places.users)), _SCORING_SEED))

    @classmethod
    def of_scenario(cls, still: Problem, scenario: Scenario) -> Self:
        """Its size is checked before the paths of all places are written out."""
        places = [
            at for user in (*scenario.users, *still.written_out.users) for at in places_of(user)
        ]
        paths = len(scenario.users) * max(len(at.paths or [at]) for at in places)
        _check_size(scenario, max(len(places_of(user)) for user in scenario.users), paths)
        return cls(still, scenario, Places.of_scenario(scenario.with_paths(), still.users))

    @classmethod
    def of_paths(cls, still: Problem, scenario: Scenario, columns: Sequence[Tensor]) -> Self:
        """For a caller's paths (..., N, K, L) at N places."""
        _check_size(scenario, columns[0].shape[-3], columns[0].shape[-2:].numel())
        return cls(still, scenario, Places.of_paths(columns, still.users))

    @property
    def draw_count(self) -> int:  # type: ignore[override]
        return len(self.draws.place_of)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.channel.batch_shape[:-1]

    @property
    def has_phases_per_draw(self) -> bool:
        return self.users_move and self.beams.has_free_phases

    @property
    def free_phases(self) -> int:
        return super().free_phases * (self.draw_count if self.users_move else 1)

    def for_search(self, generator: torch.Generator) -> Self:
        """Other draws at the same places. The first few of them stand for all as well as any."""
        objective, places = self.scenario.objective, len(self.places.users)
        scoring = objective.draws or DEFAULT_DRAWS
        fraction = _SEARCH_FRACTION * (1 if objective.percentile is None else 2)
        wanted = max(round(fraction * scoring), _ENOUGH_DRAWS) if self.users_move else scoring
        count = count_of(self.scenario, places, min(scoring, wanted))
        seed = int(torch.randint(_SCORING_SEED + 1, 2**62, (), generator=generator))
        order = torch.randperm(count, generator=generator) if places > 1 else torch.arange(count)
        most = max(FEWEST_DRAWS, per_memory(4 * self.fields_per_draw))  # for a few layouts
        return self._with_draws(draw(self.scenario, self.places, count, seed).part(order[:most]))

    def after_steps(self, step_m: float, directions: int) -> Self:
        """From a single draw: the users have stepped so far off."""
        other = self._with_draws(after_steps(self.scenario, self.draws, step_m, directions))
        other.users_move = True
        return other

    def part(self, index: Tensor) -> Self:
        return self._with_draws(self.draws.part(index))

    def first(self, count: int) -> Self:
        return self.part(torch.arange(min(count, self.draw_count)))

    def snapshots(self, index: Tensor, layouts: Tensor) -> tuple[Problem, Tensor]:
        """N draws as a batch (N, 1) of problems, and where their layouts (N, M, 2) truly are."""
        some, plain = self.part(index[:, None]), copy(self.still)
        plain.see(some.users, some.channel)
        return plain, layouts if some.errors_m is None else layouts + some.errors_m[:, 0]

    def with_beams(self, beams: BeamModel) -> Self:
        other = super().with_beams(beams)
        other.still = self.still.with_beams(beams)
        return other

    def turned(self, turn: Tensor) -> Self:
        other = copy(self)
        other.turn, other.still = turn, self.still.turned(turn)
        other._take(self.draws)
        return other

    def pooled(self, values: Tensor, smooth: bool = False) -> Tensor:
        """A percentile has a slope in one draw alone, so it has a `smooth` form for the search.

        That is a mean whose weights fall with the rank, and whose mean rank is the percentile.
        """
        count, percentile = values.shape[-1], self.scenario.objective.percentile
        if percentile is None:
            return values.mean(-1)
        if not smooth:
            return values.quantile(percentile / 100, -1)
        ranks = torch.arange(count).to(values)
        weights = (-ranks / max(count * percentile / 100, 0.5)).softmax(0) + _LEAST_WEIGHT / count
        return values.sort(-1).values @ (weights / weights.sum())

    def outcomes(
        self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers
    ) -> Tensor:
        def some(index: Tensor) -> Tensor:
            own = phases
            if phases is not None and phases.shape[-2] > self.users.shape[-2]:
                own = phases.unflatten(-2, (self.draw_count, -1))[..., index, :, :].flatten(-3, -2)
            return self.part(index).terms(positions, own, subcarriers).amin(-1)

        fields = self.users.shape[-2] * len(subcarriers.offsets)
        size = positions[..., 0].numel() * max(self.channel.work_per_point, fields)
        if self.errors_m is not None:
            size += positions[..., 0, 0].numel() * len(subcarriers.offsets) * self.coupling_work
        return in_chunks(some, torch.arange(self.draw_count), size=size, count=per_memory, dim=-1)

    def terms(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Tensor:
        return super().terms(*self._in_each_draw(positions, phases), subcarriers)

    def aimed_phases(self, positions: Tensor) -> Tensor:
        return super().aimed_phases(positions[..., None, :, :]).flatten(-3, -2)

    def score(self, subcarriers: Subcarriers) -> Score:
        score = super().score(subcarriers)
        return lambda positions, phases: score(*self._in_each_draw(positions, phases))

    def score_at(self, positions: Tensor, subcarriers: Subcarriers) -> Score:
        score = super().score_at(positions[..., None, :, :], subcarriers)
        return lambda positions, phases: score(*self._in_each_draw(positions, phases))

    def typical_value(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        return super().typical_value(points[..., None, :, :], subcarriers).mean(-1)

    def contributions(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """(..., D x K, N, X). A site has no error of its own, so it adds its mean over them."""
        misses: list[Tensor | float] = [0.0]
        if self.errors_m is not None and not self.has_phases_per_draw:
            # These four points have the errors' mean and variance.
            axes = math.sqrt(2) * (self.scenario.array.position_error_m or 0) * torch.eye(2)
            misses = list(torch.cat([axes, -axes]).to(points))
        each = [self._contributions(points[..., None, :, :], subcarriers, at) for at in misses]
        mean = each[0] if len(each) == 1 else torch.stack(each).mean(0)
        return mean.expand(*mean.shape[:-3], self.users.shape[-2], -1, -1).flatten(-4, -3)

    def terms_of_sum(self, fields: Tensor) -> Tensor:
        return super().terms_of_sum(fields.unflatten(-2, (-1, self.users.shape[-2])))

    def _in_each_draw(
        self, positions: Tensor, phases: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        each = None if phases is None else phases.unflatten(-2, (-1, self.users.shape[-2]))
        return positions[..., None, :, :], each

    def _with_draws(self, draws: Draws) -> Self:
        other = copy(self)
        other._take(draws)
        return other

    def _take(self, draws: Draws) -> None:
        self.draws, self.errors_m = draws, draws.errors_m
        channel = self.own_channel
        if channel is None or isinstance(channel, PathChannel):
            model = self.scenario.channel.model
            channel = PathChannel.of_columns(draws.columns, model, self.pattern, draws.spreads)
            if isinstance(self._mapped, MappedChannel):
                steps = (draws.users - self.places.users[0]).norm(dim=-1)
                is_far = wanders_far(self.scenario).to(steps.device)
                channel = self._mapped.after_steps(
                    channel, self.subcarriers.carrier * steps, is_far
                )
        self.see(draws.users, channel, None if self.turn is None else self.turn[..., None, :])


def _check_size(scenario: Scenario, places: int, paths: int) -> None:
    """`paths` is the users times the most paths that one has."""
    draws = count_of(scenario, places)
    waves = draws * paths * scenario.array.count
    for what, size, limit in (
        ("", waves, MAX_WAVES),
        (" x subcarriers", waves * scenario.band.subcarriers, MAX_DRAWN_PHASES),
    ):
        if size > limit:
            raise InputError(
                f"draws x users x paths x antennas{what} is {size:,} with {draws:,} draws, past "
                f"the limit of {limit:,}; lower objective.draws, or give fewer places or paths"
            )
