"""A layout: antenna positions, with what the solver knew of them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, Field, model_validator

from nfma_core.documents import FROM_ARRAY, Count, Document, Number
from nfma_core.errors import InputError, suggestion
from nfma_core.scenario import MAX_ANTENNAS, MAX_USERS, Metres, Scenario
from nfma_core.tables import Table, read_table, write_table
from nfma_core.text import FilePath
from nfma_core.units import DEGREES, LENGTH, normalise

_TURNS = ("pan", "tilt", "roll")
_Positions = Annotated[
    tuple[tuple[Metres, Metres], ...], Field(min_length=1, max_length=MAX_ANTENNAS), FROM_ARRAY
]


class Layout(Document):
    """Antenna positions, with what the solver knew of them. Keys that other tools add are kept.

    Attributes:
        positions_m: `[y, z]` in metres, shape (M, 2). Nothing else is needed.
        user_positions_m: Where users have arrays: `[y, z]` in metres from each user's place, shape
            (users, N, 2). A user without an array has its one antenna at `[0, 0]`.
        objective: What the layout reaches: a gain as a fraction of M, or a rate in bit/s/Hz.
        objective_kind: The scenario's, or "custom" for a caller's objective or channel.
        cross_validated: With the users' `places`: the objective to expect at others like them.
        upper_bound: What no feasible layout passes, in the objective's unit.
        method: The solver that found it.
        seed: That solver's seed.
        solve_seconds: How long it took, in seconds.
        stop_reason: Why it ended.
        solver_warnings: Why the layout may be far from the best, or its objective too high.
        phase_shifts_deg: The phase to add to each antenna's signal in degrees, shape (users, M).
        turn_deg: The pan, tilt and roll of the whole array, in degrees.
        delays_s: Tuned true time delays to add, in seconds, shape (users, M). Not kept in CSV.
        scenario: What was solved.

    Example:
        >>> import nfma_torch as nt
        >>> nt.Layout(positions_m=[[0.0, 0.0], [0.01, 0.0]]).save("layout.csv")
        >>> nt.Layout.load("layout.csv").positions_m
        ((0.0, 0.0), (0.01, 0.0))
    """

    model_config = ConfigDict(extra="allow")
    NEWEST_FORMAT: ClassVar[int] = 3
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {
        "turn_deg": 2,
        "delays_s": 3,
        "cross_validated": 3,
        "user_positions_m": 3,
    }
    SYNTAX: ClassVar[str] = "json"

    positions_m: _Positions
    user_positions_m: (
        Annotated[tuple[_Positions, ...], Field(min_length=1, max_length=MAX_USERS), FROM_ARRAY]
        | None
    ) = None
    objective: Number | None = None
    # The scenario's, or "custom" for a caller's objective or channel.
    objective_kind: str | None = None
    cross_validated: Number | None = None
    upper_bound: Number | None = None
    method: str | None = None
    seed: Count | None = None
    solve_seconds: Number | None = None
    stop_reason: str | None = None
    solver_warnings: tuple[str, ...] | None = None
    # One row for each user's beam: the phase to add to each antenna's signal.
    phase_shifts_deg: Annotated[tuple[tuple[Number, ...], ...], FROM_ARRAY] | None = None
    # The pan, tilt and roll of the whole array.
    turn_deg: Annotated[tuple[Number, Number, Number], FROM_ARRAY] | None = None
    delays_s: Annotated[tuple[tuple[Number, ...], ...], FROM_ARRAY] | None = None
    scenario: Scenario | None = None

    @model_validator(mode="before")
    @classmethod
    def _find_misspelt_positions(cls, data: Any) -> Any:
        if isinstance(data, dict) and "positions_m" not in data:
            for key in data:
                if str(key).strip().lower().startswith("pos"):
                    raise ValueError(f"unknown key {key!r}; {suggestion(key, ['positions_m'])}")
        return data

    @model_validator(mode="after")
    def _check_phases(self) -> Self:
        for name in ("phase_shifts_deg", "delays_s"):
            if any(len(beam) != len(self.positions_m) for beam in getattr(self, name) or ()):
                raise ValueError(f"each row of {name} needs one entry for each position")
        return self

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a layout.

        Args:
            path: A JSON layout, or a `.csv` table of positions and phase shifts.

        Returns:
            The layout.
        """
        if not _is_table(path):
            return super().load(path)
        table, *users = _ends(read_table(path, ["y", "z"]))
        order = _order(table)
        data = {
            "positions_m": _positions(table),
            "user_positions_m": list(map(_positions, users)) or None,
            "phase_shifts_deg": [beam[order].tolist() for beam in _phase_columns(table)] or None,
            "turn_deg": _turn_columns(table),
        }
        return cls.from_dict(data, path)

    def save(self, path: FilePath) -> None:
        """Write the layout, whole or not at all.

        Args:
            path: A JSON file or, if the name ends in `.csv`, a table of positions and phases.
        """
        if not _is_table(path):
            super().save(path)
            return
        beams = self.phase_shifts_deg or ()
        phases = [f"phase_shift_user{user + 1}_deg" for user in range(len(beams))]
        turns = [f"{name}_deg" for name in _TURNS] if self.turn_deg else []
        header = ["antenna", "y_m", "z_m", *phases, *turns]
        rows: list[list[object]] = [
            [index + 1, *position, *(beam[index] for beam in beams), *(self.turn_deg or ())]
            for index, position in enumerate(self.positions_m)
        ]
        if self.user_positions_m:
            header, rows = ["end", *header], [["array", *row] for row in rows]
            rows += [
                [f"user{user}", number, *position, *[""] * len(phases + turns)]
                for user, positions in enumerate(self.user_positions_m, 1)
                for number, position in enumerate(positions, 1)
            ]
        write_table(path, header, rows)


