"""A scan: complex transmission over frequency at a set of sites."""

import math
from collections.abc import Iterable
from copy import copy
from typing import Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfma_calibration.arguments import numbers
from nfma_calibration.calibration_file import Calibration
from nfma_calibration.scans.habits import Repeats
from nfma_calibration.waves import Complexes, Floats, Indices, in_space
from nfma_core.errors import InputError
from nfma_core.scenario import LIGHT_SPEED, MAX_LENGTH_M
from nfma_hardware import Rig

MAX_VALUES = 10_000_000  # sites x frequencies
MAX_FREQUENCIES = 100_001
NO_NUMBER = 9e37  # SCPI writes 9.9e37 for infinity, and 9.91e37 for "not a number"
# A flat trace this far from the others' level is an analyser's filler: 15 dB.
_FILLER_LEVEL = 5.6


class ScanData:
    """What a `Scan` holds. The file formats need only this, and so stand below that class."""

    notes: tuple[str, ...] = ()
    repeats: Repeats | None = None
    _lines: Indices | None = None  # where each site stood in its table, if they were sorted

    def __init__(
        self,
        frequencies_hz: ArrayLike,
        positions_m: ArrayLike,
        transmission: ArrayLike,
        *,
        antennas: ArrayLike | None = None,
        commanded_m: ArrayLike | None = None,
        approach: ArrayLike | None = None,
        rig: Rig | None = None,
        instrument: str = "",
        simulated: bool = False,
        calibration: Calibration | None = None,
        drift_deg: float | None = None,
        warnings: Iterable[str] = (),
        notes: Iterable[str] = (),
        repeats: Repeats | None = None,
    ) -> None:
        self.frequencies_hz = as_frequencies(frequencies_hz)
        self.positions_m: Floats = numbers(positions_m, "positions_m")
        if self.positions_m.shape[1:] != (2,) or not self.positions_m.size:
            raise InputError(f"positions_m must have shape (N, 2), not {self.positions_m.shape}")
        if np.abs(self.positions_m).max() > MAX_LENGTH_M:
            raise InputError(f"a site lies past the limit of {MAX_LENGTH_M:g} m; check the unit")
        count = len(self.positions_m)
        check_size(count, len(self.frequencies_hz))
        self.transmission: Complexes = numbers(transmission, "transmission", complex)
        owners = numbers(np.zeros(count) if antennas is None else antennas, "antennas")
        if ((owners < 0) | (owners % 1 != 0) | (owners > 1e6)).any():
            raise InputError("antennas must be whole numbers from 0")
        self.antennas: Indices = owners.astype(np.intp)
        self.commanded_m: Floats = numbers(
            self.positions_m if commanded_m is None else commanded_m, "commanded_m"
        )
        self.approach: Floats = numbers(
            np.zeros((count, 2)) if approach is None else approach, "approach"
        )
        shapes = {"transmission": (count, len(self.frequencies_hz)), "antennas": (count,)}
        for name, shape in {**shapes, "commanded_m": (count, 2), "approach": (count, 2)}.items():
            if (found := getattr(self, name).shape) != shape:
                raise InputError(f"{name} must have shape {shape}, a row a site, not {found}")
        if rig and self.antennas.max() >= len(rig.antennas):
            raise InputError(f"it names more antennas than the rig's {len(rig.antennas)}")
        self.rig, self.instrument, self.simulated = rig, instrument, simulated
        self.calibration, self.drift_deg, self.warnings = calibration, drift_deg, tuple(warnings)
        if repeats not in (None, *get_args(Repeats)):
            raise InputError(f"repeats must be one of {get_args(Repeats)}, not {repeats!r}")
        self.notes, self.repeats = tuple(notes), repeats
        if is_magnitude(self.transmission):
            self.repeats = "magnitude"

    def _with(self, rows: Indices, transmission: Complexes | None = None) -> Self:
        """Some of the sites, perhaps with other values (len(rows), F)."""
        part = copy(self)
        for name in ("positions_m", "transmission", "antennas", "commanded_m", "approach"):
            setattr(part, name, getattr(self, name)[rows])
        part._lines = None if self._lines is None else self._lines[rows]
        if transmission is not None:
            part.transmission = transmission
        return part

    def __len__(self) -> int:
        return len(self.positions_m)

    def __repr__(self) -> str:
        return f"<Scan of {len(self)} sites, {band_text(self.frequencies_hz)}>"


