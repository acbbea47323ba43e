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
    "turned": "fixed, turned",
    "turned_delay": "turned, true time delay",
}
_MEANINGS = {
    "min-gain": "worst gain, as a fraction of M",
    "min-rate": "worst user's rate in bit/s/Hz",
    "sum-rate": "sum of the users' rates in bit/s/Hz",
}


def rivals_of(
    scenario: "Scenario", objective: float, method: str | None, seed: int, effort: float = 1
) -> dict[str, Any]:
    """What antennas that cannot move reach, and the cure if they beat this objective."""
    from nfma_torch.studies.baselines import advice_on_losing, affordable_baselines

    found = affordable_baselines(scenario, seed, effort)
    rivals = {name: rival.objective for name, rival in found.items()}
    return {"baselines": rivals, "advice": advice_on_losing(scenario, objective, method, rivals)}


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
    from nfma_torch.line_of_sight.problem import beyond_the_paper

    value, bound = figures["objective"], figures["upper_bound"]
    is_gain = scenario.objective.kind == "min-gain"
    rows = {"objective": f"{value:.6f} ({_MEANINGS[scenario.objective.kind]})"}
    if turn := figures.get("turn_deg"):
        rows["turn"] = turn_text(turn)
    if "with_best_phases" in figures:
        rows["with best phases"] = f"{figures['with_best_phases']:.6f}"
    if "compact" not in figures["baselines"]:
        rows["fixed arrays"] = "not compared at this size; nfma_torch.baselines does that"
    for name, rival in figures["baselines"].items():
        tuned = " with its best phases" * (scenario.beam_kind in ("matched", "analog"))
        tuned = " with its best delays" if name.endswith("delay") else tuned
        rows[RIVALS[name]] = f"{rival:.6f}{tuned}{_lead(value, rival, is_gain)}"
    if figures["advice"]:
        rows["advice"] = figures["advice"]
    is_for_matched = not beyond_the_paper(scenario)
    rows["upper bound"] = f"{bound:.6f}" + " for matched beams" * is_for_matched
    if scenario.has_paths:
        rows["upper bound"] += " (proven, but loose in most rooms)"
    elif figures.get("feasible", True):
        best = "the best possible" + " with those" * is_for_matched
        rows["upper bound"] += f" (so within {max(0, 1 - value / bound):.3%} of {best})"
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
