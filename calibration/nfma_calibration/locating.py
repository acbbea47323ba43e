"""Where the source of a scan is, how sure that is, and what the data cannot tell."""

import math
from dataclasses import dataclass

import numpy as np

from nfma_calibration.calibration import Calibration
from nfma_calibration.scans import Scan, corrected
from nfma_calibration.wave_fit import Fit, Traces
from nfma_calibration.wave_search import fit_waves
from nfma_calibration.waves import Floats, direction, middle, paths, wavenumbers
from nfma_core.errors import InputError
from nfma_core.scenario import User

_FAR_M = 1e6
# A wave fits if it leaves less than this share of the signal's power, noise aside.
_MISFIT_LIMIT = 0.02
_VAGUE_DEG = 5.0


@dataclass(frozen=True, kw_only=True)
class Location:
    """A source as seen from the origin; elevation counts from +z, as in a scenario.

    A 95% interval is the value plus and minus 1.96 `std`. Where the wavefront's curvature is
    lost in the noise, the distance is None and only `least_distance_m` (97.5% sure) is known.
    `coherence` is the power-weighted mean cosine of the phase errors; 1 is a perfect fit.
    """

    azimuth_deg: float
    elevation_deg: float
    distance_m: float | None
    azimuth_std_deg: float
    elevation_std_deg: float
    distance_std_m: float | None
    least_distance_m: float
    coherence: float
    snr_db: float
    fits: bool
    ambiguous: bool
    warnings: tuple[str, ...]

    @property
    def user(self) -> User:
        """For a scenario. An unknown distance becomes so large that the wave is plane."""
        return User(
            azimuth_deg=self.azimuth_deg,
            elevation_deg=self.elevation_deg,
            distance_m=max(self.distance_m or _FAR_M, 1e-3),
        )


def locate(scan: Scan, *, calibration: Calibration | None = None) -> Location:
    """Fit one spherical wave, with no starting guess and an unknown cable response.

    Without a calibration of delays and phases, each antenna has a response of its own. The
    default is the calibration that the scan was taken with.
    """
    calibration = calibration or scan.calibration
    points, values = corrected(scan, calibration)
    shared = calibration is not None and calibration.centre_hz is not None
    groups = np.zeros_like(scan.antennas) if shared else scan.antennas
    peaks = np.abs(values).max(1)
    alive = peaks > 1e-12 * peaks.max()
    cables = len(np.unique(groups[alive]))
    if len(np.unique(np.column_stack([groups, points.round(6)])[alive], axis=0)) < cables + 4:
        raise InputError(
            f"too few distinct sites with a signal; locating needs at least {max(cables, 1) + 4}"
            + " with these antennas, or a calibration" * (cables > 1)
        )
    centre, k = points[alive].mean(0), wavenumbers(scan.frequencies_hz)
    traces = Traces(points[alive] - centre, values[alive] / peaks.max(), groups[alive], k)
    best, rivals, complete = fit_waves(traces)

    sites, frequencies = traces.values.shape
    freedom = max((sites - cables) * (frequencies - 0.5) - 1.5, 0.5)
    variance = max(best.residual_power / freedom, 1e-18)
    # Errors of position and reflections act on a whole site, and do not average over frequency.
    scatter = max(variance, 2 * best.site_misfit / (sites - cables - 3))
    covariance = np.linalg.inv(2 * best.information / scatter + traces.prior)
    wave = _from_origin(best.wave, centre)
    steps = 1e-6 * np.eye(3)
    slopes = np.array([_from_origin(best.wave + step, centre) - wave for step in steps]).T / 1e-6
    azimuth, elevation, inverse = wave.tolist()
    azimuth_std, elevation_std, inverse_std = np.sqrt(np.diag(slopes @ covariance @ slopes.T))

    noise = min(_noise_power(best), variance)
    signal = max(float(traces.power.mean()) / frequencies - noise, 1e-3 * noise)
    chance = 4 * noise / math.sqrt(freedom)
    misfit = max(variance - noise - chance, 0) / signal
    # The free levels and responses would explain about this much of pure noise.
    by_chance = 1.3 * (math.sqrt(sites / 2) + math.sqrt(cables * frequencies)) ** 2 + 15
    detected = traces.power.sum() - best.residual_power > by_chance * variance
    converging = inverse < -5 * inverse_std
    fits = bool(misfit < _MISFIT_LIMIT and detected and not converging)
    ambiguous = not complete or _has_rival(rivals, traces, scatter)
    curved, least = inverse > 3 * inverse_std, 1 / (max(inverse, 0) + 1.96 * inverse_std)

    warnings = list(scan.warnings)
    if not fits:
        warnings.append(
            f"one spherical wave does not fit (coherence {best.coherence:.3f}): reflections, an "
            "extended source, position errors or noise are too strong, so the source may lie "
            "outside the uncertainties; `nfma select` needs no model"
        )
    if ambiguous:
        warnings.append(
            "another direction may fit as well; use a wider band, more frequencies, or sites "
            "that are closer or less regular"
        )
    if max(azimuth_std, elevation_std) > _VAGUE_DEG:
        warnings.append("the direction is poorly fixed; spread the sites over both y and z")
    if converging:
        warnings.append(
            "the data cannot fix a distance, since the wavefront converges: a lens focuses it, "
            "or the phases have the opposite sign to exp(-jkr)"
        )
    elif not curved:
        warnings.append(
            f"the data cannot fix the distance, only that it is above {least:.3g} m; "
            "scan a wider area"
        )
    if cables > 1:
        warnings.append(
            "the antennas are not calibrated against each other, so each is fitted alone; "
            "a calibration gives a much better fix"
        )
    return Location(
        azimuth_deg=azimuth,
        elevation_deg=elevation,
        distance_m=1 / inverse if curved else None,
        azimuth_std_deg=min(float(azimuth_std), 90.0),
        elevation_std_deg=min(float(elevation_std), 90.0),
        distance_std_m=float(inverse_std / inverse**2) if curved else None,
        least_distance_m=float(least),
        coherence=best.coherence,
        snr_db=10 * math.log10(signal / max(noise or variance, 1e-18)),
        fits=fits,
        ambiguous=ambiguous,
        warnings=tuple(warnings),
    )


def _from_origin(wave: Floats, centre: Floats) -> Floats:
    """Azimuth and elevation in degrees and inverse distance, of a wave as seen from `centre`."""
    x, y, z = towards = direction(wave) + wave[2] * centre
    angles = np.degrees([math.atan2(y, x), math.atan2(math.hypot(x, y), z)])
    return np.append(angles, wave[2] / np.linalg.norm(towards))


def _noise_power(fit: Fit) -> float:
    """Noise fills all delays alike and a misfit only a few, so the median over delay is noise."""
    sites, frequencies = fit.residuals.shape
    if frequencies < 8:
        return 0.0
    window = np.hanning(frequencies + 2)[1:-1]
    spectrum = np.abs(np.fft.fft(fit.residuals * window)) ** 2 / (window @ window)
    return float(np.median(spectrum.mean(0)) * sites / (sites - 1))


def _has_rival(fits: list[Fit], traces: Traces, scatter: float) -> bool:
    """Whether a different wave explains the data as well, within the errors."""
    for fit in fits[1:]:
        change = paths(fit.wave, traces.points) - paths(fits[0].wave, traces.points)
        turned = middle(traces.k) * np.ptp(traces.centred(change[:, None], traces.power))
        if turned > math.pi and fit.residual_power - fits[0].residual_power < 6 * scatter:
            return True
    return False
