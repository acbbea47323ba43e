"""Marlin. Every line is numbered and has a checksum, so lines run whole and in order."""

import math
import re
from collections.abc import Callable
from functools import reduce
from operator import xor

from nfma_hardware.boards.dialects.base import (
    NEAREST_STEP,
    REPLY_S,
    RESTARTED,
    SILENT,
    AxisSettings,
    BoardSettings,
    Corridor,
    Dialect,
    Status,
)
from nfma_hardware.boards.dialects.replies import (
    Ack,
    Banner,
    Busy,
    Halt,
    MarlinReply,
    Position,
    Resend,
    Text,
    parse_marlin,
    printable,
)
from nfma_hardware.control.conversation import Talk, longest_wait
from nfma_hardware.errors import HardwareError

# Gives a half-sent line a wrong checksum; a bare line end would run it.
SPOIL_LINE = b"*999\n"

_KEEPALIVE_S = 6.0  # three of its `busy` messages
_BUSY_S = 120.0  # for a move that another program left running
_KEPT_LINES = 4  # to send again if it asks for them
_FLUSH_S = 0.05  # after refusing a line it empties its input, and would drop a new one
_MOST_ANSWER_LINES = 500  # far more than M503 prints, so that only a flood is cut
_SKIPPED_MM = 0.1  # a smaller offset may be a move that it skipped
_MOST_BACK_OFF_MM = 5.0  # a build can back off from its switches, and does not tell how far
_LONGEST_LINE = 85  # 95, less the number and the checksum
_PRINTING_MM = 0.0051  # positions have two decimals
# The sign of a board that has not restarted is the number of its last line: a boot sets it to 0.
_MARKED_LINES = range(7000, 10_000)
_MOST_LINES = 2000  # before they are numbered anew, which keeps them short
_WORD = re.compile(r"([XYZABCUVW]):? ?(-?\d{1,9}(?:\.\d{1,9})?)")


def numbered(number: int, command: str) -> bytes:
    line = f"N{number} {command}".encode()
    return line + f"*{reduce(xor, line)}\n".encode()


def read_settings(lines: list[str]) -> BoardSettings:
    """Read the answers to M115, M503, M211 and M119."""

    def words(pattern: str) -> dict[str, float]:
        found = next((match for line in lines if (match := re.search(pattern, line))), None)
        return {letter: float(value) for letter, value in _WORD.findall(found[1] if found else "")}

    text = "\n".join(lines)
    version = re.search(r"FIRMWARE_NAME: ?(?:Marlin )?(\S+)", text)
    settings = BoardSettings("marlin", printable(version[1]) if version else "")
    settings.longest_line = _LONGEST_LINE
    settings.soft_limits = bool(re.search(r"M211 S1|endstops: ?On", text, re.IGNORECASE))
    feeds, accelerations = words(r"M203 (X.*)"), words(r"M201 (X.*)")
    lows, highs = words(r"Min:(.*?)Max:"), words(r"Max:(.*)")
    travel = re.search(r"M204 .*T(\d{1,9}(?:\.\d+)?)", text)
    for letter, steps in words(r"M92 (X.*)").items():
        axis = settings.axes[letter] = AxisSettings(steps if steps > 0 else None)
        axis.feed_mm_min = 60 * feeds[letter] if letter in feeds else None
        if letter in accelerations:
            axis.acceleration_mm_s2 = min(
                accelerations[letter], float(travel[1]) if travel else 1e9
            )
        if letter in lows and letter in highs:
            axis.range_mm = lows[letter], highs[letter]
            axis.length_mm = highs[letter] - lows[letter]
        ends = set(re.findall(rf"\b{letter.lower()}_(min|max|probe):", text))
        if ends in ({"min"}, {"max"}):  # with one switch only, that is where it homes
            axis.homes_low = ends == {"min"}
            axis.pull_off_mm = 0.0 if axis.range_mm else _MOST_BACK_OFF_MM
    return settings


