"""The search in rooms, beside its peers in one run. Times are CPU times.

Usage: python benchmarks/rooms.py peers | others | metal | scaling | batch | score | objective
"""

import os
import sys
import warnings
from collections.abc import Callable
from statistics import mean, median
from time import process_time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import torch
from peers import best_within, cma_es, plain_multi_start, swarm
from room_cases import drawn_room, fading_draws, metal_room, room_cases

import nfma_torch as nt


def timed(work: Callable[..., object], *arguments: object, **options: object) -> tuple:
    began = process_time()
    return work(*arguments, **options), process_time() - began


def peers() -> None:
    """Five seeds of auto, a plain multi-start, and generic peers in ten times auto's time."""
    print("| case | auto | plain | pyswarms | CMA-ES |")
    print("|---" * 5 + "|")
    for name, scenario in room_cases().items():
        scenario = scenario.with_paths()
        runs = [timed(nt.optimize, scenario, seed=seed) for seed in range(5)]
        lowest, seconds = min(r.objective for r, _ in runs), median(taken for _, taken in runs)
        plain, taken = timed(plain_multi_start, scenario)
        row = [name, f"{lowest:.3f}, {seconds:.1f} s", f"{plain:.3f}, {taken / seconds:.1f}x"]
        if scenario.beam_kind == "analog":
            row += [f"{best_within(10 * seconds, peer, scenario):.3f}" for peer in (swarm, cma_es)]
        print("|", " | ".join(row), "|", flush=True)


def others() -> None:
    """Rooms that the search was not tuned on, against five times the effort and the plain peer."""
    ratios, leads = [], []
    for seed in range(100, 108):
        scenario = drawn_room(seed)
        found, more = (nt.optimize(scenario, effort=effort).objective for effort in (1, 5))
        ratios.append(found / more)
        leads.append(found / plain_multi_start(scenario))
    print(f"of effort 5: mean {mean(ratios):.4f}, lowest {min(ratios):.4f}")
    print(f"of the plain multi-start: mean {mean(leads):.3f}, lowest {min(leads):.3f}")


def metal(first: str = "10", count: str = "6") -> None:
    """Whether five seeds agree. Rooms below 10 were used to tune the search."""
    for room in range(int(first), int(first) + int(count)):
        runs = [timed(nt.optimize, metal_room(room), seed=seed) for seed in range(5)]
        low, *_, high = sorted(result.objective for result, _ in runs)
        seconds = median(taken for _, taken in runs)
        print(
            f"room {room}: {low:.4f} to {high:.4f}, {1 - low / high:.1%}, {seconds:.0f} s",
            flush=True,
        )


def scaling() -> None:
    """One evaluation with its gradient, and the same with ten times as much of one thing."""

    def seconds(paths: int, antennas: int, subcarriers: int) -> float:
        scenario = nt.Scenario.published(antennas)
        band = scenario.band.replace(subcarriers=subcarriers)
        room = scenario.replace(band=band, fading=nt.Fading(paths=paths, delay_spread_s=1e-8))
        room, phases = room.with_paths(), torch.zeros(antennas)
        at = nt.Region.from_scenario(room).grid().requires_grad_()
        return min(timed(lambda: nt.evaluate(room, at, phases).backward())[1] for _ in range(5))

    for base in ((100, 64, 257), (100, 400, 2000)):
        first = seconds(*base)
        larger = ([size * (10 if i == j else 1) for j, size in enumerate(base)] for i in range(3))
        ratios = ", ".join(f"{seconds(*sizes) / first:.1f}" for sizes in larger)
        print(
            f"paths, antennas, subcarriers {base}: {first * 1e3:.1f} ms; ten times each: {ratios}"
        )


def batch(count: int = 1000, compared: int = 40) -> None:
    """The draws for one point of a paper's curve in one call, against optimize on the first."""
    draws = fading_draws(count)
    found, seconds = timed(nt.solve_rooms, draws[0], nt.Paths.from_scenario(draws))
    alone, taken = timed(lambda: [nt.optimize(draw).objective for draw in draws[:compared]])
    print(
        f"{count} channels in {seconds:.1f} s, {taken / compared * count / seconds:.0f} times as "
        f"fast as a loop; the mean is {found.objective[:compared].mean() / mean(alone):.4f} of its"
    )


def score(count: int = 64) -> None:
    """A sum-rate loss and its gradient, in one call and in loops over the channels."""
    draws = [draw.with_paths() for draw in fading_draws(count)]
    paths, at = nt.Paths.from_scenario(draws), nt.Region.from_scenario(draws[0]).sample(count)
    at, each = at.requires_grad_(), list(paths)
    losses = {
        "one call": lambda: nt.evaluate(draws[0], at, paths=paths).sum(),
        "a loop over scenarios": lambda: sum(map(nt.evaluate, draws, at)),
        "a loop over paths": lambda: sum(
            nt.evaluate(draws[0], one, paths=own) for one, own in zip(at, each, strict=True)
        ),
    }
    seconds = {
        name: median(timed(lambda loss=loss: loss().backward())[1] for _ in range(9))
        for name, loss in losses.items()
    }
    for name, taken in seconds.items():
        print(f"{name}: {taken * 1e3:.1f} ms, {taken / seconds['one call']:.0f}x")


def objective(count: int = 100) -> None:
    """A sum rate that is written by hand for batches of layouts, against the built-in one."""
    ratios, times = [], []
    for draw in fading_draws(count):
        paths, noise = nt.Paths.from_scenario(draw), 10 ** (-draw.objective.snr_db / 10)

        def sum_rate(layouts: torch.Tensor, paths: nt.Paths = paths, noise: float = noise):
            rows = nt.response(layouts[:, None], paths, 3e9)[:, :, 0] / 2
            weights = rows.mH @ torch.linalg.inv(rows @ rows.mH + noise * torch.eye(4))
            powers = (rows @ (weights / weights.norm(dim=1, keepdim=True))).abs().square()
            own = powers.diagonal(dim1=1, dim2=2)
            return (1 + own / (powers.sum(-1) - own + noise)).log2().sum(-1)

        built_in, seconds = timed(nt.optimize, draw)
        own, taken = timed(nt.optimize, draw, objective=sum_rate)
        ratios.append(own.objective / built_in.objective)
        times.append(taken / seconds)
    print(
        f"of the built-in one: mean {mean(ratios):.4f}, lowest {min(ratios):.4f}, "
        f"{sum(ratio < 0.995 for ratio in ratios)} of {count} below 0.995; "
        f"in {median(times):.1f} times its time, at most {max(times):.1f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NfmaWarning)
    nt.optimize(drawn_room(1), effort=0.01)  # first calls are not timed
    benchmarks = peers, others, metal, scaling, batch, score, objective
    {one.__name__: one for one in benchmarks}[sys.argv[1]](*sys.argv[2:])
