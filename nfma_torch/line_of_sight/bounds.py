"""Proven upper bounds on the objective over all feasible layouts, for a single wave.

Both start from M g(F) = max over phi of sum_m cos(F p_m - phi). A grid of N values of phi
underestimates that maximum by at most the factor cos(pi / N), which is divided out.

Any bound at one subcarrier and for one user bounds the worst gain, so the lowest is reported. What
users cost each other is not bounded, and a rate is bounded without interference.

Reach: the path is convex in the position, so each antenna has an interval of paths over its box.
For a given phi, none does better than the path whose phase is nearest to phi. The sum of those
ignores only the spacing.

Packing: discs of diameter D round the antennas are disjoint, and lie in the boxes' hull grown by D
/ 2. cos(F p - phi) at a disc's centre exceeds its mean over the disc by at most D^2 (F^2 G^2 + 2 F
/ d) / 32, where G bounds the path's slope and d is the least distance to the user. So the sum is at
most that term plus the integral over the best region of area M pi D^2 / 4: the rings round the foot
point whose phase is nearest to phi. Rings a whole turn apart both count, so this weakens when the
box spans many turns.
"""

import math

import torch
from torch import Tensor

from nfma_core.chunks import per_chunk
from nfma_core.users import outer_radius
from nfma_torch.geometry.region import FEASIBLE_M, can_collide, has_one_box, hull
from nfma_torch.line_of_sight.circles import Circles
from nfma_torch.line_of_sight.contours import extreme_points
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.physics import Wavefront

_PHASES = 512
_PHASE_GRID_FACTOR = math.cos(math.pi / _PHASES)
_REACH_WORK = 2**19  # boxes x users x subcarriers x phases
_RINGS = 8192
_PACKING_USERS = 8
_ROUNDING = 1e-12


def line_of_sight_bound(problem: LineOfSight, reached: float) -> float:
    """The bound; the work of tightening it stops once it meets the objective `reached`."""
    if reached >= problem.ceiling - _ROUNDING or not problem.edge:
        return max(problem.ceiling, reached)
    offsets, gains = _reach_bound(problem)
    if problem.is_rate:
        return _rate_bound(problem, offsets, gains)
    bound = float(gains.min())
    if bound > reached + 1e-5 and can_collide(problem.region):
        for user in problem.users[:_PACKING_USERS]:
            bound = min(bound, _packing_bound(problem, Wavefront(user, problem.wavefront.model)))
    return bound


def _reach_bound(problem: LineOfSight) -> tuple[Tensor, Tensor]:
    """Some subcarriers (F,), and for each user (K, F) the gain if only the boxes counted."""
    if has_one_box(problem.region) and not problem.has_unequal_cables:
        return problem.upper_offsets[-1:], torch.ones_like(problem.users[:, :1])
    lower, upper = problem.region.bounds(problem.users)
    ends = extreme_points(problem.wavefront, lower - FEASIBLE_M, upper + FEASIBLE_M)
    short, long = map(problem.wavefront.path_lengths, ends)
    middle, half = (short + long) / 2 + problem.cables, (long - short) / 2  # (K, M)

    # The band edge first. If its phases span under half a turn, no other subcarrier is worse.
    span = problem.edge * float(((middle - half).amax(-1) - (middle + half).amin(-1)).max())
    wanted = (
        1 if span < math.pi and not problem.is_rate else _REACH_WORK // (half.numel() * _PHASES)
    )
    stride = math.ceil(len(problem.upper_offsets) / max(wanted, 1))
    offsets = problem.upper_offsets.flip(0)[::stride]
    phases = torch.arange(_PHASES, dtype=half.dtype)[:, None, None] * (2 * math.pi / _PHASES)
    best = half.new_zeros(len(half), len(offsets))
    for some in phases.split(per_chunk(half.numel() * len(offsets))):
        centres, widths = (offsets[:, None] * part[:, None, None] for part in (middle, half))
        miss = (((centres - some + math.pi) % (2 * math.pi) - math.pi).abs() - widths).clamp_min(0)
        best = torch.maximum(best, miss.cos().mean(-1).amax(1))
    return offsets, (best / _PHASE_GRID_FACTOR).clamp_max(1)


