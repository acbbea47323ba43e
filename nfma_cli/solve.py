"""Commands that work on a scenario alone: optimize and evaluate."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nfma_cli.common import (
    OPTIMISE,
    JsonOption,
    LayoutArgument,
    ScenarioArgument,
    SeedOption,
    check_outputs,
    print_json,
    print_rows,
    progress_bar,
    warn,
)
from nfma_cli.report.page import ReportOption, reporting
from nfma_cli.report.pictures import show_result
from nfma_cli.rig.options import load_rig
from nfma_cli.scores import (
    how_far_it_holds,
    over_draws,
    proven,
    rivals_of,
    rows_of,
    verdict_of,
    with_errors,
)
from nfma_core.errors import InputError, NfmaError, naming
from nfma_core.methods import Method

if TYPE_CHECKING:
    from nfma_core.scenario import Scenario
    from nfma_torch import Result

app = typer.Typer()

ErrorOption = Annotated[
    float,
    typer.Option(
        min=0, max=1e3, help="Also score with this random error (standard deviation) in y and z."
    ),
]
BitsOption = Annotated[
    int | None, typer.Option(min=1, max=32, help="Also score with phase shifters of so many bits.")
]


@app.command(rich_help_panel=OPTIMISE)
def optimize(
    scenario_file: ScenarioArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Layout file: JSON, or a .csv table.")
    ] = None,
    method: Annotated[
        Method,
        typer.Option(help="auto is the best; sv and sgda are the paper's Algorithms 1 and 2."),
    ] = "auto",
    seed: SeedOption = 0,
    start: Annotated[
        Path | None, typer.Option(metavar="LAYOUT", help="Start the solver from this layout.")
    ] = None,
    rig_file: Annotated[
        Path | None,
        typer.Option("--rig", metavar="RIG", help="Keep to this rig's reach, clearance and steps."),
    ] = None,
    present: Annotated[
        Path | None,
        typer.Option(metavar="LAYOUT", help="Where the antennas stand; they then move least."),
    ] = None,
    travel_tolerance: Annotated[
        float, typer.Option(help="The fraction of the objective that --present may give up.")
    ] = 1e-3,
    position_error_mm: ErrorOption = 0.0,
    phase_bits: BitsOption = None,
    effort: Annotated[
        float, typer.Option(min=0.01, max=1000, help="Above 1, search wider and longer.")
    ] = 1.0,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Place the antennas, and say how far from the best possible the layout can be."""
    from nfma_core.layout import Layout
    from nfma_core.scenario import Scenario

    # The files are read before torch loads, so that a slip is reported at once.
    scenario = Scenario.load(scenario_file)
    check_outputs([output], inputs=[scenario_file, rig_file])
    if not position_error_mm >= 0:
        raise InputError("--position-error-mm must be a number")
    rig = load_rig(rig_file) if rig_file else None
    first, standing = (Layout.load(path).positions_m if path else None for path in (start, present))

    inputs = [scenario_file, rig_file, start, present]
    with reporting(report, f"nfma optimize {scenario_file.name}", inputs, [output]) as page:
        import nfma_torch
        from nfma_torch.studies.baselines import affordable_baselines

        # The result carries the warnings, which are printed below without Python's source lines.
        quiet = warnings.catch_warnings(action="ignore", category=nfma_torch.NfmaWarning)
        with quiet, progress_bar(method) as progress, naming(scenario_file):
            result = nfma_torch.optimize(
                scenario,
                method,
                start=first,
                seed=seed,
                rig=rig,
                present=standing,
                travel_tolerance=travel_tolerance,
                progress=page.beside(progress),
                effort=effort,
            )
        warn(*result.warnings)
        if output:
            result.save(output)
        scenario, figures = result.scenario, _figures_of(result)
        with naming(scenario_file):
            rivals = affordable_baselines(scenario, seed, effort)
            if report:
                show_result(page, result, rivals)
            figures |= rivals_of(scenario, result.objective, method, rivals)
            figures |= how_far_it_holds(scenario, result)
            figures |= with_errors(scenario, result, position_error_mm, phase_bits, seed)
        rows, positions = rows_of(scenario, figures), result.positions_m
        if standing is not None:
            moves = (positions - positions.new_tensor(standing)).norm(dim=-1)
            figures["longest_move_m"] = float(moves.max())
            rows["longest move"] = f"{figures['longest_move_m'] * 1e3:.3f} mm"
        rows["method"] = f"{method}, {result.solve_seconds:.3f} s: {result.stop_reason}"
        page.verdict, page.rows = verdict_of(scenario, figures), rows
        if as_json:
            shifts = None if (phases := result.phase_shifts_deg) is None else phases.tolist()
            print_json({**figures, "positions_m": positions.tolist(), "phase_shifts_deg": shifts})
        else:
            print_rows(rows)
            print(f"wrote {output}" if output else "not saved; add -o layout.json to keep it")


