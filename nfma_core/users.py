"""A scenario's users: where each stands, and the paths that reach it."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from nfma_core.documents import Number, Section, at_most
from nfma_core.elements import Turn
from nfma_core.rooms.paths import MAX_DELAY_S, MAX_GAIN_DB, MAX_PATHS, MIN_GAIN_DB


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

    Example:
        >>> import nfma_torch as nt
        >>> floor = nt.RoomPath(azimuth_deg=0, elevation_deg=120, distance_m=6, gain_db=-8)
        >>> floor.delay_s
        0.0
    """

    delay_s: Annotated[Number, at_most(MAX_DELAY_S, "s", "nanoseconds", 1e-9)] = 0.0
    gain_db: Number = Field(ge=MIN_GAIN_DB, le=MAX_GAIN_DB)
    phase_deg: Number = Field(default=0.0, ge=-1e6, le=1e6)


class User(Place):
    """A user seen from the array's origin, at::

        (x, y, z) = distance (sin(el) cos(az), sin(el) sin(az), cos(el))

    Attributes:
        azimuth_deg: az, from +x (broadside) towards +y, in degrees.
        elevation_deg: el, from +z, in degrees, so that 90 is level.
        distance_m: From the origin, in metres.
        paths: The whole channel, the direct path included if there is one. Without them, the user
            is in line of sight, with the paper's single wave.

    Example:
        >>> import nfma_torch as nt
        >>> user = nt.User(azimuth_deg=-20, elevation_deg=90, distance_m=4)
        >>> nt.Scenario.published().replace(users=[user]).has_paths
        False
    """

    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"paths": 2}

    paths: Annotated[tuple[RoomPath, ...], Field(min_length=1, max_length=MAX_PATHS)] | None = None


def outer_radius(box: Sequence[float]) -> float:
    """How far the box reaches from the origin; never 0, so it can divide."""
    return max(math.hypot(max(-box[0], box[1]), max(-box[2], box[3])), 1e-9)


def gap_to_reach(place: Place, box: Sequence[float], turn: Turn | None) -> float:
    """The distance from a place to a box of the array's plane, or to all that it can turn to."""
    if turn:
        return place.distance_m - outer_radius(box)
    x, y, z = point_of(place)
    return math.hypot(x, max(box[0] - y, 0, y - box[1]), max(box[2] - z, 0, z - box[3]))
