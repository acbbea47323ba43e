"""How an array's antennas couple: as thin dipoles, or as a pair of them was measured to."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from nfma_core.documents import FROM_ARRAY, Metres, Number, Section
from nfma_core.errors import InputError
from nfma_core.rooms.paths import Complexes, Floats
from nfma_core.tables import Table, read_table
from nfma_core.text import FilePath
from nfma_core.touchstone import read_matrices
from nfma_core.units import ANGLE, FREQUENCY, LENGTH

MAX_COUPLED_ANTENNAS = 256  # each layout inverts a matrix of this size on each subcarrier
MAX_OFFSETS, MAX_FREQUENCIES = 1000, 33
# In wavelengths. Nearer to a whole one, the current is no sinusoid, and the model's feed has none.
LONGEST_DIPOLE = 0.75
_THINNESS = 20  # length over radius, at least
_FEWEST_OFFSETS = 4
_MOST_DIRECTION_GAP_DEG = 23  # to the nearest measured one, so that steps of 45 degrees will do
_SAME_M, _SAME_HZ = 1e-6, 1e-5  # the second is a fraction, as instruments round

_Part = Annotated[Number, Field(ge=-1, le=1)]
_Rows = Annotated[tuple[tuple[_Part, ...], ...], FROM_ARRAY]


class Dipoles(Section):
    """The antennas are thin dipoles along z, each fed from 50 ohms, and they couple.

    With Z their impedances by the induced EMF of sinusoidal currents, and Zs that of one dipole
    in free space::

        response = lone response x (Z + 50 I)^-1 x (Zs + 50)

    The lone response has a dipole's pattern at the band's centre, which is 1 at broadside in
    free space.

    Attributes:
        length_m: From tip to tip, in metres; at most 0.75 wavelengths.
        radius_m: Of the wire, in metres.
        ground_m: The distance of a conducting plane behind the array, in metres.

    Example:
        >>> import nfma_torch as nt
        >>> dipoles = nt.Dipoles(length_m=0.04, radius_m=1e-4)
        >>> nt.Array(antennas=4, side_m=0.3, min_spacing_m=0.043, dipoles=dipoles).count
        4
    """

    length_m: Annotated[Metres, Field(ge=1e-6)]
    radius_m: Annotated[Metres, Field(ge=1e-9)]
    ground_m: Annotated[Metres, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.length_m < _THINNESS * self.radius_m:
            raise ValueError(
                f"the model is for thin dipoles, whose radius_m is at most 1/{_THINNESS} of "
                "length_m; for others, give array.coupling"
            )
        if self.ground_m and self.ground_m <= self.radius_m:
            raise ValueError("the dipoles touch the ground plane; ground_m must exceed radius_m")
        return self


def could_touch(dipoles: Dipoles, boxes_m: Floats, spacing_m: float) -> bool:
    """Whether two could, somewhere in their boxes (M, 4) and at least so far apart."""
    low, high = _offsets_between(boxes_m)
    reach = np.array([2 * dipoles.radius_m, dipoles.length_m])
    # The offsets that a pair can have, and at which it touches, make a rectangle.
    low, high = np.maximum(low, -reach), np.minimum(high, reach)
    furthest = np.hypot(*np.maximum(-low, high).T)
    return bool(((low <= high).all(-1) & (furthest >= spacing_m)).any())


class Coupling(Section):
    """The S-parameters of two of the antennas, against the offset between them.

    The reference planes must lie at the antennas' own ports. With z(d) = S21 / (1 - S11) at the
    offset d, and Z_mn = z(d_mn) between each two antennas::

        response = lone response x (I + Z)^-1

    If all offsets lie in one quadrant, the antennas are taken to be mirror symmetric.

    Attributes:
        offsets_m: `[y, z]` of the second antenna from the first, in metres, shape (N, 2).
        frequencies_hz: Rising, and covering the band, shape (F,).
        s11_re: The real part of S11, shape (N, F).
        s11_im: Its imaginary part.
        s21_re: The real part of S21, shape (N, F).
        s21_im: Its imaginary part.
    """

    offsets_m: Annotated[
        tuple[tuple[Metres, Metres], ...],
        Field(min_length=_FEWEST_OFFSETS, max_length=MAX_OFFSETS),
        FROM_ARRAY,
    ]
    frequencies_hz: Annotated[
        tuple[Annotated[Number, Field(gt=0)], ...],
        Field(min_length=1, max_length=MAX_FREQUENCIES),
        FROM_ARRAY,
    ]
    s11_re: _Rows
    s11_im: _Rows
    s21_re: _Rows
    s21_im: _Rows

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        rows, columns = len(self.offsets_m), len(self.frequencies_hz)
        for name in ("s11_re", "s11_im", "s21_re", "s21_im"):
            if [len(row) for row in getattr(self, name)] != [columns] * rows:
                raise ValueError(f"{name} needs {rows} rows of {columns} entries")
        if (np.diff(self.frequencies_hz) <= 0).any():
            raise ValueError("frequencies_hz must rise")
        if np.hypot(*np.transpose(self.offsets_m)).min() < _SAME_M:
            raise ValueError("an offset is 0; give where the second antenna stands from the first")
        s11, s21 = s_parameters(self)
        if (np.abs(s11) ** 2 + np.abs(s21) ** 2 >= 1).any():
            raise ValueError(
                "S11 and S21 return all the power, or more; check their units and the calibration"
            )
        return self

    @classmethod
    def from_csv(cls, path: FilePath, *, band_hz: tuple[float, float] | None = None) -> Self:
        """Read a table of measurements.

        Args:
            path: A CSV file with the offset as `y_mm` and `z_mm`. Either a column `file` names a
                two-port Touchstone file for each, or there is a row for each `frequency_hz`, with
                `s11_re`, `s11_im`, `s21_re` and `s21_im`, or with `s11_db`, `s11_deg` and so on.
            band_hz: The lowest and highest frequency that is needed, in Hz. At most 33
                frequencies are kept, spread over this band.

        Returns:
            The table.
        """
        table = read_table(path, ["y", "z"])
        offsets = np.column_stack([table.numbers("y", LENGTH), table.numbers("z", LENGTH)])
        if table.has("file"):
            frequencies, values = _from_files(table)
        else:
            offsets, frequencies, values = _from_rows(table, offsets)
        kept = _covering(frequencies, band_hz)
        s11, s21 = values[:, :, kept]
        parts = {"s11_re": s11.real, "s11_im": s11.imag, "s21_re": s21.real, "s21_im": s21.imag}
        return cls._checked(
            {"offsets_m": offsets, "frequencies_hz": frequencies[kept]} | parts, path
        )


def s_parameters(table: Coupling) -> tuple[Complexes, Complexes]:
    """S11 and S21, each (N, F)."""
    s11 = np.array(table.s11_re) + 1j * np.array(table.s11_im)
    return s11, np.array(table.s21_re) + 1j * np.array(table.s21_im)


def is_one_quadrant(table: Coupling) -> bool:
    """An offset and its opposite are the same pair."""
    products = np.prod(table.offsets_m, -1)
    return bool((products >= -(_SAME_M**2)).all() or (products <= _SAME_M**2).all())


def check_reach(table: Coupling, boxes_m: Floats, spacing_m: float) -> None:
    """Refuse antennas that could come nearer, or lie in other directions, than were measured."""
    if len(boxes_m) < 2:
        return
    low, high = _offsets_between(boxes_m)
    nearest = max(spacing_m, np.hypot(*np.maximum(np.maximum(low, -high), 0).T).min())
    y, z = np.transpose(table.offsets_m)
    # Twice the rounding of a millimetre with three decimals.
    if nearest < (measured := np.hypot(y, z).min()) - 2 * _SAME_M:
        raise ValueError(
            f"coupling was measured from {measured:g} m apart, but the antennas can come as near "
            f"as {nearest:g} m; raise min_spacing_m, or measure nearer"
        )
    angles = np.degrees(np.arctan2(z, y))
    angles = np.concatenate([angles, -angles]) if is_one_quadrant(table) else angles
    has_width, has_height = np.maximum(-low, high).max(0) > _SAME_M
    needed = np.arange(180) if has_width and has_height else np.array([90 * has_height])
    gaps = np.abs((needed[:, None] - angles + 90) % 180 - 90).min(-1)
    if gaps.max() > _MOST_DIRECTION_GAP_DEG:
        raise ValueError(
            f"coupling has no offset near {needed[gaps.argmax()]} degrees from the y axis; "
            "measure at least every 45 degrees"
        )


def check_band(table: Coupling, start_hz: float, stop_hz: float) -> None:
    low, high = table.frequencies_hz[0], table.frequencies_hz[-1]
    if start_hz < low * (1 - _SAME_HZ) or stop_hz > high * (1 + _SAME_HZ):
        raise ValueError(
            f"array.coupling was measured from {low:g} to {high:g} Hz; keep the band within that"
        )


def _offsets_between(boxes_m: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest `[y, z]` offset of each pair of antennas."""
    first, second = (boxes_m[rows] for rows in np.triu_indices(len(boxes_m), 1))
    return first[:, ::2] - second[:, 1::2], first[:, 1::2] - second[:, ::2]


