"""The paper's Algorithm 2: smoothed gradient descent-ascent, one antenna at a time."""

import torch
from torch import Tensor

from nfma_core.scenario import Scenario
from nfma_torch.arguments import check_counts, check_not_negative
from nfma_torch.geometry.projection import AntennaProjection, Backend
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.solvers.published.blocks import (
    Block,
    check_published_problem,
    own_length,
    sweep_until_settled,
)
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Progress, Run
from nfma_torch.tensors import TensorLike

_ANCHOR_STEP = 0.5  # the paper's eta_alpha
# p_S as a fraction of `_curvature`, so that it scales with the steps. In the paper's setting this
# makes 1.85, where the paper has 2; either is too small to change the result.
_SMOOTHING = 2 / 360
_SETTLED = 3e-3  # radians at the band edge, and half-bands


@torch.inference_mode(False)
def sgda(
    scenario: Scenario,
    *,
    start: TensorLike | None = None,
    seed: int = 0,
    max_sweeps: int = 40,
    tolerance: float = 1e-4,
    inner_steps: int = 30,
    position_step: float = 1.5,
    frequency_step: float = 0.2,
    projection: Backend = "cvxpylayers",
    progress: Progress | None = None,
) -> Result:
    """Maximise one user's worst gain by the paper's Algorithm 2, smoothed gradient descent-ascent.

    One antenna at a time takes these steps, where h = (M g)^2 and autograd gives its gradients::

        K     = h(t, f) - p_S |t - alpha|^2 / 2                  (12)
        t     = the AntennaProjection of t + eta_t dK/dt         (13), (P6)
        f     = f - eta_f dh/df, clamped to the band             (16)
        alpha = alpha + (t - alpha) / 2                          (17)

    The paper adds the second term of eq. (12); a maximiser must subtract it. A move is kept only
    if the worst gain does not fall.

    The paper gives no steps, start or stopping rule, so these are ours. The position step is 1.5
    over the largest curvature of h, 2 M (F^2 G^2 + F / r) at the band edge. The frequency, scaled
    to [-1, 1], has the step 0.2 / (2 M^2 s^2), where s is the standard deviation of the band-edge
    phases, and at least 1. The smoothing weight is 1 / 180 of F^2 G^2 + F / r, which makes 1.85 in
    the paper's setting, where the paper has 2.

    Args:
        scenario: The paper's problem: one user in line of sight, matched beams and `min-gain`.
        start: A feasible layout in metres, shape (M, 2); by default `Region.grid`.
        seed: Fixes the frequency that each antenna's steps begin at, and any restart.
        max_sweeps: The most sweeps. In a sweep, each antenna moves once.
        tolerance: It stops once eight sweeps together gain less, or the gain is this close to 1.
        inner_steps: The most steps of one antenna in a sweep.
        position_step: eta_t times the curvature of h in t, so it needs no tuning to the band.
        frequency_step: eta_f times the curvature of h in f.
        projection: The `backend` of `AntennaProjection`.
        progress: Called with the fraction that is done.

    Returns:
        The best layout, with the worst gain after each sweep as its `history`.

    Example:
        >>> result = nt.sgda(nt.Scenario.published(antennas=4), max_sweeps=2, projection="exact")
        >>> result.objective > result.history[0]
        True
    """
    run = Run("sgda", scenario, seed, progress)
    check_published_problem(run)
    check_counts(max_sweeps=max_sweeps, inner_steps=inner_steps)
    check_not_negative(
        tolerance=tolerance, position_step=position_step, frequency_step=frequency_step
    )
    problem, positions = run.line_of_sight, run.start(start)
    projector = AntennaProjection(problem.region, backend=projection)
    count, curvature = len(positions), _curvature(problem)

    @torch.enable_grad()
    def propose(block: Block) -> Tensor:
        others = torch.cat([block.lengths[: block.antenna], block.lengths[block.antenna + 1 :]])
        spread = max(float(problem.edge * block.lengths.std(correction=0)), 1.0)
        eta_position = position_step / (2 * count * curvature)
        eta_frequency = frequency_step / (2 * (count * spread) ** 2)
        anchor = block.room.origin
        point = anchor.clone().requires_grad_()
        length = own_length(problem, block.antenna, point)
        # The frequency as a fraction of the half-band, from -1 to 1.
        frequency = 2 * torch.rand((), generator=run.generator, dtype=point.dtype) - 1
        for _ in range(inner_steps):
            # Eq. (12) adds the smoothing term; for a maximiser, smoothed GDA subtracts it.
            proximal = _SMOOTHING * curvature / 2 * (point - anchor).square().sum()
            smoothed = squared_gain(length, others, problem.edge * frequency) - proximal
            before = point.detach()
            moved = before + eta_position * torch.autograd.grad(smoothed, point)[0]  # (13)
            if blocked := block.room.clearance(moved).min() < 0:
                moved = projector._onto(block.room, moved)  # (P6)
            anchor = anchor.lerp(moved, _ANCHOR_STEP)  # (17)
            change = problem.edge * float(before.dist(moved))

            point = moved.requires_grad_()
            length = own_length(problem, block.antenna, point)
            leaf = frequency.clone().requires_grad_()
            power = squared_gain(length.detach(), others, problem.edge * leaf)
            (slope,) = torch.autograd.grad(power, leaf)
            frequency = (frequency - eta_frequency * slope).clamp(-1, 1)  # (16)
            if change < _SETTLED and (blocked or abs(frequency.item() - leaf.item()) < _SETTLED):
                break
        return point.detach()

    # An antenna caught out of phase gets free only from a lucky frequency, hence the patience.
    return sweep_until_settled(
        run, positions, propose, max_sweeps=max_sweeps, tolerance=tolerance, patience=8
    )


def squared_gain(own: Tensor, others: Tensor, offset: Tensor) -> Tensor:
    """h = g^2 of eq. (3), not divided by M^2, from its own path length and the others' (M - 1,)."""
    phases = offset * (others - own)
    return (1 + phases.cos().sum()).square() + phases.sin().sum().square()


def _curvature(problem: LineOfSight) -> float:
    """F^2 |grad a|^2 + F / r at its largest: the curvature of h in a position, over 2 M."""
    bend = problem.edge / float(problem.wavefront.distance)
    return max((problem.edge * problem.steepest_slope()) ** 2 + bend, 1e-12)
