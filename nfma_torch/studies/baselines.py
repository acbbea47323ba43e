"""What antennas that cannot move would reach."""

import torch
from torch import Tensor

from nfma_core.scenario import Scenario
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.line_of_sight.problem import problem_of
from nfma_torch.model.functions import ChannelFunction
from nfma_torch.model.patterns import ElementFunction
from nfma_torch.search.budget import check_size
from nfma_torch.search.selection import best_of_twice_as_many
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Run


@torch.inference_mode(False)
def baselines(
    scenario: Scenario,
    *,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
    seed: int = 0,
) -> dict[str, Result]:
    """What arrays reach that neither move nor turn.

    `compact` and `spread` are those of `fixed_arrays`. `selection` is the best M antennas of a
    fixed grid of 2M, compact or spread; it is left out where 2M do not fit. These three have the
    scenario's beams, with the best phase shifts that a search finds if those have any. `delay` is
    the better of the first two with true time delay.

    Args:
        scenario: The problem.
        channel: As in `optimize`.
        element: As in `optimize`.
        seed: Fixes the searches for phase shifts and for the selection.

    Returns:
        A result for each of those names. Their warnings are in the results, and are not raised.

    Example:
        >>> list(nt.baselines(nt.Scenario.published(antennas=2)))
        ['compact', 'spread', 'selection', 'delay']
    """
    kind = "analog" if problem_of(scenario).scenario.beam_kind == "matched" else scenario.beam_kind
    run = Run("baselines", _with_beams(scenario, kind), seed, None, None, channel, element)
    check_size(run.problem)
    fixed = fixed_arrays(scenario)
    settings = dict(zip(fixed, run.with_phases(torch.stack(list(fixed.values()))), strict=True))
    if (selection := best_of_twice_as_many(run.problem, run.generator)) is not None:
        settings["selection"] = selection
    results = {name: _scored(run, setting, name) for name, setting in settings.items()}
    return results | {"delay": true_time_delay(scenario, channel, element)}


def true_time_delay(
    scenario: Scenario,
    channel: ChannelFunction | None = None,
    element: ElementFunction | None = None,
) -> Result:
    run = Run("baselines", _with_beams(scenario, "delay"), 0, None, None, channel, element)
    layout = max(fixed_arrays(scenario).values(), key=lambda at: float(run.value(at).detach()))
    return _scored(run, layout, "delay")


def _with_beams(scenario: Scenario, kind: str) -> Scenario:
    return scenario.replace(beams={"kind": kind})


def _scored(run: Run, setting: Tensor, name: str) -> Result:
    return run.describe(setting, [float(run.value(setting).detach())], "fixed", method=name)
