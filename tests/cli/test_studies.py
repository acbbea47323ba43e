import csv
from pathlib import Path

import pytest

from nfma_torch.studies import reproduce


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def test_reproduce_writes_figures_that_agree_with_each_other(nfma, monkeypatch):
    monkeypatch.setattr(reproduce, "_SIZES", (4, 6))
    assert nfma("reproduce", "--quick", "--seeds", 2, "--out", "paper").code == 0
    for name in ("fig2", "fig3", "fig4"):
        assert Path(f"paper/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"paper/{name}.pdf").read_bytes().startswith(b"%PDF")
    runs, curves = rows_of("paper/runs.csv"), rows_of("paper/fig3.csv")
    assert (len(runs), len(curves), len(rows_of("paper/fig4.csv"))) == (20, 2 * 7 * 257, 4)
    last = {(r["antennas"], r["method"]): r["worst_gain"] for r in rows_of("paper/fig2.csv")}
    for run in runs[:10]:
        key = run["antennas"], run["method"]
        gains = [float(r["gain"]) for r in curves if (r["antennas"], r["method"]) == key]
        assert min(gains) == pytest.approx(float(run["worst_gain"]))
        assert key[1] not in ("sv", "sgda") or last[key] == run["worst_gain"]


@pytest.mark.parametrize(
    ("arguments", "labels"),
    [
        ("layout.json", ["y (mm)", "fraction of M", "azimuth (degrees)", "distance (m)"]),
        ("layout.csv --scenario scenario.toml --kind elevation", ["elevation (degrees)"]),
        ("scan.csv", ["amplitude (dB)", "phase (degrees)"]),
    ],
)
def test_plot_draws_layouts_and_scans(nfma, arguments, labels):
    nfma("init")
    for name in ("layout.json", "layout.csv"):
        nfma("optimize", "scenario.toml", "-o", name)
    rows = [f"{y},{z},{f}e9,1,{y}" for y in (0, 5) for z in (0, 5) for f in (20, 21)]
    Path("scan.csv").write_text("\n".join(["y_mm,z_mm,frequency_hz,re,im", *rows]))
    assert nfma("plot", *arguments.split(), "-o", "picture.svg").code == 0
    picture = Path("picture.svg").read_text(encoding="utf-8")
    assert [label for label in labels if label not in picture] == []
