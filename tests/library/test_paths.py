"""A room's response in PyTorch, against its definition."""

import dataclasses
import math
import runpy
import tomllib

import numpy as np
import pytest
import torch

import nfma_torch as nt
from drawn_rooms import room_of, true_objective, true_response
from nfma_core import chunks
from solver_support import ARRAYS, scenario_of, square

NAMES = [field.name for field in dataclasses.fields(nt.Paths)][:6]  # of the array's end


def layouts(scenario, count=3):
    return nt.Region.from_scenario(scenario).sample(count)


@pytest.mark.parametrize("subcarriers", [2, 3, 16, 17, 101])
@pytest.mark.parametrize("paths", [1, 7])
def test_response_follows_the_definition_in_batches(subcarriers, paths):
    room = room_of(ARRAYS["cables"], users=2, paths=paths, subcarriers=subcarriers)
    at, hertz = layouts(room), room.band.frequencies_hz
    cables = room.array.cable_delays_s
    found = nt.response(at[:, None], nt.Paths.from_scenario(room), hertz, cable_delays_s=cables)
    np.testing.assert_allclose(found, true_response(room, at), atol=1e-10)


def test_any_frequencies_and_small_blocks_give_the_same(monkeypatch):
    room = room_of()
    at, paths = layouts(room, 1)[0].requires_grad_(), nt.Paths.from_scenario(room)
    uneven = np.array([5.71, 5.7, 5.93, 5.75, 5.8]) * 1e9

    def with_slopes(hertz):
        values = nt.response(at, paths, hertz, centre_hz=room.band.centre_hz)
        return values.detach(), *torch.autograd.grad(values.abs().sum(), at)

    whole = [with_slopes(hertz) for hertz in (uneven, room.band.frequencies_hz)]
    np.testing.assert_allclose(whole[0][0], true_response(room, at.detach(), uneven), atol=1e-10)
    monkeypatch.setattr(chunks, "CHUNK_VALUES", 11)
    monkeypatch.setattr(chunks, "MEMORY_VALUES", 11)
    torch.testing.assert_close([with_slopes(uneven), with_slopes(room.band.frequencies_hz)], whole)


@pytest.mark.parametrize("name", ["concrete-60", "users-3-analog"])
def test_response_and_objective_equal_the_scorers_and_float32_is_close(shared, name):
    file = shared / f"reference/rooms/{name}.toml"
    scorer, room = runpy.run_path(str(shared / "reference/score.py")), nt.Scenario.load(file)
    at, data = layouts(room, 1)[0], tomllib.loads(file.read_text())
    expected = scorer["channel"](data, at.numpy()).swapaxes(0, 1)
    paths, hertz = nt.Paths.from_scenario(room), room.band.frequencies_hz
    np.testing.assert_allclose(nt.response(at, paths, hertz), expected, atol=1e-9)
    single = nt.response(at.float(), paths, hertz)
    assert single.dtype == torch.complex64
    np.testing.assert_allclose(single, expected, atol=5e-4)

    phases = np.random.default_rng(0).uniform(0, 360, (len(room.users), len(at)))
    assert nt.evaluate(room, at, phases) == pytest.approx(
        scorer["objective"](data, at.numpy(), phases)
    )
    aimed = scorer["objective"](data | {"beams": {"kind": "matched"}}, at.numpy())
    assert nt.evaluate(room.replace(beams=nt.Beams(kind="matched")), at) == pytest.approx(aimed)


def test_a_user_without_paths_keeps_the_papers_wave_beside_one_with_them():
    room = room_of(users=2)
    alone = room.replace(users=[room.users[0].replace(paths=None, distance_m=0.4)])
    quiet = [path.replace(gain_db=40) for path in room.users[1].paths[:1]]
    both = room.replace(
        users=[*alone.users, room.users[1].replace(paths=quiet)], beams=nt.Beams(kind="matched")
    )
    at = layouts(room)
    torch.testing.assert_close(nt.evaluate(both, at), nt.evaluate(alone, at))


@pytest.mark.parametrize("even", [True, False])
def test_gradients_reach_the_positions_and_every_parameter(even):
    room = room_of(square(2, 0.3), paths=2, subcarriers=5)
    paths = nt.Paths.from_scenario(room)
    hertz = room.band.frequencies_hz + (0 if even else np.arange(5) ** 2 * 1e6)
    inputs = [layouts(room, 1)[0], *(getattr(paths, name)[0] for name in NAMES)]
    inputs[4] = inputs[4] * 1e9

    def response(at, azimuth, elevation, distance, delay_ns, gain, phase):
        return nt.response(
            at, nt.Paths(azimuth, elevation, distance, delay_ns / 1e9, gain, phase), hertz
        )

    inputs = [part.clone().requires_grad_() for part in inputs]
    assert torch.autograd.gradcheck(response, inputs)
    assert torch.autograd.gradgradcheck(response, inputs, fast_mode=True)


def test_gradients_reach_the_frequencies():
    room = room_of(paths=3)
    at, paths = layouts(room, 1), nt.Paths.from_scenario(room)
    ghz = torch.tensor([5.7, 5.72, 5.75, 5.77, 5.8], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda f: nt.response(at, paths, f * 1e9, centre_hz=5.75e9), ghz
    )


