"""The solvers in rooms, against known optima, brute force and the definition."""

import itertools
import runpy
import tomllib
from functools import partial

import numpy as np
import pytest
import torch

import nfma_torch as nt
from drawn_rooms import delivered, room_of, true_objective, true_response
from nfma_hardware import example_rig
from solver_support import ARRAYS, boxes, breach, scenario_of, square

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")
quick = partial(nt.optimize, effort=0.02)
ONE_TONE = {"ghz": (5.8, 5.8), "subcarriers": 1}


@pytest.mark.parametrize("seed", range(3))
def test_one_antenna_in_a_large_region_reaches_the_sum_of_three_amplitudes(seed):
    room = room_of(square(1, 2.0), paths=3, seed=seed, plane=True, **ONE_TONE)
    total = sum(10 ** (path.gain_db / 20) for path in room.users[0].paths)
    result = nt.optimize(room)
    assert delivered(room, result) == pytest.approx(total, rel=1e-5)
    assert result.upper_bound == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize(("seed", "antennas", "spacing_mm"), [(0, 4, 26), (1, 6, 60), (2, 5, 100)])
def test_one_frequency_on_a_line_equals_dynamic_programming(seed, antennas, spacing_mm):
    line = boxes([(-0.25, 0.25, 0, 0)] * antennas, spacing_mm / 1e3)
    room, per_mm = room_of(line, paths=8, seed=seed, **ONE_TONE), 20
    y = np.linspace(-0.25, 0.25, 500 * per_mm + 1)
    sizes = abs(true_response(room, np.column_stack([y, 0 * y]))[0, 0])
    # The best sum of so many antennas whose last one stands at or before each site.
    best, gap = np.maximum.accumulate(sizes), spacing_mm * per_mm
    for _ in range(antennas - 1):
        best = np.maximum.accumulate(sizes + np.append(np.full(gap, -np.inf), best[:-gap]))
    assert delivered(room, nt.optimize(room, effort=0.3)) == pytest.approx(
        best[-1] / antennas, rel=1e-4
    )


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
@pytest.mark.parametrize(("users", "snr_db"), [(1, None), (2, 15)], ids=["gain", "rate"])
def test_result_is_feasible_true_bounded_and_beats_the_fixed_array(array, users, snr_db):
    room, fractions = room_of(array, users, snr_db=snr_db), []
    result = quick(room, progress=fractions.append)
    assert breach(room, result.positions_m) <= 1e-9
    assert result.objective == pytest.approx(delivered(room, result))
    fixed = nt.evaluate(room, nt.fixed_arrays(room)["compact"])
    assert fixed - 1e-3 <= result.objective == result.history[-1] <= result.upper_bound
    assert (fractions, fractions[-1]) == (sorted(fractions), 1)


@pytest.mark.parametrize(("users", "snr_db"), [(1, None), (2, None), (2, 15)])
@pytest.mark.parametrize("name", ["rails", "cables"])
def test_a_short_search_beats_many_random_layouts(name, users, snr_db):
    room, rng = room_of(ARRAYS[name], users, snr_db=snr_db, seed=4), np.random.default_rng(0)
    at = nt.Region.from_scenario(room).sample(3000).numpy()
    in_step = -np.degrees(np.angle(true_response(room, at)[:, :, 8]))
    phases = in_step + rng.normal(0, 10, in_step.shape)
    assert quick(room).objective > 1.05 * true_objective(room, at, phases).max()


@pytest.mark.parametrize("name", ["concrete-60", "rails-3g5"])
@pytest.mark.full_search
def test_reference_rooms_by_the_scorer(shared, name):
    file, scorer = (
        shared / f"reference/rooms/{name}.toml",
        runpy.run_path(str(shared / "reference/score.py")),
    )
    result = nt.optimize(nt.Scenario.load(file))
    value, violation = scorer["judge"](
        tomllib.loads(file.read_text()), result.to_layout().to_dict()
    )
    assert (value, violation) == pytest.approx((result.objective, 0), abs=1e-9)
    assert value >= 0.995 * {"concrete-60": 0.9967, "rails-3g5": 1.6655}[name]


