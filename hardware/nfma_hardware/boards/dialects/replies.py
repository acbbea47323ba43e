"""Bytes to lines, and lines to replies. No input makes anything here raise or grow."""

import re
from dataclasses import dataclass

MAX_LINE_BYTES = 512


class LineSplitter:
    """Cuts a byte stream at CR or LF. Of an overlong line only the end is kept."""

    def __init__(self) -> None:
        self.partial = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, rest = (self.partial + data).replace(b"\r", b"\n").split(b"\n")
        self.partial = rest[-MAX_LINE_BYTES:]
        texts = (line[-MAX_LINE_BYTES:].decode("latin-1").strip() for line in lines)
        return [text for text in texts if text]


@dataclass(frozen=True)
class Ack:
    """The line was taken in. It never means that a move has ended."""


@dataclass(frozen=True)
class Banner:
    """The controller has started."""

    text: str


@dataclass(frozen=True)
class Refusal:
    """Grbl's `error:n`."""

    code: int


@dataclass(frozen=True)
class Alarm:
    """Grbl's `ALARM:n`."""

    code: int


@dataclass(frozen=True)
class Report:
    """Grbl's status. Numbers stay text, since their decimals tell inches from millimetres."""

    state: str
    work: bool  # `values` are work coordinates (WPos), not machine ones
    values: tuple[str, ...]
    offset: tuple[str, ...] | None
    pins: str = ""  # the inputs that are active
    feed_percent: int | None = None


@dataclass(frozen=True)
class Position:
    """Marlin's answer to M114: the commanded millimetres, and the step counts."""

    logical: dict[str, float]
    counts: dict[str, int]
    counts_in_mm: bool = False  # as before Marlin 1.1; `counts` is then empty


@dataclass(frozen=True)
class Resend:
    """Marlin dropped a damaged line, and may say which one it wants."""

    number: int | None


@dataclass(frozen=True)
class Busy:
    """Marlin is alive and still working."""


@dataclass(frozen=True)
class Halt:
    """Marlin has stopped by itself."""

    text: str


@dataclass(frozen=True)
class Text:
    """Anything else."""

    text: str


GrblReply = Ack | Banner | Refusal | Alarm | Report | Text
MarlinReply = Ack | Banner | Position | Resend | Busy | Halt | Text

_NUMBERS = r"-?\d{1,7}\.\d{3,5}(?:,-?\d{1,7}\.\d{3,5}){0,8}"
_STATES = "Idle|Run|Hold|Jog|Alarm|Door|Check|Home|Sleep|Tool|Starting"
_REPORT = re.compile(rf"<((?:{_STATES})(?::\d{{1,3}})?)\|([MW])Pos:({_NUMBERS})(\|[^<>]*)?>$")
_OFFSET = re.compile(rf"\|WCO:({_NUMBERS})(?:\||$)")
_PINS = re.compile(r"\|Pn:([A-Z]+)")
_FEED_OVERRIDE = re.compile(r"\|Ov:(\d{1,3}),")
_GRBL_BANNER = re.compile(r"Grbl(?:HAL)? \d\.\d.*\[.*")  # noise may come first, on the same line
_CODE = re.compile(r"(error|ALARM):(\d{1,3})$")
# An ack proves nothing by itself, so one that lost a letter or its line end may count.
_ACK = re.compile(r"(?:ok)+(?: .*)?|o|k")
_AXIS_VALUE = re.compile(r"([XYZABCUVW]): ?(-?\d{1,9}(?:\.\d{1,6})?)(?= |$)")
_RESEND = re.compile(r"(?:Resend:|rs) ?N?(\d{1,9})")
_DAMAGED = re.compile(r'Error:.*Last Line|Unknown command: ?"\d')
_HALTED = re.compile(r"halted|kill\(\)|Printer stopped|Homing Failed|endstops hit|Home \w+ First")


def parse_grbl(line: str) -> GrblReply:
    """Read one line of Grbl, grblHAL or FluidNC."""
    if found := _REPORT.search(line):
        offset, pins, feed = (p.search(found[4] or "") for p in (_OFFSET, _PINS, _FEED_OVERRIDE))
        return Report(
            found[1],
            found[2] == "W",
            tuple(found[3].split(",")),
            tuple(offset[1].split(",")) if offset else None,
            pins[1] if pins else "",
            int(feed[1]) if feed else None,
        )
    if _ACK.fullmatch(line):
        return Ack()
    if found := _CODE.match(line):
        return (Refusal if found[1] == "error" else Alarm)(int(found[2]))
    if not line.startswith(("[VER", "[MSG")) and (found := _GRBL_BANNER.search(line)):
        return Banner(found[0])
    return Text(line)


def parse_marlin(line: str) -> MarlinReply:
    """Read one line of Marlin."""
    if _ACK.fullmatch(line):
        return Ack()
    logical, is_position, counts = line.partition(" Count ")
    if is_position:
        return Position(
            {letter: float(value) for letter, value in _AXIS_VALUE.findall(logical)},
            {letter: int(n) for letter, n in _AXIS_VALUE.findall(counts) if "." not in n},
            "." in counts,
        )
    if "busy:" in line:
        return Busy()
    if found := _RESEND.fullmatch(line):
        return Resend(int(found[1]))
    if _DAMAGED.search(line):
        return Resend(None)
    if _HALTED.search(line):
        return Halt(line)
    if re.search(r"(?<![a-zA-Z]{2})(?<! )start$|^(?:echo:)?Marlin \S+$", line):
        return Banner(line)
    return Text(line)


def printable(text: str) -> str:
    """A controller's words, safe to show on a terminal."""
    return ascii(text[:120])[1:-1]
