"""Stages that misbehave over time, on the simulated clock."""

import importlib
import math
from pathlib import Path

import numpy as np
import pytest

from nfma_hardware import HardwareError, SimulatedRig, connect
from nfma_hardware.planning.check import check_route
from nfma_hardware.selftest import selftest
from stage_support import table_rig

SITE = [[0.01, -0.02]]


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("hardware_stage_faults")


def test_each_fault_breaks_no_promise(benchmark):
    outcomes = set()
    for first, fault in enumerate(benchmark.STAGE_FAULTS):
        for seed in range(first, first + 20):
            struck, outcome, judge = benchmark.run(seed, [fault])
            assert judge.violations == [], (seed, fault)
            outcomes.add(tuple(outcome))
            if fault in struck:
                break
        assert fault in struck
    assert {("finished",), ("stopped", "finished"), ("interrupted", "finished")} <= outcomes


def _no_talk(*_):
    yield from ()


def _blind_to_boxes(waypoints, boxes, clearance, roaming=None):
    check_route(waypoints, boxes, clearance)


DRIVER = "stages.driver.StageDriver"


@pytest.mark.parametrize(
    ("fault", "broken", "result"),
    [
        ("stops_short", {f"{DRIVER}.is_near": lambda *_: True}, "false arrival"),
        ("move_to raises", {f"{DRIVER}.stop": _no_talk}, "left moving"),
        ("move_to hangs", {"stages.link._START_MOTION": ()}, "unannounced move"),
        ("stop hangs", {"stages.link._CALL_S": math.inf}, "hang"),
        (
            "power_cycle",
            {
                "connection.resume_stage": lambda s, r: r and s.adopt(r.counts),
                f"{DRIVER}.verify": _no_talk,
            },
            "outside the travel",
        ),
        (
            "starts_late",
            {f"planning.{module}.check_route": _blind_to_boxes for module in ("jobs", "check")},
            "clearance",
        ),
    ],
)
def test_the_judge_sees_each_guard_fail(benchmark, monkeypatch, fault, broken, result):
    monkeypatch.setattr(benchmark, "HANG_S", 200)
    for guard, value in broken.items():
        monkeypatch.setattr(f"nfma_hardware.{guard}", value)
    seeds = range(3, 600, 6) if result == "clearance" else range(0, 600, 6)  # three antennas; one
    runs = (benchmark.run(seed, [fault]) for seed in seeds)
    assert any(result in text for _, _, judge in runs for text in judge.violations)


@pytest.fixture
def bench():
    """Gives a homed testbed on a simulated stage, which a test may then spoil."""

    def make(lost_steps=0, **controller):
        simulated = SimulatedRig(table_rig(controller), lost_steps=lost_steps)
        testbed = connect(simulated.rig)
        testbed.home()
        made.append(testbed)
        return testbed, simulated.stages["a"], simulated

    made = []
    yield make
    for testbed in made:
        testbed.close()


def start_late(stage, seconds, *, echo):
    """It takes a move, and neither starts it nor says that it moves for a while."""
    move_to, is_moving, read, due = stage.move_to, stage.is_moving, stage.positions_mm, []

    def lagging():
        if due and stage.clock.now >= due[0][0]:
            move_to(due.pop()[1])
        return is_moving()

    def take(targets):
        due.append((stage.clock.now + seconds, targets))
        stage.positions_mm = (lambda: targets) if echo else read

    stage.move_to, stage.is_moving = take, lagging


@pytest.mark.parametrize(("seconds", "echo"), [(1.5, False), (0.2, True)])
def test_a_stage_that_is_late_to_say_that_it_moves_is_waited_for(bench, seconds, echo):
    testbed, stage, simulated = bench()
    start_late(stage, seconds, echo=echo)
    testbed.move(SITE)
    np.testing.assert_allclose(simulated.true_positions_m, SITE)


def test_homing_that_starts_late_from_a_reading_of_home_is_waited_for(bench):
    testbed, stage, simulated = bench()
    began = simulated.seconds
    stage.is_moving = lambda: 1 < simulated.seconds - began < 5
    testbed.home()
    assert simulated.seconds - began > 5


