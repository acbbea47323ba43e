"""Grbl 1.1, and grblHAL and FluidNC, which speak it with small differences."""

import math
import re
from collections.abc import Callable
from functools import partial

from nfma_hardware.boards.dialects import grbl_settings as read
from nfma_hardware.boards.dialects.base import (
    NEAREST_STEP,
    REPLY_S,
    SILENT,
    BoardSettings,
    Corridor,
    Status,
)
from nfma_hardware.boards.dialects.grbl_wire import MOVING, GrblWire, refused
from nfma_hardware.boards.dialects.replies import (
    Ack,
    Banner,
    Refusal,
    Report,
    Text,
    parse_grbl,
)
from nfma_hardware.control.conversation import Talk, longest_wait
from nfma_hardware.errors import HardwareError

RESET = b"\x18"
_FULL_FEED, _FULL_RAPIDS = b"\x90", b"\x95"  # set the overrides to 100%
# The sign of a board that has not restarted. Every move states its own feed, so this one is
# never used; it is slow, and unlike any that a startup line would set.
_MARK_FEED = 37
_FEED_ROUNDING = 0.06  # in inches a minute, a feed is printed to one decimal
_MM_PER_INCH = 25.4

_POLL_S = 0.5  # between status requests while the board works
_MOST_POLLS = 6  # without an answer, or without progress
_BRAKING_S = 30.0  # then it is reset, whether it rests or not
_OFFSET_EVERY = 30  # a busy Grbl adds its work offset to one report in so many
_STALE_S = 2 * REPLY_S  # no report that was on its way is older


