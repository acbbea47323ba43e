"""NumPy versions of the paper's formulas, and small scenarios, for the library's tests."""

import numpy as np

from nfma_torch import Array, Band, Channel, Objective, Scenario, User

C = 299_792_458.0


def user_point(user):
    azimuth, elevation = np.radians([user.azimuth_deg, user.elevation_deg])
    across = np.sin(elevation)
    return user.distance_m * np.array(
        [np.cos(azimuth) * across, np.sin(azimuth) * across, np.cos(elevation)]
    )


def distances(point, positions, model="exact"):
    """Eq. (1)'s distance, eq. (2), or its far-field limit."""
    y, z = np.moveaxis(np.asarray(positions), -1, 0)
    r = np.linalg.norm(point)
    if model == "exact":
        return np.sqrt(point[0] ** 2 + (point[1] - y) ** 2 + (point[2] - z) ** 2)
    along = (y * point[1] + z * point[2]) / r
    return r - along + (model == "fresnel") * (y**2 + z**2 - along**2) / (2 * r)


def worst_gain(scenario, positions):
    """Eq. (3) at its lowest over users and subcarriers, for layouts (..., M, 2)."""
    band = scenario.band
    offsets = 2 * np.pi * (band.centre_hz - band.frequencies_hz) / C
    cables = C * np.array(scenario.array.cable_delays_s or 0.0)
    gains = []
    for user in scenario.users:
        paths = distances(user_point(user), positions, scenario.channel.model) + cables
        gains.append(abs(np.exp(1j * offsets[:, None] * paths[..., None, :]).mean(-1)).min(-1))
    return np.min(gains, 0)


def breach(scenario, positions):
    """The largest violation of reach or spacing, for layouts (..., M, 2)."""
    positions, reach = np.asarray(positions), scenario.array.reach_m
    outside = np.maximum(reach[:, ::2] - positions, positions - reach[:, 1::2]).max((-2, -1))
    gaps = np.linalg.norm(positions[..., None, :] - positions[..., None, :, :], axis=-1)
    gaps = gaps + np.diag(np.full(len(reach), np.inf))
    return np.maximum(outside, scenario.array.min_spacing_m - gaps.min((-2, -1)))


def scenario_of(array, users=((30, 45, 10),), model="exact", subcarriers=33, snr_db=None):
    return Scenario(
        band=Band(start_hz=58.92e9, stop_hz=61.08e9, subcarriers=subcarriers),
        array=array,
        users=[User(azimuth_deg=a, elevation_deg=e, distance_m=d) for a, e, d in users],
        channel=Channel(model=model),
        objective=Objective() if snr_db is None else Objective(kind="min-rate", snr_db=snr_db),
    )


def square(antennas, side_m=0.5, spacing_m=0.0025):
    return Array(antennas=antennas, side_m=side_m, min_spacing_m=spacing_m)


def boxes(rows, spacing_m=0.02, **more):
    return Array(boxes_m=rows, min_spacing_m=spacing_m, **more)


ARRAYS = {
    "square": square(6, 0.2, 0.03),
    "rails": boxes([(-0.25, 0.25, z, z) for z in (-0.15, -0.05, 0.05, 0.15)]),
    "close rails": boxes([(-0.1, 0.1, z, z) for z in (-0.01, 0.0, 0.01, 0.02)]),
    "one rail": boxes([(-0.1, 0.1, 0.03, 0.03)] * 4),
    "full rail": boxes([(0.0, 0.06, 0.0, 0.0)] * 4),
    "cells": boxes([(y, y + 0.08, z, z + 0.08) for y in (-0.1, 0.02) for z in (-0.1, 0.02)]),
    "one fixed": boxes([(0.0, 0.0, 0.0, 0.0)] + [(-0.1, 0.1, -0.1, 0.1)] * 3),
    "cables": boxes([(-0.1, 0.1, -0.1, 0.1)] * 3, cable_delays_s=[5e-9, 5.1e-9, 5.2e-9]),
    "single": square(1),
}


def random_user(rng, nearest_m=0.3, farthest_m=100):
    distance = np.exp(rng.uniform(np.log(nearest_m), np.log(farthest_m)))
    return rng.uniform(-90, 90), rng.uniform(0, 180), distance
