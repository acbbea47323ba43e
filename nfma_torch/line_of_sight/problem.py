"""The problem where each user gets a single wave, and beams that are aimed at it."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import (
    Scenario,
    has_places,
    has_user_arrays,
    standing_still,
    users_move,
    widest_wander_m,
)
from nfma_torch.geometry.region import corners, has_one_box, hull
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.functions import ChannelFunction, FunctionChannel
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.patterns import ElementFunction, pattern_in
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ, gain_of_lengths
from nfma_torch.model.problem import Problem, Score, check_size, scenario_users
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import in_chunks


def problem_of(
    scenario: Scenario,
    channel: ChannelFunction | None = None,
    users: Tensor | None = None,
    element: ElementFunction | None = None,
    paths: Sequence[Tensor] | None = None,
    as_places: bool = False,
) -> Problem:
    """The one place that chooses the kind of problem.

    `paths` (..., K, L) replace the users' own and their places. With `as_places` they are
    (N, K, L), and one layout serves all N.
    """
    standing = standing_still(checked(scenario))
    first = [part[0] for part in paths] if paths and as_places else paths
    users = scenario_users(standing) if users is None else users
    still = _single_problem(standing, channel, users, element, first)
    if paths is None and users_move(scenario) and channel is not None:
        raise InputError(
            "a channel function knows nothing of the users' steps; remove wander_m and places, or "
            "give paths"
        )
    are_many = has_places(scenario) if paths is None else as_places and len(paths[0]) > 1
    if not (are_many or widest_wander_m(scenario) or scenario.array.position_error_m):
        return still
    if has_user_arrays(scenario):
        raise InputError(
            "a user's array cannot be placed for many channels at once; solve_rooms gives each "
            "channel a layout of its own"
        )
    if paths is None:
        return Ensemble.of_scenario(still, scenario)
    columns = paths if as_places else [part[..., None, :, :] for part in paths]
    return Ensemble.of_paths(still, scenario, columns)


def _single_problem(
    scenario: Scenario,
    channel: ChannelFunction | None,
    users: Tensor,
    element: ElementFunction | None,
    paths: Sequence[Tensor] | None,
) -> Problem:
    """Only a `LineOfSight` gets what follows from a single wave."""
    if channel is not None and (element is not None or paths is not None):
        raise InputError(
            "a channel function gives the whole response, so it takes no element or paths"
        )
    if channel is not None and scenario.array.dipoles:
        raise InputError(
            "a channel function has no directions for the pattern of array.dipoles; give paths, "
            "or array.coupling"
        )
    if has_user_arrays(scenario):
        if channel is not None:
            raise InputError(
                "a channel function knows nothing of the user's end; remove the user's array, or "
                "give paths"
            )
        return BothEnds(scenario, users, element, paths)
    if paths is not None:
        check_size(scenario, paths[0].shape[-2:].numel())
        pattern = pattern_in(scenario, element)
        return Problem(
            scenario, users, PathChannel.of_columns(paths, scenario.channel.model, pattern)
        )
    if channel is not None:
        return Problem(scenario, users, FunctionChannel(channel, scenario, users.device))
    if element is not None or beyond_the_paper(scenario):
        return Problem(scenario, users, element=element)
    return LineOfSight(scenario, users)


def checked(scenario: Scenario) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"expected a Scenario, got {type(scenario).__name__}; read a file with "
            "Scenario.load(path)"
        )
    return scenario


def beyond_the_paper(scenario: Scenario) -> str | None:
    """The first thing in a scenario for which the gain does not follow from the paths' lengths."""
    features = {
        "a user's array": has_user_arrays(scenario),
        "capacity": scenario.objective.kind == "capacity",
        "paths": scenario.has_paths,
        f"{scenario.beam_kind} beams": scenario.beam_kind != "matched",
        "sum-rate": scenario.objective.kind == "sum-rate",
        "an element pattern": scenario.array.element,
        "coupling": scenario.array.dipoles or scenario.array.coupling,
        "a turn": scenario.array.turn,
        "users who move": users_move(scenario),
        "position errors": scenario.array.position_error_m,
    }
    return next((name for name, is_used in features.items() if is_used), None)


