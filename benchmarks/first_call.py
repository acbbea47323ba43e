"""What `nfma optimize` takes in a new process, beside a later call in a running one.

Usage: python benchmarks/first_call.py [CASE ...]
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

os.environ.setdefault("OMP_NUM_THREADS", "1")

from cases import reference_cases

import nfma_torch as nt

RUNS = 5


def by_command(path: Path) -> tuple[float, float]:
    """The seconds of the solver and of the whole command."""
    began = perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-m", "nfma_cli", "optimize", path, "--json"]
    )
    return json.loads(printed)["solve_seconds"], perf_counter() - began


def main(names: list[str]) -> None:
    cases = reference_cases()
    print("| case | later call | first call | whole command |\n|---|---|---|---|")
    for name in names or ["square-16", "rails-8", "cells-16"]:
        scenario = cases[name][0]
        warm = median([nt.optimize(scenario).solve_seconds for _ in range(RUNS + 1)][1:])
        with TemporaryDirectory() as folder:
            scenario.save(path := Path(folder, "scenario.toml"))
            first, whole = map(median, zip(*(by_command(path) for _ in range(RUNS)), strict=True))
        print(
            f"| {name} | {warm * 1e3:.0f} ms | {first * 1e3:.0f} ms | {whole:.1f} s |", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:])
