"""A room's channel as a sum of spherical and plane waves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import LIGHT_SPEED, MAX_PATHS, DistanceModel, RoomPath, Scenario, User
from nfma_torch.geometry.region import corners
from nfma_torch.model.channels import ChannelModel, Steerer, fields_of
from nfma_torch.model.patterns import Pattern
from nfma_torch.model.physics import Wavefront, phasor, user_position
from nfma_torch.model.subcarriers import Subcarriers, sum_waves
from nfma_torch.model.units import check_path_values
from nfma_torch.tensors import TensorLike, as_real, check_batches

# A wave from so far is plane to a femtometre, and its distance can still be squared in float32.
_PLANE_M = 1e12
# Paths that together hold less than this share of a user's power make no dip worth finding.
_NEGLIGIBLE_POWER = 1e-4
_FEW_SUBCARRIERS = 3  # a phasor for each is then quicker than the factors of `sum_waves`
_INTERPOLATION_ERROR = (
    0.02  # the bound, for the worst path, corner and subcarrier; a sum errs by 1e-4
)


@dataclass(frozen=True, eq=False)
class Paths:
    """L paths as tensors (..., L), which broadcast. Any of them may require a gradient.

    The fields are those of `RoomPath`. An infinite distance is a plane wave, and a gain of
    minus infinity pads a shorter list.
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
        several = [scenario] if isinstance(scenario, Scenario) else scenario
        rooms = [[_rows(user) for user in one.with_paths().users] for one in several]
        if len({len(room) for room in rooms}) != 1:
            raise InputError("give at least one scenario, and the same number of users in each")
        longest = max(len(rows) for room in rooms for rows in room)
        silent = (0.0, 90.0, _PLANE_M, 0.0, -math.inf, 0.0)
        padded = [[rows + [silent] * (longest - len(rows)) for rows in room] for room in rooms]
        table = torch.tensor(padded, dtype=torch.float64)
        return cls(
            *(part.clone() for part in (table if several is scenario else table[0]).unbind(-1))
        )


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
    given = {field.name: getattr(paths, field.name) for field in fields(Paths)}
    columns = {name: as_real(value, name, like) for name, value in given.items()}
    shape = check_batches(**{name: part.shape for name, part in columns.items()}) or (1,)
    if not 1 <= shape[-1] <= MAX_PATHS:
        raise InputError(
            f"the last axis holds {shape[-1]} paths, and must hold 1 to {MAX_PATHS}; "
            "keep the strongest"
        )
    check_path_values(given)
    return [part.expand(shape) for part in columns.values()]


