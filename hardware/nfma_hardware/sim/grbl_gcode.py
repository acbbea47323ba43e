"""The G-code that the simulated Grbl family understands."""

import re
from dataclasses import dataclass, field

_WORD = re.compile(r"([A-Z])([-+]?(?:\d+\.?\d*|\.\d+))?|.")
_GROUPS = {
    "motion": (0, 1),
    "once": (4, 10, 53, 92, 92.1),
    "plane": (17, 18, 19),
    "units": (20, 21),
    "system": (54, 55, 56, 57, 58, 59),
    "distance": (90, 91),
    "feed": (94,),
}
_GROUP_OF = {code: group for group, codes in _GROUPS.items() for code in codes}


class LineError(Exception):
    """A line earns `error:code`."""

    def __init__(self, code: int) -> None:
        self.code = code


@dataclass
class Block:
    """One line: its G words by modal group, and its other words."""

    modes: dict[str, float] = field(default_factory=dict)
    words: dict[str, float] = field(default_factory=dict)


def tidy(line: str, *, slashes: bool = False) -> str:
    """Drop comments and spaces, as the firmware does before it counts characters."""
    line = line if slashes and line.startswith("$") else line.replace("/", "")
    return re.sub(r"\([^)]*\)?|;.*|[\x00- ]", "", line).upper()


def parse_block(line: str, axes: str, *, hal: bool) -> Block:
    block = Block()
    for word in _WORD.finditer(line):
        letter, number = word.groups()
        if letter is None:
            raise LineError(1)
        if number is None:
            raise LineError(2)
        value = float(number)
        if abs(value) > 1e9:
            raise LineError(2)
        if letter == "G":
            if (group := _GROUP_OF.get(value)) is None:
                raise LineError(20)
            if group in block.modes:
                raise LineError(24 if group == "motion" else 21)
            block.modes[group] = value
        elif letter == "M":
            if value not in (3, 4, 5, 8, 9):
                raise LineError(23 if value > 255 and not hal else 20)
        elif letter not in axes + "FPLNST":
            raise LineError(36 if hal else 20)
        elif letter in block.words:
            raise LineError(25)
        elif letter in "FP" and value < 0:
            raise LineError(4)
        else:
            block.words[letter] = value
    return block


class Modes:
    """The parser's state: modes, feed and work offsets, all in millimetres."""

    def __init__(self, axes: str) -> None:
        self.axes = axes
        self.systems = {code: dict.fromkeys(axes, 0.0) for code in _GROUPS["system"]}
        self.g92 = dict.fromkeys(axes, 0.0)
        self.reset(keep_g92=False)

    def reset(self, *, keep_g92: bool) -> None:
        self.active = {"motion": 0.0, "system": 54.0, "units": 21.0, "distance": 90.0}
        self.feed = 0.0
        if not keep_g92:
            self.g92 = dict.fromkeys(self.axes, 0.0)

    @property
    def offset(self) -> dict[str, float]:
        system = self.systems[self.active["system"]]
        return {letter: system[letter] + self.g92[letter] for letter in self.axes}

    def apply(
        self, block: Block, here: dict[str, float], rotary: str, *, jog: bool = False
    ) -> tuple[dict[str, float], float] | None:
        """Take a line's modes and offsets; give the target and feed if it is a move."""
        modes, once = {**self.active, **block.modes}, block.modes.get("once")
        scale = 25.4 if modes["units"] == 20 else 1.0
        given = {a: v * (1 if a in rotary else scale) for a, v in block.words.items() if a in here}
        feed = block.words["F"] * scale if "F" in block.words else self.feed
        moves, paced = bool(given) and once not in (10, 92), jog or modes["motion"] == 1
        if once == 4 and "P" not in block.words:
            raise LineError(28)
        if once not in (4, 10) and "P" in block.words:
            raise LineError(36)
        if moves and paced and not feed:
            raise LineError(22)
        system = self.systems[modes["system"]]
        if not jog:
            self.active, self.feed = {group: modes[group] for group in self.active}, feed
        if once == 10:
            stored = self.systems.get(53 + block.words.get("P", 0), system)
            for a, value in given.items():
                stored[a] = value if block.words.get("L") == 2 else here[a] - self.g92[a] - value
        elif once == 92:
            self.g92 |= {a: here[a] - system[a] - value for a, value in given.items()}
        elif once == 92.1:
            self.g92 = dict.fromkeys(self.axes, 0.0)
        if not moves:
            return None
        if once != 53:
            base = here if modes["distance"] == 91 else self.offset
            given = {letter: base[letter] + value for letter, value in given.items()}
        return here | given, max(feed, 1.0) if paced else float("inf")
