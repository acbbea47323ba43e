"""Each rival against an optimum that is found without the product's search."""

import itertools
import json

import numpy as np
import pytest
from scipy.optimize import minimize

import nfma_torch as nt
from nfma_cli.scores import rows_of
from nfma_torch.studies.baselines import advice_on_losing, affordable_baselines
from path_support import C, response, scenario_with
from solver_support import boxes, scenario_of, square

BAND = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "subcarriers": 33}
PAIR = {"antennas": 2, "side_m": 0.3, "min_spacing_m": 0.0054}
RAILS = boxes([(-0.25, 0.25, z, z) for z in (-0.3, -0.1, 0.1, 0.3)])


def echoes(seed, **sections):
    fading = {"paths": 5, "delay_spread_s": 3e-9, "seed": seed}
    return scenario_with(**{"band": BAND, "array": PAIR, "fading": fading} | sections)


def best_for_a_pair(scenario, sites, delays_s=(0.0,), cables_s=(0, 0)):
    """The worst gain at the best of a fine grid of the second antenna's phase and delay."""
    hertz = scenario.band.frequencies_hz[:, None]
    first, second = (response(scenario, sites) * np.exp(-2j * np.pi * hertz * cables_s)).T
    phases = np.exp(2j * np.pi * np.arange(360) / 360)[:, None, None]
    slopes = np.exp(-2j * np.pi * np.outer(delays_s, hertz - hertz.mean()))
    return np.abs(first + second * phases * slopes).min(-1).max() / 2


@pytest.mark.parametrize(("seed", "cables_s"), [(0, (0, 0)), (1, (0, 0)), (3, (0, 2e-9))])
@pytest.mark.full_search
def test_a_pairs_rivals_reach_the_best_of_all_phases_delays_and_sites(seed, cables_s):
    room = echoes(seed, array=PAIR | {"cable_delays_s": cables_s})
    rivals, grids = nt.baselines(room), {n: g.numpy() for n, g in nt.fixed_arrays(room).items()}
    for name, sites in grids.items():
        best = best_for_a_pair(room, sites, cables_s=cables_s)
        assert rivals[name].objective == pytest.approx(best, rel=5e-3)

    delays = np.linspace(-2e-8, 2e-8, 401)
    best = max(best_for_a_pair(room, sites, delays) for sites in grids.values())
    assert rivals["delay"].objective == pytest.approx(best, rel=0.01)

    doubled = nt.fixed_arrays(echoes(seed, array=PAIR | {"antennas": 4})).values()
    pairs = (np.array(two) for grid in doubled for two in itertools.permutations(grid.numpy(), 2))
    best = max(best_for_a_pair(room, two, cables_s=cables_s) for two in pairs)
    assert rivals["selection"].objective == pytest.approx(best, rel=5e-3)


def test_the_delay_rival_holds_the_delays_and_phases_that_give_its_gain(tmp_path):
    room = echoes(2, array=PAIR | {"antennas": 5})
    rival = nt.baselines(room)["delay"]
    offsets = room.band.frequencies_hz[:, None] - room.band.centre_hz
    turns = rival.phase_shifts_deg.numpy() / 360 - offsets * rival.delays_s.numpy()
    field = response(room, rival.positions_m.numpy()) * np.exp(2j * np.pi * turns)
    assert np.abs(field.mean(1)).min() == pytest.approx(rival.objective, rel=1e-4)
    assert rival.delays_s.min() == 0

    rival.save(tmp_path / "rival.json")
    layout = nt.Layout.load(tmp_path / "rival.json")
    assert layout.format == 3
    assert nt.evaluate(layout.scenario, layout) == pytest.approx(rival.objective)


