"""The map of a room, against channels that were computed or measured elsewhere."""

import runpy

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import nfma_calibration as rf
from calibration_support import C, shared_rails, square, user, wave
from nfma_hardware import example_rig
from room_support import cable, error_db, field_of, seeded_room, with_noise

STAGE, RAILS = example_rig("xy-stage"), example_rig("eight-rails")
ROOM = seeded_room(1, STAGE)
SOURCE, BAND = ROOM.users[0], ROOM.band.frequencies_hz
SITES, ELSEWHERE = (rf.scattered_sites(STAGE, 80, seed=seed)[:, 0] for seed in (0, 1))
FEW_PATHS = SOURCE.replace(paths=SOURCE.paths[:4])


def seen(sites, source=SOURCE, band=BAND):
    return field_of(source, sites, band) * cable(band)


def scan_of(sites=SITES, source=SOURCE, band=BAND, **options):
    return rf.Scan(band, sites, with_noise(seen(sites, source, band)), **options)


def up_to_a_common_response(found, true):
    return error_db(found * (found.conj() * true).sum(0) / (np.abs(found) ** 2).sum(0), true)


@pytest.fixture(scope="module")
def room():
    return rf.map_room(scan_of(rig=STAGE))


def test_a_traced_room_is_predicted_through_a_rippled_cable(shared):
    scan, check = (rf.Scan.load(shared / f"traced/concrete-60-{n}.csv") for n in ("scan", "check"))
    band = scan.frequencies_hz
    found = rf.map_room(
        rf.Scan(band, scan.positions_m, with_noise(scan.transmission * cable(band)))
    )
    assert (found.predicts, found.warnings) == (True, ())
    assert error_db(found.predict(check.positions_m), check.transmission * cable(band)) < -35
    # What is written, as the independent scorer reads it.
    channel = runpy.run_path(str(shared / "reference/score.py"))["channel"]
    written = channel(found.scenario.to_dict(), check.positions_m)[:, 0].T
    assert up_to_a_common_response(written, check.transmission) < -35
    first = found.scenario.users[0]
    place = first.azimuth_deg, first.elevation_deg, first.distance_m
    assert place == pytest.approx((30, 100, 6), abs=0.02)


def test_the_scenario_is_the_room_and_not_its_cable(room):
    assert (room.predicts, room.warnings, room.still) == (True, (), (0,))
    assert room.error_db[0] == pytest.approx(-25, abs=0.7)
    assert room.noise_db[0] == pytest.approx(-25, abs=0.5)
    written, true = (field_of(one, ELSEWHERE, BAND) for one in (room.scenario.users[0], SOURCE))
    assert error_db(written * np.vdot(written, true) / np.vdot(written, written), true) < -30
    assert max(path.gain_db for path in room.scenario.users[0].paths) == pytest.approx(0, abs=0.1)
    assert room.scenario.band == ROOM.band
    np.testing.assert_array_equal(room.scenario.array.reach_m, ROOM.array.reach_m)


def test_the_numpy_geometry_is_the_librarys():
    import nfma_torch as nt

    sites = SITES + np.array([0.4, -0.3])  # off the origin, so that the paths must be moved there
    found = rf.map_room(rf.Scan(BAND, sites, field_of(FEW_PATHS, sites, BAND)))
    library = nt.response(sites, nt.Paths.from_scenario(found.scenario), BAND)[0].numpy().T
    assert up_to_a_common_response(library, found.predict(sites)) < -70
    one = rf.Calibration(rig_name="", rig_fingerprint="", antennas=[{}])
    aimed = nt.phase_shifts_deg(rf.Scenario.published(80).replace(users=[user(30, 45, 2)]), SITES)
    turns = one.phase_shifts_deg(SITES, user(30, 45, 2), 60e9) - aimed[0].numpy()
    np.testing.assert_allclose(np.exp(1j * np.radians(turns)), 1, atol=1e-7)


def test_a_response_that_is_no_delay_is_free_too():
    response = np.exp(2j * np.pi * np.random.default_rng(0).random(len(BAND)))
    found = rf.map_room(rf.Scan(BAND, SITES, with_noise(seen(SITES, FEW_PATHS)) * response))
    assert error_db(found.predict(ELSEWHERE), seen(ELSEWHERE, FEW_PATHS) * response) < -35
    assert len(found.scenario.users[0].paths) == 4


