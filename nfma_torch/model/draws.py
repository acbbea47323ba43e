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

DEFAULT_DRAWS = 512  # the mean of an objective that varies by a quarter then errs by about 1%
_MOST_SOBOL = 1024  # dimensions; in more, independent numbers do as well
_MARGIN = 1e-7  # float32 tells this from 0 and 1, where a normal error would be infinite
_GOLDEN_ANGLE_DEG = 180 * (3 - math.sqrt(5))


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
    """They are a scrambled Sobol sequence, whose means converge faster than random numbers'."""
    like, wanders = places.users, widest_wander_m(scenario) > 0
    numbers = torch.arange(count if len(like) > 1 or wanders else 1)
    users, spreads, *columns = (
        part[..., numbers[:, None] % places.counts, torch.arange(len(places.counts)), :]
        for part in (like, places.spreads, *places.columns)
    )
    drawn = Draws(users, columns, spreads, None, torch.arange(count) % len(like))
    error_m = scenario.array.position_error_m
    shapes = [like.shape[1:], columns[0].shape[-2:]] if wanders else []
    shapes += [torch.Size([scenario.array.count, 2])] if error_m else []
    # So that a place gets no regular part of the sequence, it is then shuffled.
    uniform = [part.to(like) for part in _sobol(count, shapes, seed, shuffled=len(like) > 1)]
    if error_m:
        drawn = drawn._replace(errors_m=error_m * torch.special.ndtri(uniform.pop()))
    if not wanders:
        return drawn
    wander = like.new_tensor(list(map(wander_of, scenario.users)))
    is_far = wanders_far(scenario)[:, None]
    steps = wander * (2 * uniform[0] - 1)
    return _stepped(drawn, steps, uniform[1], scenario.band.centre_hz, is_far)


def wanders_far(scenario: Scenario) -> Tensor:
    """Which users (K,) wander by a wavelength or more, so that their echoes' phases are all new."""
    wavelength = LIGHT_SPEED / scenario.band.centre_hz
    return torch.tensor([max(wander_of(user)) >= wavelength for user in scenario.users])


def after_steps(scenario: Scenario, draws: Draws, step_m: float, count: int) -> Draws:
    """From one draw: each user takes a step of this length, in so many evenly spread directions."""
    random, (users, paths) = np.random.default_rng(0), draws.columns[0].shape[-2:]
    ranks = np.tile(np.arange(count)[:, None, None], (1, users, paths + 1))
    ranks, uniforms = torch.from_numpy(random.permuted(ranks, axis=0) + 0.5).split([1, paths], -1)
    elevations = (1 - 2 * ranks[..., 0] / count).acos().rad2deg()
    steps = user_position(_GOLDEN_ANGLE_DEG * ranks[..., 0], elevations, step_m)
    moved = _stepped(draws, steps, uniforms / count, scenario.band.centre_hz)
    return moved._replace(place_of=draws.place_of.expand(count))


def _stepped(
    draws: Draws, steps_m: Tensor, uniforms: Tensor, centre_hz: float, is_far: Tensor | bool = False
) -> Draws:
    """The draws after the users' steps (D, K, 3).

    A path that says nothing of the user's end takes its phase from `uniforms` (D, K, L), which lie
    from 0 to 1: any phase if the user `is_far`, and else as if it arrived from any direction.
    """
    columns = after_step(draws.columns, steps_m, centre_hz)[:ARRAY_END]
    # Along a random direction, a step's component is uniform.
    most_deg = 360 * centre_hz / LIGHT_SPEED * steps_m.norm(dim=-1, keepdim=True)
    most_deg = most_deg.masked_fill(torch.as_tensor(is_far, device=most_deg.device), 180)
    columns[-1] = columns[-1] + lacks_user_end(draws.columns) * most_deg * (2 * uniforms - 1)
    return draws._replace(users=draws.users + steps_m, columns=columns)


def _sobol(count: int, shapes: Sequence[Sequence[int]], seed: int, shuffled: bool) -> list[Tensor]:
    """Independent numbers between 0 and 1, (count, *shape) for each shape."""
    if not shapes:
        return []
    from scipy.stats import qmc  # which takes half a second to load

    random, sizes = np.random.default_rng(seed), list(map(math.prod, shapes))
    sobol = qmc.Sobol(min(sum(sizes), _MOST_SOBOL), seed=int(random.integers(2**32)))
    points = sobol.random_base2(math.ceil(math.log2(count)))[:count]
    points = np.hstack([points, random.random((count, sum(sizes) - sobol.d))])
    points = random.permutation(points) if shuffled else points
    parts = torch.from_numpy(points.clip(_MARGIN, 1 - _MARGIN)).split(sizes, -1)
    return [part.unflatten(-1, tuple(shape)) for part, shape in zip(parts, shapes, strict=True)]
