"""Sites that contradict a map, and the discs that antennas should keep out of."""

import math

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.waves import Floats
from nfma_core.remainders import MOST_LOSS_DB, Shadow

# A site's squared error over the median one. At one frequency, chance passes the first at one
# site in 30,000. The second is enough where most of its neighbours pass it too.
_ALONE, _TOGETHER = 15.0, 4.0
_MATTERS = 0.02  # of the site's mapped power: a shadow of 1.3 dB
_NEIGHBOURS = 6  # so many surround a site in a plane, and a shadow may reach up to them
_MOST_SHADOWS = 200
_FEWEST_IN_A_ROW, _MOST = 3, 0.7  # fewer may follow each other by chance


def contradicting(sites: Floats, errors: Floats, levels: Floats) -> NDArray[np.bool_]:
    """Which sites (N, 2) have squared `errors` far above the others', and above their `levels`."""
    from scipy.spatial import KDTree

    usual = np.median(errors)
    around = errors[KDTree(sites).query(sites, _NEIGHBOURS - 1)[1]]
    together = np.minimum(errors, np.median(around, axis=1)) > _TOGETHER * usual
    return np.asarray((together | (errors > _ALONE * usual)) & (errors > _MATTERS * levels))


def in_a_row(wrong: NDArray[np.bool_]) -> tuple[int, int] | None:
    """The first and last of the `wrong` rows, if most of those follow each other."""
    rows = np.flatnonzero(wrong)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > _NEIGHBOURS // 2) + 1)
    longest = max(runs, key=len)
    if len(longest) < max(_FEWEST_IN_A_ROW, _MOST * len(rows)):
        return None
    return int(longest[0]), int(longest[-1])


def spacing_at(points: Floats, sites: Floats) -> Floats:
    """The distance from each point (P, 2) to the ring of distinct sites (N, 2) round it."""
    from scipy.spatial import KDTree

    return np.ravel(KDTree(sites).query(points, [min(_NEIGHBOURS + 1, len(sites))])[0])


def shadows_round(points: Floats, misfits: Floats, sites: Floats) -> tuple[Shadow, ...]:
    """Discs that cover points (P, 2) whose squared error is `misfits` of their mapped power."""
    kept = np.maximum(1 - np.sqrt(misfits), 10 ** (-MOST_LOSS_DB / 20))
    radii, least = spacing_at(points, sites), 0.0
    while True:
        chosen, left = [], np.argsort(kept, kind="stable")
        while len(left):
            chosen.append(left[0])
            left = left[np.linalg.norm(points[left] - points[left[0]], axis=1) > least + 1e-4]
        if len(chosen) <= _MOST_SHADOWS:
            break
        least = max(2 * least, radii.min())  # a dense scan's shadow needs fewer and larger discs
    return tuple(
        Shadow(
            y_m=round(points[n, 0], 6),
            z_m=round(points[n, 1], 6),
            radius_m=max(round(radii[n] + least, 6), 1e-6),
            loss_db=round(-20 * math.log10(kept[n]), 1),
        )
        for n in chosen
    )
