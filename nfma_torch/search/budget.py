"""How widely to search. It follows from the problem's size, not the clock, so a seed repeats."""

import math
from typing import NamedTuple, Self

import torch

from nfma_core.chunks import MEMORY_VALUES, per_memory
from nfma_core.errors import InputError
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.coupling import CouplingModel
from nfma_torch.model.ensemble import FEWEST_DRAWS
from nfma_torch.model.problem import Problem

MAX_ANTENNAS = 4096

# The population is at least _WORK over a layout's work, which is free beside the overhead of
# torch's calls. Large layouts get the root of _LARGE_WORK over it, since they have more optima.
_WORK, _LARGE_WORK = 3.5e5, 2.5e7
_FEWEST_LAYOUTS = 6
# More antennas, or more terms of the minimum, ask for no larger population.
_ENOUGH_ANTENNAS, _ENOUGH_TERMS = 8, 9
_PATIENCE, _SHORT_PATIENCE = 5, 3
_MOST_GENERATIONS = 200  # ends a search that creeps on
_LAYOUTS_PER_PATIENCE = 48  # a large population takes longer to thin out, and to gain
_RUNS = 7  # in the hardest rooms of metal, one run in three finds the best optimum
_TABLE_WORK = 2e8  # sites x paths x subcarriers: about a tenth of the search
_FEWEST_SITES, _MOST_SITES = 4000, 40_000
POOL = 6  # layouts that are built for each one that descends
_TURNS = 14  # with few antennas, most get a second turn, which mends what the first ones left
# Without a table, a move scores a few random sites, and finds narrow optima less often. A cheap
# score makes up for that: up to _WIDEST times the sites and the layouts, within _SAMPLING_WORK.
_SAMPLED, _WIDEST, _SAMPLING_WORK = 12, 4, 4e6
_SHORTLIST = 1500  # ranking so many sites costs as much as the rest of a move
# Over many draws, all sites are about as strong. A shortlist from more would only be less varied.
_SITES_FOR_DRAWS, _SHORTLIST_FOR_DRAWS = 2500, 800
# A lucky start is often beaten only late, and each generation is costly. So one run waits longer
# for a gain, but ends sooner.
_PATIENCE_FOR_DRAWS, _GENERATIONS_FOR_DRAWS = 9, 20
_DRAWS_WORK, _MOST_DRAWS = 1e5, 64  # a generation then takes about a third of a second
# Sites are ranked for a lone antenna, so many moves at once would undo what descent has made of the
# coupling. With 16 dipoles, one move in each child ends 1.5% higher than 14 do.
_COUPLED_PER_TURN, _PATIENCE_IF_COUPLED, _GENERATIONS_IF_COUPLED = 16, 7, 16
# Where both ends move. Ten generations without gain occur, so a fresh run follows instead.
_PATIENCE_AT_BOTH_ENDS, _GENERATIONS_AT_BOTH_ENDS, _RUNS_AT_BOTH_ENDS = 6, 32, 3
_BOTH_ENDS_LAYOUTS, _BOTH_ENDS_WORK = 48, 2e6  # a generation takes a quarter of a second at most
_SITES_PER_LAYOUT, _USER_SITES = 300, 80  # both are drawn anew for each move, so few will do


