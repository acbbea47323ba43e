"""The calibration file, and how moves and weights apply it."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from nfma_calibration.arguments import numbers
from nfma_calibration.waves import Complexes, Floats, Indices, in_space, steering_phases
from nfma_core.arrays import Delay
from nfma_core.documents import FROM_ARRAY, Document, Number, Section
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import Hertz, Metres, Scenario, User
from nfma_hardware import Rig, assign_antennas, within_reach

# A larger error is a slip in the rig file or in a unit, and no move should follow it.
_Offset = Annotated[Number, Field(ge=-0.05, le=0.05)]
_Slope = Annotated[Number, Field(ge=-0.1, le=0.1)]
_Play = Annotated[Number, Field(ge=0, le=0.01)]


class AntennaCalibration(Section):
    """The errors of one antenna and its stage. Pairs are for the y axis, then the z axis.

    At a commanded `pivot_m + [dy, dz]`, the antenna is off by::

        x: offset_m[0] + tilt[0] dy  + tilt[1] dz
        y: offset_m[1] + scale[0] dy + skew[1] dz
        z: offset_m[2] + skew[0] dy  + scale[1] dz

    Attributes:
        delay_s: Its cable's delay less the first antenna's, in seconds.
        phase_deg: Its phase less the first antenna's at the band's centre, in degrees.
        gain_db: Its gain over the first antenna's, in dB.
        pivot_m: The `[y, z]` in metres at which only the offset remains.
        offset_m: Its mounting error along x, y and z, in metres.
        scale: Each axis's error of length, as a fraction.
        skew: How far each axis runs towards the other, in radians.
        tilt: How far each axis runs out of the plane, in radians.
        backlash_m: How far each axis stops short after a move towards -y or -z, in metres.
        std: The standard uncertainty of each fitted value, in that value's unit.

    Example:
        >>> import nfma_calibration as rf
        >>> rf.AntennaCalibration(delay_s=20e-12, offset_m=(0, 1e-4, 0)).scale
        (0.0, 0.0)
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
    """What is known of one rig's errors. `calibrate` makes one.

    Its methods take positions with row i on antenna i, unless `antennas` says otherwise. On a
    virtual array, every row is its one antenna.

    Attributes:
        rig_name: The rig's name, for messages.
        rig_fingerprint: The `Rig.fingerprint` that it holds for.
        simulated: Whether it comes from simulated scans.
        centre_hz: The frequency at which the phases hold; None with gauge readings alone.
        delay_range_s: The delays are unambiguous if no two differ by more, in seconds.
        residuals: What the fit left, RMS, with the unit in each name.
        unresolved: What the data could not separate, and so stays nominal.
        warnings: Why it may be wrong.
        antennas: The errors of each antenna.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> errors = rf.AntennaCalibration(offset_m=(0, 1e-3, 0), backlash_m=(1e-4, 0))
        >>> calibration = rf.Calibration(
        ...     rig_name=rig.name, rig_fingerprint=rig.fingerprint, antennas=[errors]
        ... )
        >>> calibration.save("calibration.toml")
        >>> rf.Calibration.load("calibration.toml").actual_m([[0.0, 0.0]]).tolist()
        [[0.0, 0.001, 0.0]]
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
        """Each antenna's delay in seconds, for `array.cable_delays_s` of a scenario."""
        return tuple(antenna.delay_s for antenna in self.antennas)

    def check(self, rig: Rig, *, simulated: bool = False) -> None:
        """Refuse another rig, and a simulated calibration on a real rig.

        Args:
            rig: The rig that it is to be applied to.
            simulated: Whether that rig is simulated.

        Raises:
            InputError: The calibration does not hold for it.
        """
        if (rig.fingerprint, len(rig.antennas)) != (self.rig_fingerprint, len(self.antennas)):
            raise InputError(
                f"the calibration is for the rig {self.rig_name!r} as it was then; the origins, "
                f"travel or steps of {rig.name!r} differ, so calibrate this rig"
            )
        if self.simulated and not simulated:
            raise InputError("the calibration comes from a simulation; calibrate the real rig")

    def correct_rig(self, rig: Rig) -> Rig:
        """The rig with the measured backlash, which its moves then take up.

        Args:
            rig: The rig that was calibrated.

        Returns:
            The rig to connect to.

        Example:
            >>> import nfma_calibration as rf
            >>> import nfma_hardware as hw
            >>> rig = hw.example_rig("xy-stage")
            >>> errors = rf.AntennaCalibration(offset_m=(0, 1e-3, 0), backlash_m=(1e-4, 0))
            >>> calibration = rf.Calibration(
            ...     rig_name=rig.name, rig_fingerprint=rig.fingerprint, antennas=[errors]
            ... )
            >>> calibration.correct_rig(rig).backlash_m[0, 0].item()
            0.0001
        """
        self.check(rig, simulated=True)
        data, measured = rig.to_dict(), self._column("backlash_m")
        for at, axis in rig.motors():
            if measured[at] > max(rig.step_m[at], rig.backlash_m[at]):
                play = float(measured[at]) * 1e3
                changes = {"backlash_mm": play, "margin_mm": max(axis.margin_mm, 2 * play)}
                data["antennas"][at[0]]["yz"[at[1]]] |= changes
        return Rig.from_dict(data)

    def correct_layout(self, layout: Layout, rig: Rig) -> Layout:
        """The positions to command for a layout, and the phase shifts to set there.

        Phases that were set for a room or a turn keep their offsets from those aimed at the user.

        Args:
            layout: The true positions that are wanted.
            rig: The rig that was calibrated.

        Returns:
            A layout with row i for antenna i. One that was measured on the rig, or corrected
            before, is returned as it is.

        Example:
            >>> import nfma_calibration as rf
            >>> import nfma_hardware as hw
            >>> rig = hw.example_rig("xy-stage")
            >>> errors = rf.AntennaCalibration(offset_m=(0, 1e-3, 0), backlash_m=(1e-4, 0))
            >>> calibration = rf.Calibration(
            ...     rig_name=rig.name, rig_fingerprint=rig.fingerprint, antennas=[errors]
            ... )
            >>> calibration.correct_layout(rf.Layout(positions_m=[[0, 0]]), rig).positions_m
            ((-0.001, 0.0),)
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
        """Where antennas really stand, by the equations of `AntennaCalibration`.

        Args:
            commanded_m: The commanded `[y, z]` in metres, shape (M, 2).
            antennas: Each row's antenna from 0, shape (M,).
            approach: The sign of each axis's last move, shape (M, 2). By default, backlash has
                been taken up.

        Returns:
            x, y and z in metres, shape (M, 3).
        """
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
        """What to command so that antennas come as near to true positions as their reach allows.

        Args:
            positions_m: The wanted `[y, z]` in metres, shape (M, 2).
            rig: The rig that was calibrated.
            antennas: Each row's antenna from 0, shape (M,).

        Returns:
            The `[y, z]` to command in metres, shape (M, 2).
        """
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
        """The phase to add to each antenna's signal for a beam to a user.

        With r the distance to the user from where the antenna really is, r0 that from the origin,
        and g the antenna's entry of `responses`::

            shift = 2 pi f (r - r0) / c - arg g(f)

        Args:
            commanded_m: The commanded `[y, z]` in metres, shape (M, 2).
            user: Where to aim.
            frequency_hz: The frequency f at which the beam is exact, in Hz.

        Returns:
            Degrees from 0 to 360, shape (M,).
        """
        commanded = numbers(commanded_m, "commanded_m")
        travelled = steering_phases(user, self.actual_m(commanded), frequency_hz)
        own = np.angle(self.responses([frequency_hz])[self._owners(commanded, None), 0])
        return np.asarray(np.degrees(travelled - own) % 360)

    def responses(self, frequencies_hz: ArrayLike) -> Complexes:
        """What each antenna and its cable multiply a signal by::

            g(f) = 10^(gain_db / 20) exp(j phase - j 2 pi (f - centre_hz) delay_s)

        Args:
            frequencies_hz: The frequencies f in Hz, shape (F,).

        Returns:
            Complex factors, shape (antennas, F).
        """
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
    """A calibration's warnings, which hold for every result that uses it."""
    return [f"the calibration: {text}" for text in (calibration.warnings if calibration else ())]


def _aimed_deg(scenario: Scenario, positions: Floats) -> Floats:
    """The phase shifts (K, M) that would aim the scenario's own array at each user."""
    points, centre = in_space(positions), scenario.band.centre_hz
    travelled = np.array([steering_phases(user, points, centre) for user in scenario.users])
    return np.asarray(
        np.degrees(travelled) + 360 * centre * np.array(scenario.array.cable_delays_s or 0)
    )
