"""Check a board's homing against the rig file, and say how to correct it."""

from collections.abc import Iterator, Mapping

from nfma_hardware.boards.dialects.base import BoardSettings, Dialect, Status
from nfma_hardware.boards.travel import EDGE_MM, UNSTATED_HOME_MM, beyond_switch
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig.file import Axis

_SAME_PLACE_MM = 0.01  # Marlin prints positions no finer


def why_not(settings: BoardSettings, used: str, letter: str | None) -> str | None:
    """Why a board cannot home one axis or, without a `letter`, all the `used` ones."""
    if settings.homing is False:
        cure = "configure homing in its YAML" if settings.firmware == "fluidnc" else "send $22=1"
        return (
            f"homing is switched off; {cure}, or, if the stage has no switches, "
            "write homing = false in the rig file and declare its position"
        )
    if letter and not settings.single_axis_homing:
        return (
            "it cannot home one axis at a time; name the whole controller in "
            "home_order, or enable single-axis homing in its firmware"
        )
    if not letter and (skipped := set(used) - set(_homed_together(settings))):
        return (
            f"its homing cycle leaves out {', '.join(sorted(skipped))}; to home "
            f"{', '.join(used)}, {_homing_cure(settings, used)}"
        )
    return None


def check_result(
    dialect: Dialect, axes: Mapping[str, Axis], letters: str, before: Status, after: Status
) -> Iterator[str]:
    """Raise unless homing `letters` ended where the rig file says. Yields advice."""
    for name, axis in axes.items():
        found, stored = after.position_mm[name], dialect.settings.axes[name]
        if name not in letters:
            if abs(found - before.position_mm[name]) > _SAME_PLACE_MM:
                raise HardwareError(
                    f"homing {letters} also moved {name}; home {name} first, or build Marlin "
                    "without its Z lift (Z_HOMING_HEIGHT, Z_AFTER_HOMING)"
                )
            continue
        stated = _SAME_PLACE_MM + 1 / axis.steps_per_mm + dialect.drift_mm(name, found)
        if abs(found - axis.homed_mm) > (UNSTATED_HOME_MM if axis.home_mm is None else stated):
            raise HardwareError(
                f"homing left {name} at {found:.3f} mm, but the rig file expects "
                f"{axis.homed_mm:g}; if the board is right, write home_mm = {found:g} and "
                "check origin_mm and travel_mm"
            )
        if problem := beyond_switch(name, stored, axis, found):
            raise HardwareError(problem)
        if stored.home_mm and found == 0 == before.position_mm[name]:
            yield (
                f"homing left {name} at 0, where it stood, but its settings put home at "
                f"{stored.home_mm:g} mm; make sure that its homing cycle moves {name}"
            )


def _homed_together(settings: BoardSettings) -> str:
    """The axes that homing the whole board moves; all of them, if it does not tell."""
    return "".join(settings.axes if settings.homing_cycles is None else settings.homing_cycles)


def unused_axis_advice(settings: BoardSettings, used: str, status: Status) -> Iterator[str]:
    """Soft limits are kept on every axis, also on one that no move names."""
    for letter, stored in settings.axes.items():
        unhomed = settings.firmware == "grblhal" and letter not in _homed_together(settings)
        if letter in used or unhomed or not (stored.soft_limits and stored.range_mm):
            continue
        (first, last), found = stored.range_mm, status.position_mm[letter]
        if max(first - found, found - last) > EDGE_MM + status.rounding_mm:
            yield (
                f"its unused axis {letter} stands at {found:g} mm, outside its soft limits, so "
                "every move raises alarm 2; take that axis out of the homing cycle and the "
                "limits, or make the pull-off a whole number of steps"
            )


def why_no_switch(settings: BoardSettings, used: str, letter: str | None) -> str:
    unused = ", ".join(name for name in _homed_together(settings) if name not in used)
    if letter or not unused:
        return "check each switch, its wiring and the homing direction"
    return (
        f"its homing cycle {'may move' if settings.homing_cycles is None else 'moves'} "
        f"{unused} too, which this rig does not use. If there is no switch on {unused}, home "
        f"only {', '.join(used)}: {_homing_cure(settings, used)}"
    )


def _homing_cure(board: BoardSettings, used: str) -> str:
    """How to make a whole board's homing move the axes in use, and no others."""
    if board.firmware == "fluidnc":
        return "in its YAML file, set homing/cycle to 1 or more for those, and to 0 for the others"
    if board.firmware == "grbl" and board.homing_cycles is None:
        return "name only those in HOMING_CYCLE_0 and HOMING_CYCLE_1 in its config.h, and flash it"
    # Keep the order of the phases: it may be what keeps carriages apart.
    cycles = board.homing_cycles or ["", ""]
    phases = [set(cycle) & set(used) for cycle in cycles] + [set(used) - set("".join(cycles))]
    masks = [sum(1 << list(board.axes).index(a) for a in phase) for phase in phases if phase]
    count = max(2, len(masks), *(n for n, cycle in enumerate(cycles, 1) if cycle))
    masks += [0] * (count - len(masks))
    return "send " + ", ".join(f"${44 + index}={mask}" for index, mask in enumerate(masks))
