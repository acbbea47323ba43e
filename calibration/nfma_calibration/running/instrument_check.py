"""A few sweeps before a long scan, which show what repeats: at one site, and after a return."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.errors import InstrumentError, InstrumentWarning
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.scans.habits import (
    FEWEST_TONES,
    GAIN_CONTROL,
    LIMITS,
    STALE,
    Repeats,
    dead_text,
    dead_tones,
    repeated,
    steadiness,
)
from nfma_calibration.scans.journal import Header
from nfma_calibration.scans.value import measured_sites
from nfma_calibration.waves import Complexes, Floats, Indices
from nfma_hardware import Testbed
from nfma_hardware.selftest import Check

# Goes to a stop, or to the reference site for None, and gives the antennas that stand there.
GoTo = Callable[[int | None], tuple[int, ...]]

# A round's visits: 0 is the reference site. Each has its pauses in seconds before further captures.
# They are unequal, so that no offset between two clocks turns the phase by whole cycles in all.
_ROUND = (0, (0.13,)), (1, (0.31,)), (0, (0.19,)), (2, ()), (0, ())
_ROUNDS = 3  # if the first leaves any doubt
MOST_SWEEPS = _ROUNDS * sum(1 + len(pauses) for _, pauses in _ROUND)
_DEEPEST_BUFFER = 4  # captures
# Captures at one site agree so many times better if they count as late, and the sites differ by
# at least this fraction of the power.
_BETTER, _SITES_DIFFER = 6.0, 0.01


@dataclass(frozen=True, eq=False)
class Habits:
    """`repeats` is None where noise hides it, and `is_stale` where the sites read alike.

    `doubts` are findings that may be noise.
    """

    dead_hz: Floats
    repeats: Repeats | None
    gain_steps: bool
    is_stale: bool | None
    sweeps: int
    doubts: tuple[str, ...] = ()

    @property
    def changes_traces(self) -> bool:
        return bool(len(self.dead_hz)) or self.repeats == "magnitude"

    def recorded(self, header: Header) -> Header:
        return header.replace(repeats=self.repeats, dead_hz=self.dead_hz.tolist() or None)

    def tell(self, instrument: Instrument) -> None:
        """Refuse what no scan can bear, and warn of the rest while it can still be cured."""
        if self.is_stale or (self.gain_steps and not self.doubts):
            raise InstrumentError(
                f"{instrument.description}: {STALE if self.is_stale else GAIN_CONTROL}. "
                "To go on all the same, give --no-check"
            )
        for text in filter(None, [self._dead_text, LIMITS.get(self.repeats), *self.doubts]):
            warnings.warn(text, InstrumentWarning, stacklevel=3)

    def checks(self) -> list[Check]:
        """For `nfma selftest`."""
        hidden = f"{'stale buffers hide' if self.is_stale else 'noise hides'} it"

        def check(name: str, flaw: str | None, sound: str, unknown: str | None = None) -> Check:
            passed = False if flaw else None if unknown else True
            return Check(f"instrument: {name}", passed, flaw or unknown or sound)

        alike = "the sites read alike, so it would not show" * (self.is_stale is None)
        unknown = None if self.repeats else hidden
        return [
            check("tones", self._dead_text, "none is dead"),
            check("buffers", STALE if self.is_stale else None, "each capture is fresh", alike),
            check("gain", GAIN_CONTROL if self.gain_steps else None, "it repeats", unknown),
            check("phase", LIMITS.get(self.repeats), "it repeats after a return", unknown),
        ]

    @property
    def _dead_text(self) -> str | None:
        return dead_text(self.dead_hz) if len(self.dead_hz) else None


def find_habits(testbed: Testbed, instrument: Instrument, stops: Floats, go_to: GoTo) -> Habits:
    """Measure with one antenna at the reference site and at some of the `stops` (N, rows, 2)."""
    row = int(np.ptp(stops, axis=0).sum(1).argmax())
    by_distance = np.argsort(np.linalg.norm(stops[:, row] - stops[:, row].mean(0), axis=1))
    others = by_distance[np.ceil(np.linspace(0.2, 0.7, 2 * _ROUNDS) * (len(stops) - 1)).astype(int)]
    band, instrument._is_checked = instrument.frequencies_hz, True
    traces: list[Complexes] = []
    sites: list[int] = []
    for done in range(_ROUNDS):
        for visit, pauses in _ROUND:
            stop = int(others[done + (visit - 1) * _ROUNDS]) if visit else None
            antenna = go_to(stop)[row]
            for pause in (0.0, *pauses):
                testbed.wait(pause)
                traces.append(instrument.measure(antenna))
                testbed.verify()
                sites.append(antenna + len(testbed.rig.antennas) * (-1 if stop is None else stop))
        if not done and (found := _beyond_doubt(band, np.array(traces), np.array(sites))):
            return found
    return _judged(band, np.array(traces), np.array(sites), is_wary=False)


def _beyond_doubt(band: Floats, traces: Complexes, sites: Indices) -> Habits | None:
    """After one round, only zeros and a lack of phases are sure. The least other sign is not."""
    found = _judged(band, traces, sites, is_wary=True)
    only_zeros = not traces[:, np.isin(band, found.dead_hz)].any()
    is_plain = found.repeats in ("phase", None) or not traces.imag.any()
    is_sound = found.is_stale is False and not found.gain_steps
    return found if only_zeros and is_plain and is_sound else None


def _judged(band: Floats, traces: Complexes, sites: Indices, *, is_wary: bool) -> Habits:
    heard = measured_sites(traces)
    pairs = repeated(sites[heard])
    dead = dead_tones(traces[heard], margin=0.5 if is_wary else 1, pairs=pairs)
    is_stale = _is_stale(traces[:, ~dead], sites)
    before, after = (traces[heard][rows][:, ~dead] for rows in pairs)
    if is_stale or not len(before):  # nothing else can be told from such captures
        return Habits(band[dead], None, False, is_stale, len(sites))
    steady = steadiness(before, after, often=1e-9) if is_wary else steadiness(before, after)
    may_be_noise = steady.gain_steps and len(band) < FEWEST_TONES and not traces.imag.any()
    doubts = (f"unless the meter is noisy and must average more, {GAIN_CONTROL}",) * may_be_noise
    return Habits(band[dead], *steady, is_stale, len(sites), doubts)


def _is_stale(traces: Complexes, sites: Indices) -> bool | None:
    """Whether the captures agree far better if each shows the site of an earlier one."""
    count, moves = len(sites), np.flatnonzero(np.diff(sites)) + 1
    lags = [np.arange(count) - lag for lag in range(1, _DEEPEST_BUFFER + 1)]
    last_before_move = np.append(0, moves)[np.searchsorted(moves, np.arange(count), "right")] - 1
    sizes = np.abs(traces)
    shapes = sizes / (np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-300)
    differ = False
    for values in (traces, sizes, shapes):  # the later ones bear a new phase and a new gain
        now = _scatter(values, sites)
        for shown in (*lags, last_before_move):
            late = _scatter(values[shown >= 0], sites[shown[shown >= 0]])
            if now > _BETTER * late + _SITES_DIFFER:
                return True
            differ |= np.inf > late > _BETTER * now + _SITES_DIFFER
    return False if differ else None


def _scatter(values: NDArray[np.inexact], sites: Indices) -> float:
    """By what fraction of the power captures at one site differ."""
    before, after = repeated(sites)
    if len(before) < 2:
        return np.inf
    apart = np.mean(np.abs(values[after] - values[before]) ** 2)
    return float(apart / (np.mean(np.abs(values) ** 2) + 1e-300))
