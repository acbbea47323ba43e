"""Find out what is on a port that has just been opened."""

import re
from collections.abc import Callable
from typing import NamedTuple

from nfma_hardware.boards.dialects.base import Dialect
from nfma_hardware.boards.dialects.grbl import RESET, Grbl
from nfma_hardware.boards.dialects.marlin import SPOIL_LINE, Marlin
from nfma_hardware.boards.dialects.replies import (
    Banner,
    Busy,
    Halt,
    Report,
    parse_grbl,
    parse_marlin,
    printable,
)
from nfma_hardware.control.conversation import Talk
from nfma_hardware.errors import HardwareError

# How long a board may take to boot: in silence, and while it prints.
_BOOT_S = 15.0
_TALKATIVE_BOOT_S = 30.0
_OLD_GRBL = re.compile(r"Grbl 0\.\d\w? \[|^<[A-Z][a-z]+,[MW]Pos:")
_FIRMWARE_NAME = re.compile(r"FIRMWARE_NAME: ?([^\s,]+)")
# Prusa's calls itself "based on Marlin", but tells neither its steps nor its limits as Marlin does.
_NOT_DRIVEN = ("Prusa-Firmware", "Klipper", "RepRapFirmware", "Smoothieware", "Repetier")


class Greeting(NamedTuple):
    dialect: Dialect
    restarted: bool  # it printed a banner of its own accord


def greet(now: Callable[[], float]) -> Talk[Greeting]:
    """Wait for a board to boot, if it does, and tell Grbl's family from Marlin."""
    heard, started = _Listener(now), now()
    yield from heard.listen(0.3)  # grblHAL may repeat its banner after 0.2 s
    rounds, reset = 0, False
    while not heard.family:
        if now() - started > (_TALKATIVE_BOOT_S if heard.anything else _BOOT_S):
            what = "nothing that it says is understood" if heard.anything else "no answer"
            raise HardwareError(
                f"{what}; check that this is the board's port, that the board has power, and the "
                "baud rate (Grbl uses 115200, Marlin often 250000)"
            )
        if rounds == 2 and not heard.anything:  # after a limit alarm Grbl obeys only a reset
            reset = True
            yield RESET
        rounds += 1
        yield b"?"
        yield from heard.listen(0.5)
        if not heard.family:
            yield SPOIL_LINE
            yield from heard.listen(0.05)
            yield b"M115\n"
            yield from heard.listen(2.0)  # bootloaders leave only when the line is quiet
    family, heard.family = heard.family, None
    for _ in range(20):  # let late answers and the rest of a boot log pass
        if not (yield from heard.listen(0.1, to_the_end=True)):
            break
    dialect = Marlin(now) if family == "marlin" else Grbl(now, heard.banner)
    return Greeting(dialect, bool(heard.banner) and not reset)


class _Listener:
    def __init__(self, now: Callable[[], float]) -> None:
        self.now = now
        self.family: str | None = None
        self.banner = ""
        self.anything = False
        self._other_name = ""

    def listen(self, seconds: float, *, to_the_end: bool = False) -> Talk[bool]:
        """Note what comes, until the family is known; say whether anything came."""
        until, came = self.now() + seconds, False
        while (to_the_end or not self.family) and (line := (yield until)) is not None:
            came = self.anything = True
            grbl, marlin = parse_grbl(line), parse_marlin(line)
            if isinstance(grbl, Banner) or isinstance(marlin, Banner):
                self.banner = line
                until = min(until, self.now() + 0.1)
            self._refuse_other_firmware(line)
            if isinstance(marlin, Halt):
                raise HardwareError("Marlin has halted; reset the board")
            if isinstance(grbl, Report) and grbl.state != "Starting":
                self.family = "grbl"
            elif isinstance(marlin, Busy) or ("FIRMWARE_NAME:" in line and "Marlin" in line):
                self.family = "marlin"
        return came

    def _refuse_other_firmware(self, line: str) -> None:
        if _OLD_GRBL.search(line):
            raise HardwareError(
                "it runs Grbl 0.9 or older, which is not driven; upgrade its firmware to Grbl 1.1"
            )
        if not (found := _FIRMWARE_NAME.search(line)):
            return
        name, earlier = found[1], self._other_name
        self._other_name = "" if "Marlin" in line else name
        # Any other name may be a damaged "Marlin", so it has to come twice.
        known = name.startswith(_NOT_DRIVEN) and not ("Buddy" in name and "Marlin" in line)
        if known or name == earlier:
            raise HardwareError(
                f"it runs {printable(name)}, which is not driven; flash Grbl 1.1, grblHAL, "
                "FluidNC or Marlin 2, or use a board that runs one of them"
            )
