"""The paper's Figs. 2 to 4, computed afresh in its own setting and distance model."""

from collections.abc import Callable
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

_Table = list[dict[str, Any]]


def reproduce(
    out: FilePath, *, quick: bool = False, seeds: int = 1, progress: Progress | None = None
) -> list[Path]:
    """Compute the paper's Figs. 2 to 4, in its own setting and with its Fresnel distances.

    Each figure is written as PNG, PDF and CSV, from seed 0. `runs.csv` holds every seed.

    Args:
        out: The folder to write to; it is made if need be.
        quick: Cuts the solvers short, from minutes to under one, and the figures say so.
        seeds: How many seeds each solver runs with, from 0 upwards.
        progress: Called with the fraction that is done.

    Returns:
        The files that were written.

    Example:
        >>> nt.reproduce("paper", quick=True)[0].name  # doctest: +SKIP
        'fig2.png'
    """
    check_counts(seeds=seeds)
    folder, sweeps = make_folder(out), 1 if quick else _TIMED_SWEEPS
    runs = list(product(range(seeds), _SIZES, _SOLVERS))
    timings = list(product((64, 512) if quick else (64, 256, 1024, 2048, 4096), ("sv", "sgda")))
    results, seconds = {}, {}
    report = progress or (lambda fraction: None)
    for seed, size, method in runs:
        options = _CUT_SHORT.get(method, {}) if quick else {}
        results[seed, size, method] = _SOLVERS[method](_setting(size), seed=seed, **options)
        report(len(results) / (len(runs) + len(timings)))
    first = {(size, method): result for (seed, size, method), result in results.items() if not seed}
    files = _save(folder / "fig2", *_convergence(first), quick)
    files += _save(folder / "fig3", *_gains(first), quick)
    files.append(_write(folder / "runs.csv", _runs(results)))
    for spacings, method in timings:
        seconds[method, spacings] = _seconds_per_sweep(method, spacings, sweeps)
        report((len(results) + len(seconds)) / (len(runs) + len(timings)))
    return files + _save(folder / "fig4", *_run_times(seconds), quick)


def _save(stem: Path, figure: "Figure", table: _Table, quick: bool) -> list[Path]:
    if quick:
        figure.supxlabel("quick run: the solvers were cut short", fontsize=8)
    pictures = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    for path in pictures:
        save_figure(figure, path)
    return [*pictures, _write(stem.with_suffix(".csv"), table)]


def _write(path: Path, table: _Table) -> Path:
    write_table(path, list(table[0]), [list(row.values()) for row in table])
    return path


def _setting(antennas: int) -> Scenario:
    return Scenario.published(antennas).replace(channel=Channel(model="fresnel"))


def _gain_curve(scenario: Scenario, positions: Tensor) -> Tensor:
    user = scenario_users(scenario)[0]
    return gain(positions, user, scenario.band.frequencies_hz, model=scenario.channel.model)


def _convergence(results: dict[tuple[int, str], Result]) -> tuple["Figure", _Table]:
    figure, (ax,) = new_figure()
    table = []
    for number, (size, method) in enumerate(product(_SIZES, ("sv", "sgda"))):
        history = results[size, method].history
        style = line_style(number, mark_all=True)
        ax.plot(history, label=f"{_LABELS[method]}, M = {size}", **style)
        for sweep, worst in enumerate(history):
            gains = {"worst_gain": worst, "objective_of_p1": (size * worst) ** 2}
            table.append({"antennas": size, "method": method, "sweep": sweep, **gains})
    ax.set(xlabel="sweeps (count)", ylabel="worst gain (fraction of M)", ylim=(0, 1.05))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return figure, table


def _gains(results: dict[tuple[int, str], Result]) -> tuple["Figure", _Table]:
    figure, axes = new_figure(columns=2, rows=2)
    table = []
    for size, whole, close in zip(_SIZES, axes[:2], axes[2:], strict=True):
        scenario = _setting(size)
        layouts = {method: results[size, method].positions_m for method in _SOLVERS}
        layouts |= {f"fixed {name}": layout for name, layout in fixed_arrays(scenario).items()}
        for ax, lowest in ((whole, 0.0), (close, 0.98)):
            plot_gain(scenario, {_LABELS.get(n, n): layout for n, layout in layouts.items()}, ax=ax)
            ax.set_ylim(lowest, 1 + (1 - lowest) / 20)
            ax.set_title(f"M = {size}" + ", magnified" * bool(lowest), pad=_ABOVE_LEGEND_PT)
        for name, layout in layouts.items():
            gains = _gain_curve(scenario, layout).tolist()
            for hertz, value in zip(scenario.band.frequencies_hz.tolist(), gains, strict=True):
                table += [{"antennas": size, "method": name, "frequency_hz": hertz, "gain": value}]
    return figure, table


def _runs(results: dict[tuple[int, int, str], Result]) -> _Table:
    curves = {run: _gain_curve(found.scenario, found.positions_m) for run, found in results.items()}
    return [
        {
            "antennas": size,
            "method": method,
            "seed": seed,
            "worst_gain": result.objective,
            "iterations": len(result.history) - 1,
            "share_of_band_at_or_above_sv": float(
                (curves[seed, size, method] >= curves[seed, size, "sv"] - 1e-12).double().mean()
            ),
            "solve_seconds": result.solve_seconds,
        }
        for (seed, size, method), result in results.items()
    ]


def _seconds_per_sweep(method: str, spacings: int, sweeps: int) -> float:
    """From the end of the first antenna's turn, which compiles the problem, to that of the last."""
    scenario = _setting(_SIZES[0])
    scenario = scenario.replace(band=scenario.band.replace(subcarriers=spacings + 1))
    turns: list[float] = []
    _SOLVERS[method](scenario, max_sweeps=sweeps, progress=lambda _: turns.append(perf_counter()))
    del turns[-1]  # the solver's closing report
    return (turns[-1] - turns[0]) / (len(turns) - 1) * scenario.array.count


def _run_times(seconds: dict[tuple[str, int], float]) -> tuple["Figure", _Table]:
    figure, (ax,) = new_figure()
    for number, method in enumerate(("sv", "sgda")):
        curve = {spacings: taken for (name, spacings), taken in seconds.items() if name == method}
        style = line_style(number, mark_all=True)
        ax.plot(list(curve), list(curve.values()), label=_LABELS[method], **style)
    ax.set(xlabel="L (subcarriers less one)", ylabel=f"time per sweep at M = {_SIZES[0]} (s)")
    ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
    legend_above(ax)
    return figure, [
        {"antennas": _SIZES[0], "method": method, "L": spacings, "seconds_per_sweep": taken}
        for (method, spacings), taken in seconds.items()
    ]
