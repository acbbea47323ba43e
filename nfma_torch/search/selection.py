"""Antenna selection: the best M of some fixed sites, with their best phase shifts."""

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Evolution
from nfma_torch.search.landscape import Landscape
from nfma_torch.search.search import evolve, finish
from nfma_torch.search.table import SiteTable


@torch.no_grad()
def best_of_twice_as_many(
    problem: Problem, generator: torch.Generator, effort: float
) -> Tensor | None:
    """A setting (M, 2 + P) from the better of a compact and a spread grid; None if none fits.

    Each box gets twice as many fixed antennas as it has movable ones.
    """
    region = problem.region
    doubled = {"boxes_m": region.boxes_m.repeat(2, 1), "min_spacing_m": region.min_spacing_m}
    try:
        grids = fixed_arrays(problem.scenario.replace(array=doubled))
    except InputError:
        return None
    box_of = region.boxes_m.unique(dim=0, return_inverse=True)[1]
    found = [
        select(problem, grid, box_of.repeat(2), box_of, generator, effort)
        for grid in grids.values()
    ]
    return max(found, key=lambda setting: float(problem.value(*problem.split(setting))))


@torch.no_grad()
def select(
    problem: Problem,
    sites: Tensor,
    groups: Tensor,
    group_of: Tensor,
    generator: torch.Generator,
    effort: float = 1,
    starts: Tensor | None = None,
) -> Tensor:
    """A setting on `sites` (N, 2). Antenna m takes one whose entry in `groups` is `group_of[m]`."""
    members = [(groups == group).nonzero()[:, 0] for group in range(int(group_of.max()) + 1)]
    most = max(map(len, members))
    rows = torch.stack([some[torch.arange(most) % len(some)] for some in members])
    landscape = Landscape(problem, generator, fixed=True)
    table = SiteTable.at(landscape, sites[rows][None], group_of.tolist())
    budget = Budget.of(problem, effort)
    generations = Evolution(landscape, table, budget, generator).generations(starts)
    finalists, _ = evolve(landscape, generations, budget)
    setting = finish(problem, finalists, generator, fixed=True)[0][0, 0]
    # The search holds the sites in float32.
    setting[:, :2] = sites[torch.cdist(setting[:, :2], sites).argmin(-1)]
    return setting
