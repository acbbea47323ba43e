"""Seeded narrow-band scans with a wall behind the array, by the image method alone."""

import itertools

import numpy as np

import nfma_calibration as rf
from calibration_support import C


def point_of(place):
    azimuth, elevation = np.radians(place[:2])
    level = np.sin(elevation)
    return place[2] * np.array(
        [np.cos(azimuth) * level, np.sin(azimuth) * level, np.cos(elevation)]
    )


def field(source, sites, band, walls=(), probe=0.0, back=1.0, horn=0.0, aim=None):
    """Walls are (normal, distance from the origin, reflection), and reflect in every combination.

    The probe's field is a cardioid to the power `probe`, which falls to `back` behind. The
    source's is a cosine to the power `horn` about the direction `aim`.
    """
    images = [(source, -source / np.linalg.norm(source) if aim is None else aim, 1)]
    for normal, distance, reflection in walls:
        images += [
            (
                at - 2 * (at @ normal + distance) * normal,
                axis - 2 * (axis @ normal) * normal,
                level * reflection,
            )
            for at, axis, level in images
        ]
    total = 0
    for at, axis, level in images:
        rays = np.pad(sites, [(0, 0), (1, 0)]) - at
        lengths = np.linalg.norm(rays, axis=1, keepdims=True)
        rays /= lengths
        pattern = back + (1 - back) * ((1 - rays[:, :1]) / 2) ** probe
        pattern = pattern * (rays @ axis).clip(0.01)[:, None] ** horn
        total = total + level * pattern / lengths * np.exp(-2j * np.pi * lengths * band / C)
    return total


def measured(values, sites, band, snr_db, random):
    """Behind 8 m of cable that ripples, and with noise."""
    cable = np.exp(-2j * np.pi * 8 * band / C) * (1 + 0.03 * np.exp(2j * np.pi * 5 * band / C))
    values = values * cable / np.sqrt(np.mean(np.abs(values) ** 2))
    noise = random.normal(size=(*values.shape, 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / np.sqrt(2)
    return rf.Scan(band, sites, values + noise)


def wall_scan(seed, *, wall=True, bandwidth_hz=None):
    """A scan and the source's place. One seed in three has a floor and a side wall too, and one in
    three has antennas with patterns. Without `wall`, the same scan is made in empty space.
    """
    random = np.random.default_rng([5, seed])
    place = random.uniform([-55, 65, 1.5], [55, 115, 7])
    carrier, width = random.choice([2.4e9, 3.5e9, 5.8e9, 10e9, 28e9]), random.uniform(20e6, 100e6)
    band = carrier + (bandwidth_hz or width) * np.linspace(-0.5, 0.5, random.choice([11, 17, 41]))
    side, line = random.uniform(0.3, 0.5), np.linspace(-0.5, 0.5, random.integers(5, 10))
    sites = side * random.uniform(-0.5, 0.5, (random.integers(40, 101), 2))
    if random.random() < 0.3:
        sites = side * np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    source = point_of(place)
    reflections = random.uniform(0.1, [0.8, 0.5, 0.5]) * np.exp(2j * np.pi * random.random(3))
    askew = point_of([random.normal(0, 3) * (seed % 2), 90, 1])
    walls = [(askew, np.exp(random.uniform(np.log(0.15), np.log(2))), reflections[0])]
    if seed % 3 == 1:
        for axis in (1, 2):
            distance = max(-source[axis], 0.25) + random.uniform(0.7, 2)
            walls.append((np.eye(3)[axis], distance, reflections[axis]))
    antennas = {}
    if seed % 3 == 2:
        aim = -point_of([*(place[:2] + random.normal(0, 5, 2)), 1])
        probe, back, horn = random.uniform([1, 0.1, 0], [6, 0.5, 20])
        antennas = {"probe": probe, "back": back, "horn": horn, "aim": aim}
    values = field(source, sites, band, walls if wall else (), **antennas)
    return measured(values, sites, band, random.uniform(15, 40), random), place


def room_scan(seed):
    """The same for 80 sites at 3.5 GHz in a bare room, with all images up to the second order."""
    random = np.random.default_rng([6, seed])
    place = random.uniform([-20, 85, 2], [25, 100, 4.5])
    band = 3.5e9 + random.uniform(20e6, 100e6) * np.linspace(-0.5, 0.5, 17)
    sites, source = random.uniform(-0.25, 0.25, (80, 2)), point_of(place)
    low, size, values = np.array([-0.5, -2.1, -1.6]), np.array([7, 5, 2.9]), 0
    for cell in map(np.array, itertools.product(range(-2, 3), repeat=3)):
        if (order := np.abs(cell).sum()) <= 2:
            image = low + cell * size + np.where(cell % 2, low + size - source, source - low)
            values = values + (-0.5) ** order * field(image, sites, band)
    return measured(values, sites, band, 25, random), place


def covered(found, place):
    """Whether each 95% interval holds the truth. With no distance, its lower limit counts."""
    near = found.least_distance_m <= place[2]
    if found.distance_m:
        near = abs(found.distance_m - place[2]) < 1.96 * found.distance_std_m
    return (
        abs(found.azimuth_deg - place[0]) < 1.96 * found.azimuth_std_deg,
        abs(found.elevation_deg - place[1]) < 1.96 * found.elevation_std_deg,
        near,
    )
