"""The step from lone antennas' response to that of an array whose antennas couple."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from nfma_core.arrays import Array
from nfma_core.coupling import Coupling, Dipoles, is_one_quadrant, s_parameters
from nfma_core.rooms.paths import Complexes, Floats
from nfma_torch.model.dipoles import SOURCE_OHM, reactions
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ, phasor
from nfma_torch.model.subcarriers import Subcarriers

_GRID, _MOST_TABULATED = 96, 128  # points on each axis of a table, and its subcarriers
_NEAR_ZERO_M = 1e-12  # gives antennas on one spot a direction
_NEAREST = 1.1  # times as near as was measured, which leaves room for position errors
_SMOOTHING = 1e-6  # lets an offset stand twice
_SPARSE = 0.05  # tables of dipoles that predict this well give gains to 0.2 dB
_SLOPE_OFF = 0.35
_OFF_AXIS = 1e-4  # of the length; on a common axis, infinite terms would have to cancel
_TINY = 1e-30


class CouplingModel(ABC):
    """With Z the mutual impedances over each antenna's own, the response is lone x (I + Z)^-1."""

    # Why the model may be wrong.
    warnings: tuple[str, ...] = ()

    def __call__(self, lone: Tensor, positions: Tensor, subcarriers: Subcarriers) -> Tensor:
        """The response (..., K, F, M) of lone antennas at (..., M, 2) -> that of the array."""
        count = positions.shape[-2]
        first, second = torch.triu_indices(count, count, 1, device=positions.device)
        offsets = positions[..., second, :] - positions[..., first, :]
        mutual, scale = self.pairs(offsets, subcarriers)
        # Each entry's place among a leading 1 and the pairs.
        index = first.new_zeros(count, count)
        index[first, second] = index[second, first] = 1 + torch.arange(len(first)).to(first)
        entries = torch.cat([mutual.new_ones(*mutual.shape[:-1], 1), mutual], -1)
        matrices = entries.index_select(-1, index.flatten()).unflatten(-1, (count, count))
        lone = lone * scale
        if lone.shape[:-3] == matrices.shape[:-3]:
            solved: Tensor = torch.linalg.solve_ex(matrices, lone.movedim(-3, -1))[0]
            return solved.movedim(-1, -3)
        # Many channels share each layout, and so its inverse.
        return torch.einsum("...kfm,...fmn->...kfn", lone, torch.linalg.inv_ex(matrices)[0])

    def for_search(self, subcarriers: Subcarriers) -> "CouplingModel":
        is_rough = subcarriers.offsets.dtype == torch.float32
        fits = len(subcarriers.offsets) <= _MOST_TABULATED
        return TabulatedCoupling(self, subcarriers) if is_rough and fits else self

    @abstractmethod
    def pairs(self, offsets: Tensor, subcarriers: Subcarriers) -> tuple[Tensor, Tensor]:
        """Z (..., F, P) at the offsets (..., P, 2), and a factor (F, 1) on the response."""


class DipoleCoupling(CouplingModel):
    def __init__(self, dipoles: Dipoles) -> None:
        self._dipoles = dipoles

    def pairs(self, offsets: Tensor, subcarriers: Subcarriers) -> tuple[Tensor, Tensor]:
        length, ground = self._dipoles.length_m, self._dipoles.ground_m
        wavenumbers = subcarriers.carrier + subcarriers.offsets
        surface = offsets.new_full((1,), self._dipoles.radius_m**2)
        source = SOURCE_OHM * (wavenumbers[:, None] * length / 2).sin() ** 2
        own = alone = source + reactions(length, surface, 0 * surface, wavenumbers)
        if ground:
            own = alone - reactions(length, 0 * surface + 4 * ground**2, 0 * surface, wavenumbers)
        y, z = offsets.unbind(-1)
        mutual = reactions(length, (y * y).clamp_min((_OFF_AXIS * length) ** 2), z, wavenumbers)
        if ground:  # each dipole has a negative image
            mutual = mutual - reactions(length, y * y + 4 * ground**2, z, wavenumbers)
        return mutual * (1 / own), alone / own


