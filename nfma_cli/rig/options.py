"""Options and dialogue that the commands for a rig share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import warn
from nfma_cli.rig.code import UserCode, stage_places
from nfma_cli.scores import turn_text
from nfma_core.errors import InputError, NfmaError, naming

if TYPE_CHECKING:
    from nfma_calibration import Calibration
    from nfma_core.layout import Layout
    from nfma_hardware import Plan, Rig, Testbed
    from nfma_hardware.rig.file import Floats

RIG_HELP = "Rig file (TOML), or a shipped rig: xy-stage, eight-rails."
RigOption = Annotated[Path, typer.Option("--rig", metavar="RIG", help=RIG_HELP)]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Move without asking.")]
LogOption = Annotated[
    Path | None, typer.Option("--log", metavar="FILE", help="Append all serial traffic to a file.")
]
BaudOption = Annotated[
    int, typer.Option(min=300, max=12_000_000, help="Baud rate; Marlin often uses 250000.")
]
CalibrationOption = Annotated[
    Path | None, typer.Option("--calibration", metavar="FILE", help="Apply this calibration.")
]
KeepOrderOption = Annotated[
    bool,
    typer.Option(
        "--keep-order", help="Keep row i on antenna i; on a virtual array, visit rows in order."
    ),
]
UserOption = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Take the antennas of this user, and not the array's."),
]


def load_rig(path: Path, ports: list[str] | None = None) -> "Rig":
    """The rig that `--rig` names, on the ports that `--port` gives as PORT or NAME=PORT."""
    from nfma_hardware.rig.file import EXAMPLE_RIGS, Rig, example_rig

    shipped = str(path) in EXAMPLE_RIGS and not path.is_file()
    rig = example_rig(str(path)) if shipped else Rig.load(path)
    named = {}
    for port in ports or ():
        name, equals, url = port.partition("=")
        if equals and "://" not in name:
            named[name] = url
        elif port.startswith("sim://"):  # every board can have a simulator of its own
            named |= dict.fromkeys(rig.controllers, port)
        else:
            rig = rig.with_ports(port)
    return rig.with_ports(named)


def load_calibration(path: Path | None, rig: "Rig | None" = None) -> "Calibration | None":
    if path is None:
        return None
    from nfma_calibration import Calibration

    calibration = Calibration.load(path)
    if rig:
        with naming(path):
            calibration.check(rig, simulated=True)
    return calibration


def read_layout(path: Path, user: int | None = None) -> "Layout":
    """Load a layout, or one user's end of it, and repeat the warnings that it holds."""
    from nfma_core.layout import Layout

    layout = Layout.load(path)
    measured = getattr(layout, "warnings", None)  # another tool's key may hold anything
    texts = [*(layout.solver_warnings or ()), *(measured if type(measured) is list else ())]
    warn(*(f"{path}: {text}" for text in texts))
    users = layout.user_positions_m or ()
    if user and user > len(users):
        held = f"those of {len(users)} only" if users else "none"
        raise InputError(f"{path}: --user {user} asks for a user's positions, but it holds {held}")
    if end := which_end(layout, user):
        warn(f"{path}: {end}")
    return Layout(positions_m=users[user - 1]) if user else layout


def which_end(layout: "Layout", user: int | None) -> str | None:
    """What a layout for both ends needs beside this rig's move."""
    if user:
        return (
            f"this is the end of user {user} only, and the other ends must be set too. Its y and z "
            "run along the array's, so a rig that faces the array needs its y reversed"
        )
    if layout.user_positions_m:
        return "this is the array's end only; the users' antennas must be set too, as by --user 1"
    return None


def load_layout(
    path: Path,
    rig: "Rig",
    calibration_file: Path | None,
    user: int | None,
    *,
    dry_run: bool = False,
) -> tuple["Rig", "Layout"]:
    """The rig and a layout, with any calibration applied. Repeats the warnings of both files."""
    layout = read_layout(path, user)
    if not (calibration := load_calibration(calibration_file)):
        return rig, layout
    from nfma_calibration.calibration_file import warnings_of

    warn(*warnings_of(calibration))
    ports = [board.port or "" for board in rig.controllers.values()]
    with naming(calibration_file):
        calibration.check(rig, simulated=dry_run or all(p.startswith("sim://") for p in ports))
        return calibration.correct_rig(rig), calibration.correct_layout(layout, rig)


def turn_to_set(layout: "Layout") -> str | None:
    """What the user must do by hand for a layout that turns, since no rig has rotary axes."""
    if layout.turn_deg is None:
        return None
    return f"this layout needs the whole array turned to {turn_text(layout.turn_deg)}"


