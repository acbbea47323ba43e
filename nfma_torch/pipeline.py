"""Layouts for whole batches of users, in tensor operations on the users' device."""

from itertools import islice

import torch
from torch import Tensor, nn

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.arcs import arc_layouts
from nfma_torch.physics import Wavefront
from nfma_torch.problem import Problem
from nfma_torch.solvers.auto import has_closed_form
from nfma_torch.solvers.goals import ScenarioGoal
from nfma_torch.solvers.result import seeded
from nfma_torch.solvers.search import Search
from nfma_torch.tensors import TensorLike, as_users, pick

_POPULATION = 18
_POSITIONS_AT_ONCE = 2**18


class OptimalLayout(nn.Module):
    """The closed-form layout as a layer: users (..., 3) -> positions (..., M, 2).

    Gradients reach the user's position. The scenario gives the array and the distance model;
    it needs one box for all antennas, `min-gain` and equal cables.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        problem = Problem(scenario, torch.ones(1, 3, dtype=torch.float64))
        if not has_closed_form(problem):
            raise InputError(
                "the closed form needs one box for all antennas, min-gain and equal cables; "
                "solve_batch takes any scenario, but gives no gradient"
            )
        self.region, self.model = problem.region, scenario.channel.model

    def forward(self, users: TensorLike) -> Tensor:
        users = _checked(users)
        # Arcs round a distant foot point need float64, whatever the caller works in.
        return arc_layouts(self.region, Wavefront(users.double(), self.model)).to(users.dtype)


@torch.inference_mode(False)
@torch.no_grad()
def solve_batch(scenario: Scenario, users: TensorLike, *, seed: int = 0) -> Tensor:
    """A feasible layout for each user, served alone: (..., 3) -> (..., M, 2), without gradient.

    The scenario's own users are ignored. Where there is no closed form, all users share one
    short search, so `optimize` can do a little better on each.
    """
    users, generator = _checked(users), seeded(seed)
    flat = users.double().reshape(-1, 1, 1, 3).clone()
    whole = Problem(scenario, flat)
    if has_closed_form(whole):
        layouts: Tensor = OptimalLayout(scenario)(users)
        return layouts
    region, parts = whole.region, []
    for some in flat.split(max(1, _POSITIONS_AT_ONCE // (_POPULATION * region.antennas))):
        problem = Problem(scenario, some)
        search = Search(problem, ScenarioGoal(problem), generator, _POPULATION)
        _, last = islice(search.evolve(search.fresh_starts(_POPULATION)), 2)
        found, values = search.finish(last.finalists[:, :2])
        value, which = values.max(-1, keepdim=True)
        parts.append(
            pick(found, which)[:, 0].where(value.isfinite()[..., None], region.grid().to(some))
        )
    return torch.cat(parts).reshape(*users.shape[:-1], -1, 2).to(users.dtype)


def _checked(users: TensorLike) -> Tensor:
    users = as_users(users)
    if not users.numel():
        raise InputError("the batch holds no user")
    if not (users.isfinite().all() and users.any(-1).all()):
        raise InputError("each user must be finite and away from the array's origin")
    return users
