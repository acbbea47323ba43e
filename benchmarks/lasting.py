"""Layouts for users who move. Times are CPU times.

Usage: python benchmarks/lasting.py rivals | others | mapped | draws | errors
"""

import math
import os
import sys
import warnings
from statistics import mean, median

os.environ.setdefault("OMP_NUM_THREADS", "1")

import torch
from room_cases import LAB, drawn_room, lasting_cases
from rooms import timed

import nfma_torch as nt
from nfma_core.scenario import LIGHT_SPEED, standing_still


def wandering(scenario: nt.Scenario, wavelengths: float) -> nt.Scenario:
    wander = [wavelengths * LIGHT_SPEED / scenario.band.centre_hz] * 3
    return scenario.replace(users=[user.replace(wander_m=wander) for user in scenario.users])


def rivals() -> None:
    """Three seeds. The first stands beside the fixed arrays: its mean, and its 10th percentile."""
    for name, scenario in lasting_cases().items():
        runs = (timed(nt.optimize, scenario, seed=seed) for seed in range(3))
        results, seconds = zip(*runs, strict=True)
        print(f"{name}: {[one.objective for one in results]}, in {median(seconds):.1f} s")
        print("  cross-validated:", [one.cross_validated for one in results])
        one_place = nt.optimize(standing_still(scenario))
        low = scenario.replace(objective=scenario.objective.replace(percentile=10))
        kept = [nt.evaluate(each, one_place) for each in (scenario, low)]
        print(f"  for one place: {one_place.objective:.3f}, keeps {kept[0]:.3f} ({kept[1]:.3f})")
        rows = {"auto": results[0]} | nt.baselines(scenario)
        for label, one in rows.items():
            print(f"  {label}: {one.objective:.3f} ({one.outcomes.quantile(0.1):.3f})", flush=True)


def others() -> None:
    """Rooms that the search was not tuned on, with a wander of two wavelengths."""
    ratios, leads = [], []
    for seed in range(100, 104):
        scenario = wandering(drawn_room(seed), 2)
        found, more = (nt.optimize(scenario, effort=effort).objective for effort in (1, 4))
        fixed = max(float(nt.evaluate(scenario, at)) for at in nt.fixed_arrays(scenario).values())
        ratios.append(found / more)
        leads.append(found / fixed)
    print(f"of effort 4: mean {mean(ratios):.4f}, lowest {min(ratios):.4f}")
    print(f"of the better fixed array: {min(leads):.3f} to {max(leads):.3f}")


def mapped() -> None:
    """The same kind of rooms without their paths' ends, as a map has them, by the true paths."""
    for wavelengths in (1, 4):
        errors_db = []
        for seed in (105, 108, 110, 111):
            true = wandering(drawn_room(seed), wavelengths).with_paths()
            users = [
                user.replace(paths=[path.replace(image_axes=None) for path in user.paths])
                for user in true.users
            ]
            result = nt.optimize(true.replace(users=users, objective={"draws": 128}), effort=0.3)
            delivered = float(nt.evaluate(true, result))
            errors_db.append(round(20 * math.log10(delivered / result.objective), 2))
        print(f"{wavelengths} wavelengths: over the promise {errors_db} dB")


def draws() -> None:
    """The time for ten times the draws, and for ten times the channels."""
    scenario = wandering(LAB, 1)
    few, many = (
        timed(nt.optimize, scenario.replace(objective={"draws": count}))[1] for count in (512, 5120)
    )
    print(f"5,120 draws over 512: {many / few:.1f}")
    steps = torch.rand((500, 1, 3), generator=torch.Generator().manual_seed(0)) - 0.5
    batch = nt.Paths.from_scenario(LAB).moved(steps, LAB.band.centre_hz)
    few, many = (timed(nt.optimize, LAB, paths=batch[:count])[1] for count in (50, 500))
    print(f"500 channels over 50: {many / few:.1f}")


def errors() -> None:
    """A layout for exact positions and one for the stage's errors, both under those errors."""
    plain = nt.optimize(LAB)
    for error_m in (0.0005, 0.0015, 0.003):
        wary = nt.optimize(LAB.replace(array=LAB.array.replace(position_error_m=error_m)))
        means = [
            nt.robustness(LAB, one, position_error_m=error_m, trials=4000).mean
            for one in (plain, wary)
        ]
        print(f"{1e3 * error_m:g} mm: {means[0]:.3f}, then {means[1]:.3f} ({wary.objective:.3f})")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NfmaWarning)
    commands = {command.__name__: command for command in (rivals, others, mapped, draws, errors)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
