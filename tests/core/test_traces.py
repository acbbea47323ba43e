import json
import re
import runpy
import subprocess
import sys
import tomllib
import tracemalloc
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nfma_core.errors import InputError, NfmaWarning
from nfma_core.scenario import Scenario
from nfma_core.traces.converting import UNCHECKED
from nfma_core.traces.deepmimo import from_deepmimo
from nfma_core.traces.matrices import read_rows
from nfma_core.traces.sionna import from_sionna
from path_support import SITES, C, error_db, in_space, response, scenario_with, traced_error_db
from trace_support import (
    BASE,
    DIFFRACTION,
    ENDS,
    FLIP,
    RAYS,
    REFLECTION,
    SCATTERING,
    SPOT,
    START,
    bounce,
    changed,
    ray,
    rays_up,
    traced,
    two_rays,
    uplink_folder,
    uplink_paths,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("error::nfma_core.errors.NfmaWarning")


def wave(lengths, first_m, band=BASE.band):
    return np.exp(-2j * np.pi * band.frequencies_hz[:, None] * (lengths - first_m) / C) / lengths


def two_ray_error_db(scenario, offsets=None):
    antennas = START + (in_space(SITES) if offsets is None else offsets)
    direct, image = (np.linalg.norm(end - antennas, axis=1) for end in (ENDS[0], ENDS[0] * FLIP))
    first = np.linalg.norm(ENDS[0] - START)
    truth = wave(direct, first, scenario.band) + 0.5j * wave(image, first, scenario.band)
    return error_db(response(scenario, SITES), first * truth)


def test_the_traced_room_is_predicted_at_other_sites(shared, nfma):
    Scenario.published().save("base.toml")
    folder = shared / "traced/deepmimo-concrete-60"
    result = nfma("import", folder, "--scenario", "base.toml", "-o", "room.toml")
    assert "6.00 m; 25 paths, strongest 0.0 dB" in result.out
    assert result.err.startswith("warning: receivers with 25 paths, the most that DeepMIMO keeps")
    assert "unchecked across the reach" in result.err.splitlines()[-1]
    assert (Path(__file__).parents[2] / result.err.split()[-1]).is_file()
    table = np.loadtxt(shared / "traced/concrete-60-check.csv", delimiter=",", skiprows=1)
    table = table.reshape(32, 257, 5)
    channel = runpy.run_path(str(shared / "reference/score.py"))["channel"]
    found = channel(tomllib.loads(Path("room.toml").read_text()), table[:, 0, :2] / 1000)[:, 0]
    truth = (table[..., 3] + 1j * table[..., 4]).T
    assert traced_error_db(Scenario.published(), found, truth, first_m=6) < -30


def test_sionnas_own_paths_with_edges_are_predicted(shared):
    data = json.loads((shared / "traced/floor-wall-28.json").read_text())
    fields = {key: np.array(values) for key, values in data["centre_paths"].items()}
    centre, hertz = np.array(data["case"]["centre"]), data["frequencies_hz"]
    paths = SimpleNamespace(
        a=[fields[part].reshape(1, 1, 1, 1, -1) for part in ("a_re", "a_im")],
        valid=np.ones((1, 1, 15), bool),
        **{key: fields[key][None, None] for key in ("tau", "phi_t", "theta_t")},
        **{key: fields[key].swapaxes(0, 1)[:, None, None] for key in ("interactions", "vertices")},
        sources=centre[:, None],
        targets=(centre + data["user_m"])[:, None],
    )
    band = {"start_hz": hertz[0], "stop_hz": hertz[-1], "subcarriers": len(hertz)}
    scenario = from_sionna(paths, BASE.replace(band=band, array=BASE.array.replace(side_m=0.5)))
    found = response(scenario, np.array(data["positions_m"]))
    truth = np.array(data["H_re"]) + 1j * np.array(data["H_im"])
    assert traced_error_db(scenario, found, truth, first_m=3) < -18.5


def test_a_turned_array_gets_the_near_field_and_users_keep_their_levels():
    turn = {"pan_deg": 30, "tilt_deg": 10, "roll_deg": -25}
    with pytest.warns(NfmaWarning, match="no paths.*: 2; they are left out") as caught:
        scenario = from_sionna(traced(), scenario_with(fading={"paths": 3}), **turn)
    assert caught[0].filename == __file__
    offsets = Rotation.from_euler("ZYX", [30, -10, -25], degrees=True).apply(in_space(SITES))
    assert two_ray_error_db(scenario, offsets) < -80
    level = 20 * np.log10(0.5 / np.linalg.norm(ENDS[1] * FLIP - START))
    assert scenario.users[1].paths[0].gain_db == pytest.approx(
        level + 20 * np.log10(17.25**0.5), 1e-4
    )
    (blocked,) = from_sionna(traced(), BASE, receivers=1, reference_m=1).users
    assert (blocked.paths[0].gain_db, blocked.distance_m) == pytest.approx((level, 5.25**0.5), 1e-4)


def test_an_array_of_antennas_is_read_at_its_first():
    with pytest.warns(NfmaWarning, match="transmitter was traced with 4 antennas"):
        assert two_ray_error_db(from_sionna(traced(antennas=4), BASE, receivers=[0])) < -80


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".npy"])
def test_a_folder_is_read_in_each_form(suffix, tmp_path):
    scenario = from_deepmimo(write_folder(tmp_path, suffix=suffix), BASE, receivers=[0, 1])
    assert two_ray_error_db(scenario) < -65
    assert [len(user.paths) for user in scenario.users] == [2, 1]


