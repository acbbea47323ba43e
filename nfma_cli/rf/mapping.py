"""The command that maps a room, and the pictures of a scan and its map."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfma_cli.common import MEASURE, JsonOption, check_outputs, print_json, print_rows, warn
from nfma_cli.rf.options import BackgroundOption, ConjugateOption, WanderOption, load_scan
from nfma_cli.rig.options import CalibrationOption, load_calibration
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nfma_calibration import RoomMap, Scenario

app = typer.Typer()


@app.command("map", rich_help_panel=MEASURE)
def map_room(
    scan_files: Annotated[
        list[Path], typer.Argument(metavar="SCAN...", help="A scan for each user.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Scenario file (TOML).")
    ] = None,
    antennas: Annotated[
        int | None, typer.Option(help="Positions of a virtual array; default 16.")
    ] = None,
    scenario_file: Annotated[
        Path | None,
        typer.Option("--scenario", metavar="FILE", help="Gives count, spacing and objective."),
    ] = None,
    calibration_file: CalibrationOption = None,
    background: BackgroundOption = None,
    conjugate: ConjugateOption = False,
    as_json: JsonOption = False,
    wander_mm: WanderOption = None,
) -> None:
    """Fit a room's paths to scattered sites, and write a scenario for `nfma optimize`."""
    import nfma_calibration as rf

    check_outputs([output], [*scan_files, scenario_file, calibration_file, background])
    base = rf.Scenario.load(scenario_file) if scenario_file else None
    calibration = load_calibration(calibration_file)
    scans = [load_scan(path, background, conjugate) for path in scan_files]
    with naming(scan_files[0]) if len(scans) == 1 else nullcontext():
        room = rf.map_room(
            scans,
            base,
            antennas=antennas,
            calibration=calibration,
            wander_m=wander_mm and wander_mm / 1e3,
        )
    warn(*room.warnings)
    if output:
        _save(room, output)
    if as_json:
        names = "error_db", "noise_db", "still", "held_out", "predicts", "simulated", "warnings"
        figures = {name: getattr(room, name) for name in names}
        print_json({**figures, "scenario": room.scenario.to_dict()})
        return
    for user, path in enumerate(scan_files):
        print_rows({"scan": f"{path}, {len(scans[user])} sites", **_rows(room, user)})
    print(f"The map {'predicts' if room.predicts else 'does NOT predict; see the warnings'}.")
    if room.simulated:
        print("These figures come from a simulated scan.")
    if calibration or scans[0].calibration:
        print("It holds for true positions, so give the same --calibration to `nfma move`.")
    print(f"wrote {output}" if output else "not saved; add -o room.toml to keep it")


def scan_figure(file: Path, frequency_hz: float | None, *, with_map: bool) -> "Figure":
    """For `nfma plot`."""
    import nfma_calibration as rf
    from nfma_calibration.fitting.scan_checks import scan_warnings
    from nfma_core.figures import new_figure

    try:
        scan = load_scan(file)
    except InputError as error:
        is_table = file.suffix.lower() == ".csv"
        raise InputError(f"{error}" + "\nfor a layout table, add --scenario" * is_table) from None
    figure, axes = new_figure(columns=2, rows=1 + 2 * with_map)
    with naming(file):
        room = rf.map_room(scan, _any_array()) if with_map else None
        warn(*(room.warnings if room else scan_warnings(scan)))
        if room:
            axes[-1].remove()
            rf.plot_map(room, scan, frequency_hz=frequency_hz, axes=axes[:-1])
        else:
            rf.plot_scan(scan, frequency_hz=frequency_hz, axes=axes)
    return figure


def _any_array() -> "Scenario":
    """The picture needs no array, but its verdict is for the usual one, which must fit any area."""
    from nfma_core.scenario import MIN_SPACING_M, Scenario

    usual = Scenario.published()
    return usual.replace(array=usual.array.replace(min_spacing_m=MIN_SPACING_M))


def _save(room: "RoomMap", path: Path) -> None:
    """The scenario, under a comment with its held-out error."""
    from nfma_core.documents import toml_text
    from nfma_core.text import write_file

    errors = ", ".join(f"{error:.1f}" for error in room.error_db)
    head = f"# A map{' of a simulation' * room.simulated}; error at held-out sites: {errors} dB.\n"
    write_file(path, head + toml_text(room.scenario.to_dict()))


def _rows(room: "RoomMap", user: int) -> dict[str, Any]:
    place, noise = room.scenario.users[user], room.noise_db[user]
    rows = {
        "paths": len(place.paths or ()),
        "first path": (
            f"azimuth {place.azimuth_deg:.2f} deg, elevation {place.elevation_deg:.2f} deg, "
            f"{place.distance_m:.3g} m"
        ),
        "error": f"{room.error_db[user]:.1f} dB at {room.held_out[user]} held-out sites",
        "noise": "unknown" if noise is None else f"{noise:.1f} dB, which that error includes",
    }
    if remainder := place.remainder:
        parts = [
            f"interpolated between {len(remainder.sites_m)} sites"
            if remainder.interpolation
            else "not interpolated"
        ]
        parts += [f"{len(remainder.shadows)} shadows"] if remainder.shadows else []
        rows["remainder"] = "; ".join([*parts, "antennas are placed on a cautious estimate"])
    if room.still[user]:
        rows["leakage"] = f"{room.still[user]:.1%} of the power does not change with position"
    return rows
