"""Propagation paths as tensors, for batches of channels in a caller's own pipeline."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from nfma_core.errors import InputError
from nfma_core.scenario import MAX_PATHS, RoomPath, Scenario, User
from nfma_torch.model.physics import phasor
from nfma_torch.model.units import check_path_values
from nfma_torch.tensors import TensorLike, as_real, check_batches

# A wave from so far is plane to a femtometre, and its distance can still be squared in float32.
PLANE_WAVE_M = 1e12
_PADDING = (0.0, 90.0, PLANE_WAVE_M, 0.0, -math.inf, 0.0)  # a path that carries nothing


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

    @classmethod
    def from_scenario(cls, scenario: Scenario | Sequence[Scenario]) -> Self:
        """The users' paths (K, L) in float64; for a list of U scenarios, (U, K, L).

        A user without paths gets the direct one at 0 dB.
        """
        if not isinstance(scenario, Scenario):
            return cls.stack([cls.from_scenario(one) for one in scenario])
        users = [_rows(user) for user in scenario.with_paths().users]
        padded = [rows + [_PADDING] * (max(map(len, users)) - len(rows)) for rows in users]
        return cls(*(part.clone() for part in torch.tensor(padded, dtype=torch.float64).unbind(-1)))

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
            [pad(part, (0, longest - part.shape[-1]), value=value) for part in parts]
            for *parts, value in zip(*tables, _PADDING, strict=True)
        )
        return cls(*map(torch.stack, padded))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (..., L) that the fields broadcast to."""
        return tuple(self._tensors()[0].shape)

    @property
    def gains(self) -> Tensor:
        """The complex gains 10^(gain_db / 20) exp(j phase), shape (..., L)."""
        *_, gain_db, phase_deg = self._tensors()
        return (gain_db * (math.log(10) / 20)).exp() * phasor(phase_deg.deg2rad())

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The paths on another device or in another dtype, with the arguments of `Tensor.to`."""
        return type(self)(*(part.to(*args, **kwargs) for part in self._tensors()))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(part[index] for part in self._tensors()))

    def _tensors(self, like: Tensor | None = None) -> list[Tensor]:
        """The fields in one shape, as `like` or else as the first that is a tensor."""
        given = {field.name: getattr(self, field.name) for field in fields(Paths)}
        if like is None:
            tensors = (as_real(v, name) for name, v in given.items() if isinstance(v, Tensor))
            like = next(tensors, None)
        columns = {name: as_real(value, name, like) for name, value in given.items()}
        shape = check_batches(**{name: part.shape for name, part in columns.items()}) or (1,)
        return [part.expand(shape) for part in columns.values()]


# The ways that PyTorch documents to teach a DataLoader, and vmap and export, a new type.
default_collate_fn_map[Paths] = lambda batch, **_: Paths.stack(batch)
torch.export.register_dataclass(Paths, serialized_type_name="nfma_torch.Paths")


def _rows(user: User) -> list[tuple[float, ...]]:
    direct = {name: getattr(user, name) for name in ("azimuth_deg", "elevation_deg", "distance_m")}
    paths = user.paths or [RoomPath(**direct, gain_db=0)]
    return [tuple(getattr(path, field.name) for field in fields(Paths)) for path in paths]


def as_columns(paths: Paths, like: Tensor | None = None) -> list[Tensor]:
    """The checked fields, broadcast to one shape (..., L), in the dtype of `like`."""
    if not isinstance(paths, Paths):
        raise InputError(
            f"expected Paths, got {type(paths).__name__}; Paths.from_scenario makes them"
        )
    columns = paths._tensors(like)
    if not 1 <= columns[0].shape[-1] <= MAX_PATHS:
        raise InputError(
            f"the last axis holds {columns[0].shape[-1]} paths, and must hold 1 to {MAX_PATHS}; "
            "keep the strongest"
        )
    check_path_values({field.name: getattr(paths, field.name) for field in fields(Paths)})
    return columns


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
