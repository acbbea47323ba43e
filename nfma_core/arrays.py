"""An array's section of a scenario: where its antennas may go, and what they are."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from nfma_core.coupling import MAX_COUPLED_ANTENNAS, Coupling, Dipoles, check_reach, could_touch
from nfma_core.documents import FROM_ARRAY, Count, Metres, Number, Section
from nfma_core.elements import Element, Turn
from nfma_core.rooms.paths import MAX_DELAY_S

MAX_ANTENNAS = 100_000
MIN_SPACING_M = 1e-6


def _ordered(box: tuple[float, ...]) -> tuple[float, ...]:
    if len(box) != 4 or box[0] > box[1] or box[2] > box[3]:
        raise ValueError(f"{list(box)[:5]} must be [y_min, y_max, z_min, z_max], in that order")
    return box


Box = Annotated[tuple[Metres, ...], AfterValidator(_ordered)]
Delay = Annotated[Number, Field(ge=-MAX_DELAY_S, le=MAX_DELAY_S)]


class Array(Section):
    """Where the antennas may go in the y-z plane: one square, or a box for each antenna.

    Attributes:
        antennas: The number of antennas in the square, M.
        side_m: The side of that square, which is centred on the origin, in metres.
        boxes_m: In place of those two: y_min, y_max, z_min, z_max in metres, shape (M, 4). A rail
            is a box of no height.
        min_spacing_m: The least distance between two antennas, in metres.
        cable_delays_s: Each antenna's own delay in seconds, shape (M,).
        element: The antennas' pattern. By default, they are isotropic.
        turn: How far the whole array can turn.
        position_error_m: The standard deviation in metres by which each antenna misses its y and
            its z. The objective is then the mean over such errors.
        dipoles: The antennas are these dipoles, with their pattern and their coupling.
        coupling: For any other element: how two of them were measured to couple.

    Example:
        >>> import nfma_torch as nt
        >>> nt.Array(antennas=4, side_m=0.2, min_spacing_m=0.005).reach_m[0].tolist()
        [-0.1, 0.1, -0.1, 0.1]
    """

    NEWER_KEYS: ClassVar[Mapping[str, int]] = {
        "element": 2,
        "turn": 2,
        "position_error_m": 3,
        "dipoles": 3,
        "coupling": 3,
    }

    antennas: Count | None = Field(default=None, ge=1, le=MAX_ANTENNAS)
    side_m: Annotated[Metres, Field(gt=0)] | None = None
    boxes_m: (
        Annotated[tuple[Box, ...], Field(min_length=1, max_length=MAX_ANTENNAS), FROM_ARRAY] | None
    ) = None
    min_spacing_m: Annotated[Metres, Field(ge=MIN_SPACING_M)]
    cable_delays_s: Annotated[tuple[Delay, ...], FROM_ARRAY] | None = None
    element: Element | None = None
    turn: Turn | None = None
    position_error_m: Annotated[Metres, Field(ge=0)] | None = None
    dipoles: Dipoles | None = None
    coupling: Coupling | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        square = (self.antennas, self.side_m)
        if square != (None, None) if self.boxes_m else None in square:
            raise ValueError("give either antennas and side_m, or boxes_m")
        if self.cable_delays_s is not None and len(self.cable_delays_s) != self.count:
            raise ValueError(
                f"cable_delays_s has {len(self.cable_delays_s)} entries for {self.count} "
                "antennas; give one for each"
            )
        for box, count in [(hull_of(self), self.count), *Counter(self.boxes_m or ()).items()]:
            room = most_that_fit(box, self.min_spacing_m)
            if count > room:
                raise ValueError(
                    f"{count} antennas do not fit in {box[1] - box[0]:g} x {box[3] - box[2]:g} m "
                    f"at min_spacing_m = {self.min_spacing_m:g} (at most {room} can); "
                    "use fewer antennas, a smaller spacing or more room"
                )
        return self

    @model_validator(mode="after")
    def _check_coupling(self) -> Self:
        if not (self.dipoles or self.coupling):
            return self
        if self.dipoles and (self.element or self.coupling):
            other = "element" if self.element else "coupling"
            raise ValueError(
                f"dipoles have their own pattern and coupling; remove them, or {other}"
            )
        if self.count > MAX_COUPLED_ANTENNAS:
            raise ValueError(f"coupling is modelled for at most {MAX_COUPLED_ANTENNAS} antennas")
        if self.coupling:
            check_reach(self.coupling, self.reach_m, self.min_spacing_m)
        if self.dipoles and could_touch(self.dipoles, self.reach_m, self.min_spacing_m):
            least = math.hypot(self.dipoles.length_m, 2 * self.dipoles.radius_m)
            raise ValueError(
                f"two dipoles could touch; make min_spacing_m more than {least:.6g}, or give "
                "boxes that keep them apart"
            )
        return self

    @property
    def count(self) -> int:
        """The number of antennas, M."""
        return len(self.boxes_m) if self.boxes_m else self.antennas or 0

    @property
    def reach_m(self) -> NDArray[np.float64]:
        """Each antenna's box as y_min, y_max, z_min, z_max, shape (M, 4), in either form."""
        if self.side_m is None:
            return np.array(self.boxes_m, dtype=np.float64)
        return np.tile(np.array([-0.5, 0.5, -0.5, 0.5]) * self.side_m, (self.count, 1))


def hull_of(array: Array) -> tuple[float, float, float, float]:
    """The smallest box that holds every antenna's reach."""
    reach = array.reach_m
    return reach[:, 0].min(), reach[:, 1].max(), reach[:, 2].min(), reach[:, 3].max()


def most_that_fit(box: Sequence[float], spacing: float) -> int:
    """No more points than this fit in a box `spacing` apart (Oler's inequality)."""
    width, height = (box[1] - box[0]) / spacing, (box[3] - box[2]) / spacing
    return math.floor(2 / math.sqrt(3) * width * height + width + height + 1 + 1e-6)
