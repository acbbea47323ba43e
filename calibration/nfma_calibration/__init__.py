"""Measure on a testbed: instruments, scans, locating, calibration and the closed loop.

The public names are those in `__all__`. Only `run` loads torch.
"""

from nfma_calibration.calibrating import calibrate
from nfma_calibration.calibration import AntennaCalibration, Calibration
from nfma_calibration.errors import InstrumentError, InstrumentWarning
from nfma_calibration.instruments import FunctionInstrument, Instrument
from nfma_calibration.locating import Location, locate
from nfma_calibration.loop import Gain, RunReport, run
from nfma_calibration.plots import plot_scan
from nfma_calibration.scanning import resume_scan, scan
from nfma_calibration.scans import Scan
from nfma_calibration.selection import Selection, select
from nfma_calibration.simulated import SimulatedInstrument
from nfma_calibration.sites import grid_sites
from nfma_calibration.touchstone import read_touchstone
from nfma_calibration.vna import VnaInstrument
from nfma_core.errors import InputError, NfmaError
from nfma_core.layout import Layout
from nfma_core.scenario import Band, Scenario, User

__all__ = [
    "AntennaCalibration",
    "Band",
    "Calibration",
    "FunctionInstrument",
    "Gain",
    "InputError",
    "Instrument",
    "InstrumentError",
    "InstrumentWarning",
    "Layout",
    "Location",
    "NfmaError",
    "RunReport",
    "Scan",
    "Scenario",
    "Selection",
    "SimulatedInstrument",
    "User",
    "VnaInstrument",
    "calibrate",
    "grid_sites",
    "locate",
    "plot_scan",
    "read_touchstone",
    "resume_scan",
    "run",
    "scan",
    "select",
]
