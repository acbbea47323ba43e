"""Seeded rooms, and scans of them, for the tests and benchmarks of the map."""

import numpy as np
from scipy.spatial.distance import cdist

import nfma_calibration as rf
from calibration_support import (
    SOURCES,
    C,
    changed,
    distances,
    run_with,
    scan_with,
    shared_rails,
    user,
)
from nfma_core.rooms.paths import place_row
from nfma_core.users import point_of
from nfma_hardware import SimulatedRig, connect, example_rig

# Centre, width and points: channels that are in use, with steps that resolve a room's delays.
BANDS = [
    (3.5e9, 100e6, 33),
    (10e9, 200e6, 41),
    (28e9, 400e6, 65),
    (39e9, 800e6, 101),
    (60e9, 2.16e9, 201),
]


def seeded_room(seed, rig, bands=BANDS):
    return shoebox(seed, rig, bands).with_paths()


def walked_rooms(seed, rig, steps=10, positions=8, bands=BANDS):
    """A room, and that room after each of its user's steps of up to two wavelengths."""
    room, random = shoebox(seed, rig, bands, positions), np.random.default_rng([8, seed])
    place, rooms = np.array(point_of(room.users[0])), [room.with_paths()]
    size, origin = np.array(room.room.size_m), np.array(room.room.origin_m)
    for _ in range(steps):
        step = random.normal(size=3)
        step *= random.uniform(0, 2) * C / room.band.centre_hz / np.linalg.norm(step)
        place += np.where(np.abs(origin + place + step - size / 2) < size / 2 - 0.2, step, -step)
        rooms.append(room.replace(users=[place_row(place)]).with_paths())
    return rooms


def shoebox(seed, rig, bands=BANDS, positions=16):
    """Six walls and two bounces, with the array near one wall. Every third room is blocked."""
    random = np.random.default_rng([5, seed])
    centre, width, points = bands[seed % len(bands)]
    size = random.uniform([5, 4, 2.6], [10, 8, 4])
    origin = random.uniform([0.3, 1, 1], [1, size[1] - 1, 1.8])
    place = random.uniform([origin[0] + 2, 0.5, 0.7], [size[0] - 0.5, size[1] - 0.5, 2])
    walls = -random.uniform(0.3, 0.7, 6)
    room = {"size_m": size, "origin_m": origin, "reflection": walls, "blocked": seed % 3 == 0}
    band = {"start_hz": centre - width / 2, "stop_hz": centre + width / 2, "subcarriers": points}
    array = {
        "boxes_m": np.broadcast_to(
            rig.boxes_m, (positions if rig.virtual else len(rig.boxes_m), 4)
        ),
        "min_spacing_m": max(C / 2 / band["start_hz"], rig.clearance_m),
    }
    scenario = {"band": band, "array": array, "users": [place_row(place - origin)], "room": room}
    return rf.Scenario.from_dict(scenario)


def field_of(source, sites, band):
    """What a user's paths give at sites (N, 2) or (N, 3), by their definition: (N, F)."""
    total, centre = 0, (band[0] + band[-1]) / 2
    for path in source.paths:
        place = path.azimuth_deg, path.elevation_deg, path.distance_m
        lengths = distances(place, sites)[:, None]
        cycles = band * (lengths - path.distance_m) / C + (band - centre) * path.delay_s
        level = 10 ** (path.gain_db / 20) * path.distance_m / lengths
        total = total + level * np.exp(1j * np.radians(path.phase_deg) - 2j * np.pi * cycles)
    return total


def cable(band):
    """A feed of 4 m with 1.3 dB of ripple either way, and a slope of 2 dB."""
    k = 2 * np.pi * band / C
    slope = 10 ** (np.linspace(0, -2, len(band)) / 20)
    return slope * (1 + 0.15 * np.exp(-0.9j * k)) * np.exp(-4j * k)


def with_noise(field, snr_db=25, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*field.shape, 2)) @ [1, 1j]
    return field + noise * np.sqrt(np.mean(np.abs(field) ** 2) / 2) * 10 ** (-snr_db / 20)


