"""The measured figures of docs/map.md. They need the reference material, by default in ../shared.

python benchmarks/room_figures.py traced|real|measured|reverberant|floor|probe [--shared FOLDER]
python benchmarks/room_figures.py rooms [--runs N] [--first SEED] [--rig NAME] [--cache FILE]
"""

import argparse
import json
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import nfma_calibration as rf
from nfma_hardware import connect, example_rig

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import room_support as support

RIGS = ("xy-stage", "eight-rails")
NEAR_THE_BEST = 0.93


def traced(arguments):
    scan, check = (
        rf.Scan.load(arguments.shared / f"traced/concrete-60-{name}.csv")
        for name in ("scan", "check")
    )
    band, passed = scan.frequencies_hz, True
    for seed in range(3):
        values = support.with_noise(scan.transmission * support.cable(band), seed=seed)
        room, seconds = timed_map(rf.Scan(band, scan.positions_m, values))
        true = check.transmission * support.cable(band)
        error = support.error_db(room.predict(check.positions_m), true)
        print(
            f"{len(room.scenario.users[0].paths)} paths; held out {room.error_db[0]:.1f} dB, "
            f"check sites {error:.1f} dB; {seconds:.1f} s"
        )
        passed &= error <= -30 and seconds < 20
    # The traced scan has 128 sites, so more come from its own map.
    times = []
    for count in (128, 1280):
        sites = rf.scattered_sites(example_rig("xy-stage"), count)[:, 0]
        times.append(timed_map(rf.Scan(band, sites, support.with_noise(room.predict(sites))))[1])
    print(f"ten times the sites take {times[1] / times[0]:.1f} times as long")
    return passed and times[1] < 11 * times[0]


def timed_map(scan):
    began = time.perf_counter()
    return rf.map_room(scan), time.perf_counter() - began


def real(arguments):
    passed = True
    for name in ("k-band-155mm.csv", "ku-band-250mm.csv", "x-band-192mm-original.txt"):
        scan = rf.Scan.load(arguments.shared / "measured" / name)
        for seed in range(arguments.runs or 3):
            room, true = support.mapped_from_a_fifth(scan, seed)
            print(
                f"{name}, draw {seed}: reported {room.error_db[0]:.1f} dB, true {true:.1f} dB, "
                f"{len(room.scenario.users[0].paths)} paths, predicts: {room.predicts}"
            )
            passed &= abs(room.error_db[0] - true) <= 3
    return passed


def three_errors(scan, sites, true):
    """The map; and its reported error, its true one, and that of plain interpolation."""
    room = rf.map_room(scan)
    found = room.predict(sites), support.plain_interpolation(scan, sites)
    return room, [room.error_db[0], *(support.error_db(one, true) for one in found)]


def summary(name, errors):
    reported, true, plain = np.transpose(errors)
    print(
        f"{name}: medians: reported {np.median(reported):.1f} dB, true {np.median(true):.1f} dB, "
        f"plain interpolation {np.median(plain):.1f} dB; as good as that in {sum(true <= plain)} "
        f"of {len(true)}; reported less true: {np.round(reported - true, 1).tolist()}",
        flush=True,
    )
    return np.median(true) <= np.median(plain) and abs(np.median(reported - true)) <= 2


def measured(arguments):
    passed = True
    for name in ("balder", "freja"):
        scan = rf.Scan.load(arguments.shared / f"measured/room-{name}.csv")
        splits = (support.split(scan, seed) for seed in range(arguments.runs or 8))
        passed &= summary(name, [three_errors(*one)[1] for one in splits])
    return passed


def reverberant(arguments):
    import nfma_torch

    band, passed = np.linspace(3.45e9, 3.55e9, 33), True
    for name, size_m in (("line", (2, 0)), ("plane", (0.35, 0.35)), ("wide plane", (0.6, 0.6))):
        errors, gaps = [], []
        for seed in range(arguments.runs or 4):
            field = support.reverberant(seed, band, direct=0.6 * (seed % 2))
            sites, others = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, 120, 2)) * size_m
            scan = rf.Scan(band, sites, support.with_noise(field(sites), seed=seed))
            room, found = three_errors(scan, others, support.with_noise(field(others), seed=99))
            with warnings.catch_warnings(action="ignore"):
                result = nfma_torch.optimize(room.scenario)
            gap = 20 * np.log10(support.delivered(room, result, field) / result.objective)
            errors.append(found)
            gaps.append(f"{gap:+.1f} dB in {result.solve_seconds:.0f} s" + "*" * room.predicts)
        passed &= summary(name, errors)
        print(f"  delivered less promised (* if it predicts): {', '.join(gaps)}", flush=True)
    return passed


