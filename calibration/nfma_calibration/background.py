"""What an instrument adds to every trace, and the sign of its phases."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration import exchange
from nfma_calibration.errors import InstrumentError
from nfma_calibration.instruments import Instrument
from nfma_calibration.scans import Scan, band_text, same_frequencies
from nfma_calibration.waves import Complexes, Floats, Indices, numbers
from nfma_core.errors import InputError
from nfma_core.text import FilePath

Background = FilePath | Scan | ArrayLike


@dataclass(frozen=True, eq=False)
class Correction:
    """Subtract a `background` (1 or antennas, F) as it was measured, then flip the phases."""

    background: Complexes | None
    conjugate: bool

    def apply(self, traces: Complexes, antennas: Indices | int) -> Complexes:
        if self.background is not None:
            traces = traces - self.background[antennas if len(self.background) > 1 else 0]
        return traces.conj() if self.conjugate else traces


def correction_for(
    frequencies_hz: Floats, antennas: int, background: Background | None, conjugate: bool
) -> Correction:
    """Read a background, and check that it suits so many antennas at these frequencies."""
    if background is None:
        return Correction(None, conjugate)
    name = "the background"
    if isinstance(background, str | os.PathLike):
        name, background = f"{background}: {name}", exchange.read_trace_or_scan(Path(background))
    if isinstance(background, Scan):
        if not same_frequencies(background.frequencies_hz, frequencies_hz):
            raise InputError(
                f"{name} has {band_text(background.frequencies_hz)}, not "
                f"{band_text(frequencies_hz)}; measure it with the same sweep"
            )
        owners, counts = np.unique(background.antennas, return_counts=True)
        if len(owners) > 1 and len(lacking := np.setdiff1d(np.arange(antennas), owners)):
            raise InputError(f"{name} has no trace of antenna {lacking[0] + 1}; measure each")
        background = (owners[:, None] == background.antennas) @ background.transmission
        background = background / counts[:, None]
    traces = np.atleast_2d(numbers(background, name, complex))
    if traces.shape[1:] != frequencies_hz.shape or 1 < len(traces) < antennas:
        raise InputError(
            f"{name} must have shape ({len(frequencies_hz)},) or "
            f"({antennas}, {len(frequencies_hz)}), not {traces.shape}"
        )
    return Correction(traces, conjugate)


class CorrectedInstrument(Instrument):
    """Another instrument's traces, corrected as they come."""

    def __init__(self, inner: Instrument, correction: Correction) -> None:
        self._inner, self._correction = inner, correction
        changes = ", less a background" * (correction.background is not None)
        changes += ", conjugated" * correction.conjugate
        super().__init__(inner.frequencies_hz, description=inner.description + changes)
        self.simulated, self.tells_antennas_apart = inner.simulated, inner.tells_antennas_apart

    def sweep(self, antenna: int) -> ArrayLike:
        return self._correction.apply(self._inner.measure(antenna), antenna)

    def now(self) -> float:
        return self._inner.now()

    @contextmanager
    def _with_points(self, count: int) -> Iterator[None]:
        if self._correction.background is not None:
            raise InstrumentError("the background is known at its own frequencies only")
        with self._inner._with_points(count), self._swept_as(count):
            yield
