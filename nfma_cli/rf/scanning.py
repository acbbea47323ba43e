"""The command that moves and measures: scan."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfma_cli.common import (
    MEASURE,
    JsonOption,
    check_outputs,
    parse_numbers,
    print_json,
    print_rows,
    warn,
)
from nfma_cli.option_groups import with_option_groups
from nfma_cli.report.page import ReportOption, reporting
from nfma_cli.report.pictures import show_scan, showing_sweeps
from nfma_cli.rf.bench import Bench
from nfma_cli.rf.options import (
    GRID_HELP,
    NoCheckOption,
    after_homing,
    parse_grid,
    time_left,
    tour_text,
)
from nfma_cli.rig.options import (
    CalibrationOption,
    YesOption,
    confirm,
    load_calibration,
    read_layout,
    turn_to_set,
)
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from nfma_calibration import Band
    from nfma_calibration.scans.journal import Header
    from nfma_hardware import Rig

app = typer.Typer()


@app.command(rich_help_panel=MEASURE)
@with_option_groups
def scan(
    bench: Bench,
    output: Annotated[Path, typer.Option("--output", "-o", help="Scan file.")] = Path("scan.jsonl"),
    grid: Annotated[
        str | None, typer.Option(metavar="NYxNZ", help=f"{GRID_HELP} Default: 5x5.")
    ] = None,
    scatter: Annotated[
        int | None,
        typer.Option(metavar="N", help="In place of a grid: irregular stops, for a map."),
    ] = None,
    y_mm: Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="Limit the sites.")] = None,
    z_mm: Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="Limit the sites.")] = None,
    sites_file: Annotated[
        Path | None,
        typer.Option(
            "--sites", metavar="FILE", help="Visit these: a CSV of y_mm,z_mm, or a layout."
        ),
    ] = None,
    both_ways: Annotated[
        bool, typer.Option("--both-ways", help="Repeat the tour backwards, to show backlash.")
    ] = False,
    reference_every: Annotated[
        int, typer.Option(min=0, help="Stops between visits to the reference site; 0 for none.")
    ] = 20,
    resume: Annotated[bool, typer.Option("--resume", help="Home, and finish this scan.")] = False,
    no_check: NoCheckOption = False,
    calibration_file: CalibrationOption = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Measure at a grid, a scatter or a list of sites. Each point is saved before moving on."""
    import nfma_calibration as rf
    from nfma_calibration.calibration_file import warnings_of
    from nfma_calibration.fitting.scan_checks import scan_warnings
    from nfma_calibration.running.scanner import RESUME_CURE, check_resumable
    from nfma_calibration.scans import journal
    from nfma_calibration.scans.value import band_text

    rig = bench.connection.rig()
    calibration = load_calibration(calibration_file, rig)
    band, described = bench.band(), bool(grid or scatter or y_mm or z_mm or sites_file)
    sites, begun = _sites(rig, grid, scatter, y_mm, z_mm, sites_file), None
    # A scan that was cut off before it made its file starts afresh from the same command.
    if resume and (output.exists() or not described):
        begun = journal.read(output)
        _check_same_job(output, begun.header, sites if described else None, calibration)
        sites, calibration = begun.header.stops_m, begun.header.calibration
        band = band or _band_of(begun.header)
    else:
        journal.refuse_existing(output, RESUME_CURE)
        if output.suffix.lower() == ".csv":
            raise InputError(f"{output}: name the scan .jsonl; `nfma export` then makes a CSV file")
    check_outputs([bench.connection.log], [output, sites_file, calibration_file, *bench.inputs])
    check_outputs([] if begun else [output], [])

    inputs, outputs = [sites_file, calibration_file, *bench.inputs], [output, bench.connection.log]
    with reporting(report, f"nfma scan {output.name}", inputs, outputs) as page:
        with bench.open(rig, calibration, band) as (testbed, meter):
            if begun:
                check_resumable(begun, rig, meter, testbed.simulated)
            if not begun or len(begun.measured) < begun.total:
                what = f"The scan {'resumes' if begun else 'begins'}: {tour_text(sites)}"
                what += ", there and back" * (both_ways and not begun) + "."
                confirm(testbed, after_homing(rig, bool(begun or testbed.unknown), what), yes)
            page.simulated = testbed.simulated or meter.simulated
            try:
                with time_left("scanning") as bar, showing_sweeps(page, meter):
                    progress = page.beside(bar)
                    if begun:
                        result = rf.resume_scan(testbed, meter, output, progress=progress)
                    else:
                        result = rf.scan(
                            testbed,
                            meter,
                            sites,
                            path=output,
                            both_ways=both_ways,
                            reference_every=reference_every,
                            calibration=calibration,
                            progress=progress,
                            check=not no_check,
                        )
            except BaseException as error:
                if output.exists() and not isinstance(error, InputError):
                    warn(f"{output} keeps the points so far; add --resume to go on")
                raise
        warnings = [*warnings_of(calibration), *scan_warnings(result)]
        warn(*warnings)
        drift = (
            "not measured" if result.drift_deg is None else f"{result.drift_deg:.1f} deg, removed"
        )
        points = f"{len(result)}, each of {band_text(result.frequencies_hz)}"
        rows = {"points": points, "instrument": result.instrument, "drift": drift}
        page.rows = rows | {"repeats": result.repeats or "not known"}
        page.verdict = [f"All {len(result)} points are measured, and saved in {output}."]
        show_scan(page, result)
        if as_json:
            sizes = {"points": len(result), "frequencies": len(result.frequencies_hz)}
            figures = {
                name: getattr(result, name) for name in ("drift_deg", "repeats", "simulated")
            }
            print_json({**sizes, **figures, "warnings": warnings, "advice": testbed.advice})
        else:
            print_rows(page.rows)
            print(f"wrote {output}{' (simulated)' * result.simulated}")


