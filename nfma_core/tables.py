"""Read CSV tables as spreadsheets save them, and write them so that text stays text."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_core.chunks import per_chunk
from nfma_core.errors import InputError
from nfma_core.text import FilePath, read_text, write_file
from nfma_core.units import PLAIN, SUFFIXES, normalise, split_quantity, unit_named, unit_of

MAX_TABLE_BYTES = 500_000_000
MAX_TITLE_LINES = 100
MAX_COLUMNS = 250_000  # a pair for each of a scan's frequencies
# From here on, a table of numbers alone is parsed by NumPy, which is three times faster.
_LONG_ROWS = 10_000
_VALUES_PER_CELL = 8  # a Python string takes as much memory as so many numbers

_DELIMITERS = ",;\t|"
_TEXT = np.dtypes.StringDType()
_SPREADSHEET_ERROR = re.compile(r"#(\S+[!?]|N/?[ADV])(\s|$)")  # a value, not a comment
_BRACKETS = r"[(\[][^()\[\]]{0,20}[)\]]"
# Between blanks, a title keeps its comment mark, quotes and brackets, and a gain its adjective.
_BETWEEN_BLANKS = re.compile(
    rf'(?:[#%]\s*)?(?:"[^"]{{0,200}}"|{_BRACKETS}'
    rf"|(?i:(?:reali[sz]ed|total) (?=gain))?\S(?: {{0,9}}{_BRACKETS}|\S)*)"
)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}\D*")


@dataclass(frozen=True)
class Table:
    """Cells under a normalised header: `Y (mm)` and `y_mm` are the same column."""

    path: FilePath
    header: list[str]
    cells: NDArray[Any]  # (rows, columns), text or finite numbers
    lines: NDArray[np.int64]  # each row's line in the file, for messages
    delimiter: str
    written: list[str]  # the header before it was normalised
    preamble: str  # the text above the header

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
        return self.column(column, units, scale)

    def column(
        self,
        column: int,
        units: Mapping[str, float] = PLAIN,
        scale: float = 1.0,
        *,
        nulls: bool = False,
    ) -> NDArray[np.float64]:
        """The column at an index, times `scale`. A cell may name one of `units` for itself.

        With `nulls`, a cell may be minus infinity, as a null is in dB.
        """
        cells = self.cells[:, column]
        if cells.dtype == _TEXT:
            cells = self._with_decimal_points(column)
        try:
            values: NDArray[np.float64] = cells.astype(np.float64) * scale
        except ValueError:
            scales = {**units, "": scale, unit_of(self.header[column]): scale}
            values = np.array([_number(cell, scales) for cell in cells.tolist()])
        if (bad := ~(np.isfinite(values) | (np.isneginf(values) & nulls))).any():
            raise self._bad_cell(column, bad, "is not a finite number")
        return values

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
        return InputError(f"{self.path}: {place}: {str(self.cells[row, column])[:40]!r} {problem}")


def read_table(
    path: FilePath, columns: Sequence[str], is_header: Callable[[list[str]], bool] | None = None
) -> Table:
    """Read a CSV file under the row that `is_header`, or else that names all of `columns`.

    `columns` are names without their unit. Title rows, blank rows, `#` comments and repeats of
    the header are skipped. A unit in a row under the header, or in the first cell of its column,
    counts as part of the title. Where nothing else parts the header's cells, blanks do.
    """
    return table_in(path, read_lines(path), columns, is_header)


def read_lines(path: FilePath) -> list[str]:
    return read_text(path, max_bytes=MAX_TABLE_BYTES).rstrip().split("\n")


def table_in(
    path: FilePath,
    lines: list[str],
    columns: Sequence[str],
    is_header: Callable[[list[str]], bool] | None,
    example: str = "y_mm",
) -> Table:
    """Like `read_table`, for lines that are read already. `example` is a title for the advice."""
    try:
        found = _find_header(path, lines, columns, is_header)
        has_blanks = found is None
        if not (found := found or _find_header(path, map(_with_tabs, lines), columns, is_header)):
            raise InputError(
                f"{path}: found no header row with the columns {', '.join(columns)}; "
                f"add one, with each unit in the name, such as {example}"
            )
        first, delimiter, header = found
        preamble = "\n".join(lines[: first - 1])
        if has_blanks:
            lines = _full_rows(path, list(map(_with_tabs, lines)), first, len(header))
        written, repeats = header, [header]
        line, below = next(_data_rows(path, lines, first, delimiter, repeats), (first, []))
        if _is_units_row(below):
            written = _with_units(f"{path}: line {line}", header, list(map(unit_named, below)))
            first, repeats = line, [header, below]
        cells: NDArray[Any] | None = _only_numbers(lines[first:], delimiter, len(header))
        if cells is None:
            rows = _data_rows(path, lines, first, delimiter, repeats)
            cells, numbers = _as_text(path, rows, len(header))
            written = list(map(_with_unit_of_cell, written, cells[0].tolist()))
        else:
            numbers = first + 1 + np.arange(len(cells))
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table: {error}") from None
    return Table(path, list(map(normalise, written)), cells, numbers, delimiter, written, preamble)


def names_in(header: list[str]) -> set[str]:
    """The titles of a row, with and without their last word, which may be a unit."""
    titles = list(map(normalise, header))
    return {*titles, *(title.rpartition("_")[0] for title in titles)}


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
    path: FilePath,
    lines: Iterable[str],
    columns: Sequence[str],
    is_header: Callable[[list[str]], bool] | None,
) -> tuple[int, str, list[str]] | None:
    """The header's line, delimiter and cells. Of several above the data, the last counts."""

    def names_all(cells: list[str]) -> bool:
        return names_in(cells).issuperset(columns)

    top = list(islice(dropwhile(lambda row: not row[1], enumerate(lines, 1)), MAX_TITLE_LINES))
    for test in filter(None, (is_header, names_all)):
        found = None
        for number, line in top:
            if found and line.lstrip().startswith("#"):
                continue
            for delimiter in found[1] if found else _DELIMITERS:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if len(cells) > MAX_COLUMNS:
                    raise InputError(f"{path}: more than the limit of {MAX_COLUMNS} columns")
                if test(cells):
                    found = number, delimiter, cells
                    break
                if found and any(map(split_quantity, cells)):
                    return found
        if found:
            return found
    return None


