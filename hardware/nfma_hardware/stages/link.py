"""The one place that calls a lab's own code: on a thread of its own, so that no call can hang us.

Python cannot end a call. One that overruns is left behind on a daemon thread, which does not
keep the process from exiting.
"""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from nfma_hardware.control.conversation import Clock, Talk, WireLog
from nfma_hardware.errors import HardwareError
from nfma_hardware.stages.protocol import (
    ProtocolError,
    StageSource,
    as_finished,
    build,
    check_methods,
)

_SLICE_S = 0.01  # of a wait, so that Ctrl-C and the other controllers get their turn
_CALL_S = 5.0  # above the 2 s after which VISA gives up, so that its own error is seen
_OPENING_S = 60.0  # a vendor's library can take long to load and to find its device
_STOP_WAITS_S = 0.25  # for an ordinary call to end, before a second thread cuts in
_OPENING = "making the stage"
_START_MOTION = ("move_to()", "home()")


@dataclass
class _Call:
    label: str
    work: Callable[[], object]
    limit_s: float
    until: float
    started: bool = False
    result: object = None
    problem: str | None = None
    done: threading.Event = field(default_factory=threading.Event)

    def run(self) -> None:
        self.started = True
        try:
            self.result = self.work()
        except ProtocolError as violation:
            self.problem = f"{self.label} {violation}"
        except BaseException as error:  # sys.exit() must not end the thread in silence
            self.problem = f"{self.label} raised {_described(error)}"
        self.done.set()


def _described(error: BaseException) -> str:
    text = traceback.format_exception_only(error)[0].strip()[:300]
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    return f"{text} ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else text


# Calls that may still start a move although their link is closed, by the stage's identity.
_LEFT_BEHIND: dict[str, _Call] = {}


class StageLink:
    """A stage as a `Channel`: a line comes whenever a call has ended."""

    def __init__(
        self, name: str, identity: str, clock: Clock, limit_s: float | None, log: WireLog | None
    ) -> None:
        if (call := _LEFT_BEHIND.get(identity)) and not call.done.is_set():
            raise HardwareError(
                f"{name}: {call.label} of an earlier connection has still not returned, and could "
                "start a move at any time; restart Python"
            )
        self.name, self._identity, self._log = name, identity, log
        self.limit_s = limit_s or _CALL_S
        self.now, self.sleep, self._wait = clock
        self.opened = self.now()
        self._stage: Any = None
        self._unfinished: _Call | None = None  # handed over, and not yet seen to have ended
        self._awaited: _Call | None = None
        self._running: _Call | None = None
        self._calls: SimpleQueue[_Call | None] = SimpleQueue()
        threading.Thread(target=self._serve, name=f"stage {name}", daemon=True).start()

    def __str__(self) -> str:
        return self.name

    @property
    def kind(self) -> str:
        return type(self._stage).__name__

    def send(self, data: bytes) -> None:
        """A stage has no wire of ours, so this is only the log's entry for a call."""
        if self._log:
            self._log.write(self, "tx", data)

    def line(self, *, wait: bool) -> str | None:
        if (call := self._awaited) is None:
            if wait:
                self.sleep(_SLICE_S)
        elif self._wait(call.done, _SLICE_S * wait):
            self._awaited = None
            return call.label
        return None

    def explain(self, fault: HardwareError) -> str:
        return f"{self}: {fault}"

    def open(self, source: StageSource, homing: bool) -> Talk[None]:
        """Make the stage on its thread, since some drivers work only where they were made."""

        def work() -> None:
            self._stage = as_finished(build(source))
            check_methods(self._stage, homing)

        yield from self._result(self._submit(_OPENING, work, max(_OPENING_S, self.limit_s)))

    def call(
        self,
        method: str,
        *arguments: object,
        check: Callable[[object], object] = lambda answer: None,
        limit_s: float | None = None,
    ) -> Talk[Any]:
        """Call a method, and give what `check` makes of its answer."""
        if self._unfinished:  # queued behind a stuck call, a move could start at any later time
            yield from self._result(self._unfinished)

        def work() -> object:
            return check(as_finished(getattr(self._stage, method)(*arguments)))

        call = self._submit(f"{method}()", work, limit_s or self.limit_s, arguments)
        return (yield from self._result(call))

    def stop(self) -> Talk[None]:
        """Call `stop()` now, and also after a call that is stuck, should that ever return."""

        def work() -> None:
            as_finished(self._stage.stop())

        call = self._submit("stop()", work, self.limit_s)
        yield from self._await(call, self.now() + _STOP_WAITS_S)
        if not call.started:
            aside = _Call(call.label, work, call.limit_s, call.until)
            threading.Thread(target=aside.run, name=f"stop {self.name}", daemon=True).start()
            self._wait(aside.done, 0)
            yield from self._await(call, call.until)
            if not call.started and (stuck := self._running):
                outcome = (
                    aside.problem or f"stop() {'returned' if aside.done.is_set() else 'hangs'}"
                )
                raise HardwareError(
                    f"{stuck.label} is still running"
                    + ", and may yet start a move" * (stuck.label in _START_MOTION)
                    + f". From a second thread, {outcome}. It is called again if {stuck.label} "
                    "returns while this program runs; to be sure, switch the motors off"
                )
        yield from self._result(call)

    def close(self) -> Talk[None]:
        """Close the stage, if it can be closed, and let its thread end."""

        def work() -> None:
            if hasattr(self._stage, "close"):
                as_finished(self._stage.close())

        stuck = self._unfinished and self.now() >= self._unfinished.until
        stuck = stuck and self._running and not self._running.done.is_set()
        if self._running and self._running.label in _START_MOTION:
            _LEFT_BEHIND[self._identity] = self._running
        call = self._submit("close()", work, self.limit_s)
        self._calls.put(None)
        if not stuck:  # which has been reported, and is not waited for again
            yield from self._result(call)

    def _serve(self) -> None:
        while call := self._calls.get():
            self._running = call
            call.run()

    def _submit(
        self,
        label: str,
        work: Callable[[], object],
        limit_s: float,
        arguments: tuple[Any, ...] = (),
    ) -> _Call:
        self.send(label.replace("()", f"({', '.join(map(ascii, arguments))})").encode())
        self._unfinished = call = _Call(label, work, limit_s, self.now() + limit_s)
        self._calls.put(call)
        self._wait(call.done, 0)  # in simulated time, this lets the call run
        return call

    def _await(self, call: _Call, until: float) -> Talk[None]:
        while not call.done.is_set() and self.now() < until:
            self._awaited = call
            yield until

    def _result(self, call: _Call) -> Talk[object]:
        yield from self._await(call, call.until)
        if not call.done.is_set():
            late = self._running or call
            cure = {
                "move_to()": "; it must start the move and return, not wait for its end",
                "home()": "; if homing takes longer, raise move_timeout_s in the rig file",
            }.get(late.label, "; if it needs longer, raise timeout_s in the rig file")
            raise HardwareError(
                f"{late.label} did not return within {round(late.limit_s, 1):g} s{cure}"
            )
        self._unfinished = None
        if self._log:
            self._log.write(self, "rx", ascii(call.problem or call.result).encode())
        if call.problem:
            raise HardwareError(call.problem)
        return call.result
