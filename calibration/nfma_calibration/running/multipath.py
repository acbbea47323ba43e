"""The loop in multipath: measure until a map predicts, and place the antennas for it."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

import nfma_torch
from nfma_calibration.calibration_file import warnings_of
from nfma_calibration.fitting.direct import by_map
from nfma_calibration.fitting.locating import Location, locate, location_of
from nfma_calibration.fitting.mapping import decibels, map_warnings
from nfma_calibration.fitting.room.model import power
from nfma_calibration.fitting.scan_checks import usable_sites
from nfma_calibration.running.measured import best_shifts
from nfma_calibration.running.report import Gain, RunReport, worst_gain, worst_level
from nfma_calibration.running.room_model import RoomModel
from nfma_calibration.running.scanner import Survey
from nfma_calibration.running.selection import select
from nfma_calibration.running.session import Session, sweeps_for, sweeps_for_arrays, traces_at
from nfma_calibration.running.sites import Reach, own_boxes, scatter_over
from nfma_calibration.scans import Scan
from nfma_calibration.scans.value import MAX_VALUES
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import Scenario, users_move

# Scattered stops before the first map, which most rooms of a few dozen paths need, and the fraction
# of all stops so far that each further batch adds.
_FIRST_STOPS, _GROWTH = 40, 0.6
# The map is wrong if a layout measures below this fraction of its level; noise costs about 1%.
_AS_MAPPED = 0.96
# It is wrong too if the traces differ from it by this fraction of the power plus 3x its error.
_MISSED = 0.03
# Antennas with a part of the reach each have few good layouts, and an effort of 1 misses them by a
# tenth in some rooms. The search still takes far less time than the scan.
_EFFORT_APART = 3
# Of the power. A layout that lasts needs the paths' directions, and not their phases.
_JOINT_ERROR = 0.1
_SHORTFALL = (
    "the measured gain falls well short of the map's prediction; the room may have "
    "changed, or a cable flexes"
)


@dataclass(frozen=True, eq=False)
class _Trial:
    """A layout as the map predicted it and as it measured, in units of 0 dB."""

    layout: Layout
    predicted: Complexes
    planned: Floats  # the map's phase shifts
    measured: Complexes
    traces: Complexes  # the best estimate of the truth
    shifts: Floats
    missed: bool

    @property
    def level(self) -> float:
        return worst_level(self.traces, self.shifts)

    @property
    def expected(self) -> float:
        return worst_level(self.predicted, self.planned)

    @property
    def is_as_mapped(self) -> bool:
        return self.level > _AS_MAPPED * self.expected and not self.missed


def place_for_map(
    session: Session, task: Scenario, survey: Survey, coarse: Scan, budget: int
) -> RunReport:
    loop = _Loop(session, task, survey, coarse, budget)
    fixed = loop.measure_fixed()
    loop.map()
    best = first = loop.measure(*loop.optimised(None))
    moves = 0
    while moves < session.refinements and loop.affords(arrays=1):
        if loop.model.predicts and best.is_as_mapped:
            break
        session.progress(0.85)
        loop.refit()
        # Where no map predicts, measured sites are the safer choice, if the source stays.
        is_mapped = loop.model.predicts or users_move(task)
        plan = loop.optimised(best.layout) if is_mapped else loop.selected()
        reached = loop.value(best)
        if plan is None or (plan[0].objective or 0) < reached / _AS_MAPPED:
            break
        trial, moves = loop.measure(*plan), moves + 1
        if loop.value(trial) <= reached:
            break
        best = trial
    return loop.report(first, best, fixed, moves)


class _Loop:
    model: RoomModel

    def __init__(
        self, session: Session, task: Scenario, survey: Survey, coarse: Scan, budget: int
    ) -> None:
        self._session, self._task, self._survey, self._budget = session, task, survey, budget
        self._rig, self._coarse, self._scan = session.testbed.rig, coarse, coarse
        self._boxes = own_boxes(self._rig).reshape(-1, 4)
        self._left_out: list[int] = []

    def affords(self, *, arrays: int, stops: int = 0) -> bool:
        cost = sweeps_for_arrays(self._rig, self._task.array.count, arrays)
        cost += sweeps_for(self._rig, stops) if stops else 0
        values = (len(self._scan) + cost) * len(self._scan.frequencies_hz)
        spent = max(self._session.sweeps, len(self._scan))  # a subclass may not count its traces
        return spent + cost <= self._budget and values <= MAX_VALUES

    def measure_fixed(self) -> dict[str, tuple[Floats, Complexes]]:
        """First, since the spread array's sites serve the map too."""
        fixed = {}
        for name, positions, traces in self._session.fixed_arrays(self._task, self._traces):
            fixed[name] = positions, traces
            if name == "compact":  # so close together, held-out sites would flatter the map
                self._left_out += range(len(self._scan) - len(positions), len(self._scan))
        return fixed

    def map(self) -> None:
        """Scatter more sites until the map predicts, or the budget allows no more."""
        done, wanted = 0, _FIRST_STOPS
        while True:
            # After the first batch, a second layout is worth more than the last few sites.
            while wanted and not self.affords(arrays=2 if done else 1, stops=wanted):
                wanted -= 1
            if wanted:
                boxes = self._boxes.reshape(-1, 2, 2)
                stops = scatter_over(boxes, done + wanted, self._session.seed)[done:]
                self._scan = self._survey.extend(stops, self._show_progress)
            done += wanted
            wanted = math.ceil(_GROWTH * len(self._scan) / len(self._boxes))
            is_last = not self.affords(arrays=2, stops=1)
            try:
                self.refit()
            except InputError:  # no wave stands out yet
                if is_last:
                    raise
                continue
            if is_last or self.model.predicts:
                return

    def refit(self) -> None:
        rows = np.delete(np.arange(len(self._scan)), self._left_out)
        self.model = RoomModel(self._scan, rows, self._boxes)

    def optimised(self, start: Layout | None) -> tuple[Layout, Floats]:
        """The map's best layout, whose objective is its level, and its phase shifts in radians."""
        rig, (scenario, channel) = self._rig, self.model.problem(self._task)
        reach = Reach(self._boxes, rig.clearance_m, rig.step_m, rig.grid_origin_m)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nfma_torch.NfmaWarning)  # they are in the result too
            result = nfma_torch.optimize(
                scenario,
                rig=reach,
                start=start.positions_m if start else None,
                seed=self._session.seed,
                channel=channel,
                effort=_EFFORT_APART if channel else 1,
            )
        layout = result.to_layout()
        if users_move(scenario):  # each antenna's own map knows its phase better
            return layout, best_shifts(self.model.predicted(np.array(layout.positions_m)))
        if channel:  # no scenario holds these maps, and a bound would be that of its user
            layout = layout.replace(scenario=None, upper_bound=None)
        return layout, np.radians(np.ravel(layout.phase_shifts_deg or ()))

    def value(self, trial: _Trial) -> float:
        """The level as measured or, with a wander, as the map predicts it over that."""
        return self._lasting(trial.layout.positions_m) or trial.level

    def _lasting(self, positions: ArrayLike) -> float | None:
        if not users_move(self._task):
            return None
        return float(nfma_torch.evaluate(self.model.scenario(self._task), np.array(positions)))

    def selected(self) -> tuple[Layout, Floats] | None:
        array, scan = self._task.array, self._scan
        moving = self.model.without_leakage(scan.transmission, scan.antennas)
        with suppress(InputError):
            chosen = select(
                scan._with(np.arange(len(scan)), moving),
                array.count,
                min_spacing_m=array.min_spacing_m,
                seed=self._session.seed,
                choose_phases=True,
            )
            traces = moving[list(chosen.sites)]
            shifts = best_shifts(traces)
            level = worst_level(traces, shifts)
            sites = scan.commanded_m[list(chosen.sites)]
            layout = {"positions_m": sites, "objective": level, "method": chosen.method}
            return Layout.from_dict(layout), shifts
        return None

    def measure(self, layout: Layout, planned: Floats) -> _Trial:
        positions = np.array(layout.positions_m)
        measured = self.model.without_leakage(self._traces(positions))
        predicted = self.model.predicted(positions)
        traces = self._estimate(measured, predicted)
        missed = power(measured - _scaled(predicted, measured)) > _MISSED + 3 * self.model.error
        shifts = best_shifts(traces, None if missed else planned)
        return _Trial(layout, predicted, planned, measured, traces, shifts, missed)

    def report(
        self, first: _Trial, best: _Trial, fixed: dict[str, tuple[Floats, Complexes]], moves: int
    ) -> RunReport:
        session, model, gains = self._session, self.model, {}
        for name, (positions, raw) in fixed.items():
            measured, predicted = model.without_leakage(raw), model.predicted(positions)
            shifts = best_shifts(self._estimate(measured, predicted))
            level = worst_level(measured, shifts)
            flatness = worst_gain(predicted, best_shifts(predicted)), worst_gain(measured, shifts)
            gains[name] = Gain(*flatness, decibels(level**2), self._lasting_db(positions))
        session.warnings += [*warnings_of(session.calibration), *usable_sites(self._scan)[1]]
        session.warnings += [*self._warnings(best), *(best.layout.solver_warnings or ())]
        expected = worst_gain(best.predicted, best.planned)
        measured_gain = worst_gain(best.measured, best.shifts)
        lasting_db = self._lasting_db(best.layout.positions_m)
        report = RunReport(
            location=self._location(),
            layout=session.commanded(best.layout, best.shifts),
            gains={"movable": Gain(expected, measured_gain, None, lasting_db), **gains},
            first_layout=session.commanded(first.layout, first.planned),
            first_gain=worst_gain(first.measured, first.planned),
            refinements=moves,
            simulated=session.simulated,
            warnings=(),
            map_error_db=decibels(model.error),
            _room=partial(model.scenario, self._task),
        )
        return session.verified(report, model.unit, _SHORTFALL, model.leakage)

    def _lasting_db(self, positions: ArrayLike) -> float | None:
        level = self._lasting(positions)
        return None if level is None else decibels(level**2)

    def _warnings(self, best: _Trial) -> list[str]:
        model = self.model
        worst = max(model.fits, key=lambda fit: (not fit.predicts, fit.error - fit.noise))
        worst = replace(worst, still=float(np.mean([fit.still for fit in model.fits])))
        cure = f"its {self._budget} sweeps are spent, so allow more with --max-sweeps"
        messages = list(map_warnings(worst, more_sites=cure))
        if model.predicts and not best.is_as_mapped:
            messages.append(
                "the layout does not measure as its map predicts (its level differs by "
                f"{decibels((best.level / best.expected) ** 2):+.1f} dB), so a better one may "
                "exist; look for drift, a flexing cable or something that moved"
            )
        if users_move(self._task) and model.predicts and model.joint_fit.error > _JOINT_ERROR:
            messages.append(
                "the wander rests on one map for all antennas, whose error is "
                f"{decibels(model.joint_fit.error):.1f} dB, so the level that lasts may be well "
                "off; the antennas' mounting errors or patterns may differ too much"
            )
        if model.leakage.any() and not all(fit.held_out for fit in model.fits):
            messages.append("an antenna that cannot move counts its own leakage as signal")
        return messages

    def _location(self) -> Location:
        model, calibration = self.model, self._session.calibration
        if self._rig.virtual and (
            found := by_map(model.scan, model.rows, model.fits[0], calibration)
        ):
            return location_of(found)
        return locate(self._coarse)

    def _estimate(self, measured: Complexes, predicted: Complexes) -> Complexes:
        """The map has less noise than a trace, so a trace counts as far as the map has erred."""
        expected = _scaled(predicted, measured)
        trust = 1 - self.model.noise / max(power(measured - expected), self.model.noise, 1e-300)
        return np.asarray(expected + trust * (measured - expected))

    def _traces(self, positions: Floats) -> Complexes:
        stops = positions if self._rig.virtual else positions[None]
        self._scan = self._survey.extend(stops, self._show_progress)
        return traces_at(self._scan, positions)

    def _show_progress(self, _: float) -> None:
        self._session.progress(0.2 + 0.65 * min(self._session.sweeps / self._budget, 1))


def _scaled(predicted: Complexes, measured: Complexes) -> Complexes:
    """Each predicted trace with the level and phase that it measured, as backlash moves those."""
    factors = (predicted.conj() * measured).sum(1) / ((np.abs(predicted) ** 2).sum(1) + 1e-300)
    return np.asarray(factors[:, None] * predicted)
