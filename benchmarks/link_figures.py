"""The measured figures for both ends and for coupling. All are simulations.

python benchmarks/link_figures.py nec|batch

`nec` needs the program nec2c, which Debian and Ubuntu package under that name.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import nfma_torch as nt

WAVELENGTH_M, HERTZ = 299_792_458 / 3.5e9, (3.3e9, 3.5e9, 3.7e9)
LENGTH_M, RADIUS_M, SEGMENTS = 0.47 * WAVELENGTH_M, 0.001 * WAVELENGTH_M, 21
DIRECTIONS_DEG = [(0, 90), (30, 90), (-60, 90), (20, 60), (-40, 120)]
RADII, ANGLES_DEG = (0.5, 0.6, 0.75, 1, 1.5, 2.5), (0, 30, 60, 90)


def nec_solution(positions, volts, ground_m, hertz, direction=(0, 90)):
    """The feeds' currents, and the size of the far field. NEC's X, Y and Z are our y, z and x."""
    feed, cards = SEGMENTS // 2 + 1, ["CM", "CE"]
    for tag, (y, z) in enumerate(positions, 1):
        ends = [f"{y:.7f} {z + side * LENGTH_M / 2:.7f} {ground_m or 0:.7f}" for side in (-1, 1)]
        cards.append(f"GW {tag} {SEGMENTS} {' '.join(ends)} {RADIUS_M:.7f}")
    cards += ["GE 1", "GN 1", "EK"] if ground_m else ["GE 0", "EK"]
    cards += [f"LD 4 {tag} {feed} {feed} 50 0" for tag in range(1, len(positions) + 1)]
    cards += [f"FR 0 1 0 0 {hertz / 1e6} 0"]
    cards += [f"EX 0 {n} {feed} 0 {v.real:.7f} {v.imag:.7f}" for n, v in enumerate(volts, 1)]
    x, y, z = nt.user_position(*direction, 1).tolist()
    theta, phi = np.degrees([np.arccos(x), np.arctan2(z, y)])
    cards += [f"RP 0 1 1 1000 {theta:.5f} {phi:.5f} 0 0", "EN"]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "in").write_text("\n".join(cards) + "\n")
        subprocess.run(["nec2c", "-iin", "-oout"], cwd=folder, check=True, timeout=60)
        text = (Path(folder) / "out").read_text()

    def rows_after(title):
        rows = (line.split() for line in text.split(title)[1].splitlines())
        return [row for row in rows if len(row) > 9 and row[0].replace(".", "").isdecimal()]

    feeds = rows_after("CURRENTS AND LOCATION")[feed - 1 :: SEGMENTS][: len(positions)]
    field = rows_after("RADIATION PATTERNS")[0]
    currents = np.array([complex(float(row[6]), float(row[7])) for row in feeds])
    return currents, np.hypot(float(field[-4]), float(field[-2]))


def pair_table(ground_m):
    offsets = WAVELENGTH_M * np.outer(RADII, np.exp(1j * np.radians(ANGLES_DEG))).reshape(-1, 1)
    offsets = offsets.view(float)
    pairs = [
        [nec_solution([(0, 0), at], [1 + 0j], ground_m, f)[0] for f in HERTZ] for at in offsets
    ]
    s11, s21 = np.moveaxis([1, 0] - 100 * np.array(pairs), -1, 0)
    parts = {"s11_re": s11.real, "s11_im": s11.imag, "s21_re": s21.real, "s21_im": s21.imag}
    return nt.Coupling(offsets_m=offsets, frequencies_hz=HERTZ, **parts)


def nec():
    """The error of a steered beam's gain over one antenna's, in random arrays of 8 and 16."""
    worst = 0
    for ground_m in (None, WAVELENGTH_M / 4):
        dipoles = {"length_m": LENGTH_M, "radius_m": RADIUS_M, "ground_m": ground_m}
        models = {
            "none": {},
            "dipoles": {"dipoles": dipoles},
            "table": {"coupling": pair_table(ground_m)},
        }
        errors = {name: [] for name in models}
        for count, spacing in ((8, 0.5), (16, 0.5), (8, 0.75), (16, 1)):
            side_m, spacing_m = np.array([1.2 * np.sqrt(count), 1]) * spacing * WAVELENGTH_M
            positions = nt.Region.square(count, side_m, spacing_m).sample(1)[0].numpy()
            for hertz, direction in ((f, at) for f in HERTZ for at in DIRECTIONS_DEG):
                scenarios = {
                    (name, len(at)): steered(at, hertz, direction, keys)
                    for name, keys in models.items()
                    for at in (positions, positions[:1])
                }
                phases = nt.phase_shifts_deg(scenarios["none", count], positions)[0].deg2rad()
                whole = nec_solution(
                    positions, np.exp(1j * phases.numpy()), ground_m, hertz, direction
                )
                true = (
                    whole[1]
                    / count
                    / nec_solution([(0, 0)], [1 + 0j], ground_m, hertz, direction)[1]
                )
                for name in models:
                    ours, lone = (
                        nt.evaluate(scenarios[name, n], positions[:n]) for n in (count, 1)
                    )
                    errors[name].append(20 * np.log10(float(ours / lone) / true))
        rms = {name: np.sqrt(np.mean(np.square(some))) for name, some in errors.items()}
        print(
            "over ground:" if ground_m else "free space:",
            *(f"{n} {e:.2f} dB" for n, e in rms.items()),
        )
        worst = max(worst, rms["dipoles"], rms["table"])
    return worst < 0.2


def steered(positions, hertz, direction, keys):
    return nt.Scenario(
        band={"start_hz": hertz, "stop_hz": hertz, "subcarriers": 1},
        array={"boxes_m": positions.repeat(2, 1), "min_spacing_m": 1e-3, **keys},
        users=[{"azimuth_deg": direction[0], "elevation_deg": direction[1], "distance_m": 1e9}],
    )


def batch():
    """1,000 channels of the capacity study, of which `optimize` solves the first 30."""
    base = nt.Study.load(Path(__file__).parents[1] / "examples/capacity/study.toml").scenario
    rooms = [base.replace(fading=base.fading.replace(seed=seed)) for seed in range(1000)]
    paths, began = nt.Paths.from_scenario(rooms), time.perf_counter()
    found = nt.solve_rooms(base, paths).objective
    seconds = time.perf_counter() - began
    singles = [nt.optimize(room) for room in rooms[:30]]
    ratios = found[:30].numpy() / [one.objective for one in singles]
    faster = np.mean([one.solve_seconds for one in singles]) * len(rooms) / seconds
    print(
        f"{seconds:.0f} s, {faster:.0f} times as fast as optimize; {ratios.mean():.4f} of its "
        f"capacity, and at least {ratios.min():.4f}"
    )
    return ratios.mean() > 0.99


if __name__ == "__main__":
    figures = {"nec": nec, "batch": batch}
    if sys.argv[1:] not in [[name] for name in figures]:
        sys.exit(__doc__)
    sys.exit(not figures[sys.argv[1]]())
