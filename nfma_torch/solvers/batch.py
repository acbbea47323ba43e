"""Layouts for a whole batch of channels or users, in tensor operations on their device."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from nfma_core.chunks import per_memory
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario, has_user_arrays, standing_still, widest_wander_m
from nfma_core.users import antennas_of
from nfma_torch.arguments import check_effort, seeded
from nfma_torch.geometry.tracing import graph_break
from nfma_torch.line_of_sight.arcs import may_be_beaten
from nfma_torch.line_of_sight.problem import checked, checked_users, line_of_sight, problem_of
from nfma_torch.model.both_ends import BothEnds, by_user
from nfma_torch.model.paths import Paths, for_users
from nfma_torch.model.problem import Problem, scenario_users
from nfma_torch.search.both_ends import search_both_ends
from nfma_torch.search.budget import Budget, check_size
from nfma_torch.search.search import Progress, search
from nfma_torch.solvers.auto import closed_form_or_grid, search_line_of_sight
from nfma_torch.solvers.checks import coarse_subcarriers
from nfma_torch.tensors import TensorLike, as_users
from nfma_torch.warning import warn

# A mean over many channels forgives what one of them misses.
_BATCH_EFFORT = 1 / 8


@dataclass(frozen=True, eq=False)
class Solutions:
    """A feasible layout for each channel of a batch (...). `evaluate` takes it as it is.

    Attributes:
        positions_m: `[y, z]` in metres, shape (..., M, 2).
        phase_shifts_deg: In degrees, shape (..., K, M); None for digital beams and true time delay.
        objective: Shape (...).
        turn_deg: Pan, tilt and roll in degrees, shape (..., 3); None unless the array turns.
        user_positions_m: From each user's place, shape (..., K, N, 2); None without users' arrays.
    """

    positions_m: Tensor
    phase_shifts_deg: Tensor | None
    objective: Tensor
    turn_deg: Tensor | None
    user_positions_m: Tensor | None = None


@graph_break
@torch.inference_mode(False)
@torch.no_grad()
def solve_rooms(
    scenario: Scenario,
    paths: Paths,
    *,
    seed: int = 0,
    effort: float = _BATCH_EFFORT,
    progress: Progress | None = None,
) -> Solutions:
    """Do what `optimize` does for each channel of a batch, on the paths' device.

    Args:
        scenario: Gives the band, the array, the objective and its K users' places.
        paths: Replace the users' own, shape (..., K, L). With one user, (..., L) will do.
        seed: Fixes all random choices.
        effort: As in `optimize`, whose default of 1 searches longer than this one.
        progress: Called with the fraction that is done.

    Returns:
        The layouts and their objectives, in float64 and without gradient.

    Example:
        >>> scenario = nt.Scenario.published(antennas=2)
        >>> rooms = [scenario.replace(fading=nt.Fading(paths=2, seed=seed)) for seed in range(3)]
        >>> nt.solve_rooms(scenario, nt.Paths.from_scenario(rooms)).positions_m.shape
        torch.Size([3, 2, 2])
    """
    if widest_wander_m(checked(scenario)) or scenario.array.position_error_m:
        raise InputError(
            "solve_rooms takes no wander_m or position_error_m; call optimize for each channel"
        )
    generator, users = seeded(seed), scenario_users(standing_still(scenario))
    users = users.to(for_users(paths, len(users))[0].device)
    columns = for_users(paths, len(users), users)
    batch, antennas = columns[0].shape[:-2], scenario.array.count
    rows = [part.detach().reshape(-1, 1, *part.shape[-2:]) for part in columns]

    def problem_for(some: Tensor) -> Problem:
        return problem_of(scenario, users=users, paths=[part[some] for part in rows])

    every, count, coarse = torch.arange(batch.numel()), batch.numel(), 0
    positions, turns = users.new_zeros(count, antennas, 2), users.new_zeros(count, 3)
    phases, values = users.new_zeros(count, len(users), antennas), users.new_zeros(count)
    user_positions = users.new_zeros(count, len(users), antennas_of(scenario.users[0]), 2)
    for some in _groups(every, problem_for, effort, progress):
        check_size(problem := problem_for(some))
        if isinstance(problem, BothEnds):
            problem, settings, reached = search_both_ends(problem, generator, effort)
        else:
            problem, settings, reached = search(problem, generator, effort)
        if (own := by_user(problem)) is not None:
            user_positions[some] = own.reshape(-1, *user_positions.shape[1:])
        at, chosen = problem.split(settings)
        positions[some], values[some] = at[:, 0], reached[:, 0]
        if problem.beams.has_phase_shifters:
            phases[some] = (problem.aimed_phases(at) if chosen is None else chosen)[:, 0]
        turns[some] = 0 if problem.turn is None else problem.turn
        coarse += int(coarse_subcarriers(problem, at, chosen, reached)[0].sum())
    if coarse:
        warn(
            f"in {coarse} of {count} channels the subcarriers are too far apart for the delay "
            "spread: the objective is over 5% lower with the frequencies between them"
        )
    shifts = phases.rad2deg().reshape(*batch, len(users), antennas) % 360
    return Solutions(
        positions.reshape(*batch, antennas, 2),
        shifts if problem_for(every).beams.has_phase_shifters else None,
        values.reshape(batch),
        turns.rad2deg().reshape(*batch, 3) if scenario.array.turn else None,
        user_positions.reshape(*batch, *user_positions.shape[1:])
        if has_user_arrays(scenario)
        else None,
    )


@graph_break
@torch.inference_mode(False)
@torch.no_grad()
def solve_batch(
    scenario: Scenario,
    users: TensorLike,
    *,
    seed: int = 0,
    effort: float = _BATCH_EFFORT,
    progress: Progress | None = None,
) -> Tensor:
    """`solve_rooms` for users in line of sight, each served alone.

    Their beams follow from the positions, so it gives only those. Users whose closed form is
    proven to keep 95% of the gain need no search.

    Args:
        scenario: Gives the band, the array and the objective. Its own users are ignored.
        users: x, y and z in metres, shape (..., 3).
        seed: Fixes all random choices.
        effort: As in `optimize`, whose default of 1 searches longer than this one.
        progress: Called with the fraction of the search that is done.

    Returns:
        Feasible positions in metres, shape (..., M, 2), without gradient.

    Example:
        >>> users = nt.user_position([10, 20, 30], 80, 5)
        >>> nt.solve_batch(nt.Scenario.published(antennas=16), users).shape
        torch.Size([3, 16, 2])
    """
    users, generator = checked_users(as_users(users)), seeded(seed)
    flat = users.double().reshape(-1, 1, 1, 3).clone()
    whole, unsolved = line_of_sight(scenario, flat), torch.arange(len(flat), device=flat.device)
    layouts = closed_form_or_grid(whole).clone()
    if whole.has_closed_form:
        unsolved = unsolved[may_be_beaten(layouts, whole.wavefront, whole.edge)]
    for some in _groups(
        unsolved, lambda rows: line_of_sight(scenario, flat[rows]), effort, progress
    ):
        problem = line_of_sight(scenario, flat[some])
        found = search_line_of_sight(problem, layouts[some, None], generator, effort)
        layouts[some] = found.settings[:, 0]
    return layouts.reshape(*users.shape[:-1], *layouts.shape[1:]).to(users.dtype)


def _groups(
    rows: Tensor, problem_for: Callable[[Tensor], Problem], effort: float, progress: Progress | None
) -> Iterator[Tensor]:
    """As many of the rows at a time as fit in memory side by side."""
    check_effort(effort)
    count = _channels_at_once(problem_for(rows), effort) if len(rows) else 1
    for done in range(0, len(rows), count):
        yield rows[done : done + count]
        if progress:
            progress(min(done + count, len(rows)) / len(rows))


def _channels_at_once(problem: Problem, effort: float) -> int:
    # The turns of an array that turns make up its batch.
    if problem.scenario.array.turn:
        return 1
    budget = Budget.for_both_ends if isinstance(problem, BothEnds) else Budget.of
    return per_memory(budget(problem, effort).memory // 2)
