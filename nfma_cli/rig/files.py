"""Commands that write files for a rig and move nothing: init, gcode and plan."""

import re
from pathlib import Path
from typing import Annotated

import typer

from nfma_cli.common import MOVE, START, LayoutArgument, check_outputs, warn
from nfma_cli.rig.options import (
    RIG_HELP,
    BaudOption,
    CalibrationOption,
    KeepOrderOption,
    LogOption,
    RigOption,
    UserOption,
    load_layout,
    load_rig,
    plan_text,
    read_layout,
    ties_rows_to_antennas,
    turn_to_set,
    which_end,
)
from nfma_core.errors import InputError, naming
from nfma_core.text import check_writable, make_folder, write_file

app = typer.Typer()


@app.command(rich_help_panel=START)
def init(
    out: Annotated[Path, typer.Option("--out", help="Folder for the files.")] = Path(),
    port: Annotated[
        str | None, typer.Option(help="Also draft rig.toml from the board on this port.")
    ] = None,
    baud: BaudOption = 115_200,
    log: LogOption = None,
) -> None:
    """Write a commented scenario and two rigs to start from. Overwrites nothing."""
    from nfma_core.scenario import starter_scenario_text
    from nfma_hardware import probe
    from nfma_hardware.boards.rig_template import rig_template
    from nfma_hardware.rig.file import EXAMPLE_RIGS, example_rig_text

    texts = {"scenario": starter_scenario_text()} | {n: example_rig_text(n) for n in EXAMPLE_RIGS}
    if port is not None:
        if (out / "rig.toml").exists():
            raise InputError(f"{out / 'rig.toml'}: exists already; move it, or give another --out")
        texts["rig"] = rig_template(probe(port, baud=baud, log=log), baud)
    for name, text in texts.items():
        path = make_folder(out) / f"{name}.toml"
        if path.exists() or path.is_symlink():
            print(f"kept {path}, which exists already")
        else:
            write_file(path, text)
            print(f"wrote {path}")


@app.command(rich_help_panel=MOVE)
def gcode(
    layout_file: LayoutArgument,
    rig_file: RigOption,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="File to write; several boards get one file each."),
    ] = None,
    keep_order: KeepOrderOption = False,
    calibration_file: CalibrationOption = None,
    user: UserOption = None,
) -> None:
    """Write the G-code that takes a homed rig to a layout, for another sender."""
    from nfma_hardware.boards.export import check_takes_gcode, to_gcode

    rig = load_rig(rig_file)
    with naming(rig_file):
        check_takes_gcode(rig)
    rig, layout = load_layout(layout_file, rig, calibration_file, user)
    keep_order |= ties_rows_to_antennas(layout)
    with naming(layout_file):
        programs = to_gcode(rig, layout.positions_m, keep_order=keep_order)
    if turn := turn_to_set(layout):
        warn(f"{turn}; the G-code cannot do that")
    notes = "".join(f"; {note}\n" for note in (turn, which_end(layout, user)) if note)
    programs = {name: notes + program for name, program in programs.items()}
    if output is None:
        if len(programs) > 1:
            raise InputError(f"{rig_file}: each of its boards needs a file; give -o NAME.gcode")
        print(*programs.values(), end="")
        return
    check_writable(output)
    paths = [output]
    if len(programs) > 1:
        labels = [re.sub(r"[^a-z0-9_-]", "_", name.lower())[:40] for name in programs]
        if len(set(labels)) < len(labels):
            labels = [f"{number}-{label}" for number, label in enumerate(labels, 1)]
        paths = [output.with_stem(f"{output.stem}-{label}") for label in labels]
    check_outputs(paths, inputs=[layout_file, rig_file, calibration_file])
    for path, program in zip(paths, programs.values(), strict=True):
        write_file(path, program)
        print(f"wrote {path}")


@app.command(rich_help_panel=MOVE)
def plan(
    start_file: Annotated[Path, typer.Argument(metavar="FROM", help="The layout to leave.")],
    goal_file: Annotated[Path, typer.Argument(metavar="TO", help="The layout to reach.")],
    rig_file: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help=RIG_HELP)] = None,
    scenario_file: Annotated[
        Path | None,
        typer.Option("--scenario", help="Take reach and clearance from this scenario instead."),
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Plan file (JSON).")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the routes (PNG, SVG or PDF).")] = None,
    keep_order: KeepOrderOption = False,
) -> None:
    """Plan a move between two layouts in which no antennas can collide."""
    from nfma_core.figures import new_figure, save_figure
    from nfma_core.scenario import Scenario
    from nfma_hardware import plan_layouts, plan_rig, plot_plan

    described = rig_file or scenario_file
    if described is None or (rig_file and scenario_file):
        raise InputError("give either --rig or --scenario")
    check_outputs([output, plot], inputs=[start_file, goal_file, described])
    left, goal = read_layout(start_file), read_layout(goal_file)
    for file, layout in ((start_file, left), (goal_file, goal)):
        if turn := turn_to_set(layout):
            warn(f"{file}: {turn}; the plan moves the antennas only")
    start = left.positions_m
    keep_order |= ties_rows_to_antennas(goal)
    if rig_file:
        rig = load_rig(rig_file)
        boxes = rig.boxes_m
        with naming(f"{start_file} to {goal_file}"):
            found = plan_rig(rig, goal.positions_m, start_m=start, keep_order=keep_order)
    else:
        array = Scenario.load(described).array
        boxes = array.reach_m
        with naming(f"{start_file} to {goal_file}"):
            found = plan_layouts(
                start,
                goal.positions_m,
                boxes_m=boxes,
                clearance_m=array.min_spacing_m,
                keep_order=keep_order or bool(array.cable_delays_s),
            )
    print(plan_text(found))
    if plot:
        figure, (ax,) = new_figure()
        plot_plan(found, boxes_m=boxes, ax=ax)
        save_figure(figure, plot)
        print(f"wrote {plot}")
    if output:
        found.save(output)
        print(f"wrote {output}")
