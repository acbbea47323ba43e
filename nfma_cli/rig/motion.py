"""Commands that connect to a rig: move, home, jog and status."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import (
    MOVE,
    JsonOption,
    LayoutArgument,
    parse_numbers,
    print_json,
    progress_bar,
)
from nfma_cli.option_groups import with_option_groups
from nfma_cli.rig.options import (
    CalibrationOption,
    Connection,
    KeepOrderOption,
    UserOption,
    YesOption,
    antenna_lines,
    confirm,
    confirm_turn,
    homing_text,
    load_layout,
    millimetres,
    offer_last_position,
    plan_text,
    ties_rows_to_antennas,
)
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from nfma_hardware import Plan, Testbed

app = typer.Typer()

_MOST_ROWS_SHOWN = 16


@app.command(rich_help_panel=MOVE)
@with_option_groups
def move(
    layout_file: LayoutArgument,
    connection: Connection,
    yes: YesOption = False,
    keep_order: KeepOrderOption = False,
    calibration_file: CalibrationOption = None,
    user: UserOption = None,
    as_json: JsonOption = False,
) -> None:
    """Move the antennas to a layout, homing first if need be, and read the positions back."""
    from nfma_hardware import plan_rig
    from nfma_hardware.planning.jobs import check_layout

    rig = connection.rig()
    rig, layout = load_layout(layout_file, rig, calibration_file, user, dry_run=connection.dry_run)
    targets, keep_order = layout.positions_m, keep_order or ties_rows_to_antennas(layout)
    with naming(layout_file):
        if not rig.virtual and len(targets) != len(rig.antennas):
            raise InputError(
                f"{len(targets)} positions for the {len(rig.antennas)} antennas of "
                f"{connection.rig_file}; give one for each antenna"
            )
        check_layout(rig, targets, keep_order=keep_order)
    with connection.open(rig) as testbed, naming(layout_file):
        confirm_turn(layout, not testbed.simulated, yes)
        shown = ""
        if must_home(testbed, yes):
            if all(board.homing for board in rig.controllers.values()):
                shown = f"\nThen {_described(plan_rig(rig, targets, keep_order=keep_order))}"
            confirm(testbed, homing_text(rig) + shown, yes)
            testbed.home()
        plan = testbed.plan(targets, keep_order=keep_order)
        if not shown:  # it was shown with the homing only if the start was known by then
            confirm(testbed, _described(plan), yes)
        with progress_bar("moving") as progress:
            arrival = testbed.follow(plan, progress=progress)
    positions, error_m = arrival.positions_m.tolist(), abs(arrival.positions_m - targets).max()
    if as_json:
        result = {"positions_m": positions, "antennas": arrival.antennas, "error_m": error_m}
        result |= {"seconds": arrival.seconds, "advice": testbed.advice}
        result |= {"turn_deg": layout.turn_deg} if layout.turn_deg else {}
        print_json({**result, "simulated": testbed.simulated})
        return
    for row, (antenna, position) in enumerate(zip(arrival.antennas, positions, strict=True)):
        phases = "".join(f"  {beam[row]:7.2f} deg" for beam in layout.phase_shifts_deg or ())
        print(f"position {row + 1:<4} antenna {antenna + 1:<3} {millimetres(position)}{phases}")
    print(
        f"arrived{simulated_label(testbed)} in {arrival.seconds:.1f} s; "
        f"read back within {error_m * 1e6:.1f} um of the layout"
    )


@app.command(rich_help_panel=MOVE)
@with_option_groups
def home(
    connection: Connection,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="Y_MM,Z_MM",
            help="Do not move; declare where an antenna is. Give it once for each antenna.",
        ),
    ] = None,
    yes: YesOption = False,
) -> None:
    """Home the rig or, for stages without switches, declare its position."""
    rig, what = connection.rig(), "y and z in millimetres,"
    declared = [parse_numbers(text, "--at", "12.5,-40", what) for text in at or ()]
    with connection.open(rig) as testbed:
        if declared:
            with naming("--at"):
                testbed.declare([[y / 1e3, z / 1e3] for y, z in declared])
        else:
            if rig.homing_steps():
                confirm(testbed, homing_text(rig), yes)
            testbed.home()
        _print_positions(testbed)


@app.command(rich_help_panel=MOVE)
@with_option_groups
def jog(
    connection: Connection,
    y_mm: Annotated[float, typer.Option(help="Distance along y.")] = 0.0,
    z_mm: Annotated[float, typer.Option(help="Distance along z.")] = 0.0,
    antenna: Annotated[int | None, typer.Option(min=1, help="Which antenna, from 1.")] = None,
    yes: YesOption = False,
) -> None:
    """Move one antenna by a distance, within its travel and clear of the others."""
    rig = connection.rig()
    if not (y_mm or z_mm):
        raise InputError("give a distance with --y-mm or --z-mm")
    if (antenna is None and not rig.virtual) or (antenna or 1) > len(rig.antennas):
        raise InputError(f"give --antenna, from 1 to {len(rig.antennas)}")
    with connection.open(rig) as testbed:
        last = testbed.last_positions_m
        if must_home(testbed, yes) and (last is not None or testbed.simulated):
            confirm(testbed, f"It must be homed first. {homing_text(rig)}", yes)
            testbed.home()
        plan = testbed.plan_jog((antenna or 1) - 1, y_m=y_mm / 1e3, z_m=z_mm / 1e3, from_m=last)
        confirm(testbed, _described(plan), yes)
        testbed.follow(plan)
        _print_positions(testbed)


@app.command(rich_help_panel=MOVE)
@with_option_groups
def status(
    connection: Connection,
    as_json: JsonOption = False,
) -> None:
    """Show each controller's state and where the antennas are. Moves nothing."""
    with connection.open(connection.rig()) as testbed:
        boards = testbed.status()
        if as_json:
            print_json(
                {
                    "controllers": {name: asdict(board) for name, board in boards.items()},
                    "positions_m": None if testbed.unknown else testbed.positions_m.tolist(),
                    "advice": testbed.advice,
                    "simulated": testbed.simulated,
                }
            )
            return
        for name, board in boards.items():
            machine = " ".join(f"{axis}{value:.3f}" for axis, value in board.position_mm.items())
            print(f"{name}: {board.firmware} on {board.port}, {board.state} at {machine}")
        _print_positions(testbed)


def must_home(testbed: "Testbed", yes: bool) -> bool:
    """Whether homing is needed. Raises if it would not be enough."""
    offer_last_position(testbed, yes)
    if not all(testbed.rig.controllers[name].homing for name in testbed.unknown):
        testbed.verify()
    return bool(testbed.unknown)


def _described(plan: "Plan") -> str:
    rows = list(zip(plan.antennas, plan.positions_m.tolist(), strict=True))
    lines = [f"  antenna {antenna + 1:<3} to {millimetres(to)}" for antenna, to in rows]
    if len(lines) > _MOST_ROWS_SHOWN:
        lines[_MOST_ROWS_SHOWN:] = [f"  and {len(lines) - _MOST_ROWS_SHOWN} more"]
    return "\n".join([f"{plan_text(plan)}:", *lines])


def simulated_label(testbed: "Testbed") -> str:
    return " (simulated)" if testbed.simulated else ""


def _print_positions(testbed: "Testbed") -> None:
    if testbed.unknown:
        print(f"position unknown on {', '.join(testbed.unknown)}: home the rig, or declare it")
        return
    for line in antenna_lines(testbed.positions_m):
        print(line + simulated_label(testbed))
