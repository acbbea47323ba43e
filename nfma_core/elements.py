"""What every antenna of an array shares: its pattern, and how far the whole array can turn."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from nfma_core.documents import FROM_ARRAY, Number, Section
from nfma_core.errors import InputError
from nfma_core.tables import read_table
from nfma_core.text import FilePath
from nfma_core.units import DEGREES

MAX_PATTERN_VALUES = 300_000  # the whole sphere in steps of half a degree
# No antenna has more, so a larger gain is no figure in dB.
_MOST_GAIN_DB = 60
# Tools mark a null by such figures as -999 dB.
_NULL_DB = -300.0
_DECIBELS = {"db": 1.0, "dbi": 1.0}

_Angles = Annotated[
    tuple[Number, ...], Field(min_length=2, max_length=MAX_PATTERN_VALUES), FROM_ARRAY
]
_Gain = Annotated[Number, Field(ge=_NULL_DB, le=_MOST_GAIN_DB)]


class Element(Section):
    """An antenna's field against direction, in the array's own axes.

    Give either a table, or an exponent q for the angle psi off the array's normal::

        field = cos(psi)^q in front of the array, and 0 behind it

    Attributes:
        cosine_exponent: q, from 0 to 1000.
        azimuth_deg: The table's rising azimuths in degrees, shape (A,).
        elevation_deg: Its rising elevations in degrees from +z, shape (E,).
        gain_db: Its gains in dB, shape (A, E). The field is interpolated between them, and is 0
            outside.

    Example:
        >>> import nfma_torch as nt
        >>> paper = nt.Scenario.published()
        >>> paper.array.replace(element=nt.Element(cosine_exponent=2)).element.cosine_exponent
        2.0
    """

    cosine_exponent: Number | None = Field(default=None, ge=0, le=1000)
    azimuth_deg: _Angles | None = None
    elevation_deg: _Angles | None = None
    gain_db: Annotated[tuple[tuple[_Gain, ...], ...], FROM_ARRAY] | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        azimuths, elevations, gains = self.azimuth_deg, self.elevation_deg, self.gain_db
        given = [part is not None for part in (azimuths, elevations, gains)]
        if any(given) if self.cosine_exponent is not None else not all(given):
            raise ValueError(
                "give cosine_exponent, or a CSV file, or azimuth_deg, elevation_deg and gain_db"
            )
        if not (azimuths and elevations and gains is not None):
            return self
        for name, angles, low in (
            ("azimuth_deg", azimuths, -180),
            ("elevation_deg", elevations, 0),
        ):
            if (np.diff(angles) <= 0).any() or not low <= angles[0] < angles[-1] <= 180:
                raise ValueError(f"{name} must rise, within {low} to 180")
        if len(azimuths) * len(elevations) > MAX_PATTERN_VALUES:
            raise ValueError(f"the table is past the limit of {MAX_PATTERN_VALUES:,} gains")
        if len(gains) != len(azimuths) or {len(row) for row in gains} != {len(elevations)}:
            raise ValueError(f"gain_db needs {len(azimuths)} rows of {len(elevations)} entries")
        if not (azimuths[0] < 0 < azimuths[-1] and elevations[0] < 90 < elevations[-1]):
            raise ValueError(
                "the table must surround the array's normal, at azimuth 0 and elevation 90; "
                "turn a pattern whose main axis is z so that it faces +x"
            )
        return self

    @classmethod
    def from_csv(cls, path: FilePath) -> Self:
        """Read a measured or simulated pattern.

        Args:
            path: A table with a row of `azimuth_deg`, `elevation_deg` and `gain_db` for each
                point of a grid. If any elevation is negative, they count from the horizon, as
                most ranges write them.

        Returns:
            The pattern as a table.
        """
        table = read_table(path, ["azimuth", "elevation", "gain"])
        azimuths, elevations = (table.numbers(name, DEGREES) for name in ("azimuth", "elevation"))
        gains = table.numbers("gain", _DECIBELS).clip(_NULL_DB)
        if elevations.min() < 0:
            elevations = 90 - elevations
        if np.ptp(azimuths) > 360 + 1e-6:
            raise InputError(f"{path}: the azimuths span more than 360 degrees; check their unit")
        # A seam at 0 and 360, or at -180 and 180, is given twice.
        seams = np.ptp(azimuths) > 360 - 1e-6 and azimuths == azimuths.max()
        kept = np.broadcast_to(np.logical_not(seams), gains.shape)
        (azimuths, row), (elevations, column) = (
            np.unique(angles[kept].round(6), return_inverse=True)
            for angles in ((azimuths + 180) % 360 - 180, elevations)
        )
        cells = row * len(elevations) + column
        if not len(cells) == len(set(cells.tolist())) == len(azimuths) * len(elevations):
            raise InputError(
                f"{path}: {len(cells)} rows do not fill a grid of {len(azimuths)} azimuths by "
                f"{len(elevations)} elevations once; give every pair, at one frequency"
            )
        grid = gains[kept][cells.argsort()].reshape(len(azimuths), len(elevations))
        if len(azimuths) > 1 and 360 - np.ptp(azimuths) <= 1.01 * np.diff(azimuths).max():
            # The whole circle is closed behind the array.
            behind = [np.interp(180, azimuths, gain, period=360) for gain in grid.T]
            inner = azimuths > -180
            azimuths = np.concatenate([[-180], azimuths[inner], [180]])
            grid = np.vstack([behind, grid[inner], behind])
        return cls._checked(
            {"azimuth_deg": azimuths, "elevation_deg": elevations, "gain_db": grid}, path
        )


def _range(ends: tuple[float, ...]) -> tuple[float, ...]:
    if len(ends) != 2 or not -180 <= ends[0] <= ends[1] <= 180:
        raise ValueError(f"{list(ends)[:3]} must be [lowest, highest], within -180 to 180 degrees")
    return ends


_Range = Annotated[tuple[Number, ...], AfterValidator(_range), FROM_ARRAY]


class Turn(Section):
    """How far the whole array can turn about its origin.

    Attributes:
        pan_deg: `[lowest, highest]` in degrees; pan turns the normal towards +y.
        tilt_deg: `[lowest, highest]` in degrees; tilt lifts the normal towards +z.
        roll_deg: `[lowest, highest]` in degrees; roll turns the y axis towards z.

    Example:
        >>> import nfma_torch as nt
        >>> nt.Scenario.published().array.replace(turn=nt.Turn(pan_deg=(-30, 30))).turn.tilt_deg
        (0.0, 0.0)
    """

    pan_deg: _Range = (0.0, 0.0)
    tilt_deg: _Range = (0.0, 0.0)
    roll_deg: _Range = (0.0, 0.0)
