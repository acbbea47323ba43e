"""The closed form as a differentiable layer."""

from functools import partial

import torch
from torch import Tensor, nn

from nfma_core.errors import InputError
from nfma_core.scenario import DistanceModel, Scenario
from nfma_torch.geometry.region import Region
from nfma_torch.geometry.tracing import Layer, exportable, untraced
from nfma_torch.line_of_sight.arcs import arc_layouts, may_be_beaten
from nfma_torch.line_of_sight.problem import checked_users, line_of_sight
from nfma_torch.model.physics import Wavefront
from nfma_torch.tensors import TensorLike, as_users
from nfma_torch.warning import warn


class OptimalLayout(nn.Module):
    """The closed-form layout as a layer: users (..., 3) -> positions (..., M, 2).

    Gradients reach the user's position. The scenario gives the array, the band and the distance
    model; it needs one box for all antennas, `min-gain` and equal cables. The layer warns where
    its layout may be far from the best, and where a gradient is wanted but there is none.
    """

    _edge = 1e4  # rad/m, wider than any real band: for a pickle that holds none

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        problem = line_of_sight(scenario, torch.ones(1, 3, dtype=torch.float64))
        if not problem.has_closed_form:
            raise InputError(
                "the closed form needs one box for all antennas, min-gain and equal cables; "
                "solve_batch takes any scenario, but gives no gradient"
            )
        self.region, self.model, self._edge = problem.region, scenario.channel.model, problem.edge

    def forward(self, users: TensorLike) -> Tensor:
        users = as_users(users)
        options = {"model": self.model, "edge": self._edge}
        layer = _optimal_layout(self.region, **options)
        shape = (*users.shape[:-1], self.region.antennas, 2)
        return untraced(layer, [users], shape, _optimal_layout, self.region, **options)


@exportable
def _optimal_layout(region: Region, model: DistanceModel, edge: float) -> Layer:
    return partial(_closed_form, region, model, edge)


def _closed_form(region: Region, model: DistanceModel, edge: float, users: Tensor) -> Tensor:
    # Arcs round a distant foot point need float64, whatever the caller works in.
    wavefront = Wavefront(checked_users(users).double(), model)
    arcs = arc_layouts(region, wavefront)
    if may_be_beaten(arcs.layouts, wavefront, edge).any():
        warn(
            "OptimalLayout may not be optimal for some of these users: no arc holds all "
            f"{region.antennas} antennas, and the gain can be far below the best, even a null; "
            "solve_batch and optimize search for better layouts"
        )
    if wavefront.distance.requires_grad and arcs.on_lattice.any():
        warn(
            f"OptimalLayout has no gradient for some of these users: their {region.antennas} "
            "antennas stand on a fixed lattice, which changes only in jumps, so the gradient is 0; "
            "use fewer antennas or more room, or train a MovableArray"
        )
    if wavefront.distance.requires_grad and (arcs.one_sided & ~arcs.on_lattice).any():
        warn(
            "OptimalLayout has only a one-sided gradient for some of these users: they face the "
            "box's middle, an axis or a diagonal, where two mirrored layouts meet; "
            "move them a little off it"
        )
    return arcs.layouts.reshape(*users.shape[:-1], region.antennas, 2).to(users.dtype)
