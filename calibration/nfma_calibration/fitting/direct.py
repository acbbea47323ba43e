"""The direct path of a scan, parted from its reflections by the band or by a map.

The band needs 8 frequencies, and reflections that are 2c / bandwidth longer than the direct path. A
map needs one antenna or a calibration, and sites without grating lobes.
"""

from dataclasses import replace

import numpy as np

from nfma_calibration.calibration_file import Calibration, knows_cables
from nfma_calibration.fitting.room.model import LAG, power
from nfma_calibration.fitting.room.paths import DIRECT_FRACTION, PathFit, fit_paths
from nfma_calibration.fitting.room.search import EARLY_FRACTION
from nfma_calibration.fitting.scan_checks import CONVERGES, ScanCheck, check_scan
from nfma_calibration.scans import Scan
from nfma_calibration.scans.habits import require_phase
from nfma_calibration.scans.value import corrected
from nfma_calibration.waves import (
    FEWEST_FOR_NOISE,
    Complexes,
    Indices,
    middle,
    noise_power,
    phasors,
    wavenumbers,
)
from nfma_core.chunks import per_chunk
from nfma_core.errors import InputError

# The fraction of the power that is outside each trace's strongest arrival. Below the first value
# it is only a cable's ripple; above the second, no arrival stands out.
_MULTIPATH_MATTERS, _NO_ARRIVAL = 0.03, 0.8
_CELLS = 4  # delays tried within one delay resolution of the band
_MAIN_LOBE = 2  # the half width of the Hann window's main lobe, in delay resolutions
_ABOVE_NOISE = 15.0  # noise in a delay profile stays below this multiple of its mean
# A path that correlates with the direct one by more than this is not subtracted as a reflection.
_TOLD_APART = 0.25
_LEAST_DETOUR = 0.2  # a reflection is longer than the direct path by this many scan radii
_BEAM_SPREAD_DB = 6.5  # RMS; the deepest fading spreads the sites' levels by 5.6 dB
_MOUNTING_MISFIT = 0.2  # the misfit that an uncalibrated rig's mounting errors can cause
_MOST_PROFILE_WORK = 2e10  # sites x frequencies x delays: a few seconds


def check_direct_path(scan: Scan, calibration: Calibration | None) -> ScanCheck:
    """Check the whole scan or, if one wave fits only its direct path, that path."""
    whole = check_scan(scan, calibration)
    require_phase(whole.repeats, "locating")
    if not (quality := whole.quality) or quality.grade == "good" or not quality.detected:
        return whole
    rows = np.flatnonzero(whole.usable)
    arrivals, first = _strongest_arrivals(scan, rows)
    if arrivals is not None and first:
        found = _checked_part(scan, rows, arrivals, calibration, whole)
        if found.quality and found.quality.grade == "good":
            return found
    levels_db = 10 * np.log10(quality.traces.power)
    is_beam = quality.converging or levels_db.std() > _BEAM_SPREAD_DB
    # With unknown cables, a map's further paths could stand in for the antennas' own errors.
    if is_beam or (np.ptp(scan.antennas) and not knows_cables(calibration)):
        return whole
    points, values = corrected(scan._with(rows), calibration)
    box = np.column_stack([points.min(0), points.max(0)])[1:].reshape(1, 4)
    try:
        fit = fit_paths(points, values, np.zeros_like(rows), scan.frequencies_hz, box)
    except InputError:  # too few sites for a map
        return whole
    return by_map(scan, rows, fit, calibration, whole) or whole


