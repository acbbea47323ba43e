"""A plan, and its file."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from nfma_core.documents import FROM_ARRAY, Count, Document, Number
from nfma_core.text import FilePath
from nfma_hardware.rig.file import Floats


@dataclass(frozen=True, eq=False)
class Plan:
    """A route, and which antenna stands on which target when.

    Attributes:
        waypoints_m: Every antenna's `[y, z]` in metres, shape (steps, antennas, 2), the start
            first.
        antennas: For each target, the antenna that reaches it, from 0.
        arrivals: For each target, the waypoint at which it is reached, from 0.
        clearance_m: The distance between antennas that was planned for, in metres.
        seconds: The expected time, where a rig gave the speeds.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> hw.plan_rig(rig, [[0.01, 0.02], [0.0, 0.0]]).save("plan.json")
        >>> hw.Plan.load("plan.json").antennas
        (0, 0)
    """

    waypoints_m: Floats
    antennas: tuple[int, ...]
    arrivals: tuple[int, ...]
    clearance_m: float
    seconds: float | None = None

    @property
    def positions_m(self) -> Floats:
        """Where the targets are reached, in their own order: shape (targets, 2)."""
        return self.waypoints_m[list(self.arrivals), list(self.antennas)]

    @property
    def length_m(self) -> Floats:
        """How far each antenna goes: shape (antennas,)."""
        return np.asarray(np.linalg.norm(np.diff(self.waypoints_m, axis=0), axis=2).sum(axis=0))

    def save(self, path: FilePath) -> None:
        """Write the plan as JSON.

        Args:
            path: The file, which is replaced in one step.
        """
        _PlanFile.from_dict(vars(self), path).save(path)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a plan. `Testbed.follow` checks it again before it moves.

        Args:
            path: A file that `save` or `nfma plan` wrote.

        Returns:
            The plan.
        """
        file = _PlanFile.load(path)
        waypoints = np.array(file.waypoints_m)
        return cls(waypoints, file.antennas, file.arrivals, file.clearance_m, file.seconds)


class _PlanFile(Document):
    SYNTAX: ClassVar[str] = "json"

    waypoints_m: Annotated[
        tuple[tuple[tuple[Number, Number], ...], ...], Field(min_length=1), FROM_ARRAY
    ]
    antennas: tuple[Count, ...]
    arrivals: tuple[Count, ...]
    clearance_m: Number = Field(ge=0)
    seconds: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.waypoints_m[0])
        if not count or any(len(waypoint) != count for waypoint in self.waypoints_m):
            raise ValueError("waypoints_m: every step needs one [y, z] for each antenna")
        if len(self.antennas) != len(self.arrivals):
            raise ValueError("antennas and arrivals each need one entry for each target")
        for name, limit in (("antennas", count), ("arrivals", len(self.waypoints_m))):
            if not all(0 <= index < limit for index in getattr(self, name)):
                raise ValueError(f"{name}: entries must lie between 0 and {limit - 1}")
        return self
