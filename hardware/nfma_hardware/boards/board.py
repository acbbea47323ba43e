"""One G-code board of a rig: where its motors are, and moves that are verified."""

from collections.abc import Mapping
from dataclasses import dataclass

from nfma_hardware.boards import homing
from nfma_hardware.boards.dialects.base import RESTARTED, BoardSettings, Corridor, Dialect, Status
from nfma_hardware.boards.dialects.detect import greet
from nfma_hardware.boards.gcode import move_line
from nfma_hardware.boards.link import Link
from nfma_hardware.boards.settings import compare
from nfma_hardware.boards.travel import (
    EDGE_MM,
    PRINTING_MM,
    outside_soft_limits,
)
from nfma_hardware.control.conversation import Talk
from nfma_hardware.control.driver import BoardStatus, Driver
from nfma_hardware.control.ledger import Record
from nfma_hardware.errors import HardwareError, NoPlanError, SwitchError
from nfma_hardware.rig.file import Rig
from nfma_hardware.rig.grid import Counts, move_seconds

_CORRIDOR_MM = 0.05  # around the box of a move, so that a rounded report does not stop it
_QUICKEST_BOOT_S = 0.5  # a move stopped sooner may not have left its start
_A_DAY_S = 86_400.0  # a watch has no end of its own, but every wait needs one


@dataclass(frozen=True)
class Probe(BoardStatus):
    """What `probe` found: a `BoardStatus` with the board's stored settings.

    Attributes:
        settings: What the board has stored, with each axis's steps per mm, feed in mm/min and
            travel in mm under `settings.axes`. A busy Grbl tells none.

    Example:
        >>> import nfma_hardware as hw
        >>> hw.probe("sim://grbl").settings.axes["X"].steps_per_mm
        250.0
    """

    settings: BoardSettings