@pytest.mark.parametrize("points", [1, 1100])
def test_one_frequency_and_very_many_are_mapped(points):
    band = np.linspace(BAND[0], BAND[-1], points)
    found = rf.map_room(scan_of(SITES[: 80 if points == 1 else 30], FEW_PATHS, band))
    assert error_db(found.predict(ELSEWHERE), seen(ELSEWHERE, FEW_PATHS, band)) < -28


@pytest.mark.parametrize("level", [10, 0.2])
def test_leakage_is_reported_and_kept_out(level):
    true = seen(SITES, FEW_PATHS)
    leak = level * np.exp(2j * np.pi * np.random.default_rng(0).random(len(BAND)))
    found = rf.map_room(rf.Scan(BAND, SITES, with_noise(true) + leak))
    assert found.still[0] == pytest.approx(level**2 / (level**2 + np.mean(abs(true) ** 2)), rel=0.1)
    assert "does not change with position" in found.warnings[0]
    written = field_of(found.scenario.users[0], ELSEWHERE, BAND)
    assert up_to_a_common_response(written, seen(ELSEWHERE, FEW_PATHS)) < -33


def diffuse():
    random = np.random.default_rng(0)
    places = random.uniform([-80, 10, 3], [80, 170, 9], (400, 3))
    return rf.Scan(BAND[::4], SITES[:30], sum(wave(p, SITES[:30], BAND[::4]) for p in places))


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        (scan_of(SITES[:12]), "too few: scan with --scatter 100"),
        (scan_of(square(7), FEW_PATHS), "grating lobes"),
        (diffuse(), "iffuse scattering"),
        (rf.Scan(BAND, SITES[:30], wave((20, 80, 1), SITES[:30], BAND).conj()), "--conjugate"),
        (rf.Scan(BAND, SITES, with_noise(seen(SITES, FEW_PATHS), 6)), "average more"),
    ],
    ids=["few sites", "grid", "diffuse", "converging", "noisy"],
)
def test_a_map_that_may_not_predict_says_what_to_measure(scan, words):
    found = rf.map_room(scan)
    assert not found.predicts
    assert words in " ".join(found.warnings)


def test_repeats_of_a_site_are_held_out_together():
    sites = np.vstack([SITES[:12], SITES[:12] + 5e-5])
    assert rf.map_room(scan_of(sites)).error_db[0] > -8


def test_a_real_lens_is_not_passed_off_as_mapped(shared):
    scan = rf.Scan.load(shared / "measured/x-band-192mm-original.txt")
    some, columns = np.random.default_rng(0).permutation(len(scan))[:60], np.s_[::4]
    values = scan.transmission[:, columns]
    found = rf.map_room(rf.Scan(scan.frequencies_hz[columns], scan.positions_m[some], values[some]))
    assert not found.predicts
    assert found.error_db[0] > error_db(found.predict(scan.positions_m), values) - 3


def test_unknown_cables_are_fitted_once_for_several_users():
    random, antennas = np.random.default_rng(0), np.tile(np.arange(8), 10)
    lengths = random.uniform(0, 1.5, (8, 1))
    own = np.exp(2j * np.pi * (random.random((8, 1)) - lengths * BAND / C))[antennas]
    sites, others = (rf.scattered_sites(RAILS, 10, seed=seed).reshape(-1, 2) for seed in (0, 1))
    weaker = [path.replace(gain_db=path.gain_db - 3) for path in SOURCE.paths[4:7]]
    sources = FEW_PATHS, SOURCE.replace(paths=weaker)
    scans = [
        rf.Scan(BAND, sites, with_noise(seen(sites, one) * own), antennas=antennas, rig=RAILS)
        for one in sources
    ]
    base = rf.Scenario.published().replace(objective={"kind": "min-rate", "snr_db": 20})
    found = rf.map_room(scans, base)
    assert (found.predicts, found.scenario.objective) == (True, base.objective)
    assert "angles may be far off" in found.warnings[0]
    np.testing.assert_array_equal(found.scenario.array.reach_m, RAILS.boxes_m)
    cables = np.exp(-2j * np.pi * np.outer(found.scenario.array.cable_delays_s, BAND))[antennas]
    levels = []
    for number, source in enumerate(sources):
        true = seen(others, source) * own
        written = field_of(found.scenario.users[number], others, BAND) * cables
        assert up_to_a_common_response(written, true) < -22
        assert error_db(found.predict(others, antennas=antennas, user=number), true) < -22
        levels.append(np.linalg.norm(written) / np.linalg.norm(true))
    assert levels[0] == pytest.approx(levels[1], rel=0.05)


