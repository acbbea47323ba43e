"""The proven upper bound of any problem; docs/methods.md has the proofs."""

import math

import torch
from torch import Tensor

from nfma_core.scenario import Scenario
from nfma_core.users import outer_radius
from nfma_torch.geometry.region import FEASIBLE_M, hull
from nfma_torch.line_of_sight.bounds import line_of_sight_bound
from nfma_torch.line_of_sight.contours import extreme_points
from nfma_torch.line_of_sight.problem import LineOfSight, problem_of
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.physics import Wavefront
from nfma_torch.model.problem import Problem

_ROUNDING = 1 + 1e-12


def upper_bound(scenario: Scenario) -> float:
    """A proven limit: no feasible layout has a higher objective with the scenario's beams.

    In the paper's setting it follows from the path lengths that each antenna can reach, and from
    how many antennas fit near one length. That holds for matched beams only, and freely chosen
    phase shifts can pass it. Everywhere else it follows from the most power that one antenna can
    average over the band. That holds for any beams and turn, and is often loose. docs/methods.md
    has the proofs.

    Args:
        scenario: The problem.

    Returns:
        The gain as a fraction of M, or the rate in bit/s/Hz.

    Example:
        >>> nt.upper_bound(nt.Scenario.published(antennas=16))
        1.0
    """
    return bound_of(problem_of(scenario), reached=0.0) or 0.0


def bound_of(problem: Problem, reached: float) -> float | None:
    """None where nothing is known of the channel. `reached` is any feasible objective."""
    if isinstance(problem, LineOfSight):
        return line_of_sight_bound(problem, reached)
    if not isinstance(channel := problem.channel, PathChannel):
        return None
    if (peak := channel.pattern.peak if channel.pattern else 1.0) is None:
        return None
    powers = [_mean_power(problem, channel, user) for user in range(len(problem.users))]
    return float(problem.objective.at_most(peak**2 * torch.stack(powers))) * _ROUNDING


def _extra_lengths(problem: Problem, wavefront: Wavefront) -> tuple[Tensor, Tensor]:
    """The least and the most that each path (L,) can be longer at an antenna than at the origin."""
    box = hull(problem.region)
    if problem.scenario.array.turn:
        reach = torch.full_like(wavefront.distance[:, 0], outer_radius(box) + 2 * FEASIBLE_M)
        return -reach, reach + reach**2 / (2 * wavefront.distance[:, 0])  # Fresnel's is the longest
    lower, upper = wavefront.users.new_tensor(box).view(2, 2).T[:, None]
    ends = extreme_points(wavefront, lower - FEASIBLE_M, upper + FEASIBLE_M)
    short, long = (wavefront.path_lengths(points)[:, 0] for points in ends)
    return short, long


def _mean_power(problem: Problem, channel: PathChannel, user: int) -> Tensor:
    """The most that an isotropic antenna's power can average over the band, anywhere in reach."""
    subcarriers = problem.subcarriers
    short, long = _extra_lengths(problem, Wavefront(channel.sources[user], channel.model))
    levels = channel.levels[user] / (1 + short * channel.curvatures[user])
    short, long = short + channel.lags_m[user], long + channel.lags_m[user]
    # Each pair's phase difference from one subcarrier to the next lies between these.
    step = subcarriers.step or 0.0
    low, high = step * (short[:, None] - long), step * (long[:, None] - short)
    return levels @ _most_coherence(low, high, len(subcarriers.offsets)) @ levels


def _most_coherence(low: Tensor, high: Tensor, count: int) -> Tensor:
    """A bound on |sum of exp(j n x)| / count for n below `count`, over x from `low` to `high`."""
    past_turn = low % (2 * math.pi)
    gap = torch.minimum(past_turn, 2 * math.pi - past_turn - (high - low)).clamp_min(0)
    main_lobe = torch.sinc(count * gap / (2 * math.pi)) / torch.sinc(gap / (2 * math.pi))
    side_lobes = 1 / (count * (gap.clamp(min(2 * math.pi / count, math.pi)) / 2).sin())
    return torch.maximum(main_lobe, side_lobes).clamp_max(1)
