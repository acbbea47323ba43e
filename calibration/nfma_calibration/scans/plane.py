"""Which of a scanner's axes span the array's y-z plane."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nfma_calibration.waves import Floats
from nfma_core.errors import InputError
from nfma_core.scenario import LIGHT_SPEED
from nfma_core.tables import Table
from nfma_core.units import LENGTH, unit_named

AXES = "xyz"
# An x that spans less than this fraction of the scan is the jitter of a read-back, not an axis.
_JITTER = 0.05
# A sixteenth of a wavelength is the usual tolerance of a phase front: 22 degrees.
_FLAT_WAVELENGTHS = 1 / 16


@dataclass(frozen=True, eq=False)
class Plane:
    """Sites as y, z (N, 2), and how far they spread along the scanner's third axis."""

    sites: Floats
    depth_m: float
    notes: tuple[str, ...]

    def warnings(self, frequencies_hz: Floats) -> tuple[str, ...]:
        if self.depth_m * frequencies_hz[-1] / LIGHT_SPEED <= _FLAT_WAVELENGTHS:
            return ()
        return (
            f"the sites are taken to lie in a plane, but spread {self.depth_m * 1e3:.3g} mm "
            "across it; phases may be wrong",
        )


def plane_of(coordinates: Mapping[str, Floats]) -> Plane:
    """From two or three of x, y and z in metres. The axis that stays constant is the normal."""
    spans = {axis: float(np.ptp(coordinates.get(axis, 0.0))) for axis in AXES}
    if missing := [axis for axis in AXES if axis not in coordinates]:
        normal = missing[0]
    elif spans["x"] <= _JITTER * max(spans.values()):
        normal = "x"
    else:
        normal = min("xzy", key=spans.__getitem__)
    first, second = (axis for axis in AXES if axis != normal)
    note = f"the file's {first.upper()} is taken as y, and its {second.upper()} as z"
    if not missing:
        note += f"; its {normal.upper()} ({coordinates[normal].mean() * 1e3:.6g} mm) is left out"
    sites = np.column_stack([coordinates[first], coordinates[second]])
    return Plane(sites, spans[normal], (note,) * (normal != "x"))


def plane_in(table: Table) -> Plane:
    """The plane of a table's position columns. The text above it may give their unit."""
    coordinates = {}
    for axis in AXES:
        above = re.findall(rf"(?i)\b{axis} ?[(\[](\w+)[)\]]", table.preamble)
        units = set(map(unit_named, above)) & LENGTH.keys()
        try:
            if table.has(axis, LENGTH):
                coordinates[axis] = table.numbers(axis, LENGTH)
            elif table.has(axis) and len(units) == 1:
                coordinates[axis] = table.numbers(axis) * LENGTH[units.pop()]
        except InputError:
            if axis != "x" or not _spans_y_and_z(table):  # else x is not needed, and may be blank
                raise
    bare = [axis for axis in AXES if table.has(axis) and axis not in coordinates]
    spanned = sum(bool(np.ptp(values)) for values in coordinates.values())
    # An axis without a unit may be left out only if the others span the plane, or it stands still.
    if len(coordinates) < 2 or (spanned < 2 and any(len(set(table.texts(a))) > 1 for a in bare)):
        axis = next(iter(bare), "z" if "y" in coordinates else "y")
        names = " or ".join(f"{axis}_{unit}" for unit in LENGTH)
        raise InputError(f"{table.path}: needs a column named {names}")
    return plane_of(coordinates)


def _spans_y_and_z(table: Table) -> bool:
    return all(table.has(axis, LENGTH) and np.ptp(table.numbers(axis, LENGTH)) for axis in "yz")
