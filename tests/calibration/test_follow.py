"""Following a user who moves."""

import json
import pickle
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pytest

import nfma_calibration as rf
import nfma_torch as nt
from calibration_support import BAND, user
from nfma_calibration.fitting.room.paths import fit_paths
from nfma_calibration.fitting.room.updating import update_paths
from nfma_calibration.running.sites import own_boxes
from nfma_calibration.waves import in_space
from nfma_hardware import HardwareError, SimulatedRig, connect, example_rig
from room_support import (
    cable,
    change_with_sweeps,
    error_db,
    faded,
    field_of,
    instrument_in,
    shoebox,
    true_level,
    two_carriages,
    walked_rooms,
    with_noise,
)

STAGE, CARRIAGES = example_rig("xy-stage"), two_carriages()
BANDS = [(10e9, 400e6, 25)]
both_rigs = pytest.mark.parametrize("rig", [STAGE, CARRIAGES], ids=["stage", "rails"])


def rooms_for(rig):
    """The nine strongest paths: as many as are fitted in a moment."""
    rooms = walked_rooms(1, rig, 6, 4, BANDS)
    return [
        one.replace(users=[one.users[0].replace(paths=one.users[0].paths[:9])]) for one in rooms
    ]


@contextmanager
def after_a_run(rig, source=None, **options):
    if source:
        meter = rf.SimulatedInstrument.imperfect(rig, source, BAND)
    else:
        meter = instrument_in(rooms_for(rig)[0], rig, leakage_db=options.pop("leakage_db", None))
    with connect(meter.stages.rig) as testbed:
        yield testbed, meter, rf.run(testbed, meter, antennas=4 if rig.virtual else None, **options)


def test_a_map_is_updated_from_a_few_sites_and_knows_its_error():
    first, *later = walked_rooms(2, STAGE, 3)
    band, sites = first.band.frequencies_hz, rf.scattered_sites(STAGE, 200)[:, 0]
    heard = [field_of(room.users[0], sites, band) * cable(band) for room in (first, *later)]
    points, antennas = in_space(sites), np.zeros(200, int)
    fit = fit_paths(points[:70], with_noise(heard[0][:70]), antennas[:70], band, STAGE.boxes_m)
    for step, true in enumerate(heard[1:]):
        assert error_db(fit.traces(points, antennas), true) > -6
        some = np.s_[70 + 17 * step : 87 + 17 * step]
        fit = update_paths(fit, points[some], with_noise(true[some], seed=step))
        assert error_db(fit.traces(points, antennas), true) < -28
        assert (fit.predicts, 10 * np.log10(fit.error)) == (True, pytest.approx(-24, abs=1.5))
    elsewhere = field_of(shoebox(7, STAGE).with_paths().users[0], sites[:17], band)
    assert not update_paths(fit, points[:17], elsewhere).predicts


def test_a_simulated_source_walks_as_the_room_says():
    room = shoebox(1, STAGE, BANDS).replace(users=[user(0, 90, 3)])
    walker, there = (
        rf.SimulatedInstrument(SimulatedRig(STAGE), room.replace(users=[place]))
        for place in (user(0, 90, 3), user(np.degrees(np.arctan(0.1)), 90, np.hypot(3, 0.3)))
    )
    before = walker.true_transmission()
    walker.walk([0, 0.1, 0])
    walker.walk([0, 0.1, 0], every_s=10)
    walker.stages.clock.sleep(29)
    expected = there.true_transmission() * 3 / np.hypot(3, 0.3)
    assert error_db(walker.true_transmission(), expected) < -40 < -3 < error_db(before, expected)
    for step, every_s in (([0, 1], None), ([0, 0, 1e3], None), ([0, 0, 0], 0)):
        with pytest.raises(rf.InputError, match="step"):
            walker.walk(step, every_s=every_s)


