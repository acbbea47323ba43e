"""The figures that stand beside a layout's objective, and how they are printed."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nfma_core.scenario import Scenario
    from nfma_torch.scoring import Placed

RIVALS = {
    "compact": "fixed, compact",
    "spread": "fixed, spread",
    "selection": "antenna selection",
    "delay": "fixed, true time delay",
}
_MEANINGS = {
    "min-gain": "worst gain, as a fraction of M",
    "min-rate": "worst user's rate in bit/s/Hz",
    "sum-rate": "sum of the users' rates in bit/s/Hz",
}
# Antennas x subcarriers x users. Past it, scoring true time delay would take longer than solving.
_MOST_COMPARED = 10**7


def rivals_of(scenario: "Scenario", seed: int) -> dict[str, Any]:
    """What antennas that cannot move reach; in the paper's setting, only with true time delay."""
    from nfma_torch.line_of_sight.problem import beyond_the_paper
    from nfma_torch.studies.baselines import baselines, true_time_delay

    rivals = {}
    if beyond_the_paper(scenario):
        rivals = baselines(scenario, seed=seed)
    elif scenario.array.count * scenario.band.subcarriers * len(scenario.users) <= _MOST_COMPARED:
        rivals = {"delay": true_time_delay(scenario)}
    return {"baselines": {name: rival.objective for name, rival in rivals.items()}}


def with_errors(
    scenario: "Scenario", layout: "Placed", error_mm: float, bits: int | None, seed: int
) -> dict[str, Any]:
    from nfma_torch import robustness

    if not (error_mm or bits):
        return {}
    found = robustness(
        scenario, layout, position_error_m=error_mm / 1e3, phase_bits=bits, seed=seed
    )
    return {"with_errors": asdict(found)}


def rows_of(scenario: "Scenario", figures: dict[str, Any]) -> dict[str, str]:
    value, bound = figures["objective"], figures["upper_bound"]
    is_gain = scenario.objective.kind == "min-gain"
    rows = {"objective": f"{value:.6f} ({_MEANINGS[scenario.objective.kind]})"}
    if turn := figures.get("turn_deg"):
        rows["turn"] = turn_text(turn)
    if "with_best_phases" in figures:
        rows["with best phases"] = f"{figures['with_best_phases']:.6f}"
    for name, rival in figures.get("baselines", {}).items():
        is_phased = name != "delay" and scenario.beam_kind in ("matched", "analog")
        rows[RIVALS[name]] = (
            f"{rival:.6f}{' with its best phases' * is_phased}{_lead(value, rival, is_gain)}"
        )
    rows["upper bound"] = f"{bound:.6f}"
    if scenario.has_paths:
        rows["upper bound"] += " (proven, but loose in most rooms)"
    elif figures.get("feasible", True):
        rows["upper bound"] += f" (so within {max(0, 1 - value / bound):.3%} of the best possible)"
    if errors := figures.get("with_errors"):
        rows["with errors"] = f"{errors['mean']:.6f}"
        if errors["trials"] > 1:
            rows["with errors"] += (
                f" on average; 95% of {errors['trials']} simulated trials "
                f"reach {errors['fifth_percentile']:.6f}"
            )
    return rows


def turn_text(turn_deg: Sequence[float]) -> str:
    pan, tilt, roll = turn_deg
    return f"pan {pan:z.2f}, tilt {tilt:z.2f} and roll {roll:z.2f} degrees"


def _lead(value: float, rival: float, is_gain: bool) -> str:
    if not is_gain:
        return f"; this layout has {value - rival:+z.2f} bit/s/Hz"
    return f"; this layout has {20 * math.log10(value / rival):+z.1f} dB" if value * rival else ""
