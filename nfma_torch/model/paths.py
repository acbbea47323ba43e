"""Propagation paths as tensors, for batches of channels in a caller's own pipeline."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from nfma_core.errors import InputError
from nfma_core.rooms.paths import directions
from nfma_core.scenario import MAX_PATHS, Scenario, User
from nfma_core.users import places_of
from nfma_torch.model.physics import phasor
from nfma_torch.model.steps import (
    ARRAY_END,
    PLANE_WAVE_M,
    USER_END,
    after_step,
    lacks_user_end,
    user_end,
)
from nfma_torch.model.units import check_hertz, check_path_values
from nfma_torch.tensors import TensorLike, as_real, check_batches, extremes
from nfma_torch.warning import warn

# The columns of a path that carries nothing.
_PADDING = (0.0, 90.0, PLANE_WAVE_M, 0.0, -math.inf, 0.0, *[0.0] * USER_END)
_SHAPES = ((),) * ARRAY_END + ((3, 3), (3,))  # of each field, for one path


@dataclass(frozen=True, eq=False)
class Paths:
    """L propagation paths as tensors (..., L), which broadcast and may require a gradient.

    It indexes like a tensor of that shape, moves with `to`, and is batched by a `DataLoader`,
    either as the dataset itself or inside its items. For K users, the shape is (..., K, L).
    `response` gives the equation.

    Args:
        azimuth_deg: Of the point that each wave spreads from, from +x towards +y, in degrees.
        elevation_deg: Of that point, from +z, in degrees; 90 is level.
        distance_m: Of that point, in metres; infinite for a plane wave.
        delay_s: At the array's origin, in seconds.
        gain_db: At the origin; 0 dB is a wave of unit amplitude, and minus infinity pads a list.
        phase_deg: At the origin and the band's centre, in degrees.
        image_axes: For `moved`: as in `RoomPath`, shape (..., L, 3, 3); zeros for a path without.
        arrival_directions: For such a path: the unit vector from the user back along the arriving
            ray, shape (..., L, 3).

    Example:
        >>> paths = nt.Paths(torch.zeros(100, 2, 6), 90, math.inf)  # 2 users with 6 paths each
        >>> [batch.shape for batch in torch.utils.data.DataLoader(paths, batch_size=64)]
        [(64, 2, 6), (36, 2, 6)]
    """

    azimuth_deg: TensorLike
    elevation_deg: TensorLike
    distance_m: TensorLike
    delay_s: TensorLike = 0.0
    gain_db: TensorLike = 0.0
    phase_deg: TensorLike = 0.0
    image_axes: TensorLike = 0.0
    arrival_directions: TensorLike = 0.0

    @classmethod
    def from_scenario(cls, scenario: Scenario | Sequence[Scenario]) -> Self:
        """The users' paths (K, L) in float64; for a list of U scenarios, (U, K, L).

        A user without paths gets the direct one at 0 dB. Users with N `places` give (N, K, L).
        A map's `remainder` is left out, with a warning.
        """
        if not isinstance(scenario, Scenario):
            return cls.stack([cls.from_scenario(one) for one in scenario])
        if any(user.remainder for user in scenario.users):
            warn(
                "Paths leave out the map's remainder, with its shadows and its uncertainty; "
                "evaluate and optimize use it if they are given no paths"
            )
        columns = columns_of(users_at_each_place(scenario.with_paths()))
        lists_places = any(user.places for user in scenario.users)
        return cls._of([(part if lists_places else part[0]).clone() for part in columns])

    @classmethod
    def from_gains(
        cls,
        azimuth_deg: TensorLike,
        elevation_deg: TensorLike,
        distance_m: TensorLike,
        gains: TensorLike,
        delay_s: TensorLike = 0.0,
    ) -> Self:
        """Paths with complex `gains` (..., L) in place of `gain_db` and `phase_deg`."""
        if not isinstance(gains, Tensor):
            gains = torch.tensor(gains, dtype=torch.complex128)
        is_zero = gains == 0
        logarithm = (gains.masked_fill(is_zero, 1) + 0j).log()  # a zero's slope would be NaN
        gain_db = (20 / math.log(10) * logarithm.real).masked_fill(is_zero, -math.inf)
        phase_deg = logarithm.imag.rad2deg()
        return cls(azimuth_deg, elevation_deg, distance_m, delay_s, gain_db, phase_deg)

    @classmethod
    def stack(cls, batch: Sequence["Paths"]) -> Self:
        """Join U of the shape (..., L) into (U, ..., L). Shorter lists of paths are padded."""
        tables = [one._tensors() for one in batch]
        if len({table[0].shape[:-1] for table in tables}) != 1:
            raise InputError("give at least one channel, and the same number of users in each")
        longest, pad = max(table[0].shape[-1] for table in tables), torch.nn.functional.pad
        padded = (
            [
                pad(part, (0, 0) * len(own) + (0, longest - part.shape[-1 - len(own)]), value=value)
                for part in parts
            ]
            for *parts, own, value in zip(*tables, _SHAPES, _PADDING[: len(_SHAPES)], strict=True)
        )
        return cls(*map(torch.stack, padded))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (..., L) that the fields broadcast to."""
        return tuple(self._tensors()[0].shape)

    @property
    def gains(self) -> Tensor:
        """The complex gains 10^(gain_db / 20) exp(j phase), shape (..., L)."""
        *_, gain_db, phase_deg = self._tensors()[:ARRAY_END]
        return (gain_db * (math.log(10) / 20)).exp() * phasor(phase_deg.deg2rad())

    def moved(self, step_m: TensorLike, centre_hz: float) -> Self:
        """The paths after the user has taken a step, with a gradient to that step.

        A source at s moves to s' = s + image_axes step, and the path grows by `e = |s'| - |s|`.
        With a direction of arrival u instead, the source stays and e = -u.step. Then::

            delay += e / c,   phase -= 2 pi centre_hz e / c,   gain *= |s| / |s'|

        Args:
            step_m: `[x, y, z]` in metres and in the unturned array's axes, shape (..., 3). It
                broadcasts with the paths' shape less its last axis, so K users take (..., K, 3).
            centre_hz: The frequency in hertz at which the phases hold: the band's centre.

        Returns:
            The paths at the new place.

        Example:
            >>> faded = nt.Scenario.published().replace(fading=nt.Fading(paths=6))
            >>> step = torch.zeros(3, dtype=torch.float64, requires_grad=True)
            >>> paths = nt.Paths.from_scenario(faded).moved(step, 60e9)
            >>> nt.response([[0, 0]], paths, [60e9]).abs().sum().backward()
            >>> step.grad.shape
            torch.Size([3])
        """
        columns = as_columns(self)
        step = as_real(step_m, "step_m", columns[0])
        if step.shape[-1:] != (3,):
            raise InputError(f"step_m must have shape (..., 3); got {tuple(step.shape)}")
        check_batches(paths=columns[0].shape[:-1], step_m=step.shape[:-1])
        check_hertz(centre_hz, "centre_hz")
        if (extremes(lacks_user_end(columns).to(step)) or (0, 0))[1]:
            raise InputError(
                "some paths say nothing of the user's end; give image_axes or arrival_directions"
            )
        return self._of(after_step(columns, step, centre_hz))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The paths on another device or in another dtype, with the arguments of `Tensor.to`."""
        return type(self)(*(part.to(*args, **kwargs) for part in self._tensors()))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        parts = zip(self._tensors(), _SHAPES, strict=True)
        return type(self)(*(part[*index, *[slice(None)] * len(own)] for part, own in parts))

    @classmethod
    def _of(cls, columns: Sequence[Tensor]) -> Self:
        return cls(*[*columns[:ARRAY_END], *user_end(columns)])

    def _given(self) -> dict[str, TensorLike]:
        return {field.name: getattr(self, field.name) for field in fields(Paths)}

    def _tensors(self, like: Tensor | None = None) -> list[Tensor]:
        """The fields for one shape of paths, as `like` or else as the first that is a tensor."""
        given = self._given()
        if like is None:
            tensors = (as_real(v, name) for name, v in given.items() if isinstance(v, Tensor))
            like = next(tensors, None)
        parts, shapes = [as_real(value, name, like) for name, value in given.items()], {}
        for name, part, own in zip(given, parts, _SHAPES, strict=True):
            if own and part.ndim and part.shape[-len(own) :] != own:
                raise InputError(f"{name} must end in the shape {own}; got {tuple(part.shape)}")
            shapes[name] = part.shape[: part.ndim - len(own)]
        shape = check_batches(**shapes) or (1,)
        return [part.expand(*shape, *own) for part, own in zip(parts, _SHAPES, strict=True)]


# The ways that PyTorch documents to teach a DataLoader, and vmap and export, a new type.
default_collate_fn_map[Paths] = lambda batch, **_: Paths.stack(batch)
torch.export.register_dataclass(Paths, serialized_type_name="nfma_torch.Paths")


def users_at_each_place(scenario: Scenario) -> list[list[User]]:
    """N rows of K users. A user with fewer places than another takes them in turn."""
    own = [places_of(user) for user in scenario.users]
    return [[some[n % len(some)] for some in own] for n in range(max(map(len, own)))]


def columns_of(rows: Sequence[Sequence[User]]) -> list[Tensor]:
    """The columns (N, K, L) of those users' paths."""
    lists = [_rows(user) for row in rows for user in row]
    longest = max(map(len, lists))
    table = np.array([some + [_PADDING] * (longest - len(some)) for some in lists])
    azimuths, elevations = np.radians(table[..., -3]), np.radians(table[..., -2])
    table[..., -3:] = directions(azimuths, elevations) * table[..., -1:]
    return list(torch.from_numpy(table).unflatten(0, (len(rows), -1)).movedim(-1, 0).contiguous())


