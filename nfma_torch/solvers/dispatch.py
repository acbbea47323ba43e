"""One call for every method, with what a testbed adds: least travel and whole motor steps."""

import math
from dataclasses import replace
from typing import get_args

import torch
from torch import Tensor

from nfma_core.errors import InputError, check_known
from nfma_core.methods import Method
from nfma_core.scenario import Scenario
from nfma_torch.arguments import check_effort
from nfma_torch.line_of_sight.problem import checked
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.paths import Paths, for_users
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.travel import least_travel
from nfma_torch.solvers.auto import auto
from nfma_torch.solvers.custom import CustomObjective
from nfma_torch.solvers.published.sgda import sgda
from nfma_torch.solvers.published.sv import sv
from nfma_torch.solvers.published.swarm import ITERATIONS, PARTICLES, fly
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.rigs import Stages, on_stages, to_whole_steps, with_room_to_round
from nfma_torch.solvers.run import Progress, Run
from nfma_torch.solvers.validation import validated
from nfma_torch.tensors import TensorLike
from nfma_torch.warning import warn

_PUBLISHED = {"sgda": sgda, "sv": sv}


@torch.inference_mode(False)
def optimize(
    scenario: Scenario,
    method: str = "auto",
    *,
    objective: CustomObjective | None = None,
    start: TensorLike | None = None,
    seed: int = 0,
    rig: Stages | None = None,
    present: TensorLike | None = None,
    travel_tolerance: float = 1e-3,
    progress: Progress | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    effort: float = 1.0,
    paths: Paths | None = None,
) -> Result:
    """Place the antennas, and choose any phase shifts of analog beams and any turn with them.

    It maximises `evaluate` over the scenario's `Region`; for one user's worst gain, that is the
    paper's (P1). Where users move or positions err, one layout serves all draws. Users' own
    antennas are placed too; `start`, `rig` and `present` are the array's alone. It runs on the CPU.

    Args:
        scenario: The problem.
        method: `"auto"` takes the closed form where that holds, and searches elsewhere. `"sgda"`,
            `"sv"`, `"pso"` and `"dnppso"` are the functions of those names, with their defaults.
        objective: A differentiable function to maximise in place of the scenario's. It may take a
            batch of layouts in metres, (N, M, 2) -> (N,), which is fastest, or one layout,
            (M, 2) -> one number.
        start: A feasible layout to begin from, in metres, shape (M, 2).
        seed: Fixes all random choices.
        rig: An `nfma_hardware.Rig`. It gives the reach and the clearance, and the result lies on
            its grid of motor steps.
        present: Where the antennas are now, in metres, shape (M, 2). The result is then the layout
            nearest to it within `travel_tolerance`, and row i is the antenna now at `present[i]`.
        travel_tolerance: The fraction of the best objective that less travel may cost.
        progress: Called with the fraction that is done.
        channel: A differentiable function in place of the scenario's paths: points (N, 2) in
            metres and the subcarriers (F,) in hertz -> the complex response (K, F, N).
        element: A differentiable function in place of the scenario's pattern: unit vectors
            (..., 3) in the array's own axes -> the factors on the field (...).
        effort: From 0.01 to 1000. It widens the search of `auto`, which stops when it no longer
            gains, and multiplies the iterations of the swarms.
        paths: A batch of channels in place of the users' own, shape (..., K, L); with one user,
            (..., L) will do. One layout serves them all, with beams formed anew for each: design
            for statistical channel knowledge. `solve_rooms` gives each a layout of its own.

    Returns:
        A feasible layout, with its objective and the upper bound.

    Example:
        >>> result = nt.optimize(nt.Scenario.published(antennas=16))
        >>> result.positions_m.shape, round(result.objective, 4), result.stop_reason
        (torch.Size([16, 2]), 1.0, 'closed form')
    """
    check_known("method", method, get_args(Method))
    check_effort(effort)
    asked = {
        "a custom objective": objective,
        "a channel": channel,
        "an element pattern": element,
        "paths": paths,
        "an effort": effort != 1 or None,
    }
    for what, value in asked.items() if method in _PUBLISHED else ():
        if value is not None:
            raise InputError(
                f"{method} solves the paper's problem, min-gain for one user, and does not take "
                f"{what}; use the method auto, pso or dnppso"
            )
    if not 0 <= travel_tolerance < 1:
        raise InputError(
            f"the travel tolerance is a fraction from 0 to below 1, not {travel_tolerance}"
        )

    columns = None if paths is None else _as_batch(paths, len(checked(scenario).users))

    def run_for(problem: Scenario) -> Run:
        return Run(method, problem, seed, progress, objective, channel, element, columns)

    def solve(run: Run, first: TensorLike | None) -> Result:
        if method in _PUBLISHED:
            return _PUBLISHED[method](
                run.problem.scenario, start=first, seed=seed, progress=progress
            )
        if method == "auto":
            return auto(run, first, effort)
        return fly(run, first, PARTICLES, math.ceil(effort * ITERATIONS))

    if rig is None and present is None:
        run = run_for(scenario)
        return validated(run, solve(run, start), effort)
    scenario = scenario if rig is None else on_stages(scenario, rig)
    run = run_for(scenario)
    standing = None if present is None else run.layout(present, "the present layout")
    first = None if start is None else run.start(start)
    for roomy in [scenario] if rig is None else with_room_to_round(scenario, rig):
        trial = run if roomy is scenario else run_for(roomy)
        result = solve(trial, None if first is None else trial.problem.region.project(first))
        setting, reached = result.positions_m, result.history[-1]
        if trial.problem.users_move:
            (setting,) = trial.with_phases(setting[None])
            reached = float(trial.value(setting))
        elif run.problem.free_phases and result.phase_shifts_deg is not None:
            setting = torch.cat([setting, result.phase_shifts_deg.deg2rad().T], -1)
        if trial.problem.turn is not None:
            run.problem = run.unturned.turned(trial.problem.turn)
        if isinstance(run.problem, BothEnds) and result.user_positions_m is not None:
            run.problem = run.problem.at(result.user_positions_m.flatten(0, 1))
        if standing is not None:
            floor = reached - travel_tolerance * abs(reached)
            setting = least_travel(trial.problem, setting, standing, floor, run.generator)
        if rig is not None:
            stepped = to_whole_steps(run.problem.region, setting[:, :2], rig)
            (setting,) = with_best_phases(
                run.problem, stepped[None], run.generator, setting[None, :, 2:]
            )
        if run.problem.region.contains(setting[:, :2]):
            return validated(run, _adjusted(run, result, setting), effort)
    raise InputError(
        "found no layout in whole motor steps that keeps the spacing; "
        "use fewer antennas or a smaller spacing"
    )


def _as_batch(paths: Paths, users: int) -> list[Tensor]:
    """The columns (N, K, L), in float64 and on the CPU."""
    columns = for_users(paths, users)
    if not columns[0].numel():
        raise InputError("paths holds no channel; give at least one")
    return [
        part.detach().to("cpu", torch.float64).reshape(-1, *part.shape[-2:]) for part in columns
    ]


def _adjusted(run: Run, found: Result, setting: Tensor) -> Result:
    """The solver's result, at the setting that travel and whole steps made of it."""
    final = run.describe(setting, None, found.stop_reason)
    if not set(found.warnings) <= set(final.warnings):  # or one warning would be given twice
        return replace(final, history=found.history, warnings=found.warnings)
    for message in final.warnings:
        if message not in found.warnings:
            warn(message)
    return replace(final, history=found.history)
