"""After a run: check the level at intervals, within limits, and keep a journal."""

import itertools
from collections.abc import Generator
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from numbers import Integral, Real

from nfma_calibration.instruments.base import Instrument
from nfma_calibration.instruments.corrected import CorrectedInstrument
from nfma_calibration.running.report import RunReport
from nfma_calibration.running.scanner import check_instrument
from nfma_calibration.scans.checks import ChecksHeader
from nfma_calibration.scans.journal import refuse_existing
from nfma_calibration.scans.value import band_text, same_frequencies
from nfma_core.errors import InputError
from nfma_core.journals import appending
from nfma_core.text import FilePath, check_writable
from nfma_hardware import Testbed

DAY_S = 86_400.0
_LONGEST_S, _MOST_MOVES, _LARGEST_GAIN_DB = 30 * DAY_S, 100_000, 60.0


def follow(
    testbed: Testbed,
    instrument: Instrument,
    report: RunReport,
    *,
    interval_s: float = 0.0,
    duration_s: float = DAY_S,
    max_moves: int = 100,
    min_gain_db: float = 0.2,
    path: FilePath | None = None,
) -> Generator[RunReport, None, None]:
    """Keep the level of a run while the user moves. Each `next` makes one check.

    When the level has fallen, that check updates the map with a few sweeps, places the antennas
    again with little travel, and measures them there.

    Args:
        testbed: The rig of the run.
        instrument: The instrument of the run, with the same sweep.
        report: From `run`, or from an earlier check. A pickled one no longer holds its map.
        interval_s: The pause before each check, in seconds.
        duration_s: No check begins later than this, in seconds.
        max_moves: It ends after so many checks that took the antennas off their positions.
        min_gain_db: It neither looks nor moves for less.
        path: A new file, to which each check is appended.

    Returns:
        A generator of reports, each with its `check`. The last one warns if `max_moves` ended it.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     first = rf.run(testbed, meter, antennas=4)
        ...     for report in rf.follow(testbed, meter, first, interval_s=60, duration_s=150):
        ...         print(report.check.action)
        held
        held
    """
    check_limits(interval_s, duration_s, max_moves, min_gain_db)
    check_instrument(testbed.rig, instrument)
    job = report._placement.job if isinstance(report, RunReport) and report._placement else None
    if isinstance(report, RunReport) and report.location is None:
        raise InputError(
            "follow needs phases that agree between sites, to update its map, and this run used "
            "none; use a reference channel and analog beams, or run again when the user has moved"
        )
    if job is None or job.rig is None:
        raise InputError(
            "follow goes on from a report of `run` on this testbed; a pickle holds no "
            "measurements, and `run_offline` had no rig, so run again"
        )
    if job.rig != testbed.rig.fingerprint:
        raise InputError("the run was on a rig with other origins, travel or steps; run again")
    swept = job.frequencies_hz if job.swept_hz is None else job.swept_hz
    if not same_frequencies(swept, instrument.frequencies_hz):
        raise InputError(
            f"the run had {band_text(swept)} but the instrument has "
            f"{band_text(instrument.frequencies_hz)}; use one sweep"
        )
    if report.simulated != (testbed.simulated or instrument.simulated):
        raise InputError("only one of the run and this testbed is simulated; run again")
    if path is not None:
        check_journal(path)
    if job.correction:
        instrument = CorrectedInstrument(instrument, job.correction)

    from nfma_calibration.running.checking import Follower  # late, since it loads torch

    follower, began = Follower(testbed, instrument, report, min_gain_db), instrument.now()
    header = ChecksHeader(
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        rig=testbed.rig.name,
        instrument=instrument.description,
        simulated=report.simulated,
    )

    def checks() -> Generator[RunReport, None, None]:
        with nullcontext() if path is None else appending(path, sync=True) as append:
            if append:
                append(header.to_dict())
            for number in itertools.count(1):
                # A simulated rig's pauses do not pass on a real instrument's clock.
                if max(instrument.now() - began + interval_s, number * interval_s) > duration_s:
                    return
                testbed.wait(interval_s)
                found = follower.check(max(instrument.now() - began, number * interval_s))
                if is_last := follower.moves >= max_moves:
                    found = _with_warning(found, f"it stops at its limit of {max_moves} moves")
                if append and found.check:
                    append(found.check.model_dump(mode="json", exclude_none=True))
                yield found
                if is_last:
                    return

    return checks()


def check_limits(interval_s: float, duration_s: float, max_moves: int, min_gain_db: float) -> None:
    for what, value, most, unit in (
        ("the interval", interval_s, DAY_S, "s"),
        ("the duration", duration_s, _LONGEST_S, "s"),
        ("the least gain", min_gain_db, _LARGEST_GAIN_DB, "dB"),
    ):
        if not (isinstance(value, Real) and 0 <= float(value) <= most):
            raise InputError(f"{what} must be from 0 to {most:.0f} {unit}, not {value}")
    if not (isinstance(max_moves, Integral) and 1 <= max_moves <= _MOST_MOVES):
        raise InputError(f"the limit of moves must be from 1 to {_MOST_MOVES}, not {max_moves}")
    if interval_s > duration_s:
        raise InputError(
            f"the interval of {interval_s:g} s is longer than the duration of {duration_s:g} s, "
            "so nothing would be checked"
        )


def check_journal(path: FilePath) -> None:
    refuse_existing(path, what="a journal")
    check_writable(path)


def _with_warning(report: RunReport, text: str) -> RunReport:
    warnings = (*report.warnings, text)
    check = report.check and report.check.replace(warnings=warnings)
    return replace(report, warnings=warnings, check=check)
