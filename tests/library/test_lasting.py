"""Layouts for users who move, and what is reported of them."""

import math

import numpy as np
import pytest
import torch

import nfma_torch as nt
from moving_support import USERS, WAVELENGTH_M, lab, places
from nfma_hardware import example_rig
from path_support import in_space, point

pytestmark = pytest.mark.filterwarnings("ignore:subcarriers .* too far apart")
WANDER = [0.2, 0.2, 0.1]


def quick(scenario, **options):
    return nt.optimize(scenario, effort=0.03, **options)


@pytest.mark.parametrize("in_room", [True, False])
def test_no_wander_gives_the_result_for_a_user_who_stands_still(in_room):
    def solved(**keys):
        scenario = lab(**keys)
        return quick(scenario if in_room else scenario.replace(room=None, beams=None))

    plain = solved()
    same = solved(wander_m=[0, 0, 0], places=[USERS[0]], array={"position_error_m": 0})
    assert torch.equal(same.positions_m, plain.positions_m)
    assert (same.objective, same.stop_reason) == (plain.objective, plain.stop_reason)
    assert same.outcomes is same.cross_validated is None


def test_a_slight_wander_costs_next_to_nothing():
    assert quick(lab(wander_m=[1e-5] * 3)).objective > 0.995 * quick(lab()).objective


@pytest.mark.filterwarnings("ignore:moving the antennas does not pay")
def test_with_two_paths_the_layout_that_lasts_nulls_the_echo():
    direct = USERS[0] | {"gain_db": 0, "image_axes": np.eye(3)}
    echo = {"azimuth_deg": -50, "elevation_deg": 70, "distance_m": 9, "gain_db": -4}
    echo |= {"delay_s": 2e-8, "image_axes": np.diag([1.0, -1, 1])}
    still = lab(4).replace(room=None, users=[USERS[0] | {"paths": [direct, echo]}])
    result = quick(still.replace(users=[still.users[0].replace(wander_m=WANDER)]))
    sources = np.array([point(path) for path in still.users[0].paths])

    def echo_left(positions):
        """The echo's array factor, in a beam that is aimed along the direct path."""
        lengths = np.linalg.norm(sources[:, None] - in_space(positions), axis=2)
        return abs(np.exp(2j * np.pi * (lengths[0] - lengths[1]) / WAVELENGTH_M).mean())

    assert echo_left(result.positions_m) < 0.06
    assert np.median([echo_left(at) for at in nt.Region.from_scenario(still).sample(9)]) > 0.2
    assert result.objective > 0.97


def test_the_objective_is_delivered_in_draws_that_the_search_never_saw(score_more):
    scenario = lab(
        4, 2, "digital", (), {"kind": "sum-rate", "transmit_snr_db": 10}, wander_m=WANDER
    )
    scenario = scenario.replace(objective=scenario.objective.replace(draws=256))
    result = quick(scenario)
    data, layout = scenario.with_paths().to_dict(), result.to_layout().to_dict()
    assert result.objective == pytest.approx(score_more["judge"](data, layout)[0], 0.015)
    assert result.objective == pytest.approx(float(nt.evaluate(scenario, result)))
    assert result.objective == pytest.approx(float(result.outcomes.mean()))
    assert result.objective < result.upper_bound
    assert result.objective > 1.03 * nt.evaluate(
        scenario, quick(lab(4, 2, "digital", (), scenario.objective))
    )


@pytest.mark.filterwarnings("ignore:moving the antennas does not pay")
def test_a_few_draws_are_fitted_but_the_result_does_not_show_it():
    faded = lab(2, beams="digital", objective={"draws": 4}, wander_m=WANDER)
    result = quick(faded.replace(room=None, fading={"paths": 30}))
    assert result.history[-1] > 1.25 * result.objective


def test_cross_validation_tells_what_new_channels_get_and_that_moving_does_not_pay():
    """Where every channel is new in all directions, any layout does as well as another."""
    scenario = lab(2, beams="digital").replace(room=None)
    draws = [scenario.replace(fading={"paths": 8, "seed": seed}) for seed in range(24)]
    generator = torch.Generator().manual_seed(0)
    azimuths, elevations, *parts = torch.rand(4, 4000, 8, generator=generator).double()
    gains = (-parts[0].log() / 8).sqrt() * (2j * math.pi * parts[1]).exp()
    others = nt.Paths.from_gains(180 * azimuths - 90, 180 * elevations, math.inf, gains)
    with pytest.warns(nt.NfmaWarning, match="does not pay here: a fixed array"):
        result = quick(scenario, paths=nt.Paths.from_scenario(draws))
    seen = nt.evaluate(scenario, result, paths=nt.Paths.from_scenario(draws))
    torch.testing.assert_close(result.outcomes, seen)
    unseen = float(nt.evaluate(scenario, result, paths=others).mean())
    assert result.objective > 1.12 * unseen
    assert result.cross_validated == pytest.approx(unseen, 0.1)
    assert (result.objective_kind, result.break_even_step_m) == ("custom", None)


