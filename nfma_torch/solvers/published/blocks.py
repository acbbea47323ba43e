"""Block coordinate ascent, one antenna at a time: the outer loop of both published algorithms."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_core.errors import InputError, NfmaError
from nfma_torch.geometry.halfplanes import HalfPlanes, room_to_move
from nfma_torch.geometry.region import STRICTLY_FEASIBLE_M
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.physics import phasor
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Run

MAX_SWEEP_ANTENNAS = 4096

_NULL = 0.05
_MOST_RESTARTS = 5


class Block(NamedTuple):
    """One antenna's turn."""

    antenna: int
    room: HalfPlanes  # where it may go; `room.origin` is where it is
    lengths: Tensor  # of all antennas, (M,)
    others: Tensor  # C_{m,l} of Appendix A for each subcarrier, complex (F,)


def check_published_problem(run: Run) -> None:
    """Refuse what the paper's algorithms were not made for."""
    problem = run.line_of_sight
    if not problem.is_one_user_gain:
        asked = "min-rate" if problem.is_rate else f"{len(problem.users)} users"
        raise InputError(
            f"{run.method} solves the paper's problem, min-gain for one user, and does not take "
            f"{asked}; use the method auto, pso or dnppso"
        )
    run.refuse_past(MAX_SWEEP_ANTENNAS, problem.region.antennas, "antennas")


def own_length(problem: LineOfSight, antenna: int, point: Tensor) -> Tensor:
    """The total path difference of one antenna standing at `point` (..., 2): (...)."""
    length = problem.wavefront.path_lengths(point.reshape(1, -1, 2)).reshape(point.shape[:-1])
    return length + problem.cables[antenna] if problem.has_unequal_cables else length


def sweep_until_settled(
    run: Run,
    positions: Tensor,
    propose: Callable[[Block], Tensor],
    *,
    max_sweeps: int,
    tolerance: float,
    patience: int,
) -> Result:
    """Offer each antenna the point that `propose` gives; keep it if the worst gain does not fall.

    Stops when `patience` sweeps together gained less than `tolerance`, or the gain is that close
    to 1.
    """
    problem = run.line_of_sight
    best, history = positions, [float(problem.value(positions))]
    recent = history[:]
    reason, restarts = f"reached the limit of {max_sweeps} sweeps", 0
    failures: list[str] = []
    for sweep in range(max_sweeps):
        positions = positions.clone()
        for antenna in _sweep(problem, positions, propose, failures):
            run.report((sweep + (antenna + 1) / len(positions)) / max_sweeps)
        value = float(problem.value(positions))
        recent.append(value)
        best = positions if value >= history[-1] else best
        history.append(max(value, history[-1]))
        stalled = len(recent) > patience and value - recent[-1 - patience] <= tolerance
        if stalled and value < _NULL and restarts < _MOST_RESTARTS and not failures:
            # A null between two subcarriers is a saddle that no single small move leaves.
            noise = torch.randn(positions.shape, generator=run.generator, dtype=positions.dtype)
            positions = problem.region.project(positions + noise / problem.edge)
            recent, restarts = [], restarts + 1
        elif stalled or 1 - value <= tolerance:
            reason = "stalled" if failures and stalled else "converged"
            break
    if restarts:
        reason += f"; restarted {restarts}x near a null of the gain"
    if failures:
        reason += (
            f"; {len(failures)} inner solves failed ({failures[-1]}), "
            "and each kept the last feasible layout"
        )
    return run.result(best, history, reason)


def _sweep(
    problem: LineOfSight, positions: Tensor, propose: Callable[[Block], Tensor], failures: list[str]
) -> Iterator[int]:
    """Give each antenna its turn, in place; yields after each."""
    lengths = problem.path_lengths(positions)[0]
    fields = sum((phasor(problem.offsets * length) for length in lengths), lengths.new_zeros(()))
    for antenna in range(len(positions)):
        room = room_to_move(problem.region, positions, antenna)
        others = fields - phasor(problem.offsets * lengths[antenna])
        try:
            point = propose(Block(antenna, room, lengths, others))
            proposed = positions.index_put((torch.tensor(antenna),), point)
            if problem.region.violation(proposed) > 2 * STRICTLY_FEASIBLE_M:
                raise NfmaError("the solver's point was not feasible")
        except NfmaError as error:
            failures.append(str(error))
        else:
            length = own_length(problem, antenna, point)
            moved = others + phasor(problem.offsets * length)
            if moved.abs().min() >= fields.abs().min():
                positions[antenna], lengths[antenna], fields = point, length, moved
        yield antenna
