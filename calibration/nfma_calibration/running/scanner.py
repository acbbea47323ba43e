"""Visit sites and measure, so that a scan can be cut off at any moment and go on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.running.instrument_check import Habits, find_habits
from nfma_calibration.running.sites import MAX_STOPS
from nfma_calibration.scans import Scan
from nfma_calibration.scans import journal as files
from nfma_calibration.scans.drift import Point
from nfma_calibration.scans.files import as_scan
from nfma_calibration.scans.journal import Header, Journal
from nfma_calibration.scans.value import band_text, check_size, same_frequencies
from nfma_calibration.waves import FEWEST_FOR_NOISE, Complexes, Floats, noise_power
from nfma_core.errors import InputError
from nfma_core.journals import appending
from nfma_core.text import FilePath, check_writable
from nfma_hardware import NoPlanError, Plan, Rig, Testbed, in_tour_order

# Called with the fraction of the work that is done.
Progress = Callable[[float], object]

RESUME_CURE = "add --resume to go on with it, or choose another name"
REFERENCE_EVERY = 20
_RUN_UP_M = 1e-3
_WORTH_A_CHECK = 10  # stops; a shorter scan takes no longer than the check
_FLAT = 1e-4  # a window lets less than this fraction of a wave's power reach other delays
_WATCHER: ContextVar[Callable[[Header, Point], None] | None] = ContextVar("watcher", default=None)


def scan(
    testbed: Testbed,
    instrument: Instrument,
    sites_m: ArrayLike,
    *,
    path: FilePath | None = None,
    both_ways: bool = False,
    reference_every: int = REFERENCE_EVERY,
    calibration: Calibration | None = None,
    progress: Progress | None = None,
    check: bool = True,
) -> Scan:
    """Measure at each site, in a short tour. The rig is homed first if its position is unknown.

    Args:
        testbed: The connected rig.
        instrument: What measures.
        sites_m: `[y, z]` in metres: sites of shape (N, 2), or poses of shape (N, antennas, 2) at
            which every antenna measures.
        path: A new file, in which each point is on the disk before the next move.
        both_ways: Repeat the tour backwards, which shows backlash.
        reference_every: Revisit the middle site after so many stops, to remove drift; 0 for never.
        calibration: With one, the sites are true positions.
        progress: Called with the fraction of the work that is done, from 0 to 1.
        check: Before a scan of 10 stops or more, find in 8 to 24 sweeps what the instrument
            repeats. Dead tones and phases that do not repeat give an `InstrumentWarning` at once.

    Returns:
        The traces in the order of the tour, with the drift removed and without dead tones.

    Raises:
        InstrumentError: The check found automatic gain control or stale buffers.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     rf.scan(testbed, meter, rf.grid_sites(stages.rig, 3, 3), path="scan.jsonl")
        <Scan of 9 sites, 4 frequencies from 27.8 to 28.1 GHz>
    """
    stops = as_stops(testbed.rig, sites_m)
    if both_ways:
        stops = np.concatenate([stops, stops[-2::-1]])
    journal = Journal(header_for(testbed, instrument, stops, calibration, reference_every))
    with files.held(path):
        if path is not None:
            files.refuse_existing(path, RESUME_CURE)
            check_writable(path)
        scanner = Scanner(testbed, instrument, journal)
        scanner.prepare(home=bool(testbed.unknown))
        if check and len(stops) >= _WORTH_A_CHECK:
            (habits := scanner.habits()).tell(instrument)
            journal.header = habits.recorded(journal.header)
        scanner.finish(path, progress)
    return as_scan(journal.to_scan())


@contextmanager
def watching(watcher: Callable[[Header, Point], None]) -> Iterator[None]:
    """Pass on each point of every scan in this block, once it is saved."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def habits_of(
    testbed: Testbed, instrument: Instrument, sites_m: ArrayLike, calibration: Calibration | None
) -> Habits:
    """The check of the instrument alone, at some of these sites."""
    header = header_for(testbed, instrument, as_stops(testbed.rig, sites_m), calibration)
    scanner = Scanner(testbed, instrument, Journal(header))
    scanner.prepare(home=bool(testbed.unknown))
    return scanner.habits()


