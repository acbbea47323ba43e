"""The one place that touches a port, and the loop that runs conversations over several."""

import json
import re
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from nfma_core.errors import InputError
from nfma_core.text import FilePath, check_writable
from nfma_hardware.dialects.base import Talk
from nfma_hardware.dialects.replies import LineSplitter
from nfma_hardware.errors import HardwareError
from nfma_hardware.ports import PORT_ERRORS, open_port, other_users, users_text
from nfma_hardware.ports import Port as Port  # pickles of the first release look for these here
from nfma_hardware.ports import list_ports as list_ports

T = TypeVar("T")

# Bounds, so that a board that floods its port cannot keep the others waiting.
_MOST_BYTES_A_READ = 4096
_MOST_OVERDUE_LINES = 200
_SECOND_READER = "multiple access on port"  # in pyserial's words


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


class Link:
    """An open port, as lines. A port may bring its own clock, with `monotonic` and `sleep`."""

    def __init__(self, name: str, url: str, baud: int, log: WireLog | None = None) -> None:
        self.name, self.url, self._log = name, url, log
        self._port = open_port(url, baud)
        clock = getattr(self._port, "clock", time)
        self.now: Callable[[], float] = clock.monotonic
        self.sleep: Callable[[float], None] = clock.sleep
        self.opened = self.now()
        self._splitter = LineSplitter()
        self._lines: deque[str] = deque()

    def __str__(self) -> str:
        return self.url if self.name == self.url else f"{self.name} ({self.url})"

    def send(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except PORT_ERRORS as error:
            raise _lost(error) from None
        if self._log:
            self._log.write(self, "tx", data)

    def line(self, *, wait: bool) -> str | None:
        """The next line, if one has come. Nothing more is read while lines are waiting."""
        if not self._lines:
            try:
                data = self._port.read(1) if wait else b""
                if (data or not wait) and (count := self._port.in_waiting):
                    data += self._port.read(min(count, _MOST_BYTES_A_READ))
            except PORT_ERRORS as error:
                raise _lost(error) from None
            if data:
                self._lines += self._splitter.feed(data)
                if self._log:
                    self._log.write(self, "rx", data)
        return self._lines.popleft() if self._lines else None

    def close(self) -> None:
        with suppress(*PORT_ERRORS):
            self._port.close()

    def explain(self, fault: HardwareError) -> str:
        """A fault with the port's name. What looks like a bad cable may be a second reader."""
        problem, _, cure = str(fault).partition("; check ")
        on_the_wire = re.search("cable|baud rate|plugged in", cure)
        users = other_users(self.url, getattr(self._port, "fd", None)) if on_the_wire else {}
        if not users:
            return f"{self}: {fault}"
        return (
            f"{self}: {problem}; another program has this port open and may be taking the "
            f"replies, so close it: {users_text(users)}"
        ) + f". If that is not the cause, check {cure}" * (_SECOND_READER not in problem)


def _lost(error: Exception) -> HardwareError:
    if _SECOND_READER in str(error):
        return HardwareError(
            f"the link was lost ({error}); check that no terminal or other program has this port "
            "open, and that the board is still plugged in"
        )
    return HardwareError(f"the link was lost ({error}); check the cable, then connect again")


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
    running = {link: _Turn(link, talk) for link, talk in talks.items()}
    busy, blocking = list(talks), None
    while busy and (despite_faults or not outcome.faults):
        for link in [link for link in idle if link not in running]:
            running[link] = _Turn(link, idle.pop(link)())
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


class _Turn:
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
