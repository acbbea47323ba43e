"""How the three simulated members of the Grbl family differ, and what they print."""

from dataclasses import dataclass

from nfma_hardware.sim.motion import Motor


@dataclass(frozen=True)
class Flavour:
    banner: str
    rx_bytes: int
    planner_slots: int
    longest_line: int
    unhomed_alarm: int | None  # printed at boot where homing is required


FLAVOURS = {
    "grbl": Flavour("Grbl 1.1h ['$' for help]", 128, 15, 79, None),
    "grblhal": Flavour("GrblHAL 1.1f ['$' or '$HELP' for help]", 1024, 100, 256, 11),
    "fluidnc": Flavour("Grbl 4.0 [FluidNC v4.0.0 (simulated) '$' for help]", 256, 15, 254, 14),
}

_DEFAULTS = {0: 10, 1: 25, 10: 1, 13: 0, 20: 0, 21: 0, 22: 0, 23: 0, 24: 25, 25: 500, 27: 1}
_IN_FLUIDNC = (10, 20, 21, 22, 23)
_PER_AXIS = {100: "steps_per_mm", 110: "feed_mm_min", 120: "acceleration_mm_s2"}


class Settings:
    """The numbered settings. Those of an axis live in its motor."""

    def __init__(self, name: str, motors: dict[str, Motor]) -> None:
        self.name, self.motors = name, list(motors.values())
        self.values: dict[int, float] = {**_DEFAULTS, 10: 511 if name == "grblhal" else 1}
        self.values[1] = 255 if name == "fluidnc" else 25
        self.letters = "".join(motors)
        if name == "grblhal":  # Z, then X and Y, then each further axis
            further = [1 << index for index in range(3, len(motors))]
            masks = [4, 3, *further[:3], sum(further[3:])][: min(len(motors), 6)]
            self.values |= dict(enumerate(masks, 44))
        self.zero_at_switch = False
        self.homing_lock = True

    def __getitem__(self, number: int) -> int:
        return int(self.values[number])

    def listing(self) -> list[str]:
        shown = _IN_FLUIDNC if self.name == "fluidnc" else self.values
        lines = [f"${n}={self.values[n]:.{3 if 23 < n < 44 else 0}f}" for n in shown]
        for base, field in _PER_AXIS.items():
            lines += [f"${base + i}={getattr(m, field):.3f}" for i, m in enumerate(self.motors)]
        lengths = [motor.travel_mm[1] - motor.travel_mm[0] for motor in self.motors]
        return lines + [f"${130 + index}={length:.3f}" for index, length in enumerate(lengths)]

    def homing_cycles(self) -> list[str]:
        if self.name != "grblhal":
            return ["Z", "XY", self.letters[3:]]
        masks = (self[number] for number in range(44, 50) if number in self.values)
        return ["".join(a for i, a in enumerate(self.letters) if mask >> i & 1) for mask in masks]

    def range_mm(self, motor: Motor) -> tuple[float, float]:
        """Where its soft limits lie."""
        low, high = motor.travel_mm
        if self.name == "fluidnc" and self[22]:
            start = motor.home_mm if motor.homes_low else motor.home_mm - (high - low)
            return start, start + high - low
        inset = self.values[27] if self.name == "grblhal" and self[21] else 0.0
        if self.zero_at_switch:
            return (low, high - inset) if motor.homes_low else (low + inset, high)
        return low + inset, high - inset

    def yaml(self, path: str) -> str | None:
        """A value of FluidNC's configuration, as `$/path` prints it."""
        told = {"stepping/idle_ms": str(self[1])}
        for letter, motor in zip(self.letters, self.motors, strict=True):
            axis = {"soft_limits": "true" if self[20] else "false"}
            axis["motor0/pulloff_mm"] = f"{self.values[27]:.3f}"
            if self[22]:
                cycle = next(n for n, axes in enumerate(self.homing_cycles(), 1) if letter in axes)
                axis |= {"homing/mpos_mm": f"{motor.home_mm:.3f}", "homing/cycle": str(cycle)}
            told |= {f"axes/{letter.lower()}/{key}": value for key, value in axis.items()}
        return told.get(path) if self.name == "fluidnc" else None

    def write(self, number: int, value: float) -> int:
        """Store a value; give the error code, or 0."""
        base, index = number // 10 * 10, number % 10
        of_axis = base in (*_PER_AXIS, 130) and index < len(self.motors)
        if not of_axis and number not in self.values:
            return 53 if self.name == "grblhal" else 3
        if self.name == "fluidnc" and number not in (10, 13):
            return 162  # read-only
        if value < 0 or (of_axis and value == 0):
            return 4
        if number == 20 and value and not self[22] & 1:
            return 10
        if not of_axis:
            self.values[number] = value
        elif base == 130:
            motor = self.motors[index]
            motor.travel_mm = (0.0, value) if motor.travel_mm[1] > 0 else (-value, 0.0)
        else:
            setattr(self.motors[index], _PER_AXIS[base], value)
        return 0

    def build_info(self, axes: str) -> list[str]:
        if self.name == "fluidnc":
            return ["[VER:4.0 FluidNC v4.0.0 (simulated) :]", "[OPT:PHS]", "[MSG:Machine: None]"]
        options = "V" + "Z" * self.zero_at_switch + "L" * (not self.homing_lock)
        if self.name == "grbl":
            return ["[VER:1.1h.20190830:]", f"[OPT:{options},15,128]"]
        return [
            "[VER:1.1f.20260817:]",
            f"[OPT:{options},100,1024,{len(axes)},0]",
            f"[AXS:{len(axes)}:{axes}]",
            "[FIRMWARE:grblHAL]",
        ]

    def lengths(self, millimetres: dict[str, float]) -> str:
        """Rotary axes are never converted to inches."""
        return ",".join(
            f"{value / 25.4:.4f}" if self.values[13] and letter not in "ABC" else f"{value:.3f}"
            for letter, value in millimetres.items()
        )
