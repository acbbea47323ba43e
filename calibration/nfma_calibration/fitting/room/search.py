"""Where in direction, distance and lag a further path may be.

Directions are cut into blocks, across which a site's delay hardly changes and its phase changes
linearly. The power in the sites' delay profiles ranks each block at each lag. For the best of
those, one product of matrices then tries all of the block's directions.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nfma_calibration.fitting.room.model import Samples
from nfma_calibration.waves import (
    Complexes,
    Floats,
    Indices,
    beam_pattern,
    path_lengths,
    phasors,
    physical,
)
from nfma_core.chunks import per_chunk
from nfma_core.errors import InputError

# The grid's step, as the RMS change of phase over the sites. A peak keeps about 70% of its height.
_STEP_RAD = 1.2
_COARSEST_STEP = 0.125  # in direction cosine, along an axis with hardly any aperture
# Across half a block, the phase at the band's edge may drift by this much.
_BLOCK_RAD = 0.8
_WIDEST_HALF_BLOCK = 0.12  # beyond it, a near source's phase is no longer linear
_MOST_BLOCKS, _LARGEST_BLOCK = 48, 160  # along one axis; directions along a block's side
_LAGS_PER_RESOLUTION = 4
# The strongest path need not be the first, so this fraction of the lags is searched before it.
EARLY_FRACTION = 0.2
_LONGEST_LAG_M = 1000.0
# Directions x sites in one search: about a tenth of a second, and more if every distance is tried.
_WORK, _THOROUGH = 3e8, 5
_COST_OF_PHASE = 30  # a sine and a cosine cost as much as scoring so many directions
_CHEAP_DISTANCES = 16
_MOST_PLACES = 800  # pairs of a block and a lag that are searched
_OFF_PEAK = 0.3  # the weight of a lag at which its block's power has no peak


class Search:
    """For fixed sites. With `apart`, each antenna's phase is unknown and its sites sum alone."""

    def __init__(self, samples: Samples, *, apart: bool = False) -> None:
        self._samples, points = samples, samples.points
        self._groups = list(samples.members > 0) if apart else [np.s_[:]]
        features = np.column_stack([points[:, 1:], (points**2).sum(1) / 2])
        varying = samples.changes(features) if apart else features
        spreads = samples.carrier * varying.std(0) + 1e-12
        self._inverse_step = _STEP_RAD / spreads[2]

        reach = _BLOCK_RAD * samples.resolution / math.pi / samples.radius
        half = max(min(reach, _WIDEST_HALF_BLOCK), 1 / _MOST_BLOCKS)
        centres, self._steps = [], []
        for axis in (0, 1):
            step = min(_STEP_RAD / spreads[axis], _COARSEST_STEP)
            blocks = math.ceil(1 / max(half, step / 2))
            side = math.ceil(2 / blocks / step)
            if samples.carrier * np.ptp(points[:, axis + 1]) < _STEP_RAD / 4:
                blocks = side = 1
            if side > _LARGEST_BLOCK:
                raise InputError(
                    f"sites that span {2 * samples.radius:.3g} m are past the limit of a map at "
                    "this frequency, about 3,000 wavelengths; check the unit, or map a smaller area"
                )
            centres.append((2 * np.arange(blocks) + 1) / blocks - 1)
            self._steps.append(((2 * np.arange(side) + 1) / side - 1) / blocks)
        grid = np.stack(np.meshgrid(*centres), -1).reshape(-1, 2)
        corner = [1 / len(axis) for axis in centres]
        self._blocks = grid[np.hypot(*np.maximum(np.abs(grid) - corner, 0).T) < 1]
        self._size = len(self._steps[0]) * len(self._steps[1])
        self.directions = len(self._blocks) * self._size

        self._pitch = samples.resolution / _LAGS_PER_RESOLUTION
        self._margin = math.ceil(samples.radius / self._pitch) + 1
        self._count = max(math.ceil(min(samples.period, _LONGEST_LAG_M) / self._pitch), 1)
        cells = np.arange(-self._margin, self._count + self._margin)
        self._lags = (cells - int(EARLY_FRACTION * self._count)) * self._pitch
        self._transform = phasors(np.outer(samples.offsets, self._lags))

    def candidates(self, traces: Complexes, source_m: float | None) -> Floats:
        """Shapes (C, 4) that may be paths in traces (N, F), the likeliest first.

        Mirror images lie as much further off as they lag. So with `source_m`, the distance at a
        lag of 0, only that distance is tried; without it, all are.
        """
        profiles = traces.astype(np.complex64) @ self._transform
        inverses = np.arange(0, self._samples.nearest, self._inverse_step)
        # Sources within a scan's width of it are rare, and only tried where that is cheap.
        inverses = inverses[: max(len(inverses) // 2, _CHEAP_DISTANCES)]
        cost = len(traces) * (self._size + _COST_OF_PHASE * sum(map(len, self._steps)))
        most = min(_WORK / cost, _MOST_PLACES)
        if source_m is None:
            most = min(_THOROUGH * most / len(inverses), most)
        blocks, cells = self._places(profiles, math.ceil(most))
        if source_m is None:
            tried = np.tile(inverses, (len(blocks), 1))
        else:
            distances = source_m + self._lags[cells, None]
            tried = 1 / np.maximum(distances, 1 / self._samples.nearest)
        waves = np.column_stack([self._blocks[blocks].repeat(tried.shape[1], 0), tried.ravel()])
        cells = cells.repeat(tried.shape[1])
        at_once = per_chunk(len(traces) * sum(map(len, self._steps)))
        found = np.vstack(
            [
                self._peaks(profiles, waves[at : at + at_once], cells[at : at + at_once])
                for at in range(0, len(cells), at_once)
            ]
        ).reshape(*tried.shape, -1)
        found = found[np.arange(len(found)), found[..., -1].argmax(1)]
        found = found[np.argsort(-found[:, -1], kind="stable")]
        return np.hstack([angles_of(found), found[:, 2:4]])

    def _places(self, profiles: Complexes, most: int) -> tuple[Indices, Indices]:
        """The blocks and the cells of lag that hold the most power."""
        windows = sliding_window_view(profiles.real**2 + profiles.imag**2, self._count, axis=1)
        shifts = np.rint(-self._blocks @ self._samples.points[:, 1:].T / self._pitch)
        shifts = shifts.astype(np.intp).clip(-self._margin, self._margin) + self._margin
        sites = np.arange(len(profiles))
        powers = np.array([windows[sites, shift, ::2].sum(0) for shift in shifts])
        peaks = (powers >= np.roll(powers, 1, 1)) & (powers >= np.roll(powers, -1, 1))
        best = np.argsort(-powers * np.where(peaks, 1, _OFF_PEAK), axis=None)[:most]
        blocks, cells = np.unravel_index(best, powers.shape)
        return blocks, 2 * cells + self._margin

    def _peaks(self, profiles: Complexes, waves: Floats, cells: Indices) -> Floats:
        """For each block's middle (T, 3) and lag: its best wave, the lag and the height (T, 5)."""
        points, carrier = self._samples.points * [0, 1, 1], self._samples.carrier
        lengths = path_lengths(waves, points)
        late = (cells[:, None] + np.rint(lengths / self._pitch)).astype(np.intp)
        aligned = profiles[np.arange(len(points)), late.clip(0, len(self._lags) - 1)]
        aligned *= phasors(carrier * lengths)
        slopes = -carrier / np.maximum(1 + waves[:, 2:] * lengths, 0.1)
        heights = beam_pattern(aligned, slopes, points, self._steps, self._groups)
        heights = heights.reshape(len(waves), -1)
        y, z = np.divmod(heights.argmax(1), len(self._steps[1]))
        moved = waves + np.column_stack([self._steps[0][y], self._steps[1][z], 0 * y])
        return np.column_stack([moved, self._lags[cells], heights.max(1)])


def angles_of(directions: Floats) -> Floats:
    """Azimuth and elevation (C, 2) in front, of rows that begin with a direction's y and z."""
    # Exactly in the plane, an angle could not move away again.
    across, up = 0.9999 * physical(directions)[:, :2].T
    return np.column_stack([np.arcsin(across / np.sqrt(1 - up**2)), np.arccos(up)])
