"""What measures: one sweep of complex transmission for an antenna."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.errors import InstrumentError
from nfma_calibration.scans import as_frequencies
from nfma_calibration.waves import Complexes, Floats, numbers
from nfma_core.errors import InputError, NfmaError

# Connects an antenna, counted from 0, and returns once the switch has settled.
Switch = Callable[[int], object]


class Instrument(ABC):
    """The base of all instruments; a subclass adds `sweep`. Scans record the `description`."""

    simulated = False
    # False if every sweep would come from the same antenna.
    tells_antennas_apart = True

    def __init__(
        self, frequencies_hz: ArrayLike, *, description: str = "", switch: Switch | None = None
    ) -> None:
        self.frequencies_hz = as_frequencies(frequencies_hz)
        self.description = description or type(self).__name__
        self._switch = switch

    @abstractmethod
    def sweep(self, antenna: int) -> ArrayLike:
        """Start a new sweep, wait for it, and give a complex value for each frequency."""

    def measure(self, antenna: int = 0) -> Complexes:
        """Set the switch, sweep, and check the trace."""
        try:
            if self._switch:
                self._switch(antenna)
            given = self.sweep(antenna)
        except NfmaError:
            raise
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise InstrumentError(f"{self.description}: {problem}") from error
        try:
            trace: Complexes = np.atleast_1d(numbers(given, "a trace", complex))
        except InputError as error:
            raise InstrumentError(f"{self.description}: {error}") from None
        if trace.shape != self.frequencies_hz.shape:
            raise InstrumentError(
                f"{self.description}: gave a trace of shape {trace.shape} for "
                f"{len(self.frequencies_hz)} frequencies"
            )
        if not trace.imag.any():
            raise InstrumentError(
                f"{self.description}: gave a trace with no phase; it must be complex transmission"
            )
        return trace

    def now(self) -> float:
        """The time in seconds by which drift is followed."""
        return time.monotonic()

    def close(self) -> None:  # noqa: B027 - most instruments hold nothing
        """Free what the instrument holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class FunctionInstrument(Instrument):
    """Any `function(antenna, frequencies_hz)` that measures a complex value for each."""

    def __init__(
        self,
        function: Callable[[int, Floats], ArrayLike],
        frequencies_hz: ArrayLike,
        *,
        description: str = "",
        switch: Switch | None = None,
    ) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        super().__init__(frequencies_hz, description=description or name, switch=switch)
        self._function = function

    def sweep(self, antenna: int) -> ArrayLike:
        return self._function(antenna, self.frequencies_hz.copy())
