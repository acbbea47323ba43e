"""The field-response model: each user has a few plane waves of random direction and amplitude."""

import hashlib
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from nfma_core.documents import Count, Number, Section, at_most
from nfma_core.rooms.paths import MAX_DELAY_S, MAX_PATHS, Floats, Row, directions, path_rows

# From this far, a wave of 1 mm is flat to half a degree across 100 m.
_PLANE_WAVE_M = 1e9
# Then only one delay in 22,000 has to be cut to the limit of a path's.
MAX_DELAY_SPREAD_S = MAX_DELAY_S / 10

_Spread = Annotated[Number, Field(ge=0), at_most(MAX_DELAY_SPREAD_S, "s", "nanoseconds", 1e-9)]


class Fading(Section):
    """Random plane waves for each user: the field-response model, with a mean power of 1.

    With L paths and the Rice factor K, the amplitudes are::

        K = 0:  each is CN(0, 1 / L)
        K > 0:  sqrt(K / (K + 1)) for the direct path, and CN(0, 1 / ((K + 1) (L - 1))) for the rest

    With `User.wander_m`, the directions and powers stay and the phases vary: the layout is then one
    for statistical channel knowledge (statistical CSI).

    Attributes:
        paths: L, the direct path included.
        rice_factor: K, the direct path's power over the others', as a ratio and not in dB.
        delay_spread_s: The mean and RMS spread of the others' exponential delays, in seconds.
        angles: Paths lie in front of the array, "uniform" in azimuth and in elevation or
            "isotropic". They arrive at the user from the opposite half of space, likewise.
        seed: Chooses the draw, which is the same in every release.

    Example:
        >>> import nfma_torch as nt
        >>> faded = nt.Scenario.published().replace(fading=nt.Fading(paths=6, seed=3))
        >>> len(faded.with_paths().users[0].paths)
        6
    """

    paths: Count = Field(ge=1, le=MAX_PATHS)
    rice_factor: Number = Field(default=0.0, ge=0, le=1e12)
    delay_spread_s: _Spread = 0.0
    angles: Literal["uniform", "isotropic"] = "uniform"
    seed: Count = Field(default=0, ge=0, lt=2**63)


def draw_paths(fading: Fading, user: int, point_m: Floats) -> list[Row]:
    """The paths of the user of this number, from 1, who stands at this x, y and z.

    Stored scenarios depend on every step of this: it must never change.
    """
    across, down, power, phase, delay = _uniforms(f"fading {fading.seed} {user}", fading.paths, 5)
    sources = _PLANE_WAVE_M * _in_front(fading, across, down)
    amplitudes = np.sqrt(-np.log(power)) * np.exp(2j * np.pi * phase)  # complex Gaussian
    delays = np.minimum(-fading.delay_spread_s * np.log(delay), MAX_DELAY_S)
    # The user faces the other way.
    arrivals = -_in_front(fading, *_uniforms(f"arrival {fading.seed} {user}", fading.paths, 2))
    if not fading.rice_factor:
        return path_rows(sources, delays, amplitudes / np.sqrt(fading.paths), arrivals=arrivals)
    scattered = 1 / (1 + fading.rice_factor) if fading.paths > 1 else 0.0
    amplitudes *= np.sqrt(scattered / max(fading.paths - 1, 1))
    sources[0], delays[0], amplitudes[0] = point_m, 0, np.sqrt(1 - scattered)
    axes = np.full((fading.paths, 3, 3), np.nan)
    axes[0] = np.eye(3)
    return path_rows(sources, delays, amplitudes, image_axes=axes, arrivals=arrivals)


def _in_front(fading: Fading, across: Floats, down: Floats) -> Floats:
    elevations = np.pi * down if fading.angles == "uniform" else np.arccos(1 - 2 * down)
    return directions(np.pi * (across - 0.5), elevations)


def _uniforms(name: str, paths: int, each: int) -> Floats:
    """Numbers between 0 and 1, (each, paths).

    They come from a hash, since NumPy's generators may change from one version to the next.
    More paths only extend the stream, so the first ones keep their directions.
    """
    stream = hashlib.shake_128(name.encode()).digest(paths * each * 4)
    return (np.frombuffer(stream, "<u4").reshape(paths, each).T.astype(np.float64) + 0.5) / 2**32
