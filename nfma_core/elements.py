"""What every antenna of an array shares: its pattern, and how far the whole array can turn."""

import numbers
import warnings
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from nfma_core.documents import FROM_ARRAY, Number, Section
from nfma_core.errors import InputError, NfmaWarning, naming
from nfma_core.patterns.grids import AXES, MAX_PATTERN_VALUES, NULL_DB, gain_table
from nfma_core.patterns.reading import read_samples
from nfma_core.text import FilePath

# No antenna has more, so a larger gain is no figure in dB.
_MOST_GAIN_DB = 60

_Angles = Annotated[
    tuple[Number, ...], Field(min_length=2, max_length=MAX_PATTERN_VALUES), FROM_ARRAY
]
_Gain = Annotated[Number, Field(ge=NULL_DB, le=_MOST_GAIN_DB)]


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
                'for a file whose antenna faces another axis, give it, such as boresight = "+z"'
            )
        return self

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        *,
        boresight: str = "+x",
        up: str | None = None,
        frequency_hz: float | None = None,
    ) -> Self:
        """Read a measured or simulated pattern.

        Whatever may make the result wrong is an `NfmaWarning`.

        The format is told from the content. It reads CST's ASCII export and `.ffs`, HFSS's CSV
        reports and `.ffd`, FEKO's `.ffe` and `.out`, NEC-2's listing, and a chamber's table or
        matrix. A table needs every point of a grid over both angles, up to 300,000.

        - `theta` counts from +z, in degrees unless its title says `rad`. `elevation` does too, but
          if any is negative, all count from the horizon. So call a theta from -90 to 90 `theta`.
        - The first of realised gain, gain and directivity is taken, as the total or the sum of two
          polarisations. A field, a power or S21 is scaled to directivity, which leaves losses out.
        - A level is in dB if its title says so or a value is negative. It is linear if its title
          has `linear`, `abs`, `mag`, volts or watts, or is HFSS's. Any other is refused as
          ambiguous.

        Args:
            path: A far field as CST, HFSS, FEKO or NEC exports it, or a table with a row of
                `azimuth_deg`, `elevation_deg` and `gain_db` for each point of a grid. If any
                elevation is negative, they count from the horizon, as most ranges write them.
            boresight: The file's axis that becomes the array's normal, such as "+z" or "-y".
            up: The file's axis that becomes the array's z axis. By default "+z", or "+y" if the
                boresight is along z.
            frequency_hz: Of several frequencies, the one nearest to this is taken, in Hz.

        Returns:
            The pattern as a table.
        """
        boresight = _axis("boresight", boresight)
        up = _axis("up", ("+y" if "z" in boresight else "+z") if up is None else up)
        if up[1] == boresight[1]:
            raise InputError(f"up ({up}) must be at a right angle to boresight ({boresight})")
        if frequency_hz is not None and not (
            isinstance(frequency_hz, numbers.Real) and 0 < frequency_hz < np.inf
        ):
            raise InputError(f"frequency_hz must be a positive number, not {frequency_hz!r}")
        notes: list[str] = []
        samples = read_samples(path, frequency_hz, notes)
        with naming(path):
            table = gain_table(samples, boresight, up, notes)
        keys = "azimuth_deg", "elevation_deg", "gain_db"
        element = cls._checked(dict(zip(keys, table, strict=True)), path)
        for note in notes:
            warnings.warn(f"{path}: {note}", NfmaWarning, stacklevel=2)
        return element


def _axis(option: str, name: object) -> str:
    """The axis with its sign, which may be left out."""
    for axis in AXES:
        if isinstance(name, str) and name.lower() in (axis, axis.lstrip("+")):
            return axis
    raise InputError(f"{option} must be one of {', '.join(AXES)}, not {name!r}")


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
