"""`evaluate` for batches of layouts and channels, as a PyTorch pipeline uses it."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import nfma_torch as nt
from drawn_rooms import room_of, true_objective, true_response
from nfma_torch.line_of_sight.problem import problem_of
from nfma_torch.search.search import search
from solver_support import ARRAYS, scenario_of, square

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")
BEAMS, KINDS = ("matched", "analog", "delay", "digital"), ("min-gain", "min-rate", "sum-rate")
TURN = nt.Turn(pan_deg=(-60, 60))
PATCH = nt.Element(cosine_exponent=2)
TABLE = nt.Element(azimuth_deg=(-90, 90), elevation_deg=(0, 180), gain_db=((0, -3), (-6, -9)))
ROOM = nt.Room(size_m=(12, 12, 20), origin_m=(1, 2, 2), reflection=-0.5)
EMPTY = scenario_of(square(3), [(30, 45, 10), (10, 80, 4)], subcarriers=5)
SCENARIOS = {
    "line of sight": EMPTY,
    "fresnel": EMPTY.replace(channel={"model": "fresnel"}),
    "paths": room_of(square(3), users=2, subcarriers=5),
    "room": EMPTY.replace(room=ROOM),
    "fading": EMPTY.replace(fading=nt.Fading(paths=3)),
    "cables": room_of(ARRAYS["cables"], users=2, subcarriers=5),
    "patch": EMPTY.replace(array=square(3).replace(element=PATCH)),
    "table": EMPTY.replace(array=square(3).replace(element=TABLE), room=ROOM),
    "turn": EMPTY.replace(array=square(3).replace(turn=TURN), room=ROOM),
}


def layouts(scenario, count):
    return nt.Region.from_scenario(scenario).sample(count)


def digital(room):
    return room.replace(beams={"kind": "digital"}, objective={"kind": "sum-rate", "snr_db": 15})


def zero_forcing_sum_rate(response, snr_db):
    """By the definition, for a response (K, F, M)."""
    rows, noise = response.swapaxes(0, 1) / response.shape[-1] ** 0.5, 10 ** (-snr_db / 10)
    adjoint = rows.conj().swapaxes(1, 2)
    weights = adjoint @ np.linalg.inv(rows @ adjoint + noise * np.eye(rows.shape[1]))
    powers = abs(rows @ (weights / np.linalg.norm(weights, axis=1, keepdims=True))) ** 2
    own = np.einsum("fkk->fk", powers)
    return np.log2(1 + own / (powers.sum(-1) - own + noise)).mean(0).sum()


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_kind_of_scenario_follows_the_positions_to_the_meta_device(name):
    for beams, kind in itertools.product(BEAMS, KINDS):
        scenario = SCENARIOS[name].replace(
            beams={"kind": beams}, objective={"kind": kind, "snr_db": 10}
        )
        at = torch.empty(7, 3, 2, device="meta", requires_grad=True)
        value = nt.evaluate(scenario, at, turn_deg=(10, 0, 0) if scenario.array.turn else None)
        value.sum().backward()
        assert (value.shape, value.dtype) == ((7,), torch.float32)
        assert (value.device.type, at.grad.device.type) == ("meta", "meta")


def test_a_callers_paths_and_functions_work_on_the_meta_device():
    at, paths = torch.empty(7, 3, 2, device="meta"), nt.Paths(torch.zeros(7, 2, 4), 90, math.inf)
    for given in (
        {"paths": paths.to("meta")},
        {"element": lambda directions: directions[..., 0]},
        {"channel": lambda points, hertz: (1j * hertz[:, None] * points[:, 0]).expand(2, -1, -1)},
    ):
        assert nt.evaluate(digital(EMPTY), at, **given).device.type == "meta"
    with pytest.raises(nt.InputError, match=r"is on cpu but the positions are on meta.*\.to\(\)"):
        nt.evaluate(EMPTY, at, paths=paths)


def test_a_batch_of_layouts_pairs_with_a_batch_of_channels():
    rooms = [room_of(users=3, paths=2 + seed, seed=seed, snr_db=15) for seed in range(4)]
    at, paths = layouts(rooms[0], 4), nt.Paths.from_scenario(rooms)
    phases = np.random.default_rng(0).uniform(0, 360, (4, 3, 4))
    analog = list(map(true_objective, rooms, at, phases))
    np.testing.assert_allclose(nt.evaluate(rooms[0], at, phases, paths=paths), analog)

    rates = [[zero_forcing_sum_rate(true_response(room, one), 15) for room in rooms] for one in at]
    scenario = digital(rooms[0])
    np.testing.assert_allclose(nt.evaluate(scenario, at, paths=paths), np.diag(rates))
    np.testing.assert_allclose(nt.evaluate(scenario, at[:, None], paths=paths), rates)
    np.testing.assert_allclose(nt.evaluate(scenario, at[0], paths=paths), rates[0])
    with pytest.raises(nt.InputError, match=r"positions \(3,\) and paths \(4,\)"):
        nt.evaluate(scenario, at[:3], paths=paths)
    with pytest.raises(nt.InputError, match=r"has 3 users; give \(\.\.\., 3, L\)"):
        nt.evaluate(scenario, at, paths=paths[:, :2])


def test_gradients_reach_the_layouts_and_the_paths():
    scenario, generator = digital(room_of(users=2, subcarriers=3)), torch.Generator().manual_seed(0)
    gains = torch.randn(2, 2, 3, dtype=torch.complex128, generator=generator, requires_grad=True)
    azimuths = (60 * torch.rand(2, 2, 3, dtype=torch.float64, generator=generator)).requires_grad_()

    def rate(at, azimuths, gains):
        return nt.evaluate(scenario, at, paths=nt.Paths.from_gains(azimuths, 80, 5, gains))

    assert torch.autograd.gradcheck(rate, (layouts(scenario, 2).requires_grad_(), azimuths, gains))


def test_the_layouts_of_a_batch_call_fit_the_score_and_warn_where_they_would_be_crossed():
    rooms = [room_of(seed=seed) for seed in range(3)]
    paths, hertz = nt.Paths.from_scenario(rooms), rooms[0].band.frequencies_hz
    found = nt.solve_rooms(rooms[0], paths, effort=0.01)
    torch.testing.assert_close(nt.evaluate(rooms[0], found, paths=paths), found.objective)

    array = nt.MovableArray(found.positions_m, phase_shifts_deg=found.phase_shifts_deg[:, 0])
    torch.testing.assert_close(array(paths[:, 0], hertz).amin(-1), found.objective)
    for call in (lambda: array(paths, hertz), lambda: nt.response(found.positions_m, paths, hertz)):
        with pytest.warns(nt.NfmaWarning, match="every"):
            assert call().shape[:2] == (3, 3)


def test_a_result_or_a_layout_brings_its_turn_and_a_missing_turn_is_named(tmp_path):
    array = square(2).replace(turn=TURN, element=PATCH)
    scenario = scenario_of(array, [(55, 90, 5)], subcarriers=3).replace(beams={"kind": "analog"})
    result = nt.optimize(scenario, effort=0.01)
    result.save(tmp_path / "layout.json")
    for placed in (result, nt.Layout.load(tmp_path / "layout.json")):
        assert nt.evaluate(scenario, placed) == pytest.approx(result.objective)
    with pytest.warns(nt.NfmaWarning, match="no turn was given"):
        unturned = nt.evaluate(scenario, result.positions_m, result.phase_shifts_deg)
    assert unturned < result.objective / 2


@pytest.mark.parametrize("beams", BEAMS)
def test_the_transforms_of_torch_func_agree_with_autograd(beams):
    room = room_of(square(2), users=2, subcarriers=3, snr_db=10).replace(beams={"kind": beams})
    at = layouts(room, 3)

    def value(positions):
        return nt.evaluate(room, positions)

    torch.testing.assert_close(torch.vmap(value)(at), value(at))
    slope, curvature = torch.autograd.functional.jacobian, torch.autograd.functional.hessian
    torch.testing.assert_close(torch.func.jacfwd(value)(at[0]), slope(value, at[0]))
    torch.testing.assert_close(torch.func.hessian(value)(at[0]), curvature(value, at[0]))


def test_vmap_takes_paths():
    rooms = [digital(room_of(users=2, seed=seed)) for seed in range(3)]
    at, paths = layouts(rooms[0], 3), nt.Paths.from_scenario(rooms)
    mapped = torch.vmap(lambda one, some: nt.evaluate(rooms[0], one, paths=some))(at, paths)
    torch.testing.assert_close(mapped, torch.stack(list(map(nt.evaluate, rooms, at))))


def test_paths_index_stack_and_move():
    azimuths = torch.arange(24.0).view(4, 2, 3)
    paths = nt.Paths(azimuths, 90, math.inf, gain_db=[0, -3, -6])
    assert (len(paths), paths.shape, [one.shape for one in paths]) == (4, (4, 2, 3), [(2, 3)] * 4)
    assert paths[1:, 0, -1].azimuth_deg.tolist() == [8, 14, 20]
    assert paths[torch.tensor([3, 0]), ..., 1].gain_db.tolist() == [[-3, -3]] * 2
    assert paths.to(torch.float64).delay_s.dtype == torch.float64

    joined, at = nt.Paths.stack([paths[0], paths[1, :, :2]]), torch.rand(5, 2)
    assert joined.shape == (2, 2, 3)
    torch.testing.assert_close(
        nt.response(at, joined[1], 3e9), nt.response(at, paths[1, :, :2], 3e9)
    )
    with pytest.raises(nt.InputError, match="same number of users"):
        nt.Paths.stack([paths[0], paths[0, :1]])


def test_complex_gains_are_the_response_at_the_origin():
    gains = torch.tensor([[0.5j], [-2], [0]], dtype=torch.complex128)
    paths = nt.Paths.from_gains(20, 90, math.inf, gains)
    torch.testing.assert_close(paths.gains, gains)
    torch.testing.assert_close(nt.response([[0, 0]], paths, 3e9)[..., 0], gains)


def test_a_data_loader_batches_paths_alone_and_inside_items():
    paths = nt.Paths(torch.arange(10.0).view(5, 1, 2), 90, math.inf)
    assert [batch.shape[0] for batch in DataLoader(paths, batch_size=2, shuffle=True)] == [2, 2, 1]
    items = [{"paths": one, "label": number} for number, one in enumerate(paths)]
    batch = next(iter(DataLoader(items, batch_size=3)))
    assert batch["label"].tolist() == [0, 1, 2]
    torch.testing.assert_close(batch["paths"].azimuth_deg, paths.azimuth_deg[:3])


def test_the_model_scores_whole_layouts_so_the_search_sees_coupling():
    """Coupling that is strongest 0.1 m apart, which no table of lone antennas can show."""
    problem = problem_of(scenario_of(square(2), subcarriers=3).replace(beams={"kind": "digital"}))

    def coupling(response, positions, subcarriers):
        gap = (positions[..., 0, :] - positions[..., 1, :]).norm(dim=-1)
        return response * (2 - (gap - 0.1).square() * 10).clamp_min(1)[..., None, None, None]

    problem.coupling = coupling
    found = search(problem, torch.Generator().manual_seed(0), effort=0.1)
    assert float(torch.pdist(found.settings[0, 0])) == pytest.approx(0.1, abs=0.005)
    assert float(found.values) == pytest.approx(2, rel=0.03)
