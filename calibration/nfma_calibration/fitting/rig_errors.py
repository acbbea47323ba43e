"""Calibrate a rig from scans and gauge readings, and say what they leave open."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.fitting.direct import for_calibrating
from nfma_calibration.fitting.gauges import read_gauge
from nfma_calibration.fitting.habit_checks import on_live_tones
from nfma_calibration.fitting.locating import fit_warnings, location_of
from nfma_calibration.fitting.rig_model import DELAY, KINDS, PHASE, SPREADS, Observed, RigModel
from nfma_calibration.fitting.scan_checks import ScanCheck, coarse_steps
from nfma_calibration.scans import Scan
from nfma_calibration.scans.value import band_text, delay_range_m
from nfma_calibration.waves import (
    LONGEST_CABLE_DIFFERENCE_M,
    Floats,
    middle,
    wave_of,
    wavenumbers,
    wrapped,
)
from nfma_core.errors import InputError, naming
from nfma_core.scenario import LIGHT_SPEED, User
from nfma_core.text import FilePath
from nfma_hardware import Rig

# A combination of unknowns is unresolved if it keeps this fraction of its prior variance.
_OPEN = 0.25
# Delays and phases have very wide priors, but an error of a millimetre or a radian matters.
_FRACTION_THAT_MATTERS = {"delay": 1e-3, "phase": 1e-2}
_LINKED = 0.3  # the correlation from which another unknown is named as the reason
_MOST_SPREADS = 5  # prior standard deviations; a larger error can slip the phases by a turn
_POOR_FIT_DEG = 10.0
_POOR_GAUGE_M = 1e-4
_RIPPLE_DB = 0.6  # a reflection that ripples the levels so much shifts phases by 4 degrees
# A delay that is out of reach leaves only a side lobe, which holds under a twentieth of the power.
_UNEXPLAINED = 0.2


def calibrate(
    rig: Rig,
    scans: Sequence[Scan] = (),
    *,
    sources: Sequence[User | None] | None = None,
    source_error_m: float = 5e-3,
    gauge: FilePath | None = None,
) -> Calibration:
    """Fit each antenna's delay, phase and gain, and its stage's offset, scale, skew and backlash.

    `AntennaCalibration` gives the model. Whatever the data cannot separate stays nominal and is
    reported. Reflections are left out where the band separates them from the strongest path.

    The fit expects offsets of about 1 mm, slopes of 0.5% and backlash of 0.3 mm. Past five times
    these, phases can slip a turn, and it warns.

    Args:
        rig: The rig that took the scans.
        scans: Each with the source at another place, and all with one band.
        sources: The source's place for each scan, or None where it is to be fitted.
        source_error_m: The standard uncertainty of those places, in metres.
        gauge: A CSV table of readings of a dial gauge, a linear scale or a tracker.

    Returns:
        The calibration, with its residuals and what it leaves open.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> calibration = rf.calibrate(stages.rig, [scan], sources=[source])
        >>> calibration.residuals["phase_deg"] < 2
        True
    """
    if not scans and gauge is None:
        raise InputError("give scans with the source at several places, gauge readings, or both")
    places = [None] * len(scans) if sources is None else list(sources)
    if len(places) != len(scans):
        raise InputError(f"{len(places)} sources for {len(scans)} scans; give one for each")
    if not 0 < source_error_m < math.inf:
        raise InputError("the error of the source positions must be positive")
    readings, observed = None if gauge is None else read_gauge(gauge, rig), []
    warnings = []
    for number, (scan, place) in enumerate(zip(scans, places, strict=True), 1):
        with naming(f"scan {number}"):
            _check_scan(scan, rig, scans[0])
            scan, checked = for_calibrating(on_live_tones(scan))
            wave, texts = _source_of(checked, place)
            warnings += [f"scan {number}: {text}" for text in texts]
            spread = source_error_m * wave[2] ** np.array([1, 1, 2]) if place else np.ones(3)
            observed.append(Observed(scan, wave, spread))
    heard = {antenna for scan in scans for antenna in scan.antennas.tolist()}
    for antenna in sorted(set(range(len(rig.antennas))) - heard) if scans else ():
        raise InputError(f"no scan has antenna {antenna + 1}; scan with every antenna")
    centre_hz = middle(scans[0].frequencies_hz) if scans else None
    tried = []
    for hold_sources in (False, True):
        tried.append(model := RigModel(rig, observed, readings, float(wavenumbers(centre_hz or 0))))
        model.solve(hold_sources=hold_sources)
        if math.degrees(model.rms.get("phase_rad", 0)) <= _POOR_FIT_DEG:
            break
    model = min(tried, key=lambda one: one.rms.get("phase_rad", 0))

    residuals = dict(sorted(model.rms.items()))
    if scans:
        residuals["phase_deg"] = math.degrees(residuals.pop("phase_rad"))
    warnings += _delay_warnings(rig, observed, residuals.get("delay_m", 0))
    if residuals.get("phase_deg", 0) > _POOR_FIT_DEG:
        warnings.append(
            f"the fit leaves {residuals['phase_deg']:.0f} degrees RMS, so do not trust it; look "
            "for reflections, drift, flexing cables, lost steps, a wrong source position or too "
            "narrow a band"
        )
    if scans and (ripple := _level_ripple_db(observed)) > _RIPPLE_DB:
        warnings.append(
            f"the level ripples by {ripple:.1f} dB RMS from site to site, so the phases may be off "
            f"by {math.degrees(ripple * math.log(10) / 20):.0f} degrees or more. A reflection is "
            "too close in delay to be separated; widen the band, raise the rig or add absorber"
        )
    if residuals.get("gauge_m", 0) > _POOR_GAUGE_M:
        warnings.append(
            f"the fit misses the gauge readings by {residuals['gauge_m'] * 1e3:.2f} mm RMS; "
            "look for a mistyped one"
        )
    if (np.abs(model.antennas[:, :DELAY]) > _MOST_SPREADS * SPREADS[:DELAY]).any() and scans:
        warnings.append(
            "a stage is off by more than the fit is made for (5 mm, 2.5%, 1.5 mm of backlash), so "
            "phases may have slipped a turn; correct the rig file, or add gauge readings"
        )
    result: dict[str, Any] = {
        "rig_name": rig.name,
        "rig_fingerprint": rig.fingerprint,
        "simulated": any(scan.simulated for scan in scans),
        "centre_hz": centre_hz,
        "residuals": residuals,
        "unresolved": _unresolved(model) + ["gain: not measured"] * (not scans and not rig.virtual),
        "warnings": warnings,
        "antennas": _antennas(model, _gains_db(observed, len(rig.antennas))),
    }
    if scans and not rig.virtual:
        reach = min(LONGEST_CABLE_DIFFERENCE_M, *(delay_range_m(s.frequencies_hz) for s in scans))
        result["delay_range_s"] = reach / LIGHT_SPEED
    # What is wrong with a scan is the likeliest cause of a fit that fails.
    failed = "\n".join([*warnings, "the fit is not plausible; check the rig file and scans"])
    return Calibration.from_dict(result, failed)


def _source_of(checked: ScanCheck, place: User | None) -> tuple[Floats, list[str]]:
    """The wave to start from, and the scan's warnings."""
    if not checked.usable.all():
        raise InputError("has a site with no signal at all; measure it again")
    texts, quality = list(checked.warnings), checked.quality
    # The errors that are yet to be fitted spoil a wave a little; the fit's residuals judge that.
    if quality and (quality.grade == "none" or (quality.ambiguous and not place)):
        texts += fit_warnings(quality, quality.grade)
    return wave_of(place or location_of(checked).user), texts