def _from_files(table: Table) -> tuple[Floats, Complexes]:
    """The frequencies (F,), and S11 and S21 (2, N, F), each as the mean of both ways."""
    if len(table) > MAX_OFFSETS:
        raise InputError(f"{table.path}: has more than the limit of {MAX_OFFSETS} offsets")
    paths = [Path(table.path).parent / name.replace("\\", "/") for name in table.texts("file")]
    files = list(map(read_matrices, paths))
    frequencies = files[0][0]
    for path, (own, matrices) in zip(paths, files, strict=True):
        if matrices.shape[1] != 2:
            raise InputError(f"{path}: has {matrices.shape[1]} ports; a pair has two")
        if own.shape != frequencies.shape or not np.allclose(own, frequencies, _SAME_HZ):
            raise InputError(f"{path}: has other frequencies than {paths[0]}; use one sweep")
    both = np.array([matrices for _, matrices in files]).transpose(2, 3, 0, 1)
    forward, reverse = both[:, 0], both[::-1, 1]
    # An analyser that measures one way only fills the other with zeros.
    return frequencies, np.where(reverse.all(), (forward + reverse) / 2, forward)


def _from_rows(table: Table, offsets: Floats) -> tuple[Floats, Floats, Complexes]:
    frequencies, column = np.unique(table.numbers("frequency", FREQUENCY), return_inverse=True)
    offsets, row = np.unique(offsets.round(9), axis=0, return_inverse=True)
    cells = row.ravel() * len(frequencies) + column
    if len(np.unique(cells)) != len(cells) or len(cells) != len(offsets) * len(frequencies):
        raise InputError(
            f"{table.path}: has {len(cells)} rows for {len(offsets)} offsets and "
            f"{len(frequencies)} frequencies; give each offset each frequency once"
        )
    values = np.array([_complex_column(table, name) for name in ("s11", "s21")])
    return offsets, frequencies, values[:, cells.argsort()].reshape(2, len(offsets), -1)


def _complex_column(table: Table, name: str) -> Complexes:
    if table.has(f"{name}_db"):
        logs = table.numbers(f"{name}_db") * np.log(10) / 20 + 1j * table.numbers(name, ANGLE)
        return np.asarray(np.exp(logs))
    return table.numbers(f"{name}_re") + 1j * table.numbers(f"{name}_im")


def _covering(frequencies: Floats, band_hz: tuple[float, float] | None) -> list[int]:
    """The indices of at most `MAX_FREQUENCIES`, from just below the band to just above it."""
    low, high = band_hz or (0, np.inf)
    first = max(int(np.searchsorted(frequencies, low, "right")) - 1, 0)
    last = min(int(np.searchsorted(frequencies, high)), len(frequencies) - 1)
    return sorted(set(np.linspace(first, last, MAX_FREQUENCIES).round().astype(int).tolist()))
