"""Read one transmission from a Touchstone file."""

import re

import numpy as np

from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError
from nfma_core.text import FilePath
from nfma_core.touchstone import read_matrices

NAME = re.compile(r"\.([ghsyz]\d+p|ts)", re.IGNORECASE)  # a file's suffix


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