def _delay_warnings(rig: Rig, observed: list[Observed], left_m: float) -> list[str]:
    if not (scans := [one.scan for one in observed]):
        return []
    coarsest = min((scan.frequencies_hz for scan in scans), key=delay_range_m)
    warnings = coarse_steps(coarsest, np.zeros((1, 2)), len(rig.antennas))
    resolution_m = LIGHT_SPEED / max(np.ptp(scan.frequencies_hz) for scan in scans)
    if left_m > resolution_m / 4:
        warnings.append(
            f"the fit misses the delays by {left_m:.2g} m RMS, so do not trust it; the cables may "
            f"differ by more than {min(delay_range_m(coarsest), LONGEST_CABLE_DIFFERENCE_M):.3g} m"
        )
    if lost := sorted({antenna + 1 for one in observed for antenna in _unexplained(one)}):
        warnings.append(
            f"no delay explains the traces of antenna {', '.join(map(str, lost))}; their "
            f"cables may differ from the others by over {LONGEST_CABLE_DIFFERENCE_M:g} m, or they "
            "receive only noise"
        )
    return warnings


def _unexplained(observed: Observed) -> list[int]:
    antennas, owners = np.unique(observed.scan.antennas, return_inverse=True)
    fractions = np.bincount(owners, observed.explained) / np.bincount(owners)
    return list(antennas[fractions < _UNEXPLAINED * fractions.max()].tolist())


def _check_scan(scan: Scan, rig: Rig, first: Scan) -> None:
    if scan.rig and scan.rig.fingerprint != rig.fingerprint:
        raise InputError(
            f"was taken on another rig, {scan.rig.name!r}; give that rig or scan again"
        )
    if scan.antennas.max() >= len(rig.antennas):
        raise InputError(f"has antenna {scan.antennas.max() + 1}, which the rig does not")
    travel = rig.travel_m[scan.antennas]
    outside = np.abs(scan.positions_m.clip(travel[:, 0::2], travel[:, 1::2]) - scan.positions_m)
    if (outside > 1e-5 + rig.tolerance_m[scan.antennas]).any():
        raise InputError("has sites outside their antenna's travel; check its antenna column")
    if len(scan.frequencies_hz) < 3:
        raise InputError("delays need a sweep of at least 3 frequencies")
    if not math.isclose(middle(scan.frequencies_hz), middle(first.frequencies_hz), rel_tol=1e-7):
        raise InputError(
            f"has {band_text(scan.frequencies_hz)}, but the first has "
            f"{band_text(first.frequencies_hz)}; use one band"
        )


