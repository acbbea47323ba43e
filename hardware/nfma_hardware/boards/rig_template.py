"""A first rig file from what a board says about itself."""

import tomli_w

from nfma_core.documents import parse
from nfma_hardware.boards.board import Probe
from nfma_hardware.boards.dialects.base import AxisSettings, BoardSettings
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig.file import Rig

_HEAD = """\
# Drafted from a board's settings: one antenna, with the first axis as y and the second as z.
# A board cannot know how it is mounted. Check axis, direction and origin_mm, and measure the
# travel, before the first move. Lengths are millimetres in machine coordinates.
format = 1
settle_s = 0.1

[controllers.stage]
{controller}
[[antennas]]
"""
_AXIS = """
[antennas.{coordinate}]
controller = "stage"
axis = "{letter}"
origin_mm = {origin:.10g}  # where {coordinate} = 0; drafted as the middle of the travel
direction = 1  # -1 if {coordinate} falls as the machine coordinate rises
travel_mm = [{low:.10g}, {high:.10g}]
{home}margin_mm = 1
backlash_mm = 0
steps_per_mm = {steps:.10g}
feed_mm_min = {feed:.10g}
acceleration_mm_s2 = {acceleration:.10g}
"""
# Short and slow, for a board that does not tell its own.
_UNTOLD_LENGTH_MM = 100.0
_UNTOLD_FEED_MM_MIN = 500.0
_UNTOLD_ACCELERATION_MM_S2 = 10.0

_MOST_FEED_MM_MIN = 3000.0  # a printer's limits are far too fast for a mast


def rig_template(found: Probe, baud: int) -> str:
    """The text of a rig file for a virtual array on this board."""
    settings = found.settings
    if len(settings.axes) < 2:
        raise HardwareError(
            f"{found.port}: it told of no two axes (its state is {found.state}); "
            "try again when it is idle"
        )
    controller = {"port": found.port, "firmware": found.firmware, "baud": baud}
    text = _HEAD.format(
        controller=tomli_w.dumps({**controller, "homing": settings.homing is not False})
    )
    for coordinate, letter in zip("yz", settings.axes, strict=False):
        text += _axis_text(coordinate, letter, settings)
    Rig.from_dict(parse(text, "toml", found.port), f"the settings of {found.port}")
    return text


def _travel(settings: BoardSettings, axis: AxisSettings) -> tuple[float, float]:
    """The board's range, kept off the switches as homing leaves it."""
    length = axis.length_mm or _UNTOLD_LENGTH_MM
    positive = axis.homes_low or settings.firmware == "marlin"  # where no range is told
    low, high = axis.range_mm or ((0.0, length) if positive else (-length, 0.0))
    if axis.home_mm is None or not settings.homing or settings.firmware == "fluidnc":
        return low, high
    if axis.home_mm != 0:  # the range runs from switch to switch
        return axis.pull_off_mm - length, 0.0 - axis.pull_off_mm
    reach = length - axis.pull_off_mm * settings.hard_limits
    return (0.0, reach) if high > 0 else (-reach, 0.0)


def _axis_text(coordinate: str, letter: str, settings: BoardSettings) -> str:
    axis = settings.axes[letter]
    low, high = _travel(settings, axis)
    home = axis.home_mm if settings.homing is not False else None
    if home is None and axis.homes_low is not None:
        end = low if axis.homes_low else high
        home = None if end == min(low, high, key=abs) else end  # the default allows for a back-off
    return _AXIS.format(
        coordinate=coordinate,
        letter=letter,
        origin=(low + high) / 2,
        low=low,
        high=high,
        home="" if home is None else f"home_mm = {home + 0.0:.10g}\n",
        steps=axis.steps_per_mm or 0,
        feed=min(axis.feed_mm_min or _UNTOLD_FEED_MM_MIN, _MOST_FEED_MM_MIN),
        acceleration=axis.acceleration_mm_s2 or _UNTOLD_ACCELERATION_MM_S2,
    )
