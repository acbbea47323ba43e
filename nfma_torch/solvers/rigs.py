"""What motorised stages add to a problem: their own reach, and positions in whole steps."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.geometry.region import STRICTLY_FEASIBLE_M, Region
from nfma_torch.geometry.spacing import close_pairs

_SEARCH_STEPS = 3


class Stages(Protocol):
    """What `optimize` needs of a rig; `nfma_hardware.Rig` has it. One row means a virtual array."""

    @property
    def boxes_m(self) -> NDArray[np.float64]: ...
    @property
    def clearance_m(self) -> float: ...
    @property
    def step_m(self) -> NDArray[np.float64]: ...
    @property
    def grid_origin_m(self) -> NDArray[np.float64]: ...


def on_stages(scenario: Scenario, stages: Stages) -> Scenario:
    """The scenario with the rig's reach, and the larger of the two spacings."""
    boxes = stages.boxes_m
    if len(boxes) == 1:
        boxes = boxes.repeat(scenario.array.count, 0)
    spacing = max(scenario.array.min_spacing_m, stages.clearance_m)
    reach = {"antennas": None, "side_m": None, "boxes_m": boxes, "min_spacing_m": spacing}
    array = dict(scenario.array) | reach
    return Scenario.from_dict({**dict(scenario), "array": array}, "the scenario on this rig")


def with_room_to_round(scenario: Scenario, stages: Stages) -> Iterator[Scenario]:
    """The scenario, then with ever more spacing.

    Rounding shortens a gap by at most the diagonal of one step, so the last is always enough.
    """
    yield scenario
    cell = float(np.linalg.norm(stages.step_m, axis=-1).max())
    for fraction in (0.25, 0.5, 1.0):
        spacing = scenario.array.min_spacing_m + fraction * cell
        try:
            roomy = scenario.replace(array=scenario.array.replace(min_spacing_m=spacing))
            Region.from_scenario(roomy).grid()
        except InputError:  # the antennas no longer fit
            return
        yield roomy


def to_whole_steps(region: Region, layout: Tensor, stages: Stages) -> Tensor:
    """The layout rounded to the step grid; feasible if a few steps aside could mend it."""
    origin, step = (
        torch.tensor(array).expand_as(layout) for array in (stages.grid_origin_m, stages.step_m)
    )
    lower, upper = region.bounds(layout)
    unit = step.where(step > 0, 1.0)
    first, last = ((lower - origin) / unit - 1e-7).ceil(), ((upper - origin) / unit + 1e-7).floor()

    def rounded(points: Tensor, row: int | slice) -> Tensor:
        counts = ((points - origin[row]) / unit[row]).round().clamp(first[row], last[row])
        return origin[row] + counts * step[row]

    points, least = rounded(layout, slice(None)), region.min_spacing_m - STRICTLY_FEASIBLE_M
    around = torch.arange(-_SEARCH_STEPS, _SEARCH_STEPS + 1, dtype=layout.dtype)
    offsets = torch.cartesian_prod(around, around)
    for row in torch.cat(close_pairs(points, least)).unique().tolist():
        near = (points - points[row]).norm(dim=-1) < least + (_SEARCH_STEPS + 1) * step[row].norm()
        near[row] = False
        options = rounded(points[row] + offsets * step[row], row)
        options = options[((options[:, None] - points[near]).norm(dim=-1) >= least).all(-1)]
        if len(options):
            points[row] = options[(options - layout[row]).norm(dim=-1).argmin()]
    return points
