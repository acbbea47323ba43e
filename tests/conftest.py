import gc
import os
import runpy
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

# The tensors are small, and threads that wait for a busy core would only slow them down.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    """Or each full collection of garbage would walk through all of torch."""
    gc.freeze()


@pytest.fixture(autouse=True)
def short_searches(request, monkeypatch):
    """Most tests need a layout and not the best one. Those that judge it are `full_search`."""
    if request.node.get_closest_marker("full_search") or "hardware" in request.path.parts[-2:]:
        return
    from nfma_torch.search import budget, landscape, phases, tuning
    from nfma_torch.solvers import leads

    for name in ("of", "for_both_ends"):
        whole = getattr(budget.Budget, name)
        monkeypatch.setattr(
            budget.Budget, name, lambda p, effort, of=whole: of(p, min(effort, 0.03))
        )
    descend = landscape.descend
    monkeypatch.setattr(
        landscape, "descend", lambda *a, steps, **k: descend(*a, steps=min(steps, 12), **k)
    )
    monkeypatch.setattr(tuning, "_GENERATIONS", 1)
    monkeypatch.setattr(tuning, "_POPULATION", 16)
    monkeypatch.setattr(phases, "_RANDOM_STARTS", 3)
    monkeypatch.setattr(leads, "_FEW_FIELDS", 1)


@pytest.fixture
def in_this_process(monkeypatch):
    """A sweep then starts no workers, each of which would have to load torch."""
    from nfma_core import study_runs
    from nfma_torch.studies.sweep import solve_case

    def solve(solver, cases, workers):
        return ((key, solve_case(case)) for key, case in cases.items())

    monkeypatch.setattr(study_runs, "on_processes", solve)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the reference material; see CONTRIBUTING.md")
    return folder


@pytest.fixture
def nfma(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder; gives `code`, `out` and `err`."""
    from nfma_cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def score(shared):
    """The independent scorer: (objective, violation) of positions in a reference case."""
    scorer = runpy.run_path(str(shared / "reference/score.py"))

    def run(case, positions):
        scenario = tomllib.loads((shared / f"reference/cases/{case}.toml").read_text())
        positions = np.array(positions)
        return scorer["objective"](scenario, positions), scorer["violation"](scenario, positions)

    return run


@pytest.fixture(scope="session")
def score_more(shared):
    """The independent scorer of users who move, as a dict of its functions."""
    return runpy.run_path(str(shared / "reference/score_more.py"))


@pytest.fixture(scope="session")
def reference_case(shared):
    from nfma_core.scenario import Scenario

    return lambda case: Scenario.load(shared / f"reference/cases/{case}.toml")
