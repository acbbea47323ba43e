"""Compare a board's stored settings with the rig file. The driver never writes them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from nfma_hardware.boards.dialects.base import BoardSettings, Dialect
from nfma_hardware.boards.dialects.grbl_settings import EMERGENCY_STOP, MEGA_5X
from nfma_hardware.boards.gcode import move_line
from nfma_hardware.boards.travel import (
    PRINTING_MM,
    outside_range,
    outside_soft_limits,
    past_switch_mm,
    surely_beyond_switch,
)
from nfma_hardware.rig.file import Axis, Controller

_GRBL_NUMBERS = {"steps": 100, "feed": 110, "acceleration": 120, "travel": 130}
_FLUIDNC_KEYS = {
    "steps": "steps_per_mm",
    "feed": "max_rate_mm_per_min",
    "acceleration": "acceleration_mm_per_sec2",
    "travel": "max_travel_mm",
}
_LEAST_STEPS_TOLERANCE = 0.001  # a value typed into the rig file may be cut off, not rounded
_MARLIN_CODES = {"steps": "M92", "feed": "M203", "acceleration": "M201"}


@dataclass
class Findings:
    """`problems` keep the rig from moving; `advice` does not."""

    problems: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


def compare(
    dialect: Dialect,
    controller: Controller,
    axes: Mapping[str, Axis],
    vertical: str,
    rounding_mm: float,
) -> Findings:
    """Check a board's stored settings against its controller and axes in the rig file.

    `vertical` holds the letters of the axes that gravity can move, and `rounding_mm` is how far
    printing can put a reported position off.
    """
    board, found = dialect.settings, Findings()
    if controller.firmware == "grblhal" and MEGA_5X in board.version:
        found.advice.append(f'it runs {MEGA_5X}, not grblHAL; write firmware = "auto"')
    elif controller.firmware not in ("auto", board.firmware):
        found.problems.append(
            f"it runs {board.firmware}, but the rig file says {controller.firmware}; "
            "check the port, or correct firmware"
        )
    for letter, axis in axes.items():
        if letter in board.axes:
            _compare_axis(dialect, letter, axis, found)
            if controller.homing:
                _compare_travel(board, letter, axis, found)
        else:
            found.problems.append(f"it has no axis {letter}, only {', '.join(board.axes)}")
    if not board.holds_motors:
        falls = f", and gravity can pull {', '.join(vertical)} down" if vertical else ""
        cure = "set stepping/idle_ms to 255" if board.firmware == "fluidnc" else "send $1=255"
        found.advice.append(
            f"its motors switch off when idle, so a stage can slip unnoticed{falls}; {cure}"
        )
    if board.emergency_stop:
        found.advice.append(EMERGENCY_STOP)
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
    if len(move_line(board.firmware, axes, far, far)) + 1 > board.longest_line:
        found.problems.append("a move of all its axes does not fit on a line; use fewer axes")
    return found


def _longest_end(axis: Axis) -> float:
    return max(axis.travel_mm, key=lambda end: len(f"{end:.0f}"))


def _compare_axis(dialect: Dialect, letter: str, axis: Axis, found: Findings) -> None:
    board = dialect.settings
    stored, rounding = board.axes[letter], dialect.SETTING_ROUNDING
    if stored.steps_per_mm is None:
        found.problems.append(f"it does not tell the steps per mm of {letter}")
    elif abs(stored.steps_per_mm - axis.steps_per_mm) > max(rounding, _LEAST_STEPS_TOLERANCE):
        found.problems.append(
            f"{letter} has {stored.steps_per_mm:.10g} steps per mm, but the rig file says "
            f"{axis.steps_per_mm:.10g}; correct steps_per_mm, or "
            + _change(board, "steps", letter, axis.steps_per_mm)
        )
    # Marlin prints its feeds in mm/s.
    if stored.feed_mm_min and stored.feed_mm_min + 60 * rounding < 0.999 * axis.feed_mm_min:
        found.advice.append(
            f"{letter} is limited to {stored.feed_mm_min:g} mm/min, so moves take longer than "
            f"planned; lower feed_mm_min, or {_change(board, 'feed', letter, axis.feed_mm_min)}"
        )
    if (stored.acceleration_mm_s2 or 0) - rounding > 1.001 * axis.acceleration_mm_s2:
        found.advice.append(
            f"{letter} accelerates at {stored.acceleration_mm_s2:g} mm/s2, more than the rig "
            f"file allows; {_change(board, 'acceleration', letter, axis.acceleration_mm_s2)}"
        )


def _compare_travel(board: BoardSettings, letter: str, axis: Axis, found: Findings) -> None:
    stored, (low, high) = board.axes[letter], axis.travel_mm
    if problem := surely_beyond_switch(letter, stored, axis):
        found.problems.append(problem)
    elif outside_soft_limits(board, letter, low, high):
        found.problems.append(_travel_differs(board, letter, low, high))
    elif outside_range(stored, low, high, axis.margin_mm * _is_inset(board, letter)):
        found.advice.append(_travel_differs(board, letter, low, high))
    elif board.hard_limits and stored.home_mm is not None:
        reach = past_switch_mm(stored, axis, stored.home_mm) - axis.margin_mm
        if abs(reach) <= PRINTING_MM and stored.pull_off_mm:
            found.advice.append(
                f"the travel of {letter} ends on its switch, where a move raises an alarm; "
                f"set margin_mm to {stored.pull_off_mm:g}"
            )


def _is_inset(board: BoardSettings, letter: str) -> bool:
    """Whether the range is kept off the switches, so that a margin as wide does as well."""
    stored = board.axes[letter]
    first, last = stored.range_mm or (0.0, math.inf)
    return last - first < (stored.length_mm or 0) - PRINTING_MM


def _travel_differs(board: BoardSettings, letter: str, low: float, high: float) -> str:
    stored = board.axes[letter]
    first, last = stored.range_mm or (low, low + (stored.length_mm or 0))
    extent = f"{first:g} to {last:g}" if stored.range_mm else f"{stored.length_mm:g}"
    needed = (stored.length_mm or 0) + max(first - low, high - last)
    if board.firmware == "fluidnc":  # its range starts at home, and has no pull-off in it
        needed = high - low
    cure = f"correct travel_mm, or {_change(board, 'travel', letter, needed)}"
    if _is_inset(board, letter):
        cure = f"with hard limits on, its range is less the pull-off ($27), so {cure}"
    elif stored.range_mm and high > PRINTING_MM >= last:
        cure = "its machine coordinates are negative, so correct travel_mm"
    return f"{letter} travels {extent} mm, but the rig file says {low:g} to {high:g}; {cure}"


def _change(board: BoardSettings, what: str, letter: str, value: float) -> str:
    if board.firmware == "fluidnc":
        return f"set axes/{letter.lower()}/{_FLUIDNC_KEYS[what]} to {value:.10g} in its YAML file"
    if board.firmware != "marlin":
        return f"send ${_GRBL_NUMBERS[what] + list(board.axes).index(letter)}={value:.10g}"
    if what == "travel":
        return f"change {letter}_MIN_POS and {letter}_MAX_POS in its Configuration.h"
    return f"send {_MARLIN_CODES[what]} {letter}{value / (60 if what == 'feed' else 1):.10g}, M500"
