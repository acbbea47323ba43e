"""Find the spherical wave in a set of traces: by delay first, then by carrier phase."""

import itertools
import math

import numpy as np

from nfma_calibration.wave_fit import Fit, Traces
from nfma_calibration.waves import Floats, delay_profiles, middle, path_slopes, paths, physical
from nfma_core.errors import InputError

_FEWEST_SITES = 12
_MOST_TRIALS = 150_000
_MOST_PROFILE_WORK = 10**8
# Steps of the two searches, as the RMS change of phase over the sites.
_DELAY_STEP_RAD, _CARRIER_STEP_RAD = 0.5, 0.7


def fit_waves(traces: Traces) -> tuple[Fit, list[Fit], bool]:
    """The best fit; it and its rivals on a sample of sites; and whether the search was full."""
    everything = len(traces.points)
    sample, found, complete = traces.nearest(everything), [], True
    for low, high in _Search(sample).by_delay():
        # Where delay tells little, begin with the middle of the scan, whose beam is wider.
        count, search = everything, _Search(sample)
        while search.carrier_trials(low, high) > _MOST_TRIALS and count >= 2 * _FEWEST_SITES:
            count //= 2
            search = _Search(traces.nearest(count))
        complete &= search.carrier_trials(low, high) <= _MOST_TRIALS
        waves = search.by_carrier(low, high)
        while count < everything:
            part, count = traces.nearest(count), 2 * count
            waves = [part.polish(wave).wave for wave in waves]
        found += [sample.polish(wave) for wave in waves]
    found.sort(key=lambda fit: fit.residual_power)
    best = found[0] if len(sample.points) == everything else traces.polish(found[0].wave)
    return best, found, complete


