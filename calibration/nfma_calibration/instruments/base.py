"""What measures: one sweep of complex transmission for an antenna."""

import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.arguments import numbers
from nfma_calibration.errors import InstrumentError
from nfma_calibration.scans.value import NO_NUMBER, as_frequencies, is_magnitude
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError, NfmaError
from nfma_hardware.control.interrupts import Terminated

# Connects an antenna, counted from 0, and returns once the switch has settled.
Switch = Callable[[int], object]

_TRIES = 3
_FILLER = 1.5e-10  # analysers write -200 dB for a point that they have not swept
# A trace that is read too early ends as the one before it did. Noise never repeats so many values.
_STALE_TAIL = 3


class Instrument(ABC):
    """The base of all instruments. A subclass adds `sweep`.

    Args:
        frequencies_hz: The rising frequencies of a sweep in Hz, shape (F,).
        description: What scans record of it. By default, the name of its class.
        switch: Connects an antenna, counted from 0, and returns once the switch has settled.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> class Cable(rf.Instrument):
        ...     def sweep(self, antenna):
        ...         return np.exp(-2j * np.pi * self.frequencies_hz * 1.1e-9)
        >>> Cable([1e9, 2e9]).measure().shape
        (2,)
    """

    simulated = False
    # False if every sweep would come from the same antenna.
    tells_antennas_apart = True
    # A computed trace may repeat, and an SDR may skip a subcarrier. So a repeat is an error only
    # if `_noisy`, and a missing point only if `_fills_every_point`; else the scan checks warn.
    _noisy = _fills_every_point = False
    _may_be_silent = False  # whether a trace of zeros stands for a site with no signal
    _is_checked = False  # whether a check has begun, whose first site may lie in a fade
    _takes_any_points = False  # whether `sweep` follows a change of `frequencies_hz`
    _previous: Complexes | None = None
    _has_changed, _tries, _traces_given = False, 0, 0

    def __init__(
        self, frequencies_hz: ArrayLike, *, description: str = "", switch: Switch | None = None
    ) -> None:
        self.frequencies_hz = as_frequencies(frequencies_hz)
        self.description = description or type(self).__name__
        self._switch = switch

    @abstractmethod
    def sweep(self, antenna: int) -> ArrayLike:
        """Start a new sweep, and wait for it.

        Args:
            antenna: The antenna that the switch has connected, from 0.

        Returns:
            The complex transmission at each frequency, shape (F,), with the phase of exp(-jkr).
            A power meter gives its linear magnitude.
        """

    def measure(self, antenna: int = 0) -> Complexes:
        """Set the switch, sweep, and check the trace. A flawed one is measured again.

        Args:
            antenna: The antenna to connect, from 0.

        Returns:
            The complex transmission at each frequency, shape (F,).

        Raises:
            InstrumentError: The instrument failed, or its trace stayed stale or incomplete.
        """
        for self._tries in range(1, _TRIES + 1):
            trace = self._one_trace(antenna)
            flaw, fatal = self._flaw(trace)
            if not flaw:
                break
        if fatal:
            raise InstrumentError(f"{self.description}: in {_TRIES} tries, its trace {flaw}")
        if not (trace.imag.any() or is_magnitude(trace) or self._may_be_silent):
            raise InstrumentError(
                f"{self.description}: gave a trace with no phase that is no magnitude either; give "
                "complex transmission or, for a power in dBm, 10 ** (power / 20)"
            )
        self._has_changed |= self._previous is not None and bool((trace != self._previous).any())
        self._previous, self._traces_given = trace.copy(), self._traces_given + 1
        return trace

    def _flaw(self, trace: Complexes) -> tuple[str, bool]:
        """What is wrong with a trace, and whether that forbids keeping it."""
        previous, sizes = self._previous, np.abs(trace)
        if sizes.max() >= NO_NUMBER:
            return "holds 9.91e37, the code for 'no number'; look for an overload", True
        if self._fills_every_point and (holes := (sizes < _FILLER).sum()):
            return f"lacks {holes} of its {len(trace)} points; try fewer points", True
        if previous is None or not trace.imag.any():  # a meter's few digits do repeat
            return "", False
        same = (trace == previous)[trace != 0]
        if (self._noisy or self._has_changed) and len(same) and same[-_STALE_TAIL:].all():
            stale = "repeats the one before bit for bit, so it is stale; check the triggering"
            return stale, self._noisy
        return "has holes" * bool(previous[trace == 0].any()), False

    def _one_trace(self, antenna: int) -> Complexes:
        try:
            if self._switch:
                self._refuse_async(self._switch(antenna))
            self._refuse_async(given := self.sweep(antenna))
        except (NfmaError, KeyboardInterrupt, Terminated):
            raise
        except BaseException as error:  # sys.exit() must not pass for a finished scan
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
        return trace

    def _refuse_async(self, answer: object) -> None:
        if inspect.iscoroutine(answer):
            answer.close()
            raise InstrumentError(
                f"{self.description}: {answer.__name__}() is async, so it has not run; call it "
                "from a plain function, as examples/stages/with_asyncio.py does"
            )

    @contextmanager
    def _with_points(self, count: int) -> Iterator[None]:
        """Sweep the same band with another number of points for a while."""
        if not self._takes_any_points:
            raise InstrumentError(f"{self.description}: sweeps only its own frequencies")
        own = self.frequencies_hz
        self.frequencies_hz, self._previous = np.linspace(own[0], own[-1], count), None
        try:
            yield
        finally:
            self.frequencies_hz, self._previous = own, None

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
    """An instrument from a function, such as one that reads a power meter.

    Args:
        function: `function(antenna, frequencies_hz)` measures the complex transmission at each
            frequency, or else its linear magnitude, shape (F,). Antennas count from 0.
        frequencies_hz: The rising frequencies of a sweep in Hz, shape (F,).
        description: What scans record of it. By default, the function's name.
        switch: Connects an antenna, counted from 0, and returns once the switch has settled.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> def cable(antenna, frequencies_hz):
        ...     return np.exp(-2j * np.pi * frequencies_hz * 1.1e-9)
        >>> rf.FunctionInstrument(cable, np.linspace(1e9, 2e9, 11)).measure().shape
        (11,)
    """

    _takes_any_points = True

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
