"""What the simulated firmwares share: booting, a main loop in virtual time, and faults."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import ClassVar

from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.motion import Motion

# A command in progress. It yields the time at which it next needs a turn, and may get one sooner.
Task = Iterator[float]

_BOOT_S = 0.5
_MOST_UNREAD_BYTES = 65_536


class Firmware(ABC):
    LINE_END: ClassVar[str]
    BOOT_LOG: ClassVar[str]

    def __init__(self, motion: Motion, faults: Faults) -> None:
        self.motion, self.motors, self.faults = motion, motion.motors, faults
        self.now = 0.0
        self.out = bytearray()
        self.rx = bytearray()
        self.next_event = math.inf
        self.booting = self.silent = self.unplugged = False
        self.homed: set[str] = set()
        self._task: Task | None = None
        self._wake = math.inf
        self._timer: tuple[float, Callable[[], None]] | None = None
        self._restart_when_seen = False
        self.feed_percent = 100
        self.delay_s = 0.0  # of all that it says, as on a slow link
        self._on_the_way: deque[tuple[float, bytes]] = deque()
        self.report_every_s, self.next_report = math.inf, math.inf

    @abstractmethod
    def powered_up(self, *, banner: bool) -> None:
        """Take the state that follows a boot."""

    @abstractmethod
    def take_in(self, data: bytes) -> None:
        """Put bytes into `rx`, and act on those that do not wait their turn."""

    @abstractmethod
    def next_command(self) -> Task | None:
        """Start on the next line, if there is one."""

    @abstractmethod
    def hit_switch(self) -> None: ...

    @abstractmethod
    def abort_unasked(self) -> None:
        """End a move as a button on the machine would."""

    def report_unasked(self) -> None:
        self.next_report = self.now + self.report_every_s

    def boot_count(self, letter: str) -> int:
        return 0

    def receive(self, data: bytes) -> None:
        self.silent |= self.faults.due("silence")
        if not (self.booting or self.silent):
            self.take_in(self.faults.damage(data, "lost_command_byte") if data != b"?" else data)
            self.work()

    def run_until(self, time: float) -> None:
        while self.next_event <= time:
            self.now = max(self.now, self.next_event)
            if self._on_the_way and self._on_the_way[0][0] <= self.now:
                self._deliver(self._on_the_way.popleft()[1])
            elif self.next_report <= self.now:
                self.report_unasked()
            elif self._timer and self._timer[0] <= self.now:
                action, self._timer = self._timer[1], None
                action()
            elif self.motion.next_event <= self.now and self.motion.finish(self.now):
                self.hit_switch()
            self.work()
        self.now = max(self.now, time)

    def restart(self) -> None:
        """Cut the power for a moment: the carriages stay, the counts are gone."""
        self.motion.abort(self.now)
        for letter, motor in self.motors.items():
            motor.count = self.boot_count(letter)
            if motor.slide_mm:
                motor.push(motor.down * motor.slide_mm)
        self.feed_percent = 100
        self.rx.clear()
        self.homed.clear()
        self.booting, self.silent, self._timer, self._restart_when_seen = True, False, None, False
        self.drop_task(self._boot())
        self.next_event = self.now

    def drop_task(self, instead: Task | None = None) -> None:
        self._task, self._wake = instead, math.inf

    @property
    def working(self) -> bool:
        return self._task is not None

    def work(self) -> None:
        while task := (self._task or self.next_command()):
            self._task = task
            wake = next(task, None)
            if self._task is not task:  # it reset the board
                continue
            if wake is not None:
                self._wake = wake
                break
            self.drop_task()
        timer = self._timer[0] if self._timer else math.inf
        arrival = self._on_the_way[0][0] if self._on_the_way else math.inf
        self.next_event = min(self.motion.next_event, self._wake, timer, arrival, self.next_report)

    def say(self, *lines: str, fault: str = "") -> None:
        if not self.silent:
            data = "".join(line + self.LINE_END for line in lines).encode("latin-1", "replace")
            data = self.faults.damage(data, fault)
            if self.delay_s:
                self._on_the_way.append((self.now + self.delay_s, data))
            else:
                self._deliver(data)

    def drop_output(self) -> None:
        self.out.clear()
        self._on_the_way.clear()

    def _deliver(self, data: bytes) -> None:
        self.out += data
        del self.out[:-_MOST_UNREAD_BYTES]

    def say_ok(self) -> None:
        self.say("ok", fault="lost_ok_byte")

    def say_position(self, line: str) -> None:
        self.say(line, fault="lost_report_byte")
        if self._restart_when_seen and not self.motion.blocks:
            self._restart_when_seen = False
            self._timer = self.now + self.faults.random.uniform(1e-3, 0.1), self.restart

    def wait(self, seconds: float) -> Task:
        until = self.now + seconds
        while self.now < until:
            yield until

    def start_move(self, goal: dict[str, int], feed: float, *, limited: bool) -> None:
        """Queue a commanded move, and give the faults their chance."""
        faults, idle = self.faults, not self.motion.blocks
        feed *= self.feed_percent / 100 / (8 if faults.due("slow_move") else 1)
        self.motion.queue(self.now, goal, feed, limited=limited)
        if not (faults.pending and idle and self.motion.moving):
            return
        self._restart_when_seen |= faults.due("restart_between_moves")
        midway: dict[str, Callable[[], None]] = {
            "restart_in_move": self.restart,
            "cable_pulled": self._unplug,
            "aborted_move": self.abort_unasked,
            "hard_limit": self._trip_switch,
        }
        for fault, action in midway.items():
            if self._timer is None and faults.due(fault):
                seconds = (self.motion.next_event - self.now) * faults.random.uniform(0.05, 0.95)
                self._timer = self.now + seconds, action

    def seek_home(self, letters: str, feed: float) -> bool:
        """Drive towards the switches, and say whether all of them will be found."""
        goal, found = self.motion.planned(), True
        for letter in letters:
            motor = self.motors[letter]
            distance = motor.home_mm - motor.shaft_mm
            limit = 1.5 * (motor.travel_mm[1] - motor.travel_mm[0])
            if not motor.has_switch or abs(distance) + 1 > limit:
                distance, found = math.copysign(limit, distance), False
            goal[letter] += motor.steps(distance)
        self.motion.queue(self.now, goal, feed)
        return found

    def set_home(self, letters: str) -> None:
        for letter in letters:
            motor = self.motors[letter]
            motor.count = motor.steps(motor.home_mm)
            motor.shaft_mm = motor.position_mm
            motor.turn_to(motor.count)
            self.homed.add(letter)

    def _trip_switch(self) -> None:
        self.motion.abort(self.now)
        self.hit_switch()

    def _unplug(self) -> None:
        self.unplugged = True  # the board has its own supply, and carries on

    def _boot(self) -> Task:
        if self.faults.holds("boot_noise"):
            self.out += self.faults.random.randbytes(self.faults.random.randrange(1, 80))
        for second in range(10 if self.faults.holds("slow_boot") else 0):
            self.say(self.BOOT_LOG.format(f"Starting, stage {second}"))
            yield from self.wait(1.0)
        yield from self.wait(_BOOT_S)
        self.booting = False
        self.powered_up(banner=not self.faults.holds("no_banner"))
