"""Read some rows of the one array in a .npz, .npy or .mat file. Pickles are never loaded."""

import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from nfma_core.errors import InputError, naming
from nfma_core.rooms.paths import Floats

SUFFIXES = (".npz", ".mat", ".npy")
# NumPy's files are read in passing, so they may be larger than what is held in memory.
MAX_STREAMED_BYTES = 4_000_000_000
MAX_HELD_BYTES = 500_000_000
# In a file stored column by column, each number of a row is a read of its own.
MAX_ROW_NUMBERS = 300_000


def shape_of(path: Path, name: str) -> tuple[int, ...]:
    """The array's shape, from the head of the file."""
    with naming(path.name), reading_arrays(path, "; copy it again"):
        if path.suffix.lower() == ".mat":
            return _mat_shape(path, name)
        with _opened(path, name) as file:
            return _header(file)[0]


def read_rows(path: Path, name: str, rows: Sequence[int]) -> Floats:
    """These entries of the array's first axis, in this order."""
    with naming(path.name), reading_arrays(path, "; copy it again"):
        if path.suffix.lower() == ".mat":
            from scipy.io import loadmat

            _mat_shape(path, name)
            table = loadmat(str(path), variable_names=[name])[name]
            _check_real(table.dtype)
            return np.asarray(table[list(rows)], np.float64)
        with _opened(path, name) as file:
            return _streamed(file, rows)


@contextmanager
def reading_arrays(path: Path, cure: str = "") -> Iterator[None]:
    """Turn whatever NumPy's and SciPy's readers raise on a bad file into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, NotImplementedError) and path.suffix.lower() == ".mat":
            raise InputError("is in MATLAB's format 7.3; save it again with '-v7'") from None
        cause = getattr(error, "strerror", None) or f"damaged, or of another kind: {error!s:.80}"
        raise InputError(f"cannot read it: {cause}{cure}") from None


@contextmanager
def _opened(path: Path, name: str) -> Iterator[IO[bytes]]:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            yield file
        return
    with zipfile.ZipFile(path) as archive:
        if f"{name}.npy" not in archive.namelist():
            raise _lacking(name)
        with archive.open(f"{name}.npy") as member:
            yield member


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    # Later versions are for records, and their header alone may be of any size.
    if npy.read_magic(file) != (1, 0):
        raise InputError("is not a plain array of numbers; save it again with numpy.savez")
    shape, by_column, dtype = npy.read_array_header_1_0(file)
    _check_real(dtype)
    _check_size(math.prod(shape) * dtype.itemsize, MAX_STREAMED_BYTES)
    if (numbers := math.prod(shape[1:])) > MAX_ROW_NUMBERS:
        raise InputError(
            f"has {numbers} numbers for each receiver, past the limit of {MAX_ROW_NUMBERS}; "
            "convert it with fewer paths"
        )
    return shape, by_column, dtype


def _streamed(file: IO[bytes], rows: Sequence[int]) -> Floats:
    (count, *rest), by_column, dtype = _header(file)
    width, start = math.prod(rest), file.tell()
    _check_size(8 * len(rows) * width, MAX_HELD_BYTES)

    def numbers(offset: int, length: int) -> Floats:
        file.seek(start + offset * dtype.itemsize)
        return np.frombuffer(file.read(length * dtype.itemsize), dtype, length).astype(np.float64)

    table = np.empty((len(rows), width))
    if by_column:
        _check_size(8 * count, MAX_HELD_BYTES)
        for column in range(width):
            table[:, column] = numbers(column * count, count)[list(rows)]
    else:
        for index in np.argsort(rows):  # going back in a compressed file starts it afresh
            table[index] = numbers(rows[index] * width, width)
    return table.reshape((len(rows), *rest), order="F" if by_column else "C")


def _mat_shape(path: Path, name: str) -> tuple[int, ...]:
    from scipy.io import whosmat

    found = {key: (shape, kind) for key, shape, kind in whosmat(str(path))}
    shape, kind = found.get(name, ((), ""))
    if not kind.startswith(("single", "double", "int", "uint")):
        raise _lacking(name)
    _check_size(math.prod(shape) * (4 if kind == "single" else 8), MAX_HELD_BYTES)
    return tuple(shape)


def _lacking(name: str) -> InputError:
    return InputError(f"holds no array of numbers named {name!r}; convert the trace again")


def _check_real(dtype: np.dtype[np.generic]) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"holds {dtype.name}, not real numbers; convert the trace again")


def _check_size(count: int, limit: int) -> None:
    if count > limit:
        raise InputError(
            f"its array takes {count / 1e6:.0f} MB, past the limit of {limit / 1e6:g} MB; "
            "convert fewer receivers or paths"
        )
