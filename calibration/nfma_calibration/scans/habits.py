"""What cheap radios do to traces: dead tones, and a phase or gain that does not repeat."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError

Repeats = Literal["phase", "all but one phase", "magnitude"]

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

_FEWEST_TONES = 4  # with fewer, the tones of one capture do not show its noise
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
_BY_CHANCE = 5.0  # standard errors
_TOO_NOISY_RAD = 0.2  # a standard error of the phase at which nothing can be said of it


class Steadiness(NamedTuple):
    """`repeats` is None where noise hides it."""

    repeats: Repeats | None
    gain_steps: bool


def require_phase(repeats: Repeats | None, what: str) -> None:
    if repeats in LIMITS:
        raise InputError(f"{what} needs phases that repeat, but {LIMITS[repeats]}")


def dead_tones(traces: Complexes, *, margin: float = 1.0) -> NDArray[np.bool_]:
    """Which tones of traces (N, F) hold zeros, noise or a spike. A lower `margin` finds more."""
    sizes = np.abs(traces)
    dead = np.asarray((sizes == 0).sum(0) > max(_OFTEN * len(sizes), 1))
    if len(sizes) >= _FEWEST_CAPTURES and (~dead).sum() > _FEWEST_TONES:
        sizes = sizes[:, ~dead] / sizes.max() + 1e-150
        dead[~dead] = _off_level(sizes) | _unlike_neighbours(sizes, margin)
    return np.asarray(dead & ~dead.all())


def _off_level(sizes: Floats) -> NDArray[np.bool_]:
    levels = 10 * np.log10((sizes**2).mean(0))
    steps, usual = np.abs(np.diff(levels)), np.median(levels)
    abrupt = steps > max(_STEP_DB, _ABRUPT * np.quantile(steps, 0.3))
    off = (levels < usual - _EMPTY_DB) | (levels > usual + _SPIKE_DB)
    runs = np.append(0, np.cumsum(np.diff(off)))
    gradual = np.flatnonzero(np.diff(off) & ~abrupt)
    return np.asarray(off & ~np.isin(runs, runs[np.append(gradual, gradual + 1)]))


def _unlike_neighbours(sizes: Floats, margin: float) -> NDArray[np.bool_]:
    """At the middle and the edges, where a radio has its DC tone and its guard tones."""
    units = sizes / np.linalg.norm(sizes, axis=0)
    apart = np.pad(1 - (units[:, 1:] * units[:, :-1]).sum(0) ** 2, 1, constant_values=1)
    unlike = np.minimum(apart[1:], apart[:-1])
    odd = unlike > margin * max(_UNLIKE, _ABRUPT * np.quantile(unlike, 0.3))
    guards = np.logical_and.accumulate(odd) | np.logical_and.accumulate(odd[::-1])[::-1]
    is_central = np.abs(np.linspace(-1, 1, len(odd))) <= max(0.1, 1.01 / (len(odd) - 1))
    return np.asarray(guards | (odd & is_central))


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
    if tones >= _FEWEST_TONES:
        level_error = phase_error = np.sqrt(np.maximum(radial, np.median(radial)) / (tones - 1))
    else:  # each shows the other's noise; without a phase, only a step of 2 dB is beyond doubt
        level_error = np.sqrt(np.mean(turns**2)) if has_phase else 0.046
        phase_error = np.sqrt(np.mean(steps**2))
        radial = radial + phase_error**2

    def is_habit(changes: Floats, drift: float, noise: Floats | float) -> bool:
        return bool(np.mean(changes > np.maximum(margin * drift, _BY_CHANCE * noise)) >= often)

    gain_steps = is_habit(steps, _DRIFT_DB * math.log(10) / 20, level_error)
    if not has_phase or is_habit(across, _BAND_ERRORS * margin, 2 * radial + np.median(radial)):
        return Steadiness("magnitude", gain_steps)
    if is_habit(turns, _DRIFT_RAD, phase_error):
        return Steadiness("all but one phase", gain_steps)
    return Steadiness("phase" if np.median(phase_error) < _TOO_NOISY_RAD else None, gain_steps)


def repeated(labels: NDArray[np.integer]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows that have a later one with the same label, and those next ones."""
    order = np.argsort(labels, kind="stable")
    same = np.flatnonzero(np.diff(labels[order]) == 0)
    return order[same], order[same + 1]
