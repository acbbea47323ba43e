"""Read CSV tables as spreadsheets save them, and write them so that text stays text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_core.errors import InputError
from nfma_core.text import FilePath, read_text, write_file

MAX_TABLE_BYTES = 500_000_000
MAX_TITLE_LINES = 100
MAX_COLUMNS = 1000
# From here on, a table of numbers alone is parsed by NumPy, which is three times faster.
_LONG_ROWS = 10_000

# The factor from each unit that a header may name to SI.
LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254}
FREQUENCY = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
ANGLE = {"rad": 1.0, "deg": math.pi / 180}
PLAIN = {"": 1.0}

_DELIMITERS = ",;\t|"
_TEXT = np.dtypes.StringDType()
_SPREADSHEET_ERROR = re.compile(r"#(\S+[!?]|N/?[ADV])(\s|$)")  # a value, not a comment
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """Cells under a normalised header: `Y (mm)` and `y_mm` are the same column."""

    path: FilePath
    header: list[str]
    cells: NDArray[Any]  # (rows, columns), text or finite numbers
    lines: NDArray[np.int64]  # each row's line in the file, for messages
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str, units: Mapping[str, float] = PLAIN) -> bool:
        """Whether the table has this column in one of these units."""
        return any(_title(name, unit) in self.header for unit in units)

    def texts(self, name: str) -> list[str]:
        """A column as it was written, trimmed."""
        cells = self.cells[:, self._find(name, PLAIN)[0]].tolist()
        return [cell.strip() if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]

    def numbers(self, name: str, units: Mapping[str, float] = PLAIN) -> NDArray[np.float64]:
        """A column as finite numbers in SI, scaled by the unit that its header names."""
        column, scale = self._find(name, units)
        cells = self.cells[:, column]
        if cells.dtype == _TEXT:
            cells = self._with_decimal_points(column)
        try:
            values = cells.astype(np.float64)
        except ValueError:
            values = np.array([_number(cell) for cell in cells.tolist()])
        if not np.isfinite(values).all():
            raise self._bad_cell(column, ~np.isfinite(values), "is not a finite number")
        result: NDArray[np.float64] = values * scale
        return result

    def _find(self, name: str, units: Mapping[str, float]) -> tuple[int, float]:
        scales = {_title(name, unit): scale for unit, scale in units.items()}
        found = [index for index, title in enumerate(self.header) if title in scales]
        if not found:
            raise InputError(f"{self.path}: needs a column named {' or '.join(scales)}")
        if len(found) > 1:
            raise InputError(f"{self.path}: has {len(found)} columns for '{name}'; keep one")
        return found[0], scales[self.header[found[0]]]

    def _with_decimal_points(self, column: int) -> NDArray[Any]:
        cells = self.cells[:, column]
        commas = np.strings.find(cells, ",") >= 0
        if not commas.any():
            return cells
        grouped = self.delimiter != ";" and all(
            _COULD_BE_THOUSANDS.fullmatch(cell.strip()) for cell in cells[commas]
        )
        if grouped or (np.strings.find(cells, ".") >= 0).any():
            raise self._bad_cell(
                column, commas, "is ambiguous; use one decimal mark and no thousands separators"
            )
        return np.strings.replace(cells, ",", ".")

    def _bad_cell(self, column: int, bad: NDArray[np.bool_], problem: str) -> InputError:
        row = int(bad.argmax())
        place = f"line {self.lines[row]}, column {self.header[column]}"
        return InputError(f"{self.path}: {place}: {self.cells[row, column][:40]!r} {problem}")


def read_table(path: FilePath, columns: Sequence[str]) -> Table:
    """Read a CSV file whose header is the first row that names all of `columns`.

    `columns` are names without their unit. Title rows, blank rows, `#` comments and repeats of
    the header are skipped.
    """
    lines = read_text(path, max_bytes=MAX_TABLE_BYTES).rstrip().split("\n")
    try:
        first, delimiter, header = _find_header(path, lines, columns)
        titles = [_normalise(cell) for cell in header]
        if (values := _only_numbers(lines[first:], delimiter, len(header))) is not None:
            return Table(path, titles, values, first + 1 + np.arange(len(values)), delimiter)
        rows = _data_rows(path, lines, first, delimiter, header)
        blocks, numbers = [], []
        while block := list(islice(rows, 20_000)):  # lists of Python strings are large
            blocks.append(np.array([cells for _, cells in block], dtype=_TEXT))
            numbers.append(np.array([line for line, _ in block]))
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table: {error}") from None
    if not blocks:
        raise InputError(f"{path}: has a header but no rows")
    del lines
    return Table(path, titles, np.concatenate(blocks), np.concatenate(numbers), delimiter)


def write_table(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets a leading `'`."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\r\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    write_file(path, out.getvalue())


def _inert(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _find_header(
    path: FilePath, lines: list[str], columns: Sequence[str]
) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            titles = [_normalise(cell) for cell in cells]
            names = {*titles, *(title.rpartition("_")[0] for title in titles)}
            if names.issuperset(columns):
                if len(cells) > MAX_COLUMNS:
                    raise InputError(f"{path}: more than the limit of {MAX_COLUMNS} columns")
                return index + 1, delimiter, cells
    raise InputError(
        f"{path}: found no header row with the columns {', '.join(columns)}; "
        "add one, with each unit in the name, such as y_mm"
    )


def _only_numbers(lines: list[str], delimiter: str, width: int) -> NDArray[np.float64] | None:
    """The cells of a long table, if each line is a full row of finite numbers."""
    if len(lines) < _LONG_ROWS:
        return None
    if delimiter == ";" and not any("." in line for line in lines):
        lines = [line.replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), width) and np.isfinite(values).all() else None


def _data_rows(
    path: FilePath, lines: list[str], first: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    reader = csv.reader(
        islice(lines, first, None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    for cells in reader:
        text = " ".join(cells).strip()
        if not text or cells == header or (text[0] == "#" and not _SPREADSHEET_ERROR.match(text)):
            continue
        line = first + reader.line_num
        if len(cells) != width:
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"{path}: line {line} has {len(cells)} cells under {width} headings; "
                    "with decimal commas, separate the cells by semicolons"
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells


def _normalise(title: str) -> str:
    plain = unicodedata.normalize("NFKC", title).lower()
    plain = plain.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{DEGREE SIGN}", " deg")
    return "_".join(re.findall(r"[^\W_]+", plain))


def _title(name: str, unit: str) -> str:
    return f"{name}_{unit}" if unit else name


def _number(cell: str) -> float:
    try:
        return float(cell.strip().lstrip("'").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
