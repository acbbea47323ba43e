"""Named and seeded rooms of every kind that the search takes."""

from itertools import pairwise

import numpy as np
from cases import reference_cases, users_at

import nfma_torch as nt

LIGHT_SPEED = 299_792_458.0
THREE_USERS = users_at((20, 100, 4.5), (-22, 97, 3.2), (3, 88, 5.6))
# The room of `nfma demo`. The array hangs on the first wall.
LAB = nt.Scenario(
    band=nt.Band(start_hz=27.8e9, stop_hz=28.2e9, subcarriers=65),
    array=nt.Array(antennas=8, side_m=0.3, min_spacing_m=0.0054),
    users=THREE_USERS[:1],
    room=nt.Room(size_m=(7, 5, 2.9), origin_m=(0.5, 2.1, 1.6), reflection=(0, *[-0.5] * 5)),
)
LAB_3G5 = LAB.replace(
    band=nt.Band(start_hz=3.45e9, stop_hz=3.55e9, subcarriers=33),
    array=nt.Array(antennas=4, side_m=0.5, min_spacing_m=0.0435),
)


def room_cases() -> dict[str, nt.Scenario]:
    concrete = nt.Room(
        size_m=(10, 10, 5), origin_m=(1, 4.3, 2), permittivity=5.24, conductivity_s_per_m=1.136
    )
    rails = [(-0.4, 0.4, z, z) for z in (-0.15, -0.05, 0.05, 0.15)]
    three = {"users": THREE_USERS, "objective": nt.Objective(kind="min-rate", snr_db=20)}
    cells, _ = reference_cases()["cells-16"]
    turn = nt.Turn(pan_deg=(-60, 60), tilt_deg=(-20, 20), roll_deg=(-45, 45))
    return {
        "concrete-60": nt.Scenario.published().replace(users=users_at((30, 100, 6)), room=concrete),
        "lab-28": LAB,
        "blocked-28": LAB.replace(room=LAB.room.replace(blocked=True)),
        "rails-3g5": LAB_3G5.replace(array=nt.Array(boxes_m=rails, min_spacing_m=0.05)),
        "users-3-analog": LAB.replace(**three),
        "users-3-digital": LAB_3G5.replace(**three, beams=nt.Beams(kind="digital")),
        "turned-cells-16": cells.replace(
            array=cells.array.replace(element=nt.Element(cosine_exponent=1), turn=turn),
            users=users_at((30, 45, 10), (50, 70, 6)),
        ),
    }


def lasting_cases() -> dict[str, nt.Scenario]:
    seated = [user.replace(wander_m=(0.25, 0.25, 0.1)) for user in THREE_USERS]
    desk = np.random.default_rng(0).uniform((12, 93, 3.8), (22, 96, 5), (48, 3))
    places = [user.model_dump(exclude_none=True) for user in users_at(*desk)]
    return {
        "wander-28": LAB.replace(users=[LAB.users[0].replace(wander_m=(0.01, 0.01, 0.01))]),
        "seats-3g5": LAB_3G5.replace(
            band=nt.Band(start_hz=3.49e9, stop_hz=3.51e9, subcarriers=5),
            array=LAB_3G5.array.replace(antennas=6),
            users=seated,
            beams=nt.Beams(kind="digital"),
            objective=nt.Objective(kind="sum-rate", transmit_snr_db=15),
        ),
        "desk-3g5": LAB_3G5.replace(
            array=LAB_3G5.array.replace(antennas=8), users=[LAB.users[0].replace(places=places)]
        ),
    }


def drawn_room(seed: int) -> nt.Scenario:
    """A shoebox or a random channel at 3.5 to 60 GHz, with a square, rails or cells."""
    rng = np.random.default_rng(seed)
    centre = rng.choice([3.5e9, 10e9, 28e9, 60e9])
    width, wavelength = rng.choice([100e6, 200e6, 400e6]), LIGHT_SPEED / centre
    side, count = min(0.8, wavelength * rng.uniform(6, 40)), int(rng.choice([4, 8, 8, 16]))
    array = {"antennas": count, "side_m": side}
    if seed % 4 == 2:
        array = {"boxes_m": [[-side / 2, side / 2, z, z] for z in np.linspace(-0.4, 0.4, count)]}
    elif seed % 4 == 3:
        edges = np.linspace(-side / 2, side / 2, count // 2 + 1)
        spans = pairwise(edges)
        array = {"boxes_m": [[a, b, z, z + side / 2] for a, b in spans for z in (-side / 2, 0)]}
    users = [
        {
            "azimuth_deg": rng.uniform(-30, 30),
            "elevation_deg": rng.uniform(85, 105),
            "distance_m": rng.uniform(2, 4),
        }
        for _ in range((1, 1, 2, 1, 3)[seed % 5])
    ]
    data = {
        "band": {"start_hz": centre - width / 2, "stop_hz": centre + width / 2, "subcarriers": 65},
        "array": array | {"min_spacing_m": wavelength / 2},
        "users": users,
        "objective": {"kind": "min-rate", "snr_db": 20} if len(users) == 3 else {},
    }
    if seed % 3 == 1:
        data["fading"] = {"paths": 12, "rice_factor": 0.5, "delay_spread_s": 8e-9, "seed": seed}
    else:
        data["room"] = {
            "size_m": [rng.uniform(5, 9), rng.uniform(5, 7), 3],
            "origin_m": [0.5, 2.5, 1.5],
            "reflection": -rng.uniform(0.3, 0.7),
            "blocked": seed % 3 == 2,
        }
    return nt.Scenario.from_dict(data)


def metal_room(seed: int) -> nt.Scenario:
    """16 antennas at 60 GHz among walls that reflect 0.9 or more: very many local optima."""
    rng = np.random.default_rng(seed)
    width, size = rng.choice([200e6, 400e6, 1e9]), [rng.uniform(4, 7), rng.uniform(3.5, 6), 3]
    user = {
        "azimuth_deg": rng.uniform(-25, 25),
        "elevation_deg": rng.uniform(85, 100),
        "distance_m": rng.uniform(1.5, 3),
    }
    data = {
        "band": {"start_hz": 60e9 - width / 2, "stop_hz": 60e9 + width / 2, "subcarriers": 129},
        "array": {"antennas": 16, "side_m": rng.uniform(0.15, 0.5), "min_spacing_m": 0.0025},
        "users": [user],
        "room": {
            "size_m": size,
            "origin_m": [0.5, size[1] * rng.uniform(0.4, 0.6), 1.4],
            "reflection": -rng.uniform(0.9, 1),
        },
    }
    return nt.Scenario.from_dict(data)


def fading_draws(count: int) -> list[nt.Scenario]:
    """Four antennas serve four users of six random paths by digital beams; the sum rate."""
    base = nt.Scenario.from_dict(
        {
            "band": {"start_hz": 3e9, "stop_hz": 3e9, "subcarriers": 1},
            "array": {"antennas": 4, "side_m": 0.4, "min_spacing_m": 0.05},
            "users": [{"azimuth_deg": 0, "elevation_deg": 90, "distance_m": 50}] * 4,
            "beams": {"kind": "digital"},
            "objective": {"kind": "sum-rate", "snr_db": 15},
        }
    )
    return [base.replace(fading=nt.Fading(paths=6, seed=seed)) for seed in range(count)]
