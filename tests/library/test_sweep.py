import csv
import json
import os
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack

import loky
import numpy as np
import pytest
import torch
from filelock import FileLock

import nfma_torch as nt
from nfma_core import study_runs, workers
from nfma_torch.solvers import auto
from nfma_torch.studies.sweep import solve_case
from solver_support import ARRAYS, boxes, scenario_of, square, worst_gain

STUDY = nt.Study(
    scenario=scenario_of(square(2), subcarriers=5),  # the closed form, which needs no rivals
    vary={
        "users.azimuth_deg": {"start": -60, "stop": 60, "count": 12},
        "users.distance_m": [2, -1],
    },
    seeds=[0, 1],
)


def without_times(rows):
    return [{**row, "solve_seconds": None} for row in rows]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    table = tmp_path_factory.mktemp("sweep") / "results.csv"
    return nt.sweep(STUDY, table, workers=2), table


def test_each_case_is_a_row_and_failures_give_their_reason(finished):
    rows, table = finished
    written = list(csv.DictReader(table.read_text().splitlines()))
    assert [row["case"] for row in written] == [str(n) for n in range(1, 49)]
    for row, cells in zip(rows, written, strict=True):
        if row["users.distance_m"] < 0:
            assert ("distance_m" in cells["error"], cells["objective"]) == (True, "")
        else:
            assert (cells["error"], float(cells["objective"])) == ("", row["objective"])
    for line in table.with_suffix(".jsonl").read_text().splitlines()[1:]:
        if "objective" in (record := json.loads(line)):
            scenario = nt.Scenario.from_dict(record["scenario"])
            assert worst_gain(scenario, record["positions_m"]) == pytest.approx(record["objective"])


def test_an_interrupted_sweep_resumes_without_repeating_work(finished, tmp_path):
    def interrupt(fraction):
        if fraction > 0.4:
            raise KeyboardInterrupt

    table, journal = tmp_path / "r.csv", tmp_path / "r.jsonl"
    with pytest.raises(KeyboardInterrupt):
        nt.sweep(STUDY, table, workers=1, progress=interrupt)
    assert len(table.read_text().splitlines()) == 1 + 20
    journal.write_bytes(journal.read_bytes() + b'{"key": "cut sho')
    assert without_times(nt.sweep(STUDY, table, workers=1)) == without_times(finished[0])
    assert journal.read_text().count('"positions_m"') == 24


SPACINGS = torch.tensor([0.00251, 0.00252, 0.00254], dtype=torch.float64)


@pytest.mark.parametrize("values", [list(SPACINGS), SPACINGS], ids=["tensors", "one tensor"])
def test_values_that_print_alike_get_results_of_their_own(values, in_this_process, tmp_path):
    # Two antennas on a rail that points at the user stand one spacing apart.
    scenario = scenario_of(boxes([(0, 0.1, 0, 0)] * 2), [(90, 90, 5)])
    study = nt.Study(scenario=scenario, vary={"array.min_spacing_m": values})
    rows = nt.sweep(study, tmp_path / "r.csv")
    expected = np.cos(np.pi * 1.08e9 / 299_792_458 * SPACINGS.numpy())
    assert [row["objective"] for row in rows] == pytest.approx(expected, abs=1e-8)
    assert [row["array.min_spacing_m"] for row in rows] == SPACINGS.tolist()


def test_long_arrays_that_differ_in_the_middle_are_different_cases():
    reach = np.tile([0, 1.0, 0, 1], (2, 300, 1))
    reach[1, 150, 1] = 0.5
    study = nt.Study(scenario=STUDY.scenario, vary={"array.boxes_m": list(reach)})
    assert len(set(map(study_runs._key, study.cases()))) == 2


def test_a_cases_warning_reaches_the_table_and_the_caller(in_this_process, monkeypatch, nfma):
    monkeypatch.setattr(auto, "_MOST_SITED_ANTENNAS", 256)
    scenario = scenario_of(boxes([(0, 0.2, 0, 0)] * 260, 0.0003), [(0, 90, 50)])
    study = nt.Study(scenario=scenario, vary={"users.azimuth_deg": [0, 80]})
    with pytest.warns(nt.NfmaWarning, match="1 cases have warnings; the first, case 2") as caught:
        rows = nt.sweep(study, "r.csv")
    assert (len(caught), rows[0]["warnings"]) == (1, None)
    study.save("study.toml")
    assert rows[1]["warnings"] in nfma("sweep", "study.toml", "-o", "r.csv").err


