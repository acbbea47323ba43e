"""Where the source of a scan is, how sure that is, and what the data cannot tell."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nfma_calibration.calibration_file import Calibration, warnings_of
from nfma_calibration.fitting.direct import check_direct_path
from nfma_calibration.fitting.habit_checks import on_live_tones
from nfma_calibration.fitting.scan_checks import ScanCheck
from nfma_calibration.fitting.wave.image import WIDENING, fit_image
from nfma_calibration.fitting.wave.quality import GOOD_MISFIT, FitQuality, Grade
from nfma_calibration.scans import Scan
from nfma_calibration.waves import Floats, direction
from nfma_core.errors import InputError
from nfma_core.scenario import User

_FAR_M = 1e6
# A warning is given unless the direction is right to within a degree with this confidence.
_SURE = 0.9999


@dataclass(frozen=True, kw_only=True)
class Location:
    """A source as seen from the array's origin. `locate` makes one.

    A 95% interval is the value plus and minus 1.96 `std`. A wave that does not fit has no
    intervals: each `std` is then infinite, and the least distance 0.

    Attributes:
        azimuth_deg: From +x towards +y, in degrees.
        elevation_deg: From +z, in degrees, so that 90 is level.
        distance_m: In metres; None where the wavefront's curvature is lost in the noise.
        azimuth_std_deg: The standard error of the azimuth, in degrees.
        elevation_std_deg: The standard error of the elevation, in degrees.
        distance_std_m: The standard error of the distance, in metres.
        least_distance_m: The source is at least this far off, with a confidence of 97.5%.
        coherence: The power-weighted mean cosine of the phase errors; 1 is a perfect fit.
        snr_db: The signal's power over the noise in one value, in dB.
        fits: Whether one wave explains the scan.
        ambiguous: Whether another direction may fit as well.
        warnings: Why it may be wrong.
        grade: "good" if one wave fits; "rough" if one dominates, so that the direction is that of
            the strongest wave; "none" if the answer may be far off.
        misfit: The fraction of the signal's power that is neither that wave nor noise.
        reflected: The fraction of the power that was set aside as reflections. The other figures
            are then those of the first strong path alone.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> location = rf.locate(scan)
        >>> location.grade, round(location.user.distance_m, 1)
        ('good', 2.0)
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
    grade: Grade = "good"
    misfit: float = 0.0
    reflected: float = 0.0

    @property
    def user(self) -> User:
        """For a scenario. An unknown distance becomes so large that the wave is plane."""
        return User(
            azimuth_deg=self.azimuth_deg,
            elevation_deg=self.elevation_deg,
            distance_m=max(self.distance_m or _FAR_M, 1e-3),
        )


def locate(scan: Scan, *, calibration: Calibration | None = None) -> Location:
    """Find the source of a scan by fitting one spherical wave, with no starting guess.

    With r_n the distance from site n to the source and r0 that from the origin, the model is::

        h_n(f) = a_n g(f) exp(-j 2 pi f (r_n - r0) / c)

    Each level a_n and the cable's response g(f) are free. Without a calibration of delays and
    phases, each antenna has a g(f) of its own. Where one wave does not fit, it is fitted to the
    direct path, if the band or the aperture separates that from the reflections. A reflection that
    neither separates, as from a wall behind the array, is fitted with it and widens the intervals.

    The intervals leave out errors that look like another place of the source, such as a rotated
    rig, and those of a calibration. The source is taken to be in front. If the direct path is
    blocked, the location is a mirror image's, which no scan can show.

    Args:
        scan: At least five distinct sites.
        calibration: By default, the one that the scan was taken with.

    Returns:
        The source, its uncertainty, and warnings.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> location = rf.locate(scan)
        >>> round(location.azimuth_deg), round(location.elevation_deg)
        (20, 70)
    """
    calibration = calibration or scan.calibration
    found = location_of(check_direct_path(on_live_tones(scan), calibration))
    return replace(found, warnings=(*found.warnings, *warnings_of(calibration)))


