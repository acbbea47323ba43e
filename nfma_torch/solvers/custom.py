"""A caller's own objective, as a goal of the search."""

from collections.abc import Callable

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_torch.solvers.goals import Losses

# One layout (M, 2) -> a scalar to maximise.
CustomObjective = Callable[[Tensor], Tensor]


class CustomGoal:
    """A caller's differentiable function of one layout."""

    def __init__(self, objective: CustomObjective, samples: Tensor) -> None:
        """`samples` (N, M, 2) show what counts as a large change of the objective."""
        self._objective = objective
        with torch.enable_grad():
            trial = objective(samples[0].clone().requires_grad_())
        if not isinstance(trial, Tensor) or trial.numel() != 1 or not trial.requires_grad:
            raise InputError(
                "objective must turn positions (antennas, 2) into one number by torch "
                "operations, so that it has a gradient"
            )
        self._batched: Callable[[Tensor], Tensor] = torch.vmap(self._scalar)
        try:
            self._batched(samples[:2])
        except RuntimeError:  # it branches on values, or calls something that vmap cannot batch
            self._batched = lambda layouts: torch.stack([self._scalar(one) for one in layouts])
        values = self.value(samples)
        values = values[values.isfinite()]
        if not len(values):
            raise InputError("objective gave NaN or infinity for every layout that was tried")
        self.scale = float(values.std(correction=0)) or float(values.abs().max()) or 1.0

    def _scalar(self, layout: Tensor) -> Tensor:
        return self._objective(layout).reshape(()).to(layout)

    def value(self, positions: Tensor) -> Tensor:
        values: Tensor = self._batched(positions.reshape(-1, *positions.shape[-2:]))
        return values.reshape(positions.shape[:-2]).nan_to_num(-torch.inf, torch.inf, -torch.inf)

    def loss_of(self, value: Tensor) -> Tensor:
        return -value / self.scale

    def value_of(self, loss: Tensor) -> Tensor:
        return -loss * self.scale

    def rough_losses(self, population: Tensor, density: float, share: float = 1.0) -> Losses:
        return self.exact_losses(population)

    def exact_losses(self, layouts: Tensor) -> Losses:
        return lambda at: self.loss_of(self.value(at))[..., None]
