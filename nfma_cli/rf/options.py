"""Options that the commands for measuring share, and how they print a location."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfma_cli.common import parse_numbers, progress_bar
from nfma_cli.rig.options import homing_text
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from nfma_calibration import Band, Location, Scan, User
    from nfma_hardware import Rig

GRID_HELP = "Sites along y and z, over each antenna's reach."
_PROGRESS_EVERY_S = 10
_GRADES = {
    "good": "good",
    "rough": "rough: one wave dominates, among others",
    "none": "none: the location may be far off",
}

ScanArgument = Annotated[
    Path,
    typer.Argument(
        metavar="SCAN", help="Scan file, table, index of Touchstone or SigMF files, .npz or .mat."
    ),
]
BackgroundOption = Annotated[
    Path | None,
    typer.Option(
        "--background",
        metavar="FILE",
        help="Subtract this trace or scan, measured with the source's antenna taken off.",
    ),
]
WanderOption = Annotated[
    float | None,
    typer.Option(min=0, max=1e5, help="The user may be so far off; the layout is for all of that."),
]
NoCheckOption = Annotated[
    bool, typer.Option("--no-check", help="Leave out the check of the instrument at the start.")
]
ConjugateOption = Annotated[
    bool, typer.Option("--conjugate", help="Flip the phases, for data that follow exp(+jkr).")
]


def option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def parse_band(text: str) -> "Band":
    from nfma_core.scenario import Scenario

    start, stop, points = parse_numbers(text, "--band-ghz", "58.92,61.08,201")
    with naming("--band-ghz"):
        band = Scenario.published().band
        return band.replace(start_hz=start * 1e9, stop_hz=stop * 1e9, subcarriers=points)


def parse_grid(text: str) -> tuple[int, int]:
    columns, rows = parse_numbers(text, "--grid", "5x5")
    if columns % 1 or rows % 1:
        raise InputError(f"--grid {text}: give the numbers of sites along y and z, like 5x5")
    return int(columns), int(rows)


def parse_source(text: str) -> "User":
    from nfma_core.scenario import Scenario

    azimuth, elevation, distance = parse_numbers(text, "--source", "30,45,10")
    user = Scenario.published().users[0]
    with naming("--source"):
        return user.replace(azimuth_deg=azimuth, elevation_deg=elevation, distance_m=distance)


def load_scan(
    path: Path,
    background: Path | None = None,
    conjugate: bool = False,
    *,
    remove_drift: bool = True,
) -> "Scan":
    """Read a scan, and say how it was read."""
    from nfma_calibration import Scan

    scan = Scan.load(path, remove_drift=remove_drift, background=background, conjugate=conjugate)
    for note in scan.notes:
        print(f"note: {path}: {note}", file=sys.stderr)
    return scan


@contextmanager
def time_left(label: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    first: list[float] = []  # the pace counts from the first report, after homing
    shown = -math.inf

    def line(fraction: float) -> None:
        nonlocal shown
        now = time.monotonic()
        first[:] = first or (now, fraction)
        if fraction > first[1] and now - shown > _PROGRESS_EVERY_S:
            shown, left = now, (now - first[0]) * (1 - fraction) / (fraction - first[1])
            print(f"{label}: {fraction:.0%}, about {left:.0f} s left", file=sys.stderr)

    with progress_bar(label) as bar:
        yield bar if sys.stderr.isatty() else line


def location_rows(location: "Location") -> dict[str, str]:
    def within(std: float | None) -> str:
        return f" +- {1.96 * std:.2g}" if std and location.fits else ""

    digits, distance = 4 if location.fits else 1, "unknown"
    if location.distance_m:
        distance = f"{location.distance_m:.{max(digits, 2)}f}{within(location.distance_std_m)} m"
    azimuth = f"{location.azimuth_deg:.{digits}f}{within(location.azimuth_std_deg)} deg"
    rows = {
        "azimuth": azimuth + " (95%)" * location.fits,
        "elevation": f"{location.elevation_deg:.{digits}f}{within(location.elevation_std_deg)} deg",
        "distance": distance,
    }
    if location.fits:
        rows["intervals"] = "cover the noise; errors of the rig or its calibration come on top"
    rows["fit"] = _GRADES[location.grade] + ", but ambiguous" * (
        location.fits and location.ambiguous
    )
    rows["coherence"] = f"{location.coherence:.4f} (1 is a perfect fit)"
    if location.reflected:
        rows["reflected"] = f"{location.reflected:.0%} of the power, set aside"
    return rows


def location_data(location: "Location") -> dict[str, Any]:
    """For JSON, which has no infinity."""
    return {name: None if value == math.inf else value for name, value in asdict(location).items()}


def tour_text(sites: Any) -> str:
    import numpy as np

    y, z = np.reshape(sites, (-1, 2)).T * 1e3
    return (
        f"{len(sites)} stops within y {y.min():.1f} to {y.max():.1f} mm "
        f"and z {z.min():.1f} to {z.max():.1f} mm"
    )


def after_homing(rig: "Rig", homes: bool, what: str) -> str:
    return f"{homing_text(rig)}\n{what}" if homes and rig.homing_steps() else what
