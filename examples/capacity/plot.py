"""Draw the cases of study.toml. Usage: python plot.py study.toml cases.csv capacity.png"""

import csv
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nfma_torch as nt

WAVELENGTH_M = 0.1
# The paper's fixed arrays are lines, half a wavelength apart. Its gains over them hold for squares
# of three wavelengths, and stand here by the number of paths.
LINE = [[WAVELENGTH_M * (number - 1.5) / 2, 0] for number in range(4)]
PAPER_SIDE, PAPER_GAINS = 3, {5: 0.294, 6: 0.303}
CURVES = {
    "objective": ("both ends move", "o-"),
    "array_only": ("one end moves", "D-"),
    "selection": ("selection, 4 of 8 at both ends", "s--"),
    "fixed_spread": ("fixed, spread over the regions", "v-."),
    "lines": ("fixed lines, as in the paper", "^:"),
}

study_file, cases_file, picture = sys.argv[1:]
rows = list(csv.DictReader(Path(cases_file).read_text("utf-8").splitlines()))
cases = list(nt.Study.load(study_file).cases())
for row in rows:
    scenario = nt.Scenario.from_dict(cases[int(row["case"]) - 1].scenario)
    row["lines"] = float(nt.evaluate(scenario, LINE, user_positions_m=LINE))

figure = Figure(figsize=(9, 4.4), layout="constrained")
for ax, (paths, paper_gain) in zip(figure.subplots(1, 2), PAPER_GAINS.items(), strict=True):
    own = [row for row in rows if int(row["fading.paths"]) == paths]
    sides = sorted({round(float(row["array.side_m"]) / WAVELENGTH_M) for row in own})
    values = {
        name: np.reshape([float(row[name]) for row in own], (len(sides), -1)) for name in CURVES
    }
    draws = len(own) // len(sides)
    for name, (label, style) in CURVES.items():
        errors = values[name].std(1, ddof=1) / np.sqrt(draws)
        ax.errorbar(sides, values[name].mean(1), errors, fmt=style, capsize=3, label=label)
    ours, lines = (values[name][sides.index(PAPER_SIDE)] for name in ("objective", "lines"))
    gain = ours.mean() / lines.mean() - 1
    error = np.std(ours - (1 + gain) * lines, ddof=1) / np.sqrt(draws) / lines.mean()
    star = lines.mean() * (1 + paper_gain)
    ax.plot(
        PAPER_SIDE, star, "k*", markersize=11, label="the paper's gain over the lines", zorder=3
    )
    result = f"ours {gain:+.1%} \N{PLUS-MINUS SIGN} {error:.1%}, the paper's {paper_gain:+.1%}"
    setting = f"{paths} paths, {own[0]['objective.transmit_snr_db']} dB, {draws} channels"
    ax.set_title(f"{setting}\nat {PAPER_SIDE}\N{GREEK SMALL LETTER LAMDA}: {result}", fontsize=10)
    ax.set(xlabel="side of both squares (wavelengths)", ylabel="capacity (bit/s/Hz)", xticks=sides)
    ax.grid(alpha=0.3)
    print(f"{setting}: {ours.mean():.2f} against {lines.mean():.2f} bit/s/Hz")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=9)
figure.savefig(picture, dpi=120)