class Board(Driver):
    """A controller that takes G-code over a port."""

    link: Link
    dialect: Dialect
    last: Status

    def __init__(self, link: Link, rig: Rig, name: str) -> None:
        super().__init__(rig, name)
        self.link = link
        self.restarted_on_opening = False
        self._takes_mark = False  # whether a restart can be told by `Dialect.is_marked`
        self._corridor: Corridor | None = None  # of the move under way
        self._move_began = 0.0

    def open(self) -> Talk[None]:
        self.dialect, self.restarted_on_opening = yield from greet(self.link.now)
        self.dialect.rig_steps_per_mm = {a: axis.steps_per_mm for a, axis in self.axes.items()}
        yield from self.dialect.prepare()
        self.firmware = self.dialect.settings.firmware
        self.last = yield from self.dialect.status()
        findings = compare(
            self.dialect, self.controller, self.axes, self.vertical, self.last.rounding_mm
        )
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

    @property
    def looks_freshly_booted(self) -> bool:
        """Whether its last report is one that a boot would also give."""
        return self._could_be_fresh(self.last.position_mm)

    def matches(self, record: Record) -> bool:
        """Whether its last report shows it at rest where a record has it."""
        if not record.is_for(self.axes):
            return False
        left = {
            a: (record.counts[a] - record.shift[a]) / x.steps_per_mm for a, x in self.axes.items()
        }
        return record.current and self._is_at(self.last, left)

    def could_pass_for(self, other: "Board") -> bool:
        """Whether each of the two boards would be accepted in the other's place."""
        return not any(
            compare(one.dialect, two.controller, two.axes, "", 0.0).problems
            for one, two in ((self, other), (other, self))
        )

    def adopt(self, counts: Counts, shift: Counts) -> Talk[None]:
        """Take a position as known, and mark the board so that a restart will show."""
        self._takes_mark = yield from self.dialect.mark()
        self.counts, self.shift = counts, shift

    def record(self) -> Record | None:
        record = super().record()
        marked = self.counts and self._takes_mark and self._could_be_fresh(self.own_mm(self.counts))
        return record.replace(marked=True) if record and marked else record

    def status(self) -> Talk[BoardStatus]:
        found, version = (yield from self.dialect.status()), self.dialect.settings.version
        return BoardStatus(self.link.url, self.firmware, version, found.state, found.position_mm)

    def watch(self) -> Talk[None]:
        return self.dialect.listen(_A_DAY_S)

    def check_can_home(self, letter: str | None) -> None:
        if problem := homing.why_not(self.dialect.settings, "".join(self.axes), letter):
            raise HardwareError(f"{self.link}: {problem}")

    def home(self, letter: str | None) -> Talk[None]:
        used, before = "".join(self.axes), (yield from self.dialect.status())
        try:
            yield from self.dialect.home(letter or used, whole_board=letter is None)
        except SwitchError as error:
            why = homing.why_no_switch(self.dialect.settings, used, letter)
            raise HardwareError(f"{error}; {why}") from None
        after = yield from self.dialect.status()
        self.advice += homing.check_result(self.dialect, self.axes, letter or used, before, after)

    def adopt_home(self) -> Talk[None]:
        status = yield from self.dialect.status()
        if status.state != "Idle":
            raise HardwareError(
                f"it is in the state {status.state} after homing; home all its axes"
            )
        self.advice += homing.unused_axis_advice(self.dialect.settings, "".join(self.axes), status)
        self.shift = dict.fromkeys(self.axes, 0)
        yield from self.adopt(self.counted(status.position_mm), self.shift)

    def verify(self) -> Talk[None]:
        assert self.counts is not None
        status = yield from self.dialect.glance()
        if not (status and self._is_at(status, self.own_mm(self.counts))):
            yield from self._expect(self.counts, "it is no longer where it was left")
        yield from self._refuse_silent_restart(self.counts)

    def check_limits(self, target: Counts) -> None:
        """Refuse a target at which the board's soft limits would raise an alarm."""
        settings = self.dialect.settings
        if settings.firmware == "grblhal" and (
            any(self.shift.values()) or not self.controller.homing
        ):
            return  # it keeps its limits only once it is homed
        for letter, own in self.own_mm(target).items():
            stored = settings.axes[letter]
            if not (stored.soft_limits and stored.range_mm):
                continue
            first, last = stored.range_mm
            if (excess := max(first - own, own - last)) > EDGE_MM:
                raise NoPlanError(
                    f"{self.link}: the job takes {letter} {excess:.3f} mm past the board's soft "
                    f"limits of {first:g} to {last:g} mm, where it would raise an alarm; keep "
                    "travel_mm within them, or widen margin_mm"
                )

    def move(self, goal: Counts) -> Talk[None]:
        assert self.counts is not None
        if goal == self.counts:
            return
        start, end = self._own(self.counts), self._own(goal)
        here, there = self.own_mm(self.counts), self.own_mm(goal)
        corridor = {
            a: (min(here[a], there[a]) - _CORRIDOR_MM, max(here[a], there[a]) + _CORRIDOR_MM)
            for a in self.axes
        }
        line = move_line(self.firmware, self.axes, start, end)
        self._corridor, self._move_began = corridor, self.link.now()
        seconds = move_seconds(self._speeds, start, end)
        yield from self.dialect.move(line, seconds, corridor, marked=self._could_be_fresh(there))
        yield from self._expect(goal, "it did not arrive")
        yield from self._refuse_silent_restart(goal)
        self.counts, self._corridor = goal, None

    def stop(self) -> Talk[None]:
        known, corridor = self.counts, self._corridor
        may_have_rebooted = self.link.now() - self._move_began > _QUICKEST_BOOT_S
        self.forget()
        self._corridor = None
        if known is not None and corridor is None:
            try:
                yield from self._refuse_silent_restart(known)  # stopping wipes the mark
            except HardwareError:
                known = None
        if not (yield from self.dialect.stop()) or known is None:
            return
        status = yield from self.dialect.status()
        if status.state != "Idle":
            return
        if corridor is None:
            if self._is_at(status, self.own_mm(known)):
                yield from self.adopt(known, self.shift)
        elif not (may_have_rebooted and self._could_be_fresh(status.position_mm)) and all(
            low <= status.position_mm[a] <= high for a, (low, high) in corridor.items()
        ):
            yield from self.adopt(self.counted(status.position_mm), self.shift)

    def declare(self, counts: Counts) -> Talk[None]:
        self.forget()
        shown = self._own(self.counted((yield from self.dialect.status()).position_mm))
        shift = {letter: counts[letter] - shown[letter] for letter in self.axes}
        settings = self.dialect.settings
        for letter, axis in self.axes.items():
            low, high = (end - shift[letter] / axis.steps_per_mm for end in axis.travel_mm)
            if settings.firmware != "marlin" and outside_soft_limits(settings, letter, low, high):
                raise HardwareError(
                    f"its soft limits would cut the travel of {letter} short; home it instead, "
                    "or switch them off ($20=0)"
                )
        yield from self.dialect.unlock(shifted=any(shift.values()))
        self.shift = shift
        yield from self._expect(counts, "it moved while its position was declared")
        yield from self.adopt(counts, shift)

    def _could_be_fresh(self, own_mm: Mapping[str, float]) -> bool:
        return all(
            any(
                abs(own_mm.get(letter, boot) - boot) <= self._near_mm(letter, boot)
                for boot in self.dialect.boot_positions(letter, axis.homed_mm)
            )
            for letter, axis in self.axes.items()
        )

    def _near_mm(self, letter: str, position_mm: float) -> float:
        step = 1 / self.axes[letter].steps_per_mm
        return PRINTING_MM + step + self.dialect.drift_mm(letter, position_mm)

    def _refuse_silent_restart(self, counts: Counts) -> Talk[None]:
        """Where a boot would show the same counts, only the mark tells that there was none."""
        ambiguous = self._takes_mark and self._could_be_fresh(self.own_mm(counts))
        if ambiguous and not (yield from self.dialect.is_marked()):
            raise HardwareError(RESTARTED)

    def _is_at(self, status: Status, own_mm: Mapping[str, float]) -> bool:
        """Whether a status shows it at rest there."""
        there = (self.dialect.is_at(status, letter, mm) for letter, mm in own_mm.items())
        return status.state == "Idle" and all(there)

    def _expect(self, counts: Counts, problem: str) -> Talk[None]:
        own = self.own_mm(counts)
        for attempt in range(3):  # a report can lag behind the move
            yield from self.dialect.listen(0.1 * attempt)
            self.last = status = yield from self.dialect.status()
            if self._is_at(status, own):
                return
        found = " ".join(f"{a}{status.position_mm.get(a, 0):.3f}" for a in self.axes)
        wanted = " ".join(f"{a}{own[a]:.3f}" for a in self.axes)
        raise HardwareError(f"{problem}: it reports {status.state} at {found}, not {wanted}")
