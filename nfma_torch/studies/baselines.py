"""What antennas that cannot move would reach."""

import warnings
from collections import defaultdict
from copy import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from nfma_core.scenario import Array, Scenario, has_user_arrays, standing_still, users_move
from nfma_torch.arguments import check_effort
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.geometry.region import can_move, scatter
from nfma_torch.line_of_sight.problem import beyond_the_paper, checked
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.model.physics import power_of
from nfma_torch.model.problem import Problem
from nfma_torch.search.budget import affordable_draws, check_size, is_searchable
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.selection import best_of_twice_as_many, select_at_both_ends
from nfma_torch.search.tuning import tuned_delays, tuned_phases
from nfma_torch.solvers.auto import auto
from nfma_torch.solvers.leads import CLEAR_LEAD
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Run
from nfma_torch.warning import NfmaWarning

# Antennas x subcarriers x users. Past these, the paper's setting would be solved in far less time
# than the best phases, or true time delay, would take.
_MOST_PHASED, _MOST_DELAYED = 300_000, 10**7
_MOST_SELECTED = 64  # antennas, for the same reason
_TURNING_EFFORT = 0.5  # of the usual, since only the turn and the phases are sought
# Of the usual, over many draws. In our rooms, the full effort adds at most 0.3% to selection and
# 2% to the delays. At both ends, selection then finds what trying all choices does.
_SELECTING_EFFORT, _DELAYING_EFFORT = 0.25, 0.1
_RANDOM_LAYOUTS, _RANKING_DRAWS = 9, 16


@torch.inference_mode(False)
def baselines(
    scenario: Scenario,
    *,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    seed: int = 0,
    effort: float = 1.0,
) -> dict[str, Result]:
    """What arrays reach whose antennas do not move. Each knows the channel as `optimize` does.

    `compact` and `spread` are those of `fixed_arrays`. `selection` is the best M antennas of a
    fixed grid of 2M, compact or spread; it is left out where 2M do not fit. These three have the
    scenario's beams, with the best phase shifts that a search finds if those have any. `delay` is
    the better of the first two with true time delay, and with the best delays that a search finds.
    It may have a phase shifter beside each delay line.

    None of these turns. Where the array may turn, `turned` is the better of the first two at its
    best turn, and `turned_delay` is the same with true time delay.

    Where users have arrays, `compact`, `spread` and `selection` are so at both ends. `array_only`
    moves the array's antennas alone, and `users_only` the users', each with the better grid at the
    other end. They are there if both ends can move. Capacity has no `delay`.

    Where users move, each rival forms its beams anew in each draw, and `random` is the median of
    nine layouts that were drawn at random. `delay` is then tuned, and scored, in 12 to 64 draws.

    Args:
        scenario: The problem.
        channel: As in `optimize`.
        element: As in `optimize`.
        seed: Fixes the searches.
        effort: As in `optimize`. The rivals never get less than 1.

    Returns:
        A result for each of those names. Their warnings are in the results, and are not raised.

    Example:
        >>> list(nt.baselines(nt.Scenario.published(antennas=2)))
        ['compact', 'spread', 'selection', 'delay']
    """
    check_effort(effort)
    rivals = _Rivals(checked(scenario), channel, element, seed, effort)
    if has_user_arrays(scenario):
        return rivals.at_both_ends()
    results = rivals.grids() | rivals.selection() | rivals.delay() | rivals.random()
    return results | rivals.turned(results.get("delay"))


def affordable_baselines(scenario: Scenario, seed: int = 0, effort: float = 1) -> dict[str, Result]:
    """`baselines`, less those that are too large, or far slower than the paper's closed form."""
    size = scenario.array.count * scenario.band.subcarriers * len(scenario.users)
    if beyond_the_paper(scenario):
        return baselines(scenario, seed=seed, effort=effort)
    rivals = _Rivals(scenario, None, None, seed, effort)
    results: dict[str, Result] = {}
    # As a rival is searched: without the paper's short cuts.
    problem = Problem(standing_still(scenario))
    if size <= _MOST_PHASED and is_searchable(problem):
        results |= rivals.grids()
        if scenario.array.count <= _MOST_SELECTED:
            results |= rivals.selection()
    if size <= _MOST_DELAYED and (is_searchable(problem) or not problem.has_interference):
        results |= rivals.delay()
    return results


