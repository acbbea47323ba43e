"""A picture of a plan."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nfma_core.figures import axes_or_new, legend_above
from nfma_hardware.planning.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_plan(plan: Plan, *, boxes_m: ArrayLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw each antenna's route, in millimetres.

    Args:
        plan: The routes.
        boxes_m: Each antenna's reach as y_min, y_max, z_min, z_max in metres, shape (antennas, 4).
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> ax = hw.plot_plan(hw.plan_rig(rig, [[0.01, 0.02]]), boxes_m=rig.boxes_m)
        >>> ax.figure.savefig("route.png")
    """
    axes = axes_or_new(ax)
    if boxes_m is not None:
        for y0, y1, z0, z1 in np.unique(np.asarray(boxes_m, dtype=float), axis=0) * 1e3:
            axes.plot([y0, y1, y1, y0, y0], [z0, z0, z1, z1, z0], color="0.85")
    routes = plan.waypoints_m * 1e3
    axes.plot(routes[..., 0], routes[..., 1], ".-", linewidth=1, markersize=3)
    axes.plot(*routes[0].T, "o", color="0.3", markerfacecolor="none", label="start")
    axes.plot(*plan.positions_m.T * 1e3, "o", color="black", markersize=4, label="target")
    title = f"{len(routes) - 1} step{'s' * (len(routes) != 2)}"
    title += "" if plan.seconds is None else f", about {plan.seconds:.0f} s"
    axes.set(xlabel="y (mm)", ylabel="z (mm)", aspect="equal")
    axes.set_title(title, pad=24)
    legend_above(axes)
    return axes
