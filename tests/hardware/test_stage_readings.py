"""Stages whose readings ring after a move, or are renewed only now and then."""

import math
import threading

import numpy as np
import pytest

from nfma_hardware import HardwareError, connect
from nfma_hardware.control.conversation import Clock
from nfma_hardware.selftest import selftest
from nfma_hardware.sim.motion import VirtualClock
from stage_support import table_rig

SITES = [[0.01 * n, -0.004 * n] for n in range(-3, 4)]


class Servo:
    """Moves at 50 mm/s. `ringing` gives X's error from the seconds since it arrived."""

    def __init__(self, clock, ringing=lambda seconds: 0, renewed_s=0):
        self.clock, self.ringing, self.renewed_s = clock, ringing, renewed_s
        self.start = self.goal = np.array([-30.0, -40.0])
        self.began = self.ends = -100.0

    def at(self, now):
        done = np.interp(now, [self.began, self.ends + 1e-9], [0, 1])
        return self.start + done * (self.goal - self.start)

    def home(self):
        self.move_to({"X": -1, "Y": -1})

    def move_to(self, targets_mm):
        now = self.clock.now
        self.start, self.goal = self.at(now), np.array([targets_mm["X"], targets_mm["Y"]])
        self.began, self.ends = now, now + np.abs(self.goal - self.start).max() / 50

    def is_moving(self):
        return self.clock.now < self.ends

    def positions_mm(self):
        now = self.clock.now
        if not self.is_moving():
            return {"X": self.goal[0] + self.ringing(now - self.ends), "Y": self.goal[1]}
        stale = (now - self.began) % self.renewed_s if self.renewed_s else 0
        return dict(zip("XY", self.at(now - stale), strict=True))

    def stop(self):
        if self.is_moving():
            self.start = self.goal = self.at(self.clock.now)
            self.ends = self.clock.now


@pytest.fixture
def homed(monkeypatch, tmp_path):
    monkeypatch.setenv("NFMA_STATE_DIR", str(tmp_path))
    clock = VirtualClock()
    pace = Clock(clock.monotonic, clock.sleep, lambda done, _: threading.Event.wait(done, 60))
    monkeypatch.setattr("nfma_hardware.stages.finding.Clock", lambda: pace)
    testbeds = []

    def make(**habits):
        stage = Servo(clock, **habits)
        testbeds.append(connect(table_rig({"tolerance_mm": 0.01}), stages={"a": stage}))
        testbeds[-1].home()
        return testbeds[-1], stage

    yield make
    for testbed in testbeds:
        testbed.close()


@pytest.mark.parametrize("hertz", [1.1, 3, 7, 13, 31])
@pytest.mark.parametrize("fading_s", [math.inf, 0.7])
def test_a_site_is_reached_only_once_the_ringing_is_over(homed, hertz, fading_s):
    def swing(seconds):
        return 0.08 * math.exp(-seconds / fading_s) * (seconds < 2)

    testbed, stage = homed(ringing=lambda t: swing(t) * math.sin(2 * math.pi * hertz * t))
    for _ in testbed.visit(SITES):
        waited = stage.clock.now - stage.ends
        assert (swing(waited) < 0.012, waited < 2.7) == (True, True)
        stage.clock.sleep(0.13)  # the sweep
        testbed.verify()
    assert not testbed.advice


def test_a_stage_that_does_not_ring_is_not_waited_for(homed):
    testbed, stage = homed()
    waits = [stage.clock.now - stage.ends for _ in testbed.visit(SITES)]
    assert max(waits[1:]) < 0.11


def test_a_servo_that_hunts_for_ever_is_waited_for_once(homed):
    testbed, stage = homed(ringing=lambda seconds: 0.015 * (seconds % 0.25 > 0.18))
    assert "did not settle within 10 s" in testbed.advice[0]
    assert "settle_s" in testbed.advice[0]
    assert max(stage.clock.now - stage.ends for _ in testbed.visit(SITES)) < 1


def test_a_swing_that_comes_too_late_to_be_seen_names_settle_s(homed):
    testbed, stage = homed()
    stage.ringing = lambda seconds: 0.08 * (seconds > 1)
    testbed.move(SITES[:1])
    stage.clock.sleep(1)
    with pytest.raises(HardwareError, match="state for how long as settle_s"):
        testbed.verify()


def test_slow_readings_are_told_the_cure_that_works(homed):
    testbed, _ = homed(renewed_s=0.25)
    testbed.move([[0, 0]])
    skipped = [check.detail for check in selftest(testbed, 5e-3) if not check.passed]
    assert len(skipped) >= 2
    assert all("try a longer --distance-mm" in detail for detail in skipped)
    testbed.home()
    assert all(check.passed for check in selftest(testbed, 50e-3))


def test_a_move_that_is_over_before_a_stop_can_act_is_no_failure(homed):
    testbed, stage = homed()
    stage.stop = lambda: None
    *_, short = selftest(testbed, 6e-3)
    assert (short.passed, "try a longer --distance-mm" in short.detail) == (None, True)
    testbed.home()
    *_, long = selftest(testbed, 50e-3)
    assert (long.passed, "stop() must halt every axis" in long.detail) == (False, True)