def _figures_of(result: "Result") -> dict[str, Any]:
    names = "objective", "method", "solve_seconds", "stop_reason", "warnings", "notes"
    figures = {name: getattr(result, name) for name in names}
    figures["upper_bound"] = proven(result.upper_bound)
    if result.user_positions_m is not None:
        figures["user_positions_m"] = result.user_positions_m.tolist()
    if result.turn_deg is not None:
        figures["turn_deg"] = result.turn_deg.tolist()
    if result.outcomes is not None:
        figures["over_draws"] = over_draws(result.outcomes)
    if result.cross_validated is not None:
        figures["cross_validated"] = result.cross_validated
    return figures


@app.command(rich_help_panel=OPTIMISE)
def evaluate(
    scenario_file: ScenarioArgument,
    layout_file: LayoutArgument,
    position_error_mm: ErrorOption = 0.0,
    phase_bits: BitsOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Score a layout in a scenario. Exits with 1 if it breaks the reach, spacing or turn."""
    from nfma_core.layout import Layout
    from nfma_core.scenario import Scenario, has_user_arrays, standing_still, users_move

    scenario, layout = Scenario.load(scenario_file), Layout.load(layout_file)
    positions = layout.positions_m
    if len(positions) != scenario.array.count:
        raise InputError(
            f"{layout_file}: positions_m has {len(positions)} antennas but {scenario_file} has "
            f"{scenario.array.count}; use the scenario that the layout was made for"
        )

    import nfma_torch
    from nfma_torch.geometry.region import FEASIBLE_M
    from nfma_torch.model.both_ends import BothEnds
    from nfma_torch.scoring import own_phases, place
    from nfma_torch.solvers.checks import layout_warnings
    from nfma_torch.solvers.uncoupled import coupling_notes
    from nfma_torch.studies.baselines import affordable_baselines

    holds_phases = scenario.beam_kind == "analog" and not users_move(scenario)
    phases, turn, notes = own_phases(layout, len(scenario.users)), layout.turn_deg, []
    if layout.objective_kind == "custom":
        notes.append(
            f"{layout_file} was made for a custom objective or channel; "
            f"this is its {scenario.objective.kind}, not the objective that the file holds"
        )
    if phases is None and holds_phases:
        notes.append(
            f"{layout_file} holds no phase shifts for this scenario's users, "
            "so it is scored with the best that a search finds"
        )
    if scenario.array.turn and not turn:
        notes.append(f"{layout_file} holds no turn, so it is scored unturned")
        layout = layout.replace(turn_deg=(0, 0, 0))
    if layout.user_positions_m and not has_user_arrays(scenario):
        notes.append(f"{scenario_file} gives no user an array, so the users' positions are unused")
    with naming(scenario_file):
        best = None
        if holds_phases:
            bare = layout.replace(phase_shifts_deg=None)
            best = place(standing_still(scenario), bare).phases_or_aimed().rad2deg() % 360
            if phases is None:
                layout = layout.replace(phase_shifts_deg=best, commanded=False)
        problem, at, find_shifts = place(scenario, layout)
        if isinstance(problem, BothEnds) and problem.is_unplaced:
            notes.append(f"{layout_file} holds no positions for the users, so they get a grid")
        outcomes = problem.outcomes(at, shifts := find_shifts(), problem.subcarriers)
        violation = float(problem.violation(at))
        figures: dict[str, Any] = {
            "objective": float(problem.pooled(outcomes)),
            "upper_bound": proven(nfma_torch.upper_bound(scenario)),
            "feasible": violation <= FEASIBLE_M and _may_turn(scenario, turn),
            "violation_m": violation,
        }
        if outcomes.ndim:
            figures["over_draws"] = over_draws(outcomes)
        if turn:
            figures["turn_deg"] = turn
        if holds_phases and phases is not None:
            found = float(nfma_torch.evaluate(scenario, layout, best))
            figures["with_best_phases"] = max(found, figures["objective"])
        rivals = affordable_baselines(scenario, seed)
        figures |= rivals_of(scenario, figures["objective"], None, rivals)
        figures |= with_errors(scenario, layout, position_error_mm, phase_bits, seed)
        figures |= how_far_it_holds(scenario, layout)
        figures["notes"] = coupling_notes(scenario, layout)
        figures["warnings"] = notes + layout_warnings(problem, at, shifts, figures["objective"])
    warn(*figures["warnings"])
    if as_json:
        print_json(figures)
    else:
        print_rows(rows_of(scenario, figures))
    if not _may_turn(scenario, turn):
        raise NfmaError(f"{layout_file}: its turn is outside the array.turn of {scenario_file}")
    if not figures["feasible"]:
        raise NfmaError(
            f"{layout_file}: breaks the reach or the spacing of {scenario_file} "
            f"by {figures['violation_m'] * 1e3:.3g} mm"
        )


def _may_turn(scenario: "Scenario", turn_deg: tuple[float, ...] | None) -> bool:
    from nfma_core.elements import Turn

    limits = zip(turn_deg or (0, 0, 0), dict(scenario.array.turn or Turn()).values(), strict=True)
    return all(low - 1e-9 <= angle <= high + 1e-9 for angle, (low, high) in limits)
