"""What a command puts on its page, from its start to its end."""

import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nfma_cli.common import check_outputs, warn, warnings_given
from nfma_cli.report.writer import Pictures, Writer
from nfma_core import __version__
from nfma_core.errors import InputError
from nfma_core.text import read_text

if TYPE_CHECKING:
    from nfma_core.layout import Layout

ReportOption = Annotated[
    Path | None,
    typer.Option("--report", metavar="FILE.html", help="A page to watch now, and to keep."),
]
ARGUMENTS: ContextVar[Sequence[str]] = ContextVar("the command's arguments", default=())

_LONGEST_SHOWN = 20_000  # bytes of an input; a scan or a trace is named by its hash alone


@dataclass(frozen=True)
class Input:
    name: str
    sha256: str
    text: str | None


class Page:
    """A command sets the attributes. Without a `path`, nothing is drawn or written.

    An earlier file stays until `begin`, so that a refused command costs no record.
    """

    def __init__(self, path: Path | None, title: str, inputs: Iterable[Path | None]) -> None:
        self.path, self.title, self.pictures = path, title, Pictures()
        self.state: Literal["running", "done", "stopped", "failed"] = "running"
        self.verdict: Sequence[str] = ()
        self.rows: Mapping[str, object] = {}
        self.table: Sequence[Sequence[str]] = ()  # the first row holds the headings
        self.layout: Layout | None = None
        self.simulated, self.fraction = False, 0.0
        self._inputs = [_input(file) for file in inputs if path and file and file.is_file()]
        self._arguments, self._started = ARGUMENTS.get(), _now()
        self._writer: Writer | None = None

    def begin(self) -> None:
        if self._writer or not self.path:
            return
        import jinja2

        loader = jinja2.PackageLoader(__package__, ".")
        environment = jinja2.Environment(
            loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        self._template = environment.get_template("page.html")
        self._writer = Writer(self.path, self._html, self.pictures)

    def beside(self, bar: Callable[[float], None]) -> Callable[[float], None]:
        """Show the progress here as well."""

        def progress(fraction: float) -> None:
            self.fraction = fraction
            self.begin()
            bar(fraction)

        return progress

    def end(self, error: BaseException | None) -> None:
        if not error:
            self.state = "done"
            self.begin()
        elif isinstance(error, Exception):
            self.verdict, self.state = [str(error) or repr(error), *self.verdict], "failed"
        else:
            self.verdict, self.state = ["Interrupted before its end.", *self.verdict], "stopped"
        if not self._writer:
            return
        if problem := self._writer.close(draw=self.state != "stopped"):
            warn(f"the report is not up to date: {problem}")
        else:
            print(f"wrote {self.path}", file=sys.stderr if error else sys.stdout)

    def _html(self, *, refreshes: bool) -> str:
        return self._template.render(
            page=self,
            refreshes=refreshes,
            warnings=list(dict.fromkeys(warnings_given)),
            command=shlex.join(["nfma", *self._arguments]),
            version=__version__,
            started=self._started,
            written=_now(),
            inputs=self._inputs,
        )


@contextmanager
def reporting(
    path: Path | None,
    title: str,
    inputs: Sequence[Path | None],
    outputs: Iterable[Path | None] = (),
) -> Iterator[Page]:
    """Open it before the rig, so that the rig is closed when the last pictures are waited for."""
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {path}: the name must end in .html")
    check_outputs([path], [*inputs, *outputs])
    page = Page(path, title, inputs)
    try:
        yield page
    except BaseException as error:
        page.end(error)
        raise
    page.end(None)


def _input(path: Path) -> Input:
    import hashlib

    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    is_shown = path.suffix.lower() in (".toml", ".csv") and path.stat().st_size <= _LONGEST_SHOWN
    return Input(str(path), digest, read_text(path) if is_shown else None)


def _now() -> str:
    return datetime.now().astimezone().isoformat(" ", "seconds")