@pytest.mark.parametrize(("tracer", "sign"), [("Sionna", 0), ("InSite", -1), ("MATLAB", 1)])
def test_each_tracers_phase_is_carried_to_another_band(tracer, sign, tmp_path):
    base = BASE.replace(band={"start_hz": 30e9, "stop_hz": 30.4e9, "subcarriers": 3})
    with pytest.warns(NfmaWarning) as caught:
        scenario = from_deepmimo(write_folder(tmp_path, tracer=tracer, sign=sign), base)
    said = " ".join(str(warning.message) for warning in caught)
    assert "trace is for 28 GHz, but the band's centre is 30.2 GHz" in said
    assert (f"the phases of {tracer}" in said) == bool(sign)
    assert two_ray_error_db(scenario) < -65


@pytest.fixture(params=["sionna", "deepmimo"])
def imported(request, tmp_path):
    if request.param == "sionna":
        return lambda rays, base=BASE, **changes: from_sionna(
            changed(traced([rays]), **changes), base
        )
    return lambda rays, base=BASE, **changes: from_deepmimo(
        write_folder(tmp_path, [rays], **changes), base
    )


def shape_error_db(scenario, sites, lengths):
    """The error in phase alone of one path, whose true length is at the origin and at the sites."""
    found = response(scenario, sites)
    return error_db(found / np.abs(found), wave(lengths[1:], lengths[0]) * lengths[1:])


def test_a_scattered_wave_spreads_from_the_image_of_its_scatterer(imported):
    with pytest.warns(NfmaWarning, match="scattered paths carry 100% of receiver 0's power"):
        scenario = imported([ray(ENDS[0], 1, bounce(SPOT), (SCATTERING, SPOT))])
    lengths = np.linalg.norm(SPOT * FLIP - START - in_space([[0, 0], *SITES]), axis=1)
    assert shape_error_db(scenario, SITES, lengths) < -65


