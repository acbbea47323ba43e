"""Solve every case of a study."""

import math
import warnings
from typing import Any

import torch

from nfma_core.scenario import Scenario
from nfma_core.study import Case, Study
from nfma_core.study_runs import run_study, warnings_of
from nfma_core.text import FilePath
from nfma_torch.line_of_sight.problem import beyond_the_paper, problem_of
from nfma_torch.solvers.dispatch import optimize
from nfma_torch.solvers.run import Progress
from nfma_torch.studies.baselines import advice_on_losing, affordable_baselines, can_lose
from nfma_torch.warning import NfmaWarning, warn

_SETTINGS = ("phase_shifts_deg", "turn_deg", "user_positions_m")
_NOT_FIXED = ("selection", "array_only", "users_only")


def sweep(
    study: Study,
    output: FilePath,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    means: FilePath | None = None,
) -> list[dict[str, Any]]:
    """Solve every case of a study, on local processes or on a Dask cluster.

    Each result goes at once to a journal beside `output`, ending in `.jsonl`, from which a later
    call resumes. A case that fails is a row with its `error`, and is tried again by the next call.
    Results of another release are reused too, with a warning and a column `version`.

    Args:
        study: The cases.
        output: The CSV table to write, with a row for each case.
        workers: The number of local processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, in place of `workers`.
        progress: Called with the fraction of the unsolved cases that is done.
        means: A second CSV table, of each figure's mean and standard error over draws and seeds.

    Returns:
        The rows of `output`, each by column name.

    Example:
        >>> study = nt.Study(scenario=nt.Scenario.published(), vary={"array.antennas": [4, 8]})
        >>> rows = nt.sweep(study, "results.csv", workers=1)  # doctest: +SKIP
    """
    rows = run_study(study, output, f"{__name__}:solve_case", workers, scheduler, progress, means)
    for message in warnings_of(study, rows):
        warn(message)
    return rows


def solve_case(case: Case) -> dict[str, Any]:
    # One thread, so that sums round alike wherever the case runs and workers do not compete.
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=NfmaWarning):  # the row carries them
        scenario = Scenario.from_dict(case.scenario)
        result = optimize(scenario, case.method, seed=case.seed, effort=case.effort)
    names = ("objective", "upper_bound", "solve_seconds", "stop_reason")
    outcome = {name: getattr(result, name) for name in names}
    if result.upper_bound == math.inf:
        outcome["upper_bound"] = None
    outcome["positions_m"] = result.positions_m.tolist()
    if result.outcomes is not None:
        outcome["tenth_percentile"] = float(result.outcomes.quantile(0.1))
        outcome["cross_validated"] = result.cross_validated
    notes: list[str | None] = [*result.warnings]
    if beyond_the_paper(result.scenario):
        layout = result.to_layout().to_dict()
        outcome |= {name: layout[name] for name in _SETTINGS if name in layout}
    # In the paper's setting, the rivals cost far more than a case that they cannot win.
    if beyond_the_paper(scenario) or can_lose(result.objective, problem_of(scenario).ceiling):
        found = affordable_baselines(scenario, case.seed, case.effort)
        rivals = {name: rival.objective for name, rival in found.items()}
        for name, value in rivals.items():
            outcome[name if name in _NOT_FIXED else f"fixed_{name}"] = value
        if case.method == "auto":  # the others are run to be compared
            notes.append(advice_on_losing(scenario, result.objective, case.method, rivals))
    return outcome | {"warnings": " ".join(filter(None, notes)) or None}
