"""Antenna selection: the best M of some fixed sites, with their best phase shifts."""

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Array, Band
from nfma_torch.geometry.fixed import grids_in
from nfma_torch.geometry.region import FEASIBLE_M, Region
from nfma_torch.model.both_ends import BothEnds, user_regions
from nfma_torch.model.problem import Problem
from nfma_torch.search.both_ends import BothEndsEvolution, BothEndsLandscape, FixedSites
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Evolution
from nfma_torch.search.landscape import Landscape
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.search import evolve, finish
from nfma_torch.search.table import SiteTable
from nfma_torch.tensors import pick


@torch.no_grad()
def best_of_twice_as_many(
    problem: Problem, generator: torch.Generator, effort: float
) -> Tensor | None:
    """A setting (M, 2 + P) from the better of a compact and a spread grid; None if none fits.

    Each box gets twice as many fixed antennas as it has movable ones.
    """
    grids = _twice_as_many(problem.region, problem.scenario.band)
    if grids is None:
        return None
    box_of = _box_of(problem.region)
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
    landscape = Landscape(problem, generator, fixed=True)
    table = SiteTable.at(
        landscape, _by_group(sites, groups, int(group_of.max()) + 1)[None], group_of.tolist()
    )
    budget = Budget.of(problem, effort)
    generations = Evolution(landscape, table, budget, generator).generations(starts)
    finalists, _ = evolve(landscape, generations, budget)
    setting = finish(problem, finalists, generator, fixed=True)[0][0, 0]
    # The search holds the sites in float32.
    setting[:, :2] = sites[torch.cdist(setting[:, :2], sites).argmin(-1)]
    return setting


@torch.no_grad()
def select_at_both_ends(
    problem: BothEnds, generator: torch.Generator, effort: float
) -> tuple[BothEnds, Tensor] | None:
    """`best_of_twice_as_many` at each end where they fit; the problem holds the users' choice."""
    band, regions = problem.scenario.band, [problem.region, *user_regions(problem.scenario)]
    doubled = [_twice_as_many(region, band) for region in regions]
    if not any(doubled):
        return None
    budget, found = Budget.for_both_ends(problem, effort), []
    for name in problem.user_grids:
        array, *users = (
            _choices(region, (grids or grids_in(region, band))[name])
            for region, grids in zip(regions, doubled, strict=True)
        )
        most = max(own.shape[1] for own in users)
        sites = FixedSites(array, torch.cat([_padded(own, most) for own in users]).transpose(0, 1))
        landscape = BothEndsLandscape(problem, generator, fixed=True)
        generations = BothEndsEvolution(landscape, budget, generator, sites).generations()
        setting, stood = landscape.apart(evolve(landscape, generations, budget)[0][:, :1].double())
        # The search holds the sites in float32.
        setting[0, 0, :, :2] = _nearest(setting[0, 0, :, :2], array)
        held = problem.at(_nearest(stood[0, 0], sites.users.transpose(0, 1)))
        setting = with_best_phases(held, setting[0, ..., :2], generator, setting[0, ..., 2:])[0]
        if held.violation(setting[:, :2]) <= FEASIBLE_M:
            found.append((held, setting))
    return max(found, key=lambda one: float(one[0].value(*one[0].split(one[1]))), default=None)


def _twice_as_many(region: Region, band: Band) -> dict[str, Tensor] | None:
    """A compact and a spread grid (2 M, 2), if they fit."""
    boxes, spacing = region.boxes_m.repeat(2, 1), region.min_spacing_m
    try:
        Array._checked({"boxes_m": boxes, "min_spacing_m": spacing}, "twice as many")
        return grids_in(Region(boxes, spacing), band)
    except InputError:
        return None


def _box_of(region: Region) -> Tensor:
    box_of: Tensor = region.boxes_m.unique(dim=0, return_inverse=True)[1]
    return box_of


def _choices(region: Region, grid: Tensor) -> Tensor:
    """The sites of a grid of M or 2 M that lie in each antenna's box: (M, N, 2)."""
    box_of = _box_of(region)
    groups = box_of.repeat(len(grid) // len(box_of))
    return _by_group(grid, groups, int(box_of.max()) + 1)[box_of]


def _by_group(sites: Tensor, groups: Tensor, count: int) -> Tensor:
    most = int(groups.bincount().max())
    return torch.stack([_padded(sites[groups == group], most) for group in range(count)])


def _padded(sites: Tensor, count: int) -> Tensor:
    """Sites (..., N, 2), repeated until they are so many."""
    return sites[..., torch.arange(count) % sites.shape[-2], :]


def _nearest(points: Tensor, choices: Tensor) -> Tensor:
    """Each point's (M, 2) nearest among its own choices (M, N, 2)."""
    return pick(choices, (choices - points[:, None]).norm(dim=-1).argmin(-1, keepdim=True))[:, 0]
