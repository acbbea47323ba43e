"""The command that tries a user's own hardware: selftest."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import MOVE, JsonOption, print_json, print_rows
from nfma_cli.option_groups import with_option_groups
from nfma_cli.rf.bench import Bench, Simulation
from nfma_cli.rf.radio import Radio
from nfma_cli.rig.motion import must_home, simulated_label
from nfma_cli.rig.options import YesOption, confirm, homing_text
from nfma_core.errors import NfmaError

if TYPE_CHECKING:
    from nfma_calibration import Instrument
    from nfma_hardware import Rig, Testbed
    from nfma_hardware.selftest import Check

app = typer.Typer()


@app.command(rich_help_panel=MOVE)
@with_option_groups
def selftest(
    bench: Bench,
    distance_mm: Annotated[float, typer.Option(min=0.1, max=50, help="Length of a move.")] = 5.0,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Make small moves on your own boards and stages, try an --instrument, and say what works."""
    from nfma_hardware.selftest import Check
    from nfma_hardware.selftest import selftest as run_checks

    rig, checks = bench.connection.rig(), []
    with _opened(bench, rig) as (testbed, meter):
        what = f"Each axis moves {distance_mm:g} mm towards the middle of its travel, and back."
        what += "\nThe instrument then measures at up to 7 sites across the reach." * bool(meter)
        homes = must_home(testbed, yes)
        confirm(testbed, f"{homing_text(rig)}\n{what}" if homes else what, yes)
        if homes:
            testbed.home()
            checks.append(Check("homing", True, "every axis ended where the rig file expects"))
        checks += run_checks(testbed, distance_mm / 1e3)
        if meter and any(check.passed is False for check in checks):
            checks.append(Check("instrument", None, "not tried, since the rig has failed a check"))
        elif meter:
            checks += _instrument_checks(testbed, meter)
    if as_json:
        results = [check._asdict() for check in checks]
        print_json({"checks": results, "advice": testbed.advice, "simulated": testbed.simulated})
    else:
        labels = {True: "ok     ", False: "FAILED ", None: "skipped"}
        print_rows({f"{labels[c.passed]} {c.name}": c.detail for c in checks})
        has_stage = any(controller.is_stage for controller in rig.controllers.values())
        evidence = "the controllers' own readings" if has_stage else "counted steps"
        print(
            f"These are {evidence}{simulated_label(testbed)}: check direction and distance by eye."
        )
    if failed := sum(check.passed is False for check in checks):
        raise NfmaError(f"{failed} of {len(checks)} checks failed")


@contextmanager
def _opened(bench: Bench, rig: "Rig") -> Iterator[tuple["Testbed", "Instrument | None"]]:
    if bench == Bench(connection=bench.connection, sdr=Radio(), simulation=Simulation()):
        with bench.connection.open(rig) as testbed:
            yield testbed, None
    else:
        with bench.open(rig, None, bench.band()) as both:
            yield both


def _instrument_checks(testbed: "Testbed", meter: "Instrument") -> list["Check"]:
    from nfma_calibration import InstrumentError, grid_sites
    from nfma_calibration.running.scanner import habits_of
    from nfma_hardware.selftest import Check

    try:
        return habits_of(testbed, meter, grid_sites(testbed.rig), None).checks()
    except InstrumentError as error:
        return [Check("instrument: measures", False, str(error))]
