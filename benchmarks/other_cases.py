"""`auto` against a long multi-start on random bands, rigs and users.

Usage: python benchmarks/other_cases.py [FIRST_SEED [COUNT]]
Seeds below 200 were used to tune the search; the default ones were not.
"""

import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")

from cases import random_case
from peers import multi_start

import nfma_torch as nt


def main(first: int = 200, count: int = 15) -> None:
    margins = []
    for seed in range(first, first + count):
        name, scenario = random_case(seed)
        result, peer = nt.optimize(scenario), multi_start(scenario, starts=256, steps=1000)
        margins.append(result.objective / peer - 1)
        print(
            f"{seed} {name:42} multi-start {peer:.5f}  auto {margins[-1]:+8.3%} "
            f"in {result.solve_seconds:5.2f} s  bound {result.upper_bound:.5f}",
            flush=True,
        )
    better, worse = sum(m > 1e-3 for m in margins), sum(m < -1e-3 for m in margins)
    print(f"better by over 0.1%: {better}; within 0.1%: {count - better - worse}; worse: {worse}")
    print(f"lowest margin {min(margins):+.3%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
