"""Find the tables in a pattern's file, one for each frequency, and give each a plain header."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np

from nfma_core.errors import InputError
from nfma_core.units import FREQUENCY

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_ROW = re.compile(r"""[\s,;"']*[-+]?\.?\d""")
_FREQUENCY = re.compile(
    rf"\W*freq(?:uency)?(?: in hz: *freq)?[\s:=,;]*({_NUMBER})[\s,;]*([kmg]?hz)?[\s,;]*", re.I
)
_FEKO_HEADER = re.compile(r'#\s*"Theta"\s+"Phi"\s')
# NEC and FEKO list the total gain in dB after its parts; later columns may be blank.
_LISTING_HEADER = re.compile(r"\s*THETA\s+PHI\s((?:\s*[A-Za-z.]+\s){2,6}?)\s*(?:TOTAL|total)\s")
_SOURCE_HEADER = re.compile(r"// >> (Phi, Theta, .*):")
_FFD_AXIS = re.compile(rf"\s*({_NUMBER})\s+({_NUMBER})\s+(\d{{1,6}})\s*")
_MATRIX_SECTION = re.compile(r"(\w+)[,;\t]Frequency\s*\(([kMG]?Hz)\)")
_MATRIX_HEADER = re.compile(rf"([,;\t])({_NUMBER})\1(Theta|Phi) Angle[^,;\t]*\1")


class Block(NamedTuple):
    """One table. Only the chosen one is edited and parsed."""

    frequency_hz: float | None
    rows: range  # of the file's lines
    header: list[str]  # the lines to put above them
    edit: Callable[[list[str]], list[str]] = list


def blocks_in(lines: list[str]) -> list[Block]:
    """The tables of whichever format the lines have."""
    texts = [number for number, line in enumerate(lines) if line.strip() and not _ROW.match(line)]
    spans = dict(pairwise([*texts, len(lines)]))  # from each line of text to the next
    if len(lines) > 2 and all(axes := [_FFD_AXIS.fullmatch(line) for line in lines[:2]]):
        return _hfss_fields(lines, spans, [axis.groups() for axis in axes if axis])
    for finder in (_cst_source, _solver_tables, _matrices):
        if blocks := list(finder(lines, spans)):
            return blocks
    marks = {number: hertz for number in texts if (hertz := _frequency(lines[number]))}
    # The header is under each frequency, or else once above the first.
    blocks = [
        Block(marks[start], range(start + 1, stop), lines[: min(marks)])
        for start, stop in pairwise([*marks, len(lines)])
        if any(map(_ROW.match, lines[start + 1 : stop]))
    ]
    return blocks or [Block(None, range(len(lines)), [])]


def _frequency(line: str) -> float | None:
    """From a line that states it. Without a unit it is in Hz, unless it is too small for that."""
    if not (found := _FREQUENCY.fullmatch(line[:200])):
        return None
    hertz = float(found[1]) * FREQUENCY[(found[2] or "hz").lower()]
    return hertz if hertz >= 1e6 else None


def _solver_tables(lines: list[str], spans: dict[int, int]) -> Iterator[Block]:
    """FEKO's .ffe, and the output listings of NEC and FEKO."""
    hertz = None
    for number, stop in spans.items():
        line = lines[number]
        hertz = _frequency(line) or hertz
        if _FEKO_HEADER.match(line):
            if "RCS(" in line:
                raise InputError("holds a radar cross section; export an antenna's far field")
            header = re.sub(r'((?:[Gg]ain|Directivity)\(\w+\))"', r'\1 dB"', line)
            yield Block(hertz, range(number + 1, stop), [header])
        elif found := _LISTING_HEADER.match(line + " "):
            units = number + (lines[min(stop, len(lines) - 1)].split()[:1] == ["DEGREES"])
            rows = range(units + 1, spans.get(units, stop))
            header = "theta_deg phi_deg gain_db"
            yield Block(hertz, rows, [header], partial(_totals, 2 + len(found[1].split())))


def _totals(column: int, rows: list[str]) -> list[str]:
    return [" ".join(cells[:2] + cells[column : column + 1]) for cells in map(str.split, rows)]


def _cst_source(lines: list[str], spans: dict[int, int]) -> Iterator[Block]:
    """CST's .ffs lists its frequencies first, each after three powers."""
    frequencies: Iterator[str] = iter(())
    for number, stop in spans.items():
        if lines[number].startswith("// Radiated/Accepted/Stimulated Power"):
            frequencies = islice(
                re.findall(_NUMBER, " ".join(lines[number + 1 : stop])), 3, None, 4
            )
        elif found := _SOURCE_HEADER.match(lines[number]):
            hertz = float(next(frequencies, 0)) or None
            yield Block(hertz, range(number + 1, stop), [found[1].replace(",", "")])


def _hfss_fields(
    lines: list[str], spans: dict[int, int], axes: list[tuple[str, ...]]
) -> list[Block]:
    """HFSS's .ffd gives the first, last and count of theta and of phi, which runs fastest."""

    def with_angles(rows: list[str]) -> list[str]:
        rows = [row for row in rows if row.strip()]
        if len(rows) != (count := int(axes[0][2]) * int(axes[1][2])):
            raise InputError(f"has {len(rows)} rows for its {count} directions; export it again")
        angles = product(*(np.linspace(float(low), float(high), int(n)) for low, high, n in axes))
        return [f"{theta} {phi} {row}" for (theta, phi), row in zip(angles, rows, strict=True)]

    header = ["theta_deg phi_deg Re(Etheta) Im(Etheta) Re(Ephi) Im(Ephi)"]
    return [
        Block(hertz, range(number + 1, stop), header, with_angles)
        for number, stop in spans.items()
        if (hertz := _frequency(lines[number]))
    ] or [Block(None, range(2, len(lines)), header, with_angles)]


def _matrices(lines: list[str], spans: dict[int, int]) -> Iterator[Block]:
    """A chamber's matrices, with one angle across and one down; of polarisations, the total."""
    section = None
    for number, stop in spans.items():
        section = _MATRIX_SECTION.match(lines[number]) or section
        across = _MATRIX_HEADER.match(lines[number - 1])
        if section and section[1].lower() == "total" and across:
            hertz = float(across[2]) * FREQUENCY[section[2].lower()]
            angles, titles = (line.split(across[1]) for line in lines[number - 1 : number + 1])
            levels = [
                f"{title} - {across[3]}='{angle}deg'" if angle.strip() else ""
                for title, angle in zip(titles[3:], angles[3:], strict=False)
            ]
            # The next matrix's first line begins with a number too, which is its frequency.
            stop -= bool(_MATRIX_HEADER.match(lines[stop - 1]))
            yield Block(hertz, range(number + 1, stop), [across[1].join(titles[:3] + levels)])
