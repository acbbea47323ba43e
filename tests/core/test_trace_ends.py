"""An imported path's end at the user."""

import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nfma_core.errors import NfmaWarning
from nfma_core.traces.converting import UNCHECKED
from nfma_core.traces.deepmimo import from_deepmimo
from nfma_core.traces.sionna import from_sionna
from path_support import SITES, C, error_db, in_space, response
from trace_support import (
    BASE,
    DIFFRACTION,
    ENDS,
    FLIP,
    HERTZ,
    RAYS,
    REFLECTION,
    SCATTERING,
    SPOT,
    START,
    TRANSMISSION,
    bounce,
    changed,
    ray,
    traced,
    two_rays,
    uplink_folder,
    uplink_paths,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings(
    "error::nfma_core.errors.NfmaWarning",
    "ignore:the phases of|(scattered|diffracted) paths|receivers with 25",
)

USER = ENDS[0]
TURN = {"pan_deg": 30, "tilt_deg": 10, "roll_deg": -25}
AXES = Rotation.from_euler("ZYX", [30, -10, -25], degrees=True).as_matrix()
# Each is a normal and its product with the wall's points. They are askew, so their order matters.
FLOOR, SLOPE = (np.array([0, 0, 1.0]), 0), (np.array([0.8, 0, 0.6]), 7)


def image(point, *walls):
    for normal, offset in walls[::-1]:
        point = point - 2 * normal * (normal @ point - offset)
    return point


def corners_by(*walls):
    corners, at = [], START
    for index, (normal, offset) in enumerate(walls):
        aim = image(USER, *walls[index:]) - at
        at = at + aim * (offset - normal @ at) / (normal @ aim)
        corners.append((REFLECTION, at))
    return corners


def arrival(path):
    azimuth, elevation = np.radians([path.arrival_azimuth_deg, path.arrival_elevation_deg])
    return Rotation.from_euler("ZY", [azimuth, elevation]).apply([0, 0, 1])


def towards(point):
    return (point - USER) / np.linalg.norm(point - USER)


@pytest.fixture(params=[(t, up) for t in (None, "Sionna", "InSite") for up in (0, 1)], ids=str)
def imported(request, tmp_path):
    """From each path's corners to the user of a turned array, by each reader and either way."""
    tracer, uplink = request.param

    def read(*routes):
        rays = [ray(START, 1, *r[::-1], start=USER) if uplink else ray(USER, 1, *r) for r in routes]
        if tracer is None:
            paths = (uplink_paths if uplink else traced)([rays])
            return from_sionna(paths, BASE, uplink=uplink, **TURN).users[0]
        write = uplink_folder if uplink else write_folder
        folder = write(tmp_path, [rays], tracer=tracer, sign=-(tracer != "Sionna"))
        return from_deepmimo(folder, BASE, uplink=uplink, transmitter=uplink, **TURN).users[0]

    return read


def test_a_moved_user_has_the_channel_of_its_moved_images(imported, score_more):
    routes = [(), (FLOOR,), (SLOPE,), (FLOOR, SLOPE)]
    user, step = imported(*(corners_by(*walls) for walls in routes)), np.array([0.1, -0.2, 0.15])
    move = score_more["moved_user"]
    moved = BASE.replace(users=[move(user.model_dump(exclude_none=True), step, HERTZ)])
    images = np.array([image(USER + AXES @ step, *walls) for walls in routes])
    lengths = np.linalg.norm(images[:, None] - START - in_space(SITES) @ AXES.T, axis=-1)
    first, hertz = np.linalg.norm(USER - START), BASE.band.frequencies_hz[:, None, None]
    truth = (first / lengths * np.exp(-2j * np.pi * hertz * (lengths - first) / C)).sum(1)
    assert error_db(response(moved, SITES), truth) < -60


def test_a_wall_that_a_path_goes_through_mirrors_nothing(imported):
    floor = bounce(USER)
    routes = [(TRANSMISSION, (START + USER) / 2)], [(TRANSMISSION, (START + floor[1]) / 2), floor]
    direct, reflected = imported(*routes).paths
    assert np.array(direct.image_axes) == pytest.approx(np.eye(3))
    assert np.array(reflected.image_axes) == pytest.approx(AXES.T * FLIP @ AXES, abs=1e-5)
    assert reflected.arrival_azimuth_deg is None


@pytest.mark.parametrize("kind", [SCATTERING, DIFFRACTION])
def test_a_path_without_an_image_keeps_its_direction_of_arrival(kind, imported):
    (path,) = imported([bounce(SPOT), (kind, SPOT)]).paths
    assert path.image_axes is None
    assert AXES @ arrival(path) == pytest.approx(towards(SPOT), abs=1e-5)


def test_a_corner_close_to_the_user_is_not_trusted_for_the_last_ray(tmp_path):
    end = np.array([5, 3, 1e-3])
    path = ray(end, 1, bounce(end))
    path["vertices"][0] = path["vertices"][0] + [0, 2e-5, 0]
    place = {"targets": end[:, None]}
    for scenario in (
        from_sionna(changed(traced([[path]]), **place), BASE),
        from_deepmimo(write_folder(tmp_path, [[path]], **place), BASE),
    ):
        assert np.array(scenario.users[0].paths[0].image_axes) == pytest.approx(
            np.diag(FLIP), abs=1e-5
        )


@pytest.mark.parametrize("gap_m", [0, 1e-5])
def test_two_reflections_at_one_point_give_only_the_arrival(gap_m, imported):
    (path,) = imported([(REFLECTION, SPOT + gap_m), (REFLECTION, SPOT)]).paths
    assert path.image_axes is None
    assert AXES @ arrival(path) == pytest.approx(towards(SPOT), abs=1e-5)


def test_corners_that_are_not_the_paths_own_give_only_the_arrival():
    paths = changed(traced(RAYS[:1]), vertices=np.zeros((2, 1, 1, 2, 3)))
    reflected = from_sionna(paths, BASE).users[0].paths[1]
    assert arrival(reflected) == pytest.approx(towards(START * FLIP))


def test_a_code_too_long_to_trust_gives_only_the_arrival(tmp_path):
    points = np.linspace(START, USER, 10)[1:-1] + np.outer([1, -1] * 4, [0, 0, 0.5])
    write_folder(tmp_path, [[ray(USER, 1, *((REFLECTION, at) for at in points))]])
    for name, table in {"inter": [[11111111]], "inter_pos": [[points]]}.items():
        np.savez(tmp_path / f"{name}_t000_tx000_r001.npz", **{name: np.float32(table)})
    (path,) = from_deepmimo(tmp_path, BASE).users[0].paths
    assert arrival(path) == pytest.approx(towards(points[-1]), abs=1e-5)


@pytest.mark.parametrize("spoil", [lambda p: p.unlink(), lambda p: p.write_text("cut short")])
def test_a_folder_gives_as_much_as_its_files_hold(spoil, tmp_path):
    def reflected():
        scenario = from_deepmimo(tmp_path, BASE)
        assert scenario.warnings == (UNCHECKED,)
        assert np.array(scenario.users[0].paths[0].image_axes) == pytest.approx(np.eye(3))
        return scenario.users[0].paths[1]

    angles, corners = (tmp_path / f"{n}_t000_tx000_r001.npz" for n in ("aoa_el", "inter_pos"))
    write_folder(tmp_path, RAYS[:1])
    spoil(angles)
    whole = reflected()
    assert np.array(whole.image_axes) == pytest.approx(np.diag(FLIP), abs=1e-5)
    spoil(corners)
    with pytest.warns(NfmaWarning, match="reflected paths get no image_axes.*inter_pos_t000"):
        assert reflected() == whole.replace(image_axes=None)
    write_folder(tmp_path, RAYS[:1])
    spoil(corners)
    warnings.filterwarnings("ignore", "reflected paths")
    assert arrival(reflected()) == pytest.approx(towards(START * FLIP), abs=1e-5)


def test_a_folders_repeated_reflection_counts_once_though_its_corners_differ(tmp_path):
    path = two_rays(USER)[0]
    again = path | {"vertices": np.add(path["vertices"], 2e-3)}
    assert len(from_deepmimo(write_folder(tmp_path, [[path, again]]), BASE).users[0].paths) == 1


def test_the_traced_box_mirrors_each_axis_once_for_each_bounce_across_it(shared):
    folder = shared / "traced/deepmimo-concrete-60"
    (user,) = from_deepmimo(folder, BASE.published()).users
    delays, leaves, arrives = (
        [np.load(next(folder.glob(f"{name}_t*")))[name][0] for name in names]
        for names in (["delay"], ["aod_az", "aod_el"], ["aoa_az", "aoa_el"])
    )
    out, back = (
        Rotation.from_euler("ZY", np.transpose(angles), degrees=True).apply([0, 0, 1])
        for angles in (leaves, arrives)
    )
    signs = np.sign(-out * back)[np.argsort(delays[0], kind="stable")]
    found = np.array([path.image_axes for path in user.paths])
    assert found == pytest.approx(signs[:, None] * np.eye(3), abs=2e-3)  # one leg is very short
