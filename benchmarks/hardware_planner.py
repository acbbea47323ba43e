"""How often and how fast the planner joins random layouts, and optimised ones if given.

    python benchmarks/hardware_planner.py [--pairs 200] [LAYOUT.json ...]

A layout must hold its scenario, as `nfma optimize` writes it; the start is the spread grid.
"""

import argparse
import math
import time

import numpy as np

from nfma_core.layout import Layout
from nfma_hardware import NoPlanError, plan_layouts


def scatter(random, count, side, spacing):
    """Random points in a centred square, or None if they jam."""
    free, points = random.uniform(-side / 2, side / 2, (20_000, 2)) @ [1, 1j], []
    while len(points) < count:
        if not len(free):
            return None
        points.append(free[0])
        free = free[np.abs(free - free[0]) >= spacing]
    return np.column_stack([np.real(points), np.imag(points)])


def timed(start, goal, side, clearance, keep_order=False):
    boxes = np.tile([-side / 2, side / 2] * 2, (len(start), 1))
    began = time.perf_counter()
    try:
        plan = plan_layouts(
            start, goal, boxes_m=boxes, clearance_m=clearance, keep_order=keep_order
        )
    except NoPlanError:
        plan = None
    return plan, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=200)
    parser.add_argument("layouts", nargs="*")
    options = parser.parse_args()
    random, side = np.random.default_rng(0), 0.5
    timed([[0, 0], [0.1, 0]], [[0, 0.1], [0.1, 0.1]], side, 0.01)  # imports SciPy
    print("antennas  fill  spacing  order   solved  median s  slowest s  median steps")
    for count in (16, 64):
        # Fill: the share of the square under discs of the spacing. Random packings jam near 0.55.
        for fill, ratio, keep in [
            *((fill, 1.5, False) for fill in (0.01, 0.2, 0.5)),
            *((fill, 1.0, False) for fill in (0.2, 0.5)),
            (0.2, 1.5, True),
        ]:
            spacing = side * math.sqrt(4 * fill / (math.pi * count))
            results = []
            while len(results) < options.pairs:
                start, goal = (scatter(random, count, side, spacing) for _ in range(2))
                if start is not None and goal is not None:
                    results.append(timed(start, goal, side, spacing / ratio, keep))
            steps = [len(plan.waypoints_m) - 1 for plan, _ in results if plan]
            seconds = [elapsed for _, elapsed in results]
            print(
                f"{count:8}  {fill:4}  {ratio:7}  {'kept' if keep else 'free':5}  "
                f"{len(steps) / len(results):7.1%}  {np.median(seconds):8.3f}  "
                f"{max(seconds):9.3f}  {np.median(steps or [0]):12.0f}"
            )
    for path in options.layouts:
        layout = Layout.load(path)
        array = layout.scenario.array
        line = np.linspace(-array.side_m / 2, array.side_m / 2, math.isqrt(array.count))
        grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        plan, seconds = timed(grid, layout.positions_m, array.side_m, array.min_spacing_m)
        steps = f"{len(plan.waypoints_m) - 1} steps" if plan else "no plan"
        print(f"{path} (gain {layout.objective:.4f}): {steps} in {seconds:.3f} s")


if __name__ == "__main__":
    main()
