"""The objective on a real array, whose antennas and phase shifters miss their commands."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario, standing_still, users_move
from nfma_torch.arguments import check_counts, check_not_negative, seeded
from nfma_torch.line_of_sight.problem import checked
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.scoring import Placed, check_phase_shifters, place
from nfma_torch.tensors import TensorLike, in_chunks

_MOST_PHASE_BITS = 32


@dataclass(frozen=True)
class Robustness:
    """The objective over random errors, as `robustness` gives it.

    Attributes:
        mean: Over the trials, in the objective's own unit.
        fifth_percentile: The value that 95% of the trials reach.
        trials: How many were scored; 1 if there is no position error.

    Example:
        >>> scenario = nt.Scenario.published(antennas=4)
        >>> nt.robustness(scenario, nt.optimize(scenario), phase_bits=3).trials
        1
    """

    mean: float
    fifth_percentile: float
    trials: int


@torch.no_grad()
def robustness(
    scenario: Scenario,
    positions: Placed,
    *,
    position_error_m: float = 0.0,
    phase_bits: int | None = None,
    trials: int = 200,
    seed: int = 0,
    phase_shifts_deg: TensorLike | None = None,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    user_positions_m: TensorLike | None = None,
) -> Robustness:
    """Score one layout on an array whose antennas and phase shifters miss their commands.

    The weights are computed from the commanded positions, and `evaluate` scores the true ones::

        true y, z   = commanded y, z + position_error_m n,  each n independent and standard normal
        true phase  = the multiple of 360 / 2^phase_bits degrees nearest to the commanded one

    Digital beams follow the true channel, which they estimate. So do the analog beams of users
    who move, for whom the trials are the scenario's own draws.

    Args:
        scenario: The problem.
        positions: `[y, z]` in metres, shape (M, 2), or a `Result` or a `Layout`.
        position_error_m: The standard deviation of each coordinate, in metres. If it is 0, the
            scenario's own holds.
        phase_bits: The phase shifters' resolution, from 1 to 32; by default they are exact.
        trials: How many sets of errors are drawn.
        seed: Fixes the draws.
        phase_shifts_deg: As in `evaluate`: degrees, shape (K, M).
        turn_deg: As in `evaluate`: degrees, shape (3,).
        channel: As in `optimize`.
        element: As in `optimize`.
        user_positions_m: As in `evaluate`: metres, shape (K, N, 2). These get no errors.

    Returns:
        The objective's mean and fifth percentile.

    Example:
        >>> scenario = nt.Scenario.published(antennas=16)
        >>> found = nt.robustness(scenario, nt.optimize(scenario), position_error_m=0.5e-3)
        >>> found.fifth_percentile < found.mean < 1
        True
    """
    check_not_negative(position_error_m=position_error_m)
    check_counts(trials=trials)
    position_error_m = position_error_m or checked(scenario).array.position_error_m or 0
    if users_move(checked(scenario)):
        scenario = scenario.replace(array=scenario.array.replace(position_error_m=position_error_m))
    else:
        scenario = standing_still(scenario)
    placement = place(
        scenario, positions, phase_shifts_deg, turn_deg, channel, element, None, user_positions_m
    )
    problem, layout, _ = placement
    if layout.ndim != 2:
        raise InputError(f"positions must be one layout; got shape {tuple(layout.shape)}")
    phases = placement.phases_or_aimed()
    if phases.ndim != 2:
        raise InputError(f"phase_shifts_deg must be for one layout; got {tuple(phases.shape)}")
    held = None if scenario.beam_kind == "digital" else phases
    if phase_bits is not None:
        check_phase_shifters(problem)
        if phase_bits not in range(1, _MOST_PHASE_BITS + 1):
            raise InputError(f"phase_bits must be from 1 to {_MOST_PHASE_BITS}, not {phase_bits}")
        step = 2 * math.pi / 2**phase_bits
        held = (phases / step).round() * step
    generator, trials = seeded(seed), trials if position_error_m else 1

    def with_errors(some: Tensor) -> Tensor:
        errors = torch.randn((len(some), *layout.shape), generator=generator, dtype=layout.dtype)
        return problem.value(layout + position_error_m * errors.to(layout), held)

    if problem.users_move:
        values = problem.outcomes(layout, held, problem.subcarriers)
    else:
        size = len(layout) * problem.channel.work_per_point
        values = in_chunks(with_errors, torch.arange(trials), size=size)
    placement.warn_if_incomplete()
    return Robustness(float(values.mean()), float(values.quantile(0.05)), len(values))
