"""Compare a board's stored settings with the rig file. The driver never writes them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nfma_hardware.dialects.base import BoardSettings, Dialect
from nfma_hardware.gcode import move_line
from nfma_hardware.rig import Axis, Controller

_GRBL_NUMBERS = {"steps": 100, "feed": 110, "acceleration": 120, "travel": 130}
_FLUIDNC_KEYS = {
    "steps": "steps_per_mm",
    "feed": "max_rate_mm_per_min",
    "acceleration": "acceleration_mm_per_sec2",
    "travel": "max_travel_mm",
}
_MARLIN_CODES = {"steps": "M92", "feed": "M203", "acceleration": "M201"}


@dataclass
class Findings:
    """`problems` keep the rig from moving; `advice` does not."""

    problems: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


def compare(
    dialect: Dialect, controller: Controller, axes: Mapping[str, Axis], rounding_mm: float
) -> Findings:
    board, found = dialect.settings, Findings()
    if controller.firmware not in ("auto", board.firmware):
        found.problems.append(
            f"it runs {board.firmware}, but the rig file says {controller.firmware}; "
            "check the port, or correct firmware"
        )
    for letter, axis in axes.items():
        if letter in board.axes:
            _compare_axis(dialect, letter, axis, controller.homing, found)
        else:
            found.problems.append(f"it has no axis {letter}, only {', '.join(board.axes)}")
    if not board.holds_motors:
        found.advice.append(
            "its motors switch off when idle, so a stage can slip unnoticed; send $1=255"
        )
    if board.startup_moves:
        found.advice.append(
            "a startup line ($N) names an axis, and runs unchecked after homing and after "
            "a stop; clear it with $N0= and $N1="
        )
    if 2 * rounding_mm * max(axis.steps_per_mm for axis in axes.values()) >= 1:
        found.advice.append(
            f"its reports are coarser than a step, so arrival is verified to "
            f"{2000 * rounding_mm:.1f} um; $13=0 and $10=1 give the finest reports"
        )
    far = {a: round(_longest_end(x) * x.steps_per_mm) for a, x in axes.items()}
    if len(move_line(board.firmware, axes, far, far)) + 1 > dialect.LONGEST_LINE and (
        board.firmware in ("grbl", "marlin")  # the other two take 250 characters
    ):
        found.problems.append("a move of all its axes does not fit on a line; use fewer axes")
    return found


def outside_soft_limits(board: BoardSettings, letter: str, low: float, high: float) -> bool:
    stored = board.axes[letter]
    if stored.range_mm:
        return low < stored.range_mm[0] - 0.011 or high > stored.range_mm[1] + 0.011
    return stored.length_mm is not None and high - low > stored.length_mm + 0.011


def _longest_end(axis: Axis) -> float:
    return max(axis.travel_mm, key=lambda end: len(f"{end:.0f}"))


def _compare_axis(dialect: Dialect, letter: str, axis: Axis, homing: bool, found: Findings) -> None:
    board = dialect.settings
    stored, (low, high) = board.axes[letter], axis.travel_mm
    if stored.steps_per_mm is None:
        found.problems.append(f"it does not tell the steps per mm of {letter}")
    elif abs(stored.steps_per_mm - axis.steps_per_mm) > dialect.STEPS_PER_MM_ROUNDING:
        found.problems.append(
            f"{letter} has {stored.steps_per_mm:.10g} steps per mm, but the rig file says "
            f"{axis.steps_per_mm:.10g}; correct steps_per_mm, or "
            + _change(board, "steps", letter, axis.steps_per_mm)
        )
    if homing and outside_soft_limits(board, letter, low, high):
        extent = "{:g} to {:g}".format(*stored.range_mm) if stored.range_mm else stored.length_mm
        needed = max(abs(low), abs(high), high - low) if stored.range_mm else high - low
        wrong_side = stored.range_mm and (high > 0.011 >= stored.range_mm[1])
        cure = (
            "its machine coordinates are negative, so correct travel_mm"
            if wrong_side
            else f"correct travel_mm, or {_change(board, 'travel', letter, needed)}"
        )
        (found.problems if board.soft_limits else found.advice).append(
            f"{letter} travels {extent} mm, but the rig file says {low:g} to {high:g}; {cure}"
        )
    if stored.feed_mm_min and stored.feed_mm_min < 0.999 * axis.feed_mm_min:
        found.advice.append(
            f"{letter} is limited to {stored.feed_mm_min:g} mm/min, so moves take longer than "
            f"planned; lower feed_mm_min, or {_change(board, 'feed', letter, axis.feed_mm_min)}"
        )
    if (stored.acceleration_mm_s2 or 0) > 1.001 * axis.acceleration_mm_s2:
        found.advice.append(
            f"{letter} accelerates at {stored.acceleration_mm_s2:g} mm/s2, more than the rig "
            f"file allows; {_change(board, 'acceleration', letter, axis.acceleration_mm_s2)}"
        )


def _change(board: BoardSettings, what: str, letter: str, value: float) -> str:
    if board.firmware == "fluidnc":
        return f"set axes/{letter.lower()}/{_FLUIDNC_KEYS[what]} to {value:.10g} in its YAML file"
    if board.firmware != "marlin":
        return f"send ${_GRBL_NUMBERS[what] + list(board.axes).index(letter)}={value:.10g}"
    if what == "travel":
        return f"change {letter}_MIN_POS and {letter}_MAX_POS in its Configuration.h"
    return f"send {_MARLIN_CODES[what]} {letter}{value / (60 if what == 'feed' else 1):.10g}, M500"
