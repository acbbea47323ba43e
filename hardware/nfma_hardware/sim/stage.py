"""A simulated `Stage`, whose axes each move at their own pace."""

import threading
from collections.abc import Mapping

from nfma_hardware.control.conversation import Clock
from nfma_hardware.control.ledger import MemoryLedger
from nfma_hardware.sim.motion import Motion, Motor, VirtualClock

_REAL_LIMIT_S = 60.0  # its calls take microseconds


class SimulatedStage:
    """Open loop: it reports counted steps, and the carriages have the motors' errors."""

    def __init__(
        self, motors: Mapping[str, Motor], clock: VirtualClock, lost_steps: float, seed: int
    ) -> None:
        self.motors, self.clock, self.ledger = dict(motors), clock, MemoryLedger()
        self._lost_steps = lost_steps
        self._motions = {
            letter: Motion({letter: motor}, seed=seed + index)
            for index, (letter, motor) in enumerate(motors.items())
        }
        for motor in motors.values():
            motor.count = motor.steps(motor.shaft_mm)

    @property
    def pace(self) -> Clock:
        """Simulated time, which stands still while one of its methods runs."""

        def wait(done: threading.Event, seconds: float) -> bool:
            if not done.wait(_REAL_LIMIT_S):
                self.clock.sleep(_REAL_LIMIT_S)
            return done.is_set()

        return Clock(self.clock.monotonic, self.clock.sleep, wait)

    def home(self) -> None:
        self.catch_up()
        for motor in self.motors.values():  # the switch finds the steps that were lost
            motor.count = motor.steps(motor.shaft_mm)
            motor.push(motor.position_mm - motor.shaft_mm)
        self._start({letter: motor.home_mm for letter, motor in self.motors.items()}, 0.0)

    def move_to(self, targets_mm: dict[str, float]) -> None:
        self._start(targets_mm, self._lost_steps)

    def _start(self, targets_mm: dict[str, float], lost_steps: float) -> None:
        self.catch_up()
        for letter, target in targets_mm.items():
            motor, motion = self.motors[letter], self._motions[letter]
            motion.abort(self.clock.now)
            motion.lost_steps = lost_steps
            motion.queue(self.clock.now, {letter: motor.steps(target)}, motor.feed_mm_min)

    def is_moving(self) -> bool:
        self.catch_up()
        return any(motion.moving for motion in self._motions.values())

    def positions_mm(self) -> dict[str, float]:
        self.catch_up()
        return {letter: motor.position_mm for letter, motor in self.motors.items()}

    def stop(self) -> None:
        self.catch_up()
        for motion in self._motions.values():
            motion.hold(self.clock.now)

    def catch_up(self) -> None:
        for motion in self._motions.values():
            while motion.next_event <= self.clock.now:
                motion.finish(motion.next_event)
            motion.sync(self.clock.now)


# The stages of living `SimulatedRig`s, by URL.
STAGES: dict[str, SimulatedStage] = {}
