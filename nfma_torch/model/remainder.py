"""A mapped channel: its paths and its interpolated remainder, less what is uncertain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.remainders import MOST_LOSS_DB, Interpolation, Remainder, caution
from nfma_core.scenario import LIGHT_SPEED, Scenario
from nfma_torch.model.channels import ChannelModel
from nfma_torch.model.multipath import PathChannel, chebyshev_nodes, series_length
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ, phasor
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import in_chunks

_EDGE = 0.25  # of a shadow's radius: the width over which it fades, so that descent has a slope
_SERIES_ERROR = 1e-5  # the sites' weights largely cancel, which magnifies this a hundredfold
_AT_A_SITE_M = 1e-9  # a distance of 0 has no slope
_KERNELS_PER_PATH = 8  # so many values of sin(kd) / kd cost about as much as one path


class DiffuseWaves:
    """The field of an `Interpolation` at distances (P, N) from its sites."""

    def __init__(self, given: Interpolation, sites: Tensor, gap_m: float) -> None:
        self.taps = torch.complex(sites.new_tensor(given.re), sites.new_tensor(given.im))
        steps = torch.arange(self.taps.shape[1]).to(sites)
        self.lags_m = LIGHT_SPEED * (given.delay_s + given.delay_step_s * steps)
        self._carrier = RADIANS_PER_METRE_HZ * (given.start_hz + given.stop_hz) / 2
        self._edge = RADIANS_PER_METRE_HZ * (given.stop_hz - given.start_hz) / 2
        self._among = apart = _distances(sites, sites)
        farthest = float(apart.max()) + 2 * gap_m
        self.nodes = series_length(self._edge * farthest, len(steps) + 1, _SERIES_ERROR)
        self._is_series = 1 < self.nodes <= len(steps)
        identity = torch.eye(len(sites)).to(sites)
        factor = torch.linalg.cholesky(_sinc(self._carrier * apart) + given.ridge * identity)
        self._whitening = torch.linalg.solve_triangular(factor, identity, upper=False).T

    def unexplained(self, apart: Tensor) -> Tensor:
        """The fraction (P,) of a diffuse field's power that the sites do not fix."""
        explained = (_sinc(self._carrier * apart) @ self._whitening.to(apart)).square().sum(-1)
        return torch.clamp_min(1 - explained, 1e-6)

    def field(self, apart: Tensor, subcarriers: Subcarriers) -> Tensor:
        """(P, F). The correlation is smooth over the band, so a few nodes stand for all of it."""
        offsets = subcarriers.offsets.to(self.lags_m)
        weights = self._weights(offsets, apart.dtype.to_complex())
        if not self._is_series or len(offsets) <= self.nodes:
            pairs = torch.view_as_real(weights)

            def sums(kernels: Tensor) -> Tensor:
                return torch.einsum("pnf,nfc->pfc", kernels, pairs)

        else:
            angles, to_series = chebyshev_nodes(self.nodes, offsets)
            at = (offsets / self._edge).clamp(-1, 1).acos()
            spread = to_series.T @ (torch.arange(self.nodes).to(at)[:, None] * at).cos()  # (Q, F)
            matrix = torch.view_as_real(weights[:, None] * spread.to(apart)).flatten(0, 1)
            offsets = self._edge * angles.cos()

            def sums(kernels: Tensor) -> Tensor:
                return torch.einsum("px,xfc->pfc", kernels.flatten(1), matrix)

        k = (self._carrier + offsets).to(apart)
        parts = in_chunks(
            lambda some: sums(_sinc(some[..., None] * k)), apart, size=apart.shape[1] * len(k)
        )
        return torch.view_as_complex(parts.contiguous())

    def most_rms(self, subcarriers: Subcarriers) -> float:
        """Over the band, at any point.

        The correlation K is positive definite and 1 at no distance, so by Cauchy and Schwarz the
        weights w give no point more power than w^H K w.
        """

        def powers(offsets: Tensor) -> Tensor:
            weights = torch.view_as_real(self._weights(offsets, self.taps.dtype).T)
            among = _sinc((self._carrier + offsets)[:, None, None] * self._among)
            return (weights * (among @ weights)).sum((1, 2))

        size = self._among.numel() + len(self.lags_m)
        each = in_chunks(powers, subcarriers.offsets.to(self.lags_m), size=size)
        return float(each.mean().clamp_min(0).sqrt())

    def _weights(self, offsets: Tensor, kind: torch.dtype) -> Tensor:
        """(N, F)."""
        return self.taps.to(kind) @ phasor(-self.lags_m[:, None] * offsets).to(kind)


