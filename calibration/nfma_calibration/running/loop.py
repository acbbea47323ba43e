"""The closed loop: scan, locate or map, optimise, move, measure and refine."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.errors import InstrumentError
from nfma_calibration.fitting.habit_checks import has_even_levels, on_live_tones
from nfma_calibration.fitting.mapping import antenna_count, band_and_array, band_of, wanders_of
from nfma_calibration.fitting.one_wave import is_line_of_sight
from nfma_calibration.fitting.scan_checks import check_scan
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.instruments.corrected import CorrectedInstrument
from nfma_calibration.running.budget import least_sweeps, sweep_budget
from nfma_calibration.running.instrument_check import MOST_SWEEPS, Habits
from nfma_calibration.running.placement import Job
from nfma_calibration.running.report import NO_COUPLING, RunReport
from nfma_calibration.running.rig_survey import RigSurvey
from nfma_calibration.running.scanner import Progress, check_instrument, habits_of
from nfma_calibration.running.session import RoomChangedError, Session
from nfma_calibration.running.sites import grid_sites
from nfma_calibration.scans import Scan
from nfma_calibration.scans.background import Background, Correction, correction_for
from nfma_calibration.scans.habits import LIMITS, Repeats, require_phase
from nfma_calibration.scans.journal import refuse_existing
from nfma_calibration.scans.value import band_text, same_frequencies
from nfma_calibration.waves import Floats
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario, has_places, users_move
from nfma_core.text import FilePath, check_writable
from nfma_hardware import Rig, Testbed

MAX_REFINEMENTS = 20
MAX_RUN_ANTENNAS = 1024

# The rest of a scenario's array, such as a pattern or a turn, is nothing that the loop can set.
_KNOWN_OF_ARRAY = {"antennas", "side_m", "boxes_m", "min_spacing_m", "cable_delays_s"}
_ANALOG = "matched", "analog"


def run(
    testbed: Testbed,
    instrument: Instrument,
    scenario: Scenario | None = None,
    *,
    antennas: int | None = None,
    calibration: Calibration | None = None,
    grid: tuple[int, int] = (5, 5),
    refinements: int = 2,
    scan_path: FilePath | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    background: Background | None = None,
    conjugate: bool = False,
    max_sweeps: int | None = None,
    wander_m: ArrayLike | None = None,
    check: bool = True,
) -> RunReport:
    """Home, find the source or map the room, place the antennas, and measure the gain.

    A coarse scan comes first. Unless it shows line of sight alone, more sites follow until their
    map predicts. Sweeps that show a passer-by are taken again, and after a lasting change the loop
    starts again. A warning names both.

    Where phases do not agree between sites, or for digital beams, there is no map. The coarse scan
    is then refined beside its best sites, and the layout has no phase shifts.

    Args:
        testbed: The connected rig, which gives the reach.
        instrument: What measures, which gives the band.
        scenario: Gives the spacing and the number of antennas; its user is only a first guess.
            Without one, the spacing is half a wavelength or the rig's clearance.
        antennas: The number of positions of a virtual array; by default the scenario's, or 16.
        calibration: The rig's known errors.
        grid: The coarse scan's number of sites along y and z.
        refinements: The most moves that are made to improve on the first layout.
        scan_path: A new file that keeps the scanned sites.
        seed: Of the search and of the scattered sites.
        progress: Called with the fraction of the work that is done, from 0 to 1.
        background: Subtracted from every trace, as in `Scan.load`.
        conjugate: Flip every phase, for an instrument that follows exp(+jkr).
        max_sweeps: The most traces of a whole run in multipath; by default 200 for a virtual
            array of 16, or 300 in a band under 1% wide, and as many again if the room changes.
        wander_m: As in `map_room`; by default the scenario's. The layout is then chosen for all of
            that wander. It is measured, and gets its phase shifts, where the source stands.
        check: Check the instrument first, as `scan` does, if `max_sweeps` leaves 24 sweeps for it.

    Returns:
        The layout, and its measured gain beside that of the fixed arrays.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     report = rf.run(testbed, meter, antennas=4)
        >>> report.gains["movable"].measured > 0.99
        True
    """
    rig = testbed.rig
    task = scenario_for(rig, instrument, scenario, antennas, wander_m)
    check_instrument(rig, instrument)
    check_refinements(refinements)
    if calibration:
        calibration.check(rig, simulated=testbed.simulated)
    if scan_path is not None:
        refuse_existing(scan_path)
    sites, band = coarse_sites(rig, grid), instrument.frequencies_hz
    budget = sweep_budget(len(rig.antennas), len(sites), task.array.count, max_sweeps, band)
    correction = correction_for(band, len(rig.antennas), background, conjugate)
    if scan_path is not None:
        check_writable(scan_path)

    # These load torch, and a broken installation must show before anything moves.
    from nfma_calibration.running.line_of_sight import place_for_source
    from nfma_calibration.running.multipath import place_for_map
    from nfma_calibration.running.refining import place_by_refining

    if rig.homing_steps():
        testbed.home()
    habits, least = None, least_sweeps(len(rig.antennas), len(sites), task.array.count)
    if check and budget >= least + MOST_SWEEPS:
        (habits := habits_of(testbed, instrument, sites, calibration)).tell(instrument)
        _check_possible(habits.repeats, task, scenario, correction)
        live = np.flatnonzero(~np.isin(band, habits.dead_hz))
        correction = replace(correction, live=live, magnitude=habits.repeats == "magnitude")
    is_corrected = background is not None or conjugate or (habits and habits.changes_traces)
    if is_corrected:
        instrument = CorrectedInstrument(instrument, correction)
    hertz = instrument.frequencies_hz
    job = Job(
        task.replace(band=band_of(hertz)),
        hertz,
        budget,
        seed,
        refinements,
        rig.fingerprint,
        calibration,
        correction if is_corrected else None,
        reserve=budget if max_sweeps is None else 0,
        swept_hz=band,
    )
    survey = RigSurvey(testbed, instrument, calibration, scan_path, habits=habits)
    session = Session(survey, job, progress)
    coarse, is_sure = session.begin(sites)
    repeats = _what_repeats(coarse, habits, session)
    _check_possible(repeats, task, scenario, correction)
    digital = repeats == "magnitude" or (scenario is not None and scenario.beam_kind == "digital")
    notes = (NO_COUPLING,) * (rig.virtual and task.array.count > 1)
    if digital or repeats in LIMITS:
        digital = digital or task.array.count == 1
        return replace(place_by_refining(session, repeats, digital=digital), notes=notes)
    if is_sure and is_line_of_sight(coarse):
        with suppress(RoomChangedError):  # it may hold more than one wave now
            report = place_for_source(session, survey, coarse, guessed=bool(scenario))
            return replace(report, notes=notes)
    return replace(place_for_map(session), notes=notes)


def _what_repeats(coarse: Scan, habits: Habits | None, session: Session) -> Repeats | None:
    """The coarse scan may show what the check did not. It is too late to leave tones out."""
    seen = on_live_tones(coarse)
    if len(seen.frequencies_hz) < len(coarse.frequencies_hz):
        dead = np.setdiff1d(coarse.frequencies_hz, seen.frequencies_hz)
        problem = f"some tones seem dead, such as at {dead[0] / 1e9:.9g} GHz"
        if not habits:
            raise InstrumentError(
                f"{problem}; only the check of the instrument leaves them out, so allow it "
                f"{MOST_SWEEPS} more sweeps, and do not give --no-check"
            )
        session.warnings.append(f"{problem}, and were not left out; use a band without them")
    return coarse.repeats or (check_scan(coarse).repeats if has_even_levels(coarse) else None)


def _check_possible(
    repeats: Repeats | None, task: Scenario, scenario: Scenario | None, correction: Correction
) -> None:
    correction.check(repeats)
    if users_move(task):
        require_phase(repeats, "a layout for a wander")
    is_analog = scenario and scenario.beams and scenario.beam_kind in _ANALOG
    if repeats == "magnitude" and task.array.count > 1 and is_analog:
        require_phase(repeats, "the scenario's analog beam")


def check_refinements(refinements: int) -> None:
    if not 0 <= refinements <= MAX_REFINEMENTS:
        raise InputError(f"refinements must be from 0 to {MAX_REFINEMENTS}")


def scenario_for(
    rig: Rig,
    instrument: Instrument,
    scenario: Scenario | None,
    antennas: int | None,
    wander_m: ArrayLike | None = None,
) -> Scenario:
    """The problem on this rig and this instrument's band, checked before anything moves."""
    frequencies = instrument.frequencies_hz
    if scenario:
        check_served(scenario, beams=(*_ANALOG, "digital"))
        if not same_frequencies(scenario.band.frequencies_hz[[0, -1]], frequencies[[0, -1]]):
            raise InputError(
                f"the scenario has {band_text(scenario.band.frequencies_hz)} but the instrument "
                f"{band_text(frequencies)}; give both the same edges"
            )
    count = antenna_count(len(rig.antennas), scenario, antennas)
    task = band_and_array(frequencies, np.broadcast_to(rig.boxes_m, (count, 4)), rig, scenario)
    whole = task_of(task, count, scenario, wander_m)
    if scenario and scenario.beam_kind == "digital" and users_move(whole):
        raise InputError("the loop places digital beams for one place only; take out the wander")
    return whole