class TabulatedCoupling(CouplingModel):
    """Another model on given subcarriers, to about three digits and several times as fast.

    Beside a spherical wave, Z is smooth in direction and in 1 / (1 + kr / pi).
    """

    def __init__(self, model: CouplingModel, subcarriers: Subcarriers) -> None:
        steps = torch.linspace(0, 1, _GRID).to(subcarriers.offsets)
        nearness = steps.clamp(1 / (4 * _GRID), 1 - 1 / _GRID)[:, None]
        distances = (1 / nearness - 1) * math.pi / subcarriers.carrier
        offsets = torch.view_as_real(distances * phasor(math.pi * steps))
        mutual, self._scale = model.pairs(offsets, subcarriers)
        slow = mutual * _delayed(offsets, subcarriers).conj() / nearness[..., None]
        self._table = torch.view_as_real(slow).permute(3, 1, 0, 2).contiguous()  # (2, F, G, G)
        self._tones = subcarriers.offsets

    def pairs(self, offsets: Tensor, subcarriers: Subcarriers) -> tuple[Tensor, Tensor]:
        y, z = offsets.unbind(-1)
        nearness = 1 / (1 + offsets.norm(dim=-1) * (subcarriers.carrier / math.pi))
        places = torch.stack([z.atan2(y + _NEAR_ZERO_M) % math.pi / math.pi, nearness], -1)
        grid = (2 * places - 1).view(1, -1, 1, 2)
        first = int(torch.searchsorted(self._tones, subcarriers.offsets[:1]))  # of a chunk
        some = slice(first, first + len(subcarriers.offsets))
        table = self._table[:, some].flatten(0, 1)[None]
        found = grid_sample(table, grid, padding_mode="border", align_corners=True)
        parts = found.view(2, len(subcarriers.offsets), *y.shape).movedim(1, -2)
        slow = torch.complex(*(parts * nearness[..., None, :]))
        return slow * _delayed(offsets, subcarriers), self._scale[some]


class _Spline(NamedTuple):
    centres: Floats  # (N, D)
    weights: Complexes  # (N + 1 + D, F)
    nearest_m: float
    warnings: tuple[str, ...]


class MeasuredCoupling(CouplingModel):
    """Beside a spherical wave's exp(-jkr) / r, a pair's coupling is smooth in 1 / r and direction.

    That part is a cubic polyharmonic spline through the measurements, and linear in frequency.
    """

    def __init__(self, table: Coupling) -> None:
        self._spline, self._frequencies_hz = _fitted(table), table.frequencies_hz
        self.warnings = self._spline.warnings

    def pairs(self, offsets: Tensor, subcarriers: Subcarriers) -> tuple[Tensor, Tensor]:
        spline, tones = self._spline, subcarriers.offsets
        centres = torch.as_tensor(spline.centres).to(offsets.device)
        # The terms of a spline cancel, so they need double precision.
        points = _coordinates(offsets.double(), spline.nearest_m)[..., : centres.shape[-1]]
        nearness, points = points[..., 0], points.clamp_max(_NEAREST)
        weights = torch.view_as_real(torch.as_tensor(spline.weights).to(offsets.device))
        slow = (_basis(points, centres) @ weights.flatten(1)).unflatten(-1, (-1, 2)).to(offsets)
        # Antennas that overlap come much nearer than was measured, and must gain nothing by it.
        levels = nearness.minimum(_NEAREST**2 / nearness).to(offsets)
        slow = torch.view_as_complex(slow).mT * levels[..., None, :]
        measured = np.array(self._frequencies_hz) - subcarriers.centre_hz
        shares = _linear_shares(tones, torch.as_tensor(RADIANS_PER_METRE_HZ * measured).to(tones))
        return ((shares + 0j) @ slow) * _delayed(offsets, subcarriers), 1 + 0 * tones[:, None]


def coupling_of(array: Array) -> CouplingModel | None:
    if array.dipoles:
        return DipoleCoupling(array.dipoles)
    return MeasuredCoupling(array.coupling) if array.coupling else None


