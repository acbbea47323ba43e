"""The paper's Algorithm 1: a slack variable and a concave surrogate, one antenna at a time."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_core.errors import NfmaError
from nfma_core.scenario import DistanceModel, Scenario
from nfma_torch.arguments import check_counts, check_not_negative
from nfma_torch.geometry.halfplanes import HalfPlanes, nearest_point
from nfma_torch.geometry.region import corners, diagonal
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.physics import Wavefront, phasor
from nfma_torch.solvers.published.blocks import (
    Block,
    check_published_problem,
    own_length,
    sweep_until_settled,
)
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Progress, Run
from nfma_torch.tensors import TensorLike

MAX_SV_SUBCARRIERS = 8193


class Surrogate(NamedTuple):
    """Eq. (10) for each subcarrier: value + slope . s - curvature . s^2 / 2 at a step s."""

    value: Tensor  # (F,)
    slope: Tensor  # (F, 2)
    curvature: Tensor  # (F, 2): the diagonal of -M_{m,l}


@torch.inference_mode(False)
def sv(
    scenario: Scenario,
    *,
    start: TensorLike | None = None,
    seed: int = 0,
    max_sweeps: int = 50,
    tolerance: float = 1e-6,
    progress: Progress | None = None,
) -> Result:
    """Maximise one user's worst gain by the paper's Algorithm 1, with a slack variable.

    One antenna at a time takes the step s that solves (P4), by cvxpy. With h_l = (M g)^2 on
    subcarrier l, each constraint is the concave lower bound of eq. (10)::

        maximise    kappa
        subject to  h_l + grad h_l . s + s' M_l s / 2 >= kappa  for every l

    The step also keeps to the constraints of `AntennaProjection`. Values and slopes come from the
    scenario's distance model, and the curvature M_l from Appendix B, which is proven for the
    Fresnel model. A move is kept only if the worst gain does not fall.

    Args:
        scenario: The paper's problem: one user in line of sight, matched beams and `min-gain`.
        start: A feasible layout in metres, shape (M, 2); by default `Region.grid`.
        seed: Matters only if the sweeps stall on a null, and restart.
        max_sweeps: The most sweeps. In a sweep, each antenna moves once.
        tolerance: It stops once three sweeps together gain less, or the gain is this close to 1.
        progress: Called with the fraction that is done.

    Returns:
        The best layout, with the worst gain after each sweep as its `history`.

    Example:
        >>> result = nt.sv(nt.Scenario.published(antennas=4), max_sweeps=2)
        >>> result.objective > result.history[0]
        True
    """
    run = Run("sv", scenario, seed, progress)
    check_published_problem(run)
    run.refuse_past(MAX_SV_SUBCARRIERS, scenario.band.subcarriers, "subcarriers")
    check_counts(max_sweeps=max_sweeps)
    check_not_negative(tolerance=tolerance)
    problem, positions = run.line_of_sight, run.start(start)
    program = _SlackProgram(problem)
    return sweep_until_settled(
        run,
        positions,
        lambda block: program.solve(surrogate(problem, block), block.room),
        max_sweeps=max_sweeps,
        tolerance=tolerance,
        patience=3,
    )


@torch.enable_grad()
def surrogate(problem: LineOfSight, block: Block) -> Surrogate:
    # A copy of the point for each subcarrier gives all their gradients in one backward pass.
    points = block.room.origin.repeat(len(problem.offsets), 1).requires_grad_()
    field = block.others + phasor(problem.offsets * own_length(problem, block.antenna, points))
    value = field.real.square() + field.imag.square()
    (slope,) = torch.autograd.grad(value.sum(), points)

    # Appendix B, for any box: the path's slopes are affine, so they peak at the corners.
    model: DistanceModel = "far-field" if problem.wavefront.model == "far-field" else "fresnel"
    wavefront = Wavefront(problem.users[0], model)
    lower, upper = problem.region.bounds(slope)
    steepest = wavefront.slopes(corners(lower[block.antenna], upper[block.antenna])).abs().amax(0)
    hessian = wavefront.bend(torch.eye(2, dtype=slope.dtype)).abs()
    offsets = problem.offsets.abs()[:, None]
    per_field = offsets * hessian.sum(-1) + offsets.square() * steepest * steepest.sum()
    return Surrogate(value.detach(), slope, 2 * block.others.abs()[:, None] * per_field)


class _SlackProgram:
    """(P4), compiled once; each antenna's turn only fills in its parameters."""

    def __init__(self, problem: LineOfSight) -> None:
        import cvxpy as cp

        subcarriers, self._antennas = len(problem.offsets), problem.region.antennas
        # A radian at the band edge: in this unit the solver's numbers are near 1 for any band.
        self._unit = 1 / max(problem.edge, 1 / diagonal(problem.region))
        self._step, floor = cp.Variable(2), cp.Variable()
        self._parameters = value, slope, curvature, normals, slack = (
            cp.Parameter(subcarriers),
            cp.Parameter((subcarriers, 2)),
            cp.Parameter((subcarriers, 2), nonneg=True),
            cp.Parameter((self._antennas + 3, 2)),
            cp.Parameter(self._antennas + 3),
        )
        lower_bounds = value + slope @ self._step - curvature @ cp.square(self._step) / 2
        self._program = cp.Problem(
            cp.Maximize(floor), [lower_bounds >= floor, normals @ self._step + slack >= 0]
        )

    def solve(self, bound: Surrogate, room: HalfPlanes) -> Tensor:
        import cvxpy as cp

        unit, height = self._unit, 2 * self._antennas
        data = (
            (bound.value - bound.value.min()) / height,
            bound.slope * unit / height,
            bound.curvature * unit**2 / height,
            room.normals,
            room.slack / unit,
        )
        for parameter, tensor in zip(self._parameters, data, strict=True):
            parameter.value = tensor.numpy()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an inaccurate point is checked like any other
                self._program.solve(solver=cp.CLARABEL, enforce_dpp=True)
        except cp.SolverError as error:
            raise NfmaError("Clarabel did not solve (P4)") from error
        if self._program.status not in cp.settings.SOLUTION_PRESENT:
            raise NfmaError(f"(P4) ended as {self._program.status}")
        # The solver meets constraints to about 1e-8 of its unit, which can be too coarse.
        return nearest_point(room, room.origin + unit * torch.from_numpy(self._step.value))
