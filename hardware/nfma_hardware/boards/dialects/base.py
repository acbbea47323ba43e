"""What every dialect offers, and what it learns of a board."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from nfma_hardware.control.conversation import Talk
from nfma_hardware.errors import HardwareError

T = TypeVar("T")


# For each axis, the machine coordinates between which a move is meant to stay.
Corridor = Mapping[str, tuple[float, float]]

REPLY_S = 2.0  # for an answer that needs no motion, also on a slow link
_MOST_QUERIES = 6  # two must agree, so four may be damaged

RESTARTED = "the controller restarted; check its power supply and its USB cable"
SILENT = "the controller does not answer; check its power and its cable"

# A board goes to the step nearest to a target, which is written to a tenth of a step.
NEAREST_STEP = 0.6


@dataclass
class AxisSettings:
    """One axis as the board has it stored; None where the board does not tell."""

    steps_per_mm: float | None = None
    feed_mm_min: float | None = None
    acceleration_mm_s2: float | None = None
    length_mm: float | None = None
    range_mm: tuple[float, float] | None = None
    home_mm: float | None = None
    homes_low: bool | None = None  # whether its switch is at the low end
    pull_off_mm: float = 0.0  # from the switch to where homing ends
    range_doubt_mm: float = 0.0  # how far `range_mm` can be off, beyond its printing
    soft_limits: bool = False  # whether a target outside `range_mm` raises an alarm


@dataclass
class BoardSettings:
    """What a board says about itself."""

    firmware: str
    version: str = ""
    axes: dict[str, AxisSettings] = field(default_factory=dict)
    soft_limits: bool = False
    homing: bool | None = None
    single_axis_homing: bool = True
    holds_motors: bool = True
    startup_moves: bool = False
    hard_limits: bool = False
    homing_cycles: list[str] | None = None  # the axes of each phase of a whole board's homing
    longest_line: int = 250
    emergency_stop: bool = False


@dataclass(frozen=True)
class Status:
    """A board's state and machine position. Printing may have cost up to `rounding_mm`."""

    state: str
    position_mm: dict[str, float]
    rounding_mm: float = 0.0
    commanded_mm: dict[str, float] = field(default_factory=dict)  # on Marlin only


class Dialect(ABC):
    """One firmware. Its conversations raise `HardwareError` when the board misbehaves."""

    SETTING_ROUNDING: ClassVar[float]  # how far a printed setting can lie from the stored one
    settings: BoardSettings

    def __init__(self, now: Callable[[], float]) -> None:
        self.now = now
        self.rig_steps_per_mm: dict[str, float] = {}  # may have more decimals than a board prints

    @abstractmethod
    def identify(self) -> Talk[None]:
        """Fill in `settings`. Changes nothing that moves the machine."""

    @abstractmethod
    def prepare(self) -> Talk[None]:
        """Like `identify`, but first end whatever an earlier program left running."""

    @abstractmethod
    def status(self) -> Talk[Status]:
        """A state and position that two reports agree on."""

    @abstractmethod
    def glance(self) -> Talk[Status | None]:
        """A single report, which may be damaged: it can confirm a position, but not tell one."""

    @abstractmethod
    def move(self, line: str, seconds: float, corridor: Corridor, *, marked: bool) -> Talk[None]:
        """Send a move, and wait until the board says that motion has ended.

        Only a move that is `marked` has to keep the sign that `mark` leaves.
        """

    @abstractmethod
    def home(self, letters: str, *, whole_board: bool) -> Talk[None]:
        """Run the homing cycle."""

    @abstractmethod
    def unlock(self, *, shifted: bool) -> Talk[None]:
        """Make the board accept moves without homing, maybe in `shifted` coordinates."""

    @abstractmethod
    def mark(self) -> Talk[bool]:
        """Leave a sign in the board's memory that a restart wipes; say whether it took."""

    @abstractmethod
    def is_marked(self) -> Talk[bool]:
        """Whether the sign that `mark` leaves is there."""

    @abstractmethod
    def boot_positions(self, letter: str, home_mm: float) -> list[float]:
        """The machine coordinates that an axis may show right after a boot."""

    @abstractmethod
    def is_at(self, status: Status, letter: str, wanted_mm: float) -> bool:
        """Whether a status shows an axis on the step that a move to `wanted_mm` ends on."""

    @abstractmethod
    def stop(self) -> Talk[bool]:
        """End all motion, and say whether the step counts can still be trusted."""

    @abstractmethod
    def _next(self, until: float) -> Talk[object | None]:
        """The next reply, or None at `until`. Raises if it tells of a restart or an alarm."""

    def steps_per_mm(self, letter: str) -> float:
        return self.rig_steps_per_mm.get(letter) or self.settings.axes[letter].steps_per_mm or 1.0

    def drift_mm(self, letter: str, distance_mm: float) -> float:
        """How far the board's steps can drift from the rig's, since its scale is printed short."""
        used = self.steps_per_mm(letter)
        printed = self.settings.axes[letter].steps_per_mm or used
        return abs(distance_mm) * (abs(used - printed) + self.SETTING_ROUNDING) / used

    def listen(self, seconds: float) -> Talk[None]:
        """Wait, and raise if the board reports a fault."""
        until = self.now() + seconds
        while (yield from self._next(until)) is not None:
            pass

    def ignore(self, seconds: float) -> Talk[None]:
        """Drop everything that the board says for a while."""
        until = self.now() + seconds
        while (yield until) is not None:
            pass

    def agreed(self, ask: Callable[[], Talk[T | None]], what: str) -> Talk[T]:
        """Ask until two answers are the same, since replies have no checksum."""
        earlier: list[T | None] = []
        for _ in range(_MOST_QUERIES):
            answer = yield from ask()
            if answer is not None and answer in earlier:
                return answer
            earlier.append(answer)
        raise HardwareError(f"no two answers to {what} agree; check the cable and the baud rate")
