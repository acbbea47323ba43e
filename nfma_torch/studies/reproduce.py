"""The paper's Figs. 2 to 4, computed afresh in its own setting and distance model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from torch import Tensor

from nfma_core.figures import legend_above, line_style, new_figure, save_figure
from nfma_core.scenario import Channel, Scenario
from nfma_core.tables import write_table
from nfma_core.text import FilePath, make_folder
from nfma_torch.arguments import check_counts
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.model.physics import gain
from nfma_torch.model.problem import scenario_users
from nfma_torch.plots import plot_gain
from nfma_torch.solvers.dispatch import optimize
from nfma_torch.solvers.published.sgda import sgda
from nfma_torch.solvers.published.sv import sv
from nfma_torch.solvers.published.swarm import dnppso, pso
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZES = (16, 64)
_SOLVERS: dict[str, Callable[..., Result]] = {
    "sv": sv,
    "sgda": sgda,
    "pso": pso,
    "dnppso": dnppso,
    "auto": optimize,
}
_ABOVE_LEGEND_PT = 48  # a title must clear the three rows of its legend
_LABELS = {"sv": "Alg. 1 (sv)", "sgda": "Alg. 2 (sgda)", "pso": "PSO", "dnppso": "DNPPSO"}
_CUT_SHORT = {
    "sv": {"max_sweeps": 8},
    "sgda": {"max_sweeps": 2},
    "pso": {"iterations": 40},
    "dnppso": {"iterations": 40},
}
_TIMED_SWEEPS = 3


def reproduce(
    out: FilePath, *, quick: bool = False, seeds: int = 1, progress: Progress | None = None
) -> list[Path]:
    """Write each figure as PNG, PDF and CSV, from seed 0, and `runs.csv` with every seed.

    `quick` cuts the solvers short, and the figures say so. Returns the files.
    """
    check_counts(seeds=seeds)
    folder = _Folder(make_folder(out), "quick run: the solvers were cut short" if quick else "")
    runs = list(product(range(seeds), _SIZES, _SOLVERS))
    timings = list(product((64, 512) if quick else (64, 256, 1024, 2048, 4096), ("sv", "sgda")))
    results, seconds = {}, {}
    report = progress or (lambda fraction: None)
    for seed, size, method in runs:
        options = _CUT_SHORT.get(method, {}) if quick else {}
        results[seed, size, method] = _SOLVERS[method](_setting(size), seed=seed, **options)
        report(len(results) / (len(runs) + len(timings)))
    first = {(size, method): result for (seed, size, method), result in results.items() if not seed}
    files = [*_convergence(folder, first), *_gains(folder, first), _runs(folder, results)]
    for spacings, method in timings:
        seconds[method, spacings] = _seconds_per_sweep(
            method, spacings, 1 if quick else _TIMED_SWEEPS
        )
        report((len(results) + len(seconds)) / (len(runs) + len(timings)))
    return [*files, *_run_times(folder, seconds)]


@dataclass(frozen=True)
class _Folder:
    path: Path
    note: str

    def save(
        self, name: str, figure: "Figure", header: Sequence[str], rows: Sequence[Sequence[Any]]
    ) -> Iterator[Path]:
        if self.note:
            figure.supxlabel(self.note, fontsize=8)
        for suffix in (".png", ".pdf"):
            save_figure(figure, self.path / f"{name}{suffix}")
            yield self.path / f"{name}{suffix}"
        write_table(self.path / f"{name}.csv", header, rows)
        yield self.path / f"{name}.csv"


def _setting(antennas: int) -> Scenario:
    return Scenario.published(antennas).replace(channel=Channel(model="fresnel"))


def _gain_curve(scenario: Scenario, positions: Tensor) -> Tensor:
    user = scenario_users(scenario)[0]
    return gain(positions, user, scenario.band.frequencies_hz, model=scenario.channel.model)


def _convergence(folder: _Folder, results: dict[tuple[int, str], Result]) -> Iterator[Path]:
    figure, (ax,) = new_figure()
    rows: list[Sequence[Any]] = []
    for number, (size, method) in enumerate(product(_SIZES, ("sv", "sgda"))):
        history = results[size, method].history
        style = line_style(number, mark_all=True)
        ax.plot(history, label=f"{_LABELS[method]}, M = {size}", **style)
        rows += [(size, method, n, g, (size * g) ** 2) for n, g in enumerate(history)]
    ax.set(xlabel="sweeps (count)", ylabel="worst gain (fraction of M)", ylim=(0, 1.05))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    header = ("antennas", "method", "sweep", "worst_gain", "objective_of_p1")
    return folder.save("fig2", figure, header, rows)


def _gains(folder: _Folder, results: dict[tuple[int, str], Result]) -> Iterator[Path]:
    figure, axes = new_figure(columns=2, rows=2)
    rows: list[Sequence[Any]] = []
    for size, whole, close in zip(_SIZES, axes[:2], axes[2:], strict=True):
        scenario = _setting(size)
        layouts = {method: results[size, method].positions_m for method in _SOLVERS}
        layouts |= {f"fixed {name}": layout for name, layout in fixed_arrays(scenario).items()}
        for ax, lowest in ((whole, 0.0), (close, 0.98)):
            plot_gain(scenario, {_LABELS.get(n, n): layout for n, layout in layouts.items()}, ax=ax)
            ax.set_ylim(lowest, 1 + (1 - lowest) / 20)
            ax.set_title(f"M = {size}" + ", magnified" * bool(lowest), pad=_ABOVE_LEGEND_PT)
        for name, layout in layouts.items():
            curve = zip(scenario.band.frequencies_hz, _gain_curve(scenario, layout), strict=True)
            rows += [(size, name, float(hertz), float(value)) for hertz, value in curve]
    return folder.save("fig3", figure, ("antennas", "method", "frequency_hz", "gain"), rows)


def _runs(folder: _Folder, results: dict[tuple[int, int, str], Result]) -> Path:
    rows = []
    for (seed, size, method), result in results.items():
        own, slack = (
            _gain_curve(r.scenario, r.positions_m) for r in (result, results[seed, size, "sv"])
        )
        share = float((own >= slack - 1e-12).double().mean())
        rows.append(
            (
                size,
                method,
                seed,
                result.objective,
                len(result.history) - 1,
                share,
                result.solve_seconds,
            )
        )
    header = (
        "antennas",
        "method",
        "seed",
        "worst_gain",
        "iterations",
        "share_of_band_at_or_above_sv",
        "solve_seconds",
    )
    write_table(folder.path / "runs.csv", header, rows)
    return folder.path / "runs.csv"


def _seconds_per_sweep(method: str, spacings: int, sweeps: int) -> float:
    """From the end of the first antenna's turn, which compiles the problem, to that of the last."""
    scenario = _setting(_SIZES[0])
    scenario = scenario.replace(band=scenario.band.replace(subcarriers=spacings + 1))
    turns: list[float] = []
    _SOLVERS[method](scenario, max_sweeps=sweeps, progress=lambda _: turns.append(perf_counter()))
    del turns[-1]  # the solver's closing report
    return (turns[-1] - turns[0]) / (len(turns) - 1) * scenario.array.count


def _run_times(folder: _Folder, seconds: dict[tuple[str, int], float]) -> Iterator[Path]:
    figure, (ax,) = new_figure()
    for number, method in enumerate(("sv", "sgda")):
        points = [
            (spacings, taken) for (name, spacings), taken in seconds.items() if name == method
        ]
        style = line_style(number, mark_all=True)
        ax.plot(*zip(*points, strict=True), label=_LABELS[method], **style)
    ax.set(xlabel="L (subcarriers less one)", ylabel=f"time per sweep at M = {_SIZES[0]} (s)")
    ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
    legend_above(ax)
    rows = [(_SIZES[0], *key, taken) for key, taken in seconds.items()]
    return folder.save("fig4", figure, ("antennas", "method", "L", "seconds_per_sweep"), rows)
