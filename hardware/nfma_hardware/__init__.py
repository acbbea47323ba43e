"""Drive the stages that carry movable antennas: rig files, planning, G-code and a simulator."""

import sys

from nfma_core import __version__ as __version__
from nfma_core.errors import InputError, NfmaError
from nfma_hardware.boards.board import Probe
from nfma_hardware.boards.export import to_gcode
from nfma_hardware.boards.ports import list_ports
from nfma_hardware.connection import connect, probe
from nfma_hardware.control.driver import BoardStatus
from nfma_hardware.errors import HardwareError, NoPlanError, PositionUnknownError
from nfma_hardware.planning.draw import plot_plan
from nfma_hardware.planning.jobs import plan_layouts, plan_rig
from nfma_hardware.planning.plan import Plan
from nfma_hardware.planning.sites import assign_antennas, in_tour_order, within_reach
from nfma_hardware.rig.file import Rig, example_rig
from nfma_hardware.sim.faults import FAULTS
from nfma_hardware.sim.pty_server import serve
from nfma_hardware.sim.simulated_rig import SimulatedRig
from nfma_hardware.stages.protocol import Stage
from nfma_hardware.testbed import Arrival, Testbed, Visit

__all__ = [
    "FAULTS",
    "Arrival",
    "BoardStatus",
    "HardwareError",
    "InputError",
    "NfmaError",
    "NoPlanError",
    "Plan",
    "PositionUnknownError",
    "Probe",
    "Rig",
    "SimulatedRig",
    "Stage",
    "Testbed",
    "Visit",
    "assign_antennas",
    "connect",
    "example_rig",
    "in_tour_order",
    "list_ports",
    "plan_layouts",
    "plan_rig",
    "plot_plan",
    "probe",
    "serve",
    "to_gcode",
    "within_reach",
]


# A pickle names the module that held its class or function, and earlier releases had these.
sys.modules.update(
    (f"{__name__}.{old}", sys.modules[f"{__name__}.{new}"])
    for old, new in {
        "dialects": "boards.dialects",
        "dialects.base": "boards.dialects.base",
        "driver": "control.driver",
        "export": "boards.export",
        "grid": "rig.grid",
        "ledger": "control.ledger",
        "link": "boards.ports",
        "ports": "boards.ports",
        "sites": "planning.sites",
    }.items()
)
