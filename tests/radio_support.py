"""Radios' habits at the level of traces, a channel at the level of samples, and seeded trials."""

import warnings

import numpy as np
from scipy.signal import resample

import nfma_calibration as rf
from calibration_support import C, changed, user
from nfma_calibration.fitting.scan_checks import scan_warnings
from nfma_calibration.running.measured import best_shifts
from nfma_hardware import connect, example_rig
from room_support import field_of, instrument_in, seeded_room, shoebox

# Centre, width and points, as software radios have them; the last two behind a converter.
RADIO_BANDS = [
    (2.45e9, 15e6, 49),
    (3.5e9, 20e6, 33),
    (5.8e9, 40e6, 65),
    (10e9, 50e6, 41),
    (28e9, 100e6, 65),
]
# What a message must hold to name each habit.
NAMES = {
    "R1": "dead tones",
    "R2": "phases do not agree between sites",
    "R3": "power alone",
    "R4": "automatic gain control",
    "R5": "stale buffers",
}


def noise(random, shape):
    return random.normal(size=(*np.atleast_1d(shape), 2)) @ [1, 1j] / np.sqrt(2)


def received(waveform, taps, *, samples=40_000, offset_hz=0, ppm=0, snr_db=30, seed=0):
    """What a receiver takes from the waveform behind taps that are a sample apart.

    It is read off a 64 times finer copy, and so shares no step with the simulated radio.
    """
    random, period = np.random.default_rng(seed), len(waveform.samples)
    echoed = sum(tap * np.roll(waveform.samples, late) for late, tap in enumerate(taps))
    times = np.arange(samples) * (1 + ppm / 1e6)
    clean = np.interp(
        times, np.arange(64 * period) / 64, resample(echoed, 64 * period), period=period
    )
    clean = clean * np.exp(2j * np.pi * offset_hz / waveform.sample_rate_hz * np.arange(samples))
    return clean + noise(random, samples) * 0.5 * 10 ** (-snr_db / 20)


def response_of(taps, waveform):
    cycles = (waveform.frequencies_hz - waveform.centre_hz) / waveform.sample_rate_hz
    return np.exp(-2j * np.pi * np.outer(cycles, np.arange(len(taps)))) @ taps


def error_but_for_delay_db(trace, true):
    """With the best phase and delay, which no capture without a reference can know."""
    steps = np.arange(len(true))
    turn = 2 * np.pi * np.abs(np.fft.fft(trace * true.conj(), 1 << 18)).argmax() / (1 << 18)
    aligned = trace * np.exp(-1j * turn * steps)
    aligned *= np.exp(-1j * np.angle(np.vdot(true, aligned)))
    return 10 * np.log10(np.sum(np.abs(aligned - true) ** 2) / np.sum(np.abs(true) ** 2))


