"""What holds for every solver in every kind of region."""

from functools import partial

import numpy as np
import pytest
import torch

import nfma_torch as nt
from solver_support import ARRAYS, breach, scenario_of, square, worst_gain

SOLVERS = {
    "auto": nt.optimize,
    "sgda": partial(nt.sgda, max_sweeps=2, inner_steps=5),
    "sv": partial(nt.sv, max_sweeps=2),
    "pso": partial(nt.pso, particles=12, iterations=15),
    "dnppso": partial(nt.dnppso, particles=12, iterations=15),
}
pytestmark = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_result_is_feasible_true_and_bounded(solve, array):
    scenario, fractions = scenario_of(array, users=[(30, 45, 1.5)]), []
    result = solve(scenario, progress=fractions.append)
    assert breach(scenario, result.positions_m) <= 1e-9
    assert result.objective == pytest.approx(worst_gain(scenario, result.positions_m.numpy()))
    start = nt.Region.from_scenario(scenario).grid().numpy()
    assert worst_gain(scenario, result.positions_m.numpy()) >= worst_gain(scenario, start) - 1e-12
    assert result.objective == result.history[-1] <= result.upper_bound
    assert (fractions, fractions[-1]) == (sorted(fractions), 1)


def test_a_poor_start_is_improved(solve):
    scenario = scenario_of(ARRAYS["cells"], users=[(30, 45, 1.5)])
    start = nt.Region.from_scenario(scenario).grid()
    found = solve(scenario, start=start).positions_m
    assert worst_gain(scenario, found.numpy()) > worst_gain(scenario, start.numpy()) + 0.1


def test_seed_decides_the_result_and_global_state_is_untouched(solve):
    scenario, state = scenario_of(ARRAYS["close rails"]), torch.get_rng_state()
    with torch.inference_mode():
        first = solve(scenario, seed=5)
    assert torch.equal(first.positions_m, solve(scenario, seed=5).positions_m)
    assert torch.equal(state, torch.get_rng_state())


def test_a_start_is_used_but_not_changed(solve):
    scenario = scenario_of(ARRAYS["square"], model="fresnel")
    start = nt.Region.from_scenario(scenario).sample(1)[0]
    before = start.clone()
    result = solve(scenario, start=start)
    assert torch.equal(start, before)
    assert result.history[0] == pytest.approx(worst_gain(scenario, start.numpy()))


def test_a_single_frequency_is_at_full_gain(solve):
    band = nt.Band(start_hz=60e9, stop_hz=60e9, subcarriers=1)
    assert solve(scenario_of(ARRAYS["rails"]).replace(band=band)).objective == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": np.zeros((4, 2))}, "breaks the reach or the spacing"),
        ({"start": np.zeros((5, 2))}, "5 antennas"),
        ({"start": np.full((4, 2), np.nan)}, "finite"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(solve, options, message):
    with pytest.raises(nt.InputError, match=message):
        solve(scenario_of(square(4)), **options)
