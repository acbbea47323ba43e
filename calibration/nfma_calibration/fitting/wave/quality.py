"""How well the best spherical wave explains a set of traces, and how sure it is."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from nfma_calibration.fitting.wave.fit import Fit, Traces
from nfma_calibration.fitting.wave.search import fit_waves
from nfma_calibration.waves import Floats, noise_power

Grade = Literal["good", "rough", "none"]

# Fractions of the signal's power that are neither the wave nor noise. Below the first, the errors
# are small enough for intervals. Below the second, no other wave comes within 6 dB of this one.
GOOD_MISFIT, _ROUGH_MISFIT = 0.02, 0.2
# A lobe is ruled out once it is e^9, or 8,000 times, less likely than the best.
_RULED_OUT = 9.0
# The sites' scatter rarely exceeds this multiple of what the noise explains, if it is only noise.
_SCATTER_BY_CHANCE = 2.0
# A wave must explain more than free levels and responses do of pure noise, by this factor and
# margin. They allow for the noise's scatter, and for the choice among many lobes.
_CHANCE_FACTOR, _CHANCE_MARGIN = 1.3, 15
SURELY_CURVED = 5  # standard deviations, at which the sign of a curvature is certain


@dataclass(frozen=True, eq=False)
class FitQuality:
    """The `best` fit of `traces`, against its `other_lobes`. Powers are for one value."""

    traces: Traces
    best: Fit
    other_lobes: list[Fit]
    complete: bool  # every lobe was tried

    @cached_property
    def variance(self) -> float:
        return max(self.best.residual_power / self._freedom, 1e-18)

    @cached_property
    def noise(self) -> float:
        """With few frequencies, all counts as misfit."""
        sites = len(self.best.residuals)
        return min(noise_power(self.best.residuals) * sites / (sites - 1), self.variance)

    @cached_property
    def signal(self) -> float:
        return max(
            float(np.mean(self.traces.power)) / len(self.traces.k) - self.noise, 1e-3 * self.noise
        )

    @cached_property
    def misfit(self) -> float:
        """The fraction of the signal's power that is neither the wave nor noise."""
        chance = 4 * self.noise / math.sqrt(self._freedom)
        return min(max(self.variance - self.noise - chance, 0) / self.signal, 1)

    @cached_property
    def scatter(self) -> float:
        """Errors of position and reflections act on a whole site, and do not average out."""
        return max(self.variance, self.best.site_misfit / self._site_freedom)

    @cached_property
    def errs_by_site(self) -> bool:
        """Whether more than noise may be left. Too few frequencies cannot show that it is not."""
        return len(self.traces.k) < 3 or self.scatter > _SCATTER_BY_CHANCE * self.variance

    @cached_property
    def scatter_freedom(self) -> float:
        """How many complex values `scatter` rests on."""
        return self._site_freedom if self.errs_by_site else self._freedom

    @cached_property
    def covariance(self) -> Floats:
        information = 2 * self.best.information / self.scatter + self.traces.prior
        return np.asarray(np.linalg.inv(information), dtype=float)

    @cached_property
    def detected(self) -> bool:
        """Whether the wave explains more than the free levels and responses would of noise."""
        sites, responses = len(self.traces.points), len(self.traces.members) * len(self.traces.k)
        largest = (math.sqrt(sites / 2) + math.sqrt(responses)) ** 2  # eigenvalue of pure noise
        by_chance = _CHANCE_FACTOR * largest + _CHANCE_MARGIN
        return bool(self.traces.power.sum() - self.best.residual_power > by_chance * self.variance)

    @cached_property
    def curvature_in_errors(self) -> float:
        return float(self.best.wave[2] / math.sqrt(self.covariance[2, 2]))

    @cached_property
    def converging(self) -> bool:
        return self.detected and self.curvature_in_errors < -SURELY_CURVED

    @cached_property
    def ambiguous(self) -> bool:
        """Whether another lobe explains the data as well, within the errors, or was not tried."""
        others = (f for f in self.other_lobes if self.traces.lobes_differ(f.wave, self.best.wave))
        return not (self.complete and all(map(self.rules_out, others)))

    @cached_property
    def grade(self) -> Grade:
        if self.converging or not self.detected:
            return "none"
        if self.misfit < GOOD_MISFIT:
            return "good"
        return "rough" if self.misfit < _ROUGH_MISFIT and not self.ambiguous else "none"

    def rules_out(self, fit: Fit) -> bool:
        # The likelihood ratio where the errors' size is itself an estimate.
        margin = self.scatter_freedom * math.expm1(_RULED_OUT / self.scatter_freedom)
        # A reflection is not random, and can favour the wrong lobe by as much as it leaves.
        least = max(margin * self.scatter, self.best.site_misfit * self.errs_by_site)
        return fit.residual_power - self.best.residual_power > least

    @cached_property
    def _freedom(self) -> float:
        others = len(self.traces.points) - len(self.traces.members)
        return max(others * (len(self.traces.k) - 0.5) - 1.5, 0.5)

    @cached_property
    def _site_freedom(self) -> float:
        return (len(self.traces.points) - len(self.traces.members) - 3) / 2


def best_wave(traces: Traces, effort: float = 1) -> FitQuality:
    """Find the best wave. A converging one is taken only if it rules out all that diverge."""
    (best, *other_lobes), complete = fit_waves(traces, effort)
    diverging = FitQuality(traces, best, other_lobes, complete)
    if not diverging.errs_by_site and diverging.misfit < GOOD_MISFIT:
        return diverging
    mirrored, complete = fit_waves(traces.conjugated(), effort)
    other, *other_lobes = (traces.polish(-fit.wave) for fit in mirrored[:2])
    converging = FitQuality(traces, other, other_lobes, complete)
    return converging if converging.rules_out(best) else diverging