@pytest.mark.full_search
@pytest.mark.parametrize(
    ("rig", "leakage_db"),
    [(STAGE, None), (STAGE, 0), (CARRIAGES, None)],
    ids=["stage", "leaky", "rails"],
)
def test_each_step_is_followed_with_few_sweeps(rig, leakage_db):
    with after_a_run(rig, leakage_db=leakage_db) as (testbed, meter, first):
        checks, report = rf.follow(testbed, meter, first, interval_s=600), first
        for room in rooms_for(rig)[1:3]:
            meter.user, before = room.users[0], report.layout
            report = next(checks)
            check, positions = report.check, np.array(report.layout.positions_m)
            assert rig.virtual or testbed.positions_m == pytest.approx(positions)
            assert (check.action, check.mapped_afresh) == ("moved", False)
            assert report.sweeps == check.sweeps <= (32 if rig.virtual else 60)
            travel = np.linalg.norm(positions - before.positions_m, axis=1).sum()
            assert check.travel_m == pytest.approx(travel)
            new, old = (true_level(room, meter, testbed, x) for x in (report.layout, before))
            kept = 10 ** ((check.found_db - check.level_db) / 20)
            assert kept == pytest.approx(old / new, abs=0.1)
            cables = None if rig.virtual else meter.cable_delays_s
            boxes = np.broadcast_to(own_boxes(rig).reshape(-1, 4), (len(positions), 4))
            array = room.array.replace(cable_delays_s=cables, boxes_m=boxes)
            best = nt.optimize(room.replace(array=array))
            assert new > 0.88 * best.objective * np.mean(10 ** (meter.gains_db / 20))
            assert check.level_db > check.standing_db + 1
            assert next(checks).check.action == "held"


@both_rigs
def test_it_moves_neither_for_noise_nor_for_a_passer_by_but_for_one_who_stays(rig):
    room = rooms_for(rig)[0]
    with after_a_run(rig) as (testbed, meter, first):
        checks, follow, moves = rf.follow(testbed, meter, first), testbed.follow, []

        def noted(plan):
            moves.append(np.ptp(plan.waypoints_m, axis=0).max())
            return follow(plan)

        testbed.follow = noted
        reports = list(islice(checks, 12))
        assert {one.check.action for one in reports} == {"held"}
        assert reports[-1].check.standing_db == reports[-1].check.level_db
        # For part of a check, at each of its sweeps; then for a whole one.
        for start, length in [*((start, 2) for start in range(1, reports[0].sweeps)), (1, 99)]:
            passing = range(start, start + length)
            change_with_sweeps(meter, lambda n, at=passing: faded(room) if n in at else room)
            reports.append(next(checks))
            del meter.sweep
            meter.user = room.users[0]
            reports.append(next(checks))
        assert [one.check.action for one in reports[-2:]] == ["waited", "held"]
        assert {one.check.action for one in reports} == {"held", "waited"}
        assert {one.layout.positions_m for one in reports} == {first.layout.positions_m}
        assert rig.virtual or max(moves) < 1e-9
        meter.user = faded(room).users[0]
        assert [one.check.action for one in islice(checks, 3)] == ["waited", "moved", "held"]


def test_it_does_not_move_for_a_gain_that_is_too_small():
    with after_a_run(STAGE) as (testbed, meter, first):
        meter.user = rooms_for(STAGE)[1].users[0]
        lost = next(rf.follow(testbed, meter, first)).check
        # More than a move gains over new phases, and less than the old phases lose.
        least = lost.level_db - (lost.standing_db + lost.found_db) / 2
        kept, idle = (next(rf.follow(testbed, meter, first, min_gain_db=x)) for x in (least, 60))
    assert (kept.check.action, kept.check.travel_m) == ("new phases", 0)
    assert kept.check.level_db == pytest.approx(lost.standing_db, abs=1.5)
    assert (idle.check.action, idle.sweeps) == ("held", 6)


@pytest.mark.filterwarnings("ignore:subcarriers")
def test_another_room_is_mapped_afresh():
    other = shoebox(4, STAGE, BANDS, 4).with_paths()
    with after_a_run(STAGE) as (testbed, meter, first):
        meter.user = other.users[0]
        report = next(rf.follow(testbed, meter, first))
        level = true_level(other, meter, testbed, report.layout)
    assert (report.check.action, report.check.mapped_afresh) == ("moved", True)
    assert level > 0.88 * nt.optimize(other).objective * 10 ** (meter.gains_db[0] / 20)