class Fatal:
    """A field's value that ends the worker which receives it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.filterwarnings("ignore:`fork` start method")
def test_a_case_that_kills_its_worker_fails_alone(monkeypatch):
    good, _, other, *_ = STUDY.cases()
    cases = {"good": good, "fatal": good._replace(varied={"x": Fatal()}), "other": other}
    # Forked workers start with torch loaded, which keeps this test short.
    context = loky.backend.get_context("fork" if sys.platform == "linux" else "loky")
    pool = loky.ProcessPoolExecutor
    monkeypatch.setattr(loky, "ProcessPoolExecutor", lambda n, **_: pool(n, context=context))
    outcomes = dict(workers.on_processes("nfma_torch.studies.sweep:solve_case", cases, 2))
    assert "died" in outcomes["fatal"]["error"]
    assert ("objective" in outcomes["good"], "distance_m" in outcomes["other"]["error"]) == (
        True,
        True,
    )


def test_dask_gives_the_same_rows_although_a_worker_is_killed(finished, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        protocol="tcp://",
        processes=False,
        dashboard_address="127.0.0.1:0",
    )
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
    command += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
    command += [
        "--dashboard-address=127.0.0.1:0",
        "--preload=nfma_torch",
        f"--local-directory={tmp_path}",
    ]
    with cluster, ExitStack() as stack:
        processes = []
        for _ in range(2):
            processes.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(processes[-1].kill)
        deadline = time.monotonic() + 120
        while len(cluster.scheduler.workers) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        assert len(cluster.scheduler.workers) == 2

        def kill_one(fraction):
            if fraction > 0.2:
                processes[0].kill()

        rows = nt.sweep(
            STUDY, tmp_path / "r.csv", scheduler=cluster.scheduler_address, progress=kill_one
        )
        assert processes[0].wait(10) != 0
    assert without_times(rows) == without_times(finished[0])


def test_a_missing_scheduler_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_S", 0.2)
    with pytest.raises(nt.NfmaError, match="no Dask scheduler answers"):
        nt.sweep(STUDY, tmp_path / "r.csv", scheduler=f"inproc://127.0.0.1/{os.getpid()}/999")


def test_other_files_and_other_sweeps_are_left_alone(tmp_path):
    journal = tmp_path / "r.jsonl"
    for content, message in [
        ('{"my": "notes"}\n', "not a sweep's journal"),
        ('{"format": 3, "holds": "nfma-torch sweep results"}\n', "newer"),
    ]:
        journal.write_text(content)
        with pytest.raises(nt.InputError, match=message):
            nt.sweep(STUDY, tmp_path / "r.csv")
        assert journal.read_text() == content
    with FileLock(f"{journal}.lock"), pytest.raises(nt.NfmaError, match="another sweep"):
        nt.sweep(STUDY, tmp_path / "r.csv")


def test_a_studys_effort_reaches_the_solvers_and_tells_results_apart(in_this_process, tmp_path):
    scenario, table = scenario_of(ARRAYS["cells"]), tmp_path / "r.csv"
    for effort in (0.01, 0.1):  # into one journal
        study = nt.Study(scenario=scenario, methods=["pso"], effort=effort)
        (row,) = nt.sweep(study, table)
        assert row["objective"] == nt.optimize(scenario, "pso", effort=effort).objective
    assert [case.effort for case in study.replace(methods=["auto", "sv"]).cases()] == [0.1, 1]
    assert (study.format, study.replace(effort=None).format) == (3, 1)


@pytest.mark.usefixtures("in_this_process")
def test_rates_at_one_transmit_power_rise_with_the_antennas_and_snr_db_says_why_not(tmp_path):
    def rates(**snr):
        base = scenario_of(square(1), subcarriers=3).replace(objective={"kind": "min-rate", **snr})
        study = nt.Study(scenario=base, vary={"array.antennas": [1, 4]})
        return [row["objective"] for row in nt.sweep(study, tmp_path / "rates.csv", workers=1)]

    with pytest.warns(nt.NfmaWarning, match="use objective.transmit_snr_db"):
        assert rates(snr_db=10) == pytest.approx(np.log2([11, 11]), rel=1e-3)
    with warnings.catch_warnings(action="error"):
        assert rates(transmit_snr_db=10) == pytest.approx(np.log2([11, 41]), rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "field", "values", "warns"),
    [
        ("sum-rate", "users", [[{}], [{}, {}]], True),
        ("sum-rate", "array.boxes_m", [[0], [0, 0]], True),
        ("sum-rate", "users", [[{}], [{"distance_m": 2}]], False),
        ("min-gain", "array.antennas", [1, 2], False),
    ],
)
def test_snr_db_is_remarked_on_wherever_a_rate_meets_other_sizes(kind, field, values, warns):
    study = nt.Study(scenario=STUDY.scenario.replace(objective={"kind": kind, "snr_db": 10}))
    rows = [{field: value, "error": None, "warnings": None} for value in values]
    assert bool(study_runs.warnings_of(study, rows)) == warns


def test_a_case_in_empty_space_shows_the_fixed_array_that_beats_it():
    rails = boxes([(-0.25, 0.25, z, z) for z in (-0.3, -0.1, 0.1, 0.3)])
    (case,) = nt.Study(scenario=scenario_of(rails, [(0, 45, 10)], subcarriers=65)).cases()
    outcome = solve_case(case)
    assert outcome["fixed_compact"] > 5 * outcome["objective"]
    assert 'kind = "analog"' in outcome["warnings"]