def corrected(scan: ScanData, calibration: Calibration | None) -> tuple[Floats, Complexes]:
    """Where the antennas really were (N, 3), and the transmission without their own responses."""
    if calibration is None:
        return in_space(scan.positions_m), scan.transmission
    if scan.rig:
        calibration.check(scan.rig, simulated=scan.simulated)
    points = calibration.actual_m(scan.positions_m, antennas=scan.antennas, approach=scan.approach)
    return points, scan.transmission / calibration.responses(scan.frequencies_hz)[scan.antennas]


def as_frequencies(frequencies_hz: ArrayLike) -> Floats:
    values: Floats = numbers(frequencies_hz, "frequencies_hz")
    if values.ndim != 1 or not 1 <= len(values) <= MAX_FREQUENCIES:
        raise InputError(f"give a list of 1 to {MAX_FREQUENCIES} frequencies")
    if values[0] < 0 or (np.diff(values) <= 0).any():
        raise InputError("the frequencies must be positive and rise")
    if not 1e6 <= values[-1] <= 1e14:
        raise InputError(
            f"the frequencies end at {values[-1]:g} Hz, outside 1 MHz to 100 THz; check the unit"
        )
    return values


def check_size(sites: int, frequencies: int) -> None:
    if sites * frequencies > MAX_VALUES:
        raise InputError(
            f"{sites} sites by {frequencies} frequencies is past the limit of {MAX_VALUES:,} values"
        )


def same_frequencies(one: Floats, other: Floats) -> bool:
    """Equal but for the digits that files and instruments drop."""
    return len(one) == len(other) and np.allclose(one, other, rtol=1e-7, atol=1)


def measured_sites(values: Complexes) -> NDArray[np.bool_]:
    """Which rows are neither zeros, nor a filler, nor the code for no number."""
    peaks = np.abs(values).max(1)
    valid = peaks < NO_NUMBER
    varies = valid & (np.abs(values - values[:, :1]).max(1) > 1e-9 * peaks)
    if varies.any():
        usual = np.median(peaks[varies])
        valid &= varies | ((peaks < usual * _FILLER_LEVEL) & (peaks > usual / _FILLER_LEVEL))
    return np.asarray(valid & (peaks > 1e-12 * peaks[valid].max(initial=0)))


def is_constant(values: Complexes) -> bool:
    """Whether several values are all the same, as no measurement is."""
    return values.size > 1 and np.allclose(values, values.flat[0], rtol=1e-9, atol=0)


def is_magnitude(values: Complexes) -> bool:
    """Whether they are all real and none is negative, as a power meter's are."""
    return bool(not values.imag.any() and values.real.min() >= 0 and values.real.any())


def delay_range_m(frequencies_hz: Floats) -> float:
    """Two paths whose lengths differ by twice this look alike at these frequencies."""
    if len(frequencies_hz) == 1:
        return math.inf  # there is nothing between the frequencies
    return LIGHT_SPEED / 2 / float(np.median(np.diff(frequencies_hz)))


def site_text(position_m: Floats) -> str:
    y, z = position_m * 1e3
    return f"y = {y:g} mm, z = {z:g} mm"


def band_text(frequencies_hz: Floats) -> str:
    low, high = frequencies_hz[[0, -1]] / 1e9
    return f"{len(frequencies_hz)} frequencies from {low:.9g} to {high:.9g} GHz"