@pytest.mark.parametrize("rail", [(1, 0), (0, 1)], ids=["level rail", "upright rail"])
@pytest.mark.parametrize(
    ("along", "bounced"), [((0, 0, 1), False), ((0, 1, 0), False), ((0.8, 0.6, 0), True)], ids=str
)
def test_an_edges_wave_is_curved_as_the_shortest_ways_over_it(along, bounced, rail, imported):
    edge = np.array([2.5, 2.1, 6 if bounced else 2.4]) + np.linspace(-3, 3, 20001)[:, None] * along
    sites = np.linspace(-0.1, 0.1, 8)[:, None] * rail
    flip = np.array([1, -1 if bounced else 1, 1])
    antennas = (START + in_space([[0, 0], *sites]))[:, None] * flip
    lengths = np.linalg.norm(edge - antennas, axis=-1) + np.linalg.norm(edge - ENDS[0], axis=-1)
    corner = edge[lengths[0].argmin()]
    corners = [bounce(corner, flip)] * bounced + [(DIFFRACTION, corner)]
    box = np.outer(rail, [-0.1, 0.1]).ravel()
    base = BASE.replace(array={"boxes_m": [box.tolist()], "min_spacing_m": 0.01})
    with pytest.warns(NfmaWarning, match="diffracted paths carry 100%"):
        scenario = imported([ray(ENDS[0], 1, *corners)], base)
    assert shape_error_db(scenario, sites, lengths.min(axis=1)) < (-55 if bounced else -35)


def test_the_strongest_paths_are_kept_and_the_rest_is_told(imported):
    reflected, direct = two_rays(ENDS[0])
    rays = [reflected | {"a": direct["a"] / 2}] * 200 + [direct] * 1000 + [direct | {"tau": 2e-5}]
    rays = [path | {"phi_t": number / 1000} for number, path in enumerate(rays)]
    with pytest.warns(NfmaWarning, match="left out carry 4.85% of receiver 0's"):  # 51 of 1051
        (user,) = imported(rays).users
    assert [path.gain_db for path in user.paths] == [0] * 1000


def with_params(folder, sets=None, **raw):
    params = json.loads((folder / "params.json").read_text())
    params["rt_params"]["raw_params"] = raw
    (folder / "params.json").write_text(json.dumps(params | {"txrx_sets": sets or {}}))
    return folder


def antenna(field):
    """Like Sionna's AntennaArray, with a field of 45 degrees' slant."""
    patterns = [lambda theta, phi: (field(theta, phi) + 0j, 1j * field(theta, phi))]
    return SimpleNamespace(antenna_pattern=SimpleNamespace(patterns=patterns))


def isotropic():
    return antenna(lambda theta, phi: np.ones_like(theta))


@pytest.mark.parametrize("field", [lambda t, p: np.sin(t), lambda t, p: 2 + np.cos(p)])
def test_a_pattern_at_the_arrays_end_is_told_without_a_direct_path(field):
    paths = changed(traced(), tx_array=antenna(field), rx_array=isotropic())
    with pytest.warns(NfmaWarning, match="traced with a pattern.*would count twice.*isotropic"):
        assert len(from_sionna(paths, BASE, receivers=1).warnings) == 2
    patch = BASE.replace(array=BASE.array.replace(element={"cosine_exponent": 1}))
    with pytest.warns(NfmaWarning, match="and counts twice with array.element"):
        from_sionna(paths, patch, receivers=1)


def test_a_users_own_pattern_is_no_fault():
    dipole = antenna(lambda theta, phi: np.sin(theta))
    paths = changed(traced([[ray(ENDS[0], 1.2)]]), tx_array=isotropic(), rx_array=dipole)
    assert from_sionna(paths, BASE).warnings == (UNCHECKED,)
    with pytest.warns(NfmaWarning, match="traced with a pattern"):
        from_sionna(paths, BASE, uplink=True, pan_deg=180)


@pytest.mark.parametrize(("factor", "gain"), [(2, r"\+6.0"), (0.9, "-0.9")])
def test_a_direct_path_shows_a_pattern_that_the_trace_does_not_name(factor, gain, imported):
    with pytest.warns(NfmaWarning, match=f"direct path is {gain} dB .*isotropic"):
        imported([two_rays(ENDS[0])[0], ray(ENDS[0], factor)])


