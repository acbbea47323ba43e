"""How a layout's lead over fixed arrays fades when the users step away from their places."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import (
    LIGHT_SPEED,
    Scenario,
    has_places,
    has_user_arrays,
    standing_still,
    widest_wander_m,
)
from nfma_torch.arguments import seeded
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.model.draws import Places
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.problem import Problem
from nfma_torch.search.phases import with_best_phases
from nfma_torch.tensors import TensorLike, as_positions, as_turns

# In wavelengths. Before the first, echoes hardly turn; past the last, their phases are all new.
_STEPS, _LONGEST_STEP = (1 / 8, 1 / 4, 1 / 2, 1), 4
_DIRECTIONS, _FEWEST_DIRECTIONS = 16, 4
# Past so many antennas x subcarriers, a direction costs more and varies less, so fewer are tried.
_FEW_FIELDS = 2048
CLEAR_LEAD = 0.0116  # a lead of less than this fraction, 0.1 dB, counts as none


class Steps:
    """The users step off in all directions, and the beams are formed anew.

    A path that says nothing of the user's end is taken to arrive from a random direction.
    """

    def __init__(self, scenario: Scenario, directions: int = _DIRECTIONS) -> None:
        if has_user_arrays(scenario):
            raise InputError("a user with an array takes no steps; remove the user's array")
        still = Problem(standing_still(scenario))
        places = Places.of_scenario(still.written_out, still.users)
        self._problem = Ensemble(still, still.scenario, places)
        fewer = directions * _FEW_FIELDS // still.fields_per_draw
        self._directions = min(directions, max(fewer, _FEWEST_DIRECTIONS))
        self._fixed = torch.stack(list(fixed_arrays(scenario).values()))

    def mean(self, layouts: Tensor, turn: Tensor | None, step_m: float) -> Tensor:
        """The objective of each layout (N, M, 2), over the directions."""
        problem = self._problem.after_steps(step_m, self._directions if step_m else 1)
        problem = problem if turn is None else problem.turned(turn)
        settings = with_best_phases(problem, layouts, seeded(0))
        return problem.outcomes(*problem.split(settings), problem.subcarriers).mean(-1)

    def fixed(self, step_m: float) -> float:
        """That of the better of the compact and the spread array."""
        return float(self.mean(self._fixed, None, step_m).max())


class BreakEven(NamedTuple):
    step_m: float  # infinite if the lead outlasts all that were tried
    longest_m: float  # that was tried
    value: float  # of the layout after that step
    fixed: float  # and of the better fixed array


@torch.no_grad()
def break_even(
    scenario: Scenario, positions: TensorLike, turn_deg: TensorLike | None
) -> BreakEven | None:
    """The step after which a layout (M, 2) leads no more, between a few that are tried.

    None without paths, and for users who have several places or an array.
    """
    if not scenario.has_paths or has_places(scenario) or has_user_arrays(scenario):
        return None
    layout = as_positions(positions)
    turn = None if turn_deg is None else as_turns(turn_deg, layout).deg2rad()
    steps, wavelength = Steps(scenario), LIGHT_SPEED / scenario.band.centre_hz
    wander, longest = widest_wander_m(scenario), longest_step_m(scenario)
    lengths = [at * wavelength for at in _STEPS if wander < at * wavelength < longest]
    last = last_lead = 0.0
    for step in sorted({0.0, min(wander, longest), *lengths, longest}):
        value, fixed = float(steps.mean(layout[None], turn, step)), steps.fixed(step)
        if (lead := value - fixed) <= 0:
            found = last + (step - last) * last_lead / max(last_lead - lead, 1e-30)
            return BreakEven(found, step, value, fixed)
        last, last_lead = step, lead
    return BreakEven(math.inf, longest, value, fixed)


def longest_step_m(scenario: Scenario) -> float:
    """Past any wander, but well short of the array."""
    wander = widest_wander_m(scenario)
    nearest = min(user.distance_m for user in standing_still(scenario).users)
    return min(max(_LONGEST_STEP * LIGHT_SPEED / scenario.band.centre_hz, 2 * wander), nearest / 2)
