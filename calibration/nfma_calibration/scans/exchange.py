"""Read other people's scans: CSV tables, indexes of Touchstone or SigMF files, and arrays."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nfma_calibration.scans import array_files, journal, powers, touchstone
from nfma_calibration.scans.journal import is_journal
from nfma_calibration.scans.plane import AXES, plane_in
from nfma_calibration.scans.powers import LEVELS, MAGNITUDES
from nfma_calibration.scans.recordings import read_recordings
from nfma_calibration.scans.value import (
    ScanData,
    band_text,
    check_size,
    is_constant,
    same_frequencies,
    site_text,
)
from nfma_calibration.scans.wide_tables import is_wide, read_wide
from nfma_calibration.sounding import sigmf_files
from nfma_calibration.waves import Complexes, Floats, Indices, polar
from nfma_core.errors import InputError, naming
from nfma_core.tables import Table, names_in, read_table
from nfma_core.touchstone import read_matrices
from nfma_core.units import ANGLE, FREQUENCY, PLAIN, unit_of

_FREQUENCIES = ("frequency", "freq", "f")
_REALS = ("re", "real", "s21_re", "s21_real", "re_s21")
_PHASES = ("phase", "angle", "s21", "s21_phase")
_OF_A_PHASE = {"phase", "phases", "ph", "angle", "ang", "arg", "deg", "rad", "re", "im", "imag"}


def read_foreign(path: Path) -> ScanData:
    if touchstone.NAME.fullmatch(path.suffix):
        touchstone.read_touchstone(path)
        raise InputError(
            f"{path}: a Touchstone file holds one site and no position; "
            "give a CSV index with the columns file, y_mm, z_mm"
        )
    if path.suffix.lower() in sigmf_files.SUFFIXES:
        raise InputError(
            f"{path}: a SigMF recording holds one site and no position; "
            "give a CSV index with the columns file, y_mm, z_mm"
        )
    if path.suffix.lower() in array_files.SUFFIXES:
        return array_files.read_arrays(path)
    table = read_table(_index_of(path) if path.is_dir() else path, ["y", "z"], _is_scan_header)
    plane, antennas = plane_in(table), antenna_column(table)
    rows = np.arange(len(table))
    assumed: tuple[str, ...] = ()
    failures: list[str] = []
    # Beside the columns of a long table or an index, a title like "ch1" names no frequency.
    if is_wide(table.written) and {"file", *_REALS, *powers.NAMES, *MAGNITUDES}.isdisjoint(
        table.header
    ):
        frequencies, traces, assumed = read_wide(table)
        _refuse_repeated_sites(table, plane.sites, antennas)
    elif table.has("file") and not _named(table, _FREQUENCIES, FREQUENCY):
        names = [name.replace("\\", "/") for name in table.texts("file")]
        if sigmf_files.is_recording(Path(table.path).parent / names[0]):
            frequencies, traces, failures = read_recordings(table, names)
        else:
            frequencies, traces = _indexed_files(table, names)
    else:
        assumed = (powers.NO_FREQUENCY,) * _is_one_reading(table)
        rows, frequencies, traces = _rows_by_site(table, plane.sites, antennas)
    with naming(table.path):
        scan = ScanData(
            frequencies,
            plane.sites[rows],
            traces,
            antennas=antennas[rows],
            simulated=table.has("simulated") and bool(table.numbers("simulated").any()),
            warnings=(*plane.warnings(frequencies), *failures),
            notes=(*plane.notes, *assumed),
            repeats="all but one phase" if _has_own_phases(table) else None,
        )
    scan._lines = rows
    return scan


def _has_own_phases(table: Table) -> bool:
    return table.has("phase_repeats") and not table.numbers("phase_repeats").all()


def read_trace_or_scan(path: Path) -> ScanData:
    """A scan as it was measured, or traces with no position, which are put at the origin."""
    if touchstone.NAME.fullmatch(path.suffix):
        frequencies, trace = touchstone.read_touchstone(path)
        with naming(path):
            return ScanData(frequencies, [[0, 0]], [trace])
    if not (path.is_dir() or path.suffix.lower() in array_files.SUFFIXES or is_journal(path)):
        table = read_table(path, ["frequency"], _names_data)
        if not _is_scan_header(table.written):
            sites, antennas = np.zeros((len(table), 2)), antenna_column(table)
            rows, frequencies, traces = _rows_by_site(table, sites, antennas)
            with naming(path):
                return ScanData(frequencies, sites[rows], traces, antennas=antennas[rows])
    return (
        journal.read(path).to_scan(remove_drift=False) if is_journal(path) else read_foreign(path)
    )


def _names_data(header: list[str]) -> bool:
    known = {"file", "power", *_FREQUENCIES, *powers.NAMES}
    return not known.isdisjoint(names_in(header)) or is_wide(header)


def _is_scan_header(header: list[str]) -> bool:
    return len(names_in(header) & set(AXES)) >= 2 and _names_data(header)


def _index_of(folder: Path) -> Path:
    names = sorted(entry.name for entry in folder.iterdir())
    for name in names:
        if name.lower() == "index.csv":
            return folder / name
    files = [name for name in names if touchstone.NAME.fullmatch(Path(name).suffix)]
    raise InputError(
        f"{folder}: has no index.csv to say where each of its files was measured; write one "
        f"with the header 'file,y_mm,z_mm' and a row for each file, such as "
        f"'{next(iter(files), 'site-1.s2p')},-10.5,20', or give another index by its name"
    )


def antenna_column(table: Table) -> Indices:
    """Each row's antenna, from 0; tables count from 1."""
    if not table.has("antenna"):
        return np.zeros(len(table), dtype=np.intp)
    values = table.numbers("antenna")
    for row in np.flatnonzero((values < 1) | (values > 1e6) | (values % 1 != 0))[:1]:
        raise InputError(f"{table.path}: line {table.lines[row]}: number the antennas from 1")
    return values.astype(np.intp) - 1


