"""Layouts for a whole batch of channels, in tensor operations on their device."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.arguments import check_effort, seeded
from nfma_torch.line_of_sight.problem import problem_of
from nfma_torch.model.paths import PathChannel, Paths, as_columns
from nfma_torch.model.patterns import pattern_of
from nfma_torch.model.problem import Problem, check_size
from nfma_torch.search.budget import POOL, Budget
from nfma_torch.search.search import search_room
from nfma_torch.solvers.checks import coarse_subcarriers
from nfma_torch.solvers.run import Progress
from nfma_torch.warning import warn

# Of the effort of `optimize`. A mean over many channels forgives what one of them misses.
_SHARE_OF_EFFORT = 1 / 8
_VALUES_AT_ONCE = 2**24  # in the tables and the layouts of the channels that are solved together


@dataclass(frozen=True, eq=False)
class Solutions:
    """A feasible layout for each channel of a batch (...)."""

    positions_m: Tensor  # (..., M, 2)
    phase_shifts_deg: Tensor | None  # (..., K, M), for matched and analog beams
    objective: Tensor  # (...)
    turn_deg: Tensor | None  # (..., 3), if the array turns


@torch.compiler.disable  # type: ignore[untyped-decorator]
@torch.inference_mode(False)
@torch.no_grad()
def solve_rooms(
    scenario: Scenario,
    paths: Paths,
    *,
    seed: int = 0,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> Solutions:
    """Positions and phase shifts for each channel in `paths` (..., K, L), without gradient.

    The scenario gives the band, the array, the objective and its K users' places; their paths
    are replaced. With one user, `paths` may be (..., L). At `effort` 1 each channel gets an
    eighth of the search of `optimize`. The results are float64.
    """
    check_effort(effort)
    generator, users = seeded(seed), problem_of(scenario).users
    given = [getattr(paths, field.name, None) for field in fields(Paths)]
    users = users.to(next((part.device for part in given if isinstance(part, Tensor)), "cpu"))
    columns = as_columns(paths, users)
    shape = columns[0].shape
    if shape[-2:-1] != (len(users),) and len(users) > 1:
        raise InputError(
            f"paths have the shape {tuple(shape)}, but the scenario has {len(users)} users; "
            f"give (..., {len(users)}, L)"
        )
    batch = shape[:-2] if shape[-2:-1] == (len(users),) else shape[:-1]
    check_size(scenario, len(users) * shape[-1])
    rows = [part.detach().reshape(-1, 1, len(users), shape[-1]) for part in columns]

    pattern = pattern_of(scenario.array.element)

    def problem_for(some: slice) -> Problem:
        channel = PathChannel.of_columns(
            [part[some] for part in rows], scenario.channel.model, pattern
        )
        return Problem(scenario, users, channel)

    whole, count, antennas = problem_for(slice(None)), batch.numel(), scenario.array.count
    positions, turns = users.new_zeros(count, antennas, 2), users.new_zeros(count, 3)
    phases, values = users.new_zeros(count, len(users), antennas), users.new_zeros(count)
    effort, coarse = effort * _SHARE_OF_EFFORT, 0
    at_once = _channels_at_once(whole, effort) if count else 1
    for done in range(0, count, at_once):
        some = slice(done, done + at_once)
        problem, settings, reached = search_room(problem_for(some), generator, effort)
        at, chosen = problem.split(settings)
        positions[some], values[some] = at[:, 0], reached[:, 0]
        phases[some] = (problem.aimed_phases(at) if chosen is None else chosen)[:, 0]
        turns[some] = 0 if problem.turn is None else problem.turn
        coarse += int(coarse_subcarriers(problem, at, chosen, reached)[0].sum())
        if progress:
            progress(min(done + at_once, count) / count)
    if coarse:
        warn(
            f"in {coarse} of {count} channels the subcarriers are too far apart for the delay "
            "spread: the objective is over 5% lower with the frequencies between them"
        )
    shifts = phases.rad2deg().reshape(*batch, len(users), antennas) % 360
    return Solutions(
        positions.reshape(*batch, antennas, 2),
        shifts if whole.beams.has_phase_shifters else None,
        values.reshape(batch),
        turns.rad2deg().reshape(*batch, 3) if scenario.array.turn else None,
    )


def _channels_at_once(problem: Problem, effort: float) -> int:
    if problem.scenario.array.turn:  # its turns make up the batch
        return 1
    budget = Budget.of(problem, problem.search_subcarriers(), effort)
    layouts, antennas = POOL * budget.population, problem.region.antennas
    per_layout = (antennas + 8) * max(budget.share_size, 8 * problem.channel.work_per_point)
    ranks = min(budget.sites, budget.shortlist) * problem.users.shape[-2]
    return max(
        1, _VALUES_AT_ONCE // (budget.sites * budget.share_size + layouts * (per_layout + ranks))
    )
