"""Layouts for whole batches of users, in tensor operations on the users' device."""

from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

from nfma_core.errors import InputError
from nfma_core.scenario import DistanceModel, Scenario
from nfma_torch.arguments import seeded
from nfma_torch.geometry.region import Region, can_collide, has_one_box
from nfma_torch.geometry.tracing import Layer, exportable, untraced
from nfma_torch.line_of_sight.arcs import TRUSTED_GAIN, arc_layouts, may_be_beaten
from nfma_torch.line_of_sight.problem import LineOfSight, beyond_the_paper, problem_of
from nfma_torch.model.physics import Wavefront
from nfma_torch.solvers.goals import ScenarioGoal
from nfma_torch.solvers.in_sight import MOST_BRED_ANTENNAS, has_closed_form, population_for
from nfma_torch.solvers.search.breeding import Search
from nfma_torch.tensors import TensorLike, as_users, pick
from nfma_torch.warning import warn

# Starts for each user. A few users get more, since small tensors cost no less time.
_POPULATION, _STARTS_IN_ALL = 18, 192
# Antennas that must make room for each other, and still lose gain, have many more optima.
_GENERATIONS, _CROWDED_GENERATIONS = 2, 8
# Choosing sites takes more memory for each user than descent does.
_POSITIONS_AT_ONCE, _SITED_AT_ONCE = 2**18, 2**15


class OptimalLayout(nn.Module):
    """The closed-form layout as a layer: users (..., 3) -> positions (..., M, 2).

    Gradients reach the user's position. The scenario gives the array, the band and the distance
    model; it needs one box for all antennas, `min-gain` and equal cables. The layer warns where
    its layout may be far from the best, and where a gradient is wanted but there is none.
    """

    _edge = 1e4  # rad/m, wider than any real band: for a pickle that holds none

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        problem = _in_sight(scenario, torch.ones(1, 3, dtype=torch.float64))
        if not has_closed_form(problem):
            raise InputError(
                "the closed form needs one box for all antennas, min-gain and equal cables; "
                "solve_batch takes any scenario, but gives no gradient"
            )
        self.region, self.model, self._edge = problem.region, scenario.channel.model, problem.edge

    def forward(self, users: TensorLike) -> Tensor:
        users = as_users(users)
        options = {"model": self.model, "edge": self._edge}
        layer = _optimal_layout(self.region, **options)
        if torch.compiler.is_compiling():
            shape = (*users.shape[:-1], self.region.antennas, 2)
            return untraced(layer, [users], shape, _optimal_layout, self.region, **options)
        return layer(users)


@exportable
def _optimal_layout(region: Region, model: DistanceModel, edge: float) -> Layer:
    return partial(_closed_form, region, model, edge)


def _closed_form(region: Region, model: DistanceModel, edge: float, users: Tensor) -> Tensor:
    # Arcs round a distant foot point need float64, whatever the caller works in.
    wavefront = Wavefront(_checked(users).double(), model)
    arcs = arc_layouts(region, wavefront)
    if may_be_beaten(arcs, wavefront, edge).any():
        warn(
            "OptimalLayout may not be optimal for some of these users: no arc holds all "
            f"{region.antennas} antennas, and the gain can be far below the best, even a null; "
            "solve_batch and optimize search for better layouts"
        )
    if wavefront.distance.requires_grad and arcs.pinned.any():
        warn(
            f"OptimalLayout has no gradient for some of these users: their {region.antennas} "
            "antennas stand on a fixed lattice, which changes only in jumps, so the gradient is 0; "
            "use fewer antennas or more room, or train a MovableArray"
        )
    if wavefront.distance.requires_grad and (arcs.creased & ~arcs.pinned).any():
        warn(
            "OptimalLayout has only a one-sided gradient for some of these users: they face the "
            "box's middle, an axis or a diagonal, where two mirrored layouts meet; "
            "move them a little off it"
        )
    return arcs.layouts.reshape(*users.shape[:-1], region.antennas, 2).to(users.dtype)


def solve_batch(scenario: Scenario, users: TensorLike, *, seed: int = 0) -> Tensor:
    """A feasible layout for each user, served alone: (..., 3) -> (..., M, 2), without gradient.

    The scenario's own users are ignored. Those for whom the closed form does not hold, or
    loses over 5% of the gain, share a short search, so `optimize` can do a little better on each.
    """
    solve = torch.compiler.disable(_solve) if torch.compiler.is_dynamo_compiling() else _solve
    layouts: Tensor = solve(scenario, as_users(users), seed)
    return layouts


@torch.inference_mode(False)
@torch.no_grad()
def _solve(scenario: Scenario, users: Tensor, seed: int) -> Tensor:
    flat, generator = _checked(users).double().reshape(-1, 1, 1, 3).clone(), seeded(seed)
    whole = _in_sight(scenario, flat)
    region, open_users = whole.region, torch.arange(len(flat), device=flat.device)
    if has_one_box(region):
        arcs = arc_layouts(region, whole.wavefront)
        layouts = arcs.layouts
        if not whole.has_unequal_cables:
            open_users = open_users[may_be_beaten(arcs, whole.wavefront, whole.edge)]
    else:
        layouts = region.grid().to(flat).repeat(len(flat), 1, 1)
    at_once = _SITED_AT_ONCE if has_closed_form(whole) else _POSITIONS_AT_ONCE
    for some in open_users.split(max(1, at_once // (_POPULATION * region.antennas))):
        if len(some):
            layouts[some] = _search(
                LineOfSight(scenario, flat[some]), layouts[some, None], generator
            )
    return layouts.reshape(*users.shape[:-1], region.antennas, 2).to(users.dtype)


def _search(problem: LineOfSight, known: Tensor, generator: torch.Generator) -> Tensor:
    """Each user's best layout found (U, M, 2), which is no worse than `known` (U, 1, M, 2)."""
    region, closed = problem.region, has_closed_form(problem)
    population = _POPULATION
    if can_collide(region):
        population = max(population, min(population_for(problem), _STARTS_IN_ALL // len(known)))
    search = Search(problem, ScenarioGoal(problem), generator, population)
    found = [(known, problem.value(known))]
    if closed:
        found.append(search.on_sites(known))
    if not closed or region.antennas <= MOST_BRED_ANTENNAS:
        starts = [layouts for layouts, _ in found if has_one_box(region)]
        generations = search.evolve(torch.cat([*starts, search.fresh_starts(population)], 1))
        *_, last = islice(generations, _GENERATIONS)
        lowest = problem.value(last.finalists[:, :1]).min() / problem.ceiling
        if can_collide(region) and lowest < TRUSTED_GAIN:
            *_, last = islice(generations, _CROWDED_GENERATIONS - _GENERATIONS)
        found.append(search.finish(last.finalists[:, :2]))
    layouts, values = (torch.cat(part, 1) for part in zip(*found, strict=True))
    return pick(layouts, values.argmax(1, keepdim=True))[:, 0]


def _in_sight(scenario: Scenario, users: Tensor) -> LineOfSight:
    problem = problem_of(scenario, None, users)
    if not isinstance(problem, LineOfSight):
        raise InputError(
            "users given by their position have a single wave and matched beams, but this "
            f"scenario has {beyond_the_paper(scenario)}; solve_rooms takes a batch of those"
        )
    return problem


def _checked(users: Tensor) -> Tensor:
    if not (users.isfinite().all() and users.any(-1).all()):
        raise InputError("each user must be finite and away from the array's origin")
    return users
