"""What every solver returns, and the checks that every solver starts with."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter

import torch
from torch import Tensor

from nfma_core.errors import InputError, NfmaError
from nfma_core.layout import Layout
from nfma_core.scenario import Scenario
from nfma_core.text import FilePath
from nfma_torch.bounds import bound_of
from nfma_torch.cautions import warn
from nfma_torch.problem import Problem, phase_shifts_deg
from nfma_torch.region import FEASIBLE_M, scatter
from nfma_torch.solvers.custom import CustomGoal, CustomObjective
from nfma_torch.solvers.goals import Goal, ScenarioGoal
from nfma_torch.tensors import TensorLike, as_positions

# Called with the fraction of the work that is done.
Progress = Callable[[float], object]


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A feasible layout and how it was found."""

    positions_m: Tensor = field(repr=False)  # (M, 2), float64
    objective: float
    upper_bound: float | None  # proven over all feasible layouts; None for a custom objective
    history: tuple[float, ...] = field(repr=False)  # at the start, then after each sweep or stage
    solve_seconds: float
    stop_reason: str
    method: str
    seed: int
    scenario: Scenario = field(repr=False)
    warnings: tuple[str, ...] = ()  # why the layout may be far from the best

    @property
    def objective_kind(self) -> str:
        """What `objective` measures: the scenario's kind, or `custom`."""
        return "custom" if self.upper_bound is None else self.scenario.objective.kind

    def to_layout(self) -> Layout:
        """The positions with their phase shifts, figures and scenario."""
        shared = {name: getattr(self, name) for name in Layout.model_fields if hasattr(self, name)}
        phases = phase_shifts_deg(self.scenario, self.positions_m)
        more = {"phase_shifts_deg": phases, "solver_warnings": self.warnings or None}
        return Layout.from_dict(shared | more)

    def save(self, path: FilePath) -> None:
        """Write a JSON layout, or a table if the name ends in `.csv`."""
        self.to_layout().save(path)


class Run:
    """One call of a solver: its problem, random numbers, clock and progress."""

    def __init__(
        self,
        method: str,
        scenario: Scenario,
        seed: int,
        progress: Progress | None,
        objective: CustomObjective | None = None,
    ) -> None:
        self._began = perf_counter()
        self.generator = seeded(seed)
        self.method, self.seed = method, int(seed)
        self.problem = Problem(scenario)
        self.report: Progress = progress or (lambda fraction: None)
        self.is_custom = objective is not None
        self.warnings: list[str] = []
        self._bound: float | None = None
        self.goal: Goal = ScenarioGoal(self.problem)
        if objective is not None:
            self.goal = CustomGoal(objective, scatter(self.problem.region, (16,), self.generator))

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
        if breach > 1e-6:  # less than this is the rounding of float32 or of a spreadsheet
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
        if self._bound is None and not self.is_custom:
            self._bound = bound_of(self.problem, reached)
        return self._bound

    def result(self, positions: Tensor, history: Sequence[float], stop_reason: str) -> Result:
        """Close the run. `history` ends with the objective at `positions`."""
        if self.problem.region.violation(positions) > FEASIBLE_M:
            raise NfmaError(f"{self.method} ended on an infeasible layout; please report this")
        self.report(1.0)
        if isinstance(self.goal, CustomGoal):
            self.warnings += self.goal.doubts(history[-1])
        for message in self.warnings:
            warn(message)
        return Result(
            positions_m=positions,
            objective=history[-1],
            upper_bound=self.bound(history[-1]),
            history=tuple(history),
            solve_seconds=self.seconds,
            stop_reason=stop_reason,
            method=self.method,
            seed=self.seed,
            scenario=self.problem.scenario,
            warnings=tuple(self.warnings),
        )


def seeded(seed: int) -> torch.Generator:
    """Random numbers of our own, so that the caller's global seed is left alone."""
    if not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return torch.Generator().manual_seed(int(seed))


def check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")


def check_not_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise InputError(f"{name} must be finite and not negative, not {value!r}")
