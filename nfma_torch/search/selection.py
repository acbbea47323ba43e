"""Antenna selection: the best M of 2M fixed antennas, with their best phase shifts."""

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Hopping
from nfma_torch.search.landscape import Landscape
from nfma_torch.search.search import finish
from nfma_torch.search.table import SiteTable


@torch.no_grad()
def best_selection(problem: Problem, generator: torch.Generator) -> Tensor | None:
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
    members = [(box_of.repeat(2) == box).nonzero()[:, 0] for box in range(int(box_of.max()) + 1)]
    most = max(map(len, members))
    rows = torch.stack([some[torch.arange(most) % len(some)] for some in members])

    landscape = Landscape(problem, problem.search_subcarriers(), generator, still=True)
    budget, found = Budget.of(problem, landscape.subcarriers, effort=1), []
    for grid in grids.values():
        table = SiteTable.at(landscape, grid[rows], box_of.tolist())
        *_, finalists = Hopping(landscape, table, budget, generator).evolve()
        setting = finish(problem, finalists, generator, still=True)[0][0, 0]
        # The search holds the grid in float32.
        setting[:, :2] = grid[torch.cdist(setting[:, :2], grid).argmin(-1)]
        found.append(setting)
    return max(found, key=lambda setting: float(problem.value(*problem.split(setting))))