class LineOfSight(Problem):
    """The gain follows from the path lengths alone, and is symmetric about the band's centre.

    Frequencies appear as offsets F = 2 pi (f - centre) / c, in radians per metre of path.
    """

    def __init__(self, scenario: Scenario, users: Tensor | None = None) -> None:
        super().__init__(scenario, users)
        self.carrier, self.offsets = self.subcarriers.carrier, self.subcarriers.offsets
        self.edge = RADIANS_PER_METRE_HZ * (scenario.band.stop_hz - scenario.band.start_hz) / 2
        self.upper_offsets = self.offsets[len(self.offsets) // 2 :]

    @property
    def is_rate(self) -> bool:
        return self.objective.counts_interference

    @property
    def ceiling(self) -> float:  # type: ignore[override]
        return math.log2(1 + 1 / self.objective.noise) if self.is_rate else 1.0

    @cached_property
    def channel(self) -> PathChannel:
        zeros = torch.zeros_like(self.users[..., :1])
        sources = self.users[..., None, :]
        return PathChannel(sources, zeros, zeros + 1, zeros, zeros, self.wavefront.model, None)

    @property
    def is_one_user_gain(self) -> bool:
        """Whether this is the paper's problem (P1)."""
        return self.users.shape[-2] == 1 and not self.is_rate

    @property
    def has_closed_form(self) -> bool:
        return self.is_one_user_gain and has_one_box(self.region) and not self.has_unequal_cables

    def steepest_slope(self) -> float:
        """The most that a path changes for each metre that an antenna moves."""
        box = self.users.new_tensor(hull(self.region))
        return float(self.wavefront.slopes(corners(box[::2], box[1::2])).norm(dim=-1).max())

    def path_lengths(self, positions: Tensor) -> Tensor:
        """Total path differences, cables included: (..., M, 2) -> (..., K, M)."""
        lengths = self.wavefront.path_lengths(positions[..., None, :, :])
        return lengths + self.cables if self.has_unequal_cables else lengths

    def terms(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Tensor:
        """A gain has the closed form of eq. (3)."""
        if self.is_rate or phases is not None:
            return super().terms(positions, phases, subcarriers)
        lengths = self.path_lengths(positions).to(positions)
        gains = partial(gain_of_lengths, lengths)
        return in_chunks(gains, subcarriers.offsets, size=lengths.numel(), dim=-1).flatten(-2)

    def value(self, positions: Tensor, phases: Tensor | None = None) -> Tensor:
        subcarriers = self._upper_half(self.subcarriers) if phases is None else self.subcarriers
        return self.terms(positions, phases, subcarriers).amin(-1)

    def score(self, subcarriers: Subcarriers) -> Score:
        return partial(self.terms, subcarriers=subcarriers)

    def search_subcarriers(self, exact: bool = False) -> Subcarriers:
        return self._upper_half(super().search_subcarriers(exact))

    def _upper_half(self, subcarriers: Subcarriers) -> Subcarriers:
        """It stands for the whole band, but for a rate: interference is not symmetric."""
        upper = subcarriers.offsets[len(subcarriers.offsets) // 2 :]
        return subcarriers if self.is_rate else subcarriers._replace(offsets=upper)

    def delay_spread_m(self, positions: Tensor | None = None) -> float | None:
        if positions is None:
            return super().delay_spread_m()
        lengths = self.path_lengths(positions)
        return float((lengths.amax(-1) - lengths.amin(-1)).max())


def line_of_sight(scenario: Scenario, users: Tensor) -> LineOfSight:
    if beyond_the_paper(checked(scenario)):
        raise InputError(
            "users given by their position have a single wave and matched beams, but this "
            f"scenario has {beyond_the_paper(scenario)}; solve_rooms takes a batch of those"
        )
    return LineOfSight(scenario, users)


def checked_users(users: Tensor) -> Tensor:
    if not (users.isfinite().all() and users.any(-1).all()):
        raise InputError("each user must be finite and away from the array's origin")
    return users