def header_for(
    testbed: Testbed,
    instrument: Instrument,
    stops: Floats,
    calibration: Calibration | None,
    reference_every: int = REFERENCE_EVERY,
) -> Header:
    check_size(stops.size // 2, len(instrument.frequencies_hz))
    job = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "instrument": instrument.description,
        "simulated": testbed.simulated or instrument.simulated,
        "reference_every": reference_every,
        "rig": testbed.rig,
        "calibration": calibration,
        "frequencies_hz": instrument.frequencies_hz,
        "stops_m": stops,
    }
    return Header.from_dict(job, "scan")


def resume_scan(
    testbed: Testbed, instrument: Instrument, path: FilePath, *, progress: Progress | None = None
) -> Scan:
    """Home, and measure what a scan file still lacks.

    Args:
        testbed: The rig that began the scan.
        instrument: The instrument that began it, with the same sweep.
        path: The scan file, which holds the sites and the calibration.
        progress: Called with the fraction of the remaining work that is done, from 0 to 1.

    Returns:
        The whole scan.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> def cut_off(fraction):
        ...     if fraction > 0.5:
        ...         raise TimeoutError
        >>> with hw.connect(stages.rig) as testbed:
        ...     try:
        ...         sites = rf.grid_sites(stages.rig)
        ...         rf.scan(testbed, meter, sites, path="cut.jsonl", progress=cut_off)
        ...     except TimeoutError:
        ...         len(rf.resume_scan(testbed, meter, "cut.jsonl"))
        25
    """
    with files.held(path):
        journal = files.read(path)
        check_resumable(journal, testbed.rig, instrument, testbed.simulated)
        if len(journal.measured) == journal.total:
            return as_scan(journal.to_scan())
        check_writable(path)
        journal.torn.clear()
        scanner = Scanner(testbed, instrument, journal)
        scanner.prepare(home=True)
        scanner.finish(path, progress, resumed=True)
    return as_scan(journal.to_scan())


def as_stops(rig: Rig, sites_m: ArrayLike) -> Floats:
    """Sites or poses as (stops, 1 or antennas, 2), in a short tour."""
    sites = in_tour_order(rig, sites_m)
    if len(sites) > MAX_STOPS:
        raise InputError(f"{len(sites)} sites are past the limit of {MAX_STOPS}")
    return sites.reshape(len(sites), -1, 2)


def check_instrument(rig: Rig, instrument: Instrument) -> None:
    if not (rig.virtual or instrument.tells_antennas_apart):
        raise InputError(
            f"the rig has {len(rig.antennas)} antennas, so the analyser needs an RF switch; "
            "give one (--switch FILE.py:FUNCTION)"
        )


def check_resumable(journal: Journal, rig: Rig, instrument: Instrument, simulated: bool) -> None:
    header, band = journal.header, np.array(journal.header.frequencies_hz)
    if header.simulated != (simulated or instrument.simulated):
        was = "as a simulation" if header.simulated else "on real hardware"
    elif header.rig.fingerprint != rig.fingerprint:
        was = f"on the rig {header.rig.name!r}, with other origins, travel or steps"
    elif not same_frequencies(band, instrument.frequencies_hz):
        was = f"with {band_text(band)}, not {band_text(instrument.frequencies_hz)}"
    elif header.instrument != instrument.description:
        was = f"with the instrument {header.instrument!r}, not {instrument.description!r}"
    else:
        return
    raise InputError(f"{journal.source}: was begun {was}; resume it so, or start a new scan")


