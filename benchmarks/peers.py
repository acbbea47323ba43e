"""Generic optimisers, given the library's own vectorised objective and its exact finish."""

import contextlib
import logging
import tempfile
from collections.abc import Callable
from time import process_time

import numpy as np
import torch

from nfma_core.elements import Turn
from nfma_core.scenario import LIGHT_SPEED
from nfma_torch import Paths, Scenario, user_position
from nfma_torch.geometry.region import can_collide, diagonal, scatter, separate
from nfma_torch.geometry.spacing import overlap
from nfma_torch.geometry.turns import rotation, turn_limits
from nfma_torch.line_of_sight.problem import LineOfSight, problem_of
from nfma_torch.model.beams import powers_of
from nfma_torch.model.channels import fields_of
from nfma_torch.model.patterns import pattern_of
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.search.search import finish


def multi_start(scenario: Scenario, seed: int = 0, starts: int = 128, steps: int = 800) -> float:
    """Adam from random starts on a soft minimum over 33 frequencies; the best four are finished."""
    problem = LineOfSight(scenario)
    region, collides = problem.region, can_collide(problem.region)
    layouts = scatter(region, (starts,), generator := torch.Generator().manual_seed(seed))
    # Starts of every size, from a bunch round their first antenna to the whole region.
    sizes = torch.linspace(0.1, 1, starts, dtype=torch.float64)[:, None, None]
    layouts = layouts[:, :1].lerp(layouts, sizes).clamp(*region.bounds(layouts)).requires_grad_()
    adam = torch.optim.Adam([layouts], lr=diagonal(region) / 40)
    schedule = torch.optim.lr_scheduler.ExponentialLR(adam, 0.005 ** (1 / steps))
    some = Subcarriers.across(scenario.band, 33, layouts)
    some = some if problem.is_rate else some._replace(offsets=some.offsets[17:])  # it is symmetric
    for step in range(steps):
        sharpness = 10 * 100 ** (step / steps)
        terms = problem.terms(layouts, None, some) / problem.ceiling
        cost = (-sharpness * terms).logsumexp(-1) / sharpness
        if collides:
            cost = cost + sharpness / 300 * overlap(layouts, region.min_spacing_m)
        adam.zero_grad()
        cost.sum().backward()
        adam.step()
        schedule.step()
        layouts.data.clamp_(*region.bounds(layouts))
    with torch.no_grad():
        parted, feasible = separate(region, layouts)
        best = parted[feasible][problem.value(parted[feasible]).argsort(descending=True)[:4]]
        values = [finish(problem, one[None, None], generator)[1] for one in best]
        return max(map(float, [*values, *problem.value(best)]), default=0.0)