@pytest.mark.parametrize("uplink", [False, True])
def test_an_orientation_is_told_until_it_is_given(uplink):
    def device(place, *angles):
        return SimpleNamespace(position=place[:, None], orientation=np.radians(angles)[:, None])

    array, end = isotropic(), "receiver" if uplink else "transmitter"
    paths = uplink_paths() if uplink else traced(RAYS[:1])
    paths = changed(paths, **{"rx_array" if uplink else "tx_array": array})
    devices = {"array": device(START, 30, -10, -25)}
    scene = SimpleNamespace(_array=array, **{f"_{end}s": devices})
    said = f"the {end} has an orientation.*pan_deg=30.00, tilt_deg=10.00, roll_deg=-25.00"
    for given in ({}, {"pan_deg": 30, "tilt_deg": -10, "roll_deg": -25}):
        with pytest.warns(NfmaWarning, match=said):
            from_sionna(paths, BASE, uplink=uplink, **given)
    turn = {"pan_deg": 30, "tilt_deg": 10, "roll_deg": -25}
    assert from_sionna(paths, BASE, uplink=uplink, **turn).warnings == (UNCHECKED,)
    for other in (device(START, 0, 0, 0), device(START + 5, 90, 0, 0)):  # not turned; moved since
        vars(scene)[f"_{end}s"]["array"] = other
        assert from_sionna(paths, BASE, uplink=uplink, pan_deg=20).warnings == (UNCHECKED,)


def test_the_orientation_is_that_of_the_chosen_device():
    array, paths = isotropic(), uplink_paths()
    devices = {
        name: SimpleNamespace(position=ENDS[name], orientation=[0.5 * name, 0, 0])
        for name in (0, 1)
    }
    scene = SimpleNamespace(_tx_array=array, _transmitters=devices)
    warnings.filterwarnings("ignore", "receivers behind")
    with pytest.warns(NfmaWarning, match="pan_deg=28.65"):
        from_sionna(changed(paths, tx_array=scene._tx_array), BASE, transmitter=1)


def test_a_folders_orientation_is_told_until_one_is_given(tmp_path):
    folder = with_params(write_folder(tmp_path), {"txrx_set_0": {"array_orientation": [0, 9, 0]}})
    with pytest.warns(NfmaWarning, match=r"has the orientation \[0, 9, 0\]"):
        from_deepmimo(folder, BASE, receivers=0)
    assert from_deepmimo(folder, BASE, receivers=0, tilt_deg=9).warnings == (UNCHECKED,)
    folder = uplink_folder(tmp_path / "up", [rays_up(ENDS[0])])
    with_params(folder, {"txrx_set_1": {"array_orientation": [8, 0, 0]}})
    with pytest.warns(NfmaWarning, match=r"has the orientation \[8, 0, 0\]"):
        from_deepmimo(folder, BASE, transmitter=1, uplink=True)


@pytest.mark.parametrize(("tracer", "sign"), [(None, 0), ("Sionna", 0), ("InSite", -1)])
def test_an_uplink_gives_the_channel_of_the_downlink(tracer, sign, tmp_path):
    warnings.filterwarnings("ignore", "DeepMIMO numbers|the phases of")

    def read(rays, **options):
        if tracer is None:
            return from_sionna(uplink_paths(rays), BASE, uplink=True, **options)
        folder = uplink_folder(tmp_path / str(len(rays)), rays, tracer=tracer, sign=sign)
        return from_deepmimo(folder, BASE, uplink=True, transmitter=1, **options)

    rays = [rays_up(user) for user in ENDS[:2]]
    assert two_ray_error_db(read(rays)) < -65
    distances = [user.distance_m for user in read(rays, receivers=[1, 0]).users]
    assert distances == pytest.approx([5.25**0.5, 17.25**0.5])
    scattered = ray(START, 1, (SCATTERING, SPOT), bounce(SPOT), start=ENDS[0])
    with pytest.warns(NfmaWarning, match="scattered paths"):
        scenario = read([[scattered]])
    lengths = np.linalg.norm(SPOT * FLIP - START - in_space([[0, 0], *SITES]), axis=1)
    assert shape_error_db(scenario, SITES, lengths) < -65


