"""Kernel regression of what the paths leave over, by a diffuse field's correlation sin(kd) / kd."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.room.model import LAG, Echoes, Samples, power
from nfma_calibration.fitting.room.search import EARLY_FRACTION
from nfma_calibration.waves import Complexes, Floats, Indices
from nfma_core.chunks import per_chunk
from nfma_core.remainders import LEAST_RIDGE, MAX_SITES, MAX_TAPS, MAX_WEIGHTS, Interpolation
from nfma_core.scenario import LIGHT_SPEED

_RIDGES = np.geomspace(LEAST_RIDGE, 10, 13)
_POOLED_TAPS = 9  # neighbouring delays have about the same SNR, and one alone shows it poorly
_MOST_WORK = 1e10  # sites cubed x frequencies: a few seconds
_MOST_WEIGHTS = MAX_WEIGHTS // 4  # so that a scenario holds four users of any size
_RESOLVED = 1e-3  # an uneven sweep cannot tell some sums of taps from nothing
_SMOOTHED = 3  # frequencies; a cable's phase is smooth over more, and chance is not
_LEAST_SHARE = 0.1  # of the paths' amplitudes, which still give a scenario its place and its 0 dB
_DIGITS = 5  # of the largest weight


@dataclass(frozen=True, eq=False)
class DiffuseField:
    """Weights `taps` (N, T) of the `sites` (N, 2), at evenly spaced `lags` (T,)."""

    sites: Floats
    lags: Floats
    taps: Complexes
    ridge: float

    def field(self, samples: Samples) -> Complexes:
        """In the units of the paths' field, before any cable: (N, F)."""
        weights = self.taps @ np.exp(-1j * np.outer(self.lags, samples.offsets))
        k, step = samples.carrier + samples.offsets, per_chunk(weights.size)
        parts = []
        for at in range(0, len(samples.points), step):
            apart = _distances(samples.points[at : at + step, 1:], self.sites)
            parts.append(np.einsum("pnf,nf->pf", _correlation(apart[..., None], k), weights))
        return np.vstack(parts)

    def variances(self, points: Floats, k: float) -> Floats:
        """Of the error in a trace at points (P, 2), over the field's power."""
        among = _correlation(_distances(self.sites, self.sites), k)
        to = _correlation(_distances(self.sites, points), k)
        explained = (to * np.linalg.solve(among + self.ridge * np.eye(len(among)), to)).sum(0)
        return np.asarray(1 + self.ridge - explained)

    def written(self, samples: Samples, factor: float, first_lag: float) -> Interpolation:
        """For a scenario whose field is `factor` times this, with delays from `first_lag`."""
        taps = factor * self.taps
        taps = taps.round(_DIGITS - math.ceil(math.log10(np.abs(taps).max() + 1e-30)))
        start, stop = (samples.carrier + samples.offsets[[0, -1]]) * LIGHT_SPEED / (2 * np.pi)
        return Interpolation(
            start_hz=round(start, 3),
            stop_hz=round(stop, 3),
            ridge=self.ridge,
            delay_s=(self.lags[0] - first_lag) / LIGHT_SPEED,
            delay_step_s=np.ptp(self.lags) / max(len(self.lags) - 1, 1) / LIGHT_SPEED,
            re=taps.real.tolist(),
            im=taps.imag.tolist(),
        )


class Regression(NamedTuple):
    """Paths and a diffuse field that belong together. With its site left out of that field, each
    row has `residuals` (N, F), and `variances` (N,) are expected of them."""

    echoes: Echoes
    diffuse: DiffuseField
    residuals: Complexes
    variances: Floats


