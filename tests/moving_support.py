"""Small scenarios with users who move."""

import numpy as np

from nfma_core.scenario import Scenario

WAVELENGTH_M = 299_792_458 / 3.5e9
USERS = [
    {"azimuth_deg": 20, "elevation_deg": 100, "distance_m": 3},
    {"azimuth_deg": -15, "elevation_deg": 85, "distance_m": 2.5},
]


def lab(antennas=3, users=1, beams="analog", array=(), objective=(), **moves):
    """A room of seven paths at 3.5 GHz. `moves` are further keys for each user."""
    return Scenario.from_dict(
        {
            "band": {"start_hz": 3.45e9, "stop_hz": 3.55e9, "subcarriers": 9},
            "array": {"antennas": antennas, "side_m": 0.4, "min_spacing_m": 0.0435, **dict(array)},
            "users": [user | moves for user in USERS[:users]],
            "beams": {"kind": beams},
            "objective": {"draws": 64, **dict(objective)},
            "room": {
                "size_m": [5, 4, 3],
                "origin_m": [0.5, 2, 1.5],
                "reflection": -0.6,
                "bounces": 1,
            },
        }
    )


def places(count, seed=0):
    rows = np.random.default_rng(seed).uniform([-20, 85, 2], [20, 100, 3.5], (count, 3))
    return [dict(zip(USERS[0], row.tolist(), strict=True)) for row in rows]


def as_mapped(scenario):
    """Its paths, without the user's end."""
    users = [
        user.replace(paths=[path.replace(image_axes=None) for path in user.paths])
        for user in scenario.with_paths().users
    ]
    return scenario.replace(users=users, room=None)