class Budget(NamedTuple):
    population: int
    patience: int  # generations without gain that end the search
    short_patience: int  # where many layouts agree, or nothing has beaten the starts
    generations: int  # at most
    runs: int  # from fresh starts, at most
    turns: int  # antennas that move in each child
    sites: int  # in the table; 0 for none
    shortlist: int  # of those in one generation; or random ones in one move
    memory: int  # about the values that one channel takes
    user_sites: int = 0  # that are ranked for each of the users' antennas, in one move

    @classmethod
    def of(cls, problem: Problem, effort: float) -> Self:
        antennas, users = problem.region.antennas, problem.users.shape[-2]
        subcarriers, paths, size, work = _sizes(problem)
        terms = problem.objective.terms(torch.ones(users, subcarriers), None).numel()
        useful = min(antennas, _ENOUGH_ANTENNAS) ** 2 * min(max(terms, 2), _ENOUGH_TERMS)
        affordable = max(_WORK / work, math.sqrt(_LARGE_WORK / work))
        population = round(min(useful, affordable) * math.sqrt(effort))
        population = max(_FEWEST_LAYOUTS, min(population, 2 * per_memory(POOL * antennas * size)))
        patience, runs = (max(1, round(usual * math.sqrt(effort))) for usual in (_PATIENCE, _RUNS))
        patience = max(patience, population // _LAYOUTS_PER_PATIENCE)

        sites = min(max(_TABLE_WORK / (paths * subcarriers), _FEWEST_SITES), _MOST_SITES)
        if problem.users_move:
            sites = _SITES_FOR_DRAWS
        sites = min(max(sites * math.sqrt(effort), 32 * antennas), 4 * per_memory(size))
        if not problem.has_contributions or antennas > min(MAX_ANTENNAS, per_memory(size)):
            sites = 0
        turns = min(2 * antennas, max(_TURNS, antennas // 2))
        listed = _SHORTLIST_FOR_DRAWS if problem.users_move else _SHORTLIST
        shortlist = max(round(listed * min(max(effort, 0.1), 1) ** 0.5), 16 * antennas)
        if not sites:
            spare = _SAMPLING_WORK / ((problem.work_per_layout or work) * population * antennas)
            widening = min(max(math.sqrt(spare * effort), 1), _WIDEST)
            population, shortlist = round(population * widening), round(_SAMPLED * widening)
        per_layout = (antennas + 8) * max(size, 8 * paths) + min(sites, shortlist) * users
        memory = round(sites * size + POOL * population * per_layout)
        short, generations = _SHORT_PATIENCE, _MOST_GENERATIONS
        if problem.users_move:
            short = patience = math.ceil(_PATIENCE_FOR_DRAWS * min(effort, math.sqrt(effort)))
            generations = math.ceil(_GENERATIONS_FOR_DRAWS * math.sqrt(effort))
            runs = math.ceil(math.sqrt(effort))
        if isinstance(problem.coupling, CouplingModel):
            turns, runs = math.ceil(antennas / _COUPLED_PER_TURN), math.ceil(math.sqrt(effort))
            short = patience = math.ceil(_PATIENCE_IF_COUPLED * min(effort, math.sqrt(effort)))
            generations = math.ceil(_GENERATIONS_IF_COUPLED * math.sqrt(effort))
        return cls(
            population, patience, short, generations, runs, turns, round(sites), shortlist, memory
        )

    @classmethod
    def for_both_ends(cls, problem: Problem, effort: float) -> Self:
        """Each layout has a channel of its own, so it gets a small table in each generation."""
        antennas, (subcarriers, paths, size, _) = problem.region.antennas, _sizes(problem)
        factor = min(effort, math.sqrt(effort))
        affordable = math.sqrt(_BOTH_ENDS_WORK / (paths * subcarriers * antennas))
        population = max(_FEWEST_LAYOUTS, round(min(_BOTH_ENDS_LAYOUTS, affordable) * factor))
        sites = min(max(_SITES_PER_LAYOUT, 16 * antennas), 4 * per_memory(population * size))
        user_sites = max(_USER_SITES, 8 * problem.users.shape[-2])
        responses = user_sites * antennas * problem.users.shape[-2] * subcarriers
        return cls.of(problem, effort)._replace(
            population=population,
            patience=_PATIENCE_AT_BOTH_ENDS,
            short_patience=_PATIENCE_AT_BOTH_ENDS,
            generations=math.ceil(_GENERATIONS_AT_BOTH_ENDS * factor),
            runs=math.ceil(_RUNS_AT_BOTH_ENDS * factor),
            shortlist=sites,
            memory=population * (sites * size + responses),
            user_sites=user_sites,
        )


def affordable_draws(problem: Problem, effort: float) -> int:
    """The most of its draws that a search should evolve on."""
    count = min(_DRAWS_WORK * problem.draw_count / _sizes(problem)[-1], _MOST_DRAWS)
    return min(max(round(count * math.sqrt(effort)), FEWEST_DRAWS), problem.draw_count)


def _sizes(problem: Problem) -> tuple[int, int, int, int]:
    """The subcarriers, the paths, the fields, and the work of one layout in one generation."""
    antennas, subcarriers = problem.region.antennas, len(problem.search_subcarriers().offsets)
    paths = problem.channel.work_per_point * problem.draw_count
    size = problem.users.shape[-2] * subcarriers * problem.users_per_beam * problem.draw_count
    matrices = subcarriers * (1 if problem.errors_m is None else problem.draw_count)
    work = 8 * antennas * paths + (8 + antennas) * size + matrices * problem.coupling_work
    return subcarriers, paths, size, work


def is_searchable(problem: Problem) -> bool:
    """Gains in line of sight follow from the path lengths, so they have no such limit."""
    antennas, draws = problem.scenario.array.count, min(problem.draw_count, FEWEST_DRAWS)
    is_large = draws * problem.fields_per_draw > MEMORY_VALUES
    if isinstance(problem, LineOfSight):
        return not (is_large and problem.is_rate)
    return not is_large and antennas <= MAX_ANTENNAS


def check_size(problem: Problem) -> None:
    if not is_searchable(problem):
        raise InputError(
            f"the search takes at most {MAX_ANTENNAS} antennas, and "
            f"{MEMORY_VALUES:,} antennas x users x subcarriers (x users again, for a rate"
            + f", and x {FEWEST_DRAWS} draws" * (problem.draw_count > 1)
            + "); use fewer"
        )
