"""A picture of a plan."""

import io
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nfma_core.errors import InputError
from nfma_core.text import FilePath, write_file
from nfma_hardware.planning.plan import Plan


def draw_plan(plan: Plan, path: FilePath, *, boxes_m: ArrayLike | None = None) -> None:
    """Draw each antenna's route, over its reach if given, to a PNG, SVG or PDF file."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    if boxes_m is not None:
        for y0, y1, z0, z1 in np.unique(np.asarray(boxes_m, dtype=float), axis=0) * 1e3:
            axes.plot([y0, y1, y1, y0, y0], [z0, z0, z1, z1, z0], color="0.85")
    routes = plan.waypoints_m * 1e3
    axes.plot(routes[..., 0], routes[..., 1], ".-", linewidth=1, markersize=3)
    axes.plot(*routes[0].T, "o", color="0.3", markerfacecolor="none", label="start")
    axes.plot(*plan.positions_m.T * 1e3, "o", color="black", markersize=4, label="target")
    title = f"{len(routes) - 1} step{'s' * (len(routes) != 2)}"
    title += "" if plan.seconds is None else f", about {plan.seconds:.0f} s"
    axes.set(xlabel="y (mm)", ylabel="z (mm)", aspect="equal", title=title)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=130)
    write_file(path, picture.getvalue())
