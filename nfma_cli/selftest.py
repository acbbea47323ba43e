"""The command that tries a user's own hardware: selftest."""

from typing import Annotated

import typer

from nfma_cli.common import MOVE, JsonOption, print_json, print_rows
from nfma_cli.option_groups import with_option_groups
from nfma_cli.rig.motion import must_home, simulated_label
from nfma_cli.rig.options import Connection, YesOption, confirm, homing_text
from nfma_core.errors import NfmaError

app = typer.Typer()


@app.command(rich_help_panel=MOVE)
@with_option_groups
def selftest(
    connection: Connection,
    distance_mm: Annotated[float, typer.Option(min=0.1, max=50, help="Length of a move.")] = 5.0,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Make small moves on your own boards and stages, and report what works."""
    from nfma_hardware.selftest import Check
    from nfma_hardware.selftest import selftest as run_checks

    rig, checks = connection.rig(), []
    with connection.open(rig) as testbed:
        what = f"Each axis moves {distance_mm:g} mm towards the middle of its travel, and back."
        homes = must_home(testbed, yes)
        confirm(testbed, f"{homing_text(rig)}\n{what}" if homes else what, yes)
        if homes:
            testbed.home()
            checks.append(Check("homing", True, "every axis ended where the rig file expects"))
        checks += run_checks(testbed, distance_mm / 1e3)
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
