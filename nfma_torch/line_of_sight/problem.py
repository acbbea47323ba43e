"""The problem where each user gets a single wave, and beams that are aimed at it."""

import math

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.geometry.region import corners, hull
from nfma_torch.model.functions import ChannelFunction, FunctionChannel
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ, gain_of_lengths, phasor
from nfma_torch.model.problem import Fields, Problem
from nfma_torch.model.subcarriers import Subcarriers

_PHASES_AT_ONCE = 2**19


def problem_of(
    scenario: Scenario,
    channel: ChannelFunction | None = None,
    users: Tensor | None = None,
    element: ElementFunction | None = None,
) -> Problem:
    """The one place that asks for a single wave. Only a `LineOfSight` gets what follows from it."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"expected a Scenario, got {type(scenario).__name__}; read a file with "
            "Scenario.load(path)"
        )
    if channel is not None and element is not None:
        raise InputError("a channel function gives the whole response, so it takes no element")
    if channel is not None:
        return Problem(scenario, users, FunctionChannel(channel, scenario))
    if element is not None or beyond_the_paper(scenario):
        return Problem(scenario, users, element=element)
    return LineOfSight(scenario, users)


def beyond_the_paper(scenario: Scenario) -> str | None:
    """The first thing in a scenario for which the gain does not follow from the paths' lengths."""
    features = {
        "paths": scenario.has_paths,
        f"{scenario.beam_kind} beams": scenario.beam_kind != "matched",
        "sum-rate": scenario.objective.kind == "sum-rate",
        "an element pattern": scenario.array.element,
        "a turn": scenario.array.turn,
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
        self.is_rate = self.objective.counts_interference
        self.noise = 10 ** (-(scenario.objective.snr_db or 0) / 10)
        self.ceiling = math.log2(1 + 1 / self.noise) if self.is_rate else 1.0

    @property
    def is_one_user_gain(self) -> bool:
        """Whether this is the paper's problem (P1)."""
        return self.users.shape[-2] == 1 and not self.is_rate

    def steepest_slope(self) -> float:
        """The most that a path changes for each metre that an antenna moves."""
        box = self.users.new_tensor(hull(self.region))
        return float(self.wavefront.slopes(corners(box[::2], box[1::2])).norm(dim=-1).max())

    def path_lengths(self, positions: Tensor) -> Tensor:
        """Total path differences, cables included: (..., M, 2) -> (..., K, M)."""
        paths = self.wavefront.path_lengths(positions[..., None, :, :])
        return paths + self.cables if self.has_unequal_cables else paths

    def rates(self, paths: Tensor, offsets: Tensor, beam_phases: Tensor | None = None) -> Tensor:
        """log2(1 + SINR) of each user at each offset: (..., K, M) -> (..., K, F)."""
        users, antennas = paths.shape[-2:]
        beams = phasor(self.carrier * paths if beam_phases is None else beam_phases) / antennas
        channels = phasor(-(self.carrier + offsets)[:, None] * paths[..., None, :])
        fields = (channels.flatten(-3, -2) @ beams.mT).unflatten(-2, (users, len(offsets)))
        powers: Tensor = fields.real.square() + fields.imag.square()  # (..., user, offset, beam)
        own = powers.diagonal(dim1=-3, dim2=-1).mT
        leaked = (powers.sum(-1) - own).clamp_min(0)
        return (own / (leaked + self.noise)).log1p() / math.log(2)

    def terms(self, positions: Tensor, beam_phases: Tensor | None = None) -> Tensor:
        """The values whose minimum is the objective, on every subcarrier.

        Rates are (..., K, 1). Gains are (..., K, F) over `upper_offsets`, or over the whole band
        if `beam_phases` (..., K, M) replaces the matched phase shifts.
        """
        paths = self.path_lengths(positions)
        symmetric = beam_phases is None and not self.is_rate
        offsets = self.upper_offsets if symmetric else self.offsets
        parts: tuple[Tensor, ...] = (offsets,)
        if not torch.compiler.is_compiling():  # a traced batch has no size to divide by
            parts = offsets.split(max(1, _PHASES_AT_ONCE // max(paths.numel(), 1)))
        if self.is_rate:
            sums = [self.rates(paths, part, beam_phases).sum(-1, keepdim=True) for part in parts]
            return torch.stack(sums).sum(0) / len(offsets)
        errors = None if beam_phases is None else self.carrier * paths - beam_phases
        return torch.cat([gain_of_lengths(paths, part, errors) for part in parts], -1)

    def value(self, positions: Tensor, phases: Tensor | None = None) -> Tensor:
        return self.terms(positions, phases).amin((-2, -1))

    def echo_length_m(self, positions: Tensor | None = None) -> float | None:
        if positions is None:
            return super().echo_length_m()
        paths = self.path_lengths(positions)
        return float((paths.amax(-1) - paths.amin(-1)).max())

    def search_subcarriers(self, every: bool = False) -> Subcarriers:
        subcarriers = super().search_subcarriers(every)
        upper_half = subcarriers.offsets[len(subcarriers.offsets) // 2 :]
        return subcarriers if self.is_rate else subcarriers._replace(offsets=upper_half)

    def quick_fields(self, subcarriers: Subcarriers) -> Fields:
        def own_fields(positions: Tensor, phases: Tensor | None) -> Tensor:
            turns = (
                subcarriers.offsets[:, None]
                * self.path_lengths(positions).to(positions)[..., None, :]
            )
            return torch.complex(turns.cos().mean(-1), -turns.sin().mean(-1))[..., None, :]

        return super().quick_fields(subcarriers) if self.has_interference else own_fields
