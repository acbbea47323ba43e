"""Channel 1 of each family of SCPI analysers: how it is held, triggered and read.

scikit-rf's drivers are not used for these. Opening one changes the display for good, or fails
while another channel is active, and their sweeps keep the averages from before a move.
"""

import time
from abc import ABC, abstractmethod

import numpy as np

from nfma_calibration.errors import InstrumentError
from nfma_calibration.instruments.scpi import Scpi
from nfma_calibration.scans.value import same_frequencies
from nfma_calibration.waves import Complexes, Floats

_TRACE = "NFMA"
# A corrected measurement sweeps once from each of up to four ports, and retraces in between.
SWEEP_ALLOWANCE = 6
# What a point takes where the analyser does not say: periods of the IF filter, and retuning.
_IF_PERIODS, _RETUNE_S = 1.5, 1e-3


class Analyser(ABC):
    """What `VnaInstrument` needs of a device. `seconds` is the time that a trace should take."""

    identity: str
    seconds: float

    @abstractmethod
    def set_up(self, parameter: str, frequencies_hz: Floats | None) -> None:
        """Take over the triggering, and set the sweep if one is given."""

    @abstractmethod
    def frequencies(self) -> Floats: ...

    @abstractmethod
    def set_points(self, count: int) -> None:
        """Sweep the same band with this many points, until `restore` at the latest."""

    @abstractmethod
    def take(self, least_s: float) -> Complexes:
        """A fresh trace, read no sooner than `least_s` after its trigger."""

    @abstractmethod
    def restore(self) -> list[str]:
        """Give the device back as it was, and name what is not known to be so."""


class ScpiAnalyser(Analyser):
    _SENSE, _DATA = "SENS1", "CALC1:DATA? SDATA"
    _ASCII, _SELECT = ("FORM", "ASC,0"), f"CALC1:PAR:SEL '{_TRACE}'"
    _TRIGGER: str
    _sweeps = 1  # triggers for one trace

    def __init__(self, scpi: Scpi) -> None:
        self._scpi, self.identity = scpi, scpi.identity
        self._points, self._corrected = 0, False  # as they were before `set_points`

    def set_up(self, parameter: str, frequencies_hz: Floats | None) -> None:
        scpi, sense = self._scpi, self._SENSE
        self._check_mode()
        scpi.change(*self._ASCII)
        # Setting a sweep, even to what it was, can switch the analyser's correction off.
        if frequencies_hz is not None and not same_frequencies(self.frequencies(), frequencies_hz):
            scpi.write(f"{sense}:FREQ:STAR {frequencies_hz[0]:.0f}")
            scpi.write(f"{sense}:FREQ:STOP {frequencies_hz[-1]:.0f}")
            scpi.write(f"{sense}:SWE:POIN {len(frequencies_hz)}")
        self.seconds = self._hold(parameter)
        scpi.check_errors()

    def frequencies(self) -> Floats:
        start, stop, points = (
            self._scpi.number(f"{self._SENSE}:{name}?")
            for name in ("FREQ:STAR", "FREQ:STOP", "SWE:POIN")
        )
        return np.linspace(start, stop, int(points))

    def set_points(self, count: int) -> None:
        scpi, correction = self._scpi, f"{self._SENSE}:CORR:STAT"
        if not self._points:
            # Without interpolation, another number of points switches the correction off.
            self._corrected = (scpi.ask_if_known(f"{correction}?") or "").lstrip("+") in ("1", "ON")
            self._points = len(self.frequencies())
            if self._corrected:
                scpi.afterwards(f"{correction} 1")
            scpi.afterwards(f"{self._SENSE}:SWE:POIN {self._points}")
        scpi.write(f"{self._SENSE}:SWE:POIN {count}")
        if self._corrected and count == self._points:
            scpi.write(f"{correction} 1")
        scpi.check_errors()

    def take(self, least_s: float) -> Complexes:
        began = time.monotonic()
        self._scpi.write(f"{self._SENSE}:AVER:CLE")
        for _ in range(self._sweeps):
            self._scpi.write(self._TRIGGER)
            self._scpi.wait(SWEEP_ALLOWANCE * self.seconds)
        time.sleep(max(began + least_s - time.monotonic(), 0))
        self._scpi.write(self._SELECT)
        parts = self._scpi.numbers(self._DATA)
        self._scpi.check_errors()
        if len(parts) % 2:
            raise InstrumentError(f"{self.identity}: its trace was cut short")
        return parts.view(np.complex128)

    def restore(self) -> list[str]:
        return self._scpi.restore()

    @abstractmethod
    def _hold(self, parameter: str) -> float:
        """Stop sweeping, define the trace, and give the seconds that a trace should take."""

    def _check_mode(self) -> None:
        if not self._scpi.ask("SENS1:SWE:TYPE?").upper().startswith("LIN"):
            raise InstrumentError("the analyser must be set to a linear frequency sweep")

    def _averages(self) -> int:
        on = self._scpi.is_on("SENS1:AVER:STATE?")
        return int(self._scpi.number("SENS1:AVER:COUN?")) if on else 1

    def _averages_sweeps(self) -> bool:
        return self._scpi.ask(f"{self._SENSE}:AVER:MODE?").upper().startswith("SWE")

    def _dwell(self) -> float:
        bandwidth = self._scpi.number(f"{self._SENSE}:BWID?")
        return len(self.frequencies()) * (_IF_PERIODS / bandwidth + _RETUNE_S)

    def _own_trace(self, catalogue: str, definition: str, channels: list[int]) -> None:
        """Add a trace. Afterwards it goes, and these channels' own are selected again, in turn."""
        scpi = self._scpi
        if _TRACE in scpi.ask(catalogue).strip("'\"").upper().split(",")[::2]:
            scpi.write(f"CALC1:PAR:DEL '{_TRACE}'")  # left by a scan that was killed
        for channel in reversed(channels):
            name = (scpi.ask_if_known(f"CALC{channel}:PAR:SEL?") or "").strip("'\"")
            if name not in ("", _TRACE) and "'" not in name:
                scpi.afterwards(f"CALC{channel}:PAR:SEL '{name}'")
        scpi.afterwards(f"CALC1:PAR:DEL '{_TRACE}'")
        scpi.write(definition)


