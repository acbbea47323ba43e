"""What becomes of the paper's claim in rooms and with turning.

Usage: python benchmarks/claims.py
"""

import os
import warnings

os.environ.setdefault("OMP_NUM_THREADS", "1")

from cases import reference_cases
from room_cases import room_cases

import nfma_torch as nt

ROOMS = ("concrete-60", "lab-28", "blocked-28", "rails-3g5")
POSITION_ERROR_M = 0.5e-3


def with_beams(scenario: nt.Scenario, kind: str) -> nt.Scenario:
    return scenario.replace(beams={"kind": kind})


def lost_to_errors(result: nt.Result) -> float:
    found = nt.robustness(
        result.scenario,
        result.positions_m,
        position_error_m=POSITION_ERROR_M,
        phase_shifts_deg=result.phase_shifts_deg,
    )
    return 1 - found.mean / result.objective


def in_room(room: nt.Scenario) -> dict[str, float]:
    empty = room.replace(room=None)
    aimed, placed = nt.optimize(empty), nt.optimize(room)
    return {
        "for empty space": float(nt.evaluate(with_beams(room, "matched"), aimed.positions_m)),
        "the same with its best phases": float(nt.evaluate(room, aimed.positions_m)),
        **{f"fixed, {name}": rival.objective for name, rival in nt.baselines(room).items()},
        "movable": placed.objective,
        "movable, aimed delay": nt.optimize(with_beams(room, "delay")).objective,
        "share lost to position errors": lost_to_errors(placed),
        "the same in empty space": lost_to_errors(aimed),
    }


def with_turning(turning: nt.Scenario) -> dict[str, float]:
    still = turning.replace(array=turning.array.replace(turn=None))
    rivals = nt.baselines(turning)
    return {
        "fixed": max(rivals[name].objective for name in ("compact", "spread")),
        "fixed and turned": rivals["turned"].objective,
        "moved": nt.optimize(still).objective,
        "moved and turned": nt.optimize(turning).objective,
    }


def show(name: str, figures: dict[str, float]) -> None:
    print(name, *(f"  {label}: {value:.3f}" for label, value in figures.items()), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NfmaWarning)
    for name in ROOMS:
        show(name, in_room(room_cases()[name]))
    for name in ("square-16", "square-64", "rails-8", "cells-16", "users-4-gain", "users-4-rate"):
        scenario, _ = reference_cases()[name]
        results = nt.baselines(scenario) | {"movable": nt.optimize(scenario)}
        results["movable, analog"] = nt.optimize(with_beams(scenario, "analog"))
        show(name, {label: result.objective for label, result in results.items()})
    cells = room_cases()["turned-cells-16"]
    for kind in ("matched", "analog", "delay"):
        show(f"turned-cells-16, {kind}", with_turning(with_beams(cells, kind)))
