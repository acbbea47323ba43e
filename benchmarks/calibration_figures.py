"""Figures of scans, locating and calibrating. All but `real` are simulations.

python benchmarks/calibration_figures.py locate|wall|grids|loop|kills|large [--runs N]
python benchmarks/calibration_figures.py real SCAN...
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import nfma_calibration as rf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import calibration_support as support
import wall_support

PUBLISHED = rf.Scenario.published().band.frequencies_hz


def locate(arguments):
    print("azimuth, elevation, distance: RMS error over the bound | coverage of 95% intervals")
    passed = True
    for band, distance in [
        (PUBLISHED, None),
        (PUBLISHED, 1),
        (PUBLISHED, 10),
        (support.BAND, None),
    ]:
        trials = [
            support.locate_trial(seed, band, distance) for seed in range(arguments.runs or 200)
        ]
        errors, covered, seconds = map(np.array, zip(*trials, strict=True))
        ratios, coverage = np.sqrt((errors**2).mean(0)), covered.mean(0)
        print(
            f"{len(band):3} frequencies, {distance or '1 to 10':>7} m: {ratios.round(2)} | "
            f"{coverage.round(3)} | slowest {seconds.max():.2f} s"
        )
        passed &= ratios.max() <= 1.5 and 0.9 <= coverage.min() <= coverage.max() <= 0.99
    return passed


def wall(arguments):
    print("good fits; their 95% intervals that hold azimuth, elevation, distance;")
    print("median half-width and error of azimuth; fits that warn of a reflection from behind")
    passed, seeds = True, range(arguments.runs or 300)
    clean = partial(wall_support.wall_scan, wall=False)
    for name, make in [
        ("a wall, 20 to 100 MHz", wall_support.wall_scan),
        ("a room, 20 to 100 MHz", wall_support.room_scan),
        ("no wall, 20 to 100 MHz", clean),
        ("no wall, 1 GHz", partial(clean, bandwidth_hz=1e9)),
    ]:
        scans = map(make, seeds)
        good = [(found, place) for scan, place in scans if (found := rf.locate(scan)).fits]
        coverage = np.mean([wall_support.covered(*trial) for trial in good], 0)
        width = np.median([1.96 * found.azimuth_std_deg for found, _ in good])
        error = np.median([abs(found.azimuth_deg - place[0]) for found, place in good])
        warned = sum("wall behind" in "".join(found.warnings) for found, _ in good)
        print(
            f"{name:24} {len(good)} of {len(seeds)}; {coverage.round(3)}; "
            f"{width:.4f}, {error:.4f} deg; {warned}"
        )
        passed &= coverage.min() >= 0.9 and not (name.startswith("no") and warned)
    return passed


def grids(arguments):
    print("scans; within 1 degree; of those, with no warning; off in silence; mean and slowest s")
    passed, runs = True, arguments.runs or 1000
    for name, seeds, options, needed in [
        ("one frequency to 4 GHz", range(1000, 1000 + runs), {}, 0),
        ("20 MHz, 30 dB", range(1000, 1000 + runs), {"bandwidth_hz": 20e6, "snr_db": 30}, 0.95),
    ]:
        trials = []
        for seed in seeds:
            began = time.process_time()
            error_deg, found = support.grid_trial(seed, **options)
            seconds = time.process_time() - began
            trials.append((error_deg <= 1, support.warns_of_its_direction(found), seconds))
        right, warned, seconds = map(np.array, zip(*trials, strict=True))
        silent = (~right & ~warned).sum()
        print(
            f"{name:24} {runs}; {right.sum()}; {(right & ~warned).sum()}; {silent}; "
            f"{seconds.mean():.2f}, {seconds.max():.1f}"
        )
        passed &= not silent and right.mean() >= needed
    return passed


def loop(arguments):
    trials = [support.loop_trial(seed, PUBLISHED) for seed in range(arguments.runs or 100)]
    print("true worst gain over the best possible: median, lowest, seeds at 0.98 or more")
    for name in trials[0]:
        ratios = np.array([trial[name] for trial in trials])
        print(f"{name:42} {np.median(ratios):.4f}  {ratios.min():.4f}  {(ratios >= 0.98).sum()}")
    return np.mean([trial["calibrated, run"] >= 0.98 for trial in trials]) >= 0.95


def kills(arguments):
    random, side, faults, left = np.random.default_rng(0), 10, 0, []
    with tempfile.TemporaryDirectory() as folder:
        whole = Path(folder, "whole.jsonl")
        subprocess.run(support.scan_command(whole, side), capture_output=True, check=True)
        for attempt in range(100 * (arguments.runs or 100)):
            path = Path(folder, f"{attempt}.jsonl")
            delay, growth = random.uniform([0, 0], [0.02, whole.stat().st_size])
            before, killed = support.killed_scan(path, side, delay, growth)
            if not killed:  # it had finished
                continue
            done = subprocess.run(support.scan_command(path, side), capture_output=True)
            after, scan = path.read_bytes(), rf.Scan.load(path)
            sites = sorted(map(tuple, scan.commanded_m.round(6).tolist()))
            faults += not (
                done.returncode == 0
                and after.startswith(before)
                and sorted(support.whole_points(after)) == [(n, 0) for n in range(side**2)]
                and sites == sorted(map(tuple, support.square(side, 0.51).round(6).tolist()))
                and rf.locate(scan).coherence > 0.99
            )
            left.append(len(support.whole_points(before)))
            if len(left) == (arguments.runs or 100):
                break
    print(
        f"{len(left)} kills, after {min(left)} to {max(left)} of {side**2} points "
        f"({len(set(left))} different counts): {faults} scans with a lost or doubled point"
    )
    return not faults


def large(arguments):
    import resource  # not on Windows

    scan = support.noisy_scan((30, 45, 3), support.square(50), np.linspace(58.92e9, 61.08e9, 401))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.csv")
        scan.to_csv(path)
        began = time.perf_counter()
        np.loadtxt(path, delimiter=",", skiprows=1)
        plain = time.perf_counter() - began
        command = [sys.executable, "-m", "nfma_cli", "locate", path, "--json"]
        began = time.perf_counter()
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        seconds, size = time.perf_counter() - began, path.stat().st_size
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    print(
        f"2500 x 401, {size / 1e6:.0f} MB: {seconds:.1f} s ({seconds / plain:.1f} times "
        f"numpy.loadtxt), {memory / 1e6:.0f} MB; distance {found['distance_m']:.4f} of 3 m"
    )
    return seconds < 10 and memory < 1e9 and abs(found["distance_m"] - 3) < 0.01


def real(arguments):
    for path in arguments.scans:
        scan = rf.Scan.load(path)
        chosen, found = rf.select(scan, 16, min_spacing_m=0.02, phase_only=True), rf.locate(scan)
        print(
            f"{path.name}: select {chosen.objective:.4f}, held out "
            f"{chosen.held_out_objective:.4f}; locate coherence {found.coherence:.3f}, "
            f"fit {found.grade}, misfit {found.misfit:.2f}, warnings of select {chosen.warnings}"
        )
    return bool(arguments.scans)


if __name__ == "__main__":
    figures = {
        figure.__name__: figure for figure in (locate, wall, grids, loop, kills, large, real)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=figures)
    parser.add_argument("scans", nargs="*", type=Path)
    parser.add_argument("--runs", type=int)
    chosen = parser.parse_args()
    sys.exit(not figures[chosen.figure](chosen))
