"""Particle swarms, the paper's baselines."""

import math

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.arguments import check_counts
from nfma_torch.geometry.region import STRICTLY_FEASIBLE_M, scatter, separate
from nfma_torch.geometry.spacing import overlap
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.search.budget import check_size
from nfma_torch.solvers.custom import CustomObjective
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Progress, Run
from nfma_torch.tensors import TensorLike

MAX_SWARM_ANTENNAS = 4096
ITERATIONS, PARTICLES = 500, 100

# Clerc and Kennedy's constriction, the usual default.
_INERTIA, _ATTRACTION = 0.7298, 1.49618
# Of each box per iteration. Without a limit, the swarm settles early on a sidelobe.
_TOP_SPEED = 0.15
_SURVIVORS = 0.1


@torch.inference_mode(False)
def pso(
    scenario: Scenario,
    *,
    objective: CustomObjective | None = None,
    start: TensorLike | None = None,
    seed: int = 0,
    particles: int = PARTICLES,
    iterations: int = ITERATIONS,
    progress: Progress | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
) -> Result:
    """Global-best particle swarm optimisation, with a penalty on broken spacing.

    A particle x is a layout, with any phase shifts of analog beams. With r1 and r2 drawn evenly
    from 0 to 1, and Clerc and Kennedy's constriction::

        v = 0.7298 v + 1.49618 (r1 (its own best - x) + r2 (the swarm's best - x))
        x = x + v

    Each step is limited to 0.15 of the box, and ends inside it.

    Args:
        scenario: Any problem whose array does not turn.
        objective: As in `optimize`.
        start: One particle's layout, feasible, in metres, shape (M, 2); by default `Region.grid`.
        seed: Fixes all random choices.
        particles: The size of the swarm.
        iterations: How often each particle moves.
        progress: Called with the fraction that is done.
        channel: As in `optimize`.
        element: As in `optimize`.

    Returns:
        The best feasible layout that any particle reached.

    Example:
        >>> result = nt.pso(nt.Scenario.published(antennas=4), particles=20, iterations=30)
        >>> result.objective > result.history[0]
        True
    """
    run = Run("pso", scenario, seed, progress, objective, channel, element)
    return fly(run, start, particles, iterations)


@torch.inference_mode(False)
def dnppso(
    scenario: Scenario,
    *,
    objective: CustomObjective | None = None,
    start: TensorLike | None = None,
    seed: int = 0,
    particles: int = PARTICLES,
    iterations: int = ITERATIONS,
    progress: Progress | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
) -> Result:
    """`pso` that drops the particles nearest the swarm's best, evenly down to a tenth of them.

    The paper only cites dynamic neighbourhood pruning, so this is our interpretation of it.

    Args:
        scenario: Any problem whose array does not turn.
        objective: As in `optimize`.
        start: One particle's layout, feasible, in metres, shape (M, 2); by default `Region.grid`.
        seed: Fixes all random choices.
        particles: The size of the swarm at the start.
        iterations: How often each particle moves.
        progress: Called with the fraction that is done.
        channel: As in `optimize`.
        element: As in `optimize`.

    Returns:
        The best feasible layout that any particle reached.

    Example:
        >>> result = nt.dnppso(nt.Scenario.published(antennas=4), particles=20, iterations=30)
        >>> result.objective > result.history[0]
        True
    """
    run = Run("dnppso", scenario, seed, progress, objective, channel, element)
    return fly(run, start, particles, iterations)


@torch.no_grad()
def fly(run: Run, start: TensorLike | None, particles: int, iterations: int) -> Result:
    check_counts(particles=particles, iterations=iterations)
    survivors = max(1, round(_SURVIVORS * particles)) if run.method == "dnppso" else particles
    region = run.problem.region
    run.refuse_past(MAX_SWARM_ANTENNAS, region.antennas, "antennas")
    check_size(run.problem)
    if run.problem.turn is not None:
        raise InputError(f"{run.method} does not choose array.turn; use the method auto")
    if isinstance(run.problem, Ensemble):
        raise InputError(
            f"{run.method} does not take users who move, many channels or position errors; "
            "use the method auto"
        )
    best = run.with_phases(run.start(start)[None])[0]
    history = [float(run.value(best))]
    ceiling = run.problem.ceiling
    scale = run.problem.scale or (ceiling if ceiling < math.inf else max(history[0], 1e-30))
    # Free phases are coordinates too. Two cycles keep every optimum away from a wall.
    cycle = torch.full_like(best[:, 2:], 2 * math.pi)
    best[:, 2:] = (best[:, 2:] + math.pi) % (2 * math.pi) - math.pi
    lower, upper = (
        torch.cat(parts, -1) for parts in zip(region.bounds(best), (-cycle, cycle), strict=True)
    )
    places = scatter(region, (particles - 1,), run.generator)
    draws = torch.rand((particles - 1, *cycle.shape), generator=run.generator, dtype=best.dtype)
    swarm = torch.cat([best[None], torch.cat([places, cycle * (draws - 0.5)], -1)])
    velocity, own_best = torch.zeros_like(swarm), swarm
    own_fitness: Tensor = swarm.new_full((particles,), -torch.inf)
    for iteration in range(1, iterations + 1):
        values, penalty = run.value(swarm), overlap(swarm[..., :2], region.min_spacing_m)
        fitness = values / scale - penalty
        own_best = torch.where((fitness > own_fitness)[:, None, None], swarm, own_best)
        own_fitness = torch.maximum(fitness, own_fitness)
        leading = own_fitness.argmax()
        leader = own_best[leading]

        broken = penalty > (STRICTLY_FEASIBLE_M / region.min_spacing_m) ** 2
        value, which = values.masked_fill(broken, -torch.inf).max(0)
        best = swarm[which] if value > history[-1] else best
        history.append(max(float(value), history[-1]))

        alive = particles - (particles - survivors) * iteration // iterations
        if alive < len(swarm):
            distances = (swarm - leader)[..., :2].norm(dim=(1, 2))
            distances[leading] = torch.inf  # it holds the swarm's memory of its best
            kept = distances.topk(alive).indices
            swarm, velocity = swarm[kept], velocity[kept]
            own_best, own_fitness = own_best[kept], own_fitness[kept]
        accel = _ATTRACTION * torch.rand(
            (2, *swarm.shape), generator=run.generator, dtype=best.dtype
        )
        velocity = _INERTIA * velocity + accel[0] * (own_best - swarm) + accel[1] * (leader - swarm)
        fastest = _TOP_SPEED * (upper - lower)
        moved = (swarm + velocity.clamp(-fastest, fastest)).clamp(lower, upper)
        swarm, velocity = moved, moved - swarm
        run.report(iteration / iterations)

    repaired, feasible = separate(region, leader[:, :2])
    repaired = torch.cat([repaired, leader[:, 2:]], -1)
    if feasible and run.value(repaired) > history[-1]:
        best, history[-1] = repaired, float(run.value(repaired))
    return run.result(best.clone(), history, f"reached the limit of {iterations} iterations")
