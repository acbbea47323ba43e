"""One controller of a rig: where its motors are, and moves that are verified."""

from collections.abc import Mapping

from nfma_hardware.dialects.base import Corridor, Dialect, Status, Talk
from nfma_hardware.dialects.detect import greet
from nfma_hardware.errors import HardwareError
from nfma_hardware.gcode import Counts, move_line, move_seconds
from nfma_hardware.ledger import Record
from nfma_hardware.link import Link
from nfma_hardware.rig import Axis, Controller
from nfma_hardware.settings import compare, outside_soft_limits

_CORRIDOR_MM = 0.05
_UNSTATED_HOME_MM = 10.0  # a pull-off, at most


class Board:
    """Its methods are conversations. `counts` is None while the position is unknown.

    Counts are the rig's. The board's own are less by `shift`, which a declared position sets.
    """

    dialect: Dialect
    last: Status

    def __init__(self, link: Link, controller: Controller, axes: Mapping[str, Axis]) -> None:
        self.link, self.controller, self.axes = link, controller, axes
        self.counts: Counts | None = None
        self.before_restart: Counts | None = None
        self.shift: Counts = dict.fromkeys(axes, 0)
        self.advice: list[str] = []
        self._restarted = False
        self._corridor: Corridor | None = None  # of the move under way

    def open(self) -> Talk[None]:
        self.dialect, self._restarted = yield from greet(self.link.now)
        yield from self.dialect.prepare()
        self.last = yield from self.dialect.status()
        findings = compare(self.dialect, self.controller, self.axes, self.last.rounding_mm)
        if findings.problems:
            lines = "".join(f"\n  {problem}" for problem in findings.problems)
            raise HardwareError(f"its settings differ from the rig file:{lines}")
        self.advice = findings.advice
        # The board's own limits decide how long a move takes.
        self._speeds = {}
        for letter, axis in self.axes.items():
            stored = self.dialect.settings.axes[letter]
            feed = min(axis.feed_mm_min, stored.feed_mm_min or axis.feed_mm_min)
            ramp = stored.acceleration_mm_s2 or axis.acceleration_mm_s2
            update = {"feed_mm_min": max(feed, 1.0), "acceleration_mm_s2": max(ramp, 0.01)}
            self._speeds[letter] = axis.model_copy(update=update)

    def resume(self, record: Record | None) -> Talk[None]:
        """Take over the position that the last command left, if the board bears it out."""
        if record is None or not record.counts.keys() == record.shift.keys() == self.axes.keys():
            return
        left = {a: record.counts[a] - record.shift[a] for a in self.axes}
        rebooted = self._restarted and self._is_at(self.last, dict.fromkeys(self.axes, 0))
        if rebooted and self.controller.homing:
            self.before_restart = record.counts
        elif rebooted:
            yield from self.declare(record.counts)
            self.advice.append(
                "it restarted when its port opened, so its last position is taken over; "
                "declare it anew if the stage was moved by hand"
            )
        elif record.current and self.last.state == "Idle" and self._is_at(self.last, left):
            self.counts, self.shift = record.counts, record.shift

    def record(self, owner: str) -> Record | None:
        if (counts := self.counts or self.before_restart) is None:
            return None
        return Record(owner=owner, counts=counts, shift=self.shift, current=bool(self.counts))

    def forget(self) -> None:
        self.counts = self.before_restart = None

    def verify(self) -> Talk[None]:
        """Check that the board still rests where it was left."""
        assert self.counts is not None
        status = yield from self.dialect.glance()
        if not (status and status.state == "Idle" and self._is_at(status, self._own(self.counts))):
            yield from self._expect(self.counts, "it is no longer where it was left")

    def move(self, goal: Counts) -> Talk[None]:
        assert self.counts is not None
        if goal == self.counts:
            return
        start, end = self._own(self.counts), self._own(goal)
        corridor = {}
        for letter, axis in self.axes.items():
            low, high = sorted(counts[letter] / axis.steps_per_mm for counts in (start, end))
            corridor[letter] = low - _CORRIDOR_MM, high + _CORRIDOR_MM
        line = move_line(self.dialect.settings.firmware, self.axes, start, end)
        self._corridor = corridor
        yield from self.dialect.move(line, move_seconds(self._speeds, start, end), corridor)
        yield from self._expect(goal, "it did not arrive")
        self.counts, self._corridor = goal, None

    def stop(self) -> Talk[None]:
        """End motion. The position stays known only if the board stopped cleanly on its path."""
        known, corridor = self.counts, self._corridor
        self.forget()
        self._corridor = None
        if not (yield from self.dialect.stop()) or known is None:
            return
        status = yield from self.dialect.status()
        if status.state != "Idle":
            return
        if corridor is None:
            self.counts = known if self._is_at(status, self._own(known)) else None
        elif all(low <= status.position_mm[a] <= high for a, (low, high) in corridor.items()):
            self.counts = {a: n + self.shift[a] for a, n in self._counted(status).items()}

    def check_can_home(self, letter: str | None) -> None:
        settings = self.dialect.settings
        if settings.homing is False:
            cure = (
                "configure homing in its YAML" if settings.firmware == "fluidnc" else "send $22=1"
            )
            raise HardwareError(
                f"{self.link}: homing is switched off; {cure}, or, if the stage has no switches, "
                "write homing = false in the rig file and declare its position"
            )
        if letter and not settings.single_axis_homing:
            raise HardwareError(
                f"{self.link}: it cannot home one axis at a time; name the whole controller in "
                "home_order, or enable single-axis homing in its firmware"
            )

    def home(self, letter: str | None) -> Talk[None]:
        letters = letter or "".join(self.axes)
        before = yield from self.dialect.status()
        yield from self.dialect.home(letters, whole_board=letter is None)
        after = yield from self.dialect.status()
        for name, axis in self.axes.items():
            found = after.position_mm[name]
            slack = _UNSTATED_HOME_MM if axis.home_mm is None else 0.01 + 1 / axis.steps_per_mm
            if name in letters and abs(found - axis.homed_mm) > slack:
                raise HardwareError(
                    f"homing left {name} at {found:.3f} mm, but the rig file expects "
                    f"{axis.homed_mm:g}; if the board is right, write home_mm = {found:g} and "
                    "check origin_mm and travel_mm"
                )
            if name not in letters and abs(found - before.position_mm[name]) > 0.01:
                raise HardwareError(
                    f"homing {letters} also moved {name}; home {name} first, or build Marlin "
                    "without its Z lift (Z_HOMING_HEIGHT, Z_AFTER_HOMING)"
                )

    def adopt_home(self) -> Talk[None]:
        status = yield from self.dialect.status()
        if status.state != "Idle":
            raise HardwareError(
                f"it is in the state {status.state} after homing; home all its axes"
            )
        self.counts, self.shift = self._counted(status), dict.fromkeys(self.axes, 0)

    def declare(self, counts: Counts) -> Talk[None]:
        self.forget()
        own = self._counted((yield from self.dialect.status()))
        shift = {letter: counts[letter] - own[letter] for letter in self.axes}
        settings = self.dialect.settings
        for letter, axis in self.axes.items():
            low, high = (end - shift[letter] / axis.steps_per_mm for end in axis.travel_mm)
            limited = settings.soft_limits and settings.firmware != "marlin"
            if limited and outside_soft_limits(settings, letter, low, high):
                raise HardwareError(
                    f"its soft limits would cut the travel of {letter} short; home it instead, "
                    "or switch them off ($20=0)"
                )
        yield from self.dialect.unlock(shifted=any(shift.values()))
        self.shift = shift
        yield from self._expect(counts, "it moved while its position was declared")
        self.counts = counts

    def _own(self, counts: Counts) -> Counts:
        return {letter: counts[letter] - self.shift[letter] for letter in self.axes}

    def _counted(self, status: Status) -> Counts:
        return {a: round(status.position_mm[a] * x.steps_per_mm) for a, x in self.axes.items()}

    def _is_at(self, status: Status, own: Counts) -> bool:
        for letter, axis in self.axes.items():
            # Boards count and print in single precision.
            wanted = own[letter] / axis.steps_per_mm
            slack = max(0.5 / axis.steps_per_mm, 1.01 * status.rounding_mm + 2e-7 * abs(wanted))
            if not abs(status.position_mm.get(letter, float("nan")) - wanted) <= slack:
                return False
        return True

    def _expect(self, counts: Counts, problem: str) -> Talk[None]:
        own = self._own(counts)
        for attempt in range(3):  # a report can lag behind the move
            yield from self.dialect.listen(0.1 * attempt)
            self.last = status = yield from self.dialect.status()
            if status.state == "Idle" and self._is_at(status, own):
                return
        found = " ".join(f"{a}{status.position_mm.get(a, 0):.3f}" for a in self.axes)
        wanted = " ".join(f"{a}{own[a] / x.steps_per_mm:.3f}" for a, x in self.axes.items())
        raise HardwareError(f"{problem}: it reports {status.state} at {found}, not {wanted}")
