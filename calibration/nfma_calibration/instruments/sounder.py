"""A channel sounder: an instrument whose traces come from a radio's samples."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.errors import InstrumentError
from nfma_calibration.instruments.base import Instrument, Switch
from nfma_calibration.sounding.estimating import CaptureError, NoSignalError
from nfma_calibration.sounding.waveform import Waveform, heard
from nfma_core.errors import InputError

_CAPTURES = 3  # a radio drops samples now and then
# So many traces in a row may lack the signal: at first, one fewer than the check of an instrument
# takes, and later more than a loop takes at one site that lies in a fade.
_SILENT_AT_FIRST, _SILENT_LATER = 7, 30


class Sounder(Instrument):
    """An instrument from a function that receives samples while a `Waveform` is sent.

    A capture with clipping, dropped samples or no signal is taken again, and refused after three
    tries. Once the signal has been heard, some sites in a row may lack it, as in a deep fade.

    Args:
        capture: `capture(antenna, waveform)` gives samples that were received after it was called,
            as `Waveform.trace` takes them. Antennas count from 0.
        waveform: What the transmitter sends. It gives the frequencies.
        description: What scans record of it. By default, the function's name.
        switch: Connects an antenna, counted from 0, and returns once the switch has settled.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> def capture(antenna, waveform):
        ...     sent = np.tile(waveform.samples, 16)
        ...     return [0.1 * np.roll(sent, 2), sent]  # the antenna, and the reference
        >>> sounder = rf.Sounder(capture, rf.Waveform(np.linspace(2.4425e9, 2.4575e9, 49)))
        >>> np.allclose(abs(sounder.measure()), 0.1)
        True
    """

    _may_be_silent = True

    def __init__(
        self,
        capture: Callable[[int, Waveform], ArrayLike],
        waveform: Waveform,
        *,
        description: str = "",
        switch: Switch | None = None,
    ) -> None:
        name = description or str(getattr(capture, "__name__", type(capture).__name__))
        super().__init__(waveform.frequencies_hz, description=name, switch=switch)
        self.waveform, self._capture = waveform, capture
        self._silent, self._was_heard = 0, False

    def sweep(self, antenna: int) -> ArrayLike:
        tries = 0
        while True:
            try:
                self._refuse_async(samples := self._capture(antenna, self.waveform))
                found = self.waveform._estimate(samples)
                trace = found.trace if self._was_heard else heard(found)
            except (InputError, CaptureError) as error:
                most = _SILENT_LATER if self._was_heard else _SILENT_AT_FIRST * self._is_checked
                if isinstance(error, NoSignalError) and self._silent < most:
                    self._silent += 1
                    return np.zeros(len(self.frequencies_hz))
                if (tries := tries + 1) == _CAPTURES or isinstance(error, InputError):
                    raise InstrumentError(f"{self.description}: {error}") from None
            else:
                self._silent, self._was_heard = 0, True
                return trace
