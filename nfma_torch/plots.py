"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them.

Users who move are drawn at the middle of their wander, and at their first place.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from nfma_core.chunks import per_chunk
from nfma_core.errors import InputError, suggestion
from nfma_core.figures import axes_or_new, legend_above, line_style
from nfma_core.layout import Layout
from nfma_core.scenario import (
    LIGHT_SPEED,
    Scenario,
    has_user_arrays,
    standing_still,
    widest_wander_m,
)
from nfma_torch.geometry.region import Region, hull
from nfma_torch.geometry.turns import rotation
from nfma_torch.line_of_sight.problem import LineOfSight, checked, problem_of
from nfma_torch.model.beams import Powers, TunedDelayBeams
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.paths import columns_of
from nfma_torch.model.physics import Wavefront, power_of, user_position
from nfma_torch.model.problem import Problem
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.scoring import Placed, Placement, place
from nfma_torch.solvers.batch import Solutions
from nfma_torch.solvers.leads import Steps, longest_step_m
from nfma_torch.solvers.result import Result
from nfma_torch.tensors import TensorLike, as_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_beam",
    "plot_field",
    "plot_gain",
    "plot_layout",
    "plot_lead",
    "plot_paths",
    "plot_rate",
]

Sweep = Literal["azimuth", "elevation", "distance"]

_MOST_FREQUENCIES = 1025
_BEAM_FREQUENCIES, _BEAM_PLACES = 97, 601
_FLOOR_DB = -30
_PIXELS_PER_WAVELENGTH, _FEWEST_PIXELS, _MOST_PIXELS = 8, 200, 700
_FIELD_RANGE_DB = 20
_STEPS, _STEP_DIRECTIONS = 9, 32


