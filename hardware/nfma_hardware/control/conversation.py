"""Conversations with controllers: generators that do no I/O, and the loop that runs them."""

import json
import threading
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from nfma_core.errors import InputError
from nfma_core.text import FilePath, check_writable
from nfma_hardware.errors import HardwareError

T = TypeVar("T")

# A conversation with a controller. It yields bytes to send them, or a time to wait until then
# for the next line, which it gets back (or None). `converse` does the I/O.
Talk = Generator[bytes | float, str | None, T]

# So that a board that floods its port cannot keep the others waiting.
_MOST_OVERDUE_LINES = 200


class Clock(NamedTuple):
    """Real or simulated time. `wait` gives an event so many seconds to be set."""

    now: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep
    wait: Callable[[threading.Event, float], bool] = threading.Event.wait


class Channel(Protocol):
    """The way to one controller, as conversations need it."""

    name: str
    now: Callable[[], float]
    sleep: Callable[[float], None]
    opened: float

    def send(self, data: bytes) -> None: ...

    def line(self, *, wait: bool) -> str | None:
        """What has come, if anything. `wait` blocks for a moment at most."""

    def explain(self, fault: HardwareError) -> str:
        """A fault with the controller's name."""


class WireLog:
    """Appends every byte sent and received to a file, one JSON object a line."""

    def __init__(self, path: FilePath) -> None:
        check_writable(path)
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                if file.read(8) not in (b"", b'{"time":'):
                    raise InputError(f"{path}: exists and is not a wire log; choose another name")
        self._file = Path(path).open("a", encoding="ascii", buffering=1)  # noqa: SIM115

    def write(self, link: Channel, direction: str, data: bytes) -> None:
        entry = {
            "time": datetime.now().astimezone().isoformat(timespec="milliseconds"),
            "t": round(link.now() - link.opened, 4),
            "board": link.name,
            "dir": direction,
            "data": data.decode("latin-1"),
        }
        with suppress(OSError):  # a full disk must not keep a stop from being sent
            self._file.write(json.dumps(entry) + "\n")

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


class Outcome(NamedTuple):
    """What conversations returned, and how the others failed."""

    results: dict[Channel, Any]
    faults: dict[Channel, HardwareError]


def converse(
    talks: Mapping[Channel, Talk[Any]],
    *,
    afterwards: Mapping[Channel, Callable[[], Talk[None]]] | None = None,
    despite_faults: bool = False,
) -> Outcome:
    """Run conversations side by side, until all have ended or one has failed.

    A link with nothing to do runs its conversation from `afterwards`, to notice a fault.
    """
    outcome, idle = Outcome({}, {}), dict(afterwards or {})
    running = {link: _Waiting(link, talk) for link, talk in talks.items()}
    busy, blocking = list(talks), None
    while busy and (despite_faults or not outcome.faults):
        for link in [link for link in idle if link not in running]:
            running[link] = _Waiting(link, idle.pop(link)())
        progress = False
        for link, turn in list(running.items()):
            try:
                progress |= turn.advance(wait=link is blocking)
                continue
            except StopIteration as end:
                outcome.results.setdefault(link, end.value)
            except HardwareError as error:
                outcome.faults[link] = error
            del running[link]
            busy, progress = [other for other in busy if other is not link], True
            if outcome.faults and not despite_faults:
                break
        blocking = None if progress else min(busy, key=lambda link: running[link].until)
    return outcome


def converse_with(link: Channel, talk: Talk[T]) -> T:
    """Run one conversation; a fault names the port."""
    outcome = converse({link: talk})
    if outcome.faults:
        raise HardwareError(link.explain(outcome.faults[link]))
    result: T = outcome.results[link]
    return result


def cut_short(talk: Talk[None], now: Callable[[], float], seconds: float) -> Talk[None]:
    """Run a conversation, but raise `TimeoutError` if it lasts longer."""
    end, line = now() + seconds, None
    with suppress(StopIteration):
        while True:
            request = talk.send(line)
            line = yield request if isinstance(request, bytes) else min(request, end)
            if now() >= end:
                raise TimeoutError


def longest_wait(expected_s: float) -> float:
    """The bound on a move that shows signs of life; a feed override can slow it tenfold."""
    return 12 * expected_s + 30


class _Waiting:
    """A conversation that is waiting for a line."""

    def __init__(self, link: Channel, talk: Talk[Any]) -> None:
        self.link, self.talk = link, talk
        self.until, self.started, self.overdue = 0.0, False, 0

    def advance(self, *, wait: bool) -> bool:
        line = None
        if self.started:
            line = self.link.line(wait=wait)
            if self.link.now() < self.until:
                if line is None:
                    return False
            # Lines that came in time still count if the host was slow, but a flood must end.
            elif line is not None and self.overdue < _MOST_OVERDUE_LINES:
                self.overdue += 1
            else:
                line, self.overdue = None, 0
        self.started = True
        request = self.talk.send(line)
        while isinstance(request, bytes):
            self.link.send(request)
            request = self.talk.send(None)
        self.until = request
        return True
