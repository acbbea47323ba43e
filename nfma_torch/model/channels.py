"""The first step of the model: a channel turns positions into a response.

An antenna's response depends on its own position alone, so the search can tabulate it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_torch.model.subcarriers import Subcarriers

# Points (..., N, 2) and weights (..., K, 1, N) -> fields, as `fields_of` gives them.
Steerer = Callable[[Tensor, Tensor], Tensor]


class ChannelModel(ABC):
    """The channels of K users. A batch of them has the shape (U, 1), before the users' axis."""

    # Numbers that are held for each point, beside its response. Callers size their batches by it.
    work_per_point: int = 1
    # About the strongest user's power at an ordinary point.
    power: float = 1.0

    @abstractmethod
    def response(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """Points (..., N, 2) -> complex (..., K, F, N), in the points' precision."""

    def steerer(
        self, subcarriers: Subcarriers, box: Sequence[float], interference: bool
    ) -> Steerer:
        """The fields of antennas inside `box`, to about four digits, as fast as can be."""
        return lambda points, weights: fields_of(
            self.response(points, subcarriers), weights, interference
        )

    def turned(self, rotation: Tensor) -> "ChannelModel":
        """The channel in the axes of an array that is turned by `rotation` (..., 3, 3)."""
        raise InputError("a channel function knows no turn; remove array.turn, or give paths")

    def echo_length_m(self, box: Sequence[float]) -> float | None:
        """The longest that a wave of note lags another, anywhere in `box`.

        None if it is not known. The response is then asked for on the subcarriers alone.
        """
        return None


def fields_of(response: Tensor, weights: Tensor, interference: bool) -> Tensor:
    """Each beam's sum over the antennas: (..., K, F, N) and (..., K, 1 or F, N) -> (..., K, U, F).

    If `interference`, U = K and a beam is heard by every user. Otherwise U = 1, its own user.
    """
    if interference:
        return torch.einsum("...ufn,...kfn->...kuf", response, weights)
    return torch.einsum("...kfn,...kfn->...kf", response, weights)[..., None, :]


def shares_of(response: Tensor, weights: Tensor, interference: bool) -> Tensor:
    """The terms of the sum in `fields_of`: (..., K or 1, U, F, N)."""
    if interference:
        return response[..., None, :, :, :] * weights[..., None, :, :]
    return (response * weights)[..., None, :, :]
