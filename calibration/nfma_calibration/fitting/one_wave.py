"""Whether a scan shows one wave, by its levels and the shapes of its traces alone."""

import numpy as np

from nfma_calibration.fitting.scan_checks import usable_sites
from nfma_calibration.scans import Scan
from nfma_calibration.waves import (
    FEWEST_FOR_NOISE,
    delays_and_values,
    middle,
    noise_power,
    wavenumbers,
)

# Reflections with less than this fraction of the power change a gain by under 3%. Where noise
# cannot be told from them, the second fraction holds for both together.
FAINT_MULTIPATH, _FAINT_WITH_NOISE = 0.004, 0.03
# The levels of the sites may spread by this much, RMS in dB: in all, and about their slope.
_LEVEL_SPREAD_DB, _LEVEL_RIPPLE_DB = 1.0, 0.35


def is_line_of_sight(coarse: Scan) -> bool:
    """Whether one wave reaches all sites about equally, so that a map would add nothing.

    Each site's phase and delay are left free, or mounting errors would pass for reflections.
    """
    coarse = coarse._with(np.flatnonzero(usable_sites(coarse)[0]))
    k, antennas = wavenumbers(coarse.frequencies_hz), coarse.antennas
    if not len(coarse):
        return True  # locating refuses it
    left, levels = np.empty_like(coarse.transmission), np.empty(len(coarse))
    for antenna in np.unique(antennas):
        rows = antennas == antenna
        delays, values = delays_and_values(coarse.transmission[rows], k)
        aligned = coarse.transmission[rows] * np.exp(1j * np.outer(delays, k - middle(k)))
        model = np.outer(values, values.conj() @ aligned) / (np.vdot(values, values).real + 1e-300)
        size = np.sqrt(np.mean(np.abs(model) ** 2)) + 1e-300
        left[rows] = (aligned - model) / size * np.sqrt(rows.sum() / max(rows.sum() - 1, 1))
        levels[rows] = np.log(np.linalg.norm(model, axis=1) / size / np.sqrt(len(k)) + 1e-9)
    noise = noise_power(left)
    chance = 5 * noise / np.sqrt(left.size)
    faint = FAINT_MULTIPATH if len(k) >= FEWEST_FOR_NOISE else _FAINT_WITH_NOISE
    # A level that falls steadily across the sites is the distance's doing, or a pattern's.
    design = np.column_stack([antennas[:, None] == np.unique(antennas), coarse.positions_m])
    ripple = levels - design @ np.linalg.lstsq(design, levels)[0]
    spread_db, ripple_db = (
        20 / np.log(10) * np.sqrt(max(part.var() - noise / len(k), 0)) for part in (levels, ripple)
    )
    echoes = np.mean(np.abs(left) ** 2) - noise - chance
    return bool(echoes < faint and spread_db < _LEVEL_SPREAD_DB and ripple_db < _LEVEL_RIPPLE_DB)
