"""Layouts for users who move. Times are CPU times.

Usage: python benchmarks/lasting.py reference FOLDER
       python benchmarks/lasting.py others | mapped | draws | errors

FOLDER holds scenarios and their best-known.json, beside the scorer score_more.py in its parent.
"""

import json
import math
import os
import runpy
import sys
import warnings
from pathlib import Path
from statistics import mean, median

os.environ.setdefault("OMP_NUM_THREADS", "1")

import torch
from room_cases import drawn_room
from rooms import timed

import nfma_torch as nt
from nfma_core.scenario import LIGHT_SPEED, standing_still

DEMO = nt.Scenario(
    band=nt.Band(start_hz=27.8e9, stop_hz=28.2e9, subcarriers=33),
    array=nt.Array(antennas=8, side_m=0.3, min_spacing_m=0.0054),
    users=[nt.User(azimuth_deg=20, elevation_deg=100, distance_m=4.5)],
    room=nt.Room(size_m=(7, 5, 2.9), origin_m=(0.5, 2.1, 1.6), reflection=(0, *[-0.5] * 5)),
)


def wandering(scenario: nt.Scenario, wavelengths: float) -> nt.Scenario:
    wander = [wavelengths * LIGHT_SPEED / scenario.band.centre_hz] * 3
    return scenario.replace(users=[user.replace(wander_m=wander) for user in scenario.users])


def reference(folder: str) -> None:
    """Five seeds, by the independent scorer."""
    judge = runpy.run_path(str(Path(folder).parent / "score_more.py"))["judge"]
    for name, known in json.loads(Path(folder, "best-known.json").read_text()).items():
        scenario = nt.Scenario.load(Path(folder, f"{name}.toml"))
        results, seconds = zip(
            *(timed(nt.optimize, scenario, seed=s) for s in range(5)), strict=True
        )
        scores = [judge(scenario.to_dict(), one.to_layout().to_dict())[0] for one in results]
        error = max(
            abs(one.objective / score - 1) for one, score in zip(results, scores, strict=True)
        )
        print(
            f"{name}: known {known:g}, scored {min(scores):.4f} to {max(scores):.4f}, reported "
            f"within {error:.2%}, {median(seconds):.1f} s and at most {max(seconds):.1f} s"
        )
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
    scenario = wandering(DEMO, 1)
    few, many = (
        timed(nt.optimize, scenario.replace(objective={"draws": count}))[1] for count in (512, 5120)
    )
    print(f"5,120 draws over 512: {many / few:.1f}")
    steps = torch.rand((500, 1, 3), generator=torch.Generator().manual_seed(0)) - 0.5
    batch = nt.Paths.from_scenario(DEMO).moved(steps, DEMO.band.centre_hz)
    few, many = (timed(nt.optimize, DEMO, paths=batch[:count])[1] for count in (50, 500))
    print(f"500 channels over 50: {many / few:.1f}")


def errors() -> None:
    """A layout for exact positions and one for the stage's errors, both under those errors."""
    plain = nt.optimize(DEMO)
    for error_m in (0.0005, 0.0015, 0.003):
        wary = nt.optimize(DEMO.replace(array=DEMO.array.replace(position_error_m=error_m)))
        means = [
            nt.robustness(DEMO, one, position_error_m=error_m, trials=4000).mean
            for one in (plain, wary)
        ]
        print(f"{1e3 * error_m:g} mm: {means[0]:.3f}, then {means[1]:.3f} ({wary.objective:.3f})")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NfmaWarning)
    commands = {command.__name__: command for command in (reference, others, mapped, draws, errors)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
