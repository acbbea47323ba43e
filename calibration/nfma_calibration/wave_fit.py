"""Find the spherical wave in a set of traces: by delay first, then by carrier phase.

The model of site n is a_n g(f) exp(-j k path_n), with a free level a_n >= 0 and a free complex
response g(f) for each group of sites that shares a cable.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nfma_calibration.waves import (
    Complexes,
    Floats,
    Indices,
    delay_profiles,
    middle,
    path_slopes,
    paths,
    physical,
)
from nfma_core.errors import InputError

_SEARCH_SITES = 96
_FEWEST_SITES = 12
_MOST_TRIALS = 150_000
_MOST_PROFILE_WORK = 10**8
# Steps of the two searches, as the RMS change of phase over the sites.
_DELAY_STEP_RAD, _CARRIER_STEP_RAD = 0.5, 0.7


@dataclass(frozen=True, eq=False)
class Fit:
    """A local best fit. Powers are sums over all sites and frequencies."""

    wave: Floats
    information: Floats  # (3, 3); the covariance is noise power / 2 times its inverse
    residuals: Complexes  # (N, F)
    site_misfit: float  # the part of the residual power that shifting each site would remove
    coherence: float

    @property
    def residual_power(self) -> float:
        return float(np.vdot(self.residuals, self.residuals).real)


class Traces:
    """Traces (N, F) at points (N, 3) that are centred on the origin."""

    def __init__(self, points: Floats, values: Complexes, groups: Indices, k: Floats) -> None:
        self.points, self.values, self.k = points, values, k
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.members = (self.groups == np.arange(self.groups.max() + 1)[:, None]).astype(float)
        self.power: Floats = (values.real**2 + values.imag**2).sum(1)
        self.radius = float(np.linalg.norm(points, axis=1).max())
        # What is known without data: a direction, and a source outside the array.
        self.prior = np.diag([1.0, 1.0, self.radius**2])

    def part(self, rows: Indices) -> "Traces":
        return Traces(self.points[rows], self.values[rows], self.groups[rows], self.k)

    def nearest(self, count: int) -> "Traces":
        """A sample of the `count` sites nearest to the strong middle of the scan."""
        centre = self.power @ self.points / self.power.sum()
        rows = np.argsort(np.linalg.norm(self.points - centre, axis=1), kind="stable")[:count]
        if len(rows) > _SEARCH_SITES:
            # Strong sites are preferred, and a group is of use only with several of its sites.
            luck = np.random.default_rng(0).exponential(size=len(rows)) / self.power[rows] ** 0.5
            rows = rows[np.argsort(luck)]
            kept = list(dict.fromkeys(self.groups[rows].tolist()))[: _SEARCH_SITES // 6]
            rows = rows[np.isin(self.groups[rows], kept)][:_SEARCH_SITES]
        return self.part(rows)

    def centred(self, values: Floats, weights: Floats) -> Floats:
        """Columns (N, C) less their weighted mean in each group, which its response absorbs."""
        shares = self.members * weights
        means = shares @ values / np.maximum(shares.sum(1, keepdims=True), 1e-300)
        return np.asarray(values - means[self.groups])

    def polish(self, wave: Floats) -> Fit:
        """Gauss-Newton on the wave, with the levels and responses solved for at each step."""
        levels, k = np.sqrt(self.power), self.k
        for remaining in reversed(range(25)):
            aligned = self.values * np.exp(1j * np.outer(paths(wave, self.points), k))
            shares = self.members * levels
            responses = shares @ aligned / np.maximum(shares @ levels, 1e-300)[:, None]
            model, strength = responses[self.groups], np.abs(responses) ** 2
            products = aligned * model.conj()
            levels = np.maximum(products.real.sum(1), 0) / (strength.sum(1) + 1e-300)[self.groups]
            weights = levels**2 * (strength @ k**2)[self.groups]
            errors = -levels * (products.imag @ k) / np.maximum(weights, 1e-300)
            slopes = self.centred(path_slopes(wave, self.points), weights)
            information = slopes.T * weights @ slopes
            ridge = (1e-12 * np.trace(information) + 1e-300) * self.prior
            step = np.linalg.solve(information + ridge, slopes.T @ (weights * errors))
            turn = middle(k) * math.sqrt(abs(step @ information @ step) / (weights.sum() + 1e-300))
            if turn < 1e-5 or not remaining:
                break
            wave = physical(wave + step / max(1, turn, 4 * math.sqrt(step @ self.prior @ step)))
        cosines = products.real / np.maximum(np.abs(model), 1e-300)
        coherence = float((cosines * np.abs(aligned)).sum() / self.power.sum())
        residuals = aligned - levels[:, None] * model
        return Fit(wave, information, residuals, float(weights @ errors**2), coherence)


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
