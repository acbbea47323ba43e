"""Write a scan as a CSV table or as Touchstone files."""

from collections import Counter
from pathlib import Path

from nfma_calibration.scans.journal import refuse_existing
from nfma_calibration.scans.value import ScanData
from nfma_core.tables import write_table
from nfma_core.text import make_folder, write_file


def _site_columns(scan: ScanData) -> tuple[list[str], list[list[float]]]:
    header, rows = ["y_mm", "z_mm"], ((scan.positions_m * 1e3).round(6) + 0.0).tolist()
    if scan.antennas.any():
        header.append("antenna")
        rows = [[*row, antenna + 1] for row, antenna in zip(rows, scan.antennas, strict=True)]
    if scan.repeats == "all but one phase":
        header, rows = [*header, "phase_repeats"], [[*row, 0] for row in rows]
    if scan.simulated:
        return [*header, "simulated"], [[*row, 1] for row in rows]
    return header, rows


def write_csv(scan: ScanData, path: Path) -> None:
    refuse_existing(path)
    header, sites = _site_columns(scan)
    if len(set(map(tuple, sites))) < len(sites):
        header.append("visit")
        visits: Counter[tuple[float, ...]] = Counter()
        for site in sites:
            visits[tuple(site)] += 1
            site.append(visits[tuple(site)])
    rows = (
        [*site[:2], hertz, value.real, value.imag, *site[2:]]
        for site, trace in zip(sites, scan.transmission, strict=True)
        for hertz, value in zip(scan.frequencies_hz.tolist(), trace.tolist(), strict=True)
    )
    write_table(path, [*header[:2], "frequency_hz", "re", "im", *header[2:]], rows)


def write_touchstones(scan: ScanData, folder: Path) -> None:
    names = [f"site-{number:05}.s2p" for number in range(1, len(scan) + 1)]
    for name in ("index.csv", *names):
        refuse_existing(folder / name, "choose another folder")
    make_folder(folder)
    header, sites = _site_columns(scan)
    for name, site, trace in zip(names, sites, scan.transmission, strict=True):
        lines = [
            f"! y = {site[0]} mm, z = {site[1]} mm{', simulated' * scan.simulated}",
            "! Only S21 is known; the other parameters are written as 0.",
            "# Hz S RI R 50",
        ]
        for hertz, value in zip(scan.frequencies_hz.tolist(), trace.tolist(), strict=True):
            lines.append(f"{hertz!r} 0 0 {value.real!r} {value.imag!r} 0 0 0 0")
        write_file(folder / name, "\n".join(lines) + "\n")
    rows = ([name, *site] for name, site in zip(names, sites, strict=True))
    write_table(folder / "index.csv", ["file", *header], rows)
