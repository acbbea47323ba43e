"""The loop in multipath: place the antennas for a map, and measure them."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

import nfma_torch
from nfma_calibration.calibration_file import warnings_of
from nfma_calibration.fitting.direct import by_map
from nfma_calibration.fitting.locating import Location, locate, location_of
from nfma_calibration.fitting.mapping import decibels, map_warnings
from nfma_calibration.fitting.room.model import power
from nfma_calibration.fitting.scan_checks import usable_sites
from nfma_calibration.running.mapper import Mapper
from nfma_calibration.running.measured import best_shifts
from nfma_calibration.running.placement import Placement
from nfma_calibration.running.report import Gain, RunReport, worst_gain, worst_level
from nfma_calibration.running.selection import select
from nfma_calibration.running.session import (
    RoomChangedError,
    Session,
    shifts_of,
)
from nfma_calibration.running.sites import COARSE_STOPS, within_own_boxes
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import users_move

_VOUCHES = 0.1  # a map with a larger error cannot tell a passer-by from its own misfit
_TRAVEL_TOLERANCE = 0.01  # of the level, which shorter moves may cost
# The map is wrong if a layout measures below this fraction of its level; noise costs about 1%.
_AS_MAPPED = 0.96
# It is wrong too if the traces differ from it by this fraction of the power plus 3x its error.
_MISSED = 0.03
# Antennas with a part of the reach each have few good layouts, and an effort of 1 misses them by a
# tenth in some rooms. The search still takes far less time than the scan.
_EFFORT_APART = 3
# Of the power. A layout that lasts needs the paths' directions, and not their phases.
_JOINT_ERROR = 0.1
SHORTFALL = (
    "the measured gain falls well short of the map's prediction; noise may hide the "
    "worst frequency, or a cable flexes"
)


@dataclass(frozen=True, eq=False)
class Trial:
    """A layout as the map predicted it and as it measured, in units of 0 dB."""

    layout: Layout
    predicted: Complexes
    planned: Floats  # the map's phase shifts
    raw: Complexes  # in the instrument's units, and with the leakage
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


def place_for_map(session: Session) -> RunReport:
    """The fixed arrays come last, so that they are measured between the layout and its proof."""
    loop = MapLoop(session)
    while True:  # each new start has less budget, until the session finishes in any case
        with suppress(RoomChangedError):
            loop.map()
            first = loop.measure(*loop.optimised())
            best, moves = loop.refined(first)
            fixed = loop.fixed_gains()
            report = loop.report(first, best, moves, loop.location())
            return session.verified(replace(report, gains=report.gains | fixed), SHORTFALL)
        loop.start_again()


class MapLoop(Mapper):
    """The steps in multipath that follow the map."""

    def optimised(
        self, start: Layout | None = None, present: Floats | None = None
    ) -> tuple[Layout, Floats]:
        """The map's best layout, whose objective is its level, and its phase shifts in radians."""
        scenario, channel = self.model.problem(self.task)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nfma_torch.NfmaWarning)  # they are in the result too
            result = nfma_torch.optimize(
                scenario,
                rig=self._survey.reach,
                start=start.positions_m if start else None,
                present=present,
                travel_tolerance=_TRAVEL_TOLERANCE,
                seed=self._session.job.seed,
                channel=channel,
                effort=_EFFORT_APART if channel else 1,
            )
        layout = result.to_layout()
        if users_move(scenario):  # each antenna's own map knows its phase better
            return layout, best_shifts(self.model.predicted(np.array(layout.positions_m)))
        if channel:  # no scenario holds these maps, and a bound would be that of its user
            layout = layout.replace(scenario=None, upper_bound=None)
        return layout, shifts_of(layout)

    def unmoved(self, layout: Layout, start: Floats) -> tuple[Layout, Floats]:
        """The same positions, with the level and the phase shifts that the map now gives them."""
        predicted = self.model.predicted(np.array(layout.positions_m))
        shifts = best_shifts(predicted, start)
        level = self._lasting(layout.positions_m) or worst_level(predicted, shifts)
        return bare(layout, level), shifts

    def measure(self, layout: Layout, planned: Floats) -> Trial:
        positions, model = np.array(layout.positions_m), self.model
        raw, _ = self._session.traces(positions, model.expects, self._rivals)
        measured, predicted = model.without_leakage(raw), model.predicted(positions)
        traces = self._estimate(measured, predicted)
        missed = power(measured - _scaled(predicted, measured)) > _MISSED + 3 * model.error
        shifts = best_shifts(traces, None if missed else planned)
        return Trial(layout, predicted, planned, raw, measured, traces, shifts, missed)

    def refined(self, best: Trial) -> tuple[Trial, int]:
        """A better layout if this one is not as mapped, and the number of moves."""
        moves, count = 0, self.task.array.count
        while moves < self._session.job.refinements and self._affords(1):
            if self.model.predicts and best.is_as_mapped:
                break
            self.refit()
            # Where no map predicts, measured sites are the safer choice, if the source stays.
            is_mapped = self.model.delivers(count) or users_move(self.task)
            plan = self.optimised(best.layout) if is_mapped else self._selected()
            reached = self._value(best)
            if plan is None or (plan[0].objective or 0) < reached / _AS_MAPPED:
                break
            trial, moves = self.measure(*plan), moves + 1
            if self._value(trial) <= reached:
                break
            best = trial
        return best, moves

    def fixed_gains(self) -> dict[str, Gain]:
        model, gains = self.model, {}
        expected = model.expects if model.excess < _VOUCHES else None
        for name, positions, raw in self._session.fixed_arrays(self.task, expected, 0):
            measured, predicted = model.without_leakage(raw), model.predicted(positions)
            shifts = best_shifts(estimate := self._estimate(measured, predicted))
            # Noise deepens a weak array's worst frequency, which would flatter the lead.
            level = max(worst_level(measured, shifts), worst_level(estimate, shifts))
            by_the_map = worst_gain(predicted, best_shifts(predicted, shifts))
            flatness = by_the_map, worst_gain(measured, shifts)
            gains[name] = Gain(*flatness, decibels(level**2), self._lasting_db(positions))
        return gains

    def report(self, first: Trial, best: Trial, moves: int, location: Location) -> RunReport:
        """Before the proof."""
        session, model = self._session, self.model
        session.warnings += [*warnings_of(session.job.calibration), *usable_sites(model.scan)[1]]
        session.warnings += [*self._warnings(best), *(best.layout.solver_warnings or ())]
        gains = worst_gain(best.predicted, best.planned), worst_gain(best.measured, best.shifts)
        layout = best.layout
        if best.level < _AS_MAPPED * (layout.objective or 0) and not users_move(self.task):
            layout = layout.replace(objective=best.level)  # the map's promise is refuted
        return RunReport(
            location=location,
            layout=session.commanded(layout, best.shifts),
            gains={"movable": Gain(*gains, None, self._lasting_db(best.layout.positions_m))},
            first_layout=session.commanded(first.layout, first.planned),
            first_gain=worst_gain(first.measured, first.planned),
            refinements=moves,
            simulated=self._survey.simulated,
            warnings=(),
            map_error_db=decibels(model.error),
            _placement=Placement(session.job, best.raw, model.unit, self._survey.states, model),
        )

    def location(self) -> Location:
        model, calibration = self.model, self._session.job.calibration
        if self._survey.virtual and (
            found := by_map(model.scan, model.rows, model.fits[0], calibration)
        ):
            return location_of(found)
        return locate(
            model.scan._with(np.arange(len(model.scan))[: COARSE_STOPS * len(model.fits)])
        )

    def _value(self, trial: Trial) -> float:
        """The level as measured or, with a wander, as the map predicts it over that."""
        return self._lasting(trial.layout.positions_m) or trial.level

    def _lasting(self, positions: ArrayLike) -> float | None:
        if not users_move(self.task):
            return None
        return float(nfma_torch.evaluate(self.model.scenario(self.task), np.array(positions)))

    def _lasting_db(self, positions: ArrayLike) -> float | None:
        level = self._lasting(positions)
        return None if level is None else decibels(level**2)

    def _selected(self) -> tuple[Layout, Floats] | None:
        array, scan = self.task.array, self.model.scan
        if self._survey.virtual and np.ptp(array.reach_m, axis=0).any():
            return None  # a site of the scan need not lie in each antenna's own box
        scan = within_own_boxes(scan, self._survey.boxes)
        moving = self.model.without_leakage(scan.transmission, scan.antennas)
        with suppress(InputError):
            chosen = select(
                scan._with(np.arange(len(scan)), moving),
                array.count,
                min_spacing_m=array.min_spacing_m,
                seed=self._session.job.seed,
                choose_phases=True,
            )
            traces = moving[list(chosen.sites)]
            shifts = best_shifts(traces)
            level = worst_level(traces, shifts)
            sites = scan.commanded_m[list(chosen.sites)]
            layout = {"positions_m": sites, "objective": level, "method": chosen.method}
            return Layout.from_dict(layout), shifts
        return None

    def _warnings(self, best: Trial) -> list[str]:
        model = self.model
        worst = max(model.fits, key=lambda fit: (not fit.predicts, fit.error - fit.noise))
        worst = replace(worst, still=float(np.mean([fit.still for fit in model.fits])))
        cure = f"its {self._session.budget} sweeps are spent, so allow more with --max-sweeps"
        messages = list(map_warnings(worst, antennas=self.task.array.count, more_sites=cure))
        if model.predicts and not best.is_as_mapped:
            messages.append(
                "the layout does not measure as its map predicts (its level differs by "
                f"{decibels((best.level / best.expected) ** 2):+.1f} dB), so a better one may "
                "exist; look for drift, a flexing cable or something that moved"
            )
        if users_move(self.task) and model.predicts and model.joint_fit.error > _JOINT_ERROR:
            messages.append(
                "the wander rests on one map for all antennas, whose error is "
                f"{decibels(model.joint_fit.error):.1f} dB, so the level that lasts may be well "
                "off; the antennas' mounting errors or patterns may differ too much"
            )
        if model.leakage.any() and not all(fit.held_out for fit in model.fits):
            messages.append("an antenna that cannot move counts its own leakage as signal")
        return messages

    def _estimate(self, measured: Complexes, predicted: Complexes) -> Complexes:
        """The map has less noise than a trace, so a trace counts as far as the map has erred."""
        expected = _scaled(predicted, measured)
        trust = 1 - self.model.noise / max(power(measured - expected), self.model.noise, 1e-300)
        return np.asarray(expected + trust * (measured - expected))


def bare(layout: Layout, objective: float) -> Layout:
    """Its positions, without the scenario and the bound of a room that is gone."""
    kept = {"positions_m": layout.positions_m, "method": layout.method}
    return Layout.from_dict(kept | {"objective": objective})


def _scaled(predicted: Complexes, measured: Complexes) -> Complexes:
    """Each predicted trace with the level and phase that it measured, as backlash moves those."""
    factors = (predicted.conj() * measured).sum(1) / ((np.abs(predicted) ** 2).sum(1) + 1e-300)
    return np.asarray(factors[:, None] * predicted)