def _sites(
    rig: "Rig",
    grid: str | None,
    scatter: int | None,
    y_mm: str | None,
    z_mm: str | None,
    file: Path | None,
) -> Any:
    from nfma_calibration import grid_sites, scattered_sites
    from nfma_hardware import within_reach

    if scatter is not None and (grid or file):
        raise InputError("give only one of --scatter, --grid and --sites")
    if file is None:
        ranges = {}
        for axis, text in (("y", y_mm), ("z", z_mm)):
            if text:
                low, high = parse_numbers(text, f"--{axis}-mm", "-100,100")
                ranges[f"{axis}_m"] = low / 1e3, high / 1e3
        if scatter is not None:
            return scattered_sites(rig, scatter, y_m=ranges.get("y_m"), z_m=ranges.get("z_m"))
        columns, rows = parse_grid(grid or "5x5")
        return grid_sites(rig, columns, rows, **ranges)
    if grid or y_mm or z_mm:
        raise InputError("give either --sites or a grid, not both")
    layout = read_layout(file)
    if turn := turn_to_set(layout):
        warn(f"{file}: {turn}; the rig cannot do that")
    sites = layout.positions_m
    with naming(file):
        within_reach(rig, sites)
    return sites


def _check_same_job(path: Path, header: "Header", sites: Any, calibration: object) -> None:
    import numpy as np

    def places(values: Any) -> set[tuple[float, ...]]:
        return set(map(tuple, np.reshape(values, (-1, 2)).round(9).tolist()))

    if sites is not None and places(sites) != places(header.stops_m):
        raise InputError(f"{path}: was begun with other sites; leave them out to resume it")
    if calibration not in (None, header.calibration):
        raise InputError(f"{path}: was not begun with this calibration; leave it out to resume")


def _band_of(header: "Header") -> "Band":
    from nfma_calibration import Band

    hertz = header.frequencies_hz
    return Band(start_hz=hertz[0], stop_hz=hertz[-1], subcarriers=len(hertz))