def test_a_calibration_gives_true_positions_and_paths_from_behind():
    random, antennas = np.random.default_rng(1), np.tile(np.arange(8), 10)
    offsets, phases = random.normal(0, 2e-3, (8, 3)), random.uniform(-180, 180, 8)
    known = [{"offset_m": o, "phase_deg": p} for o, p in zip(offsets, phases, strict=True)]
    calibration = rf.Calibration.from_dict(
        {"rig_name": "", "rig_fingerprint": RAILS.fingerprint, "centre_hz": 1e10, "antennas": known}
    )
    behind = SOURCE.paths[3].replace(azimuth_deg=160)
    source = SOURCE.replace(paths=[*SOURCE.paths[:2], behind])
    sites = rf.scattered_sites(RAILS, 10).reshape(-1, 2)
    values = seen(np.pad(sites, [(0, 0), (1, 0)]) + offsets[antennas], source)
    values *= np.exp(1j * np.radians(phases[antennas, None]))
    scan = rf.Scan(BAND, sites, with_noise(values), antennas=antennas, rig=RAILS)
    found = rf.map_room(scan, calibration=calibration)
    assert error_db(found.predict(sites, antennas=antennas), values) < -35
    assert max(p.azimuth_deg for p in found.scenario.users[0].paths) == pytest.approx(160, abs=0.5)


def test_bad_input_is_refused(room):
    scan, rails = scan_of(), scan_of(antennas=np.arange(80) % 8)
    for arguments, options, words in [
        (([],), {}, "from 1 to 256 scans"),
        ((scan_of(SITES[:9]),), {}, "has 9 distinct sites"),
        (([scan, scan_of(band=BAND[1:])],), {}, "scan 2 has 40 frequencies"),
        (([scan, scan_of(SITES + 1)],), {}, "different areas"),
        (([scan, rails],), {}, "another rig"),
        ((rails,), {"antennas": 4}, "has 8 antennas, not 4"),
        ((scan,), {"antennas": 5000}, "do not fit"),
        ((scan_of(SITES * 300),), {}, "check the unit"),
        ((rf.Scan(BAND, SITES, with_noise(seen(SITES), -60)),), {}, "stands out of the noise"),
    ]:
        with pytest.raises(rf.InputError, match=words):
            rf.map_room(*arguments, **options)
    for options, words in [({"user": 1}, "user must be"), ({"antennas": [3]}, "map's 1 antennas")]:
        with pytest.raises(rf.InputError, match=words):
            room.predict([[0, 0]], **options)


def test_scattered_sites_are_spread_and_keep_the_clearance():
    sites = rf.scattered_sites(STAGE, 100, y_m=(0, 0.2))[:, 0]
    assert (np.abs(sites - [0.1, 0]) <= [0.1, 0.255]).all()
    assert pdist(sites).min() > 0.008  # random sites come within about 0.003
    np.testing.assert_array_equal(rf.scattered_sites(STAGE, 10)[:, 0], SITES[:10])
    rig = shared_rails()
    assert min(pdist(pose).min() for pose in rf.scattered_sites(rig, 30)) >= rig.clearance_m
    with pytest.raises(rf.InputError, match="from 1 to 50000"):
        rf.scattered_sites(STAGE, 0)


def test_the_picture_shows_the_field_between_the_sites(room):
    axes = rf.plot_map(room, scan_of(), frequency_hz=BAND[3], axes=Figure().subplots(1, 4))
    levels, phases = (ax.collections[0].get_array() for ax in axes[2:])
    true = seen(square(len(levels), 0.51))[:, 3]
    assert error_db((10 ** (levels / 20) * np.exp(1j * np.radians(phases))).ravel(), true) < -28


def test_a_grid_with_noisy_encoders_is_still_drawn_as_cells():
    read = square(4) + np.random.default_rng(0).normal(0, 2e-5, (16, 2))
    for sites, shape in ((read, (4, 4)), (SITES[:16], (16,))):
        left, _ = rf.plot_scan(scan_of(sites), axes=Figure().subplots(1, 2))
        assert left.collections[0].get_array().shape == shape
