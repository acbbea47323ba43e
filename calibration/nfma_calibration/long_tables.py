"""A quick way through long tables that hold only numbers. All others go to `read_table`."""

import csv
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_core.tables import MAX_TABLE_BYTES, Table, _find_header, _normalise, read_table
from nfma_core.text import read_text

LONG_BYTES = 1_000_000


class _Numbers(Table):
    """A table whose cells are finite numbers already."""

    def _with_decimal_points(self, column: int) -> NDArray[Any]:
        return self.cells[:, column]


def read_long_table(path: Path, columns: Sequence[str]) -> Table:
    with suppress(OSError, ValueError, csv.Error):  # `read_table` then names the cause
        if path.stat().st_size > LONG_BYTES:
            return _numbers(path, columns)
    return read_table(path, columns)


def _numbers(path: Path, columns: Sequence[str]) -> Table:
    lines = read_text(path, max_bytes=MAX_TABLE_BYTES).rstrip().split("\n")
    first, delimiter, header = _find_header(path, lines, columns)
    del lines[:first]
    if delimiter == ";" and not any("." in line for line in lines):
        lines = [line.replace(",", ".") for line in lines]
    titles = [_normalise(cell) for cell in header]
    if not lines or "file" in titles:
        raise ValueError
    cells = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
    if cells.shape != (len(lines), len(header)) or not np.isfinite(cells).all():
        raise ValueError
    return _Numbers(path, titles, cells, first + 1 + np.arange(len(cells)), delimiter)
