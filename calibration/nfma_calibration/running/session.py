"""The steps that all loops share: measuring within a budget, the fixed arrays, and the proof."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.mapping import decibels
from nfma_calibration.fitting.room.paths import FEWEST_SITES
from nfma_calibration.fitting.scan_checks import coarse_steps
from nfma_calibration.running.placement import Job, Placement
from nfma_calibration.running.report import RunReport, worst_gain, worst_level
from nfma_calibration.running.scanner import Progress
from nfma_calibration.running.survey import RETAKES, Expected, Proof, Survey, traces_at
from nfma_calibration.scans import Scan
from nfma_calibration.scans.changes import CHANGED
from nfma_calibration.scans.value import delay_range_m
from nfma_calibration.waves import Complexes, Floats
from nfma_core.layout import Layout
from nfma_core.scenario import Scenario
from nfma_hardware import NoPlanError

# Noise and drift stay within this fraction of a gain; a measurement below it shows something else.
AS_EXPECTED = 0.9
# A fixed array that measures stronger by more than this earns a warning; less may be noise.
_STRONGER_DB = 0.5
BY_NOISE = 3.0  # standard deviations
_MEASURING = 0.9  # of the progress, when the budget is spent
_BESIDE_THE_PROOF = 2  # sweeps: one that tries other frequencies, and a last look at the reference
ARRAYS = 3  # the layout, and the two fixed ones


class RoomChangedError(Exception):
    """What was measured so far no longer holds, and the loop starts again."""


@dataclass(eq=False)
class Session:
    """One run, or one check of `follow`. Positions are commands: whole steps within reach.

    A lasting change raises `RoomChangedError`, unless it `must_finish` and has no budget to start
    again. It `is_mixed` then.
    """

    survey: Survey
    job: Job
    report_progress: Progress | None = None
    must_finish: bool = True
    is_mixed: bool = False
    warnings: list[str] = field(default_factory=list)
    _changes: int = 0
    _done: float = 0.0

    @property
    def budget(self) -> int:
        return self.job.budget + self.job.reserve * self.survey.has_changed

    def progress(self, fraction: float = 0.0) -> None:
        spent = _MEASURING * min(self.survey.sweeps / self.budget, 1)
        self._done = max(self._done, fraction, spent)
        if self.report_progress:
            self.report_progress(self._done)

    def spare(self, arrays: int, stops: int = 0) -> int:
        """The sweeps that are left after so many stops and arrays, and the proof."""
        survey = self.survey
        each = survey.cost(self.job.task.array.count if survey.virtual else 1)
        cost = (arrays + 1) * each + _BESIDE_THE_PROOF + (survey.cost(stops) if stops else 0)
        return self.budget - survey.sweeps - cost

    def begin(self, stops: Floats) -> tuple[Scan, bool]:
        """The first scan, and whether it shows one room."""
        part = self.survey.measure(stops, self.spare(ARRAYS, len(stops)), self._show_progress)
        found = self.survey.confirmed(
            part, lambda part: np.ones(len(part), bool), self.spare(ARRAYS)
        )
        self._changes = self.survey.changes
        return found

    def measure(self, stops: Floats, arrays: int) -> Scan:
        """Here and below, `arrays` is how many the budget must still hold afterwards."""
        part = self.survey.measure(stops, self.spare(arrays, len(stops)), self._show_progress)
        self._notice_change()
        return part

    def confirmed(self, part: Scan, expected: Expected, arrays: int) -> tuple[Scan, bool]:
        found = self.survey.confirmed(part, expected, self.spare(arrays))
        self._notice_change()
        return found

    def traces(self, positions: Floats, expected: Expected, arrays: int) -> tuple[Complexes, bool]:
        """Go to a layout (M, 2) and measure it: (M, F), and whether that is confirmed."""
        part = self.measure(positions if self.survey.virtual else positions[None], arrays)
        part, is_sure = self.confirmed(part, expected, arrays)
        return traces_at(part, positions), is_sure

    def fixed_arrays(
        self, task: Scenario, expected: Expected | None, arrays: int
    ) -> Iterator[tuple[str, Floats, Complexes]]:
        """Each fixed array that the rig can form: its name, positions and traces.

        Where nothing is `expected`, each is measured twice.
        """
        import nfma_torch

        doubt = "are not as expected, as when someone walks past" if expected else "are unchecked"
        layouts = nfma_torch.fixed_arrays(task)
        for number, (name, layout) in enumerate(layouts.items(), 1):
            positions, later = self.survey.in_order(layout.numpy()), arrays + len(layouts) - number
            try:
                traces, is_sure = self.traces(positions, expected or never_expected, later)
            except NoPlanError as error:
                self.warnings.append(f"the rig cannot form the {name} array: {error}")
                continue
            if not is_sure:
                self.warnings.append(
                    f"some sweeps of the {name} array {doubt}, and were not repeated within the "
                    "budget, so the lead over it may be off; allow more with --max-sweeps"
                )
            yield name, positions, traces

    def verified(
        self, report: RunReport, shortfall: str, *, between: bool = True, proof: Proof | None = None
    ) -> RunReport:
        """The report with its layout measured anew, in noise that its phases cannot have fitted.

        `shortfall` is the warning for a gain well below the prediction.
        """
        layout, placement, before = report.layout, report._placement, report.gains["movable"]
        assert placement
        positions, band = np.array(layout.positions_m), self.survey.frequencies_hz
        shifts = shifts_of(layout)
        # Leakage is known at the sweep's own frequencies only.
        between = between and not placement.leakage.any()
        proof = proof or self._proof(placement, positions, shifts, between)
        gain = min(worst_gain(placement.without_leakage(one), shifts) for _, one in proof.sweeps)
        level_db = decibels(_level(placement, proof, shifts) ** 2)
        gains = report.gains | {"movable": replace(before, measured=gain, level_db=level_db)}
        warnings = list(dict.fromkeys([*self.survey.warnings(), *self.warnings]))
        if self.is_mixed or not proof.is_steady:
            when = "late" if self.is_mixed else f"just before sweep {self.survey.sweeps}"
            warnings.append(
                f"{CHANGED} {when}, and "
                f"the {self.budget} sweeps do not allow for starting again. The arrays "
                "may have been measured in different rooms, so the leads do not hold; run again, "
                "with a larger --max-sweeps"
            )
        if not proof.between and self.must_finish:  # a check of `follow` leaves this to its run
            warnings += coarse_steps(band, positions, len(self.survey.boxes))
        if proof.between and proof.is_steady and gain < AS_EXPECTED * before.measured:
            warnings.append(
                f"between the sweep's points the gain is {gain:.3f}, against {before.measured:.3f} "
                "at them, and the other gains hold at the points only. Delays are unambiguous "
                f"within +-{delay_range_m(band):.3g} m, and cables or reflections may differ by "
                "more; sweep with more points"
            )
        elif gain < AS_EXPECTED * before.predicted and shortfall not in warnings:
            warnings.append(shortfall)
        # A layout for a wander need not lead at each place.
        for name, other in gains.items() if before.lasting_db is None else ():
            if (lead := (other.level_db or 0) - level_db) > _STRONGER_DB:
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
            proved_between_points=proof.between,
            sweeps=self.survey.sweeps,
        )

    def commanded(self, layout: Layout, shifts: Floats) -> Layout:
        """The layout with these shifts (M,) in radians, marked as measured at its very commands."""
        phases, simulated = np.degrees(shifts - shifts[0])[None] % 360, self.survey.simulated
        return layout.replace(phase_shifts_deg=phases, commanded=True, simulated=simulated)

    def _proof(self, placement: Placement, layout: Floats, shifts: Floats, between: bool) -> Proof:
        """Taken again if the room was not as before, or until a lower level repeats."""
        measured = Proof([(self.survey.frequencies_hz, placement.traces)], between=False)
        expected, first = _level(placement, measured, shifts), None
        lowest = expected = AS_EXPECTED * expected - BY_NOISE * placement.level_noise
        for tries in range(RETAKES + 1):
            proof = self.survey.proof(layout, placement.traces, between=between)
            level = _level(placement, proof, shifts)
            if (proof.is_steady and level > lowest) or tries == RETAKES or self.spare(0) < 0:
                break
            first = first or self.survey.sweeps
            if proof.is_steady:
                lowest = AS_EXPECTED * level - BY_NOISE * placement.level_noise
            else:
                self.survey.settle(self.spare(0))
                self._notice_change()
        if first and proof.is_steady and level > expected:
            self.warnings.append(
                f"{CHANGED} for a while, just before sweep {first}, so the proof was repeated"
            )
        return proof

    def _notice_change(self) -> None:
        if self._changes == self.survey.changes:
            return
        self._changes = self.survey.changes
        if not self.must_finish or self.spare(ARRAYS, FEWEST_SITES) >= 0:
            self.warnings.clear()
            raise RoomChangedError
        self.is_mixed = True

    def _show_progress(self, _: float) -> None:
        self.progress()


def never_expected(part: Scan) -> NDArray[np.bool_]:
    return np.zeros(len(part), bool)


def shifts_of(layout: Layout) -> Floats:
    """Its phase shifts in radians: (M,)."""
    return np.asarray(np.radians(np.ravel(layout.phase_shifts_deg or ())))


def _level(placement: Placement, proof: Proof, shifts: Floats) -> float:
    band, unit = placement.job.frequencies_hz, placement.unit
    return min(
        worst_level(placement.without_leakage(traces) / np.interp(at, band, unit), shifts)
        for at, traces in proof.sweeps
    )
