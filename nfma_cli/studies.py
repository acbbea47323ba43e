"""Commands that make tables and pictures: sweep, reproduce and plot."""

import warnings
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from nfma_cli.common import STUDY, check_outputs, progress_bar, warn
from nfma_cli.rf.following import journal_figure
from nfma_cli.rf.mapping import scan_figure
from nfma_cli.scores import RIVALS
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nfma_core.layout import Layout
    from nfma_core.scenario import Scenario

app = typer.Typer()


Picture = StrEnum(
    "Picture", "layout gain rate field paths lead azimuth elevation distance scan map"
)


@app.command(rich_help_panel=STUDY)
def sweep(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY", help="Study file (TOML).")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table (CSV).")],
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    means: Annotated[
        Path | None, typer.Option(help="Also write the means over draws and seeds (CSV).")
    ] = None,
) -> None:
    """Solve every case of a study into one table. Run it again to resume."""
    from nfma_core.study import Study
    from nfma_core.study_runs import run_study, warnings_of

    study = Study.load(study_file)
    check_outputs([output, means], inputs=[study_file])

    solver = "nfma_torch.studies.sweep:solve_case"
    try:
        with progress_bar(f"{study.count} cases") as progress:
            rows = run_study(study, output, solver, workers, scheduler, progress, means)
    except KeyboardInterrupt:
        warn("interrupted; the finished cases are kept, and the same command resumes")
        raise
    if failed := [row for row in rows if row["error"]]:
        warn(
            f"{len(failed)} cases failed; the first, case {failed[0]['case']}: {failed[0]['error']}"
        )
    warn(*warnings_of(study, rows))
    written = f"{output} and {means}" if means else output
    print(f"wrote {written}: {len(rows) - len(failed)} cases solved, {len(failed)} failed")


@app.command(rich_help_panel=STUDY)
def reproduce(
    out: Annotated[Path, typer.Option("--out", help="Folder for the files.")],
    quick: Annotated[bool, typer.Option("--quick", help="Cut the solvers short.")] = False,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many seeds runs.csv gets.")] = 1,
) -> None:
    """Compute the paper's Figs. 2, 3 and 4 afresh, as PNG, PDF and CSV."""
    import nfma_torch

    with progress_bar("reproducing") as progress:
        files = nfma_torch.reproduce(out, quick=quick, seeds=seeds, progress=progress)
    print(f"wrote {', '.join(file.name for file in files)} in {out}")


@app.command(rich_help_panel=STUDY)
def plot(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A layout, a scan or a journal.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="Picture (PNG, SVG or PDF).")],
    kinds: Annotated[
        list[Picture] | None,
        typer.Option("--kind", help="Repeat for more panels. By default those that suit the file."),
    ] = None,
    scenario_file: Annotated[
        Path | None,
        typer.Option("--scenario", metavar="SCENARIO", help="In place of the layout's own."),
    ] = None,
    span_deg: Annotated[float | None, typer.Option(help="The range of angles to show.")] = None,
    frequency_hz: Annotated[
        float | None, typer.Option(help="A scan's frequency to show; by default the middle.")
    ] = None,
) -> None:
    """Draw a layout with its gain or rate, and its beam or its room; or a scan, and its map.

    A journal of `nfma follow` gives the level over time.
    """
    from nfma_core.figures import check_picture_name, save_figure

    check_picture_name(output)
    check_outputs([output], inputs=[file, scenario_file])
    journal = journal_figure(file, has_options=bool(kinds or scenario_file))
    if not kinds:
        is_layout = scenario_file or file.suffix.lower() == ".json"
        kinds = [] if is_layout else [Picture.scan]
    if journal:
        figure = journal
    elif {Picture.scan, Picture.map}.isdisjoint(kinds):
        figure = _layout_figure(file, scenario_file, list(dict.fromkeys(kinds)), span_deg)
    elif set(kinds) - {Picture.scan, Picture.map}:
        raise InputError("--kind scan and map draw a scan, the others a layout; give one sort")
    else:
        figure = scan_figure(file, frequency_hz, with_map=Picture.map in kinds)
    save_figure(figure, output)
    print(f"wrote {output}")


