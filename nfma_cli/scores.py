"""The figures that stand beside a layout's objective, and how they are printed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

    from nfma_core.layout import Layout
    from nfma_core.scenario import Scenario
    from nfma_torch import Result
    from nfma_torch.scoring import Placed

RIVALS = {
    "compact": "fixed, compact",
    "spread": "fixed, spread",
    "selection": "antenna selection",
    "delay": "fixed, true time delay",
    "turned": "fixed, turned",
    "turned_delay": "turned, true time delay",
    "random": "a random layout",
    "array_only": "only the array moves",
    "users_only": "only the users move",
}
_MEANINGS = {
    "min-gain": "worst gain, as a fraction of M",
    "min-rate": "worst user's rate in bit/s/Hz",
    "sum-rate": "sum of the users' rates in bit/s/Hz",
    "capacity": "capacity in bit/s/Hz",
}


def rivals_of(
    scenario: "Scenario", objective: float, method: str | None, found: Mapping[str, "Result"]
) -> dict[str, Any]:
    """What antennas that cannot move reach, and the cure if they beat this objective."""
    from nfma_torch.studies.baselines import advice_on_losing

    rivals = {name: rival.objective for name, rival in found.items()}
    figures = {"baselines": rivals, "advice": advice_on_losing(scenario, objective, method, rivals)}
    drawn = {
        name: over_draws(one.outcomes) for name, one in found.items() if one.outcomes is not None
    }
    return figures | ({"baselines_over_draws": drawn} if drawn else {})


def over_draws(outcomes: "Tensor") -> dict[str, float]:
    low = float(outcomes.quantile(0.1))
    return {"draws": len(outcomes), "mean": float(outcomes.mean()), "tenth_percentile": low}


def how_far_it_holds(
    scenario: "Scenario", layout: "Result | Layout", key: str = "wander_m"
) -> dict[str, Any]:
    """In a room, how far the users may step before the layout's lead is gone."""
    from nfma_core.scenario import widest_wander_m
    from nfma_torch.solvers.leads import break_even

    if not (found := break_even(scenario, layout.positions_m, layout.turn_deg)):
        return {}
    if not found.step_m:  # there is no lead to lose
        return {"break_even_step_m": 0.0}
    wanders, is_gain = widest_wander_m(scenario) > 0, scenario.objective.kind == "min-gain"
    cure = "for users who move " + (f"further, widen {key}" if wanders else f"that far, set {key}")
    if math.isinf(found.step_m):
        lead = _lead_size(found.value, found.fixed, is_gain).lstrip("+")
        text = f"a step of {_mm(found.longest_m)} leaves {lead} of lead"
    else:
        text = f"a step of about {_mm(found.step_m)} ends the lead"
    step = None if math.isinf(found.step_m) else found.step_m
    return {
        "break_even_step_m": step,
        "if_the_user_moves": f"{text} over the better fixed array; {cure}",
    }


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
    value, is_gain = figures["objective"], scenario.objective.kind == "min-gain"
    rows = {"objective": f"{value:.6f} ({_MEANINGS[scenario.objective.kind]})"}
    if own := figures.get("over_draws"):
        rows |= _rows_over_draws(scenario, own)
    if (unseen := figures.get("cross_validated")) is not None:
        fixed = max(figures["baselines"][name] for name in ("compact", "spread"))
        rows["cross-validated"] = (
            f"{unseen:.6f} to expect at other places, which is "
            f"{_lead_size(unseen, fixed, is_gain)} against the better fixed array"
        )
    if turn := figures.get("turn_deg"):
        rows["turn"] = turn_text(turn)
    if "with_best_phases" in figures:
        rows["with best phases"] = f"{figures['with_best_phases']:.6f}"
    if "compact" not in figures["baselines"]:
        rows["fixed arrays"] = "not compared at this size; nfma_torch.baselines does that"
    for name, rival in figures["baselines"].items():
        tuned = " with its best phases" * (scenario.beam_kind in ("matched", "analog"))
        tuned = " with its best delays" if name.endswith("delay") else tuned
        if drawn := figures.get("baselines_over_draws", {}).get(name):
            tuned += _spread_text(scenario, drawn, figures["over_draws"]["draws"])
        rows[RIVALS[name]] = f"{rival:.6f}{tuned}{_lead(value, rival, is_gain)}"
    if "if_the_user_moves" in figures:
        rows["if the user moves"] = figures["if_the_user_moves"]
    if figures["advice"]:
        rows["advice"] = figures["advice"]
    if figures.get("notes"):
        rows["note"] = " ".join(figures["notes"])
    rows["upper bound"] = _bound_text(scenario, figures)
    if errors := figures.get("with_errors"):
        rows["with errors"] = f"{errors['mean']:.6f}"
        if errors["trials"] > 1:
            rows["with errors"] += (
                f" on average; 95% of {errors['trials']} simulated trials "
                f"reach {errors['fifth_percentile']:.6f}"
            )
    return rows


