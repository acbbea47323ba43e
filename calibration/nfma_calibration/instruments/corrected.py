"""An instrument whose traces lose their background, wrong sign, dead tones or useless phases."""

from collections.abc import Iterator
from contextlib import contextmanager

from numpy.typing import ArrayLike

from nfma_calibration.errors import InstrumentError
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.scans.background import Correction


class CorrectedInstrument(Instrument):
    """Another instrument's traces, corrected as they come."""

    _takes_any_points = _may_be_silent = True

    def __init__(self, inner: Instrument, correction: Correction) -> None:
        self._inner, self._correction = inner, correction
        changes = ", less a background" * (correction.background is not None)
        changes += ", conjugated" * correction.conjugate
        band = inner.frequencies_hz[correction.live]
        super().__init__(band, description=inner.description + changes)
        self.simulated, self.tells_antennas_apart = inner.simulated, inner.tells_antennas_apart

    def sweep(self, antenna: int) -> ArrayLike:
        return self._correction.apply(self._inner.measure(antenna), antenna)

    def now(self) -> float:
        return self._inner.now()

    @contextmanager
    def _with_points(self, count: int) -> Iterator[None]:
        if self._correction.background is not None:
            raise InstrumentError("the background is known at its own frequencies only")
        if len(self.frequencies_hz) < len(self._inner.frequencies_hz):
            raise InstrumentError("the dead tones are known on its own sweep only")
        with self._inner._with_points(count), super()._with_points(count):
            yield
