"""A radio's habits, as far as a finished scan shows them."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.wave.fit import Traces
from nfma_calibration.fitting.wave.quality import FitQuality, best_wave
from nfma_calibration.scans import Scan
from nfma_calibration.scans.habits import (
    GAIN_CONTROL,
    LIMITS,
    STALE,
    Repeats,
    dead_text,
    dead_tones,
    repeated,
    steadiness,
)
from nfma_calibration.scans.value import measured_sites
from nfma_calibration.waves import Complexes, Floats, Indices, middle, path_lengths
from nfma_core.errors import InputError

UNCONFIRMED = (
    "this scan cannot show whether its phases agree between sites. A network analyser's do; "
    "a radio's may not, which `nfma selftest --instrument` shows"
)
_FEWEST_PAIRS, _FEWEST_SITES = 4, 12
_LONG_DRIFT = 2.5  # the repeats in a file may be an hour apart, and drift so many times as far
# Reflections and noise disturb levels and phases alike. So the instrument is to blame if a wave
# leaves this fraction of the power, and that is this multiple of the levels' ripple.
_NO_WAVE, _ONE_SIDED = 0.25, 10.0
_STEP = 0.1  # in nepers, or 0.9 dB: smaller steps of the gain mislead no choice of sites
_STEPPING = 0.75  # the quantile of the steps that counts, since a shadow's edge has few sites
_EDGE_RAD = 0.3  # delays scatter if they turn the band's edges by more than this, RMS
_DEEPEST_BUFFER, _SITES_TO_SHIFT = 3, 200  # reads, each of which takes a fit of so many sites
_CLEARER = 0.15  # the coherence that no sound scan gains by a shift
_SHIFTED_EFFORT = 0.1  # a sound scan has no wave once shifted, and would use up the full search
_MOST_SITES = 1000  # that are compared with each other


class WaveHabits(NamedTuple):
    repeats: Repeats | None
    warnings: tuple[str, ...] = ()


def on_shared_tones(scans: list[Scan]) -> list[Scan]:
    """Scans with one sweep, each without the dead tones of any."""
    dead = np.any([_dead_in(scan) for scan in scans], axis=0)
    return [on_live_tones(scan, dead) for scan in scans]


def _dead_in(scan: Scan) -> NDArray[np.bool_]:
    return dead_tones(scan.transmission[measured_sites(scan.transmission)])


def on_live_tones(scan: Scan, dead: NDArray[np.bool_] | None = None) -> Scan:
    """Without its dead tones, and with what its repeated sites show."""
    rows = np.flatnonzero(measured_sites(scan.transmission))
    scan, dead = copy(scan), _dead_in(scan) if dead is None else dead
    if dead.any():
        scan.warnings += (dead_text(scan.frequencies_hz[dead]),)
        scan.frequencies_hz = scan.frequencies_hz[~dead]
        scan.transmission = scan.transmission[:, ~dead]
    places = np.column_stack([scan.commanded_m.round(7), scan.antennas])[rows]
    before, after = repeated(np.unique(places, axis=0, return_inverse=True)[1])
    if scan.repeats is None and len(before) >= _FEWEST_PAIRS:
        pairs = scan.transmission[rows[before]], scan.transmission[rows[after]]
        scan.repeats, gain_steps = steadiness(*pairs, margin=_LONG_DRIFT)
        scan.warnings += (GAIN_CONTROL,) * gain_steps
    return scan


def habits_in(quality: FitQuality, repeats: Repeats | None, taken: Indices) -> WaveHabits:
    """What the best wave shows. `taken` are the rows in the order of their measurement."""
    traces, best = quality.traces, quality.best
    left = best.residual_power / traces.power.sum()
    is_coherent = _beats_chance(quality) or (quality.grade == "good" and left < _NO_WAVE)
    if len(traces.points) - len(traces.members) + 1 < _FEWEST_SITES:
        return WaveHabits(repeats or ("phase" if is_coherent else None))
    if repeats is None and left > _NO_WAVE:
        is_even = left > (least := _ONE_SIDED * _ripple(traces))
        if _is_stale(quality, taken, _DEEPEST_BUFFER if is_even or not is_coherent else 1):
            raise InputError(f"each trace belongs to an earlier site, so the scan has {STALE}")
        if is_even and not is_coherent:
            is_coherent = 1 - _coherence_at_one_tone(traces) ** 2 < max(least, _NO_WAVE) / 4
        if is_even and not is_coherent:
            repeats = "magnitude" if _delays_scatter(traces) else "all but one phase"
            return WaveHabits(repeats, (LIMITS[repeats],))
    aligned = traces.values * np.exp(
        1j * np.outer(path_lengths(best.wave, traces.points), traces.k)
    )
    responses = (traces.members @ aligned / traces.members.sum(1, keepdims=True))[traces.groups]
    gain_steps = shows_gain_steps(aligned, responses, traces.points)
    return WaveHabits(repeats or ("phase" if is_coherent else None), (GAIN_CONTROL,) * gain_steps)


def shows_gain_steps(measured: Complexes, expected: Complexes, points: Floats) -> bool:
    """Whether neighbouring sites differ from a model in their levels, and not in their phases."""
    some = np.s_[:_MOST_SITES]
    measured, expected, points = measured[some], expected[some], points[some]
    if len(points) < _FEWEST_SITES:
        return False
    factors = (measured * expected.conj()).sum(1) / ((np.abs(expected) ** 2).sum(1) + 1e-300)
    levels = _off_surface(np.log(np.abs(factors) + 1e-300), points, 2)  # a pattern is smooth
    apart = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    nearest = apart.argmin(1)
    step = np.quantile(np.abs(levels - levels[nearest]), _STEPPING)
    turn = np.quantile(np.abs(np.angle(factors * factors[nearest].conj())), _STEPPING)
    return bool(step > _STEP and step**2 > _ONE_SIDED * turn**2)


def has_even_levels(scan: Scan) -> bool:
    """If not, its phases cannot be judged by one wave."""
    rows = measured_sites(scan.transmission)
    points = np.pad(scan.positions_m[rows], [(0, 0), (1, 0)])
    if len(points) < _FEWEST_SITES:
        return False
    traces = Traces(points, scan.transmission[rows], scan.antennas[rows], scan.frequencies_hz)
    return _ONE_SIDED * _ripple(traces) < 1


def _ripple(traces: Traces) -> float:
    """The variance of the magnitudes, less each cable's response and a slope across the sites."""
    sizes = np.abs(traces.values)
    means = (traces.members @ sizes / traces.members.sum(1, keepdims=True))[traces.groups]
    levels = (sizes * means).sum(1) / (means**2).sum(1)
    smooth = levels - _off_surface(levels, traces.points, 1)
    spare = 1 - (2 + len(traces.members)) / len(sizes)
    return float(((sizes - smooth[:, None] * means) ** 2).sum() / traces.power.sum() / spare)