def floor(arguments):
    errors = np.array([support.floor_trial(seed) for seed in range(arguments.runs or 10)])
    print(f"largest phase error: median {np.median(errors):.1f}, worst {errors.max():.1f} degrees")
    return errors.max() <= 5


def probe(arguments):
    for place in [(20, 80, 1.5), (30, 45, 10), (10, 100, 0.7)]:
        own, chosen, report = support.probe_trial(place)
        print(
            f"source at {place}: run is {20 * np.log10(own / chosen):+.2f} dB against select on "
            f"21 x 21 sites, after {report.sweeps} sweeps; warnings: {report.warnings}"
        )
    return True


def best_layout(room, rig, cache, key):
    """What `optimize` makes of the true paths and cables."""
    import nfma_torch

    known = map(json.loads, cache.read_text().splitlines()) if cache and cache.exists() else ()
    if found := next((one for one in known if one.items() >= key.items()), None):
        return found
    with warnings.catch_warnings(action="ignore"):
        result = nfma_torch.optimize(room, rig=rig)
    found = key | {
        name: getattr(result, name).tolist() for name in ("positions_m", "phase_shifts_deg")
    }
    if cache:
        with cache.open("a") as file:
            print(json.dumps(found), file=file)
    return found


def possible_level(score, room, meter, rig, cache, key):
    """That layout's level by the scorer, on the scale of `true_level`."""
    if not rig.virtual:
        room = room.replace(array=room.array.replace(cable_delays_s=meter.cable_delays_s))
    best = best_layout(room, rig, cache, key)
    traces = score["channel"](room.to_dict(), np.array(best["positions_m"]))[:, 0]
    traces = traces * np.exp(-2j * np.pi * np.outer(room.band.frequencies_hz, meter.cable_delays_s))
    possible = np.abs(traces @ np.exp(1j * np.radians(best["phase_shifts_deg"][0]))).min()
    return possible * np.mean(10 ** (meter.gains_db / 20)) / room.array.count


def room_trial(score, name, seed, cache):
    rig = example_rig(name)
    room = support.seeded_room(seed, rig)
    meter = support.instrument_in(room, rig, seed)
    began = time.process_time()
    with connect(meter.stages.rig) as testbed:
        report = rf.run(testbed, meter)
        seconds = time.process_time() - began
        reached = support.true_level(score, room, meter, testbed, report.layout)
    possible = possible_level(score, room, meter, rig, cache, {"rig": name, "seed": seed})
    fixed = max(gain.level_db for array, gain in report.gains.items() if array != "movable")
    return {
        "rig": name,
        "seed": seed,
        "ratio": round(reached / possible, 4),
        "sweeps": report.sweeps,
        "lead_db": round(report.gains["movable"].level_db - fixed, 2),
        "seconds": round(seconds, 1),
        "warnings": report.warnings,
    }


def rooms(arguments):
    score, trials = runpy.run_path(str(arguments.shared / "reference/score.py")), []
    names = [arguments.rig] if arguments.rig else RIGS
    for seed in range(arguments.first, arguments.first + (arguments.runs or 100)):
        for name in names:
            trials.append(room_trial(score, name, seed, arguments.cache))
            print(json.dumps(trials[-1]), flush=True)
    passed = True
    for name in names:
        own = [trial for trial in trials if trial["rig"] == name]
        ratios, sweeps, leads = (
            np.array([t[key] for t in own]) for key in ("ratio", "sweeps", "lead_db")
        )
        warned, good = np.array([bool(t["warnings"]) for t in own]), ratios >= NEAR_THE_BEST
        print(
            f"{name}: {good.sum()} of {len(own)} at {NEAR_THE_BEST} or more, "
            f"{(good & warned).sum()} of them with a warning; "
            f"{(~good & ~warned).sum()} below it without one; median "
            f"{np.median(ratios):.3f}, lowest {ratios.min():.3f}; sweeps: median "
            f"{np.median(sweeps):.0f}, most {sweeps.max()}; over the better fixed array: median "
            f"{np.median(leads):.1f} dB"
        )
        passed &= good.mean() >= 0.95 and (good | warned).all()
        passed &= name != "xy-stage" or sweeps.max() <= 200
    return passed


if __name__ == "__main__":
    figures = {
        figure.__name__: figure
        for figure in (traced, real, measured, reverberant, floor, probe, rooms)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=figures)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first", type=int, default=1000, help="the first room's seed")
    parser.add_argument("--rig", choices=RIGS)
    parser.add_argument("--cache", type=Path, help="keeps the best layouts between runs")
    chosen = parser.parse_args()
    sys.exit(not figures[chosen.figure](chosen))
