"""The ledger is the state saved between commands: a port's lock, and its last position."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import ClassVar

from platformdirs import user_state_dir

from nfma_core.documents import Count, Document
from nfma_core.errors import InputError
from nfma_core.journals import locked
from nfma_core.text import make_folder, write_file
from nfma_hardware.errors import HardwareError


class Record(Document):
    """A board as it was left at rest. `counts` are the rig's; the board's are less `shift`."""

    SYNTAX = "json"
    NEWEST_FORMAT = 2
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"marked": 2}

    owner: str  # the rig's fingerprint and the controller's name
    counts: dict[str, Count]
    shift: dict[str, Count]
    current: bool  # False once the board has restarted since
    marked: bool | None = None  # left with a sign that tells its counts from a fresh boot's

    def is_for(self, letters: Iterable[str]) -> bool:
        """Whether it holds these axes and no others."""
        return self.counts.keys() == self.shift.keys() == set(letters)


class Occupant(Document):
    """Which USB device last served a controller on a port. It outlasts faults and crashes."""

    SYNTAX = "json"

    controller: str
    usb: str


class PortLedger:
    """Holds a port against other processes until `resources` close, and keeps its record."""

    def __init__(self, url: str, resources: ExitStack, stage: str | None = None) -> None:
        folder = make_folder(
            os.environ.get("NFMA_STATE_DIR") or user_state_dir("nfma-torch", False)
        )
        device = device_of(url)
        self._path = Path(folder, hashlib.sha256(ascii(device).encode()).hexdigest()[:20] + ".json")
        busy = HardwareError(
            f"{stage or url}: another nfma command or script is using this "
            f"{'stage' if stage else 'port'}; end that one first"
        )
        resources.enter_context(locked(self._path.with_suffix(".lock"), busy))

    def take(self) -> Record | None:
        """Read the record and void it, so that a crash leaves the position unknown."""
        record = None
        with suppress(InputError):
            record = Record.load(self._path)
        write_file(self._path, json.dumps({}))
        return record

    def put(self, record: Record) -> None:
        record.save(self._path)

    @property
    def occupant(self) -> Occupant | None:
        with suppress(InputError):
            return Occupant.load(self._path.with_suffix(".usb"))
        return None

    @occupant.setter
    def occupant(self, occupant: Occupant) -> None:
        occupant.save(self._path.with_suffix(".usb"))


class MemoryLedger:
    """For a board that lives in this process, and ends with it."""

    def __init__(self) -> None:
        self._record: Record | None = None
        self.occupant: Occupant | None = None

    def take(self) -> Record | None:
        record, self._record = self._record, None
        return record

    def put(self, record: Record) -> None:
        self._record = record


Ledger = PortLedger | MemoryLedger


def device_of(url: str) -> str:
    """One name for all the ways to write a port."""
    return os.path.realpath(url) if url.startswith(("/", ".")) else url.upper()
