"""Pictures of a scan, of its map, and of the checks of `follow`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nfma_calibration.fitting.habit_checks import on_live_tones
from nfma_calibration.fitting.mapping import RoomMap
from nfma_calibration.scans import Scan
from nfma_calibration.scans.checks import Check
from nfma_calibration.scans.habits import LIMITS
from nfma_calibration.scans.value import band_text
from nfma_calibration.waves import Complexes, Floats, Indices, middle
from nfma_core.errors import InputError
from nfma_core.figures import axes_or_new, legend_above
from nfma_core.scenario import LIGHT_SPEED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RANGE_DB = 40
_PHASE = "phase (degrees)"
_UNCERTAINTY = {"cmap": "magma_r", "vmin": -_RANGE_DB, "vmax": 0}
_JITTER = 0.05  # of a grid's pitch
_PIXELS_PER_WAVELENGTH, _FEWEST_PIXELS, _MOST_PIXELS = 4, 100, 500


def plot_scan(
    scan: Scan, *, frequency_hz: float | None = None, axes: "Sequence[Axes] | None" = None
) -> "tuple[Axes, Axes]":
    """Draw a scan's amplitude and phase over its sites.

    Args:
        scan: The measurements.
        frequency_hz: Show the frequency nearest to this, in Hz. By default, the middle one.
        axes: A pair of matplotlib axes. By default, new ones.

    Returns:
        The axes of the amplitude and of the phase.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> amplitude, phase = rf.plot_scan(scan)
        >>> amplitude.figure.savefig("scan.png")
    """
    scan = on_live_tones(scan)
    column = _column(scan, frequency_hz)
    pair = _axes(axes, 2, "a pair: one for the amplitude and one for the phase")
    values = scan.transmission[:, column]
    title = f"{scan.frequencies_hz[column] / 1e9:.5g} GHz" + " (simulated)" * scan.simulated
    for ax, (label, shown, style) in zip(pair, _panels(values, values), strict=True):
        doubt = "; phases do not repeat" * (label == _PHASE and scan.repeats in LIMITS)
        _finish(ax, _draw(ax, scan.positions_m * 1e3, shown, style), label, title + doubt, scan)
    return pair[0], pair[1]


def plot_map(
    room: RoomMap,
    scan: Scan,
    *,
    user: int = 0,
    frequency_hz: float | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, ...]":
    """Draw a scan as `plot_scan` does, and then the amplitude and phase that its map predicts.

    A fifth panel shows the map's uncertainty, and the sites.

    Args:
        room: The map.
        scan: One of the scans that it was fitted to.
        user: That scan's number in the map, from 0.
        frequency_hz: Show the frequency nearest to this, in Hz. By default, the middle one.
        axes: Four matplotlib axes, or five with the uncertainty. By default, five new ones.

    Returns:
        The axes of the scan's amplitude and phase, then of the map's.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> axes = rf.plot_map(rf.map_room(scan), scan)
        >>> axes[0].figure.savefig("map.png")
    """
    count = 5 if axes is None or np.shape(np.array(axes, dtype=object)) == (5,) else 4
    panels = _axes(axes, count, "four: the scan's amplitude and phase, then the map's; or five")
    if room._live_hz is not None:  # scans that were mapped together lose each other's dead tones
        lost = np.abs(scan.frequencies_hz[:, None] / room._live_hz - 1).min(1) > 1e-7
        scan = on_live_tones(scan, lost & ~lost.all())
    plot_scan(scan, frequency_hz=frequency_hz, axes=panels[:2])
    column = _column(scan, frequency_hz)
    boxes = room.scenario.array.reach_m[: scan.antennas.max() + 1]
    step = LIGHT_SPEED / scan.frequencies_hz[column] / _PIXELS_PER_WAVELENGTH
    meshes = []
    for antenna, box in enumerate(boxes):
        ends = box.reshape(2, 2)
        counts = np.clip(np.ceil(np.ptp(ends, axis=1) / step), _FEWEST_PIXELS, _MOST_PIXELS)
        lines = (
            np.linspace(end[0], end[1], int(n) if np.ptp(end) else 1)
            for end, n in zip(ends, counts, strict=True)
        )
        sites = np.stack(np.meshgrid(*lines), -1).reshape(-1, 2)
        owners = np.full(len(sites), antenna)
        meshes.append((sites, room._predict(sites, owners, user, np.s_[column : column + 1])[:, 0]))
    failure = "" if room.predicts else "; does not predict"
    title = f"map, held-out error {room.error_db[user]:.1f} dB{failure}"
    for index, ax in enumerate(panels[2:4]):
        for sites, values in meshes:
            label, shown, style = _panels(values, scan.transmission[:, column])[index]
            drawn = _draw(ax, sites * 1e3, shown, style, outlined=False)
        _finish(ax, drawn, label, title, scan)
    for ax in panels[4:]:
        for sites, _ in meshes:
            shown = room.uncertainty_db(sites, user=user)
            drawn = _draw(ax, sites * 1e3, shown, _UNCERTAINTY, outlined=False)
        ax.plot(*scan.positions_m.T * 1e3, ".", color="tab:blue", markersize=2)
        _finish(ax, drawn, "expected error (dB)", "uncertainty of the map, and the sites", scan)
    return tuple(panels[:4])


def plot_checks(checks: Iterable[Check], *, ax: "Axes | None" = None) -> "Axes":
    """Draw the level over time, beside that of antennas which were left standing.

    Args:
        checks: The `check` of each report of `follow`.
        ax: Matplotlib axes. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import nfma_calibration as rf
        >>> levels = {"found_db": -6, "level_db": 2, "standing_db": -3}
        >>> ax = rf.plot_checks([rf.Check(time_s=30, action="moved", sweeps=31, **levels)])
        >>> ax.figure.savefig("follow.png")
    """
    checks = list(checks)
    if not checks or not all(isinstance(check, Check) for check in checks):
        raise InputError("there is no check to draw; give the `check` of each report of follow")
    ax, minutes = axes_or_new(ax), np.array([check.time_s for check in checks]) / 60
    found, left, standing = np.array(
        [(check.found_db, check.level_db, check.standing_db) for check in checks], float
    ).T
    ax.plot(minutes, left, ".-", color="C0", label="following")
    ax.vlines(minutes, found, left, "C0", ":", linewidth=1, label="from the level found")
    ax.plot(minutes, standing, ".--", color="C1", label="left standing, new phases")
    for action, marker in (("moved", "^"), ("waited", "x"), ("lasting", "s")):
        if any(rows := [check.action == action for check in checks]):
            ax.plot(minutes[rows], left[rows], marker, color="k", fillstyle="none", label=action)
    ax.set(xlabel="time (min)", ylabel="worst level over the band (dB)")
    ax.grid(alpha=0.3)
    legend_above(ax)
    return ax


def _column(scan: Scan, frequency_hz: float | None) -> int:
    frequencies = scan.frequencies_hz
    wanted = middle(frequencies) if frequency_hz is None else frequency_hz
    if not frequencies[0] * (1 - 1e-6) <= wanted <= frequencies[-1] * (1 + 1e-6):
        raise InputError(f"the scan has {band_text(frequencies)}, not {wanted / 1e9:g} GHz")
    return int(np.abs(frequencies - wanted).argmin())


def _axes(axes: "Sequence[Axes] | None", count: int, wanted: str) -> "Sequence[Axes]":
    if axes is None:
        import matplotlib.pyplot as plt

        rows = (count + 1) // 2
        figure = plt.figure(figsize=(11.2, 4.4 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, 2, number + 1) for number in range(count)]
    if np.shape(np.array(axes, dtype=object)) != (count,):
        raise InputError(f"axes must be {wanted}")
    return axes


def _panels(values: Complexes, scale: Complexes) -> list[tuple[str, Floats, dict[str, Any]]]:
    """The label, the numbers and the style of each panel, with colours that suit `scale`."""
    levels, known = (20 * np.log10(np.maximum(np.abs(part), 1e-30)) for part in (values, scale))
    floor = min(max(known.min(), known.max() - _RANGE_DB), known.max() - 1)
    # Both maps grow steadily lighter; a cyclic one would give two phases the same grey.
    return [
        ("amplitude (dB)", levels, {"cmap": "viridis", "vmin": floor, "vmax": known.max()}),
        (_PHASE, np.degrees(np.angle(values)), {"cmap": "cividis", "vmin": -180, "vmax": 180}),
    ]


def _finish(ax: "Axes", drawn: Any, label: str, title: str, scan: Scan) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, label=label)
    if label == _PHASE:
        bar.set_ticks(range(-180, 181, 90))
    ax.set(xlabel="y (mm)", ylabel="z (mm)", title=title)
    ax.set_aspect("equal", "box" if np.ptp(scan.positions_m, axis=0).all() else "datalim")


def _draw(
    ax: "Axes", sites: Floats, shown: Floats, style: dict[str, Any], *, outlined: bool = True
) -> Any:
    """Cells for a full grid, and dots for other sites."""
    (y, columns), (z, rows) = map(_lines, sites.T)
    if min(len(y), len(z)) > 1 and len(set(zip(rows, columns, strict=True))) == len(y) * len(z):
        cells = np.empty((len(z), len(y)))
        cells[rows, columns] = shown
        return ax.pcolormesh(y, z, cells, shading="nearest", rasterized=True, **style)
    if not outlined:
        return ax.scatter(sites[:, 0], sites[:, 1], 150, shown, marker="|", **style)
    size = min(120, 20_000 / len(sites))
    return ax.scatter(
        sites[:, 0], sites[:, 1], size, shown, edgecolors="0.3", linewidths=0.4, **style
    )


def _lines(coordinates: Floats) -> tuple[Floats, Indices]:
    """A grid's lines along one axis, and each site's line. An encoder reads a little off them."""
    order = np.argsort(coordinates)
    gaps = np.diff(coordinates[order])
    numbers = np.empty(len(order), np.intp)
    numbers[order] = np.append(0, np.cumsum(gaps > _JITTER * gaps.max(initial=0)))
    lines = np.bincount(numbers, coordinates) / np.bincount(numbers)
    if np.abs(coordinates - lines[numbers]).max() > _JITTER * gaps.max(initial=0):
        return np.unique(coordinates.round(3), return_inverse=True)  # uneven, and not noisy
    return lines, numbers
