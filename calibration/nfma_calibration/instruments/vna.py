"""Network analysers at a VISA address, as instruments."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.errors import InstrumentError, InstrumentWarning
from nfma_calibration.instruments import analysers
from nfma_calibration.instruments.analysers import SWEEP_ALLOWANCE, Analyser
from nfma_calibration.instruments.base import Instrument, Switch
from nfma_calibration.instruments.nanovna import NanoVna
from nfma_calibration.instruments.scpi import Scpi
from nfma_calibration.scans.touchstone import parameter_name, ports_of
from nfma_calibration.scans.value import NO_NUMBER, band_text, same_frequencies
from nfma_core.errors import InputError, NfmaError, check_known
from nfma_core.scenario import Band

_SCPI: dict[str, type[analysers.ScpiAnalyser]] = {
    "pna": analysers.Pna,
    "fieldfox": analysers.FieldFox,
    "zna": analysers.RohdeSchwarz,
    "zva": analysers.RohdeSchwarz,
    "cobalt": analysers.Cobalt,
}
_DRIVERS = (*_SCPI, "nanovna")
_LAST_TRY_PAUSE_S = 1.0  # for an analyser that understates its sweep time


class VnaInstrument(Instrument):
    """Channel 1 of a network analyser.

    Power, IF bandwidth, averaging and error correction stay as they are set. Closing it gives
    the analyser its settings back.

    Args:
        driver: "pna", "fieldfox", "zna", "zva", "cobalt" or "nanovna".
        address: Its VISA address.
        band: The sweep to set. By default, the analyser's own.
        parameter: The transmission to measure, such as "S21".
        switch: Connects an antenna, counted from 0, and returns once the switch has settled.
        timeout_s: How long a reply may take, in seconds. A sweep may take six times its expected
            time on top of that.
        backend: PyVISA's: "@py", or "@ivi" for a vendor's VISA.

    Example:
        >>> import nfma_calibration as rf
        >>> band = rf.Band(start_hz=27.8e9, stop_hz=28.2e9, subcarriers=201)
        >>> with rf.VnaInstrument("pna", "TCPIP0::vna::INSTR", band=band) as vna:  # doctest: +SKIP
        ...     trace = vna.measure()
    """

    _noisy = _fills_every_point = _takes_any_points = True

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
        check_known("VNA driver", driver, _DRIVERS)
        if not 0 < timeout_s <= 86_400:
            raise InputError(f"the timeout must be from above 0 to 86400 s, not {timeout_s}")
        parameter = parameter_name(*ports_of(parameter))
        if driver == "nanovna" and (band is None or parameter != "S21"):
            raise InputError("a NanoVNA measures only S21, and needs a band (--band-ghz)")
        self.tells_antennas_apart = switch is not None
        self._usable = self._was_early = False
        self._closing = ExitStack()
        try:
            analyser = self._analyser = self._open(driver, address, backend, timeout_s)
            self._closing.callback(_restore, analyser)
            analyser.set_up(parameter, band.frequencies_hz if band else None)
            found = analyser.frequencies()
            if band and not same_frequencies(found, band.frequencies_hz):
                raise InstrumentError(
                    f"the analyser was asked for {band_text(band.frequencies_hz)}, "
                    f"but set {band_text(found)}"
                )
            name = f"{driver} {analyser.identity}, {parameter}"
            super().__init__(found, description=name, switch=switch)
            self._usable = True
        except BaseException as error:
            self.close()
            if isinstance(error, NfmaError) or not isinstance(error, Exception):
                raise
            cure = "check the address, the cable, and that no other program holds it"
            if hasattr(self, "_analyser"):
                cure = "it answers, so check that it is of this kind"
            elif driver == "cobalt":
                cure = (
                    "start its program, switch on the socket server under System > Misc Setup, "
                    "and give that computer's address as TCPIP0::HOST::5025::SOCKET"
                )
            raise InstrumentError(
                f"{address}: no working {driver} there ({type(error).__name__}: {error}); {cure}"
            ) from error

    def sweep(self, antenna: int) -> ArrayLike:
        # A reply that comes after its timeout would be taken for the next one.
        if not self._usable:
            raise InstrumentError(f"{self.description}: is closed or has failed; open it again")
        self._usable = False
        try:
            trace, now = self._analyser.take(self._least_wait_s()), self._analyser.frequencies()
        except InstrumentError as error:
            self._usable = error.__cause__ is None  # it did answer
            raise
        self._usable = True
        if not same_frequencies(now, self.frequencies_hz):
            raise InstrumentError(f"{self.description}: its sweep was changed to {band_text(now)}")
        return np.where(np.isfinite(trace), trace, 2 * NO_NUMBER)

    def close(self) -> None:
        """Give the analyser its settings back, and free it. Warns of any that may be left."""
        self._usable = False
        self._closing.close()

    @contextmanager
    def _with_points(self, count: int) -> Iterator[None]:
        before = len(self.frequencies_hz)
        try:
            self._analyser.set_points(count)
            with super()._with_points(count):
                yield
        finally:
            if self._usable:
                self._analyser.set_points(before)

    def _least_wait_s(self) -> float:
        """An analyser's word that it is done is taken only while its traces bear it out.

        The first trace has none to be compared with, so it gets the time of a two-port sweep.
        """
        self._was_early |= self._tries > 1
        if self._tries > 2:
            return SWEEP_ALLOWANCE * self._analyser.seconds + _LAST_TRY_PAUSE_S
        return 2 * self._analyser.seconds if self._was_early or self._previous is None else 0

    def _open(self, driver: str, address: str, backend: str, timeout_s: float) -> Analyser:
        try:
            import pyvisa
        except ImportError as error:
            raise InputError(
                f'analysers need PyVISA ({error}); in the checkout, run: pip install ".[vna]"'
            ) from None
        if driver == "nanovna":
            return NanoVna(address, backend, timeout_s, self._hold)
        manager = pyvisa.ResourceManager(backend)
        self._hold(resource := manager.open_resource(address, timeout=1e3 * timeout_s))
        return _SCPI[driver](Scpi(resource, timeout_s))

    def _hold(self, resource: Any) -> None:
        @self._closing.callback
        def free() -> None:
            with suppress(Exception):
                resource.close()


def _restore(analyser: Analyser) -> None:
    if left := analyser.restore():
        warnings.warn(
            "the analyser may not be as it was, and may have stopped sweeping; preset it, or "
            f"do what it did not confirm: {'; '.join(left)}",
            InstrumentWarning,
            stacklevel=1,
        )
