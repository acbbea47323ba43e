"""The last step of the model: an objective turns powers into terms whose minimum counts."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from nfma_core.scenario import Objective


class ObjectiveModel(ABC):
    # Whether the other users' beams matter to a user.
    counts_interference = False
    noise = 0.0

    @abstractmethod
    def gains_or_rates(self, own: Tensor, leaked: Tensor | None) -> Tensor:
        """What each user gets on each subcarrier, from its powers: (..., K, F) -> (..., K, F)."""

    @abstractmethod
    def terms(self, gains_or_rates: Tensor) -> Tensor:
        """The whole band's gains_or_rates (..., K, F) -> (..., T)."""

    def at_most(self, mean_powers: Tensor) -> Tensor:
        """The objective cannot pass this, given each user's mean power over the band (..., K).

        That holds while gains_or_rates are concave in the power, and terms in the gains_or_rates.
        """
        return self.terms(self.gains_or_rates(mean_powers[..., None], None)).amin(-1)


class MinGain(ObjectiveModel):
    def gains_or_rates(self, own: Tensor, leaked: Tensor | None) -> Tensor:
        return own.clamp_min(1e-36).sqrt()  # the slope at a null is infinite

    def terms(self, gains_or_rates: Tensor) -> Tensor:
        return gains_or_rates.flatten(-2)


class MinRate(ObjectiveModel):
    counts_interference = True

    def __init__(self, snr_db: float) -> None:
        self.noise = 10 ** (-snr_db / 10)

    def gains_or_rates(self, own: Tensor, leaked: Tensor | None) -> Tensor:
        return (own / (self.noise if leaked is None else leaked + self.noise)).log1p() / math.log(2)

    def terms(self, gains_or_rates: Tensor) -> Tensor:
        return gains_or_rates.mean(-1)


class SumRate(MinRate):
    def terms(self, gains_or_rates: Tensor) -> Tensor:
        return gains_or_rates.mean(-1).sum(-1, keepdim=True)


def objective_of(section: Objective) -> ObjectiveModel:
    if section.kind == "min-gain":
        return MinGain()
    return {"min-rate": MinRate, "sum-rate": SumRate}[section.kind](section.snr_db or 0)
