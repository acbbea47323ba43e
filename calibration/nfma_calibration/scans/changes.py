"""Whether the room has changed between two visits to a site, by more than drift and noise."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.waves import (
    FEWEST_FOR_NOISE,
    Complexes,
    Floats,
    delays_and_values,
    middle,
    noise_power,
)

CHANGED = "the room changed"
# Of the mean power. A smaller change moves an array's level by a few tenths of a decibel.
MATTERS = 0.005
# Drift may change the level by so many decibels from one visit to the next, and in all.
_DRIFT_DB, _WHOLE_DRIFT_DB = 0.7, 3.0
# Of the mean power: visits may usually differ by this much beyond the noise, as in a busy building.
_UNREST = 0.01
# With too few frequencies to tell the noise, it is at least the first fraction. Differences count
# as noise up to the second fraction, or up to this multiple of their median.
_LEAST_NOISE, _MOST_NOISE, _STRAYS = 0.003, 0.1, 6.0


def by_chance(values: int) -> float:
    """The factor by which the noise in so many values passes its estimate once in 100,000."""
    return 1 + 8 / math.sqrt(values) + 16 / values


@dataclass
class States:
    """Sorts the visits to one site, each (antennas, F), into the states that the room was in.

    `level` is the mean power of a trace, and `k` (F,) are the wavenumbers.
    """

    k: Floats
    level: float = 0.0
    _differences: list[tuple[float, float]] = field(default_factory=list)  # all, and its noise
    _ends: list[list[Complexes]] = field(default_factory=list)  # each state's first and last visit
    _latest: int = 0

    def of(self, visits: list[Complexes]) -> list[int]:
        """The state of each further visit, from 0 in the order of their first appearance."""
        series = [self._ends[self._latest][1], *visits] if self._ends else visits
        for before, after in pairwise(visit for visit in series if visit.any()):
            left = self._beyond_drift(after, before, _DRIFT_DB)
            if len(self.k) < FEWEST_FOR_NOISE:  # drift would take up most of so few values' noise
                left = math.sqrt(2) * (np.abs(after) - np.abs(before))
            self._differences.append((float(np.mean(np.abs(left) ** 2)), noise_power(left)))
        return [self._state_of(visit) for visit in visits]

    def anew(self) -> "States":
        """For another site, with what is known of the noise."""
        return States(self.k, self.level, self._differences[-100:])

    @property
    def noise(self) -> float:
        """The power by which two visits usually differ."""
        if not self._differences:
            return 0.0
        if len(self.k) < FEWEST_FOR_NOISE:
            wholes = sorted(whole for whole, _ in self._differences)
            typical = wholes[(len(wholes) - 1) // 2] if len(wholes) > 2 else 0
            most = max(_MOST_NOISE * self.level, _STRAYS * typical)
            usual = [whole for whole in wholes if whole < most]
            return max(sum(usual) / max(len(usual), 1), _LEAST_NOISE * self.level)
        whole, noise = np.quantile(self._differences, 0.5, axis=0, method="lower")
        return float(np.clip(whole, noise, 2 * noise + _UNREST * self.level))

    def differ(
        self, now: Complexes, before: Complexes, drift_db: float = _DRIFT_DB, least: float = MATTERS
    ) -> NDArray[np.bool_]:
        """For each row of (N, F), which may have drifted by a phase and a delay of its own."""
        left = self._beyond_drift(now, before, drift_db)
        noise = self.noise or noise_power(left)  # a reference site in a deep fade shows none
        allowed = least * self.level + by_chance(len(self.k)) * noise
        are_heard = now.any(1) & before.any(1)  # zeros stand for a signal that was not found
        return np.asarray(are_heard & ((np.abs(left) ** 2).mean(1) > allowed))

    def differ_as_one(self, now: Complexes, before: Complexes) -> bool:
        """For rows that drift together. It sees a smaller change, and each row's own phase."""
        left = self._beyond_drift(now, before, _DRIFT_DB, together=True)
        return bool(np.mean(np.abs(left) ** 2) > by_chance(now.size) * self.noise)

    def _state_of(self, visit: Complexes) -> int:
        known = sorted(range(len(self._ends)), key=lambda state: (state != self._latest, -state))
        for self._latest in known:
            first, last = ends = self._ends[self._latest]
            # The first one too, or a slow change would never show.
            if not (self.differ(visit, last) | self.differ(visit, first, _WHOLE_DRIFT_DB)).any():
                ends[:] = first if first.any() else visit, visit if visit.any() else last
                return self._latest
        self._latest = len(self._ends)
        self._ends.append([visit, visit])
        return self._latest

    def _beyond_drift(
        self, now: Complexes, before: Complexes, drift_db: float, *, together: bool = False
    ) -> Complexes:
        pairs = np.stack([before, now], 1)
        delays = np.array([np.diff(delays_and_values(pair, self.k)[0])[0] for pair in pairs])
        delays, over = (np.median(delays), (0, 1)) if together else (delays, (1,))
        before = before * np.exp(-1j * np.outer(delays, self.k - middle(self.k)))
        factors = (before.conj() * now).sum(over, keepdims=True)
        factors /= (np.abs(before) ** 2).sum(over, keepdims=True) + 1e-300
        sizes = np.abs(factors).clip(10 ** (-drift_db / 20), 10 ** (drift_db / 20))
        return np.asarray(now - sizes * np.exp(1j * np.angle(factors)) * before)
