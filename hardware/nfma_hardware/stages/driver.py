"""A lab's own stage as a controller of a rig. Nothing that it says is taken on trust."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

from nfma_hardware.control.conversation import Talk, longest_wait
from nfma_hardware.control.driver import BoardStatus, Driver
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig.file import Rig
from nfma_hardware.rig.grid import Counts, move_seconds
from nfma_hardware.stages.link import StageLink
from nfma_hardware.stages.protocol import StageSource, as_flag, as_reading

Reading = dict[str, float]  # the stage's own millimetres, by axis letter

_POLL_S = 0.05  # between looks at a stage that moves
_WATCH_S = 0.5  # between looks at a stage that rests while others move
QUIET_S = 0.3  # a controller can take this long to say that it has begun to move
_PATIENCE_S = 2.0  # at rest off its target: it may start late, or a servo may still settle
_STILL_S = 0.5  # on its target, for a stage that rings: half a period of a mast that sways at 1 Hz
_RINGS_S = 10.0  # the longest wait for that; what lasts longer is noise, or needs settle_s
_STALL_S = 10.0  # without headway, beyond the time that the whole move should take
_OVERSHOOT_MM = 0.1  # of a servo, beyond its tolerance
_MOVES_KEPT = 8  # a jog with its run-up has fewer
_FLOAT_MM = 1e-6  # so that a reading exactly on the tolerance passes
_SMALL_MISS = 20  # tolerances; a miss within this is likelier noise than a fault
_SMALL_MISS_CURE = (
    "if it rings after a move, state for how long as settle_s; "
    "if {} is normal for it, state a larger tolerance_mm"
)
_UNITS_MM = {"metres": 1000.0, "centimetres": 10.0, "inches": 25.4, "micrometres": 0.001}


@dataclass
class MoveRecord:
    """A move, and what was seen of it."""

    start: Reading
    goal: Reading
    expected_s: float
    call_s: float = 0.0  # spent in move_to()
    said_moving: bool = False
    seen_between: bool = False
    said_rest_between: bool = False  # after it had said that it moves
    stopped_at: Reading | None = None
    stop_s: float = 0.0  # from calling stop() until it came to rest


class StageDriver(Driver):
    """Its counts are the targets that the stage has reached; `reading` is what it read there."""

    link: StageLink
    firmware = "python"

    def __init__(self, link: StageLink, source: StageSource, rig: Rig, name: str) -> None:
        super().__init__(rig, name)
        self.link, self._source = link, source
        self.home_mm = {letter: axis.homed_mm for letter, axis in self.axes.items()}
        self.zero_mm = dict.fromkeys(self.axes, 0.0)
        self.last: Reading = {}
        self.moves: deque[MoveRecord] = deque(maxlen=_MOVES_KEPT)  # for the self-test
        self.was_moving = False  # on connecting
        self._under_way: MoveRecord | None = None
        self._rests_at: Reading = {}
        self.reports_the_way = False  # some stages tell only where a move began or will end
        self._ringing: Literal["unknown", "none", "seen", "endless"] = "unknown"
        self._tolerance = {
            a: self.controller.arrival_mm(x) + _FLOAT_MM for a, x in self.axes.items()
        }

    @property
    def reading(self) -> Mapping[str, float] | None:
        return self.counts and {
            a: self._rests_at[a] * axis.steps_per_mm + self.shift[a]
            for a, axis in self.axes.items()
        }

    @property
    def may_read_metres(self) -> bool:
        """Whether the last reading, taken as metres, is another place that the stage could be."""
        as_mm = {letter: 1000 * value for letter, value in self.last.items()}
        return not self.is_near(as_mm, self.last) and all(
            abs(as_mm[a]) <= max(x.travel_mm[1] - x.travel_mm[0], *map(abs, x.travel_mm))
            for a, x in self.axes.items()
        )

    def is_near(self, one: Reading, other: Reading, tolerances: float = 1) -> bool:
        return all(abs(one[a] - other[a]) <= tolerances * t for a, t in self._tolerance.items())

    def adopt(self, counts: Counts) -> None:
        """Take a position as known, with the last reading as its proof."""
        self.counts, self._rests_at = counts, self.last

    def open(self) -> Talk[None]:
        yield from self.link.open(self._source, self.controller.homing)
        self.was_moving = yield from self._look()
        if self.was_moving:
            yield from self.stop()

    def close(self) -> Talk[None]:
        try:
            yield from self.link.close()
        except HardwareError as error:  # raising would hide why the testbed is closing
            self.advice.append(str(error))

    def status(self) -> Talk[BoardStatus]:
        state = "Run" if (yield from self._look()) else "Idle"
        return BoardStatus(self.link.kind, self.firmware, self.link.kind, state, dict(self.last))

    def verify(self) -> Talk[None]:
        assert self.counts is not None
        wanted = self.own_mm(self.counts)
        for attempt in range(3):  # a servo can hunt for a moment
            yield from self._pause(_POLL_S * attempt)
            moving = yield from self._look()
            if not moving and self.is_near(self.last, wanted):
                return self.adopt(self.counts)
        how = "is_moving() is true" if moving else self._miss(wanted)
        raise HardwareError(f"it is no longer where it was left: {how}")

    def watch(self) -> Talk[None]:
        while self.counts is not None:
            yield from self._pause(_WATCH_S)
            yield from self.verify()

    def home(self, letter: str | None) -> Talk[None]:
        spans = (60 * (x.travel_mm[1] - x.travel_mm[0]) / x.feed_mm_min for x in self.axes.values())
        limit_s, began = self._limit_s(sum(spans)), self.link.now()
        self.shift = dict.fromkeys(self.axes, 0)
        yield from self.link.call("home", limit_s=limit_s)
        yield from self._await_rest("home()", began, limit_s, self.home_mm)
        if not self.is_near(self.last, self.home_mm):
            raise HardwareError(
                f"after home(), {self._miss(self.home_mm)}. If homing ends there, write that as "
                "home_mm, and check origin_mm and travel_mm"
            )

    def adopt_home(self) -> Talk[None]:
        if (yield from self._look()) or not self.is_near(self.last, self.home_mm):
            raise HardwareError(f"it did not stay at home: {self._miss(self.home_mm)}")
        self.adopt(self.nearest_counts(self.home_mm))

    def nearest_counts(self, meant: Reading) -> Counts:
        """The steps of a place that the last reading is near, unless rounding takes them away."""
        counts = self.counted(meant)
        return counts if self.is_near(self.last, self.own_mm(counts)) else self.counted(self.last)

    def declare(self, counts: Counts) -> Talk[None]:
        self.forget()
        if (yield from self._look()):
            raise HardwareError("is_moving() is true, so its position cannot be declared")
        self.shift = dict.fromkeys(self.axes, 0)
        if not self.is_near(self.last, self.own_mm(counts)):
            if self.controller.absolute:
                raise HardwareError(
                    f"its readings are absolute, and {self._miss(self.own_mm(counts))}. Declare "
                    "what it reads, or correct origin_mm"
                )
            if self.may_read_metres:
                raise HardwareError(
                    f"positions_mm() gives {_text(self.last)}, which may be metres; a move would "
                    "then go far astray. If it is millimetres, set its counters to zero or move it "
                    "a few millimetres by its own controls, and declare it again"
                )
            self.shift = {a: counts[a] - own for a, own in self.counted(self.last).items()}
        self.adopt(counts)

    def move(self, goal: Counts) -> Talk[None]:
        assert self.counts is not None
        if goal == self.counts:
            return
        expected_s, began = move_seconds(self.axes, self.counts, goal), self.link.now()
        move = MoveRecord(self.own_mm(self.counts), self.own_mm(goal), expected_s)
        self._under_way = move
        self.moves.append(move)
        yield from self.link.call("move_to", dict(move.goal))
        move.call_s = self.link.now() - began
        yield from self._await_rest("move_to()", began, self._limit_s(expected_s), move.goal, move)
        if not self.is_near(self.last, move.goal):
            raise HardwareError(f"it did not arrive: after move_to(), {self._miss(move.goal)}")
        if not move.said_moving and expected_s > 2 * QUIET_S:
            self.advice.append(
                "is_moving() was never true in a move, so its arrival rests on positions_mm() "
                "alone; `nfma selftest` tells more"
            )
        self._ringing = "none" if self._ringing == "unknown" else self._ringing
        self.adopt(goal)
        self._under_way = None

    def stop(self) -> Talk[None]:
        known, move, began = self.counts, self._under_way, self.link.now()
        self.forget()
        self._under_way = None
        yield from self.link.stop()
        braking_s = max(x.feed_mm_min / 60 / x.acceleration_mm_s2 for x in self.axes.values())
        yield from self._await_rest("stop()", self.link.now(), self.link.limit_s + braking_s)
        at = self.last
        if move:
            move.stopped_at, move.stop_s = at, self.link.now() - began - QUIET_S
        if known is not None and move is None and self.is_near(at, self.own_mm(known)):
            self.adopt(known)
        elif known is not None and move and self._is_on_the_way(move):
            reset = self.is_near(at, self.zero_mm)  # as after a power cut
            if not reset and (self.reports_the_way or self._is_between(move)):
                self.adopt(self.counted(at))

    def _limit_s(self, expected_s: float) -> float:
        return self.controller.move_timeout_s or longest_wait(expected_s)

    def _pause(self, seconds: float) -> Talk[None]:
        until = self.link.now() + seconds
        while self.link.now() < until:
            yield until

    def _look(self) -> Talk[bool]:
        """Whether it moves. The position is read second, so that "no" makes it a final one."""
        moving: bool = yield from self.link.call("is_moving", check=as_flag)
        check = partial(as_reading, letters=tuple(self.axes))
        self.last = yield from self.link.call("positions_mm", check=check)
        return moving

    def _await_rest(
        self,
        cause: str,
        began: float,
        limit_s: float,
        goal: Reading | None = None,
        move: MoveRecord | None = None,
    ) -> Talk[None]:
        """Wait until it says that it rests and its readings agree; longer if that is off `goal`."""
        anchor: Reading | None = None
        headway, rests_since, said_moving = self.link.now(), math.inf, False
        arrived, was_near = math.inf, False  # when it first rested at or close to the goal
        while True:
            moving, now = (yield from self._look()), self.link.now()
            if move:
                self._follow(move, moving)
            # Two readings of one place can lie a tolerance to either side of it.
            if anchor is None or not self.is_near(self.last, anchor, 2):
                anchor, headway, rests_since = self.last, now, math.inf
            rests_since = math.inf if moving else min(rests_since, now)
            said_moving |= moving
            near = goal is None or self.is_near(self.last, goal)
            if goal and not moving and (near or said_moving or was_near) and self._is_close(goal):
                arrived = min(arrived, now)
                self._note_ringing(near, now - arrived)
            if self._ringing == "seen" and near != was_near and not moving:
                rests_since = now  # each swing passes through the target
            was_near = near
            if not near:
                needed_s = _PATIENCE_S
            elif goal and self._ringing == "seen" and (move or said_moving):
                needed_s = _STILL_S
            elif move:
                needed_s = _POLL_S / 2 if said_moving and self._ringing != "unknown" else QUIET_S
            else:  # after a power cut it may read its home before the search has even begun
                needed_s = _PATIENCE_S if goal and not said_moving else QUIET_S
            if now - rests_since >= needed_s:
                return
            # Once it rests, it gets the time to show that, however short the limit is.
            if now - began > limit_s + (0 if moving else 2 * _PATIENCE_S):
                how = "is_moving() is still true" if moving else "positions_mm() still changes"
                key = "move_timeout_s" if goal else "timeout_s"
                cure = f"; {_SMALL_MISS_CURE.format('that')}" * (arrived < now and not moving)
                raise HardwareError(
                    f"{how} {now - began:.1f} s after {cause}, at {_text(self.last)}; if it needs "
                    f"longer, raise {key} in the rig file{cure}"
                )
            patient = self.controller.move_timeout_s  # as for a person, who shows no headway
            if move and not patient and now - headway > move.expected_s + _STALL_S:
                raise HardwareError(
                    f"it stalled: is_moving() is true, but positions_mm() has stayed at "
                    f"{_text(self.last)} for {now - headway:.0f} s on the way to "
                    f"{_text(move.goal)}; if that is normal, state move_timeout_s in the rig file"
                )
            yield from self._pause(_POLL_S)

    def _note_ringing(self, near: bool, rested_s: float) -> None:
        """A stage that once strays from its target at rest is watched longer after every move."""
        if self._ringing == "seen" and rested_s > _RINGS_S:
            self._ringing = "endless"
            self.advice.append(
                f"its readings did not settle within {_RINGS_S:g} s of an arrival, so that is no "
                f"longer waited for; {_SMALL_MISS_CURE.format('that')}"
            )
        elif not near and self._ringing != "endless":
            self._ringing = "seen"

    def _follow(self, move: MoveRecord, moving: bool) -> None:
        if not self._is_on_the_way(move):
            raise HardwareError(
                f"it left its planned path: positions_mm() gives {_text(self.last)} between "
                f"{_text(move.start)} and {_text(move.goal)}; check that it and move_to() both use "
                "absolute millimetres, and that no axis overshoots or swings aside"
            )
        if self._is_between(move):
            move.said_rest_between |= move.said_moving and not moving
            move.seen_between = self.reports_the_way = True
        move.said_moving |= moving

    def _is_on_the_way(self, move: MoveRecord) -> bool:
        """Whether the last reading lies in the box of a move, which is what was planned for."""
        return all(
            abs(self.last[a] - (move.start[a] + move.goal[a]) / 2)
            <= abs(move.goal[a] - move.start[a]) / 2 + tolerance + _OVERSHOOT_MM
            for a, tolerance in self._tolerance.items()
        )

    def _is_close(self, goal: Reading) -> bool:
        return all(
            abs(self.last[a] - goal[a]) <= t + _OVERSHOOT_MM for a, t in self._tolerance.items()
        )

    def _is_between(self, move: MoveRecord) -> bool:
        return any(
            min(abs(self.last[a] - move.start[a]), abs(self.last[a] - move.goal[a])) > tolerance
            for a, tolerance in self._tolerance.items()
        )

    def _miss(self, wanted: Reading) -> str:
        """How the last reading differs from what it should be, and the likeliest cause."""
        text = f"positions_mm() gives {_text(self.last)}, not {_text(wanted)}"
        if self.is_near(self.last, wanted, _SMALL_MISS) or self._is_close(wanted):
            off = max(abs(self.last[a] - wanted[a]) for a in wanted)
            return f"{text}; {_SMALL_MISS_CURE.format(f'{off:.2g} mm')}"
        tells_units = not self.is_near(wanted, self.zero_mm, _SMALL_MISS)
        for unit, length in _UNITS_MM.items() if tells_units else ():
            if self.is_near({a: value * length for a, value in self.last.items()}, wanted, 2):
                return f"{text}; that looks like {unit}, and it must return millimetres"
        return text


def _text(reading: Reading) -> str:
    return " ".join(f"{letter}{round(value, 4) + 0.0:.10g}" for letter, value in reading.items())
