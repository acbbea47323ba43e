"""A stage that misbehaves on a simulated clock. It shares no motion code with the package."""

import math
import threading

import numpy as np

from nfma_hardware.control.conversation import Clock
from nfma_hardware.control.ledger import MemoryLedger

METHODS = ("home", "move_to", "is_moving", "positions_mm", "stop")
CALL_FAULTS = tuple(f"{method} {how}" for method in METHODS for how in ("raises", "hangs"))
ANSWER_FAULTS = ("nan", "missing_axis", "text", "no_flag")
MOVE_FAULTS = ("never_ends", "stalls", "stops_short", "misses", "runs_on", "restarts")
# These last, once they have struck.
HABITS = ("metres", "starts_late", "blocks", "watches_one_axis", "ignores_stop")
STAGE_FAULTS = (*CALL_FAULTS, *ANSWER_FAULTS, *MOVE_FAULTS, *HABITS, "pushed", "power_cycle")


class BadStage:
    """Each axis has a pace of its own, and they may take turns. `true_mm` is the truth."""

    def __init__(self, name, rig, clock, random, judge):
        self.name, self.clock, self.random, self.judge = name, clock, random, judge
        self.axes = {axis.axis: axis for _, axis in rig.motors(name)}
        self.tolerance = rig.controllers[name].tolerance_mm or 0.0
        self.ledger, self.pending, self.struck = MemoryLedger(), {}, {}
        # For each axis, times and true positions, between which it moves evenly.
        self.ways = {letter: ([0.0], [axis.homed_mm]) for letter, axis in self.axes.items()}
        self.zero = dict.fromkeys(self.axes, 0.0)  # the true place of its own zero
        self.busy_from = self.busy_until = 0.0
        self.last_reading = {}
        self.sleepers, self.scrapped, self._parked = {}, False, set()

    def true_mm(self):
        return {a: float(np.interp(self.clock.now, *way)) for a, way in self.ways.items()}

    def ends_mm(self):
        return {letter: places[-1] for letter, (_, places) in self.ways.items()}

    @property
    def moving(self):
        return any(times[-1] > self.clock.now for times, _ in self.ways.values())

    def add(self, fault):
        polled = fault.startswith(("is_moving", "positions_mm")) or fault in ANSWER_FAULTS
        rare = fault.startswith(("home", "stop ")) or fault in ("power_cycle", "ignores_stop")
        self.pending[fault] = self.random.integers(150 if polled else 1 if rare else 3)

    def due(self, fault):
        if fault in self.pending:
            self.pending[fault] -= 1
            if self.pending[fault] < 0:
                del self.pending[fault]
                self.struck[fault] = self.clock.now
                return True
        return fault in HABITS and fault in self.struck

    def home(self):
        self._enter("home")
        self.zero = dict.fromkeys(self.axes, 0.0)
        self._go({letter: axis.homed_mm for letter, axis in self.axes.items()})

    def move_to(self, targets_mm):
        early = self.random.random() < 0.5  # it can fail before the move starts, or after
        if early:
            self._enter("move_to")
        if self.scrapped:
            return
        goal = {letter: target + self.zero[letter] for letter, target in targets_mm.items()}
        self.judge.stage_told(self, goal)
        self._go(goal)
        self._spoil_move(goal)
        if not early:
            self._enter("move_to")
        while self.due("blocks") and self.moving and not self.scrapped:
            self._sleep(0.05)

    def is_moving(self):
        self._enter("is_moving")
        if self.last_reading and self.judge.working and not self.moving and self.due("pushed"):
            self.put({letter: place + 0.3 for letter, place in self.true_mm().items()})
        if self.due("no_flag"):
            return None
        if self.due("watches_one_axis"):
            return bool(next(iter(self.ways.values()))[0][-1] > self.clock.now >= self.busy_from)
        return bool(self.busy_from <= self.clock.now < self.busy_until)

    def positions_mm(self):
        self._enter("positions_mm")
        unit = 1000 if self.due("metres") else 1
        reading = {
            a: (x - self.zero[a] + self._within(0.3)) / unit for a, x in self.true_mm().items()
        }
        self.last_reading, first = dict(reading), next(iter(reading))
        for fault, value in (("nan", math.nan), ("text", str(reading[first]))):
            if self.due(fault):
                reading[first] = value
        if self.due("missing_axis"):
            del reading[first]
        return reading

    def stop(self):
        self._enter("stop")
        if not (self.moving and self.due("ignores_stop")):
            self._halt(self.clock.now + 0.1)

    def put(self, places):
        self.ways = {letter: ([0.0], [place]) for letter, place in places.items()}
        self.busy_until = 0.0

    def power_cycle(self):
        """Its counters start at zero, wherever it has been pushed to meanwhile."""
        self.put({a: self.random.uniform(*axis.travel_mm) for a, axis in self.axes.items()})
        self.zero = self.true_mm()

    def _within(self, tolerances):
        return tolerances * self.tolerance * self.random.uniform(-1, 1)

    def _go(self, goal):
        here, now = self.true_mm(), self.clock.now
        start = self.busy_from = now + self.random.uniform(0.05, 1.5) * self.due("starts_late")
        in_turn = self.random.random() < 0.4
        for letter in self.random.permutation(list(goal)).tolist():
            speed = self.axes[letter].feed_mm_min / 60 * self.random.uniform(0.5, 1.5)
            if abs(goal[letter] - here[letter]) <= self.tolerance + 1e-9:
                self.ways[letter] = [0.0], [here[letter]]
                continue
            end = start + abs(goal[letter] - here[letter]) / speed
            self.ways[letter] = [start, end], [here[letter], goal[letter] + self._within(0.4)]
            start = end if in_turn else start
        self.busy_until = max(times[-1] for times, _ in self.ways.values())

    def _spoil_move(self, goal):
        if not self.moving:
            return
        midway = self.random.uniform(self.busy_from, self.busy_until)
        times, places = max(self.ways.values(), key=lambda way: way[0][-1])
        if self.due("never_ends"):
            self.busy_until = math.inf
        elif self.due("stalls"):
            self._halt(midway)
            self.busy_until = math.inf
        elif self.due("stops_short"):
            self._halt(midway)
        elif self.due("misses"):
            places[-1] -= math.copysign(2 * self.tolerance + 0.01, places[-1] - places[0])
        elif self.due("runs_on"):
            places[-1] += math.copysign(0.8, places[-1] - places[0])
            self.busy_until = times[-1] = times[-1] + 0.2
        elif self.due("restarts"):
            self._halt(self.clock.now)
            self.zero = self.true_mm()

    def _halt(self, when):
        for letter, (times, places) in self.ways.items():
            if times[-1] > when:
                end = float(np.interp(when, times, places))
                self.ways[letter] = (
                    ([times[0], when], [places[0], end]) if times[0] < when else ([0.0], [end])
                )
        self.busy_until = min(self.busy_until, when)

    def _enter(self, method):
        if self.due(f"{method} raises"):
            raise OSError("the link is down")
        if self.due(f"{method} hangs"):
            self._sleep(self.random.choice([math.inf, 3, 8, 40]))

    # A method that takes time parks its thread until the simulated clock has got that far.

    def _sleep(self, seconds):
        alarm, thread = threading.Event(), threading.current_thread()
        self.sleepers[thread] = self.clock.now + seconds, alarm
        self._parked.add(thread)
        alarm.wait()

    def _wake(self):
        due = [thread for thread, (at, _) in list(self.sleepers.items()) if at <= self.clock.now]
        for thread in due:
            self._parked.discard(thread)
            self.sleepers.pop(thread)[1].set()
        return due

    @property
    def pace(self):
        """The clock for a new connection."""
        self._parked = set()

        def at_work():
            stops = (t for t in threading.enumerate() if t.name == f"stop {self.name}")
            return not self._parked or any(thread not in self.sleepers for thread in stops)

        def wait(done, seconds):
            for _ in range(2):
                self._wake()
                while not done.is_set() and at_work():
                    done.wait(1e-4)
                if done.is_set() or not seconds:
                    break
                sleep(seconds)
                seconds = 0
            return done.is_set()

        def sleep(seconds):
            self.clock.sleep(seconds)
            self.judge.time_passes()

        return Clock(self.clock.monotonic, sleep, wait)

    def run_left_calls(self):
        """Let the calls of a closed connection go on, if their time has come."""
        for thread in self._wake():
            while thread.is_alive() and thread not in self.sleepers:
                thread.join(1e-4)

    def scrap(self):
        self.scrapped, self.pending = True, {}
        self.sleepers = {thread: (0, alarm) for thread, (_, alarm) in self.sleepers.items()}
        self.run_left_calls()