def test_a_simulated_stage_loses_steps_until_it_is_homed(bench):
    testbed, _, simulated = bench(lost_steps=1)
    read = testbed.move(SITE).positions_m
    assert np.abs(simulated.true_positions_m - read).min() > 3e-6
    testbed.home()
    np.testing.assert_allclose(simulated.true_positions_m, testbed.rig.home_m)


@pytest.mark.parametrize(
    ("limit", "message", "seconds"),
    [({}, "it stalled", 12), ({"move_timeout_s": 40}, "is still true 40.. s after move_to", 40)],
)
def test_motion_that_never_ends_is_given_up_on(bench, limit, message, seconds):
    testbed, stage, simulated = bench(**limit)
    began, at = simulated.seconds, stage.positions_mm()
    stage.move_to = lambda _: setattr(stage, "is_moving", lambda: True)
    stage.stop = lambda: setattr(stage, "is_moving", lambda: False)
    with pytest.raises(HardwareError, match=message):
        testbed.move(SITE)
    assert (simulated.seconds - began, stage.positions_mm()) == (pytest.approx(seconds, abs=1), at)


def test_a_stage_that_leaves_the_box_of_its_move_is_stopped(bench):
    testbed, stage, simulated = bench()
    move_to = stage.move_to
    stage.move_to = lambda targets: move_to(targets | {"Y": -100})
    with pytest.raises(HardwareError, match="left its planned path"):
        testbed.jog(0, y_m=-0.05)
    assert simulated.true_positions_m[0, 1] > 0.045


def test_a_stage_that_is_pushed_while_it_rests_is_noticed(bench):
    testbed, stage, _ = bench()
    stage.motors["X"].count -= 1
    with pytest.raises(HardwareError, match="no longer where it was left"):
        testbed.verify()


@pytest.mark.parametrize("echo", [False, True])
def test_an_interrupt_keeps_the_position_unless_the_stage_only_repeats_its_target(bench, echo):
    testbed, stage, simulated = bench()
    if echo:
        start_late(stage, 0, echo=True)
    link, at = testbed._drivers["a"].link, simulated.seconds + 0.5

    def sleep(seconds):
        simulated.clock.sleep(seconds)
        if simulated.seconds > at:
            link.sleep = simulated.clock.sleep
            raise KeyboardInterrupt

    link.sleep = sleep
    with pytest.raises(KeyboardInterrupt):
        testbed.move(SITE)
    assert not simulated.moving
    assert np.abs(simulated.true_positions_m - SITE).min() > 0.005
    assert testbed.unknown == ["a"] * echo
    if not echo:
        np.testing.assert_allclose(testbed.positions_m, simulated.true_positions_m)


def _block(stage):
    move_to = stage.move_to
    stage.move_to = lambda targets: (move_to(targets), stage.clock.sleep(0.4))


def _say_rest_early(stage):
    move_to, began = stage.move_to, [-1]
    stage.move_to = lambda targets: (move_to(targets), began.append(stage.clock.now))
    stage.is_moving = lambda: stage.clock.now < began[-1] + 0.03


@pytest.mark.parametrize(
    ("spoil", "passed", "words"),
    [
        (lambda stage: None, True, "follow the move"),
        (_block, False, "it must start the move and return"),
        (_say_rest_early, False, "turned false on the way"),
        (lambda stage: setattr(stage, "is_moving", bool), False, "never true"),
        (lambda stage: setattr(stage, "stop", bool), False, "stop() must halt every axis"),
        (lambda stage: start_late(stage, 0, echo=True), None, "only repeats the target"),
    ],
)
def test_the_selftest_says_what_is_wrong_with_a_stage(bench, spoil, passed, words):
    testbed, stage, _ = bench()
    spoil(stage)
    checks = list(selftest(testbed, 5e-3))
    assert passed in [check.passed for check in checks if words in check.detail]
    assert all(check.passed for check in checks) == bool(passed)
