"""A simulated board: as it leaves the factory, or set up for a rig."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from nfma_core.errors import InputError, suggestion
from nfma_hardware.ledger import MemoryLedger
from nfma_hardware.rig import AXIS_LETTERS, FIRMWARES, Axis
from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.grbl import GrblFirmware
from nfma_hardware.sim.marlin import MarlinFirmware
from nfma_hardware.sim.motion import Motion, Motor, VirtualClock

_PULL_OFF_MM = 1.0


@dataclass(eq=False)
class Device:
    """A firmware on the end of a cable. `tap` sees what the host writes, before any damage."""

    firmware: GrblFirmware | MarlinFirmware
    clock: VirtualClock = field(default_factory=VirtualClock)
    restart_on_open: bool = False
    tap: Callable[[bytes], None] | None = None
    ledger: MemoryLedger = field(default_factory=MemoryLedger)
    is_open: bool = False
    powered: bool = False

    def plug_in(self) -> None:
        """The host opens the port. What was said before is lost."""
        self.firmware.run_until(self.clock.now)
        self.firmware.out.clear()
        self.firmware.unplugged = False
        if self.restart_on_open or not self.powered:
            self.firmware.restart()
        self.is_open = self.powered = True


def build_firmware(name: str, motion: Motion, faults: Faults) -> GrblFirmware | MarlinFirmware:
    if name not in FIRMWARES:
        raise InputError(f"no firmware {name!r}; {suggestion(name, FIRMWARES)}")
    return (
        MarlinFirmware(motion, faults) if name == "marlin" else GrblFirmware(name, motion, faults)
    )


def factory_device(name: str) -> Device:
    """A three-axis board with the firmware's default settings."""
    motors = {letter: Motor() for letter in "XYZ"}
    if name == "marlin":
        speeds = {"X": (80, 18_000, 3000), "Y": (80, 18_000, 3000), "Z": (400, 300, 100)}
        motors = {
            letter: Motor(*speed, (0, 200), (0, 200), home_mm=0, shaft_mm=5, carriage_mm=5)
            for letter, speed in speeds.items()
        }
    return Device(build_firmware(name, Motion(motors), Faults()))


def rig_motors(axes: Mapping[str, Axis], firmware: str, *, switches: bool) -> dict[str, Motor]:
    """The motors of a board that drives `axes`, each standing at its home."""
    last = max(2, *map(AXIS_LETTERS.index, axes))
    if firmware == "grbl" and last > 2:
        raise InputError("Grbl has only X, Y and Z; simulate this rig with another firmware")
    motors = {}
    for letter in AXIS_LETTERS[: last + 1]:
        axis = axes.get(letter) or next(iter(axes.values()))  # a spare axis copies a used one
        low, high = min(*axis.travel_mm, axis.homed_mm), max(*axis.travel_mm, axis.homed_mm)
        stored = (low, high)
        if firmware != "marlin":  # Grbl's range always ends at zero
            stored = (0.0, high) if low >= 0 else (min(low - _PULL_OFF_MM, low - high), 0.0)
        motors[letter] = Motor(
            axis.steps_per_mm,
            axis.feed_mm_min,
            axis.acceleration_mm_s2,
            travel_mm=stored,
            stops_mm=(low - _PULL_OFF_MM, high + _PULL_OFF_MM),
            home_mm=axis.homed_mm,
            has_switch=switches,
            shaft_mm=axis.homed_mm,
            carriage_mm=axis.homed_mm,
        )
    return motors


def set_up_for_a_lab(firmware: GrblFirmware) -> None:
    """Motors always on and, where there are switches, homing and both kinds of limits."""
    motors, settings = list(firmware.motors.values()), firmware.settings
    settings.values[1] = 255
    if not motors[0].has_switch:
        return
    positive = [motor.travel_mm[1] > 0 for motor in motors]
    settings.zero_at_switch = any(positive)
    spans_zero = any(m.stops_mm[1] - _PULL_OFF_MM > m.travel_mm[1] + 1e-9 for m in motors)
    settings.values |= {
        20: not spans_zero,
        21: 1,
        22: 7 + 8 * settings.zero_at_switch if firmware.hal else 1,
        23: sum(1 << index for index, is_positive in enumerate(positive) if is_positive),
        25: min(motor.feed_mm_min for motor in motors),
    }


def start_unlocked(device: Device) -> None:
    """No lock at power-up and no soft limits, with each carriage in the middle of its travel."""
    for motor in device.firmware.motors.values():
        motor.shaft_mm = motor.carriage_mm = sum(motor.stops_mm) / 2
    if isinstance(device.firmware, GrblFirmware):
        settings = device.firmware.settings
        settings.homing_lock = False
        settings.values |= {20: 0, 22: settings[22] & ~4}