def plot_layout(scenario: Scenario, positions: Placed, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the antennas, their reach, and contours of equal path length to the first user.

    Users' own antennas are drawn on the same axes, each from its user's place.

    Args:
        scenario: Gives the reach and the user.
        positions: `[y, z]` in metres, shape (M, 2), or a `Result` or a `Layout`.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_layout
        >>> scenario = nt.Scenario.published(antennas=16)
        >>> plot_layout(scenario, nt.optimize(scenario)).figure.savefig("layout.png")
    """
    (problem, layout, _), ax = _one_layout(scenario, positions), axes_or_new(ax)
    points = _view(problem, layout, 101)
    lengths = Wavefront(problem.users[0], scenario.channel.model).path_lengths(points)
    if lengths.max() - lengths.min() > 1e-9:
        y, z, lengths = (part * 1e3 for part in (*points.unbind(-1), lengths))
        lines = ax.contour(y, z, lengths, 7, colors="0.55", linewidths=0.7, linestyles=":")
        ax.clabel(lines, fmt="%g mm", fontsize=7)
        ax.plot([], [], ":", color="0.55", label="equal path")
    _draw_antennas(ax, problem, layout, color="C0", markeredgewidth=0)
    return ax


def plot_field(
    scenario: Scenario, positions: Placed, *, user: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw one user's field over the array's plane, with the antennas on it.

    The colour is `20 log10 |h|` for the `response` h at the band's centre, over its highest 20 dB.
    For a user with several antennas, `|h|` is the RMS over those.

    Args:
        scenario: Gives the reach and the channel.
        positions: `[y, z]` in metres, shape (M, 2), or a `Result` or a `Layout`.
        user: Which user, from 0.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_field
        >>> scenario = nt.Scenario.published(antennas=4).replace(fading=nt.Fading(paths=3))
        >>> ax = plot_field(scenario, nt.fixed_arrays(scenario)["spread"])
    """
    alone, stood = _of_user(scenario, user), getattr(positions, "user_positions_m", None)
    stood = stood[user : user + 1] if stood is not None and has_user_arrays(alone) else None
    problem, layout, _ = _one_layout(alone, positions, stood)
    ax = axes_or_new(ax)
    ends = _view(problem, layout, 2)
    width = float((ends[-1, -1] - ends[0, 0]).max())
    wanted = _PIXELS_PER_WAVELENGTH * width * problem.subcarriers.carrier / (2 * np.pi)
    points = _view(problem, layout, round(min(max(wanted, _FEWEST_PIXELS), _MOST_PIXELS)))
    centre = Subcarriers(scenario.band.centre_hz, points.new_zeros(1))
    parts = points.flatten(0, 1).split(per_chunk(problem.channel.work_per_point))
    field = torch.cat(
        [power_of(problem.channel.response(some, centre))[:, 0] for some in parts], -1
    )
    field = field.mean(0).sqrt()
    y, z = (points * 1e3).unbind(-1)
    mesh = _draw_db(ax, y, z, field.view(y.shape), "Blues_r")
    top = float(np.ceil(mesh.norm.vmax))
    mesh.set_clim(top - _FIELD_RANGE_DB, top)
    label = f"field at {scenario.band.centre_hz / 1e9:g} GHz (dB)"
    if wanted > 2 * _MOST_PIXELS:
        label += "; its ripple is finer than shown"
    ax.figure.colorbar(mesh, ax=ax, label=label)
    _draw_antennas(ax, problem, layout, color="C1", markeredgecolor="k")
    return ax


def plot_paths(scenario: Scenario, *, user: int = 0, ax: "Axes | None" = None) -> "Axes":
    """Draw one user's paths by direction. Colour is the delay, and area the amplitude.

    Args:
        scenario: Gives the paths.
        user: Which user, from 0.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_paths
        >>> ax = plot_paths(nt.Scenario.published().replace(fading=nt.Fading(paths=6)))
    """
    alone, ax = _of_user(scenario, user), axes_or_new(ax)
    azimuth, elevation, _, delay, gain_db, *_ = (
        part[0, 0].numpy() for part in columns_of([alone.users])
    )
    areas = 4 + 300 * 10 ** ((gain_db - gain_db.max()) / 20)
    dots = ax.scatter(
        (azimuth + 180) % 360 - 180, elevation, areas, delay * 1e9, edgecolors="k", linewidths=0.4
    )
    (seen,) = alone.users
    ax.plot((seen.azimuth_deg + 180) % 360 - 180, seen.elevation_deg, "rx", label="user")
    ax.axvspan(-180, -90, color="0.92", zorder=0, label="behind the array")
    ax.axvspan(90, 180, color="0.92", zorder=0)
    ax.set(
        xlabel="azimuth (degrees)", ylabel="elevation (degrees)", xlim=(-180, 180), ylim=(180, 0)
    )
    ax.set(xticks=range(-180, 181, 90), yticks=range(0, 181, 45))
    ax.figure.colorbar(dots, ax=ax, label="delay (ns)")
    legend_above(ax)
    return ax


def plot_gain(
    scenario: Scenario, layouts: Placed | Mapping[str, Placed], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the gain g_kk(f) of `evaluate` over frequency; the lowest of any user.

    With analog beams, bare positions get their best phase shifts. A `Result` keeps its own beams.
    At a single frequency, each layout is a bar.

    Args:
        scenario: Gives the band, the channel and the beams.
        layouts: `[y, z]` in metres, shape (M, 2), or a `Result` or a `Layout`. Or several of
            these, by the names for the legend.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_gain
        >>> scenario = nt.Scenario.published(antennas=16)
        >>> layouts = {"movable": nt.optimize(scenario), **nt.fixed_arrays(scenario)}
        >>> ax = plot_gain(scenario, layouts)
    """
    if checked(scenario).objective.kind == "capacity":
        raise InputError("capacity has several streams, and so no single gain; plot its rate")
    whose = "gain" if len(scenario.users) == 1 else "lowest gain of any user"

    def gains(problem: Problem, powers: Powers) -> Tensor:
        return powers[0].amin(0).sqrt()

    return _draw_curves(axes_or_new(ax), scenario, layouts, gains, f"{whose} (fraction of M)")


def plot_rate(
    scenario: Scenario, layouts: Placed | Mapping[str, Placed], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the rate over frequency, whose mean is the objective of `evaluate`.

    That is the sum over the users for `sum-rate`, the worst user's for `min-rate`, or the capacity.

    Args:
        scenario: With a rate as its objective.
        layouts: As in `plot_gain`.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_rate
        >>> rate = nt.Objective(kind="min-rate", transmit_snr_db=10)
        >>> scenario = nt.Scenario.published(antennas=4).replace(objective=rate)
        >>> ax = plot_rate(scenario, nt.fixed_arrays(scenario))
    """
    if checked(scenario).objective.kind == "min-gain":
        raise InputError("the scenario's objective is min-gain, so it has no rate; plot its gain")

    def rates(problem: Problem, powers: Powers) -> Tensor:
        signal, interference = (part if part is None else part.T[..., None] for part in powers)
        assert signal is not None
        terms = problem.objective.terms(signal, interference)  # each subcarrier as its own band
        return terms[:, terms.mean(0).argmin()]

    kind = scenario.objective.kind
    whose = "worst user's rate" if kind == "min-rate" else kind.replace("-", " ")
    return _draw_curves(axes_or_new(ax), scenario, layouts, rates, f"{whose} (bit/s/Hz)")


def plot_lead(
    scenario: Scenario, layouts: Placed | Mapping[str, Placed], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the lead over the better of `fixed_arrays`, against the length of the users' step.

    Each point is a mean over up to 32 directions, with all beams formed anew after the step.

    Args:
        scenario: Gives the users' places and paths.
        layouts: As in `plot_gain`; for example, one for a user who stands still and one for a
            wander.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_lead
        >>> scenario = nt.Scenario.published(antennas=2).replace(
        ...     fading=nt.Fading(paths=3), beams=nt.Beams(kind="digital")
        ... )
        >>> ax = plot_lead(scenario, nt.optimize(scenario, effort=0.01))
    """
    steps, ax = Steps(checked(scenario), _STEP_DIRECTIONS), axes_or_new(ax)
    wavelength, longest = LIGHT_SPEED / scenario.band.centre_hz, longest_step_m(scenario)
    shortest = min(wavelength, longest) / 16
    lengths = np.append(0, np.geomspace(shortest, longest, _STEPS))
    fixed, is_gain = (
        np.array(list(map(steps.fixed, lengths))),
        scenario.objective.kind == "min-gain",
    )
    for number, (name, placed) in enumerate(_named(layouts).items()):
        problem, layout, _ = _one_layout(scenario, placed)
        values = np.array([float(steps.mean(layout[None], problem.turn, at)) for at in lengths])
        leads = 20 * np.log10(values / fixed) if is_gain else values - fixed
        ax.plot(1e3 * lengths, leads, label=name, **line_style(number, mark_all=True))
    if wander := widest_wander_m(scenario):
        ax.axvspan(0, 1e3 * wander, color="0.92", zorder=0, label="wander")
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set_xscale("symlog", linthresh=1e3 * shortest, linscale=0.3)
    ticks = [
        0,
        *(at for at in np.outer(10.0 ** np.arange(-3, 6), [1, 3]).flat if at > 1e3 * shortest),
    ]
    ax.set_xticks(ticks, [f"{at:g}" for at in ticks])
    ax.minorticks_off()
    ax.set(
        xlabel=f"the user's step (mm); a wavelength is {1e3 * wavelength:.3g}",
        ylabel=f"lead over the better fixed array ({'dB' if is_gain else 'bit/s/Hz'})",
        xlim=(0, 1e3 * longest),
    )
    ax.grid(alpha=0.3)
    if isinstance(layouts, Mapping):
        legend_above(ax)
    return ax


def plot_beam(
    scenario: Scenario,
    positions: Placed,
    *,
    over: Sweep = "azimuth",
    span_deg: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the first user's beam over azimuth, elevation or distance, against frequency.

    The colour is the gain in dB relative to M, as it would be in empty space and from isotropic,
    uncoupled antennas. Squint shows as a slanted ridge. At a single frequency, the gain is a curve.

    Args:
        scenario: Gives the band, the user and the beams, which must not be digital.
        positions: `[y, z]` in metres, shape (M, 2), or a `Result` or a `Layout`.
        over: `"azimuth"`, `"elevation"`, or `"distance"`, from a tenth to ten times the user's.
        span_deg: The angles covered, in degrees; by default, several beam widths.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Example:
        >>> from nfma_torch.plots import plot_beam
        >>> scenario = nt.Scenario.published(antennas=16)
        >>> ax = plot_beam(scenario, nt.fixed_arrays(scenario)["spread"], span_deg=10)
    """
    if over not in get_args(Sweep):
        raise InputError(f"cannot plot over {over!r}; {suggestion(over, get_args(Sweep))}")
    if span_deg is not None and not 0 < span_deg <= 360:
        raise InputError(f"the span must be above 0 and at most 360 degrees, not {span_deg}")
    if scenario.beam_kind == "digital":
        raise InputError("digital beams differ from one subcarrier to the next; plot their gain")
    scenario = standing_still(scenario)
    placement, ax, user = _one_layout(scenario, positions), axes_or_new(ax), scenario.users[0]
    problem, layout, _ = placement
    carrier, edge = problem.subcarriers.carrier, float(problem.subcarriers.offsets[-1])
    place_of_user = user.azimuth_deg, user.elevation_deg, user.distance_m
    where = dict(zip(get_args(Sweep), place_of_user, strict=True))
    fraction = torch.linspace(-1, 1, _BEAM_PLACES, dtype=layout.dtype)
    if over == "distance":
        values = where[over] * 10**fraction
    else:
        aperture = float((layout.amax(0) - layout.amin(0)).norm()) * carrier
        width = np.degrees(2 * np.pi / max(aperture, 1.0))
        squint = np.degrees(edge / carrier)
        values = where[over] + fraction * (span_deg or min(max(12 * width, 5 * squint), 180)) / 2
    probes = user_position(*(values if name == over else fixed for name, fixed in where.items()))
    probes = probes if problem.turn is None else probes @ rotation(problem.turn)
    empty_space = LineOfSight(scenario, probes[:, None])
    empty_space.coupling = None
    frequencies, subcarriers = _band(problem, _BEAM_FREQUENCIES)
    phases = placement.phases_or_aimed()[:1]
    if problem.beams.delays_m is not None:
        empty_space.beams = TunedDelayBeams(problem.beams.delays_m[:1])
    powers = [
        empty_space.powers(layout, phases, subcarriers._replace(offsets=one))[0].flatten()
        for one in subcarriers.offsets.split(1)
    ]
    gains, label = torch.stack(powers).sqrt(), "gain (dB relative to M)"
    if edge:
        mesh = _draw_db(ax, values, frequencies, gains, "magma")
        mesh.set_clim(_FLOOR_DB, 0)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(ylabel="frequency (GHz)")
    else:
        ax.plot(values, 20 * gains[0].clamp_min(1e-30).log10())
        ax.set(ylabel=label, ylim=(_FLOOR_DB, 1))
    ax.axvline(where[over], color="c", linestyle="--", linewidth=1, label="user")
    unit, scale = ("m", "log") if over == "distance" else ("degrees", "linear")
    ax.set(xlabel=f"{over} ({unit})", xscale=scale)
    ax.legend(loc="upper right", fontsize=8)
    return ax


def _draw_curves(
    ax: "Axes",
    scenario: Scenario,
    layouts: Placed | Mapping[str, Placed],
    curve_of: Callable[[Problem, Powers], Tensor],
    label: str,
) -> "Axes":
    frequencies, subcarriers = _band(
        problem_of(standing_still(checked(scenario))), _MOST_FREQUENCIES
    )
    curves = {}
    for name, placed in _named(layouts).items():
        # A result brings its own beams, so that true time delay can stand beside the others.
        own = placed.scenario.beams if isinstance(placed, Result) else None
        problem, layout, phases = _one_layout(
            scenario.replace(beams=own) if own else scenario, placed
        )
        curves[name] = curve_of(problem, problem.powers(layout, phases(), subcarriers))
    if frequencies[0] == frequencies[-1]:
        colours = [line_style(number)["color"] for number in range(len(curves))]
        bars = ax.barh(list(curves), [float(curve[0]) for curve in curves.values()], color=colours)
        ax.bar_label(bars, fmt="%.3g", padding=2)
        ax.set(xlabel=f"{label} at {frequencies[0]:g} GHz", xmargin=0.15)
        ax.invert_yaxis()
        return ax
    for number, (name, curve) in enumerate(curves.items()):
        ax.plot(frequencies, curve, label=name, **line_style(number))
    top = max([1.0, *(float(curve.max()) for curve in curves.values())])
    ax.set(xlabel="frequency (GHz)", ylabel=label, ylim=(0, 1.05 * top), xmargin=0)
    ax.locator_params("x", nbins=6)
    ax.grid(alpha=0.3)
    if isinstance(layouts, Mapping):
        legend_above(ax)
    return ax


def _named(layouts: Placed | Mapping[str, Placed]) -> Mapping[str, Placed]:
    return layouts if isinstance(layouts, Mapping) else {"": layouts}


def _one_layout(scenario: Scenario, placed: Placed, stood: TensorLike | None = None) -> Placement:
    if not isinstance(placed, Result | Layout | Solutions):
        placed = as_positions(placed).detach().to("cpu", torch.float64)
    placement = place(standing_still(checked(scenario)), placed, user_positions_m=stood)
    if (shape := tuple(placement.positions.shape))[:-2]:
        raise InputError(f"a picture shows one layout; got shape {shape}")
    return placement


def _of_user(scenario: Scenario, user: int) -> Scenario:
    """With beams that take no phase shifts, since a layout holds those for all users."""
    scenario = standing_still(checked(scenario))
    users = scenario.with_paths().users
    if user not in range(len(users)):
        raise InputError(f"user must be from 0 to {len(users) - 1}, not {user!r}")
    return scenario.replace(users=[users[user]], room=None, fading=None, beams={"kind": "digital"})


def _view(problem: Problem, layout: Tensor, count: int) -> Tensor:
    """A grid (count, count, 2) round the reach and the antennas, with a row for each z."""
    region = problem.region
    if isinstance(problem, BothEnds):
        layout = torch.cat([layout, *problem.user_region.bounds(layout)])
    box = torch.tensor(hull(region), dtype=layout.dtype)
    low, high = torch.minimum(box[::2], layout.amin(0)), torch.maximum(box[1::2], layout.amax(0))
    margin = torch.maximum(0.06 * (high - low).max(), (0.5 * (high - low).max() - (high - low)) / 2)
    margin = margin.clamp_min(region.min_spacing_m)
    y, z = torch.from_numpy(np.linspace((low - margin).numpy(), (high + margin).numpy(), count)).T
    return torch.stack(torch.meshgrid(y, z, indexing="xy"), -1)


def _draw_db(ax: "Axes", x: Tensor, y: Tensor, fields: Tensor, colours: str) -> Any:
    levels = 20 * fields.abs().clamp_min(1e-30).log10()
    return ax.pcolormesh(x.numpy(), y.numpy(), levels.numpy(), cmap=colours, rasterized=True)


def _draw_antennas(ax: "Axes", problem: Problem, layout: Tensor, **style: Any) -> None:
    _draw_boxes(ax, problem.region, "reach", "solid")
    size = max(1.0, min(6.0, 20 / len(layout) ** 0.5))
    ax.plot(*(layout.T * 1e3), "o", markersize=size, label="antennas", **style)
    if isinstance(problem, BothEnds):
        _draw_boxes(ax, problem.user_region, "user's reach", "dashed")
        users = problem.user_positions.split(problem.each)
        for number, own in enumerate(users):
            name = f"user {number + 1}" if len(users) > 1 else "user's antennas"
            ax.plot(*(own.T * 1e3), "^", color=f"C{number % 8 + 2}", mec="k", label=name)
    ax.set(xlabel="y (mm)", ylabel="z (mm)", aspect="equal")
    legend_above(ax)


def _draw_boxes(ax: "Axes", region: Region, label: str, line: str) -> None:
    from matplotlib.collections import PolyCollection

    outlines = region.boxes_m.unique(dim=0)[:, [[0, 2], [1, 2], [1, 3], [0, 3]]] * 1e3
    boxes = list(outlines.numpy())
    ax.add_collection(PolyCollection(boxes, facecolors="none", edgecolors="0.35", linestyles=line))
    ax.plot([], [], color="0.35", linestyle=line, label=label)


def _band(problem: Problem, most: int) -> tuple[Tensor, Subcarriers]:
    """Up to `most` of the subcarriers, with their frequencies in GHz."""
    band = problem.scenario.band
    some = torch.linspace(0, band.subcarriers - 1, min(band.subcarriers, most)).round().long()
    subcarriers = Subcarriers(band.centre_hz, problem.subcarriers.offsets[some])
    return torch.from_numpy(band.frequencies_hz / 1e9)[some], subcarriers
