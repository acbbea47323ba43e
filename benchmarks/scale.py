"""How `auto` scales with the number of users in a batch, and with the number of antennas."""

import os
import subprocess
import sys
from time import perf_counter

os.environ.setdefault("OMP_NUM_THREADS", "1")

import torch

import nfma_torch as nt


def batch_against_loop(count: int = 10_000) -> None:
    scenario = nt.Scenario.published(64)
    share = torch.rand((3, count), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    users = nt.user_position(160 * share[0] - 80, 10 + 160 * share[1], 1 + 29 * share[2])
    nt.solve_batch(scenario, users[0])
    began = perf_counter()
    layouts = nt.solve_batch(scenario, users)
    batch = perf_counter() - began
    for user in users:
        nt.solve_batch(scenario, user)
    loop = perf_counter() - began - batch
    edge = nt.gain(layouts, users, [scenario.band.stop_hz], centre_hz=scenario.band.centre_hz)
    print(
        f"{count} users, M = 64: one call {batch:.3f} s, a loop {loop:.1f} s, "
        f"ratio {loop / batch:.0f}; lowest band-edge gain {edge.min():.9f}"
    )


def one_size(antennas: int) -> None:
    import resource  # not on Windows

    def peak_mb() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    scenario = nt.Scenario.published()
    side = scenario.array.side_m * (antennas / 4096) ** 0.5
    scenario = scenario.replace(
        band=scenario.band.replace(subcarriers=4097),
        array=scenario.array.replace(antennas=antennas, side_m=side),
    )
    before, began = peak_mb(), perf_counter()
    result = nt.optimize(scenario)
    score = float(nt.evaluate(scenario, result.positions_m))
    print(
        f"M = {antennas}, 4097 subcarriers, side {side:.2f} m: solved and scored in "
        f"{perf_counter() - began:.2f} s, peak {peak_mb():.0f} MB ({peak_mb() - before:.0f} MB "
        f"over the imports); gain {score:.4f}, bound {result.upper_bound:.4f}"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        one_size(int(sys.argv[1]))
    else:
        for size in ("4096", "40960"):  # a process each, for its own peak memory
            subprocess.run([sys.executable, __file__, size], check=True)
        batch_against_loop()
