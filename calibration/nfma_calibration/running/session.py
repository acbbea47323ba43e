"""What the loop does alike in sight and in a room: measure layouts, and prove the last one."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.fitting.locating import Location
from nfma_calibration.fitting.mapping import decibels
from nfma_calibration.fitting.scan_checks import coarse_steps
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.running.phasing import best_shifts, worst_gain, worst_level
from nfma_calibration.running.report import Gain, RunReport
from nfma_calibration.running.scanner import REFERENCE_EVERY, Progress, scan
from nfma_calibration.scans import Scan
from nfma_calibration.scans.value import delay_range_m
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import NfmaError
from nfma_core.layout import Layout
from nfma_hardware import Rig, Testbed

# Noise and drift stay within this fraction of a gain; a measurement below it shows something else.
AS_EXPECTED = 0.9
# A fixed array that is stronger by more than this is so beyond doubt.
_STRONGER_DB = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """A layout with its phase shifts, before the proof.

    `predicted` and `gain` are fractions of full gain. `unit` (F,) is the size of a trace of 0 dB.
    `shortfall` is the warning for a proof that falls well short of the prediction. `leakage`
    (antennas, F) does not change with position, and does not count.
    """

    location: Location
    layout: Layout
    predicted: float
    gain: float
    unit: Floats
    fixed: dict[str, Gain]
    first_layout: Layout
    first_gain: float
    refinements: int
    shortfall: str
    leakage: Complexes | None = None
    map_error_db: float | None = None


@dataclass(eq=False)
class Session:
    """One run. It works in commanded positions, so that they stay whole steps within reach."""

    testbed: Testbed
    instrument: Instrument
    calibration: Calibration | None
    seed: int
    refinements: int
    progress: Progress
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._before = self.instrument._traces_given

    @property
    def sweeps(self) -> int:
        return self.instrument._traces_given - self._before

    def traces(self, positions: Floats) -> Complexes:
        """Go to a layout (M, 2) and measure it: (M, F)."""
        if self.testbed.rig.virtual:
            found = scan(self.testbed, self.instrument, positions)
        else:
            found = scan(self.testbed, self.instrument, positions[None], reference_every=0)
        self.warnings += found.warnings
        return traces_at(found, positions)

    def report(self, outcome: Outcome) -> RunReport:
        """Measure the layout anew, with noise that its phase shifts cannot have fitted."""
        layout, band = outcome.layout, self.instrument.frequencies_hz
        positions, shifts = (
            np.array(layout.positions_m),
            np.radians(np.ravel(layout.phase_shifts_deg or ())),
        )
        if outcome.leakage is not None and outcome.leakage.any():  # known at these frequencies only
            sweeps, between = [(band, self.traces(positions) - outcome.leakage)], False
        else:
            sweeps, between = self._verification_sweeps(positions)
        verified = min(worst_gain(traces, shifts) for _, traces in sweeps)
        level = min(
            worst_level(traces / np.interp(at, band, outcome.unit), shifts) for at, traces in sweeps
        )
        movable = Gain(outcome.predicted, verified, decibels(level**2))
        warnings = list(dict.fromkeys(self.warnings))
        if not between:
            warnings += coarse_steps(band, positions, len(self.testbed.rig.antennas))
        if between and verified < AS_EXPECTED * outcome.gain:
            warnings.append(
                f"between the sweep's points the gain is {verified:.3f}, against "
                f"{outcome.gain:.3f} at them, and the other gains hold at the points only. Delays "
                f"are unambiguous within +-{delay_range_m(band):.3g} m, and cables or reflections "
                "may differ by more; sweep with more points"
            )
        elif verified < AS_EXPECTED * outcome.predicted:
            warnings.append(outcome.shortfall)
        for name, gain in outcome.fixed.items():
            if (lead := (gain.level_db or 0) - decibels(level**2)) > _STRONGER_DB:
                warnings.append(
                    f"the fixed {name} array is {lead:.1f} dB stronger than this layout"
                )
        self.progress(1.0)
        return RunReport(
            location=outcome.location,
            layout=layout.replace(measured_gain=verified, warnings=warnings),
            gains={"movable": movable, **outcome.fixed},
            first_layout=outcome.first_layout,
            first_gain=outcome.first_gain,
            refinements=outcome.refinements,
            simulated=self._simulated,
            warnings=tuple(warnings),
            proved_between_points=between,
            map_error_db=outcome.map_error_db,
            sweeps=self.sweeps,
        )

    def commanded(self, layout: Layout, shifts: Floats) -> Layout:
        """The layout with these shifts (M,) in radians, marked as measured at its very commands."""
        phases = np.degrees(shifts - shifts[0])[None] % 360
        return layout.replace(phase_shifts_deg=phases, commanded=True, simulated=self._simulated)

    @property
    def _simulated(self) -> bool:
        return self.testbed.simulated or self.instrument.simulated

    def _verification_sweeps(
        self, positions: Floats
    ) -> tuple[list[tuple[Floats, Complexes]], bool]:
        """Frequencies and traces, and whether some lie between the sweep's points.

        With one point fewer, the two grids drift apart over the band, so a delay that is off by
        any number of periods shows.
        """

        def sweep() -> tuple[Floats, Complexes]:
            return self.instrument.frequencies_hz, self.traces(positions)

        # A virtual array would have to make its tour twice.
        sweeps = [] if self.testbed.rig.virtual else [sweep()]
        points = len(self.instrument.frequencies_hz)
        with ExitStack() as stack:
            if points > 1 and self._can_sweep(points - 1 if points > 3 else points + 1, stack):
                return [*sweeps, sweep()], True
        return sweeps or [sweep()], False

    def _can_sweep(self, points: int, stack: ExitStack) -> bool:
        try:
            stack.enter_context(self.instrument._with_points(points))
            self.instrument.measure()  # a function may not heed its frequencies
        except NfmaError:
            return False
        return True


def traces_at(found: Scan, positions: Floats) -> Complexes:
    """The traces (M, F) of a layout that a scan has just measured, in the layout's order."""
    last = slice(-len(positions), None)
    rows = np.abs(positions[:, None] - found.commanded_m[last]).sum(2).argmin(1)
    return np.asarray(found.transmission[last][rows])


def best_level_db(traces: Complexes) -> float:
    """For traces (M, F) in units of 0 dB."""
    return decibels(worst_level(traces, best_shifts(traces)) ** 2)


def sweeps_for(rig: Rig, stops: int) -> int:
    """What a scan of so many stops costs, with its visits to the reference."""
    return (stops + 1 + math.ceil(stops / REFERENCE_EVERY)) * len(rig.antennas)