def _named(table: Table, names: Iterable[str], units: Mapping[str, float] = PLAIN) -> str | None:
    return next((name for name in names if table.has(name, units)), None)


def _power_column(table: Table) -> str | None:
    """None if any column may hold a phase, which must not be dropped in silence."""
    words = {
        word for title in table.header if title != "phase_repeats" for word in title.split("_")
    }
    return None if words & _OF_A_PHASE else _named(table, powers.NAMES)


def _is_one_reading(table: Table) -> bool:
    """Whether it is a power meter's, with nothing that may be a frequency."""
    has_unit = any(unit_of(title) in FREQUENCY for title in table.header)
    is_named = has_unit or not names_in(table.written).isdisjoint(_FREQUENCIES)
    return bool(_power_column(table)) and not is_named


def _values(table: Table) -> Complexes:
    real = _named(table, _REALS)
    imaginary = _named(table, ("im", "imag", "imaginary", "s21_im", "s21_imag", "im_s21"))
    if real and imaginary:
        return np.asarray(table.numbers(real) + 1j * table.numbers(imaginary))
    level = _named(table, LEVELS)
    linear = _named(table, MAGNITUDES[:3])
    phase = _named(table, _PHASES, ANGLE)
    if name := _power_column(table):
        sizes = powers.magnitudes(name, written := table.numbers(name))
        for row in np.flatnonzero(np.isnan(sizes))[:1]:
            raise InputError(
                f"{table.path}: line {table.lines[row]}: {written[row]:g} is no {name}; "
                "a column in decibels is named power_dbm or magnitude_db"
            )
        return sizes.astype(complex)
    if not ((level or linear) and (phase or table.has("deg"))):
        raise InputError(
            f"{table.path}: needs the columns re and im, or magnitude_db and phase_deg; "
            "or, for power alone, one of power_dbm, power_mw and magnitude_db"
        )
    radians = table.numbers(phase, ANGLE) if phase else np.radians(table.numbers("deg"))
    magnitudes = table.numbers(level or str(linear))
    for row in np.flatnonzero(magnitudes > 1000 if level else magnitudes < 0)[:1]:
        raise InputError(
            f"{table.path}: line {table.lines[row]}: {magnitudes[row]:g} is no magnitude; "
            "a column in decibels is named magnitude_db"
        )
    return polar(magnitudes, radians, decibels=bool(level))


