"""The pictures of a page. The functions named `_draw_...` run in the drawing process."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from nfma_cli.report.page import Page
from nfma_cli.scores import RIVALS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nfma_calibration import Check, Instrument, RunReport, Scan
    from nfma_calibration.running.placement import Placement
    from nfma_calibration.scans.drift import Point
    from nfma_calibration.scans.journal import Header
    from nfma_torch import Layout, Result, Scenario

_NO_SIGNAL = 1e-30


def show_result(page: Page, result: "Result", rivals: Mapping[str, "Result"]) -> None:
    from nfma_torch.plots import plot_gain, plot_rate

    scenario, page.layout = result.scenario, result.to_layout()
    show_field(page, scenario, page.layout)
    layouts = {"this layout": result} | {RIVALS[name]: rival for name, rival in rivals.items()}
    plot = plot_gain if scenario.objective.kind == "min-gain" else plot_rate
    caption = "Over the band" + ", at one place of the users" * (result.outcomes is not None)
    page.pictures.show("rivals", "band", f"{caption}.", lambda ax: plot(scenario, layouts, ax=ax))


def show_field(page: Page, scenario: "Scenario", layout: "Layout") -> None:
    from nfma_torch.plots import plot_field, plot_layout

    plot, what = plot_layout, "the contours of equal path length to the first user"
    if scenario.has_paths:
        plot, what = plot_field, "the first user's field"
    caption = f"The antennas on {what}."
    page.pictures.show("field", "antennas", caption, lambda ax: plot(scenario, layout, ax=ax))


def show_placed(page: Page, report: "RunReport") -> None:
    layout, kept = report.layout, report._placement
    page.layout = layout
    if kept and kept.model:
        caption = "The antennas on the field that the map predicts."
        page.pictures.show("field", "antennas", caption, partial(_draw_map, kept, layout))
    elif report.location and layout.scenario:
        show_field(page, layout.scenario, layout)


def show_scan(page: Page, scan: "Scan") -> None:
    for panel, name in enumerate(("amplitude", "phase")):
        caption = f"The measured {name}" + ", less the drift" * (scan.drift_deg is not None)
        page.pictures.show(
            "field", f"sites {name}", f"{caption}.", partial(_draw_scan, scan, panel)
        )


def show_checks(page: Page, checks: Sequence["Check"]) -> None:
    from nfma_calibration import plot_checks

    so_far = list(checks)
    page.pictures.show(
        "time", "checks", "The array's level at each check.", lambda ax: plot_checks(so_far, ax=ax)
    )


@contextmanager
def showing_sweeps(page: Page, instrument: "Instrument") -> Iterator[None]:
    """Show each sweep as it comes. Only a few numbers of it are kept, so that this costs no time.

    If the page has a layout by the end, that is drawn on the sites.
    """
    import numpy as np

    from nfma_calibration.running.scanner import watching

    sweeps, began, tones = array("d"), instrument.now(), list[float]()

    def show() -> None:
        sites = partial(_draw_sites, sweeps, tones[0], page.simulated, page.layout)
        caption = "The amplitude at the sites so far."
        if page.layout:
            caption = "The run's layout, on the amplitude that the run measured."
        page.pictures.show("field", "sites amplitude", caption, sites)
        caption = "Each sweep's mean level. That of a reference site should stay as it is."
        page.pictures.show("time", "sweeps", caption, partial(_draw_levels, sweeps))

    def add(header: "Header", point: "Point") -> None:
        band = header.frequencies_hz
        if not tones:
            live = np.setdiff1d(band, header.dead_hz or ())
            tones.append(float(live[len(live) // 2]))
        sizes, column = (
            np.abs(point.trace),
            min(int(np.searchsorted(band, tones[0])), len(band) - 1),
        )
        minutes, power = (instrument.now() - began) / 60, float(sizes @ sizes) / len(sizes)
        sweeps.extend([*point.commanded_m, sizes[column], minutes, power, point.stop is None])
        show()

    if not page.path:
        yield
        return
    page.begin()
    with watching(add):
        yield
    if tones:
        show()


def _columns(sweeps: "array[float]") -> Any:
    import numpy as np

    return np.reshape(sweeps, (-1, 6)).T


def _draw_sites(
    sweeps: "array[float]", hertz: float, simulated: bool, layout: "Layout | None", ax: "Axes"
) -> None:
    import numpy as np

    from nfma_calibration import Scan
    from nfma_core.figures import legend_above

    y, z, sizes, *_ = _columns(sweeps)
    sizes = np.maximum(sizes, _NO_SIGNAL)[:, None]
    _draw_scan(Scan([hertz], np.c_[y, z], sizes, simulated=simulated), 0, ax)
    if layout:
        ax.plot(*np.transpose(layout.positions_m) * 1e3, "o", c="C1", mec="k", label="antennas")
        ax.set_title(ax.get_title(), pad=24)
        legend_above(ax)


def _draw_scan(scan: "Scan", panel: int, ax: "Axes") -> None:
    """One of the two panels, since a phone shows them one above the other."""
    from nfma_calibration import plot_scan
    from nfma_core.figures import new_figure

    axes = new_figure()[1]
    axes.insert(panel, ax)
    plot_scan(scan, axes=axes)


def _draw_levels(sweeps: "array[float]", ax: "Axes") -> None:
    import numpy as np

    from nfma_core.figures import legend_above

    y, z, _, minutes, powers, is_reference = _columns(sweeps)
    levels, at_reference = 10 * np.log10(np.maximum(powers, _NO_SIGNAL)), is_reference > 0
    ax.plot(minutes[~at_reference], levels[~at_reference], ".", label="sites")
    # Each antenna has its own, and so has the tour that proves a layout.
    for number, site in enumerate(np.unique((y + 1j * z)[at_reference])):
        visits = at_reference & (y + 1j * z == site)
        label = None if number else "reference sites"
        ax.plot(minutes[visits], levels[visits], "s--", c="C1", label=label)
    ax.set(xlabel="time (min)", ylabel="level (dB)")
    ax.grid(alpha=0.3)
    legend_above(ax)


def _draw_map(kept: "Placement", layout: "Layout", ax: "Axes") -> None:
    from nfma_torch.plots import plot_field

    assert kept.model
    plot_field(kept.model.scenario(kept.job.task), layout.positions_m, ax=ax)
