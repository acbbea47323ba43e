"""Warnings that a result may not be what it seems."""

import warnings
from inspect import currentframe
from pathlib import Path

import torch

from nfma_core.errors import NfmaWarning as NfmaWarning

_LIBRARIES = (Path(__file__).parent, Path(torch.__file__).parent)


def warn(message: str) -> None:
    """Warn from the caller's own line, however many layers and decorators lie between.

    Python shows each text once for each line, so a message for a training loop holds no figure
    that changes from call to call.
    """
    if torch.compiler.is_compiling():  # it would break the caller's graph
        return
    frame, level = currentframe(), 1
    while frame and any(map(Path(frame.f_code.co_filename).is_relative_to, _LIBRARIES)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NfmaWarning, stacklevel=level)
