"""The loop on a function, without a rig."""

import numpy as np
import pytest

import nfma_calibration as rf
import nfma_torch as nt
from nfma_hardware import connect, example_rig
from room_support import field_of, instrument_in, small_room

STAGE = example_rig("xy-stage")
ROOM = small_room(STAGE)


def in_the_room(positions, band):
    return field_of(ROOM.users[0], positions, band)


def level(responses, layout):
    traces = responses(np.array(layout.positions_m), ROOM.band.frequencies_hz)
    return np.abs(np.exp(1j * np.radians(layout.phase_shifts_deg[0])) @ traces).min() / len(traces)


def test_a_function_is_asked_in_batches_and_each_antenna_keeps_to_its_box():
    calls, boxes = [], np.array([[-0.2, 0.2, z, z] for z in (-0.1, 0, 0.1)])
    scenario = ROOM.replace(array=ROOM.array.replace(boxes_m=boxes))

    def responses(positions, band):
        calls.append((len(positions), len(band)))
        return in_the_room(positions, band).tolist()

    report = rf.run_offline(responses, scenario)
    assert calls == [(69, 17), (3, 17), (3, 17), (3, 17), (3, 16)]
    assert (report.sweeps, report.simulated, report.proved_between_points) == (81, True, True)
    assert np.array(report.layout.positions_m)[:, 1] == pytest.approx(boxes[:, 2])
    assert level(in_the_room, report.layout) > 0.93 * nt.optimize(scenario).objective
    meter = instrument_in(ROOM, STAGE)
    with connect(meter.stages.rig) as testbed, pytest.raises(rf.InputError, match="had no rig"):
        rf.follow(testbed, meter, report)


def test_antennas_keep_out_of_a_shadow_that_one_trace_cannot_see():
    unaware = nt.optimize(ROOM).to_layout()
    side = np.sign(np.median(np.array(unaware.positions_m)[:, 0]))

    def shadowed(positions, band):
        return in_the_room(positions, band) * np.where(side * positions[:, :1] > 0.1, 0.03, 1)

    report = rf.run_offline(shadowed, ROOM)
    assert level(shadowed, report.layout) > 1.3 * level(shadowed, unaware)
    assert (side * np.array(report.layout.positions_m)[:, 0]).max() <= 0.1
    assert report.gains["movable"].level_db > 20 * np.log10(report.first_layout.objective) - 1
    assert "changed" not in " ".join(report.warnings)


def test_a_layout_promises_no_more_than_it_measured():
    def weaker_where_unmapped(positions, band):
        return in_the_room(positions, band) * (1 if len(positions) > 4 else 0.7)

    report = rf.run_offline(weaker_where_unmapped, ROOM, refinements=0)
    assert report.layout.objective == pytest.approx(0.7 * report.first_layout.objective, 0.02)
    assert "does not measure as its map predicts" in " ".join(report.warnings)


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        (lambda positions, band: in_the_room(positions, band).T, "a row for each position"),
        (lambda positions, band: abs(in_the_room(positions, band)), "no phase"),
        (lambda positions, band: np.nan * in_the_room(positions, band), "finite"),
        (lambda positions, band: None, "its result"),
    ],
)
def test_a_wrong_result_is_named(responses, message):
    with pytest.raises(rf.InstrumentError, match=message):
        rf.run_offline(responses, ROOM)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"users": ROOM.users * 2}, "one user"),
        ({"array": ROOM.array.replace(cable_delays_s=[0, 0, 0, 1e-9])}, "cable_delays_s"),
        ({"beams": {"kind": "digital"}}, "digital beams"),
    ],
)
def test_what_the_loop_cannot_serve_is_refused_before_any_call(change, message):
    with pytest.raises(rf.InputError, match=message):
        rf.run_offline(pytest.fail, ROOM.replace(**change))
