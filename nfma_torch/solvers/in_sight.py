"""The method `auto` for a single wave: the closed form where it holds, and a search elsewhere."""

import math
from itertools import islice

import torch
from torch import Tensor

from nfma_torch.geometry.region import has_one_box, hull
from nfma_torch.line_of_sight.arcs import TRUSTED_GAIN, arc_layouts
from nfma_torch.line_of_sight.bounds import PHASE_GRID_SLACK
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.physics import Wavefront
from nfma_torch.search.search import GOOD_ENOUGH, search_room
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Best, Run
from nfma_torch.solvers.search.breeding import Search
from nfma_torch.solvers.search.polish import polish
from nfma_torch.tensors import TensorLike

# Past this many antennas in one box, breeding takes long and adds little to arcs or sites.
MOST_BRED_ANTENNAS = 256
# Past this many, choosing sites takes several times as long as the closed form, so it is done
# only where that has lost more than a quarter of the gain.
_MOST_SITED_ANTENNAS, _SPOILT_GAIN = 16_384, 0.75
_NO_ROOM_FOR_SITES = 0.01  # a gap to the bound; a lattice is too coarse to close a smaller one
_MOST_GENERATIONS = 30
# Starts x antennas x users. Up to about so many, a step costs little more than its overhead.
_PATHS_IN_A_STEP = 24_576
_FEWEST_STARTS, _MOST_STARTS = 4, 96
# With more antennas or more gain, the best layouts are tight clumps, which breeding finds sooner.
_MOST_HOPPING_ANTENNAS, _MOST_HOPPING_GAIN = 8, 0.5
# On a line, a layout is far cheaper than in a room, and its best optima lie far apart.
_LINE_EFFORT = 2.5
_WORTHWHILE = 3e-4  # the relative gain that counts as progress
# Gaps to the bound: stop at once; stop after one more generation; search three times as long.
_CLOSE, _NEAR, _ROOM = 1e-3, 2.5e-3, 0.15
_RUGGED_PATIENCE = 15
_CONSENSUS = 8  # starts that end at the same optimum


def has_closed_form(problem: LineOfSight) -> bool:
    return (
        problem.is_one_user_gain and has_one_box(problem.region) and not problem.has_unequal_cables
    )


def population_for(problem: LineOfSight) -> int:
    """As many starts as keep one step of the search at a few milliseconds."""
    paths = problem.region.antennas * problem.users.shape[-2]
    return max(_FEWEST_STARTS, min(_MOST_STARTS, _PATHS_IN_A_STEP // paths))


def auto_in_sight(run: Run, start: TensorLike | None, effort: float) -> Result:
    problem, region, goal = run.sight, run.problem.region, run.goal
    known = [] if start is None else [run.start(start)]
    if has_one_box(region):
        wavefront = Wavefront(problem.users[0], problem.wavefront.model)
        known.append(arc_layouts(region, wavefront).layouts[0])
    else:
        known.append(region.grid())
    best = Best(goal.value, torch.stack(known))
    bound = run.bound(best.value)

    def near_bound(value: float) -> bool:
        return bound is not None and value >= bound * (1 - GOOD_ENOUGH)

    closed = has_closed_form(problem) and not run.custom
    many = closed and region.antennas > MOST_BRED_ANTENNAS
    trusted = best.value >= min(TRUSTED_GAIN, (bound or 1) * (1 - _NO_ROOM_FOR_SITES))
    if (closed and near_bound(best.value)) or (many and trusted):
        return run.result(best.layout, best.history, "closed form")
    if many and region.antennas > _MOST_SITED_ANTENNAS and best.value >= _SPOILT_GAIN:
        run.warnings.append(
            f"no arc holds {region.antennas} antennas, and so many are not searched; "
            "a layout with several percent more gain may exist"
        )
        return run.result(best.layout, best.history, "closed form")

    population = max(_FEWEST_STARTS, round(population_for(problem) * math.sqrt(effort)))
    search = Search(problem, goal, run.generator, population)
    if closed and not trusted:
        sited, values = search.on_sites(known[-1][None])
        best.offer(sited, values)
        known += list(sited)
    if many:
        return run.result(best.layout, best.history, "found nothing better")
    if closed and not trusted and _is_short_line(problem) and best.value < _MOST_HOPPING_GAIN:
        effort *= _LINE_EFFORT
        _, found, values = search_room(
            problem, run.generator, effort, starts=sited[None], report=run.report
        )
        best.offer(found[0], values[0])
        polished = polish(region, goal, best.layout)[None]
        best.offer(polished, goal.value(polished))
        return run.result(best.layout, best.history, "spent its effort")
    layouts = torch.cat([torch.stack(known), search.fresh_starts(population)])
    feasible = layouts[region.contains(layouts)]
    promising = goal.rough_losses(feasible, 4)(feasible).amax(-1).argsort()[:2]
    best.offer(*search.score(feasible[promising]))
    rivals = []
    if not near_bound(best.value):
        finalists, values = search.finish(_breed(run, search, layouts, bound, math.sqrt(effort)))
        best.offer(finalists, values)
        rivals = [(finalists[i], float(values[i])) for i in values.argsort(descending=True)[1:2]]
    before = best.value
    # Within the bound's own slack a polish could add nothing of note, and loading it is slow.
    proven = bound is not None and problem.ceiling > bound >= before > bound * PHASE_GRID_SLACK
    for layout, value in [] if proven else [(best.layout, before), *rivals]:
        # A rival is worth its polish only if a gain like the leader's would put it ahead.
        if value + 2 * (best.value - before) >= best.value:
            polished = polish(region, goal, layout)[None]
            best.offer(polished, goal.value(polished))
    reason = "reached the upper bound" if near_bound(best.value) else "found nothing better"
    return run.result(best.layout, best.history, reason)


def _is_short_line(problem: LineOfSight) -> bool:
    """Whether a few antennas share one rail. They cannot slip past each other, but they can hop."""
    box = hull(problem.region)
    is_line = min(box[1] - box[0], box[3] - box[2]) < problem.region.min_spacing_m
    return is_line and problem.region.antennas <= _MOST_HOPPING_ANTENNAS


def _breed(
    run: Run, search: Search, layouts: Tensor, bound: float | None, stamina: float
) -> Tensor:
    """Run the search while it pays: briefly where the starts agree or the bound is close."""
    patience = idle = 0
    most = max(
        2, min(round(stamina * _MOST_GENERATIONS), 2 * len(layouts) // 3)
    )  # large problems get few of both
    for count, generation in enumerate(islice(search.evolve(layouts), most)):
        run.report(count / most)
        gap = 1 - generation.reached / bound if bound else _ROOM
        if not count:
            patience = 1 if generation.agreement >= _CONSENSUS else 3
        elif generation.gain > _WORTHWHILE:  # the starts missed it, so there may be more
            patience, idle = 5, 0
        else:
            idle += 1
        if bound and gap < _NEAR:
            gap = 1 - float(search.score(generation.finalists[:1])[1]) / bound
            if gap < _CLOSE or (gap < _NEAR and count):
                break
        # Interference turns with the carrier's phase, so a rate has far more optima than a gain.
        rugged = run.problem.has_interference and gap > 10 * _NEAR
        if idle >= stamina * (_RUGGED_PATIENCE if rugged else patience * (3 if gap > _ROOM else 1)):
            break
    return generation.finalists
