import json
import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_core.study import Study
from path_support import SITES, C, error_db, in_space, point, response, scenario_with

STORED = Path(__file__).parents[1] / "stored"
BOX = {"size_m": [6, 4, 3], "origin_m": [0.5, 1, 1.5], "reflection": -0.5}
LAB = {"size_m": [7, 5, 2.9], "origin_m": [0, 2.1, 1.6], "reflection": [0] + [-0.5] * 5}
CONCRETE = {"size_m": [10, 10, 5], "origin_m": [1, 4.3, 2], "permittivity": 5.24}


@pytest.mark.parametrize(
    ("case", "room", "limit_db"),
    [
        ("lab-28", LAB, -70),
        ("blocked-28", LAB | {"blocked": True}, -70),
        (
            "users-3-analog",
            LAB | {"reflection": [0] + [-0.4] * 5, "bounces": 1, "reference_m": 4},
            -70,
        ),
        ("concrete-60", CONCRETE | {"conductivity_s_per_m": 1.136}, -55),  # traced by Sionna RT
    ],
)
def test_a_room_gives_the_reference_paths(case, room, limit_db, shared, tmp_path):
    channel = runpy.run_path(str(shared / "reference/score.py"))["channel"]
    file = shared / f"reference/rooms/{case}.toml"
    reference = Scenario.load(file)
    users = [user.replace(paths=None) for user in reference.users]
    reference.replace(users=users, room=room).with_paths().save(tmp_path / "room.toml")
    found, truth = (tomllib.loads(path.read_text()) for path in (tmp_path / "room.toml", file))
    assert len(found["users"][0]["paths"]) == len(truth["users"][0]["paths"])
    assert error_db(channel(found, SITES), channel(truth, SITES)) < limit_db


def test_a_turned_array_sees_each_walls_own_mirror_images():
    walls = [0.9, -0.8, 0.7, -0.6, 0.5, -0.4]
    turn = {"pan_deg": 30, "tilt_deg": 10, "roll_deg": -25}
    room = BOX | turn | {"reflection": walls, "bounces": 3}
    scenario = scenario_with([(10, 95, 2), (-20, 100, 4)], room=room)
    axes = Rotation.from_euler("ZYX", [30, -10, -25], degrees=True)
    user = axes.apply(point(scenario.users[1])) + BOX["origin_m"]
    images = {tuple(user.round(9)): 1.0}
    for _ in range(3):  # mirror what there is in every wall; the shortest way to an image counts
        for image, factor in list(images.items()):
            for wall, reflection in enumerate(walls):
                mirrored, axis = np.array(image), wall // 2
                mirrored[axis] = 2 * (wall % 2) * BOX["size_m"][axis] - mirrored[axis]
                images.setdefault(tuple(mirrored.round(9)), factor * reflection)
    antennas = axes.apply(in_space(SITES)) + BOX["origin_m"]
    lengths = np.linalg.norm(np.array(list(images))[:, None] - antennas, axis=-1)
    waves = np.exp(-2j * np.pi * scenario.band.frequencies_hz[:, None, None] * (lengths - 4) / C)
    truth = np.array(list(images.values())) @ (waves * 2 / lengths)  # the first user is at 2 m
    assert len(images) == 63
    assert error_db(response(scenario, SITES, user=1), truth) < -80


def test_a_material_reflects_as_fresnel_says():
    # The floor is met at Brewster's angle, and the far wall head on.
    room = {"size_m": [9, 40, 40], "origin_m": [1, 20, 1], "permittivity": 4, "bounces": 1}
    paths = scenario_with([(0, 90, 4)], room=room).with_paths().users[0].paths
    gains = {round(path.distance_m, 2): path.gain_db for path in paths}
    assert gains[4.47] < -200
    assert gains[12] == pytest.approx(20 * np.log10(1 / 3 * 4 / 12), abs=1e-3)


def drawn(users=1, **fading):
    scenario = scenario_with([(20, 100, 3)] * users, fading=fading).with_paths()
    keys = ("azimuth_deg", "elevation_deg", "delay_s", "gain_db", "phase_deg", "distance_m")
    rows = [[getattr(path, key) for key in keys] for user in scenario.users for path in user.paths]
    return np.array(rows).T


@pytest.mark.parametrize("angles", ["uniform", "isotropic"])
def test_fading_has_the_distributions_that_it_names(angles):
    azimuth, elevation, delay, gain, phase, distance = drawn(
        4, paths=1000, angles=angles, delay_spread_s=5e-8
    )
    uniforms = [
        azimuth / 180 + 0.5,
        elevation / 180 if angles == "uniform" else np.cos(np.radians(elevation)) / 2 + 0.5,
        np.exp(-delay / 5e-8),
        np.exp(-1000 * 10 ** (gain / 10)),
        phase / 360 + 0.5,
    ]
    assert min(stats.kstest(values, "uniform").pvalue for values in uniforms) > 0.01
    assert np.abs(np.corrcoef(uniforms) - np.eye(5)).max() < 0.06
    assert (len(set(azimuth)), distance.min() > 1e8) == (4000, True)


