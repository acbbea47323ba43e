"""Draw the means of study.toml. Usage: python plot.py means.csv sum-rate.png"""

import csv
import sys
from pathlib import Path

from matplotlib.figure import Figure

WAVELENGTH_M = 0.1
CURVES = {
    "objective": ("movable antennas", "o-"),
    "selection": ("antenna selection, 4 of 8", "s--"),
    "fixed_spread": ("fixed array, spread over the region", "v-."),
    "fixed_compact": ("fixed array, half a wavelength apart", "^:"),
}

means, picture = sys.argv[1:]
rows = list(csv.DictReader(Path(means).read_text("utf-8").splitlines()))
sides = [float(row["array.side_m"]) / WAVELENGTH_M for row in rows]

figure = Figure(figsize=(5.6, 4.2), layout="constrained")
ax = figure.subplots()
for name, (label, style) in CURVES.items():
    rates, errors = ([float(row[f"{name}_{part}"]) for row in rows] for part in ("mean", "stderr"))
    ax.errorbar(sides, rates, errors, fmt=style, capsize=3, label=label)
    print(f"{label}: {', '.join(f'{rate:.1f}' for rate in rates)}")
ax.set(
    xlabel="side of the square region (wavelengths)", ylabel="sum rate (bit/s/Hz)", ylim=(0, None)
)
ax.set_title(f"Mean and standard error of {rows[0]['count']} random channels", fontsize=10)
ax.grid(alpha=0.3)
ax.legend(loc="lower right")
figure.savefig(picture, dpi=130)