def test_another_tracers_uplink_leaves_by_its_last_corner_and_has_no_warning_of_sionnas(tmp_path):
    twice = ray(START, 1e-6, (REFLECTION, SPOT), bounce(SPOT), start=ENDS[0])
    rays = [[*rays_up(ENDS[0]), twice], rays_up(ENDS[1])]
    folder = uplink_folder(tmp_path / "near", rays, tracer="InSite", sign=-1)
    far = {"sources": START[:, None] + 5000, "targets": ENDS[:1].T + 5000}
    write_folder(tmp_path / "far", [RAYS[0][1:]], tracer="InSite", sign=-1, **far)
    with pytest.warns(NfmaWarning, match="the phases of InSite"):
        assert two_ray_error_db(from_deepmimo(folder, BASE, transmitter=1, uplink=True)) < -65
    with pytest.warns(NfmaWarning, match="the phases of InSite"):
        assert len(from_deepmimo(tmp_path / "far", BASE).warnings) == 2


def test_the_command_imports_an_uplink_and_tells_how_transmitters_are_numbered(nfma):
    BASE.save("base.toml")
    uplink_folder("lab", [rays_up(user) for user in ENDS[:2]])
    command = ["import", "lab", "--scenario", "base.toml", "-o", "room.toml", "--transmitter", 1]
    assert nfma(*command, "--uplink").code == 0
    assert two_ray_error_db(Scenario.load("room.toml")) < -65
    Path("lab").rename("up")
    for number in (0, 1):
        write_folder("lab", RAYS[:1], f"t000_tx00{number}_r001")
    said = nfma(*command).err
    assert said.startswith("warning: DeepMIMO numbers Sionna's transmitters by their x, y and z")
    assert "transmitter 1 stands at (1.00, 2.00, 1.50) m" in said
    assert Scenario.load("room.toml").warnings == (UNCHECKED,)


@pytest.mark.parametrize(
    ("raw", "said"),
    [
        ({"tx_array_num_ant": 64}, "transmitter was traced with 64 antennas .* each end$"),
        ({"rx_array_num_ant": 2}, "receiver was traced with 2 antennas .* give --uplink"),
    ],
)
def test_a_synthetic_array_is_found_in_the_raw_parameters(raw, said, tmp_path):
    with pytest.warns(NfmaWarning, match=said):
        from_deepmimo(with_params(write_folder(tmp_path), **raw), BASE, receivers=0)


def test_joined_traces_count_each_path_once(imported):
    rays = two_rays(ENDS[0])
    again = [path | {key: path[key] * (1 + 2e-6) for key in ("a", "tau", "phi_t")} for path in rays]
    again[1]["vertices"] = [SPOT, SPOT]  # what pads a path's corners means nothing
    scenario = imported(rays + again + rays)
    assert len(scenario.users[0].paths) == 2
    assert two_ray_error_db(scenario) < -65


def test_paths_that_differ_in_one_way_are_not_merged(imported):
    path = two_rays(ENDS[0])[0]
    others = [path | {key: path[key] * 1.05} for key in ("a", "tau", "phi_t", "theta_t")]
    assert len(imported([path, *others, path]).users[0].paths) == 5
    mirrored = [ray(ENDS[2], 1, (SCATTERING, [2, 2, 1.5]), (1, [5, y, 1.5])) for y in (1, 3)]
    with pytest.warns(NfmaWarning, match="scattered paths"):
        assert len(imported(mirrored).users[0].paths) == 2


def test_joined_traces_with_scattering_are_told(imported):
    warnings.filterwarnings("ignore", "scattered paths")
    scattered = [ray(ENDS[0], 0.1, (SCATTERING, spot)) for spot in (SPOT, SPOT + 0.1)]
    assert len(imported([*two_rays(ENDS[0]), *scattered]).warnings) == 2
    with pytest.warns(NfmaWarning, match="holds paths several times.*scattering"):
        imported([*two_rays(ENDS[0]) * 2, *scattered])


