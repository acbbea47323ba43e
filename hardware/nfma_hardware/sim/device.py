"""A simulated board: as it leaves the factory, or set up for a rig."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from nfma_core.errors import InputError, check_known
from nfma_hardware.control.ledger import MemoryLedger
from nfma_hardware.rig.file import AXIS_LETTERS, FIRMWARES, Axis
from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.grbl import GrblFirmware
from nfma_hardware.sim.marlin import MarlinFirmware
from nfma_hardware.sim.motion import Motion, Motor, VirtualClock
from nfma_hardware.sim.setup_faults import change_setup, power_cycle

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
    usb_serial: str = ""
    when_closed: Callable[[], None] | None = None

    def plug_in(self) -> None:
        """The host opens the port. What was said before is lost."""
        self.firmware.run_until(self.clock.now)
        if self.powered and self.firmware.faults.due("power_cycle"):
            power_cycle(self.firmware)
        change_setup(self.firmware)
        self.firmware.drop_output()
        self.firmware.unplugged = False
        if self.restart_on_open or not self.powered:
            self.firmware.restart()
        elif self.firmware.faults.due("feed_override"):  # a restart would have cleared it
            self.firmware.feed_percent = 200
        self.is_open = self.powered = True


def build_firmware(name: str, motion: Motion, faults: Faults) -> GrblFirmware | MarlinFirmware:
    check_known("firmware", name, FIRMWARES)
    return (
        MarlinFirmware(motion, faults) if name == "marlin" else GrblFirmware(name, motion, faults)
    )


def factory_device(name: str) -> Device:
    """A three-axis board with the firmware's default settings."""
    motors = {letter: Motor() for letter in "XYZ"}
    if name == "fluidnc":
        motors = {letter: Motor(home_mm=0.0) for letter in "XYZ"}
    if name == "marlin":
        speeds = {"X": (80, 18_000, 3000), "Y": (80, 18_000, 3000), "Z": (400, 300, 100)}
        motors = {
            letter: Motor(
                *speed, (0, 200), (0, 200), home_mm=0, homes_low=True, shaft_mm=5, carriage_mm=5
            )
            for letter, speed in speeds.items()
        }
    return Device(build_firmware(name, Motion(motors), Faults()))


def rig_motors(axes: Mapping[str, Axis], firmware: str, *, switches: bool) -> dict[str, Motor]:
    """The motors of a board that drives `axes`, each standing at its home."""
    last = max(2, *map(AXIS_LETTERS.index, axes))
    if firmware == "grbl" and last > 2:
        raise InputError("Grbl has only X, Y and Z; simulate this rig with another firmware")
    zero_at_home = any(axis.homed_mm >= 0 for axis in axes.values())
    motors = {}
    for letter in AXIS_LETTERS[: last + 1]:
        axis = axes.get(letter) or next(iter(axes.values()))  # a spare axis copies a used one
        home = axis.homed_mm
        low, high = min(*axis.travel_mm, home), max(*axis.travel_mm, home)
        homes_low, stored = home - low <= high - home, (low, high)
        if firmware in ("grbl", "grblhal"):  # their range always ends at zero
            length = max(high if zero_at_home and homes_low else -low, high - low) + _PULL_OFF_MM
            stored = (0.0, length) if zero_at_home and homes_low else (-length, 0.0)
        motors[letter] = Motor(
            axis.steps_per_mm,
            axis.feed_mm_min,
            axis.acceleration_mm_s2,
            travel_mm=stored,
            stops_mm=(low - _PULL_OFF_MM, high + _PULL_OFF_MM),
            home_mm=home,
            homes_low=homes_low,
            has_switch=switches,
            in_use=letter in axes,
            shaft_mm=home,
            carriage_mm=home,
        )
    return motors


def fitting_firmware(axes: Mapping[str, Axis], *, switches: bool, single_axes: bool) -> str:
    """The simplest firmware that can drive these axes in their machine coordinates."""
    motors = rig_motors(axes, "grblhal", switches=switches)
    ranges = ((motors[letter].travel_mm, axis.travel_mm) for letter, axis in axes.items())
    if switches and any(low < first or high > last for (first, last), (low, high) in ranges):
        return "fluidnc"
    return "grbl" if set(axes) <= set("XYZ") and not single_axes else "grblhal"


def set_up_for_a_lab(firmware: GrblFirmware) -> None:
    """Motors always on and, where there are switches, homing and the limits that fit."""
    motors, settings = list(firmware.motors.values()), firmware.settings
    settings.values[1] = 255
    if not motors[0].has_switch:
        return
    at_zero = firmware.name != "fluidnc" and any(motor.home_mm >= 0 for motor in motors)
    travels = [(m.stops_mm[0] + _PULL_OFF_MM, m.stops_mm[1] - _PULL_OFF_MM) for m in motors]
    # A travel that goes on past home needs a pull-off as long, and may touch the switch.
    past_home = max(
        home - low if motor.homes_low else high - home
        for motor, (low, high) in zip(motors, travels, strict=True)
        for home in (motor.home_mm, *[0.0] * at_zero)
    )
    settings.zero_at_switch = at_zero
    settings.values |= {
        21: past_home < 1e-9,
        22: 7 + 8 * at_zero if firmware.hal else 1,
        23: sum(motor.homes_low << index for index, motor in enumerate(motors)),
        25: min(motor.feed_mm_min for motor in motors),
        27: max(_PULL_OFF_MM, past_home),
    }
    ranges = zip(map(settings.range_mm, motors), travels, strict=True)
    settings.values[20] = all(
        a - 1e-9 <= low and high <= b + 1e-9 for (a, b), (low, high) in ranges
    )


def start_unlocked(device: Device) -> None:
    """No lock at power-up and no soft limits, with each carriage in the middle of its travel."""
    for motor in device.firmware.motors.values():
        motor.shaft_mm = motor.carriage_mm = sum(motor.stops_mm) / 2
    if isinstance(device.firmware, GrblFirmware):
        settings = device.firmware.settings
        settings.homing_lock = False
        settings.values |= {20: 0, 22: settings[22] & ~4}
