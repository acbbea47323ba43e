"""Minimise many independent functions of layouts at once, inside their boxes."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 6
_SUFFICIENT_DECREASE = 1e-4


def descend(
    cost: Callable[[Tensor], Tensor],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    steps: int,
    first_step: float,
    tolerance: float = 1e-9,
    relative_tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Projected L-BFGS from each of the layouts `start` (..., M, 2); gives layouts and costs.

    Each step calls `cost` once for the whole batch. A layout whose cost did not fall stays
    where it was and tries a shorter step next time, so none waits for another's line search.
    """
    lower, upper = lower.flatten(-2), upper.flatten(-2)

    def evaluate(flat: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = flat.detach().clone().requires_grad_()
            value = cost(leaf.unflatten(-1, start.shape[-2:]))
            (slope,) = torch.autograd.grad(value.sum(), leaf)
        return value.detach().nan_to_num(torch.inf)[..., None], slope.nan_to_num(0.0, 0.0, 0.0)

    point = start.detach().flatten(-2).clamp(lower, upper)
    value, slope = evaluate(point)
    scale = first_step / slope.abs().amax(-1, keepdim=True).clamp_min(1e-30)
    length = torch.ones_like(scale)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    earlier = value
    for step in range(1, steps + 1):
        free = torch.where(slope > 0, point > lower, point < upper)
        direction = _quasi_newton(slope * free, scale, history) * free
        trial = (point - length * direction).clamp(lower, upper)
        trial_value, trial_slope = evaluate(trial)

        moved = trial - point
        turned = (trial_slope - slope) * (moved != 0)
        curvature, turned_square = _dot(moved, turned), _dot(turned, turned)
        convex = curvature > 1e-8 * (turned_square * _dot(moved, moved)).sqrt() + 1e-200
        history.append((moved, turned, torch.where(convex, 1 / curvature, 0.0)))

        better = trial_value < value + _SUFFICIENT_DECREASE * _dot(slope, moved).clamp_max(0)
        scale = torch.where(convex, curvature / turned_square, scale * (1 + better))
        length = torch.where(better, 1.0, length * 0.4)
        point = torch.where(better, trial, point)
        value = torch.where(better, trial_value, value)
        slope = torch.where(better, trial_slope, slope)
        if step % _MEMORY == 0:
            if not (earlier - value > tolerance + relative_tolerance * value.abs()).any():
                break
            earlier = value
    return point.unflatten(-1, start.shape[-2:]), value[..., 0]


def _quasi_newton(
    slope: Tensor, scale: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]]
) -> Tensor:
    alphas = []
    for moved, turned, inverse in reversed(history):
        alphas.append(inverse * _dot(moved, slope))
        slope = slope.addcmul(alphas[-1], turned, value=-1)
    direction = scale * slope
    for (moved, turned, inverse), alpha in zip(history, reversed(alphas), strict=True):
        direction = direction.addcmul(alpha - inverse * _dot(turned, direction), moved)
    return direction


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