def check_served(scenario: Scenario, beams: tuple[str, ...] = _ANALOG) -> None:
    if len(scenario.users) > 1 or scenario.objective.kind != "min-gain":
        raise InputError("the loop serves one user with min-gain; change the scenario so")
    if has_places(scenario):
        raise InputError("the loop measures the user at one place; give wander_m, not places")
    unknown = set(scenario.array.model_dump(exclude_defaults=True)) - _KNOWN_OF_ARRAY
    if unknown or scenario.beam_kind not in beams:
        what = f"array.{min(unknown)}" if unknown else f"{scenario.beam_kind} beams"
        raise InputError(f"the loop sets positions and phase shifts only; take out {what}")


def task_of(
    tables: dict[str, Any], count: int, scenario: Scenario | None, wander_m: ArrayLike | None
) -> Scenario:
    """The band and array in `tables`, with the scenario's user as a guess."""
    if not 1 <= count <= MAX_RUN_ANTENNAS:
        raise InputError(f"the loop places from 1 to {MAX_RUN_ANTENNAS} antennas, not {count}")
    base, (wander,) = scenario or Scenario.published(), wanders_of(scenario, wander_m, 1)
    user = base.users[0].replace(paths=None, places=None, remainder=None, wander_m=wander)
    return Scenario.from_dict(tables | {"users": [user], "objective": base.objective}, "the run")


def coarse_sites(rig: Rig, grid: tuple[int, int]) -> Floats:
    sites = grid_sites(rig, *grid)
    if len(sites) < 3 or sites.size // 2 < 6:
        raise InputError(f"a {grid[0]} x {grid[1]} grid on this rig is too small to locate from")
    return sites
