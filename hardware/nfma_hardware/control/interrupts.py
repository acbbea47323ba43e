"""Make sure that a signal reaches the code that stops the motors, and does not interrupt it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_ENDING = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]


class Terminated(SystemExit):
    """By a signal, and not by a call of `sys.exit` in a lab's code."""


def _exit(number: int, frame: object) -> None:
    raise Terminated(128 + number)


@contextmanager
def _handled(numbers: list[signal.Signals], handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = []  # only the main thread may set handlers, and only it gets signals
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


def termination_raises() -> AbstractContextManager[None]:
    """Turn signals that would end the process at once into `SystemExit`."""
    return _handled([n for n in _ENDING if signal.getsignal(n) == signal.SIG_DFL], _exit)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block, which must be short, has ended."""
    caught: list[int] = []
    try:
        with _handled([signal.SIGINT, *_ENDING], lambda number, frame: caught.append(number)):
            yield
    finally:
        if caught:
            signal.raise_signal(caught[0])
