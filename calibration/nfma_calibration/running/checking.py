"""One check of `follow`: measure the layout, and take those steps of the loop that it calls for."""

from collections import deque
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.mapping import decibels
from nfma_calibration.fitting.room.updating import is_blocked
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.running.measured import best_shifts
from nfma_calibration.running.multipath import SHORTFALL, MapLoop, Trial, bare
from nfma_calibration.running.placement import Placement
from nfma_calibration.running.report import Gain, RunReport, worst_gain, worst_level
from nfma_calibration.running.rig_survey import PASSING_S, RigSurvey
from nfma_calibration.running.session import RoomChangedError, Session, never_expected, shifts_of
from nfma_calibration.running.survey import Proof, traces_at
from nfma_calibration.scans.checks import Action, Check
from nfma_calibration.waves import Complexes, Floats
from nfma_core.scenario import LIGHT_SPEED, Scenario, users_move
from nfma_hardware import Testbed

Flags = NDArray[np.bool_]

_CONFIRM_S = 5.0  # a change must still be there after this pause
_RISEN = 1.12  # 1 dB: something has left the way, and another layout may be better still
_AS_PLANNED = 0.98  # of the level with measured phases, for the map's own to be kept
# The room changes too fast if it did so during that many of the last checks.
_TOO_OFTEN, _OF_THE_LAST = 3, 5
_WANDER_WAVELENGTHS = 2  # from one on, all paths have new phases
_TOO_FAST = "the room changes faster than the antennas can follow"


