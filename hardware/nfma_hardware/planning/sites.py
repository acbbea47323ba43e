"""Which antenna of a rig serves a site, and in which order sites are best visited."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfma_core.errors import InputError
from nfma_hardware.planning.route import Indices
from nfma_hardware.planning.targets import as_array, choose_antennas, reach
from nfma_hardware.planning.tour import short_tour
from nfma_hardware.rig.file import Floats, Rig


def within_reach(rig: Rig, positions_m: ArrayLike) -> NDArray[np.bool_]:
    """Which antennas reach each of the positions (N, 2) in metres: (N, antennas).

    A position that no antenna reaches is refused.
    """
    return reach(as_array(positions_m), rig.boxes_m)


def assign_antennas(rig: Rig, positions_m: ArrayLike, *, keep_order: bool = False) -> Indices:
    """The antenna (M,) that a move from home sends to each of the positions (M, 2) in metres.

    `keep_order` keeps row i on antenna i, and only checks that it reaches there.
    """
    return choose_antennas(rig.home_m, as_array(positions_m), rig.boxes_m, keep_order)


def in_tour_order(rig: Rig, sites_m: ArrayLike) -> Floats:
    """Sites (N, 2) or poses (N, antennas, 2) in metres, in the order of a short tour from home."""
    sites = as_array(sites_m, "sites_m", most_dimensions=3)
    if sites.ndim == 3 and sites.shape[1] != len(rig.antennas):
        raise InputError(f"a pose needs a position for each of the {len(rig.antennas)} antennas")
    flat = sites.reshape(len(sites), -1)
    return sites[short_tour(rig.home_m.ravel()[: flat.shape[1]], flat)]
