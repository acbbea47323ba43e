"""A scenario as tensors: its region, channel, beams and objective, joined into a score."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property, partial, reduce
from typing import Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from nfma_core.errors import InputError
from nfma_core.scenario import LIGHT_SPEED, Beams, Scenario
from nfma_torch.geometry.region import Region, hull
from nfma_torch.geometry.turns import rotation
from nfma_torch.model.beams import BeamModel, beams_of, own_and_leaked
from nfma_torch.model.channels import ChannelModel, fields_of, shares_of
from nfma_torch.model.objectives import objective_of
from nfma_torch.model.paths import PathChannel
from nfma_torch.model.patterns import ElementFunction, pattern_of
from nfma_torch.model.physics import Wavefront, phasor, user_position
from nfma_torch.model.subcarriers import Subcarriers

# Users x paths x antennas x subcarriers: one evaluation of this size takes about a minute.
MAX_PHASES = 10**10
# Users x paths x antennas. The search holds a few tensors of this size.
MAX_WAVES = 2**22
_VALUES_AT_ONCE = 2**19
# For the gradient: a few hundred MB. Past that, it computes each part again.
_MOST_KEPT_VALUES = 2**23
# For each turn of the latest echo's phase across the band. A dip then lies near a subcarrier.
SUBCARRIERS_PER_TURN = 6
_MOST_SEARCH_SUBCARRIERS = 2049

# Positions (..., M, 2) and phase shifts (..., K, M) or None -> fields (..., K, K or 1, F).
Fields = Callable[[Tensor, Tensor | None], Tensor]


class Problem:
    """What solvers work on.

    `users` (..., K, 3) replaces the scenario's and sets dtype and device; `channel` replaces the
    scenario's paths, and `element` its pattern.
    Phases are in radians. Fields are fractions of M unit waves in phase.
    """

    def __init__(
        self,
        scenario: Scenario,
        users: Tensor | None = None,
        channel: ChannelModel | None = None,
        element: ElementFunction | None = None,
    ) -> None:
        if channel and not scenario.beams:  # as in any room
            scenario = scenario.replace(beams=Beams(kind="analog"))
        self.scenario, self._channel = scenario, channel
        self.has_own_channel, self._element = channel is not None, element or scenario.array.element
        self.turn: Tensor | None = None
        self.users = scenario_users(scenario) if users is None else users
        self.wavefront = Wavefront(self.users, scenario.channel.model)
        check_size(scenario, len(scenario.users))
        self.subcarriers = Subcarriers.across(scenario.band, scenario.band.subcarriers, self.users)
        delays = scenario.array.cable_delays_s or (0.0,)
        self.has_unequal_cables = max(delays) > min(delays)
        # Less the shortest, since a delay that all share changes nothing.
        self.cables = self.users.new_tensor([LIGHT_SPEED * (d - min(delays)) for d in delays])
        self.objective = objective_of(scenario.objective)
        self.has_interference = self.objective.counts_interference and self.users.shape[-2] > 1

    @cached_property
    def region(self) -> Region:
        return Region.from_scenario(self.scenario)

    @cached_property
    def written_out(self) -> Scenario:
        return self.scenario.with_paths()

    @cached_property
    def channel(self) -> ChannelModel:
        if self._channel:
            return self._channel
        longest = max(len(user.paths or [user]) for user in self.written_out.users)
        check_size(self.scenario, longest * len(self.scenario.users))
        return PathChannel.of_scenario(self.written_out, pattern_of(self._element), self.users)

    @cached_property
    def beams(self) -> BeamModel:
        return beams_of(self.scenario, self.wavefront, self.objective)

    def turned(self, turn: Tensor) -> Self:
        """The problem for an array that is turned by (..., 3): the room turns the other way."""
        other, matrix = copy(self), rotation(turn.to(self.users))
        other.turn, other.users = turn, self.users @ matrix
        other.wavefront = Wavefront(other.users, self.wavefront.model)
        other.channel = self.channel.turned(matrix)
        other.beams = beams_of(self.scenario, other.wavefront, self.objective)
        return other

    @property
    def free_phases(self) -> int:
        """How many phase shifts the solvers choose for each antenna."""
        return self.users.shape[-2] if self.beams.has_free_phases else 0

    def split(self, settings: Tensor) -> tuple[Tensor, Tensor | None]:
        """Rows of y, z and the free phases (..., M, 2 + P) -> positions, and phases (..., P, M)."""
        return settings[..., :2], settings[..., 2:].mT if settings.shape[-1] > 2 else None

    def echo_length_m(self, positions: Tensor | None = None) -> float | None:
        """The longest that a wave lags another, at these antennas or at any; None if unknown."""
        box = hull(self.region)
        if positions is not None:
            box = torch.stack(positions.reshape(-1, 2).aminmax(dim=0), -1).flatten().tolist()
        echo = self.channel.echo_length_m(box)
        return None if echo is None else echo + float(self.cables.max())

    def search_subcarriers(self, every: bool = False) -> Subcarriers:
        """As few subcarriers as show each dip of the gain, or `every` subcarrier.

        They set the search's precision: float32 is twice as fast, but drowns faint noise.
        """
        is_faint = 0 < self.objective.noise < self.beams.faint_noise * self.channel.power
        dtype = torch.float64 if is_faint else torch.float32
        band, echo = self.scenario.band, None if every else self.echo_length_m()
        count = band.subcarriers
        if echo is not None:
            turns = echo * (band.stop_hz - band.start_hz) / LIGHT_SPEED
            count = min(
                count, math.ceil(SUBCARRIERS_PER_TURN * (turns + 1)), _MOST_SEARCH_SUBCARRIERS
            )
        return Subcarriers.across(band, count, self.users.new_empty(0, dtype=dtype))

    def cable_factors(
        self, subcarriers: Subcarriers, given_phases: bool = False, antennas: slice = slice(None)
    ) -> Tensor:
        """What remains of each antenna's cable in its field: (F, M), or (F, 1) if all are equal."""
        wavenumbers = subcarriers.carrier + subcarriers.offsets.double()
        if not given_phases:
            wavenumbers = wavenumbers - self.beams.compensated_wavenumbers(subcarriers)
        turns = -wavenumbers[:, None] * self.cables[antennas] % (2 * math.pi)
        return phasor(turns.to(subcarriers.offsets))

    def fields(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Tensor:
        """Positions (..., M, 2) and phase shifts (..., K, M) or None -> (..., K, K or 1, F).

        The antennas are summed a few at a time, so that the memory stays bounded.
        """

        def part(some: slice) -> Tensor:
            at, chosen = positions[..., some, :], None if phases is None else phases[..., some]
            response = self.channel.response(at, subcarriers)
            weights = self._weights(at, chosen, subcarriers, response, some)
            return fields_of(response, weights, self.has_interference)

        if torch.compiler.is_compiling():  # a traced batch has no size to divide by
            return part(slice(None))
        antennas, users = positions.shape[-2], self.users.shape[-2]
        size = max(users * len(subcarriers.offsets), self.channel.work_per_point)
        size *= max(positions.shape[:-2].numel(), 1)
        at_once = max(1, _VALUES_AT_ONCE // size)
        parts = (slice(first, first + at_once) for first in range(0, antennas, at_once))
        is_large = size * antennas > _MOST_KEPT_VALUES and torch.is_grad_enabled()
        compute = partial(checkpoint, part, use_reentrant=False) if is_large else part
        return reduce(torch.add, map(compute, parts))

    def quick_fields(self, subcarriers: Subcarriers) -> Fields:
        """`fields` to about four digits, for positions within reach."""
        if self.has_unequal_cables or not self.beams.has_phase_shifters:
            return lambda positions, phases: self.fields(positions, phases, subcarriers)
        steer = self.channel.steerer(subcarriers, hull(self.region), self.has_interference)
        return lambda positions, phases: steer(
            positions, self._weights(positions, phases, subcarriers)
        )

    def shares(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        """What an antenna at each point would add to the fields: (..., K or 1, K or 1, F, N).

        Its free phase shifts and its cable are left out.
        """
        response = self.channel.response(points, subcarriers)
        weights = self.beams.weights(points, None, subcarriers, response) / self.region.antennas
        return shares_of(response, weights, self.has_interference)

    def terms_of(self, fields: Tensor) -> Tensor:
        """Fields over the whole band -> the values (..., T) whose minimum is the objective."""
        return self.objective.terms(self.objective.gains_or_rates(*self.beams.powers(fields)))

    def powers(
        self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers
    ) -> tuple[Tensor, Tensor | None]:
        """Each user's power from its own beam and from the others: (..., K, F) twice."""
        if not (self.has_interference and self.beams.joint_weights):
            return self.beams.powers(self.fields(positions, phases, subcarriers))
        response = self.channel.response(positions, subcarriers)
        fields = fields_of(response, self.beams.joint_weights(response), interference=True)
        return own_and_leaked((fields.real.square() + fields.imag.square()) / positions.shape[-2])

    def gains_or_rates(
        self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers
    ) -> Tensor:
        """Each user's gain or rate at each subcarrier: (..., K, F)."""
        parts, users = [subcarriers], self.users.shape[-2]
        if self.has_interference and not torch.compiler.is_compiling():
            width = max(users, positions.shape[-2]) if self.beams.joint_weights else users
            parts = subcarriers.parts(
                _VALUES_AT_ONCE // max(positions.shape[:-2].numel() * users * width, 1)
            )
        gains_or_rates = [
            self.objective.gains_or_rates(*self.powers(positions, phases, some)) for some in parts
        ]
        return torch.cat(gains_or_rates, -1)

    def value(self, positions: Tensor, phases: Tensor | None = None) -> Tensor:
        """The objective: (..., M, 2) -> (...). `phases` (..., K, M) replace the beams' own."""
        return self.objective.terms(self.gains_or_rates(positions, phases, self.subcarriers)).amin(
            -1
        )

    def aimed_phases(self, positions: Tensor) -> Tensor:
        """The paper's phase shifts (..., K, M), whatever the beams are."""
        paths = self.wavefront.path_lengths(positions[..., None, :, :]) + self.cables
        return (self.subcarriers.carrier * paths).to(positions)

    def _weights(
        self,
        positions: Tensor,
        phases: Tensor | None,
        subcarriers: Subcarriers,
        response: Tensor | None = None,
        antennas: slice = slice(None),
    ) -> Tensor:
        weights = (
            self.beams.weights(positions, phases, subcarriers, response) / self.scenario.array.count
        )
        if not self.has_unequal_cables:
            return weights
        return weights * self.cable_factors(subcarriers, phases is not None, antennas)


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
    """The scenario's users as x, y, z in metres: (K, 3), float64."""
    rows = [(user.azimuth_deg, user.elevation_deg, user.distance_m) for user in scenario.users]
    return user_position(*zip(*rows, strict=True))
