"""The one place that reads and writes a serial port."""

import re
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from nfma_hardware.boards.dialects.replies import LineSplitter
from nfma_hardware.boards.ports import PORT_ERRORS, open_port, other_users, users_text
from nfma_hardware.control.conversation import WireLog
from nfma_hardware.errors import HardwareError

# So that a board that floods its port cannot keep the others waiting.
_MOST_BYTES_A_READ = 4096
_SECOND_READER = "multiple access on port"  # in pyserial's words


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
