"""How many sweeps a run may take."""

import numbers

import numpy as np

from nfma_calibration.fitting.room.paths import FEWEST_SITES
from nfma_calibration.running.rig_survey import sweeps_for
from nfma_calibration.running.session import ARRAYS
from nfma_calibration.waves import Floats, middle
from nfma_core.errors import InputError

MAX_SWEEPS = 50_000

# The default budget's sweeps for mapping: for a virtual array, which makes 200 in all, and for
# each antenna of another rig.
_SPARE_SWEEPS, _SPARE_SWEEPS_EACH = 99, 80
_SWEEPS_FOR_ONE = 200  # one antenna has no arrays to measure, and all of these to search with
# A band under this fraction of its centre parts few paths by their delays, so that a virtual array
# may need so many more sites: 130 map the rooms in which 93 fail.
_NARROW, _MORE_IF_NARROW = 0.01, 100


def sweep_budget(
    antennas: int,
    coarse_stops: int,
    positions: int,
    max_sweeps: int | None,
    band: Floats | None = None,
) -> int:
    """The most sweeps of a run in a room, on a rig with so many antennas."""
    least = least_sweeps(antennas, coarse_stops, positions)
    if max_sweeps is None and positions == 1:
        return max(least + _SPARE_SWEEPS, _SWEEPS_FOR_ONE)
    if max_sweeps is None:
        is_narrow = band is not None and np.ptp(band) < _NARROW * middle(band)
        spare = _SPARE_SWEEPS + _MORE_IF_NARROW * bool(is_narrow)
        return least + (spare if antennas == 1 else _SPARE_SWEEPS_EACH * antennas)
    if not isinstance(max_sweeps, numbers.Integral) or not least <= max_sweeps <= MAX_SWEEPS:
        raise InputError(
            f"the budget must be from {least} sweeps, which the coarse scan and the arrays take, "
            f"to {MAX_SWEEPS}, not {max_sweeps}"
        )
    return max_sweeps


def least_sweeps(antennas: int, coarse_stops: int, positions: int) -> int:
    each = sweeps_for(antennas, positions if antennas == 1 else 1)
    least = sweeps_for(antennas, coarse_stops) + (ARRAYS + 1) * each + 1
    if coarse_stops < FEWEST_SITES:
        least += sweeps_for(antennas, FEWEST_SITES - coarse_stops)
    return least
