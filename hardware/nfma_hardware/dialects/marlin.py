"""Marlin. Every line is numbered and has a checksum, so lines run whole and in order."""

import re
from collections.abc import Callable
from functools import reduce
from operator import xor

from nfma_hardware.dialects.base import (
    REPLY_S,
    RESTARTED,
    SILENT,
    AxisSettings,
    BoardSettings,
    Corridor,
    Dialect,
    Status,
    Talk,
    longest_wait,
)
from nfma_hardware.dialects.replies import (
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
from nfma_hardware.errors import HardwareError

# Gives a half-sent line a wrong checksum; a bare line end would run it.
SPOIL_LINE = b"*999\n"

_KEEPALIVE_S = 6.0  # three of its `busy` messages
_KEPT_LINES = 4
_WORD = re.compile(r"([XYZABCUVW]):? ?(-?\d{1,9}(?:\.\d{1,9})?)")


def numbered(number: int, command: str) -> bytes:
    line = f"N{number} {command}".encode()
    return line + f"*{reduce(xor, line)}\n".encode()


def read_settings(lines: list[str]) -> BoardSettings:
    """Read the answers to M115, M503 and M211."""

    def words(pattern: str) -> dict[str, float]:
        found = next((match for line in lines if (match := re.search(pattern, line))), None)
        return {letter: float(value) for letter, value in _WORD.findall(found[1] if found else "")}

    text = "\n".join(lines)
    version = re.search(r"FIRMWARE_NAME: ?(?:Marlin )?(\S+)", text)
    settings = BoardSettings("marlin", printable(version[1]) if version else "")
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
    return settings


class Marlin(Dialect):
    LONGEST_LINE = 85  # 95, less the number and the checksum
    STEPS_PER_MM_ROUNDING = 0.0051

    def __init__(self, now: Callable[[], float]) -> None:
        super().__init__(now)
        self.settings = BoardSettings("marlin")
        self._number = -1
        self._sent: dict[int, str] = {}
        self._moving = self._homing = False

    def identify(self) -> Talk[None]:
        yield from self._renumber()
        # Only the version is taken from M115, so its long answer need not come through whole.
        lines = [r.text for r in (yield from self._command("M115")) if isinstance(r, Text)]
        for command in ("M503", "M211"):
            lines += yield from self._query(command)
        if not read_settings(lines).axes:  # small builds leave out M503
            lines += yield from self._query("M92")
        self.settings = read_settings(lines)
        if not self.settings.axes or not all(a.steps_per_mm for a in self.settings.axes.values()):
            raise HardwareError("it does not tell its steps per mm (M503); rebuild it with M503")
        position = yield from self._position()
        for letter, native in self._native(position).items():  # M211 includes G92 and M206
            axis, offset = self.settings.axes[letter], position.logical[letter] - native
            if axis.range_mm and abs(offset) > 0.1:
                low, high = axis.range_mm
                axis.range_mm = round(low - offset, 2), round(high - offset, 2)

    def prepare(self) -> Talk[None]:
        yield from self.identify()
        yield from self._set_modes()
        yield from self._align()

    def status(self) -> Talk[Status]:
        return Status("Idle", self._native((yield from self._position())))

    def glance(self) -> Talk[Status | None]:
        position = yield from self._ask_position()
        whole = position and self.settings.axes.keys() <= position.counts.keys() & position.logical
        return Status("Idle", self._native(position)) if position and whole else None

    def move(self, line: str, seconds: float, corridor: Corridor) -> Talk[None]:
        if len(line) > self.LONGEST_LINE:  # Marlin would cut it and run the rest
            raise HardwareError(f"'{line}' is too long for Marlin; use fewer axes on this board")
        if self._number > 9000:  # keeps lines short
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
        yield from self._renumber()  # it may have restarted
        yield from self._set_modes()
        self._moving = False
        return not moving

    def _renumber(self) -> Talk[None]:
        """Start counting lines anew, and wait for rest: M114 only tells where a move will end."""
        self._number, self._sent = -1, {}
        for command in ("M110 N0", "M400"):
            yield from self._command(command, at_most=120)

    def _set_modes(self) -> Talk[None]:
        """None of these is stored. M84 S0 keeps the motors on; M220 undoes a speed override."""
        for command in ("G21", "G90", "M84 S0", "M220 S100"):
            yield from self._command(command)

    def _align(self) -> Talk[None]:
        """Make commanded coordinates equal counted ones, whatever offsets are in force."""
        position = yield from self._position()
        native = self._native(position)
        if any(abs(position.logical[a] - native[a]) > 0.0051 for a in native):
            yield from self._command("M410", _KEEPALIVE_S)  # forget a skipped tiny move
        for letter, value in native.items():
            yield from self._command(f"G92 {letter}{value:.5f}")

    def _native(self, position: Position) -> dict[str, float]:
        axes = self.settings.axes
        if not axes.keys() <= position.counts.keys() & position.logical.keys():
            raise HardwareError(
                "its motors are not one to an axis; CoreXY and delta are not driven"
            )
        return {a: position.counts[a] / (axis.steps_per_mm or 1) for a, axis in axes.items()}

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
                yield from self.listen(0.05)  # it is emptying its input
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
            elif len(replies) < 500:
                replies.append(reply)
        return None
