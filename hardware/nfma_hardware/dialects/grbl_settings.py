"""Read the answers of Grbl, grblHAL and FluidNC to `$I`, `$$`, `$#` and `$G`."""

import re

from nfma_hardware.dialects.base import AxisSettings, BoardSettings
from nfma_hardware.dialects.replies import printable
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig import AXIS_LETTERS

_NUMBER = r"-?\d{1,9}(?:\.\d{0,9})?"

ERRORS = {
    5: "homing is switched off in its settings",
    8: "it is not idle",
    9: "it is locked by an alarm",
    15: "the target is past its soft limits",
    46: "it insists on homing first",
    79: "it needs a reset first",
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
    sound = len(named) == len(set(named) & set(AXIS_LETTERS)) == count
    return named if sound else AXIS_LETTERS[:count]


def read_settings(info: dict[str, str], values: dict[int, float], letters: str) -> BoardSettings:
    firmware = firmware_in(info.get("VER", "") + info.get("FIRMWARE", ""))
    # Compatibility builds of grblHAL hide their name, but not the longer list of options.
    if firmware == "grbl" and info.get("OPT", "").count(",") > 2:
        firmware = "grblhal"
    options, homing = info.get("OPT", "").partition(",")[0], int(values.get(22, 0))
    zero_at_switch = bool(homing & 8) if firmware == "grblhal" else "Z" in options
    settings = BoardSettings(
        firmware,
        version=printable(info.get("VER", "").partition(":")[0].strip()),
        soft_limits=bool(values.get(20)),
        homing=bool(homing & 1),
        single_axis_homing=bool(homing & 2) if firmware == "grblhal" else "H" in options,
        holds_motors=values.get(1, 255) == 255,
    )
    for index, letter in enumerate(letters):
        steps, feed, acceleration, length = (values.get(n + index) for n in (100, 110, 120, 130))
        axis = settings.axes[letter] = AxisSettings(steps, feed, acceleration, length)
        if length is None or firmware == "fluidnc":  # its range hangs on YAML that `$$` omits
            continue
        switch_is_low, pull_off = int(values.get(23, 0)) >> index & 1, values.get(27, 0.0)
        axis.range_mm = (0.0, length) if zero_at_switch and switch_is_low else (-length, 0.0)
        axis.home_mm = 0.0 if zero_at_switch else pull_off - length if switch_is_low else -pull_off
    return settings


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
