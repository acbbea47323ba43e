"""Motors and carriages: what really happens when a firmware steps."""

import math
import random
from collections import deque
from dataclasses import dataclass


class VirtualClock:
    """Time that passes only while someone waits, so a long move costs no real time."""

    def __init__(self) -> None:
        self.now = 0.0

    def monotonic(self) -> float:
        return self.now

    def sleep(self, seconds: float) -> None:
        self.now += seconds


@dataclass
class Motor:
    """One axis. `count` is what the firmware believes; `carriage_mm` is the truth.

    True lengths are in the machine coordinates of a perfectly homed board.
    """

    steps_per_mm: float = 250.0
    feed_mm_min: float = 500.0
    acceleration_mm_s2: float = 10.0
    travel_mm: tuple[float, float] = (-200.0, 0.0)  # as the firmware has it stored
    stops_mm: tuple[float, float] = (-200.0, 0.0)  # where the switches and the frame are
    home_mm: float = -1.0
    homes_low: bool = False
    has_switch: bool = True
    in_use: bool = True
    down: int = 0  # the machine direction in which gravity pulls, if it does
    slide_mm: float = 0.0  # how far it drops while its motor is off
    play_mm: tuple[float, float] = (0.0, 0.0)  # how far the carriage can lie from the shaft
    shaft_mm: float = -5.0
    carriage_mm: float = -5.0
    count: int = 0

    @property
    def position_mm(self) -> float:
        return self.count / self.steps_per_mm

    def steps(self, millimetres: float) -> int:
        return int(math.copysign(abs(millimetres) * self.steps_per_mm + 0.5, millimetres))

    def push(self, distance_mm: float) -> None:
        """Move the carriage with the motor off: no step is counted."""
        self.shaft_mm += distance_mm
        self.turn_to(self.count)

    def turn_to(self, count: int) -> None:
        shaft = self.shaft_mm + (count - self.count) / self.steps_per_mm
        self.shaft_mm = min(max(shaft, self.stops_mm[0]), self.stops_mm[1])  # the frame stalls it
        low, high = self.shaft_mm + self.play_mm[0], self.shaft_mm + self.play_mm[1]
        self.count, self.carriage_mm = count, min(max(self.carriage_mm, low), high)


@dataclass
class _Block:
    start: dict[str, int]
    goal: dict[str, int]
    length: float
    speed: float
    acceleration: float
    limited: bool


class Motion:
    """A queue of straight moves, each from rest to rest."""

    def __init__(self, motors: dict[str, Motor], lost_steps: float = 0.0, seed: int = 0) -> None:
        self.motors, self.lost_steps, self.random = motors, lost_steps, random.Random(seed)
        self.blocks: deque[_Block] = deque()
        self.next_event = math.inf
        self.held = False
        self._phases: list[tuple[float, float, float, float]] = []  # time, distance, speed, ramp
        self._done = 0.0  # of the first block, when its phases end
        self._hits_switch = False

    @property
    def moving(self) -> bool:
        return self.next_event < math.inf

    def planned(self) -> dict[str, int]:
        """The counts when everything queued has been done."""
        if self.blocks:
            return dict(self.blocks[-1].goal)
        return {letter: motor.count for letter, motor in self.motors.items()}

    def queue(
        self, now: float, goal: dict[str, int], feed: float, *, limited: bool = False
    ) -> None:
        """Add a move. If it is `limited`, reaching a switch ends it."""
        start = self.planned()
        parts = [(m, abs(goal[a] - start[a]) / m.steps_per_mm) for a, m in self.motors.items()]
        length = math.hypot(*(part for _, part in parts))
        if not length:
            return
        speed = (
            min(max(feed, 1e-3), *(m.feed_mm_min * length / part for m, part in parts if part)) / 60
        )
        ramp = min(m.acceleration_mm_s2 * length / part for m, part in parts if part)
        self.blocks.append(_Block(start, goal, length, speed, ramp, limited))
        if len(self.blocks) == 1 and not self.held:
            self._start(now)

    def sync(self, now: float) -> None:
        """Bring the motors up to date."""
        if self.moving:
            self._place(self._profile(min(now, self.next_event))[0])

    def finish(self, now: float) -> bool:
        """Handle `next_event`, and say whether a switch was hit."""
        if self._hits_switch:
            self.abort(now)
            return True
        self._place(self._done)
        self.next_event = math.inf
        if self._done >= self.blocks[0].length:
            self._slip(self.blocks.popleft())
            self._done = 0.0
        if self.blocks and not self.held:
            self._start(now)
        return False

    def hold(self, now: float) -> None:
        if self.moving and not self.held:
            (distance, speed), block = self._profile(now), self.blocks[0]
            self._phases = [(now, distance, speed, -block.acceleration)]
            self._done = min(block.length, distance + speed**2 / (2 * block.acceleration))
            self._end_at(now, now + speed / block.acceleration)
        self.held = True

    def resume(self, now: float) -> None:
        if self.held and not self.moving:
            self.held = False
            if self.blocks:
                self._start(now)

    def abort(self, now: float) -> None:
        self.sync(now)
        self.blocks.clear()
        self.next_event, self._done, self.held = math.inf, 0.0, False

    def _start(self, now: float) -> None:
        block, done = self.blocks[0], self._done
        rest, ramp = block.length - done, block.acceleration
        speed = min(block.speed, math.sqrt(rest * ramp))
        rising, run_up = speed / ramp, speed**2 / (2 * ramp)
        cruising = max(rest - 2 * run_up, 0) / speed
        self._phases = [
            (now, done, 0.0, ramp),
            (now + rising, done + run_up, speed, 0.0),
            (now + rising + cruising, block.length - run_up, speed, -ramp),
        ]
        self._done = block.length
        self._end_at(now, now + 2 * rising + cruising)

    def _end_at(self, early: float, late: float) -> None:
        block, reach = self.blocks[0], math.inf
        for letter, motor in self.motors.items() if block.limited else ():
            if steps := block.goal[letter] - block.start[letter]:
                room = (motor.stops_mm[steps > 0] - motor.shaft_mm) * motor.steps_per_mm
                reach = min(
                    reach, block.length * (motor.count + room - block.start[letter]) / steps
                )
        self._hits_switch = reach < self._done - 1e-9
        for _ in range(40 if self._hits_switch else 0):
            middle = (early + late) / 2
            early, late = (middle, late) if self._profile(middle)[0] < reach else (early, middle)
        self.next_event = late

    def _profile(self, now: float) -> tuple[float, float]:
        began, distance, speed, ramp = next(
            (phase for phase in reversed(self._phases) if phase[0] <= now), self._phases[0]
        )
        elapsed = now - began
        return distance + speed * elapsed + ramp * elapsed**2 / 2, max(speed + ramp * elapsed, 0.0)

    def _place(self, distance: float) -> None:
        block = self.blocks[0]
        fraction = min(distance / block.length, 1.0)
        for letter, motor in self.motors.items():
            if steps := block.goal[letter] - block.start[letter]:
                motor.turn_to(block.start[letter] + round(fraction * steps))

    def _slip(self, block: _Block) -> None:
        for letter, motor in self.motors.items() if self.lost_steps else ():
            steps = block.goal[letter] - block.start[letter]
            if steps and self.random.random() < self.lost_steps:
                lost = math.copysign(min(self.random.randint(1, 8), abs(steps)), steps)
                motor.shaft_mm -= lost / motor.steps_per_mm
                motor.carriage_mm -= lost / motor.steps_per_mm
