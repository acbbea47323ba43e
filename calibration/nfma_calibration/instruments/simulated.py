"""An instrument that computes what the simulated motors' antennas would receive."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.arguments import numbers
from nfma_calibration.instruments.base import Instrument
from nfma_calibration.waves import Complexes, Floats, middle, wavenumbers
from nfma_core.errors import InputError, NfmaWarning
from nfma_core.rooms.paths import directions
from nfma_core.scenario import LIGHT_SPEED, Scenario, User, standing_still
from nfma_core.users import Place, RoomPath, places_of, point_of
from nfma_hardware import Rig, SimulatedRig

_FEED_CABLE_M = 3.0
_LEAK_M = 0.3  # the way from one port to the other
_SHARPEST_PROBE, _MOST_LEAKAGE_DB, _LONGEST_STEP_M = 1000, 200, 100.0


class SimulatedInstrument(Instrument):
    """A source, received by the antennas of a simulated rig where they really are.

    Without errors and noise, an antenna at the distance r from a source that is d from the origin
    receives, behind a feed cable that all antennas share::

        h(f) = (d / r) exp(-j 2 pi f r / c)

    Each error is one value, or has a row for each antenna. Levels count from a path of 0 dB.

    Args:
        stages: The motors that it follows. Connect to `stages.rig`.
        user: The source. A user with `paths` stands in a room, and so does the one user of a
            scenario with paths, a `[room]` or `[fading]`.
        frequencies_hz: The sweep in Hz, shape (F,). By default the scenario's, or the paper's.
        snr_db: The SNR in dB at one frequency of one sweep.
        cable_delays_s: Each cable's delay in seconds, shape (antennas,).
        phases_deg: Each antenna's phase in degrees, shape (antennas,).
        gains_db: Each antenna's gain in dB, shape (antennas,).
        offsets_m: Mounting errors along x, y and z in metres, shape (antennas, 3).
        scale: The y and z axes' errors of length as fractions, shape (antennas, 2).
        skew: How far each of them runs towards the other in radians, shape (antennas, 2). Scale
            and skew pivot on the origin.
        drift_deg_per_min: The drift of phase at the band's centre, in degrees a minute.
        reflections: Further mirror images of the source, each with its reflection coefficient.
        sweep_s: The simulated time of a sweep, in seconds.
        seed: Of the noise.
        cosine_exponent: An antenna's field falls as this power of the cosine off the array's
            normal, and is 0 behind. By default, antennas are isotropic.
        leakage_db: The level in dB of a signal that does not change with position.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> meter.measure().shape
        (4,)
    """

    simulated = _takes_any_points = True
    # For pickles of the first release, which hold none of these.
    cosine_exponent: float | None = None
    leakage_db: float | None = None
    _centre_hz = 0.0
    _walked_m: Floats = np.zeros(3)
    _walk: tuple[Floats, float, float] | None = None  # a step, its interval, and since when

    def __init__(
        self,
        stages: SimulatedRig,
        user: User | Scenario,
        frequencies_hz: ArrayLike | None = None,
        *,
        snr_db: float = 30.0,
        cable_delays_s: ArrayLike = 0.0,
        phases_deg: ArrayLike = 0.0,
        gains_db: ArrayLike = 0.0,
        offsets_m: ArrayLike = 0.0,
        scale: ArrayLike = 0.0,
        skew: ArrayLike = 0.0,
        drift_deg_per_min: float = 0.0,
        reflections: Iterable[tuple[User, complex]] = (),
        sweep_s: float = 0.1,
        seed: int = 0,
        cosine_exponent: float | None = None,
        leakage_db: float | None = None,
    ) -> None:
        scenario = user if isinstance(user, Scenario) else None
        if frequencies_hz is None:
            frequencies_hz = (scenario or Scenario.published()).band.frequencies_hz
        if not 0 <= (cosine_exponent or 0) <= _SHARPEST_PROBE:
            raise InputError(f"cosine_exponent must be from 0 to {_SHARPEST_PROBE}")
        if not abs(leakage_db or 0) <= _MOST_LEAKAGE_DB:
            raise InputError(f"the leakage must be within +-{_MOST_LEAKAGE_DB} dB")
        user = _only_user(user)
        if user.remainder:
            warnings.warn(
                "the simulated instrument hears the map's paths alone, without its remainder and "
                "its shadows",
                NfmaWarning,
                stacklevel=2,
            )
        place = f"{user.azimuth_deg:g}, {user.elevation_deg:g} deg, {user.distance_m:g} m"
        place += f", {len(user.paths)} paths" if user.paths else ""
        super().__init__(frequencies_hz, description=f"simulated, source at {place}")
        self._centre_hz = scenario.band.centre_hz if scenario else middle(self.frequencies_hz)
        self.cosine_exponent, self.leakage_db = cosine_exponent, leakage_db
        self.stages, self.user, self.reflections = stages, user, list(reflections)
        self.snr_db, self.drift_deg_per_min, self.sweep_s = snr_db, drift_deg_per_min, sweep_s

        def each(values: ArrayLike, name: str, *shape: int) -> Floats:
            shape = (len(stages.rig.antennas), *shape)
            try:
                return np.broadcast_to(numbers(values, name), shape)
            except ValueError:
                raise InputError(f"{name} must be one finite number or of shape {shape}") from None

        self.cable_delays_s = each(cable_delays_s, "cable_delays_s")
        self.phases_deg, self.gains_db = each(phases_deg, "phases_deg"), each(gains_db, "gains_db")
        self.offsets_m = each(offsets_m, "offsets_m", 3)
        self.scale, self.skew = each(scale, "scale", 2), each(skew, "skew", 2)
        self._random = np.random.default_rng(seed)

    @classmethod
    def imperfect(
        cls,
        rig: Rig,
        user: User | Scenario,
        frequencies_hz: ArrayLike | None = None,
        *,
        seed: int = 0,
        snr_db: float = 30.0,
        cosine_exponent: float | None = None,
        leakage_db: float | None = None,
    ) -> Self:
        """The testbed of a dry run: simulated boards, with errors of mounting, cables and drift.

        The noise is 30 dB below a path of 0 dB. Cables are up to 20 mm apart, with any phase and
        0.5 dB RMS. Mounting errors are 0.3 mm RMS, scale errors 0.2% and skew 1 mrad. Backlash is
        0.05 mm, and the drift 2 degrees a minute.

        Args:
            rig: The rig to simulate. Connect to the result's `stages.rig`.
            user: The source, or a scenario with one user.
            frequencies_hz: The sweep in Hz, shape (F,). By default the scenario's, or the paper's.
            seed: Draws the errors. The same seed gives the same rig for every source.
            snr_db: The SNR in dB at one frequency of one sweep.
            cosine_exponent: An antenna's field falls as this power of the cosine off the normal.
            leakage_db: The level in dB of a signal that does not change with position.

        Returns:
            The instrument.

        Example:
            >>> import nfma_calibration as rf
            >>> import nfma_hardware as hw
            >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
            >>> meter = rf.SimulatedInstrument.imperfect(hw.example_rig("eight-rails"), source)
            >>> meter.offsets_m.shape
            (8, 3)
        """
        random, count = np.random.default_rng(seed), len(rig.antennas)
        driven = rig.step_m > 0
        return cls(
            SimulatedRig(rig, backlash_mm=0.05, seed=seed),
            user,
            frequencies_hz,
            cable_delays_s=random.uniform(0, 0.02, count) / LIGHT_SPEED,
            phases_deg=random.uniform(-180, 180, count),
            gains_db=random.normal(0, 0.5, count),
            offsets_m=random.normal(0, 3e-4, (count, 3)),
            scale=random.normal(0, 2e-3, (count, 2)) * driven,
            skew=random.normal(0, 1e-3, (count, 2)) * driven,
            drift_deg_per_min=2.0,
            seed=int(random.integers(2**32)) + abs(hash(point_of(_only_user(user)))),
            snr_db=snr_db,
            cosine_exponent=cosine_exponent,
            leakage_db=leakage_db,
        )

    @property
    def true_positions_m(self) -> Floats:
        """Where the antennas are, with every error, as x, y, z in metres: shape (antennas, 3)."""
        carriages = self.stages.true_positions_m
        points = self.offsets_m.copy()
        points[:, 1:] += carriages * (1 + self.scale) + (carriages * self.skew)[:, ::-1]
        return points

    def walk(self, step_m: ArrayLike, *, every_s: float | None = None) -> None:
        """Let the source take a step now, or keep taking it.

        Each path's source follows by its `image_axes`, or the path lengthens by its direction of
        arrival. A path with neither, as a map's, arrives from a direction that is drawn for it.

        Args:
            step_m: `[x, y, z]` in metres, in the array's axes. Zeros end a walk.
            every_s: Take the step after each so many simulated seconds.

        Example:
            >>> import nfma_calibration as rf
            >>> import nfma_hardware as hw
            >>> source = rf.User(azimuth_deg=0, elevation_deg=90, distance_m=2)
            >>> meter = rf.SimulatedInstrument(hw.SimulatedRig(hw.example_rig("xy-stage")), source)
            >>> before = meter.true_transmission()
            >>> meter.walk([2, 0, 0])
            >>> abs(meter.true_transmission() / before).mean().round(1).item()
            0.5
        """
        step = checked_step(step_m, every_s)
        self._walked_m = self._displacement() + (step if every_s is None else 0)
        self._walk = None if every_s is None else (step, every_s, self.now())

    def true_transmission(self, antenna: int = 0) -> Complexes:
        """What an antenna receives where it stands now, without noise and drift.

        Args:
            antenna: Its number, from 0.

        Returns:
            The complex transmission at each frequency, shape (F,).
        """
        k, there = wavenumbers(self.frequencies_hz), self.true_positions_m[antenna]
        field, walked = np.zeros(len(k), dtype=np.complex128), self._displacement()
        for number, (source, spectrum) in enumerate(self._sources()):
            shift, longer = _followed(source, number, walked) if walked.any() else (0, 0)
            point = there - shift  # the same as if its source had moved
            apart = np.array(point_of(source)) - point
            distance = np.linalg.norm(apart)
            level = source.distance_m / distance
            if self.cosine_exponent is not None:
                level *= (apart[0] > 0) * abs(apart[0] / distance) ** self.cosine_exponent
            # The difference of the two distances, without losing digits to a far source.
            extra = -(point @ (2 * apart + point)) / (distance + source.distance_m)
            field += level * spectrum * np.exp(-1j * k * (extra + longer))
        if self.leakage_db is not None:
            field += 10 ** (self.leakage_db / 20) * np.exp(-1j * k * _LEAK_M)
        cable = _FEED_CABLE_M + LIGHT_SPEED * self.cable_delays_s[antenna]
        own = 10 ** (self.gains_db[antenna] / 20) * np.exp(
            1j * np.radians(self.phases_deg[antenna])
        )
        mismatch = 1 + 0.1 * np.exp(-0.4j * k)  # ripple in the feed that all antennas share
        return np.asarray(field * own * mismatch * np.exp(-1j * k * cable))

    def _displacement(self) -> Floats:
        if not self._walk:
            return self._walked_m
        step, every_s, since_s = self._walk
        return self._walked_m + step * ((self.now() - since_s) // every_s)

    def _sources(self) -> Iterator[tuple[Place, Complexes]]:
        """Where each wave spreads from, and what it gives at the origin: (F,)."""
        user, k = self.user, wavenumbers(self.frequencies_hz)
        for path in user.paths or ():
            cycles = path.phase_deg / 360 - (self.frequencies_hz - self._centre_hz) * path.delay_s
            spectrum = 10 ** (path.gain_db / 20) * np.exp(2j * np.pi * cycles)
            # The paths' delays count from the direct one's.
            yield path, spectrum * np.exp(-1j * k * user.distance_m)
        for source, strength in [(user, 1 + 0j)] * (not user.paths) + self.reflections:
            level = strength * user.distance_m / source.distance_m
            yield source, level * np.exp(-1j * k * source.distance_m)

    def sweep(self, antenna: int) -> ArrayLike:
        trace, noise = self._drifted(antenna), 10 ** (-self.snr_db / 20) / np.sqrt(2)
        self.stages.clock.sleep(self.sweep_s)
        return trace + self._random.normal(0, noise, 2 * len(trace)).view(np.complex128)

    def _drifted(self, antenna: int) -> Complexes:
        # A warming cable grows longer, so the drift rises with frequency.
        drift = np.radians(self.drift_deg_per_min) * self.now() / 60
        turns = np.exp(-1j * drift * self.frequencies_hz / middle(self.frequencies_hz))
        return np.asarray(self.true_transmission(antenna) * turns)

    def now(self) -> float:
        return self.stages.seconds


def checked_step(step_m: ArrayLike, every_s: float | None) -> Floats:
    step: Floats = numbers(step_m, "step_m")
    if step.shape != (3,) or np.abs(step).max() > _LONGEST_STEP_M:
        raise InputError(f"a step is [x, y, z], each within +-{_LONGEST_STEP_M:g} m")
    if every_s is not None and not every_s > 0:
        raise InputError(f"the time between two steps must be above 0 s, not {every_s}")
    return step


def _followed(source: Place, number: int, step: Floats) -> tuple[Floats, float]:
    """How far a wave's source moves with the user's step, and by how much else its path grows."""
    if not isinstance(source, RoomPath):
        if not number:
            return step, 0.0
    elif source.image_axes:
        return np.array(source.image_axes) @ step, 0.0
    elif source.arrival_azimuth_deg is not None and source.arrival_elevation_deg is not None:
        angles = np.radians([source.arrival_azimuth_deg, source.arrival_elevation_deg])
        return 0 * step, -float(directions(*angles) @ step)
    arrival = np.random.default_rng(number).normal(size=3)
    return 0 * step, -float(arrival @ step / np.linalg.norm(arrival))


def _only_user(given: User | Scenario) -> User:
    if isinstance(given, User):
        return places_of(given)[0]
    if len(given.users) > 1:
        raise InputError(f"an instrument hears one source, not {len(given.users)}; keep one user")
    return standing_still(given).with_paths().users[0]
