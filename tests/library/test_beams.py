"""Digital beams, true time delay, sum-rate, element patterns and turning."""

import itertools
import runpy
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation

import nfma_torch as nt
from drawn_rooms import room_of, true_response
from nfma_hardware import example_rig
from solver_support import ARRAYS, breach, scenario_of, square, user_point

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")
quick = partial(nt.optimize, effort=0.02)
BEAMS, KINDS = ("matched", "analog", "delay", "digital"), ("min-gain", "min-rate", "sum-rate")
TURNS = nt.Turn(pan_deg=(-60, 60), tilt_deg=(-20, 20), roll_deg=(-45, 45))
PATCH = nt.Element(cosine_exponent=1.5)


@pytest.fixture(scope="module")
def scorer(shared):
    return runpy.run_path(str(shared / "reference/score.py"))


def variant(beams, kind="min-gain", in_room=True, users=2, **array):
    room = room_of(
        square(3, 0.3, 0.026).replace(**array), users, paths=3, subcarriers=9, spread_s=5e-9
    )
    # Each user's first path and its place are brought round to the front.
    ahead = [{"azimuth_deg": user.azimuth_deg / 4} for user in room.users]
    listed = [
        user.replace(
            **front, paths=[user.paths[0].replace(**front), *user.paths[1:]] if in_room else None
        )
        for user, front in zip(room.users, ahead, strict=True)
    ]
    return room.replace(users=listed, beams={"kind": beams}, objective={"kind": kind, "snr_db": 12})


@pytest.mark.parametrize(
    ("beams", "kind", "in_room"), list(itertools.product(BEAMS, KINDS, (True, False)))
)
def test_every_combination_is_scored_as_defined_solved_and_bounded(scorer, beams, kind, in_room):
    scenario = variant(beams, kind, in_room, element=PATCH)
    at, rng = nt.Region.from_scenario(scenario).sample(1)[0].numpy(), np.random.default_rng(0)
    phases, turn = rng.uniform(0, 360, (2, 3)) if beams == "analog" else None, (25, -10, 40)
    expected = scorer["objective"](scenario.to_dict(), at, phases, turn)
    assert nt.evaluate(scenario, at, phases, turn_deg=turn) == pytest.approx(expected)
    single = nt.evaluate(scenario, torch.tensor(at).float(), phases, turn_deg=turn)
    assert (single.dtype, single) == (torch.float32, pytest.approx(expected, rel=1e-3))

    result = nt.optimize(scenario, effort=0.01)
    value, violation = scorer["judge"](scenario.to_dict(), result.to_layout().to_dict())
    assert (value, violation) == pytest.approx((result.objective, 0), abs=1e-9)
    assert result.history[0] - 1e-12 <= value <= result.upper_bound
    assert (result.phase_shifts_deg is None) == (beams in ("delay", "digital"))


@pytest.mark.parametrize("name", ["field-4-sum", "users-3-digital", "turned-cells-16"])
@pytest.mark.full_search
def test_reference_cases_by_the_scorer(shared, scorer, name):
    file = shared / f"reference/beams/{name}.toml"
    result = nt.optimize(nt.Scenario.load(file))
    value, violation = scorer["judge"](
        tomllib.loads(file.read_text()), result.to_layout().to_dict()
    )
    assert (value, violation) == pytest.approx((result.objective, 0), abs=1e-9)
    assert (
        value
        >= 0.995 * {"field-4-sum": 19.60, "users-3-digital": 7.59, "turned-cells-16": 0.660}[name]
    )


