"""Fit the image that hides in a wave, as that of a wall behind the array does in a narrow band.

From nearly the same direction and with little lag, an image tilts and bends the wavefront, but
leaves almost no misfit. It shows in how the levels ripple, and in how the tilt changes over the
band. Against the fitted wave, the logarithm of site n's trace is

    log(1 + R e_n(k) exp(-j (k - kc) L)) - j k s_n . shift + pattern_n + log g(k)

R is the image's amplitude, L its lag, and e_n its wave over the fitted one. `shift` is the error of
the fitted wave, and s_n are that wave's slopes. The last three terms are linear.

An image is six numbers: R's real and imaginary part, its wave less the fitted one, and log L.
"""

from dataclasses import dataclass

import numpy as np

from nfma_calibration.fitting.wave.quality import FitQuality
from nfma_calibration.waves import (
    Complexes,
    Floats,
    middle,
    path_lengths,
    path_slopes,
    physical,
    wavenumbers,
)

_WIDEST_HZ = 0.9e9  # a wider band parts the image of a wall 17 cm away, which then biases little
# So few parts of the band and sites show an image that is near enough to mislead.
_BINS, _MOST_SITES = 6, 300
_UNKNOWNS = 7  # about so many are fitted to the sites' levels, and as many to their phases
_PRECISION = 1e-4  # radians and nepers; computed scans have no noise, but the model has its errors
_TRIALS, _STARTS, _STEPS = 400, 12, 25  # random images, the best of them, and steps for each
# What is expected without data, as standard deviations. The antennas' patterns change the level by
# so many nepers for each radian, as on the flank of a beam that is 25 degrees wide.
_PATTERN_SLOPE = 3.0
# An image has this amplitude, and turns by so many radians against the wave at the scan's rim.
_AMPLITUDE, _TURN_RAD = 0.4, 6.0
_STRONGEST = 0.95  # a wall gives back less than it gets
_FAR_M = 10.0  # a source that seems further off may yet be this near
# An image is taken as seen if chi-squared falls by the first value, as it does in about 1 of 100
# clean scans. The second is for a warning, and must show in the part that tells an image best.
_SEEN, _SURE = 18.0, 22.0
# A sharp beam ripples only the levels, and a crooked stage only the phases. So chi-squared must
# fall by the first value within the band, or in both of those, and not rise by the second.
_SHOWS, _CONTRADICTS = 10.0, 5.0
# A room holds more images than one. In simulated rooms, the intervals hold if the standard errors
# are widened by this factor, and if this fraction of the shift counts as an error too.
WIDENING, _SHIFT_ERROR = 1.8, 0.25
# Each reflection that was set aside has such an image too, and so was not removed cleanly. What is
# left tilts the phases by so much, RMS, if the reflections hold all the power.
_LEFT_RAD = 0.05
_MOST_EXCESS = 9.0  # of the sites' scatter over the noise; more is likelier the rig's own error


@dataclass(frozen=True, eq=False)
class ImageFit:
    """The direct `wave` beside an image. If that `is_sure`, it is worth a warning."""

    wave: Floats
    covariance: Floats
    is_sure: bool


def fit_image(quality: FitQuality, reflected: float) -> ImageFit | None:
    """None if the scan shows no image. The fraction `reflected` of its power was set aside."""
    if np.ptp(quality.traces.k) > wavenumbers(_WIDEST_HZ):
        return None
    ripple = _Ripple(quality)
    if ripple.freedoms[0] < _UNKNOWNS:  # some image would fit anything
        return None
    none = np.zeros((1, 6))
    ripple.variance = ripple.scatters(none).max()
    images, promise = ripple.starts()
    if promise < _SHOWS:
        return None
    images = _refined(ripple, images)
    costs, _, shifts = ripple.costs(images)
    left = ripple.scatters(images)
    levels, phases, in_band = ripple.freedoms * np.log(ripple.scatters(none) / left)
    in_both = min(levels, phases + in_band - _CONTRADICTS)
    fall = ripple.costs(none)[0][0] - costs.min()
    if not (fall > _SEEN and max(in_band, in_both) > _SHOWS and levels > -_CONTRADICTS):
        return None
    # Several images can fit about as well, so their spread counts too.
    weights = np.exp((costs.min() - costs) / 4)
    weights /= weights.sum()
    shift, (information, _, trades) = weights @ shifts, ripple.information(images)
    covariance = (shifts - shift).T * weights @ (shifts - shift)
    covariance += np.tensordot(weights, trades.mT @ np.linalg.solve(information, trades), 1)
    covariance += ripple.variance * ripple.inverse()[:3, :3]
    if ripple.freedoms[2]:  # further images may be left, and do not average out
        covariance *= np.clip(left[:2].mean() / left[2], 1, _MOST_EXCESS)
    covariance = WIDENING**2 * covariance + _SHIFT_ERROR**2 * np.outer(shift, shift)
    covariance += _LEFT_RAD**2 * reflected * ripple.power * ripple.inverse()[:3, :3]
    is_sure = bool(max(in_band / 2, in_both) > _SURE)
    return ImageFit(physical(quality.best.wave + shift), covariance, is_sure)


