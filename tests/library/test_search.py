"""What the one search takes, when it stops, and what it refuses."""

import math

import pytest
import torch

import nfma_torch as nt
from drawn_rooms import delivered, room_of
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.model.problem import Problem
from nfma_torch.search import search
from solver_support import square

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")
AHEAD = nt.User(azimuth_deg=10, elevation_deg=90, distance_m=50)


def narrowband(antennas, users=1, subcarriers=1, **more):
    band = nt.Band(start_hz=3e9, stop_hz=3e9 + 1e6 * (subcarriers - 1), subcarriers=subcarriers)
    array = square(antennas, max(0.4, 0.07 * antennas**0.5), 0.05)
    return nt.Scenario(band=band, array=array, users=[AHEAD] * users, **more)


def sum_rate(snr_db):
    return {
        "beams": nt.Beams(kind="digital"),
        "objective": nt.Objective(kind="sum-rate", snr_db=snr_db),
    }


@pytest.mark.full_search
def test_an_objective_that_takes_batches_gets_them_and_matches_the_built_in_one():
    scenario = narrowband(4, users=4, fading=nt.Fading(paths=6), **sum_rate(15))
    paths, noise, sizes = nt.Paths.from_scenario(scenario), 10**-1.5, []

    def by_hand(layouts):
        sizes.append(len(layouts))
        rows = nt.response(layouts[:, None], paths, 3e9)[:, :, 0] / 2
        weights = rows.mH @ torch.linalg.inv(rows @ rows.mH + noise * torch.eye(4))
        powers = (rows @ (weights / weights.norm(dim=1, keepdim=True))).abs().square()
        own = powers.diagonal(dim1=1, dim2=2)
        return (1 + own / (powers.sum(-1) - own + noise)).log2().sum(-1)

    result = nt.optimize(scenario, objective=by_hand)
    assert result.objective == pytest.approx(float(nt.evaluate(scenario, result)))
    assert result.objective >= 0.995 * nt.optimize(scenario).objective
    assert sum(sizes) > 20 * len(sizes)


@pytest.mark.full_search
def test_an_easy_problem_ends_soon_after_its_last_gain():
    steps = []
    result = nt.optimize(narrowband(16, fading=nt.Fading(paths=6)), progress=steps.append)
    assert (result.stop_reason, len(steps) < 16) == ("stopped gaining", True)


@pytest.mark.full_search
def test_generations_improve_on_the_starts(monkeypatch):
    room, found = room_of(square(8, 0.5, 0.026), users=3, paths=12, snr_db=20), []
    for most in (1, 1000):
        monkeypatch.setattr("nfma_torch.search.budget._MOST_GENERATIONS", most)
        found.append(delivered(room, nt.optimize(room, effort=0.2)))
    assert found[1] > 1.01 * found[0]


@pytest.mark.full_search
def test_runs_are_repeated_after_a_long_climb_alone(monkeypatch):
    room, runs, evolve = room_of(square(8, 0.5, 0.026), paths=25), [], search.evolve
    monkeypatch.setattr(search, "evolve", lambda *given: runs.append(1) or evolve(*given))
    steps, once = [], nt.optimize(room, effort=0.1)
    assert len(runs) == 1
    monkeypatch.setattr(search, "_RUGGED_CLIMB", 1e-9)
    again = nt.optimize(room, effort=0.1, progress=steps.append)
    assert (len(runs), steps) == (3, sorted(steps))
    assert again.objective > 0.999 * once.objective


def test_a_seed_repeats():
    scenario = narrowband(4, users=2, fading=nt.Fading(paths=4), **sum_rate(10))
    first, again, other = (nt.optimize(scenario, seed=s, effort=0.1).positions_m for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_identical_users_without_noise_share_one_beam_and_nothing_is_nan():
    scenario = narrowband(4, users=4, **sum_rate(200))
    with pytest.warns(nt.NfmaWarning, match="regularised as for 117 dB"):
        result = nt.optimize(scenario, effort=0.1)
    # Each hears the three other beams as strongly as its own.
    assert result.objective == pytest.approx(4 * math.log2(1 + 1 / 3))
    for dtype in (torch.float32, torch.float64):
        at = result.positions_m.to(dtype, copy=True).requires_grad_()
        value = nt.evaluate(scenario, at)
        assert value.item() == pytest.approx(result.objective, rel=1e-4)
        assert torch.autograd.grad(value, at)[0].isfinite().all()


RATE = nt.Objective(kind="min-rate", snr_db=10)
TOO_LARGE = {
    "line of sight": narrowband(4, 256, 33, objective=RATE),
    "analog": narrowband(4, 256, 33, objective=RATE, fading=nt.Fading(paths=2)),
    "digital": narrowband(4, 256, 33, fading=nt.Fading(paths=2), **sum_rate(10)),
    "antennas": narrowband(5000, fading=nt.Fading(paths=2)),
}


@pytest.mark.parametrize("solve", [nt.optimize, nt.pso, nt.baselines])
@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_problem_past_the_limit_is_refused_before_any_work(name, solve, monkeypatch):
    for worker, method in [(Problem, "value"), (LineOfSight, "value"), (nt.Region, "project")]:
        monkeypatch.setattr(worker, method, lambda *_: pytest.fail("it began to work"))
    with pytest.raises(nt.InputError, match="at most 4096 antennas"):
        solve(TOO_LARGE[name])
