"""Read one transmission from a Touchstone file."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError
from nfma_core.text import FilePath, read_text

MAX_PORTS = 99


def ports_of(parameter: str) -> tuple[int, int]:
    """The receiving and the driven port of a name like S21, or S12_1 past nine ports."""
    found = re.fullmatch(r"S(?:([1-9])([1-9])|([1-9]\d?)_([1-9]\d?))", parameter.strip().upper())
    ports = [int(port) for port in found.groups() if port] if found else [0, 0]
    if ports[0] == ports[1]:
        raise InputError(f"{parameter!r} is not a transmission parameter; write one like S21")
    return ports[0], ports[1]


def read_touchstone(path: FilePath, *, parameter: str = "S21") -> tuple[Floats, Complexes]:
    """The frequencies in Hz and one transmission of a Touchstone 1 or 2 file."""
    # Not skrf.Network(path), which first tries to unpickle the file.
    from skrf.io.touchstone import Touchstone

    (receiver, source), content = ports_of(parameter), read_text(path)
    counts = re.findall(r"(?im)^[ \t]*\[number of ports\]\s*(\d{1,99})", content)
    if any(int(n) > MAX_PORTS for n in counts + re.findall(r"\d+", Path(path).suffix)):
        raise InputError(f"{path}: more than the limit of {MAX_PORTS} ports")
    if not re.search(r"(?m)^[ \t]*#", content):  # the reader would assume GHz and degrees
        raise InputError(f"{path}: has no option line like '# Hz S RI R 50'; is it Touchstone?")
    text = io.StringIO(content)
    text.name = Path(path).name
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(text)
    except Exception as error:  # the reader lets through whatever its parsing raises
        hint = "it may be cut short, or its name may give the wrong number of ports"
        if re.search(r"(?m)^[^!\n]*\d,\d", content):
            hint = "write numbers with a decimal point, and separate them by spaces"
        raise InputError(f"{path}: not readable as Touchstone ({error!s:.100}); {hint}") from None
    if file.rank == 1:
        raise InputError(
            f"{path}: a one-port file has no transmission; save S21 in a two-port file (.s2p)"
        )
    if max(receiver, source) > file.rank:
        raise InputError(f"{path}: has {file.rank} ports, so no {parameter}")
    if not len(file.f) or file.frequency_nb not in (None, len(file.f)):
        raise InputError(f"{path}: has only {len(file.f)} frequencies; it may be cut short")
    if file.s_flat.shape[1] not in (file.rank**2, file.rank * (file.rank + 1) // 2):
        raise InputError(f"{path}: has too few numbers for {file.rank} ports")
    # After a falling frequency, the reader takes the rest for noise data, of five columns.
    if (np.diff(file.f) <= 0).any() or (file.noise is not None and file.noise.shape[1] != 5):
        raise InputError(f"{path}: its frequencies must rise from line to line")
    trace = file.s[:, receiver - 1, source - 1]
    if not (np.isfinite(trace).all() and np.isfinite(file.f).all()):
        raise InputError(f"{path}: holds a value that is not a finite number")
    return file.f, trace
