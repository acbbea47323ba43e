"""Score given positions in a scenario."""

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.arguments import seeded
from nfma_torch.line_of_sight.problem import problem_of
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.model.problem import Problem
from nfma_torch.search.phases import with_best_phases
from nfma_torch.solvers.checks import layout_warnings
from nfma_torch.tensors import TensorLike, as_phases, as_positions, as_turns, check_batches


def evaluate(
    scenario: Scenario,
    positions: TensorLike,
    phase_shifts_deg: TensorLike | None = None,
    *,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
) -> Tensor:
    """The scenario's objective, differentiable: positions (..., M, 2) -> (...).

    `min-gain` is the lowest gain over users and subcarriers, where M waves of unit amplitude in
    phase make 1. `min-rate` is the lowest over users of the mean of log2(1 + SINR) over
    subcarriers, each user having a beam of equal power, and `sum-rate` is the sum of those.

    `phase_shifts_deg` (..., K, M) replaces the phases of the function of that name, which for
    analog beams takes a search. `turn_deg` (..., 3) is the array's pan, tilt and roll; by default
    it is not turned. `channel` and `element` are as in `optimize`. Feasibility is not checked;
    `Region.violation` does that for the positions.
    """
    problem, positions = problem_at(scenario, positions, turn_deg, channel, element)
    return problem.value(positions, given_or_best_phases(problem, positions, phase_shifts_deg))


def phase_shifts_deg(
    scenario: Scenario,
    positions: TensorLike,
    *,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
) -> Tensor:
    """The phase to add to each antenna's signal, from 0 to 360: (..., M, 2) -> (..., K, M).

    Matched beams aim at the users. For analog beams, these are the best that a search finds, and
    they carry no gradient.
    """
    problem, positions = problem_at(scenario, positions, turn_deg, channel, element)
    check_phase_shifters(problem)
    phases = given_or_best_phases(problem, positions, None)
    return (problem.aimed_phases(positions) if phases is None else phases).rad2deg() % 360


def warnings_at(
    scenario: Scenario,
    positions: TensorLike,
    phases_deg: TensorLike | None,
    turn_deg: TensorLike | None,
    objective: float,
) -> list[str]:
    """The warnings that a solver would give for this layout (M, 2)."""
    problem, layout = problem_at(scenario, positions, turn_deg)
    phases = given_or_best_phases(problem, layout, phases_deg)
    return layout_warnings(problem, layout, phases, objective)


def problem_at(
    scenario: Scenario,
    positions: TensorLike,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
) -> tuple[Problem, Tensor]:
    """Checked positions, and the problem at that turn, in their dtype and on their device."""
    problem = problem_of(scenario, channel, element=element)
    positions = as_positions(positions, scenario.array.count)
    if (positions.dtype, positions.device) != (problem.users.dtype, problem.users.device):
        problem = problem_of(scenario, channel, problem.users.to(positions), element)
    if turn_deg is None:
        return problem, positions
    turn = as_turns(turn_deg, positions).deg2rad()
    batch = check_batches(positions=positions.shape[:-2], turn_deg=turn.shape[:-1])
    return problem.turned(turn), positions.expand(*batch, *positions.shape[-2:])


def check_phase_shifters(problem: Problem) -> None:
    if not problem.beams.has_phase_shifters:
        raise InputError(
            f"{problem.scenario.beam_kind} beams have no phase shifts; "
            "those of matched and analog beams can be given, computed or rounded"
        )


def given_or_best_phases(
    problem: Problem, positions: Tensor, given_deg: TensorLike | None
) -> Tensor | None:
    """In radians, (..., K, M); None if they follow from the positions."""
    if given_deg is not None:
        check_phase_shifters(problem)
        return as_phases(given_deg, positions, problem.users.shape[-2]).deg2rad()
    if not problem.free_phases:
        return None
    if not positions.isfinite().all():
        raise InputError("positions hold NaN or infinity, so they have no best phase shifts")
    with torch.inference_mode(False), torch.autocast(positions.device.type, enabled=False):
        if problem.users.ndim > 2:
            raise InputError("with a batch of turns, analog beams need their phase_shifts_deg")
        layouts = positions.detach().reshape(-1, *positions.shape[-2:]).clone()
        phases = with_best_phases(problem, layouts, seeded(0))[..., 2:].mT
    return phases.reshape(*positions.shape[:-2], problem.free_phases, positions.shape[-2])