@pytest.mark.full_search
def test_a_line_where_no_arc_fits_is_searched():
    band = nt.Band(start_hz=21e9, stop_hz=35e9, subcarriers=65)
    line = scenario_of(boxes([(-0.5, 0.5, 0, 0)] * 8, 0.04), [(60, 90, 5)]).replace(band=band)
    with pytest.warns(nt.NfmaWarning, match="too far apart"):
        result = nt.optimize(line, effort=0.2)
    assert (result.objective > 0.243, result.stop_reason) == (True, "stopped gaining")


def test_beams_may_be_aimed_in_a_room_or_free_in_empty_space():
    aimed = room_of().replace(beams=nt.Beams(kind="matched"))
    result, empty = quick(aimed), aimed.replace(users=[aimed.users[0].replace(paths=None)])
    assert result.objective == pytest.approx(delivered(aimed, result))
    torch.testing.assert_close(
        result.phase_shifts_deg, nt.phase_shifts_deg(empty, result.positions_m)
    )
    assert quick(empty.replace(beams=nt.Beams(kind="analog"))).objective > 0.999


def test_seed_and_start_work_as_in_empty_space():
    room, state = room_of(), torch.get_rng_state()
    with torch.inference_mode():
        first = quick(room, seed=5)
    assert torch.equal(first.positions_m, quick(room, seed=5).positions_m)
    assert torch.equal(state, torch.get_rng_state())
    again = nt.optimize(room, start=first.positions_m, effort=0.01)
    assert again.history[0] == pytest.approx(first.objective, rel=2e-3)


@pytest.mark.full_search
def test_effort_buys_quality():
    room = room_of(square(8, 0.6, 0.026), paths=12, ghz=(5.6, 5.9), subcarriers=49)
    little, more = (
        np.mean([nt.optimize(room, effort=effort, seed=seed).objective for seed in range(2)])
        for effort in (0.01, 0.2)
    )
    assert more > little


def test_whole_steps_and_least_travel_keep_the_phases_right():
    room, rig = room_of(ghz=(27.9, 28.0), seed=1), example_rig("xy-stage")
    free = quick(room, rig=rig)
    steps = (free.positions_m.numpy() - rig.grid_origin_m) / rig.step_m
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)
    assert free.objective == pytest.approx(delivered(room, free))
    assert free.objective > 0.999 * free.history[-1]

    present = nt.Region.from_scenario(free.scenario).grid()
    near = quick(room, rig=rig, present=present, travel_tolerance=0.15)
    assert delivered(room, near) == pytest.approx(near.objective)
    assert near.objective > 0.849 * free.objective
    assert (near.positions_m - present).norm() < 0.2 * (free.positions_m - present).norm()
    stay = quick(room, present=free.positions_m, rig=rig, travel_tolerance=0.01)
    torch.testing.assert_close(stay.positions_m, free.positions_m)


@pytest.mark.parametrize("swarm", [nt.pso, nt.dnppso])
def test_swarms_take_rooms(swarm):
    room = room_of(snr_db=10)
    result = swarm(room, particles=40, iterations=100)
    assert breach(room, result.positions_m) <= 1e-9
    assert result.objective == pytest.approx(delivered(room, result))
    assert result.objective > result.history[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (nt.sgda, "sgda .* does not take paths"),
        (nt.sv, "sv .* does not take paths"),
        (partial(nt.optimize, method="sv", effort=2), "does not take an effort"),
        (partial(nt.optimize, effort=0), "effort must be"),
        (partial(nt.solve_batch, users=[1, 0, 0]), "solve_rooms"),
        (nt.OptimalLayout, "solve_rooms"),
        (partial(nt.evaluate, positions=np.eye(4, 2), phase_shifts_deg=np.zeros(3)), "4 antennas"),
    ],
)
def test_what_does_not_take_a_room_says_so(call, message):
    with pytest.raises(nt.InputError, match=message):
        call(room_of())


