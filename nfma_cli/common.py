"""Help groups, options and output that all commands share."""

import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from nfma_core.errors import InputError, NfmaWarning
from nfma_core.text import check_replaceable

# Pass one as `rich_help_panel` to `app.command`.
START = "Get started"
OPTIMISE = "Optimise offline"
MOVE = "Drive a rig"
MEASURE = "Measure and calibrate"
STUDY = "Study and plot"

ScenarioArgument = Annotated[Path, typer.Argument(metavar="SCENARIO", help="Scenario file (TOML).")]
LayoutArgument = Annotated[
    Path, typer.Argument(metavar="LAYOUT", help="Layout file (JSON or CSV).")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SeedOption = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Seed of all random choices.")]

_JSON_OUTPUT: ContextVar[TextIO | None] = ContextVar("JSON output", default=None)


def print_json(data: Mapping[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False), file=_JSON_OUTPUT.get(), flush=True)


@contextmanager
def json_only(*, until_exit: bool) -> Iterator[None]:
    """Keep standard output for `print_json`, and send all else to standard error.

    A lab's code also prints from C and from child processes, so the descriptor is moved too. It
    may print as late as the process's exit.
    """
    output = own = sys.stdout
    with ExitStack() as undo:
        with suppress(AttributeError, OSError):  # a stream need not have a descriptor
            own.flush()
            number, kept = own.fileno(), os.dup(own.fileno())
            output = undo.enter_context(os.fdopen(kept, "w", encoding="ascii"))
            os.dup2(sys.stderr.fileno(), number)
            if not until_exit:
                undo.callback(os.dup2, kept, number)
            undo.callback(own.flush)
        undo.callback(_JSON_OUTPUT.reset, _JSON_OUTPUT.set(output))
        with redirect_stdout(sys.stderr):
            yield


def print_rows(rows: Mapping[str, object]) -> None:
    """Print labelled values in two columns."""
    width = max(map(len, rows))
    for label, value in rows.items():
        print(f"{label:<{width}}  {value}")


_shown_early: set[str] = set()  # a result repeats what was said while it was made
warnings_given: list[str] = []  # for a report


def warn(*messages: object) -> None:
    for message in messages:
        if str(message) not in _shown_early:
            print(f"warning: {message}", file=sys.stderr)
            warnings_given.append(str(message))


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Show Python's warnings as the commands' own are shown, without source lines."""

    def show(message: object, *_: object, **__: object) -> None:
        warn(message)
        _shown_early.add(str(message))

    with warnings.catch_warnings(action="default", category=NfmaWarning):
        warnings.showwarning = show
        try:
            yield
        finally:
            _shown_early.clear()
            warnings_given.clear()


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Show a bar with the time left on a terminal; call the result with the fraction done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, markup=False)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    sources = [source.resolve() for source in inputs if source]
    for path in filter(None, outputs):
        if path.resolve() in sources:
            raise InputError(f"{path}: is an input of this command; write to another file")
        check_replaceable(path)


def parse_numbers(text: str, option: str, example: str, what: str = "it") -> list[float]:
    """As many numbers as the `example` has, between commas or, as there, an x."""
    separator = "," if "," in example else "x"
    try:
        values = [float(part) for part in text.lower().split(separator)]
    except ValueError:
        values = []
    if len(values) != len(example.split(separator)) or not all(map(math.isfinite, values)):
        raise InputError(f"{option} {text}: write {what} like {option} {example}")
    return values
