"""The frequencies at which a response is wanted, and sums of delayed waves over them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from nfma_core.scenario import Band
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ, phasor

# Phasors held at a time. It bounds the memory of a sum and of its gradient, and fits a cache.
_PHASORS_AT_ONCE = 2**19


class Subcarriers(NamedTuple):
    """Frequencies as offsets 2 pi (f - centre) / c, in radians per metre of path."""

    centre_hz: float
    offsets: Tensor  # (F,)
    step: float | None = None  # between neighbours, if they are evenly spaced

    @classmethod
    def across(cls, band: Band, count: int, like: Tensor) -> Self:
        """`count` subcarriers from edge to edge, in the dtype and on the device of `like`."""
        edge = RADIANS_PER_METRE_HZ * (band.stop_hz - band.start_hz) / 2
        offsets = edge * torch.linspace(-1, 1, count, dtype=like.dtype, device=like.device)
        return cls(band.centre_hz, offsets, 2 * edge / max(count - 1, 1))

    @property
    def carrier(self) -> float:
        """The centre's wavenumber, in radians per metre."""
        return RADIANS_PER_METRE_HZ * self.centre_hz

    def parts(self, size: int) -> list[Self]:
        return [self._replace(offsets=part) for part in self.offsets.split(max(1, size))]


def sum_waves(amplitudes: Tensor, lengths: Tensor, subcarriers: Subcarriers) -> Tensor:
    """The sum over l of amplitude_l exp(-j offset length_l): (..., L) twice -> (..., F)."""
    amplitudes, lengths = torch.broadcast_tensors(amplitudes, lengths)
    rows = (part.reshape(-1, lengths.shape[-1]) for part in (amplitudes, lengths))
    sums: Tensor = _Waves.apply(*rows, subcarriers.offsets, subcarriers.step)  # type: ignore[no-untyped-call]
    return sums.reshape(*lengths.shape[:-1], len(subcarriers.offsets))


class _Waves(torch.autograd.Function):
    """Evenly spaced subcarriers are a few coarse ones times a few fine ones.

    So a wave needs 2 sqrt(F) phasors and not F, and the sum is a product of small matrices.
    The gradient makes the phasors again, so none is stored.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(amplitudes: Tensor, lengths: Tensor, offsets: Tensor, step: float | None) -> Tensor:
        return _sums(amplitudes, lengths, offsets, step)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.step = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        amplitudes, lengths, offsets = ctx.saved_tensors
        weights = upstream.conj()
        both = torch.stack([weights, weights * offsets], 1)
        plain, sloped = _weighted_sums(both, lengths, offsets, ctx.step).unbind(1)
        by_offset = None
        if ctx.needs_input_grad[2]:
            turning = _sums(amplitudes * lengths, lengths, offsets, ctx.step)
            by_offset = (weights * turning).imag.sum(0)
        return plain.conj(), (amplitudes * sloped).imag, by_offset, None


def _sums(amplitudes: Tensor, lengths: Tensor, offsets: Tensor, step: float | None) -> Tensor:
    """Over the waves: (R, L) -> (R, F)."""
    parts = [
        torch.cat([(coarse * amplitudes[rows, None]) @ fine for coarse, fine in blocks], 1)
        for rows, blocks in _phasors(lengths, offsets, step)
    ]
    return torch.cat(parts).flatten(1)[:, : len(offsets)]


def _weighted_sums(weights: Tensor, lengths: Tensor, offsets: Tensor, step: float | None) -> Tensor:
    """Over the subcarriers, for each wave and each of W sets of weights: (R, W, F) -> (R, W, L)."""
    coarse_count, fine_count = _factors(len(offsets), step)
    weights = torch.nn.functional.pad(weights, (0, coarse_count * fine_count - len(offsets)))
    weights, parts = weights.unflatten(2, (coarse_count, fine_count)), []
    for rows, blocks in _phasors(lengths, offsets, step):
        total, done = weights.new_zeros(()), 0
        for coarse, fine in blocks:
            some = weights[rows, :, done : done + coarse.shape[1]]
            over_fine = (some.flatten(1, 2) @ fine.mT).unflatten(1, some.shape[1:3])
            total, done = total + (over_fine * coarse[:, None]).sum(2), done + coarse.shape[1]
        parts.append(total)
    return torch.cat(parts)


def _factors(count: int, step: float | None) -> tuple[int, int]:
    fine = 1 if step is None else math.isqrt(count)
    return math.ceil(count / fine), fine


def _phasors(
    lengths: Tensor, offsets: Tensor, step: float | None
) -> Iterator[tuple[slice, Iterator[tuple[Tensor, Tensor]]]]:
    """For some rows at a time, blocks of coarse (R, A, L) and fine (R, L, B) phasors."""
    coarse_count, fine_count = _factors(len(offsets), step)
    waves = lengths.shape[-1]

    def blocks(some: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        one = torch.ones_like(some) + 0j
        if step is None:
            for part in offsets.split(max(1, _PHASORS_AT_ONCE // waves)):
                yield phasor(-part[:, None] * some[:, None]), one[..., None]
        else:
            coarse = _powers(phasor(-offsets[0] * some), -step * fine_count * some, coarse_count)
            yield coarse.transpose(0, 1), _powers(one, -step * some, fine_count).permute(1, 2, 0)

    at_once = max(1, _PHASORS_AT_ONCE // (waves * (coarse_count + fine_count)))
    for first in range(0, max(len(lengths), 1), at_once):
        rows = slice(first, first + at_once)
        yield rows, blocks(lengths[rows])


def _powers(first: Tensor, angle: Tensor, count: int) -> Tensor:
    """first exp(j n angle) for n below `count`, along a new first axis, by repeated doubling."""
    powers = first[None]
    while (done := len(powers)) < count:
        powers = torch.cat([powers, powers[: count - done] * phasor(done * angle)])
    return powers
