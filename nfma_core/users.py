"""A scenario's users: where each may be, and the paths that reach it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from nfma_core.arrays import Array, hull_of
from nfma_core.documents import FROM_ARRAY, Metres, Number, Section, at_most
from nfma_core.elements import Turn
from nfma_core.remainders import Interpolation, Remainder
from nfma_core.rooms.paths import MAX_DELAY_S, MAX_GAIN_DB, MAX_PATHS, MIN_GAIN_DB

MAX_PLACES = 10_000
MAX_USER_ANTENNAS = 256
# Of a product of two axes, so that a matrix may be typed with three digits.
_ORTHOGONAL = 5e-3
_KEYS_OF_USER_ARRAY = {"antennas", "side_m", "boxes_m", "min_spacing_m"}

Matrix = tuple[tuple[float, ...], ...]


@lru_cache(maxsize=1024)  # a room's many paths share a few matrices
def _orthogonal(rows: Matrix) -> Matrix:
    if [len(row) for row in rows] != [3, 3, 3]:
        raise ValueError(
            "give three rows of three numbers; [[1, 0, 0], [0, 1, 0], [0, 0, 1]] is "
            "the direct path's"
        )
    if np.abs(np.array(rows) @ np.transpose(rows) - np.eye(3)).max() > _ORTHOGONAL:
        raise ValueError("is not orthogonal; give the product of the path's reflections")
    return rows


def _half_widths(wander: tuple[float, ...]) -> tuple[float, ...]:
    if len(wander) != 3 or min(wander) < 0:
        raise ValueError("give [x, y, z]: how far the user may be off, either way, in metres")
    return wander


_Cosine = Annotated[Number, Field(ge=-2, le=2)]
_Axes = Annotated[tuple[tuple[_Cosine, ...], ...], AfterValidator(_orthogonal), FROM_ARRAY]
_Wander = Annotated[tuple[Metres, ...], AfterValidator(_half_widths), FROM_ARRAY]


class Place(Section):
    """A point seen from the array's origin. Elevation is measured from +z, so 90 is level."""

    azimuth_deg: Number = Field(ge=-360, le=360)
    elevation_deg: Number = Field(ge=0, le=180)
    distance_m: Number = Field(ge=1e-3, le=1e12)


def point_of(place: Place) -> tuple[float, float, float]:
    """x, y and z in metres."""
    azimuth, elevation = math.radians(place.azimuth_deg), math.radians(place.elevation_deg)
    across = place.distance_m * math.sin(elevation)
    height = place.distance_m * math.cos(elevation)
    return across * math.cos(azimuth), across * math.sin(azimuth), height


class RoomPath(Place):
    """One wave, which spreads from an image source or a scatterer. A distant one is plane.

    At the distance r from its source, and with fc the band's centre, it gives::

        h(f) = 10^(gain_db / 20) (distance_m / r)
               x exp(j phase - j 2 pi (f - fc) delay_s - j 2 pi f (r - distance_m) / c)

    Attributes:
        azimuth_deg: Of its source, from +x towards +y, in degrees.
        elevation_deg: Of its source, from +z, in degrees.
        distance_m: From the array's origin to its source, in metres.
        delay_s: Its delay at the origin, in seconds.
        gain_db: Its level there. 0 dB is the paper's wave of unit amplitude.
        phase_deg: Its phase there at the band's centre, in degrees.
        image_axes: An orthogonal 3 x 3 matrix, the product of the path's reflections. When the user
            takes a step, the source moves by this matrix times the step.
        arrival_azimuth_deg: In its place: the direction from the user back along the arriving ray,
            in the array's axes and in degrees. The wave is then plane at the user's end.
        arrival_elevation_deg: Of that direction, from +z, in degrees.

    Example:
        >>> import nfma_torch as nt
        >>> floor = nt.RoomPath(azimuth_deg=0, elevation_deg=120, distance_m=6, gain_db=-8)
        >>> floor.delay_s
        0.0
    """

    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"image_axes": 3, "arrival_azimuth_deg": 3}

    delay_s: Annotated[Number, at_most(MAX_DELAY_S, "s", "nanoseconds", 1e-9)] = 0.0
    gain_db: Number = Field(ge=MIN_GAIN_DB, le=MAX_GAIN_DB)
    phase_deg: Number = Field(default=0.0, ge=-1e6, le=1e6)
    image_axes: _Axes | None = None
    arrival_azimuth_deg: Number | None = Field(default=None, ge=-360, le=360)
    arrival_elevation_deg: Number | None = Field(default=None, ge=0, le=180)

    @model_validator(mode="after")
    def _check_arrival(self) -> Self:
        if (self.arrival_azimuth_deg is None) != (self.arrival_elevation_deg is None):
            raise ValueError("give both arrival_azimuth_deg and arrival_elevation_deg, or neither")
        return self


