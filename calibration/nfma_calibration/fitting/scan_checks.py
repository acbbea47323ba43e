"""Scan checks: missing sites, a stuck switch, leakage, stale traces and the wrong sign of phase."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.calibration_file import Calibration, knows_cables
from nfma_calibration.fitting.habit_checks import habits_in, on_live_tones
from nfma_calibration.fitting.room.model import power
from nfma_calibration.fitting.wave.fit import Traces
from nfma_calibration.fitting.wave.quality import SURELY_CURVED, FitQuality, best_wave
from nfma_calibration.scans import Scan
from nfma_calibration.scans.habits import GAIN_CONTROL, LIMITS, Repeats, noise_steps
from nfma_calibration.scans.value import (
    corrected,
    delay_range_m,
    is_constant,
    measured_sites,
    site_text,
)
from nfma_calibration.waves import (
    FEWEST_FOR_NOISE,
    Complexes,
    Floats,
    Indices,
    middle,
    noise_power,
    path_lengths,
    wavenumbers,
)
from nfma_core.errors import InputError

CONVERGES = "the wavefront converges"

# Leakage is suspected if the first fraction of the power does not change with position, or the
# second fraction after the fitted wave is taken out.
_LEAKAGE_DOMINATES, _LEAKAGE_MATTERS = 0.5, 0.05
# A wave is no leakage if it varies by the first fraction of its power, and leaves no more than the
# second fraction of those changes unexplained.
_CLEARLY_VARIES, _UNEXPLAINED_CHANGES = 0.01, 0.1
# Averaged over N sites, reflections keep about 1 / N of their power, and rarely 5 / N.
_CHANCE_SITES = 5
# Two sites whose phases differ by less than this may give equal traces by symmetry.
_TOLD_APART_RAD = math.pi / 8
# Two antennas read alike if they differ by less than the first fraction of their power: 2 degrees.
# With the noise and its chance, it is the second at most. So many stops are compared.
_ALIKE, _ALIKE_WITH_NOISE, _STOPS_COMPARED = 0.001, 0.01, 32
_MIRRORED_M = 1e-3  # how far the middles of such pairs may differ
# Test cables come in lengths of a metre or so, and may well differ by that.
_LIKELY_CABLE_DIFFERENCE_M = 1.0
# No link is longer, so a negative delay is real unless it is the alias of a shorter one.
_LONGEST_LINK_M = 50.0
# Over 8 frequencies or more, noise does not give a phase slope this steady; 1 is a pure delay.
_FEWEST_FOR_SLOPE, _STEADY_SLOPE = 8, 0.85


@dataclass(frozen=True, eq=False)
class ScanCheck:
    """Which sites hold a measurement, the wave in them as seen from `centre`, and warnings.

    Without a `quality`, `no_wave` says why none could be fitted. `reflected` is the fraction of the
    power that was removed as reflections. That removes some noise too, so `noise` is the noise
    power before, in the units of the fit. `repeats` is None where the scan cannot show it.
    """

    usable: NDArray[np.bool_]
    warnings: tuple[str, ...]
    quality: FitQuality | None
    centre: Floats
    no_wave: str = ""
    reflected: float = 0.0
    noise: float = 0.0
    repeats: Repeats | None = None


def usable_sites(scan: Scan) -> tuple[NDArray[np.bool_], list[str]]:
    """Refuse a scan that holds no measurement. Gives its usable sites, and warnings of gaps."""
    if scan.transmission.any() and len(scan) > 1 and is_constant(scan.transmission):
        raise InputError(
            f"every value is {20 * math.log10(abs(scan.transmission[0, 0])):.0f} dB, as an "
            "analyser writes for what it did not measure; was it another parameter, such as S12?"
        )
    usable = measured_sites(scan.transmission)
    limits = [LIMITS[scan.repeats]] if scan.repeats in LIMITS else []
    if GAIN_CONTROL not in scan.warnings and noise_steps(scan.transmission[usable]):
        limits.append(GAIN_CONTROL)
    return usable, [*scan.warnings, *limits, *_gaps(scan, usable), *_stuck_switch(scan, usable)]


def check_scan(scan: Scan, calibration: Calibration | None = None) -> ScanCheck:
    """Find a scan's usable sites, fit one wave, and warn of what would mislead its user.

    The default calibration is the one that the scan was taken with.
    """
    calibration = calibration or scan.calibration
    usable, warnings = usable_sites(scan)
    if scan.repeats in LIMITS:
        return ScanCheck(usable, tuple(warnings), None, np.zeros(3), repeats=scan.repeats)
    points, values = corrected(scan, calibration)
    points, values, antennas = points[usable], values[usable], scan.antennas[usable]
    groups = np.zeros_like(antennas) if knows_cables(calibration) else antennas
    cables = max(len(np.unique(groups)), 1)
    try:
        if len(np.unique(np.column_stack([groups, points.round(6)]), axis=0)) < cables + 4:
            raise InputError(
                f"too few distinct sites with a signal; locating needs at least {cables + 4}"
                + " with these antennas, or a calibration" * (cables > 1)
            )
        centre, k = points.mean(0), wavenumbers(scan.frequencies_hz)
        quality = best_wave(Traces(points - centre, values / np.abs(values).max(), groups, k))
    except InputError as error:
        return ScanCheck(
            usable, tuple(warnings), None, np.zeros(3), str(error), repeats=scan.repeats
        )
    taken = np.arange(len(points)) if scan._lines is None else np.argsort(scan._lines[usable])
    repeats, texts = habits_in(quality, scan.repeats, taken)
    warnings += [text for text in texts if text not in warnings]
    if repeats in LIMITS:
        return ScanCheck(usable, tuple(warnings), None, np.zeros(3), repeats=repeats)
    warnings += [*_leakage(quality, antennas), *_repeats(quality, scan, usable), *_sign(quality)]
    return ScanCheck(usable, tuple(warnings), quality, centre, repeats=repeats)


def scan_warnings(scan: Scan) -> tuple[str, ...]:
    """The same check for those who only store or show a scan, and so refuse none."""
    try:
        return check_scan(on_live_tones(scan)).warnings
    except InputError as error:
        return (*scan.warnings, str(error))


def coarse_steps(frequencies_hz: Floats, positions_m: Floats, antennas: int) -> list[str]:
    """Warn where delays, and so the gain between the frequencies, may not be what they seem."""
    reach, span = delay_range_m(frequencies_hz), math.hypot(*np.ptp(positions_m, axis=0))
    cables = antennas > 1 and reach < _LIKELY_CABLE_DIFFERENCE_M
    # Sites can be a whole period apart in delay only if they are that far apart in space.
    if not (cables or 2 * reach < span):
        return []
    return [
        f"delays are unambiguous only within +-{reach:.3g} m, and the "
        f"{'cables' if cables else 'sites'} may differ by more; the result then holds at the "
        "measured frequencies only, and not between them. Sweep with more points"
    ]


def _gaps(scan: Scan, usable: NDArray[np.bool_]) -> Iterator[str]:
    if not usable.all():
        yield (
            f"{(~usable).sum()} of {len(scan)} sites hold no measurement (zeros, a filler, or "
            f"9.91e37) and are left out, such as {site_text(scan.positions_m[usable.argmin()])}"
        )
    holes = (scan.transmission == 0) & usable[:, None]
    if holes.any():
        row, column = np.argwhere(holes)[0]
        yield (
            f"{holes.sum()} values are exactly 0, such as at {site_text(scan.positions_m[row])} "
            f"and {scan.frequencies_hz[column] / 1e9:.9g} GHz; the instrument may have skipped them"
        )


def _stuck_switch(scan: Scan, usable: NDArray[np.bool_]) -> Iterator[str]:
    """Antennas that read alike at every stop, though each has its own place and cable."""
    rows = {a: np.flatnonzero(usable & (scan.antennas == a)) for a in np.unique(scan.antennas)}
    pairs, middles = [], []
    for pair in itertools.combinations(rows, 2):
        count = min(*(len(rows[antenna]) for antenna in pair), _STOPS_COMPARED)
        both = np.array([rows[antenna][:count] for antenna in pair])
        if count > 1 and _read_alike(*scan.transmission[both]):
            pairs.append(pair)
            middles.append(scan.positions_m[both].mean((0, 1)))
    # With equal cables, pairs that mirror each other about the source do read alike.
    if len(pairs) == 1 or (pairs and np.ptp(middles, axis=0).max() > _MIRRORED_M):
        alike = ", ".join(str(antenna + 1) for antenna in np.unique(pairs))
        yield (
            f"antennas {alike} each read the same as another at every stop, so the RF switch may "
            "not switch; check its power, its wiring and the function given as --switch"
        )


def _read_alike(one: Complexes, other: Complexes) -> bool:
    apart, signal = power(one - other), power(one)
    if apart > signal:
        return False
    noise = noise_power(one - other)
    chance = 5 * noise / math.sqrt(one.size) if one.shape[1] >= FEWEST_FOR_NOISE else math.inf
    return apart - noise < min(_ALIKE * signal + chance, _ALIKE_WITH_NOISE * signal)


def _constant_power(values: Complexes, owners: Indices) -> float:
    """The power of each owner's mean trace, less what its sites' changes add by chance."""
    total = 0.0
    for owner in np.unique(owners):
        rows = values[owners == owner]
        if len(rows) > 2:  # two sites cannot show that nothing changes
            mean = rows.mean(0)
            chance = (np.abs(rows - mean) ** 2).sum() / (len(rows) - 1)
            total += len(rows) * (np.abs(mean) ** 2).sum() - chance
    return total


def _leakage(quality: FitQuality, antennas: Indices) -> Iterator[str]:
    traces, left = quality.traces, quality.best.residual_power
    noise = quality.noise * traces.values.size
    signal = quality.signal * traces.values.size
    fraction = _constant_power(traces.values, antennas) / signal
    # A source near broadside changes little too, but the wave then explains those changes.
    changes = signal - _constant_power(traces.values, traces.groups)
    is_source = changes > _CLEARLY_VARIES * signal and left - noise < _UNEXPLAINED_CHANGES * changes
    if fraction < _LEAKAGE_DOMINATES or is_source:
        unaligned = np.exp(-1j * np.outer(path_lengths(quality.best.wave, traces.points), traces.k))
        fraction = _constant_power(quality.best.residuals * unaligned, antennas) / signal
        by_chance = _CHANCE_SITES * left / signal / np.bincount(antennas).max()
        if fraction < max(_LEAKAGE_MATTERS, by_chance):
            return
    if quality.detected:
        yield leakage_text(fraction)


def leakage_text(fraction: float) -> str:
    return (
        f"{min(fraction, 1):.{0 if fraction > 0.01 else 1}%} of the signal does not change with "
        "position, and may be leakage between the ports; a far source at broadside looks the "
        "same. Measure with the source's antenna taken off, and subtract that with --background"
    )


def _repeats(quality: FitQuality, scan: Scan, usable: NDArray[np.bool_]) -> Iterator[str]:
    """Equal traces at sites that the wave tells apart; computed data repeat only by symmetry."""
    if len(scan.frequencies_hz) == 1:  # single values, being rounded, can agree by chance
        return
    sites = scan.positions_m[usable]
    lengths = path_lengths(quality.best.wave, quality.traces.points)
    first: dict[bytes, int] = {}
    for at, trace in enumerate(scan.transmission[usable]):
        other = first.setdefault(trace.tobytes(), at)
        if middle(quality.traces.k) * abs(lengths[at] - lengths[other]) > _TOLD_APART_RAD:
            yield (
                f"the trace at {site_text(sites[at])} repeats that at {site_text(sites[other])} "
                "bit for bit, so one of them is stale or a copy; measure both again"
            )
            return


def _sign(quality: FitQuality) -> Iterator[str]:
    cure = "with the wrong sign every phase shift is wrong, and --conjugate flips it"
    if quality.converging:
        yield (
            f"{CONVERGES}: a lens focuses it, or the phases have the opposite sign to "
            f"exp(-jkr); {cure}"
        )
    elif quality.curvature_in_errors < SURELY_CURVED and len(quality.traces.k) >= _FEWEST_FOR_SLOPE:
        values, step = quality.traces.values, np.diff(quality.traces.k).max()
        turn = np.vdot(values[:, :-1], values[:, 1:]) / quality.traces.power.sum()
        advance_m = np.angle(turn) / step
        longest = 2 * math.pi / step - _LONGEST_LINK_M
        if abs(turn) > _STEADY_SLOPE and quality.traces.radius < advance_m < longest:
            yield (
                f"the signal seems to arrive {advance_m:.3g} m before it is sent, so the phases "
                f"may have the opposite sign to exp(-jkr); {cure}"
            )