def _coherence_at_one_tone(traces: Traces) -> float:
    """A wall behind the array can bend the delays, so that they hide the wave from its search."""
    at = [int((np.abs(traces.values) ** 2).sum(0).argmax())]
    one = Traces(traces.points, traces.values[:, at], traces.groups, traces.k[at])
    return best_wave(one).best.coherence


def _delays_scatter(traces: Traces) -> bool:
    """One wave's delays lie on a smooth surface. Each tone's turn against the last shows them."""
    if len(traces.k) < 2:
        return False
    turns = traces.values[:, 1:] * traces.values[:, :-1].conj()
    slopes = np.angle((turns * (traces.members @ turns)[traces.groups].conj()).sum(1))
    return bool(_off_surface(slopes, traces.points, 2).std() * len(traces.k) / 2 > _EDGE_RAD)


def _beats_chance(quality: FitQuality) -> bool:
    """Random phases fit the best of so many waves this well once in a few hundred scans."""
    traces = quality.traces
    sites = traces.power.sum() ** 2 / (traces.power**2).sum() - len(traces.members) + 1
    by_chance = 3 * math.log1p(2 * middle(traces.k) * traces.radius) + 6
    return bool(sites * quality.best.coherence**2 > by_chance)


def _is_stale(quality: FitQuality, taken: Indices, deepest: int) -> bool:
    """Stale traces show a wave once each is given to an earlier site."""
    traces, step = quality.traces, len(taken) // _SITES_TO_SHIFT + 1
    for lag in range(1, deepest + 1):
        earlier, later = taken[:-lag:step], taken[lag::step]
        points, groups = traces.points[earlier], traces.groups[earlier]
        late = best_wave(Traces(points, traces.values[later], groups, traces.k), _SHIFTED_EFFORT)
        if _beats_chance(late) and late.best.coherence > quality.best.coherence + _CLEARER:
            return late.best.coherence > _coherence_at_one_tone(traces) + _CLEARER
    return False


def _off_surface(values: Floats, points: Floats, degree: int) -> Floats:
    """What a polynomial in y and z leaves of them."""
    y, z = ((points - points.mean(0))[:, 1:] / (np.ptp(points) + 1e-300)).T
    design = np.column_stack(
        [y**one * z**other for one in range(degree + 1) for other in range(degree + 1 - one)]
    )
    return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=1e-6)[0])
