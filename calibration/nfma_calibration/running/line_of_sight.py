"""The loop in line of sight: locate the source, and place the antennas for it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import nfma_torch
from nfma_calibration.fitting.locating import locate
from nfma_calibration.fitting.mapping import decibels
from nfma_calibration.fitting.one_wave import FAINT_MULTIPATH
from nfma_calibration.fitting.scan_checks import usable_sites
from nfma_calibration.running.measured import best_shifts
from nfma_calibration.running.placement import Placement
from nfma_calibration.running.report import Gain, RunReport, worst_gain, worst_level
from nfma_calibration.running.rig_survey import RigSurvey
from nfma_calibration.running.session import Session
from nfma_calibration.running.sites import in_rail_order
from nfma_calibration.scans import Scan
from nfma_calibration.waves import (
    Complexes,
    Floats,
    delays_and_values,
    in_space,
    middle,
    path_lengths,
    steering_phases,
    wave_of,
    wavenumbers,
)
from nfma_core.scenario import LIGHT_SPEED, Scenario

# A move that promises less gain than this is not worth making.
_WORTH_A_MOVE = 1e-3
# Where a wander costs less gain than this, the layout for the source's own place serves it too.
_LOST_TO_WANDER = 0.01
# The gain that may be given up for shorter moves. It is far smaller, or refining would undo them.
_TRAVEL_TOLERANCE = 2e-4
# Above this gain, phases that align at the centre are the best, and a search would only fit noise.
_SQUINTING = 0.6
_OTHER_SITE = 4 * FAINT_MULTIPATH  # the most by which such echoes let two sites differ
_FREE_PHASES = {"kind": "analog"}
_SHORTFALL = (
    "the measured gain falls well short of the prediction, though the scan showed one "
    "clean wave; look for drift, a flexing cable or a source that moved"
)


def place_for_source(
    session: Session, survey: RigSurvey, coarse: Scan, *, guessed: bool
) -> RunReport:
    """If the task's user is `guessed`, it fills in a distance that the data lack."""
    rig, task, location = survey.rig, session.job.task, locate(coarse)
    session.warnings += location.warnings
    user = location.user
    if guessed and location.distance_m is None:
        user = user.replace(distance_m=max(task.users[0].distance_m, location.least_distance_m))
    wander = task.users[0].wander_m
    loop = _Loop(session, survey, coarse, task.replace(users=(user,)))
    unit = np.sqrt((np.abs(coarse.transmission[usable_sites(coarse)[0]]) ** 2).mean(0)) + 1e-300

    task = loop.with_delays(loop.delays_from(coarse))
    present = None if rig.virtual else survey.testbed.positions_m
    refinements = session.job.refinements
    result = loop.optimize(task, present)
    if wander:
        wandering = task.replace(users=[user.replace(wander_m=wander)])
        if nfma_torch.evaluate(wandering, result.positions_m) < result.objective - _LOST_TO_WANDER:
            result = loop.optimize(wandering, present)
            refinements = 0  # they would tune it to one place
    positions = result.positions_m.numpy()
    first_shifts, fixed = loop.model_shifts(positions), {}
    for name, sites, traces in session.fixed_arrays(result.scenario, loop.expects, 1):
        trial = loop.trial(sites, traces)
        predicted = float(nfma_torch.evaluate(task.replace(beams=_FREE_PHASES), sites))
        shifts = best_shifts(trial.traces / unit)
        level_db = decibels(worst_level(trial.traces / unit, shifts) ** 2)
        fixed[name] = Gain(predicted, max(trial.gain(shifts), trial.gain()), level_db)
        session.progress(0.55 + 0.1 * len(fixed))

    best = first = loop.measure(positions)
    if first.gain(first_shifts) > first.gain():  # a reflection can mislead the measured phases
        best = replace(first, shifts=first_shifts)
    first_layout, moves = session.commanded(result.to_layout(), first_shifts), 0
    for _ in range(refinements):
        session.progress(0.85)
        task = loop.with_delays(best.delays_m)
        if result.objective - best.gain() < _WORTH_A_MOVE and rig.virtual:
            break
        again = loop.optimize(task, best.positions)
        here = float(nfma_torch.evaluate(again.scenario, best.positions))
        if again.objective - here < _WORTH_A_MOVE:
            break
        trial, moves = loop.measure(again.positions_m.numpy()), moves + 1
        if trial.gain() <= best.gain():
            break
        best, result = trial, again
    if best.gain() < _SQUINTING:
        free = replace(best, shifts=best_shifts(best.traces / unit, best.shifts))
        best = max(best, free, key=_Trial.gain)

    report = RunReport(
        location=location,
        layout=session.commanded(result.to_layout(), best.shifts),
        gains={"movable": Gain(result.objective, best.gain()), **fixed},
        first_layout=first_layout,
        first_gain=first.gain(first_shifts),
        refinements=moves,
        simulated=survey.simulated,
        warnings=(),
        _placement=Placement(session.job, best.traces, unit, survey.states),
    )
    return session.verified(report, _SHORTFALL)


