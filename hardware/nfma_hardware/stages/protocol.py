"""What a lab's own stage must offer, and the checks on what it gives."""

import inspect
import math
import numbers
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np

_ASYNC_CURE = "give an asyncio driver its own event loop, as examples/stages/with_asyncio.py does"


class Stage(Protocol):
    """Any positioner, in its own machine millimetres by axis letter. It need not inherit this.

    Two more methods take no arguments. `home()` homes all axes, and may return at once or when
    it is done; with `homing = false` it is not needed. `close()` is optional.

    All are called from one thread, which is not the caller's. Only while another call is stuck
    does `stop()` come from a second one.

    Each call may take the rig file's `timeout_s`, and `home()` its `move_timeout_s`. A stuck call
    cannot be ended in Python. `stop()` is then called again once it returns, and nothing else is
    sent meanwhile. If it may yet start a move, this process refuses to connect to the stage again.

    A stage has arrived when it rests within `tolerance_mm` in two readings. It has failed if it
    rests elsewhere for 2 s, or makes no headway for 10 s beyond the move's expected time. It is
    stopped if it leaves the rectangle between its start and its target by 0.1 mm more than the
    tolerance. One that rings at its target must from then on hold still for 0.5 s after each move.
    A swing that the readings do not show needs `settle_s`.

    Example:
        A stage round a vendor's `device`, for `connect(rig, stages={"table": Table(device)})`:

        >>> class Table:
        ...     def __init__(self, device):
        ...         self.device = device
        ...
        ...     def move_to(self, targets_mm):
        ...         self.device.start_move(targets_mm["X"], targets_mm["Y"])
        ...
        ...     def is_moving(self):
        ...         return self.device.busy()
        ...
        ...     def positions_mm(self):
        ...         return dict(zip("XY", self.device.position()))
        ...
        ...     def stop(self):
        ...         self.device.halt()
    """

    @abstractmethod
    def move_to(self, targets_mm: dict[str, float], /) -> object:
        """Start a move, and return at once.

        Args:
            targets_mm: Absolute machine millimetres by axis letter, as `{"X": 12.5, "Y": -3.0}`.
        """

    @abstractmethod
    def is_moving(self) -> bool:
        """Whether any axis is still on its way."""

    @abstractmethod
    def positions_mm(self) -> Mapping[str, float]:
        """Where each axis is now, as the controller tells it: millimetres by axis letter."""

    @abstractmethod
    def stop(self) -> object:
        """Halt all axes. It is also called at rest."""


# A stage, or a class or function that makes one without arguments.
StageSource = Stage | Callable[[], Stage]


class ProtocolError(Exception):
    """A stage does not keep to the protocol. The message goes on from a method's name."""


def build(source: Any) -> Any:
    is_stage = hasattr(source, "move_to") and not isinstance(source, type)
    return source() if callable(source) and not is_stage else source


def check_methods(stage: object, homing: bool) -> None:
    problems = []
    for name in ("move_to", "is_moving", "positions_mm", "stop", *["home"] * homing):
        method = getattr(stage, name, None)
        if method is None:
            cure = " (without switches, write homing = false in the rig file)" * (name == "home")
            problems.append(f"has no {name}(){cure}")
        elif not callable(method) or inspect.iscoroutinefunction(method):
            problems.append(f"must have {name} as a plain method, not a property, value or async")
        elif not _takes(method, count := int(name == "move_to")):
            problems.append(f"must take the call {name}({'targets_mm' * count})")
    if problems:
        cure = f"; {_ASYNC_CURE}" * inspect.iscoroutinefunction(getattr(stage, "move_to", None))
        raise ProtocolError(f"gave a {type(stage).__name__} that {', and '.join(problems)}{cure}")


def _takes(method: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(method).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # compiled code may not tell its arguments
        pass
    return True


def as_finished(answer: object) -> object:
    """A coroutine has done nothing yet, and after `stop()` that must not pass in silence."""
    if inspect.iscoroutine(answer):
        answer.close()
        raise ProtocolError(f"returned a coroutine, which has not run; {_ASYNC_CURE}")
    return answer


def as_flag(answer: object) -> bool:
    if isinstance(answer, int | np.bool_ | np.integer) and answer in (0, 1):
        return bool(answer)
    raise ProtocolError(f"returned {answer!r:.80}; it must return True or False")


def as_reading(answer: object, letters: Iterable[str]) -> dict[str, float]:
    """The millimetres of the axes in use. Other axes are passed over."""
    if not isinstance(answer, Mapping) or any(letter not in answer for letter in letters):
        shape = ", ".join(f'"{letter}": ...' for letter in letters)
        raise ProtocolError(f"returned {answer!r:.80}; it must return a dict like {{{shape}}}")
    for letter in letters:
        value = answer[letter]
        if type(value) is bool or not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise ProtocolError(
                f"returned {value!r:.80} for {letter}; it must be a finite number of mm"
            )
    return {letter: float(answer[letter]) for letter in letters}
