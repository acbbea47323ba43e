"""The reference cases, with the best objective known for each before `auto`, and random cases."""

import numpy as np

from nfma_torch import Array, Band, Objective, Scenario, User


def users_at(*places: tuple[float, float, float]) -> tuple[User, ...]:
    return tuple(User(azimuth_deg=a, elevation_deg=e, distance_m=d) for a, e, d in places)


def reference_cases() -> dict[str, tuple[Scenario, float]]:
    published = Scenario.published()
    rails = [(-0.25, 0.25, z / 100, z / 100) for z in range(-14, 15, 4)]
    sides = [(-0.24, -0.135), (-0.115, -0.01), (0.01, 0.115), (0.135, 0.24)]
    cells = [(*y, *z) for z in sides for y in sides]
    apart = users_at((30, 45, 10), (-20, 80, 6), (5, 100, 4), (45, 110, 8))
    close = users_at((30, 60, 10), (33, 60, 6), (30, 64, 4), (27, 57, 8))
    wide = published.array.replace(min_spacing_m=0.025)
    rate = Objective(kind="min-rate", snr_db=20)
    return {
        "square-16": (published, 1.0),
        "square-64": (Scenario.published(64), 1.0),
        "square-256": (Scenario.published(256), 0.99987),
        "square-1024": (Scenario.published(1024), 0.99813),
        "rails-8": (published.replace(array=Array(boxes_m=rails, min_spacing_m=0.02)), 0.99283),
        "cells-16": (published.replace(array=Array(boxes_m=cells, min_spacing_m=0.02)), 0.56904),
        "users-4-gain": (published.replace(array=wide, users=apart), 0.90279),
        "users-4-rate": (published.replace(users=close, objective=rate), 6.64462),
    }


def crowded_cases() -> dict[str, Scenario]:
    """Wide bands, and one shared box in which no arc fits."""

    def rail(antennas: int, length_m: float) -> Scenario:
        reach = [(-length_m / 2, length_m / 2, 0, 0)] * antennas
        return Scenario(
            band=Band(start_hz=24e9, stop_hz=32e9, subcarriers=65),
            array=Array(boxes_m=reach, min_spacing_m=0.00625),
            users=users_at((50, 90, 3)),
        )

    def square(antennas: int, side_m: float) -> Scenario:
        return Scenario(
            band=Band(start_hz=21e9, stop_hz=35e9, subcarriers=65),
            array=Array(antennas=antennas, side_m=side_m, min_spacing_m=0.02),
            users=users_at((50, 60, 1e4)),
        )

    return {
        "16 on a 0.5 m rail": rail(16, 0.5),
        "257 on a 4 m rail": rail(257, 4),
        "25 in a 0.12 m square": square(25, 0.12),
        "400 in a 0.6 m square": square(400, 0.6),
    }


def random_case(seed: int) -> tuple[str, Scenario]:
    """Another band, rig and set of users; the kinds of rig and objective take turns."""
    rng = np.random.default_rng(seed)
    rig = ("square", "rails", "cells", "shared-rails", "overlapping")[seed % 5]
    users, kind = (
        (1, "min-gain"),
        (int(rng.integers(2, 5)), "min-gain"),
        (int(rng.integers(2, 5)), "min-rate"),
    )[seed % 3]
    centre = rng.choice([3.5e9, 10e9, 28e9, 60e9, 140e9])
    width, wavelength = centre * rng.uniform(0.02, 0.1), 3e8 / centre
    half = min(wavelength * rng.uniform(15, 60), 1.0)
    count, spacing = int(rng.integers(6, 21)), max(wavelength / 2, half * rng.uniform(0.03, 0.2))
    if rig == "square":
        boxes = [(-half, half, -half, half)] * count
    elif rig == "rails":
        count = min(count, 12)
        boxes = [(-half, half, z, z) for z in np.linspace(-half, half, count) * 0.8]
    elif rig == "shared-rails":
        boxes = [(-half, half, z, z) for z in np.linspace(-half, half, 3) * 0.4] * (count // 4 + 1)
    else:
        across = int(rng.integers(3, 5))
        reach = half / across * 1.6 if rig == "overlapping" else half / across - spacing / 2
        middles = (2 * np.arange(across) + 1 - across) * half / across
        boxes = [(y - reach, y + reach, z - reach, z + reach) for z in middles for y in middles]
    scatter = rng.choice([4, 40])
    middle = rng.uniform([-40, 55], [40, 125])
    places = [
        (*(middle + rng.uniform(-scatter, scatter, 2)), half * rng.uniform(3, 40))
        for _ in range(users)
    ]
    scenario = Scenario(
        band=Band(start_hz=centre - width / 2, stop_hz=centre + width / 2, subcarriers=129),
        array=Array(boxes_m=boxes, min_spacing_m=spacing),
        users=users_at(*places),
        objective=Objective(kind=kind, snr_db=rng.uniform(5, 25) if kind == "min-rate" else None),
    )
    return f"{rig}-{len(boxes)}, {kind} of {users}, {centre / 1e9:g} GHz", scenario