@pytest.mark.parametrize("seed", range(12))
def test_no_site_has_more_power_than_the_bound(seed):
    rng = np.random.default_rng(seed)
    width, count = rng.choice([0.02, 0.1, 0.5, 2]), int(rng.choice([2, 3, 9, 40]))
    room = room_of(
        square(1, 0.4), paths=2 + seed % 3, seed=seed, ghz=(5, 5 + width), subcarriers=count
    )
    sizes = abs(true_response(room, rng.uniform(-0.2, 0.2, (4000, 2)))[0])
    strongest = np.sqrt((sizes**2).mean(0)).max()
    assert strongest <= nt.upper_bound(room) < 1.5 * strongest


def test_the_bound_of_resolved_paths_is_their_root_sum_of_squares():
    room = room_of(
        square(2, 0.05), ghz=(4, 8), subcarriers=2001, paths=3, plane=True, spread_s=2e-7
    )
    powers = sum(10 ** (path.gain_db / 10) for path in room.users[0].paths)
    assert np.sqrt(powers) <= nt.upper_bound(room) < 1.02 * np.sqrt(powers)
    rate = room.replace(objective=nt.Objective(kind="min-rate", snr_db=10))
    assert nt.upper_bound(rate) == pytest.approx(np.log2(1 + 10 * nt.upper_bound(room) ** 2))


def test_best_phases_and_selection_equal_brute_force():
    room = room_of(square(3, 0.3, 0.026), seed=2)
    turns = np.arange(0, 360, 3.0)
    phases = np.array([(0, *pair) for pair in itertools.product(turns, turns)])[:, None]

    def best(positions):
        return true_objective(room, positions.numpy(), phases).max()

    rivals, doubled = nt.baselines(room), room.replace(array=square(6, 0.3, 0.026))
    del rivals["delay"]
    grids = nt.fixed_arrays(doubled).values()
    chosen = max(
        best(grid[list(rows)]) for grid in grids for rows in itertools.combinations(range(6), 3)
    )
    expected = {name: best(at) for name, at in nt.fixed_arrays(room).items()} | {
        "selection": chosen
    }
    for name, rival in rivals.items():
        assert expected[name] - 1e-3 <= delivered(room, rival) <= 1.03 * expected[name]
        assert rival.objective == pytest.approx(delivered(room, rival))
    assert rivals.keys() == expected.keys() == {"compact", "spread", "selection"}
    assert min(torch.cdist(rivals["selection"].positions_m, g).amin(1).max() for g in grids) < 1e-7


def test_selection_keeps_each_antenna_in_its_box_and_is_absent_where_none_fits():
    cells = room_of(ARRAYS["cells"])
    assert breach(cells, nt.baselines(cells)["selection"].positions_m) <= 1e-9
    assert list(nt.baselines(room_of(ARRAYS["full rail"]))) == ["compact", "spread", "delay"]


def test_a_rooms_layout_is_far_more_sensitive_to_position_errors():
    room = room_of(square(4, 0.2, 0.006), paths=8, ghz=(27.95, 28.05))
    result, rng = quick(room), np.random.default_rng(0)
    at, phases = result.positions_m.numpy(), result.phase_shifts_deg.numpy()
    found = nt.robustness(room, at, position_error_m=1e-3, phase_shifts_deg=phases, trials=4000)
    trials = true_objective(room, at + rng.normal(0, 1e-3, (4000, 4, 2)), phases)
    assert (found.mean, found.fifth_percentile) == pytest.approx(
        (trials.mean(), np.quantile(trials, 0.05)), rel=0.05
    )
    assert found.mean < 0.9 * result.objective
    rounded = nt.robustness(room, at, phase_bits=2, phase_shifts_deg=phases).mean
    assert rounded == pytest.approx(true_objective(room, at, (phases / 90).round() * 90))


