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
NAME = re.compile(r"\.([ghsyz]\d+p|ts)", re.IGNORECASE)  # a file's suffix

# The choices of the option line, each with its default first.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))


def ports_of(parameter: str) -> tuple[int, int]:
    """The receiving and the driven port of a name like S21, or S12_1 past nine ports."""
    found = re.fullmatch(r"S(?:([1-9])([1-9])|([1-9]\d?)_([1-9]\d?))", parameter.strip().upper())
    ports = [int(port) for port in found.groups() if port] if found else [0, 0]
    if ports[0] == ports[1]:
        raise InputError(f"{parameter!r} is not a transmission parameter; write one like S21")
    return ports[0], ports[1]


def read_touchstone(path: FilePath, *, parameter: str = "S21") -> tuple[Floats, Complexes]:
    """Read one transmission from a Touchstone 1 or 2 file.

    Args:
        path: A file of two ports or more.
        parameter: Such as "S21", or "S12_1" past nine ports.

    Returns:
        The frequencies in Hz and the complex transmission, each of shape (F,).

    Example:
        >>> import nfma_calibration as rf
        >>> rf.Scan([1e9], [[0, 0]], [[0.5j]]).to_touchstone("sites")
        >>> frequencies_hz, s21 = rf.read_touchstone("sites/site-00001.s2p")
        >>> s21.tolist()
        [0.5j]
    """
    receiver, source = ports_of(parameter)
    frequencies, matrices = read_matrices(path)
    if max(receiver, source) > matrices.shape[1]:
        raise InputError(f"{path}: has {matrices.shape[1]} ports, so no {parameter}")
    trace = matrices[:, receiver - 1, source - 1]
    if not (np.isfinite(trace).all() and np.isfinite(frequencies).all()):
        raise InputError(f"{path}: holds a value that is not a finite number")
    return frequencies, trace


def parameter_name(receiver: int, source: int) -> str:
    return f"S{receiver}{'_' * (max(receiver, source) > 9)}{source}"


def read_matrices(path: FilePath) -> tuple[Floats, Complexes]:
    """The frequencies in Hz (F,) and the S-parameters (F, ports, ports)."""
    # Not skrf.Network(path), which first tries to unpickle the file.
    from skrf.io.touchstone import Touchstone

    content = _canonical(read_text(path), path)
    counts = re.findall(r"\[number of ports\]\s*(\d{1,99})", content)
    if any(int(n) > MAX_PORTS for n in counts + re.findall(r"\d+", Path(path).suffix)):
        raise InputError(f"{path}: more than the limit of {MAX_PORTS} ports")
    text = io.StringIO(content)
    text.name = Path(path).name
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(text)
    except Exception as error:  # the reader lets through whatever its parsing raises
        hint = "it may be cut short, or its name may give the wrong number of ports"
        if re.search(r"\d,\d", content):
            hint = "write numbers with a decimal point, and separate them by spaces"
        raise InputError(f"{path}: not readable as Touchstone ({error!s:.100}); {hint}") from None
    if file.rank == 1:
        raise InputError(
            f"{path}: a one-port file has no transmission; save S21 in a two-port file (.s2p)"
        )
    if not len(file.f) or file.frequency_nb not in (None, len(file.f)):
        raise InputError(f"{path}: has only {len(file.f)} frequencies; it may be cut short")
    if file.s_flat.shape[1] not in (file.rank**2, file.rank * (file.rank + 1) // 2):
        raise InputError(f"{path}: has too few numbers for {file.rank} ports")
    # After a falling frequency, the reader takes the rest for noise data, of five columns.
    if (np.diff(file.f) <= 0).any() or (file.noise is not None and file.noise.shape[1] != 5):
        raise InputError(f"{path}: its frequencies must rise from line to line")
    return file.f, file.s


def _canonical(content: str, path: FilePath) -> str:
    """The same network, in the one spelling that scikit-rf reads correctly."""
    # It takes comments that begin with "Gamma" or "Port Impedance" for data.
    text = re.sub(r"!.*", "", content).lower()
    text = re.sub(r"\[(.*?)\]", lambda found: f"[{' '.join(found[1].split())}] ", text)
    text = re.sub(r"(?s)\[begin information\].*?(\[end information\]|$)|\[end\].*", "", text)
    text = re.sub(r"\[version\]\s*2(\.\d+)?", "[version] 2.0", text)
    # A triangle has no order, and with 21_12 the reader leaves half of the matrix unset.
    if triangle := re.search(r"\[matrix format\]\s*(lower|upper)", text):
        text = text.replace(triangle[0], f"{triangle[0]}\n[two-port data order] 12_21")
        text = text.replace("21_12", "12_21")
    found = re.search(r"(?m)^[ \t]*#(.*)", text)
    if not found:  # the reader would assume GHz and degrees
        raise InputError(f"{path}: has no option line like '# Hz S RI R 50'; is it Touchstone?")
    options = _option_line(found[1], "[version] 2.0" in text, path)
    return (text[: found.start()] + options + text[found.end() :]).lstrip()


def _option_line(line: str, version_2: bool, path: FilePath) -> str:
    """Every option in its place; a file may leave any out and give the rest in any order."""
    resistance = re.search(r"\br((?:\s*[(\d.][-+\d.ej()]*)+)", line)
    words = (line.replace(resistance[0], " ") if resistance else line).split()
    chosen = [next((word for word in words if word in kind), kind[0]) for kind in _OPTIONS]
    if unknown := [word for word in words if word not in chosen]:
        raise InputError(
            f"{path}: cannot place {unknown[0]!r:.40} in the option line; "
            "write it like '# Hz S RI R 50'"
        )
    # Version 1 gives Y, Z, G and H normalised, and the reader scales only Z back correctly.
    ohms = "1" if chosen[1] != "s" and not version_2 else resistance[1] if resistance else "50"
    return f"# {' '.join(chosen)} r {ohms}"
