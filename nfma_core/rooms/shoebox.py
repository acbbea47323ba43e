"""A rectangular room, whose paths come from the user's mirror images in the walls."""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from nfma_core.documents import FROM_ARRAY, Count, Metres, Number, Section
from nfma_core.rooms.fresnel import complex_permittivity, reflected_field
from nfma_core.rooms.paths import MAX_PATHS, Floats, Row, array_axes, path_rows
from nfma_core.units import LIGHT_SPEED

# In the largest room, the longest path then stays within the limit of a path's delay.
MAX_BOUNCES = 20
# Angles and distances are typed with few digits, so a point on a wall may seem just outside.
_SLACK_M = 1e-4


def _three(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) != 3:
        raise ValueError(f"has {len(values)} entries; give [x, y, z]")
    return values


def _reflections(value: Any) -> Any:
    is_list = isinstance(value, list | tuple)
    factors = value if is_list else [value]
    if len(factors) != (6 if is_list else 1):
        raise ValueError("give one number, or six: [x = 0, far x, y = 0, far y, floor, ceiling]")
    for factor in factors:
        is_number = isinstance(factor, numbers.Real) and not isinstance(factor, bool)
        if not (is_number and -1 <= factor <= 1):
            raise ValueError(
                f"{factor!r:.40} is not a factor on the field, from -1 to 1; "
                "for a loss of 6 dB and a change of sign, write -0.5"
            )
    return value


_Point = Annotated[tuple[Metres, ...], AfterValidator(_three), FROM_ARRAY]
_Turn = Annotated[Number, Field(ge=-360, le=360)]