def test_the_rice_factor_shares_a_mean_power_of_one():
    paths = drawn(256, paths=4, rice_factor=3, delay_spread_s=1e-8).reshape(6, 256, 4)
    direct = [20, 100, 0, 10 * np.log10(0.75), 0, 3]
    np.testing.assert_allclose(paths[:, :, 0].T, [direct] * 256, atol=1e-4)
    assert (10 ** (paths[3, :, 1:] / 10)).sum(1).mean() == pytest.approx(0.25, rel=0.1)
    assert drawn(paths=1, rice_factor=3)[3] == 0


def test_a_draw_depends_on_the_seed_and_the_users_number_alone():
    scenario = scenario_with(fading={"paths": 5, "seed": 3})
    other = scenario.replace(
        array=scenario.array.replace(antennas=9, side_m=1),
        band=scenario.band.replace(subcarriers=64),
        users=scenario.users * 3,
    )
    assert other.with_paths().users[0] == scenario.with_paths().users[0]
    assert (drawn(paths=9, seed=3)[:2, :5] == drawn(paths=5, seed=3)[:2]).all()
    assert not set(drawn(paths=5, seed=3)[0]) & set(drawn(paths=5, seed=4)[0])


def test_stored_sections_keep_their_paths(tmp_path):
    room, study = (
        Scenario.load(STORED / "scenario-2-room.toml"),
        Study.load(STORED / "study-2-draws.toml"),
    )
    pinned = json.loads((STORED / "paths-2.json").read_text())
    for name, document, scenarios in (
        ("scenario-2-room.toml", room, [room]),
        ("study-2-draws.toml", study, [Scenario.from_dict(c.scenario) for c in study.cases()]),
    ):
        users = [user for scenario in scenarios for user in scenario.with_paths().users]
        rows = [[getattr(p, key) for key in pinned["keys"]] for user in users for p in user.paths]
        np.testing.assert_allclose(rows, pinned[name], rtol=1e-7)
        document.save(tmp_path / name)
        assert (type(document).load(tmp_path / name), document.format) == (document, 2)


@pytest.mark.parametrize("section", [{"room": BOX}, {"fading": {"paths": 25}}], ids=str)
def test_written_out_paths_replace_the_section_and_take_a_line_each(section, tmp_path):
    scenario = scenario_with([(20, 100, 3), (0, 90, 2)], **section)
    written = scenario.with_paths()
    assert (scenario.has_paths, scenario.beam_kind, scenario.format) == (True, "analog", 2)
    assert (written.room, written.fading, written.with_paths()) == (None, None, written)
    for document in (written, Study(scenario=written, vary={"users": [written.users]})):
        document.save(tmp_path / "saved.toml")
        assert type(document).load(tmp_path / "saved.toml") == document
    written.save(tmp_path / "saved.toml")
    text = (tmp_path / "saved.toml").read_text()
    assert len(re.findall(r"^ +\{ azimuth_deg .* phase_deg = .* \},$", text, re.M)) == 50


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"room": BOX | {"size_m": [6, 4]}}, "room.size_m: has 2 entries"),
        ({"room": BOX | {"size_m": [6000, 4, 3]}}, "if you meant millimetres, write 6"),
        ({"room": BOX | {"size_m": [6, 0, 3]}}, "three positive lengths"),
        ({"room": BOX | {"origin_m": [-1, 1, 1]}}, "origin_m is at (-1, 1, 1) m, outside"),
        ({"room": BOX | {"size_m": [3, 4, 3]}}, "users[1]: the user is at (3.2762, 2.0105"),
        ({"room": BOX | {"origin_m": [1, 1, 2.9]}}, "reach is at (1, 0.85, 3.05) m, outside"),
        ({"room": LAB | {"pan_deg": 10}}, "array: an antenna's reach is at (-0.026"),
        ({"room": BOX | {"bounces": 9}}, "gives 1159 paths, past the limit of 1000"),
        ({"room": BOX | {"bounces": 0, "blocked": True}}, "leaves no path"),
        ({"room": BOX | {"reflection": 6}}, "room.reflection: 6 is not a factor on the field"),
        ({"room": BOX | {"reflection": [0.5] * 4}}, "give one number, or six"),
        ({"room": BOX | {"permittivity": 5}}, "give either reflection"),
        ({"room": BOX | {"conductivity_s_per_m": 1}}, "goes with permittivity"),
        ({"room": BOX, "users": [(90, 90, 0.1)]}, "users[1]: its source lies where"),
        ({"room": BOX, "fading": {"paths": 3}}, "keep one"),
        ({"fading": {"paths": 1001}}, "fading.paths: should be less than or equal to 1000"),
        ({"fading": {"paths": 3, "delay_spread_s": 30}}, "nanoseconds, write 3e-08"),
        ({"fading": {"paths": 3, "rice_factor": 1}, "users": [(90, 90, 0.1)]}, "its source lies"),
    ],
)
def test_what_cannot_be_written_out_is_refused_at_once(sections, message):
    with pytest.raises(InputError, match=re.escape(message)):
        scenario_with(**sections)


def test_a_section_never_silently_replaces_a_users_own_paths():
    with pytest.raises(InputError, match=r"users\[1\].paths: \[room\] gives every user its paths"):
        scenario_with(fading={"paths": 2}).with_paths().replace(room=BOX)