class User(Place):
    """A user seen from the array's origin, at::

        (x, y, z) = distance (sin(el) cos(az), sin(el) sin(az), cos(el))

    Attributes:
        azimuth_deg: az, from +x (broadside) towards +y, in degrees.
        elevation_deg: el, from +z, in degrees, so that 90 is level.
        distance_m: From the origin, in metres.
        paths: The whole channel, the direct path included if there is one. Without them, the user
            is in line of sight, with the paper's single wave.
        wander_m: `[x, y, z]` in metres: the user is anywhere within plus or minus these, uniformly.
            Among plane waves, that is the papers' statistical channel knowledge.
        places: Equally likely places, each a `User` with its own paths. They replace this user's
            own place and paths, and `wander_m` holds round each of them.
        remainder: From a map: what its paths leave over, and where it is uncertain. The channel
            is then a cautious estimate.
        array: The user's own antennas: their square or boxes, and their spacing. Their y and z
            count from the user's place, along the axes of the unturned array.

    Example:
        >>> import nfma_torch as nt
        >>> user = nt.User(azimuth_deg=-20, elevation_deg=90, distance_m=4)
        >>> nt.Scenario.published().replace(users=[user]).has_paths
        False
    """

    NEWER_KEYS: ClassVar[Mapping[str, int]] = {
        "paths": 2,
        "wander_m": 3,
        "places": 3,
        "remainder": 3,
        "array": 3,
    }

    paths: Annotated[tuple[RoomPath, ...], Field(min_length=1, max_length=MAX_PATHS)] | None = None
    wander_m: _Wander | None = None
    places: Annotated[tuple["User", ...], Field(min_length=1, max_length=MAX_PLACES)] | None = None
    remainder: Remainder | None = None
    array: Array | None = None

    @model_validator(mode="after")
    def _check_array(self) -> Self:
        if any(place.array for place in self.places or ()):
            raise ValueError("a user with places cannot have an array; remove one of them")
        if not self.array:
            return self
        if unknown := self.array.model_dump(exclude_none=True).keys() - _KEYS_OF_USER_ARRAY:
            raise ValueError(
                f"array.{min(unknown)} is not modelled at the user's end, whose antennas are "
                "isotropic and uncoupled; remove it"
            )
        if self.array.count > MAX_USER_ANTENNAS:
            raise ValueError(f"array has more than the limit of {MAX_USER_ANTENNAS} antennas")
        if self.remainder:
            raise ValueError("a remainder holds for one antenna that stays; remove it, or array")
        for number, path in enumerate(self.paths or (), 1):
            if path.image_axes is None and path.arrival_azimuth_deg is None:
                raise ValueError(
                    f"paths[{number}] says nothing of the user's end, so the user cannot have an "
                    "array; give it image_axes, or the angles of arrival"
                )
        return self

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        for number, place in enumerate(self.places or (), 1):
            if place.wander_m or place.places:
                raise ValueError(
                    f"places[{number}] has wander_m or places of its own; give those to the user"
                )
            if self.remainder or place.remainder:
                raise ValueError("a remainder holds for one place only; remove it, or places")
        if self.remainder and not self.paths:
            raise ValueError("a remainder belongs to the paths of its map; remove it with them")
        return self


def places_of(user: User) -> tuple[User, ...]:
    return user.places or (user,)


def wander_of(user: User) -> tuple[float, ...]:
    return user.wander_m or (0.0, 0.0, 0.0)


def carried_over(users: Sequence[User], key: str, count: int) -> list[Any] | None:
    """That key for so many users that take the place of these; None if that is ambiguous."""
    values = [getattr(user, key) for user in users]
    if len(set(values)) == 1:
        return values[:1] * count
    return values if len(values) == count else None


def unknown_arrivals(users: Iterable[User], wavelength_m: float) -> list[str]:
    """What is made of the wander of users whose paths say nothing of their end."""
    cause = "paths without a direction of arrival, as in a map, "
    far = (
        "get new random phases in a wander of a wavelength or more; all else is taken to stay, so "
        "the room's own objective may differ"
    )
    near = (
        "are taken to arrive from any direction; the objective is a mean over those, and the "
        "room's own may differ"
    )
    fades = (
        "a map's interpolated remainder fades as the user steps away, and is gone in a wander of "
        "a wavelength; its power is then left out, so the objective is too low. Shadows and "
        "uncertain areas are still avoided"
    )
    moving = [user for user in users if any(wander_of(user))]
    texts = {cause + (far if max(wander_of(user)) >= wavelength_m else near) for user in moving}
    return sorted(texts) + [fades] * any(map(interpolation_of, moving))


def interpolation_of(user: User) -> Interpolation | None:
    return user.remainder.interpolation if user.remainder else None


def named_places(users: Sequence[User]) -> Iterator[tuple[str, User, tuple[float, ...]]]:
    """Each place of each user, with its name in a file and how far its antennas may be off."""
    for number, user in enumerate(users, 1):
        for index, place in enumerate(places_of(user), 1):
            yield (
                f"users[{number}]" + f".places[{index}]" * bool(user.places),
                place,
                half_widths_of(user.array) if user.array else wander_of(user),
            )


def half_widths_of(array: Array) -> tuple[float, ...]:
    """How far a user's antennas reach from its place, either way in x, y and z."""
    box = hull_of(array)
    return 0.0, max(-box[0], box[1]), max(-box[2], box[3])


def antennas_of(user: User) -> int:
    return user.array.count if user.array else 1


def outer_radius(box: Sequence[float]) -> float:
    """How far the box reaches from the origin; never 0, so it can divide."""
    return max(math.hypot(max(-box[0], box[1]), max(-box[2], box[3])), 1e-9)


def gap_to_reach(
    source: Place, box: Sequence[float], turn: Turn | None, wander_m: Sequence[float] = (0, 0, 0)
) -> float:
    """The distance from a source to a box of the array's plane, or to all that it can turn to.

    It is the least while the user wanders, and takes the source along.
    """
    if any(wander_m) and isinstance(source, RoomPath):
        wander_m = (np.abs(source.image_axes or np.zeros((3, 3))) @ wander_m).tolist()
    reach = [(0, 0)] * 3 if turn else [(0, 0), box[:2], box[2:]]
    gaps = (
        max(low - at - off, 0, at - off - high)
        for at, off, (low, high) in zip(point_of(source), wander_m, reach, strict=True)
    )
    return math.hypot(*gaps) - (outer_radius(box) if turn else 0)
