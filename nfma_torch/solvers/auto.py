"""The default method: the closed form where it holds, and the search everywhere else."""

import math

import torch
from torch import Tensor

from nfma_core.scenario import widest_wander_m
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.geometry.region import can_collide, has_one_box
from nfma_torch.line_of_sight.arcs import TRUSTED_GAIN, arc_layouts
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.line_of_sight.sites import best_sites
from nfma_torch.line_of_sight.starts import Starts
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.physics import Wavefront
from nfma_torch.model.problem import Problem
from nfma_torch.search.both_ends import search_both_ends
from nfma_torch.search.budget import check_size
from nfma_torch.search.ensemble import search_ensemble
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.search import GOOD_ENOUGH, Found, Progress, descend_starts, finish, search
from nfma_torch.solvers.bounds import bound_of
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Run
from nfma_torch.tensors import TensorLike, pick

# Past this many antennas in one box, the search takes long and adds little to arcs or sites.
_MOST_SEARCHED_ANTENNAS = 256
# Past this many, choosing sites takes several times as long as the closed form, so it is done
# only where that has lost more than a quarter of the gain.
_MOST_SITED_ANTENNAS, _SPOILT_GAIN = 16_384, 0.75
_TOO_SMALL_FOR_SITES = 0.01  # a gap to the bound; a lattice is too coarse to close a smaller one
_SITE_STARTS, _FINALISTS = 32, 4
_FULL_STARTS, _ANTENNAS_FOR_FULL_STARTS = 96, 16  # more antennas get fewer starts
# The starts seldom miss the best gain if it is high, or if the boxes lie apart.
_HIGH_GAIN, _EASY_EFFORT = 0.85, 0.1
_NEAR = 2.5e-3  # to the bound; the search then adds less than a tenth of a percent
# Within a wander of a quarter wavelength, the far wider search for one place may find the best.
_NEAR_RAD = math.pi / 2


@torch.no_grad()
def auto(run: Run, start: TensorLike | None, effort: float) -> Result:
    problem = run.problem
    check_size(problem)
    defaults = _defaults(problem)
    known = run.with_phases(
        torch.stack(defaults if start is None else [run.start(start), *defaults])
    )
    values = run.value(known)
    best, history = known[values.argmax()], values.cummax(0).values.tolist()
    bound = run.bound(history[-1])
    if (
        isinstance(problem, LineOfSight)
        and bound
        and _closed_form_will_do(run, problem, history[-1], bound)
    ):
        return run.result(best, history, "closed form")
    found = _search(run.unturned, known[None], run.generator, effort, bound, run.report)
    if found.values.max() > history[-1]:
        run.problem, best = found.problem, found.settings[0, 0]
    history.append(max(history[-1], float(found.values)))
    # An ensemble's bound holds for other draws than these.
    is_best = (
        bound is not None and problem.draw_count == 1 and history[-1] >= bound * (1 - GOOD_ENOUGH)
    )
    return run.result(best, history, "reached the upper bound" if is_best else "stopped gaining")


def _defaults(problem: Problem) -> list[Tensor]:
    if isinstance(problem, LineOfSight):
        return [closed_form_or_grid(problem)[0]]
    fixed = fixed_arrays(problem.scenario)
    return list(fixed.values()) if problem.users_move else [fixed["compact"]]


def _search(
    problem: Problem,
    known: Tensor,
    generator: torch.Generator,
    effort: float,
    bound: float | None = None,
    report: Progress | None = None,
) -> Found:
    if isinstance(problem, LineOfSight):
        return search_line_of_sight(problem, known, generator, effort, bound, report)
    if isinstance(problem, BothEnds):
        return search_both_ends(problem, generator, effort, known, report)
    if not isinstance(problem, Ensemble):
        return search(problem, generator, effort, known, bound, report)
    still, scenario, nominal = problem.still, problem.scenario, None
    wander = widest_wander_m(scenario)
    is_near = len(problem.places.users) == 1 and wander * problem.subcarriers.carrier < _NEAR_RAD
    if is_near or isinstance(still, LineOfSight):
        first = with_best_phases(still, torch.stack(_defaults(still)), generator)
        nominal = _search(still, first[None], generator, effort, bound_of(still, 0))
    return search_ensemble(problem, generator, effort, known[0, ..., :2], nominal, report)


