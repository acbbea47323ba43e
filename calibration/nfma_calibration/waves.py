"""A spherical wave over the array, and the delay and phase of measured traces.

A wave is `(qy, qz, w)`: the y-z part of the unit vector to its source, and the inverse of the
distance. Unlike angles and distance, these stay well behaved as the source recedes.
Transmission follows exp(-j k path).
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfma_core.chunks import per_chunk
from nfma_core.scenario import LIGHT_SPEED, User

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]

LONGEST_CABLE_DIFFERENCE_M = 10.0
FEWEST_FOR_NOISE = 8  # frequencies


def polar(levels: Floats, radians: Floats, *, decibels: bool) -> Complexes:
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused as not finite
        return np.asarray((10 ** (levels / 20) if decibels else levels) * np.exp(1j * radians))


def phasors(radians: NDArray[np.floating]) -> Complexes:
    """exp(j radians) in single precision, which is several times faster."""
    single = radians.astype(np.float32, copy=False)
    result = np.empty(single.shape, np.complex64)
    result.real, result.imag = np.cos(single), np.sin(single)
    return result  # type: ignore[return-value]


def wavenumbers(frequencies_hz: ArrayLike) -> Floats:
    return 2 * math.pi / LIGHT_SPEED * np.asarray(frequencies_hz, dtype=np.float64)


def middle(values: Floats) -> float:
    return float(values[0] + values[-1]) / 2


def wrapped(radians: Floats) -> Floats:
    return (radians + math.pi) % (2 * math.pi) - math.pi


def in_space(positions: Floats) -> Floats:
    """Points of the array plane (N, 2) as x, y, z."""
    return np.column_stack([np.zeros(len(positions)), positions])


def wave_of(user: User) -> Floats:
    azimuth, elevation = math.radians(user.azimuth_deg), math.radians(user.elevation_deg)
    across = math.sin(azimuth) * math.sin(elevation)
    return np.array([across, math.cos(elevation), 1 / user.distance_m])


def direction(waves: Floats) -> Floats:
    """The unit vector to the source, which lies in front of the array: (..., 3) -> (..., 3)."""
    forward = np.sqrt(np.maximum(1 - waves[..., 0] ** 2 - waves[..., 1] ** 2, 0))
    return np.stack([forward, waves[..., 0], waves[..., 1]], -1)


def path_lengths(waves: Floats, points: Floats) -> Floats:
    """The distance to the source less the origin's: (..., 3), (N, 3) -> (..., N)."""
    return extra_lengths(direction(waves), waves[..., 2:], points)


def steering_phases(user: User, points: Floats, frequency_hz: float) -> Floats:
    """The radians (N,) to add at points (N, 3) so that a wave from the user sums in phase."""
    return np.asarray(wavenumbers(frequency_hz) * path_lengths(wave_of(user), points))


def extra_lengths(towards: Floats, inverse: Floats, points: Floats) -> Floats:
    """The same for a source on either side: unit vectors (..., 3), inverse distances (..., 1)."""
    level = inverse * (points**2).sum(1) - 2 * towards @ points.T
    return np.asarray(level / (1 + np.sqrt(np.maximum(1 + inverse * level, 1e-12))))


def path_slopes(wave: Floats, points: Floats) -> Floats:
    """The derivative of `path_lengths` by the wave: (N, 3)."""
    steps = 1e-5 * np.eye(3)
    return (path_lengths(wave + steps, points) - path_lengths(wave - steps, points)).T / 2e-5


def physical(waves: Floats) -> Floats:
    """Waves (..., 3) with their directions drawn back into the unit circle."""
    shrink = np.maximum(np.hypot(waves[..., :1], waves[..., 1:2]) / (1 - 1e-9), 1)
    return np.concatenate([waves[..., :2] / shrink, waves[..., 2:]], -1)


def beam_pattern(
    aligned: Complexes, slopes: Floats, points: Floats, steps: list[Floats], groups: Iterable[Any]
) -> Floats:
    """The magnitude of the sites' sum on a small grid of directions about each of T waves.

    `aligned` (T, N) are the sites' values with that wave's phase removed, and `slopes` (T, N) the
    radians by which they turn for each metre of y or z and unit of direction. `steps` are the
    grid's offsets along y and z. The sites of each of the `groups` sum alone. Gives (T, y, z).
    """
    along_y, along_z = (
        phasors((slopes * points[:, at + 1]).astype(np.float32)[:, None] * offsets[:, None])
        for at, offsets in enumerate(step.astype(np.float32) for step in steps)
    )
    along_y *= aligned.astype(np.complex64, copy=False)[:, None]
    return np.asarray(sum(np.abs(along_y[..., rows] @ along_z[..., rows].mT) for rows in groups))


def delay_profiles(traces: Complexes, offsets: Floats, delays_m: Floats) -> Complexes:
    """Each trace (N, F), summed after undoing each delay (P,): (N, P)."""
    parts = np.array_split(delays_m, math.ceil(len(delays_m) / per_chunk(len(offsets))))
    return np.hstack([traces @ np.exp(1j * np.outer(offsets, part)) for part in parts])


def delays_and_values(traces: Complexes, k: Floats) -> tuple[Floats, Complexes]:
    """Fit traces (N, F) as value_n exp(-j (k - k_centre) delay_n) times one unknown response.

    Delays are in metres. Only differences of delays and ratios of values mean anything.
    """
    offsets, delays = k - middle(k), np.zeros(len(traces))
    common = traces[np.abs(traces).sum(1).argmax()]
    if len(k) > 1:
        reach = min(math.pi / np.median(np.diff(k)), LONGEST_CABLE_DIFFERENCE_M)
        trials = np.linspace(-reach, reach, 2 * math.ceil(2 * reach * offsets[-1]) + 1)
        delays = trials[np.abs(delay_profiles(traces * common.conj(), offsets, trials)).argmax(1)]
    for _ in range(5):
        aligned = traces * np.exp(1j * np.outer(delays, offsets))
        values, first, second = (aligned @ (common.conj() * offsets**n) for n in range(3))
        values_squared = max(float(np.vdot(values, values).real), 1e-300)
        scale = max(float(np.vdot(common, common).real), 1e-300)
        common = values.conj() @ aligned * scale / values_squared
        # Newton's step to the peak of |value|.
        bend = (second * values.conj()).real - np.abs(first) ** 2
        delays = delays - (first * values.conj()).imag / np.where(bend > 0, bend, np.inf)
    return delays, values / scale


def noise_power(traces: Complexes) -> float:
    """The noise in one value of traces (N, F). It fills all delays alike, and waves only some.

    With few frequencies the two cannot be told apart, and this is 0.
    """
    if traces.shape[1] < FEWEST_FOR_NOISE:
        return 0.0
    window = np.hanning(traces.shape[1] + 2)[1:-1]
    spectrum = np.abs(np.fft.fft(traces * window)) ** 2 / (window @ window)
    return float(np.median(spectrum.mean(0)))
