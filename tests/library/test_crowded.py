"""One shared box in which no arc fits, so that the closed form may be a null."""

import itertools

import numpy as np
import pytest
import torch

import nfma_torch as nt
from nfma_torch.line_of_sight import sites
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.solvers import auto
from solver_support import C, boxes, breach, distances, scenario_of, square, user_point, worst_gain

pytestmark = pytest.mark.filterwarnings(
    "error::nfma_torch.NfmaWarning", "ignore:subcarriers .* apart"
)

OBLIQUE, BROADSIDE = (55, 90, 4), (0, 90, 40)


def wideband(array, place=OBLIQUE):
    band = nt.Band(start_hz=25e9, stop_hz=31e9, subcarriers=25)
    return scenario_of(array, [place]).replace(band=band)


def on_a_rail(antennas, sites, spacing_m=0.008):
    """The scenario, and the rail's evenly spaced sites."""
    half = (sites - 1) * spacing_m / 2
    points = np.column_stack([np.linspace(-half, half, sites), np.zeros(sites)])
    return wideband(boxes([(-half, half, 0, 0)] * antennas, spacing_m)), points


def by_exchange(scenario, points):
    """The gain of a random choice of sites after every single exchange that helps."""
    offsets = 2 * np.pi / C * (scenario.band.frequencies_hz - scenario.band.centre_hz)
    fields = np.exp(1j * np.outer(distances(user_point(scenario.users[0]), points), offsets))
    order, count = np.random.default_rng(0).permutation(len(points)), scenario.array.count
    for i in [*range(count)] * 2:
        others = fields[order[:count]].sum(0) - fields[order[i]]
        options = np.append(i, np.arange(count, len(points)))
        j = options[abs(others + fields[order[options]]).min(1).argmax()]
        order[[i, j]] = order[[j, i]]
    return worst_gain(scenario, points[order[:count]])


def test_a_batch_matches_brute_force_where_the_closed_form_is_a_null():
    scenario, points = on_a_rail(8, 17, 0.016)
    best = worst_gain(scenario, points[list(itertools.combinations(range(17), 8))]).max()
    users = nt.user_position(*np.transpose([BROADSIDE, OBLIQUE]))
    with pytest.warns(nt.NfmaWarning, match="may not be optimal"):
        closed = nt.OptimalLayout(scenario)(users).numpy()
    layouts = nt.solve_batch(scenario, users).numpy()
    assert worst_gain(scenario, closed[1]) < 0.1 < best <= worst_gain(scenario, layouts[1]) + 1e-9
    assert (breach(scenario, layouts) <= 1e-9).all()
    np.testing.assert_array_equal(layouts[0], closed[0])


def test_the_choice_of_sites_is_the_best_of_all_choices():
    scenario, points = on_a_rail(7, 18, 0.016)
    best = worst_gain(scenario, points[list(itertools.combinations(range(18), 7))]).max()
    around, generator = torch.tensor(points[None, :7]), torch.Generator().manual_seed(0)
    layouts = sites.best_sites(LineOfSight(scenario), around, generator, 4)
    assert worst_gain(scenario, layouts.numpy()).max() == pytest.approx(best)


@pytest.mark.parametrize("most_groups", [4096, 350], ids=["single sites", "groups"])
def test_many_antennas_on_a_rail_beat_single_exchanges(most_groups, monkeypatch):
    monkeypatch.setattr(sites, "_MOST_GROUPS", most_groups)
    scenario, points = on_a_rail(281, 700)
    result = nt.optimize(scenario)
    assert breach(scenario, result.positions_m) <= 1e-9
    assert result.objective == pytest.approx(worst_gain(scenario, result.positions_m.numpy()))
    assert result.objective > max(by_exchange(scenario, points), 2 * result.history[0])
    assert result.stop_reason != "closed form"


def test_a_batch_of_many_antennas_in_a_square_beats_single_exchanges():
    array, places = square(270, 0.48, 0.02), [(50, 60, 100), (-35, 110, 3)]
    points = np.array(list(itertools.product(np.linspace(-0.24, 0.24, 25), repeat=2)))
    layouts = nt.solve_batch(wideband(array), nt.user_position(*np.transpose(places))).numpy()
    for place, layout in zip(places, layouts, strict=True):
        scenario = wideband(array, place)
        assert breach(scenario, layout) <= 1e-9
        assert worst_gain(scenario, layout) > by_exchange(scenario, points)


def test_a_full_rail_has_one_layout():
    scenario, points = on_a_rail(260, 260)
    found = nt.optimize(scenario).positions_m.numpy()
    np.testing.assert_allclose(np.sort(found, 0), points, atol=1e-8)


def test_an_array_too_large_to_search_says_so_everywhere(monkeypatch, nfma):
    monkeypatch.setattr(auto, "_MOST_SITED_ANTENNAS", 256)
    scenario = on_a_rail(260, 500, 0.0001)[0]
    with pytest.warns(nt.NfmaWarning, match="not searched"):
        result = nt.optimize(scenario)
    assert 0.75 < result.objective < 0.95
    scenario.save("rail.toml")
    printed = nfma("optimize", "rail.toml", "--json", "-o", "layout.json")
    assert printed.err.strip() == f"warning: {result.warnings[0]}"
    assert result.warnings[0] in printed.out
    assert nt.Layout.load("layout.json").solver_warnings == result.warnings


@pytest.mark.parametrize(("antennas", "warns"), [(4, False), (6, True)])
def test_the_layer_warns_once_its_layout_loses_five_percent(antennas, warns, recwarn):
    scenario = on_a_rail(antennas, 20, 0.005)[0]
    layout = nt.OptimalLayout(scenario)(nt.scenario_users(scenario)[0])
    assert (worst_gain(scenario, layout.numpy()) < 0.95, len(recwarn) == 1) == (warns, warns)
    assert all(warning.filename == __file__ for warning in recwarn)
