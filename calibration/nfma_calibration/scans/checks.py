"""The journal of `follow`: a JSON header line, then a line for each check."""

from pathlib import Path
from typing import Annotated, Literal

from nfma_core.documents import FROM_ARRAY, Count, Document, Number, Section, parse
from nfma_core.errors import InputError
from nfma_core.journals import record_in
from nfma_core.text import FilePath, read_text

Action = Literal["held", "waited", "new phases", "moved", "lasting"]

_MAX_BYTES = 500_000_000
_KIND = "nfma follow"
_HEAD_BYTES = 400


class Check(Section):
    """One check of `follow`. Levels are as in `Gain`, and all count from the run's 0 dB.

    Attributes:
        time_s: When it began, in seconds since `follow` was called.
        action: "held": the level holds. "waited": someone is passing, or the room is still
            changing. "new phases": only the phase shifts have changed. "moved": the positions
            have. "lasting": the room changes too fast, and the layout is one that lasts.
        found_db: The measured level of the layout and the phase shifts that it found.
        level_db: The measured level that it left.
        standing_db: The level of the first layout with new phases, by the map once the antennas
            have left it. None while that is unknown.
        sweeps: The number of traces that it measured.
        travel_m: How far the antennas are from where it found them, summed, in metres.
        mapped_afresh: Whether no update of the map predicted, so that it made a new one.
        positions_m: The `[y, z]` that it left, in metres.
        phase_shifts_deg: Their phase shifts, in degrees.
        warnings: Those of its report.

    Example:
        >>> import nfma_calibration as rf
        >>> rf.Check(time_s=30, action="held", found_db=1.5, level_db=1.5, sweeps=10).travel_m
        0.0
    """

    time_s: Number
    action: Action
    found_db: Number
    level_db: Number
    standing_db: Number | None = None
    sweeps: Count
    travel_m: Number = 0.0
    mapped_afresh: bool = False
    positions_m: Annotated[tuple[tuple[Number, Number], ...], FROM_ARRAY] = ()
    phase_shifts_deg: Annotated[tuple[Number, ...], FROM_ARRAY] = ()
    warnings: tuple[str, ...] = ()


class ChecksHeader(Document):
    kind: Literal["nfma follow"] = "nfma follow"
    started: str
    rig: str
    instrument: str
    simulated: bool


def holds_checks(path: FilePath) -> bool:
    try:
        with Path(path).open("rb") as file:
            return f'"{_KIND}"'.encode() in file.read(_HEAD_BYTES).replace(b"\0", b"")
    except OSError:
        return False


def read_checks(path: FilePath) -> tuple[ChecksHeader, list[Check], list[int]]:
    """Also the numbers of the lines that a crash tore, which are passed over."""
    first, *lines = read_text(path, max_bytes=_MAX_BYTES).lstrip().split("\n")
    if f'"{_KIND}"' not in first:
        raise InputError(f"{path}: not a journal of `nfma follow`, whose first line is its header")
    header, checks, torn = ChecksHeader.from_dict(parse(first, "json", path), path), [], []
    for number, line in enumerate(lines, 2):
        if (record := record_in(line)) is not None:
            checks.append(Check._checked(record, f"{path}: line {number}"))
        elif line.strip():
            torn.append(number)
    return header, checks, torn