def can_lose(objective: float, ceiling: float) -> bool:
    """Whether a fixed array could win, if nothing passes the ceiling."""
    return objective * (1 + CLEAR_LEAD) < ceiling


def advice_on_losing(
    scenario: Scenario, objective: float, method: str | None, rivals: dict[str, float]
) -> str | None:
    """The cure, if a fixed array does better with no more hardware than the layout has."""
    equals = {name: value for name, value in rivals.items() if not name.endswith("delay")}
    if scenario.beam_kind == "delay":
        equals = rivals
    winner = max(equals, key=equals.__getitem__, default=None)
    if winner is None or not can_lose(objective, equals[winner]):
        return None
    what = "one end alone" if winner.endswith("only") else "a fixed array"
    cures = [] if method == "auto" else ["use the method auto" if method else "optimise it anew"]
    if scenario.beam_kind in ("matched", "delay"):
        cures.append(
            f"{scenario.beam_kind} beams only aim at the user, so choose the phase shifts with "
            'the positions by [beams] kind = "analog"'
        )
    return (
        f"{what} ({winner}) reaches {equals[winner]:.3g}, and this layout only "
        f"{objective:.3g}; {'; or: '.join(cures) or 'raise the effort, or try another seed'}"
    )


class _Rivals:
    def __init__(
        self,
        scenario: Scenario,
        channel: ChannelFunction | None,
        element: ElementFunction | None,
        seed: int,
        effort: float,
    ) -> None:
        self._scenario, self._channel, self._element = scenario, channel, element
        self._seed, self._effort = seed, max(effort, 1)
        self._kind = "analog" if scenario.beam_kind == "matched" else scenario.beam_kind

    @cached_property
    def _grids(self) -> dict[str, Tensor]:
        return fixed_arrays(self._scenario)

    def grids(self) -> dict[str, Result]:
        run = self._run(self._kind)
        check_size(run.problem)
        settings = torch.stack(list(self._grids.values()))
        if not run.problem.users_move:
            settings = tuned_phases(run.problem, settings, run.generator, self._effort)
        return {
            name: _scored(run, at, name) for name, at in zip(self._grids, settings, strict=True)
        }

    def selection(self) -> dict[str, Result]:
        run = self._run(self._kind)
        problem, effort = run.problem, self._effort
        if isinstance(problem, Ensemble):
            effort *= _SELECTING_EFFORT
            problem = problem.first(affordable_draws(problem, effort))
        setting = best_of_twice_as_many(problem, run.generator, effort)
        return {} if setting is None else {"selection": _scored(run, setting, "selection")}

    def random(self) -> dict[str, Result]:
        if not users_move(self._scenario):
            return {}
        run = self._run(self._kind)
        assert isinstance(run.problem, Ensemble)
        few, region = run.problem.first(_RANKING_DRAWS), run.problem.region
        layouts = region.project(scatter(region, (_RANDOM_LAYOUTS,), run.generator))
        values = few.value(*few.split(with_best_phases(few, layouts, run.generator)))
        return {"random": _scored(run, layouts[values.median(0).indices], "random")}

    def delay(self, turn_deg: Tensor | None = None) -> dict[str, Result]:
        if self._scenario.objective.kind == "capacity":
            return {}
        run, found = self._run("delay"), []
        aimed = run.problem if turn_deg is None else run.unturned.turned(turn_deg.deg2rad())
        # For a lone wave and no interference, no delays do better than those that aim at it.
        is_tuned = self._scenario.has_paths or aimed.own_channel or aimed.has_interference
        is_tuned = is_tuned or aimed.coupling is not None or isinstance(aimed, BothEnds)
        if is_tuned and isinstance(aimed, Ensemble) and aimed.users_move:
            run.problem = aimed
            return {"delay": self._delay_in_each_draw(run, aimed)}
        for grid in self._grids.values():
            found.append((aimed, grid))
            if is_tuned:
                delayed, settings = tuned_delays(aimed, grid[None], run.generator, self._effort)
                found.append((delayed, settings[0]))
        run.problem, setting = max(
            found, key=lambda one: float(one[0].value(*one[0].split(one[1])).detach())
        )
        return {"delay": _scored(run, setting, "delay")}

    def _delay_in_each_draw(self, run: Run, aimed: Ensemble) -> Result:
        draws = torch.arange(affordable_draws(aimed, self._effort))
        found: list[tuple[float, Tensor, Tensor]] = []
        for grid in reversed(self._grids.values()):  # the spread one mostly wins
            each, reached = aimed.snapshots(draws, grid.expand(len(draws), -1, -1))
            # No beam passes the antennas' mean power, so a grid may be beaten before it is tuned.
            powers = power_of(each.response(reached[:, None], each.subcarriers)).mean(-1)
            if (
                found
                and aimed.pooled(each.objective.terms(powers, None).amin(-1)[:, 0]) < found[0][0]
            ):
                continue
            each, settings = tuned_delays(
                each, reached, run.generator, _DELAYING_EFFORT * self._effort
            )
            outcomes = each.value(*each.split(settings[:, None]))[:, 0].detach()
            found.append((float(aimed.pooled(outcomes)), outcomes, grid))
        value, outcomes, grid = max(found, key=lambda one: one[0])
        result = _scored(run, grid, "delay")
        return replace(result, objective=value, history=(value,), outcomes=outcomes)

    def turned(self, delay: Result | None) -> dict[str, Result]:
        """The delays are tuned at the best turn for each kind of beam, and unturned."""
        if not self._scenario.array.turn:
            return {}
        if delay is None:
            return {"turned": self._at_best_turn(self._kind)}
        turned = {kind: self._at_best_turn(kind) for kind in dict.fromkeys((self._kind, "delay"))}
        best = _best([delay, *(self.delay(one.turn_deg)["delay"] for one in turned.values())])
        return {"turned": turned[self._kind], "turned_delay": replace(best, method="turned_delay")}

    def at_both_ends(self) -> dict[str, Result]:
        """Most are the usual rivals, in scenarios whose users' antennas are held in a grid."""
        run, scenario = self._run(self._kind), self._scenario
        problem, found = run.problem, defaultdict(list)
        assert isinstance(problem, BothEnds)
        both_move = can_move(problem.region) and can_move(problem.user_region)
        for name, grid in problem.user_grids.items():
            users = [
                user.replace(array=_held(user.array, own)) if user.array else user
                for user, own in zip(scenario.users, grid.split(problem.each), strict=True)
            ]
            held = copy(self)
            held._scenario = scenario.replace(users=users)
            results = {name: held.grids()[name]} | held.delay()
            results |= held.turned(results.get("delay"))
            if both_move:
                still = _held(scenario.array, self._grids[name]).replace(turn=None)
                results["array_only"] = self._optimised(held._scenario, self._effort)
                results["users_only"] = self._optimised(scenario.replace(array=still), self._effort)
            for key, result in results.items():
                found[key].append(result)
        effort = _SELECTING_EFFORT * self._effort
        if selected := select_at_both_ends(problem, run.generator, effort):
            run.problem = selected[0]
            found["selection"].append(_scored(run, selected[1], "selection"))
        order = [*self._grids, "selection"]
        best = {name: _best(found[name]) for name in (*order, *found) if name in found}
        return {
            name: replace(
                one,
                method=name,
                scenario=scenario.replace(beams=one.scenario.beams),
                upper_bound=run.bound(one.objective),
            )
            for name, one in best.items()
        }

    def _at_best_turn(self, kind: str) -> Result:
        run = self._run(kind)
        scenario, effort = run.problem.scenario, _TURNING_EFFORT * self._effort
        held = (scenario.replace(array=_held(scenario.array, at)) for at in self._grids.values())
        best = _best([self._optimised(one, effort) for one in held])
        bound = run.bound(best.objective)
        return replace(best, scenario=scenario, method="turned", upper_bound=bound)

    def _optimised(self, scenario: Scenario, effort: float) -> Result:
        with warnings.catch_warnings(action="ignore", category=NfmaWarning):
            return auto(
                Run("auto", scenario, self._seed, None, element=self._element), None, effort
            )

    def _run(self, kind: str) -> Run:
        scenario = self._scenario.replace(beams={"kind": kind})
        return Run("baselines", scenario, self._seed, None, None, self._channel, self._element)


def _scored(run: Run, setting: Tensor, name: str) -> Result:
    return run.describe(setting, None, "fixed", method=name)


def _best(results: list[Result]) -> Result:
    return max(results, key=lambda result: result.objective)


def _held(array: Array, positions: Tensor) -> Array:
    return array.replace(antennas=None, side_m=None, boxes_m=positions.repeat_interleave(2, -1))