def by_map(
    scan: Scan,
    rows: Indices,
    fit: PathFit,
    calibration: Calibration | None,
    whole: ScanCheck | None = None,
) -> ScanCheck | None:
    """The scan's `rows` less the reflections in their map, if one wave then fits."""
    echoes, samples = fit.echoes, fit.samples
    # On sites with grating lobes, what is left could be the lobe of any path. And a diffuse field
    # has no direct part to tell from the rest.
    if not fit.predicts or fit.diffuse:
        return None
    waves = echoes.waves(samples.part(np.s_[:: len(rows) // 200 + 1]))
    overlaps = np.abs(np.einsum("npf,nf->p", waves, waves[:, fit.direct].conj()))
    is_other = overlaps < _TOLD_APART * overlaps[fit.direct]
    if samples.period:  # what arrives with the direct path is the rest of a large source
        lags = echoes.shapes[:, LAG] - echoes.shapes[fit.direct, LAG]
        is_other &= np.abs(lags) > _LEAST_DETOUR * samples.radius
    others = replace(fit, echoes=echoes.only(is_other))
    if not len(others.echoes.shapes):
        return None
    reflected = others.traces(samples.points + fit.centre, samples.antennas)
    if calibration:
        reflected *= calibration.responses(scan.frequencies_hz)[scan.antennas[rows]]
    found = _checked_part(scan, rows, scan.transmission[rows] - reflected, calibration, whole)
    return found if found.quality and found.quality.grade == "good" else None


def for_calibrating(scan: Scan) -> tuple[Scan, ScanCheck]:
    """The scan with only its strongest path. An image would calibrate as well as the source.

    Each antenna's own response can hide a reflection from the fit of one wave, so the echoes in
    the traces decide.
    """
    whole, rows = check_scan(scan), np.arange(len(scan))
    require_phase(whole.repeats, "calibrating")
    arrivals = _strongest_arrivals(scan, rows)[0] if whole.usable.all() else None
    if arrivals is None or not whole.quality:
        return scan, whole
    found = _checked_part(scan, rows, arrivals, None, whole)
    if not found.quality or found.quality.misfit > max(whole.quality.misfit, _MOUNTING_MISFIT):
        return scan, whole
    return scan._with(rows, arrivals), found


def _checked_part(
    scan: Scan,
    rows: Indices,
    direct: Complexes,
    calibration: Calibration | None,
    whole: ScanCheck | None,
) -> ScanCheck:
    """The wave in the `direct` part of some rows, with the warnings of the whole scan."""
    found = check_scan(scan._with(rows, direct), calibration)
    if not found.quality:
        return found
    values = scan.transmission[rows]
    noise = noise_power(values - direct)
    reflected = max(power(values - direct) - noise, 0) / max(power(values) - noise, 1e-300)
    warnings = found.warnings
    if whole:  # several waves can pass for one that converges
        kept = found.quality.converging
        warnings = tuple(text for text in whole.warnings if kept or not text.startswith(CONVERGES))
    noise *= power(found.quality.traces.values) / power(direct)
    return replace(
        found, warnings=warnings, reflected=min(reflected, 1), noise=max(noise, found.quality.noise)
    )


def _strongest_arrivals(scan: Scan, rows: Indices) -> tuple[Complexes | None, bool]:
    """Each trace as a pure delay, and whether no other comes before; None if nothing is gained."""
    traces, k = scan.transmission[rows], wavenumbers(scan.frequencies_hz)
    if len(k) < FEWEST_FOR_NOISE:
        return None, False
    offsets = k - middle(k)
    pitch = np.pi / offsets[-1] / _CELLS
    count = round(2 * np.pi / np.median(np.diff(k)) / pitch)
    if count * len(k) * max(len(rows), 100) > _MOST_PROFILE_WORK:
        return None, False
    window = np.cos(offsets / offsets[-1] * np.pi / 2 * (len(k) - 1) / (len(k) + 1)) ** 2
    tapered = traces * (window / window.sum())
    parts = np.array_split(pitch * np.arange(count), count // per_chunk(len(k)) + 1)
    profiles = np.hstack([abs(tapered @ phasors(np.outer(offsets, part))) ** 2 for part in parts])
    peaks = profiles.argmax(1)
    delays = pitch * peaks
    for _ in range(4):  # Newton's steps to the peak
        aligned = tapered * np.exp(1j * np.outer(delays, offsets))
        values, first, second = (aligned @ offsets**n for n in range(3))
        bend = (second * values.conj()).real - np.abs(first) ** 2
        steps = (first * values.conj()).imag / np.where(bend > 0, bend, np.inf)
        arrivals = values[:, None] * np.exp(-1j * np.outer(delays, offsets))
        delays = delays - steps.clip(-pitch, pitch)

    noise = noise_power(traces - arrivals)
    beside = (power(traces - arrivals) - noise) / max(power(traces) - noise, 1e-300)
    if not _MULTIPATH_MATTERS < beside < _NO_ARRIVAL:
        return None, False
    before = peaks[:, None] - np.arange(_MAIN_LOBE * _CELLS, int(EARLY_FRACTION * count))
    early = np.take_along_axis(profiles, before % count, 1).max(1, initial=0)
    floor = _ABOVE_NOISE * noise * (window**2).sum() / window.sum() ** 2
    preceded = early > np.maximum(DIRECT_FRACTION * profiles.max(1), floor)
    return arrivals, bool(preceded.mean() < 0.25)
