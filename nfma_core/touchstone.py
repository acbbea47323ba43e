"""Read the S-parameters of a Touchstone file."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from nfma_core.errors import InputError
from nfma_core.rooms.paths import Complexes, Floats
from nfma_core.text import FilePath, read_text

MAX_PORTS = 99
# The choices of the option line, each with its default first.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))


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
