"""The scan file: a JSON header line, then a line for each point, only ever appended to."""

import hashlib
import json
import math
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.scans.changes import CHANGED, States
from nfma_calibration.scans.drift import Point, drift_at
from nfma_calibration.scans.habits import LIMITS, Repeats, dead_text
from nfma_calibration.scans.value import NO_NUMBER, ScanData
from nfma_calibration.waves import middle, wavenumbers
from nfma_core import journals
from nfma_core.documents import FROM_ARRAY, Count, Document, Number, parse
from nfma_core.errors import InputError
from nfma_core.text import FilePath, read_text, write_file
from nfma_hardware import Rig

MAX_JOURNAL_BYTES = 1_000_000_000
_LARGEST_SAFE_DRIFT_STEP = math.pi / 2
# Random phases stay within this step over so many visits to the reference once in 200 scans.
_STEADY_STEP, _STEADY_VISITS = math.radians(12), 3

_Pair = Annotated[tuple[Number, Number], FROM_ARRAY]
_Numbers = Annotated[tuple[Number, ...], Field(min_length=1), FROM_ARRAY]


class Header(Document):
    """The job. A stop is one site, or a position for each antenna; stops are in visiting order."""

    NEWEST_FORMAT: ClassVar[int] = 2
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"repeats": 2, "dead_hz": 2}

    started: str
    instrument: str
    simulated: bool
    reference_every: Count = Field(ge=0)
    rig: Rig
    calibration: Calibration | None = None
    frequencies_hz: _Numbers
    repeats: Repeats | None = None
    dead_hz: _Numbers | None = None
    stops_m: Annotated[tuple[tuple[_Pair, ...], ...], Field(min_length=1), FROM_ARRAY]

    @model_validator(mode="after")
    def _check_stops(self) -> Self:
        if {len(stop) for stop in self.stops_m} not in ({1}, {len(self.rig.antennas)}):
            raise ValueError("stops_m: each stop needs one position, or one for each antenna")
        if set(self.frequencies_hz) <= set(self.dead_hz or ()):
            raise ValueError("dead_hz: leaves no frequency")
        return self


class _Line(Document):
    stop: Count | None = Field(default=None, ge=0)
    session: Count
    time_s: Number
    antenna: Count = Field(ge=0)
    commanded_m: _Pair
    read_back_m: _Pair
    approach: _Pair
    re: _Numbers
    im: _Numbers


@dataclass
class Journal:
    header: Header
    points: list[Point] = field(default_factory=list)
    source: object = "the scan"
    damaged: list[int] = field(default_factory=list)  # line numbers
    torn: list[int] = field(default_factory=list)  # the same at the end, until a resume goes on

    def key(self, stop: int | None, antenna: int) -> tuple[int | None, int]:
        """A point's stop, and its row in that stop."""
        return stop, antenna if len(self.header.stops_m[0]) > 1 else 0

    @property
    def total(self) -> int:
        return len(self.header.stops_m) * len(self.header.stops_m[0])

    @property
    def measured(self) -> set[tuple[int | None, int]]:
        return {self.key(p.stop, p.antenna) for p in self.points if p.stop is not None}

    def to_scan(self, *, remove_drift: bool = True, check_room: bool = True) -> ScanData:
        header, band = self.header, np.array(self.header.frequencies_hz)
        live, repeats = ~np.isin(band, header.dead_hz or ()), header.repeats
        visits, k = self.points, wavenumbers(band[live])
        if repeats == "magnitude":
            visits = [replace(p, trace=np.abs(p.trace) + 0j) for p in visits]
        if not live.all():
            visits = [replace(p, trace=p.trace[live]) for p in visits]
        points = [p for p in visits if p.stop is not None]
        if not points:
            raise InputError(f"{self.source}: holds no point yet; go on with `nfma scan --resume`")
        traces, drift_deg, warnings = np.array([p.trace for p in points]), None, []
        if header.dead_hz:
            warnings.append(dead_text(np.array(header.dead_hz)))
        if damaged := self.damaged + self.torn:
            warnings.append(
                f"line {damaged[0]} is damaged and was passed over"
                + f", as were {len(damaged) - 1} more" * (len(damaged) > 1)
            )
        if len(points) < self.total:
            warnings.append(
                f"the scan has only {len(points)} of its {self.total} points; "
                "`nfma scan --resume` measures the rest"
            )
        references = [p for p in visits if p.stop is None and np.abs(p.trace).max() < NO_NUMBER]
        if check_room:
            warnings += _changes(visits, States(k, float(np.median(np.abs(traces) ** 2))))
        # Without a phase only the level could drift, and by less than a faded reference errs.
        if remove_drift and references and repeats not in LIMITS and traces.imag.any():
            (level, phase, delay), step = drift_at(references, points, k)
            traces /= np.exp((level + 1j * phase)[:, None] - 1j * np.outer(delay, k - middle(k)))
            drift_deg = math.degrees(np.ptp(phase))
            visited = len(references) // len(header.stops_m[0])
            if 0 < step < _STEADY_STEP and visited >= _STEADY_VISITS:
                repeats = "phase"
            if step > _LARGEST_SAFE_DRIFT_STEP:
                warnings.append(
                    f"the phase drifted {math.degrees(step):.0f} degrees between two visits to the "
                    "reference site, too fast to follow; lower --reference-every, and check that "
                    "source and receiver share a clock"
                )
        return ScanData(
            band[live],
            [p.read_back_m for p in points],
            traces,
            antennas=[p.antenna for p in points],
            commanded_m=[p.commanded_m for p in points],
            approach=[p.approach for p in points],
            rig=header.rig,
            instrument=header.instrument,
            simulated=header.simulated,
            calibration=header.calibration,
            drift_deg=drift_deg,
            warnings=warnings,
            repeats=repeats,
        )


