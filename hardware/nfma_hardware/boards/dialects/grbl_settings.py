"""Read the answers of Grbl, grblHAL and FluidNC to `$I`, `$$`, `$#` and `$G`."""

import re

from nfma_hardware.boards.dialects.base import AxisSettings, BoardSettings
from nfma_hardware.boards.dialects.replies import printable
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig.file import AXIS_LETTERS

_NUMBER = r"-?\d{1,9}(?:\.\d{0,9})?"
_GRBL_LONGEST_LINE = 79
_FLUIDNC_PULL_OFF_MM = 1.0  # its default

MEGA_5X = "grbl-Mega-5X"
EMERGENCY_STOP = "its emergency stop (E-stop) is active; release it, then try again"
ERRORS = {
    5: "homing is switched off in its settings",
    8: "it is not idle",
    9: "it is locked by an alarm",
    13: "its door input is active",
    15: "the target is past its soft limits",
    45: "a limit switch is pressed",
    46: "it insists on homing first",
    50: EMERGENCY_STOP,
    79: "an emergency stop or a motor fault blocks it; release or clear that, then try again",
}
ALARMS = {
    1: "a limit switch was hit",
    2: "the target is past its soft limits",
    3: "it was reset while moving",
    6: "homing was interrupted",
    7: "a door opened during homing",
    8: "homing could not leave a switch",
    9: "homing found no switch",
}
# Above 9 the firmwares number their alarms differently.
OWN_ALARMS = {
    "grblhal": {10: EMERGENCY_STOP, 12: "a limit switch is pressed", 17: "a motor driver failed"},
    "fluidnc": {11: "an input was active at the start", 13: "an emergency stop or a fault input"},
}


def explain(code: int, table: dict[int, str]) -> str:
    return f"{code} ({table[code]})" if code in table else str(code)


def firmware_in(text: str) -> str:
    """Which of the three a banner or the answer to `$I` comes from."""
    lower = text.lower()
    return next((name for name in ("fluidnc", "grblhal") if name in lower), "grbl")


def bracketed(lines: list[str]) -> dict[str, str]:
    """Lines like `[VER:1.1h]` by their key."""
    found = (re.fullmatch(r"\[([A-Z0-9. ]+):(.*)\]", line) for line in lines)
    return {match[1]: match[2] for match in found if match}


def numbered(lines: list[str]) -> dict[int, float]:
    """Lines like `$100=250.000` by their number."""
    found = (re.match(rf"\$(\d{{1,4}})=({_NUMBER})(?: |$)", line) for line in lines)
    return {int(match[1]): float(match[2]) for match in found if match}


def axis_letters(info: dict[str, str], count: int) -> str:
    named = info.get("AXS", "").partition(":")[2]
    valid = len(named) == len(set(named) & set(AXIS_LETTERS)) == count
    return named if valid else AXIS_LETTERS[:count]


def read_settings(info: dict[str, str], values: dict[int, float], letters: str) -> BoardSettings:
    firmware = firmware_in(info.get("VER", "") + info.get("FIRMWARE", ""))
    options, *sizes = info.get("OPT", "").split(",")
    mega = firmware == "grbl" and len(sizes) == 3 and "AXS" in info and "NEWOPT" not in info
    # Compatibility builds of grblHAL hide their name, but not the longer list of options.
    if firmware == "grbl" and len(sizes) > 2 and not mega:
        firmware = "grblhal"
    hal = firmware == "grblhal" or (firmware == "grbl" and 44 in values)
    homing, version = int(values.get(22, 0)), printable(info.get("VER", "").partition(":")[0])
    settings = BoardSettings(
        firmware,
        version=version.strip() + f" ({MEGA_5X})" * mega,
        soft_limits=bool(values.get(20)),
        hard_limits=bool(int(values.get(21, 0)) & 1),
        homing=bool(homing & 1),
        single_axis_homing=bool(hal and homing & 2) or "H" in options,
        holds_motors=values.get(1, 255) == 255,
    )
    if firmware == "grbl" and not mega:
        settings.longest_line = _GRBL_LONGEST_LINE
    if hal and 44 in values:
        masks = (int(values.get(number, 0)) for number in range(44, 44 + min(len(letters), 6)))
        settings.homing_cycles = [_letters_in(mask, letters) for mask in masks]
    for index, letter in enumerate(letters):
        steps, feed, acceleration, length = (values.get(n + index) for n in (100, 110, 120, 130))
        axis = settings.axes[letter] = AxisSettings(steps, feed, acceleration, length)
        if settings.homing and 23 in values:
            axis.homes_low = bool(int(values[23]) >> index & 1)
        if firmware == "fluidnc":  # the rest is in YAML that `$$` omits
            continue
        axis.pull_off_mm, axis.soft_limits = values.get(27, 0.0), settings.soft_limits
        _place_range(
            axis,
            switch_is_low=bool(int(values.get(23, 0)) >> index & 1),
            zero_at_home=bool(hal and homing & 8) or "Z" in options,
            inset=axis.pull_off_mm if hal and settings.hard_limits and settings.homing else 0.0,
        )
    return settings