class Follower:
    """`moves` counts the checks that took the antennas off their positions."""

    def __init__(
        self, testbed: Testbed, instrument: Instrument, report: RunReport, min_gain_db: float
    ) -> None:
        self._testbed, self._instrument = testbed, instrument
        # Without the warnings that held for one earlier check only.
        self._report = replace(report, warnings=tuple(getattr(report.layout, "warnings", ())))
        self._worth, self._first = 10 ** (min_gain_db / 20), report.layout
        self._states, self._job = self._kept.states, self._kept.job
        self._aim = self._level(self._kept.traces)
        self._standing_db = 0.0
        self._restless = deque[bool](maxlen=_OF_THE_LAST)
        self._was_blocked = self._is_lasting = False
        self._checks = self.moves = 0

    def check(self, time_s: float) -> RunReport:
        before, shifts = self._positions, shifts_of(self._report.layout)
        self._begin()
        traces, is_steady = self._look()
        found = self._level(traces)
        try:
            action = self._respond(traces, is_steady)
            self._restless.append(False)
        except RoomChangedError:
            self._restless.append(True)
            action = self._give_way(traces)
        report, is_known = self._report, action not in ("waited", "lasting")
        level_db = report.gains["movable"].level_db or 0.0
        self._states, self.moves = self._survey.states, self.moves + bool(self._loop)
        if self._loop and is_known:  # only now is the leakage known
            found = worst_level((traces - self._kept.leakage) / self._kept.unit, shifts)
        if report.layout.positions_m == self._first.positions_m:
            self._standing_db = level_db
        check = Check(
            time_s=time_s,
            action=action,
            found_db=decibels(found**2),
            level_db=level_db,
            standing_db=self._standing_db if is_known else None,
            sweeps=self._survey.sweeps,
            travel_m=float(np.linalg.norm(self._positions - before, axis=1).sum()),
            mapped_afresh=bool(self._loop and is_known and not self._loop.earlier),
            positions_m=report.layout.positions_m,
            phase_shifts_deg=np.ravel(report.layout.phase_shifts_deg or ()).tolist(),
            warnings=(*report.warnings, *self._notes),
        )
        return replace(report, warnings=check.warnings, sweeps=check.sweeps, check=check)

    @property
    def _kept(self) -> Placement:
        assert self._report._placement
        return self._report._placement

    @property
    def _positions(self) -> Floats:
        return np.array(self._report.layout.positions_m)

    def _begin(self) -> None:
        self._loop: MapLoop | None = None
        self._notes: list[str] = []
        self._checks += 1
        states = self._states and self._states.anew()
        self._survey = RigSurvey(self._testbed, self._instrument, states=states)
        # Other sites at each check, so that no gap among them stays.
        job = replace(self._job, seed=(self._job.seed + self._checks) % 2**63)
        self._session = Session(self._survey, job, must_finish=False)

    def _look(self) -> tuple[Complexes, bool]:
        """The layout's traces, and whether they show one room. On rails, nothing moves for it."""
        survey, positions = self._survey, self._positions
        if not survey.virtual:
            return survey.standing(positions)
        part = survey.measure(positions, 0, lambda _: None)
        return traces_at(part, positions), not survey.changes

    def _respond(self, traces: Complexes, is_steady: bool) -> Action:
        states = self._survey.states
        differs = states.differ(traces, self._kept.traces)
        level, was_blocked, self._was_blocked = self._level(traces), self._was_blocked, False
        if self._is_lasting and (differs.any() or not is_steady):
            raise RoomChangedError
        is_same = not (differs.any() or states.differ_as_one(traces, self._kept.traces))
        if is_steady and not self._is_lasting and (is_same or self._holds(level, differs)):
            return self._leave(traces, "held")
        blocked = bool(differs.any()) and self._shows_blockage(traces)
        if is_steady:
            self._testbed.wait(PASSING_S if blocked else _CONFIRM_S)
            is_steady, differs = self._repeats(traces, differs)
        if not is_steady and differs.all() and not blocked:
            raise RoomChangedError
        if not is_steady or (blocked and not was_blocked):
            self._was_blocked = is_steady
            return self._leave(traces, "waited")
        shifts = best_shifts(self._in_units(traces), shifts_of(self._report.layout))
        # In line of sight a step changes only each trace's phase and delay, and no map is needed.
        only_phases = not (self._is_lasting or differs.any())
        if only_phases and self._holds(self._level(traces, shifts), differs):
            self._take_phases(traces, shifts)
            return "new phases"
        self._is_lasting = False
        return self._place_again(shifts)

    def _holds(self, level: float, differs: Flags) -> bool:
        if differs.any():
            return self._aim / self._worth < level < self._aim * max(self._worth, _RISEN)
        return level > self._aim / self._worth - self._kept.level_noise

    def _shows_blockage(self, traces: Complexes) -> bool:
        kept = self._kept
        before, now = kept.without_leakage(kept.traces), kept.without_leakage(traces)
        if kept.model:
            return kept.model.shows_blockage(self._positions, before, now)
        return is_blocked(before, now, np.empty((len(now), 0, now.shape[1]), complex))

    def _repeats(self, traces: Complexes, differs: Flags) -> tuple[bool, Flags]:
        """Whether a second look agrees, and which traces then differ from the kept ones."""
        survey, states = self._survey, self._survey.states
        if not survey.virtual:
            again = survey.standing(self._positions)[0]
            return not states.differ(again, traces).any(), states.differ(again, self._kept.traces)
        scan, row = survey.scan(), differs.argmax()
        part = scan._with(np.abs(scan.commanded_m - self._positions[row]).sum(1).argmin()[None])
        part, is_sure = survey.confirmed(part, never_expected, survey.cost(1))
        differs = differs.copy()
        differs[row] = states.differ(part.transmission, self._kept.traces[row][None])[0]
        return is_sure, differs

    def _place_again(self, shifts: Floats) -> Action:
        self._loop = loop = MapLoop(self._session, 0, self._kept.model)
        loop.map()
        stays = loop.unmoved(self._report.layout, shifts)
        moves = loop.optimised(present=self._positions)
        # The optimiser's own objective may be a cautious one, so both are judged alike.
        gain = (loop.unmoved(*moves)[0].objective or 0) / (stays[0].objective or 1e-300)
        before, first = self._positions, loop.measure(*(moves if gain > self._worth else stays))
        best, refinements = loop.refined(first) if gain > self._worth else (first, 0)
        loop.refit()  # the next update starts from all that is known
        self._adopt(loop, first, best, refinements)
        self._aim, model = self._level(best.raw), loop.model
        standing = model.predicted(np.array(self._first.positions_m)) * model.unit / self._kept.unit
        self._standing_db = decibels(worst_level(standing, best_shifts(standing, shifts)) ** 2)
        return "new phases" if np.array_equal(before, self._positions) else "moved"

    def _adopt(self, loop: MapLoop, first: Trial, best: Trial, refinements: int) -> None:
        """The trial is its own proof if the phases were chosen before it.

        On rails, the antennas must still come back from the reference, and are measured again.
        """
        proof, own = None, worst_level(best.measured, best.shifts)
        if self._survey.virtual and worst_level(best.measured, best.planned) > _AS_PLANNED * own:
            best = replace(best, shifts=best.planned)
            proof = Proof([(self._job.frequencies_hz, best.raw)], between=False)
        report = loop.report(first, best, refinements, loop.location())
        placement = replace(self._kept, traces=best.raw, model=loop.model)
        report = replace(report, _placement=placement)
        self._report = self._session.verified(report, SHORTFALL, between=False, proof=proof)

    def _take_phases(self, traces: Complexes, shifts: Floats) -> None:
        gain = worst_gain(self._kept.without_leakage(traces), shifts)
        report = replace(
            self._report,
            layout=self._session.commanded(bare(self._report.layout, gain), shifts),
            gains={"movable": Gain(gain, gain)},
            _placement=replace(self._kept, traces=traces),
        )
        self._session.warnings += report.warnings
        self._report = self._session.verified(report, SHORTFALL, between=False)

    def _give_way(self, traces: Complexes) -> Action:
        """The room changed during the check: wait or, if it often does, go to what lasts."""
        if self._loop and not self._survey.virtual:
            traces = self._survey.standing(self._positions)[0]
        if not self._is_lasting and sum(self._restless) < _TOO_OFTEN:
            self._notes.append("the room changed during this check, so the layout stays for now")
            return self._leave(traces, "waited")
        model = self._kept.model
        if model and not self._is_lasting and not users_move(self._job.task):
            self._loop = loop = MapLoop(self._session, 0, model)
            loop.model, loop.task = model, self._wandering()
            layout, shifts = loop.optimised()
            self._report = replace(self._report, layout=self._session.commanded(layout, shifts))
            traces = self._survey.standing(self._positions)[0]
        self._is_lasting = True
        self._notes.append(
            f"{_TOO_FAST}. They wait {'in a layout that lasts' if model else 'where they are'} "
            "until it is calm, and the phase shifts hold only for the moment of each check"
        )
        shifts = best_shifts(self._in_units(traces))
        layout = self._session.commanded(self._report.layout, shifts)
        self._report = replace(
            self._report, layout=layout, _placement=replace(self._kept, traces=traces)
        )
        return self._leave(traces, "lasting")

    def _wandering(self) -> Scenario:
        task = self._job.task
        wander = _WANDER_WAVELENGTHS * LIGHT_SPEED / task.band.centre_hz
        return task.replace(users=[task.users[0].replace(wander_m=[wander] * 3)])

    def _leave(self, traces: Complexes, action: Action) -> Action:
        """The layout as it is, with what it has just measured."""
        report = self._report
        gain = worst_gain(self._kept.without_leakage(traces), shifts_of(report.layout))
        movable = replace(
            report.gains["movable"], measured=gain, level_db=decibels(self._level(traces) ** 2)
        )
        self._report = replace(
            report,
            layout=report.layout.replace(measured_gain=gain),
            gains={"movable": movable},
            proved_between_points=False,
        )
        return action

    def _in_units(self, traces: Complexes) -> Complexes:
        return self._kept.without_leakage(traces) / self._kept.unit

    def _level(self, traces: Complexes, shifts: Floats | None = None) -> float:
        shifts = shifts_of(self._report.layout) if shifts is None else shifts
        return worst_level(self._in_units(traces), shifts)
