"""The method `auto` where the channel is no single wave, or the phase shifts are free."""

import torch

from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.search.search import GOOD_ENOUGH, search_room
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Best, Run
from nfma_torch.tensors import TensorLike


def auto_in_room(run: Run, start: TensorLike | None, effort: float) -> Result:
    problem = run.problem
    known = [] if start is None else [run.start(start)]
    known.append(fixed_arrays(problem.scenario)["compact"])
    starts = run.with_phases(torch.stack(known))
    best = Best(run.value, starts)
    bound = run.bound(best.value)
    found = search_room(
        run.unturned, run.generator, effort, starts=starts[None], bound=bound, report=run.report
    )
    if found.values.max() > best.value:
        run.problem = found.problem
    best.offer(found.settings[0], found.values[0])
    reached = bound is not None and best.value >= bound * (1 - GOOD_ENOUGH)
    reason = "reached the upper bound" if reached else "spent its effort"
    return run.result(best.layout, best.history, reason)
