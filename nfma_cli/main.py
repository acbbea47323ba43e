"""Gather the commands, and turn errors into a message and an exit code."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from nfma_core.errors import InputError, NfmaError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name in (
    "demo",
    "solve",
    "rig_files",
    "rig_motion",
    "rig_ports",
    "rf_scans",
    "rf_loop",
    "studies",
):
    if find_spec(f"nfma_cli.{name}"):
        app.add_typer(import_module(f"nfma_cli.{name}").app)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"nfma-torch {version('nfma-torch')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Place movable antennas against beam squint, and drive the stages that carry them."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 if done, 1 on a fault or failed check, 2 on bad input, 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names on a legacy code page
    try:
        app(arguments, prog_name="nfma")
    except (NfmaError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
