"""What a run was asked for, and what it leaves for `follow` to go on from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.scans.background import Correction
from nfma_calibration.scans.changes import States
from nfma_calibration.waves import Complexes, Floats
from nfma_core.scenario import Scenario

if TYPE_CHECKING:
    from nfma_calibration.running.room_model import RoomModel


@dataclass(frozen=True, eq=False)
class Job:
    """`budget` is in sweeps, and the `reserve` joins it once the room has changed.

    `rig` is the rig's fingerprint, and None for a computed room. `swept_hz` are the
    `frequencies_hz` with the dead tones.
    """

    task: Scenario
    frequencies_hz: Floats
    budget: int
    seed: int
    refinements: int
    rig: str | None = None
    calibration: Calibration | None = None
    correction: Correction | None = None
    reserve: int = 0
    swept_hz: Floats | None = None


@dataclass(frozen=True, eq=False)
class Placement:
    """A layout's `traces` (M, F) as they were measured. `unit` (F,) is the size of one of 0 dB."""

    job: Job
    traces: Complexes
    unit: Floats
    states: States | None
    model: "RoomModel | None" = None

    @property
    def leakage(self) -> Complexes:
        return self.model.leakage if self.model else np.zeros((1, 1), complex)

    @property
    def level_noise(self) -> float:
        """The standard deviation between two of this layout's levels, at one frequency."""
        return level_noise(self.states, self.unit, len(self.traces))

    def without_leakage(self, traces: Complexes) -> Complexes:
        """Later traces of this layout. The leakage's phase has drifted with theirs."""
        if not self.leakage.any():
            return traces
        return np.asarray(
            traces / np.exp(1j * np.angle(np.vdot(self.traces, traces))) - self.leakage
        )


def level_noise(states: States | None, unit: Floats | float, antennas: int) -> float:
    noise = states.noise / np.mean(unit**2) if states else 0.0
    return float(np.sqrt(noise / (2 * antennas)))
