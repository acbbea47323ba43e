"""A room's channel as a sum of spherical and plane waves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from nfma_core.chunks import MEMORY_VALUES
from nfma_core.scenario import LIGHT_SPEED, DistanceModel, Scenario
from nfma_torch.geometry.region import corners
from nfma_torch.model.channels import ArrayFactor, ChannelModel
from nfma_torch.model.paths import columns_of
from nfma_torch.model.patterns import Pattern
from nfma_torch.model.physics import Wavefront, phasor, user_position
from nfma_torch.model.steps import ARRAY_END, PLANE_WAVE_M, moved_sources
from nfma_torch.model.subcarriers import Subcarriers, sum_waves

# Paths that together hold less than this fraction of a user's power make no dip worth finding.
_NEGLIGIBLE_POWER = 1e-4
_FEW_SUBCARRIERS = 3  # a phasor for each is then quicker than the factors of `sum_waves`
_SERIES_ERROR = 0.005  # the bound, for the worst path, corner and subcarrier; a sum errs by 1e-4
_WITHIN = 0.98  # of the series' range, since the slope of acos is infinite at its ends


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
        azimuth, elevation, distance, delay, gain_db, phase = columns[:ARRAY_END]
        distance = distance.clamp_max(PLANE_WAVE_M)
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
        columns = [part[0].to(like) for part in columns_of([scenario.users])[:ARRAY_END]]
        return cls.of_columns(columns, scenario.channel.model, pattern, like.new_tensor(spreads))

    @property
    def batch_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.sources.shape[:-3])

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

    def array_factor(
        self, subcarriers: Subcarriers, box: Sequence[float], interference: bool
    ) -> ArrayFactor | None:
        """Beside the carrier's phase, a wave is a short Chebyshev series in its path's length.

        So the antennas are summed for each of Q terms, and not for each of F subcarriers.
        """
        offsets = subcarriers.offsets
        shortest, longest = self._extra_range(box)
        middle, half = (shortest + longest) / 2, (longest - shortest) / (2 * _WITHIN) + 1e-6
        count = series_length(float(offsets.abs().max() * half.max()), len(offsets))
        is_real = not (self.pattern and self.pattern.peak is None)  # a caller's may be complex
        if (
            not is_real
            or 2 * count > len(offsets)
            or middle.numel() * count * len(offsets) > MEMORY_VALUES
        ):
            return None
        orders = torch.arange(count).to(middle)
        angles, to_series = chebyshev_nodes(count, middle)
        at_nodes = (self.lags_m + middle)[..., None] + half[..., None] * angles.cos()
        series = (to_series + 0j) @ phasor(-at_nodes[..., None] * offsets)  # (..., K, L, Q, F)
        series = series.flatten(-3, -2).to(offsets.dtype.to_complex())
        middle, half, orders, own_phases = (
            part.to(offsets)[..., None] for part in (middle, half, orders, self.phases)
        )

        def fields(positions: Tensor, phases: Tensor) -> Tensor:
            # The layouts' axis goes last, since operations along a short one are slow. The beams
            # take its place, where each reaches all users.
            shape = positions.shape[-2], positions.shape[1]
            extra, levels = self._waves(positions.movedim(1, -2).flatten(-3, -2)[:, None])
            angles = ((extra - middle) / half).clamp(-_WITHIN, _WITHIN).acos()
            polynomials = (orders * angles[..., None, :]).cos()  # (U, 1, ..., K, L, Q, M x S)
            shifts = phases.movedim(1, -1).flatten(-2)[:, None, ..., None, :]
            shifts = shifts.transpose(1, -3) if interference else shifts
            turns = (own_phases - subcarriers.carrier * extra) + shifts
            parts = (
                polynomials * (levels * part)[..., None, :] for part in (turns.cos(), turns.sin())
            )
            sums = torch.complex(*(part.unflatten(-1, shape).sum(-2) for part in parts))
            total = (sums.flatten(-3, -2).mT @ series).transpose(1, -2)
            return total.transpose(-3, -2) if interference else total

        return fields

    def turned(self, rotation: Tensor) -> Self:
        return replace(self, sources=self.sources @ rotation[..., None, :, :].to(self.sources))

    def stepped(self, axes: Tensor, arrivals: Tensor, steps_m: Tensor, carrier: float) -> Self:
        """For users who have moved by (..., K, 3), given their paths' `user_end`."""
        sources, longer = moved_sources(self.sources, axes, arrivals, steps_m)
        weakening = (self.sources.norm(dim=-1) / sources.norm(dim=-1)).where(self.curvatures > 0, 1)
        return replace(
            self,
            sources=sources,
            lags_m=self.lags_m + longer,
            levels=self.levels * weakening,
            phases=self.phases - carrier * longer,
            curvatures=self.curvatures * weakening,
        )

    def each_part(self, change: Callable[[Tensor], Tensor]) -> Self:
        parts = self.sources, self.lags_m, self.levels, self.phases, self.curvatures
        sources, lags_m, levels, phases, curvatures = map(change, parts)
        return type(self)(sources, lags_m, levels, phases, curvatures, self.model, self.pattern)

    def delay_spread_m(self, box: Sequence[float]) -> float:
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


def chebyshev_nodes(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Their angles (Q,), and the matrix (Q, Q) from values at their cosines to a series."""
    orders = torch.arange(count).to(like)
    angles = (orders + 0.5) * (math.pi / count)
    return angles, (orders[:, None] * angles).cos() * (1 + (orders[:, None] > 0)) / count


def series_length(phase: float, most: int, error: float = _SERIES_ERROR) -> int:
    """The Chebyshev terms Q that exp(j x) needs for |x| up to `phase`.

    Their error is below 2 (phase / 2)^Q / Q!.
    """
    count, log_half = 1, math.log(max(phase / 2, 1e-30))
    while count < most and count * log_half - math.lgamma(count + 1) > math.log(error / 2):
        count += 1
    return count
