"""Every reference case by every method, side by side in one run. Takes about a quarter of an hour.

Usage: python benchmarks/solvers.py [CASE ...]
"""

import os
import sys
from collections.abc import Callable
from statistics import median
from time import perf_counter

os.environ.setdefault("OMP_NUM_THREADS", "1")

import peers
from cases import reference_cases

import nfma_torch as nt

Solver = Callable[[nt.Scenario], float]


def few_sweeps(scenario: nt.Scenario) -> dict[str, int]:
    """Past 64 antennas, a full run of a published algorithm takes up to an hour."""
    return {"max_sweeps": 3072 // scenario.array.count} if scenario.array.count > 64 else {}


# Each with the most antennas at which it finishes in minutes.
RIVALS: dict[str, tuple[Solver, int]] = {
    "sgda": (lambda scenario: nt.sgda(scenario, **few_sweeps(scenario)).objective, 1024),
    "sv": (lambda scenario: nt.sv(scenario, **few_sweeps(scenario)).objective, 1024),
    "pyswarms": (peers.swarm, 64),
    "CMA-ES": (peers.cma_es, 64),
    "multi-start": (peers.multi_start, 64),
}


def timed(solve: Solver, scenario: nt.Scenario) -> tuple[float, float]:
    began = perf_counter()
    return solve(scenario), perf_counter() - began


def main(names: list[str]) -> None:
    cases = reference_cases()
    for warm in (nt.optimize, nt.sv, nt.sgda):  # imports and first calls are not timed
        warm(
            cases["rails-8"][0].replace(
                array=nt.Array(boxes_m=[[0, 1, 0, 0], [0, 1, 1, 1]], min_spacing_m=0.1)
            )
        )
    print("| case | known | bound | auto |", " | ".join(RIVALS), "|")
    print("|---" * (4 + len(RIVALS)) + "|")
    for name in names or cases:
        scenario, known = cases[name]
        runs = [nt.optimize(scenario, seed=seed) for seed in range(5)]
        seconds = median(run.solve_seconds for run in runs)
        row = [name, f"{known:g}", f"{runs[0].upper_bound:.5f}"]
        row.append(f"{min(run.objective for run in runs):.6f}, {seconds * 1e3:.1f} ms")
        for rival, (solve, most_antennas) in RIVALS.items():
            published_only = rival in ("sgda", "sv") and len(scenario.users) > 1
            if published_only or scenario.array.count > most_antennas:
                row.append("-")
                continue
            value, taken = timed(solve, scenario)
            row.append(f"{value:.4f}, {taken / seconds:.{1 if taken < 100 * seconds else 0}f}x")
        print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
