import numpy as np
import pytest
import torch

import nfma_torch as nt
from solver_support import C, distances, scenario_of, square, worst_gain

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")

MODELS = ["exact", "fresnel", "far-field"]
POSITIONS = np.random.default_rng(0).uniform(-0.25, 0.25, (9, 2))
BAND = np.linspace(58.92e9, 61.08e9, 21)
USER = nt.user_position(30, 45, 2)


def test_user_position_follows_the_papers_angles():
    expected = [[0, 0, 2], [2, 0, 0], [0, 2, 0]]
    np.testing.assert_allclose(nt.user_position([0, 0, 90], [0, 90, 90], 2), expected, atol=1e-15)


@pytest.mark.parametrize("model", MODELS)
def test_channel_weights_and_gain_equal_equations_1_to_3(model):
    paths = distances(USER.numpy(), POSITIONS, model)
    b = np.exp(-2j * np.pi / C * BAND[:, None] * paths)
    w = np.exp(-2j * np.pi / C * 60e9 * paths)
    common = np.exp(-2j * np.pi / C * BAND[:, None] * 2)
    channel = nt.channel(POSITIONS, USER, BAND, model=model).numpy()
    weights = nt.analog_weights(POSITIONS, USER, 60e9, model=model).numpy()
    np.testing.assert_allclose(channel * common, b, atol=1e-10)
    np.testing.assert_allclose(weights * common[10], w, atol=1e-10)
    np.testing.assert_allclose(nt.gain(POSITIONS, USER, BAND, model=model), abs(b @ w.conj()) / 9)


def test_float32_stays_accurate_for_a_user_10_km_away():
    user = nt.user_position(30, 45, 1e4)
    paths = nt.path_differences(torch.tensor(POSITIONS).float(), user.float())
    assert paths.dtype == torch.float32
    np.testing.assert_allclose(paths, distances(user.numpy(), POSITIONS) - 1e4, atol=1e-7)


def test_batches_of_users_and_layouts_broadcast():
    layouts = torch.tensor(np.stack([POSITIONS, POSITIONS / 2]))
    users = nt.user_position([0, 20, 40], 80, 5)
    gains = nt.gain(layouts, users[:, None], BAND)
    assert gains.shape == (3, 2, 21)
    torch.testing.assert_close(gains[2, 1], nt.gain(layouts[1], users[2], BAND))


@pytest.mark.parametrize("model", MODELS)
def test_gain_passes_gradcheck_in_positions_and_user(model):
    inputs = torch.tensor(POSITIONS, requires_grad=True), USER.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda p, u: nt.gain(p, u, BAND[:3], model=model), inputs)