def _rows_by_site(
    table: Table, sites: Floats, antennas: Indices
) -> tuple[Indices, Floats, Complexes]:
    """The first row of each site, in sorted order, and the rows arranged as (N, F)."""
    column = _named(table, _FREQUENCIES, FREQUENCY) or "frequency"
    values, hertz = _values(table), np.full(len(table), powers.NO_FREQUENCY_HZ)
    hertz = hertz if _is_one_reading(table) else table.numbers(column, FREQUENCY)
    visits = [table.numbers("visit")] if table.has("visit") else []
    site = np.zeros(len(table), dtype=np.intp)
    for key in (*visits, antennas, *sites.round(9).T[::-1]):
        labels = np.unique(key, return_inverse=True)[1]
        _, rows, site = np.unique(site * len(table) + labels, True, True)
    frequencies, frequency, shared_by = np.unique(hertz.round(), False, True, True)

    def place(row: Any) -> str:
        return f"the site {site_text(sites[row])}"

    cell = site * len(frequencies) + frequency
    order = np.argsort(cell, kind="stable")
    for repeat in np.flatnonzero(np.diff(cell[order]) == 0)[:1]:
        first, second = order[repeat : repeat + 2]
        raise InputError(
            f"{table.path}: lines {table.lines[first]} and {table.lines[second]} both hold "
            f"{place(first)} at {hertz[first] / 1e9:.9g} GHz; keep one, or if a spreadsheet "
            "rounded the frequencies, save them with all digits"
        )
    if missing := len(rows) * len(frequencies) - len(table):
        rarest = shared_by.argmin()
        if shared_by[rarest] <= len(rows) / 2:
            row = (frequency == rarest).argmax()
            raise InputError(
                f"{table.path}: the frequency grids differ: line {table.lines[row]} has "
                f"{hertz[row] / 1e9:.12g} GHz at {place(row)}, which "
                f"{len(rows) - shared_by[rarest]} of {len(rows)} sites lack; use one grid for all"
            )
        short = np.bincount(site).argmin()
        lacking = np.setdiff1d(frequencies, frequencies[frequency[site == short]])
        raise InputError(
            f"{table.path}: {missing} point{'s are' if missing > 1 else ' is'} missing, such as "
            f"{place(rows[short])} at {lacking[0] / 1e9:.9g} GHz; add the rows or remove the site"
        )
    return rows, frequencies, values[order].reshape(len(rows), -1)


def _refuse_repeated_sites(table: Table, sites: Floats, antennas: Indices) -> None:
    visits = [table.numbers("visit")] if table.has("visit") else []
    seen: dict[tuple[float, ...], int] = {}
    keys = np.column_stack([sites.round(9), antennas, *visits]).tolist()
    for line, site, key in zip(table.lines, sites, keys, strict=True):
        if (other := seen.setdefault(tuple(key), line)) != line:
            raise InputError(
                f"{table.path}: lines {other} and {line} both hold the site {site_text(site)}; "
                "keep one plane, or number repeats in a column visit"
            )


def _indexed_files(table: Table, names: list[str]) -> tuple[Floats, Complexes]:
    parameters = table.texts("parameter") if table.has("parameter") else [""] * len(table)
    grid = np.empty(0)
    traces: list[Complexes] = []
    seen: dict[tuple[str, str], int] = {}
    for line, name, parameter in zip(table.lines, names, parameters, strict=True):
        with naming(f"{table.path}: line {line}"):
            parameter = parameter.upper() or "S21"
            if not name:
                raise InputError("the file's name is missing")
            if (other := seen.setdefault((name, parameter), line)) != line:
                raise InputError(f"{name} stands in line {other} too; give each site its own file")
            frequencies, trace = touchstone.read_touchstone(
                Path(table.path).parent / name, parameter=parameter
            )
            if not traces:
                grid = frequencies
                check_size(len(table), len(grid))
            if not same_frequencies(frequencies, grid):
                raise InputError(
                    f"the frequency grids differ: {name} has {band_text(frequencies)}, "
                    f"{names[0]} has {band_text(grid)}; use one grid for all"
                )
            traces.append(trace)
    if is_constant(np.array(traces)):
        _refuse_filler(table, names, parameters[0].upper() or "S21")
    return grid, np.array(traces)


def _refuse_filler(table: Table, names: list[str], parameter: str) -> None:
    """An analyser fills in what it did not measure, so look for what it did."""
    folder = Path(table.path).parent
    one, other = (read_matrices(folder / names[at])[1] for at in (0, -1))
    both = np.concatenate([one, other]) if one.shape == other.shape else one
    varying = (np.argwhere((both != both[0]).any(0)) + 1).tolist()
    through = [touchstone.parameter_name(*ports) for ports in varying if ports[0] != ports[1]]
    problem = f"{table.path}: {parameter} is the same everywhere, so it was not measured"
    if through:
        raise InputError(
            f"{problem}; what varies is {', '.join(through[:6])}. Add a column named parameter "
            f"to the index, with {through[0]} in each row"
        )
    if varying:
        raise InputError(f"{problem}; only {touchstone.parameter_name(*varying[0])} varies")