def closed_form_or_grid(problem: LineOfSight) -> Tensor:
    """A feasible layout (U, M, 2) for the first user of each channel."""
    users = problem.users[..., 0, :].reshape(-1, 3)
    if not has_one_box(problem.region):
        return problem.region.grid().to(users).expand(len(users), -1, -1)
    return arc_layouts(problem.region, Wavefront(users, problem.wavefront.model)).layouts


def search_line_of_sight(
    problem: LineOfSight,
    known: Tensor,
    generator: torch.Generator,
    effort: float,
    bound: float | None = None,
    report: Progress | None = None,
) -> Found:
    """The search from its own starts and the feasible `known` (U, S, M, 2); no worse than those."""
    region, is_large = problem.region, problem.region.antennas > _MOST_SEARCHED_ANTENNAS

    def with_best_of(layouts: Tensor, count: int = 1) -> Tensor:
        layouts = layouts.expand(len(known), -1, -1, -1)
        values = problem.value(layouts).masked_fill(~region.contains(layouts), -torch.inf)
        best = pick(layouts, values.topk(min(count, values.shape[1])).indices)
        return torch.cat([known, best], 1)

    def is_within(gap: float) -> bool:
        return bound is not None and bool(problem.value(known).max() >= bound * (1 - gap))

    if problem.has_closed_form and (is_large or problem.value(known).min() < TRUSTED_GAIN):
        with torch.autocast(known.device.type, enabled=False):  # it would spoil the sites' ranking
            sites = best_sites(problem, known[:, -1:], generator, _SITE_STARTS)
        known = with_best_of(sites, _FINALISTS)
    if problem.has_closed_form and is_large:
        known = with_best_of(finish(problem, known[:, -_FINALISTS:][:, :1], generator)[0])
    else:
        count = math.ceil(
            _FULL_STARTS * min(effort, _ANTENNAS_FOR_FULL_STARTS / region.antennas) ** 0.5
        )
        starts = Starts(problem, generator).promising(count).expand(len(known), -1, -1, -1)
        starts = torch.cat([known, starts], 1)
        known = with_best_of(starts)
        # A caller's own objective may have nothing to do with these starts.
        if problem.has_contributions and not is_within(GOOD_ENOUGH):
            starts = descend_starts(problem, starts, generator)
            known = with_best_of(finish(problem, starts[:, :_FINALISTS], generator)[0])
        if not is_within(_NEAR):
            is_smooth = not can_collide(region) or problem.value(known).amax(1).min() > _HIGH_GAIN
            effort *= _EASY_EFFORT if problem.ceiling == 1 and is_smooth else 1
            known = with_best_of(search(problem, generator, effort, starts, bound, report).settings)
    values = problem.value(known).masked_fill(~region.contains(known), -torch.inf)
    values, best = values.max(1, keepdim=True)
    return Found(problem, pick(known, best), values)


def _closed_form_will_do(run: Run, problem: LineOfSight, gain: float, bound: float) -> bool:
    antennas = problem.region.antennas
    if not problem.has_closed_form:
        return False
    if antennas <= _MOST_SEARCHED_ANTENNAS:
        return gain >= bound * (1 - GOOD_ENOUGH)
    if gain >= min(TRUSTED_GAIN, bound * (1 - _TOO_SMALL_FOR_SITES)):
        return True
    if is_left := antennas > _MOST_SITED_ANTENNAS and gain >= _SPOILT_GAIN:
        run.warnings.append(
            f"no arc holds {antennas} antennas, and so many are not searched; "
            "a layout with several percent more gain may exist"
        )
    return is_left
