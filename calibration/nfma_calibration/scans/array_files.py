"""Scans in NumPy's .npz and MATLAB's .mat files. Only arrays of numbers are read, never pickles."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.arguments import numbers
from nfma_calibration.scans import powers
from nfma_calibration.scans.plane import AXES, plane_of
from nfma_calibration.scans.value import ScanData, as_frequencies
from nfma_calibration.waves import Floats, polar
from nfma_core.errors import InputError, naming
from nfma_core.traces.matrices import reading_arrays
from nfma_core.units import FREQUENCY, LENGTH, normalise

SUFFIXES = (".npz", ".mat")
MAX_ARRAY_BYTES = 500_000_000

_Arrays = Mapping[str, NDArray[Any]]
_FREQUENCIES = ("frequencies", "frequency", "freqs", "freq", "f")
_POSITIONS = ("positions", "position", "sites", "pos")
_VALUES = ("transmission", "s21", "h", "data", "values")


def read_arrays(path: Path) -> ScanData:
    with naming(path):
        arrays = _load(path)
        frequencies = _scaled(arrays, _FREQUENCIES, {**FREQUENCY, "": 1.0})
        if frequencies is None:
            raise _lacking(arrays, "the frequencies, such as frequencies_hz or f_ghz")
        rising = np.argsort(frequencies := frequencies.ravel())
        coordinates, values = _coordinates(arrays), _values(arrays)
        coordinates, values, messages = _by_site(coordinates, values, len(frequencies))
        plane, frequencies = plane_of(coordinates), as_frequencies(frequencies[rising])
        antennas = arrays["antennas"] if "antennas" in arrays else arrays.get("antenna")
        return ScanData(
            frequencies,
            plane.sites,
            values[:, rising],
            # As in Python and as in tables.
            antennas=None if antennas is None else antennas.ravel() - ("antennas" not in arrays),
            warnings=(*messages, *plane.warnings(frequencies)),
            notes=plane.notes,
        )


def _load(path: Path) -> _Arrays:
    with reading_arrays(path), path.open("rb") as file:
        found = _npz(file) if path.suffix.lower() == ".npz" else _mat(file)
    arrays = {}
    for name, value in found.items():
        with suppress(ValueError):  # a ragged cell array
            if (array := np.asarray(value)).dtype.kind in "iufc" and array.size:
                arrays[normalise(name)] = array.squeeze()
    return arrays


def _npz(file: Any) -> dict[str, Any]:
    _check_bytes(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
    file.seek(0)
    found = {}
    with np.load(file, allow_pickle=False) as archive:
        for name in archive:
            with suppress(ValueError):  # Python objects, which only a pickle could give
                found[name] = archive[name]
    return found


def _mat(file: Any) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    _check_bytes(sum(16 * math.prod(shape) for _, shape, _ in whosmat(file)))
    found: dict[str, Any] = dict(loadmat(file, simplify_cells=True))
    fields = [value for value in found.values() if isinstance(value, dict)]
    return {name: value for table in (*fields, found) for name, value in table.items()}


def _check_bytes(count: int) -> None:
    if count > MAX_ARRAY_BYTES:
        raise InputError(f"its arrays are larger than the limit of {MAX_ARRAY_BYTES / 1e6:g} MB")


def _scaled(arrays: _Arrays, names: Iterable[str], units: Mapping[str, float]) -> Floats | None:
    for name in names:
        for unit, scale in units.items():
            if (key := f"{name}_{unit}".rstrip("_")) in arrays:
                return np.asarray(np.atleast_1d(numbers(arrays[key].real, key)) * scale)
    return None


def _lacking(arrays: _Arrays, what: str) -> InputError:
    held = ", ".join(list(arrays)[:12]) or "none"
    return InputError(
        f"needs an array of {what}; its arrays of numbers are: {held} (objects are never loaded)"
    )


def _coordinates(arrays: _Arrays) -> dict[str, Floats]:
    table = _scaled(arrays, _POSITIONS, LENGTH)
    if table is not None:
        table = np.atleast_2d(table)
        table = table if table.shape[-1] in (2, 3) else np.moveaxis(table, 0, -1)
        if table.shape[-1] not in (2, 3):
            raise InputError(f"the positions must have shape (N, 2) or (N, 3), not {table.shape}")
        return dict(zip(AXES[-table.shape[-1] :], np.moveaxis(table, -1, 0), strict=True))
    found = {a: values for a in AXES if (values := _scaled(arrays, [a], LENGTH)) is not None}
    if len(found) < 2:
        raise _lacking(arrays, "positions with their unit, such as positions_m, or y_mm and z_mm")
    return found


def _values(arrays: _Arrays) -> NDArray[Any]:
    for real, imaginary in (("re", "im"), ("real", "imag")):
        if real in arrays and arrays[real].shape == np.shape(arrays.get(imaginary, ())):
            return np.asarray(arrays[real] + 1j * arrays[imaginary])
    if "magnitude_db" in arrays and arrays["magnitude_db"].shape == np.shape(
        arrays.get("phase_deg", ())
    ):
        return polar(arrays["magnitude_db"], np.radians(arrays["phase_deg"]), decibels=True)
    complexes = [name for name, array in arrays.items() if array.dtype.kind == "c"]
    named = [name for name in _VALUES if name in complexes]
    has_phase = complexes or any("phase" in name or "angle" in name for name in arrays)
    for name in () if has_phase else [name for name in powers.NAMES if name in arrays][:1]:
        return powers.magnitudes(name, arrays[name].astype(float))
    if not named and len(complexes) != 1:
        raise _lacking(arrays, "complex values named transmission or s21, re and im, or power_dbm")
    return arrays[(named or complexes)[0]]


def _by_site(
    coordinates: dict[str, Floats], values: NDArray[Any], frequencies: int
) -> tuple[dict[str, Floats], NDArray[Any], tuple[str, ...]]:
    """Coordinates (N,), values (N, F), and a warning if the shapes allow another reading."""
    moving = [axis for axis, array in coordinates.items() if array.size > 1]
    shapes = {coordinates[axis].shape for axis in moving}
    readings = []
    if len(shapes) <= 1:  # a position for each site
        readings.append((["site"] * len(next(iter(shapes), ())), coordinates))
    if len(moving) == 2 and all(len(shape) == 1 for shape in shapes):  # the axes of a grid
        grid = np.meshgrid(*(coordinates[axis] for axis in moving), indexing="ij")
        readings.append((moving, coordinates | dict(zip(moving, grid, strict=True))))
    for names, placed in readings:
        sites = np.broadcast_shapes(*(array.shape for array in placed.values())) if moving else ()
        wanted = (*sites, frequencies)[: len(sites) + (frequencies > 1)]
        orders = [
            order
            for order in permutations(range(len(wanted)))
            if values.ndim == len(wanted) and tuple(values.shape[at] for at in order) == wanted
            # Arrays of positions have the values' own order.
            if names == moving or list(order[: len(sites)]) == sorted(order[: len(sites)])
        ]
        if orders:
            labels = [*names, "frequency"]
            order = ", ".join(labels[at] for at in np.argsort(orders[0]))
            message = (
                f"the values' shape {values.shape} does not show their order, which is taken as "
                f"({order}); if that is wrong, transpose them"
            )
            flat = {a: np.broadcast_to(v, sites or 1).ravel() for a, v in placed.items()}
            rows = values.transpose(orders[0]).reshape(-1, frequencies)
            return flat, rows, (message,) * (len(orders) > 1)
    found = ", ".join(f"{axis} {array.shape}" for axis, array in coordinates.items())
    raise InputError(
        f"values of shape {values.shape} do not match {frequencies} frequencies and the "
        f"positions {found}; give a row for each site and a column for each frequency"
    )
