"""Commands that move and measure: scan and run."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfma_cli.common import (
    MEASURE,
    JsonOption,
    SeedOption,
    check_outputs,
    parse_numbers,
    print_json,
    print_rows,
    warn,
)
from nfma_cli.option_groups import with_option_groups
from nfma_cli.rf.bench import Bench
from nfma_cli.rf.options import (
    BackgroundOption,
    ConjugateOption,
    WanderOption,
    location_data,
    location_rows,
    parse_grid,
    time_left,
)
from nfma_cli.rig.options import (
    CalibrationOption,
    YesOption,
    confirm,
    homing_text,
    load_calibration,
    read_layout,
    turn_to_set,
)
from nfma_cli.scores import how_far_it_holds
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from nfma_calibration import Band, RunReport
    from nfma_calibration.scans.journal import Header
    from nfma_hardware import Rig

app = typer.Typer()

_GRID_HELP = "Sites along y and z, over each antenna's reach."


@app.command(rich_help_panel=MEASURE)
@with_option_groups
def scan(
    bench: Bench,
    output: Annotated[Path, typer.Option("--output", "-o", help="Scan file.")] = Path("scan.jsonl"),
    grid: Annotated[
        str | None, typer.Option(metavar="NYxNZ", help=f"{_GRID_HELP} Default: 5x5.")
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
    calibration_file: CalibrationOption = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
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

    with bench.open(rig, calibration, band) as (testbed, meter):
        if begun:
            check_resumable(begun, rig, meter, testbed.simulated)
        if not begun or len(begun.measured) < begun.total:
            what = f"The scan {'resumes' if begun else 'begins'}: {_tour_text(sites)}"
            what += ", there and back" * (both_ways and not begun) + "."
            confirm(testbed, _after_homing(rig, bool(begun or testbed.unknown), what), yes)
        try:
            with time_left("scanning") as progress:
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
                    )
        except BaseException as error:
            if output.exists() and not isinstance(error, InputError):
                warn(f"{output} keeps the points so far; add --resume to go on")
            raise
    warnings = [*warnings_of(calibration), *scan_warnings(result)]
    warn(*warnings)
    if as_json:
        sizes = {"points": len(result), "frequencies": len(result.frequencies_hz)}
        figures = {"drift_deg": result.drift_deg, "simulated": result.simulated}
        print_json({**sizes, **figures, "warnings": warnings, "advice": testbed.advice})
        return
    drift = "not measured" if result.drift_deg is None else f"{result.drift_deg:.1f} deg, removed"
    points = f"{len(result)}, each of {band_text(result.frequencies_hz)}"
    print_rows({"points": points, "instrument": result.instrument, "drift": drift})
    print(f"wrote {output}{' (simulated)' * result.simulated}")


@app.command(rich_help_panel=MEASURE)
@with_option_groups
def run(
    bench: Bench,
    scenario_file: Annotated[
        Path | None,
        typer.Option("--scenario", metavar="FILE", help="Gives band, count, spacing and a guess."),
    ] = None,
    antennas: Annotated[
        int | None, typer.Option(help="Positions of a virtual array; default 16.")
    ] = None,
    calibration_file: CalibrationOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Layout file: JSON, or a .csv table.")
    ] = None,
    grid: Annotated[str, typer.Option(metavar="NYxNZ", help=f"Coarse scan. {_GRID_HELP}")] = "5x5",
    save_scan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the scan, for `nfma map`.")
    ] = None,
    max_sweeps: Annotated[
        int | None,
        typer.Option(help="The most sweeps of a run in a room; 200 for a virtual array of 16."),
    ] = None,
    refinements: Annotated[
        int, typer.Option(min=0, max=20, help="The most moves made to improve on the first.")
    ] = 2,
    seed: SeedOption = 0,
    background: BackgroundOption = None,
    conjugate: ConjugateOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
    wander_mm: WanderOption = None,
) -> None:
    """Close the loop: home, scan, locate or map, optimise, move, and measure the gain."""
    import nfma_calibration as rf
    from nfma_calibration.running.loop import coarse_sites, scenario_for, sweep_budget
    from nfma_calibration.scans.journal import refuse_existing
    from nfma_calibration.scans.value import delay_range_m

    rig = bench.connection.rig()
    calibration = load_calibration(calibration_file, rig)
    scenario = rf.Scenario.load(scenario_file) if scenario_file else None
    inputs = [scenario_file, calibration_file, background, *bench.inputs]
    check_outputs([output, bench.connection.log], [*inputs, save_scan])
    check_outputs([save_scan], inputs)
    if save_scan:
        refuse_existing(save_scan)
    sites, wander_m = coarse_sites(rig, parse_grid(grid)), wander_mm and wander_mm / 1e3
    band = bench.band() or (scenario.band if scenario else None)
    with bench.open(rig, calibration, band, scenario) as (testbed, meter):
        count = scenario_for(rig, meter, scenario, antennas, wander_m).array.count
        budget = sweep_budget(len(rig.antennas), len(sites), count, max_sweeps)
        what = (
            f"A coarse scan follows: {_tour_text(sites)}.\nThe rig then forms two fixed arrays and "
            f"the optimised one, of {count} positions each, anywhere in its travel.\nAmong "
            f"reflections it also visits scattered sites, for at most {budget} sweeps in all."
        )
        confirm(testbed, _after_homing(rig, True, what), yes)
        with time_left("running") as progress:
            report = rf.run(
                testbed,
                meter,
                scenario,
                antennas=antennas,
                calibration=calibration,
                grid=parse_grid(grid),
                refinements=refinements,
                scan_path=save_scan,
                seed=seed,
                background=background,
                conjugate=conjugate,
                max_sweeps=max_sweeps,
                wander_m=wander_m,
                progress=progress,
            )
    warn(*report.warnings)
    if output:
        report.layout.save(output)
    holds = _holds(report)
    if as_json:
        names = "first_gain", "refinements", "proved_between_points", "map_error_db", "sweeps"
        figures = {name: getattr(report, name) for name in names}
        figures |= {"location": location_data(report.location), "layout": report.layout.to_dict()}
        figures["gains"] = {name: asdict(gain) for name, gain in report.gains.items()}
        figures |= {"warnings": report.warnings, "advice": testbed.advice}
        print_json({**figures, **holds, "simulated": report.simulated})
        return
    verified = "at the sweep's points only, not between them"
    if report.proved_between_points:
        verified = "on other frequencies than were fitted"
    rows = {"instrument": meter.description, **location_rows(report.location)}
    if not rig.virtual and len(meter.frequencies_hz) > 1:
        rows["delays"] = f"unambiguous within +-{delay_range_m(meter.frequencies_hz):.3g} m"
    if report.map_error_db is not None:
        rows["map"] = f"{report.map_error_db:.1f} dB of error at held-out sites, noise included"
    print_rows({**rows, "sweeps": report.sweeps, "gain verified": verified})
    print_leads(report)
    if "if_the_user_moves" in holds:
        print(f"By the map, {holds['if_the_user_moves']}.")
    _print_gains(report)
    print(f"wrote {output}" if output else "not saved; add -o layout.json to keep it")


def print_leads(report: "RunReport") -> None:
    def leads(figure: str) -> str:
        levels = {name: getattr(gain, figure) or 0.0 for name, gain in report.gains.items()}
        own = levels.pop("movable")
        return ", ".join(f"{own - level:+.2f} dB against {name}" for name, level in levels.items())

    if len(report.gains) == 1:
        return
    how = " (simulated)" * report.simulated
    print(f"Worst level{how}, each fixed array having its best phases: {leads('level_db')}")
    if report.gains["movable"].lasting_db is not None:
        print(f"Over the wander, by the map and not measured: {leads('lasting_db')}")


def _holds(report: "RunReport") -> dict[str, Any]:
    try:
        return how_far_it_holds(report.room, report.layout, "--wander-mm") if report.room else {}
    except InputError as error:  # the measurements stand without it
        warn(f"cannot tell how far the user may move, since no one map suits all antennas: {error}")
        return {}


def _print_gains(report: "RunReport") -> None:
    how = " (simulated)" * report.simulated
    print(f"Worst gain over the band in the closed loop{how}, over each array's own full gain:")
    rows = {"": "predicted  measured"}
    for name, gain in reversed(report.gains.items()):
        if name == "movable":
            first = f"{report.first_layout.objective:<9.4f}  {report.first_gain:.4f}"
            if report.map_error_db is not None:  # a map's objective is a level, and no fraction
                first = f"{'':<9}  {report.first_gain:.4f}"
            rows["  movable, by the model alone"] = first
        label = "movable, refined by measurement" if name == "movable" else f"fixed, {name}"
        rows[f"  {label}"] = f"{gain.predicted:<9.4f}  {gain.measured:.4f}"
    print_rows(rows)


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


def _tour_text(sites: Any) -> str:
    import numpy as np

    y, z = np.reshape(sites, (-1, 2)).T * 1e3
    return (
        f"{len(sites)} stops within y {y.min():.1f} to {y.max():.1f} mm "
        f"and z {z.min():.1f} to {z.max():.1f} mm"
    )


def _after_homing(rig: "Rig", homes: bool, what: str) -> str:
    return f"{homing_text(rig)}\n{what}" if homes and rig.homing_steps() else what
