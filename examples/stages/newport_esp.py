"""A Newport ESP300 or ESP301 as a stage, through PyMeasure's driver (`pip install pymeasure`).

    nfma selftest --rig newport_esp.toml --stage table=newport_esp.py:Esp

Set ADDRESS, and write your stages' travel and speed into the rig file.
"""

import warnings

from pymeasure.instruments.newport import ESP300
from pyvisa.constants import ControlFlow

ADDRESS = "ASRL3::INSTR"  # COM3; or "ASRL/dev/ttyUSB0::INSTR", or "GPIB0::1::INSTR"

warnings.filterwarnings("ignore", "It is not known whether this device support SCPI")


class Esp:
    def __init__(self, address=ADDRESS):
        serial = {"baud_rate": 19200, "flow_control": ControlFlow.rts_cts}  # ESP301 on USB: 921600
        self.esp = ESP300(address, asrl=serial, write_termination="\r", read_termination="\r\n")
        self.axes = {"X": self.esp.x, "Y": self.esp.y}
        self.esp.clear_errors()
        for letter, axis in self.axes.items():
            if axis.units != "millimeter":
                raise ValueError(f"{letter} counts in {axis.units}; set it to millimetres")
            axis.enable()

    def home(self):
        for axis in self.axes.values():
            axis.write("OR")  # as the ESP is set up; PyMeasure's home() also seeks an index pulse
        self.raise_errors()

    def move_to(self, targets_mm):
        for letter, target in targets_mm.items():
            self.axes[letter].position = target
        self.raise_errors()

    def is_moving(self):
        moving = not all(axis.motion_done for axis in self.axes.values())
        self.raise_errors()
        return moving

    def positions_mm(self):
        return {letter: axis.position for letter, axis in self.axes.items()}

    def stop(self):
        for axis in self.axes.values():
            axis.write("ST")  # PyMeasure has no method for this

    def close(self):
        self.esp.adapter.close()  # shutdown() would switch the motors off

    def raise_errors(self):
        """The ESP only queues its errors, such as a limit switch or a following error."""
        if errors := self.esp.errors:
            raise RuntimeError("; ".join(map(str, errors)))
