"""The loop without a rig, on a function that computes the responses, as a ray tracer does."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.arguments import numbers
from nfma_calibration.errors import InstrumentError
from nfma_calibration.running.budget import sweep_budget
from nfma_calibration.running.loop import check_refinements, check_served, task_of
from nfma_calibration.running.placement import Job
from nfma_calibration.running.report import RunReport
from nfma_calibration.running.scanner import Progress
from nfma_calibration.running.session import Session
from nfma_calibration.running.sites import COARSE_STOPS
from nfma_calibration.running.survey import Proof, Survey, other_points
from nfma_calibration.scans import Scan
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario, hull_of

Responses = Callable[[Floats, Floats], ArrayLike]


def run_offline(
    responses: Responses,
    scenario: Scenario,
    *,
    refinements: int = 2,
    seed: int = 0,
    progress: Progress | None = None,
    max_sweeps: int | None = None,
    wander_m: ArrayLike | None = None,
) -> RunReport:
    """`run` without a rig: map a computed room, place the antennas, and compute them again.

    Unlike one trace from the array's origin, this sees shadows and paths that end within the reach.

    Args:
        responses: `responses(positions_m, frequencies_hz)` takes NumPy arrays of `[y, z]` in
            metres (N, 2) and of frequencies (F,). It gives the complex transmission (N, F), with
            the phase of exp(-jkr) and any pattern. It needs no gradient.
        scenario: Gives the band, the antennas and their reach. Its user's place is not used.
        refinements: The most layouts that are tried to improve on the first.
        seed: Of the search and of the scattered sites.
        progress: Called with the fraction of the work that is done, from 0 to 1.
        max_sweeps: The most positions that are computed in all; by default 200 for 16 antennas.
        wander_m: As in `run`.

    Returns:
        The layout, and its computed gain beside that of the fixed arrays.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> def two_waves(positions_m, frequencies_hz):
        ...     lengths = [3, 4] + positions_m @ [[0.3, -0.5], [0.1, 0.6]]
        ...     return np.exp(-2j * np.pi * frequencies_hz / 3e8 * lengths[..., None]).sum(1)
        >>> band = rf.Band(start_hz=9.9e9, stop_hz=10.1e9, subcarriers=9)
        >>> report = rf.run_offline(two_waves, rf.Scenario.published(2).replace(band=band))
        >>> report.map_error_db < -30
        True
    """
    check_served(scenario)
    check_refinements(refinements)
    if scenario.array.cable_delays_s:
        raise InputError("the function cannot tell the antennas apart; take out cable_delays_s")
    count = scenario.array.count
    task = task_of({"band": scenario.band, "array": scenario.array}, count, scenario, wander_m)
    budget = sweep_budget(1, COARSE_STOPS, count, max_sweeps)

    from nfma_calibration.running.multipath import place_for_map  # late, since it loads torch

    job = Job(task, task.band.frequencies_hz, budget, seed, refinements)
    return place_for_map(Session(_ComputedSurvey(responses, task), job, progress))


class _ComputedSurvey(Survey):
    """One map serves all antennas, over the box that holds all of theirs."""

    def __init__(self, responses: Responses, task: Scenario) -> None:
        self.boxes = np.array([hull_of(task.array)])
        self.frequencies_hz, self._responses = task.band.frequencies_hz, responses
        self._sites, self._sweeps = np.empty((0, 2)), 0
        self._traces = np.empty((0, len(self.frequencies_hz)), complex)

    @property
    def sweeps(self) -> int:
        return self._sweeps

    @property
    def stops(self) -> int:
        return len(self._sites)

    def scan(self, *, whole: bool = False) -> Scan:
        return Scan(self.frequencies_hz, self._sites, self._traces, simulated=True)

    def cost(self, stops: int) -> int:
        return stops

    def measure(self, stops: Floats, spare: int, progress: Progress) -> Scan:
        sites = stops.reshape(-1, 2)
        traces = self._computed(sites, self.frequencies_hz)
        self._sites = np.vstack([self._sites, sites])
        self._traces = np.vstack([self._traces, traces])
        progress(1.0)
        return Scan(self.frequencies_hz, sites, traces, simulated=True)

    def proof(self, layout: Floats, before: Complexes, *, between: bool) -> Proof:
        band = self.frequencies_hz
        if between := between and len(band) > 1:
            band = np.linspace(band[0], band[-1], other_points(len(band)))
        return Proof([(band, self._computed(layout, band))], between)

    def _computed(self, sites: Floats, band: Floats) -> Complexes:
        given = self._responses(sites.copy(), band.copy())
        self._sweeps += len(sites)
        try:
            traces: Complexes = numbers(given, "its result", complex)
        except InputError as error:
            raise InstrumentError(f"the function of responses: {error}") from None
        if traces.shape != (len(sites), len(band)):
            raise InstrumentError(
                f"the function of responses gave the shape {traces.shape} for {len(sites)} "
                f"positions and {len(band)} frequencies; give a row for each position"
            )
        if traces.any() and not traces.imag.any():
            raise InstrumentError("the function of responses gave no phase; it must be complex")
        return traces
