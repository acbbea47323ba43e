"""Score given layouts in a scenario."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfma_core.chunks import per_chunk
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import LIGHT_SPEED, Scenario, has_user_arrays, standing_still
from nfma_core.users import antennas_of
from nfma_torch.arguments import seeded
from nfma_torch.geometry.tracing import graph_break
from nfma_torch.line_of_sight.problem import checked, problem_of
from nfma_torch.model.beams import TunedDelayBeams
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.paths import Paths, for_users
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.model.problem import Problem, scenario_users
from nfma_torch.search.phases import with_best_phases
from nfma_torch.solvers.batch import Solutions
from nfma_torch.solvers.result import Result
from nfma_torch.tensors import (
    TensorLike,
    as_phases,
    as_positions,
    as_turns,
    as_user_positions,
    check_batches,
)
from nfma_torch.warning import warn

# Positions (..., M, 2), or a value that holds them with their phase shifts and their turn.
Placed = TensorLike | Result | Layout | Solutions


def evaluate(
    scenario: Scenario,
    positions: Placed,
    phase_shifts_deg: TensorLike | None = None,
    *,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    paths: Paths | None = None,
    user_positions_m: TensorLike | None = None,
) -> Tensor:
    """The scenario's objective for a batch of layouts and channels, with its gradient.

    With h_k(f) the `response` of the M antennas to user k, and w_j(f) the weights of beam j,
    whose squares add up to M, and with the `Objective`'s SNR of one beam::

        g_kj(f)  = |sum over m of h_km(f) w_jm(f)| / M
        SINR_k   = g_kk^2 / (sum over j != k of g_kj^2 + 1 / SNR)
        min-gain = min over k and f of g_kk(f)
        min-rate = min over k of the mean over f of log2(1 + SINR_k)
        sum-rate = sum over k of that mean

    `Objective` defines the capacity.

    Where users move or positions err, it is the mean, or `Objective.percentile`, over draws that
    are the same in every call. Moving users get their beams anew in each, unless
    `phase_shifts_deg` holds them.

    All batch axes (...) broadcast, so N layouts pair with N channels. It works in the dtype and on
    the device of the positions, and under `torch.func`. `Region.violation` checks feasibility.

    Args:
        scenario: Gives the band, the beams, the objective and, by default, the channel.
        positions: `[y, z]` in metres, shape (..., M, 2). Or a `Result`, a `Layout` or `Solutions`,
            which also bring their turn, their phase shifts for analog beams, any delays, and the
            users' positions.
        phase_shifts_deg: In degrees, shape (..., K, M). Without them, analog beams get the best
            that a search finds, which takes time; derivatives then hold those constant.
        turn_deg: The array's pan, tilt and roll in degrees, shape (..., 3).
        channel: A function in place of the scenario's paths, as in `optimize`.
        element: A function in place of the scenario's pattern, as in `optimize`.
        paths: Replace the users' own, shape (..., K, L). With one user, (..., L) will do. Beams
            are then analog, unless the scenario names others.
        user_positions_m: Where users have arrays: `[y, z]` in metres from each user's place, shape
            (..., K, N, 2).

    Returns:
        The gain as a fraction of M, or the rate in bit/s/Hz, shape (...).

    Example:
        >>> scenario = nt.Scenario.published(antennas=4).replace(beams=nt.Beams(kind="digital"))
        >>> layouts = nt.Region.from_scenario(scenario).sample(64).requires_grad_()
        >>> paths = nt.Paths(180 * torch.rand(64, 1, 6) - 90, 90, math.inf)
        >>> nt.evaluate(scenario, layouts, paths=paths).mean().backward()
        >>> layouts.grad.shape
        torch.Size([64, 4, 2])
    """
    placement = place(
        scenario, positions, phase_shifts_deg, turn_deg, channel, element, paths, user_positions_m
    )
    values = placement.problem.value(placement.positions, placement.phases())
    placement.warn_if_incomplete()
    return values


def phase_shifts_deg(
    scenario: Scenario,
    positions: TensorLike,
    *,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    paths: Paths | None = None,
    user_positions_m: TensorLike | None = None,
) -> Tensor:
    """The phase to add to each antenna's signal, for each user's beam.

    Matched beams aim at the user, whose `path_differences` are p::

        phase_m = 360 centre_hz p_m / c

    Analog beams get the best that a search finds, and those carry no gradient. Users who move
    are taken at the middle of their wander, and at their first place.

    Args:
        scenario: With matched or analog beams.
        positions: `[y, z]` in metres, shape (..., M, 2).
        turn_deg: The array's pan, tilt and roll in degrees, shape (..., 3).
        channel: As in `evaluate`.
        element: As in `evaluate`.
        paths: As in `evaluate`, shape (..., K, L).
        user_positions_m: As in `evaluate`, shape (..., K, N, 2).

    Returns:
        Degrees from 0 to 360, shape (..., K, M).

    Example:
        >>> scenario = nt.Scenario.published(antennas=4)
        >>> nt.phase_shifts_deg(scenario, nt.fixed_arrays(scenario)["compact"]).shape
        torch.Size([1, 4])
    """
    still = standing_still(checked(scenario))
    placement = place(still, positions, None, turn_deg, channel, element, paths, user_positions_m)
    check_phase_shifters(placement.problem)
    placement.warn_if_incomplete()
    return placement.phases_or_aimed().rad2deg() % 360


class Placement(NamedTuple):
    """Checked layouts, and the problem at their turn, in their dtype and on their device."""

    problem: Problem
    positions: Tensor
    # Gives radians (..., K, M), by a search if need be; None if they follow from the positions.
    phases: Callable[[], Tensor | None]

    def phases_or_aimed(self) -> Tensor:
        phases = self.phases()
        return self.problem.aimed_phases(self.positions) if phases is None else phases

    def warn_if_incomplete(self) -> None:
        if self.problem.scenario.array.turn and self.problem.turn is None:
            warn(
                "the scenario's array turns, but no turn was given, so it is taken as unturned; "
                "pass the Result or Layout itself, or its turn_deg"
            )
        if isinstance(self.problem, BothEnds) and self.problem.is_unplaced:
            warn(
                "the users' antennas can move, but no positions were given, so they stand in a "
                "compact grid; pass the Result or Layout itself, or its user_positions_m"
            )


def place(
    scenario: Scenario,
    placed: Placed,
    phases_deg: TensorLike | None = None,
    turn_deg: TensorLike | None = None,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    paths: Paths | None = None,
    user_positions_m: TensorLike | None = None,
) -> Placement:
    """From the arguments of `evaluate`."""
    users, held = len(checked(scenario).users), None
    if isinstance(placed, Result | Layout | Solutions):
        held, placed = placed, placed.positions_m
        turn_deg = held.turn_deg if turn_deg is None else turn_deg
        if user_positions_m is None and has_user_arrays(scenario):
            user_positions_m = held.user_positions_m
    positions = as_positions(placed, scenario.array.count)
    turns = [] if turn_deg is None else [as_turns(turn_deg, positions).deg2rad()[..., None, :]]
    columns = [] if paths is None else for_users(paths, users, positions)
    stood = []
    if user_positions_m is not None:
        if not has_user_arrays(scenario):
            raise InputError("user_positions_m needs a scenario whose users have an array")
        each = antennas_of(scenario.users[0])
        stood = [as_user_positions(user_positions_m, positions, users, each)]
    named = {
        "positions": [positions],
        "turn_deg": turns,
        "user_positions_m": stood,
        "paths": columns,
    }
    batch = check_batches(**{name: parts[0].shape[:-2] for name, parts in named.items() if parts})

    def problem_for(*rest: Tensor) -> Problem:
        """For the turns, the users' positions and the paths' columns, each only if given."""
        # Made here, since a tensor from inside a transform of torch.func cannot leave it.
        users = scenario_users(standing_still(scenario)).to(positions.device, positions.dtype)
        problem = problem_of(scenario, channel, users, element, rest[len(turns + stood) :] or None)
        if isinstance(problem, BothEnds):
            problem = problem.at(rest[len(turns)]) if stood else problem.at_start()
        problem = problem.turned(rest[0][..., 0, :]) if turns else problem
        delays = getattr(held, "delays_s", None)
        if scenario.beam_kind == "delay" and delays is not None and len(delays) == len(users):
            lengths = LIGHT_SPEED * torch.as_tensor(delays, dtype=users.dtype)
            return problem.with_beams(TunedDelayBeams(lengths))
        return problem

    problem = problem_for(*turns, *stood, *columns)
    tensors = [
        part.expand(*batch, *part.shape[-2:]) for part in (positions, *turns, *stood, *columns)
    ]
    if phases_deg is None and held and problem.free_phases and not problem.users_move:
        phases_deg = own_phases(held, problem.free_phases)
    if phases_deg is not None:
        check_phase_shifters(problem)
        phases = as_phases(phases_deg, tensors[0], users).deg2rad()
        return Placement(problem, tensors[0], lambda: phases)
    search = partial(_best_phases, problem_for, *tensors) if problem.free_phases else lambda: None
    return Placement(problem, tensors[0], search)


def own_phases(held: Result | Layout | Solutions, users: int) -> TensorLike | None:
    """Its phase shifts, if analog beams for so many users can take them as they are."""
    phases = held.phase_shifts_deg
    # Those that were set for a rig also make up for its cables and its errors.
    if isinstance(held, Layout) and (
        getattr(held, "commanded", False) or len(phases or ()) != users
    ):
        return None
    return phases


def check_phase_shifters(problem: Problem) -> None:
    if not problem.beams.has_phase_shifters:
        raise InputError(
            f"{problem.scenario.beam_kind} beams have no phase shifts; "
            "those of matched and analog beams can be given, computed or rounded"
        )


@graph_break
def _best_phases(problem_for: Callable[..., Problem], *tensors: Tensor) -> Tensor:
    """For positions, then what `problem_for` takes, all of one batch shape."""
    phases: Tensor = _BestPhases.apply(problem_for, *(part.detach() for part in tensors))  # type: ignore[no-untyped-call]
    return phases


class _BestPhases(torch.autograd.Function):
    """As a function of its own, the search stays outside the transforms of `torch.func`."""

    @staticmethod
    def forward(problem_for: Callable[..., Problem], positions: Tensor, *rest: Tensor) -> Tensor:
        problem, batch = problem_for(*rest), positions.shape[:-2]
        shape = (*batch, problem.free_phases, positions.shape[-2])
        if positions.is_meta or not positions.numel():
            return positions.new_empty(shape)
        if not positions.isfinite().all():
            raise InputError("positions hold NaN or infinity, so they have no best phase shifts")
        count = per_chunk(
            positions.shape[-2] * problem.free_phases * len(problem.subcarriers.offsets)
        )
        # An ensemble's draws are a batch already, so it takes one layout and channel at a time.
        count, unbatched = (1, (0, 0)) if problem.draw_count > 1 else (count, ())
        with torch.inference_mode(False), torch.autocast(positions.device.type, enabled=False):
            rows = (t.reshape(-1, 1, *t.shape[len(batch) :]).clone() for t in (positions, *rest))
            found = [
                with_best_phases(problem_for(*(t[unbatched] for t in some)), at[:, 0], seeded(0))
                for at, *some in zip(*(part.split(count) for part in rows), strict=True)
            ]
        return torch.cat(found)[..., 2:].mT.reshape(shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        batched = [
            part.expand(info.batch_size, *part.shape) if axis is None else part.movedim(axis, 0)
            for part, axis in zip(inputs[1:], axes[1:], strict=True)
        ]
        return _best_phases(inputs[0], *batched), 0