@pytest.mark.parametrize("beams", BEAMS)
def test_gradients_to_positions_phases_and_turn_pass_gradcheck(beams):
    scenario = variant(beams, "sum-rate", element=PATCH, cable_delays_s=[0, 1e-9, 3e-9])
    inputs = [
        nt.Region.from_scenario(scenario).sample(2),
        torch.tensor([[10.0, -5, 20], [0, 8, -3]]),
    ]
    if beams in ("matched", "analog"):
        inputs.append(torch.arange(12.0).view(2, 2, 3) * 50)
    inputs = [part.double().requires_grad_() for part in inputs]

    def value(at, turn, phases=None):
        return nt.evaluate(scenario, at, phases, turn_deg=turn)

    assert torch.autograd.gradcheck(value, inputs)
    if beams == "matched":
        assert torch.autograd.gradcheck(value, inputs[:2])


@pytest.mark.parametrize("in_room", [True, False])
@pytest.mark.parametrize("beams", BEAMS)
def test_turning_the_array_equals_turning_the_world_the_other_way(beams, in_room):
    scenario, (pan, tilt, roll) = variant(beams, "min-rate", in_room, element=PATCH), (30, 12, -50)
    back = Rotation.from_euler("ZYX", [pan, -tilt, roll], degrees=True).inv()

    def moved(place):
        x, y, z = back.apply(user_point(place))
        angles = np.degrees([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])
        return place.replace(azimuth_deg=angles[0], elevation_deg=angles[1])

    users = [
        moved(u).replace(paths=u.paths and [moved(p) for p in u.paths]) for u in scenario.users
    ]
    at = nt.Region.from_scenario(scenario).sample(3)
    phases = torch.arange(6.0).view(2, 3) * 70 if beams == "analog" else None
    turned = nt.evaluate(scenario, at, phases, turn_deg=[pan, tilt, roll])
    torch.testing.assert_close(turned, nt.evaluate(scenario.replace(users=users), at, phases))


def test_true_time_delay_never_squints_and_digital_beams_ignore_cables():
    wide = scenario_of(ARRAYS["cables"]).replace(beams=nt.Beams(kind="delay"))
    at = nt.Region.from_scenario(wide).grid()
    assert nt.evaluate(wide, at) == pytest.approx(1)
    digital, cabled = (
        variant("digital", "sum-rate", cable_delays_s=d) for d in (None, [0, 2e-9, 7e-9])
    )
    torch.testing.assert_close(nt.evaluate(digital, at), nt.evaluate(cabled, at))


@pytest.mark.parametrize("snr_db", [-40, 30, 90])
def test_digital_beams_hold_at_extreme_snr_with_more_users_than_antennas(scorer, snr_db):
    scenario = variant("digital", users=4).replace(objective={"kind": "sum-rate", "snr_db": snr_db})
    result = quick(scenario)
    expected = scorer["objective"](scenario.to_dict(), result.positions_m.numpy())
    assert result.objective == pytest.approx(expected, rel=1e-4)
    assert result.objective > 1.02 * result.history[0]