class Marlin(Dialect):
    SETTING_ROUNDING = 0.0051  # two decimals of a single-precision number

    def __init__(self, now: Callable[[], float]) -> None:
        super().__init__(now)
        self.settings = BoardSettings("marlin")
        self._number = -1
        self._sent: dict[int, str] = {}
        self._moving = self._homing = self._marked = False
        self._aligned_at: dict[str, float] = {}  # where G92 last tied millimetres to steps

    def identify(self) -> Talk[None]:
        self._marked = (yield from self._last_line()) in _MARKED_LINES
        yield from self._renumber()
        # Only the version is taken from M115, so its long answer need not come through whole.
        lines = [r.text for r in (yield from self._command("M115")) if isinstance(r, Text)]
        for command in ("M503", "M211", "M119"):
            lines += yield from self._query(command)
        if not read_settings(lines).axes:  # small builds leave out M503
            lines += yield from self._query("M92")
        self.settings = read_settings(lines)
        if not self.settings.axes or not all(a.steps_per_mm for a in self.settings.axes.values()):
            raise HardwareError("it does not tell its steps per mm (M503); rebuild it with M503")
        position = yield from self._position()
        for letter, native in self._native(position).items():  # M211 includes G92 and M206
            axis, offset = self.settings.axes[letter], position.logical[letter] - native
            axis.range_doubt_mm = self.drift_mm(letter, axis.length_mm or 0.0)
            if axis.range_mm and abs(offset) > _SKIPPED_MM + self.drift_mm(letter, native):
                low, high = axis.range_mm
                axis.range_mm = round(low - offset, 2), round(high - offset, 2)

    def prepare(self) -> Talk[None]:
        yield from self.identify()
        yield from self._set_modes()
        yield from self._align()

    def status(self) -> Talk[Status]:
        return self._status((yield from self._position()))

    def glance(self) -> Talk[Status | None]:
        position = yield from self._ask_position()
        whole = position and self.settings.axes.keys() <= position.counts.keys() & position.logical
        return self._status(position) if position and whole else None

    def move(self, line: str, seconds: float, corridor: Corridor, *, marked: bool) -> Talk[None]:
        if len(line) > _LONGEST_LINE:  # Marlin would cut it and run the rest
            raise HardwareError(f"'{line}' is too long for Marlin; use fewer axes on this board")
        if self._number > self._first_line + _MOST_LINES:
            yield from self._renumber()
        self._moving = True
        yield from self._command(line)
        yield from self._command("M400", 1.5 * seconds + _KEEPALIVE_S, longest_wait(seconds))
        self._moving = False

    def home(self, letters: str, *, whole_board: bool) -> Talk[None]:
        seconds = 30 + sum(self.settings.axes[a].length_mm or 1000 for a in letters) / 2
        if self.settings.soft_limits:
            yield from self._command("M211 S1")
        self._homing = True
        # R0: do not lift Z first.
        yield from self._command(f"G28 R0 {' '.join(letters)}", seconds, 2 * seconds)
        yield from self._command("M400", _KEEPALIVE_S, seconds)
        self._homing = False
        yield from self._align()

    def unlock(self, *, shifted: bool) -> Talk[None]:
        if shifted:  # its limits now lie in the wrong place, and it would bend paths to them
            yield from self._command("M211 S0")
        yield from self._align()

    def mark(self) -> Talk[bool]:
        if not self._marked:
            self._marked = True
            yield from self._renumber()
            self._marked = (yield from self._last_line()) in _MARKED_LINES
        return self._marked

    def is_marked(self) -> Talk[bool]:
        yield from ()  # had it restarted since it was asked, it would refuse every line's number
        return self._marked

    def boot_positions(self, letter: str, home_mm: float) -> list[float]:
        """It boots as if it stood at home, which is an end of its range unless set otherwise."""
        return [0.0, home_mm, *(self.settings.axes[letter].range_mm or ())]

    def is_at(self, status: Status, letter: str, wanted_mm: float) -> bool:
        """On the rig's very step; or sent there, and as near as its rounded scale explains."""
        step = 1 / self.steps_per_mm(letter)
        miss = abs(status.position_mm.get(letter, math.nan) - wanted_mm)
        commanded = status.commanded_mm.get(letter, math.nan)
        told = abs(commanded - wanted_mm) <= _PRINTING_MM + step / 10
        near = miss <= NEAREST_STEP * step + self._drift_at(letter, wanted_mm)
        return miss <= step / 2 or (told and near)

    def stop(self) -> Talk[bool]:
        """Marlin cannot brake on request, so a stop in motion may cost steps."""
        if self._homing:  # after M410 it would go on to the next axis
            yield SPOIL_LINE
            for _ in range(2):
                yield from self.ignore(0.05)
                yield b"M112\n"
            self._homing = False
            return False
        moving = self._moving
        for _ in range(2 * moving):  # a damaged line before it makes Marlin drop its input
            yield b"M410\n"
            yield from self.ignore(0.1)
        yield from self.ignore(0.2 + 2 * REPLY_S * moving)  # an `ok` may still be on its way
        restarted = self._marked and (yield from self._last_line()) not in _MARKED_LINES
        self._marked &= not restarted
        yield from self._renumber()
        yield from self._set_modes()
        self._moving = False
        return not (moving or restarted)

    @property
    def _first_line(self) -> int:
        return _MARKED_LINES.start if self._marked else 0

    def _last_line(self) -> Talk[int]:
        """The number of the last line that it took, which it tells when it refuses one; else 0."""

        def ask() -> Talk[int | None]:
            yield numbered(10 * _MARKED_LINES.stop, "M114")
            replies = yield from self._until_ack(REPLY_S, self.now() + _BUSY_S)
            yield from self.listen(_FLUSH_S)
            wanted = [reply.number for reply in replies or () if isinstance(reply, Resend)]
            return next((n - 1 for n in wanted if n), None) if wanted else 0

        return self.agreed(ask, "a line out of order")

    def _renumber(self) -> Talk[None]:
        """Start counting lines anew, and wait for rest: M114 only tells where a move will end."""
        self._number, self._sent = self._first_line - 1, {}
        for command in (f"M110 N{self._first_line}", "M400"):
            yield from self._command(command, at_most=_BUSY_S)

    def _set_modes(self) -> Talk[None]:
        """None of these is stored. M84 S0 keeps the motors on; M220 undoes a speed override."""
        for command in ("G21", "G90", "M84 S0", "M220 S100"):
            yield from self._command(command)

    def _align(self) -> Talk[None]:
        """Make commanded coordinates equal counted ones, whatever offsets are in force."""
        position = yield from self._position()
        native = self._native(position)
        # A difference that the rounded scale explains is no offset: G92 would make it one.
        offsets = {a: abs(position.logical[a] - native[a]) for a in native}
        astray = [a for a in native if offsets[a] > self._unexplained_mm(a, native[a])]
        if astray:
            yield from self._command("M410", _KEEPALIVE_S)  # forget a skipped tiny move
        for letter in astray:
            yield from self._command(f"G92 {letter}{native[letter]:.5f}")
            self._aligned_at[letter] = native[letter]

    def _unexplained_mm(self, letter: str, native: float) -> float:
        """The most that printing and rounding to steps put between millimetres and counts."""
        to_a_step = NEAREST_STEP / self.steps_per_mm(letter) if native else 0.0
        return _PRINTING_MM + to_a_step + self._drift_at(letter, native)

    def _drift_at(self, letter: str, position_mm: float) -> float:
        return self.drift_mm(letter, position_mm - self._aligned_at.get(letter, 0.0))

    def _status(self, position: Position) -> Status:
        return Status("Idle", self._native(position), commanded_mm=position.logical)

    def _native(self, position: Position) -> dict[str, float]:
        axes = self.settings.axes
        if position.counts_in_mm:
            raise HardwareError(
                "it counts in millimetres, not in steps, as Prusa-Firmware and Marlin 1.0 do; "
                "these are not driven, so flash Marlin 2"
            )
        if not axes.keys() <= position.counts.keys() & position.logical.keys():
            raise HardwareError(
                "its motors are not one to an axis; on Marlin, CoreXY and delta are not driven"
            )
        return {letter: position.counts[letter] / self.steps_per_mm(letter) for letter in axes}

    def _position(self) -> Talk[Position]:
        return self.agreed(self._ask_position, "M114")

    def _ask_position(self) -> Talk[Position | None]:
        replies = yield from self._command("M114")
        return next((reply for reply in reversed(replies) if isinstance(reply, Position)), None)

    def _query(self, command: str) -> Talk[list[str]]:
        def ask() -> Talk[list[str]]:
            replies = yield from self._command(command)
            # Temperature reports and `wait` come unasked.
            texts = (reply.text for reply in replies if isinstance(reply, Text))
            return [text for text in texts if not text.startswith(("T:", "wait"))]

        return self.agreed(ask, command)

    def _next(self, until: float) -> Talk[MarlinReply | None]:
        line = yield until
        reply = None if line is None else parse_marlin(line)
        if isinstance(reply, Banner):
            raise HardwareError(RESTARTED)
        if isinstance(reply, Halt):
            raise HardwareError(f"it stopped with '{printable(reply.text)}'; reset the board")
        return reply

    def _command(
        self, command: str, patience: float = REPLY_S, at_most: float = 30.0
    ) -> Talk[list[MarlinReply]]:
        """Get a command carried out. Every command used here can safely run twice."""
        yield from self.listen(0)
        deadline, silences = self.now() + at_most, 0
        sending = self._add(command)
        for _ in range(4 * _KEPT_LINES):
            yield numbered(sending, self._sent[sending])
            replies = yield from self._until_ack(patience, deadline)
            if replies is None:  # its line end was lost, or that of the `ok`
                yield b"\n"
                replies = yield from self._until_ack(REPLY_S, deadline)
            if replies is None:
                if (silences := silences + 1) > 1:
                    raise HardwareError(SILENT)
                patience = min(patience, _KEEPALIVE_S)
                sending = sending if command.startswith("M110") else self._add(command)
            elif wanted := [reply.number for reply in replies if isinstance(reply, Resend)]:
                yield from self.listen(_FLUSH_S)
                sending = next((n for n in wanted if n is not None and n in self._sent), sending)
            elif sending == self._number:
                return replies
            else:
                sending += 1
        raise HardwareError("it keeps asking for other lines: it restarted, or the cable is bad")

    def _add(self, command: str) -> int:
        self._number += 1
        self._sent[self._number] = command
        self._sent.pop(self._number - _KEPT_LINES, None)
        return self._number

    def _until_ack(self, patience: float, deadline: float) -> Talk[list[MarlinReply] | None]:
        until, replies = self.now() + patience, list[MarlinReply]()
        while (reply := (yield from self._next(until))) is not None:
            if isinstance(reply, Ack):
                return replies
            if isinstance(reply, Busy):
                if self.now() > deadline:
                    raise HardwareError("it stays busy far longer than it should; check its feeds")
                until = max(until, self.now() + _KEEPALIVE_S)
            elif len(replies) < _MOST_ANSWER_LINES:
                replies.append(reply)
        return None