class Grbl(GrblWire):
    SETTING_ROUNDING = 0.00055  # three decimals of a single-precision number

    def __init__(self, now: Callable[[], float], banner: str = "") -> None:
        super().__init__(now)
        self.settings = BoardSettings(read.firmware_in(banner))
        self._inches: bool | None = None  # until $13 is read, the decimals decide
        self._offset: list[list[str]] | None = None
        self._seek_mm_min = 200.0
        self._homing = False

    def identify(self) -> Talk[None]:
        report = yield from self._steady_report()
        if report.state.partition(":")[0] not in ("Idle", "Alarm"):
            return  # it takes no `$` command now
        info = read.bracketed((yield from self._query("$I")))
        values = read.numbered((yield from self._query("$$")))
        self.settings = read.read_settings(
            info, values, read.axis_letters(info, len(report.values))
        )
        if self.settings.firmware == "fluidnc":
            values |= read.numbered((yield from self._query("$13")))
            lines = []
            for key in read.fluidnc_keys("".join(self.settings.axes)):
                lines += yield from self._query(f"$/{key}", optional=True)
            read.add_fluidnc_yaml(self.settings, lines)
        self.settings.emergency_stop = "E" in report.pins
        self._inches = bool(values[13]) if 13 in values else None
        self._seek_mm_min = max(values.get(25, self._seek_mm_min), 1.0)
        if report.work:
            yield from self._read_offset(len(report.values))

    def prepare(self) -> Talk[None]:
        yield from self._reset_unless_idle()
        for _ in range(2):  # nothing acknowledges these bytes
            yield _FULL_FEED + _FULL_RAPIDS
        yield from self.identify()
        if not self.settings.axes:
            state = (yield from self._steady_report()).state
            raise HardwareError(f"it stays in the state {state}; check its door and hold inputs")
        if self.settings.firmware != "fluidnc":
            blocks = yield from self._query("$N")
            self.settings.startup_moves = any(re.search("=.*[XYZABCUVW]", b) for b in blocks)
        if self.settings.firmware == "grblhal":  # scaling and lathe diameters act despite G53
            modes = yield from self._modes()
            for mode, undo in (("G51", "G50"), ("G7", "G8")):
                if re.search(rf"\b{mode}\b", modes):
                    yield from self._command(undo)

    def status(self) -> Talk[Status]:
        report = yield from self._steady_report()
        if not report.work or self._offset is not None:
            return self._in_machine_mm(report, self._offset)
        for _ in range(_OFFSET_EVERY + 1):  # a busy board takes no `$#`
            if report.offset and len(report.offset) == len(report.values):
                return self._in_machine_mm(report, [list(report.offset)])
            report = (yield from self._ask_report()) or report
        return Status(report.state, {})

    def glance(self) -> Talk[Status | None]:
        yield from self.listen(0)
        report = yield from self._ask_report()
        return self._in_machine_mm(report, self._offset) if report else None

    def move(self, line: str, seconds: float, corridor: Corridor, *, marked: bool) -> Talk[None]:
        yield from self._command(line)
        if marked:
            yield from self._leave_mark()  # the move's own feed has replaced it
        refusal = yield from self._barrier(seconds, corridor)
        if refusal:  # the barrier was damaged on its way
            yield from self._clear_error()
            refusal = yield from self._barrier(seconds, corridor)
        if refusal:
            raise refused("G4 P0", refusal)

    def home(self, letters: str, *, whole_board: bool) -> Talk[None]:
        yield from self._refuse_emergency_stop()
        yield from self._reset_unless_idle()  # some alarms only a reset lifts
        lengths = [axis.length_mm or 1000.0 for axis in self.settings.axes.values()]
        # A minute, and twice the time to seek along every axis in turn.
        deadline = self.now() + 60 + 2 * 60 * sum(lengths) / self._seek_mm_min
        command = "$H" if whole_board else f"$H{letters}"
        self._homing, resting, asked = True, 0, False
        yield f"{command}\n".encode()
        next_poll = self.now() + _POLL_S
        while not isinstance(reply := (yield from self._next(next_poll)), Ack):
            if isinstance(reply, Refusal):
                self._homing = False
                raise refused(command, reply)
            if isinstance(reply, Report) and asked:
                resting, asked = 0 if reply.state in MOVING else resting + 1, False
            # With a letter lost, `$H` prints help and `$HX` unlocks; both then say `ok`.
            other_command = isinstance(reply, Text) and re.search("HLP|Unlocked", reply.text)
            if other_command or resting > _MOST_POLLS:
                raise HardwareError(f"it did not carry out {command}; check the cable")
            if self.now() > deadline:
                raise HardwareError("homing did not end in time; check the switches and the cable")
            if reply is None:
                yield b"?"  # Grbl and grblHAL answer only when homing is over
                next_poll, asked = self.now() + _POLL_S, True
        self._homing = False
        if self._offset is not None:  # its startup lines have run again
            yield from self._read_offset(len(self.settings.axes))

    def unlock(self, *, shifted: bool) -> Talk[None]:
        yield from self._refuse_emergency_stop()
        if (yield from self._steady_report()).state != "Idle":
            yield from self.stop()
            yield from self._command("$X")
        if (state := (yield from self._steady_report()).state) != "Idle":
            raise HardwareError(
                f"it stays in the state {state} after $X; free any pressed switch, then home it"
            )

    def mark(self) -> Talk[bool]:
        yield from self._leave_mark()
        return (yield from self.is_marked())

    def is_marked(self) -> Talk[bool]:
        found = re.search(r"\bF(\d+(?:\.\d*)?)", (yield from self._modes()))
        units = (1.0, _MM_PER_INCH) if self._inches is not False else (1.0,)
        return any(
            found and abs(float(found[1]) - _MARK_FEED / unit) < _FEED_ROUNDING for unit in units
        )

    def boot_positions(self, letter: str, home_mm: float) -> list[float]:
        return [0.0]

    def is_at(self, status: Status, letter: str, wanted_mm: float) -> bool:
        step = 1 / self.steps_per_mm(letter)
        printing = 1.01 * status.rounding_mm + 2e-7 * abs(wanted_mm)  # in single precision
        drift = min(self.drift_mm(letter, wanted_mm), NEAREST_STEP * step)
        found = status.position_mm.get(letter, math.nan)
        return abs(found - wanted_mm) <= max(step / 2, printing + drift)

    def stop(self) -> Talk[bool]:
        """Brake along the path, and only then reset: a reset in motion loses steps."""
        before = None
        if not self._homing:  # homing ignores a hold
            before = yield from self._brake()
        self._homing = False
        if before and "E" in before.pins:  # an emergency stop outlasts a reset
            return False
        for _ in range(3):
            yield RESET
            until = self.now() + REPLY_S
            while (line := (yield until)) is not None and not isinstance(parse_grbl(line), Banner):
                pass
            yield from self.ignore(0.1)
            after = yield from self._steady_report()
            if line is not None or after.state == "Idle":
                break
        if self._offset is not None:  # a reset can clear G92
            yield from self._read_offset(len(after.values))
        return before is not None and before.state != "Alarm" and after.state == "Idle"

    def _reset_unless_idle(self) -> Talk[None]:
        if (yield from self._steady_report()).state != "Idle":
            yield from self.stop()

    def _refuse_emergency_stop(self) -> Talk[None]:
        if "E" in (yield from self._steady_report()).pins:
            raise HardwareError(read.EMERGENCY_STOP)

    def _brake(self) -> Talk[Report | None]:
        """Ask for a hold, and give the report that confirms it; None if none does.

        A hold turns even `Idle` into `Hold:0`, so an `Idle` may have left before the move began.
        """
        heard = since = started = self.now()
        axes = self.settings.axes.values()
        ramps = [(a.feed_mm_min or 0) / 60 / (a.acceleration_mm_s2 or math.inf) for a in axes]
        previous = None
        while self.now() - started < _BRAKING_S and self.now() - heard < REPLY_S + max([0, *ramps]):
            yield b"!"
            try:
                report = yield from self._ask_report()
            except HardwareError:  # an alarm or a restart has ended the move already
                return None
            if report is None:
                continue
            heard = self.now()
            resting = report.state not in MOVING and (report.state, report.values)
            if not resting or resting != previous:
                previous, since = resting, heard
            elif report.state != "Idle" or heard - since > _STALE_S:
                return report
            yield from self.ignore(0.02)
        return None

    def _barrier(self, seconds: float, corridor: Corridor) -> Talk[Refusal | None]:
        yield b"G4 P0\n"
        deadline, next_poll = self.now() + longest_wait(seconds), self.now() + _POLL_S
        unanswered = unmoved = astray = 0
        asked = False  # reports that come unasked must not speed up the counting
        last: tuple[str, ...] = ()
        while not isinstance(reply := (yield from self._next(next_poll)), Ack):
            if isinstance(reply, Refusal):
                return reply
            if isinstance(reply, Report):
                if reply.state not in ("Run", "Idle"):
                    raise HardwareError(f"the move was interrupted: its state is {reply.state}")
                if (reply.feed_percent or 0) > 100:
                    yield _FULL_FEED
                unanswered, unmoved = 0, unmoved + asked if reply.values == last else 0
                nudge = asked and unmoved == 3 and reply.state == "Idle"
                last, asked = reply.values, False
                astray = astray + 1 if self._outside(reply, corridor) else 0
                if astray > 1:
                    raise HardwareError("it left its planned path; a command was damaged")
                if astray:
                    yield b"?"  # the report itself may be the damaged one
                if nudge:
                    yield b"\n"  # ends a barrier that lost its line end, and earns an `ok`
            elif reply is None:
                unanswered += 1
                yield b"?"
                next_poll, asked = self.now() + _POLL_S, True
            if unanswered > _MOST_POLLS:
                raise HardwareError(SILENT)
            if unmoved > 2 * _MOST_POLLS or self.now() > deadline:
                raise HardwareError(f"a move of {seconds:.1f} s did not end; check the feed rates")
        return None

    def _outside(self, report: Report, corridor: Corridor) -> bool:
        if report.work and self.settings.firmware == "grblhal":
            return False  # after a reset, its WPos in motion can lack the G92 offset
        position = self._in_machine_mm(report, self._offset).position_mm
        return any(not low <= position.get(a, low) <= high for a, (low, high) in corridor.items())

    def _read_offset(self, count: int) -> Talk[None]:
        parameters = read.bracketed((yield from self._query("$#")))
        self._offset = read.offset_terms(parameters, (yield from self._modes()), count)

    def _modes(self) -> Talk[str]:
        return read.bracketed((yield from self._query("$G", optional=True))).get("GC", "")

    def _leave_mark(self) -> Talk[None]:
        for _ in range(2):  # a damaged line can set another feed, and still earn an `ok`
            if isinstance((yield from self._exchange(f"G21 G94 F{_MARK_FEED}")), Refusal):
                yield from self._clear_error()

    def _in_machine_mm(self, report: Report, offset: list[list[str]] | None) -> Status:
        terms = [report.values, *(offset or () if report.work else ())]
        letters = self.settings.axes or read.axis_letters({}, len(report.values))
        position, rounding = {}, 0.0
        for letter, *numbers in zip(letters, *terms, strict=False):
            parts = list(map(partial(_millimetres, inches=self._inches is not False), numbers))
            position[letter] = round(sum(value for value, _ in parts), 6) + 0.0
            rounding = max(rounding, parts[0][1] + sum(lost for value, lost in parts[1:] if value))
        return Status(report.state, position, rounding)


def _millimetres(number: str, *, inches: bool) -> tuple[float, float]:
    """A reported number and its rounding. Rotary axes keep three decimals and their unit."""
    decimals = len(number.partition(".")[2])
    unit = _MM_PER_INCH if inches and decimals == 4 else 1.0
    return float(number) * unit, 0.5 * unit * 10.0**-decimals
