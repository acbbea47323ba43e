"""The first step of the model: a channel gives the response of a lone antenna at any point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_torch.model.subcarriers import Subcarriers

# Positions (U, S, ..., M, 2) and phase shifts (U, S, ..., K, M) -> the fields of `fields_of`.
ArrayFactor = Callable[[Tensor, Tensor], Tensor]


class ChannelModel(ABC):
    """The channels of K users. Batch axes stand before the users', and broadcast with layouts'."""

    batch_shape: tuple[int, ...] = ()
    # Numbers that are held for each point, beside its response. Callers size their chunks by it.
    work_per_point: int = 1
    # About the strongest user's power at an ordinary point.
    power: float = 1.0

    @abstractmethod
    def response(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """Points (..., N, 2) -> complex (..., K, F, N), in the points' precision."""

    def array_factor(
        self, subcarriers: Subcarriers, box: Sequence[float], interference: bool
    ) -> ArrayFactor | None:
        """A faster way to the fields of antennas inside `box`, to about four digits, if any."""
        return None

    def turned(self, rotation: Tensor) -> "ChannelModel":
        """The channel in the axes of an array that is turned by `rotation` (..., 3, 3)."""
        raise InputError("a channel function knows no turn; remove array.turn, or give paths")

    def delay_spread_m(self, box: Sequence[float]) -> float | None:
        """The longest that a wave of note lags another anywhere in `box`, as a length.

        None if it is not known. The response is then asked for on the subcarriers alone.
        """
        return None


def fields_of(response: Tensor, weights: Tensor, interference: bool) -> Tensor:
    """Each beam's sum over the antennas: (..., K, F, M) and (..., K, 1 or F, M) -> (..., K, R, F).

    With `interference`, each beam reaches all R = K users. Otherwise R = 1, its own user.
    """
    if interference:
        return torch.einsum("...rfm,...kfm->...krf", response, weights)
    if weights.shape[-2] == 1 and weights.numel() > response[..., 0, :].numel():
        # Many sets of phases on one response are a product of matrices, which is far faster.
        return torch.einsum("...fm,...rm->...rf", response, weights)
    return (response * weights).sum(-1)[..., None, :]
