"""The calibration file, and how moves and weights apply it."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from nfma_calibration.arguments import numbers
from nfma_calibration.waves import Complexes, Floats, Indices, in_space, steering_phases
from nfma_core.documents import FROM_ARRAY, Document, Number, Section
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import Delay, Hertz, Metres, Scenario, User
from nfma_hardware import Rig, assign_antennas, within_reach

# A larger error is a slip in the rig file or in a unit, and no move should follow it.
_Offset = Annotated[Number, Field(ge=-0.05, le=0.05)]
_Slope = Annotated[Number, Field(ge=-0.1, le=0.1)]
_Play = Annotated[Number, Field(ge=0, le=0.01)]


class AntennaCalibration(Section):
    """One antenna and its stage. Pairs are for the y axis, then the z axis.

    At a commanded `pivot_m + [dy, dz]`, the antenna is off by `offset_m` (x, y, z) plus

        x: tilt[0] dy + tilt[1] dz     y: scale[0] dy + skew[1] dz     z: skew[0] dy + scale[1] dz

    An axis that last moved towards -y or -z stops short by `backlash_m`. Delay, phase and gain
    are relative to the first antenna. `std` holds the standard uncertainty of fitted values.
    """

    delay_s: Delay = 0.0
    phase_deg: Number = 0.0
    gain_db: Number = Field(default=0.0, ge=-200, le=200)
    pivot_m: Annotated[tuple[Metres, Metres], FROM_ARRAY] = (0.0, 0.0)
    offset_m: Annotated[tuple[_Offset, _Offset, _Offset], FROM_ARRAY] = (0.0, 0.0, 0.0)
    scale: Annotated[tuple[_Slope, _Slope], FROM_ARRAY] = (0.0, 0.0)
    skew: Annotated[tuple[_Slope, _Slope], FROM_ARRAY] = (0.0, 0.0)
    tilt: Annotated[tuple[_Slope, _Slope], FROM_ARRAY] = (0.0, 0.0)
    backlash_m: Annotated[tuple[_Play, _Play], FROM_ARRAY] = (0.0, 0.0)
    std: dict[str, Number] = Field(default_factory=dict)


class Calibration(Document):
    """What is known of one rig's errors. `unresolved` says what its data could not separate.

    `centre_hz` is where the phases hold; it is absent if only gauge readings were given. The
    antennas' delays are unambiguous if none differs from another by more than `delay_range_s`.
    Methods take positions (M, 2) with row i on antenna i, unless `antennas` (M,) says otherwise;
    on a virtual array every row is its one antenna.
    """

    NEWEST_FORMAT: ClassVar[int] = 2
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"delay_range_s": 2}

    rig_name: str
    rig_fingerprint: str
    simulated: bool = False
    centre_hz: Hertz | None = None
    delay_range_s: Annotated[Number, Field(gt=0)] | None = None
    residuals: dict[str, Number] = Field(default_factory=dict)
    unresolved: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    antennas: tuple[AntennaCalibration, ...] = Field(min_length=1, max_length=256)

    @property
    def cable_delays_s(self) -> tuple[float, ...]:
        """For `array.cable_delays_s` of a scenario."""
        return tuple(antenna.delay_s for antenna in self.antennas)

    def check(self, rig: Rig, *, simulated: bool = False) -> None:
        """Refuse another rig, and a simulated calibration unless the rig is `simulated` too."""
        if (rig.fingerprint, len(rig.antennas)) != (self.rig_fingerprint, len(self.antennas)):
            raise InputError(
                f"the calibration is for the rig {self.rig_name!r} as it was then; the origins, "
                f"travel or steps of {rig.name!r} differ, so calibrate this rig"
            )
        if self.simulated and not simulated:
            raise InputError("the calibration comes from a simulation; calibrate the real rig")

    def correct_rig(self, rig: Rig) -> Rig:
        """The rig with the measured backlash, which its moves then take up. Connect to this."""
        self.check(rig, simulated=True)
        data, measured = rig.to_dict(), self._column("backlash_m")
        for at, axis in rig.motors():
            if measured[at] > max(rig.step_m[at], rig.backlash_m[at]):
                play = float(measured[at]) * 1e3
                changes = {"backlash_mm": play, "margin_mm": max(axis.margin_mm, 2 * play)}
                data["antennas"][at[0]]["yz"[at[1]]] |= changes
        return Rig.from_dict(data)

    def correct_layout(self, layout: Layout, rig: Rig) -> Layout:
        """The positions to command, and the phase shifts to set there. Row i is antenna i.

        Phases that were set for a room or a turn keep their offsets from those aimed at the user.
        A layout that was measured on the rig, or corrected before, is returned as it is.
        """
        self.check(rig, simulated=True)
        if getattr(layout, "commanded", False):
            return layout
        wanted, scenario = np.array(layout.positions_m), layout.scenario
        order = np.arange(len(wanted))
        if not rig.virtual:
            self._owners(wanted, None)
            tied = bool(scenario and scenario.array.cable_delays_s)
            order = np.argsort(assign_antennas(rig, wanted, keep_order=tied))
        commanded, phases = self.commanded_m(wanted[order], rig), None
        if scenario and scenario.beam_kind in ("matched", "analog"):
            centre = scenario.band.centre_hz
            phases = [self.phase_shifts_deg(commanded, u, centre).tolist() for u in scenario.users]
            if layout.phase_shifts_deg and (scenario.beam_kind == "analog" or layout.turn_deg):
                chosen = np.array(layout.phase_shifts_deg) - _aimed_deg(scenario, wanted)
                phases = ((phases + chosen[:, order]) % 360).tolist()
        elif layout.phase_shifts_deg:
            own = self._column("phase_deg")[self._owners(wanted, None)]
            phases = ((np.array(layout.phase_shifts_deg)[:, order] - own) % 360).tolist()
        return layout.replace(positions_m=commanded, phase_shifts_deg=phases, commanded=True)

    def actual_m(
        self,
        commanded_m: ArrayLike,
        *,
        antennas: ArrayLike | None = None,
        approach: ArrayLike | None = None,
    ) -> Floats:
        """Where antennas really stand, as x, y, z (M, 3). `approach` is as in a `Scan`."""
        commanded = numbers(commanded_m, "commanded_m")
        owners = self._owners(commanded, antennas)
        pivot, offset, scale, skew, tilt, play = (
            self._column(name)[owners]
            for name in ("pivot_m", "offset_m", "scale", "skew", "tilt", "backlash_m")
        )
        if approach is not None:
            commanded += play * (numbers(approach, "approach") < 0)
        along = commanded - pivot
        plane = commanded + scale * along + (skew * along)[:, ::-1]
        return np.asarray(offset + np.column_stack([(tilt * along).sum(1), plane]))

    def commanded_m(
        self, positions_m: ArrayLike, rig: Rig, *, antennas: ArrayLike | None = None
    ) -> Floats:
        """What to command so that antennas come as near to `positions_m` as their reach allows."""
        wanted = numbers(positions_m, "positions_m")
        owners = self._owners(wanted, antennas)
        self.check(rig, simulated=True)
        boxes = rig.boxes_m
        # Clipping must not hide a position that was never within reach.
        for row in np.flatnonzero(~within_reach(rig, wanted)[np.arange(len(wanted)), owners]):
            raise InputError(f"position {row + 1} is out of reach of antenna {owners[row] + 1}")
        commanded: Floats = wanted
        for _ in range(8):
            miss = self.actual_m(commanded, antennas=owners)[:, 1:] - wanted
            commanded = np.clip(commanded - miss, boxes[owners, 0::2], boxes[owners, 1::2])
        return commanded

    def phase_shifts_deg(self, commanded_m: ArrayLike, user: User, frequency_hz: float) -> Floats:
        """The phase to add to each antenna's signal for a beam to `user`, from 0 to 360: (M,)."""
        commanded = numbers(commanded_m, "commanded_m")
        travelled = steering_phases(user, self.actual_m(commanded), frequency_hz)
        own = np.angle(self.responses([frequency_hz])[self._owners(commanded, None), 0])
        return np.asarray(np.degrees(travelled - own) % 360)

    def responses(self, frequencies_hz: ArrayLike) -> Complexes:
        """What each antenna and its cable multiply a signal by: (antennas, F)."""
        offsets = numbers(frequencies_hz, "frequencies_hz") - (self.centre_hz or 0)
        turns = self._column("phase_deg")[:, None] / 360 - np.outer(self.cable_delays_s, offsets)
        gains = 10 ** (self._column("gain_db")[:, None] / 20)
        return np.asarray(gains * np.exp(2j * np.pi * turns))

    def _column(self, name: str) -> Floats:
        return np.array([getattr(antenna, name) for antenna in self.antennas])

    def _owners(self, positions: Floats, antennas: Any) -> Indices:
        count = len(self.antennas)
        if positions.shape[1:] != (2,):
            raise InputError(f"positions must have shape (M, 2), not {positions.shape}")
        if antennas is None and count not in (1, len(positions)):
            raise InputError(
                f"{len(positions)} positions for the calibration's {count} antennas; give one each"
            )
        owners = np.arange(len(positions)) % count if antennas is None else np.asarray(antennas)
        if owners.shape != (len(positions),) or not np.isin(owners, np.arange(count)).all():
            raise InputError(f"each position needs one of the calibration's {count} antennas")
        return owners.astype(np.intp)


def knows_cables(calibration: Calibration | None) -> bool:
    """Gauge readings alone say nothing of delays and phases."""
    return calibration is not None and calibration.centre_hz is not None


def warnings_of(calibration: Calibration | None) -> list[str]:
    """What was doubtful in a calibration is doubtful in all that uses it."""
    return [f"the calibration: {text}" for text in (calibration.warnings if calibration else ())]


def _aimed_deg(scenario: Scenario, positions: Floats) -> Floats:
    """The phase shifts (K, M) that would aim the scenario's own array at each user."""
    points, centre = in_space(positions), scenario.band.centre_hz
    travelled = np.array([steering_phases(user, points, centre) for user in scenario.users])
    return np.asarray(
        np.degrees(travelled) + 360 * centre * np.array(scenario.array.cable_delays_s or 0)
    )
