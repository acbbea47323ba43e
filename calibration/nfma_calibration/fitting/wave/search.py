"""Find the spherical wave in a set of traces: by delay first, then by carrier phase."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nfma_calibration.fitting.wave import lobes
from nfma_calibration.fitting.wave.fit import Fit, Traces
from nfma_calibration.waves import (
    Floats,
    delay_profiles,
    middle,
    path_lengths,
    path_slopes,
    physical,
)
from nfma_core.chunks import per_chunk
from nfma_core.errors import InputError

# With fewer sites than this in the middle of a scan, chance fits would crowd out the source.
_FEWEST_SITES = 24
_MOST_DELAY_TRIALS = 150_000
_MOST_PROFILE_WORK = 10**8
_MOST_CARRIER_WORK = 1.2e9  # trials x sites: about two seconds
_DELAY_STEP_RAD = 0.5  # the RMS change of phase over the sites, at the band's edge
_MOST_BOXES = 12
# A further peak of the delay search is followed up if it is so many grid cells from the others, and
# has this fraction of the highest score.
_PEAK_CELLS, _SECOND_PEAK = 5.5, 0.9
# The search box reaches so many standard errors from a peak. With few sites it reaches further,
# since their scatter can be far below the noise by chance.
_BOX_SPREADS, _BOX_SPREADS_FOR_FEW = 6, 20
_LOBES_CARRIED, _LOBES_POLISHED, _LOBES_COMPARED = 2000, 10, 4


class _Box(NamedTuple):
    """The wave that the delays point to, and the corners of what they allow."""

    wave: Floats
    low: Floats
    high: Floats


def fit_waves(traces: Traces, effort: float = 1) -> tuple[list[Fit], bool]:
    """The best fits of diverging waves, the very best first, and whether every lobe was tried."""
    everything = len(traces.points)
    sample = traces.nearest(everything)
    whole, found = _Search(sample), []
    boxes, complete = whole.by_delay()
    carried, polished = (math.ceil(effort * most) for most in (_LOBES_CARRIED, _LOBES_POLISHED))
    effort /= len(boxes)  # so that the whole search is bounded
    for box in boxes:
        # Where delay tells little, begin with the middle of the scan, whose beam is wider.
        count, search, work = everything, whole, effort * _MOST_CARRIER_WORK
        while search.carrier_work(box) > work and count >= 2 * _FEWEST_SITES:
            count //= 2
            search = _Search(traces.nearest(count))
        waves, all_tried = search.by_carrier(box, effort)
        complete &= all_tried
        while count < everything:
            waves = _Search(traces.nearest(count)).phases(box.wave).refined(waves, carried)
            count *= 2
        phases = whole.phases(box.wave)
        waves = phases.refined(waves, carried)
        found += [sample.polish(wave) for wave in phases.distinct(waves, polished)]
    found.sort(key=lambda fit: fit.residual_power)
    fits = [traces.polish(fit.wave) for fit in _of_other_lobes(found, sample)[:_LOBES_COMPARED]]
    return sorted(fits, key=lambda fit: fit.residual_power), complete


def _of_other_lobes(fits: list[Fit], traces: Traces) -> list[Fit]:
    """The first fit of each lobe; several starts can end on one."""
    kept: list[Fit] = []
    for fit in fits:
        if all(traces.lobes_differ(fit.wave, other.wave) for other in kept):
            kept.append(fit)
    return kept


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
        self._relative = traces.values * traces.values[self._references].conj()
        self._profiles = delay_profiles(self._relative, traces.k - self._centre, self._delays)

    def by_delay(self) -> tuple[list[_Box], bool]:
        """The boxes of waves that the delays allow, and whether those are all."""
        traces = self._traces
        low, high = np.array([-1.0, -1, 0]), np.array([1, 1, 2 / traces.radius])
        if self._edge * traces.radius < 0.01:
            return [_Box(np.zeros(3), low, high)], True
        trials, cell = self._grid(low, high)
        peaks = _peaks(
            trials,
            self._scores(trials),
            _PEAK_CELLS * cell,
            least=_SECOND_PEAK,
            most=_MOST_BOXES + 1,
        )
        boxes: list[_Box] = []
        for peak in peaks[:_MOST_BOXES]:
            wave, spread = self._fit_delays(peak)
            near = (np.abs(wave - box.wave) < spread / 3 for box in boxes)
            if not any(map(np.all, near)):
                ends = np.maximum(wave - spread, low), np.minimum(wave + spread, high)
                boxes.append(_Box(wave, np.minimum(*ends), np.maximum(*ends)))
        return boxes, len(peaks) <= _MOST_BOXES

    def carrier_work(self, box: _Box) -> float:
        return float(self._carrier_counts(box).prod() * len(self._traces.points))

    def by_carrier(self, box: _Box, effort: float) -> tuple[Floats, bool]:
        """The peaks of a box, and whether all were found. Too large a box loses its near end."""
        work = effort * _MOST_CARRIER_WORK
        fraction = min(work / self.carrier_work(box), 1)
        high = np.append(box.high[:2], box.low[2] + fraction * (box.high[2] - box.low[2]))
        counts = self._carrier_counts(box._replace(high=high))
        counts = _thinned(counts, 2 * work / len(self._traces.points), fewest=3)
        waves, all_kept = self.phases(box.wave).peaks(box.low, high, counts, effort)
        return waves, all_kept and fraction == 1

    def phases(self, wave: Floats) -> lobes.Phases:
        """The sites reduced to a value and a delay each, near the delays of this wave."""
        traces = self._traces
        spectrum = np.abs(self._relative).sum(0) + 1e-300
        carrier = float(np.average(traces.k, weights=spectrum))
        offsets = traces.k - carrier
        turned = self._relative * np.exp(1j * np.outer(self._relative_lengths(wave), offsets))
        values = turned.sum(1) * np.sqrt(traces.power / traces.power[self._references])
        bandwidth = math.sqrt(np.average(offsets**2, weights=spectrum))
        return lobes.Phases(traces, values, self._site_delays(wave), carrier, bandwidth)

    def _site_delays(self, wave: Floats) -> Floats:
        """The peak of each site's profile that is near this wave's delay."""
        pitch = self._delays[1] - self._delays[0]
        near = np.abs(self._delays - self._relative_lengths(wave)[:, None]) < 2.5 / self._edge
        heights = np.abs(self._profiles)
        peaks = (heights * near).argmax(1).clip(1, len(self._delays) - 2)
        before, top, after = (heights[np.arange(len(peaks)), peaks + n] for n in (-1, 0, 1))
        bend = np.maximum(2 * top - before - after, 1e-300)
        return np.asarray(
            self._delays[peaks] + pitch * np.clip((after - before) / (2 * bend), -1, 1)
        )

    def _fit_delays(self, wave: Floats) -> tuple[Floats, Floats]:
        """The least-squares wave through the profiles' peaks, and how far off it may be."""
        traces, pitch = self._traces, self._delays[1] - self._delays[0]
        delays, nearest = self._site_delays(wave), 2 / traces.radius
        weights = traces.power / traces.power.mean()
        freedom = len(delays) - len(traces.members) - 3
        variance = pitch**2
        for _ in range(16):
            misses = delays - path_lengths(wave, traces.points)
            errors = traces.centred(misses[:, None], weights)[:, 0]
            slopes = traces.centred(path_slopes(wave, traces.points), weights)
            covariance = np.linalg.inv(slopes.T * weights @ slopes / variance + traces.prior)
            step = covariance @ slopes.T @ (weights * errors) / variance
            wave = physical(wave + step / max(1, 4 * math.sqrt(step @ traces.prior @ step)))
            wave[2] = np.clip(wave[2], -nearest, nearest)
            variance = weights @ errors**2 / max(freedom, 1) + (pitch / 100) ** 2
        spreads = _BOX_SPREADS + _BOX_SPREADS_FOR_FEW / max(freedom, 1)
        return wave, spreads * np.sqrt(np.diag(covariance))

    def _counts(self, low: Floats, high: Floats, step_m: float, fewest: int) -> Floats:
        traces, spreads = self._traces, []
        for corner in itertools.product((0.3, 0.7), repeat=3):
            slopes = path_slopes(physical(low + corner * (high - low)), traces.points)
            spreads.append(traces.power @ traces.centred(slopes, traces.power) ** 2)
        change = np.sqrt(np.max(spreads, axis=0) / traces.power.sum()) * (high - low)
        return np.asarray(np.maximum(2 * np.ceil(change / step_m / 2) + 1, fewest))

    def _carrier_counts(self, box: _Box) -> Floats:
        return self._counts(box.low, box.high, lobes.STEP_RAD / self._centre, fewest=3)

    def _grid(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        counts = self._counts(low, high, _DELAY_STEP_RAD / self._edge, fewest=7)
        counts = _thinned(counts, _MOST_DELAY_TRIALS, fewest=7)
        axes = [np.linspace(a, b, int(n)) for a, b, n in zip(low, high, counts, strict=True)]
        trials = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        trials = trials[np.hypot(trials[:, 0], trials[:, 1]) < 1]
        return np.vstack([physical((low + high) / 2), trials]), (high - low) / (counts - 1)

    def _relative_lengths(self, waves: Floats) -> Floats:
        lengths = path_lengths(waves, self._traces.points)
        return np.asarray(lengths - lengths[..., self._references])

    def _scores(self, trials: Floats) -> Floats:
        scores, sites = [], np.arange(len(self._profiles))
        for some in np.array_split(trials, len(trials) // per_chunk(len(sites)) + 1):
            lengths = self._relative_lengths(some)
            cells = np.rint((lengths - self._delays[0]) / (self._delays[1] - self._delays[0]))
            values = self._profiles[sites, cells.astype(np.intp).clip(0, len(self._delays) - 1)]
            scores.append(np.abs(values).sum(1))
        return np.concatenate(scores)


def _thinned(counts: Floats, most: float, fewest: int) -> Floats:
    while counts.prod() > most:
        counts = np.maximum(np.floor(0.9 * counts), fewest)
    return counts


def _peaks(trials: Floats, scores: Floats, apart: Floats, least: float, most: int) -> list[Floats]:
    """The best trials that lie apart, and reach the fraction `least` of the top score."""
    good = np.flatnonzero(scores >= least * scores.max())
    left = trials[good[np.argsort(-scores[good], kind="stable")]]
    peaks: list[Floats] = []
    while len(left) and len(peaks) < most:
        peaks.append(left[0])
        left = left[(np.abs(left - left[0]) > apart).any(1)]
    return peaks
