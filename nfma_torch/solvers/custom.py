"""A caller's own objective, as a problem that the solvers take like any other."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nfma_core.chunks import per_memory
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.geometry.region import scatter
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import in_chunks

# Layouts (N, M, 2) -> (N,), or one layout (M, 2) -> one number; to be maximised.
CustomObjective = Callable[[Tensor], Tensor]

# Differences cost four evaluations for each antenna, so past this many they take too long.
_MOST_DIFFERENCED_ANTENNAS = 16
_SAMPLES = 17  # layouts that show how the objective varies; a number unlike those of its axes
# Of all gradients. Fewer are chance, such as two antennas pressed into one corner.
_RARELY = 0.02
_MEANING = (
    "objective must turn layouts (N, antennas, 2) into N numbers, or one layout into one, by "
    "torch operations, so that it has a gradient"
)


class CustomProblem(LineOfSight):
    """The objective is a function of the positions alone. The users' places only suggest starts."""

    has_contributions = has_closed_form = is_rate = False
    free_phases, ceiling = 0, math.inf

    def __init__(
        self, scenario: Scenario, objective: CustomObjective, generator: torch.Generator
    ) -> None:
        super().__init__(scenario)
        samples = scatter(self.region, (_SAMPLES,), generator)
        self._batched, self._dtype = _batched(objective, samples)
        with _ValueCounter() as counter:
            self._batched(samples[:1].to(self._dtype))
        self.work_per_layout: int = max(counter.values, samples[0].numel())
        values, again = (self._values(samples).detach() for _ in range(2))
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

    def search_subcarriers(self, exact: bool = False) -> Subcarriers:
        return Subcarriers.across(self.scenario.band, 1, self.users)

    def terms(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Tensor:
        return self._values_with_slopes(positions)[..., None]

    def _values(self, positions: Tensor) -> Tensor:
        layouts = positions.reshape(-1, *positions.shape[-2:]).to(self._dtype)
        values = in_chunks(self._batched, layouts, size=self.work_per_layout, count=per_memory)
        values = values.reshape(positions.shape[:-2]).to(positions)
        return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)

    def _values_with_slopes(self, positions: Tensor) -> Tensor:
        """With finite differences in place of any gradient that is not finite."""
        if not (positions.requires_grad and torch.is_grad_enabled()):
            return self._values(positions).detach()
        leaf = positions.detach().requires_grad_()
        values = self._values(leaf)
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
        steps = self._step_m * torch.eye(layouts[0].numel()).to(layouts).unflatten(1, (-1, 2))
        rises = self._values(layouts[:, None] + steps) - self._values(layouts[:, None] - steps)
        return rises.reshape(layouts.shape) / (2 * self._step_m)


class _ValueCounter(TorchFunctionMode):
    """Counts the values that torch computes: a measure of work that, unlike time, repeats."""

    values = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        self.values += result.numel() if isinstance(result, Tensor) else 0
        return result


@torch.enable_grad()
def _batched(objective: CustomObjective, samples: Tensor) -> tuple[CustomObjective, torch.dtype]:
    """It as a function of layouts (N, M, 2), and float64, or float32 if it takes only that."""

    def single(layout: Tensor) -> Tensor:
        value = objective(layout)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError(_MEANING)
        return value.reshape(())

    def in_a_loop(layouts: Tensor) -> Tensor:  # for one that branches on values
        return torch.stack([single(layout) for layout in layouts])

    errors = []
    for dtype in (torch.float64, torch.float32):  # a network takes only float32, by default
        layouts = samples.to(dtype, copy=True).requires_grad_()
        ways = [objective] * _takes_batches(objective, layouts) + [torch.vmap(single), in_a_loop]
        for way in ways:
            try:
                values = way(layouts)
            except InputError:
                raise
            except (RuntimeError, ValueError) as error:
                errors += [error] * (way is in_a_loop)
                continue
            if not values.requires_grad:
                raise InputError(_MEANING)
            return way, dtype
    if "Half" in str(errors[0]) or "float16" in str(errors[0]).lower():
        raise InputError(
            "objective works in half precision, which is too coarse for positions; "
            "convert its network with .float()"
        ) from errors[0]
    raise errors[0]


def _takes_batches(objective: CustomObjective, layouts: Tensor) -> bool:
    """Whether it gives one value for each layout, however many there are."""
    with suppress(Exception):  # one that is written for a single layout may fail in any way
        return all(
            objective(some).shape in (some.shape[:1], (len(some), 1))
            for some in (layouts, layouts[:3])
        )
    return False
