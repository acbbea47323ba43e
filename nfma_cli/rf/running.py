"""The closed loop as a command: run."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfma_cli.common import (
    MEASURE,
    JsonOption,
    SeedOption,
    check_outputs,
    print_json,
    print_rows,
    warn,
)
from nfma_cli.option_groups import with_option_groups
from nfma_cli.report.page import Page, ReportOption, reporting
from nfma_cli.report.pictures import show_placed, showing_sweeps
from nfma_cli.rf.bench import Bench
from nfma_cli.rf.options import (
    GRID_HELP,
    BackgroundOption,
    ConjugateOption,
    NoCheckOption,
    WanderOption,
    after_homing,
    location_data,
    location_rows,
    parse_grid,
    time_left,
    tour_text,
)
from nfma_cli.rig.options import (
    CalibrationOption,
    YesOption,
    confirm,
    load_calibration,
)
from nfma_cli.scores import RIVALS, how_far_it_holds
from nfma_core.errors import InputError

if TYPE_CHECKING:
    from nfma_calibration import Instrument, RunReport
    from nfma_hardware import Rig, Testbed

app = typer.Typer()


@dataclass(frozen=True, kw_only=True)
class Loop:
    """The options of a run."""

    bench: Bench
    scenario_file: Annotated[
        Path | None,
        typer.Option("--scenario", metavar="FILE", help="Gives band, count, spacing and a guess."),
    ] = None
    antennas: Annotated[
        int | None, typer.Option(help="Positions of a virtual array; default 16.")
    ] = None
    calibration_file: CalibrationOption = None
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Layout file: JSON, or a .csv table.")
    ] = None
    grid: Annotated[str, typer.Option(metavar="NYxNZ", help=f"Coarse scan. {GRID_HELP}")] = "5x5"
    save_scan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the scan, for `nfma map`.")
    ] = None
    max_sweeps: Annotated[
        int | None,
        typer.Option(help="The most sweeps of a run in a room; 200 or 300 for a virtual array."),
    ] = None
    refinements: Annotated[
        int, typer.Option(min=0, max=20, help="The most moves made to improve on the first.")
    ] = 2
    seed: SeedOption = 0
    background: BackgroundOption = None
    conjugate: ConjugateOption = False
    no_check: NoCheckOption = False
    yes: YesOption = False
    as_json: JsonOption = False
    wander_mm: WanderOption = None
    report: ReportOption = None

    @property
    def inputs(self) -> list[Path | None]:
        return [self.scenario_file, self.calibration_file, self.background, *self.bench.inputs]

    def page(self, title: str, journal: Path | None = None) -> AbstractContextManager[Page]:
        outputs = self.output, self.save_scan, self.bench.connection.log, journal
        return reporting(self.report, title, self.inputs, outputs)

    @contextmanager
    def run(
        self, page: Page, afterwards: str = "", journal: Path | None = None
    ) -> Iterator[tuple["Testbed", "Instrument", "RunReport"]]:
        """Ask once, for the run and for what comes `afterwards`. The bench then stays open."""
        import nfma_calibration as rf
        from nfma_calibration.running.budget import sweep_budget
        from nfma_calibration.running.loop import coarse_sites, scenario_for
        from nfma_calibration.scans.journal import refuse_existing

        bench, rig, grid = self.bench, self.bench.connection.rig(), parse_grid(self.grid)
        calibration = load_calibration(self.calibration_file, rig)
        scenario = rf.Scenario.load(self.scenario_file) if self.scenario_file else None
        check_outputs([self.output, bench.connection.log], [*self.inputs, self.save_scan, journal])
        check_outputs([self.save_scan], [*self.inputs, journal])
        if self.save_scan:
            refuse_existing(self.save_scan)
        sites, wander_m = coarse_sites(rig, grid), self.wander_mm and self.wander_mm / 1e3
        band = bench.band() or (scenario.band if scenario else None)
        with bench.open(rig, calibration, band, scenario) as (testbed, meter):
            count = scenario_for(rig, meter, scenario, self.antennas, wander_m).array.count
            budget = sweep_budget(
                len(rig.antennas), len(sites), count, self.max_sweeps, meter.frequencies_hz
            )
            what = (
                f"A coarse scan follows: {tour_text(sites)}.\nThe rig then forms two fixed arrays "
                f"and the optimised one, of {count} positions each, anywhere in its travel.\nAmong "
                f"reflections it also visits scattered sites, for at most {budget} sweeps in all"
                + ", or twice that if the room changes"
                * (self.max_sweeps is None)
            )
            confirm(testbed, after_homing(rig, True, f"{what}.{afterwards}"), self.yes)
            page.simulated = testbed.simulated or meter.simulated
            with time_left("running") as progress, showing_sweeps(page, meter):
                report = rf.run(
                    testbed,
                    meter,
                    scenario,
                    antennas=self.antennas,
                    calibration=calibration,
                    grid=grid,
                    refinements=self.refinements,
                    scan_path=self.save_scan,
                    seed=self.seed,
                    background=self.background,
                    conjugate=self.conjugate,
                    max_sweeps=self.max_sweeps,
                    wander_m=wander_m,
                    progress=page.beside(progress),
                    check=not self.no_check,
                )
                show_run(page, report, testbed.rig, meter)
            warn(*report.warnings)
            if self.output:
                report.layout.save(self.output)
            yield testbed, meter, report


@app.command(rich_help_panel=MEASURE)
@with_option_groups
def run(loop: Loop) -> None:
    """Close the loop: home, scan, locate or map, optimise, move, and measure the gain."""
    with loop.page("nfma run") as page:
        with loop.run(page) as (testbed, _, report):
            output = loop.output
        holds = _holds(report)
        moving = [f"By the map, {text}."] if (text := holds.get("if_the_user_moves")) else []
        page.verdict = [*page.verdict, *moving]
        if loop.as_json:
            names = "first_gain", "refinements", "proved_between_points", "map_error_db", "sweeps"
            figures = {name: getattr(report, name) for name in (*names, "warnings", "notes")}
            location = report.location and location_data(report.location)
            figures |= {"location": location, "layout": report.layout.to_dict()}
            figures["gains"] = {name: asdict(gain) for name, gain in report.gains.items()}
            print_json(figures | holds | {"advice": testbed.advice, "simulated": report.simulated})
            return
        print_rows(page.rows)
        for line in leads_of(report) + moving:
            print(line)
        if report.location and len(report.layout.positions_m) > 1:  # else each gain is 1
            _print_gains(report)
        print(f"wrote {output}" if output else "not saved; add -o layout.json to keep it")


def show_run(page: Page, report: "RunReport", rig: "Rig", meter: "Instrument") -> None:
    page.rows, page.simulated = _rows_of(report, rig, meter), report.simulated
    level = (
        f"The worst level is {report.gains['movable'].level_db:+.2f} dB against the scan's mean."
    )
    page.verdict = leads_of(report) or [level]
    table = [["array", "worst level", "gain", "predicted"]]
    for name, gain in report.gains.items():
        gains = [f"{gain.measured:.4f}", f"{gain.predicted:.4f}"] if report.location else []
        table.append([RIVALS.get(name, name), f"{gain.level_db:+.2f} dB", *gains])
    page.table = [row[: len(table[-1])] for row in table]
    if page.path:
        show_placed(page, report)


def _rows_of(report: "RunReport", rig: "Rig", meter: "Instrument") -> dict[str, object]:
    from nfma_calibration.scans.value import delay_range_m

    verified = "at the sweep's points only, not between them"
    if report.proved_between_points:
        verified = "on other frequencies than were fitted"
    rows = {
        "instrument": meter.description,
        **(location_rows(report.location) if report.location else {}),
    }
    if not report.location:
        level_db = report.gains["movable"].level_db
        rows["method"] = f"{report.layout.method}; no map, and no phase shifts"
        rows["worst level"] = f"{level_db:+.2f} dB against the scan's mean, measured anew"
    elif not rig.virtual and len(meter.frequencies_hz) > 1:
        rows["delays"] = f"unambiguous within +-{delay_range_m(meter.frequencies_hz):.3g} m"
    if report.map_error_db is not None:
        rows["map"] = f"{report.map_error_db:.1f} dB of error at held-out sites, noise included"
    if report.notes:
        rows["note"] = " ".join(report.notes)
    return {**rows, "sweeps": report.sweeps, "gain verified": verified}


def leads_of(report: "RunReport") -> list[str]:
    def leads(figure: str) -> str:
        levels = {name: getattr(gain, figure) or 0.0 for name, gain in report.gains.items()}
        own = levels.pop("movable")
        return ", ".join(f"{own - level:+.2f} dB against {name}" for name, level in levels.items())

    if len(report.gains) == 1:
        return []
    how = " (simulated)" * report.simulated
    lines = [f"Worst level{how}, each fixed array having its best phases: {leads('level_db')}"]
    if report.gains["movable"].lasting_db is not None:
        lines.append(f"Over the wander, by the map and not measured: {leads('lasting_db')}")
    return lines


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
