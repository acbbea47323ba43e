"""Faults of a board's setup, which strike when its port opens."""

from nfma_hardware.sim.firmware import Firmware
from nfma_hardware.sim.grbl import GrblFirmware
from nfma_hardware.sim.marlin import MarlinFirmware

_SLIDE_MM = 20.0
_WIDE_PULL_OFF_MM = 10.0


def power_cycle(firmware: Firmware) -> None:
    """Switch off, push each carriage somewhere, and switch on."""
    if isinstance(firmware, MarlinFirmware):
        firmware.boots_at_home = all(motor.has_switch for motor in firmware.motors.values())
    firmware.restart()
    for motor in firmware.motors.values():
        low, high = motor.stops_mm
        motor.push(firmware.faults.random.uniform(low + 1, high - 1) - motor.shaft_mm)
    firmware.drop_task()  # the boot is long over, and nobody heard its banner
    firmware.booting = False
    firmware.powered_up(banner=False)


def change_setup(firmware: Firmware) -> None:
    """Let those faults strike that are due and that this board can have."""
    faults, motors = firmware.faults, firmware.motors.values()
    grbl = firmware if isinstance(firmware, GrblFirmware) else None
    switches = all(motor.has_switch for motor in motors)
    if switches and faults.due("reversed_homing"):
        _reverse_homing(firmware)
    if grbl and grbl.hal and grbl.settings.zero_at_switch and faults.due("short_range"):
        grbl.settings.values[27] = _WIDE_PULL_OFF_MM
    if faults.due("rounded_steps"):
        for motor in motors:
            motor.steps_per_mm += faults.random.uniform(-0.49, 0.49) * (0.001 if grbl else 0.01)
    if switches and not all(motor.in_use for motor in motors) and faults.due("missing_switch"):
        for motor in motors:
            motor.has_switch = motor.in_use
    if any(motor.down for motor in motors) and faults.due("sliding_axis"):
        for motor in motors:
            motor.slide_mm = _SLIDE_MM
    if faults.due("slow_reports"):
        firmware.delay_s = faults.random.uniform(0.2, 0.8)
        if grbl and grbl.name != "grbl":
            firmware.report_every_s, firmware.next_report = 0.1, firmware.now
            firmware.work()
    if grbl and grbl.name != "grbl" and faults.due("emergency_stop"):
        grbl.press_emergency_stop()


def _reverse_homing(firmware: Firmware) -> None:
    """Mirror each stage about its home, so that its switch is at the other end."""
    for motor in firmware.motors.values():
        home = motor.home_mm
        low, high = motor.stops_mm
        motor.stops_mm = 2 * home - high, 2 * home - low
        motor.shaft_mm = motor.carriage_mm = 2 * home - motor.shaft_mm
        motor.homes_low = not motor.homes_low
        if isinstance(firmware, GrblFirmware):
            firmware.settings.values[20] = 0
        else:
            motor.travel_mm = 2 * home - motor.travel_mm[1], 2 * home - motor.travel_mm[0]
    if isinstance(firmware, GrblFirmware):
        firmware.settings.values[23] = firmware.settings[23] ^ (2 ** len(firmware.motors) - 1)