def error_db(predicted, true):
    return 10 * np.log10(np.sum(np.abs(predicted - true) ** 2) / np.sum(np.abs(true) ** 2))


def instrument_in(room, rig, seed=0, snr_db=25, **options):
    """A dry run's imperfect testbed, with noise that counts from the room's mean power."""
    level_db = 10 * np.log10(sum(10 ** (path.gain_db / 10) for path in room.users[0].paths))
    return rf.SimulatedInstrument.imperfect(
        rig, room, seed=seed, snr_db=snr_db - level_db, **options
    )


def true_level(room, meter, testbed, layout):
    """The worst gain by the paths' definition, where the antennas really stand."""
    traces = true_traces(room, meter, testbed, np.array(layout.positions_m))
    return np.abs(np.exp(1j * np.radians(layout.phase_shifts_deg[0])) @ traces).min() / len(traces)


def true_traces(room, meter, testbed, positions):
    if testbed.rig.virtual:
        points = np.empty((len(positions), 3))
        for visit in testbed.visit(positions):
            points[visit.index] = meter.true_positions_m[0]
    else:
        testbed.move(positions, keep_order=True)
        points = meter.true_positions_m
    band = room.band.frequencies_hz
    own = 10 ** (meter.gains_db / 20) * np.exp(1j * np.radians(meter.phases_deg))
    cables = own[:, None] * np.exp(-2j * np.pi * np.outer(meter.cable_delays_s, band))
    return field_of(room.users[0], points, band) * cables


def faded(room, rank=0, loss_db=20):
    """With someone in the way of its strongest path, or of a later one by strength."""
    paths = sorted(room.users[0].paths, key=lambda path: -path.gain_db)
    paths[rank] = paths[rank].replace(gain_db=paths[rank].gain_db - loss_db)
    return room.replace(users=[room.users[0].replace(paths=paths)])


def change_with_sweeps(meter, room_at):
    """From now on, sweep number n (from 1) hears `room_at(n)`. Gives the list of those rooms."""
    sweep, heard = meter.sweep, []

    def changing(antenna):
        heard.append(room_at(len(heard) + 1))
        meter.user = heard[-1].users[0]
        return sweep(antenna)

    meter.sweep = changing
    return heard