def verdict_of(scenario: "Scenario", figures: dict[str, Any]) -> list[str]:
    """The objective, and the lead over the better fixed array and over the best rival of all."""
    value, rivals, kind = figures["objective"], figures["baselines"], scenario.objective.kind
    lines = [f"The layout reaches {value:.4f} ({_MEANINGS[kind]})."]
    if "compact" in rivals:
        fixed, best = max("compact", "spread", key=rivals.get), max(rivals, key=rivals.get)
        lead, least = (_lead_size(value, rivals[one], kind == "min-gain") for one in (fixed, best))
        lines.append(
            f"That is {lead} against the better fixed grid"
            + f", and {least} against the best rival ({RIVALS[best]})" * (best != fixed)
            + "."
        )
    said = {"Advice": figures["advice"], "If the user moves": figures.get("if_the_user_moves")}
    return lines + [f"{label}: {text}." for label, text in said.items() if text]


def proven(bound: float | None) -> float | None:
    """JSON has no infinity."""
    return None if bound == math.inf else bound


def _bound_text(scenario: "Scenario", figures: dict[str, Any]) -> str:
    from nfma_torch.line_of_sight.problem import beyond_the_paper

    if (bound := figures["upper_bound"]) is None:
        return "none is proven for coupled antennas"
    is_for_matched = not beyond_the_paper(scenario)
    text = f"{bound:.6f}" + " for matched beams" * is_for_matched
    if scenario.has_paths:
        return text + " (proven, but loose in most rooms)"
    if not figures.get("feasible", True):
        return text
    best = "the best possible" + " with those" * is_for_matched
    return text + f" (so within {max(0, 1 - figures['objective'] / bound):.3%} of {best})"


def turn_text(turn_deg: Sequence[float]) -> str:
    pan, tilt, roll = turn_deg
    return f"pan {pan:z.2f}, tilt {tilt:z.2f} and roll {roll:z.2f} degrees"


def _rows_over_draws(scenario: "Scenario", own: dict[str, float]) -> dict[str, str]:
    from nfma_core.scenario import has_places, widest_wander_m

    percentile = scenario.objective.percentile
    is_drawn = widest_wander_m(scenario) or scenario.array.position_error_m
    over = "draws that no search saw" if is_drawn else "places"
    over += ", round the given places" * bool(is_drawn and has_places(scenario))
    what = "the mean" if percentile is None else f"percentile {percentile:g}"
    rows = {
        "which is": f"{what} over {own['draws']} {over}",
        "mean": f"{own['mean']:.6f}",
        "10th percentile": f"{own['tenth_percentile']:.6f}",
    }
    if percentile in (None, 10):
        del rows["10th percentile" if percentile else "mean"]
    return rows


def _spread_text(scenario: "Scenario", drawn: dict[str, float], usual_draws: int) -> str:
    mean = f"mean {drawn['mean']:.3f}, " * (scenario.objective.percentile is not None)
    fewer = f", in {drawn['draws']} draws" * (drawn["draws"] != usual_draws)
    return f" ({mean}10th percentile {drawn['tenth_percentile']:.3f}{fewer})"


def _lead(value: float, rival: float, is_gain: bool) -> str:
    is_known = value * rival or not is_gain
    return f"; this layout has {_lead_size(value, rival, is_gain)}" if is_known else ""


def _lead_size(value: float, rival: float, is_gain: bool) -> str:
    if not is_gain:
        return f"{value - rival:+z.2f} bit/s/Hz"
    return f"{20 * math.log10(value / max(rival, 1e-30)):+z.1f} dB"


def _mm(metres: float) -> str:
    return f"{float(f'{1e3 * metres:.2g}'):g} mm"
