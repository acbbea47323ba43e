"""What a ray tracer found between the array and its users, and the choice of them.

The array is called the transmitter. Channels are reciprocal, so an uplink is read backwards.
"""

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_core.errors import InputError
from nfma_core.rooms.paths import Complexes, Floats
from nfma_core.scenario import MAX_USERS
from nfma_core.users import MAX_PLACES

_MOST_LISTED = 8


class Event(IntEnum):
    """What happens to a path at one of its corners."""

    NONE = 0  # pads a path with fewer corners
    TRANSMISSION = 1  # through a wall
    UNKNOWN = 2  # taken to be a transmission or a reflection
    REFLECTION = 3
    DIFFRACTION = 4  # from here on, a path has no image source
    SCATTERING = 5


class Link(NamedTuple):
    """The P paths to one receiver, in the scene's coordinates, with up to D corners each."""

    receiver: int
    end_m: Floats  # (3,)
    amplitudes: Complexes  # (P,), as between a transmitter of 0 dBW and the receiver
    delays_s: Floats  # (P,)
    departures: Floats  # (P, 3), unit vectors
    events: NDArray[np.int64]  # (P, D)
    corners_m: Floats  # (P, D, 3); NaN where unknown
    image_axes: Floats  # (P, 3, 3); NaN where unknown
    arrivals: Floats  # (P, 3), unit vectors from the receiver back along the ray; NaN where unknown

    def part(self, paths: NDArray[Any] | slice) -> "Link":
        """The link with only these paths, given as indices or as a mask."""
        fields: tuple[Any, ...] = self[2:]
        return Link(self.receiver, self.end_m, *(values[paths] for values in fields))


class Trace(NamedTuple):
    start_m: Floats  # (3,)
    links: list[Link]
    frequency_hz: float
    # The amplitudes include the delay's phase at this frequency; at 0 they leave it out.
    phase_hz: float
    warnings: list[str]
    has_pattern: bool | None = None  # at the array's end; None if the trace does not say
    remarks: tuple[str, ...] = ()  # on devices and files; a scenario does not keep these


def backwards(events: NDArray[np.int64], corners_m: Floats) -> tuple[NDArray[np.int64], Floats]:
    """Events (..., D) and corners (..., D, 3) from the paths' other end, with the padding last."""
    order = np.argsort(events[..., ::-1] == Event.NONE, axis=-1, kind="stable")
    order = events.shape[-1] - 1 - order
    return np.take_along_axis(events, order, -1), np.take_along_axis(
        corners_m, order[..., None], -2
    )


def choose_one(option: str, chosen: int | None, present: Sequence[int]) -> int:
    """The caller's choice, which may be left out only where there is none to make."""
    if chosen is None and len(present) == 1:
        return present[0]
    if chosen is None:
        raise InputError(f"{_named(option)} must say which to take: {listed(present)}")
    if chosen not in present:
        raise InputError(f"{_named(option)} is {chosen!r}, but the trace has {listed(present)}")
    return int(chosen)


def choose_receivers(chosen: int | Iterable[int] | None, count: int, as_places: bool) -> list[int]:
    """The caller's receivers in the caller's order, or else all."""
    option, span = _named("receivers"), f"{count} receivers, counted from 0"
    most = MAX_PLACES if as_places else MAX_USERS
    hint = "" if as_places else f"; {_named('as_places')} takes {MAX_PLACES} as one user's places"
    if chosen is None:
        if not 0 < count <= most:
            raise InputError(f"the trace has {span}; choose up to {most} with {option}{hint}")
        return list(range(count))
    try:
        several = chosen if isinstance(chosen, Iterable) else [chosen]
        indices = list(map(operator.index, islice(several, most + 1)))
    except TypeError:
        raise InputError(f"{option} must be whole numbers, such as [0, 5]") from None
    if not 0 < len(indices) <= most:
        raise InputError(f"{option} must name from 1 to {most} receivers{hint}")
    for index, times in Counter(indices).items():
        if not 0 <= index < count:
            raise InputError(f"{option} names {index}, but the trace has {span}")
        if times > 1:
            raise InputError(f"{option} names {index} twice; keep one")
    return indices


def antenna_warnings(tx_antennas: int, rx_antennas: int, uplink: bool) -> list[str]:
    messages = [
        f"the {end} was traced with {antennas} antennas or polarisations, and the first alone "
        "stands for it, off its centre if it is an array; trace with one antenna at each end"
        for end, antennas in (("transmitter", tx_antennas), ("receiver", rx_antennas))
        if antennas > 1
    ]
    if rx_antennas > tx_antennas and not uplink:
        messages[-1] += f", and give {_named('uplink')} if the array is what receives"
    return messages


def listed(numbers: Sequence[int]) -> str:
    shown = ", ".join(map(str, numbers[:_MOST_LISTED])) or "none"
    return f"{shown}, ... {numbers[-1]}" if len(numbers) > _MOST_LISTED else shown


def _named(option: str) -> str:
    return f"--{option.replace('_', '-')} ({option}= in Python)"