def _changes(points: list[Point], states: States) -> list[str]:
    """The first. An instrument may have been restarted, so each session stands alone."""
    visits = defaultdict(list)
    for number, point in enumerate(points, 1):
        if point.stop is None and np.abs(point.trace).max() < NO_NUMBER:
            visits[point.session, point.antenna].append((number, point.trace[None]))
    for own in visits.values():
        numbers, traces = zip(*own, strict=True)
        states = states.anew()
        if 1 in (found := states.of(list(traces))):
            at = found.index(1)
            return [
                f"{CHANGED} between sweeps {numbers[at - 1]} and {numbers[at]}, where the "
                "reference site reads otherwise than before. Drift cannot be removed there, "
                "and the sweeps may show different rooms; scan again while nothing moves"
            ]
    return []


def is_journal(path: FilePath) -> bool:
    with suppress(OSError), Path(path).open("rb") as file:
        return file.read(16).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    return False


def read(path: FilePath) -> Journal:
    """Read a scan file. A line that a crash tore is passed over: its point counts as missing."""
    try:
        text = read_text(path, max_bytes=MAX_JOURNAL_BYTES)
    except InputError:
        if not is_journal(path) or Path(path).stat().st_size > MAX_JOURNAL_BYTES:
            raise
        # A power cut can leave zeros, and they end a line.
        text = re.sub("\0+", "\n", Path(path).read_bytes().decode("utf-8-sig", "replace"))
    lines = text.lstrip().split("\n")
    del text
    if not lines[0].startswith("{") or '"format"' not in lines[0]:
        raise InputError(f"{path}: not a scan file of `nfma scan`, whose first line is its header")
    header = Header.from_dict(parse(lines[0], "json", path), path)
    journal, seen = Journal(header, source=path), set()
    for number, line in enumerate(lines[1:], 2):
        if (data := journals.record_in(line)) is None:
            journal.torn += [number] * bool(line.strip())
            continue
        place = f"{path}: line {number}"
        found = _Line.from_dict(data, place)
        if (
            {len(found.re), len(found.im)} != {len(header.frequencies_hz)}
            or (found.stop or 0) >= len(header.stops_m)
            or found.antenna >= len(header.rig.antennas)
        ):
            raise InputError(f"{place}: its stop, antenna or length does not match the header")
        if found.stop is not None and journal.key(found.stop, found.antenna) in seen:
            raise InputError(f"{place}: repeats an earlier point; remove one of the two")
        seen.add(journal.key(found.stop, found.antenna))
        # A crash tears only the last line of a session, and the next begins with its reference.
        goes_on = journal.points and journal.points[-1].session == found.session
        if goes_on or (header.reference_every and found.stop is not None):
            journal.damaged += journal.torn
        journal.torn = []
        trace = np.array(found.re) + 1j * np.array(found.im)
        fields = found.model_dump(mode="json", exclude={"format", "re", "im"})
        journal.points.append(Point(**fields, trace=trace))
    return journal


def refuse_existing(
    path: FilePath, cure: str = "choose another name", what: str = "a scan"
) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path}: exists, and {what} is never overwritten; {cure}")


def held(path: FilePath | None) -> AbstractContextManager[None]:
    """Keep other processes from scanning into this file, and leave nothing in its folder."""
    if path is None:
        return nullcontext()
    name = hashlib.sha256(os.fsencode(os.path.normcase(Path(path).resolve()))).hexdigest()[:20]
    busy = InputError(f"{path}: another scan is writing to it; end that one first")
    return journals.locked(Path(tempfile.gettempdir(), f"nfma-scan-{name}.lock"), busy)


def write(path: FilePath, journal: Journal) -> None:
    """Create a scan file or, in one step, give our own a header with more stops."""
    lines = "".join(journals.line_of(record_of(point)) for point in journal.points)
    write_file(path, json.dumps(journal.header.to_dict()) + "\n" + lines, own=bool(lines))
    with suppress(OSError):  # Windows cannot open a folder, and some file systems cannot sync one
        folder = os.open(Path(path).resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def record_of(point: Point) -> dict[str, Any]:
    fields = {name: value for name, value in vars(point).items() if name != "trace"}
    return fields | {"re": point.trace.real.tolist(), "im": point.trace.imag.tolist()}
