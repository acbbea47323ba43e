"""The model of a scenario: positions -> response -> coupling -> beams -> powers -> objective."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nfma_core.chunks import per_memory
from nfma_core.errors import InputError
from nfma_core.scenario import LIGHT_SPEED, Beams, Scenario
from nfma_torch.geometry.region import Region, hull
from nfma_torch.geometry.turns import rotation
from nfma_torch.model.beams import BeamModel, EigenBeams, Powers, beams_of, powers_of
from nfma_torch.model.channels import ChannelModel, fields_of
from nfma_torch.model.coupling import CouplingModel, coupling_of
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.objectives import objective_of
from nfma_torch.model.patterns import ElementFunction, pattern_in
from nfma_torch.model.physics import Wavefront, phasor, power_of, user_position
from nfma_torch.model.remainder import MappedChannel
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import in_chunks

# Users x paths x antennas x subcarriers: one evaluation of this size takes about a minute.
MAX_PHASES = 10**10
# Users x paths x antennas. The search holds a few tensors of this size.
MAX_WAVES = 2**22
# For each turn of the latest echo's phase across the band. A dip then lies near one of them.
SUBCARRIERS_PER_TURN = 6
# The same for the search and for its exact finish, which errs by 1e-4. A mean needs fewer.
_GAIN_PER_TURN, _RATE_PER_TURN = (SUBCARRIERS_PER_TURN, 200), (3, 12)
MOST_SEARCH_SUBCARRIERS = 2049  # until the exact finish
# Noise below this fraction of the channel's power is lost in the rounding of float32.
_FAINT_NOISE = 1e-4
_VALUES_PER_PAIR = 4

# Positions (..., M, 2) and phase shifts (..., K, M) or None -> terms (..., T).
Score = Callable[[Tensor, Tensor | None], Tensor]


class Problem:
    """What solvers work on. It scores whole layouts, whose batch axes broadcast with the channel's.

    `users` (..., K, 3) replaces the scenario's and sets dtype and device; `channel` replaces the
    scenario's paths, and `element` its pattern.
    Phases are in radians. Fields are fractions of M unit waves in phase.
    """

    # Whether `contributions` exist. They only propose moves, so they need not be exact.
    has_contributions = True
    # The objective where nothing at all is lost, if that is known.
    ceiling = math.inf
    # A large change of the objective, where its own level says nothing of that.
    scale: float | None = None
    # The values that scoring one layout computes, where the scenario says nothing of that.
    work_per_layout: int | None = None
    # Lone antennas' response (..., K, F, M) and their positions -> that of the whole array.
    coupling: Callable[[Tensor, Tensor, Subcarriers], Tensor] | None
    # How far the antennas miss the positions that their beams are set for, (..., M, 2).
    errors_m: Tensor | None = None
    # The channels that a layout is scored on; see `Ensemble`.
    draw_count, users_move = 1, False

    def __init__(
        self,
        scenario: Scenario,
        users: Tensor | None = None,
        channel: ChannelModel | None = None,
        element: ElementFunction | None = None,
    ) -> None:
        if channel and not scenario.beams and scenario.beam_kind != "digital":  # as in any room
            scenario = scenario.replace(beams=Beams(kind="analog"))
        self.scenario, self.own_channel = scenario, channel
        self.pattern, self.coupling = pattern_in(scenario, element), coupling_of(scenario.array)
        self.turn: Tensor | None = None
        self.users = scenario_users(scenario) if users is None else users
        self.wavefront = Wavefront(self.users, scenario.channel.model)
        check_size(scenario, len(scenario.users))
        self.subcarriers = Subcarriers.across(scenario.band, scenario.band.subcarriers, self.users)
        delays = scenario.array.cable_delays_s or (0.0,)
        self.has_unequal_cables, shortest = max(delays) > min(delays), min(delays)
        # Less the shortest, since a delay that all share changes nothing.
        self.cables = self.users.new_tensor([LIGHT_SPEED * (d - shortest) for d in delays])
        self.objective = objective_of(
            scenario.objective, scenario.array.count, self.users.shape[-2]
        )
        self.has_interference = self.objective.counts_interference and self.users.shape[-2] > 1
        self.users_per_beam = self.users.shape[-2] if self.has_interference else 1

    @cached_property
    def region(self) -> Region:
        return Region.from_scenario(self.scenario)

    @property
    def hull(self) -> list[float]:
        """The smallest box that holds the antennas, wherever they truly are."""
        miss = 0.0 if self.errors_m is None else float(self.errors_m.abs().max())
        return [side + way * miss for side, way in zip(hull(self.region), (-1, 1) * 2, strict=True)]

    @cached_property
    def written_out(self) -> Scenario:
        return self.scenario.with_paths()

    @cached_property
    def channel(self) -> ChannelModel:
        if self.own_channel:
            return self.own_channel
        longest = max(len(user.paths or [user]) for user in self.written_out.users)
        check_size(self.scenario, longest * len(self.scenario.users))
        paths = PathChannel.of_scenario(self.written_out, self.pattern, self.users)
        return MappedChannel.over(paths, self.scenario)

    @cached_property
    def beams(self) -> BeamModel:
        return beams_of(self.scenario, self.wavefront, self.objective)

    @property
    def free_phases(self) -> int:
        """How many phase shifts the solvers choose for each antenna."""
        return self.users.shape[-2] if self.beams.has_free_phases else 0

    @property
    def fields_per_draw(self) -> int:
        """Each antenna's part of each field, on as many subcarriers as a search uses at most."""
        subcarriers = min(self.scenario.band.subcarriers, MOST_SEARCH_SUBCARRIERS)
        return self.scenario.array.count * self.users.shape[-2] * self.users_per_beam * subcarriers

    @property
    def coupling_work(self) -> int:
        """About the values that one layout's coupling holds on one subcarrier."""
        return _VALUES_PER_PAIR * self.scenario.array.count**2 if self.coupling else 0

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Of the problems that this one holds side by side."""
        return self.channel.batch_shape

    def turned(self, turn: Tensor) -> Self:
        """The problem for an array that is turned by (..., 3)."""
        other = copy(self)
        other.turn = turn
        other.see(self.users, self.channel, turn)
        return other

    def see(self, users: Tensor, channel: ChannelModel, turn: Tensor | None = None) -> None:
        """Take these users and their channel. If the array turns, the room turns the other way."""
        if turn is not None:
            matrix = rotation(turn.to(users))
            users, channel = users @ matrix, channel.turned(matrix)
        self.users, self.wavefront = users, Wavefront(users, self.wavefront.model)
        self.channel = channel
        if self.beams.delays_m is None:  # given delays aim at nothing
            self.beams = beams_of(self.scenario, self.wavefront, self.objective)

    def violation(self, positions: Tensor) -> Tensor:
        return self.region.violation(positions)

    def with_beams(self, beams: BeamModel) -> Self:
        other = copy(self)
        other.beams = beams
        return other

    def split(self, settings: Tensor) -> tuple[Tensor, Tensor | None]:
        """Rows of y, z and the free phases (..., M, 2 + P) -> positions, and phases (..., P, M)."""
        return settings[..., :2], settings[..., 2:].mT if settings.shape[-1] > 2 else None

    def response(self, positions: Tensor, subcarriers: Subcarriers) -> Tensor:
        """Of whole layouts, without their cables: (..., M, 2) -> (..., K, F, M)."""
        positions = self._as_reached(positions)
        lone = self.channel.response(positions, subcarriers)
        return self.coupling(lone, positions, subcarriers) if self.coupling else lone

    def powers(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Powers:
        """Each user's signal and interference. `phases` (..., K, M) replace the beams' own."""

        def both(offsets: Tensor) -> Tensor:
            some = subcarriers._replace(offsets=offsets)
            powers = self._powers(self.response(positions, some), positions, phases, some)
            return torch.stack([part for part in powers if part is not None])

        users, size = self.users.shape[-2], 1
        if not torch.compiler.is_compiling():  # a traced batch has no size to divide by
            layouts = self._as_reached(positions).shape[:-2]
            batch = np.broadcast_shapes(layouts, self.channel.batch_shape)
            size = math.prod(batch) * users * max(positions.shape[-2], users)
            size += math.prod(layouts) * self.coupling_work
        found = in_chunks(both, subcarriers.offsets, size=size, count=per_memory, dim=-1)
        return found[0], found[1] if len(found) > 1 else None

    def terms(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Tensor:
        """The values (..., T) whose minimum is the objective on these subcarriers."""
        return self.objective.terms(*self.powers(positions, phases, subcarriers))

    def value(self, positions: Tensor, phases: Tensor | None = None) -> Tensor:
        """The objective: (..., M, 2) -> (...)."""
        return self.pooled(self.outcomes(positions, phases, self.subcarriers))

    def outcomes(
        self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers
    ) -> Tensor:
        """The objective on these subcarriers, in each of any draws."""
        return self.terms(positions, phases, subcarriers).amin(-1)

    def pooled(self, values: Tensor, smooth: bool = False) -> Tensor:
        """The objective, from its value in each draw. A single channel has no such axis."""
        return values

    def typical_value(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """About what M antennas reach at points like these (..., N, 2), if all are in phase."""
        response = self.channel.response(points, subcarriers)
        return self.objective.at_most(power_of(response).mean((-2, -1)))

    def aimed_phases(self, positions: Tensor) -> Tensor:
        """The paper's phase shifts (..., K, M), whatever the beams are."""
        lengths = self.wavefront.path_lengths(positions[..., None, :, :]) + self.cables
        return (self.subcarriers.carrier * lengths).to(positions)

    def score(self, subcarriers: Subcarriers) -> Score:
        """`terms` to about four digits and as fast as can be, for layouts (U, S, M, 2) in reach."""
        factor, fast = None, copy(self)
        if isinstance(self.coupling, CouplingModel):
            fast.coupling = self.coupling.for_search(subcarriers)
        has_delays = self.has_unequal_cables or self.beams.delays_m is not None
        if self.beams.has_phase_shifters and not (has_delays or self.coupling):
            factor = self.channel.array_factor(subcarriers, self.hull, self.has_interference)

        def terms(positions: Tensor, phases: Tensor | None) -> Tensor:
            if not factor:
                return self.objective.terms(*fast.powers(positions, phases, subcarriers))
            weights = self.beams.weights(positions, phases, subcarriers, positions.new_empty(0))
            fields = factor(self._as_reached(positions), weights[..., 0, :].angle())
            return self.objective.terms(*powers_of(fields * (1 / weights.shape[-1])))

        return terms

    def score_at(self, positions: Tensor, subcarriers: Subcarriers) -> Score:
        """`terms` for antennas that stay at `positions`, whose response is computed once."""
        response = self.response(positions, subcarriers)
        return lambda _, phases: self.objective.terms(
            *self._powers(response, positions, phases, subcarriers)
        )

    def contributions(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """What a lone antenna at each point (..., N, 2) adds to the fields: (..., K or 1, N, X).

        X counts the subcarriers, for each user that a beam reaches. Free phase shifts and cables
        are left out.
        """
        return self._contributions(points, subcarriers, 0.0)

    def _contributions(
        self, points: Tensor, subcarriers: Subcarriers, error_m: Tensor | float
    ) -> Tensor:
        response = self.channel.response(points + error_m, subcarriers)
        weights = self.beams.site_weights(points, subcarriers, response) / self.region.antennas
        reached = (
            response[..., None, :, :, :] if self.has_interference else response[..., None, :, :]
        )
        return (reached * weights[..., None, :, :]).flatten(-3, -2).mT

    def terms_of_sum(self, fields: Tensor) -> Tensor:
        """The terms (..., T) for the sum (..., K, X) of all antennas' contributions."""
        fields = fields.unflatten(-1, (self.users_per_beam, -1))
        return self.objective.terms(*self.beams.powers_of_sum(fields))

    def cable_factors(self, subcarriers: Subcarriers, given_phases: bool = False) -> Tensor:
        """What remains of each antenna's cable in its field: (F, M), or (F, 1) if all are equal."""
        wavenumbers = subcarriers.carrier + subcarriers.offsets.double()
        if not given_phases:
            wavenumbers = wavenumbers - self.beams.compensated_wavenumbers(subcarriers)
        turns = -wavenumbers[:, None] * self.cables % (2 * math.pi)
        return phasor(turns.to(subcarriers.offsets))

    def delay_spread_m(self, positions: Tensor | None = None) -> float | None:
        """The longest that a wave lags another, at these antennas or at any; None if unknown."""
        box = self.hull
        if positions is not None:
            box = torch.stack(positions.reshape(-1, 2).aminmax(dim=0), -1).flatten().tolist()
        spread = self.channel.delay_spread_m(box)
        return None if spread is None else spread + float(self.cables.max())

    def search_subcarriers(self, exact: bool = False) -> Subcarriers:
        """As few as show each dip, in float32, which is faster; or enough to be `exact`."""
        is_faint = 0 < self.objective.noise < _FAINT_NOISE * self.channel.power
        like = self.users.new_empty(0, dtype=torch.float64 if exact or is_faint else torch.float32)
        band, spread = self.scenario.band, self.delay_spread_m()
        per_turn = (_RATE_PER_TURN if self.objective.counts_interference else _GAIN_PER_TURN)[exact]
        count = band.subcarriers if exact else min(band.subcarriers, MOST_SEARCH_SUBCARRIERS)
        if spread is not None:
            turns = spread * (band.stop_hz - band.start_hz) / LIGHT_SPEED
            count = min(count, math.ceil(per_turn * (turns + 1)))
        if count == band.subcarriers or not self.objective.counts_interference:
            return Subcarriers.across(band, count, like)
        # A rate is a mean over the band, so each stands in the middle of the part it stands for.
        return Subcarriers.across(band, count, like, (1 - 1 / count) / (1 - 1 / band.subcarriers))

    def _as_reached(self, positions: Tensor) -> Tensor:
        return positions if self.errors_m is None else positions + self.errors_m.to(positions)

    def _powers(
        self, response: Tensor, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers
    ) -> Powers:
        if isinstance(self.beams, EigenBeams):  # cables change no eigenvalue
            return self.beams.powers_of_response(response)
        weights = self.beams.weights(positions, phases, subcarriers, response)
        if self.has_unequal_cables:
            response = response * self.cable_factors(subcarriers, phases is not None)
        weights = weights * (1 / response.shape[-1])  # a complex division is several times slower
        return powers_of(fields_of(response, weights, self.has_interference))


def check_size(scenario: Scenario, paths: int) -> None:
    """`paths` is the users times the most paths that one has; a user without any has one."""
    waves = paths * scenario.array.count
    if waves * scenario.band.subcarriers > MAX_PHASES:
        what = "users x paths" if paths > len(scenario.users) else "users"
        raise InputError(
            f"antennas x subcarriers x {what} is past the limit of {MAX_PHASES:.0e}; "
            "use fewer subcarriers"
        )
    if paths > len(scenario.users) and waves > MAX_WAVES:
        raise InputError(
            f"antennas x users x paths is {waves:,}, past the limit of {MAX_WAVES:,}; "
            "keep the strongest paths"
        )


def scenario_users(scenario: Scenario) -> Tensor:
    """The `user_position` of each of a scenario's K users.

    Args:
        scenario: Gives the users.

    Returns:
        `[x, y, z]` in metres, shape (K, 3), in float64.

    Example:
        >>> nt.scenario_users(nt.Scenario.published()).shape
        torch.Size([1, 3])
    """
    rows = [(user.azimuth_deg, user.elevation_deg, user.distance_m) for user in scenario.users]
    return user_position(*zip(*rows, strict=True))
