"""Where a scenario's users may be, and how their paths end at them."""

import numpy as np
import pytest

from nfma_core.errors import InputError
from nfma_core.rooms.paths import place_row
from nfma_core.scenario import Scenario
from path_support import point, scenario_with

BOX = {"size_m": [6, 4, 3], "origin_m": [0.5, 1, 1.5], "reflection": -0.5}
HERE = {"azimuth_deg": 10, "elevation_deg": 95, "distance_m": 2}
PATH = HERE | {"gain_db": 0}
MIRROR = [[1, 0, 0], [0, -1, 0], [0, 0, 1]]


def test_image_axes_take_each_image_to_that_of_a_user_who_moved():
    room = BOX | {"origin_m": [1, 1, 1.5], "pan_deg": 25, "tilt_deg": -10, "roll_deg": 40}
    scenario, step = scenario_with([(10, 90, 2)], room=room), np.array([0.1, -0.2, 0.15])
    moved = scenario.replace(users=[place_row(point(scenario.users[0]) + step)])
    images = np.array([point(path) for path in moved.with_paths().users[0].paths])
    for path in scenario.with_paths().users[0].paths:
        expected = point(path) + np.array(path.image_axes) @ step
        assert np.linalg.norm(images - expected, axis=1).min() < 1e-5


def test_faded_paths_arrive_from_the_half_space_that_faces_the_array():
    fading = {"paths": 1000, "rice_factor": 1, "angles": "isotropic"}
    direct, *others = scenario_with(fading=fading).with_paths().users[0].paths
    assert (direct.image_axes, direct.arrival_azimuth_deg) == (tuple(map(tuple, np.eye(3))), None)
    departures = np.array([point(path) / path.distance_m for path in others])
    ends = (
        {"azimuth_deg": p.arrival_azimuth_deg, "elevation_deg": p.arrival_elevation_deg}
        for p in others
    )
    arrivals = np.array([point(direct.replace(**end, distance_m=1)) for end in ends])
    np.testing.assert_allclose(arrivals.mean(0), [-0.5, 0, 0], atol=0.05)
    np.testing.assert_allclose((arrivals**2).mean(0), 1 / 3, atol=0.03)
    assert np.abs(np.corrcoef(departures.T, arrivals.T)[:3, 3:]).max() < 0.1


def test_a_room_gives_each_place_its_paths_on_one_scale(tmp_path):
    places = [HERE, HERE | {"distance_m": 4}]
    scenario = scenario_with(room=BOX).replace(users=[HERE | {"places": places}])
    near, far = scenario.with_paths().users[0].places
    assert (near.paths[0].gain_db, far.paths[0].gain_db) == pytest.approx((0, -6.0206))
    scenario.with_paths().save(tmp_path / "places.toml")
    assert Scenario.load(tmp_path / "places.toml") == scenario.with_paths()
    assert (scenario.format, scenario.beam_kind) == (3, "analog")


@pytest.mark.parametrize(
    ("user", "sections", "message"),
    [
        ({"wander_m": [0.1, 0.1]}, {}, r"wander_m: give \[x, y, z\]"),
        ({"wander_m": [0.1, -0.1, 0]}, {}, r"wander_m: give \[x, y, z\]"),
        ({"wander_m": 0.1}, {}, "wander_m: should be a list"),
        ({"wander_m": [250, 250, 0]}, {}, "if you meant millimetres, write 0.25"),
        ({"wander_m": [0, 0, 1.4]}, {"room": BOX}, "the end of its wander_m is at .* outside"),
        ({"places": [HERE, HERE | {"distance_m": 9}]}, {"room": BOX}, r"places\[2\]: the user is"),
        ({"places": [HERE | {"paths": [PATH]}]}, {"room": BOX}, r"places\[1\].paths: \[room\]"),
        ({"places": [HERE]}, {"fading": {"paths": 2}}, "knows no other places; use wander_m"),
        ({"places": []}, {}, "too few entries"),
        ({"places": [HERE | {"wander_m": [0, 0, 0]}]}, {}, "give those to the user"),
        ({"paths": [PATH | {"image_axes": [[1, 0, 0]]}]}, {}, "three rows of three"),
        ({"paths": [PATH | {"image_axes": np.ones((3, 3))}]}, {}, "is not orthogonal"),
        ({"paths": [PATH | {"arrival_azimuth_deg": 0}]}, {}, "give both"),
        (
            {"paths": [PATH | {"image_axes": MIRROR}], "wander_m": [2, 0.3, 0.1]},
            {},
            "lies where the antennas move.*or wander_m",
        ),
        ({}, {"objective": {"percentile": 90}}, "percentile: should be less than or equal to 50"),
    ],
)
def test_impossible_users_are_refused_by_name(user, sections, message):
    with pytest.raises(InputError, match=message):
        scenario_with().replace(users=[HERE | user], **sections)


def test_a_wide_wander_that_keeps_off_the_array_is_taken():
    user = HERE | {"paths": [PATH | {"image_axes": MIRROR}], "wander_m": [0.5, 3, 1]}
    assert scenario_with().replace(users=[user]).users[0].wander_m == (0.5, 3, 1)
