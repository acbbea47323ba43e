"""Whether a scan's sites have grating lobes that could mislead its map."""

import numpy as np

from nfma_calibration.fitting.room.model import AZIMUTH, ELEVATION, Echoes, Samples
from nfma_calibration.waves import Floats, phasors
from nfma_core.rooms.paths import directions

# A grating lobe: two waves that correlate above the first value on the sites, so that a fit can
# confuse them, but below the second value between the sites.
_ALIKE, _UNLIKE = 0.8, 0.5
_STEP_RAD = 0.5  # the RMS change of phase over the sites; a peak keeps 94% of its height
_MOST_SITES, _MOST_STEPS, _MOST_LOBES = 160, 1500, 2000


def has_grating_lobes(samples: Samples, echoes: Echoes, elsewhere: Floats) -> bool:
    """`elsewhere` (N, 2) are random points of the reach. Held-out sites cannot show these lobes."""
    sites = np.random.default_rng(0).permutation(samples.points[:, 1:])[:_MOST_SITES]
    shifts = []
    for axis in (0, 1):
        step = _STEP_RAD / max(samples.carrier * sites[:, axis].std(), _STEP_RAD)
        count = min(int(2 / step), _MOST_STEPS)
        shifts.append(step * np.arange(-count * axis, count + 1))  # the other half is its mirror
    along_y, along_z = (phasors(samples.carrier * np.outer(shifts[a], sites[:, a])) for a in (0, 1))
    y, z = np.nonzero(np.abs(along_y @ along_z.T) > _ALIKE * len(sites))
    lobes = np.column_stack([shifts[0][y], shifts[1][z]])
    lobes = lobes[_agreement(samples, lobes, elsewhere) < _UNLIKE]
    lobes = lobes[np.argsort(np.hypot(*lobes.T))[:_MOST_LOBES]]
    lobes = lobes[_agreement(samples, lobes, sites, over_band=True) > _ALIKE]
    # A lobe must also turn some path into a direction that exists.
    paths = directions(echoes.shapes[:, AZIMUTH], echoes.shapes[:, ELEVATION])[:, None, 1:]
    return bool((np.linalg.norm(paths + np.vstack([lobes, -lobes]), axis=2) < 1).any())


def _agreement(samples: Samples, lobes: Floats, sites: Floats, over_band: bool = False) -> Floats:
    lengths = lobes @ (sites - sites.mean(0)).T
    weights = np.sinc(lengths / samples.resolution) if over_band else 1
    return np.asarray(np.abs((phasors(samples.carrier * lengths) * weights).mean(1)), float)
