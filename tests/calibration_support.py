"""Independent references and seeded trials for the calibration tests and benchmarks."""

import json
import signal
import subprocess
import sys
import time

import numpy as np

import nfma_calibration as rf
from nfma_hardware import Rig, SimulatedRig, connect, example_rig

C = 299_792_458.0
BAND = np.linspace(58.92e9, 61.08e9, 33)
SOURCES = [(0, 90, 1.5), (40, 80, 2), (-35, 70, 1.5), (10, 50, 2.5), (-10, 125, 2)]


def user(azimuth, elevation, distance):
    return rf.User(azimuth_deg=azimuth, elevation_deg=elevation, distance_m=distance)


def square(count, side=0.5):
    line = np.linspace(-side / 2, side / 2, count)
    return np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)


def distances(place, sites):
    """From a source at (azimuth, elevation, distance) to sites given as y, z or as x, y, z."""
    azimuth, elevation = np.radians(place[:2])
    level = np.sin(elevation)
    towards = np.array([np.cos(azimuth) * level, np.sin(azimuth) * level, np.cos(elevation)])
    points = np.pad(sites, [(0, 0)] * (sites.ndim - 1) + [(3 - sites.shape[-1], 0)])
    return np.linalg.norm(place[2] * towards - points, axis=-1)


def wave(place, sites, band=BAND):
    lengths = distances(place, sites)[:, None]
    return place[2] / lengths * np.exp(-2j * np.pi * lengths * band / C)


