"""Gather the commands, and turn errors into a message and an exit code."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from nfma_cli import demo, importing, selftest, solve, studies
from nfma_cli.common import json_only, printed_warnings
from nfma_cli.report.page import ARGUMENTS
from nfma_cli.rf import following, mapping, radio, running, scanning, scans
from nfma_cli.rig import files, motion, ports
from nfma_core import __version__
from nfma_core.errors import InputError, NfmaError

_MODULES = (
    *(demo, solve, importing, ports, files, motion, selftest),
    *(scanning, running, following, scans, mapping, radio, studies),
)


class _Commands(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        flags = super().get_params(ctx)
        for flag in flags:
            flag.metavar = ""  # or the help shows their type, as if they took a value
        return flags


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nfma-torch {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Place movable antennas against beam squint, and drive the stages that carry them."""


def build_app(arguments: Sequence[str] = ()) -> typer.Typer:
    """Only as much of the command as these arguments need, since start-up time is felt."""
    app = typer.Typer(
        cls=_Commands,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        # rich is slow to load, and needed only to group the list of commands by task.
        rich_markup_mode="rich" if set(arguments) <= {"-h", "--help"} else None,
    )
    app.callback()(_options)
    commands = [command for module in _MODULES for command in module.app.registered_commands]
    named = [c for c in commands if c.callback and (c.name or c.callback.__name__) in arguments[:1]]
    app.registered_commands = named or commands
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 if done, 1 on a fault or failed check, 2 on bad input, 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names on a legacy code page
    # The tensors are small: more threads gain little, and on a busy machine they cost a lot.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    owns_process, arguments = arguments is None, sys.argv[1:] if arguments is None else arguments
    ARGUMENTS.set(arguments)
    as_json = "--json" in arguments and not {"-h", "--help"} & set(arguments)
    try:
        with printed_warnings(), json_only(until_exit=owns_process) if as_json else nullcontext():
            build_app(arguments)(arguments, prog_name="nfma")
    except (NfmaError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
