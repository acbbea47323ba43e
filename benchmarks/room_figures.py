"""Figures of the map, and of the loop in rooms. All but `real` and `measured` are simulations.

python benchmarks/room_figures.py concrete|reverberant|floor|probe
python benchmarks/room_figures.py rooms [--runs N] [--first SEED] [--rig NAME] [--cache FILE]
python benchmarks/room_figures.py real SCAN...
python benchmarks/room_figures.py measured BalderRIR.mat FrejaRIR.mat

docs/figures.md says where the files for the last two come from.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from room_cases import room_cases
from scipy.io import loadmat

import nfma_calibration as rf
from nfma_hardware import connect, example_rig

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import room_support as support

RIGS = ("xy-stage", "eight-rails")
NEAR_THE_BEST = 0.93
SOUND_SPEED, MICROPHONE_STEP_M = 343.0, 0.03


def concrete(arguments):
    room, stage, passed = room_cases()["concrete-60"].with_paths(), example_rig("xy-stage"), True
    band, others = room.band.frequencies_hz, np.random.default_rng(0).uniform(-0.25, 0.25, (32, 2))

    def field(sites):
        return support.field_of(room.users[0], sites, band) * support.cable(band)

    for seed, count in enumerate((128, 128, 128, 1280)):
        sites = rf.scattered_sites(stage, count)[:, 0]
        mapped, seconds = timed_map(
            rf.Scan(band, sites, support.with_noise(field(sites), seed=seed))
        )
        error = support.error_db(mapped.predict(others), field(others))
        print(
            f"{count} sites: {len(mapped.scenario.users[0].paths)} paths; held out "
            f"{mapped.error_db[0]:.1f} dB, other sites {error:.1f} dB; {seconds:.1f} s"
        )
        passed &= error <= -30
    return passed


def timed_map(scan):
    began = time.process_time()
    return rf.map_room(scan), time.process_time() - began


def real(arguments):
    passed = bool(arguments.files)
    for path in arguments.files:
        name, scan = path.name, rf.Scan.load(path)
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


def acoustic_scan(path):
    """Impulse responses on a line, from 2.8 to 3.2 kHz, as a radio scan of the same wavelengths."""
    out, hertz = loadmat(path, simplify_cells=True)["out"], np.linspace(2800, 3200, 129)
    traces = out["image"].T @ np.exp(-2j * np.pi * np.outer(np.arange(out["T"]) / out["fs"], hertz))
    sites = np.outer(np.arange(out["M"]) - (out["M"] - 1) / 2, [MICROPHONE_STEP_M, 0])
    return rf.Scan(hertz * support.C / SOUND_SPEED, sites, traces)


def measured(arguments):
    passed = bool(arguments.files)
    for path in arguments.files:
        scan = acoustic_scan(path)
        splits = (support.split(scan, seed) for seed in range(arguments.runs or 8))
        passed &= summary(path.name, [three_errors(*one)[1] for one in splits])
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


def possible_level(room, meter, rig, cache, key):
    """That layout's level, on the scale of `true_level`."""
    if not rig.virtual:
        room = room.replace(array=room.array.replace(cable_delays_s=meter.cable_delays_s))
    best = best_layout(room, rig, cache, key)
    traces = support.field_of(
        room.users[0], np.array(best["positions_m"]), room.band.frequencies_hz
    ).T
    traces = traces * np.exp(-2j * np.pi * np.outer(room.band.frequencies_hz, meter.cable_delays_s))
    possible = np.abs(traces @ np.exp(1j * np.radians(best["phase_shifts_deg"][0]))).min()
    return possible * np.mean(10 ** (meter.gains_db / 20)) / room.array.count


def room_trial(name, seed, cache):
    rig = example_rig(name)
    room = support.seeded_room(seed, rig)
    meter = support.instrument_in(room, rig, seed)
    began = time.process_time()
    with connect(meter.stages.rig) as testbed:
        report = rf.run(testbed, meter)
        seconds = time.process_time() - began
        reached = support.true_level(room, meter, testbed, report.layout)
    possible = possible_level(room, meter, rig, cache, {"rig": name, "seed": seed})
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
    trials = []
    names = [arguments.rig] if arguments.rig else RIGS
    for seed in range(arguments.first, arguments.first + (arguments.runs or 100)):
        for name in names:
            trials.append(room_trial(name, seed, arguments.cache))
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
        for figure in (concrete, real, measured, reverberant, floor, probe, rooms)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=figures)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first", type=int, default=2000, help="the first room's seed")
    parser.add_argument("--rig", choices=RIGS)
    parser.add_argument("--cache", type=Path, help="keeps the best layouts between runs")
    chosen = parser.parse_args()
    sys.exit(not figures[chosen.figure](chosen))