def test_delays_are_tuned_against_interference_in_empty_space():
    users = [(30, 45, 10), (0, 90, 2), (-20, 80, 5)]
    scenario = scenario_of(square(4, 0.05), users, subcarriers=9, snr_db=30)
    rivals, aimed = nt.baselines(scenario), scenario.replace(beams={"kind": "delay"})
    untuned = max(nt.evaluate(aimed, grid) for grid in nt.fixed_arrays(scenario).values())
    assert rivals["delay"].objective > 1.2 * untuned
    assert rivals["delay"].objective > 0.99 * rivals["spread"].objective


@pytest.mark.parametrize(
    ("case", "delay", "spread"),
    [
        ("concrete-60", 0.824, 0.373),
        ("lab-28", 0.871, 0.79),
        ("blocked-28", 0.599, 0.418),
        ("rails-3g5", 1.221, 0.585),
    ],
)
@pytest.mark.full_search
def test_rivals_reach_what_adam_from_many_starts_does(shared, case, delay, spread):
    rivals = nt.baselines(nt.Scenario.load(shared / f"reference/rooms/{case}.toml"))
    assert rivals["delay"].objective > 0.995 * delay
    assert rivals["spread"].objective > 0.995 * spread


def test_a_turning_array_meets_a_fixed_one_that_is_mounted_as_well():
    patches = square(4, 0.2, 0.01).replace(
        element={"cosine_exponent": 2}, turn={"pan_deg": [0, 35]}
    )
    rivals = nt.baselines(scenario_of(patches, [(50, 90, 1e3)], subcarriers=9))
    assert rivals["delay"].objective == pytest.approx(np.cos(np.radians(50)) ** 2, rel=1e-3)
    for name in ("turned", "turned_delay"):
        rival = rivals[name]
        assert rival.objective == pytest.approx(np.cos(np.radians(15)) ** 2, rel=2e-3)
        assert nt.evaluate(rival.scenario, rival) == pytest.approx(rival.objective)
        assert rival.scenario.array == patches
    assert [rivals[name].scenario.beam_kind for name in ("turned", "turned_delay")] == [
        "analog",
        "delay",
    ]


def test_a_turn_is_found_for_analog_beams_that_interfere():
    array = square(3, 0.05).replace(turn={"pan_deg": [0, 30]})
    scenario = scenario_of(array, [(30, 45, 10), (0, 90, 2)], subcarriers=3, snr_db=10)
    scenario = scenario.replace(beams={"kind": "analog"})
    result = nt.optimize(scenario, effort=0.02)
    assert nt.evaluate(scenario, result) == pytest.approx(result.objective)


def test_selection_takes_distinct_sites_where_the_users_look_alike():
    scenario = scenario_with(
        [(150, 94.39414007634981, 6 / 35), (150, 90, 30)],
        band={"start_hz": 23.8e9, "stop_hz": 32.2e9, "subcarriers": 9},
        array=square(5, 3 / 70, 3 / 560),
        objective={"kind": "min-rate", "snr_db": 80},
        channel={"model": "far-field"},
        beams={"kind": "digital"},
    )
    sites = nt.baselines(scenario)["selection"].positions_m
    assert len(sites.unique(dim=0)) == 5


def test_a_fixed_array_that_passes_the_bound_of_matched_beams_is_shown_with_the_cure(nfma):
    scenario = scenario_of(RAILS, [(0, 45, 10)], subcarriers=65)
    scenario.save("rails.toml")
    figures = json.loads(nfma("optimize", "rails.toml", "--json").out)
    sites = nt.fixed_arrays(scenario)["compact"].numpy()
    lengths = np.linalg.norm([50**0.5, 0, 50**0.5] - np.insert(sites, 0, 0, 1), axis=1)
    field = np.exp(-2j * np.pi * np.outer(scenario.band.frequencies_hz, lengths) / C) / 4
    best = max(
        -minimize(lambda x: -np.abs(field @ np.exp(1j * x)).min(), x, method="Nelder-Mead").fun
        for x in np.random.default_rng(0).uniform(0, 6.3, (20, 4))
    )
    assert figures["baselines"]["compact"] == pytest.approx(best, rel=0.01)
    assert best > 5 * figures["upper_bound"]

    rows = dict(
        line.split("  ", 1) for line in nfma("optimize", "rails.toml").out.splitlines()[:-1]
    )
    assert 'kind = "analog"' in rows["advice"]
    assert "for matched beams" in rows["upper bound"]
    lead = 20 * np.log10(figures["objective"] / best)
    assert float(rows["fixed, compact"].split()[-2]) == pytest.approx(lead, abs=0.15)
    cured = nt.optimize(scenario.replace(beams={"kind": "analog"}), effort=0.05)
    assert cured.objective > best


