"""What a testbed asks of each of its controllers, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from nfma_hardware.control.conversation import Channel, Talk
from nfma_hardware.control.ledger import Record
from nfma_hardware.rig.file import AXIS_LETTERS, Axis, Rig
from nfma_hardware.rig.grid import Counts


@dataclass(frozen=True)
class BoardStatus:
    """What a controller reports.

    Attributes:
        port: Its device or URL; for a Python stage, the name of its class.
        firmware: "grbl", "grblhal", "fluidnc", "marlin" or "python".
        version: The firmware's version, in its own words.
        state: Such as "Idle", "Run" or "Alarm".
        position_mm: Its own machine coordinates in millimetres, by axis letter.

    Example:
        >>> import nfma_hardware as hw
        >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
        ...     testbed.home()
        ...     testbed.status()["stage"].state
        'Idle'
    """

    port: str
    firmware: str
    version: str
    state: str
    position_mm: dict[str, float]


class Driver(ABC):
    """One controller. Conversations run over `link`, and raise `HardwareError` on a fault.

    `counts` is None while the position is unknown. Counts are the rig's. The controller's own are
    less by `shift`, which a declared position sets.
    """

    link: Channel
    firmware: str  # known once it is open

    def __init__(self, rig: Rig, name: str) -> None:
        motors = sorted(rig.motors(name), key=lambda motor: AXIS_LETTERS.index(motor.axis.axis))
        self.controller = rig.controllers[name]
        self.owner = f"{rig.fingerprint} {name}"  # marks its records
        self.axes: dict[str, Axis] = {axis.axis: axis for _, axis in motors}
        # The letters of the axes that gravity can move.
        self.vertical = "".join(
            x.axis for at, x in rig.motors(name) if at[1] and not x.self_locking
        )
        self.counts: Counts | None = None
        self.before_restart: Counts | None = None
        self.shift: Counts = dict.fromkeys(self.axes, 0)
        self.advice: list[str] = []

    @property
    def reading(self) -> Mapping[str, float] | None:
        """Like `counts`, as last read back. An encoder can read between two steps."""
        return self.counts

    @abstractmethod
    def open(self) -> Talk[None]:
        """Check it against the rig, and end whatever an earlier program left moving."""

    @abstractmethod
    def status(self) -> Talk[BoardStatus]:
        """Its own report."""

    @abstractmethod
    def verify(self) -> Talk[None]:
        """Check that it still rests where it was left."""

    @abstractmethod
    def watch(self) -> Talk[None]:
        """Look out for a fault while others are busy. It may be dropped at any point."""

    def check_can_home(self, letter: str | None) -> None:  # noqa: B027 - a stage refuses nothing
        """Refuse to home an axis, or all of them, before anything has moved."""

    @abstractmethod
    def home(self, letter: str | None) -> Talk[None]:
        """Home an axis, or all of them, and check the result against the rig."""

    @abstractmethod
    def adopt_home(self) -> Talk[None]:
        """Take the position as known, once the whole rig is homed."""

    @abstractmethod
    def declare(self, counts: Counts) -> Talk[None]:
        """Take the user's word for the position."""

    def check_limits(self, target: Counts) -> None:  # noqa: B027 - a stage tells no limits
        """Refuse a target inside the travel that its own limits forbid."""

    @abstractmethod
    def move(self, goal: Counts) -> Talk[None]:
        """Move, and verify the arrival."""

    @abstractmethod
    def stop(self) -> Talk[None]:
        """End motion. The position stays known only if it stopped cleanly on its path."""

    def forget(self) -> None:
        self.counts = self.before_restart = None

    def record(self) -> Record | None:
        """What the next connection needs to know."""
        if (counts := self.counts or self.before_restart) is None:
            return None
        return Record(owner=self.owner, counts=counts, shift=self.shift, current=bool(self.counts))

    def own_mm(self, counts: Counts) -> dict[str, float]:
        """The rig's counts in the controller's own millimetres."""
        return {a: count / self.axes[a].steps_per_mm for a, count in self._own(counts).items()}

    def counted(self, own_mm: Mapping[str, float]) -> Counts:
        """The inverse of `own_mm`, to the nearest step."""
        return {a: round(own_mm[a] * x.steps_per_mm) + self.shift[a] for a, x in self.axes.items()}

    def _own(self, counts: Counts) -> Counts:
        return {letter: counts[letter] - self.shift[letter] for letter in self.axes}
