"""`auto` of this checkout against that of another, in turns, so that both meet the same machine.

Usage: python benchmarks/compare.py OTHER_CHECKOUT SCENARIO ...
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import mean
from time import process_time

os.environ.setdefault("OMP_NUM_THREADS", "1")

SEEDS = range(5)


def use_checkout(folder: str) -> None:
    sys.path.insert(0, folder)
    warnings.simplefilter("ignore")


def solve(file: str, seed: int, effort: float = 1) -> tuple[float, float]:
    import nfma_torch as nt

    scenario, began = nt.Scenario.load(file), process_time()
    return nt.optimize(scenario, seed=seed, effort=effort).objective, process_time() - began


def main(other: str, *files: str) -> None:
    folders = other, str(Path(__file__).parents[1])
    workers = [ProcessPoolExecutor(1, get_context("spawn"), use_checkout, (f,)) for f in folders]
    totals = [0.0, 0.0]
    print("| case | other: mean, lowest, time | this | change of the mean |\n|---|---|---|---|")
    for file in files:
        for worker in workers:  # first calls are not timed
            worker.submit(solve, file, 0, 0.01).result()
        runs = [[worker.submit(solve, file, seed).result() for worker in workers] for seed in SEEDS]
        cells, means = [], []
        for side in (0, 1):
            values, seconds = zip(*(run[side] for run in runs), strict=True)
            cells.append(f"{mean(values):.5f}, {min(values):.5f}, {mean(seconds):.4f} s")
            means.append(mean(values))
            totals[side] += mean(seconds)
        change = means[1] / means[0] - 1
        print(f"| {Path(file).stem} | {' | '.join(cells)} | {change:+.3%} |", flush=True)
    print(f"in all {totals[0]:.1f} s and {totals[1]:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