class Habit:
    """Turns a sound analyser's traces into a radio's. `dead` are the tones that it spoils."""

    def __init__(self, name, tones, seed=0):
        self.name, self.random, self.traces = name, np.random.default_rng([9, seed]), []
        self.offsets, self.gain_db, self.sites = np.linspace(-1, 1, tones), 0.0, []
        self.dead = np.zeros(tones, bool)
        if name.startswith("R1"):
            self.dead = np.abs(self.offsets) > 0.8 if "guard" in name else self.offsets == 0
            self.dead[tones // 2] |= "guard" not in name

    def __call__(self, trace, seconds, site):
        random, kind, dead = self.random, self.name[3:], self.dead
        self.traces.append(trace.copy())
        self.sites.append(tuple(site))
        size = np.sqrt(np.mean(np.abs(self.traces[0]) ** 2))
        turn = np.exp(2j * np.pi * random.random())
        match kind:
            case "zero" | "guard zeros":
                return trace * ~dead
            case "noise" | "guard noise":
                return np.where(dead, 0.03 * size * noise(random, len(trace)), trace)
            case "strong noise":
                return np.where(dead, size * noise(random, len(trace)), trace)
            case "spike":
                return trace + 10 * size * dead
            case "phase":
                return trace * turn
            case "phase and delay":
                return trace * turn * np.exp(1j * random.uniform(-2, 2) * self.offsets)
            case "phase at each tone":
                return trace * np.exp(2j * np.pi * random.random(len(trace)))
            case "1.19 Hz":
                return trace * np.exp(2j * np.pi * 1.19 * seconds)
            case "power":
                return np.abs(trace)
            case "any step":
                return trace * 10 ** (random.integers(-3, 4) / 20)
            case "rare steps":
                self.gain_db += random.choice([0, random.uniform(-3, 3) - self.gain_db / 4])
                return trace * 10 ** (self.gain_db / 20)
            case "by level":
                level_db = 10 * np.log10(np.mean(np.abs(trace) ** 2))
                return trace * 10 ** (-3 * round(level_db / 3) / 20)
            case "one read" | "three reads":
                return self.traces[max(len(self.traces) - (2 if "one" in kind else 4), 0)].copy()
            case "last site":
                others = [at for at, one in enumerate(self.sites) if one != self.sites[-1]]
                return self.traces[max(others, default=0)] + 0.01 * noise(random, len(trace))
        assert self.name == "sound"
        return trace


HABITS = [
    *(f"R1 {kind}" for kind in ("zero", "noise", "strong noise", "spike")),
    *("R1 guard zeros", "R1 guard noise"),
    *(f"R2 {kind}" for kind in ("phase", "phase and delay", "phase at each tone", "1.19 Hz")),
    *("R3 power", "R4 any step", "R4 rare steps", "R4 by level"),
    *("R5 one read", "R5 three reads", "R5 last site"),
]


def with_habit(link, name, seed=0):
    """An instrument with no way to the simulation's truth, and its `Habit`."""
    habit = Habit(name, len(link.frequencies_hz), seed)

    def radio(antenna, frequencies_hz):
        return habit(link.sweep(antenna), link.now(), link.stages.true_positions_m.ravel())

    meter = rf.FunctionInstrument(radio, link.frequencies_hz)
    meter.now = link.now
    return meter, habit


def seeded_link(seed, rig=None, snr_db=25):
    """Line of sight for an even seed, and a room for an odd one."""
    rig = rig or example_rig("xy-stage")
    if seed % 2:
        return instrument_in(seeded_room(seed, rig, RADIO_BANDS), rig, seed, snr_db)
    centre, width, points = RADIO_BANDS[seed % len(RADIO_BANDS)]
    place = np.random.default_rng([10, seed]).uniform([-50, 50, 2], [50, 130, 8])
    band = centre + width * np.linspace(-0.5, 0.5, points)
    return rf.SimulatedInstrument.imperfect(rig, user(*place), band, seed=seed, snr_db=snr_db)


def habit_trial(name, seed, *, as_file=False, sites=40, snr_db=25):
    """A scan, or a table of the same sweeps; all that is said of it; and its true traces."""
    link, said, true = seeded_link(seed, snr_db=snr_db), [], []
    meter, habit = with_habit(link, name, seed)
    with connect(link.stages.rig) as testbed, warnings.catch_warnings(action="ignore"):
        stops = rf.scattered_sites(testbed.rig, sites, seed=seed)
        try:
            if as_file:
                testbed.home()
                rows = [(v.index, meter.measure()) for v in testbed.visit(stops[:, 0])]
                order, traces = zip(*rows, strict=True)
                scan = rf.Scan(link.frequencies_hz, stops[list(order), 0], traces)
            else:
                scan = rf.scan(testbed, meter, stops)
        except rf.InstrumentError as error:
            return None, [str(error)], habit
        said += scan_warnings(scan)
        for site in scan.commanded_m:
            testbed.move([site])
            true.append(link.true_transmission())
    habit.true = np.array(true)
    return scan, said, habit


def small_stage(side_m):
    """The XY stage, with a square of that side for its reach."""

    def shrink(data):
        for axis in "yz":
            half = round(500 * side_m, 1) + 1
            data["antennas"][0][axis] |= {"origin_mm": -1 - half, "travel_mm": [-1 - 2 * half, -1]}

    return changed(example_rig("xy-stage"), shrink)


def link_at(link, points):
    """The room's field by its paths' definition, behind the simulated cable."""
    band, here = link.frequencies_hz, link.true_positions_m
    cable = link.true_transmission() / field_of(link.user, here, band)
    return field_of(link.user, points, band) * cable


def one_antenna_trial(seed, *, one_tone, radio=False):
    """By how many dB `run` on power alone misses the best site in three wavelengths; its report."""
    room = seeded_room(seed, example_rig("xy-stage"), RADIO_BANDS)
    rig = small_stage(3 * C / room.band.centre_hz)
    link = instrument_in(room, rig, seed)
    if one_tone:
        link.frequencies_hz = np.array([room.band.centre_hz])
    meter = with_habit(link, "R3 power")[0]
    if radio:
        meter = rf.SimulatedRadio(link, ["two-clocks", "new-delay"], seed=seed)
    with connect(link.stages.rig) as testbed, warnings.catch_warnings(action="ignore"):
        report = rf.run(testbed, meter, antennas=1, seed=seed)
    low, high = rig.boxes_m[0, :2]
    grid = np.stack(np.meshgrid(*2 * [np.linspace(low, high, 91)]), -1).reshape(-1, 2)
    here = link.true_positions_m
    points = np.vstack([here, np.pad(grid, [(0, 0), (1, 0)]) + link.offsets_m])
    levels = np.abs(link_at(link, points)).min(1)
    return 20 * np.log10(levels.max() / levels[0]), report


def radio_room_trial(seed, habits=("two-clocks", "new-delay", "dead-tones"), bands=RADIO_BANDS):
    """The true level of `run` on the live tones, over that of `optimize`; and its report."""
    import nfma_torch

    rig = example_rig("xy-stage")
    room = seeded_room(seed, rig, bands)
    link, band = instrument_in(room, rig, seed), room.band.frequencies_hz
    radio = rf.SimulatedRadio(link, habits, reference=True, seed=seed)
    with connect(link.stages.rig) as testbed, warnings.catch_warnings(action="ignore"):
        report, live = rf.run(testbed, radio), radio.measure() != 0
        points = np.empty((len(report.layout.positions_m), 3))
        for visit in testbed.visit(report.layout.positions_m):
            points[visit.index] = link.true_positions_m[0]
        edges = {"start_hz": band[live][0], "stop_hz": band[live][-1]}
        best = nfma_torch.optimize(
            room.replace(band=room.band.replace(**edges), beams={"kind": "analog"}), rig=rig
        )

    def level(sites, shifts_deg, frequencies):
        traces = field_of(room.users[0], np.array(sites), frequencies)
        return np.abs(np.exp(1j * np.radians(np.ravel(shifts_deg))) @ traces[:, live]).min()

    reached = level(points, report.layout.phase_shifts_deg, band)
    return reached / level(best.positions_m.numpy(), best.phase_shifts_deg.numpy(), band), report


def refined_trial(habit, seed, antennas=8):
    """Without a map: the true level over that of `optimize`, the lead, and the report's error."""
    import nfma_torch

    rig, digital = example_rig("xy-stage"), habit == "R3 power"
    room = shoebox(seed, rig, RADIO_BANDS, antennas).with_paths()
    room = room.replace(beams={"kind": "digital" if digital else "analog"})
    link = instrument_in(room, rig, seed)
    with connect(link.stages.rig) as testbed, warnings.catch_warnings(action="ignore"):
        report = rf.run(testbed, with_habit(link, habit, seed)[0], antennas=antennas, seed=seed)
        points = np.array(
            [link.true_positions_m[0] for _ in testbed.visit(report.layout.positions_m)]
        )
        best = nfma_torch.optimize(room, rig=rig).positions_m.numpy()

    def level(sites):
        traces = link_at(link, sites)
        if digital:
            return np.sqrt((np.abs(traces) ** 2).mean(0).min())
        return np.abs(np.exp(1j * best_shifts(traces)) @ traces).min() / len(traces)

    levels = {name: gain.level_db for name, gain in report.gains.items()}
    lead = levels.pop("movable") - max(levels.values())
    fixed = {name: level(sites.numpy()) for name, sites in nfma_torch.fixed_arrays(room).items()}
    true_lead = 20 * np.log10(level(points) / max(fixed.values()))
    return level(points) / level(best), true_lead, lead - true_lead
