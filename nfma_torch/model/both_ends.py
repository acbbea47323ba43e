"""The model where users have antennas of their own."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_core.users import antennas_of, outer_radius
from nfma_torch.geometry.fixed import grids_in
from nfma_torch.geometry.region import Region, can_move, hull
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.paths import columns_of
from nfma_torch.model.patterns import ElementFunction, pattern_in
from nfma_torch.model.problem import Problem, check_size
from nfma_torch.model.steps import lacks_user_end, user_end
from nfma_torch.tensors import extremes

_NO_SPACING_M = 1e-12  # between different users' antennas, each of which counts from its own user


class BothEnds(Problem):
    """Each of the users' K antennas counts as a user, who has stepped to where it stands.

    Either one user has them all, or each has one. `at` puts them somewhere, as `turned` turns
    the array. Until then, all stand at their user's own place.
    """

    user_positions: Tensor
    channel: PathChannel
    is_unplaced = False  # whether antennas that can move still stand at their start

    def __init__(
        self,
        scenario: Scenario,
        users: Tensor,
        element: ElementFunction | None = None,
        paths: Sequence[Tensor] | None = None,
    ) -> None:
        self.each = antennas_of(scenario.users[0])
        given = None
        if paths is not None:
            given = PathChannel.of_columns(paths, "exact", pattern_in(scenario, element))
        super().__init__(scenario, users.repeat_interleave(self.each, -2), given, element)
        columns = paths or [part[0].to(users) for part in columns_of([self.written_out.users])]
        check_size(scenario, self.each * columns[0].shape[-2:].numel())
        self._user_end, self._unturned = user_end(columns), self.users
        self.paths = self.channel  # to the users' own places
        lacks = (
            lacks_user_end(columns)
            & users.new_tensor([[bool(u.array)] for u in scenario.users]).bool()
        )
        if (extremes(lacks.to(users)) or (0, 0))[1]:
            raise InputError(
                "some paths say nothing of the user's end, so the user cannot have an array; give "
                "image_axes or arrival_directions"
            )
        self._stand(users.new_zeros(self.users.shape[-2], 2))

    @cached_property
    def user_region(self) -> Region:
        """For the antennas of all users together."""
        each = user_regions(self.scenario)
        spacing = each[0].min_spacing_m if self.each > 1 else _NO_SPACING_M
        return Region(torch.cat([own.boxes_m for own in each]), spacing)

    @cached_property
    def user_grids(self) -> dict[str, Tensor]:
        """`fixed_arrays` at the users' end, each (K, 2)."""
        grids = [grids_in(own, self.scenario.band) for own in user_regions(self.scenario)]
        return {name: torch.cat([own[name] for own in grids]) for name in grids[0]}

    @property
    def user_reach_m(self) -> float:
        """The furthest that an antenna can stand from its user's place."""
        return outer_radius(hull(self.user_region))

    def at(self, user_positions: Tensor) -> Self:
        """The problem with the users' antennas at (..., K, 2), whose batch joins the channel's."""
        other = copy(self)
        other._stand(user_positions)
        other.is_unplaced = False
        return other

    def at_start(self) -> Self:
        other = self.at(self.user_grids["compact"])
        other.is_unplaced = can_move(self.user_region)
        return other

    def violation(self, positions: Tensor) -> Tensor:
        return super().violation(positions).maximum(self.user_region.violation(self.user_positions))

    def delay_spread_m(self, positions: Tensor | None = None) -> float | None:
        spread = super().delay_spread_m(positions)
        return spread if spread is None or positions is not None else spread + self.user_reach_m

    def _stand(self, user_positions: Tensor) -> None:
        self.user_positions = user_positions
        steps = torch.nn.functional.pad(user_positions.to(self._unturned), (1, 0))
        channel = self.paths.stepped(*self._user_end, steps, self.subcarriers.carrier)
        self.see(self._unturned, channel, self.turn)


def user_regions(scenario: Scenario) -> list[Region]:
    """One for each user. A user without an array has one antenna, which stays."""
    return [
        Region(user.array.reach_m, user.array.min_spacing_m)
        if user.array
        else Region([[0] * 4], _NO_SPACING_M)
        for user in scenario.users
    ]


def by_user(problem: Problem) -> Tensor | None:
    """Where the users' antennas stand, if they have any: (..., users, N, 2)."""
    if not isinstance(problem, BothEnds):
        return None
    positions = problem.user_positions
    return positions.reshape(*positions.shape[:-2], -1, problem.each, 2)
