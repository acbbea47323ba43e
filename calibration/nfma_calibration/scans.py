"""A scan: complex transmission over frequency at a set of sites."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.calibration import Calibration
from nfma_calibration.waves import Complexes, Floats, Indices, in_space, numbers
from nfma_core.errors import InputError
from nfma_core.scenario import LIGHT_SPEED, MAX_LENGTH_M
from nfma_core.text import FilePath
from nfma_hardware import Rig

if TYPE_CHECKING:
    from nfma_calibration.background import Background

MAX_VALUES = 10_000_000  # sites x frequencies
MAX_FREQUENCIES = 100_001
NO_NUMBER = 9e37  # SCPI writes 9.9e37 for infinity, and 9.91e37 for "not a number"


class Scan:
    """`transmission` (N, F) at `positions_m` (N, 2) and rising `frequencies_hz` (F,).

    - `antennas` (N,): which antenna measured each site, from 0.
    - `commanded_m` (N, 2): where it was sent; `positions_m` is what the controller read back.
    - `approach` (N, 2): the sign of each axis's last move, 0 where unknown.
    - `calibration`: the one in force during the scan. The data stay as they were measured.
    - `drift_deg`: the range of the phase drift that was removed; None if it was not measured.
    - `warnings`: what may be wrong with it. `notes`: how another scanner's file was read.
    """

    notes: tuple[str, ...] = ()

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
        self.notes = tuple(notes)

    def __len__(self) -> int:
        return len(self.positions_m)

    def __repr__(self) -> str:
        return f"<Scan of {len(self)} sites, {band_text(self.frequencies_hz)}>"

    @staticmethod
    def load(
        path: FilePath,
        *,
        remove_drift: bool = True,
        background: "Background | None" = None,
        conjugate: bool = False,
    ) -> "Scan":
        """Read a scan file of `nfma scan`, a table, an index of Touchstone files, .npz or .mat.

        `background` is what the instrument reads with the source's antenna taken off, and is
        subtracted: a file, a scan, or an array (F,) or (antennas, F). `conjugate` is for data
        whose phase follows exp(+jkr).
        """
        from nfma_calibration import exchange, journal
        from nfma_calibration.background import correction_for

        if journal.is_journal(path):
            stored = journal.read(path)
            band, count = np.array(stored.header.frequencies_hz), len(stored.header.rig.antennas)
            correction = correction_for(band, count, background, conjugate)
            # First, or leakage would hide the drift.
            stored.points = [
                replace(point, trace=correction.apply(point.trace, point.antenna))
                for point in stored.points
            ]
            return stored.to_scan(remove_drift=remove_drift)
        scan = exchange.read_foreign(Path(path))
        count = int(scan.antennas.max()) + 1
        correction = correction_for(scan.frequencies_hz, count, background, conjugate)
        scan.transmission = correction.apply(scan.transmission, scan.antennas)
        return scan

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each site and frequency. An existing file is refused."""
        from nfma_calibration.exporting import write_csv

        write_csv(self, Path(path))

    def to_touchstone(self, folder: FilePath) -> None:
        """Write an `.s2p` file for each site, and `index.csv`. Existing files are refused."""
        from nfma_calibration.exporting import write_touchstones

        write_touchstones(self, Path(folder))


def corrected(scan: Scan, calibration: Calibration | None) -> tuple[Floats, Complexes]:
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


def is_constant(values: Complexes) -> bool:
    """Whether several values are all the same, as no measurement is."""
    return values.size > 1 and np.allclose(values, values.flat[0], rtol=1e-9, atol=0)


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