def _gains_db(scans: list[Observed], count: int) -> Floats:
    """Each antenna's level against the first's, with a free level for each scan."""
    if not scans:
        return np.zeros(count)
    owners = np.concatenate([scan.scan.antennas for scan in scans])
    origins = np.repeat(np.arange(len(scans)), [len(scan.scan) for scan in scans])
    design = np.hstack([np.eye(count)[owners, 1:], np.eye(len(scans))[origins]])
    levels = 20 * np.log10(np.concatenate([scan.levels for scan in scans]))
    return np.append(0.0, np.linalg.lstsq(design, levels)[0][: count - 1])


def _level_ripple_db(scans: list[Observed]) -> float:
    """What neither the antennas' gains nor a smooth pattern explain of the sites' levels."""
    from scipy.linalg import block_diag

    def pattern(sites: Floats) -> Floats:
        y, z = sites.T
        return np.column_stack([y**0, y, z, y * y, y * z, z * z])

    owners = np.concatenate([one.scan.antennas for one in scans])
    patterns = block_diag(*(pattern(one.scan.positions_m) for one in scans))
    design = np.hstack([owners[:, None] == np.unique(owners), patterns])
    levels = 20 * np.log10(np.concatenate([one.levels for one in scans]))
    # The weak sites at a beam's edge are noisy, and count as little as they do in the fit.
    weights = np.concatenate([one.weights for one in scans])
    fitted, _, rank, _ = np.linalg.lstsq(design * weights[:, None], levels * weights)
    return math.sqrt(
        (((levels - design @ fitted) * weights) ** 2).sum() / max(len(levels) - rank, 1)
    )


def _antennas(model: RigModel, gains_db: Floats) -> list[dict[str, Any]]:
    errors = (np.sqrt(np.abs(np.diag(model.covariance))) * model.spreads)[: model.fitted.size]
    errors = errors.reshape(model.fitted.shape)
    errors[:, DELAY] /= LIGHT_SPEED
    errors[:, PHASE] = np.minimum(np.degrees(errors[:, PHASE]), 180)
    units = {"offset": "_m", "backlash": "_m", "delay": "_s", "phase": "_deg"}
    names = [kind + units.get(kind.partition("_")[0], "") for kind in KINDS]
    return [
        {
            "delay_s": values[DELAY] / LIGHT_SPEED,
            "phase_deg": math.degrees(wrapped(values[PHASE])),
            "gain_db": gain,
            "pivot_m": pivot,
            "offset_m": values[0:3],
            "scale": values[3:5],
            "skew": values[5:7],
            "tilt": values[7:9],
            "backlash_m": values[9:11].clip(min=0),
            "std": {names[i]: float(f"{error[i]:.2g}") for i in np.flatnonzero(fitted)},
        }
        for values, error, fitted, pivot, gain in zip(
            model.antennas, errors, model.fitted, model.pivots, gains_db, strict=True
        )
    ]


def _unresolved(model: RigModel) -> list[str]:
    """For each kind of error, how many combinations over the antennas stay open, and with what."""
    columns = np.arange(model.fitted.size).reshape(model.fitted.shape)
    kinds = {kind: columns[model.fitted[:, index], index] for index, kind in enumerate(KINDS)}
    shared = np.arange(model.fitted.size, len(model.values)).reshape(-1, 5)
    others = kinds | {
        "the sources' positions": shared[:, :3].ravel(),
        "the common phase": shared[:, 4],
    }
    covariance = model.covariance
    spread = np.sqrt(np.abs(np.diag(covariance)))
    lines = []
    for kind, own in kinds.items():
        variances, vectors = np.linalg.eigh(covariance[np.ix_(own, own)])
        if not (count := int((variances > _OPEN * _FRACTION_THAT_MATTERS.get(kind, 1) ** 2).sum())):
            continue
        # How each other unknown varies with the open combinations, as a correlation.
        open_ones = vectors[:, -count:] / np.sqrt(variances[-count:])
        links = np.linalg.norm(covariance[:, own] @ open_ones, axis=1) / spread
        partners = [
            n for n, at in others.items() if n != kind and links[at].max(initial=0) > _LINKED
        ]
        which = "" if count == len(own) else f" in {count} of {len(own)} combinations of antennas"
        why = f"not separated from {', '.join(partners)}" if partners else "not measured"
        if kind.startswith("backlash") and not partners:
            why = "not seen from both sides"
        lines.append(f"{kind}{which}: {why}")
    return lines