@pytest.mark.parametrize(
    ("offset", "hertz", "said"),
    [(-2003, 28e9, "2002 m .* about 8 deg"), (5000, 1e9, "5005 m .* false"), (1000, 28e9, None)],
)
def test_a_scene_far_from_its_origin_is_told(offset, hertz, said, imported):
    warnings.filterwarnings("ignore", "the trace is for")
    base = BASE.replace(band={"start_hz": hertz, "stop_hz": hertz, "subcarriers": 1})
    places = {"sources": START[:, None] + offset, "targets": ENDS[:1].T + offset}
    if said is None:
        assert imported(RAYS[0], base, **places).warnings == (UNCHECKED,)
        return
    with pytest.warns(NfmaWarning, match=f"points {said}.*move the scene"):
        imported(RAYS[0], base, **places)


def test_other_warnings_are_told(tmp_path):
    with pytest.warns(NfmaWarning, match="receivers behind the array: 0; .* --pan-deg"):
        turned = from_sionna(traced(), BASE.replace(warnings=["old"]), receivers=0, pan_deg=180)
    assert turned.warnings == (UNCHECKED,)
    with pytest.warns(NfmaWarning, match="phases uncertain by about 11 degrees"):
        from_sionna(traced([[two_rays(ENDS[0])[0] | {"tau": 9e-6}]]), BASE)
    params = write_folder(tmp_path) / "params.json"
    sets = {"txrx_sets": {"txrx_set_1": {"num_ant": 2}}}
    params.write_text(json.dumps(json.loads(params.read_text()) | sets), "utf-16")
    with pytest.warns(NfmaWarning, match="receiver was traced with 2 antennas"):
        kept, _ = from_deepmimo(tmp_path, BASE, receivers=0).warnings
    assert "traced with 2 antennas" in kept


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"a": np.ones((1, 3, 1, 1, 1, 2, 1), complex)}, {}, "paths: a: is not a pair"),
        ({"vertices": None}, {}, "paths: vertices: is missing"),
        ({"tau": np.ones((3, 1, 5))}, {}, "tau: its shape (3, 1, 5) does not fit"),
        ({"tau": np.zeros((3, 1, 2))}, {}, "receiver 0: its first delay is 0 s"),
        ({"tau": np.full((3, 1, 2), 14.0)}, {}, "delays must be in seconds"),
        ({"phi_t": np.full((3, 1, 2), np.nan)}, {}, "direction of departure"),
        ({"interactions": np.full((2, 3, 1, 2), 32)}, {}, "the kind 32 is unknown"),
        ({}, {"receivers": [0, 2]}, "no paths, or stand on the transmitter: 2; choose others"),
        ({}, {"receivers": [-1]}, "names -1, but the trace has 3 receivers, counted from 0"),
        ({}, {"receivers": [1, 1]}, "names 1 twice"),
        ({}, {"receivers": range(10**12)}, "from 1 to 256 receivers"),
        ({}, {"receivers": "0"}, "must be whole numbers"),
        ({}, {"transmitter": 1}, "is 1, but the trace has 0"),
        ({}, {"pan_deg": float("nan")}, "pan_deg must be a number"),
        ({}, {"reference_m": 1e9}, "receiver 0: a path is 168 dB above the free-space wave"),
        ({}, {"reference_m": 0}, "reference_m must be a positive distance"),
    ],
)
def test_bad_paths_are_named(changes, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        from_sionna(changed(traced(), **changes), BASE, **options)


class Planted:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def huge(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("delay.npy", "w") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**9, 25)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("delay", Path.unlink, "delay_t000_tx000_r001.npz (or .mat) is missing"),
        ("delay", lambda p: p.write_bytes(p.read_bytes()[:90]), "r001.npz: cannot read it"),
        ("delay", lambda p: np.savez(p, delay=np.ones((2, 2))), "shape (2, 2), not (3, 2)"),
        ("delay", lambda p: np.savez(p, toa=np.ones((3, 2))), "no array of numbers named 'delay'"),
        ("delay", lambda p: np.savez(p, delay=np.array([Planted()])), "holds object"),
        ("delay", huge, "takes 100000 MB, past the limit"),
        ("power", lambda p: np.savez(p, power=np.ones((3, 5001))), "up to 5000 paths"),
        ("phase", lambda p: np.savez(p, phase=np.full((3, 2), np.nan)), "amplitude or phase"),
        ("inter", lambda p: np.savez(p, inter=np.full((3, 2), np.nan)), "has no code of digits"),
        ("tx_pos", lambda p: np.savez(p, tx_pos=np.ones((2, 3))), "shape (2, 3), not (1, 3)"),
        ("params", Path.unlink, "params.json is missing"),
        ("params", lambda p: p.write_text('{"rt_params": {}}'), "rt_params.frequency: missing"),
    ],
)
def test_a_bad_folder_is_named_and_nothing_is_written(name, spoil, message, nfma):
    BASE.save("base.toml")
    spoil(next(write_folder("lab").glob(f"{name}[._][jt]*")))
    result = nfma("import", "lab", "--scenario", "base.toml", "-o", "room.toml")
    assert (result.code, result.err[:10]) == (2, "error: lab")
    assert message in result.err
    assert sorted(path.name for path in Path().iterdir()) == ["base.toml", "lab"]