def _rows(user: User) -> list[tuple[float, ...]]:
    """Each ends with the two angles of arrival, and with 1 if they are known."""
    if not user.paths:
        direct = (user.azimuth_deg, user.elevation_deg, user.distance_m, 0, 0, 0)
        return [(*direct, *np.eye(3).flat, 0, 0, 0)]
    names, rows = [field.name for field in fields(Paths)][:ARRAY_END], []
    for path in user.paths:
        angles = path.arrival_azimuth_deg, path.arrival_elevation_deg
        arrival = (0, 0, 0) if None in angles else (*angles, 1)
        axes = sum(path.image_axes or [(0,) * 9], ())
        rows.append((*(getattr(path, name) for name in names), *axes, *arrival))
    return rows


def as_columns(paths: Paths, like: Tensor | None = None) -> list[Tensor]:
    """A column (..., L) for each number of a path, checked and in the dtype of `like`."""
    if not isinstance(paths, Paths):
        raise InputError(
            f"expected Paths, got {type(paths).__name__}; Paths.from_scenario makes them"
        )
    *columns, axes, arrivals = paths._tensors(like)
    if not 1 <= columns[0].shape[-1] <= MAX_PATHS:
        raise InputError(
            f"the last axis holds {columns[0].shape[-1]} paths, and must hold 1 to {MAX_PATHS}; "
            "keep the strongest"
        )
    check_path_values(paths._given())
    return [*columns, *axes.flatten(-2).unbind(-1), *arrivals.unbind(-1)]


def for_users(paths: Paths, users: int, like: Tensor | None = None) -> list[Tensor]:
    """`as_columns` in the shape (..., K, L). One user needs no axis of its own."""
    columns = as_columns(paths, like)
    if columns[0].shape[-2:-1] == (users,):
        return columns
    if users > 1:
        raise InputError(
            f"paths have the shape {tuple(columns[0].shape)}, but the scenario has {users} users; "
            f"give (..., {users}, L)"
        )
    return [part[..., None, :] for part in columns]