def _rate_bound(problem: LineOfSight, offsets: Tensor, gains: Tensor) -> float:
    """The rate with no interference; subcarriers that have no bound count at full gain."""
    loss = problem.ceiling - float(problem.objective.terms(gains.square(), None).min())
    # Each subcarrier of the upper half stands for its mirror image too; the centre loses nothing.
    return problem.ceiling - 2 * loss * len(offsets) / len(problem.offsets)


def _packing_bound(problem: LineOfSight, wavefront: Wavefront) -> float:
    """The worst gain if discs of diameter D filled the area of the most useful path lengths."""
    disc = (problem.region.min_spacing_m - FEASIBLE_M) / 2
    grown = disc + FEASIBLE_M
    y_min, y_max, z_min, z_max = hull(problem.region)
    box = y_min - grown, y_max + grown, z_min - grown, z_max + grown
    circles = Circles.of(wavefront, box)
    radii = circles.radii(_RINGS + 1)
    distances = torch.hypot(radii, circles.height)[0]
    nearest = float(distances[0])
    if nearest <= 0:
        return 1.0

    inner, outer = radii[:, :-1], radii[:, 1:]
    areas = (circles.arcs(inner, outer)[1].sum(-1) * (outer - inner) * (outer + inner) / 2)[0]
    fractions = areas * (1 + 1e-6) / (problem.region.antennas * math.pi * disc**2)
    slope = float(radii[0, -1] / distances[-1])
    mismatch = _model_error(wavefront, circles) + float(problem.cables.max()) / 2

    def at(offset: float) -> float:
        within_disc = disc**2 / 8 * ((offset * slope) ** 2 + 2 * offset / nearest)
        mean = _best_mean_cosine(offset * (distances - nearest), fractions)
        return (mean + within_disc) / _PHASE_GRID_FACTOR + offset * mismatch

    # At the band edge, rings a whole turn apart both count; at a lower subcarrier they do not.
    turns = problem.upper_offsets * (distances[-1] - nearest) / (2 * math.pi)
    return min(map(at, {problem.edge, *problem.upper_offsets[turns < 1.1][-1:].tolist()}))


def _best_mean_cosine(phases: Tensor, fractions: Tensor) -> float:
    """The most that cos(phase - phi) can average over rings whose fractions add up to 1.

    `phases` are those of the rings' borders.
    """
    step = 2 * math.pi / _PHASES
    bins = ((phases[:-1] + phases[1:]) / (2 * step)).round().long() % _PHASES
    blur = step / 2 + float(phases.diff().max()) / 2
    binned = fractions.new_zeros(_PHASES).index_add(0, bins, fractions)
    # For each phi, fill the bins nearest to it first.
    order = torch.arange(_PHASES)
    away = (order + 1) // 2
    filled = binned[(order[:, None] + away * (-1) ** order) % _PHASES].cumsum(1).clamp_max(1)
    taken = filled.diff(dim=1, prepend=torch.zeros_like(filled[:, :1]))
    return float((taken @ (away.to(taken) * step - blur).clamp_min(0).cos()).max())


def _model_error(wavefront: Wavefront, circles: Circles) -> float:
    """How far the scenario's paths can be from those of the circles' spherical wave."""
    size, distance = outer_radius(circles.box), float(wavefront.distance)
    virtual = math.hypot(float(circles.height), float(circles.foot.norm()))
    flattened = wavefront.model == "far-field" or virtual < distance * (1 - _ROUNDING)
    error = size**2 / (2 * (virtual - size)) if flattened else 0.0
    if wavefront.model == "fresnel":  # the remainder of a second-order Taylor series
        error += size**3 / (5 * (distance - size) ** 2) if distance > size else math.inf
    return error
