"""Scan tables with a row for each site, and one or two columns for each frequency."""

import re
from typing import NamedTuple

import numpy as np

from nfma_calibration.scans.powers import magnitudes
from nfma_calibration.waves import Complexes, Floats, polar
from nfma_core.errors import InputError
from nfma_core.tables import Table
from nfma_core.units import FREQUENCY, normalise, unit_named, unit_of

_TITLE = re.compile(r"(?i)(.*?)(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)[\s_]*([kmg]?hz)?(\D*)")
_PARAMETER = re.compile(r"(?i)(?<![a-z])s\d\d(?!\d)")
# What a word says of its column. Units come first: "magnitude (dB)" is in decibels.
_PARTS = {"db": "db", "dbm": "db", "rad": "rad", "deg": "deg", "re": "re", "im": "im"}
_PARTS |= dict.fromkeys(["mag", "magnitude", "amp", "amplitude"], "mag")
_PAIRS = (("re", "im"), ("db", "deg"), ("db", "rad"), ("mag", "deg"), ("mag", "rad"))
_ALONE = {"db"}, {"mag"}
_LOWEST_HZ = 1e6


class _Column(NamedTuple):
    at: int
    hertz: float
    part: str


def is_wide(header: list[str]) -> bool:
    """Whether the titles name a frequency in each of two columns or more."""
    found = filter(None, map(_parsed, header))
    scaled = any(unit_of(normalise(title)) in FREQUENCY for title in header[:4])
    return sum(bool(scaled or unit or value >= _LOWEST_HZ) for value, unit, _ in found) >= 2


def read_wide(table: Table) -> tuple[Floats, Complexes, tuple[str, ...]]:
    """The rising frequencies (F,), the values (N, F), and what had to be assumed."""
    columns = _columns(table)
    hertz, counts = np.unique([float(column.hertz) for column in columns], return_counts=True)
    if len(hertz) == len(columns) and (kinds := {column.part for column in columns}) in _ALONE:
        ordered = sorted(columns, key=lambda column: column.hertz)
        levels = np.column_stack([table.column(column.at) for column in ordered])
        return hertz, magnitudes(kinds.pop(), levels).astype(complex), ()
    for odd in np.flatnonzero(counts != 2)[:1]:
        raise InputError(
            f"{table.path}: has {counts[odd]} columns for {hertz[odd] / 1e9:.9g} GHz; "
            "each frequency needs two, such as the real and the imaginary part, or dB in its title"
        )
    columns.sort(key=lambda column: (column.hertz, column.part in ("im", "deg", "rad")))
    first, second = (
        np.column_stack([table.column(column.at) for column in columns[half::2]]) for half in (0, 1)
    )
    notes: tuple[str, ...] = ()
    parts = {(a.part, b.part) for a, b in zip(columns[::2], columns[1::2], strict=True)}
    if parts == {("", "")}:
        named = set(map(unit_named, normalise(table.preamble).split("_")))
        # Unlike a level and an angle, the two parts take both signs and are alike in size.
        alike = first.min() < 0 < first.max() and second.std() < 4 * first.std()
        if alike or {"re", "im"} <= named:
            parts = {("re", "im")}
        if not {"re", "im"} <= named:
            notes = ("each pair of columns is taken as the real and the imaginary part",)
    if len(parts) > 1 or (kind := parts.pop()) not in _PAIRS:
        raise InputError(
            f"{table.path}: cannot tell what each pair of columns holds; put a row under the "
            "header that says re and im, or dB and deg, under each pair"
        )
    if kind == ("re", "im"):
        return hertz, first + 1j * second, notes
    radians = np.radians(second) if kind[1] == "deg" else second
    return hertz, polar(first, radians, decibels=kind[0] == "db"), notes


def _parsed(title: str) -> tuple[float, str, str] | None:
    """The number in a title, its unit and the words around it."""
    found = _TITLE.fullmatch(_PARAMETER.sub(" ", title[:100]))
    if not found or re.search(r"\d", found[1]):
        return None
    return float(found[2].replace(",", ".")), (found[3] or "").lower(), f"{found[1]} {found[4]}"


def _columns(table: Table) -> list[_Column]:
    # A title such as "Frequency (GHz)" gives the unit of bare numbers.
    shared = [unit for title in table.header if (unit := unit_of(title)) in FREQUENCY]
    columns: list[_Column] = []
    for at, title in enumerate(table.written):
        value, unit, words = _parsed(title) or (0.0, "", title)
        names = set(map(unit_named, normalise(words).split("_")))
        part = next((part for word, part in _PARTS.items() if word in names), "")
        if not unit and value < _LOWEST_HZ:
            unit = shared[0] if shared else "none"
        if value and unit != "none":
            columns.append(_Column(at, round(value * FREQUENCY[unit or "hz"]), part))
        elif len(columns) % 2 and columns[-1].at == at - 1 and not names - {"", *_PARTS}:
            columns.append(_Column(at, columns[-1].hertz, part))  # under a merged cell
    return columns
