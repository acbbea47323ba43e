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
    """The closed-form layout as a layer, whose gradient reaches the user's position.

    It puts the antennas on an arc round the user's foot point in the array's plane. Their
    `path_differences` are then equal, so the gain of eq. (3) is 1 at every frequency. Where no arc
    holds them all, it makes the paths as equal as it can. It never searches: it warns where its
    layout may be far from the best, and where a gradient is wanted but there is none.

    The layout jumps where it changes from one arc to another. On a rail, and often once the
    antennas need several arcs, the sites come from a fixed lattice, and the gradient is 0. Where
    two mirrored layouts meet, as for a user who faces the box's middle, it is one-sided.

    Args:
        scenario: Gives the array, the band and the distance model. It needs one box for all
            antennas, `min-gain` and equal cables. Its own users are ignored.

    Example:
        >>> layer = nt.OptimalLayout(nt.Scenario.published(antennas=4))
        >>> user = nt.user_position(20, 80, 5).requires_grad_()
        >>> layer(user).square().sum().backward()
        >>> user.grad.shape
        torch.Size([3])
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
        """A feasible layout for each user, served alone.

        Args:
            users: `[x, y, z]` in metres, shape (..., 3).

        Returns:
            `[y, z]` in metres, shape (..., M, 2).

        Example:
            >>> layer = nt.OptimalLayout(nt.Scenario.published(antennas=4))
            >>> layer(nt.user_position([10, 20, 30], 80, 5)).shape
            torch.Size([3, 4, 2])
        """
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