def _refined(ripple: "_Ripple", images: Floats) -> Floats:
    """Levenberg-Marquardt from all starts at once. The variance follows the best of them."""
    damping = np.full((len(images), 1, 1), 1e-3)
    for _ in range(_STEPS):
        ripple.variance = ripple.scatters(images).max()
        costs, left, _ = ripple.costs(images)
        information, slopes, _ = ripple.information(images)
        downhill = slopes @ left[..., None] / ripple.variance - (images * ripple.prior)[..., None]
        steps = np.linalg.solve(information * (1 + damping * np.eye(6)), downhill)
        trials = _possible(images + steps[..., 0])
        better = ripple.costs(trials)[0] < costs
        images = np.where(better[:, None], trials, images)
        damping *= np.where(better, 0.2, 5)[:, None, None]
    return images


def _possible(images: Floats) -> Floats:
    images[:, :2] /= np.maximum(np.hypot(*images[:, :2].T) / _STRONGEST, 1)[:, None]
    images[:, 5] = images[:, 5].clip(-3, 3)  # lags of 5 cm to 20 m
    return images


class _Ripple:
    """What the best wave leaves, as logarithms at N sites in B parts of the band.

    Methods take many images (I, 6) at once, and solve for the linear terms.
    """

    def __init__(self, quality: FitQuality) -> None:
        rows = np.random.default_rng(0).permutation(len(quality.traces.points))[:_MOST_SITES]
        traces = self._traces = quality.traces.part(rows)
        self._wave = quality.best.wave
        self._lengths = path_lengths(self._wave, traces.points)
        aligned = traces.values * np.exp(1j * np.outer(self._lengths, traces.k))
        model, bins = aligned - quality.best.residuals[rows], min(_BINS, len(traces.k))
        members = np.arange(len(traces.k))[:, None] * bins // len(traces.k) == np.arange(bins)
        power = np.abs(model) ** 2 + 1e-30
        self._sites, parts = power.sum(1), power.sum(0) @ members
        self.power = float(parts.sum())
        self._k = power.sum(0) * traces.k @ members / parts
        self._weights = np.sqrt(np.outer(self._sites, parts / parts.sum()))
        levels = np.sqrt(self._sites) * self._distances(self._wave, self._lengths)
        ratios = (aligned * model.conj()) @ members / (power @ members)
        self._logs = np.log(ratios * levels[:, None] + 1e-30)

        self._turns = -1j * path_slopes(self._wave, traces.points).T[..., None] * self._k
        nearness = max(self._wave[2], 1 / _FAR_M)
        beam = _TURN_RAD / (middle(traces.k) * traces.radius)
        y, z = traces.points.T[1:, :, None] * nearness * _PATTERN_SLOPE + 0 * self._k
        pattern = [y ** (n - m) * z**m for n in (1, 2, 3) for m in range(n + 1)]
        # A beam narrows as the frequency rises, and its level in nepers goes with the square.
        pattern += [term * ((self._k / middle(self._k)) ** 2 - 1) for term in pattern[:5]]
        self._linear = self._flat(np.concatenate([self._turns, pattern]))
        self._linear_prior = np.append(np.diag(traces.prior), np.ones(len(pattern)))
        self.prior = np.array([_AMPLITUDE, _AMPLITUDE, beam, beam, nearness / 2, 1]) ** -2
        self.variance = quality.scatter / 2  # of a real number
        self._floor = _PRECISION**2 * self._sites.mean()
        sites = len(rows) - len(traces.members)
        self.freedoms = np.array([sites - _UNKNOWNS, sites - _UNKNOWNS, 2 * sites * (bins - 1)])

    def starts(self) -> tuple[Floats, float]:
        """The random images that lower chi-squared most if taken as faint, and by how much."""
        random = np.random.default_rng(0)
        images = random.normal(size=(_TRIALS, 6)) / np.sqrt(self.prior)
        images[:, 2:5] *= np.exp(random.uniform(-3, 0, (_TRIALS, 1)))  # the near ones matter most
        waves = self._waves(images)
        columns = self._flat(np.stack([waves, 1j * waves], 1))
        left = self._solved(columns)[0]
        matches = left @ self._flat(self._logs)
        normal = left @ columns.mT + self.variance * np.diag(self.prior[:2])
        images[:, :2] = np.linalg.solve(normal, matches[..., None])[..., 0]
        falls = (images[:, :2] * matches).sum(1) / self.variance
        return _possible(images[np.argsort(-falls)[:_STARTS]]), float(falls.max())

    def costs(self, images: Floats) -> tuple[Floats, Floats, Floats]:
        """Chi-squared with the priors, the residuals, and the shifts of the wave."""
        left, terms = self._solved(self._flat(self._logs - np.log(1 + self._echoes(images))))
        priors = terms**2 @ self._linear_prior + images**2 @ self.prior
        return (left**2).sum(1) / self.variance + priors, left, terms[:, :3]

    def information(self, images: Floats) -> tuple[Floats, Floats, Floats]:
        """On the images (I, 6, 6); the model's slopes; and the shift that each stands in for."""
        echoes = self._echoes(images)
        by_level, by_turn = self._waves(images) / (1 + echoes), echoes / (1 + echoes)
        turns = [*self._turns, -1j * self._lags(images)]
        slopes = self._flat(np.stack([by_level, 1j * by_level, *(by_turn * t for t in turns)], 1))
        left, terms = self._solved(slopes)
        return left @ slopes.mT / self.variance + np.diag(self.prior), slopes, terms[..., :3]

    def scatters(self, images: Floats) -> Floats:
        """The variances that the best image leaves: of levels, of phases, and within the band."""
        costs, left, _ = self.costs(images)
        parts = left[costs.argmin()].reshape(*self._weights.shape, 2)
        by_site = (parts * self._weights[..., None]).sum(1).T ** 2 @ (1 / self._sites)
        powers = np.append(by_site, max((parts**2).sum() - by_site.sum(), 0))
        return np.asarray(powers / np.maximum(self.freedoms, 1) + self._floor)

    def inverse(self) -> Floats:
        """Of the linear terms' normal matrix."""
        normal = self._linear @ self._linear.T + self.variance * np.diag(self._linear_prior)
        return np.asarray(np.linalg.inv(normal), float)

    def _solved(self, values: Floats) -> tuple[Floats, Floats]:
        """What the linear terms leave of flat values, and those terms."""
        terms = values @ self._linear.T @ self.inverse()
        return values - terms @ self._linear, terms

    def _flat(self, values: Complexes) -> Floats:
        """(..., N, B) as weighted real numbers, less what each group's response absorbs."""
        means = self._traces.members * self._sites
        means /= means.sum(1, keepdims=True)
        values = (values - (means @ values)[..., self._traces.groups, :]) * self._weights
        return np.ascontiguousarray(values).reshape(*values.shape[:-2], -1).view(float)

    @staticmethod
    def _distances(waves: Floats, lengths: Floats) -> Floats:
        """From the source to the sites, over that to their centre."""
        return np.asarray(np.maximum(1 + waves[..., 2:] * lengths, 0.01))

    def _lags(self, images: Floats) -> Floats:
        return np.asarray(np.exp(images[:, 5, None, None]) * (self._k - middle(self._k)))

    def _waves(self, images: Floats) -> Complexes:
        """Each image over the fitted wave, at an amplitude of 1: (I, N, B)."""
        waves = self._wave + images[:, 2:5]
        lengths = path_lengths(waves, self._traces.points)
        levels = self._distances(self._wave, self._lengths) / self._distances(waves, lengths)
        phases = (lengths - self._lengths)[..., None] * self._k + self._lags(images)
        return np.asarray(np.exp(-1j * phases) * levels[..., None])

    def _echoes(self, images: Floats) -> Complexes:
        return np.asarray((images[:, :2] @ [1, 1j])[:, None, None] * self._waves(images))
