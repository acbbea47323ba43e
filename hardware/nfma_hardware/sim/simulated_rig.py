"""A whole rig in simulation, with the truth that the driver never sees."""

import itertools
import random
import weakref
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from nfma_core.errors import InputError, check_known
from nfma_hardware.rig.file import FIRMWARES, Floats, Rig
from nfma_hardware.rig.grid import Grid
from nfma_hardware.sim.device import (
    Device,
    build_firmware,
    fitting_firmware,
    rig_motors,
    set_up_for_a_lab,
)
from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.grbl import GrblFirmware
from nfma_hardware.sim.motion import Motion, Motor, VirtualClock
from nfma_hardware.sim.protocol_sim import DEVICES, swap_if_due
from nfma_hardware.sim.stage import STAGES, SimulatedStage

_serial_numbers = itertools.count(1)


class SimulatedRig:
    """Simulated boards, set up as a rig describes.

    A controller with `firmware = "python"` gets a simulated stage, which `connect` finds itself.

    It knows only straight moves, brakes after each, and lets carriages pass through each other.
    Once `nfma_hardware` is imported, `serial.serial_for_url("sim://grbl")` opens a lone board.

    Args:
        rig: The testbed to simulate.
        firmware: One name, or one for each controller. By default the rig's, else the simplest of
            Grbl, grblHAL and FluidNC that has the board's axes and machine coordinates.
        backlash_mm: The true play in millimetres: one value, or shape (antennas, 2). By default,
            what the rig states. A carriage moving towards +y or +z is where it should be; one
            moving back stops short.
        lost_steps: The probability that an axis loses 1 to 8 steps in a move.
        faults: Names from `FAULTS`, each to strike once.
        seed: Picks the board and the moment of each fault, and the lost steps.
        start_m: Where the antennas stand at power-up in metres, shape (antennas, 2). By default,
            at home.
        restart_on_open: The boards restart whenever their port opens, as Arduinos do.

    Attributes:
        rig: The rig on its simulated ports. Pass it to `connect`, as often as you like.

    Example:
        >>> import nfma_hardware as hw
        >>> simulated = hw.SimulatedRig(hw.example_rig("xy-stage"), firmware="marlin")
        >>> with hw.connect(simulated.rig) as testbed:
        ...     testbed.home()
        ...     arrival = testbed.move([[0.01, 0.02]])
        >>> simulated.true_positions_m.round(3).tolist()
        [[0.01, 0.02]]
    """

    def __init__(
        self,
        rig: Rig,
        *,
        firmware: str | Mapping[str, str] | None = None,
        backlash_mm: ArrayLike | None = None,
        lost_steps: float = 0.0,
        faults: Iterable[str] = (),
        seed: int = 0,
        start_m: ArrayLike | None = None,
        restart_on_open: bool = False,
    ) -> None:
        play = rig.backlash_m * 1000 if backlash_mm is None else backlash_mm
        play = rig.per_coordinate(play, "backlash_mm")
        start = rig.home_m if start_m is None else rig.per_coordinate(start_m, "start_m")
        if not (np.isfinite(start).all() and (play >= 0).all() and 0 <= lost_steps <= 1):
            raise InputError("give a finite start_m, backlash_mm >= 0 and lost_steps from 0 to 1")
        chosen = dict.fromkeys(rig.controllers, firmware) if isinstance(firmware, str) else firmware
        for name, kind in (chosen or {}).items():
            check_known("controller", name, rig.controllers)
            if kind and not (kind == "python" and rig.controllers[name].is_stage):
                check_known("firmware", kind, FIRMWARES)
        self.clock = VirtualClock()
        self.devices: dict[str, Device] = {}
        self.stages: dict[str, SimulatedStage] = {}
        self._motors: dict[str, dict[str, Motor]] = {}
        self._random, self._grid = random.Random(seed), Grid(rig)
        data = rig.to_dict()
        for name, controller in rig.controllers.items():
            axes = self._grid.axes[name]
            single_axes = any(board == name and letter for board, letter in rig.homing_steps())
            fitting = fitting_firmware(axes, switches=controller.homing, single_axes=single_axes)
            kind = (chosen or {}).get(name) or controller.firmware.replace("auto", fitting)
            kind = "python" if controller.is_stage else kind
            motors = self._motors[name] = rig_motors(axes, kind, switches=controller.homing)
            for letter, at in self._grid.places[name].items():
                axis, motor = axes[letter], motors[letter]
                motor.play_mm = (
                    (0, float(play[at])) if axis.direction > 0 else (-float(play[at]), 0)
                )
                motor.shaft_mm = axis.origin_mm + axis.direction * 1000 * float(start[at])
                motor.carriage_mm = motor.shaft_mm
                motor.down = -axis.direction if at[1] and not axis.self_locking else 0
            if controller.is_stage:
                used = {letter: motors[letter] for letter in axes}
                chance = self._random.getrandbits(32)
                self.stages[name] = SimulatedStage(used, self.clock, lost_steps, chance)
                data["controllers"][name]["port"] = f"sim://python/{next(_serial_numbers)}"
                continue
            motion = Motion(motors, lost_steps, self._random.getrandbits(32))
            board = build_firmware(kind, motion, Faults(self._random.getrandbits(32)))
            if isinstance(board, GrblFirmware):
                set_up_for_a_lab(board)
            number = next(_serial_numbers)
            self.devices[name] = Device(board, self.clock, restart_on_open, usb_serial=str(number))
            place = {"port": f"sim://{kind}/{number}", "usb_serial": None, "usb_location": None}
            data["controllers"][name] |= place
            if controller.firmware != "auto":
                data["controllers"][name]["firmware"] = kind
        self.rig = Rig.from_dict(data)
        for name, stage in self.stages.items():
            STAGES[url := data["controllers"][name]["port"]] = stage
            weakref.finalize(self.rig, STAGES.pop, url)
        urls = [data["controllers"][name]["port"] for name in self.devices]
        for index, (url, device) in enumerate(zip(urls, self.devices.values(), strict=True)):
            DEVICES[url] = device
            if len(urls) > 1:
                device.when_closed = partial(swap_if_due, url, urls[index - 1])
            weakref.finalize(self.rig, DEVICES.pop, url)
        for fault in faults:
            self.inject(fault)

    @property
    def seconds(self) -> float:
        """The virtual time since the start. `clock.sleep` lets some pass."""
        return self.clock.now

    @property
    def true_positions_m(self) -> Floats:
        """Where the antennas really are, with backlash and lost steps: shape (antennas, 2)."""
        positions = self._grid.origin.copy()
        for device in self.devices.values():
            device.firmware.run_until(self.clock.now)
            device.firmware.motion.sync(self.clock.now)
        for stage in self.stages.values():
            stage.catch_up()
        for name, places in self._grid.places.items():
            for letter, at in places.items():
                carriage = self._motors[name][letter].carriage_mm
                positions[at] = self._grid.axes[name][letter].to_metres(carriage)
        return positions

    @property
    def moving(self) -> bool:
        """Whether any motor is turning now."""
        for device in self.devices.values():
            device.firmware.run_until(self.clock.now)
        boards = (device.firmware.motion.moving for device in self.devices.values())
        return any(boards) or any(stage.is_moving() for stage in self.stages.values())

    def inject(
        self, fault: str, *, controller: str | None = None, after: int | None = None
    ) -> None:
        """Schedule a fault on a simulated board.

        Args:
            fault: A name from `FAULTS`.
            controller: The board's name. By default the seed picks one.
            after: How many moves, commands or replies pass first. By default the seed picks that.

        Example:
            >>> import nfma_hardware as hw
            >>> rig = hw.example_rig("xy-stage")
            >>> hw.SimulatedRig(rig).inject("cable_pulled", after=2)
        """
        if controller in self.stages or not self.devices:
            raise InputError("these faults strike G-code boards; a simulated stage has none")
        name = controller or self._random.choice(list(self.devices))
        check_known("controller", name, self.devices)
        self.devices[name].firmware.faults.add(fault, after)
