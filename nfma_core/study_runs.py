"""Run every case of a study, keeping each result as it arrives."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from nfma_core import __version__
from nfma_core.errors import InputError, NfmaError
from nfma_core.journals import appending, locked, record_in
from nfma_core.means import mean_rows
from nfma_core.scenario import Scenario
from nfma_core.study import Case, Study
from nfma_core.tables import write_table
from nfma_core.text import FilePath, check_replaceable, check_writable
from nfma_core.workers import Outcome, on_cluster, on_processes

_NUMBERS = ("objective", "upper_bound", "solve_seconds")
_FIGURES = (*_NUMBERS, "stop_reason", "error", "warnings")
# What stands beside the objective. A table has these columns only if some row fills them.
_COMPARISONS = (
    "tenth_percentile",
    "cross_validated",
    "fixed_compact",
    "fixed_spread",
    "selection",
    "fixed_delay",
    "fixed_turned",
    "fixed_turned_delay",
    "fixed_random",
    "array_only",
    "users_only",
)
_UNNAMED_VERSION = "0.1.0"  # of the releases that wrote journals of format 1
_JOURNAL_HEAD = {"format": 2, "holds": "nfma-torch sweep results"}
MAX_WORKERS = 1024


def run_study(
    study: Study,
    output: FilePath,
    solver: str,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[float], object] | None,
    means: FilePath | None = None,
) -> list[dict[str, Any]]:
    """`solver` is `module:function`, by name so that only the workers spend seconds on torch."""
    for table in (output,) if means is None else (output, means):
        if Path(table).suffix.lower() != ".csv":
            raise InputError(f"{table}: the table's name must end in .csv")
        check_replaceable(table)
    if means and Path(means).resolve() == Path(output).resolve():
        raise InputError(f"{means}: is the table of cases; give the means another name")
    if workers is not None and (scheduler or workers not in range(1, MAX_WORKERS + 1)):
        raise InputError(f"give either a scheduler or from 1 to {MAX_WORKERS} local workers")
    cases = [(_key(case), case) for case in study.cases()]
    with _journal(Path(output).with_suffix(".jsonl")) as (append, outcomes):
        pending = {key: case for key, case in cases if key not in outcomes}
        arrivals = (
            on_cluster(solver, pending, scheduler)
            if scheduler
            else on_processes(solver, pending, workers)
        )
        try:
            with closing(arrivals):
                for finished, (key, outcome) in enumerate(arrivals, 1):
                    record = {
                        "key": key,
                        **pending[key]._asdict(),
                        "version": __version__,
                    } | outcome
                    append(record)
                    outcomes[key] = _figures(record)
                    if progress:
                        progress(finished / len(pending))
        finally:  # an interrupted sweep leaves a table of what is done
            fields = dict.fromkeys(field for _, case in cases for field in case.varied)
            rows = _rows(cases, fields, outcomes)
            if rows:
                _write(output, rows)
            if rows and means:
                figures = [name for name in (*_NUMBERS, *_COMPARISONS) if name in rows[0]]
                _write(means, mean_rows(rows, fields, figures))
    return rows


def warnings_of(study: Study, rows: list[dict[str, Any]]) -> list[str]:
    """What a reader of the table must know, with one message for all rows that carry warnings."""
    messages = []
    if warned := [row for row in rows if row["warnings"]]:
        first = f"case {warned[0]['case']}: {warned[0]['warnings']}"
        messages.append(f"{len(warned)} cases have warnings; the first, {first}")
    if others := [row["version"] for row in rows if row.get("version") not in (None, __version__)]:
        messages.append(
            f"{len(others)} results are from nfma-torch {', '.join(sorted(set(others)))}, and this "
            f"is {__version__}, whose figures may differ; to solve them again, give another output"
        )
    if _varies_size_under_snr(study.scenario, rows):
        messages.append(
            "snr_db is each beam's SNR at full gain, so the cases get no array gain from more "
            "antennas, and more total power with more users; to compare them at one transmit "
            "power, use objective.transmit_snr_db"
        )
    return messages


def _varies_size_under_snr(base: Scenario, rows: list[dict[str, Any]]) -> bool:
    """Whether rates for different numbers of antennas or users have `snr_db`."""
    sizes = {
        (
            row.get("array.antennas"),
            len(row.get("array.boxes_m") or ()),
            len(row.get("users") or ()),
        )
        for row in rows
        if not row["error"]
        and (row.get("objective.kind") or base.objective.kind) != "min-gain"
        and (row.get("objective.snr_db"), base.objective.snr_db) != (None, None)
    }
    return len(sizes) > 1


def _key(case: Case) -> str:
    """Results are found by content, so a study may be edited and run again."""
    effort = [] if case.effort == 1 else [case.effort]  # so the keys of older journals stay
    text = json.dumps([case.scenario, case.method, case.seed, *effort], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _figures(outcome: Outcome) -> Outcome:
    version = outcome.get("version", _UNNAMED_VERSION)
    return {name: outcome.get(name) for name in (*_FIGURES, *_COMPARISONS)} | {"version": version}


def _rows(
    cases: list[tuple[str, Case]], fields: dict[str, None], outcomes: dict[str, Outcome]
) -> list[dict[str, Any]]:
    done = [outcomes[key] for key, _ in cases if key in outcomes]
    filled = [name for name in _COMPARISONS if any(row[name] is not None for row in done)]
    filled += ["version"] * any(row["version"] != __version__ for row in done)
    return [
        {"case": number, **fields, **case.varied, "method": case.method, "seed": case.seed}
        | {name: outcomes[key][name] for name in (*_FIGURES, *filled)}
        for number, (key, case) in enumerate(cases, 1)
        if key in outcomes
    ]


def _write(path: FilePath, rows: list[dict[str, Any]]) -> None:
    write_table(path, list(rows[0]), ([_cell(value) for value in row.values()] for row in rows))


def _cell(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else value


@contextmanager
def _journal(path: Path) -> Iterator[tuple[Callable[[Outcome], None], dict[str, Outcome]]]:
    """A function that adds to the locked journal, and the good results that it holds."""
    check_writable(path)
    # Beside the journal, where the other machines of a cluster see it too.
    lock_file = Path(f"{path}.lock")
    busy = NfmaError(f"{path}: another sweep is writing to it; wait, or use another -o")
    with ExitStack() as lock:
        lock.enter_context(locked(lock_file, busy))
        is_new = not path.exists() or not path.stat().st_size
        try:
            outcomes = {} if is_new else _read_journal(path)
            with appending(path, sync=False) as append:  # a lost case is only solved again
                if is_new:
                    append(_JOURNAL_HEAD)
                yield append, outcomes
        finally:
            lock.close()  # Windows cannot remove an open file
            with suppress(OSError):
                lock_file.unlink()


def _read_journal(path: Path) -> dict[str, Outcome]:
    # Line by line rather than through read_text: with its layouts a journal can outgrow memory.
    with path.open("rb") as file:
        records = (record_in(line) or {} for line in file)
        head = next(records)
        if head.get("holds") != _JOURNAL_HEAD["holds"]:
            raise InputError(f"{path}: is not a sweep's journal; move it, or use another -o")
        if head.get("format") not in (1, _JOURNAL_HEAD["format"]):
            raise InputError(f"{path}: format {head.get('format')} is newer; upgrade nfma-torch")
        return {
            record["key"]: _figures(record)
            for record in records
            if "key" in record and "objective" in record
        }
