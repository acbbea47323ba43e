"""The score of a layout for users who move, against the independent scorer."""

import itertools

import numpy as np
import pytest
import torch

import nfma_torch as nt
from moving_support import USERS, WAVELENGTH_M, as_mapped, lab, places

AT = [[-0.15, 0.1], [0.02, -0.12], [0.17, 0.05]]
WANDER = [0.2, 0.1, 0.05]
FADED = lab().replace(room=None, fading={"paths": 4, "rice_factor": 1, "delay_spread_s": 1e-8})


@pytest.mark.parametrize("scenario", [lab(), FADED], ids=["image axes", "arrivals"])
def test_a_step_changes_the_response_as_defined_and_has_a_gradient(score_more, scenario):
    data, band = scenario.with_paths().to_dict(), scenario.band
    step = torch.tensor([0.11, -0.07, 0.2], dtype=torch.float64, requires_grad=True)

    def response(step):
        paths = nt.Paths.from_scenario(scenario).moved(step, band.centre_hz)
        return nt.response(AT, paths, band.frequencies_hz)[0]

    moved = score_more["moved_user"](data["users"][0], step.tolist(), band.centre_hz)
    expected = score_more["channel"](data | {"users": [moved]}, {"positions_m": AT})[:, 0]
    np.testing.assert_allclose(response(step).detach(), expected, atol=1e-7)
    assert torch.autograd.gradcheck(response, step, atol=1e-4, fast_mode=True)


def test_a_source_straight_overhead_has_a_gradient_to_the_step():
    def response(step):
        paths = nt.Paths(0, 0, 2.0, image_axes=torch.eye(3).double()).moved(step, 3e9)
        return nt.response(AT, paths, [3e9])

    step = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(response, step, atol=1e-4)


def test_paths_keep_the_users_end_in_a_loader_and_need_it_for_a_step():
    paths = nt.Paths.from_scenario(lab(places=places(5)))
    batch = next(iter(torch.utils.data.DataLoader(paths, batch_size=4)))
    assert (batch.shape, batch.image_axes.shape) == ((4, 1, 7), (4, 1, 7, 3, 3))
    assert torch.equal(batch[..., :2].image_axes, paths.image_axes[:4, :, :2])
    assert batch.moved(torch.zeros(6, 1, 1, 3), 3.5e9).shape == (6, 4, 1, 7)
    with pytest.raises(nt.InputError, match="say nothing of the user's end"):
        nt.Paths.from_scenario(as_mapped(lab())).moved([0, 0, 0.1], 3.5e9)
    with pytest.raises(nt.InputError, match=r"image_axes must end in the shape \(3, 3\)"):
        nt.response(AT, nt.Paths(0, 90, 2, image_axes=[1, 0, 0]), [3e9])


@pytest.mark.parametrize(
    ("beams", "kind"),
    [
        *itertools.product(["matched", "delay", "digital"], ["min-gain", "min-rate", "sum-rate"]),
        ("analog", "min-gain"),
    ],
)
def test_places_are_scored_as_defined_with_a_pattern_and_a_turn(score_more, beams, kind):
    array, turn = {"element": {"cosine_exponent": 1}, "turn": {"pan_deg": [0, 30]}}, (12, 0, 0)
    users = [USERS[0] | {"places": places(5)}, USERS[1] | {"places": places(3, seed=1)}]
    scenario = lab(3, 2, beams, array, {"kind": kind, "transmit_snr_db": 10}).replace(users=users)
    layout = {"positions_m": AT, "turn_deg": turn}
    outcomes = score_more["outcomes"](scenario.with_paths().to_dict(), layout)
    tolerance = 3e-3 if beams == "analog" else 1e-6  # the scorer's phases come from an ascent
    assert nt.evaluate(scenario, nt.Layout(**layout)) == pytest.approx(outcomes.mean(), tolerance)
    low = scenario.replace(objective=scenario.objective.replace(percentile=20))
    expected = np.percentile(outcomes, 20)
    assert nt.evaluate(low, nt.Layout(**layout)) == pytest.approx(expected, tolerance)
    assert outcomes.mean() < nt.upper_bound(scenario)


@pytest.mark.parametrize("case", ["wander-28", "seats-3g5", "desk-3g5"])
def test_the_reference_cases_load_and_give_the_spread_array_its_figure(shared, case):
    scenario = nt.Scenario.load(shared / f"reference/lasting/{case}.toml")
    expected = {"wander-28": 0.864, "seats-3g5": 14.61, "desk-3g5": 0.895}[case]
    found = nt.evaluate(scenario, nt.fixed_arrays(scenario)["spread"])
    assert found == pytest.approx(expected, 0.01)


def test_beams_follow_a_wandering_user_in_empty_space(score_more):
    scenario = lab(beams="matched", objective={"draws": 512}).replace(
        users=[USERS[0] | {"wander_m": [1, 2, 1]}],
        room=None,
        band={"start_hz": 3e9, "stop_hz": 4e9, "subcarriers": 3},
    )
    outcomes = score_more["outcomes"](scenario.to_dict(), {"positions_m": AT})
    assert outcomes.std() > 0.05
    assert nt.evaluate(scenario, AT) == pytest.approx(outcomes.mean(), abs=outcomes.std() / 7)


