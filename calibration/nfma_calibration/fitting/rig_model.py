"""A rig's errors and the sources' positions as one least-squares problem.

Each unknown is held in units of its prior spread, about its nominal value. What the data say
nothing of therefore stays nominal, with a variance of 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from nfma_calibration.fitting.gauges import Readings
from nfma_calibration.scans import Scan
from nfma_calibration.waves import (
    Floats,
    Indices,
    delays_and_values,
    direction,
    in_space,
    path_lengths,
    path_slopes,
    physical,
    wavenumbers,
    wrapped,
)
from nfma_core.errors import InputError
from nfma_hardware import Rig

# For each error of a stage: its prior spread, the coordinate (x, y, z) that it shifts, and the
# axis (y, z) that it belongs to.
STAGE_ERRORS: dict[str, tuple[float, int, int | None]] = {
    "offset_x": (1e-3, 0, None),
    "offset_y": (1e-3, 1, None),
    "offset_z": (1e-3, 2, None),
    "scale_y": (5e-3, 1, 0),
    "scale_z": (5e-3, 2, 1),
    "skew_y": (5e-3, 2, 0),
    "skew_z": (5e-3, 1, 1),
    "tilt_y": (5e-3, 0, 0),
    "tilt_z": (5e-3, 0, 1),
    "backlash_y": (3e-4, 1, 0),
    "backlash_z": (3e-4, 2, 1),
}
KINDS = (*STAGE_ERRORS, "delay", "phase")
DELAY, PHASE = len(KINDS) - 2, len(KINDS) - 1
_SLOPES, _BACKLASH = slice(3, 9), slice(9, 11)
SPREADS = np.array([*(spread for spread, _, _ in STAGE_ERRORS.values()), 1.0, 100.0])
_SHIFTED = np.array([coordinate for _, coordinate, _ in STAGE_ERRORS.values()])
# The noise is first taken to be large, so that the first steps stay short, and then estimated.
_FIRST_NOISE = {"delay_m": 1e-3, "phase_rad": 0.3, "gauge_m": 1e-4}
_LEAST_NOISE = {"delay_m": 1e-5, "phase_rad": 2e-3, "gauge_m": 1e-6}
_MOST_STEPS = 60
_MOST_ENTRIES = 30_000_000


class Observed:
    """A scan reduced to a delay, a phase and a level at each site, against a nominal `wave`.

    `spread` (3,) is how far the wave may be off.
    """

    def __init__(self, scan: Scan, wave: Floats, spread: Floats) -> None:
        self.scan, self.wave, self.spread = scan, wave, spread
        k = wavenumbers(scan.frequencies_hz)
        nominal = path_lengths(wave, in_space(scan.positions_m))
        flattened = scan.transmission * np.exp(1j * np.outer(nominal, k))
        delays, values = delays_and_values(flattened / np.abs(flattened).max(), k)
        self.nominal_m, self.delays_m, self.phases = nominal, delays, np.angle(values)
        self.levels: Floats = np.abs(values) * (1 + wave[2] * nominal)  # without the 1 / distance
        # How much of each trace its delay explains, up to a common factor.
        self.explained: Floats = np.abs(values) ** 2 / (np.abs(flattened) ** 2).sum(1)
        self.weights: Floats = np.abs(values) / math.sqrt(np.mean(np.abs(values) ** 2))


@dataclass(frozen=True, eq=False)
class _Rows:
    """Weighted residuals of one kind, and the model's derivatives."""

    name: str
    errors: Floats
    slopes: Floats


