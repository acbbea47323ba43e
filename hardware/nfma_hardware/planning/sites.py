"""Which antenna of a rig serves a site, and in which order sites are best visited."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfma_core.errors import InputError
from nfma_hardware.planning.route import Indices
from nfma_hardware.planning.targets import as_array, choose_antennas, reach
from nfma_hardware.planning.tour import short_tour
from nfma_hardware.rig.file import Floats, Rig


def within_reach(rig: Rig, positions_m: ArrayLike) -> NDArray[np.bool_]:
    """Which antennas reach each position. One that no antenna reaches is refused.

    Args:
        rig: Gives each antenna's reach.
        positions_m: `[y, z]` in metres, shape (N, 2).

    Returns:
        Booleans of shape (N, antennas).

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("eight-rails")
        >>> hw.within_reach(rig, [[0.0, 0.14]]).nonzero()[1].tolist()
        [7]
    """
    return reach(as_array(positions_m), rig.boxes_m)


def assign_antennas(rig: Rig, positions_m: ArrayLike, *, keep_order: bool = False) -> Indices:
    """The antenna that a move from home sends to each position.

    The choice has the least sum of squared distances.

    Args:
        rig: Gives each antenna's home and reach.
        positions_m: `[y, z]` in metres, shape (M, 2).
        keep_order: Keep row i on antenna i, and only check that it reaches there.

    Returns:
        Antenna numbers from 0, shape (M,).

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("eight-rails")
        >>> hw.assign_antennas(rig, [[0.0, 0.14], [0.0, -0.14]]).tolist()
        [7, 0]
    """
    return choose_antennas(rig.home_m, as_array(positions_m), rig.boxes_m, keep_order)


def in_tour_order(rig: Rig, sites_m: ArrayLike) -> Floats:
    """Sites in the order of a short tour from home.

    Args:
        rig: Gives the home.
        sites_m: `[y, z]` in metres: sites of shape (N, 2), or poses of shape (N, antennas, 2).

    Returns:
        The same rows, reordered.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> hw.in_tour_order(rig, [[0.0, 0.0], [0.1, 0.1], [-0.1, -0.1]])[1].tolist()
        [0.0, 0.0]
    """
    sites = as_array(sites_m, "sites_m", most_dimensions=3)
    if sites.ndim == 3 and sites.shape[1] != len(rig.antennas):
        raise InputError(f"a pose needs a position for each of the {len(rig.antennas)} antennas")
    flat = sites.reshape(len(sites), -1)
    return sites[short_tour(rig.home_m.ravel()[: flat.shape[1]], flat)]
