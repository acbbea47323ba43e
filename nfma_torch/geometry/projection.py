"""Differentiable projections on the feasible set, with the spacing linearised as in eq. (8)."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from nfma_core.errors import InputError, NfmaError, check_known
from nfma_torch.geometry.curvature import Margins, with_higher_derivatives
from nfma_torch.geometry.halfplanes import HalfPlanes, nearest_point, room_to_move
from nfma_torch.geometry.region import STRICTLY_FEASIBLE_M, Region, colliding_pairs, diagonal
from nfma_torch.geometry.tracing import Layer, exportable, untraced
from nfma_torch.tensors import TensorLike, as_positions, as_real, check_batches, is_half

Backend = Literal["cvxpylayers", "exact"]
_Program = tuple[Any, list[Any], Any]  # a cvxpy problem, its parameters and its variable

MAX_LAYOUT_PAIRS = 128 * 127 // 2

# The default solver and tolerances break the spacing by tens of micrometres.
_ACCURATE = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
}
# Dense differentiation is exact but cubic in the number of constraints.
_DENSE_UP_TO = 300
# In spacings: fine enough to keep the target's shape, and coarse enough to change seldom.
_DIRECTION_GRID = 1 / 8


class ProjectionError(NfmaError):
    """The convex solver did not return a feasible point."""


class AntennaProjection(nn.Module):
    """The paper's (P6): the nearest point that one antenna may take while the others stand still.

    For antenna m, now at t_m, the spacing is linearised as in eq. (8)::

        minimise    |t - point|^2  over t in the antenna's box
        subject to  (t_m - t_s) . (t - t_s) / |t_m - t_s| >= min_spacing_m  for all s != m

    Args:
        region: The boxes and the spacing.
        backend: `"cvxpylayers"` builds its layer once, here. `"exact"` gives the same point from
            tensor operations alone: faster, and it stays on the device.

    Example:
        >>> project = nt.AntennaProjection(nt.Region.square(2, 0.2, 0.01), backend="exact")
        >>> project([0.002, 0.03], [[0.05, 0], [0, 0]], 0).round(decimals=6).tolist()
        [0.01, 0.03]
    """

    def __init__(self, region: Region, *, backend: Backend = "cvxpylayers") -> None:
        super().__init__()
        check_known("projection", backend, get_args(Backend))
        self.region = region
        half_planes = region.antennas + 3  # one for each other antenna, and four walls
        self._solver = None if backend == "exact" else _ConvexLayer(_antenna_program, half_planes)

    def forward(self, point: TensorLike, positions: TensorLike, index: int) -> Tensor:
        """Project one antenna's point. The batch axes (...) broadcast.

        Args:
            point: Where the antenna should go: `[y, z]` in metres, shape (..., 2).
            positions: The present layout, which must be feasible, in metres, shape (..., M, 2).
            index: Which antenna moves, from 0.

        Returns:
            `[y, z]` in metres, shape (..., 2), with a gradient to `point` and to `positions`.

        Example:
            >>> project = nt.AntennaProjection(nt.Region.square(2, 0.2, 0.01), backend="exact")
            >>> project(torch.rand(8, 2), [[0.05, 0], [0, 0]], 1).shape
            torch.Size([8, 2])
        """
        rounding = 0.0
        if isinstance(positions, Tensor) and is_half(positions):
            rounding = torch.finfo(positions.dtype).eps
        positions = as_positions(positions, self.region.antennas)
        point = as_real(point, "point", positions)
        if point.shape[-1:] != (2,):
            raise InputError("point must be finite and have shape (..., 2), as [y, z]")
        if not -self.region.antennas <= index < self.region.antennas:
            raise InputError(f"index {index} is not one of {self.region.antennas} antennas")
        batch = check_batches(point=point.shape[:-1], positions=positions.shape[:-2])
        index %= self.region.antennas
        layer = partial(self._project, index, rounding)
        inputs = point.expand(*batch, 2), positions.expand(*batch, *positions.shape[-2:])
        backend = "exact" if self._solver is None else "cvxpylayers"
        options = {"backend": backend, "index": index, "rounding": rounding}
        return untraced(layer, inputs, (*batch, 2), _antenna_projection, self.region, **options)

    def _project(self, index: int, rounding: float, point: Tensor, positions: Tensor) -> Tensor:
        """`rounding` is the relative error that the positions may have from half precision."""
        if not point.isfinite().all():
            raise InputError("point must be finite and have shape (..., 2), as [y, z]")
        layouts, region = positions.double(), self.region
        if not region.contains(positions).all():
            excused = min(
                2 * rounding * float(region.boxes_m.abs().max()), region.min_spacing_m / 2
            )
            if (region.violation(layouts) > excused).any():
                raise InputError(
                    "positions must be feasible; pass them through Region.project first"
                )
            layouts = layouts + (region.project(layouts) - layouts).detach()
        return self._onto(room_to_move(region, layouts, index), point.double()).to(positions.dtype)

    def _onto(self, room: HalfPlanes, point: Tensor) -> Tensor:
        if self._solver is None:
            return nearest_point(room, point)
        clearance = room.clearance(point)
        outside = (clearance < 0).any(-1)
        if not outside.any():
            return point
        # The answer is no farther than the antenna's own place, so in that unit the step is at
        # most 1 and farther half-planes cannot matter: the solver sees a well-scaled problem.
        unit = (point - room.origin)[outside].detach().norm(dim=-1, keepdim=True)
        data = room.normals[outside], (clearance[outside] / unit).clamp_max(2)
        step = self._solver(_antenna_margins, *data)
        moved = point.masked_scatter(outside[..., None], point[outside] + unit * step)
        if not (room.clearance(moved) >= -STRICTLY_FEASIBLE_M).all():
            raise ProjectionError("Clarabel did not solve the projection (P6)")
        return moved


class LayoutProjection(nn.Module):
    """Move all antennas at once to a feasible layout near the target, through cvxpylayers.

    With n_ms the unit vector from antenna s to antenna m in the target, as in eq. (8)::

        minimise    sum over m of |t_m - target_m|^2  over t_m in its box
        subject to  n_ms . (t_m - t_s) >= min_spacing_m  for each pair that could collide

    If those directions admit no layout, they are taken from a feasible one near the target.
    Derivatives of any order are exact.

    Args:
        region: The boxes and the spacing: up to 128 antennas in one box, or 1024 in separate ones.

    Example:
        >>> project = nt.LayoutProjection(nt.Region.square(2, 0.2, 0.01))
        >>> project([[0.019, 0.05], [0.021, 0.05]]).round(decimals=6).tolist()
        [[0.015, 0.05], [0.025, 0.05]]
    """

    def __init__(self, region: Region) -> None:
        super().__init__()
        self.region = region
        pairs = colliding_pairs(region) if region.antennas <= 1024 else None
        if pairs is None or len(pairs) > MAX_LAYOUT_PAIRS:
            raise InputError(
                "LayoutProjection takes up to 128 antennas in one box, or 1024 in separate ones; "
                "Region.project has no limit, but no gradient"
            )
        self._first, self._second = pairs.T.tolist()
        self._solver = _ConvexLayer(_layout_program, region.antennas, pairs) if len(pairs) else None

    def forward(self, target: TensorLike) -> Tensor:
        """Project each layout. One that is feasible is returned as it is.

        Args:
            target: `[y, z]` in metres, shape (..., M, 2).

        Returns:
            Feasible layouts in metres, shape (..., M, 2), with a gradient to `target`.

        Example:
            >>> region = nt.Region.square(2, 0.2, 0.01)
            >>> target = torch.tensor([[0.3, 0.0], [0.0, 0.0]], requires_grad=True)
            >>> region.contains(nt.LayoutProjection(region)(target)).item()
            True
        """
        target = as_positions(target, self.region.antennas, "target")
        return untraced(self._project, [target], target.shape, _layout_projection, self.region)

    def _project(self, target: Tensor) -> Tensor:
        if not target.isfinite().all():
            raise InputError("target holds NaN or infinity, so it cannot be projected")
        if self._solver is None:
            return target.clamp(*self.region.bounds(target))
        layouts = goals = target.double().reshape(-1, self.region.antennas, 2)
        # The target's own directions may admit no layout; those of a feasible one always do.
        for directions_of in (torch.clone, self._feasible_near, None):
            wrong = self.region.violation(layouts.detach()) > STRICTLY_FEASIBLE_M
            if not wrong.any():
                break
            if directions_of is None:
                raise ProjectionError("Clarabel did not solve the projection of a layout")
            solved = self._solve(self._solver, goals[wrong], directions_of)
            layouts = layouts.index_put((wrong,), solved)
        return layouts.reshape(target.shape).to(target.dtype)

    def _feasible_near(self, goals: Tensor) -> Tensor:
        """Autograd takes this for a constant. Rounding the goals makes it one, between jumps."""
        step = _DIRECTION_GRID * self.region.min_spacing_m
        return self.region.project((goals.detach() / step).round() * step)

    def _margins(
        self, steps: Tensor, normals: Tensor, clearance: Tensor, lower: Tensor, upper: Tensor
    ) -> Tensor:
        """The constraints of `_layout_program`, for steps (N, M, 2)."""
        parting = (normals * (steps[:, self._first] - steps[:, self._second])).sum(-1)
        walls = [(steps - lower).flatten(1), (upper - steps).flatten(1)]
        return torch.cat([parting + clearance, *walls], 1)

    def _solve(self, solver: "_ConvexLayer", goals: Tensor, directions_of: Any) -> Tensor:
        reference = directions_of(goals)
        apart = reference[:, self._first] - reference[:, self._second]
        normals = nn.functional.normalize(apart, dim=-1)
        reach = (normals * (goals[:, self._first] - goals[:, self._second])).sum(-1)
        lower, upper = self.region.bounds(goals)
        unit = max(self.region.min_spacing_m, diagonal(self.region) / 100)
        data = [(reach - self.region.min_spacing_m), lower - goals, upper - goals]
        data = [normals, *(part / unit for part in data)]
        # Differentiating an empty set gives NaN, so find the failures first and skip them.
        with torch.no_grad():
            trial = goals + unit * solver(self._margins, *data)
        if not goals.requires_grad:
            return trial
        solved = self.region.violation(trial) <= STRICTLY_FEASIBLE_M
        if not solved.any():
            return goals
        steps = solver(self._margins, *(part[solved] for part in data))
        return goals.index_put((solved,), goals[solved] + unit * steps)


@exportable
def _antenna_projection(region: Region, backend: Backend, index: int, rounding: float) -> Layer:
    return partial(AntennaProjection(region, backend=backend)._project, index, rounding)


@exportable
def _layout_projection(region: Region) -> Layer:
    return LayoutProjection(region)


class _ConvexLayer:
    """A cvxpylayers layer held outside the module tree, so that `.to()` leaves it in float64."""

    @torch.inference_mode(False)
    def __init__(self, build: Callable[..., _Program], *arguments: Any) -> None:
        from cvxpylayers.torch import CvxpyLayer

        self._recipe = (build, *arguments)
        problem, parameters, variable = build(*arguments)
        # The options are diffcp's, and from 1.3 on cvxpylayers has another solver by default.
        self._layer = CvxpyLayer(
            problem, parameters, [variable], solver="DIFFCP", solver_args=dict(_ACCURATE)
        )
        rows = sum(constraint.size for constraint in problem.constraints)
        self._mode = "dense" if rows <= _DENSE_UP_TO else "lsqr"

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy is built anew, since a cvxpylayers layer can be neither copied nor pickled.
        return _ConvexLayer, self._recipe

    def __call__(self, margins: Margins, *data: Tensor) -> Tensor:
        # diffcp passes `mode` on to Clarabel, which rejects it, when no gradient is needed.
        needs_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in data)
        options = {"mode": self._mode} if needs_gradient else {}
        solution: Tensor = self._layer(*(part.cpu() for part in data), solver_args=options)[0]
        solution = solution.to(data[0].device)
        return with_higher_derivatives(solution, margins, *data) if needs_gradient else solution


def _antenna_margins(steps: Tensor, normals: Tensor, clearance: Tensor) -> Tensor:
    """The constraints of `_antenna_program`, for steps (N, 2)."""
    return steps @ normals.mT + clearance


def _antenna_program(half_planes: int) -> _Program:
    import cvxpy as cp

    step = cp.Variable(2)
    normals, clearance = cp.Parameter((half_planes, 2)), cp.Parameter(half_planes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(step)), [normals @ step + clearance >= 0])
    return problem, [normals, clearance], step


def _layout_program(antennas: int, pairs: Tensor) -> _Program:
    import cvxpy as cp

    first, second = pairs.T.numpy()
    steps = cp.Variable((antennas, 2))
    normals, clearance = cp.Parameter((len(pairs), 2)), cp.Parameter(len(pairs))
    lower, upper = cp.Parameter((antennas, 2)), cp.Parameter((antennas, 2))
    parting = cp.sum(cp.multiply(normals, steps[first] - steps[second]), axis=1)
    problem = cp.Problem(
        cp.Minimize(cp.norm(steps, "fro")),
        [parting + clearance >= 0, steps >= lower, steps <= upper],
    )
    return problem, [normals, clearance, lower, upper], steps
