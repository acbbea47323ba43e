"""Keep a page up to date from a thread, and draw in another process, so that no job waits."""

import io
import os
import signal
import threading
import warnings
from base64 import b64encode
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Literal

from nfma_core.figures import new_figure
from nfma_core.text import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Section = Literal["field", "rivals", "time"]
Draw = Callable[["Axes"], object]

_EVERY_S = 2.0
_LAST_PICTURES_S = 120.0  # the largest take about half a minute
_LAST_WRITE_S = 10.0
_IDLE_S = 60  # after which the drawing process ends, as it must if the job was killed
_NICENESS = 10
# loky would take torch, loaded for a later picture, for a leak, and warn of it.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9"}
_DPI = 130  # sharp on a phone, and a page stays under a megabyte


@dataclass(frozen=True)
class Picture:
    """`png` is in base 64. If that is None, the `caption` says why."""

    caption: str
    png: str | None


class Pictures:
    """Those that are `wanted`, and those that are `drawn`, by their section and their name."""

    def __init__(self) -> None:
        self.wanted: dict[tuple[Section, str], tuple[str, Draw]] = {}
        self.drawn: dict[tuple[Section, str], Picture] = {}

    def show(self, section: Section, name: str, caption: str, draw: Draw) -> None:
        """It replaces one of that name. `draw` is pickled, and called in another process."""
        self.wanted[section, name] = caption, draw

    def of(self, section: Section) -> list[Picture]:
        return [picture for key, picture in sorted(self.drawn.items()) if key[0] == section]


class Writer:
    def __init__(self, path: Path, html: Callable[..., str], pictures: Pictures) -> None:
        import loky

        self._path, self._html, self._pictures = path, html, pictures
        self._pool: Executor = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_S, initializer=_keep_out_of_the_way, env=_ENVIRONMENT
        )
        self._drawing: dict[tuple[Section, str], tuple[str, Future[str]]] = {}
        self._ended, self._deadline = threading.Event(), 0.0
        self._problem: str | None = "the disk does not answer"
        self._thread = threading.Thread(target=self._keep_up, daemon=True)
        self._thread.start()

    def close(self, *, draw: bool) -> str | None:
        """Write the last page, or say why that failed."""
        patience = _LAST_PICTURES_S * draw
        self._deadline = monotonic() + patience
        self._ended.set()
        try:
            self._thread.join(patience + _LAST_WRITE_S)
        finally:
            self._pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
        return self._problem

    def _keep_up(self) -> None:
        while not self._ended.is_set():
            self._write(refreshes=True)
            self._order()
            self._ended.wait(_EVERY_S)
            self._collect()
        while monotonic() < self._deadline and (self._drawing or self._pictures.wanted):
            self._write(refreshes=True)
            self._order()
            wait([future for _, future in self._drawing.values()], _EVERY_S)
            self._collect()
        for key, (caption, _) in (self._drawing | self._pictures.wanted).items():
            earlier = self._pictures.drawn.get(key) or Picture(caption, None)
            doubt = "It is from before the end." if earlier.png else "The job ended before that."
            self._pictures.drawn[key] = Picture(f"{earlier.caption} {doubt}", earlier.png)
        self._problem = self._write(refreshes=False)

    def _order(self) -> None:
        """Each picture is in the queue once at most, so a slow one skips what is out of date."""
        for key in sorted(set(self._pictures.wanted) - set(self._drawing)):
            caption, draw = self._pictures.wanted.pop(key)
            try:
                future = self._pool.submit(partial(_png, draw))
            except Exception as error:  # the process has died, or cannot start
                (future := Future()).set_exception(error)
            self._drawing[key] = caption, future

    def _collect(self) -> None:
        for key, (caption, future) in list(self._drawing.items()):
            if future.done():
                del self._drawing[key]
                try:
                    self._pictures.drawn[key] = Picture(caption, future.result())
                except Exception as error:
                    self._pictures.drawn[key] = Picture(f"{caption} It failed: {error}", None)

    def _write(self, *, refreshes: bool) -> str | None:
        try:
            # A file name that is no Unicode would not encode.
            write_file(self._path, self._html(refreshes=refreshes).encode(errors="replace"))
        except Exception as error:  # a full disk, or a program that holds the file, stops no job
            return str(error)
        return None


def _keep_out_of_the_way() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the job
    warnings.simplefilter("ignore")  # the job has given them
    if hasattr(os, "nice"):
        os.nice(_NICENESS)


def _png(draw: Draw) -> str:
    figure, (ax,) = new_figure()
    draw(ax)
    figure.savefig(data := io.BytesIO(), format="png", dpi=_DPI)
    return b64encode(data.getvalue()).decode()