class RigModel:
    """The unknowns are a row of `KINDS` for each antenna, then five for each scan: its wave,
    and the delay and phase that all its sites share."""

    def __init__(
        self, rig: Rig, scans: list[Observed], readings: Readings | None, carrier: float
    ) -> None:
        self._scans, self._readings, self._carrier = scans, readings, carrier
        boxes, driven = rig.travel_m, rig.step_m > 0
        self.pivots: Floats = (boxes[:, 0::2] + boxes[:, 1::2]) / 2
        self.fitted = np.ones((len(boxes), len(KINDS)), dtype=bool)
        for column, (_, _, axis) in enumerate(STAGE_ERRORS.values()):
            self.fitted[:, column] = True if axis is None else driven[:, axis]
        self.fitted[0, DELAY:] = False  # the others are relative to it
        per_scan = [np.append(scan.spread, [1.0, 100.0]) for scan in scans]
        self.spreads = np.concatenate([(self.fitted * SPREADS).ravel(), *per_scan])
        rows = sum(2 * len(scan.scan) for scan in scans) + (len(readings.axes) if readings else 0)
        if max(rows, len(self.spreads)) * len(self.spreads) > _MOST_ENTRIES:
            raise InputError(
                f"{rows} values for {len(self.spreads)} unknowns are past the limit of "
                f"{_MOST_ENTRIES:,} for their product; use smaller scans"
            )
        self.values = np.zeros(len(self.spreads))
        self.covariance = np.eye(len(self.spreads))  # in units of the spreads
        self.noise = dict(_FIRST_NOISE)
        self.rms: dict[str, float] = {}

    @property
    def antennas(self) -> Floats:
        """A view of each antenna's values: (antennas, kinds)."""
        return self.values[: self.fitted.size].reshape(self.fitted.shape)

    def solve(self, *, hold_sources: bool) -> None:
        """Delays first, which are unambiguous; the phases then fall within half a turn.

        In a narrow band they do not, and `hold_sources` keeps the delays from moving those.
        """
        spreads = self.spreads.copy()
        if hold_sources:
            self.spreads[self.fitted.size :].reshape(-1, 5)[:, :3] = 0
        self._descend(with_phases=False)
        self.spreads = spreads
        if self._scans:
            self._start_phases()
            self._descend(with_phases=True)

    def _descend(self, *, with_phases: bool) -> None:
        for _ in range(_MOST_STEPS):
            blocks = self._blocks(with_phases)
            errors = np.concatenate([b.errors / self.noise[b.name] for b in blocks])
            slopes = np.vstack([b.slopes / self.noise[b.name] for b in blocks]) * self.spreads
            scaled = self.values / np.where(self.spreads > 0, self.spreads, 1)
            self.covariance = np.linalg.inv(slopes.T @ slopes + np.eye(len(scaled)))
            step = self.covariance @ (slopes.T @ errors - scaled)
            self.values += self.spreads * step / max(1, np.abs(step).max())
            settled, change = True, slopes @ step
            # Each kind's noise is what its residuals show, over the freedom that the fit left it.
            names = np.concatenate([[b.name] * len(b.errors) for b in blocks])
            freedom = 1 - (slopes @ self.covariance * slopes).sum(1)
            for name in {block.name for block in blocks}:
                rows, before = names == name, self.noise[name]
                squares = float(((errors - change)[rows] ** 2).sum())
                self.rms[name] = before * math.sqrt(squares / rows.sum())
                if freedom[rows].sum() > 1:
                    found = before * math.sqrt(squares / freedom[rows].sum())
                    self.noise[name] = max(found, before / 2, _LEAST_NOISE[name])
                settled &= abs(self.noise[name] / before - 1) < 0.01
            if settled and change @ change + step @ step < 1e-2:
                return

    def _start_phases(self) -> None:
        """Align scans and antennas with each other; a phase can start anywhere on the circle."""
        phases = [b for b in self._blocks(True) if b.name == "phase_rad"]
        sums = np.zeros((len(self._scans), len(self.fitted)), dtype=complex)
        for row, (scan, block) in enumerate(zip(self._scans, phases, strict=True)):
            turns = np.exp(1j * block.errors / np.maximum(scan.weights, 1e-300))
            np.add.at(sums[row], scan.scan.antennas, scan.weights * turns)
        left, _, right = np.linalg.svd(sums)
        first = np.angle(right[0, 0])
        self.antennas[:, PHASE] = wrapped(np.angle(right[0]) - first) * sums.any(0)
        self.values[self.fitted.size + 4 :: 5] = wrapped(np.angle(left[:, 0]) + first)

    def _blocks(self, with_phases: bool) -> list[_Rows]:
        blocks = []
        for index, observed in enumerate(self._scans):
            scan, weights = observed.scan, observed.weights
            own = self.fitted.size + 5 * index
            wave, rows = physical(observed.wave + self.values[own : own + 3]), np.arange(len(scan))
            sensitivities = self._sensitivities(scan.antennas, scan.positions_m, scan.approach)
            points = in_space(scan.positions_m) + self._shifts(scan.antennas, sensitivities)
            lengths = path_lengths(wave, points)
            away = (wave[2] * points - direction(wave)) / (1 + wave[2] * lengths)[:, None]
            effects = away[:, _SHIFTED]
            # Backlash follows the axis as it really runs, or it would seem to fix its direction.
            bent = self.antennas[scan.antennas, _SLOPES] * effects[:, _SLOPES]
            effects[:, _BACKLASH] += bent.reshape(-1, 3, 2).sum(1)
            slopes = self._spread_out(scan.antennas, sensitivities * effects)
            slopes[:, own : own + 3] = path_slopes(wave, points)
            for name, measured, factor, kind, shared in (
                ("delay_m", observed.delays_m, 1.0, DELAY, own + 3),
                ("phase_rad", observed.phases, -self._carrier, PHASE, own + 4),
            )[: 1 + with_phases]:
                errors = measured - factor * (lengths - observed.nominal_m)
                errors -= self.antennas[scan.antennas, kind] + self.values[shared]
                derivatives = factor * slopes
                derivatives[rows, scan.antennas * len(KINDS) + kind] = derivatives[:, shared] = 1
                errors = wrapped(errors) if kind == PHASE else errors
                blocks.append(_Rows(name, weights * errors, weights[:, None] * derivatives))
        if gauge := self._readings:
            sensitivities = self._sensitivities(gauge.antennas, gauge.commanded_m, gauge.approach)
            sensitivities *= gauge.axes[:, None] == _SHIFTED
            errors = gauge.errors_m - self._shifts(gauge.antennas, sensitivities).sum(1)
            blocks.append(_Rows("gauge_m", errors, self._spread_out(gauge.antennas, sensitivities)))
        return blocks

    def _sensitivities(self, antennas: Indices, commanded: Floats, approach: Floats) -> Floats:
        """How far each stage error shifts each site, for a value of 1: (N, errors)."""
        along = commanded - self.pivots[antennas]
        along += self.antennas[antennas, _BACKLASH] * (approach < 0)
        return np.hstack([np.ones((len(along), 3)), along, along, along, approach < 0])

    def _shifts(self, antennas: Indices, sensitivities: Floats) -> Floats:
        return np.asarray(sensitivities * self.antennas[antennas, :DELAY] @ np.eye(3)[_SHIFTED])

    def _spread_out(self, antennas: Indices, derivatives: Floats) -> Floats:
        """Put each row's derivatives into its antenna's columns."""
        slopes = np.zeros((len(antennas), len(self.values)))
        columns = antennas[:, None] * len(KINDS) + np.arange(DELAY)
        np.put_along_axis(slopes, columns, derivatives, axis=1)
        return slopes
