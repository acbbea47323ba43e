"""What cheap radios do to traces: dead tones, and a phase or gain that does not repeat."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.waves import Complexes, Floats, Indices, noise_power
from nfma_core.errors import InputError

Repeats = Literal["phase", "all but one phase", "magnitude"]
Pairs = tuple[Indices, Indices]

LIMITS: dict[Repeats | None, str] = {
    "all but one phase": (
        "phases do not agree between sites, since each capture has a phase of its own, as after a "
        "retune or with two clocks. That gives positions for one user with analog beams, but no "
        "phase shifts and no map. For those, share one clock and stay tuned, or use a reference "
        "channel"
    ),
    "magnitude": (
        "only magnitudes repeat: this is power alone, or phases do not agree between sites, since "
        "each capture has a phase and a delay of its own. That gives positions for one antenna, or "
        "for one user with digital beams, but no phase shifts and no map. For those, use a radio "
        "with a reference channel, or a network analyser"
    ),
}
GAIN_CONTROL = (
    "the level steps from one capture to the next, as under automatic gain control, so sites "
    "cannot be compared. Set a manual gain on every receiver, and let nothing move in the beam"
)
STALE = (
    "stale buffers: a read gives what was received before the move. Discard the buffered samples "
    "after each move, or start a new stream for each capture"
)

FEWEST_TONES = 4  # with fewer, the tones of one capture do not show its noise
_FEWEST_CAPTURES = 6
_OFTEN = 0.25  # of the captures: a habit shows in at least so many, and a passer-by in fewer
# Tones are dead if they lie so far below or above the usual level, behind a step of so many
# decibels that is also the last multiple of the usual step. Fading and filters are gradual.
_EMPTY_DB, _SPIKE_DB, _STEP_DB, _ABRUPT = 15.0, 6.0, 6.0, 8.0
# The magnitudes of noise leave 1 - pi / 4 of their power unexplained by a neighbour's.
_UNLIKE = 0.08
# Between two captures, drift and a stage's play stay below these. The last is the power of the
# phase errors that change over the band.
_DRIFT_DB, _DRIFT_RAD, _BAND_ERRORS = 0.7, math.radians(20), 0.01
_METER_NOISE = 0.046  # of the strongest reading; so a step of 2 dB there counts
_BY_CHANCE = 5.0  # standard errors
_FEWEST_FOR_FLOOR, _MOST_COMPARED = 16, 256  # sites, and tones
_WIDER = 1.5  # steps of the gain widen the range of the noise's singular values by no more
_ALL_DELAYS = 0.8  # of its power, which noise has at the median delay
_ROUNDING = 1e-6  # of the power: a lower floor is a file's few digits
_NOISE_STEPS = 0.25  # the spread of its logarithm, or 1.1 dB
_TOO_NOISY_RAD = 0.2  # a standard error of the phase at which nothing can be said of it


class Steadiness(NamedTuple):
    """`repeats` is None where noise hides it."""

    repeats: Repeats | None
    gain_steps: bool


def require_phase(repeats: Repeats | None, what: str) -> None:
    if repeats in LIMITS:
        raise InputError(f"{what} needs phases that repeat, but {LIMITS[repeats]}")


def dead_tones(
    traces: Complexes, *, margin: float = 1.0, pairs: Pairs | None = None
) -> NDArray[np.bool_]:
    """Which tones of traces (N, F) hold zeros, noise or a spike. A lower `margin` finds more.

    A tone that repeats in `pairs` of captures at one site is no noise.
    """
    sizes = np.abs(traces)
    dead = np.asarray((sizes == 0).sum(0) > max(_OFTEN * len(sizes), 1))
    if len(sizes) >= _FEWEST_CAPTURES and (~dead).sum() > FEWEST_TONES:
        sizes = sizes[:, ~dead] / sizes.max() + 1e-150
        live = np.flatnonzero(~dead)
        for run in _off_level(sizes):
            dead[live[run]] = True
        for run in _unlike_neighbours(sizes, margin):
            before, after = (sizes[rows, run] for rows in pairs) if pairs else (0, sizes[:, run])
            dead[live[run]] |= ((after - before) ** 2).sum() > margin * _UNLIKE * (after**2).sum()
    return np.asarray(dead & ~dead.all())


def _off_level(sizes: Floats) -> Iterator[slice]:
    levels = 10 * np.log10((sizes**2).mean(0))
    steps, usual = np.abs(np.diff(levels)), np.median(levels)
    abrupt = max(_STEP_DB, _ABRUPT * np.quantile(steps, 0.3))
    steps = np.pad(steps, 1, constant_values=np.inf)
    for run in _runs((levels < usual - _EMPTY_DB) | (levels > usual + _SPIKE_DB)):
        if min(steps[run.start], steps[run.stop]) > abrupt:
            yield run


def _unlike_neighbours(sizes: Floats, margin: float) -> Iterator[slice]:
    """At the middle and the edges, where a radio has its DC tone and its guard tones."""
    units, count = sizes / np.linalg.norm(sizes, axis=0), sizes.shape[1]
    apart = np.pad(1 - (units[:, 1:] * units[:, :-1]).sum(0) ** 2, 1, constant_values=1)
    unlike = np.minimum(apart[1:], apart[:-1])
    padded = np.pad(unlike, 1)
    for run in _runs(unlike > margin * max(_UNLIKE, _ABRUPT * np.quantile(unlike, 0.3))):
        is_placed = not run.start or run.stop == count or run.start <= count / 2 <= run.stop
        beside = max(padded[run.start], padded[run.stop + 1])  # in a fade, they stray too
        if is_placed and np.median(unlike[run]) > margin * _ABRUPT * beside:
            yield run


def _runs(marked: NDArray[np.bool_]) -> list[slice]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return [slice(*ends) for ends in zip(edges[::2], edges[1::2], strict=True)]


def dead_text(dead_hz: Floats) -> str:
    named = ", ".join(f"{hertz / 1e9:.9g}" for hertz in dead_hz[:3])
    return (
        f"dead tones are left out: {named} GHz"
        + f" and {len(dead_hz) - 3} more" * (len(dead_hz) > 3)
        + ". They hold zeros, noise or a spike, as a radio's DC tone and guard tones do, and "
        "nothing is known there. If they matter, tune beside the band and sample faster"
    )


def steadiness(
    before: Complexes, after: Complexes, *, margin: float = 1.0, often: float = _OFTEN
) -> Steadiness:
    """From pairs of captures (P, F), each at one site. `margin` scales what drift may do."""
    tones = before.shape[1]
    powers = (np.abs(after) ** 2).mean(1) + 1e-300
    products = after * before.conj()
    gains = np.sqrt(powers / ((np.abs(before) ** 2).mean(1) + 1e-300))
    steps, turns = np.abs(np.log(gains)), np.abs(np.angle(products.sum(1)))
    # Noise and a change in the room move magnitudes as much as phases, and a radio's habits do not.
    radial = ((np.abs(after) - gains[:, None] * np.abs(before)) ** 2).mean(1) / powers
    across = 2 * gains * (np.abs(products).mean(1) - np.abs(products.mean(1))) / powers
    has_phase = bool(after.imag.any())
    if tones >= FEWEST_TONES:
        level_error = phase_error = np.sqrt(np.maximum(radial, np.median(radial)) / (tones - 1))
    else:  # each shows the other's noise
        assumed = _METER_NOISE * np.sqrt(powers.max() / powers)
        level_error = np.sqrt(np.mean(turns**2)) if has_phase else assumed
        phase_error = np.sqrt(np.mean(steps**2))
        radial = radial + phase_error**2

    def is_habit(changes: Floats, drift: float, noise: Floats | float) -> bool:
        return bool(np.mean(changes > np.maximum(margin * drift, _BY_CHANCE * noise)) >= often)

    gain_steps = is_habit(steps, _DRIFT_DB * math.log(10) / 20, level_error)
    if not has_phase or is_habit(across, _BAND_ERRORS * margin, 2 * radial + np.median(radial)):
        return Steadiness("magnitude", gain_steps)
    # Where there is little but noise, two captures do not correlate, and their turn is random.
    alike = (np.abs(products.mean(1)) * gains / powers) ** 2
    phase_error = np.maximum(phase_error, np.sqrt((1 / (alike + 1e-9) - 1).clip(0) / (2 * tones)))
    if np.median(phase_error) > _TOO_NOISY_RAD:
        return Steadiness(None, gain_steps)
    is_new = is_habit(turns, _DRIFT_RAD, phase_error)
    return Steadiness("all but one phase" if is_new else "phase", gain_steps)


def noise_steps(traces: Complexes) -> bool:
    """Whether the noise differs between traces (N, F), as it does when the gain changes.

    A room's traces span few dimensions, and the others hold only noise.
    """
    traces = traces[:: len(traces) // _MOST_COMPARED + 1, :: traces.shape[1] // _MOST_COMPARED + 1]
    if min(traces.shape) < _FEWEST_FOR_FLOOR or not traces.imag.any():
        return False
    rows, values, columns = np.linalg.svd(traces / np.abs(traces).max(), full_matrices=False)
    values += 1e-150
    # The singular values of white noise lie within 1 +- this of their middle (Marchenko-Pastur).
    width, ratios = math.sqrt(min(traces.shape) / max(traces.shape)), values / np.median(values)
    rank, shares = int((ratios > _WIDER * (1 + width)).sum()), np.abs(rows) ** 2
    noises = shares[:, rank:] @ values[rank:] ** 2 / (1 - shares[:, :rank].sum(1)).clip(1e-9)
    levels = shares @ values**2
    is_white = 0 < 3 * rank <= len(values) and ratios[-1] > (1 - width) / _WIDER
    if not is_white or np.median(noises) < _ROUNDING * np.median(levels):
        return False
    rest = rows[:, rank:] * values[rank:] @ columns[rank:]
    if noise_power(rest) < _ALL_DELAYS * np.mean(np.abs(rest) ** 2):  # it is weak echoes
        return False
    # A sound analyser's noise is constant, or partly grows with the signal.
    floors = np.median(levels) * np.array([0, 0.3, 1, 3, 10, 30, 1e9])[:, None]
    low, high = np.quantile(np.log(noises / (floors + levels) + 1e-300), [0.16, 0.84], axis=1)
    chance = (1 + _BY_CHANCE / math.sqrt(len(noises))) / math.sqrt(traces.shape[1] - rank)
    return bool((high - low).min() / 2 > max(chance, _NOISE_STEPS))


def repeated(labels: NDArray[np.integer]) -> Pairs:
    """The rows that have a later one with the same label, and those next ones."""
    order = np.argsort(labels, kind="stable")
    same = np.flatnonzero(np.diff(labels[order]) == 0)
    return order[same], order[same + 1]
