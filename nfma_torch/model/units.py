"""Notice arguments in the wrong unit or shape, or in a dtype that cannot hold them.

A scenario refuses such values. The physics functions take any number, so they only warn.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import MAX_DELAY_S, MIN_FREQUENCY_HZ
from nfma_torch.tensors import TensorLike, extremes, is_half
from nfma_torch.warning import warn


def check_hertz(value: TensorLike, name: str) -> None:
    if isinstance(value, Tensor) and value.dtype == torch.float16:
        ends = extremes(value)
        if ends is None or ends[1] == torch.inf:
            raise InputError(
                f"{name} is float16, which ends at 65,504 Hz; keep it in float32 or float64"
            )
    _check_digits(value, name)
    if (ends := extremes(value)) and 0 < ends[1] < MIN_FREQUENCY_HZ:
        warn(f"{name} is below 1 MHz; if you meant GHz, multiply by 1e9, or by 1e6 for MHz")


def check_delays(value: TensorLike) -> None:
    _check_digits(value, "cable_delays_s")
    if (ends := extremes(value)) and max(-ends[0], ends[1]) > MAX_DELAY_S:
        warn("cable_delays_s stands for kilometres of cable; if you meant ns, multiply by 1e-9")


def check_path_values(given: Mapping[str, TensorLike]) -> None:
    """Refuse what no path can have. Plane waves are infinitely far, and padding has no gain."""
    for name, value in given.items():
        _check_digits(value, name)
        low, high = extremes(value) or (1e-9, 1e-9)
        if name == "distance_m" and not low > 0:
            raise InputError(f"distance_m must be positive, not {low:g}; use inf for a plane wave")
        if not (low > -math.inf or name == "gain_db") or not (
            high < math.inf or name == "distance_m"
        ):
            raise InputError(f"{name} holds NaN or infinity; pad with a gain_db of -inf instead")
        if name == "delay_s" and max(-low, high) > MAX_DELAY_S:
            warn("delay_s stands for kilometres of path; if you meant ns, multiply by 1e-9")


def warn_if_unpaired(layouts: Sequence[int], other: Sequence[int], name: str) -> None:
    """For batch shapes (N,) and (N, K): the users' axis pushes the two N apart."""
    if not torch.compiler.is_compiling() and math.prod(layouts) > 1 and other[:-1] == layouts:
        warn(
            f"{name} have one more batch axis than the positions, so every layout is crossed with "
            "all of them; to pair them, give positions[..., None, :, :], or use "
            "evaluate(scenario, positions, paths=paths)"
        )


def _check_digits(value: TensorLike, name: str) -> None:
    if is_half(value):
        warn(
            f"{name} is in half precision, whose rounding can turn phases by tens of degrees; "
            "keep it in float32 or float64"
        )
