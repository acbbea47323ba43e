"""The proven upper bound of any problem. That of a single wave is in `line_of_sight.bounds`.

Whatever the beams are, a user's gain on a subcarrier is at most the RMS of the antennas' responses.
The worst gain is at most its RMS over the band, and by Jensen's inequality a mean rate is at most
the rate at the mean power. So it is enough to bound one antenna's mean power.

That power is a sum over pairs of paths: their amplitudes, times a Dirichlet kernel of the
difference of their delays. Each factor is taken at its largest within reach, and a pattern at its
peak. A user's antenna changes a path's length by no more than its own reach.

With a map's remainder, the RMS values of the paths and of the interpolation add at most, and the
trust only lowers them. By Cauchy and Schwarz, weights w give no point more power than w^H K w,
where K is the sites' correlation. That makes the bound about ten times too high.
"""

import math
from functools import partial

import torch
from torch import Tensor

from nfma_core.scenario import NEAREST_SOURCE_M, Scenario
from nfma_core.users import outer_radius
from nfma_torch.geometry.region import FEASIBLE_M
from nfma_torch.line_of_sight.bounds import line_of_sight_bound
from nfma_torch.line_of_sight.contours import extreme_points
from nfma_torch.line_of_sight.problem import LineOfSight, problem_of
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.physics import Wavefront
from nfma_torch.model.problem import Problem
from nfma_torch.model.remainder import MappedChannel
from nfma_torch.tensors import in_chunks

_ROUNDING = 1 + 1e-12
_SKEW = 1.01  # image axes that were typed with three digits stretch a step by less


def upper_bound(scenario: Scenario) -> float:
    """A proven limit: no feasible layout has a higher objective with the scenario's beams.

    In the paper's setting it follows from the path lengths that each antenna can reach, and from
    how many antennas fit near one length. That holds for matched beams only, and freely chosen
    phase shifts can pass it. Everywhere else it follows from the most power that one antenna can
    average over the band. That holds for any beams and turn, and is often loose.

    Args:
        scenario: The problem.

    Returns:
        The gain as a fraction of M, or the rate in bit/s/Hz. It is infinite where the antennas
        couple, for which we have no proof.

    Example:
        >>> nt.upper_bound(nt.Scenario.published(antennas=16))
        1.0
    """
    return bound_of(problem_of(scenario), reached=0.0) or 0.0


def bound_of(problem: Problem, reached: float) -> float | None:
    """None where nothing is known of the channel. `reached` is any feasible objective."""
    if isinstance(problem, LineOfSight):
        return line_of_sight_bound(problem, reached)
    if problem.coupling:
        return math.inf
    mapped = problem.channel if isinstance(problem.channel, MappedChannel) else None
    if not isinstance(channel := mapped.paths if mapped else problem.channel, PathChannel):
        return None
    if isinstance(problem, BothEnds):
        channel = problem.paths
    if (peak := channel.pattern.peak if channel.pattern else 1.0) is None:
        return None
    # A row for each user in each draw. A mean or a percentile keeps the order of the draws' bounds.
    parts = channel.sources, channel.levels, channel.curvatures, channel.lags_m
    rows = (part.flatten(0, channel.levels.ndim - 2) for part in parts)
    powers = in_chunks(partial(_mean_power, problem), *rows, size=channel.levels.shape[-1] ** 2)
    powers = peak**2 * powers.view(channel.levels.shape[:-1])
    if isinstance(problem, BothEnds):
        powers = powers.repeat_interleave(problem.each, -1)
    if mapped:  # RMS values add at most, and caution only lowers them
        powers = (powers.sqrt() + mapped.most_diffuse_rms(problem.subcarriers)).square()
    return float(problem.pooled(problem.objective.at_most(powers))) * _ROUNDING


def _extra_lengths(problem: Problem, wavefront: Wavefront) -> tuple[Tensor, Tensor]:
    """How much longer each path (..., L) is at an antenna than at the origin: least and most."""
    box, distances = problem.hull, wavefront.distance[..., 0]
    if problem.scenario.array.turn:
        reach = torch.full_like(distances, outer_radius(box) + 2 * FEASIBLE_M)
        return -reach, reach + reach**2 / (2 * distances)  # Fresnel's is the longest
    lower, upper = wavefront.users.new_tensor(box).view(2, 2).T[:, None]
    ends = extreme_points(wavefront, lower - FEASIBLE_M, upper + FEASIBLE_M)
    short, long = (wavefront.path_lengths(points)[..., 0] for points in ends)
    return short, long


def _mean_power(
    problem: Problem, sources: Tensor, levels: Tensor, curvatures: Tensor, lags_m: Tensor
) -> Tensor:
    """The most that an isotropic antenna's power can average over the band, anywhere in reach."""
    subcarriers = problem.subcarriers
    short, long = _extra_lengths(problem, Wavefront(sources, problem.wavefront.model))
    nearest = 0.0
    if isinstance(problem, BothEnds):  # a step moves a source by no more than its own length
        reach = _SKEW * problem.user_reach_m + 2 * FEASIBLE_M
        short, long, nearest = short - reach, long + reach, NEAREST_SOURCE_M / 2
    levels = levels / (1 + short * curvatures).maximum(nearest * curvatures)
    short, long = short + lags_m, long + lags_m
    # Each pair's phase difference from one subcarrier to the next lies between these.
    step = subcarriers.step or 0.0
    low, high = step * (short[..., None] - long[:, None]), step * (long[..., None] - short[:, None])
    coherence = _most_coherence(low, high, len(subcarriers.offsets))
    return torch.einsum("rl,rlm,rm->r", levels, coherence, levels)


def _most_coherence(low: Tensor, high: Tensor, count: int) -> Tensor:
    """A bound on |sum of exp(j n x)| / count for n below `count`, over x from `low` to `high`."""
    past_turn = low % (2 * math.pi)
    gap = torch.minimum(past_turn, 2 * math.pi - past_turn - (high - low)).clamp_min(0)
    main_lobe = torch.sinc(count * gap / (2 * math.pi)) / torch.sinc(gap / (2 * math.pi))
    side_lobes = 1 / (count * (gap.clamp(min(2 * math.pi / count, math.pi)) / 2).sin())
    return torch.maximum(main_lobe, side_lobes).clamp_max(1)
