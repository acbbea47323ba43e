"""How much to search. It follows from the problem's size, not the clock, so a seed repeats."""

import math
from typing import NamedTuple, Self

from nfma_core.errors import InputError
from nfma_torch.model.problem import Problem
from nfma_torch.model.subcarriers import Subcarriers

MAX_ANTENNAS = 4096
# Antennas x values in one antenna's share. The table holds four times as many: 268 MB.
MAX_SHARES = 2**23

# A child costs about so many units for each path of an antenna, and for each value of a share.
_WORK_OF_PATH, _WORK_OF_SHARE = 80, 160
# For all children: a few seconds on one core.
_WORK = 2.2e7
# With more antennas than this, local optima differ less and less, so fewer need be seen.
_RUGGED_ANTENNAS = 8
# Few antennas have few optima, and a minimum of few terms has fewer still. So the children are at
# most M^3 times the number of terms, taken within these limits.
_FEWEST_TERMS, _MOST_TERMS = 1.5, 16
_TABLE_WORK = 1e8  # sites x paths x subcarriers: about a tenth of the search
_FEWEST_SITES, _MOST_SITES = 4000, 40_000
POOL = 8  # layouts that are built for each one that descends
_TURNS = 14  # with few antennas, most get a second turn, which mends what the first ones left
_SHORTLIST = 2000  # ranking so many sites costs as much as the rest of a move


class Budget(NamedTuple):
    population: int
    generations: int
    turns: int  # antennas that move in each child
    sites: int  # in the table
    shortlist: int  # of those, in one generation
    share_size: int  # values that the table holds for a site

    @classmethod
    def of(cls, problem: Problem, subcarriers: Subcarriers, effort: float) -> Self:
        antennas, users = problem.region.antennas, problem.users.shape[-2]
        paths, share = problem.channel.work_per_point, users * len(subcarriers.offsets)
        fields = share * (users if problem.has_interference else 1)
        if antennas > MAX_ANTENNAS or antennas * fields > MAX_SHARES:
            raise InputError(
                f"the search for a room takes at most {MAX_ANTENNAS} antennas, and "
                f"{MAX_SHARES:,} antennas x users x subcarriers (x users again, for a rate); "
                "use fewer"
            )
        size = antennas / _RUGGED_ANTENNAS
        work = size * _WORK_OF_PATH * paths + (1 + size) / 2 * _WORK_OF_SHARE * fields
        children = _WORK / work / max(size, 1) ** 2
        terms = problem.objective.terms(subcarriers.offsets.expand(users, -1)).numel()
        children = effort * min(children, min(max(terms, _FEWEST_TERMS), _MOST_TERMS) * antennas**3)
        generations = max(round(3 * min(effort, 1)) + 1, round(math.sqrt(children) / 3))
        most = max(6, min(512, 2 * MAX_SHARES // (POOL * antennas * fields)))
        population = max(6, min(most, round(children / generations)))
        generations = max(generations, round(children / population))

        sites = min(
            max(_TABLE_WORK / (paths * len(subcarriers.offsets)), _FEWEST_SITES), _MOST_SITES
        )
        sites = min(max(sites * math.sqrt(effort), 32 * antennas), 4 * MAX_SHARES / fields)
        turns = min(2 * antennas, _TURNS) if size <= 1 else max(_RUGGED_ANTENNAS, antennas // 2)
        shortlist = max(round(_SHORTLIST * min(max(effort, 0.1), 1) ** 0.5), 16 * antennas)
        return cls(population, generations, turns, round(sites), shortlist, fields)