@dataclass(frozen=True, eq=False)
class PathChannel(ChannelModel):
    """Each tensor has a row for each user, and an entry for each path: (..., K, L)."""

    sources: Tensor  # (..., K, L, 3)
    lags_m: Tensor  # c x delay
    levels: Tensor
    phases: Tensor
    curvatures: Tensor  # 1 / distance where the wave weakens as it spreads, else 0
    model: DistanceModel
    pattern: Pattern | None

    @classmethod
    def of_columns(
        cls,
        columns: Sequence[Tensor],
        model: DistanceModel,
        pattern: Pattern | None,
        spreads: Tensor | bool = True,
    ) -> Self:
        azimuth, elevation, distance, delay, gain_db, phase = columns
        distance = distance.clamp_max(_PLANE_M)
        curvatures = spreads * (model != "far-field") / distance
        sources = user_position(azimuth, elevation, distance)
        levels = (gain_db * (math.log(10) / 20)).exp()
        return cls(
            sources, LIGHT_SPEED * delay, levels, phase.deg2rad(), curvatures, model, pattern
        )

    @classmethod
    def of_scenario(cls, scenario: Scenario, pattern: Pattern | None, like: Tensor) -> Self:
        """For a scenario whose paths are written out."""
        # The paper's wave has unit amplitude everywhere.
        spreads = [[user.paths is not None] for user in scenario.users]
        columns = as_columns(Paths.from_scenario(scenario), like)
        return cls.of_columns(columns, scenario.channel.model, pattern, like.new_tensor(spreads))

    @property
    def work_per_point(self) -> int:  # type: ignore[override]
        return self.levels.shape[-2:].numel()

    @property
    def power(self) -> float:  # type: ignore[override]
        peak = (self.pattern and self.pattern.peak) or 1.0
        return float(self.levels.square().sum(-1).max()) * peak**2

    def response(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        extra, levels = self._waves(points)
        phases = self.phases.to(extra)[..., None] - subcarriers.carrier * extra
        lengths = extra + self.lags_m.to(extra)[..., None]
        if lengths.shape[-2] > 1 and len(subcarriers.offsets) > _FEW_SUBCARRIERS:
            return sum_waves((levels * phasor(phases)).mT, lengths.mT, subcarriers).mT
        turns = (
            phases[..., None, :, :] - subcarriers.offsets[:, None, None] * lengths[..., None, :, :]
        )
        return _with_phases(levels[..., None, :, :], turns).sum(-2)

    def steerer(
        self, subcarriers: Subcarriers, box: Sequence[float], interference: bool
    ) -> Steerer:
        """Without its own delay a path's field is smooth in frequency, so a few nodes hold it."""
        offsets = subcarriers.offsets
        shortest, longest = self._extra_range(box)
        nodes, spread = _nodes(offsets, float((longest - shortest).max()) / 2)
        if 2 * len(nodes) > len(offsets):
            return super().steerer(subcarriers, box, interference)
        middle = (shortest + longest) / 2
        at_centre = (self.phases - subcarriers.carrier * middle).remainder(2 * math.pi).to(offsets)
        delayed = phasor(
            at_centre[..., None] - (self.lags_m + middle).to(offsets)[..., None] * offsets
        )
        middle, wavenumbers = (
            middle.to(offsets)[..., None],
            (subcarriers.carrier + nodes)[:, None, None],
        )

        def steer(points: Tensor, weights: Tensor) -> Tensor:
            extra, levels = self._waves(points)
            phases = wavenumbers * (middle - extra)[..., None, :, :]  # (..., K, Q, L, N)
            waves = _with_phases(levels[..., None, :, :], phases)
            sums = fields_of(waves.flatten(-3, -2), weights, interference).unflatten(
                -1, (len(nodes), -1)
            )
            which = "...kuql,...ulf->...kuqf" if interference else "...kuql,...klf->...kuqf"
            return (torch.einsum(which, sums, delayed) * spread).sum(-2)

        return steer

    def turned(self, rotation: Tensor) -> Self:
        return replace(self, sources=self.sources @ rotation[..., None, :, :].to(self.sources))

    def echo_length_m(self, box: Sequence[float]) -> float:
        shortest, longest = self._extra_range(box)
        powers, order = self.levels.square().sort(-1)
        faint = powers.cumsum(-1) <= _NEGLIGIBLE_POWER * powers.sum(-1, keepdim=True)
        faint = faint.gather(-1, order.argsort(-1))
        first = (self.lags_m + shortest).masked_fill(faint, torch.inf).amin(-1)
        last = (self.lags_m + longest).masked_fill(faint, -torch.inf).amax(-1)
        return max(float((last - first).max()), 0.0)

    def _waves(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each path's length less the origin's, and its amplitude: both (..., K, L, N)."""
        sources, points = self.sources.to(points), points[..., None, None, :, :]
        extra = Wavefront(sources, self.model).path_lengths(points)
        spreading = 1 + extra * self.curvatures.to(extra)[..., None]
        levels = self.levels.to(extra)[..., None] / spreading
        if self.pattern:
            levels = levels * self.pattern.field(directions_to(sources, points, self.model))
        return extra, levels

    def _extra_range(self, box: Sequence[float]) -> tuple[Tensor, Tensor]:
        """About the least and the most extra length of each path in the box: (..., K, L)."""
        lower, upper = self.sources.new_tensor(box).view(2, 2).unbind(1)
        wavefront = Wavefront(self.sources, self.model)
        at_corners = wavefront.path_lengths(corners(lower, upper))
        below = wavefront.path_lengths(self.sources[..., None, 1:].clamp(lower, upper))[..., 0]
        return torch.minimum(at_corners.amin(-1), below), at_corners.amax(-1)


def _with_phases(levels: Tensor, phases: Tensor) -> Tensor:
    if levels.is_complex():
        return levels * phasor(phases)
    return torch.complex(levels * phases.cos(), levels * phases.sin())  # a third faster


def directions_to(sources: Tensor, points: Tensor, model: DistanceModel) -> Tensor:
    """Unit vectors from points (..., N, 2) to a source (..., 3): (..., N, 3)."""
    ways = sources[..., None, :] - torch.nn.functional.pad(points * (model != "far-field"), (1, 0))
    return torch.nn.functional.normalize(ways, dim=-1)


def _nodes(offsets: Tensor, reach_m: float) -> tuple[Tensor, Tensor]:
    """Chebyshev nodes (Q,) and the matrix (Q, F) that spreads their values over the offsets.

    They hold exp(j offset x) for |x| up to `reach_m`. The error is below 2 (turn / 2)^Q / Q!.
    """
    edge = max(float(offsets.abs().max()), 1e-30)
    count, log_half_turn = 1, math.log(max(edge * reach_m / 2, 1e-30))
    allowed = math.log(_INTERPOLATION_ERROR / 2)
    while count < len(offsets) and count * log_half_turn - math.lgamma(count + 1) > allowed:
        count += 1
    order = torch.arange(count, dtype=offsets.dtype, device=offsets.device)
    angles = (order + 0.5) * (math.pi / count)
    at_offsets = (order[:, None] * (offsets / edge).clamp(-1, 1).acos()).cos()
    at_nodes = (angles[:, None] * order).cos() * (1 + (order > 0)) / count
    return edge * angles.cos(), at_nodes @ at_offsets