def _delayed(offsets: Tensor, subcarriers: Subcarriers) -> Tensor:
    """exp(-jkr): (..., P, 2) -> (..., F, P)."""
    wavenumbers = subcarriers.carrier + subcarriers.offsets[:, None]
    return phasor(-wavenumbers * offsets.norm(dim=-1)[..., None, :])


def _coordinates(offsets: Tensor, nearest_m: float) -> Tensor:
    """The nearest distance over this one, and the cosine and sine of twice the direction."""
    y, z = offsets.unbind(-1)
    square = y * y + z * z + _TINY
    turns = torch.stack([y * y - z * z, 2 * y * z], -1) / (2 * square[..., None])
    return torch.cat([nearest_m * square.rsqrt()[..., None], turns], -1)


def _basis(points: Tensor, centres: Tensor) -> Tensor:
    squares = points.square().sum(-1, keepdim=True) - 2 * points @ centres.T
    squares = (squares + centres.square().sum(-1)).clamp_min(_TINY)
    return torch.cat([squares * squares.sqrt(), torch.ones_like(points[..., :1]), points], -1)


def _linear_shares(tones: Tensor, nodes: Tensor) -> Tensor:
    """The weights (F, Q) that interpolate between rising nodes."""
    rises = ((tones[:, None] - nodes[:-1]) / nodes.diff()).clamp(0, 1)
    ones = torch.ones_like(tones[:, None])
    return -torch.cat([ones, rises, 0 * ones], -1).diff(dim=-1)


@lru_cache(maxsize=8)
def _fitted(table: Coupling) -> _Spline:
    (s11, s21), offsets = s_parameters(table), np.array(table.offsets_m)
    mutual, distances = s21 / (1 - s11), np.hypot(*offsets.T)[:, None]
    nearest = float(distances.min())
    points = _coordinates(torch.from_numpy(offsets), nearest).numpy()
    points = points[:, :2] if is_one_quadrant(table) else points
    turns = RADIANS_PER_METRE_HZ * np.array(table.frequencies_hz) * distances
    slow = mutual * np.exp(1j * turns) / points[:, :1]
    rows = _basis(torch.from_numpy(points), torch.from_numpy(points)).numpy()
    count, size = rows.shape
    system = np.zeros((size, size))
    system[:count], system[count:, :count] = rows, rows[:, count:].T
    system[range(count), range(count)] += _SMOOTHING
    inverse = np.linalg.pinv(system, hermitian=True)
    weights = inverse[:, :count] @ slow
    left_out = weights[:count] / inverse.diagonal()[:count, None] * points[:, :1]
    error = float(np.sqrt(np.mean(np.abs(left_out) ** 2)))
    sparse = (
        f"array.coupling predicts an offset that is left out only to {error:.2f} in S21 (RMS); "
        "measure more offsets, most of all near ones, or average more"
    )
    warnings = [sparse] * (error > _SPARSE) + _unlike_the_model(s11, s21)
    return _Spline(points, weights, nearest, tuple(warnings))


def _unlike_the_model(s11: Complexes, s21: Complexes) -> list[str]:
    """In the model, 1 - S11 is a constant plus S21^2 / (1 - S11). A cable turns that slope."""
    y, x = (part - part.mean(0) for part in (1 - s11, s21**2 / (1 - s11)))
    spread = np.sum(np.abs(x) ** 2) + _TINY
    slope = np.sum(x.conj() * y) / spread
    error = np.sqrt(np.mean(np.abs(y - slope * x) ** 2) / spread)
    if abs(slope - 1) < _SLOPE_OFF + 3 * error:
        return []
    return [
        f"in array.coupling, S11 changes {abs(slope):.2g} times as much as S21 implies, and "
        f"{np.angle(slope, deg=True):.0f} degrees off, so gains may be wrong by 1 dB or more; move "
        "the reference planes to the antennas' ports, and give the pair's S11, not a lone one's"
    ]
