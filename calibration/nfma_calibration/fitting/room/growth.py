"""Add paths for as long as that helps to predict sites which the fit does not see."""

import math

import numpy as np

from nfma_calibration.fitting.room.model import Echoes, Samples, power
from nfma_calibration.fitting.room.pursuit import Pursuit
from nfma_calibration.fitting.room.refining import on_their_sides, pruned, refined
from nfma_calibration.fitting.room.starts import first_paths, without_paths
from nfma_calibration.waves import noise_power

_MOST_ROUNDS, _TRIAL_ROUNDS, _STEPS = 30, 2, 4
_OFF_PLANE_RAD = 0.02  # sites that spread less across their plane cannot tell front from back
# The common response stays fixed until the residual is below this fraction of the power. If it
# were free earlier, it would absorb a reflection that comes from the first path's direction.
_COMMON_FREED = 0.06
_HELPS = 0.04  # a round has stalled if the held-out error falls by less than this fraction
EXACT = 3e-5  # -45 dB: no measurement fits better, so noiseless data stop here too
# A new path must lower the summed squared residual by this multiple of the noise power. Noise
# alone reaches 14 in the best of a million trials.
SIGNIFICANT = 22.0
# A path that varies over the sites by less than this fraction of its power may be leakage.
_VARIES = 2e-3
# Leakage is fitted above the first fraction of the power. Above the second, a fit without it ends.
_LEAKAGE_MATTERS, _LEAKAGE_DOMINATES = 2e-3, 0.8
_LEAKAGE_BY_CHANCE = 8.0  # the mean of N sites has 1 / N of their power, and rarely 8 / N


def grow(seen: Samples, held: Samples, *, cables: bool) -> Echoes:
    """The paths in `seen` that predict `held` best. With `cables`, each antenna has its own."""
    growth = _PathGrowth(seen, held)
    echoes = growth.grown(*without_paths(seen, cables, None))
    if not _has_leakage(seen, echoes):
        return echoes
    apart = growth.grown(*without_paths(seen, cables, seen.means(seen.values)))
    # Free leakage also swallows a near source at broadside, which does change a little.
    taken = power(seen.values - apart.without_leakage(seen)) / power(seen.values)
    is_as_good = power(echoes.residuals(held)) < (1 + 5 * _HELPS) * power(apart.residuals(held))
    return echoes if is_as_good and _leakage_fraction(seen, echoes) < taken / 2 else apart


def _leakage_fraction(samples: Samples, echoes: Echoes) -> float:
    """The fraction of the power in paths that hardly change with position."""
    phases = samples.carrier * echoes.lengths(samples.points)
    varies = (samples.changes(phases) ** 2).mean(0)
    level = (np.abs(echoes.amplitudes[varies < _VARIES]) ** 2).sum()
    return float(level / power(samples.values))


def _has_leakage(samples: Samples, echoes: Echoes) -> bool:
    residuals = echoes.residuals(samples)
    means = power(samples.means(residuals)[samples.antennas])
    chance = (power(residuals) - means) * len(samples.members) / len(residuals)
    least = max(_LEAKAGE_BY_CHANCE * chance, _LEAKAGE_MATTERS * power(samples.values))
    return means > least or _leakage_fraction(samples, echoes) > _LEAKAGE_MATTERS


class _PathGrowth:
    def __init__(self, seen: Samples, held: Samples) -> None:
        self._seen, self._held = seen, held
        self._pursuit = Pursuit(seen)
        self._off_plane = seen.carrier * seen.points[:, 0].std() > _OFF_PLANE_RAD

    def grown(self, start: Echoes, hold_common: bool) -> Echoes:
        if start.cables is not None:
            firsts = first_paths(self._seen, start)
            trials = [self._rounds(first, _TRIAL_ROUNDS, hold_common) for first in firsts]
            start = min(trials, key=lambda trial: trial[1])[0]
        return self._rounds(start, _MOST_ROUNDS, hold_common)[0]

    def _rounds(self, echoes: Echoes, rounds: int, hold_common: bool) -> tuple[Echoes, float]:
        """The best paths that these rounds come by, and their held-out error."""
        seen, free, stalls = self._seen, not hold_common, 0
        best = echoes
        least = power(echoes.residuals(self._held)) if len(echoes.shapes) else math.inf
        for _ in range(rounds):
            residuals, signal = echoes.residuals(seen), power(echoes.without_leakage(seen))
            noise, count = noise_power(residuals), len(echoes.shapes)
            if power(residuals) <= EXACT * signal or stalls > 1:
                break
            # After a stall, the common response is freed; after the next, every distance is tried.
            if not free and (stalls or power(residuals) - noise < _COMMON_FREED * signal):
                free, stalls = True, 0
            floor = SIGNIFICANT * max(noise or power(residuals) / 4, EXACT * signal)
            echoes = self._pursuit.with_more(
                echoes, residuals, floor, thorough=bool(stalls or not count)
            )
            if not len(echoes.shapes):
                break
            echoes = self._settled(echoes, floor, free)
            if echoes.still is None and _leakage_fraction(seen, echoes) > _LEAKAGE_DOMINATES:
                return echoes, 0.0
            error = power(echoes.residuals(self._held))
            stalls = 0 if error < least * (1 - _HELPS) else stalls + 1
            if error < least:
                best, least = echoes, error
            # A thorough search is of no use once only noise is left.
            stalls += bool(stalls and free and error < (1 + 5 * _HELPS) * noise)
        return best, least

    def _settled(self, echoes: Echoes, floor: float, free: bool) -> Echoes:
        if self._off_plane:
            echoes = on_their_sides(self._seen, echoes)
        return pruned(self._seen, refined(self._seen, echoes, _STEPS, free_common=free), floor)