def mapped_from_a_fifth(scan, seed):
    """The map of a random fifth of the sites, and its true error on the others."""
    order = np.random.default_rng(seed).permutation(len(scan))
    some, rest = np.split(order, [len(scan) // 5])
    room = rf.map_room(
        rf.Scan(scan.frequencies_hz, scan.positions_m[some], scan.transmission[some])
    )
    return room, error_db(room.predict(scan.positions_m[rest]), scan.transmission[rest])


def reverberant(seed, band, direct=0.3, waves=600, decay_s=30e-9):
    """Plane waves from all round, and a direct one with this fraction of the power.

    It gives a function from sites (N, 2) to traces (N, F).
    """
    random = np.random.default_rng([7, seed])
    towards = random.normal(size=(waves, 3))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    delays = np.append(0, random.exponential(decay_s, waves - 1))
    powers = np.append(direct, np.full(waves - 1, (1 - direct) / (waves - 1)))
    amplitudes = np.sqrt(powers) * np.exp(2j * np.pi * random.random(waves))

    def field(sites):
        late = delays - np.asarray(sites) @ towards[:, 1:].T / C
        return np.stack([np.exp(-2j * np.pi * hertz * late) @ amplitudes for hertz in band], 1)

    return field


def plain_interpolation(scan, sites, ridge=0.03):
    """Kernel regression at each frequency, without any paths."""
    among, to = (cdist(some, scan.positions_m) for some in (scan.positions_m, sites))
    traces = [
        np.sinc(2 * hertz / C * to)
        @ np.linalg.solve(np.sinc(2 * hertz / C * among) + ridge * np.eye(len(among)), values)
        for hertz, values in zip(scan.frequencies_hz, scan.transmission.T, strict=True)
    ]
    return np.transpose(traces)


def split(scan, seed, held=20):
    """A scan without some random sites, and those sites with their traces."""
    out, kept = np.split(np.random.default_rng(seed).permutation(len(scan)), [held])
    rest = rf.Scan(scan.frequencies_hz, scan.positions_m[kept], scan.transmission[kept])
    return rest, scan.positions_m[out], scan.transmission[out]


def delivered(room, result, field):
    """The worst gain of a map's layout in the true `field`, in the units of the map's scenario."""
    fit = room._fits[0]
    unit = fit.scale * np.abs(fit.echoes.amplitudes).max() * np.abs(fit.echoes.common)
    weights = np.exp(1j * result.phase_shifts_deg[0].deg2rad().numpy())
    return np.abs(weights @ field(result.positions_m.numpy()) / unit).min() / len(weights)


def floor_trial(seed, height_m=1.5, points=101):
    """Calibrate eight rails over a floor at -3 dB: the largest error of a phase shift, in degrees.

    The shifts are for a source that is then located over the same floor, at 26 to 30 GHz.
    """
    rig, band = example_rig("eight-rails"), np.linspace(26e9, 30e9, points)

    def instrument(place):
        meter = rf.SimulatedInstrument.imperfect(rig, user(*place), band, seed=seed)
        x, y, z = point_of(meter.user)
        image = rf.User(**place_row([x, y, -2 * height_m - z]))
        meter.reflections = [(image, -(10 ** (-3 / 20)) * image.distance_m / place[2])]
        return meter

    calibration = rf.calibrate(rig, [scan_with(instrument(p), both_ways=True) for p in SOURCES])
    random = np.random.default_rng([6, seed])
    place = random.uniform([-40, 60, 1.5], [40, 110, 3])
    located = rf.locate(scan_with(instrument(place)), calibration=calibration)
    meter, layout = instrument(place), random.uniform(rig.boxes_m[:, 0::2], rig.boxes_m[:, 1::2])
    with connect(calibration.correct_rig(meter.stages.rig)) as testbed:
        testbed.home()
        testbed.move(layout, keep_order=True)
    lengths = distances(place, meter.true_positions_m) + C * meter.cable_delays_s
    shifts = calibration.phase_shifts_deg(layout, located.user, 28e9)
    turns = np.exp(1j * np.radians(shifts + meter.phases_deg) - 2j * np.pi * 28e9 * lengths / C)
    return np.abs(np.angle(turns / turns.sum(), deg=True)).max()


def probe_trial(place, band=None, side=21):
    """With a 33-degree probe: the true levels of `run` and of `select`, and the report."""
    rig, band = example_rig("xy-stage"), np.linspace(27e9, 29e9, 21) if band is None else band
    exponent = np.log(0.5) / 2 / np.log(np.cos(np.radians(33 / 2)))
    forward = point_of(user(*place))[0]
    snr_db = 30 - 20 * exponent * np.log10(forward / place[2])

    def meter():
        options = {"cosine_exponent": exponent, "snr_db": snr_db}
        return rf.SimulatedInstrument(SimulatedRig(rig), user(*place), band, **options)

    def level(layout):
        lengths = distances(place, np.array(layout.positions_m))[:, None]
        traces = (forward / lengths) ** (1 + exponent) * np.exp(-2j * np.pi * lengths * band / C)
        return np.abs(np.exp(1j * np.radians(layout.phase_shifts_deg[0])) @ traces).min()

    report = run_with(meter())
    chosen = rf.select(scan_with(meter(), side, side), 16, min_spacing_m=C / 2 / band[0])
    return level(report.layout), level(chosen), report


def small_room(rig, antennas=4, paths=6):
    room = seeded_room(1, rig, [(10e9, 400e6, 17)])
    array = room.array.replace(boxes_m=room.array.boxes_m[:antennas])
    return room.replace(
        array=array, users=[room.users[0].replace(paths=room.users[0].paths[:paths])]
    )


def two_carriages(*, fixed=False):
    """On one rail, perhaps beside an antenna that cannot move."""

    def one_rail(data):
        data["antennas"], data["home_order"] = data["antennas"][:2], ["lower"]
        data["antennas"] += [{"fixed_y_mm": 0, "fixed_z_mm": 100}] * fixed
        del data["controllers"]["middle"]

    return changed(shared_rails(), one_rail)