def _with_tabs(line: str) -> str:
    """A tab for each run of blanks between cells. A rule of dashes becomes an empty line."""
    cells = _BETWEEN_BLANKS.findall(line) if re.search("[^-+.\\deE\\s]", line) else line.split()
    return "\t".join(cells) if line.strip("-= \t") else ""


def _full_rows(path: FilePath, lines: list[str], first: int, width: int) -> list[str]:
    """Between blanks an empty cell leaves no mark, and would shift those after it."""
    for number, line in enumerate(lines[first:], first + 1):
        if line and line[0] != "#" and (count := line.count("\t") + 1) != width:
            raise InputError(
                f"{path}: line {number} has {count} cells under {width} headings; "
                "complete it, or separate the cells by commas"
            )
    return lines


def _is_units_row(cells: list[str]) -> bool:
    return not any(map(split_quantity, cells)) and not SUFFIXES.isdisjoint(map(unit_named, cells))


def _with_units(place: str, header: list[str], units: list[str]) -> list[str]:
    titles = []
    for title, unit in zip(header, units, strict=True):
        own = unit_of(normalise(title))
        if unit in SUFFIXES and own not in ("", unit) and not {own, unit} & {"re", "im"}:
            raise InputError(f"{place}: says {unit} under the title {title!r}; keep one unit")
        titles.append(f"{title} {unit}" if unit in SUFFIXES and own != unit else title)
    return titles


def _with_unit_of_cell(title: str, cell: str) -> str:
    unit = (split_quantity(cell) or ("", ""))[1]
    return f"{title} {unit}" if unit in SUFFIXES and not unit_of(normalise(title)) else title


def _as_text(
    path: FilePath, rows: Iterator[tuple[int, list[str]]], width: int
) -> tuple[NDArray[Any], NDArray[np.int64]]:
    blocks, numbers = [], []
    while block := list(islice(rows, per_chunk(_VALUES_PER_CELL * width))):
        blocks.append(np.array([cells for _, cells in block], dtype=_TEXT))
        numbers.append(np.array([line for line, _ in block]))
    if not blocks:
        raise InputError(f"{path}: has a header but no rows")
    return np.concatenate(blocks), np.concatenate(numbers)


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
    path: FilePath, lines: list[str], first: int, delimiter: str, headers: list[list[str]]
) -> Iterator[tuple[int, list[str]]]:
    width = len(headers[0])
    reader = csv.reader(
        islice(lines, first, None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    for cells in reader:
        text = " ".join(cells).strip()
        if not text or cells in headers or (text[0] == "#" and not _SPREADSHEET_ERROR.match(text)):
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


def _title(name: str, unit: str) -> str:
    return f"{name}_{unit}" if unit else name


def _number(cell: str, scales: Mapping[str, float]) -> float:
    number, unit = split_quantity(cell) or ("", "")
    try:
        return float(number.replace("\N{MINUS SIGN}", "-")) * scales[unit]
    except (KeyError, ValueError):
        return math.nan
