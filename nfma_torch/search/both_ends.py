"""Place the users' antennas with the array's.

Here a setting has a row for each of the array's M antennas, and then one for each of the users' K.
With its users' antennas held, each layout is a channel of its own, in which the array's antennas
move as they do anywhere.
"""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.geometry.region import can_move, diagonal, has_one_box, scatter
from nfma_torch.geometry.spacing import overlap
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.physics import power_of
from nfma_torch.search.budget import Budget
from nfma_torch.search.evolution import Evolution, Generation
from nfma_torch.search.landscape import FINE, Coordinates, Landscape, Stage, lowest, phase_slopes
from nfma_torch.search.moves import BARRED, BLOCKING, RANKING_SHARPNESS, move_by_table
from nfma_torch.search.search import LAST_STAGES, Found, Progress, best_of_runs, finish, search
from nfma_torch.search.table import SiteTable
from nfma_torch.search.turning import descend_turning, promising_turn
from nfma_torch.tensors import in_chunks, pick

_TRIED = 3  # of the sites for a user's antenna, which are scored exactly
_NOISE = 0.5  # of the spread of the sites' ranks, for an antenna that must go elsewhere


class FixedSites(NamedTuple):
    """For antenna selection: all that each end may choose from."""

    array: Tensor  # (M, N, 2), for each of the array's antennas
    users: Tensor  # (N, K, 2), for each of the users' antennas


@torch.no_grad()
def search_both_ends(
    problem: BothEnds,
    generator: torch.Generator,
    effort: float,
    starts: Tensor | None = None,
    report: Progress | None = None,
) -> Found:
    """As `search`. The problem that it gives holds the users' antennas where they end."""
    batch, grid = problem.batch_shape, problem.user_grids["compact"]
    if not can_move(problem.user_region):
        return search(problem.at(grid), generator, effort, starts, None, report)
    unturned, budget, turn = problem, Budget.for_both_ends(problem, effort), None
    if problem.scenario.array.turn:
        turn, starts = promising_turn(unturned.at(grid), generator, effort)
        problem = unturned.turned(turn)
    landscape = BothEndsLandscape(problem, generator)
    if starts is not None:
        starts = joined(starts, grid.to(starts).expand(*starts.shape[:2], -1, -1))

    def run(number: int) -> Iterator[Generation]:
        evolution = BothEndsEvolution(landscape, budget, generator)
        return evolution.generations(None if number else starts)

    settings = best_of_runs(landscape, run, budget, None, report)
    if turn is not None:
        array, users = landscape.apart(settings[:, :1])
        array, turns = descend_turning(unturned.at(users), array, turn[None, None], FINE, generator)
        problem, settings = unturned.turned(turns[0, 0]), joined(array, users)
    exact = BothEndsLandscape(problem, generator, exact=True)
    exact.rescale(settings)
    for stage in LAST_STAGES:
        settings, _ = lowest(*exact.descend(settings, stage), 1)
    array, users = exact.apart(settings)
    problem = problem.at(problem.user_region.project(users).view(*batch, -1, 2))
    return Found(problem, *finish(problem, array, generator))


