"""Check an axis's travel against the switch and the soft limits of its board.

With the board's travel L and its pull-off p, homing ends and soft limits lie as follows.

- Grbl: home is -p, or p - L at a low switch ($23); the range is -L to 0.
- Grbl with HOMING_FORCE_SET_ORIGIN, or grblHAL with bit 3 of $22: home is 0; the range is L from
  it.
- grblHAL with $21=1: the range is less p at each end, or where home is 0, at the far end.
- FluidNC: home is `mpos_mm`; the range is L from it.
- Marlin: M211 tells the range, and home is not told.
"""

import math

from nfma_hardware.boards.dialects.base import AxisSettings, BoardSettings
from nfma_hardware.rig.file import Axis

PRINTING_MM = 0.011  # settings and positions are printed to 0.01 mm or finer
EDGE_MM = 0.001  # the rounding of two settings of the Grbl family
UNSTATED_HOME_MM = 10.0  # a pull-off, at most


def switch_of(stored: AxisSettings, home_mm: float) -> tuple[int, float] | None:
    """The side (-1 or 1) and the machine coordinate of the switch, if homing ends at `home_mm`."""
    if stored.range_mm and stored.home_mm is None:  # Marlin tells its range, and no pull-off
        low, high = stored.range_mm
        return (-1, min(home_mm, low)) if home_mm < (low + high) / 2 else (1, max(home_mm, high))
    if stored.homes_low is None:
        return None
    side = -1 if stored.homes_low else 1
    return side, home_mm + side * stored.pull_off_mm


def past_switch_mm(stored: AxisSettings, axis: Axis, home_mm: float) -> float:
    """How far the travel reaches beyond the switch; negative if it stays short of it."""
    if (switch := switch_of(stored, home_mm)) is None:
        return -math.inf
    side, at = switch
    return max(side * (end - at) for end in axis.travel_mm)


def beyond_switch(letter: str, stored: AxisSettings, axis: Axis, home_mm: float) -> str | None:
    """What is wrong, if the travel lies beyond the switch of an axis that homes to `home_mm`."""
    switch = switch_of(stored, home_mm)
    if (
        switch is None
        or past_switch_mm(stored, axis, home_mm) <= PRINTING_MM + 1 / axis.steps_per_mm
    ):
        return None
    (side, at), (low, high) = switch, axis.travel_mm
    far = home_mm - side * (stored.length_mm or high - low)
    if stored.range_mm and (stored.range_mm[side < 0] - home_mm) * side < 0:
        far = stored.range_mm[side < 0]
    start, end = sorted((home_mm + 0.0, far + 0.0))
    return (
        f"{letter} homes to its {'low' if side < 0 else 'high'} end and has its switch at "
        f"{at + 0.0:g} mm, so a travel of {low:g} to {high:g} would drive into the switch; keep "
        f"travel_mm within {start:g} to {end:g}, and check origin_mm and home_mm"
    )


def surely_beyond_switch(letter: str, stored: AxisSettings, axis: Axis) -> str | None:
    """Like `beyond_switch` before homing, when the board and the rig file each name a home."""
    by_rig = past_switch_mm(stored, axis, axis.homed_mm) - PRINTING_MM
    # A home that the rig file leaves out is known only roughly.
    slack = UNSTATED_HOME_MM if axis.home_mm is None else 0.0
    if stored.home_mm is not None:
        return beyond_switch(letter, stored, axis, stored.home_mm) if by_rig + slack > 0 else None
    return beyond_switch(letter, stored, axis, axis.homed_mm) if by_rig - slack > 0 else None


def outside_range(stored: AxisSettings, low: float, high: float, grace_mm: float = 0.0) -> bool:
    """Whether a travel is longer than the board's, or leaves its range by more than the grace."""
    if stored.length_mm is not None and high - low > stored.length_mm + 2 * PRINTING_MM:
        return True
    first, last = stored.range_mm or (low, high)
    return max(first - low, high - last) > PRINTING_MM + stored.range_doubt_mm + grace_mm


def outside_soft_limits(board: BoardSettings, letter: str, low: float, high: float) -> bool:
    """Whether a travel is too far outside to be used. Less is left to the check of each job."""
    stored = board.axes[letter]
    grace = {"grblhal": stored.pull_off_mm, "fluidnc": math.inf}.get(board.firmware, 0.0)
    return board.soft_limits and outside_range(stored, low, high, grace)
