"""Equally likely draws of where the users are, and of how far the antennas miss their places."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nfma_core.scenario import LIGHT_SPEED, Scenario, widest_wander_m
from nfma_core.users import places_of, point_of, wander_of
from nfma_torch.model.paths import columns_of, users_at_each_place
from nfma_torch.model.physics import user_position
from nfma_torch.model.steps import ARRAY_END, after_step, lacks_user_end

DEFAULT_DRAWS = 512  # the mean of an objective that varies by a quarter then errs by 1% at most
_MOST_SOBOL = 1024  # dimensions; in more, independent numbers do as well
_SOBOL_BITS = 30


class Places(NamedTuple):
    """Where each of K users may be: N equally likely places, of which the n-th belong together."""

    users: Tensor  # (N, K, 3)
    columns: Sequence[Tensor]  # of their paths, each (..., N, K, L)
    spreads: Tensor  # (N, K, 1): false for the paper's wave, which has unit amplitude everywhere
    counts: Tensor  # (K,): a user with fewer places takes them in turn

    @classmethod
    def of_scenario(cls, scenario: Scenario, like: Tensor) -> Self:
        """For a scenario whose paths are written out."""
        rows = users_at_each_place(scenario)
        return cls(
            like.new_tensor([list(map(point_of, row)) for row in rows]),
            [part.to(like) for part in columns_of(rows)],
            torch.tensor([[[bool(at.paths)] for at in row] for row in rows], device=like.device),
            torch.tensor([len(places_of(user)) for user in scenario.users]),
        )

    @classmethod
    def of_paths(cls, columns: Sequence[Tensor], users: Tensor) -> Self:
        """For a caller's paths (..., N, K, L), with the users (K, 3) at which beams may aim."""
        count = columns[0].shape[-3]
        spreads = users.new_ones(count, len(users), 1, dtype=torch.bool)
        return cls(users.expand(count, -1, -1), columns, spreads, torch.full((len(users),), count))


class Draws(NamedTuple):
    """D draws. Where the users stand still, their tensors hold one for all."""

    users: Tensor  # (D, K, 3)
    columns: Sequence[Tensor]  # of their paths, each (..., D, K, L)
    spreads: Tensor  # (D, K, 1)
    errors_m: Tensor | None  # of the antennas' positions, (D, M, 2)
    place_of: Tensor  # (D,)

    def part(self, index: Tensor) -> Self:
        """With the axes of `index` in place of the draws'."""

        def some(values: Tensor) -> Tensor:
            return values[..., index if values.shape[-3] > 1 else 0 * index[:1], :, :]

        errors = None if self.errors_m is None else some(self.errors_m)
        columns = list(map(some, self.columns))
        return type(self)(
            some(self.users), columns, some(self.spreads), errors, self.place_of[index]
        )


def count_of(scenario: Scenario, places: int, wanted: int | None = None) -> int:
    """How many draws there are: each place once or, if anything is random, equally often."""
    if not (widest_wander_m(scenario) or scenario.array.position_error_m):
        return places
    return places * math.ceil((wanted or scenario.objective.draws or DEFAULT_DRAWS) / places)


def draw(scenario: Scenario, places: Places, count: int, seed: int) -> Draws:
    """The draws are a Sobol sequence with a random digital shift, whose means converge fast."""
    random, (_, users, _), like = np.random.default_rng(seed), places.users.shape, places.users
    order = torch.arange(count)
    if len(like) > 1:  # so that a place gets no regular part of the sequence
        order = torch.from_numpy(random.permutation(count))

    def uniform(*shape: int) -> Tensor:
        return _uniform(count, math.prod(shape), random).reshape(count, *shape)[order]

    errors = None
    if error_m := scenario.array.position_error_m:
        errors = error_m * torch.special.ndtri(uniform(scenario.array.count, 2)).to(like)
    turns = torch.arange(count if len(like) > 1 or widest_wander_m(scenario) else 1)
    drawn = _at_places(
        places, turns[:, None] % places.counts, errors, torch.arange(count) % len(like)
    )
    if not widest_wander_m(scenario):
        return drawn
    wander = like.new_tensor(list(map(wander_of, scenario.users)))
    steps = wander * (2 * uniform(users, 3).to(like) - 1)
    is_far = wander.amax(-1) >= LIGHT_SPEED / scenario.band.centre_hz
    luck = uniform(*drawn.columns[0].shape[-2:]).to(like)
    return _stepped(drawn, steps, luck, scenario.band.centre_hz, is_far[:, None])


def after_steps(scenario: Scenario, draws: Draws, step_m: float, count: int) -> Draws:
    """From one draw: each user takes a step of this length, in so many directions."""
    random, shape = np.random.default_rng(0), draws.columns[0].shape[-2:]
    around, down = _uniform(count, 2 * shape[0], random).view(count, -1, 2).unbind(-1)
    steps = user_position(360 * around, (1 - 2 * down).acos().rad2deg(), step_m)
    luck = _uniform(count, shape.numel(), random).view(count, *shape)
    moved = _stepped(draws, steps, luck, scenario.band.centre_hz)
    return moved._replace(place_of=draws.place_of.expand(count))


def _stepped(
    draws: Draws, steps_m: Tensor, luck: Tensor, centre_hz: float, is_far: Tensor | bool = False
) -> Draws:
    """The draws after the users' steps (D, K, 3).

    A path that says nothing of the user's end takes its phase from `luck` (D, K, L), which lies
    from 0 to 1: any phase if the user `is_far`, and else as if it arrived from any direction.
    """
    columns = after_step(draws.columns, steps_m, centre_hz)[:ARRAY_END]
    # Along a random direction, a step's component is uniform.
    most_deg = 360 * centre_hz / LIGHT_SPEED * steps_m.norm(dim=-1, keepdim=True)
    most_deg = most_deg.masked_fill(torch.as_tensor(is_far, device=most_deg.device), 180)
    columns[-1] = columns[-1] + lacks_user_end(draws.columns) * most_deg * (2 * luck - 1)
    return draws._replace(users=draws.users + steps_m, columns=columns)


def _at_places(places: Places, index: Tensor, errors: Tensor | None, place_of: Tensor) -> Draws:
    each = torch.arange(index.shape[1])
    users, spreads, *columns = (
        part[..., index, each, :] for part in (places.users, places.spreads, *places.columns)
    )
    return Draws(users, columns, spreads, errors, place_of)


def _uniform(count: int, size: int, random: np.random.Generator) -> Tensor:
    """(count, size), above 0 and below 1."""
    if size > _MOST_SOBOL:
        return torch.from_numpy(random.random((count, size)).clip(1e-9))
    # Its own scrambling would be a random operation, which vmap refuses.
    points = torch.quasirandom.SobolEngine(size).draw(count, dtype=torch.float64)
    digits: Tensor = (points * 2**_SOBOL_BITS).long() ^ torch.from_numpy(
        random.integers(2**_SOBOL_BITS, size=size)
    )
    return digits.double().add(0.5).div(2**_SOBOL_BITS)