def plain_multi_start(
    scenario: Scenario, seed: int = 0, starts: int = 32, steps: int = 300
) -> float:
    """Adam on positions, phases and turn, on a soft minimum, with each path summed as defined."""
    problem, generator = problem_of(scenario), torch.Generator().manual_seed(seed)
    paths, region, subcarriers = Paths.from_scenario(scenario), problem.region, problem.subcarriers
    sources = user_position(paths.azimuth_deg, paths.elevation_deg, paths.distance_m)
    offsets, pattern = subcarriers.offsets[:, None, None], pattern_of(scenario.array.element)
    distances, levels = paths.distance_m[..., None], 10 ** (paths.gain_db[..., None] / 20)
    fixed = paths.phase_deg.deg2rad()[:, None, :, None]
    fixed = fixed - offsets * LIGHT_SPEED * paths.delay_s[:, None, :, None]

    def terms(positions: torch.Tensor, phases: torch.Tensor | None) -> torch.Tensor:
        seen, beams = sources, problem.beams
        if scenario.array.turn:
            seen, beams = sources @ rotation(turns)[:, None], problem.turned(turns).beams
        ways = seen[..., None, :] - torch.nn.functional.pad(positions, (1, 0))[:, None, None]
        lengths = ways.norm(dim=-1)  # (S, K, L, M)
        angles = fixed - (subcarriers.carrier + offsets) * (lengths - distances)[:, :, None]
        sizes = levels * distances / lengths if scenario.has_paths else levels
        sizes = (sizes * pattern.field(ways / lengths[..., None]) if pattern else sizes)[
            ..., None, :, :
        ]
        response = torch.complex((sizes * angles.cos()).sum(-2), (sizes * angles.sin()).sum(-2))
        phases = None if phases is None else phases + problem.aimed_phases(positions)
        weights = beams.weights(positions, phases, subcarriers, response) / region.antennas
        fields = fields_of(response, weights, problem.has_interference)
        return problem.objective.terms(*powers_of(fields))

    def draws(*shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    layouts = scatter(region, (starts,), generator).requires_grad_()
    phases = (draws(starts, region.antennas, problem.free_phases) - 0.5).requires_grad_()
    lowest, highest = turn_limits(scenario.array.turn or Turn(), layouts)
    turns = (lowest + draws(starts, 3) * (highest - lowest)).requires_grad_()
    # Free phases count from those that aim at the user, so that long steps keep the beam.
    step_m = diagonal(region) / 40
    rates = ((layouts, step_m), (phases, 0.3), (turns, 0.05))
    adam = torch.optim.Adam([{"params": [part], "lr": rate} for part, rate in rates])
    schedule = torch.optim.lr_scheduler.ExponentialLR(adam, 0.002 ** (1 / steps))
    for step in range(steps):
        sharpness = 5 * 100 ** (step / steps)
        values = terms(*problem.split(torch.cat([layouts, phases], -1)))
        cost = (-sharpness * values).logsumexp(-1) / sharpness
        adam.zero_grad()
        (cost + sharpness / 30 * overlap(layouts, region.min_spacing_m)).sum().backward()
        adam.step()
        schedule.step()
        layouts.data.clamp_(*region.bounds(layouts))
        turns.data.clamp_(lowest, highest)
    positions = region.project(layouts)
    chosen = phases.detach().mT + problem.aimed_phases(positions) if problem.free_phases else None
    return float(problem.turned(turns.detach()).value(positions, chosen).max())


class _Flat:
    """The problem as a cost of points in the unit cube. Free phases span two turns."""

    def __init__(self, scenario: Scenario) -> None:
        self.problem = problem = problem_of(scenario)
        turn = torch.full((scenario.array.count, problem.free_phases), 2 * np.pi)
        lower, upper = problem.region.bounds(problem.users)
        self.lower, self.upper = torch.cat([lower, -turn], -1), torch.cat([upper, turn], -1)
        self.free = self.upper > self.lower
        self.size = int(self.free.sum())
        self.scale = problem.ceiling if np.isfinite(problem.ceiling) else 1.0

    def layouts(self, points: np.ndarray) -> torch.Tensor:
        shares = self.lower.new_zeros(len(points), *self.lower.shape)
        shares[:, self.free] = torch.from_numpy(np.asarray(points))
        return self.lower + shares * (self.upper - self.lower)

    def cost(self, points: np.ndarray) -> np.ndarray:
        positions, phases = self.problem.split(self.layouts(points))
        crowding = overlap(positions, self.problem.region.min_spacing_m)
        return (crowding - self.problem.value(positions, phases) / self.scale).numpy()

    def score(self, point: np.ndarray) -> float:
        positions, phases = self.problem.split(self.layouts([point])[0])
        return float(self.problem.value(self.problem.region.project(positions), phases))


def best_within(seconds: float, solve: Callable[..., float], scenario: Scenario) -> float:
    """The best of as many runs, from new seeds, as start in this CPU time."""
    began, values = process_time(), []
    while process_time() - began < seconds:
        values.append(solve(scenario, len(values)))
    return max(values)


def swarm(scenario: Scenario, seed: int = 0) -> float:
    """pyswarms: 100 particles for 1000 iterations."""
    flat = _Flat(scenario)
    np.random.seed(seed)
    # pyswarms writes a log file into the working folder.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
    ):
        from pyswarms.single import GlobalBestPSO

        logging.disable(logging.INFO)
        options = {"c1": 1.49618, "c2": 1.49618, "w": 0.7298}
        bounds = np.zeros(flat.size), np.ones(flat.size)
        particles = GlobalBestPSO(100, flat.size, options, bounds, bh_strategy="nearest")
        return flat.score(particles.optimize(flat.cost, 1000, verbose=False)[1])


def cma_es(scenario: Scenario, seed: int = 0) -> float:
    """CMA-ES with its default population, for at most 50,000 evaluations."""
    import cma

    flat = _Flat(scenario)
    options = {
        "bounds": [0, 1],
        "seed": seed + 1,
        "maxfevals": 50_000,
        "tolfun": 1e-6,
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(np.full(flat.size, 0.5), 0.3, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, flat.cost(np.array(points)).tolist())
    return flat.score(strategy.result.xbest)