def test_physics_stays_on_the_device():
    array = nt.MovableArray(POSITIONS).to("meta")
    assert array(USER.to("meta"), BAND).device.type == "meta"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nt.gain(np.zeros((4, 3)), USER, BAND), r"shape \(\.\.\., antennas, 2\)"),
        (lambda: nt.gain(POSITIONS, [30, 45], BAND), "user_position"),
        (lambda: nt.gain(POSITIONS, USER, BAND, model="fresnell"), "did you mean 'fresnel'"),
        (lambda: nt.gain(np.zeros((2, 4, 2)), np.ones((3, 3)), BAND), "do not broadcast"),
        (lambda: nt.gain(POSITIONS, USER.to("meta"), BAND), "is on meta"),
        (lambda: nt.gain(POSITIONS, USER, BAND, cable_delays_s=[0, 0]), "one delay for each"),
        (lambda: nt.evaluate(nt.Scenario.published(), POSITIONS), "9 antennas"),
        (lambda: nt.evaluate("scenario.toml", POSITIONS), "Scenario.load"),
        (lambda: nt.MovableArray(POSITIONS).project_(), "no region"),
        (lambda: nt.MovableArray(POSITIONS, centre_hz=np.nan), "centre_hz must be finite"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(nt.InputError, match=message):
        call()


@pytest.mark.parametrize("case", ["square-16", "rails-8", "users-4-gain", "users-4-rate"])
def test_objective_equals_the_independent_scorer(case, reference_case, score):
    scenario = reference_case(case)
    layouts = nt.Region.from_scenario(scenario).sample(3)
    expected = [score(case, layout.numpy())[0] for layout in layouts]
    np.testing.assert_allclose(nt.evaluate(scenario, layouts), expected, atol=1e-9)


@pytest.mark.parametrize("subcarriers", [2, 8, 9])
def test_using_half_the_band_misses_no_subcarrier(subcarriers):
    scenario = scenario_of(square(9), subcarriers=subcarriers)
    assert nt.evaluate(scenario, POSITIONS) == pytest.approx(worst_gain(scenario, POSITIONS))


def test_phase_shifts_bring_all_antennas_into_phase():
    scenario = scenario_of(square(9), users=[(30, 45, 2)])
    shifts = np.radians(nt.phase_shifts_deg(scenario, POSITIONS)[0].numpy())
    arriving = np.exp(1j * shifts - 2j * np.pi / C * 60e9 * distances(USER.numpy(), POSITIONS))
    assert abs(arriving.mean()) == pytest.approx(1)


def test_module_trains_with_a_torch_optimiser_and_round_trips():
    scenario = scenario_of(square(9, 0.1))
    array, user = nt.MovableArray.from_scenario(scenario), nt.scenario_users(scenario)[0]
    adam = torch.optim.Adam(array.parameters(), lr=2e-3)
    for _ in range(60):
        adam.zero_grad()
        (-array(user, BAND).min()).backward()
        adam.step()
        array.project_()
    assert worst_gain(scenario, array.region.grid().numpy()) < 0.8
    assert worst_gain(scenario, array.positions.detach().numpy()) > 0.99

    copy = nt.MovableArray.from_scenario(scenario)
    copy.load_state_dict(array.state_dict())
    gains = copy.to(torch.float32)(user, BAND)
    assert gains.dtype == torch.float32
    torch.testing.assert_close(gains, array(user, BAND).float())


def test_an_array_keeps_its_centre_on_any_part_of_the_band():
    paths = distances(USER.numpy(), POSITIONS)
    expected = abs(np.exp(2j * np.pi / C * np.outer(BAND - 60e9, paths)).mean(1))
    for array in (
        nt.MovableArray.from_scenario(scenario_of(square(9)), POSITIONS),
        nt.MovableArray(POSITIONS, centre_hz=60e9),
    ):
        for part in ([20], [0, 3, 4], slice(None)):
            np.testing.assert_allclose(array(USER, BAND[part]).detach(), expected[part])
        assert array(USER, 28e9, centre_hz=28e9).item() == pytest.approx(1)
    np.testing.assert_allclose(nt.gain(POSITIONS, USER, (BAND - 60e9)[10], centre_hz=0), 1)


def published_array():
    return nt.MovableArray.from_scenario(nt.Scenario.published())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: published_array()(USER, BAND / 1e9), "frequencies_hz .* GHz"),
        (lambda: nt.gain(POSITIONS, USER, torch.tensor(BAND / 1e6)), "frequencies_hz .* MHz"),
        (lambda: nt.gain(POSITIONS, USER, BAND, centre_hz=60), "centre_hz .* GHz"),
        (lambda: nt.channel(POSITIONS, USER, [59, 61]), "frequencies_hz .* GHz"),
        (lambda: nt.analog_weights(POSITIONS, USER, 60), "centre_hz .* GHz"),
        (lambda: nt.gain(POSITIONS, USER, BAND, cable_delays_s=np.arange(9)), "if you meant ns"),
        (lambda: nt.gain(POSITIONS, USER, BAND[-1]), "1 for any layout"),
        (lambda: published_array()(USER, BAND / 2), "outside the scenario's band"),
        (lambda: list(map(nt.MovableArray(POSITIONS), [USER] * 2, [BAND, BAND[:5]])), "has moved"),
    ],
)
def test_a_slip_that_would_give_a_plausible_gain_is_named_once(call, message):
    with pytest.warns(nt.NfmaWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_position_error_costs_what_the_carrier_phase_predicts():
    scenario = scenario_of(square(64), users=[(90, 90, 1e3)], subcarriers=3)
    layout = nt.optimize(scenario).positions_m
    sigma = 2 * np.pi * 61.08e9 / C * 3e-4
    found = nt.robustness(scenario, layout, position_error_m=3e-4)
    assert found.mean == pytest.approx(np.exp(-(sigma**2) / 2), abs=0.004)
    assert found.fifth_percentile < found.mean


def test_phase_quantisation_costs_the_sinc_of_half_a_step():
    scenario = scenario_of(square(4000), subcarriers=2)
    scenario = scenario.replace(band=nt.Band(start_hz=60e9, stop_hz=60e9, subcarriers=1))
    layout = np.random.default_rng(1).uniform(-0.25, 0.25, (4000, 2))
    assert nt.robustness(scenario, layout, phase_bits=2).mean == pytest.approx(
        np.sinc(1 / 4), abs=0.005
    )


def test_fixed_arrays_give_the_known_gains():
    for antennas, name, known in [
        (16, "compact", 0.9987),
        (1024, "compact", 0.914),
        (16, "spread", 0.004),
    ]:
        scenario = nt.Scenario.published(antennas)
        assert worst_gain(scenario, nt.fixed_arrays(scenario)[name].numpy()) == pytest.approx(
            known, abs=5e-4
        )