class BothEndsLandscape(Landscape):
    problem: BothEnds

    def __init__(
        self,
        problem: BothEnds,
        generator: torch.Generator,
        exact: bool = False,
        fixed: bool = False,
    ) -> None:
        super().__init__(problem, generator, exact, fixed)
        self._array = Landscape(problem, generator, exact, fixed)
        self.wavenumber = self._array.wavenumber
        self.typical_value = self._array.typical_value

    @cached_property
    def user_wavenumber(self) -> float:
        """`wavenumber` at the users' end, beyond a phase that all the array's antennas share."""
        region, points = self.problem.user_region, self._samples.flatten(1, 2)[:, None]
        aside = self.slope_step_m * torch.eye(3, 2).to(points)[:, None, None, None]
        here = self.problem.at(self.problem.user_grids["spread"].to(points) + aside)
        values = here.channel.response(points, self._few)
        slopes, values = (values[:2] - values[2]) / self.slope_step_m, values[2]
        slopes = slopes - 1j * phase_slopes(values, slopes)[..., None] * values
        ratios = power_of(slopes).mean((-2, -1)) / power_of(values).mean((-2, -1)).clamp_min(1e-30)
        return max(float(ratios.mean().sqrt()), 1 / max(diagonal(region), self.slope_step_m))

    def apart(self, settings: Tensor) -> tuple[Tensor, Tensor]:
        """The array's setting (..., M, 2 + P), and the users' positions (..., K, 2)."""
        antennas = self.problem.region.antennas
        return settings[..., :antennas, :], settings[..., antennas:, :2]

    def held(self, users: Tensor) -> Landscape:
        """The array's own landscape, where the users' antennas stay at (U, S, K, 2)."""
        other = copy(self._array)
        other.problem, other._is_relative = self.problem.at(users), self._is_relative
        other.level, other._scale = self.level, self._scale
        return other

    def one_channel_each(self, users: Tensor) -> Landscape:
        """`held`, for settings (U x S, 1, M, 2 + P), since each channel gets its own table."""
        other, batch = self.held(users), users.shape[:2]
        assert isinstance(other.problem, BothEnds)

        def rows(values: Tensor) -> Tensor:
            return values.expand(*batch, *values.shape[2:]).flatten(0, 1)[:, None]

        other._scale, other.typical_value = rows(self._scale), rows(self.typical_value)
        other.problem.channel = other.problem.channel.each_part(rows)
        return other

    def terms(self, settings: Tensor) -> Tensor:
        array, users = self.apart(settings.to(self._scale))
        return self.problem.at(users).terms(*self.problem.split(array), self.subcarriers)

    def descend(self, settings: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        if not self.fixed:
            return super().descend(settings, stage)
        array, users = self.apart(settings)
        array, costs = self.held(users).descend(array, stage)
        return joined(array, users), costs

    def coordinates(self, settings: Tensor, sharpness: float) -> Coordinates:
        (array, users), region = self.apart(settings), self.problem.user_region
        own = self.held(users).coordinates(array, sharpness)
        stiffness = (
            self.stiffness(self.user_wavenumber * region.min_spacing_m, sharpness) / region.antennas
        )
        bounds = None if has_one_box(region) else region.bounds(users)

        def to_settings(by: Tensor) -> Tensor:
            array_by, users_by = self.apart(by)
            return joined(own.to_settings(array_by), users + users_by / self.user_wavenumber)

        def penalty(there: Tensor) -> Tensor | float:
            array, users = self.apart(there)
            if self.problem.each == 1:
                return own.penalty(array)
            return own.penalty(array) + stiffness * overlap(users, region.min_spacing_m, bounds)

        lower, upper = (
            joined(side, (corner - users) * self.user_wavenumber)
            for side, corner in zip((own.lower, own.upper), region.bounds(users), strict=True)
        )
        return Coordinates(to_settings, lower, upper, penalty)


class BothEndsEvolution(Evolution):
    """In each child, some antennas of one end must go elsewhere, and the other end follows."""

    _landscape: BothEndsLandscape
    _problem: BothEnds

    def __init__(
        self,
        landscape: BothEndsLandscape,
        budget: Budget,
        generator: torch.Generator,
        sites: FixedSites | None = None,
    ) -> None:
        super().__init__(landscape, None, budget, generator)
        self._sites, self._users = sites, self._problem.user_region.antennas

    def initial(self) -> Tensor:
        self._landscape.rescale()
        array = self._random(self._budget.population)
        users = scatter(self._problem.user_region, tuple(array.shape[:2]), self._generator)
        settings = self._users_moved(joined(array, users.to(array)), self._users)
        return self._users_moved(self._array_moved(settings, self._antennas), 0)

    def _mutated(self, settings: Tensor, table: SiteTable | None, removed: int) -> Tensor:
        mixed = torch.randperm(settings.shape[1], generator=self._generator)
        leavers = math.ceil(removed / self._antennas * self._users)
        is_movable = self._sites or can_move(self._problem.region)
        count = settings.shape[1] // 2 if is_movable else 0
        some, others = settings[:, mixed[:count]], settings[:, mixed[count:]]
        children = [self._array_moved(self._users_moved(others, leavers), 0)]
        if count:
            children.insert(0, self._array_moved(some, removed))
        return self._users_moved(torch.cat(children, 1), 0)[:, mixed.argsort()]

    def _array_moved(self, settings: Tensor, removed: int) -> Tensor:
        if not (self._sites or can_move(self._problem.region)):
            return settings
        array, users = self._landscape.apart(settings)
        landscape = self._landscape.one_channel_each(users)
        if self._sites:
            boxes, box_of = self._sites.array.unique(dim=0, return_inverse=True)
            table = SiteTable.at(landscape, boxes[None], box_of.tolist())
        else:
            table = SiteTable.over_region(landscape, self._budget.shortlist, self._generator)
        order = (self._order() + self._order())[: max(removed, self._budget.turns)]
        moved = move_by_table(
            landscape, table, array.flatten(0, 1)[:, None], order, removed, self._generator
        )
        return joined(moved.view_as(array), users)

    def _users_moved(self, settings: Tensor, removed: int) -> Tensor:
        """Each antenna takes a turn. If some are `removed`, only those do, and must leave."""
        landscape, problem, region = self._landscape, self._problem, self._problem.user_region
        array, users = (part.clone() for part in landscape.apart(settings))
        sites = self._user_sites().to(users)
        options = self._responses(array[..., :2], sites)
        rows = problem.at(users).response(array[..., :2], landscape.subcarriers)
        order = torch.randperm(self._users, generator=self._generator).tolist()
        order = order[: removed or None]
        rows[:, :, order[:removed]] = 0
        for turn, antenna in enumerate(order):
            points, own = sites[:, antenna % sites.shape[1]], options[antenna % len(options)]
            others = [
                n for n in range(self._users) if n != antenna and n not in order[turn:removed]
            ]
            ranks = self._novelty(own, rows[:, :, others])
            if removed:
                noise = torch.rand(ranks.shape, generator=self._generator).to(ranks)
                ranks += (
                    _NOISE * noise * (ranks.amax(-1, keepdim=True) - ranks.amin(-1, keepdim=True))
                )
            if problem.each > 1 and others:
                gaps = torch.cdist(points, users[:, :, others]).amin(-1)
                ranks -= BARRED * (gaps < BLOCKING * region.min_spacing_m)
            ranks, index = ranks.topk(1 if removed else min(_TRIED, len(points)))

            trials = joined(array, users)[:, :, None].repeat(1, 1, index.shape[-1] + 1, 1, 1)
            trials[:, :, 1:, self._antennas + antenna, :2] = points[index]
            tried = torch.cat([rows[:, :, antenna, None], pick(own, index)], 2)
            if problem.free_phases:
                fields = tried[:, :, 1:] * problem.cable_factors(landscape.subcarriers)
                matched = -fields[..., fields.shape[-2] // 2, :].angle()
                trials[:, :, 1:, : self._antennas, 2 + antenna] = matched
            chosen = torch.ones_like(index)
            if not removed:
                costs = landscape.cost(landscape.terms(trials.flatten(1, 2)), RANKING_SHARPNESS)
                costs = costs.view(trials.shape[:3])
                costs[..., 1:] += BARRED * (ranks < -BARRED / 2)
                chosen = costs.argmin(-1, keepdim=True)
            array, users = landscape.apart(pick(trials, chosen)[:, :, 0])
            rows[:, :, antenna] = pick(tried, chosen)[:, :, 0]
        return joined(array, users)

    def _user_sites(self) -> Tensor:
        """(N, K, 2), or (N, 1, 2) if one user's antennas share a box."""
        region = self._problem.user_region
        sites = (
            self._sites.users
            if self._sites
            else scatter(region, (self._budget.user_sites,), self._generator)
        )
        return sites[:, :1] if self._problem.each > 1 and has_one_box(region) else sites

    def _responses(self, positions: Tensor, sites: Tensor) -> Tensor:
        """Of the layouts (U, S, M, 2) at the users' `sites`: (K or 1, U, S, N, F, M)."""
        problem, subcarriers = self._problem, self._landscape.subcarriers

        def at(some: Tensor) -> Tensor:
            return problem.at(some[:, None, None]).response(positions, subcarriers)

        size = positions[..., 0].numel() * problem.channel.work_per_point
        return in_chunks(at, sites, size=size).permute(3, 1, 2, 0, 4, 5)

    def _novelty(self, options: Tensor, others: Tensor) -> Tensor:
        """The capacity that an antenna with each response (U, S, N, F, M) adds to the others'.

        That is exact at equal powers, and a fair guide to zero forcing too.
        """
        powers = power_of(options).sum(-1)
        noise = self._problem.objective.noise * self._antennas + torch.finfo(powers.dtype).tiny
        if self._problem.has_interference and others.shape[2]:
            rows = others.transpose(2, 3)
            gram = rows @ rows.mH + noise * torch.eye(rows.shape[-2]).to(rows)
            factor = torch.linalg.cholesky_ex(gram)[0]
            whitened = torch.linalg.solve_triangular(factor, rows, upper=False)
            shared = power_of(options.transpose(2, 3) @ whitened.mH).sum(-1).mT
            powers = (powers - shared).nan_to_num().clamp_min(0)
        return (powers + noise).log().mean(-1)


def joined(array: Tensor, users: Tensor) -> Tensor:
    return torch.cat([array, torch.nn.functional.pad(users, (0, array.shape[-1] - 2))], -2)