def test_position_errors_hurt_delay_beams_but_digital_ones_follow_them():
    means = {}
    for beams in ("delay", "digital"):
        scenario = variant(beams, in_room=False, users=1)
        means[beams] = nt.robustness(scenario, np.eye(3, 2) / 10, position_error_m=0.02).mean
    assert (means["delay"] < 0.9, means["digital"]) == (True, pytest.approx(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: nt.sv(s), "sv .* does not take digital beams"),
        (lambda s: nt.phase_shifts_deg(s, np.eye(3, 2)), "digital beams have no phase shifts"),
        (lambda s: nt.evaluate(s, np.eye(3, 2), np.zeros((2, 3))), "digital beams have no"),
        (lambda s: nt.robustness(s, np.eye(3, 2), phase_bits=3), "digital beams have no"),
        (lambda s: nt.MovableArray.from_scenario(s)([1, 0, 0], [5.7e9]), "use evaluate"),
        (lambda s: nt.pso(s), "pso does not choose array.turn"),
        (lambda s: nt.optimize(s, objective=torch.sum), "takes no channel, element or array.turn"),
        (lambda s: nt.optimize(s, channel=torch.mul), "neither array.element nor array.turn"),
        (lambda s: nt.solve_batch(s, [1, 0, 0]), "has digital beams"),
        (lambda s: nt.evaluate(s, np.eye(3, 2), turn_deg=[1, 2]), "pan, tilt and roll"),
        (lambda s: nt.evaluate(s, np.eye(3, 2), element=lambda to: to), "unit vectors"),
        (lambda s: nt.evaluate(s, np.eye(3, 2), element=lambda to: (-to[..., 0]).sqrt()), "NaN"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(call, message):
    with pytest.raises(nt.InputError, match=message):
        call(variant("digital", in_room=False, turn=TURNS))


@pytest.mark.parametrize("beams", ["analog", "digital"])
def test_auto_turns_patches_towards_a_user_at_the_side(scorer, beams):
    scenario = variant(beams, users=1, element=PATCH, turn=TURNS)
    user = scenario.users[0]
    side = {"azimuth_deg": 85, "elevation_deg": 90}
    scenario = scenario.replace(users=[user.replace(**side, paths=[user.paths[0].replace(**side)])])
    result = quick(scenario)
    value, violation = scorer["judge"](scenario.to_dict(), result.to_layout().to_dict())
    assert (value, violation) == pytest.approx((result.objective, 0), abs=1e-9)
    assert result.turn_deg[0] == pytest.approx(60)
    assert np.cos(np.radians(25)) ** 1.5 < value <= result.upper_bound


def test_a_turn_is_kept_with_a_rig_with_least_travel_and_in_a_batch(scorer):
    scenario = variant("analog", users=1, element=PATCH, turn=TURNS.replace(pan_deg=(10, 40)))
    present = nt.Region.from_scenario(scenario).grid() / 2
    result = quick(scenario, rig=example_rig("xy-stage"), present=present, travel_tolerance=0.05)
    judged = scorer["judge"](result.scenario.to_dict(), result.to_layout().to_dict())
    assert judged == pytest.approx((result.objective, 0), abs=1e-9)
    assert result.objective > 0.94 * result.history[-1]

    found = nt.solve_rooms(scenario, nt.Paths.from_scenario([scenario] * 2))
    again = nt.evaluate(
        scenario, found.positions_m, found.phase_shifts_deg, turn_deg=found.turn_deg
    )
    torch.testing.assert_close(again, found.objective)
    assert breach(scenario, found.positions_m).max() <= 1e-9
    assert (found.turn_deg[:, 0] >= 10 - 1e-9).all()


def test_a_callers_pattern_may_be_complex_and_leaves_no_bound():
    scenario = variant("analog", users=1)
    same = quick(scenario, element=lambda to: 1j * to[..., 0].clamp_min(0) ** 2)
    patches = scenario.replace(array=scenario.array.replace(element=nt.Element(cosine_exponent=2)))
    assert nt.evaluate(patches, same.positions_m, same.phase_shifts_deg) == pytest.approx(
        same.objective
    )
    assert (same.upper_bound, same.objective_kind) == (None, "custom")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_pattern_may_be_a_network_of_either_precision(dtype):
    ahead = torch.tensor([1.0, 0, 0], dtype=dtype)
    result = quick(variant("matched", in_room=False, users=1), element=lambda to: to @ ahead)
    x, *_ = user_point(result.scenario.users[0]) / result.scenario.users[0].distance_m
    assert result.objective == pytest.approx(x, rel=0.05)


@pytest.mark.parametrize("in_room", [True, False])
def test_an_array_learns_its_turn_within_the_limits(in_room):
    scenario = variant(
        "analog" if in_room else "matched", users=1, in_room=in_room, element=PATCH, turn=TURNS
    )
    array, hertz = nt.MovableArray.from_scenario(scenario), scenario.band.frequencies_hz
    heard = nt.Paths.from_scenario(scenario) if in_room else nt.scenario_users(scenario)
    with torch.no_grad():
        array.turn_rad += torch.tensor([0.3, -1.0, 0.2])
    assert array.project_().turn_rad.rad2deg().tolist() == pytest.approx(
        [17.189, -20, 11.459], abs=1e-3
    )
    phases = array.phases_rad.rad2deg() if in_room else None
    expected = nt.evaluate(scenario, array.positions, phases, turn_deg=array.turn_rad.rad2deg())
    gain = array(heard, hertz).min()
    torch.testing.assert_close(gain, expected)
    slopes = (torch.autograd.grad(value, array.turn_rad) for value in (gain, expected))
    torch.testing.assert_close(*slopes)


def gain_db(azimuth, elevation):
    return 3 + 4 * np.cos(np.radians(azimuth - 20)) - ((elevation - 80) / 40) ** 2


def write_pattern(
    path, azimuths, elevations, header="azimuth_deg,elevation_deg,gain_db", level=False
):
    rows = [f"{a},{90 - e if level else e},{gain_db(a, e)}" for e in elevations for a in azimuths]
    Path(path).write_text("\n".join([header, *rows]))
    return nt.Element.from_csv(path)


@pytest.mark.parametrize(
    ("azimuths", "options"),
    [
        (range(-180, 181, 10), {}),
        (range(0, 361, 10), {"header": "Azimuth [deg],Elevation [deg],Gain [dBi]"}),
        (range(0, 360, 10), {"level": True}),
    ],
)
def test_a_table_of_gains_is_read_in_each_convention_and_interpolated(tmp_path, azimuths, options):
    element = write_pattern(tmp_path / "p.csv", azimuths, range(0, 181, 15), **options)
    axes = np.arange(-180, 181, 10), np.arange(0, 181, 15)
    table = RegularGridInterpolator(axes, 10 ** (gain_db(*np.meshgrid(*axes, indexing="ij")) / 20))
    ways = np.random.default_rng(0).uniform((-180, 0), (180, 180), (200, 2))
    paths = nt.Paths(ways[:, :1], ways[:, 1:], 5)
    heard = nt.response([[0, 0]], paths, [3e9], element=element)
    np.testing.assert_allclose(heard[:, 0, 0], table(ways), rtol=1e-9)


def test_a_scenario_takes_its_table_in_and_the_bound_holds_with_it(tmp_path):
    element = write_pattern(tmp_path / "front.csv", range(-90, 91, 30), range(30, 151, 30))
    assert nt.response([[0, 0]], nt.Paths(120, 90, 5), [3e9], element=element).abs() == 0
    variant("analog", users=1).save(file := tmp_path / "room.toml")
    file.write_text(
        file.read_text().replace("[array]", '[array]\nelement = { file = "front.csv" }')
    )
    scenario = nt.Scenario.load(file)
    (tmp_path / "front.csv").unlink()
    result = quick(scenario)
    result.save(tmp_path / "layout.json")
    assert nt.Layout.load(tmp_path / "layout.json").scenario.array.element == element
    isotropic = abs(true_response(scenario, result.positions_m)).mean()
    assert isotropic < result.objective <= result.upper_bound
    at = (result.positions_m * 0.99).requires_grad_()  # at the optimum, two dips tie in a kink
    assert torch.autograd.gradcheck(
        lambda p: nt.evaluate(scenario, p, result.phase_shifts_deg).mean(), at, atol=1e-3, eps=1e-9
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("azimuth_deg,elevation_deg,gain_db\n-9,80,0\n9,80,0\n-9,100,0\n", "do not fill a grid"),
        ("azimuth_deg,elevation_deg,gain\n-9,80,1\n", "gain_db or gain_dbi"),
        ("azimuth_deg,elevation_deg,gain_db\n-9,0,0\n9,0,0\n-9,90,0\n9,90,0\n", "surround"),
        ("azimuth_deg,elevation_deg,gain_db\n-9,80,0\n9,80,0\n-9,100,0\n9,100,250\n", "gain_db"),
        ("u,v,gain_db\n0,0,0\n", "azimuth, elevation, gain"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(nt.InputError, match=f"p.csv: .*{message}"):
        nt.Element.from_csv(tmp_path / "p.csv")
