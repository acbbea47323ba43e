"""The loop's sweeps: one scan that goes on, and that holds only what shows the room as it is now.

All parts share one reference site, and so one phase. Where two visits to it differ, the room has
changed, and the sweeps between them are left out.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.running.instrument_check import Habits
from nfma_calibration.running.scanner import (
    REFERENCE_EVERY,
    Progress,
    Scanner,
    as_stops,
    header_for,
)
from nfma_calibration.running.sites import Reach, in_rail_order, own_boxes
from nfma_calibration.running.survey import (
    RETAKES,
    Expected,
    Proof,
    Survey,
    other_points,
    traces_at,
)
from nfma_calibration.scans import Scan
from nfma_calibration.scans import journal as files
from nfma_calibration.scans.changes import CHANGED, States
from nfma_calibration.scans.drift import Point
from nfma_calibration.scans.files import as_scan
from nfma_calibration.scans.journal import Header, Journal
from nfma_calibration.scans.value import check_size
from nfma_calibration.waves import Complexes, Floats, wavenumbers
from nfma_core.errors import NfmaError
from nfma_core.text import FilePath
from nfma_hardware import Testbed

# A person takes about so long to walk past. The reference is swept so often meanwhile.
PASSING_S, _SWEEPS_WHILE_WAITING = 20.0, 10
_STALE_S = 30.0  # after a longer pause, the drift is measured anew


@dataclass(eq=False)
class _Visit:
    """`sweep` numbers its last trace in the run. Its `state` is None where that is in doubt."""

    points: list[Point]
    sweep: int
    state: int | None = None

    @property
    def traces(self) -> Complexes:
        return np.array([point.trace for point in self.points])


@dataclass(eq=False)
class _Stop:
    commanded: Floats
    visits: list[_Visit] = field(default_factory=list)


class RigSurvey(Survey):
    """The first stops are true positions by the `calibration`, and all later ones are commands.

    `habits` are what a check of the instrument has found, whose sweeps count too.
    """

    def __init__(
        self,
        testbed: Testbed,
        instrument: Instrument,
        calibration: Calibration | None = None,
        path: FilePath | None = None,
        states: States | None = None,
        habits: Habits | None = None,
    ) -> None:
        self.testbed, self.instrument, self.rig = testbed, instrument, testbed.rig
        rig, self.frequencies_hz = testbed.rig, instrument.frequencies_hz
        self.boxes = own_boxes(rig).reshape(-1, 4)
        self.reach = Reach(self.boxes, rig.clearance_m, rig.step_m, rig.grid_origin_m)
        self.simulated = testbed.simulated or instrument.simulated
        self.states: States = states or States(wavenumbers(self.frequencies_hz))
        self._calibration, self._path = calibration, path
        self._scanner: Scanner | None = None
        self._stops: list[_Stop] = []
        self._references: list[_Visit] = []
        self._disturbed: list[int] = []  # sweeps that did not repeat
        self._state, self._counted, self._before = 0, 0, instrument._traces_given
        self._ended_s, self._habits = 0.0, habits
        self._warnings = list(habits.doubts if habits else ())

    @property
    def sweeps(self) -> int:
        # A subclass of `Instrument` may not count its traces.
        own = max(self.instrument._traces_given - self._before, self._counted)
        return own + (self._habits.sweeps if self._habits else 0)

    @property
    def stops(self) -> int:
        return len(self._present())

    @property
    def has_changed(self) -> bool:
        return bool(self._disturbed) or any(visit.state for visit in self._references)

    def scan(self, *, whole: bool = False) -> Scan:
        return self._scan_of(self._stops if whole else self._present())

    def cost(self, stops: int) -> int:
        return sweeps_for(len(self.boxes), stops)

    def in_order(self, layout: Floats) -> Floats:
        return in_rail_order(self.rig, layout)[0]

    def measure(self, stops: Floats, spare: int, progress: Progress) -> Scan:
        new = [_Stop(stop) for stop in as_stops(self.rig, stops)]
        last_sweep = self.sweeps + self.cost(len(new)) + spare
        is_stale = self.instrument.now() - self._ended_s > _STALE_S
        self._take(new, progress, opens=is_stale and spare >= len(self.boxes))
        self._stops += new
        self._wait(last_sweep)
        return self._scan_of(new)

    def confirmed(self, part: Scan, expected: Expected, spare: int) -> tuple[Scan, bool]:
        latest = {stop.commanded.tobytes(): stop for stop in self._stops}
        stops = [latest[one.tobytes()] for one in part.commanded_m.reshape(-1, len(self.boxes), 2)]
        last_sweep, changes = self.sweeps + spare, self.changes
        for tries in range(RETAKES + 1):
            part = self._scan_of(stops)
            fits = np.ravel(expected(part).reshape(len(stops), -1).all(1)).tolist()
            doubted = [s for s, fit in zip(stops, fits, strict=True) if not self._is_sure(s, fit)]
            is_spent = tries == RETAKES or self.sweeps + self.cost(len(doubted)) > last_sweep
            if not doubted or is_spent or changes != self.changes:
                break
            self._take(doubted)
            self._wait(last_sweep)
        return part, not doubted

    def settle(self, spare: int) -> None:
        if not self._scanner:  # without a reference, no change is known to have passed
            self.changes += 1
            return
        last_sweep = self.sweeps + spare
        if spare >= len(self.boxes):
            self._take([])
        self._wait(last_sweep)

    def standing(self, layout: Floats) -> tuple[Complexes, bool]:
        """Its traces (M, F), and whether they show one room. Antennas that stand there stay."""
        stops, every = (layout, REFERENCE_EVERY) if self.virtual else (layout[None], 0)
        journal = Journal(self._header(as_stops(self.rig, stops), None, every))
        scanner = Scanner(self.testbed, self.instrument, journal)
        scanner.prepare(home=bool(self.testbed.unknown))
        scanner.finish(None, None)
        found = as_scan(journal.to_scan())
        is_steady = not any(text.startswith(CHANGED) for text in found.warnings)
        self._warnings += found.warnings if is_steady else ()  # a change would pass for drift
        return traces_at(found, layout), is_steady

    def proof(self, layout: Floats, before: Complexes, *, between: bool) -> Proof:
        sweeps, is_steady, points = [], True, len(self.frequencies_hz)
        with ExitStack() as stack:
            if between := between and points > 1 and self._can_sweep(other_points(points), stack):
                traces, is_steady = self.standing(layout)
                sweeps.append((self.instrument.frequencies_hz, traces))
        # A virtual array would have to make its tour twice.
        if not (between and self.virtual):
            traces, is_steady = self.standing(layout)
            sweeps.append((self.frequencies_hz, traces))
        if self.virtual:
            self._take([])
            if len(layout) == 1:  # one antenna is no virtual array, and stays at its site
                self.testbed.move(layout)
            return Proof(sweeps, between, is_steady and self._references[-1].state == self._state)
        return Proof(sweeps, between, not self.states.differ(traces, before).any())

    def warnings(self) -> list[str]:
        texts, references = list(self._warnings), self._references
        states = [visit.state for visit in references]
        since = states.index(self._state) if states else 0
        if since:
            texts.append(
                f"{CHANGED} between sweeps {references[since - 1].sweep} and "
                f"{references[since].sweep}; the loop went on from there"
            )
        away = [visit.sweep for visit in references[since:] if visit.state != self._state]
        if disturbed := self._disturbed + away:
            texts.append(
                f"{CHANGED} for a while, {_when(disturbed)}: someone walked past, or a cable or a "
                "stage does not repeat. Those sweeps are left out"
            )
        return texts

    def _header(self, stops: Floats, calibration: Calibration | None, every: int) -> Header:
        header = header_for(self.testbed, self.instrument, stops, calibration, every)
        return self._habits.recorded(header) if self._habits else header

    def _present(self) -> list[_Stop]:
        return [stop for stop in self._stops if self._valid(stop)]

    def _valid(self, stop: _Stop) -> list[_Visit]:
        return [visit for visit in stop.visits if visit.state == self._state]

    def _is_sure(self, stop: _Stop, is_expected: bool) -> bool:
        """Once it is, its earlier visits that read otherwise are dropped."""
        if not (visits := self._valid(stop)):
            return False
        *earlier, last = visits
        others = [one for one in earlier if self.states.differ(last.traces, one.traces).any()]
        if not is_expected and len(others) == len(earlier):
            return False
        for visit in others:
            visit.state = None
            self._disturbed.append(visit.sweep)
        return True

    def _wait(self, last_sweep: int) -> None:
        visits = max(_SWEEPS_WHILE_WAITING // len(self.boxes), 2)
        for _ in range(visits):
            if self._references[-1].state == self._state:
                return
            if self.sweeps + len(self.boxes) > last_sweep:
                break
            self.testbed.wait(PASSING_S / visits)
            self._take([])
        if (state := self._references[-1].state or 0) != self._state:
            self._state, self.changes = state, self.changes + 1

    def _take(
        self, stops: list[_Stop], progress: Progress | None = None, *, opens: bool = False
    ) -> None:
        """Visit these, and the reference at the end."""
        places = np.array([stop.commanded for stop in stops])
        if earlier := self._scanner:
            journal = self._journal_of(self._present() or self._stops[:1], places)
        else:
            journal = Journal(self._header(places, self._calibration, REFERENCE_EVERY))
        check_size(journal.total, len(self.frequencies_hz))
        known = len(journal.header.stops_m) - len(stops)
        done, sweep = len(journal.points), self.sweeps
        scanner = Scanner(self.testbed, self.instrument, journal, earlier, opens=opens)
        with files.held(self._path):
            if self._path is not None and not earlier:
                files.refuse_existing(self._path)
            scanner.prepare(home=not earlier and bool(self.testbed.unknown))
            scanner.finish(self._path, progress)
        self._scanner, self._ended_s = scanner, self.instrument.now()
        points, count, visits = journal.points[done:], len(self.boxes), []
        self._counted += len(points)
        for at in range(0, len(points), count):
            visits.append(visit := _Visit(points[at : at + count], sweep + at + count))
            if (number := visit.points[0].stop) is not None:
                stops[number - known].commanded = np.array([p.commanded_m for p in visit.points])
                stops[number - known].visits.append(visit)
        self._assign_states(visits)

    def _assign_states(self, visits: list[_Visit]) -> None:
        """A stop has the state of the references round it, if they agree."""
        if not self.states.level:
            self.states.level = float(np.median([np.mean(abs(v.traces) ** 2) for v in visits]))
        references = [visit for visit in visits if visit.points[0].stop is None]
        states = self.states.of([visit.traces for visit in references])
        for visit, state in zip(references, states, strict=True):
            visit.state = state
        between: list[_Visit] = []
        for visit in visits:
            if visit not in references:
                between.append(visit)
                continue
            for one in between:
                one.state = visit.state if visit.state == self._references[-1].state else None
            between = []
            self._references.append(visit)

    def _journal_of(self, stops: Sequence[_Stop], more: Floats | None = None) -> Journal:
        """The stops' last visits in this room, or else in any, and `more` that are to come."""
        assert self._scanner
        points = [p for one in self._references if one.state == self._state for p in one.points]
        for number, stop in enumerate(stops):
            last = (self._valid(stop) or stop.visits)[-1]
            points += [replace(point, stop=number) for point in last.points]
        places = [*(stop.commanded for stop in stops), *(() if more is None else more)]
        return Journal(self._scanner.header.replace(stops_m=np.array(places)), points)

    def _scan_of(self, stops: Sequence[_Stop]) -> Scan:
        return as_scan(self._journal_of(stops).to_scan(check_room=False))

    def _can_sweep(self, points: int, stack: ExitStack) -> bool:
        try:
            stack.enter_context(self.instrument._with_points(points))
            self.instrument.measure()  # a function may not heed its frequencies
        except NfmaError:
            stack.close()
            return False
        return True


def _when(sweeps: list[int]) -> str:
    first, last = min(sweeps), max(sweeps)
    return f"at sweep {first}" if first == last else f"from sweep {first} to {last}"


def sweeps_for(antennas: int, stops: int) -> int:
    """What a scan of so many stops costs, with its visits to the reference."""
    return (stops + 1 + math.ceil(stops / REFERENCE_EVERY)) * antennas