class Scanner:
    """One session of a scan, or a further part of an `earlier` one.

    Such a part goes to its stops as they are commanded. It `opens` with the reference only if told.
    """

    def __init__(
        self,
        testbed: Testbed,
        instrument: Instrument,
        journal: Journal,
        earlier: "Scanner | None" = None,
        *,
        opens: bool = False,
    ) -> None:
        check_instrument(testbed.rig, instrument)
        self._testbed, self._instrument, self._journal = testbed, instrument, journal
        self.header, self._calibration = journal.header, journal.header.calibration
        if self._calibration:
            self._calibration.check(testbed.rig, simulated=testbed.simulated)
        self._stops, self._done = np.array(journal.header.stops_m), journal.measured
        self._first: dict[int, Complexes] = {}  # each antenna's trace at the reference site
        self._poses = self._stops.shape[1] > 1
        self._session: int = 1 + max((point.session for point in journal.points), default=0)
        self._approach = np.zeros((len(testbed.rig.antennas), 2))
        self._began: float = instrument.now()

        rows, every = range(self._stops.shape[1]), journal.header.reference_every
        left = [s for s in range(len(self._stops)) if any((s, r) not in self._done for r in rows)]
        flat = self._stops.reshape(len(self._stops), -1)
        self._reference: Floats = self._stops[np.abs(flat - flat.mean(0)).sum(1).argmin()]
        if earlier:
            self._reference, self._calibration = earlier._reference, None
            self._session, self._began = earlier._session, earlier._began
        self._visits: list[int | None] = [None] * bool(every and (opens or not (earlier and left)))
        for count, stop in enumerate(left, 1):
            due = every and (count % every == 0 or count == len(left))
            self._visits += [stop, None] if due else [stop]

    def prepare(self, *, home: bool) -> None:
        """Home if asked, and check the whole job before its first move."""
        if home and self._testbed.rig.homing_steps():
            self._testbed.home()
        job = np.array([self._reference if v is None else self._stops[v] for v in self._visits])
        self._testbed.visit(job if self._poses else job[:, 0], keep_order=True)

    def finish(
        self, path: FilePath | None, progress: Progress | None, *, resumed: bool = False
    ) -> None:
        """Measure. With a `path`, each point is on the disk before the next is taken."""
        if path is not None and not resumed:
            files.write(path, self._journal)
        with nullcontext() if path is None else appending(path, sync=True) as append:
            for count, stop in enumerate(self._visits, 1):
                for point in self._visit(stop):
                    if append:
                        append(files.record_of(point))
                    self._journal.points.append(point)
                    if watcher := _WATCHER.get():
                        watcher(self._journal.header, point)
                if progress:
                    progress(count / len(self._visits))

    def habits(self) -> Habits:
        """Check the instrument at some of the stops."""
        return find_habits(
            self._testbed, self._instrument, self._stops, lambda stop: self._go_to(stop)[0].antennas
        )

    def _go_to(self, stop: int | None) -> tuple[Plan, Floats, Floats]:
        """Also gives where the antennas were sent, and where they read back."""
        testbed = self._testbed
        target = self._reference if stop is None else self._stops[stop]
        plan = self._plan(target)
        # The reference is commanded alike in all parts of a scan.
        if calibration := self.header.calibration if stop is None else self._calibration:
            target = calibration.commanded_m(target, testbed.rig, antennas=plan.antennas)
            plan = self._plan(target)
        if stop is None:
            # Always from the same side, or backlash would pass for drift.
            lowest = testbed.rig.boxes_m[list(plan.antennas), 0::2]
            with suppress(InputError, NoPlanError):
                self._follow(self._plan(np.maximum(target - _RUN_UP_M, lowest)))
            plan = self._plan(target)
        return plan, target, self._follow(plan)

    def _visit(self, stop: int | None) -> Iterator[Point]:
        testbed, (plan, target, reached) = self._testbed, self._go_to(stop)
        for row, antenna in enumerate(plan.antennas):
            if (stop, row) in self._done:
                continue
            began = self._instrument.now()
            trace = self._instrument.measure(antenna)
            seconds = (began + self._instrument.now()) / 2 - self._began
            testbed.verify()  # a trace counts only if the rig stood still for it
            if stop is None and _is_noise(trace - self._first.setdefault(antenna, trace)):
                self._instrument._noisy = True  # so a repeat can only be stale
            yield Point(
                stop=stop,
                session=self._session,
                time_s=seconds,
                antenna=antenna,
                commanded_m=target[row].tolist(),
                read_back_m=reached[row].tolist(),
                approach=self._approach[antenna].tolist(),
                trace=trace,
            )

    def _plan(self, target: Floats) -> Plan:
        return self._testbed.plan(target, keep_order=self._poses)

    def _follow(self, plan: Plan) -> Floats:
        reached = self._testbed.follow(plan).positions_m
        for move in np.diff(plan.waypoints_m, axis=0):
            self._approach = np.where(np.abs(move) > 1e-9, np.sign(move), self._approach)
        return reached


def _is_noise(difference: Complexes) -> bool:
    """Noise fills all delays, and a change in a computed room only some."""
    if len(difference) < FEWEST_FOR_NOISE:
        return bool(difference.any())
    return bool(noise_power(difference[None]) > _FLAT * np.mean(np.abs(difference) ** 2))
