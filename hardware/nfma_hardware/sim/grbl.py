"""A simulated Grbl 1.1, grblHAL or FluidNC."""

import math
import re

from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.firmware import Firmware, Task
from nfma_hardware.sim.grbl_gcode import LineError, Modes, parse_block, tidy
from nfma_hardware.sim.grbl_reports import FLAVOURS, Settings
from nfma_hardware.sim.motion import Motion

_REALTIME = re.compile(rb"([?!~\x18\x80-\xff])")
_LINE_END = re.compile(rb"[\r\n]")
_FEED_OVERRIDES = {b"\x90": 0, b"\x91": 10, b"\x92": -10}
_UNLOCK_HINT = "[MSG:'$H'|'$X' to unlock]"


class GrblFirmware(Firmware):
    LINE_END = "\r\n"
    BOOT_LOG = "[MSG:INFO: {}]"

    def __init__(self, name: str, motion: Motion, faults: Faults) -> None:
        super().__init__(motion, faults)
        self.name, self.flavour, self.hal = name, FLAVOURS[name], name == "grblhal"
        self.axes = "".join(self.motors)
        self.settings, self.modes = Settings(name, self.motors), Modes(self.axes)
        self.locked = self.emergency_stop = False
        self.alarms: list[int] = []  # every one that it raised
        self._clear()

    def _clear(self) -> None:
        self.critical = self.checking = self.homing = self.jogging = self._report_owed = False
        self._line, self._line_end, self._sticky = b"", b"", 0
        self._stale: list[dict[str, float]] = []
        self._offset_due = 0
        self.feed_percent = 100
        self._target = self._position()
        self.modes.reset(keep_g92=self.hal)

    @property
    def state(self) -> str:
        if self.homing:
            return "Home"
        if self.locked or self.checking:
            return "Alarm" if self.locked else "Check"
        if self.jogging and self.motion.moving:
            return "Jog"
        if self.motion.held:
            return "Hold:1" if self.motion.moving else "Hold:0"
        return "Run" if self.motion.moving else "Idle"

    @property
    def _must_home(self) -> bool:
        required = self.settings[22] & 4 if self.hal else self.settings.homing_lock
        return bool(self.settings[22] & 1 and required) and not self.homed

    def powered_up(self, *, banner: bool) -> None:
        self.locked = self._must_home or self.faults.holds("stuck_alarm")
        self._clear()
        if banner:
            self._greet()
        if self.emergency_stop:
            self.press_emergency_stop()

    def press_emergency_stop(self) -> None:
        self.emergency_stop = True
        self._critical(10 if self.hal else 13)

    def report_unasked(self) -> None:
        super().report_unasked()
        if not (self.booting or self.homing):
            self._report()

    def _greet(self) -> None:
        self.say("", self.flavour.banner)
        if self.locked and self._must_home and self.flavour.unhomed_alarm:
            self.say(f"ALARM:{self.flavour.unhomed_alarm}", "[MSG:Homing cycle required]")
        elif self.locked:
            self.say(_UNLOCK_HINT)

    def take_in(self, data: bytes) -> None:
        for index, part in enumerate(_REALTIME.split(data)):
            if index % 2:
                self._realtime(part)
                continue
            for start in range(0, len(part), 64):
                if len(self.rx) + 64 > self.flavour.rx_bytes:
                    self.work()  # a real board reads while the bytes trickle in
                self.rx += part[start : start + 64]
                del self.rx[self.flavour.rx_bytes :]

    def _realtime(self, byte: bytes) -> None:
        if byte == b"\x18" and not self.emergency_stop:
            self._reset(3 if self.motion.moving and not self.homing else 6 * self.homing)
        elif byte in _FEED_OVERRIDES:
            change = _FEED_OVERRIDES[byte]
            self.feed_percent = min(max(self.feed_percent + change, 10), 200) if change else 100
        elif byte == b"?":
            if self.hal and self.report_every_s < math.inf:
                return  # the next report comes unasked
            self._report_owed = self.homing and self.name != "fluidnc"
            if not (self._report_owed or (self.critical and self.name == "grbl")):
                self._report()
        elif self.locked or self.homing or self.checking:
            return
        elif byte == b"!" or (byte == b"\x85" and self.state == "Jog"):
            self.motion.hold(self.now)
        elif byte == b"~":
            self.motion.resume(self.now)

    def _reset(self, alarm: int) -> None:
        if alarm:
            self.alarms.append(alarm)
            self.say(f"ALARM:{alarm}")
            self.locked = True
            self.homed.clear()
        if self.working and not self.hal:
            self.say_ok()  # for the command that was cut short
        self.motion.abort(self.now)
        self.rx.clear()
        self.drop_task()
        self._clear()
        if not self.faults.holds("no_banner"):
            self._greet()

    def hit_switch(self) -> None:
        self.homed.clear()
        self._critical(1)

    def _critical(self, alarm: int) -> None:
        self.alarms.append(alarm)
        self.say(f"ALARM:{alarm}", "[MSG:Reset to continue]")
        self.motion.abort(self.now)
        self.locked = self.critical = True
        # Plain Grbl stays inside the command that it was working on.
        self.drop_task(iter(lambda: math.inf, 0) if self.name == "grbl" and self.working else None)

    def abort_unasked(self) -> None:
        if self.faults.random.random() < 0.5:
            self._reset(3)
        else:
            self.motion.abort(self.now)
            self._target = self._position()

    def next_command(self) -> Task | None:
        if self.jogging and not self.motion.moving:  # a cancelled jog drops the rest
            self.motion.abort(self.now)
            self.jogging, self._target = False, self._position()
        if self.motion.held or (self.critical and self.name == "grbl"):
            return None
        while self.rx:
            found = _LINE_END.search(self.rx)
            cut = found.start() if found else len(self.rx)
            line, end = (self._line + self.rx[:cut])[:2000], bytes(self.rx[cut : cut + 1])
            del self.rx[: cut + 1]
            folded = self.hal and not line and self._line_end + end == b"\r\n"
            self._line, self._line_end = b"" if end else line, end
            if end and not folded:
                return self._execute(tidy(line.decode("latin-1"), slashes=self.name == "fluidnc"))
        return None

    def _execute(self, line: str) -> Task:
        try:
            if len(line) > self.flavour.longest_line:
                raise LineError(11)
            if line.startswith("$"):
                yield from self._system(line[1:])
            elif line and (self.locked or self.state == "Jog"):
                raise LineError(9)
            elif line and self._sticky:
                raise LineError(self._sticky)
            elif line:
                yield from self._gcode(line)
        except LineError as error:
            self._sticky = error.code * self.hal
            self.say(f"error:{error.code}")
            if self.name == "fluidnc":
                self.say("[MSG:ERR: Command not carried out]")
        else:
            self._sticky = 0
            self.say_ok()
            if line == "$C" and not self.checking:
                self.drop_task()
                self._reset(0)

    def _gcode(self, line: str, *, jog: bool = False) -> Task:
        block, offset = parse_block(line, self.axes, hal=self.hal), self.modes.offset
        move = self.modes.apply(block, self._target, "ABC", jog=jog)
        if self.modes.offset != offset:
            self._offset_due = 0
        if block.modes.get("once") == 4 and not self.checking:
            yield from self._drained()
            yield from self.wait(block.words["P"])
        if move is None:
            return
        target, feed = move
        for letter, motor in self.motors.items() if self.settings[20] else ():
            low, high = self.settings.range_mm(motor)
            inside = low <= target[letter] <= high or target[letter] == self._target[letter]
            if not inside and (letter in self.homed or not self.hal):
                if jog:
                    raise LineError(15)
                self._critical(2)
                yield math.inf
        while len(self.motion.blocks) >= self.flavour.planner_slots:
            yield math.inf
        self._target = target
        if not self.checking:
            self._stale = [self._position()] * 2 * self.faults.due("stale_idle")
            goal = {letter: motor.steps(target[letter]) for letter, motor in self.motors.items()}
            self.start_move(goal, feed, limited=bool(self.settings[21]))
            self.jogging = jog

    def _drained(self) -> Task:
        while self.motion.blocks or self.motion.held:
            yield math.inf

    def _system(self, command: str) -> Task:
        settings = self.settings
        if command == "":
            self.say("[HLP:$$ $# $G $I $N $x=val $Nx=line $J=line $SLP $C $X $H ~ ! ? ctrl-x]")
        elif command == "G":
            motion, system, units, distance = (f"G{n:g}" for n in self.modes.active.values())
            feed = self.modes.feed
            self.say(f"[GC:{motion} {system} G17 {units} {distance} G94 M5 M9 T0 F{feed:g} S0]")
        elif command == "X":
            self._unlock()
        elif self.state not in ("Idle", "Alarm", "Check", *["Jog"] * command.startswith("J=")):
            raise LineError(8)
        elif command == "C" and not self.locked:
            self.checking = not self.checking
            self.say("[MSG:Enabled]" if self.checking else "[MSG:Disabled]")
        elif command.startswith("J=") and not self.locked:
            yield from self._gcode(command[2:], jog=True)
        elif command == "$":
            self.say(*settings.listing())
        elif command == "I":
            self.say(*settings.build_info(self.axes))
        elif command == "N":
            self.say("$N0=", "$N1=")
        elif command == "#":
            tables = {f"G{code}": offset for code, offset in self.modes.systems.items()}
            tables["G92"] = self.modes.g92
            self.say(*(f"[{key}:{settings.lengths(offset)}]" for key, offset in tables.items()))
            self.say(f"[TLO:{settings.lengths(dict.fromkeys(self.axes if self.hal else 'Z', 0))}]")
        elif command[0] == "/" and (value := settings.yaml(command[1:].lower())):
            self.say(f"${command.lower()}={value}")
        elif command[0] == "H" and len(command) < 3:
            yield from self._home(command[1:])
        elif command == "13" and self.name != "grbl":
            self.say(f"$13={settings[13]}")
        elif written := re.fullmatch(r"(\d{1,4})=(-?\d{1,9}(?:\.\d*)?)", command):
            if code := settings.write(int(written[1]), float(written[2])):
                raise LineError(code)
        else:
            raise LineError(2 if self.name == "grbl" and command[0] not in "0123456789$I" else 3)

    def _unlock(self) -> None:
        stuck = self.critical or self.faults.holds("stuck_alarm") or (self.hal and self._must_home)
        if self.locked and stuck and self.hal:
            raise LineError(79 if self.critical else 46)
        if self.locked and not stuck:
            self.locked = False
            self.say("[MSG:Caution: Unlocked]")

    def _home(self, letter: str) -> Task:
        if not self.settings[22] & 1 or (letter and self.hal and not self.settings[22] & 2):
            raise LineError(5)
        if letter not in self.axes or (letter and self.name == "grbl") or self.critical:
            raise LineError(79 if self.critical else 3)
        self.homing = True
        if self.hal:
            self._report()
        for letters in [letter] if letter else self.settings.homing_cycles():
            found = self.seek_home(letters, self.settings.values[25])
            yield from self._drained()
            if not found or self.faults.holds("stuck_alarm"):
                self._reset(9)
                yield math.inf
            yield from self.wait(0.5)  # the slow second touch
            self.set_home(letters)
        if self._report_owed:
            self._report()
        self.homing = self.locked = self._report_owed = False
        self._target = self._position()

    def _position(self) -> dict[str, float]:
        self.motion.sync(self.now)
        return {letter: motor.position_mm for letter, motor in self.motors.items()}

    def _report(self) -> None:
        state, position = (
            ("Idle", self._stale.pop()) if self._stale else (self.state, self._position())
        )
        mask, lengths = self.settings[10], self.settings.lengths
        if mask & 1:
            fields = [state, f"MPos:{lengths(position)}", "FS:0,0"]
        else:
            work = {letter: position[letter] - by for letter, by in self.modes.offset.items()}
            fields = [state, f"WPos:{lengths(work)}", "FS:0,0"]
        if self.emergency_stop:
            fields.append("Pn:E")
        if self._offset_due == 0 and (mask & 32 or not self.hal):
            fields.append(f"WCO:{lengths(self.modes.offset)}")
        elif self._offset_due == 9:
            fields.append(f"Ov:{self.feed_percent},100,100" + "|A:|TLR:0" * self.hal)
        self._offset_due = (self._offset_due - 1) % 10
        self.say_position(f"<{'|'.join(fields)}>")
