"""Figures of `follow`, and of noticing change. All are simulations.

python benchmarks/follow_figures.py walks|still|changes [--runs N] [--first SEED] [--rig NAME]
"""

import argparse
import json
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from room_figures import NEAR_THE_BEST, RIGS, possible_level, support

import nfma_calibration as rf
import nfma_torch
from nfma_calibration.running.measured import best_shifts
from nfma_hardware import connect, example_rig

POSITIONS, MOST_SWEEPS, TOO_HIGH_DB = 8, 32, 1.0
EVENTS = ("passer-by", "leaves", "passer-by in an echo", "stays", "passer-by", "user steps")


def shown(trial):
    print(json.dumps(trial), flush=True)
    return trial


def walk_trial(name, seed, cache):
    rig = example_rig(name)
    first, *rooms = support.walked_rooms(seed, rig, positions=POSITIONS)
    meter, steps = support.instrument_in(first, rig, seed), []
    with connect(meter.stages.rig) as testbed:
        checks = rf.follow(testbed, meter, rf.run(testbed, meter, antennas=POSITIONS))
        for step, room in enumerate(rooms, 1):
            meter.user, began = room.users[0], time.process_time()
            report = next(checks)
            seconds, check = time.process_time() - began, report.check
            reached = support.true_level(room, meter, testbed, report.layout)
            key = {"rig": name, "walk": seed, "step": step}
            found = key | {
                "ratio": round(reached / possible_level(room, meter, rig, cache, key), 4),
                "lead_db": round(check.level_db - (check.standing_db or check.level_db), 2),
                "seconds": round(seconds, 1),
            }
            names = {"action", "sweeps", "travel_m", "mapped_afresh", "warnings"}
            steps.append(shown(found | check.model_dump(include=names)))
    return steps


def walks(arguments):
    """Ten steps of up to two wavelengths, each followed by one check."""
    steps = [
        step
        for seed in arguments.seeds
        for step in walk_trial(arguments.rig, seed, arguments.cache)
    ]
    ratios, sweeps, leads, seconds = (
        np.array([step[key] for step in steps]) for key in ("ratio", "sweeps", "lead_db", "seconds")
    )
    good = np.mean(ratios >= NEAR_THE_BEST)
    print(
        f"{good:.1%} of {len(steps)} steps at {NEAR_THE_BEST} or more; median "
        f"{np.median(ratios):.3f}, lowest {ratios.min():.3f}; sweeps: median "
        f"{np.median(sweeps):.0f}, most {sweeps.max()}; mapped afresh: "
        f"{sum(step['mapped_afresh'] for step in steps)}; median lead over standing antennas "
        f"{np.median(leads):.1f} dB, in {np.median(seconds):.1f} s; "
        f"{dict(Counter(step['action'] for step in steps))}"
    )
    return good >= 0.95 and (arguments.rig != "xy-stage" or np.median(sweeps) <= MOST_SWEEPS)


def still(arguments):
    """A hundred checks in each room, half a minute apart."""
    actions, rig = Counter(), example_rig(arguments.rig)
    for seed in arguments.seeds:
        meter = support.instrument_in(support.seeded_room(seed, rig), rig, seed)
        with connect(meter.stages.rig) as testbed:
            report = rf.run(testbed, meter, antennas=POSITIONS)
            checks = rf.follow(testbed, meter, report, interval_s=30)
            actions.update(shown(Counter(next(checks).check.action for _ in range(100))))
    print(dict(actions))
    return set(actions) == {"held"}


def change_trial(name, seed):
    rig, random = example_rig(name), np.random.default_rng([9, seed])
    room, stepped = support.walked_rooms(seed, rig, steps=1, positions=16)
    # The seeds go through the bands by fives, and through the blocked rooms by threes.
    event = EVENTS[random.integers(len(EVENTS))]
    start, length = random.integers(2, 145 if rig.virtual else 480), random.integers(3, 21)
    other = support.faded(room, rank=int(random.integers(1, 4)) if "echo" in event else 0)
    before, after = {"leaves": (other, room), "user steps": (room, stepped)}.get(
        event, (room, other)
    )
    end = start + length if "passer-by" in event else np.inf
    meter = support.instrument_in(room, rig, seed)
    heard = support.change_with_sweeps(meter, lambda n: after if start <= n < end else before)
    with connect(meter.stages.rig) as testbed:
        report = rf.run(testbed, meter)
        final = before if "passer-by" in event else heard[-1]
        own, excess = support.true_level(final, meter, testbed, report.layout), []
        for array, layout in nfma_torch.fixed_arrays(room).items():
            traces = support.true_traces(final, meter, testbed, layout.numpy())
            tuned = np.abs(np.exp(1j * best_shifts(traces)) @ traces).min() / len(traces)
            true_db = 20 * np.log10(own / tuned)
            excess.append(report.gains["movable"].level_db - report.gains[array].level_db - true_db)
    text = " ".join(report.warnings)
    return {
        "seed": seed,
        "event": event,
        "at": [int(start), int(length)],
        "too_high_db": round(max(excess), 2),
        "named": "the room changed" in text,
        "gave_up": "the leads do not hold" in text,
        "sweeps": report.sweeps,
        "warnings": report.warnings,
    }


def changes(arguments):
    """One event at a random sweep of each run. Passers-by stay for 3 to 20 sweeps."""
    trials = [shown(change_trial(arguments.rig, seed)) for seed in arguments.seeds]
    wrong = [one for one in trials if one["too_high_db"] > TOO_HIGH_DB]
    silent = [one["seed"] for one in wrong if not one["named"]]
    claimed = [one["too_high_db"] for one in trials if not one["gave_up"]]
    print(
        f"{sum(one['named'] for one in trials)} of {len(trials)} name the change; "
        f"{len(wrong)} leads are over {TOO_HIGH_DB} dB too high, without a warning: {silent}; "
        f"{len(claimed)} stand by their leads, which are at most {max(claimed):.2f} dB too high"
    )
    return not silent


if __name__ == "__main__":
    figures = {figure.__name__: figure for figure in (walks, still, changes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=figures)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first", type=int, default=3000, help="the first room's seed")
    parser.add_argument("--rig", choices=RIGS, default=RIGS[0])
    parser.add_argument("--cache", type=Path, help="keeps the best layouts between runs")
    chosen = parser.parse_args()
    chosen.seeds = range(chosen.first, chosen.first + chosen.runs)
    sys.exit(not figures[chosen.figure](chosen))
