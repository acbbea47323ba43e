"""A scenario: the band, where the antennas may go, the users and the objective."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from nfma_core.arrays import MAX_ANTENNAS as MAX_ANTENNAS
from nfma_core.arrays import MIN_SPACING_M as MIN_SPACING_M
from nfma_core.arrays import Array as Array  # pickles of earlier releases look here
from nfma_core.arrays import hull_of as hull_of
from nfma_core.coupling import LONGEST_DIPOLE, Coupling, check_band
from nfma_core.documents import MAX_LENGTH_M as MAX_LENGTH_M
from nfma_core.documents import Count, Document, Number, Section, parse
from nfma_core.documents import Metres as Metres
from nfma_core.elements import Element
from nfma_core.errors import InputError
from nfma_core.remainders import MAX_WEIGHTS
from nfma_core.rooms.fading import Fading, draw_paths
from nfma_core.rooms.paths import MAX_DELAY_S as MAX_DELAY_S
from nfma_core.rooms.paths import MAX_PATHS as MAX_PATHS
from nfma_core.rooms.shoebox import Room, check_fit, image_paths
from nfma_core.text import FilePath, read_text
from nfma_core.units import LIGHT_SPEED as LIGHT_SPEED
from nfma_core.users import RoomPath as RoomPath  # pickles of earlier releases look here
from nfma_core.users import User as User
from nfma_core.users import (
    antennas_of,
    gap_to_reach,
    interpolation_of,
    named_places,
    places_of,
    point_of,
    wander_of,
)

MAX_SUBCARRIERS = 100_000
MAX_USERS = 256
MAX_DRAWS = 100_000
MIN_FREQUENCY_HZ = 1e6
# A wave grows without limit towards its source, so no antenna may come nearer than this.
NEAREST_SOURCE_M = 1e-3
_SAME_HZ = 1e-5  # of a frequency, as instruments round it

DistanceModel = Literal["exact", "fresnel", "far-field"]


def _frequency(hertz: float) -> float:
    if hertz <= 0:
        raise ValueError(f"must be positive, not {hertz:g}")
    if hertz < MIN_FREQUENCY_HZ:
        meant = f"{hertz:g} GHz, write {hertz:g}e9" if hertz < 1e3 else f"MHz, write {hertz:g}e6"
        raise ValueError(f"{hertz:g} Hz is below 1 MHz; if you meant {meant}")
    if hertz > 1e14:
        raise ValueError(f"{hertz:g} Hz is above the limit of 1e14 Hz")
    return hertz


Hertz = Annotated[Number, AfterValidator(_frequency)]


class Band(Section):
    """Evenly spaced subcarriers.

    Attributes:
        start_hz: The lowest frequency, in Hz.
        stop_hz: The highest frequency, in Hz.
        subcarriers: Their number, both edges included.

    Example:
        >>> import nfma_torch as nt
        >>> nt.Band(start_hz=27e9, stop_hz=29e9, subcarriers=3).frequencies_hz / 1e9
        array([27., 28., 29.])
    """

    start_hz: Hertz
    stop_hz: Hertz
    subcarriers: Count = Field(ge=1, le=MAX_SUBCARRIERS)

    @model_validator(mode="after")
    def _check_edges(self) -> Self:
        if self.stop_hz < self.start_hz:
            raise ValueError(
                f"stop_hz ({self.stop_hz:g}) is below start_hz ({self.start_hz:g}); swap them"
            )
        if self.subcarriers == 1 and self.stop_hz > self.start_hz:
            raise ValueError("subcarriers counts both band edges, so it must be at least 2")
        return self

    @property
    def centre_hz(self) -> float:
        """The frequency in Hz that the phase shifters are set for."""
        return (self.start_hz + self.stop_hz) / 2

    @property
    def frequencies_hz(self) -> NDArray[np.float64]:
        """The subcarriers in Hz, shape (subcarriers,)."""
        return np.linspace(self.start_hz, self.stop_hz, self.subcarriers)


class Beams(Section):
    """How each user's beam is formed.

    Attributes:
        kind: "matched" phase shifts aim at the user, and "analog" ones are chosen freely. "delay"
            aims at the user with true time delay. "digital" is regularised zero forcing on each
            subcarrier.

    Example:
        >>> import nfma_torch as nt
        >>> nt.Scenario.published().replace(beams=nt.Beams(kind="delay")).beam_kind
        'delay'
    """

    kind: Literal["matched", "analog", "delay", "digital"]


class Objective(Section):
    """What to maximise.

    With g_kj(f) the gain of user j's beam at user k, as a fraction of the number of antennas::

        min-gain = min over k and f of g_kk(f)
        rate_k   = mean over f of log2(1 + g_kk^2 / (sum over j != k of g_kj^2 + 1 / SNR))
        min-rate = min over k of rate_k
        sum-rate = sum over k of rate_k

    With H(f) the response between one user's antennas and the array's, and P the transmit SNR::

        capacity = mean over f of the largest log2 det(I + H Q H^H), for Q >= 0 with trace P

    Attributes:
        kind: "min-gain", or in bit/s/Hz "min-rate", "sum-rate" or "capacity".
        snr_db: For a rate: the SNR of one beam at full gain, in dB. It stays the same however
            many antennas and users there are.
        transmit_snr_db: In its place: the array's whole power over the noise in dB, as one antenna
            would deliver it on a 0 dB path. K beams share it equally, so with M antennas the SNR
            is M / K times that. Use this to compare different numbers of antennas or users.
        percentile: Where users move or positions err, maximise this percentile, from 0 to 50, in
            place of the mean.
        draws: How many draws of `wander_m` and `position_error_m` score a layout; by default 512.
            The search sees others, and no more than these.

    Example:
        >>> import nfma_torch as nt
        >>> rate = nt.Objective(kind="sum-rate", transmit_snr_db=20)
        >>> nt.Scenario.published().replace(objective=rate).objective.kind
        'sum-rate'
    """

    NEWER_KEYS: ClassVar[Mapping[str, int]] = {
        "_newer_kind": 2,
        "transmit_snr_db": 3,
        "percentile": 3,
        "draws": 3,
    }

    kind: Literal["min-gain", "min-rate", "sum-rate", "capacity"] = "min-gain"
    snr_db: Number | None = Field(default=None, ge=-100, le=200)
    transmit_snr_db: Number | None = Field(default=None, ge=-100, le=200)
    percentile: Number | None = Field(default=None, ge=0, le=50)
    draws: Count | None = Field(default=None, ge=2, le=MAX_DRAWS)

    @model_validator(mode="after")
    def _check_snr(self) -> Self:
        if self.snr_db is not None and self.transmit_snr_db is not None:
            raise ValueError("snr_db and transmit_snr_db both set the noise; keep one")
        if self.kind == "capacity" and self.transmit_snr_db is None:
            raise ValueError(
                "capacity shares the whole power among the streams, so it needs transmit_snr_db, "
                "and not snr_db"
            )
        if self.kind != "min-gain" and self.snr_db is None and self.transmit_snr_db is None:
            raise ValueError(
                f"{self.kind} needs snr_db or transmit_snr_db; add one, for example "
                "transmit_snr_db = 10"
            )
        return self

    @property
    def _newer_kind(self) -> str | None:
        """Stands in `NEWER_KEYS` for the value that format 1 lacks."""
        return self.kind if self.kind == "sum-rate" else None


class Channel(Section):
    """How the distance r from an antenna at p to a user is computed.

    With the user at the distance d along the unit vector u::

        exact:      r = |d u - p|
        fresnel:    r = d - u.p + (|p|^2 - (u.p)^2) / (2 d)
        far-field:  r = d - u.p

    Attributes:
        model: "exact", "fresnel" or "far-field".

    Example:
        >>> import nfma_torch as nt
        >>> nt.Scenario.published().replace(channel=nt.Channel(model="fresnel")).channel.model
        'fresnel'
    """

    model: DistanceModel = "exact"


class Scenario(Document):
    """Everything that a solver needs to know. It is immutable; `replace` gives a changed copy.

    Attributes:
        band: The subcarriers.
        array: Where the antennas may go.
        users: Each user's place, and any paths.
        objective: What to maximise; by default, the worst gain.
        channel: How distances are computed; by default, exactly.
        beams: How the beams are formed; see `beam_kind` for the default.
        room: A rectangular room that gives every user its paths.
        fading: Random paths for every user, in place of a room.
        warnings: Why paths that were mapped or imported may be wrong. Every result repeats them.

    Example:
        >>> import nfma_torch as nt
        >>> scenario = nt.Scenario(
        ...     band=nt.Band(start_hz=27.8e9, stop_hz=28.2e9, subcarriers=65),
        ...     array=nt.Array(antennas=8, side_m=0.3, min_spacing_m=0.0054),
        ...     users=[nt.User(azimuth_deg=20, elevation_deg=100, distance_m=4.5)],
        ... )
        >>> scenario.save("scenario.toml")
        >>> nt.Scenario.load("scenario.toml") == scenario
        True
    """

    NEWEST_FORMAT: ClassVar[int] = 3
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"beams": 2, "room": 2, "fading": 2, "warnings": 2}

    band: Band
    array: Array
    users: tuple[User, ...] = Field(min_length=1, max_length=MAX_USERS)
    objective: Objective = Objective()
    channel: Channel = Channel()
    beams: Beams | None = None
    room: Room | None = None
    fading: Fading | None = None
    # Why paths that were mapped or imported may be wrong. Every result for them repeats these.
    warnings: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        """Refuse now whatever `with_paths` could not write out."""
        if self.room and self.fading:
            raise ValueError("[room] and [fading] each give the users their paths; keep one")
        if not (self.room or self.fading):
            return self
        box, section = hull_of(self.array), "[room]" if self.room else "[fading]"
        if self.fading and any(user.places for user in self.users):
            raise ValueError("[fading] has no walls, so it knows no other places; use wander_m")
        is_source = self.room or (self.fading and self.fading.rice_factor)
        for name, place, wander in named_places(self.users):
            if place.paths:
                raise ValueError(
                    f"{name}.paths: {section} gives every user its paths; "
                    f"remove these, or {section}"
                )
            if is_source and gap_to_reach(place, box, self.array.turn, wander) < NEAREST_SOURCE_M:
                raise ValueError(f"{name}: {_among_antennas(place, wander)}")
        if self.room:
            users = {
                name: (point_of(at), wander, at.array.reach_m if at.array else None)
                for name, at, wander in named_places(self.users)
            }
            check_fit(self.room, users, self.array.reach_m)
        return self

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        box = hull_of(self.array) if self.has_paths else ()
        for name, place, wander in named_places(self.users):
            for index, path in enumerate(place.paths or (), 1):
                if gap_to_reach(path, box, self.array.turn, wander) < NEAREST_SOURCE_M:
                    raise ValueError(f"{name}.paths[{index}]: {_among_antennas(place, wander)}")
        return self

    @model_validator(mode="after")
    def _check_user_arrays(self) -> Self:
        if self.objective.kind == "capacity":
            if len(self.users) > 1:
                raise ValueError("capacity is for one user; for several, use sum-rate or min-rate")
            if self.beam_kind != "digital":
                raise ValueError(f"capacity needs digital beams, not {self.beam_kind} ones")
        elif max(map(antennas_of, self.users)) > 1:
            raise ValueError(
                'a user with several antennas needs [objective] kind = "capacity"; the other '
                "objectives take one antenna for each user"
            )
        if not has_user_arrays(self):
            return self
        others = {
            "wander_m": widest_wander_m(self),
            "places": any(user.places for user in self.users),
            "a map's remainder": any(user.remainder for user in self.users),
            "array.position_error_m": self.array.position_error_m,
            f'channel.model = "{self.channel.model}"': self.channel.model != "exact",
        }
        if other := next((name for name, is_used in others.items() if is_used), None):
            raise ValueError(f"a user's array cannot be combined with {other}; remove one of them")
        return self

    @model_validator(mode="after")
    def _check_coupling(self) -> Self:
        if self.array.coupling:
            check_band(self.array.coupling, self.band.start_hz, self.band.stop_hz)
        longest = LONGEST_DIPOLE * LIGHT_SPEED / self.band.stop_hz
        if self.array.dipoles and self.array.dipoles.length_m > longest:
            raise ValueError(
                f"array.dipoles.length_m is past the model's limit of {LONGEST_DIPOLE} "
                f"wavelengths, or {longest:.3g} m; for longer ones, give array.coupling"
            )
        return self

    @model_validator(mode="after")
    def _check_remainders(self) -> Self:
        band, weights = self.band, 0
        for number, user in enumerate(self.users, 1):
            name = f"users[{number}].remainder"
            if user.remainder and self.array.turn:
                raise ValueError(
                    f"{name} holds in the scanned plane only; remove it, or array.turn"
                )
            if not (field := interpolation_of(user)):
                continue
            if self.array.element or self.array.dipoles:
                raise ValueError(
                    f"{name} has no directions, and holds the probe's own pattern; remove it, or "
                    + ("array.element" if self.array.element else "array.dipoles")
                )
            off_centre = abs((field.start_hz + field.stop_hz) / 2 - band.centre_hz)
            if max(off_centre, band.stop_hz - field.stop_hz) > _SAME_HZ * band.centre_hz:
                raise ValueError(
                    f"{name} was measured from {field.start_hz:g} to {field.stop_hz:g} Hz; keep "
                    "the band within that and with the same centre, or remove the remainder"
                )
            weights += len(field.re) * len(field.re[0])
        if weights > MAX_WEIGHTS:
            raise ValueError(
                f"the users' remainders have {weights:,} weights, past the limit of "
                f"{MAX_WEIGHTS:,}; map fewer users, sites or frequencies"
            )
        return self

    @property
    def has_paths(self) -> bool:
        """Whether this is multipath, and not the paper's line of sight to each user."""
        places = (place for user in self.users for place in places_of(user))
        return bool(self.room or self.fading) or any(place.paths for place in places)

    @property
    def beam_kind(self) -> str:
        """`beams.kind`; by default "analog" in multipath, "matched" in line of sight, and
        "digital" for capacity.
        """
        if self.beams or self.objective.kind == "capacity":
            return self.beams.kind if self.beams else "digital"
        return "analog" if self.has_paths else "matched"

    def with_paths(self) -> Self:
        """Write out every user's paths, in place of `room` or `fading`.

        Returns:
            A scenario with the same channel; this one, if it has neither section.
        """
        if not (self.room or self.fading):
            return self

        def written_out(user: User, number: int) -> dict[str, Any]:
            point = np.array(point_of(user))
            if user.places:
                return {**dict(user), "places": [written_out(at, number) for at in user.places]}
            if self.fading:
                return {**dict(user), "paths": draw_paths(self.fading, number, point)}
            assert self.room
            reference = self.room.reference_m or self.users[0].distance_m
            return {
                **dict(user),
                "paths": image_paths(self.room, point, reference, self.band.centre_hz),
            }

        users = [written_out(user, number) for number, user in enumerate(self.users, 1)]
        return self.replace(users=users, room=None, fading=None)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read and check a scenario file.

        Args:
            path: A TOML file. Its `array.element` and `array.coupling` may name a `file` beside it.

        Returns:
            The scenario.
        """
        return cls.from_dict(with_files_read(parse(read_text(path), "toml", path), path), path)

    @classmethod
    def published(cls, antennas: int = 16) -> Self:
        """The paper's 60 GHz setting.

        Args:
            antennas: The number of antennas, M.

        Returns:
            The scenario.

        Example:
            >>> import nfma_torch as nt
            >>> nt.Scenario.published(8).band.centre_hz
            60000000000.0
        """
        scenario = cls.from_dict(parse(starter_scenario_text(), "toml", "starter"))
        return scenario.replace(array=scenario.array.replace(antennas=antennas))


def _among_antennas(user: User, wander: tuple[float, ...]) -> str:
    cure = ", or the user's array" if user.array else ", or wander_m" * any(wander)
    return (
        "its source lies where the antennas move, and there its field is infinite; "
        f"correct distance_m or the angles{cure}"
    )


def has_user_arrays(scenario: Scenario) -> bool:
    return any(user.array for user in scenario.users)


def widest_wander_m(scenario: Scenario) -> float:
    return max(max(wander_of(user)) for user in scenario.users)


def has_places(scenario: Scenario) -> bool:
    return any(len(places_of(user)) > 1 for user in scenario.users)


def users_move(scenario: Scenario) -> bool:
    return has_places(scenario) or widest_wander_m(scenario) > 0


def standing_still(scenario: Scenario) -> Scenario:
    """With each user at its own place or the first of its places, and no position errors."""
    if not (scenario.array.position_error_m or any(u.wander_m or u.places for u in scenario.users)):
        return scenario
    room = scenario.room and scenario.room.replace(
        reference_m=scenario.room.reference_m or scenario.users[0].distance_m
    )
    still = scenario.replace(
        users=[places_of(user)[0].replace(wander_m=None) for user in scenario.users],
        array=scenario.array.replace(position_error_m=None),
        room=room,
    )
    # Only other places may have paths.
    is_same = still.beam_kind == scenario.beam_kind
    return still if is_same else still.replace(beams={"kind": scenario.beam_kind})


def with_files_read(data: dict[str, Any], source: FilePath) -> dict[str, Any]:
    """A scenario's data with its pattern and coupling read in, so that it needs no other file."""
    for key, options in (("element", {"boresight", "up"}), ("coupling", set())):
        array = data.get("array")
        given = array.get(key) if isinstance(array, dict) else None
        if not (isinstance(array, dict) and isinstance(given, dict) and "file" in given):
            continue
        rest = dict(given)
        if not isinstance(name := rest.pop("file"), str) or rest.keys() - options:
            more = ", and at most boresight and up" if options else " alone"
            example = "pattern.csv" if options else "pairs.csv"
            raise InputError(f'{source}: array.{key}: give file = "{example}"{more}')
        band = Band._checked(data.get("band", {}), f"{source}: band")
        path = Path(source).parent / name.replace("\\", "/")
        read = (
            Element.from_csv(path, frequency_hz=band.centre_hz, **rest)
            if key == "element"
            else Coupling.from_csv(path, band_hz=(band.start_hz, band.stop_hz))
        )
        data = data | {"array": array | {key: read}}
    return data


