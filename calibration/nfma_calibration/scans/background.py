"""What an instrument adds to every trace, and the sign of its phases."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.arguments import numbers
from nfma_calibration.scans import exchange
from nfma_calibration.scans.habits import Repeats, require_phase
from nfma_calibration.scans.value import ScanData, band_text, same_frequencies
from nfma_calibration.waves import Complexes, Floats, Indices
from nfma_core.errors import InputError
from nfma_core.text import FilePath

Background = FilePath | ScanData | ArrayLike


@dataclass(frozen=True, eq=False)
class Correction:
    """Subtract a `background` (1 or antennas, F) as it was measured, then flip the phases.

    Only the `live` tones are kept, and with `magnitude` only their magnitudes.
    """

    background: Complexes | None
    conjugate: bool
    live: Indices | slice = field(default_factory=lambda: np.s_[:])
    magnitude: bool = False

    def check(self, repeats: Repeats | None) -> None:
        if self.background is not None:
            require_phase(repeats, "subtracting a background")

    def apply(self, traces: Complexes, antennas: Indices | int) -> Complexes:
        if self.background is not None:
            traces = traces - self.background[antennas if len(self.background) > 1 else 0]
        traces = (np.abs(traces) + 0j if self.magnitude else traces)[..., self.live]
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
    if isinstance(background, ScanData):
        require_phase(background.repeats, name)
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
