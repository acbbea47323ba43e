"""Read the `Paths` of Sionna RT 1 and 2 by their attributes, without importing Sionna."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_core.errors import InputError, naming
from nfma_core.rooms.paths import directions
from nfma_core.scenario import Scenario
from nfma_core.traces.converting import check_options, scenario_from
from nfma_core.traces.links import (
    Event,
    Link,
    Trace,
    antenna_warnings,
    backwards,
    choose_one,
    choose_receivers,
)
from nfma_core.traces.sionna_devices import has_pattern, orientation_warning
from nfma_core.traces.user_ends import user_ends

# Sionna's InteractionType. A sensing target scatters.
_EVENTS = {
    0: Event.NONE,
    1: Event.REFLECTION,
    2: Event.SCATTERING,
    4: Event.TRANSMISSION,
    8: Event.DIFFRACTION,
    16: Event.SCATTERING,
}
_CURE = "give what PathSolver returns in Sionna RT 1.0 or later"


def from_sionna(
    paths: object,
    scenario: Scenario,
    *,
    transmitter: int | None = None,
    receivers: int | Iterable[int] | None = None,
    pan_deg: float = 0.0,
    tilt_deg: float = 0.0,
    roll_deg: float = 0.0,
    reference_m: float | None = None,
    uplink: bool = False,
    as_places: bool = False,
) -> Scenario:
    """A scenario whose users are the receivers of a Sionna RT trace.

    Whatever may make the result inexact is an `NfmaWarning`.

    Sionna RT 1.0.2 and 2.2.0 have been tried. Their paths do not hold a device's `orientation`,
    which is pan, minus tilt, and roll in radians, so give it as the three angles. A traced pattern
    stays in the paths: it does not turn, and counts twice beside `array.element`. Keep the scene
    near its origin: at 28 GHz, single precision costs 5 degrees of phase at 1.2 km.

    Args:
        paths: What `PathSolver` returned, for one isotropic antenna at the array's origin.
        scenario: Gives the band, the array and the objective.
        transmitter: The array's index among the transmitters, from 0; needed if there are several.
        receivers: Their indices, from 0. By default all that have paths.
        pan_deg: Turns the array's broadside from the scene's +x towards +y, in degrees.
        tilt_deg: Lifts the broadside towards +z, in degrees.
        roll_deg: Turns the array's y axis towards its z axis, in degrees.
        reference_m: 0 dB is the free-space wave between isotropic antennas this far apart, in
            metres. By default the first user's distance.
        uplink: Whether the array receives in the trace. The roles are then swapped: `transmitter`
            counts among its receivers, and `receivers` among its transmitters.
        as_places: Makes the receivers the equally likely `places` of one user. Those without paths
            are left out, with a warning that the scenario keeps.

    Returns:
        `scenario` with a user and its paths for each receiver, in place of its own users, whose
        `wander_m` carries over.

    Example:
        >>> import nfma_torch as nt
        >>> from sionna.rt import PathSolver  # doctest: +SKIP
        >>> paths = PathSolver()(scene, max_depth=3)  # doctest: +SKIP
        >>> scenario = nt.from_sionna(paths, nt.Scenario.published())  # doctest: +SKIP
    """
    turn = pan_deg, tilt_deg, roll_deg
    check_options(scenario, turn, reference_m)
    with naming("paths"):
        trace = _read(
            paths, transmitter, receivers, scenario.band.centre_hz, turn, uplink, as_places
        )
        return scenario_from(
            trace, scenario, turn, reference_m, needs_all=receivers is not None, as_places=as_places
        )


def _read(
    paths: object,
    transmitter: int | None,
    receivers: int | Iterable[int] | None,
    centre_hz: float,
    turn_deg: tuple[float, float, float],
    uplink: bool,
    as_places: bool,
) -> Trace:
    parts = getattr(paths, "a", None)
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError(f"a: is not a pair of real and imaginary parts; {_CURE}")
    real, imaginary = (_numbers(part, "a") for part in parts)
    if real.ndim != 5 or real.shape != imaginary.shape:
        raise InputError(f"a: has the shape {real.shape}, not five axes for both parts; {_CURE}")
    rx_count, rx_antennas, tx_count, tx_antennas, count = real.shape
    starts, ends = _places(paths, "sources", tx_count), _places(paths, "targets", rx_count)
    if uplink:
        starts, ends = ends, starts
    chosen = choose_one("transmitter", transmitter, range(len(starts)))

    def of_array(values: NDArray[Any]) -> NDArray[Any]:
        """From (receiver, transmitter, ...) to (user, ...)."""
        return values[chosen] if uplink else values[:, chosen]

    def field(name: str, before: int = 0, after: int = 0) -> NDArray[Any]:
        """The first antennas' part, (user, path, ...); a synthetic array has no other."""
        values = _numbers(getattr(paths, name, None), name)
        shape = values.shape[before : values.ndim - after]
        if shape not in (real.shape, (rx_count, tx_count, count)):
            raise InputError(f"{name}: its shape {values.shape} does not fit that of a; {_CURE}")
        values = np.moveaxis(values, 0, len(shape)) if before else values
        return of_array(values[:, 0, :, 0] if len(shape) == 5 else values)

    amplitudes = of_array(real[:, 0, :, 0]).astype(np.float64) + 1j * of_array(
        imaginary[:, 0, :, 0]
    )
    valid = field("valid").astype(bool) & (amplitudes != 0)
    here, there = ("r", "t") if uplink else ("t", "r")
    delays, azimuths, elevations = map(field, ("tau", f"phi_{here}", f"theta_{here}"))
    arrival_angles = [
        np.full(valid.shape, np.nan) if getattr(paths, name, None) is None else field(name)
        for name in (f"phi_{there}", f"theta_{there}")
    ]
    codes, corners = field("interactions", 1), field("vertices", 1, 1)
    if unknown := set(np.unique(codes[valid]).tolist()) - _EVENTS.keys():
        raise InputError(f"interactions: the kind {min(unknown)} is unknown; upgrade nfma-torch")
    links = []
    for rx in choose_receivers(receivers, len(ends), as_places):
        found = valid[rx]
        tau, phi, theta, vertices, *back = (
            values[rx, found].astype(np.float64)
            for values in (delays, azimuths, elevations, corners, *arrival_angles)
        )
        events = np.vectorize(_EVENTS.get, [np.int64])(codes[rx, found])
        if uplink:
            events, vertices = backwards(events, vertices)
        departures, arrivals = directions(phi, theta), directions(*back)
        at_user = user_ends(starts[chosen], ends[rx], tau, departures, arrivals, events, vertices)
        links.append(
            Link(rx, ends[rx], amplitudes[rx, found], tau, departures, events, vertices, *at_user)
        )
    # Sionna has no public name for it. It only sets the level, and a warning.
    frequency = _numbers(getattr(paths, "_frequency", centre_hz), "frequency").item()
    array = getattr(paths, "rx_array" if uplink else "tx_array", None)
    devices = "receivers" if uplink else "transmitters"
    warnings = antenna_warnings(tx_antennas, rx_antennas, uplink)
    warnings += orientation_warning(array, devices, chosen, starts[chosen], turn_deg)
    return Trace(starts[chosen], links, frequency, 0.0, warnings, has_pattern(paths, array))


def _places(paths: object, name: str, devices: int) -> NDArray[np.float64]:
    """Where each device's first antenna is, (devices, 3)."""
    points = _numbers(getattr(paths, name, None), name)
    if points.ndim != 2 or len(points) != 3 or not 0 < devices <= points.shape[1]:
        raise InputError(f"{name}: has the shape {points.shape}, not (3, {devices}); {_CURE}")
    return points.T[:: points.shape[1] // devices].astype(np.float64)


def _numbers(value: Any, name: str) -> NDArray[Any]:
    """A Dr.Jit tensor or an array as a NumPy array."""
    array = np.asarray(value.numpy() if hasattr(value, "numpy") else value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}: is missing, or holds no real numbers; {_CURE}")
    return array