class Pna(ScpiAnalyser):
    _TRIGGER = "SENS1:SWE:MODE GRO"

    def _hold(self, parameter: str) -> float:
        scpi = self._scpi
        channels = sorted({1, int(scpi.number("SYST:ACT:CHAN?")) or 1})
        scpi.change("SENS1:SWE:MODE", "HOLD")
        scpi.change("TRIG:SOUR", "IMM")
        self._own_trace("CALC1:PAR:CAT:EXT?", f"CALC1:PAR:EXT '{_TRACE}',{parameter}", channels)
        shown = [n for n in scpi.ask("DISP:WIND:CAT?").strip('"').split(",") if n.strip().isdigit()]
        scpi.write(f"DISP:WIND:TRAC{max(map(int, shown), default=0) + 1}:FEED '{_TRACE}'")
        averages = self._averages()
        scpi.change(
            "SENS1:SWE:GRO:COUN", averages if averages > 1 and self._averages_sweeps() else 1
        )
        return averages * scpi.number("SENS1:SWE:TIME?")


class RohdeSchwarz(ScpiAnalyser):
    _TRIGGER = "INIT1:IMM"

    def _hold(self, parameter: str) -> float:
        scpi = self._scpi
        scpi.change("INST:NSEL", 1)
        scpi.change("INIT1:CONT", 0)
        scpi.change("TRIG1:SOUR", "IMM")  # or a sweep waits for a key or an external trigger
        self._own_trace("CALC1:PAR:CAT?", f"CALC1:PAR:SDEF '{_TRACE}','{parameter}'", [1])
        scpi.write(f"DISP:TRAC:EFE '{_TRACE}'")
        scpi.change("SENS1:SWE:COUN", averages := self._averages())
        return averages * scpi.number("SENS1:SWE:TIME?")


class FieldFox(ScpiAnalyser):
    _SENSE, _DATA = "SENS", "CALC:DATA:SDATA?"
    _TRIGGER, _SELECT = "INIT", "CALC:PAR1:SEL"

    def _hold(self, parameter: str) -> float:
        scpi = self._scpi
        scpi.change("INIT:CONT", 0)
        scpi.change("CALC:PAR1:DEF", parameter)
        averages = int(scpi.number("SENS:AVER:COUN?"))
        self._sweeps = averages if self._averages_sweeps() else 1
        return averages * max(scpi.number("SENS:SWE:TIME?"), self._dwell())

    def _check_mode(self) -> None:
        """It is not switched from here, since each mode has its own settings and calibration."""
        mode = (self._scpi.ask_if_known("INST:SEL?") or "NA").strip("'\"")
        if mode.upper() != "NA":
            raise InstrumentError(
                f"the FieldFox is in {mode} mode; press Mode, choose NA, and set up the sweep there"
            )


class Cobalt(ScpiAnalyser):
    _DATA, _ASCII = "CALC1:SEL:DATA:SDAT?", ("FORM:DATA", "ASC")
    _TRIGGER, _SELECT = "TRIG:SING", "CALC1:PAR1:SEL"

    def _hold(self, parameter: str) -> float:
        scpi = self._scpi
        scpi.afterwards(f"DISP:WIND{scpi.number('SERV:CHAN:ACT?'):.0f}:ACT")
        scpi.write("DISP:WIND1:ACT")
        if (trace := scpi.ask_if_known("SERV:CHAN1:TRAC:ACT?")) and trace.lstrip("+") != "1":
            scpi.afterwards(f"CALC1:PAR{trace.lstrip('+')}:SEL")
        if scpi.ask_if_known("TRIG:SCOP?"):
            scpi.change("TRIG:SCOP", "ACT")  # or a trigger would sweep the other channels too
        scpi.change("TRIG:SOUR", "BUS")
        scpi.change("TRIG:AVER", "ON")  # one trigger then makes all the averaged sweeps
        scpi.change("INIT1:CONT", 1)
        scpi.change("CALC1:PAR1:DEF", parameter)
        return self._averages() * self._dwell()

    def frequencies(self) -> Floats:
        return self._scpi.numbers("SENS1:FREQ:DATA?")
