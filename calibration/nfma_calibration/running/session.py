"""What the two loops share: measuring layouts and the fixed arrays, and verifying the result."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from nfma_calibration.calibration_file import Calibration
from nfma_calibration.fitting.mapping import decibels
from nfma_calibration.fitting.scan_checks import coarse_steps
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.running.report import RunReport, worst_gain, worst_level
from nfma_calibration.running.scanner import REFERENCE_EVERY, Progress, scan
from nfma_calibration.running.sites import in_rail_order
from nfma_calibration.scans import Scan
from nfma_calibration.scans.value import delay_range_m
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import NfmaError
from nfma_core.layout import Layout
from nfma_core.scenario import Scenario
from nfma_hardware import NoPlanError, Rig, Testbed

# Noise and drift stay within this fraction of a gain; a measurement below it shows something else.
AS_EXPECTED = 0.9
# A fixed array that measures stronger by more than this earns a warning; less may be noise.
_STRONGER_DB = 0.5

T = TypeVar("T")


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

    def fixed_arrays(
        self, task: Scenario, measure: Callable[[Floats], T]
    ) -> Iterator[tuple[str, Floats, T]]:
        """Measure each fixed array that the rig can form: its name, positions and measurement."""
        import nfma_torch

        for name, layout in nfma_torch.fixed_arrays(task).items():
            positions = in_rail_order(self.testbed.rig, layout.numpy())[0]
            try:
                yield name, positions, measure(positions)
            except NoPlanError as error:
                self.warnings.append(f"the rig cannot form the {name} array: {error}")

    def verified(
        self, report: RunReport, unit: Floats, shortfall: str, leakage: Complexes | None = None
    ) -> RunReport:
        """The report with its layout measured anew, in noise that its phases cannot have fitted.

        `unit` (F,) is the size of a trace of 0 dB. `shortfall` is the warning for a gain well
        below the prediction. `leakage` (antennas, F) is subtracted from the traces.
        """
        layout, band, before = (
            report.layout,
            self.instrument.frequencies_hz,
            report.gains["movable"],
        )
        positions = np.array(layout.positions_m)
        shifts = np.radians(np.ravel(layout.phase_shifts_deg or ()))
        if leakage is not None and leakage.any():  # known at these frequencies only
            sweeps, between = [(band, self.traces(positions) - leakage)], False
        else:
            sweeps, between = self._verifying(positions)
        gain = min(worst_gain(traces, shifts) for _, traces in sweeps)
        level = min(
            worst_level(traces / np.interp(at, band, unit), shifts) for at, traces in sweeps
        )
        gains = report.gains | {
            "movable": replace(before, measured=gain, level_db=decibels(level**2))
        }
        warnings = list(dict.fromkeys(self.warnings))
        if not between:
            warnings += coarse_steps(band, positions, len(self.testbed.rig.antennas))
        if between and gain < AS_EXPECTED * before.measured:
            warnings.append(
                f"between the sweep's points the gain is {gain:.3f}, against {before.measured:.3f} "
                "at them, and the other gains hold at the points only. Delays are unambiguous "
                f"within +-{delay_range_m(band):.3g} m, and cables or reflections may differ by "
                "more; sweep with more points"
            )
        elif gain < AS_EXPECTED * before.predicted:
            warnings.append(shortfall)
        # A layout for a wander need not lead at each place.
        for name, other in gains.items() if before.lasting_db is None else ():
            if (lead := (other.level_db or 0) - decibels(level**2)) > _STRONGER_DB:
                warnings.append(
                    f"the fixed {name} array is {lead:.1f} dB stronger than this layout; use it, "
                    "or choose sites and phases together with `nfma select --choose-phases`"
                )
        self.progress(1.0)
        return replace(
            report,
            layout=layout.replace(measured_gain=gain, warnings=warnings),
            gains=gains,
            warnings=tuple(warnings),
            proved_between_points=between,
            sweeps=self.sweeps,
        )

    def commanded(self, layout: Layout, shifts: Floats) -> Layout:
        """The layout with these shifts (M,) in radians, marked as measured at its very commands."""
        phases = np.degrees(shifts - shifts[0])[None] % 360
        return layout.replace(phase_shifts_deg=phases, commanded=True, simulated=self.simulated)

    @property
    def simulated(self) -> bool:
        return self.testbed.simulated or self.instrument.simulated

    def _verifying(self, positions: Floats) -> tuple[list[tuple[Floats, Complexes]], bool]:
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


def sweeps_for(rig: Rig, stops: int) -> int:
    """What a scan of so many stops costs, with its visits to the reference."""
    return (stops + 1 + math.ceil(stops / REFERENCE_EVERY)) * len(rig.antennas)


def sweeps_for_arrays(rig: Rig, positions: int, arrays: int) -> int:
    """What so many arrays and the final verification cost."""
    each = sweeps_for(rig, positions if rig.virtual else 1)
    return (arrays + 1) * each + 1