def test_subcarriers_too_far_apart_are_warned_of_with_the_true_figure():
    room = room_of(subcarriers=3, spread_s=1e-7)
    with pytest.warns(nt.NfmaWarning, match="too far apart for a delay spread") as caught:
        result = quick(room)
    between = true_objective(
        room, result.positions_m, result.phase_shifts_deg, np.linspace(5.7e9, 5.8e9, 2001)
    )
    stated = float(str(caught[0].message).split("objective is ")[1].split()[0])
    assert stated == pytest.approx(between, abs=0.1 * result.objective)
    assert result.to_layout().solver_warnings == (str(caught[0].message),)
    enough = int(str(caught[0].message).split()[-2])
    assert not quick(room.replace(band=room.band.replace(subcarriers=enough))).warnings


def test_a_source_close_to_the_antennas_is_warned_of_and_one_among_them_refused():
    room = room_of()

    def with_source(distance_m):
        near = nt.RoomPath(azimuth_deg=0, elevation_deg=90, distance_m=distance_m, gain_db=-30)
        return room.replace(users=[room.users[0].replace(paths=[*room.users[0].paths, near])])

    with pytest.warns(nt.NfmaWarning, match=r"paths\[6\] spreads from within a wavelength"):
        quick(with_source(0.02))
    with pytest.raises(nt.InputError, match=r"users\[1\].paths\[1\]: its source lies"):
        room.replace(
            users=[
                room.users[0].replace(
                    paths=[nt.RoomPath(azimuth_deg=90, elevation_deg=90, distance_m=0.1, gain_db=0)]
                )
            ]
        )


@pytest.mark.parametrize(("users", "snr_db"), [(1, None), (2, 15)])
def test_a_batch_of_channels_is_solved_in_one_call(users, snr_db, monkeypatch):
    rooms = [room_of(users=users, snr_db=snr_db, seed=seed, paths=3 + seed) for seed in range(4)]
    monkeypatch.setattr(nt.solvers.batch, "_channels_at_once", lambda *_: 3)
    found = nt.solve_rooms(rooms[0], nt.Paths.from_scenario(rooms))
    assert found.phase_shifts_deg.shape == (4, users, 4)
    for room, at, phases, value in zip(
        rooms, found.positions_m, found.phase_shifts_deg, found.objective, strict=True
    ):
        assert breach(room, at) <= 1e-9
        assert value == pytest.approx(true_objective(room, at.numpy(), phases.numpy()))
        assert value > 0.97 * quick(room).objective


def test_a_batch_may_have_any_shape_and_warns_of_coarse_subcarriers():
    room, generator = (
        room_of(square(2, 0.2, 0.026), subcarriers=2),
        torch.Generator().manual_seed(0),
    )
    draws = torch.rand((3, 2, 3, 5), generator=generator)
    paths = nt.Paths(180 * draws[0] - 90, 180 * draws[1], torch.inf, 1e-7 * draws[2])
    with pytest.warns(nt.NfmaWarning, match="of 6 channels the subcarriers are too far apart"):
        assert nt.solve_rooms(room, paths).positions_m.shape == (2, 3, 2, 2)
    assert nt.solve_rooms(room, nt.Paths(torch.zeros(0, 1, 3), 90, 5)).objective.shape == (0,)
    with pytest.raises(nt.InputError, match=r"give \(\.\.\., 2, L\)"):
        nt.solve_rooms(room_of(users=2), paths)


