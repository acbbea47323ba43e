"""Read a pattern's file into its power in each direction, at one frequency."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nfma_core.errors import InputError, naming
from nfma_core.patterns.exports import blocks_in
from nfma_core.patterns.levels import is_gain, level_titles, lone_polarisation, total_power
from nfma_core.rooms.paths import Floats
from nfma_core.tables import Table, read_lines, table_in
from nfma_core.text import FilePath
from nfma_core.units import DEGREES, FREQUENCY, normalise, split_quantity, unit_of

# The names of the angle around the z axis, and of the other one.
_ELEVATION = ("az|azi|azim|azimuth", "el|ele|elev|elevation")
_THETA = ("phi|\N{GREEK SMALL LETTER PHI}", "theta|\N{GREEK SMALL LETTER THETA}")
_FREQUENCY = "f|freq|frequency"
# HFSS gives each cut its own column, such as: dB(GainTotal) [] - Freq='28GHz' Phi='90deg'
_VARIABLE = re.compile(r"(\w{1,40})='([^']*)'")
_DECIBELS = dict.fromkeys(("db", "dbi", "dbm"), 1.0)
# Beyond this fraction of its frequency, an antenna has another pattern.
_NEAR_FREQUENCY = 0.1


class Samples(NamedTuple):
    """A pattern's N points in the file's own angles, in degrees."""

    azimuths: Floats  # (N,)
    elevations: Floats  # (N,)
    powers: Floats  # (N,), linear
    is_theta: bool  # whether the elevations are known to count from +z
    is_gain: bool  # whether a power of 1 is 0 dBi
    repeats: int  # the rows that each direction has, one for each polarisation


def read_samples(path: FilePath, frequency_hz: float | None, notes: list[str]) -> Samples:
    """The points nearest the frequency. What the user should know is added to `notes`."""
    lines = read_lines(path)
    with naming(path):
        blocks = blocks_in(lines)
        if len(blocks) > 1 or blocks[0].frequency_hz:
            hertz = _nearest([block.frequency_hz or 0 for block in blocks], frequency_hz, notes)
            blocks = [block for block in blocks if (block.frequency_hz or 0) == hertz]
        if len(blocks) > 1:
            notes.append(f"holds {len(blocks)} patterns; the first with the most points is taken")
        block = max(blocks, key=lambda block: sum(bool(lines[row].strip()) for row in block.rows))
        rows = block.edit(lines[block.rows.start : block.rows.stop])
    above = [""] * (block.rows.start - len(block.header))  # so that errors name the file's lines
    table = table_in(
        path,
        above + block.header + rows,
        ["azimuth", "elevation", "gain"],
        _is_header,
        example="azimuth_deg; phi_deg and theta_deg do too",
    )
    return _samples(table, frequency_hz, notes)


def _is_named(names: str, title: str) -> bool:
    units = "deg|degs|degrees?|rad|radians?|[kmg]?hz"
    return bool(re.fullmatch(f"({names})(_?angle)?(_in)?(_?({units}))?", normalise(title)))


def _angle_names(titles: Sequence[str]) -> tuple[str, str] | None:
    known = [*titles, *(name for title in titles[:4] for name, _ in _VARIABLE.findall(title))]
    for pair in (_ELEVATION, _THETA):
        if all(any(_is_named(names, title) for title in known) for names in pair):
            return pair
    return None


def _is_header(cells: list[str]) -> bool:
    return _angle_names(cells) is not None


def _samples(table: Table, frequency_hz: float | None, notes: list[str]) -> Samples:
    if not (names := _angle_names(table.written)):
        raise InputError(f"{table.path}: name the angles azimuth_deg and elevation_deg")
    cuts: dict[tuple[tuple[str, str], ...], dict[str, int]] = {}
    for index, title in enumerate(table.written):
        variables = tuple(_VARIABLE.findall(title))
        cuts.setdefault(variables, {}).setdefault(
            title.split(" - ")[0] if variables else title, index
        )
    with naming(table.path):
        titles = level_titles(title for columns in cuts.values() for title in columns)
    cuts = {key: columns for key, columns in cuts.items() if key or titles[0] in columns}
    if not all(columns.keys() >= set(titles) for columns in cuts.values()):
        raise InputError(f"{table.path}: only some cuts have {titles[0]!r}; export all alike")
    if table.written.count(titles[0]) > 1:
        raise InputError(f"{table.path}: has several columns for {titles[0]!r}; keep one")
    stated = list(map(dict, cuts))
    azimuths, elevations = (_coordinate(table, stated, name, DEGREES) for name in names)
    levels = {
        title: np.concatenate(
            [table.column(cut[title], _DECIBELS, nulls=True) for cut in cuts.values()]
        )
        for title in titles
    }
    hertz = _coordinate(table, stated, _FREQUENCY, FREQUENCY)
    kept, polarisations = np.ones(len(azimuths), bool), set()
    for title in filter(re.compile("pol|polari[sz]ation").fullmatch, table.header):
        labels = np.tile([label.lower() for label in table.texts(title)], len(cuts))
        kept = labels == "total" if "total" in labels else kept
        polarisations = set(labels[kept])
    if part := lone_polarisation(titles):
        notes.append(f"holds the polarisation '{part}' alone, which is taken for the whole pattern")
    with naming(table.path), np.errstate(over="ignore"):
        if hertz.any():
            kept &= hertz == _nearest(hertz, frequency_hz, notes)
        points = azimuths[kept], elevations[kept], total_power(levels)[kept]
    return Samples(*points, names == _THETA, is_gain(titles[0]), len(polarisations) or 1)


def _coordinate(
    table: Table, cuts: list[dict[str, str]], names: str, units: Mapping[str, float]
) -> Floats:
    """An angle or the frequency of each row of each cut, from a column or from the cuts' titles."""
    columns = [index for index, title in enumerate(table.written) if _is_named(names, title)]
    if len(columns) > 1:
        raise InputError(
            f"{table.path}: has {len(columns)} columns for {table.written[columns[0]]!r}; keep one"
        )
    if columns:
        return np.tile(_column(table, columns[0], units), len(cuts))
    texts = [next((cut[name] for name in cut if _is_named(names, name)), "") for cut in cuts]
    if units is FREQUENCY and not any(texts):
        return np.zeros(len(table) * len(cuts))
    values = []
    for text in texts:
        number, unit = split_quantity(text) or ("", "")
        try:
            values.append(float(number) * units[unit])
        except (KeyError, ValueError):
            raise InputError(
                f"{table.path}: a title has {text!r} for a number and its unit"
            ) from None
    return np.repeat(values, len(table))