def _letters_in(mask: int, letters: str) -> str:
    return "".join(letter for index, letter in enumerate(letters) if mask >> index & 1)


def _place_range(
    axis: AxisSettings, *, switch_is_low: bool, zero_at_home: bool, inset: float
) -> None:
    """With hard limits on, grblHAL keeps its range an `inset` away from the switches."""
    if (length := axis.length_mm) is None:
        return
    if zero_at_home:
        axis.range_mm = (0.0, length - inset) if switch_is_low else (inset - length, 0.0)
        axis.home_mm = 0.0
    else:
        axis.range_mm = inset - length, 0.0 - inset
        axis.home_mm = axis.pull_off_mm - length if switch_is_low else -axis.pull_off_mm


def fluidnc_keys(letters: str) -> list[str]:
    """What to ask FluidNC for, each as `$/key`."""
    keys = ("homing/mpos_mm", "homing/cycle", "motor0/pulloff_mm", "soft_limits")
    return ["stepping/idle_ms", *(f"axes/{a.lower()}/{key}" for a in letters for key in keys)]


def add_fluidnc_yaml(settings: BoardSettings, lines: list[str]) -> None:
    """Complete the settings from lines like `$/axes/x/homing/mpos_mm=0.000`."""
    texts = (line.lower().replace("=true", "=1").replace("=false", "=0") for line in lines)
    found = (re.fullmatch(rf"\$/(\S+)=({_NUMBER})", text) for text in texts)
    told = {match[1]: float(match[2]) for match in found if match}
    settings.holds_motors = told.get("stepping/idle_ms", 255) == 255
    cycles = {}
    for letter, axis in settings.axes.items():
        prefix = f"axes/{letter.lower()}/"
        axis.pull_off_mm = told.get(prefix + "motor0/pulloff_mm", _FLUIDNC_PULL_OFF_MM)
        axis.soft_limits = bool(told.get(prefix + "soft_limits", settings.soft_limits))
        axis.home_mm = home = told.get(prefix + "homing/mpos_mm")
        if home is None and told.get(prefix + "soft_limits") and not axis.homes_low:
            axis.home_mm = home = 0.0  # its limits hold without homing too
            axis.homes_low = None
        if home is not None and (length := axis.length_mm) is not None:
            axis.range_mm = (home, home + length) if axis.homes_low else (home - length, home)
        if (cycle := told.get(prefix + "homing/cycle")) is not None:
            cycles[letter] = cycle
            axis.homes_low = None if cycle < 0 else axis.homes_low
    if cycles:  # 0 leaves an axis out; -1 sets its position and needs no switch
        phases = sorted(set(cycles.values()) - {0})
        settings.homing_cycles = ["".join(a for a in cycles if cycles[a] == n) for n in phases]


def offset_terms(parameters: dict[str, str], modes: str, count: int) -> list[list[str]]:
    """The terms whose sum is the work offset, each with one number for each axis."""
    system = re.search(r"\bG5[4-9](?:\.\d)?", modes)
    terms = [parameters.get(key, "").split(",") for key in (system[0] if system else "", "G92")]
    tool = parameters.get("TLO", "0").split(",")
    terms.append([tool[0] if i == 2 else "0" for i in range(count)] if len(tool) == 1 else tool)
    terms = [[number.partition(":")[0] for number in term] for term in terms]
    if not all(
        len(term) == count and all(re.fullmatch(_NUMBER, n) for n in term) for term in terms
    ):
        raise HardwareError("cannot read its work offset; set $10=1 so that it reports MPos")
    return terms
