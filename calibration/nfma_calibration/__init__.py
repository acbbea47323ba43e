"""Measure on a testbed: instruments, scans, locating, maps, calibration and the closed loop.

The public names are those in `__all__`. Only the loops and `select` load torch.
"""

import sys

from nfma_calibration.calibration_file import AntennaCalibration, Calibration
from nfma_calibration.errors import InstrumentError, InstrumentWarning
from nfma_calibration.fitting.locating import Location, locate
from nfma_calibration.fitting.mapping import RoomMap, map_room
from nfma_calibration.fitting.rig_errors import calibrate
from nfma_calibration.instruments.base import FunctionInstrument, Instrument
from nfma_calibration.instruments.simulated import SimulatedInstrument
from nfma_calibration.instruments.simulated_radio import SimulatedRadio
from nfma_calibration.instruments.soapy import SoapyRadio
from nfma_calibration.instruments.sounder import Sounder
from nfma_calibration.instruments.vna import VnaInstrument
from nfma_calibration.plots import plot_checks, plot_map, plot_scan
from nfma_calibration.running.following import follow
from nfma_calibration.running.loop import run
from nfma_calibration.running.offline import run_offline
from nfma_calibration.running.report import Gain, RunReport
from nfma_calibration.running.scanner import resume_scan, scan
from nfma_calibration.running.selection import Selection, select
from nfma_calibration.running.sites import grid_sites, scattered_sites
from nfma_calibration.scans import Scan
from nfma_calibration.scans.checks import Check
from nfma_calibration.scans.touchstone import read_touchstone
from nfma_calibration.sounding.waveform import Waveform
from nfma_core import __version__ as __version__
from nfma_core.errors import InputError, NfmaError
from nfma_core.layout import Layout
from nfma_core.scenario import Band, Scenario, User

__all__ = [
    "AntennaCalibration",
    "Band",
    "Calibration",
    "Check",
    "FunctionInstrument",
    "Gain",
    "InputError",
    "Instrument",
    "InstrumentError",
    "InstrumentWarning",
    "Layout",
    "Location",
    "NfmaError",
    "RoomMap",
    "RunReport",
    "Scan",
    "Scenario",
    "Selection",
    "SimulatedInstrument",
    "SimulatedRadio",
    "SoapyRadio",
    "Sounder",
    "User",
    "VnaInstrument",
    "Waveform",
    "calibrate",
    "follow",
    "grid_sites",
    "locate",
    "map_room",
    "plot_checks",
    "plot_map",
    "plot_scan",
    "read_touchstone",
    "resume_scan",
    "run",
    "run_offline",
    "scan",
    "scattered_sites",
    "select",
]

# A pickle names the module that held its class or function, and the first release had these.
sys.modules.update(
    (f"{__name__}.{old}", sys.modules[__name__])
    for old in (
        *("calibrating", "calibration", "exchange", "locating", "loop", "scanning"),
        *("selection", "simulated", "sites", "vna"),
    )
)
