"""Maps of rooms that are no sum of a few waves, against the field at other sites."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import nfma_calibration as rf
import nfma_torch as nt
from calibration_support import wave
from nfma_calibration.fitting.room.misfit import contradicting
from nfma_calibration.running.loop import scenario_for
from nfma_calibration.running.room_model import RoomModel
from nfma_hardware import SimulatedRig, example_rig
from nfma_torch.model.problem import Problem
from room_support import (
    cable,
    delivered,
    error_db,
    plain_interpolation,
    reverberant,
    split,
    with_noise,
)

BAND = np.linspace(3.45e9, 3.55e9, 17)
FIELD = reverberant(0, BAND, waves=200)
SITES, ELSEWHERE = np.random.default_rng(0).uniform([0.1, -0.3], [0.32, -0.08], (2, 70, 2))


def heard(sites):
    return FIELD(sites) * cable(BAND)


@pytest.fixture(scope="module")
def scan():
    return rf.Scan(BAND, SITES, with_noise(heard(SITES)))


@pytest.fixture(scope="module")
def room(scan):
    return rf.map_room(scan, antennas=6)


def test_a_diffuse_field_is_interpolated_and_its_error_is_known(scan, room):
    true = with_noise(heard(ELSEWHERE), seed=1)
    error = error_db(room.predict(ELSEWHERE), true)
    assert error < error_db(plain_interpolation(scan, ELSEWHERE), true) < -12
    # A site on the edge is extrapolated when it is left out, so the report errs to caution.
    assert error - 1 < room.error_db[0] < error + 3
    errors = (np.abs(room.predict(ELSEWHERE) - true) ** 2).mean(1)
    assert np.corrcoef(room.uncertainty_db(ELSEWHERE), np.log(errors))[0, 1] > 0.7


def test_the_written_scenario_delivers_what_it_promises(room, tmp_path):
    room.scenario.save(tmp_path / "room.toml")
    written = nt.Scenario.load(tmp_path / "room.toml")
    assert (written, written.format) == (room.scenario, 3)
    written = written.replace(warnings=None)
    problem = Problem(written)
    found = problem.response(torch.tensor(ELSEWHERE), problem.subcarriers)[0].numpy().T
    # It is the map's prediction, but for a factor at each site and one at each frequency.
    ratios = np.linalg.svd(found / room.predict(ELSEWHERE), compute_uv=False)
    assert ratios[1] < 0.01 * ratios[0]
    with warnings.catch_warnings(action="ignore"):  # of the frequencies between the measured ones
        result = nt.optimize(written, effort=0.1)
    assert 20 * np.log10(delivered(room, result, heard) / result.objective) == pytest.approx(
        0, abs=1
    )
    with pytest.warns(nt.NfmaWarning, match="without its remainder"):
        rf.SimulatedInstrument(SimulatedRig(example_rig("xy-stage")), written)


def test_a_measured_room_is_mapped_as_well_as_by_interpolation(shared):
    """With so few frequencies, the paths fit much by chance."""
    whole = rf.Scan.load(shared / "measured/room-balder.csv")
    part = rf.Scan(whole.frequencies_hz[-17:], whole.positions_m, whole.transmission[:, -17:])
    rest, sites, true = split(part, seed=1)
    room = rf.map_room(rest)
    error = error_db(room.predict(sites), true)
    assert error < error_db(plain_interpolation(rest, sites), true)
    assert room.error_db[0] == pytest.approx(error, abs=2)


def test_dense_lines_do_not_vouch_for_the_space_between_them():
    sites = np.column_stack([np.tile(np.linspace(0, 0.3, 20), 3), np.repeat([0, 0.15, 0.3], 20)])
    room = rf.map_room(rf.Scan(BAND, sites, with_noise(FIELD(sites))))
    assert not room.predicts
    along = sites[:19] + np.array([0.008, 0])
    assert error_db(room.predict(along), FIELD(along)) < -15 < -6 < room.error_db[0]


def test_the_sites_in_a_shadow_are_named_and_avoided(shared):
    scan = rf.Scan.load(shared / "faults/scans/corner-shadow.csv")
    room = rf.map_room(scan)
    (text,) = room.warnings
    assert "y = 142.993 mm, z = -136.499 mm; y = 121.899 mm, z = -117.981 mm. " in text
    assert room.predicts
    assert room.error_db[0] == pytest.approx(
        error_db(room.predict(scan.positions_m), scan.transmission), abs=1
    )
    with pytest.warns(nt.NfmaWarning, match="as in a shadow"):
        result = nt.optimize(room.scenario, effort=0.1)
    assert np.linalg.norm(result.positions_m.numpy() - [0.13, -0.13], axis=1).min() > 0.05
    axes = Figure().subplots(1, 5)
    rf.plot_map(room, scan, axes=axes)
    shown = axes[4].collections[0].get_array()
    assert shown[0, -1] > -1 > -20 > shown[-1, 0]


WIDE = rf.scattered_sites(example_rig("xy-stage"), 60)[:, 0]
HIGH = np.linspace(27.8e9, 28.2e9, 17)
CORNER = (WIDE > 0.17).all(1)


@pytest.mark.parametrize(("level", "shadows"), [(1, 0), (0.1, CORNER.sum()), (0, CORNER.sum())])
def test_only_sites_that_disagree_make_a_remainder(level, shadows):
    """Zeros are no measurement, and are avoided too."""
    traces = with_noise(wave((20, 80, 3), WIDE, HIGH), snr_db=22)
    traces[CORNER] *= level
    room = rf.map_room(rf.Scan(HIGH, WIDE, traces))
    assert (room.scenario.format, room.predicts) == (3 if shadows else 2, True)
    if shadows:
        discs = room.scenario.users[0].remainder.shadows
        assert len(discs) > shadows / 2
        assert min(min(disc.y_m, disc.z_m) for disc in discs) > 0.17


def test_a_mild_misfit_counts_where_it_clusters():
    near = np.argsort(np.linalg.norm(WIDE - 0.25, axis=1))
    for rows, named in ((near[:5], True), (near[::12], False)):
        errors = np.where(np.isin(np.arange(60), rows), 0.05, 0.01)
        assert contradicting(WIDE, errors, np.ones(60)).any() == named


def test_the_verdict_is_that_of_the_layout():
    traces = wave((20, 80, 3), WIDE, HIGH)
    rough = traces * with_noise(np.ones((len(WIDE), 1)), snr_db=17)
    room = rf.map_room(rf.Scan(HIGH, WIDE, rough))
    assert -19 < room.error_db[0] < -15
    assert (room.predicts, room._fits[0].delivers(2)) == (True, False)


@pytest.mark.parametrize("height", [0, 0.04], ids=["rails", "cells"])
def test_the_loops_channel_is_the_cautious_map(height):
    boxes = np.array([[0, 0.4, z, z + height] for z in (0, 0.2)])
    random, antennas = np.random.default_rng(0), np.tile([0, 1], 30)
    sites = random.uniform(boxes[antennas, 0::2], boxes[antennas, 1::2])
    model = RoomModel(rf.Scan(BAND, sites, with_noise(heard(sites)), antennas=antennas), boxes)
    task = nt.Scenario.published(2)
    layout = np.array([[0.2, height / 2], [0.1, 0.2 + height / 2]])
    found = model.problem(task)[1](torch.tensor(layout), torch.tensor(BAND)).numpy().T
    assert error_db(model.predicted(layout), heard(layout) / model.unit) < -12
    trust = np.linalg.norm(found, axis=1) / np.linalg.norm(model.predicted(layout), axis=1)
    assert error_db(found, trust[:, None] * model.predicted(layout)) < -30
    assert 0.5 < trust.mean() < 0.99


def test_the_loop_takes_its_task_from_a_map_that_has_a_remainder():
    mapped = rf.Scenario.load(Path(__file__).parents[1] / "stored/scenario-3-remainder.toml")
    rig = example_rig("xy-stage")
    meter = rf.FunctionInstrument(lambda hertz: hertz + 0j, mapped.band.frequencies_hz)
    assert scenario_for(rig, meter, mapped, None).array.count == mapped.array.count