class RemainderModel:
    """One user's `Remainder`, for an array of so many `antennas`."""

    def __init__(self, given: Remainder, antennas: int, like: Tensor) -> None:
        self._sites = like.new_tensor(given.sites_m, dtype=torch.float64)
        self._gap_m, self._error = given.gap_m, 10 ** (given.uncertainty_db / 20)
        self._caution = caution(antennas)
        rows = [(s.y_m, s.z_m, s.radius_m, 10 ** (-s.loss_db / 20)) for s in given.shadows or ()]
        self._shadows = self._sites.new_tensor(rows).view(-1, 4)
        self.diffuse = given.interpolation and DiffuseWaves(
            given.interpolation, self._sites, given.gap_m
        )

    @property
    def work_per_point(self) -> int:
        kernels = len(self._sites) * (1 + (self.diffuse.nodes if self.diffuse else 0))
        return (kernels + len(self._shadows)) // _KERNELS_PER_PATH

    def uncertainty(self, points: Tensor) -> Tensor:
        """The map's relative RMS error, as far as it is known: (..., 2) -> (...)."""
        return self._each(partial(self._error_with, 1.0), points)

    def trust(self, points: Tensor) -> Tensor:
        """The fraction of the mapped field that an antenna can count on: (..., 2) -> (...)."""
        errors = self._each(partial(self._error_with, self._caution), points)
        return torch.clamp_min(1 - errors, 10 ** (-MOST_LOSS_DB / 20))

    def field(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """Of its `diffuse` part: (..., N, 2) -> (..., F, N)."""
        assert self.diffuse
        apart = _distances(points.flatten(0, -2), self._sites)
        return torch.unflatten(self.diffuse.field(apart, subcarriers), 0, points.shape[:-1]).mT

    def _each(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        size = len(self._sites) + len(self._shadows)
        return in_chunks(function, points.reshape(-1, 2), size=size).view(points.shape[:-1])

    def _error_with(self, weight: float, points: Tensor) -> Tensor:
        """Random errors partly cancel among the antennas, and take a `weight`. Shadows do not."""
        apart = _distances(points, self._sites)
        unexplained = self.diffuse.unexplained(apart) if self.diffuse else points.new_ones(1)
        kept = (1 - weight * self._error * unexplained.sqrt()).clamp_min(0)
        kept = kept / (1 + (apart.amin(-1) / self._gap_m - 1).relu().square())
        if len(self._shadows):
            centres, radii, levels = self._shadows.to(points).split([2, 1, 1], -1)
            outside = (_distances(points, centres) / radii.T - 1).relu() / _EDGE
            kept = kept * (1 - ((1 - levels.T) * (-outside.square()).exp()).amax(-1))
        return 1 - kept


@dataclass(frozen=True, eq=False)
class MappedChannel(ChannelModel):
    """`paths` with each user's remainder, if any. `kept` (..., K) is what a step leaves of its
    diffuse field; None is nothing."""

    paths: PathChannel
    remainders: Sequence[RemainderModel | None]
    kept: Tensor | None

    @classmethod
    def over(cls, paths: PathChannel, scenario: Scenario) -> ChannelModel:
        """The paths alone, unless a user has a remainder."""
        if not any(user.remainder for user in scenario.users):
            return paths
        remainders = [
            RemainderModel(given, scenario.array.count, paths.levels) if given else None
            for given in (user.remainder for user in scenario.users)
        ]
        channel = cls(paths, remainders, paths.levels.new_ones(len(remainders)))
        if paths.pattern and channel.diffuse:
            raise InputError(
                "an interpolated remainder has no directions, so it takes no element; remove "
                "that, or the user's remainder"
            )
        return channel

    @property
    def diffuse(self) -> list[DiffuseWaves]:
        if self.kept is None:
            return []
        return [one.diffuse for one in self.remainders if one and one.diffuse]

    @property
    def batch_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.paths.batch_shape

    @property
    def work_per_point(self) -> int:  # type: ignore[override]
        if self.batch_shape:  # all draws of the users' places share the remainder's work
            return self.paths.work_per_point
        return self.paths.work_per_point + sum(one.work_per_point for one in self.remainders if one)

    @property
    def power(self) -> float:  # type: ignore[override]
        return self.paths.power

    def response(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        each = list(self.paths.response(points, subcarriers).unbind(-3))
        for user, remainder in enumerate(self.remainders):
            if not remainder:
                continue
            if remainder.diffuse and self.kept is not None:
                kept = self.kept[..., user, None, None].to(points)
                each[user] = each[user] + kept * remainder.field(points, subcarriers)
            each[user] = each[user] * remainder.trust(points)[..., None, :]
        return torch.stack(each, -3)

    def after_steps(self, paths: PathChannel, radians: Tensor, is_far: Tensor) -> "MappedChannel":
        """For users who have stepped by k x (..., K), and whose `paths` are now these.

        Only the mean of a diffuse field is known then. It fades by the field's own correlation,
        and is gone for a user (K,) whose wander `is_far`.
        """
        kept = None if is_far.all() else torch.sinc(radians / math.pi) * ~is_far
        return replace(self, paths=paths, kept=kept)

    def most_diffuse_rms(self, subcarriers: Subcarriers) -> Tensor | float:
        """A bound (..., K) on each user's diffuse field."""
        if self.kept is None:
            return 0.0
        each = [r.diffuse.most_rms(subcarriers) if r and r.diffuse else 0 for r in self.remainders]
        return self.kept.abs() * self.kept.new_tensor(each)

    def turned(self, rotation: Tensor) -> ChannelModel:
        raise InputError(
            "a remainder holds in the scanned plane only; remove the turn, or the user's remainder"
        )

    def delay_spread_m(self, box: Sequence[float]) -> float:
        spans = (float(one.lags_m[-1] - one.lags_m[0]) for one in self.diffuse)
        return max([self.paths.delay_spread_m(box), *spans])


def _distances(points: Tensor, sites: Tensor) -> Tensor:
    """(P, 2) and (N, 2) -> (P, N)."""
    y, z = (points[:, axis, None] - sites[:, axis].to(points) for axis in (0, 1))
    return (y.square() + z.square() + _AT_A_SITE_M**2).sqrt()


def _sinc(radians: Tensor) -> Tensor:
    return radians.sin() / radians  # far faster than torch.sinc, and no distance is 0