class _Search:
    """Scores many waves at once from each site's delay profile against a reference site."""

    def __init__(self, traces: Traces) -> None:
        self._traces, self._centre = traces, middle(traces.k)
        self._edge = max(traces.k[-1] - self._centre, 1e-3 / traces.radius)
        self._references = (traces.members * traces.power).argmax(1)[traces.groups]
        reach = 2 * traces.radius + 3 / self._edge
        count = 2 * math.ceil(8 * reach * self._edge) + 1
        if count * len(traces.k) > _MOST_PROFILE_WORK:
            raise InputError(
                f"sites that span {2 * traces.radius:.3g} m are past the limit for this band and "
                "number of frequencies; check the unit of y and z"
            )
        self._delays = np.linspace(-reach, reach, count)
        relative = traces.values * traces.values[self._references].conj()
        self._profiles = delay_profiles(relative, traces.k - self._centre, self._delays)

    def by_delay(self) -> list[tuple[Floats, Floats]]:
        """The lower and upper corner of each box of waves that the delays allow."""
        traces = self._traces
        low, high = np.array([-1.0, -1, 0]), np.array([1, 1, 2 / traces.radius])
        if self._edge * traces.radius < 0.01:
            return [(low, high)]
        trials, cell = self._grid(low, high, _DELAY_STEP_RAD / self._edge, fewest=7)
        scores, boxes = self._scores(trials, coherent=False), []
        for wave in _peaks(trials, scores, 5.5 * cell, least=0.9, most=3):
            wave, spread = self._fit_delays(wave)
            boxes.append((np.maximum(wave - spread, low), np.minimum(wave + spread, high)))
        return [(np.minimum(*box), np.maximum(*box)) for box in boxes]

    def carrier_trials(self, low: Floats, high: Floats) -> float:
        return float(self._counts(low, high, _CARRIER_STEP_RAD / self._centre, 3).prod())

    def by_carrier(self, low: Floats, high: Floats) -> list[Floats]:
        """The peaks in a box that are worth polishing, those near its middle first."""
        trials, cell = self._grid(low, high, _CARRIER_STEP_RAD / self._centre, fewest=3)
        away = ((2 * trials - low - high) / np.maximum(high - low, 1e-12)) ** 2
        scores = self._scores(trials, coherent=True) * (1 - 0.1 * away.mean(1))
        return _peaks(trials, scores, 3.5 * cell, least=0.75, most=10)

    def _fit_delays(self, wave: Floats) -> tuple[Floats, Floats]:
        """The least-squares wave through the profiles' peaks, and how far off it may be."""
        traces, pitch = self._traces, self._delays[1] - self._delays[0]
        near = np.abs(self._delays - self._relative_paths(wave)[:, None]) < 2.5 / self._edge
        heights = np.abs(self._profiles)
        peaks = (heights * near).argmax(1).clip(1, len(self._delays) - 2)
        before, top, after = (heights[np.arange(len(peaks)), peaks + n] for n in (-1, 0, 1))
        bend = np.maximum(2 * top - before - after, 1e-300)
        delays = self._delays[peaks] + pitch * np.clip((after - before) / (2 * bend), -1, 1)
        weights = traces.power / traces.power.mean()
        freedom = len(delays) - len(traces.members) - 3
        variance = pitch**2
        for _ in range(8):
            errors = traces.centred((delays - paths(wave, traces.points))[:, None], weights)[:, 0]
            slopes = traces.centred(path_slopes(wave, traces.points), weights)
            covariance = np.linalg.inv(slopes.T * weights @ slopes / variance + traces.prior)
            step = covariance @ slopes.T @ (weights * errors) / variance
            wave = physical(wave + step / max(1, 4 * math.sqrt(step @ traces.prior @ step)))
            variance = weights @ errors**2 / max(freedom, 1) + (pitch / 100) ** 2
        # With few sites, their scatter can be far below the noise by chance.
        return wave, (6 + 20 / max(freedom, 1)) * np.sqrt(np.diag(covariance))

    def _counts(self, low: Floats, high: Floats, step_m: float, fewest: int) -> Floats:
        traces, spreads = self._traces, []
        for corner in itertools.product((0.3, 0.7), repeat=3):
            slopes = path_slopes(physical(low + corner * (high - low)), traces.points)
            spreads.append(traces.power @ traces.centred(slopes, traces.power) ** 2)
        change = np.sqrt(np.max(spreads, axis=0) / traces.power.sum()) * (high - low)
        return np.asarray(np.maximum(2 * np.ceil(change / step_m / 2) + 1, fewest))

    def _grid(self, low: Floats, high: Floats, step_m: float, fewest: int) -> tuple[Floats, Floats]:
        counts = self._counts(low, high, step_m, fewest)
        while counts.prod() > _MOST_TRIALS:
            counts = np.maximum(np.floor(0.9 * counts), fewest)
        axes = [np.linspace(a, b, int(n)) for a, b, n in zip(low, high, counts, strict=True)]
        trials = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        trials = trials[np.hypot(trials[:, 0], trials[:, 1]) < 1]
        return np.vstack([physical((low + high) / 2), trials]), (high - low) / (counts - 1)

    def _relative_paths(self, waves: Floats) -> Floats:
        lengths = paths(waves, self._traces.points)
        return np.asarray(lengths - lengths[..., self._references])

    def _scores(self, trials: Floats, *, coherent: bool) -> Floats:
        scores, sites = [], np.arange(len(self._profiles))
        for some in np.array_split(trials, len(trials) // 4096 + 1):
            lengths = self._relative_paths(some)
            cells = np.rint((lengths - self._delays[0]) / (self._delays[1] - self._delays[0]))
            values = self._profiles[sites, cells.astype(np.intp).clip(0, len(self._delays) - 1)]
            if coherent:
                phases = (self._centre * lengths).astype(np.float32)  # several times faster
                values = values * (np.cos(phases) + 1j * np.sin(phases)) @ self._traces.members.T
            scores.append(np.abs(values).sum(1))
        return np.concatenate(scores)


def _peaks(trials: Floats, scores: Floats, apart: Floats, least: float, most: int) -> list[Floats]:
    """The best trials that lie apart, and reach the fraction `least` of the top score."""
    good = np.flatnonzero(scores >= least * scores.max())
    left = trials[good[np.argsort(-scores[good], kind="stable")]]
    peaks: list[Floats] = []
    while len(left) and len(peaks) < most:
        peaks.append(left[0])
        left = left[(np.abs(left - left[0]) > apart).any(1)]
    return peaks