@pytest.mark.parametrize(
    ("wavelengths", "message"), [(1, "new random phases"), (0.25, "any direction")]
)
def test_paths_without_an_arrival_take_random_phases_and_say_so(wavelengths, message):
    """Two equal waves in phase give the power 2 + 2 cos(their phases' difference)."""
    wave = {"azimuth_deg": 0, "elevation_deg": 90, "distance_m": 1e6, "gain_db": 0}
    user = USERS[0] | {"paths": [wave] * 2, "wander_m": [wavelengths * WAVELENGTH_M, 0, 0]}
    scenario = lab(1, beams="digital", objective={"draws": 2048}).replace(users=[user], room=None)
    with pytest.warns(nt.NfmaWarning) as caught:
        power = nt.optimize(scenario, effort=0.01).outcomes.square().mean()
    assert any(message in str(warning.message) for warning in caught)
    # Over all directions of arrival, a step s leaves a wave the mean sin(ks) / ks.
    kept = np.sinc(np.linspace(0, 2 * wavelengths, 999)) * (wavelengths < 1)
    assert power == pytest.approx(2 + 2 * (kept**2).mean(), abs=0.02)


def test_given_phases_are_held_and_a_layouts_own_are_set_anew():
    scenario = lab(wander_m=WANDER)
    phases = nt.phase_shifts_deg(scenario, AT)
    assert torch.equal(phases, nt.phase_shifts_deg(lab(), AT))
    anew = nt.evaluate(scenario, nt.Layout(positions_m=AT, phase_shifts_deg=phases))
    assert anew == nt.evaluate(scenario, AT)
    assert nt.evaluate(scenario, AT, phases) < 0.6 * anew


def test_batches_of_layouts_and_channels_wander_each_on_their_own_with_gradients():
    scenario = lab(objective={"draws": 4}, wander_m=WANDER)
    rooms = [scenario, scenario.replace(room=scenario.room.replace(reflection=-0.3))]
    layouts = nt.Region.from_scenario(scenario).sample(2)
    both = nt.evaluate(scenario, layouts, paths=nt.Paths.from_scenario(rooms))
    np.testing.assert_allclose(both, list(map(nt.evaluate, rooms, layouts)), rtol=1e-3)
    digital = scenario.replace(beams={"kind": "digital"})
    assert torch.autograd.gradcheck(lambda at: nt.evaluate(digital, at), layouts.requires_grad_())
    slopes = torch.vmap(torch.func.grad(lambda at: nt.evaluate(digital, at)))(layouts)
    torch.testing.assert_close(
        slopes, torch.autograd.grad(nt.evaluate(digital, layouts).sum(), layouts)[0]
    )


@pytest.mark.parametrize("beams", ["analog", "matched", "delay", "digital"])
def test_position_errors_are_those_of_robustness(beams):
    exact, draws = lab(beams=beams), {"draws": 1024}
    phases = nt.phase_shifts_deg(exact, AT) if beams == "analog" else None
    trials = nt.robustness(exact, AT, position_error_m=0.02, phase_shifts_deg=phases, trials=8000)
    erring = lab(beams=beams, array={"position_error_m": 0.02}, objective=draws)
    assert nt.evaluate(erring, AT, phases) == pytest.approx(trials.mean, 0.015)
    assert nt.evaluate(exact, AT, phases) != pytest.approx(trials.mean, 0.03)


def test_coarse_phase_shifters_cost_a_wandering_user_too():
    scenario = lab(wander_m=WANDER)
    exact, coarse = (nt.robustness(scenario, AT, phase_bits=bits) for bits in (None, 1))
    assert (exact.mean, exact.trials) == (pytest.approx(float(nt.evaluate(scenario, AT))), 64)
    assert coarse.mean < 0.85 * exact.mean


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: nt.optimize(s, "pso"), "pso does not take users who move"),
        (lambda s: nt.sgda(s.replace(room=None, beams=None)), "does not take users who move"),
        (
            lambda s: nt.optimize(s, channel=lambda p, f: p[:, 0] + 0j * f[:, None]),
            "knows nothing of the users' steps",
        ),
        (lambda s: nt.solve_rooms(s, nt.Paths(0, 90, 2)), "takes no wander_m"),
        (lambda s: nt.OptimalLayout(s.replace(room=None, beams=None)), "has users who move"),
        (lambda s: nt.optimize(s, paths=nt.Paths(torch.zeros(0, 1, 2), 90, 2)), "no channel"),
        (
            lambda s: nt.optimize(
                s.replace(objective={"draws": 10**5}, array=s.array.replace(antennas=6))
            ),
            "paths x antennas is 4,200,000 with 100,000 draws, past the limit",
        ),
        (
            lambda s: nt.evaluate(
                s.replace(objective={}, band=s.band.replace(subcarriers=10**5)), AT
            ),
            "x subcarriers is 1,075,200,000 with 512 draws, past the limit",
        ),
    ],
)
def test_what_cannot_be_done_for_them_is_refused_by_name(call, message):
    with pytest.raises(nt.InputError, match=message):
        call(lab(wander_m=WANDER))
