"""The last step of the model: an objective turns powers into terms whose minimum counts."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from nfma_core.scenario import Objective

# Where a line from the origin touches log(1 + x^2), which is concave from there on.
_TANGENT = 1.9802913004322


class ObjectiveModel(ABC):
    counts_interference = False
    noise = 0.0

    @abstractmethod
    def terms(self, signal: Tensor, interference: Tensor | None) -> Tensor:
        """Each user's powers over the whole band (..., K, F) -> (..., T)."""

    def at_most(self, mean_powers: Tensor) -> Tensor:
        """The objective cannot pass this, given each user's mean power over the band (..., K).

        That holds while the terms are concave in the power.
        """
        return self.terms(mean_powers[..., None], None).amin(-1)


class MinGain(ObjectiveModel):
    def terms(self, signal: Tensor, interference: Tensor | None) -> Tensor:
        return signal.clamp_min(1e-36).sqrt().flatten(-2)  # the slope at a null is infinite


class MinRate(ObjectiveModel):
    counts_interference = True

    def __init__(self, snr_db: float) -> None:
        self.noise = 10 ** (-snr_db / 10)

    def terms(self, signal: Tensor, interference: Tensor | None) -> Tensor:
        sinr = signal / (self.noise if interference is None else interference + self.noise)
        return sinr.log1p().mean(-1) / math.log(2)


class SumRate(MinRate):
    def terms(self, signal: Tensor, interference: Tensor | None) -> Tensor:
        return super().terms(signal, interference).sum(-1, keepdim=True)


class Capacity(SumRate):
    """The sum rate of one user's streams, of which there are at most as many as `antennas`."""

    def __init__(self, snr_db: float, antennas: int) -> None:
        super().__init__(snr_db)
        self._antennas = antennas

    def at_most(self, mean_powers: Tensor) -> Tensor:
        """From the power at each of the user's antennas.

        With the power P, the sum T of the N eigenvalues and each stream's SNR x_i^2, Cauchy and
        Schwarz give sum x_i <= sqrt(P T). So the capacity is at most N g(sqrt(P T) / N), where g is
        the concave hull of log2(1 + x^2).
        """
        count = mean_powers.shape[-1]
        streams = min(count, self._antennas)
        amplitude = (count * mean_powers.sum(-1) / self.noise).sqrt() / streams
        each = amplitude.clamp_min(_TANGENT).square().log1p() * (amplitude / _TANGENT).clamp_max(1)
        return streams * each / math.log(2)


def objective_of(section: Objective, antennas: int, users: int) -> ObjectiveModel:
    if section.kind == "min-gain":
        return MinGain()
    snr_db = section.snr_db or 0
    if section.transmit_snr_db is not None:
        snr_db = section.transmit_snr_db + 10 * math.log10(antennas / users)
    if section.kind == "capacity":
        return Capacity(snr_db, antennas)
    return {"min-rate": MinRate, "sum-rate": SumRate}[section.kind](snr_db)
