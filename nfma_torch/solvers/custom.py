"""A caller's own objective, as a goal of the search."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_torch.solvers.goals import Losses

# One layout (M, 2) -> a scalar to maximise.
CustomObjective = Callable[[Tensor], Tensor]

# Differences cost four evaluations for each antenna, so past this many they take too long.
_MOST_DIFFERENCED_ANTENNAS = 16
_POSITIONS_AT_ONCE = 2**15
# Of all gradients. Fewer are chance, such as two antennas pressed into one corner.
_RARELY = 0.02


class CustomGoal:
    """A caller's differentiable function of one layout."""

    def __init__(self, objective: CustomObjective, samples: Tensor) -> None:
        """`samples` (N, M, 2) show what counts as a large change of the objective."""
        self._objective, self._dtype = objective, _dtype_for(objective, samples[0])
        self._batched: Callable[[Tensor], Tensor] = torch.vmap(self._scalar)
        try:
            self._batched(samples[:2])
        except RuntimeError:  # it branches on values, or calls something that vmap cannot batch
            self._batched = lambda layouts: torch.stack([self._scalar(one) for one in layouts])
        values, again = (self.value(samples).detach() for _ in range(2))
        self._is_random = not torch.allclose(values, again)
        values = values[values.isfinite()]
        if not len(values):
            raise InputError("objective gave NaN or infinity for every layout that was tried")
        self.scale = float(values.std(correction=0)) or float(values.abs().max()) or 1.0
        self._varies = bool(values.max() > values.min())
        # The usual step of a central difference, which balances rounding against curvature.
        size = float(samples.std((0, 1), correction=0).max())
        self._step_m: float = torch.finfo(self._dtype).eps ** (1 / 3) * size / 10
        self._can_difference = samples.shape[1] <= _MOST_DIFFERENCED_ANTENNAS
        self._slopes_taken = self._slopes_broken = 0
        self._has_slope = False

    def warnings(self, reached: float) -> list[str]:
        """Why a run that ends at the objective `reached` may be far from the best."""
        found = []
        if not math.isfinite(reached):
            found.append("objective is NaN or infinite at the layout returned, so it is no optimum")
        if self._is_random:
            found.append(
                "objective differs from call to call, so the value returned is a lucky draw; "
                "fix its random numbers, and put a network in eval() mode"
            )
        if self._slopes_broken > _RARELY * self._slopes_taken:
            outcome = "took finite differences, which is slow"
            if not self._can_difference:
                outcome = "could not follow it, and the layout may be far from the best"
            found.append(
                f"the gradient of objective is NaN, infinite or missing, so the search {outcome}. "
                "A sqrt of 0 does that, as in an antenna's distance to itself; "
                "use torch.pdist or norm, or the method pso"
            )
        elif self._varies and self._slopes_taken and not self._has_slope:
            found.append(
                "the gradient of objective is 0 everywhere, so the search only compared its "
                "starts; smooth any rounding or counting in it, or use the method pso"
            )
        return found

    def _scalar(self, layout: Tensor) -> Tensor:
        return self._objective(layout.to(self._dtype)).reshape(()).to(layout)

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
        return lambda at: self.loss_of(self._value_with_slopes(at))[..., None]

    def _value_with_slopes(self, positions: Tensor) -> Tensor:
        """`value`, with finite differences in place of any gradient that is not finite."""
        if not (positions.requires_grad and torch.is_grad_enabled()):
            return self.value(positions).detach()
        leaf = positions.detach().requires_grad_()
        values = self.value(leaf)
        (slopes,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        slopes = torch.full_like(leaf, torch.nan) if slopes is None else slopes
        broken = ~slopes.isfinite().flatten(-2).all(-1) & values.isfinite()
        self._slopes_taken += broken.numel()
        self._slopes_broken += int(broken.sum())
        if broken.any() and self._can_difference:
            slopes = slopes.index_put((broken,), self._differences(leaf.detach()[broken]))
        self._has_slope |= bool(slopes.any())
        moves = positions - positions.detach()
        return values.detach() + (moves * slopes.nan_to_num(0.0, 0.0, 0.0)).sum((-2, -1))

    @torch.no_grad()
    def _differences(self, layouts: Tensor) -> Tensor:
        """Central differences of the objective in each coordinate: (N, M, 2) -> (N, M, 2)."""
        coordinates = layouts[0].numel()
        steps = self._step_m * torch.eye(coordinates).to(layouts).unflatten(1, (-1, 2))
        rises = [
            self.value(some[:, None] + steps) - self.value(some[:, None] - steps)
            for some in layouts.split(max(1, 2 * _POSITIONS_AT_ONCE // coordinates**2))
        ]
        return torch.cat(rises).reshape(layouts.shape) / (2 * self._step_m)


@torch.enable_grad()
def _dtype_for(objective: CustomObjective, layout: Tensor) -> torch.dtype:
    """float64, or float32 if the objective takes only that, as a network does by default."""
    dtype = torch.float64
    try:
        trial = objective(layout.clone().requires_grad_())
    except (RuntimeError, ValueError) as first:
        dtype = torch.float32
        try:
            trial = objective(layout.float().requires_grad_())
        except (RuntimeError, ValueError):
            if "Half" in str(first) or "float16" in str(first).lower():
                raise InputError(
                    "objective works in half precision, which is too coarse for positions; "
                    "convert its network with .float()"
                ) from first
            raise first from None
    if not isinstance(trial, Tensor) or trial.numel() != 1 or not trial.requires_grad:
        raise InputError(
            "objective must turn positions (antennas, 2) into one number by torch "
            "operations, so that it has a gradient"
        )
    return dtype
