"""The frequencies at which a response is wanted, and sums of delayed waves over them."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from nfma_core.scenario import Band
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ, phasor
from nfma_torch.tensors import in_chunks


class Subcarriers(NamedTuple):
    """Frequencies as offsets 2 pi (f - centre) / c, in radians per metre of path."""

    centre_hz: float
    offsets: Tensor  # (F,)
    step: float | None = None  # between neighbours, if they are evenly spaced

    @classmethod
    def across(cls, band: Band, count: int, like: Tensor, fraction: float = 1.0) -> Self:
        """`count` of them over this `fraction` of the band, in the dtype and device of `like`."""
        edge = fraction * RADIANS_PER_METRE_HZ * (band.stop_hz - band.start_hz) / 2
        offsets = edge * torch.linspace(-1, 1, count, dtype=like.dtype, device=like.device)
        return cls(band.centre_hz, offsets, 2 * edge / max(count - 1, 1))

    @property
    def carrier(self) -> float:
        """The centre's wavenumber, in radians per metre."""
        return RADIANS_PER_METRE_HZ * self.centre_hz


def sum_waves(amplitudes: Tensor, lengths: Tensor, subcarriers: Subcarriers) -> Tensor:
    """The sum over l of amplitude_l exp(-j offset length_l): (..., L) twice -> (..., F).

    Each evenly spaced offset is a coarse one plus a fine one. So a wave needs 2 sqrt(F) phasors
    and not F, and the sum is a product of small matrices.
    """
    offsets = subcarriers.offsets
    stride = 1 if subcarriers.step is None else math.isqrt(len(offsets))
    coarse, fine = offsets[::stride, None], (subcarriers.step or 0) * torch.arange(stride).double()
    fine = fine.to(offsets)

    def sums(amplitudes: Tensor, lengths: Tensor) -> Tensor:
        left = amplitudes[:, None] * phasor(-coarse * lengths[:, None])
        return (left @ phasor(-fine * lengths[..., None])).flatten(1)[:, : len(offsets)]

    amplitudes, lengths = torch.broadcast_tensors(amplitudes, lengths)
    rows = (part.reshape(-1, lengths.shape[-1]) for part in (amplitudes, lengths))
    size = lengths.shape[-1] * (len(coarse) + stride)
    return in_chunks(sums, *rows, size=size).reshape(*lengths.shape[:-1], len(offsets))