def location_of(checked: ScanCheck) -> Location:
    from scipy.special import stdtrit

    if not (quality := checked.quality):
        raise InputError(checked.no_wave)
    best, centre, fits = quality.best, checked.centre, quality.grade == "good"
    image = fit_image(quality, checked.reflected) if fits else None
    found, covariance = (image.wave, image.covariance) if image else (best.wave, quality.covariance)
    if checked.reflected and not image:  # no reflection is removed without a trace
        covariance = WIDENING**2 * covariance
    wave = _from_origin(found, centre)
    steps = 1e-6 * np.eye(3)
    slopes = np.array([_from_origin(found + step, centre) - wave for step in steps]).T / 1e-6
    azimuth, elevation, inverse = wave.tolist()
    errors = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    # With few values the errors' own size is uncertain, so Student's t stands for 1.96.
    interval, sure = stdtrit(2 * quality.scatter_freedom, [0.975, (1 + _SURE) / 2])
    azimuth_std, elevation_std, inverse_std = (errors * interval / 1.96).tolist()
    curved, least = inverse > 3 * inverse_std, 1 / (max(inverse, 0) + 1.96 * inverse_std)
    vague = quality.grade != "none" and sure * errors[:2].max() > 1
    # With no interval to show how vague it is, a rough fit promises a direction.
    grade = "none" if vague and not fits else quality.grade

    warnings = [*fit_warnings(quality, grade), *checked.warnings]
    if checked.reflected:
        warnings.append(
            f"{checked.reflected:.0%} of the power was set aside as reflections. The location is "
            "that of the first strong path, which is a mirror image if the direct one is blocked"
        )
    if image and image.is_sure:
        warnings.append(
            "a reflection comes from nearly the same direction, as from a wall behind the array, "
            "and the band cannot part it from the direct path. The location and its intervals "
            "allow for it; a wider band, or absorber on that wall, gives a better fix"
        )
    if vague:
        warnings.append(
            "the direction is poorly fixed, and may be more than 1 degree off; scan more sites, "
            "spread wider over both y and z" + ", or a wider band" * bool(image)
        )
    if fits and not curved:
        warnings.append(
            f"the data cannot fix the distance, only that it is above {least:.3g} m; "
            "scan a wider area"
        )
    if len(quality.traces.members) > 1:
        warnings.append(
            "the antennas are not calibrated against each other, so each is fitted alone; "
            "a calibration gives a much better fix"
        )
    return Location(
        azimuth_deg=azimuth,
        elevation_deg=elevation,
        distance_m=1 / inverse if curved else None,
        azimuth_std_deg=min(azimuth_std, 90.0) if fits else math.inf,
        elevation_std_deg=min(elevation_std, 90.0) if fits else math.inf,
        distance_std_m=None if not curved else inverse_std / inverse**2 if fits else math.inf,
        least_distance_m=least if fits else 0.0,
        coherence=best.coherence,
        snr_db=10
        * math.log10(quality.signal / (checked.noise or quality.noise or quality.variance)),
        fits=fits,
        ambiguous=quality.ambiguous,
        warnings=tuple(warnings),
        grade=grade,
        misfit=quality.misfit,
        reflected=checked.reflected,
    )


def fit_warnings(quality: FitQuality, grade: Grade) -> list[str]:
    """Why the fitted wave may be wrong, with the size of its misfit."""
    warnings = []
    rest = "reflections, an extended source, position errors or noise"
    if grade == "rough":
        warnings.append(
            f"one spherical wave does not fit exactly, but dominates: {quality.misfit:.0%} of the "
            f"power is {rest}. The direction is that of the strongest wave; there are no intervals"
        )
    elif not quality.detected:
        warnings.append(
            "one spherical wave does not fit: none stands out of the noise, so the location means "
            "nothing; check the source, the cables and the parameter"
        )
    elif grade == "none" and quality.misfit >= GOOD_MISFIT:
        warnings.append(
            f"one spherical wave does not fit: {quality.misfit:.0%} of the power is {rest}. The "
            "location may be far off; more sites (`nfma scan --scatter 100`) or a wider band can "
            "separate reflections"
        )
    if quality.ambiguous and quality.detected:
        warnings.append(
            "the direction is ambiguous, since another may fit as well; use a wider band, more "
            "frequencies, or sites that are closer or less regular"
        )
    return warnings


def _from_origin(wave: Floats, centre: Floats) -> Floats:
    """Azimuth and elevation in degrees and inverse distance, of a wave as seen from `centre`."""
    x, y, z = towards = direction(wave) + wave[2] * centre
    angles = np.degrees([math.atan2(y, x), math.atan2(math.hypot(x, y), z)])
    return np.append(angles, wave[2] / np.linalg.norm(towards))
