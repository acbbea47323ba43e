"""A room as the fit sees it. At site n, taken by antenna a, the trace is

    s_a(k) + g(k) c_a exp(-j (k - kc) e_a)
             x sum over p of A_p / (1 + w_p l_np) exp(-j k l_np - j (k - kc) d_p)

Path p comes from the distance 1 / w_p, is l_np longer at the site than at the middle of the scan,
and lags by the length d_p there. g is the common response, c_a and e_a are the antenna's cable,
and s_a is its leakage, which does not change with position.
kc is the wavenumber at the band's centre.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.waves import Complexes, Floats, Indices, extra_lengths, phasors
from nfma_core.chunks import per_chunk
from nfma_core.rooms.paths import directions

# The columns of a path's shape. Angles are in radians, as a scenario defines them.
AZIMUTH, ELEVATION, INVERSE, LAG = range(4)


@dataclass(frozen=True, eq=False)
class Samples:
    """Traces (N, F) at points (N, 3) about the middle of the scan, by `antennas` (N,).

    `offsets` (F,) are the wavenumbers less the `carrier`'s. No point is beyond `radius`.
    """

    points: Floats
    values: Complexes
    antennas: Indices
    carrier: float
    offsets: Floats
    radius: float

    def part(self, rows: Indices | NDArray[np.bool_] | slice) -> "Samples":
        return replace(
            self, points=self.points[rows], values=self.values[rows], antennas=self.antennas[rows]
        )

    @cached_property
    def members(self) -> Floats:
        """Which sites each antenna took: (antennas, N)."""
        return np.asarray(self.antennas == np.arange(self.antennas.max() + 1)[:, None], float)

    @property
    def nearest(self) -> float:
        """The largest inverse distance that keeps a source clear of the sites."""
        return 1 / (1.1 * self.radius)

    @property
    def resolution(self) -> float:
        """The least difference of two lags that the band tells apart, in metres."""
        return math.pi / max(self.offsets[-1], 1e-3 / self.radius)

    @property
    def period(self) -> float:
        """Lags that differ by this look alike; 0 for one frequency, which sees no lag."""
        steps = np.diff(self.offsets)
        return 2 * math.pi / float(np.median(steps)) if len(steps) else 0.0

    def changes(self, values: NDArray[Any]) -> NDArray[Any]:
        """Rows (N, C) less their antenna's mean."""
        return np.asarray(values - self.means(values)[self.antennas])

    def means(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each antenna's mean of rows (N, F)."""
        weights = self.members / np.maximum(self.members.sum(1, keepdims=True), 1)
        return np.asarray(weights @ values)


@dataclass(frozen=True, eq=False)
class Echoes:
    """The unknowns: `shapes` (P, 4), `amplitudes` (P,) and the `common` response (F,).

    `cables` and `cable_lags` (antennas,) are None where all antennas are alike. `still`
    (antennas, F) is the leakage, or None where none is fitted.
    """

    shapes: Floats
    amplitudes: Complexes
    common: Complexes
    cables: Complexes | None = None
    cable_lags: Floats | None = None
    still: Complexes | None = None

    def only(self, paths: Indices | NDArray[np.bool_]) -> "Echoes":
        return replace(self, shapes=self.shapes[paths], amplitudes=self.amplitudes[paths])

    def joined(self, other: "Echoes") -> "Echoes":
        shapes = np.vstack([self.shapes, other.shapes])
        return replace(self, shapes=shapes, amplitudes=np.append(self.amplitudes, other.amplitudes))

    def lengths(self, points: Floats) -> Floats:
        """l of the formula: (N, P)."""
        towards = directions(self.shapes[:, AZIMUTH], self.shapes[:, ELEVATION])
        return extra_lengths(towards, self.shapes[:, INVERSE, None], points).T

    def waves(self, samples: Samples) -> Complexes:
        """Each path at an amplitude of 1, before any cable: (N, P, F), in single precision."""
        lengths = self.lengths(samples.points)
        late = (lengths + self.shapes[:, LAG]).astype(np.float32)
        waves = phasors(late[..., None] * -samples.offsets.astype(np.float32))
        at_centre = np.exp(-1j * samples.carrier * lengths) / (
            1 + self.shapes[:, INVERSE] * lengths
        )
        waves *= at_centre.astype(np.complex64)[..., None]
        return waves

    def field(self, samples: Samples) -> Complexes:
        """The sum of the paths, before any cable: (N, F)."""
        step = per_chunk(len(self.shapes) * len(samples.offsets))
        parts = (samples.part(slice(at, at + step)) for at in range(0, len(samples.points), step))
        return np.vstack([self.amplitudes.astype(np.complex64) @ self.waves(p) for p in parts])

    def own_responses(self, offsets: Floats) -> Complexes:
        """Each antenna's cable: (1 or antennas, F)."""
        if self.cables is None or self.cable_lags is None:
            return np.ones((1, len(offsets)), complex)
        return np.asarray(self.cables[:, None] * np.exp(-1j * np.outer(self.cable_lags, offsets)))

    def feeds(self, samples: Samples) -> Complexes:
        """What multiplies the field at each site: (1 or N, F)."""
        feeds = self.own_responses(samples.offsets) * self.common
        return feeds if self.cables is None else feeds[samples.antennas]

    def without_leakage(self, samples: Samples) -> Complexes:
        """The traces less the fitted leakage."""
        return samples.values - (0 if self.still is None else self.still[samples.antennas])

    def residuals(self, samples: Samples) -> Complexes:
        return self.without_leakage(samples) - self.feeds(samples) * self.field(samples)


def power(values: Complexes) -> float:
    """The mean power of one value."""
    return float(np.vdot(values, values).real) / max(values.size, 1)
