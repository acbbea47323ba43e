"""Among layouts that are good enough, the one nearest to where the antennas stand."""

import torch
from torch import Tensor

from nfma_torch.geometry.region import Region, sharing_a_box
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.landscape import EXACT, FINE, ROUGH, Landscape
from nfma_torch.search.moves import move_by_table
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.search import feasible_with_values
from nfma_torch.search.table import SiteTable

_FIRST_POWERS = (-2, 5)  # of ten: the weights on travel, against a cost near 1
_WEIGHTS = 12
_ROUNDS = 4
# Of the last round's squared moves. In multipath good layouts lie far apart, so that further rounds
# gain next to nothing, at the cost of a whole search.
_STALLED = 0.98
_MATCH_UP_TO = 2048  # the assignment takes M x M memory


@torch.no_grad()
def least_travel(
    problem: Problem, best: Tensor, present: Tensor, floor: float, generator: torch.Generator
) -> Tensor:
    """A feasible setting with an objective of at least `floor` and a small sum of squared moves.

    Row i is the antenna that stands at `present[i]`. The setting `best` must reach the floor.
    """
    region = problem.region

    def good(settings: Tensor) -> Tensor:
        values = problem.value(*problem.split(settings))
        return region.contains(settings[..., :2]) & (values >= floor)

    def travel(settings: Tensor) -> Tensor:
        return (settings[..., :2] - present).square().sum((-2, -1))

    def nearest(settings: Tensor) -> Tensor:
        found = settings[travel(settings).masked_fill(~good(settings), torch.inf).argmin()]
        matched = _match(region, found, present)
        return matched if good(matched) else found

    standing = with_best_phases(problem, present[None], generator)[0]
    if good(standing):
        return standing
    chosen = nearest(best[None])
    rough, exact = Landscape(problem, generator), Landscape(problem, generator, exact=True)
    sites, like = Budget.of(problem, effort=1).sites, rough.subcarriers.offsets
    table = SiteTable.over_region(rough, sites, generator) if sites else None
    for landscape in (rough, exact):
        landscape.rescale(chosen[None, None])

    # Trade objective against travel at many weights, then close in on the heaviest that is good.
    weights = torch.logspace(*_FIRST_POWERS, _WEIGHTS).to(best) / travel(chosen).clamp_min(1e-30)
    for _ in range(_ROUNDS):
        # Descent stays within a wavelength, so from the present layout antennas also jump.
        jumping, sliding = (one.to(like).expand(1, _WEIGHTS, -1, -1) for one in (standing, chosen))
        rough.travel, exact.travel = (present, weights), (present, weights.tile(2))
        for _ in range(2):
            if table:
                jumping = move_by_table(rough, table, jumping, range(region.antennas))
            jumping, _ = rough.descend(jumping, ROUGH)
        both = torch.cat([jumping, sliding], 1)
        for stage in (FINE, EXACT._replace(steps=FINE.steps)):
            both, _ = exact.descend(both, stage)
        settings, values = feasible_with_values(problem, both[0])
        before, chosen = travel(chosen), nearest(torch.cat([chosen[None], settings]))
        enough = weights[(values >= floor).view(2, -1).any(0)]
        has_stalled = len(enough) and travel(chosen) > _STALLED * before
        if has_stalled and not isinstance(problem, LineOfSight):
            break
        low, span = (
            (enough[-1], weights[1] / weights[0]) if len(enough) else (weights[0] / 1e3, 1e3)
        )
        weights = low * span ** torch.linspace(0, 1, _WEIGHTS, dtype=best.dtype)
    return chosen


def _match(region: Region, layout: Tensor, present: Tensor) -> Tensor:
    """Swap positions between antennas of one box so that they move least."""
    from scipy.optimize import linear_sum_assignment

    layout = layout.clone()
    for members in sharing_a_box(region):
        if len(members) <= _MATCH_UP_TO:
            costs = torch.cdist(present[members], layout[members, :2]).square()
            layout[members] = layout[members][linear_sum_assignment(costs.numpy())[1].tolist()]
    return layout