def confirm_turn(layout: "Layout", is_real: bool, yes: bool) -> None:
    """Show a layout's turn and, on a real rig without `--yes`, ask whether it has been set."""
    if (turn := turn_to_set(layout)) is None:
        return
    warn(f"{turn}; the rig cannot do that")
    if is_real and not yes and not _agrees("Has that turn been set?"):
        raise NfmaError("cancelled; nothing moved. Set the turn; in a script, then give --yes")


def ties_rows_to_antennas(layout: "Layout") -> bool:
    """A layout made for cable delays, or on the rig, needs each row on its own antenna."""
    measured = getattr(layout, "commanded", False)
    return bool(measured or (layout.scenario and layout.scenario.array.cable_delays_s))


@dataclass(frozen=True)
class Connection:
    """The options of every command that connects to a rig."""

    rig_file: RigOption
    ports: Annotated[
        list[str] | None,
        typer.Option(
            "--port",
            metavar="PORT",
            help="Use this port instead; NAME=PORT for each of several boards.",
        ),
    ] = None
    stages: Annotated[
        list[str] | None,
        typer.Option(
            "--stage",
            metavar="NAME=FILE.py:CLASS",
            help='Your own stage, for a controller with firmware = "python". '
            "A function will do too.",
        ),
    ] = None
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Drive a simulated rig instead.")] = (
        False
    )
    log: LogOption = None

    def rig(self) -> "Rig":
        return load_rig(self.rig_file, self.ports)

    @contextmanager
    def open(self, rig: "Rig", code: UserCode | None = None) -> Iterator["Testbed"]:
        """Connect, pass on advice, and say what an interrupt left behind."""
        from nfma_hardware import connect

        places = stage_places(rig, self.stages)
        given = None if self.dry_run else (code or UserCode()).stages(places)
        testbed = connect(rig, dry_run=self.dry_run, log=self.log, stages=given)
        said = testbed.advice
        try:
            with testbed:
                warn(*said)
                yield testbed
        except (KeyboardInterrupt, SystemExit) as stop:
            warn(*getattr(stop, "__notes__", ["stopped"]))
            if isinstance(stop, SystemExit) and not stop.code:  # as from a driver's signal handler
                raise NfmaError("sys.exit() was called before the command was done") from None
            raise
        finally:
            warn(*(advice for advice in testbed.advice if advice not in said))


def offer_last_position(testbed: "Testbed", yes: bool) -> None:
    """Ask whether stages without switches still stand where they were before a restart.

    Only someone who looks can tell, so `--yes` does not answer this.
    """
    last, controllers = testbed.last_positions_m, testbed.rig.controllers
    if last is None or all(controllers[name].homing for name in testbed.unknown):
        return
    print("The last command left the rig at:", *antenna_lines(last), sep="\n  ", file=sys.stderr)
    if not (yes or testbed.simulated) and _agrees("Does it still stand exactly there?"):
        testbed.declare(last)


def confirm(testbed: "Testbed", what: str, yes: bool) -> None:
    """Show what is about to move, and ask unless told not to or nothing is real."""
    offer_last_position(testbed, yes)
    print(what, file=sys.stderr)
    if yes or testbed.simulated:
        return
    if (answer := _agrees("Go ahead?")) is None:
        raise InputError("nobody answered, so nothing moved; in a script, give --yes")
    if not answer:
        raise NfmaError("cancelled; nothing moved")


def _agrees(question: str) -> bool | None:
    """None if nobody is there to answer."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    try:
        return input().strip().lower() in ("y", "yes")
    except (EOFError, OSError, RuntimeError):
        return None


def homing_text(rig: "Rig") -> str:
    order = (name + (f".{letter}" if letter else "") for name, letter in rig.homing_steps())
    return f"Homing drives each axis to its switch, in this order: {', '.join(order)}."


def plan_text(plan: "Plan") -> str:
    steps, stops = len(plan.waypoints_m) - 1, len(set(plan.arrivals))
    text = f"{steps} step{'s' * (steps != 1)}" + f" through {stops} positions" * (stops > 1)
    text += f", longest route {plan.length_m.max() * 1e3:.1f} mm"
    return text + ("" if plan.seconds is None else f", about {plan.seconds:.1f} s")


def antenna_lines(positions_m: "Floats") -> list[str]:
    return [f"antenna {n:<3} {millimetres(at)}" for n, at in enumerate(positions_m.tolist(), 1)]


def millimetres(position_m: "list[float]") -> str:
    y, z = (round(value * 1e3, 3) + 0.0 for value in position_m)
    return f"y {y:9.3f}  z {z:9.3f} mm"
