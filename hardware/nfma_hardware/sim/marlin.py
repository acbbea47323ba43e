"""A simulated Marlin in its default configuration."""

import math
import re
from collections import deque
from collections.abc import Callable

from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.firmware import Firmware, Task
from nfma_hardware.sim.motion import Motion

_LINE_END = re.compile(rb"[\r\n]")
_COMMAND = re.compile(r"(?:N-?\d+ *)?([^*]*)")
_WORD = re.compile(r"([A-Z]) *([-+]?(?:\d{1,9}\.?\d*|\.\d+))?")
_QUEUED_COMMANDS, _PLANNER_SLOTS, _RX_BYTES, _LONGEST_LINE, _FEWEST_STEPS = 4, 16, 128, 95, 6
_Z_LIFT_MM = 5.0

Words = dict[str, float | None]


class MarlinFirmware(Firmware):
    LINE_END = "\n"
    BOOT_LOG = "echo:{}"

    def __init__(self, motion: Motion, faults: Faults, *, emergency_parser: bool = False) -> None:
        super().__init__(motion, faults)
        self.emergency_parser = emergency_parser
        self.boots_at_home = False  # as a build does whose home is not at zero
        self.powered_up(banner=False)

    def powered_up(self, *, banner: bool) -> None:
        self.halted = self.relative = False
        self.soft_limits, self.feed, self._last_number = True, 1500.0, 0
        self.shift = dict.fromkeys(self.motors, 0.0)
        self._queue: deque[str] = deque()
        self._line = b""
        self._resync()
        if banner:
            self.say("start", "PowerUp", "Marlin bugfix-2.1.x")
            self._list_settings()

    def boot_count(self, letter: str) -> int:
        motor = self.motors[letter]
        return motor.steps(motor.home_mm) if self.boots_at_home else 0

    def take_in(self, data: bytes) -> None:
        if self.emergency_parser and b"M410" in data:
            self.abort_unasked()
        for start in range(0, len(data), 64):
            self.rx += data[start : start + 64]
            del self.rx[_RX_BYTES:]
            self._read_lines()

    def next_command(self) -> Task | None:
        self._read_lines()
        return self._execute(self._queue.popleft()) if self._queue and not self.halted else None

    def hit_switch(self) -> None:
        self.say("echo:endstops hit:  X:0.00")
        self._resync()

    def abort_unasked(self) -> None:
        self.motion.abort(self.now)
        self._resync()

    def _resync(self) -> None:
        self._target = {letter: motor.position_mm for letter, motor in self.motors.items()}

    def _halt(self, reason: str) -> None:
        self.say(reason, "Error:Printer halted. kill() called!")
        self.motion.abort(self.now)
        self.halted = True
        self.drop_task()

    def _read_lines(self) -> None:
        while self.rx and len(self._queue) + self.working < _QUEUED_COMMANDS and not self.halted:
            found = _LINE_END.search(self.rx)
            cut = found.start() if found else len(self.rx)
            self._line = (self._line + self.rx[:cut])[:_LONGEST_LINE]
            del self.rx[: cut + 1]
            if found:
                line, self._line = self._line.decode("latin-1").partition(";")[0].strip(" "), b""
                if line and self._in_order(line):
                    self._enqueue(line)

    def _enqueue(self, line: str) -> None:
        if line.startswith("M112"):
            self._halt("echo:M112 Shutdown")
        elif line.startswith("M410"):
            self.abort_unasked()
        self._queue.append(line)

    def _in_order(self, line: str) -> bool:
        if not line.startswith("N"):
            return True
        renumbers = "M110" in line
        numbers = re.findall(r"N(\d{0,9})", line)
        number = int(numbers[-1 if renumbers else 0] or 0)
        body, star, given = line.rpartition("*")
        checksum = 0
        for character in body:
            checksum ^= ord(character)
        if number != self._last_number + 1 and not renumbers:
            if number in (self._last_number - 1, self._last_number):
                return False
            problem = "Line Number is not Last Line Number+1"
        elif not star:
            problem = "No Checksum with line number"
        elif not re.match(rf"0*{checksum}(?!\d)", given):
            problem = "checksum mismatch"
        else:
            self._last_number = number
            return True
        self.rx.clear()
        self.say(f"Error:{problem}, Last Line: {self._last_number}")
        self.say(f"Resend: {self._last_number + 1}")
        self.say_ok()
        return False

    def _execute(self, line: str) -> Task:
        text = (_COMMAND.match(line) or ["", ""])[1]
        head = re.match(r"([GM]\d+)(\.\d)?(.*)", text)
        code, rest = (head[1], head[3]) if head else ("", "")
        words: Words = {letter: float(n) if n else None for letter, n in _WORD.findall(rest)}
        if code in ("G0", "G1"):
            yield from self._move(words)
        elif code in ("M400", "G4"):
            yield from self._busy_while(lambda: bool(self.motion.blocks))
            yield from self._pause(words.get("S") or (words.get("P") or 0) / 1000)
        elif code == "G28":
            yield from self._home(words)
        elif code == "M410":
            self.abort_unasked()
            yield from self._pause(1.0)
        elif not self._at_once(code, words):
            self.say(f'echo:Unknown command: "{text}"')
        self.say_ok()

    def _at_once(self, code: str, words: Words) -> bool:
        if code in ("G90", "G91"):
            self.relative = code == "G91"
        elif code == "G92":
            self.shift |= {a: v - self._target[a] for a, v in self._given(words).items()}
            self._report()
        elif code == "M114":
            self._report()
        elif code == "M115":
            self.say("FIRMWARE_NAME:Marlin bugfix-2.1.x (simulated) PROTOCOL_VERSION:1.0")
            self.say("Cap:EEPROM:0", f"Cap:EMERGENCY_PARSER:{int(self.emergency_parser)}")
        elif code == "M503":
            self._list_settings()
        elif code == "M211" and "S" in words:
            self.soft_limits = bool(words["S"])
        elif code == "M211":
            low, high = (
                self._each(lambda a, end=end: self.motors[a].travel_mm[end] + self.shift[a])  # type: ignore[misc]
                for end in (0, 1)
            )
            self.say("  M211 S1 ; ON" if self.soft_limits else "  M211 S0 ; OFF")
            self.say(f"  Min:  {low}   Max:  {high}")
        elif code == "M119":
            ends = (
                f"{a.lower()}_{'min' if m.homes_low else 'max'}" for a, m in self.motors.items()
            )
            self.say("Reporting endstop status", *(f"{end}: open" for end in ends))
        elif code == "M220":
            self.feed_percent = int(words.get("S") or self.feed_percent)
        elif code == "M500":
            self.say("Error:EEPROM disabled")
        else:
            return code in ("G21", "M84", "M110")
        return True

    def _given(self, words: Words) -> dict[str, float]:
        return {a: value for a, value in words.items() if a in self.motors and value is not None}

    def _move(self, words: Words) -> Task:
        self.feed = max(words.get("F") or 0, 0) or self.feed
        for letter, value in self._given(words).items():
            target = value + (self._target[letter] if self.relative else -self.shift[letter])
            if self.soft_limits and letter in self.homed:
                low, high = self.motors[letter].travel_mm
                target = min(max(target, low), high)
            self._target[letter] = target
        yield from self._busy_while(lambda: len(self.motion.blocks) >= _PLANNER_SLOTS)
        start = self.motion.planned()
        goal = {letter: motor.steps(self._target[letter]) for letter, motor in self.motors.items()}
        if all(abs(goal[letter] - start[letter]) < _FEWEST_STEPS for letter in goal):
            return
        parts = {a: (goal[a] - start[a]) / motor.steps_per_mm for a, motor in self.motors.items()}
        groups = (math.hypot(*(parts.get(a, 0) for a in group)) for group in ("XYZ", "UVW", "ABC"))
        feed = self.feed * math.hypot(*parts.values()) / next(filter(None, groups))
        self.start_move(goal, feed, limited=False)

    def _home(self, words: Words) -> Task:
        letters = [letter for letter in self.motors if letter in words] or list(self.motors)
        lift, z = _Z_LIFT_MM if words.get("R") is None else words["R"], self.motors["Z"]
        if lift and letters != ["Z"]:
            goal = self.motion.planned()
            self.motion.queue(self.now, goal | {"Z": max(goal["Z"], z.steps(lift))}, z.feed_mm_min)
        for letter in letters:
            yield from self._busy_while(lambda: bool(self.motion.blocks))
            found = self.seek_home(letter, self.motors[letter].feed_mm_min)
            yield from self._busy_while(lambda: bool(self.motion.blocks))
            if not found or self.faults.holds("stuck_alarm"):
                self._halt("echo:Homing Failed")
                yield math.inf
            self.set_home(letter)
            self.shift[letter] = 0.0
        self._resync()
        self._target |= {letter: self.motors[letter].home_mm for letter in letters}
        self._report()

    def _pause(self, seconds: float) -> Task:
        until = self.now + seconds
        return self._busy_while(lambda: self.now < until, until)

    def _busy_while(self, condition: Callable[[], bool], wake: float = math.inf) -> Task:
        keepalive = self.now + 2
        while condition():
            if self.now >= keepalive:
                self.say("echo:busy: processing")
                keepalive = self.now + 2
            yield min(keepalive, wake)

    def _each(self, value: Callable[[str], float]) -> str:
        return " ".join(f"{letter}{value(letter):.2f}" for letter in self.motors)

    def _list_settings(self) -> None:
        motors = self.motors
        self.say(
            f"echo:  M92 {self._each(lambda a: motors[a].steps_per_mm)} E500.00",
            f"echo:  M203 {self._each(lambda a: motors[a].feed_mm_min / 60)} E25.00",
            f"echo:  M201 {self._each(lambda a: motors[a].acceleration_mm_s2)} E10000.00",
        )

    def _report(self) -> None:
        """Both halves tell where the queued moves will end, not where the motors are."""
        logical = " ".join(f"{a}:{self._target[a] + self.shift[a]:.2f}" for a in self.motors)
        counts = " ".join(f"{letter}:{count}" for letter, count in self.motion.planned().items())
        self.say_position(f"{logical} E:0.00 Count {counts}")