@both_rigs
def test_a_room_that_changes_too_fast_gets_a_layout_that_lasts_until_it_is_calm(rig):
    with after_a_run(rig) as (testbed, meter, first):
        checks = rf.follow(testbed, meter, first, interval_s=5)
        meter.walk([0.002, 0.003, 0], every_s=1)
        *waited, lasting, still_lasting = islice(checks, 4)
        assert [one.check.action for one in (*waited, lasting)] == ["waited", "waited", "lasting"]
        assert "faster than the antennas can follow" in lasting.warnings[-1]
        assert min(lasting.layout.scenario.users[0].wander_m) > 0.03
        assert lasting.check.travel_m > 0 == still_lasting.check.travel_m
        assert rig.virtual or testbed.positions_m == pytest.approx(
            np.array(lasting.check.positions_m)
        )
        meter.walk([0, 0, 0])
        calm = list(islice(checks, 3))
    assert "moved" in [one.check.action for one in calm[:2]]
    assert calm[-1].check.action == "held"
    assert not [text for text in calm[-1].warnings if "faster" in text]


def test_line_of_sight_takes_new_phases_for_a_step_and_is_mapped_for_an_echo():
    with after_a_run(STAGE, user(30, 60, 3)) as (testbed, meter, first):
        checks = rf.follow(testbed, meter, first)
        meter.walk([0, 0.2, 0])
        near = next(checks).check
        meter.reflections = [(user(-40, 110, 3.5), 0.7)]
        echo = next(checks).check
    assert (near.action, near.found_db < near.level_db - 0.3) == ("new phases", True)
    assert near.level_db == pytest.approx(first.gains["movable"].level_db, abs=0.3)
    assert (echo.action, echo.mapped_afresh, echo.level_db > echo.found_db + 3) == (
        "moved",
        True,
        True,
    )


def test_limits_end_it_and_the_journal_holds_each_check(tmp_path):
    path, rooms = tmp_path / "follow.jsonl", iter(rooms_for(STAGE)[1:])
    with after_a_run(STAGE) as (testbed, meter, first):
        timed = [r.check for r in rf.follow(testbed, meter, first, interval_s=100, duration_s=450)]
        assert 330 < timed[-1].time_s <= 450
        assert timed[0].time_s == pytest.approx(100, abs=1)
        reports = []
        for report in rf.follow(testbed, meter, first, max_moves=2, path=path):
            reports.append(report)
            meter.user = next(rooms).users[0]
            assert len(path.read_text().splitlines()) == 1 + len(reports)
        with pytest.raises(rf.InputError, match="a journal is never overwritten"):
            rf.follow(testbed, meter, first, path=path)
        meter.user = rooms_for(STAGE)[2].users[0]
        again = next(rf.follow(testbed, meter, reports[-1]))
        assert (again.check.action, again.warnings) == ("held", reports[-1].warnings[:-1])
    assert [one.check.action for one in reports] == ["held", "moved", "moved"]
    assert "limit of 2 moves" in reports[-1].warnings[-1]
    lines = path.read_text().splitlines()[1:]
    assert [rf.Check(**json.loads(line)) for line in lines] == [one.check for one in reports]
    assert pickle.loads(pickle.dumps(reports[-1])).room == reports[-1].room is not None


def test_a_bad_call_is_refused_at_once_and_a_fault_ends_it():
    with after_a_run(STAGE, user(30, 60, 3)) as (testbed, meter, first):
        other_band = rf.SimulatedInstrument(meter.stages, meter.user, BAND[:-1])
        before = meter.stages.seconds
        for instrument, report, options, message in [
            (meter, pickle.loads(pickle.dumps(first)), {}, "a pickle holds no measurements"),
            (meter, first.layout, {}, "a report of `run`"),
            (other_band, first, {}, "use one sweep"),
            (meter, first, {"interval_s": -1}, "the interval must be"),
            (meter, first, {"duration_s": float("inf")}, "the duration must be"),
            (meter, first, {"interval_s": 9, "duration_s": 8}, "nothing would be checked"),
            (meter, first, {"max_moves": 0}, "the limit of moves"),
            (meter, first, {"min_gain_db": float("nan")}, "the least gain"),
        ]:
            with pytest.raises(rf.InputError, match=message):
                rf.follow(testbed, instrument, report, **options)
        with connect(CARRIAGES, dry_run=True) as rails, pytest.raises(rf.InputError, match="a rig"):
            rf.follow(rails, meter, first)
        assert meter.stages.seconds == before
        checks = rf.follow(testbed, meter, first)
        next(checks)
        meter.stages.inject("restart_in_move", after=1)
        with pytest.raises(HardwareError):
            next(checks)
        assert (list(checks), testbed.unknown) == ([], ["stage"])
        with pytest.raises(HardwareError, match="unknown"):  # it never homes by itself
            next(rf.follow(testbed, meter, first))
