"""Checks of the plain numbers that callers pass: seeds, counts and tolerances."""

import math
import numbers

import torch

from nfma_core.errors import InputError
from nfma_core.methods import MAX_EFFORT, MIN_EFFORT


def seeded(seed: int) -> torch.Generator:
    """Random numbers of our own, so that the caller's global seed is left alone."""
    if not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return torch.Generator().manual_seed(int(seed))


def check_effort(effort: float) -> None:
    if not isinstance(effort, numbers.Real) or not MIN_EFFORT <= effort <= MAX_EFFORT:
        raise InputError(f"effort must be from {MIN_EFFORT:g} to {MAX_EFFORT:g}, not {effort!r}")


def check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")


def check_not_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise InputError(f"{name} must be finite and not negative, not {value!r}")