def _layout_figure(
    file: Path, scenario_file: Path | None, kinds: list[Picture], span_deg: float | None
) -> "Figure":
    from nfma_core.figures import new_figure
    from nfma_core.layout import Layout
    from nfma_core.scenario import Scenario, standing_still, users_move, widest_wander_m

    layout = Layout.load(file)
    scenario = Scenario.load(scenario_file) if scenario_file else layout.scenario
    if scenario is None:
        raise InputError(f"{file}: holds no scenario; give one with --scenario")

    from nfma_torch import fixed_arrays, plots
    from nfma_torch.studies.baselines import affordable_baselines

    @cache
    def compared() -> dict[str, Any]:
        rivals = affordable_baselines(standing_still(scenario))
        aimed = {} if "compact" in rivals else fixed_arrays(scenario)
        named = {f"{RIVALS[name]}, aimed": positions for name, positions in aimed.items()}
        return {"this layout": layout} | named | {RIVALS[n]: rival for n, rival in rivals.items()}

    if not kinds:
        objective = Picture.gain if scenario.objective.kind == "min-gain" else Picture.rate
        multipath = [Picture.field, objective, Picture.paths]
        multipath += [Picture.lead] * bool(widest_wander_m(scenario))
        line_of_sight = [Picture.layout, objective, Picture.azimuth, Picture.distance]
        kinds = multipath if scenario.has_paths else line_of_sight
        if scenario.beam_kind == "digital" and not scenario.has_paths:
            kinds = line_of_sight[:2]
    if layout.objective_kind == "custom":
        warn(f"{file} was made for a custom objective or channel; this shows the scenario's")
    columns = 2 if len(kinds) == 4 else min(len(kinds), 3)
    figure, axes = new_figure(columns, rows=-(-len(kinds) // columns))
    for unused in axes[len(kinds) :]:
        unused.remove()
    if users_move(scenario) and kinds != [Picture.lead]:
        figure.suptitle("The users move. Fields and beams are drawn for one place.", fontsize=10)
    with naming(file):
        for kind, ax in zip(kinds, axes, strict=False):
            if kind is Picture.layout:
                plots.plot_layout(scenario, layout, ax=ax)
            elif kind is Picture.field:
                plots.plot_field(scenario, layout, ax=ax)
            elif kind is Picture.paths:
                plots.plot_paths(scenario, ax=ax)
            elif kind is Picture.gain:
                plots.plot_gain(scenario, compared(), ax=ax)
            elif kind is Picture.lead:
                plots.plot_lead(scenario, _both_kinds(scenario, layout), ax=ax)
            elif kind is Picture.rate:
                plots.plot_rate(scenario, compared(), ax=ax)
            else:
                over = cast(plots.Sweep, kind.value)
                plots.plot_beam(scenario, layout, over=over, span_deg=span_deg, ax=ax)
    return figure


def _both_kinds(scenario: "Scenario", layout: "Layout") -> dict[str, Any]:
    """The layout, beside one for users who stand still or, if it is that, for users who wander."""
    from nfma_core.scenario import LIGHT_SPEED, standing_still, users_move
    from nfma_torch import NfmaWarning, optimize

    if layout.user_positions_m:
        return {}  # `plot_lead` refuses
    other, name = standing_still(scenario), "chosen for one place"
    if not users_move(layout.scenario or scenario):
        wavelength = LIGHT_SPEED / scenario.band.centre_hz
        other, name = scenario, "chosen for users who move"
        if not users_move(scenario):
            users = [user.replace(wander_m=[wavelength] * 3) for user in scenario.users]
            other, name = scenario.replace(users=users), "chosen for a wander of one wavelength"
    with warnings.catch_warnings(action="ignore", category=NfmaWarning):
        return {"this layout": layout, name: optimize(other)}
