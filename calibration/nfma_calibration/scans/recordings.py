"""A scan from SigMF recordings of the sounder's waveform, with an index of their positions."""

from pathlib import Path

import numpy as np

from nfma_calibration.errors import InstrumentError
from nfma_calibration.scans.value import check_size
from nfma_calibration.sounding.estimating import Samples
from nfma_calibration.sounding.sigmf_files import META, files_of, read_sigmf
from nfma_calibration.sounding.waveform import Waveform
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError, naming
from nfma_core.tables import Table

WAVEFORM_FILE = f"waveform{META}"
_OFF_TUNE = 0.5  # of the tones' spacing
_NAMED = 5  # recordings that a warning names


def read_recordings(table: Table, names: list[str]) -> tuple[Floats, Complexes, list[str]]:
    """The frequencies, the traces, and warnings. A recording that gives no trace leaves zeros."""
    folder = Path(table.path).parent
    sent = folder / (_file_names(table, "waveform")[0] or WAVEFORM_FILE)
    if not files_of(sent)[0].exists():
        raise InputError(
            f"{table.path}: needs the waveform that was sent; put {sent.name} and its data beside "
            "it, or name the file in a column waveform"
        )
    waveform = Waveform.load(sent)
    check_size(len(table), len(waveform.frequencies_hz))
    traces = np.zeros((len(table), len(waveform.frequencies_hz)), complex)
    failures, channels = [], set()
    for row, files in enumerate(zip(names, _file_names(table, "reference"), strict=True)):
        with naming(f"{table.path}: line {table.lines[row]}"):
            parts = [one for name in files if name for one in _samples(folder / name, waveform)]
            channels.add(len(parts))
            if len(channels) > 1:
                raise InputError("only some of the recordings have a reference channel")
            length = min(map(len, parts))
            try:
                traces[row] = waveform.trace(np.array([part[:length] for part in parts]))
            except InstrumentError as error:
                failures.append(f"{files[0]}: {error}")
    if len(failures) == len(table):
        raise InputError(f"{table.path}: no recording gives a trace; {failures[0]}")
    more = [f"{len(failures) - _NAMED} more recordings give no trace"] * (len(failures) > _NAMED)
    # Without a reference, nothing says when a recording began.
    traces = np.abs(traces) + 0j if channels == {1} else traces
    return waveform.frequencies_hz, traces, [*failures[:_NAMED], *more]


def _file_names(table: Table, column: str) -> list[str]:
    names = table.texts(column) if table.has(column) else [""] * len(table)
    return [name.replace("\\", "/") for name in names]


def _samples(path: Path, waveform: Waveform) -> Samples:
    found, spacing = read_sigmf(path), np.diff(waveform.frequencies_hz)[0]
    rate, centre = found.sample_rate_hz, found.centre_hz
    if rate and abs(rate / waveform.sample_rate_hz - 1) > 1e-6:
        raise InputError(
            f"{path.name} has {rate / 1e6:.9g} million samples a second, but the waveform "
            f"{waveform.sample_rate_hz / 1e6:.9g}; record at its rate"
        )
    if centre and abs(centre - waveform.centre_hz) > _OFF_TUNE * spacing:
        raise InputError(
            f"{path.name} was tuned to {centre / 1e9:.9g} GHz, but the waveform is for "
            f"{waveform.centre_hz / 1e9:.9g} GHz; tune both radios to that"
        )
    return found.samples
