"""Among layouts that are good enough, the one nearest to where the antennas stand."""

from collections.abc import Callable

import torch
from torch import Tensor

from nfma_torch.geometry.region import Region, sharing_a_box
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.search.travel import RoomTrade
from nfma_torch.solvers.run import Run
from nfma_torch.solvers.search.breeding import FIRM, TIGHT, Search
from nfma_torch.solvers.search.polish import shorten_travel

# Settings (2, W, M, 2 + P) and a weight on travel for each (W,) -> feasible ones, and objectives.
_Trade = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# The first weights, as powers of ten. A single wave's loss is in log odds, and a room's a fraction.
_SIGHT_POWERS, _ROOM_POWERS = (-1, 6), (-2, 3)
_WEIGHTS = 12
_ROUNDS = 3
_MATCH_UP_TO = 2048  # the assignment takes M x M memory


@torch.no_grad()
def least_travel(run: Run, best: Tensor, present: Tensor, floor: float) -> Tensor:
    """A feasible setting with an objective of at least `floor` and a small sum of squared moves.

    Row i is the antenna that stands at `present[i]`. The setting `best` must reach the floor.
    """
    region, problem = run.problem.region, run.problem

    def good(settings: Tensor) -> Tensor:
        return region.contains(settings[..., :2]) & (run.value(settings) >= floor)

    def travel(settings: Tensor) -> Tensor:
        return (settings[..., :2] - present).square().sum((-2, -1))

    def nearest(settings: Tensor) -> Tensor:
        return settings[travel(settings).masked_fill(~good(settings), torch.inf).argmin()]

    standing = run.with_phases(present[None])[0]
    if good(standing):
        return standing
    chosen = nearest(torch.stack([best, _match(region, best, present)]))

    # Trade loss against travel at many weights, then close in on the heaviest that is good enough.
    in_sight = isinstance(problem, LineOfSight)
    trade = _sight_trade(run, travel) if in_sight else RoomTrade(problem, present, run.generator)
    powers = _SIGHT_POWERS if in_sight else _ROOM_POWERS
    weights = torch.logspace(*powers, _WEIGHTS, dtype=best.dtype) / travel(chosen).clamp_min(1e-30)
    for _ in range(_ROUNDS):
        starts = torch.stack([standing, chosen])[:, None].expand(-1, _WEIGHTS, -1, -1)
        settings, values = trade(starts, weights)
        chosen = nearest(torch.cat([chosen[None], settings.flatten(0, 1)]))
        chosen = nearest(torch.stack([chosen, _match(region, chosen, present)]))
        enough = weights[(values >= floor).any(0)]
        ratio = weights[1] / weights[0]
        low, span = (enough[-1], ratio) if len(enough) else (weights[0] / 1e3, 1e3)
        weights = low * span ** torch.linspace(0, 1, _WEIGHTS, dtype=best.dtype)
    shorter = shorten_travel(region, run.goal, chosen, present, floor) if in_sight else []
    return nearest(torch.stack([chosen, *shorter]))


def _sight_trade(run: Run, travel: Callable[[Tensor], Tensor]) -> _Trade:
    search = Search(run.sight, run.goal, run.generator, _WEIGHTS)

    def trade(layouts: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        for tightness in (FIRM, TIGHT):
            layouts, _ = search.relax(layouts, tightness, lambda at: weights * travel(at))
        return search.score(layouts)

    return trade


def _match(region: Region, layout: Tensor, present: Tensor) -> Tensor:
    """Swap positions between antennas of one box so that they move least."""
    from scipy.optimize import linear_sum_assignment

    layout = layout.clone()
    for members in sharing_a_box(region):
        if len(members) <= _MATCH_UP_TO:
            costs = torch.cdist(present[members], layout[members, :2]).square()
            layout[members] = layout[members][linear_sum_assignment(costs.numpy())[1].tolist()]
    return layout