class Room(Section):
    """A rectangular room, whose paths come from each user's mirror images in the walls.

    An image at the distance d, behind walls with the reflection factors G_i, has the amplitude::

        (reference_m / d) x product of G_i

    Attributes:
        size_m: The room spans from (0, 0, 0) to this `[x, y, z]` in metres, with z up.
        origin_m: Where the array's origin stands in it, as `[x, y, z]` in metres.
        pan_deg: Turns the array's normal from +x towards +y, in degrees.
        tilt_deg: Lifts the normal towards +z, in degrees.
        roll_deg: Turns the array's y axis towards its z axis, in degrees.
        reflection: The factor on the field at a bounce, from -1 to 1: one number, or six for the
            walls at x = 0, far x, y = 0 and far y, the floor and the ceiling.
        permittivity: In place of `reflection`: the walls' relative permittivity, for Fresnel's
            equations.
        conductivity_s_per_m: The walls' conductivity in S/m, with `permittivity`.
        bounces: The most reflections on one path.
        blocked: Take the direct path away.
        reference_m: The distance in metres at which the direct path has 0 dB. By default, the
            first user's.

    Example:
        >>> import nfma_torch as nt
        >>> room = nt.Room(size_m=(12, 8, 9), origin_m=(1, 2, 1), reflection=-0.5)
        >>> len(nt.Scenario.published().replace(room=room).with_paths().users[0].paths)
        25
    """

    size_m: _Point
    origin_m: _Point
    pan_deg: _Turn = 0.0
    tilt_deg: _Turn = 0.0
    roll_deg: _Turn = 0.0
    reflection: (
        Annotated[float | tuple[float, ...], BeforeValidator(_reflections), FROM_ARRAY] | None
    ) = None
    permittivity: Number | None = Field(default=None, gt=1, le=1e6)
    conductivity_s_per_m: Number | None = Field(default=None, ge=0, le=1e9)
    bounces: Count = Field(default=2, ge=0, le=MAX_BOUNCES)
    blocked: Annotated[bool, Strict()] = False
    reference_m: Annotated[Metres, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        if min(self.size_m) <= 0:
            raise ValueError(f"size_m must be three positive lengths, not {list(self.size_m)}")
        if (self.reflection is None) == (self.permittivity is None):
            raise ValueError("give either reflection, such as -0.5, or permittivity, such as 5.24")
        if self.permittivity is None and self.conductivity_s_per_m is not None:
            raise ValueError("conductivity_s_per_m goes with permittivity, not with reflection")
        _check_inside(self, np.zeros(3), "origin_m", "measure it from the corner at (0, 0, 0)")
        count = len(_cells(self))
        if count > MAX_PATHS:
            raise ValueError(
                f"bounces = {self.bounces} gives {count} paths, past the limit of {MAX_PATHS}; "
                "use fewer"
            )
        if not count:
            raise ValueError("blocked leaves no path; allow bounces, off a wall that reflects")
        return self


def check_fit(
    room: Room,
    users: Mapping[str, tuple[Sequence[float], Sequence[float], Floats | None]],
    boxes_m: Floats,
) -> None:
    """Refuse boxes of reach (M, 4) and users outside the room.

    Each user is a point, its wander, and any boxes of its own antennas, which then replace that.
    """
    cure = "correct it, or the room's size_m, origin_m or pan_deg"

    def corners(boxes: Floats) -> Floats:
        return np.stack([0 * boxes, boxes[:, [0, 0, 1, 1]], boxes[:, [2, 3, 2, 3]]], -1)

    _check_inside(room, corners(boxes_m), "array: an antenna's reach", cure)
    for name, (point, wander, own) in users.items():
        _check_inside(room, np.array(point), f"{name}: the user", cure)
        if own is not None:
            _check_inside(room, corners(own) + point, f"{name}.array: an antenna's reach", cure)
        elif any(wander):
            ends = np.array(list(product((-1, 1), repeat=3))) * wander + point
            _check_inside(room, ends, f"{name}: the end of its wander_m", cure)


def image_paths(room: Room, point_m: Floats, reference_m: float, centre_hz: float) -> list[Row]:
    """The paths of a user at this x, y and z from the array, the shortest first."""
    size, cells = np.array(room.size_m), _cells(room)
    user = _in_room(room, point_m)
    images = cells * size + np.where(cells % 2, size - user, user) - room.origin_m
    lengths = np.linalg.norm(images, axis=1)
    if room.permittivity is None:
        factors = _wall_factors(_walls(room), cells).prod(axis=1)
    else:
        walls = complex_permittivity(room.permittivity, room.conductivity_s_per_m or 0, centre_hz)
        factors = np.array(
            [
                reflected_field(image / length, _walls_met(room, cell, image), walls)
                for cell, image, length in zip(cells.tolist(), images, lengths, strict=True)
            ]
        )
    delays = np.round(lengths - np.linalg.norm(point_m), 12) / LIGHT_SPEED
    amplitudes = factors * reference_m / lengths * np.exp(-2j * np.pi * centre_hz * delays)
    order = np.argsort(np.round(lengths, 9), kind="stable")
    axes = _axes(room)
    mirrors = axes.T * (-1.0) ** cells[order, None] @ axes
    return path_rows((images @ axes)[order], delays[order], amplitudes[order], image_axes=mirrors)


def _axes(room: Room) -> Floats:
    return array_axes(room.pan_deg, room.tilt_deg, room.roll_deg)


def _in_room(room: Room, points_m: Floats) -> Floats:
    return np.asarray(points_m @ _axes(room).T + room.origin_m)


def _check_inside(room: Room, points_m: Floats, what: str, cure: str) -> None:
    points = _in_room(room, points_m).reshape(-1, 3)
    beyond = np.maximum(-points, points - room.size_m).max(axis=1)
    if beyond.max() > _SLACK_M:
        place = ", ".join(f"{value + 0:g}" for value in points[beyond.argmax()].round(4))
        size = " x ".join(f"{value:g}" for value in room.size_m)
        raise ValueError(f"{what} is at ({place}) m, outside the room of {size} m; {cure}")


def _walls(room: Room) -> tuple[float, ...]:
    """Each wall's factor; 1 stands for a material's."""
    return tuple(np.broadcast_to(1.0 if room.reflection is None else room.reflection, 6).tolist())


def _cells(room: Room) -> NDArray[np.int64]:
    """The mirrored copies of the room that hold an image, (P, 3), counted along each axis."""
    cells = _reachable(tuple(map(bool, _walls(room))), room.bounces)
    return cells[cells.any(axis=1)] if room.blocked else cells


@lru_cache(maxsize=32)
def _reachable(reflects: tuple[bool, ...], bounces: int) -> NDArray[np.int64]:
    cells = np.array(list(product(range(-bounces, bounces + 1), repeat=3)))
    within = np.abs(cells).sum(axis=1) <= bounces
    return np.asarray(cells[within & _wall_factors(reflects, cells).all(axis=1)])


def _wall_factors(walls: Sequence[float], cells: NDArray[np.int64]) -> NDArray[Any]:
    """Each axis's factor, (P, 3). A ray meets its two walls in turn, the far one first if n > 0."""
    near, far = np.reshape(np.array(walls, np.float64), (3, 2)).T
    return np.asarray(near ** np.abs(cells // 2) * far ** np.abs((cells + 1) // 2))


def _walls_met(room: Room, cell: list[int], image: Floats) -> list[int]:
    """The axis of each wall on the way from the array to an image, in order."""
    crossings = [
        (abs(plane * size - origin) / max(abs(image[axis]), math.ulp(1)), axis)
        for axis, (size, origin) in enumerate(zip(room.size_m, room.origin_m, strict=True))
        for plane in range(min(cell[axis], 0) + 1, max(cell[axis], 0) + 1)
    ]
    return [axis for _, axis in sorted(crossings)]