def interpolate(
    samples: Samples, echoes: Echoes, sites: Indices, seen: NDArray[np.bool_], share: float
) -> Regression:
    """Rows with the same number in `sites` repeat one site. Only the `seen` rows choose anything.

    Each delay gets its own ridge, since late echoes are weak and the noise is not.
    """
    from scipy.ndimage import uniform_filter1d

    echoes, columns = _tempered(samples.part(seen), echoes, share), tap_columns(samples)
    feeds = echoes.feeds(samples)[:, columns]
    left = echoes.residuals(samples)[:, columns] / feeds
    thin = replace(samples, offsets=samples.offsets[columns])
    k = thin.carrier + thin.offsets
    most = min(MAX_SITES, _MOST_WEIGHTS // len(k), int(np.cbrt(_MOST_WORK / len(k))))
    members = (
        np.sort(np.random.default_rng(0).permutation(sites.max() + 1)[:most])[:, None] == sites
    )
    means = members / members.sum(1, keepdims=True)
    places, values, known = means @ samples.points[:, 1:], means @ left, members[:, seen].any(1)

    lags = _lags(thin, echoes)
    waves = np.exp(-1j * np.outer(lags, thin.offsets))
    to_taps = np.linalg.pinv(waves, _RESOLVED)
    weights, variances = _for_each_ridge(places[known], values[known], k)
    errors = (np.abs((weights * variances) @ to_taps) ** 2).sum(1)  # (R, T)
    best, overall = uniform_filter1d(errors, _POOLED_TAPS).argmin(0), errors.sum(1).argmin()
    # The traces are parted by delay before the regression: its weights do not mix over frequency.
    parts = (values @ to_taps * (best == np.arange(len(_RIDGES))[:, None, None])) @ waves
    weights, variances = _for_each_ridge(places, parts, k)

    diffuse = DiffuseField(places, lags, weights.sum(0) @ to_taps, float(_RIDGES[overall]))
    site_of, others = members.argmax(0), ~members.any(0)
    predicted = (parts - weights * variances).sum(0)[site_of]
    expected = variances[overall].mean(1)[site_of]
    if others.any():
        predicted[others] = diffuse.field(thin.part(others))
        expected[others] = diffuse.variances(thin.points[others, 1:], thin.carrier)
    return Regression(echoes, diffuse, (left - predicted) * feeds, expected)


def _for_each_ridge(sites: Floats, values: Complexes, k: Floats) -> tuple[Complexes, Floats]:
    """Values (N, F) or (R, N, F) -> weights and variances (R, N, F), whose product is each site's
    error when it is left out."""
    apart, shape = _distances(sites, sites), (len(_RIDGES), *values.shape[-2:])
    weights, variances = np.empty(shape, complex), np.empty(shape)
    for column, wavenumber in enumerate(k):
        powers, modes = np.linalg.eigh(_correlation(apart, wavenumber))
        inverses = 1 / (powers + _RIDGES[:, None])
        weights[..., column] = (inverses * (values[..., column] @ modes)) @ modes.T
        variances[..., column] = 1 / (inverses @ modes.T**2)
    return weights, variances


def tap_columns(samples: Samples) -> slice:
    """The frequencies that a regression takes, and has residuals at."""
    return np.s_[:: math.ceil(len(samples.offsets) / MAX_TAPS)]


def _lags(samples: Samples, echoes: Echoes) -> Floats:
    """A tap for each frequency, over the same period of delay as the paths."""
    strongest, count = echoes.shapes[np.abs(echoes.amplitudes).argmax(), LAG], len(samples.offsets)
    steps = np.arange(count) - int(EARLY_FRACTION * count)
    return np.asarray(strongest + samples.period / count * steps)


def _tempered(samples: Samples, echoes: Echoes, share: float) -> Echoes:
    """Paths that miss much of the field have also fitted some of it by chance.

    So they shrink to a `share` of the fraction that they explain. Their common response dips
    where they miss most, and the remainder is divided by it, so it takes the level of the whole
    field and a smooth phase.
    """
    from scipy.ndimage import gaussian_filter1d

    common = echoes.common
    slope = np.exp(1j * np.angle(np.vdot(common[:-1], common[1:])) * np.arange(len(common)))
    phases = np.angle(gaussian_filter1d(common / slope, _SMOOTHED, mode="nearest") * slope)
    own = replace(echoes, common=np.ones_like(echoes.common)).feeds(samples)
    paths = (np.abs(echoes.field(samples)) ** 2).mean(0)
    whole = (np.abs(echoes.without_leakage(samples) / own) ** 2).mean(0)
    left = power(echoes.residuals(samples) / own)
    levels = np.sqrt(whole / (paths + left / power(echoes.common)))
    return replace(
        echoes,
        amplitudes=echoes.amplitudes * max(share * (1 - left / whole.mean()), _LEAST_SHARE),
        common=np.maximum(levels, 1e-6 * levels.max()) * np.exp(1j * phases),
    )


def _distances(points: Floats, sites: Floats) -> Floats:
    return np.asarray(np.linalg.norm(points[:, None] - sites, axis=2))


def _correlation(distances: Floats, k: Floats | float) -> Floats:
    return np.sinc(distances * (k / np.pi))