def _ends(table: Table) -> list[Table]:
    """The array's rows, and then each user's."""
    ends = np.array(
        [normalise(end).replace("_", "") for end in table.texts("end")] if table.has("end") else []
    )
    # Another tool's column of this name may hold anything.
    if not any(end.startswith("user") for end in ends):
        return [table]
    names = ["array", *(f"user{number}" for number in range(1, len(set(ends))))]
    if set(ends) != set(names):
        raise InputError(
            f"{table.path}: the column end must name the array and each user in turn: "
            "array, user1, user2 and so on"
        )
    rows = (ends == name for name in names)
    return [replace(table, cells=table.cells[own], lines=table.lines[own]) for own in rows]


def _order(table: Table) -> NDArray[np.intp]:
    """By antenna number, since the rows may have been sorted."""
    labels = table.texts("antenna") if table.has("antenna") else [""]
    if not all(label.isdecimal() for label in labels):
        return np.arange(len(table))
    if len(set(labels)) < len(labels):
        raise InputError(f"{table.path}: an antenna number stands twice; give each one row")
    return np.argsort(table.numbers("antenna"))


def _positions(table: Table) -> NDArray[np.float64]:
    return np.column_stack([table.numbers("y", LENGTH), table.numbers("z", LENGTH)])[_order(table)]


def _phase_columns(table: Table) -> list[NDArray[np.float64]]:
    """Each user's phase shifts in degrees; none if a cell is no number, as when it is blank."""
    names = (f"phase_shift_user{user}" for user in count(1))
    try:
        present = takewhile(lambda name: table.has(name, DEGREES), names)
        return [table.numbers(name, DEGREES) for name in present]
    except InputError:
        return []


def _turn_columns(table: Table) -> list[float] | None:
    given = {name: table.numbers(name, DEGREES) for name in _TURNS if table.has(name, DEGREES)}
    if not given:
        return None
    turns = np.column_stack([given.get(name, np.zeros(len(table))) for name in _TURNS])
    if np.ptp(turns, axis=0).any():
        raise InputError(f"{table.path}: the array turns as one, so give every row the same turn")
    return list(turns[0].tolist())


def _is_table(path: FilePath) -> bool:
    return Path(path).suffix.lower() == ".csv"