def _column(table: Table, column: int, units: Mapping[str, float]) -> Floats:
    title = table.header[column]
    unit = unit_of(re.sub("_?(deg|rad|[kmg]?hz)", r"_\1", title, count=1))
    values = table.column(column, units, units.get(unit, 1))
    if units is DEGREES and not unit and 0 < np.abs(values).max() < 7:
        raise InputError(
            f"{table.path}: {title} may be in radians; call it {title}_rad or {title}_deg"
        )
    if units is FREQUENCY and not unit and values.min() < 1e6:
        if np.ptp(values):
            raise InputError(f"{table.path}: {title} needs its unit, such as {title}_ghz")
        return 0 * values
    return values.round(2) if unit == "rad" else values  # so that 3.1416 is 180 degrees


def _nearest(
    frequencies: Sequence[float] | Floats, wanted_hz: float | None, notes: list[str]
) -> float:
    known = np.unique(frequencies)
    span = f"holds {len(known)} frequencies from {known[0] / 1e9:g} to {known[-1] / 1e9:g} GHz"
    if wanted_hz is None:
        if len(known) > 1:
            raise InputError(f"{span}; choose one with frequency_hz=")
        return float(known[0])
    hertz = float(known[np.abs(known - wanted_hz).argmin()])
    if len(known) > 1:
        notes.append(
            f"{span}; {hertz / 1e9:g} GHz is taken, the nearest to {wanted_hz / 1e9:g} GHz"
        )
    if hertz and abs(hertz / wanted_hz - 1) > _NEAR_FREQUENCY:
        notes.append(
            f"the pattern is for {hertz / 1e9:g} GHz, and may be another at {wanted_hz / 1e9:g} GHz"
        )
    return hertz
