"""Small moves on a user's own boards, to see what works."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nfma_core.errors import NfmaError
from nfma_hardware.planning.plan import Plan
from nfma_hardware.rig.file import Motor
from nfma_hardware.stages.checks import CheckResult, check_move, check_stop
from nfma_hardware.stages.driver import StageDriver
from nfma_hardware.testbed import Testbed

_Trial = Callable[[Testbed, Motor, float], CheckResult]

_STOP_AFTER = 0.2  # of a move's time: it is under way, and has room left to brake


class Check(NamedTuple):
    """`passed` is None for what could not be tried."""

    name: str
    passed: bool | None
    detail: str


def selftest(testbed: Testbed, distance_m: float) -> Iterator[Check]:
    """Move each axis `distance_m` metres, a step more and back; stop each controller mid-move."""
    statuses, motors = testbed.status(), testbed.rig.motors()
    for name, status in statuses.items():
        yield Check(f"{name}: answers", True, f"{status.firmware} {status.version}")
    trials: list[tuple[str, _Trial, Motor]] = []
    for motor in motors:
        label = f"{motor.axis.controller}: {motor.axis.axis}"
        trials.append((f"{label} moves", _moves, motor))
        if testbed.rig.controllers[motor.axis.controller].is_stage:
            trials.append((f"{label} keeps to the protocol", _keeps_protocol, motor))
    for name, status in statuses.items():
        label = f"{name}: stops and keeps its position"
        if status.firmware == "marlin":
            yield Check(label, None, "Marlin has no such stop; home again after any stop")
        else:
            trials.append((label, _stops, testbed.rig.motors(name)[0]))
    for label, trial, motor in trials:
        if testbed.unknown:
            yield Check(label, None, "not tried: a check above left the position unknown")
            continue
        try:
            yield Check(label, *trial(testbed, motor, distance_m))
        except NfmaError as error:
            yield Check(label, False, str(error))


def _inwards(testbed: Testbed, motor: Motor, distance: float) -> Plan:
    antenna, side = motor.at
    middle = testbed.rig.travel_m[antenna].reshape(2, 2)[side].mean()
    signed = float(np.copysign(distance, middle - testbed.positions_m[motor.at]))
    return testbed.plan_jog(antenna, y_m=signed * (side == 0), z_m=signed * (side == 1))


def _go_back(testbed: Testbed, pose: np.ndarray) -> None:
    # Backlash cannot be taken up at the very end of the travel, where homing may leave a stage.
    low = testbed.rig.travel_m[:, 0::2] + testbed.rig.backlash_m + testbed.rig.step_m
    pose = np.where(testbed.rig.backlash_m > 0, np.maximum(pose, low), pose)
    testbed.follow(testbed.plan_jog(0, from_m=pose))


def _moves(testbed: Testbed, motor: Motor, distance: float) -> CheckResult:
    start, plan = testbed.positions_m, _inwards(testbed, motor, distance)
    out = testbed.follow(plan)
    testbed.follow(_inwards(testbed, motor, testbed.rig.step_m[motor.at]))
    _go_back(testbed, start)
    antenna, side = motor.at
    moved = 1e3 * (out.positions_m - start)[motor.at]
    return True, (
        f"antenna {antenna + 1} by {moved:+.3f} mm in {'yz'[side]} ({out.seconds:.2f} s, "
        f"{plan.seconds:.2f} s expected), by one step, and back"
    )


def _keeps_protocol(testbed: Testbed, motor: Motor, distance: float) -> CheckResult:
    stage, start = testbed._drivers[motor.axis.controller], testbed.positions_m
    assert isinstance(stage, StageDriver)
    stage.moves.clear()
    testbed.follow(_inwards(testbed, motor, distance))
    result = check_move(max(stage.moves, key=lambda move: move.expected_s, default=None))
    _go_back(testbed, start)
    return result


def _stops(testbed: Testbed, motor: Motor, distance: float) -> CheckResult:
    start, plan = testbed.positions_m, _inwards(testbed, motor, distance)
    testbed._test_stop(plan, _STOP_AFTER * ((plan.seconds or 0) - testbed.rig.settle_s))
    stage = testbed._drivers[motor.axis.controller]
    if isinstance(stage, StageDriver) and (result := check_stop(stage)):
        if not testbed.unknown:
            _go_back(testbed, start)
        return result
    if testbed.unknown:
        return False, "the position was lost; home the rig"
    short = 1e3 * abs(plan.waypoints_m[1] - testbed.positions_m)[motor.at]
    started = testbed.positions_m[motor.at] != start[motor.at]
    _go_back(testbed, start)
    if short < 1e-6 or not started:
        return None, "the stop did not fall within the move; try a longer --distance-mm"
    return True, f"stopped {short:.3f} mm short of the target, and went back"