def test_the_command_asks_only_for_real_choices(nfma):
    def run(folder, *options):
        result = nfma("import", folder, "--scenario", "base.toml", "-o", "room.toml", *options)
        return result.err if result.code else Scenario.load("room.toml")

    BASE.save("base.toml")
    write_folder("all/one", ids="t001_tx000_r000")
    write_folder("all/one", RAYS[:1], ids="t001_tx000_r001")  # from base station to base station
    Path("all/one/params.json").rename("all/params.json")
    options = {"pan_deg": 5, "tilt_deg": 6, "roll_deg": 7, "reference_m": 8}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    expected = from_deepmimo("all/one", BASE, receivers=[1, 0], **options)
    assert run("all", "--receivers", "1, 0-0", *flags) == expected
    assert len(run("all", "--rx-set", 1).users) == 1
    write_folder("all/one", RAYS[:1], ids="t001_tx004_r000")
    assert "--transmitter (transmitter= in Python) must say which to take: 0, 4" in run("all")
    assert len(run("all", "--transmitter", 4).users) == 1
    assert "is 3, but the trace has 0, 4" in run("all", "--transmitter", 3)
    write_folder("all/one", RAYS[:1], ids="t002_tx000_r000")
    assert "--tx-set (tx_set= in Python) must say which to take: 1, 2" in run("all")
    assert len(run("all", "--tx-set", 2).users) == 1
    write_folder("all/two")
    assert "holds 2 scenes; give the folder of one" in run("all")
    assert "cannot read '3-1'" in run("all/two", "--receivers", "3-1")
    assert "no DeepMIMO v4 folder" in run(".")
    assert "is an input" in run("all/two", "-o", "base.toml")
    assert "must end in .toml" in run("all/two", "-o", "all/two/params.json")


@pytest.mark.parametrize("order", ["C", "F"])
def test_rows_of_a_large_matrix_are_read_without_the_rest(order, tmp_path):
    table = np.zeros((100_000, 25, 2, 3), np.float32, order)
    table[[7, 99_999]] = np.arange(300).reshape(2, 25, 2, 3)
    np.savez(tmp_path / "m.npz", m=table)
    tracemalloc.start()
    rows = read_rows(tmp_path / "m.npz", "m", [99_999, 7])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows == table[[99_999, 7]]).all()
    assert peak < 0.6 * table.nbytes


def test_importing_loads_no_torch(tmp_path):
    BASE.save(tmp_path / "base.toml")
    write_folder(tmp_path / "lab")
    code = "import sys; sys.modules['torch'] = None; from nfma_cli.main import main; main()"
    arguments = ["import", "lab", "--scenario", "base.toml", "-o", "room.toml"]
    subprocess.run([sys.executable, "-c", code, *arguments], cwd=tmp_path, check=True, timeout=60)
    assert len(Scenario.load(tmp_path / "room.toml").users) == 2
