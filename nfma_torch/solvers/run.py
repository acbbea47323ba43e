"""One call of a solver, from the checks that it starts with to its result."""

import math
from collections.abc import Sequence
from functools import cached_property
from time import perf_counter

import torch
from torch import Tensor

from nfma_core.errors import InputError, NfmaError
from nfma_core.scenario import LIGHT_SPEED, Scenario
from nfma_torch.arguments import seeded
from nfma_torch.geometry.region import FEASIBLE_M
from nfma_torch.geometry.turns import turn_limits
from nfma_torch.line_of_sight.problem import LineOfSight, beyond_the_paper, problem_of
from nfma_torch.model.both_ends import BothEnds, by_user
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.model.problem import Problem
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.search import Progress as Progress
from nfma_torch.solvers.bounds import bound_of
from nfma_torch.solvers.checks import layout_warnings
from nfma_torch.solvers.custom import CustomObjective, CustomProblem
from nfma_torch.solvers.result import Result
from nfma_torch.tensors import TensorLike, as_positions
from nfma_torch.warning import warn

_ROUNDING_M = 1e-6  # of float32 or of a spreadsheet, in a start


class Run:
    """One call of a solver: its problem, random numbers, clock and progress.

    It scores settings (..., M, 2 + P): positions, with any phase shifts that are free. With
    many draws, `problem` has those of the search, and `scoring` those of the result.
    """

    def __init__(
        self,
        method: str,
        scenario: Scenario,
        seed: int,
        progress: Progress | None,
        objective: CustomObjective | None = None,
        channel: ChannelFunction | None = None,
        element: ElementFunction | None = None,
        paths: Sequence[Tensor] | None = None,
    ) -> None:
        self._began = perf_counter()
        self.generator = seeded(seed)
        self.method, self.seed = method, int(seed)
        self.scoring = problem_of(scenario, channel, None, element, paths, as_places=True)
        if isinstance(self.scoring, BothEnds):  # until a solver chooses
            self.scoring = self.scoring.at_start()
        self.problem = self.unturned = self.scoring
        if isinstance(self.scoring, Ensemble):
            self.problem = self.unturned = self.scoring.for_search(self.generator)
        if objective is not None and (channel or element or paths or scenario.array.turn):
            raise InputError(
                "a custom objective is a function of the positions alone, so it takes no channel, "
                "element or array.turn, and no paths; compute those inside it"
            )
        if isinstance(self.scoring, BothEnds) and (
            objective or method not in ("auto", "baselines")
        ):
            what = "a custom objective" if objective else method
            raise InputError(
                f"{what} places the array's antennas alone, so it does not take a user's array; "
                "use the scenario's objective and the method auto"
            )
        if limits := scenario.array.turn:
            # Until a solver chooses, the array faces as nearly ahead as it can.
            lower, upper = turn_limits(limits, self.problem.users)
            self.problem = self.unturned.turned(torch.zeros_like(lower).clamp(lower, upper))
        self.report: Progress = progress or (lambda fraction: None)
        self.warnings: list[str] = []
        self._bound: float | None = None
        if objective is not None:
            self.problem = self.unturned = CustomProblem(scenario, objective, self.generator)

    @cached_property
    def line_of_sight(self) -> LineOfSight:
        """The problem, for methods that need a single wave."""
        if not isinstance(self.problem, LineOfSight):
            raise InputError(
                f"{self.method} solves the paper's problem, one wave with beams aimed at it, and "
                f"does not take {beyond_the_paper(self.problem.scenario)}; use the method auto"
            )
        return self.problem

    def value(self, settings: Tensor) -> Tensor:
        return self.problem.value(*self.problem.split(settings))

    def with_phases(self, layouts: Tensor) -> Tensor:
        """Layouts (N, M, 2) -> settings, with the best of any free phase shifts."""
        return with_best_phases(self.problem, layouts, self.generator)

    @property
    def seconds(self) -> float:
        return perf_counter() - self._began

    def layout(self, positions: TensorLike, name: str) -> Tensor:
        """One finite layout from the caller, as a float64 copy."""
        layout = as_positions(positions, self.problem.region.antennas, name)
        if layout.ndim != 2 or not layout.isfinite().all():
            raise InputError(f"{name} must be one layout of finite numbers, shape (antennas, 2)")
        return layout.detach().to("cpu", torch.float64, copy=True)

    def start(self, positions: TensorLike | None) -> Tensor:
        """The caller's feasible start, or the default grid."""
        region = self.problem.region
        if positions is None:
            return region.grid()
        layout = self.layout(positions, "start")
        breach = float(region.violation(layout))
        if breach > _ROUNDING_M:
            raise InputError(
                f"start breaks the reach or the spacing by {breach * 1e3:.3g} mm; "
                "give a feasible layout (Region.project makes one)"
            )
        return region.project(layout)

    def refuse_past(self, limit: int, count: int, what: str) -> None:
        if count > limit:
            raise InputError(
                f"{self.method} takes at most {limit} {what}, not {count}; use the method auto"
            )

    def bound(self, reached: float) -> float | None:
        """The scenario's upper bound, computed once; `reached` is any feasible objective."""
        is_custom = isinstance(self.problem, CustomProblem) or self.problem.own_channel
        if self._bound is None and not is_custom:
            self._bound = bound_of(self.scoring, reached)
        return self._bound

    def result(self, setting: Tensor, history: Sequence[float], stop_reason: str) -> Result:
        """Close the run, and raise its warnings. `history` ends with the objective at `setting`."""
        self.report(1.0)
        result = self.describe(setting, history, stop_reason)
        for message in result.warnings:
            warn(message)
        return result

    def describe(
        self,
        setting: Tensor,
        history: Sequence[float] | None,
        stop_reason: str,
        method: str | None = None,
    ) -> Result:
        """Without a `history`, the setting is scored here. Users who move need no phases in it."""
        (positions, phases), problem, outcomes = self.problem.split(setting), self.problem, None
        if problem.violation(positions) > FEASIBLE_M:
            raise NfmaError(f"{self.method} ended on an infeasible layout; please report this")
        if isinstance(problem, Ensemble):
            problem = self._scoring_like(problem)
            phases, outcomes = scored(problem, positions, phases)
            value = float(problem.pooled(outcomes))
        else:
            value = history[-1] if history else float(self.value(setting).detach())
        if isinstance(problem, CustomProblem):
            warnings, phases = problem.warnings(value), self._phases_to_set(self.scoring, positions)
        elif math.isnan(value):
            raise NfmaError(f"{self.method} ended on an objective of NaN; please report this")
        else:
            warnings = layout_warnings(problem, positions, phases, value)
            phases = self._phases_to_set(problem, positions) if problem.users_move else phases
        delays_m = self.problem.beams.delays_m
        return Result(
            positions_m=positions.contiguous(),
            objective=value,
            upper_bound=self.bound(value),
            history=tuple(history or [value]),
            solve_seconds=self.seconds,
            stop_reason=stop_reason,
            method=method or self.method,
            seed=self.seed,
            scenario=self.problem.scenario,
            warnings=(*self.warnings, *warnings),
            turn_deg=None if self.problem.turn is None else self.problem.turn.rad2deg(),
            delays_s=None if delays_m is None else delays_m / LIGHT_SPEED,
            outcomes=outcomes,
            user_positions_m=by_user(self.problem),
            _chosen_deg=None if phases is None else phases.rad2deg().contiguous() % 360,
        )

    def _scoring_like(self, problem: Problem) -> Problem:
        """`scoring` with this problem's turn and any given delays."""
        same = self.scoring if problem.turn is None else self.scoring.turned(problem.turn)
        return same if problem.beams.delays_m is None else same.with_beams(problem.beams)

    def _phases_to_set(self, problem: Problem, positions: Tensor) -> Tensor | None:
        """The best free phase shifts for the users' own places; None if they have several."""
        if isinstance(problem, Ensemble):
            if len(problem.places.users) > 1:
                return None
            problem = problem.still
        return problem.split(with_best_phases(problem, positions[None], self.generator)[0])[1]


@torch.no_grad()
def scored(
    problem: Problem, layout: Tensor, phases: Tensor | None = None
) -> tuple[Tensor | None, Tensor]:
    """The phase shifts and the objective in each draw, as `evaluate` finds them."""
    if phases is None or problem.users_move:
        phases = problem.split(with_best_phases(problem, layout[None], seeded(0))[0])[1]
    return phases, problem.outcomes(layout, phases, problem.subcarriers)