def test_plane_waves_and_padding_have_finite_gradients():
    distance = torch.tensor([math.inf, 3.0], requires_grad=True)
    gain_db = torch.tensor([0.0, -math.inf], requires_grad=True)
    at = torch.tensor([[0.0, 0.0], [0.1, 0.0]], requires_grad=True)
    values = nt.response(at, nt.Paths(30, 90, distance, gain_db=gain_db), [3e9])[0]
    expected = np.exp(2j * np.pi * 3e9 / 299_792_458 * 0.05 * np.arange(2))
    np.testing.assert_allclose(values.detach(), expected, atol=1e-5)
    values.real.sum().backward()
    assert all(part.grad.isfinite().all() for part in (distance, gain_db, at))


def test_response_runs_under_vmap_and_compile():
    room = room_of()
    at, paths, hertz = layouts(room), nt.Paths.from_scenario(room), room.band.frequencies_hz

    def power(layout):
        return nt.response(layout, paths, hertz, centre_hz=room.band.centre_hz).abs().sum()

    slopes = torch.stack([torch.func.grad(power)(one) for one in at])
    torch.testing.assert_close(torch.vmap(torch.func.grad(power))(at), slopes)
    torch.testing.assert_close(torch.compile(power, backend="eager")(at[0]), power(at[0]))


def test_a_large_evaluation_is_cut_into_parts_with_the_same_gradient(monkeypatch):
    room = room_of(ARRAYS["cables"], users=2, snr_db=10)
    at, phases = layouts(room).requires_grad_(), 360 * torch.rand(3, 2, 3, dtype=torch.float64)
    whole = torch.autograd.grad(nt.evaluate(room, at, phases).sum(), at)
    monkeypatch.setattr(chunks, "MEMORY_VALUES", 100)
    value = nt.evaluate(room, at, phases)
    np.testing.assert_allclose(value.detach(), true_objective(room, at.detach(), phases))
    torch.testing.assert_close(torch.autograd.grad(value.sum(), at), whole)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distance_m": [3, 0]}, "distance_m must be positive"),
        ({"phase_deg": [0, math.nan]}, "phase_deg holds NaN"),
        ({"gain_db": [0, math.nan]}, "gain_db holds NaN"),
        ({"delay_s": [0, 0, 0]}, "do not broadcast"),
        ({"azimuth_deg": np.zeros(1001)}, "1001 paths"),
        ({"gain_db": torch.ones(2) * 1j}, "gain_db must be real"),
    ],
)
def test_bad_paths_are_named(changes, message):
    count = 1001 if "azimuth_deg" in changes else 2
    paths = dataclasses.replace(nt.Paths(np.zeros(count), 90, 3), **changes)
    with pytest.raises(nt.InputError, match=message):
        nt.response([[0, 0]], paths, [3e9])


def test_delays_in_nanoseconds_are_noticed():
    with pytest.warns(nt.NfmaWarning, match="meant ns"):
        nt.response([[0, 0]], nt.Paths(0, 90, 3, delay_s=12.0), [3e9])


@pytest.mark.parametrize(
    ("antennas", "subcarriers", "message"),
    [
        (200, 100_000, "antennas x subcarriers x users x paths"),
        (3000, 2, "antennas x users x paths"),
    ],
)
def test_sizes_past_the_limits_are_refused_at_once(antennas, subcarriers, message):
    room = scenario_of(square(antennas), [(30, 45, 10)] * 2, subcarriers=subcarriers)
    room = room.replace(fading=nt.Fading(paths=1000))
    with pytest.raises(nt.InputError, match=message):
        nt.optimize(room)


def test_an_array_learns_positions_and_phases_for_a_room():
    room = room_of()
    array, paths = nt.MovableArray.from_scenario(room), nt.Paths.from_scenario(room)
    assert dict(array.named_parameters()).keys() == {"positions", "phases_rad"}

    def truth():
        return true_objective(room, array.positions.detach(), array.phases_rad.detach().rad2deg())

    before, adam = truth(), torch.optim.Adam(array.parameters(), lr=1e-3)
    assert array(paths, room.band.frequencies_hz).min().item() == pytest.approx(before)
    for _ in range(30):
        adam.zero_grad()
        (-array(paths, room.band.frequencies_hz).min()).backward()
        adam.step()
        array.project_()
    assert array.phases_rad.grad.abs().max() > 0
    assert truth() > before + 0.02


def test_learnt_phases_that_aim_at_a_user_give_the_papers_gain():
    scenario = scenario_of(ARRAYS["cables"])
    aimed, user = nt.MovableArray.from_scenario(scenario), nt.scenario_users(scenario)[0]
    phases = nt.phase_shifts_deg(scenario, aimed.positions.detach())[0]
    learnt, hertz = (
        nt.MovableArray.from_scenario(scenario, None, phases),
        scenario.band.frequencies_hz,
    )
    torch.testing.assert_close(learnt(user, hertz), aimed(user, hertz))
    assert list(aimed.state_dict()) == ["positions", "cable_delays_s"]
    with pytest.raises(nt.InputError, match="phase_shifts_deg"):
        aimed(nt.Paths(0, 90, 3), hertz)