class Field(torch.nn.Module):
    """A float32 network that knows only its own subcarriers."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.inner, self.outer = torch.nn.Linear(2, 16), torch.nn.Linear(16, 2 * 17)

    def forward(self, points, frequencies_hz):
        parts = self.outer(torch.sin(self.inner(100 * points))).T
        return torch.complex(parts[:17] + 1, parts[17:])


def test_a_callers_channel_is_placed_for_like_the_paths_that_it_computes():
    room = room_of(users=2, snr_db=15)
    paths, empty = (
        nt.Paths.from_scenario(room),
        room.replace(users=[u.replace(paths=None) for u in room.users]),
    )

    def channel(points, frequencies_hz):
        return nt.response(points, paths, frequencies_hz)

    result = quick(empty, channel=channel)
    assert result.objective == pytest.approx(delivered(room, result))
    assert result.objective > 0.97 * quick(room).objective
    assert (result.upper_bound, result.to_layout().objective_kind) == (None, "custom")
    again = nt.evaluate(empty, result.positions_m, result.phase_shifts_deg, channel=channel)
    assert again == pytest.approx(result.objective)


def test_a_neural_field_is_a_channel():
    with torch.random.fork_rng():
        field, scenario = Field(), room_of()
    result = quick(scenario, channel=field)
    heard = field(result.positions_m.float(), None).detach().numpy()
    gain = abs(heard @ np.exp(1j * np.radians(result.phase_shifts_deg[0].numpy()))).min() / 4
    assert gain == pytest.approx(result.objective, rel=1e-4)
    assert gain > 1.2 * nt.baselines(scenario, channel=field)["compact"].objective
    assert all(part.grad is None for part in field.parameters())


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (lambda at, f: at[:, 0].expand(17, -1), "complex tensor"),
        (lambda at, f: (1j * at[:, :1]).expand(-1, 17), r"shape \(7, 17\)"),
        (lambda at, f: (1j * at[:, 0].detach()).expand(17, -1), "no finite gradient"),
        (lambda at, f: (at[:, 0] / 0 + 0j).expand(17, -1), "NaN or infinity"),
        (lambda at, f: (at[:, 0] - at.mean() + 0j).expand(17, -1), "whatever the other points"),
        (nt.Paths(0, 90, 3), "solve_rooms"),
    ],
)
def test_a_wrong_channel_is_named(channel, message):
    with pytest.raises(nt.InputError, match=message):
        quick(room_of(), channel=channel)


def test_a_custom_objective_in_a_room_still_gets_the_rooms_phases():
    room = room_of()
    result = nt.optimize(room, objective=lambda at: -at.square().sum())
    assert delivered(room, result) == pytest.approx(
        float(nt.evaluate(room, result.positions_m)), rel=1e-3
    )


def test_a_batch_is_feasible_where_the_antennas_barely_fit():
    room = room_of(square(9, 0.1, 0.05))
    found = nt.solve_rooms(room, nt.Paths.from_scenario([room] * 2))
    assert breach(room, found.positions_m).max() <= 1e-9
    np.testing.assert_allclose(
        found.objective, true_objective(room, found.positions_m, found.phase_shifts_deg)
    )


def test_antennas_do_not_pile_up_where_a_single_path_is_strongest():
    near = nt.RoomPath(azimuth_deg=45, elevation_deg=55, distance_m=1, gain_db=0)
    room = room_of(square(4, 0.3, 0.026))
    room = room.replace(users=[room.users[0].replace(paths=[near])])
    for seed in range(3):
        result = quick(room, seed=seed)
        assert result.objective > 0.97 * result.upper_bound


def close_rails():
    """40 mm apart at a spacing of 43 mm, and strongest at one end: all want to stand abreast."""
    room = room_of(boxes([[-0.25, 0.25, z, z] for z in (-0.04, 0, 0.04)], 0.043), ghz=(3.45, 3.55))
    near = nt.RoomPath(azimuth_deg=60, elevation_deg=90, distance_m=0.35, gain_db=0)
    return room.replace(users=[room.users[0].replace(paths=[near])])


def test_antennas_on_close_rails_do_not_jam_at_their_ends():
    room, beside = close_rails(), 0.25 - np.sqrt(0.043**2 - 0.04**2) - 1e-9
    best = nt.evaluate(room, [[0.25, -0.04], [beside, 0], [0.25, 0.04]])
    for seed in range(3):
        assert quick(room, seed=seed).objective > 0.999 * best


def test_antennas_that_the_finish_pushes_apart_get_new_phases(monkeypatch):
    monkeypatch.setattr("nfma_torch.search.landscape._STIFFNESS", 0)
    room = close_rails()
    paths = [*room.users[0].paths, *[room.users[0].paths[0].replace(gain_db=-40)] * 20]
    band = room.band.replace(subcarriers=65)
    room = room.replace(band=band, users=[room.users[0].replace(paths=paths)])
    result = quick(room)
    assert delivered(room, result) > 0.999 * nt.evaluate(room, result.positions_m)