def noisy_scan(place, sites, band=BAND, snr_db=20, seed=0):
    """One spherical wave behind a cable whose phase is random at every frequency."""
    random = np.random.default_rng(seed)
    clean = wave(place, sites, band) * np.exp(2j * np.pi * random.random(len(band)))
    noise = random.normal(size=(*clean.shape, 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / np.sqrt(2)
    return rf.Scan(band, sites, clean + noise)


def cramer_rao(place, sites, band=BAND, snr_db=20):
    """The least standard deviations of azimuth, elevation and distance.

    The 1 / distance law is taken as known, and the cable's response at each frequency as not.
    """
    field, slopes = wave(place, sites, band), []
    for step in 1e-6 * np.eye(3):
        slope = (wave(place + step, sites, band) - wave(place - step, sites, band)) / 2e-6
        slope -= field * (field.conj() * slope).sum(0) / (np.abs(field) ** 2).sum(0)
        slopes.append(slope.ravel())
    fisher = 2 * 10 ** (snr_db / 10) * (np.conj(slopes) @ np.transpose(slopes)).real
    return np.sqrt(np.diag(np.linalg.inv(fisher)))


def locate_trial(seed, band=BAND, distance=None):
    """The errors in units of the bound, whether the 95% intervals hold the truth, the seconds."""
    random = np.random.default_rng([1, seed])
    place = random.uniform([-60, 30, 1], [60, 150, 10])
    place[2] = distance or place[2]
    scan = noisy_scan(place, square(5), band, seed=seed)
    began = time.perf_counter()
    found = rf.locate(scan)
    seconds = time.perf_counter() - began
    errors = np.array([found.azimuth_deg, found.elevation_deg, found.distance_m]) - place
    spread = np.array([found.azimuth_std_deg, found.elevation_std_deg, found.distance_std_m])
    return errors / cramer_rao(place, square(5), band), np.abs(errors) < 1.96 * spread, seconds


def grid_trial(seed, bandwidth_hz=None, snr_db=None):
    """A clean scan on a regular grid: how far `locate` is off in degrees, and what it found.

    Carrier, grid, source and, unless given, bandwidth and SNR are drawn from the seed.
    """
    random = np.random.default_rng([4, seed])
    place = random.uniform([-60, 30, 1], [60, 150, 10])
    carrier = random.choice([3.5e9, 10e9, 28e9, 39e9, 60e9])
    y, z = (np.linspace(-0.5, 0.5, random.integers(3, 10)) for _ in "yz")
    sites = np.stack(np.meshgrid(y, z), -1).reshape(-1, 2) * random.uniform(0.1, 0.51)
    drawn = random.choice([0, 1e6, 5e6, 20e6, 100e6, 400e6, 1e9, 4e9])
    points, width = random.choice([3, 11, 51, 101]), drawn if bandwidth_hz is None else bandwidth_hz
    points = 1 if not width else points if bandwidth_hz is None else 51
    band = carrier + width * np.linspace(-0.5, 0.5, points)
    snr_db = random.uniform(15, 40) if snr_db is None else snr_db
    found = rf.locate(noisy_scan(place, sites, band, snr_db, seed))
    return max(abs(found.azimuth_deg - place[0]), abs(found.elevation_deg - place[1])), found


def warns_of_its_direction(found):
    return found.ambiguous or not found.fits or any("poorly fixed" in w for w in found.warnings)


def changed(rig, change):
    data = rig.to_dict()
    change(data)
    return Rig.from_dict(data)


def shared_rails():
    """Two rails with three carriages each."""

    def share(data):
        data["antennas"], data["home_order"] = data["antennas"][:6], ["lower", "middle"]
        del data["controllers"]["upper"]
        for number, antenna in enumerate(data["antennas"]):
            antenna["fixed_z_mm"] = 100 * (number // 3)
            antenna["y"]["origin_mm"] += 30 * (number % 3)

    return changed(example_rig("eight-rails"), share)


def flawed_rails(seed, band=BAND):
    """A function from a source's place to an instrument on one imperfect eight-rail rig."""
    random = np.random.default_rng([2, seed])
    errors = {
        "offsets_m": random.normal(0, 3e-4, (8, 3)),
        "scale": random.normal(0, 2e-3, (8, 2)) * [1, 0],
        "cable_delays_s": random.uniform(0, 0.02, 8) / C,
        "drift_deg_per_min": 2,
        "snr_db": 20,
    }

    def instrument(place):
        stages = SimulatedRig(example_rig("eight-rails"), backlash_mm=0.05)
        noise = int(random.integers(2**32))
        return rf.SimulatedInstrument(stages, user(*place), band, seed=noise, **errors)

    return instrument


def scan_with(instrument, columns=5, rows=5, **options):
    with connect(instrument.stages.rig) as testbed:
        return rf.scan(testbed, instrument, rf.grid_sites(testbed.rig, columns, rows), **options)


def blind(instrument):
    """The same sweeps and clock, with no way to the simulation's truth."""
    plain = rf.FunctionInstrument(lambda a, _: instrument.sweep(a), instrument.frequencies_hz)
    plain.now = instrument.now
    return plain


def true_gain(instrument, layout):
    """The worst gain of the antennas where they really stand, with the layout's phase shifts."""
    place = tuple(dict(instrument.user).values())
    lengths = distances(place, instrument.true_positions_m) + C * instrument.cable_delays_s
    phases = np.radians(np.add(layout.phase_shifts_deg[0], instrument.phases_deg))[:, None]
    phases = phases - 2 * np.pi * np.outer(lengths, instrument.frequencies_hz) / C
    return np.abs(np.exp(1j * phases).mean(0)).min()


def best_possible(instrument):
    """An upper bound on the worst gain with exactly matched weights, from the true errors.

    It is the band-edge gain if each antenna comes as near to a common phase as its rail allows.
    """
    y, z = np.meshgrid(np.linspace(-0.251, 0.251, 503), instrument.stages.rig.boxes_m[:, 2])
    points = np.stack([0 * y, y * (1 + instrument.scale[:, :1]), z], -1)
    lengths = distances(
        tuple(dict(instrument.user).values()), points + instrument.offsets_m[:, None]
    )
    lengths += C * instrument.cable_delays_s[:, None]
    phases = np.pi * np.ptp(instrument.frequencies_hz) / C * lengths
    centres, halves = (phases.max(1) + phases.min(1)) / 2, np.ptp(phases, axis=1) / 2
    apart = np.abs(np.angle(np.exp(1j * (centres - np.linspace(0, 2 * np.pi, 4001)[:, None]))))
    return np.cos(np.maximum(apart - halves, 0)).mean(1).max()


def loop_trial(seed, band=BAND, *, uncalibrated=True):
    """True worst gains over the best possible: with and without calibration and measuring."""
    import nfma_torch

    random, instrument_at = np.random.default_rng([3, seed]), flawed_rails(seed, band)
    rig, scans = example_rig("eight-rails"), []
    for place in SOURCES:  # the fit is told none of these
        instrument = instrument_at(place + random.uniform(-1, 1, 3) * [5, 5, 0.3])
        with connect(instrument.stages.rig) as testbed:
            scans.append(rf.scan(testbed, blind(instrument), rf.grid_sites(rig), both_ways=True))
    calibration = rf.calibrate(rig, scans)

    # Around the published user, mirrored at random.
    place = random.uniform([20, 45, 2], [50, 70, 10])
    place[:2] = random.choice([-1, 1], 2) * (place[:2] - [0, 90]) + [0, 90]
    turn = random.uniform(0, 2 * np.pi)
    off = 3 * np.array([np.cos(turn) / np.sin(np.radians(place[1])), np.sin(turn), 0])
    published = rf.Scenario.published(8)
    guess = published.replace(
        users=[user(*(place + off))], band=published.band.replace(subcarriers=len(band))
    )
    ratios = {}
    for name, used in [("calibrated", calibration), ("uncalibrated", None)][: 1 + uncalibrated]:
        instrument = instrument_at(place)
        stages, best = instrument.stages.rig, best_possible(instrument)
        with connect(used.correct_rig(stages) if used else stages) as testbed:
            report = rf.run(testbed, blind(instrument), guess, calibration=used)
            ratios[f"{name}, run"] = true_gain(instrument, report.layout) / best
            layouts = {"located, model weights": report.first_layout}
            if not used:
                layouts["first guess, no measuring"] = nfma_torch.optimize(
                    guess, rig=rig
                ).to_layout()
            for label, layout in layouts.items():
                testbed.move(layout.positions_m, keep_order=True)
                ratios[f"{name}, {label}"] = true_gain(instrument, layout) / best
    return ratios


def scan_command(path, side):
    options = f"--rig xy-stage --dry-run --grid {side}x{side} --band-ghz 59,61,101 --resume"
    return [sys.executable, "-m", "nfma_cli", "scan", *options.split(), "-o", str(path)]


def killed_scan(path, side, delay_s, growth=0):
    """Start a scan or resume it, kill it `delay_s` after its file grew, and give what is left."""
    size = growth + (path.stat().st_size if path.exists() else 0)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(scan_command(path, side), **quiet) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > size):
            time.sleep(0.001)
        time.sleep(delay_s)
        process.kill()
    return path.read_bytes(), process.returncode in (-getattr(signal, "SIGKILL", 9), 1)


def whole_points(data):
    """The stop and antenna of each complete line of a scan file, reference visits aside."""
    lines = [json.loads(line) for line in data.split(b"\n")[1:] if line.endswith(b"]}")]
    return [(line["stop"], line["antenna"]) for line in lines if line["stop"] is not None]


def assert_same_scan(scan, expected):
    def ordered(s):
        order = np.lexsort([s.transmission[:, 0].real.round(6), *s.positions_m.round(9).T])
        return s.frequencies_hz, s.positions_m[order], s.transmission[order], s.antennas[order]

    for found, wanted in zip(ordered(scan), ordered(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def run_with(inner, meter=None, **options):
    with connect(inner.stages.rig) as testbed:
        return rf.run(testbed, meter or inner, **options)
