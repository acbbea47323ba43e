"""What the loop needs of a rig or of a function: traces at the stops that it asks for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.running.scanner import Progress
from nfma_calibration.running.sites import Reach
from nfma_calibration.scans import Scan
from nfma_calibration.scans.changes import States
from nfma_calibration.waves import Complexes, Floats, Indices

# Which rows of a scan are as expected.
Expected = Callable[[Scan], NDArray[np.bool_]]

RETAKES = 3


class Proof(NamedTuple):
    """A layout's frequencies and traces, some of which may lie `between` the sweep's points.

    It `is_steady` if the room was as before.
    """

    sweeps: list[tuple[Floats, Complexes]]
    between: bool
    is_steady: bool = True


class Survey(ABC):
    """What the loop measures with. `boxes` (antennas, 4) do not overlap.

    `reach` is for the optimiser, if it is not the scenario's. `changes` counts the lasting ones.
    """

    frequencies_hz: Floats
    boxes: Floats
    reach: Reach | None = None
    simulated = True
    states: States | None = None
    changes = 0

    @property
    def virtual(self) -> bool:
        return len(self.boxes) == 1

    @property
    def has_changed(self) -> bool:
        """Even if only for a while."""
        return False

    @property
    @abstractmethod
    def sweeps(self) -> int: ...

    @property
    @abstractmethod
    def stops(self) -> int:
        """How many of them `scan` holds."""

    @abstractmethod
    def scan(self, *, whole: bool = False) -> Scan:
        """What shows the room as it is now, or else the `whole`."""

    @abstractmethod
    def cost(self, stops: int) -> int:
        """The most sweeps that so many stops take, if the room stays."""

    @abstractmethod
    def measure(self, stops: Floats, spare: int, progress: Progress) -> Scan:
        """Sites (N, 2) or poses (N, antennas, 2). It may take `spare` sweeps beyond their cost."""

    @abstractmethod
    def proof(self, layout: Floats, before: Complexes, *, between: bool) -> Proof:
        """Measure a layout that read `before`, and leave the antennas there."""

    def confirmed(self, part: Scan, expected: Expected, spare: int) -> tuple[Scan, bool]:
        """Take stops again until each is `expected` or repeats, and tell if all do."""
        return part, True

    def settle(self, spare: int) -> None:  # noqa: B027 - a computed room never changes
        """Visit the reference. If it has changed, give a passer-by the time to leave."""

    def in_order(self, layout: Floats) -> Floats:
        return layout

    def warnings(self) -> list[str]:
        return []


def other_points(points: int) -> int:
    """The two grids drift apart over the band, so a delay that is off by any period shows."""
    return points - 1 if points > 3 else points + 1


def traces_at(found: Scan, positions: Floats) -> Complexes:
    """The traces (M, F) of a scan of a layout, in the layout's order."""
    rows: Indices = np.abs(positions[:, None] - found.commanded_m).sum(2).argmin(1)
    return np.asarray(found.transmission[rows])
