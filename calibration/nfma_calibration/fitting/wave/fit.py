"""Fit one spherical wave to a set of traces, from a start that is near it.

The model of site n is a_n g(f) exp(-j k path_n), with a free level a_n >= 0 and a free complex
response g(f) for each group of sites that share a cable.
"""

import math
from dataclasses import dataclass

import numpy as np

from nfma_calibration.waves import (
    Complexes,
    Floats,
    Indices,
    middle,
    path_lengths,
    path_slopes,
    physical,
)

_SEARCH_SITES = 96
_MOST_STEPS = 25
_SETTLED_RAD = 1e-5  # RMS over the sites; far below any measurement's noise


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

    def conjugated(self) -> "Traces":
        """The traces of the mirrored wave: each of its three numbers has the other sign."""
        return Traces(self.points, self.values.conj(), self.groups, self.k)

    def nearest(self, count: int) -> "Traces":
        """A sample of the `count` sites nearest to the strong middle of the scan."""
        centre = self.power @ self.points / self.power.sum()
        rows = np.argsort(np.linalg.norm(self.points - centre, axis=1), kind="stable")[:count]
        if len(rows) > _SEARCH_SITES:
            # Strong sites are preferred, and a group is of use only with several of its sites.
            keys = np.random.default_rng(0).exponential(size=len(rows)) / self.power[rows] ** 0.5
            rows = rows[np.argsort(keys)]
            kept = list(dict.fromkeys(self.groups[rows].tolist()))[: _SEARCH_SITES // 6]
            rows = rows[np.isin(self.groups[rows], kept)][:_SEARCH_SITES]
        return self.part(rows)

    def centred(self, values: Floats, weights: Floats) -> Floats:
        """Columns (N, C) less their weighted mean in each group, which its response absorbs."""
        weighted = self.members * weights
        means = weighted @ values / np.maximum(weighted.sum(1, keepdims=True), 1e-300)
        return np.asarray(values - means[self.groups])

    def lobes_differ(self, one: Floats, other: Floats) -> bool:
        """Whether two waves turn the sites against each other by more than half a period."""
        change = path_lengths(one, self.points) - path_lengths(other, self.points)
        return bool(middle(self.k) * np.ptp(self.centred(change[:, None], self.power)) > math.pi)

    def polish(self, wave: Floats) -> Fit:
        """Gauss-Newton on the wave, with the levels and responses solved for at each step."""
        levels, k = np.sqrt(self.power), self.k
        for remaining in reversed(range(_MOST_STEPS)):
            aligned = self.values * np.exp(1j * np.outer(path_lengths(wave, self.points), k))
            weighted = self.members * levels
            responses = weighted @ aligned / np.maximum(weighted @ levels, 1e-300)[:, None]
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
            if turn < _SETTLED_RAD or not remaining:
                break
            wave = physical(wave + step / max(1, turn, 4 * math.sqrt(step @ self.prior @ step)))
        cosines = products.real / np.maximum(np.abs(model), 1e-300)
        coherence = float((cosines * np.abs(aligned)).sum() / self.power.sum())
        residuals = aligned - levels[:, None] * model
        return Fit(wave, information, residuals, float(weights @ errors**2), coherence)
