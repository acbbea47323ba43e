"""Figures of software radios and power meters. All are simulations.

python benchmarks/radio_figures.py rooms|power|refined|habits|sound|speed [--runs N] [--first SEED]
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

import nfma_calibration as rf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import radio_support as support

WANTED = 0.94  # of the runs


def rooms(seeds):
    ratios, sweeps = [], []
    for seed in seeds:
        ratio, report = support.radio_room_trial(seed)
        ratios.append(ratio)
        sweeps.append(report.sweeps)
        print(f"{seed}: {ratio:.3f}", [text[:40] for text in report.warnings], flush=True)
    good = np.array(ratios) >= 0.93
    print(
        f"{good.sum()} of {len(good)} at 0.93 or more; median {np.median(ratios):.3f}, "
        f"lowest {min(ratios):.3f}; at most {max(sweeps)} sweeps"
    )
    return good.mean() >= WANTED


def power(seeds):
    passed = True
    for name, options in (
        ("a power meter at one tone", {"one_tone": True}),
        ("magnitudes over the band", {"one_tone": False}),
        ("a radio without a reference", {"one_tone": False, "radio": True}),
    ):
        trials = [support.one_antenna_trial(seed, **options) for seed in seeds]
        losses, most = np.array([one[0] for one in trials]), max(one[1].sweeps for one in trials)
        print(
            f"{name}: {(losses <= 0.5).sum()} of {len(losses)} within 0.5 dB; median "
            f"{np.median(losses):.2f} dB, most {losses.max():.2f} dB; at most {most} captures",
            flush=True,
        )
        passed &= np.mean(losses <= 0.5) >= WANTED and most <= 200
    return passed


def refined(seeds):
    for habit in ("R2 phase", "R3 power"):
        ratios, leads, errors = np.transpose([support.refined_trial(habit, s) for s in seeds])
        print(
            f"{habit}: median {np.median(ratios):.2f} of optimize, lowest {ratios.min():.2f}; over "
            f"the better fixed array: median {np.median(leads):.1f} dB, least {leads.min():.1f} "
            f"dB; reported less true lead: median {np.median(errors):+.2f} dB"
        )
    return True


def outcome(name, seed, as_file):
    """If the habit is not named, `select` must deliver what it claims, or doubt that."""
    scan, said, habit = support.habit_trial(name, seed, as_file=as_file)
    if not any(support.NAMES[name[:2]] in text for text in said):
        if scan is None:
            return "misnamed"
        chosen = rf.select(scan, 8, min_spacing_m=0.04)
        true = habit.true / np.sqrt(np.mean(np.abs(habit.true) ** 2, 0))
        if chosen.phase_shifts_deg is None:
            return "misnamed"
        level = np.abs(np.exp(1j * np.radians(chosen.phase_shifts_deg[0])) @ true[[*chosen.sites]])
        if abs(level.min() / 8 / chosen.objective - 1) < 0.1:
            return "right"
        return "doubted" if any("cannot show" in text for text in chosen.warnings) else "wrong"
    return "named"


def habits(seeds):
    passed = True
    for name in support.HABITS:
        live, *files = (
            dict(Counter(outcome(name, seed, as_file) for seed in some))
            for as_file, some in ((False, seeds), (True, seeds[::2]), (True, seeds[1::2]))
        )
        print(
            f"{name:22} scans {live}; files of one wave {files[0]}, of rooms {files[1]}", flush=True
        )
        passed &= set(live) <= {"named", "right"}
    return passed


def sound(seeds):
    passed = True
    for snr_db in (10, 15, 25, 50):
        for as_file in (False, True):
            named = {
                (seed, habit)
                for seed in seeds
                for text in support.habit_trial("sound", seed, as_file=as_file, snr_db=snr_db)[1]
                for habit, words in support.NAMES.items()
                if words in text
            }
            print(f"{snr_db} dB, {'files' if as_file else 'scans'}: {sorted(named)}", flush=True)
            passed &= not named
    return passed


def speed(seeds):
    passed = True
    for tones, count in ((49, 1 << 16), (49, 1 << 20), (769, 1 << 16)):
        waveform = rf.Waveform(np.linspace(2.4425e9, 2.4575e9, tones), sample_rate_hz=20e6)
        rows = [
            support.received(waveform, taps, samples=count, offset_hz=25e3, ppm=10)
            for taps in ([0.3, 0.1j], [1])
        ]
        for samples in np.array(rows, np.complex64), rows[0].astype(np.complex64):
            seconds = []
            for _ in seeds:
                began = time.perf_counter()
                waveform.trace(samples)
                seconds.append(time.perf_counter() - began)
            ratio = np.median(seconds) / (count / waveform.sample_rate_hz)
            print(f"{tones} tones, samples of shape {samples.shape}: {ratio:.2f} of their duration")
            passed &= ratio < 1
    return passed


if __name__ == "__main__":
    figures = {figure.__name__: figure for figure in (rooms, power, refined, habits, sound, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=figures)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--first", type=int, default=1000, help="the first seed; keep it even")
    chosen = parser.parse_args()
    sys.exit(not figures[chosen.figure](range(chosen.first, chosen.first + chosen.runs)))
