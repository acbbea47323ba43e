import itertools
import warnings

import numpy as np
import pytest

import nfma_torch as nt
from solver_support import boxes, breach, random_user, scenario_of, square, worst_gain

MODELS = ["exact", "fresnel", "far-field"]


def random_boxes(rng, count):
    middles, halves = rng.uniform(-0.25, 0.25, (count, 2)), rng.uniform(0, 0.05, (count, 2))
    halves[:, 1] *= rng.integers(0, 2)
    return np.stack([middles - halves, middles + halves], -1).reshape(count, 4)


@pytest.mark.parametrize(("count", "points"), [(2, 15), (3, 6)])
@pytest.mark.full_search
def test_bound_and_auto_against_brute_force(count, points):
    rng, slack = np.random.default_rng(count), []
    for trial in range(9):
        reach = random_boxes(rng, count)
        scenario = scenario_of(boxes(reach, 0.002), [random_user(rng)], MODELS[trial % 3], 9)
        sites = [
            np.unique(
                list(itertools.product(np.linspace(*b[:2], points), np.linspace(*b[2:], points))),
                axis=0,
            )
            for b in reach
        ]
        layouts = np.array(list(itertools.product(*sites)))
        best = worst_gain(scenario, layouts[breach(scenario, layouts) <= 0]).max()
        result = nt.optimize(scenario)
        assert best * (1 - 2e-4) <= result.objective
        assert max(best, result.objective) <= nt.upper_bound(scenario)
        slack.append(nt.upper_bound(scenario) - result.objective)
    assert np.median(slack) < 0.02


def test_packing_bound_against_brute_force_for_three_wide_antennas():
    sites = list(itertools.product(np.linspace(-0.05, 0.05, 11), repeat=2))
    layouts = np.array(list(itertools.combinations(sites, 3)))
    for user in [(30, 45, 10), (90, 90, 1), (5, 80, 0.3)]:
        scenario = scenario_of(square(3, 0.1, 0.08), [user], subcarriers=3)
        best = worst_gain(scenario, layouts[breach(scenario, layouts) <= 0]).max()
        assert best <= nt.upper_bound(scenario)


def test_crowded_squares_do_not_beat_the_packing_bound():
    rng, tight = np.random.default_rng(0), 0
    for trial in range(24):
        spacing = rng.uniform(0.002, 0.012)
        array = square(int(rng.integers(300, 700)), spacing * rng.uniform(28, 50), spacing)
        scenario = scenario_of(array, [random_user(rng)], MODELS[trial % 3], 5)
        with warnings.catch_warnings(action="ignore", category=nt.NfmaWarning):
            layout = nt.OptimalLayout(scenario)(nt.scenario_users(scenario)[0]).numpy()
        if trial % 8 == 0:  # a search tries the bound harder, but takes longer
            layout = nt.optimize(scenario).positions_m.numpy()
        bound = nt.upper_bound(scenario)
        reached = worst_gain(scenario, layout)
        assert breach(scenario, layout) <= 1e-9
        assert reached <= bound
        tight += 1 - bound > (1 - reached) / 2
    assert tight >= 12


@pytest.mark.parametrize("snr_db", [None, 15])
def test_several_users_and_cables_do_not_beat_the_bound(snr_db):
    rng = np.random.default_rng(4)
    for subcarriers in (2, 8, 9):
        array = boxes(random_boxes(rng, 5), 0.002, cable_delays_s=rng.uniform(0, 3e-10, 5))
        scenario = scenario_of(
            array, [random_user(rng), random_user(rng)], "exact", subcarriers, snr_db
        )
        ceiling = 1 if snr_db is None else np.log2(1 + 10 ** (snr_db / 10))
        assert nt.optimize(scenario).objective <= nt.upper_bound(scenario) < ceiling


@pytest.mark.parametrize("snr_db", [None, 15])
def test_antennas_that_cannot_move_meet_the_bound(snr_db):
    points = np.array([[0.0, 0.0], [0.03, 0.01], [-0.02, 0.05]])
    array = boxes(points.repeat(2, 1), cable_delays_s=[0, 1e-10, 2e-10])
    scenario = scenario_of(array, subcarriers=9, snr_db=snr_db)
    assert nt.upper_bound(scenario) == pytest.approx(float(nt.evaluate(scenario, points)), rel=5e-5)


def test_the_packing_bound_holds_where_fresnel_is_far_from_a_sphere():
    # Fresnel paths are flat round y = 0.42, where a spherical wave's are steep.
    scenario = scenario_of(boxes([(0.32, 0.52, -0.1, 0.1)] * 300, 0.01), [(45, 90, 0.3)], "fresnel")
    layout = nt.Region.from_scenario(scenario).grid().numpy()
    assert worst_gain(scenario, layout) <= nt.upper_bound(scenario)