def starter_scenario_text() -> str:
    """The published setting as a commented file."""
    return """\
# What to optimise. These values are the paper's 60 GHz setting.
format = 1

[band]
start_hz = 58.92e9
stop_hz = 61.08e9
subcarriers = 257            # counts both band edges

[array]                      # lies in the y-z plane
antennas = 16
side_m = 0.499654097         # one centred square, 100 wavelengths wide
min_spacing_m = 0.002544064  # half a wavelength at the lower band edge
# For rails or cells, replace antennas and side_m by a box for each antenna:
# boxes_m = [[-0.25, 0.25, -0.02, -0.02], [-0.25, 0.25, 0.02, 0.02]]  # y_min, y_max, z_min, z_max

[[users]]                    # repeat this table for more users
azimuth_deg = 30             # from +x (broadside) towards +y
elevation_deg = 45           # from +z: 90 is level
distance_m = 10
# wander_m = [0.1, 0.1, 0]   # how far the user may be off in x, y and z

# [objective]
# kind = "min-rate"          # default "min-gain"
# transmit_snr_db = 10       # the whole power over the noise, as one antenna delivers it

# [channel]
# model = "fresnel"          # default "exact"; or "far-field"

# [fading]                   # random paths; for these and for [room], see the manual's Scenarios
# paths = 6
"""
