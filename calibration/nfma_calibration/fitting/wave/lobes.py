"""Try every grating lobe in a box of waves, on one carrier phase and one delay for each site."""

import math
from dataclasses import dataclass

import numpy as np

from nfma_calibration.fitting.wave.fit import Traces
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

# The grid's step, as the RMS change of phase over the sites.
STEP_RAD = 0.9
# Half a step off along all three axes, a peak still has this fraction of its height.
_GRID_LOSS = 0.6
# Directions are scored in squares of this side, over which path lengths change linearly.
_BLOCK = 16
_LINEAR_RAD = 0.2  # the largest error of that linear phase, at a square's corner
_MOST_CANDIDATE_VALUES = 1_500_000  # candidates x sites: a second of refining
_SAME_LOBE_RAD = 0.5


@dataclass(frozen=True, eq=False)
class Phases:
    """Each site of `traces` as a `value` at the wavenumber `carrier`, and a delay in metres.

    `bandwidth` is the RMS wavenumber about the carrier, which says how much delays count.
    """

    traces: Traces
    values: Complexes
    delays: Floats
    carrier: float
    bandwidth: float

    def peaks(
        self, low: Floats, high: Floats, counts: Floats, effort: float
    ) -> tuple[Floats, bool]:
        """The grid's local maxima that could be the highest, and whether all of them were kept."""
        cell = (high - low) / (counts - 1)
        most = int(effort * _MOST_CANDIDATE_VALUES / len(self.values))
        waves, scores, top, cut = np.empty((0, 3)), np.empty(0), 0.0, 0.0
        corners, shape = self._squares(low, high, counts)
        offsets = [(np.arange(side) - (side - 1) / 2) * cell[at] for at, side in enumerate(shape)]
        at_once = per_chunk(max(math.prod(shape), sum(shape) * len(self.values)))
        for first in range(0, len(corners), at_once):
            centres = corners[first : first + at_once]
            heights = self._heights(centres, offsets)
            top = max(top, float(heights.max()))
            square, y, z = _local_maxima(heights, max(_GRID_LOSS * top, cut))
            found = centres[square] + np.column_stack([offsets[0][y], offsets[1][z], 0 * y])
            waves, scores = np.vstack([waves, found]), np.append(scores, heights[square, y, z])
            if len(scores) > 2 * most or first + at_once >= len(corners):
                kept = np.argsort(-scores, kind="stable")[:most]
                cut = scores[kept[-1]] if len(scores) > most else cut
                kept = kept[scores[kept] >= _GRID_LOSS * top]
                waves, scores = waves[kept], scores[kept]
        return physical(waves), bool(cut <= _GRID_LOSS * top)

    def refined(self, waves: Floats, most: int) -> Floats:
        """Each wave moved to the top of its lobe; the `most` that fit best, in that order."""
        for keep in (len(waves) // 4, len(waves) // 16, 0, 0):
            waves = self._stepped(waves)
            waves = waves[np.argsort(self._costs(waves), kind="stable")[: max(keep, most)]]
        return waves

    def distinct(self, waves: Floats, most: int) -> list[Floats]:
        """The first wave of each lobe."""
        weights = self._weights / self._weights.sum()
        phases = self.carrier * self._centred(path_lengths(waves, self.traces.points))
        found: list[Floats] = []
        while len(waves) and len(found) < most:
            found.append(waves[0])
            other = (phases - phases[0]) ** 2 @ weights > _SAME_LOBE_RAD**2
            waves, phases = waves[other], phases[other]
        return found

    @property
    def _weights(self) -> Floats:
        return np.abs(self.values) + 1e-300

    def _centred(self, rows: Floats) -> Floats:
        """Rows (C, N) less their mean in each group."""
        return self.traces.centred(rows.T, self._weights).T

    def _squares(self, low: Floats, high: Floats, counts: Floats) -> tuple[Floats, list[int]]:
        """The middle of each square of directions, at each curvature, and a square's shape."""
        cell = (high - low) / (counts - 1)
        bend = self.carrier * max(abs(low[2]), abs(high[2]), 1e-9) * self.traces.radius**2
        half_width = math.sqrt(2 * _LINEAR_RAD / bend)
        sides = np.clip(
            2 * half_width / np.maximum(cell[:2], 1e-12), 1, np.minimum(_BLOCK, counts[:2])
        )
        shape = [int(side) for side in sides]
        axes = [
            low[at] + cell[at] * (np.arange(0, counts[at], side) + (side - 1) / 2)
            for at, side in enumerate([*shape, 1])
        ]
        centres = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        beyond = np.maximum(np.abs(centres[:, :2]) - cell[:2] * shape / 2, 0)
        inside = np.hypot(*beyond.T)
        return centres[inside <= max(1, inside.min())], shape

    def _heights(self, centres: Floats, offsets: list[Floats]) -> Floats:
        """The coherent sum at each direction of each square: (squares, y, z)."""
        points = self.traces.points
        lengths = path_lengths(centres, points)
        aligned = phasors(self.carrier * lengths) * (self.values / self._weights.sum())
        slopes = -self.carrier / np.maximum(1 + centres[:, 2:] * lengths, 1e-3)
        groups = [np.s_[:]] if len(self.traces.members) == 1 else self.traces.members > 0
        return beam_pattern(aligned, slopes, points, offsets, groups)

    def _sums(self, lengths: Floats) -> tuple[Complexes, Complexes]:
        aligned = self.values * np.exp(1j * self.carrier * lengths)
        return aligned, aligned @ self.traces.members.T

    def _stepped(self, waves: Floats) -> Floats:
        """One Gauss-Newton step for each wave (C, 3), on the carrier's phase."""
        points, weights = self.traces.points, self._weights
        lengths = path_lengths(waves, points)
        aligned, sums = self._sums(lengths)
        errors = np.angle(aligned * sums.conj()[:, self.traces.groups]) / -self.carrier
        moved = (path_lengths(waves + step, points) for step in 1e-6 * np.eye(3))
        slopes = np.stack([self._centred(other - lengths) / 1e-6 for other in moved], 1)
        information = slopes * weights @ slopes.mT
        # Directions that the sites hardly fix stay where the grid put them.
        ridge = weights.sum() * (0.01 / self.carrier) ** 2 * self.traces.prior
        steps = np.linalg.solve(information + ridge, slopes @ (weights * errors)[..., None])
        return physical(waves + steps[..., 0])

    def _costs(self, waves: Floats) -> Floats:
        """The residual power, to second order and up to a constant."""
        lengths = path_lengths(waves, self.traces.points)
        late = self._centred(self.delays - lengths) ** 2 @ self._weights
        return np.asarray(self.bandwidth**2 * late - 2 * np.abs(self._sums(lengths)[1]).sum(1))


def _local_maxima(heights: Floats, least: float) -> tuple[Indices, ...]:
    """Indices of the cells that reach `least`, and their neighbours within the square."""
    square, y, z = np.nonzero(heights >= least)
    kept = np.ones(len(square), dtype=bool)
    for step_y, step_z in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        near = (
            (y + step_y).clip(0, heights.shape[1] - 1),
            (z + step_z).clip(0, heights.shape[2] - 1),
        )
        kept &= heights[square, y, z] >= heights[square, *near]
    return square[kept], y[kept], z[kept]