@dataclass(frozen=True, eq=False)
class _Trial:
    """A layout as measured: each row's delay as a length, and the phase shifts that align them."""

    positions: Floats
    traces: Complexes
    delays_m: Floats
    shifts: Floats

    def gain(self, shifts: Floats | None = None) -> float:
        return worst_gain(self.traces, self.shifts if shifts is None else shifts)


class _Loop:
    """Whatever lengthens an antenna's path, be it cable or mounting, enters as its delay."""

    def __init__(self, session: Session, survey: RigSurvey, coarse: Scan, task: Scenario) -> None:
        self._session, self._rig, self._task = session, survey.rig, task
        self._user, self._centre_hz = task.users[0], middle(survey.frequencies_hz)
        self._k, self._states = wavenumbers(survey.frequencies_hz), survey.states
        self._coarse = coarse._with(np.flatnonzero(usable_sites(coarse)[0]))

    def optimize(self, task: Scenario, present: Floats | None) -> nfma_torch.Result:
        rig, seed = self._rig, self._session.job.seed
        result = nfma_torch.optimize(
            task, rig=rig, present=present, travel_tolerance=_TRAVEL_TOLERANCE, seed=seed
        )
        ordered, reach = in_rail_order(rig, result.positions_m.numpy())
        if np.allclose(ordered, result.positions_m.numpy(), rtol=0, atol=1e-9):
            return result
        # The bound of the narrower problem does not hold for the rig.
        narrower = nfma_torch.optimize(task, rig=reach, seed=seed)
        return replace(narrower, scenario=result.scenario, upper_bound=result.upper_bound)

    def with_delays(self, delays_m: Floats | None) -> Scenario:
        delays = None if delays_m is None else (delays_m - delays_m.min()) / LIGHT_SPEED
        return self._task.replace(array=self._task.array.replace(cable_delays_s=delays))

    def delays_from(self, coarse: Scan) -> Floats | None:
        """Each antenna's mean delay beyond its nominal path."""
        if self._rig.virtual:
            return None
        delays, values = self._beyond_nominal(coarse.positions_m, coarse.transmission)
        weights = np.abs(values) ** 2 + 1e-300
        owners = coarse.antennas
        return np.bincount(owners, weights * delays) / np.bincount(owners, weights)

    def model_shifts(self, positions: Floats) -> Floats:
        """The phase shifts in radians that aim a layout at the user, before it is measured."""
        if calibration := self._session.job.calibration:
            return np.radians(calibration.phase_shifts_deg(positions, self._user, self._centre_hz))
        return steering_phases(self._user, in_space(positions), self._centre_hz)

    def expects(self, part: Scan) -> NDArray[np.bool_]:
        """One wave reads as at its antenna's nearest coarse site, but for a phase and a delay."""
        coarse = self._coarse
        apart = np.linalg.norm(part.positions_m[:, None] - coarse.positions_m, axis=2)
        nearest = np.where(part.antennas[:, None] == coarse.antennas, apart, np.inf).argmin(1)
        before = coarse.transmission[nearest]
        return ~self._states.differ(part.transmission, before, least=_OTHER_SITE)

    def measure(self, positions: Floats) -> _Trial:
        return self.trial(positions, self._session.traces(positions, self.expects, 0)[0])

    def trial(self, positions: Floats, traces: Complexes) -> _Trial:
        delays, values = self._beyond_nominal(positions, traces)
        aimed = steering_phases(self._user, in_space(positions), self._centre_hz)
        return _Trial(positions, traces, delays, aimed - np.angle(values))

    def _beyond_nominal(self, positions: Floats, traces: Complexes) -> tuple[Floats, Complexes]:
        nominal = path_lengths(wave_of(self._user), in_space(positions))
        return delays_and_values(traces * np.exp(1j * np.outer(nominal, self._k)), self._k)