def test_only_a_rival_with_the_same_hardware_and_a_clear_lead_earns_advice():
    paper = nt.Scenario.published()
    assert advice_on_losing(paper, 0.9, "auto", {"compact": 0.905, "delay": 1}) is None
    assert "method auto" in advice_on_losing(paper, 0.875, "sv", {"compact": 0.99, "spread": 0.4})
    delayed, analog = (paper.replace(beams={"kind": kind}) for kind in ("delay", "analog"))
    assert "(delay)" in advice_on_losing(delayed, 0.5, "auto", {"compact": 0.4, "delay": 0.6})
    assert "effort" in advice_on_losing(analog, 0.5, "auto", {"selection": 0.6})


def test_a_large_array_says_which_rivals_it_leaves_out(nfma):
    large = scenario_of(square(200), subcarriers=2001)
    assert list(affordable_baselines(large)) == ["delay"]
    large.save("large.toml")
    assert "not compared at this size" in nfma("optimize", "large.toml").out


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (8, 1), (8, 2)])
def test_transmit_snr_is_shared_by_the_beams_and_gains_from_the_array(antennas, users):
    # Half a wavelength apart, eight antennas tell these users apart completely.
    places = [(0, 90, 1e6), (30, 90, 1e6)][:users]
    line = np.column_stack([np.arange(antennas) * C / 56e9, np.zeros(antennas)])
    scenario = scenario_with(
        places,
        band={"start_hz": 28e9, "stop_hz": 28e9, "subcarriers": 1},
        array=PAIR | {"antennas": antennas},
        objective={"kind": "min-rate", "transmit_snr_db": 10},
    )
    assert scenario.format == 3
    for kind in ("matched", "digital"):
        rate = nt.evaluate(scenario.replace(beams={"kind": kind}), line)
        assert rate == pytest.approx(np.log2(1 + 10 * antennas / users))


def test_two_kinds_of_snr_are_refused():
    with pytest.raises(nt.InputError, match="keep one"):
        scenario_with(objective={"kind": "min-rate", "snr_db": 1, "transmit_snr_db": 1})


def test_rivals_get_the_callers_channel_and_pattern():
    room = echoes(1)
    paths, own = nt.Paths.from_scenario(room), nt.baselines(room)
    empty = room.replace(fading=None)
    given = nt.baselines(empty, channel=lambda points, hertz: nt.response(points, paths, hertz))
    halved = nt.baselines(room, element=lambda directions: 0 * directions[..., 0] + 0.5)
    for name, rival in own.items():
        assert given[name].objective == pytest.approx(rival.objective, rel=0.01)
        assert halved[name].objective == pytest.approx(rival.objective / 2, rel=0.01)


def test_a_lead_in_rate_is_the_difference():
    figures = {"objective": 5.0, "upper_bound": 6.0, "baselines": {"compact": 3.5}, "advice": None}
    rows = rows_of(scenario_of(square(2), snr_db=20), figures)
    assert rows["fixed, compact"].endswith("this layout has +1.50 bit/s/Hz")


@pytest.mark.parametrize(("snr_db", "expected"), [(None, ["delay"]), (20, [])])
def test_rivals_that_the_search_would_refuse_are_left_out(snr_db, expected):
    users = [(30, 45, 10), (0, 90, 2)]
    many = scenario_of(square(5000), users, subcarriers=3, snr_db=snr_db)
    assert list(affordable_baselines(many)) == expected