@pytest.mark.filterwarnings("ignore:moving the antennas does not pay")
def test_a_percentile_lifts_the_worst_places_at_the_cost_of_the_mean(tmp_path):
    desk = places(12)
    mean, low = (
        quick(lab(beams="digital", objective={"percentile": percentile}, places=desk))
        for percentile in (None, 0)
    )
    assert low.objective == low.outcomes.min() > 1.05 * mean.outcomes.min()
    assert mean.objective > low.outcomes.mean()
    low.save(tmp_path / "low.json")
    saved = nt.Layout.load(tmp_path / "low.json")
    assert (saved.format, saved.cross_validated) == (3, low.cross_validated)


def test_for_the_stages_errors_an_array_turns_to_face_the_user():
    """An error in the array's plane then changes no path's length."""
    exact = lab(4, beams="matched", array={"turn": {"pan_deg": [-30, 30]}}).replace(
        room=None, users=[{"azimuth_deg": 50, "elevation_deg": 90, "distance_m": 30}]
    )
    erring = exact.replace(array=exact.array.replace(position_error_m=0.02))
    plain, wary = quick(exact.replace(array=exact.array.replace(turn=None))), quick(erring)
    assert wary.turn_deg[0] == pytest.approx(30, abs=0.1)
    trials = nt.robustness(erring, wary, trials=2000)
    assert wary.objective == pytest.approx(trials.mean, 0.02)
    unturned = nt.robustness(exact, plain, position_error_m=0.02, turn_deg=[0, 0, 0], trials=2000)
    assert trials.mean > 1.3 * unturned.mean


def test_with_the_stages_errors_the_layout_holds_the_phases_that_were_scored():
    scenario = lab(array={"position_error_m": 0.01}, objective={"draws": 128})
    result = quick(scenario)
    trials = nt.robustness(lab(), result, position_error_m=0.01, trials=2000)
    assert result.objective == pytest.approx(trials.mean, 0.015)
    assert result.objective == pytest.approx(float(nt.evaluate(scenario, result)))


@pytest.mark.filterwarnings("ignore:moving the antennas does not pay")
def test_it_keeps_to_a_rig_turns_and_moves_little():
    array = {"element": {"cosine_exponent": 2}, "turn": {"pan_deg": [-60, 60]}}
    scenario, rig = (
        lab(2, array=array, objective={"draws": 16}, wander_m=WANDER),
        example_rig("xy-stage"),
    )
    first = quick(scenario.with_paths(), rig=rig)
    steps = (first.positions_m.numpy() - rig.grid_origin_m) / rig.step_m
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)
    assert 5 < first.turn_deg[0] < 35  # towards the user
    assert first.objective == pytest.approx(float(nt.evaluate(first.scenario, first)))
    assert first.phase_shifts_deg.shape == (1, 2)
    options = {"present": nt.fixed_arrays(scenario)["compact"], "travel_tolerance": 0.9}
    torch.testing.assert_close(quick(scenario, **options).positions_m, options["present"])


def test_the_rivals_form_their_beams_anew_too(score_more):
    scenario = lab(places=places(6))
    rivals = nt.baselines(scenario)
    assert list(rivals) == ["compact", "spread", "selection", "delay", "random"]
    for name in ("compact", "selection", "random"):
        layout = rivals[name].to_layout().to_dict()
        expected = score_more["outcomes"](scenario.with_paths().to_dict(), layout)
        np.testing.assert_allclose(rivals[name].outcomes, expected, rtol=0.01)
        assert "phase_shifts_deg" not in layout
    digital = scenario.replace(beams={"kind": "digital"})
    most = max(nt.evaluate(digital, grid) for grid in nt.fixed_arrays(scenario).values())
    assert (
        1.02 * max(rivals[n].objective for n in ("compact", "spread"))
        < rivals["delay"].objective
        < most
    )


def test_a_room_that_is_too_large_for_draws_still_says_how_far_it_holds(monkeypatch):
    monkeypatch.setattr("nfma_torch.model.ensemble.MAX_DRAWN_PHASES", 10)
    monkeypatch.setattr("nfma_torch.search.budget.MEMORY_VALUES", 3 * 9)
    assert quick(lab()).break_even_step_m > 0


def test_a_result_says_after_which_step_its_lead_is_gone(score_more):
    scenario = lab(4, beams="digital").with_paths()
    result, data = quick(scenario), scenario.to_dict()
    ways = np.random.default_rng(0).normal(size=(60, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)

    def lead(step_m):
        users = [score_more["moved_user"](data["users"][0], step_m * way, 3.5e9) for way in ways]
        moved = data | {"users": [USERS[0] | {"places": users}]}
        own, *fixed = (
            score_more["outcomes"](moved, {"positions_m": at.tolist()}).mean()
            for at in (result.positions_m, *nt.fixed_arrays(scenario).values())
        )
        return own - max(fixed)

    assert 0 < result.break_even_step_m < 4 * WAVELENGTH_M
    assert lead(0.6 * result.break_even_step_m) > 0 > lead(1.4 * result.break_even_step_m)
    assert nt.optimize(nt.Scenario.published(2)).break_even_step_m is None
