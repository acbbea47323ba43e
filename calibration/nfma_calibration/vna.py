"""Network analysers through scikit-rf's drivers.

The drivers' own `sweep` and `get_sdata` are not used on SCPI instruments: they keep averages from
before a move, and some read a trace that was defined after the sweep. Each is triggered here.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.errors import InstrumentError
from nfma_calibration.instruments import Instrument, Switch
from nfma_calibration.scans import band_text, same_frequencies
from nfma_calibration.touchstone import ports_of
from nfma_core.errors import InputError, NfmaError, suggestion
from nfma_core.scenario import Band

_TRACE = "NFMA"
# A corrected measurement sweeps once from each of up to four ports, and retraces in between.
_SWEEP_ALLOWANCE = 6


class _Sweeper(NamedTuple):
    """An analyser that is set up: how to take a fresh trace, and how long that should take."""

    take: Callable[[], Any]
    seconds: float


def _change(target: Any, name: str, value: object, undo: ExitStack) -> None:
    undo.callback(setattr, target, name, getattr(target, name))
    setattr(target, name, value)


def _send(vna: Any, command: str, value: object, undo: ExitStack) -> None:
    undo.callback(vna.write, f"{command} {vna.query(command + '?').strip()}")
    vna.write(f"{command} {value}")


def _averages(channel: Any) -> int:
    return int(channel.averaging_count) if channel.averaging_on else 1


def _own_trace(channel: Any, parameter: str, undo: ExitStack) -> None:
    if _TRACE in map(str.upper, channel.measurement_names):  # left by a scan that was killed
        channel.delete_measurement(_TRACE)
    channel.create_measurement(_TRACE, parameter)
    undo.callback(channel.delete_measurement, _TRACE)


def _pna(vna: Any, parameter: str, undo: ExitStack) -> _Sweeper:
    channel = vna.ch1
    _send(vna, "SENS1:SWE:MODE", "HOLD", undo)
    _send(vna, "TRIG:SOUR", "IMM", undo)
    _own_trace(channel, parameter, undo)
    averages = _averages(channel)
    sweeps = averages if averages > 1 and channel.averaging_mode.value == "SWE" else 1
    _change(channel, "n_sweep_groups", sweeps, undo)

    def take() -> Any:
        channel.clear_averaging()
        channel.sweep_mode = "GRO"
        vna.wait_for_complete()
        vna.write(f"CALC1:PAR:SEL '{_TRACE}'")
        return channel.active_trace_sdata

    return _Sweeper(take, averages * float(vna.query("SENS1:SWE:TIME?")))


def _rohde_schwarz(vna: Any, parameter: str, undo: ExitStack) -> _Sweeper:
    channel = vna.ch1
    _send(vna, "INIT1:CONT", 0, undo)
    _own_trace(channel, parameter, undo)
    averages = _averages(channel)
    _send(vna, "SENS1:SWE:COUN", averages, undo)

    def take() -> Any:
        channel.clear_averaging()
        vna.write("INIT1:IMM")
        vna.wait_for_complete()
        vna.write(f"CALC1:PAR:SEL '{_TRACE}'")
        return channel.active_trace_sdata

    return _Sweeper(take, averages * channel.sweep_time)


def _fieldfox(vna: Any, parameter: str, undo: ExitStack) -> _Sweeper:
    _send(vna, "INIT:CONT", 0, undo)
    _send(vna, "CALC:PAR1:DEF", parameter, undo)
    averages = int(vna.query("SENS:AVER:COUN?"))
    sweeps = averages if vna.query("SENS:AVER:MODE?").upper().startswith("SWE") else 1

    def take() -> Any:
        vna.write("SENS:AVER:CLE")
        for _ in range(sweeps):
            vna.write("INIT")
            vna.wait_for_complete()
        vna.active_trace = 1
        return vna.active_trace_sdata

    return _Sweeper(take, averages * max(vna.sweep_time, _dwell(vna)))


def _cobalt(vna: Any, parameter: str, undo: ExitStack) -> _Sweeper:
    channel = vna.ch1
    _send(vna, "TRIG:SOUR", "BUS", undo)
    _send(vna, "TRIG:AVER", "ON", undo)  # one trigger then makes all the averaged sweeps
    _send(vna, "INIT1:CONT", 1, undo)
    _send(vna, "CALC1:PAR1:DEF", parameter, undo)

    def take() -> Any:
        channel.clear_averaging()
        vna.write("TRIG:SING")
        vna.wait_for_complete()
        channel.active_trace = 1
        return channel.active_trace_sdata

    return _Sweeper(take, _averages(channel) * _dwell(channel))


def _nanovna(vna: Any, parameter: str, undo: ExitStack) -> _Sweeper:
    # The driver empties the instrument's queue before it reads.
    return _Sweeper(lambda: vna.get_s11_s21()[1].s[:, 0, 0], 0.01 * vna.npoints)


def _dwell(channel: Any) -> float:
    return float(channel.npoints * (1.5 / channel.if_bandwidth + 1e-3))


_DRIVERS: dict[str, tuple[str, str, Callable[[Any, str, ExitStack], _Sweeper]]] = {
    "pna": ("keysight", "PNA", _pna),
    "fieldfox": ("keysight", "FieldFox", _fieldfox),
    "zna": ("rohde_schwarz", "ZNA", _rohde_schwarz),
    "zva": ("rohde_schwarz", "ZVA", _rohde_schwarz),
    "cobalt": ("cmt.cobalt", "Cobalt", _cobalt),
    "nanovna": ("nanovna", "NanoVNAv2", _nanovna),
}


class VnaInstrument(Instrument):
    """Channel 1 of a network analyser at a VISA `address`.

    `driver` is pna, fieldfox, zna, zva, cobalt or nanovna. Without a `band`, the analyser's own
    sweep is used. Power, IF bandwidth, averaging and error correction stay as they are set.
    A reply may take `timeout_s`, and a sweep six times its expected time on top of that.
    `backend` is PyVISA's: "@py", or "@ivi" for a vendor's VISA.
    """

    def __init__(
        self,
        driver: str,
        address: str,
        *,
        band: Band | None = None,
        parameter: str = "S21",
        switch: Switch | None = None,
        timeout_s: float = 10.0,
        backend: str = "@py",
    ) -> None:
        if driver not in _DRIVERS:
            raise InputError(f"no VNA driver {driver!r}; {suggestion(driver, _DRIVERS)}")
        if not 0 < timeout_s <= 86_400:
            raise InputError(f"the timeout must be from above 0 to 86400 s, not {timeout_s}")
        ports = ports_of(parameter)
        parameter = f"S{ports[0]}{'_' * (max(ports) > 9)}{ports[1]}"
        self._scpi = driver != "nanovna"
        if not self._scpi and (band is None or parameter != "S21"):
            raise InputError("a NanoVNA measures only S21, and needs a band (--band-ghz)")
        self.tells_antennas_apart = switch is not None
        self._undo, self._timeout_s, self._usable = ExitStack(), timeout_s, False
        self._opened: list[Any] = []
        try:
            vna = self._vna = self._open(driver, address, backend)
            self._channel = vna if driver in ("fieldfox", "nanovna") else vna.ch1
            if self._scpi:
                vna.clear_errors()
                _change(vna, "query_format", type(vna.query_format).ASCII, self._undo)
            frequencies = self._set_band(band)
            self._sweeper = _DRIVERS[driver][2](vna, parameter, self._undo)
            self._check_errors()
            name = f"{driver} {vna.id.strip()}, {parameter}"
            super().__init__(frequencies, description=name, switch=switch)
            self._usable = True
        except BaseException as error:
            self._usable = isinstance(error, NfmaError)
            self.close()
            if isinstance(error, NfmaError) or not isinstance(error, Exception):
                raise
            raise InstrumentError(
                f"{address}: no working {driver} there ({type(error).__name__}: {error}); "
                "check the address, the cable, and that no other program holds it"
            ) from error

    def sweep(self, antenna: int) -> ArrayLike:
        # A reply that comes after its timeout would be taken for the next one.
        if not self._usable:
            raise InstrumentError(f"{self.description}: is closed or has failed; open it again")
        self._usable = False
        self._vna.timeout = 1e3 * (self._timeout_s + _SWEEP_ALLOWANCE * self._sweeper.seconds)
        trace = self._sweeper.take()
        self._vna.timeout = 1e3 * self._timeout_s
        now = self._channel.frequency.f
        self._usable = True
        self._check_errors()
        if not same_frequencies(now, self.frequencies_hz):
            raise InstrumentError(f"{self.description}: its sweep was changed to {band_text(now)}")
        return np.asarray(trace)

    def close(self) -> None:
        """Give the analyser its triggering back, and free it."""
        with suppress(Exception):
            if self._usable:
                self._undo.close()
                if self._scpi:
                    self._vna.wait_for_complete()
        self._usable = False
        while self._opened:
            with suppress(Exception):
                self._opened.pop().close()

    def _open(self, driver: str, address: str, backend: str) -> Any:
        module, name, _ = _DRIVERS[driver]
        try:
            base: Any = import_module("skrf.vi.vna").VNA
            kind = getattr(import_module(f"skrf.vi.vna.{module}"), name)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"the {driver} driver is missing ({error}); in the checkout, run: "
                'pip install ".[vna]"'
            ) from None
        timeout_ms, opened = 1e3 * self._timeout_s, self._opened

        class Bounded(base):  # type: ignore[misc]
            """The drivers open their address with no timeout, and query it at once."""

            def __init__(self, address: str, backend: str) -> None:
                super().__init__(address, backend, timeout=timeout_ms)
                opened.append(self._resource)

        return type(name, (kind, Bounded), {})(address, backend)

    def _set_band(self, band: Band | None) -> Any:
        from skrf import Frequency

        channel = self._channel
        if hasattr(type(channel), "sweep_type") and channel.sweep_type.value != "LIN":
            raise InstrumentError("the analyser must be set to a linear frequency sweep")
        # Setting a sweep, even to what it was, can switch the analyser's correction off.
        if band and not same_frequencies(channel.frequency.f, band.frequencies_hz):
            channel.frequency = Frequency(band.start_hz, band.stop_hz, band.subcarriers, "Hz")
            if not same_frequencies(found := channel.frequency.f, band.frequencies_hz):
                raise InstrumentError(
                    f"the analyser was asked for {band_text(band.frequencies_hz)}, "
                    f"but set {band_text(found)}"
                )
        return channel.frequency.f

    def _check_errors(self) -> None:
        if self._scpi and int((reply := self._vna.query("SYST:ERR?")).split(",")[0]):
            raise InstrumentError(f"the analyser reports the error {reply.strip()}")
