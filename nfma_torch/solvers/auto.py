"""The default method."""

import torch

from nfma_core.scenario import Scenario
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.solvers.custom import CustomObjective
from nfma_torch.solvers.in_rooms import auto_in_room
from nfma_torch.solvers.in_sight import auto_in_sight
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Progress, Run
from nfma_torch.tensors import TensorLike


@torch.no_grad()
def auto(
    scenario: Scenario,
    *,
    objective: CustomObjective | None = None,
    start: TensorLike | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    effort: float = 1.0,
) -> Result:
    run = Run("auto", scenario, seed, progress, objective, channel, element)
    solve = auto_in_sight if isinstance(run.problem, LineOfSight) else auto_in_room
    return solve(run, start, effort)
