"""A radio's habits are named, and only what repeats is used."""

import json
import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import nfma_calibration as rf
import nfma_torch as nt
from calibration_support import BAND, run_with, scan_with, user, wave
from nfma_calibration.running.sites import in_rail_order
from nfma_hardware import SimulatedRig, connect, example_rig
from radio_support import (
    HABITS,
    NAMES,
    habit_trial,
    link_at,
    one_antenna_trial,
    seeded_link,
    with_habit,
)
from room_support import (
    change_with_sweeps,
    faded,
    field_of,
    instrument_in,
    small_room,
    two_carriages,
    walked_rooms,
    with_noise,
)
from wall_support import wall_scan

pytestmark = pytest.mark.filterwarnings("ignore::nfma_calibration.InstrumentWarning")

STAGE = example_rig("xy-stage")
REPEATS = {"R2 phase": "all but one phase", "R2 1.19 Hz": "all but one phase"}


def named(texts):
    return {habit for habit, words in NAMES.items() if any(words in text for text in texts)}


@pytest.mark.parametrize("as_file", [False, True], ids=["scan", "file"])
@pytest.mark.parametrize("name", ["sound", *(name for name in HABITS if name != "R4 by level")])
def test_each_habit_is_named_and_no_other(name, as_file):
    for seed in (0,) if as_file and name[:2] in ("R2", "R5") else (0, 1):
        scan, said, habit = habit_trial(name, seed, as_file=as_file, sites=40 if as_file else 24)
        is_magnitude = name[:2] in ("R2", "R3") and name not in REPEATS
        assert named(said) == ({"R2", "R3"} if is_magnitude else {name[:2]} & NAMES.keys())
        if scan and not as_file:
            assert scan.repeats == REPEATS.get(name, "magnitude" if is_magnitude else "phase")
            assert len(scan.frequencies_hz) == (~habit.dead).sum()


def test_gain_control_that_follows_the_level_shows_in_the_noise():
    assert named(habit_trial("R4 by level", 1, as_file=True)[1]) == {"R4"}


def test_gain_control_before_the_noise_shows_in_a_map():
    room, sites = small_room(STAGE), rf.scattered_sites(STAGE, 60)[:, 0]
    field = field_of(room.users[0], sites, band := room.band.frequencies_hz)
    gains = 10 ** (np.random.default_rng(0).integers(-3, 4, (60, 1)) / 20)
    assert named(rf.map_room(rf.Scan(band, sites, with_noise(field * gains))).warnings) == {"R4"}


@pytest.mark.parametrize("name", ["R4 any step", "R5 one read"])
def test_what_spoils_every_scan_stops_it_after_a_few_sweeps_unless_told(name, tmp_path):
    meter, habit = with_habit(link := seeded_link(0), name)
    meter.stages = link.stages
    with pytest.raises(rf.InstrumentError, match=f"{NAMES[name[:2]]}.*--no-check"):
        scan_with(meter, path=tmp_path / "a")
    assert (len(habit.traces), list(tmp_path.iterdir())) == (24, [])
    assert len(scan_with(meter, check=False)) == 25


def test_a_limit_is_told_before_the_scan_begins_and_is_recorded(tmp_path):
    meter, habit = with_habit(link := seeded_link(0), "R2 phase")
    meter.stages, path = link.stages, tmp_path / "a"
    with pytest.warns(rf.InstrumentWarning, match="reference channel") as told:  # noqa: PT031
        scan_with(meter, path=path, progress=lambda _: told[0])
        assert len(habit.traces) == 24 + 28
    header = json.loads(path.read_text().splitlines()[0])
    assert (header["format"], header["repeats"]) == (2, "all but one phase")
    (scan := rf.Scan.load(path)).to_csv(tmp_path / "a.csv")
    assert scan.repeats == rf.Scan.load(tmp_path / "a.csv").repeats == "all but one phase"
    with pytest.raises(rf.InputError, match="subtracting a background needs phases"):
        rf.Scan.load(path, background=np.ones(49))


@pytest.mark.parametrize(("first", "last"), [(2, 5), (4, 12), (7, 99)])
def test_someone_who_blocks_the_beam_during_the_check_is_no_habit(first, last):
    room = small_room(STAGE, paths=1)
    meter = instrument_in(room, STAGE)
    change_with_sweeps(meter, lambda n: faded(room, loss_db=6) if first <= n <= last else room)
    assert scan_with(meter, 4, 3).repeats == "phase"


@pytest.mark.parametrize("tones", [3, 33])
def test_noise_alone_is_no_habit(tones):
    for seed in range(4):
        meter = rf.SimulatedInstrument(
            SimulatedRig(STAGE), user(0, 80, 2), BAND[:tones], snr_db=-30, seed=seed
        )
        assert scan_with(meter, 4, 3).repeats is None


def test_a_room_s_own_notch_and_a_failed_search_are_no_habit():
    room = walked_rooms(1, STAGE, 0, 4, [(10e9, 400e6, 25)])[0]
    assert scan_with(instrument_in(room, STAGE)).warnings == ()
    for seed in 134, 174:
        assert not named(rf.locate(wall_scan(seed)[0]).warnings)


def test_real_analyser_scans_show_no_habit(shared):
    from nfma_calibration.fitting.scan_checks import check_scan, scan_warnings

    for name in "k-band-155mm.csv", "ku-band-250mm.csv", "x-band-192mm-original.txt":
        scan = rf.Scan.load(shared / "measured" / name)
        assert (named(scan_warnings(scan)), check_scan(scan).repeats) == (set(), "phase")


def test_a_noisy_power_meter_is_warned_of_and_goes_on():
    link = rf.SimulatedInstrument(SimulatedRig(STAGE), user(0, 80, 2), [5e9], snr_db=8)
    meter = with_habit(link, "R3 power")[0]
    meter.stages = link.stages
    with pytest.warns(rf.InstrumentWarning, match="unless the meter is noisy"):
        assert len(scan_with(meter)) == 25


def test_repeated_sites_in_a_table_show_what_repeats_in_a_room():
    link, sites = seeded_link(1), np.tile(rf.scattered_sites(STAGE, 8)[:, 0], (2, 1))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1)))
    scan = rf.Scan(link.frequencies_hz, sites, link_at(link, sites) * turns)
    assert rf.select(scan, 3, min_spacing_m=0.04).phase_shifts_deg is None
    once = rf.Scan(link.frequencies_hz, sites[:8], scan.transmission[:8])
    assert "cannot show whether" in rf.select(once, 3, min_spacing_m=0.04).warnings[-1]


def test_the_reference_files_give_what_their_data_hold(shared, nfma):
    def load(name):
        return rf.Scan.load(shared / f"faults/scans/{name}.csv")

    chosen = rf.select(scan := load("dc-null"), 8, min_spacing_m=0.043)
    true = wave((20, 100, 3), np.array(chosen.positions_m), scan.frequencies_hz)
    assert np.abs(np.exp(1j * np.radians(chosen.phase_shifts_deg[0])) @ true).min() > 0.98 * 8
    room = rf.map_room(scan, antennas=4)
    assert (room.predicts, room.predict([[0, 0]]).shape) == (True, (1, 8))
    assert "3.4975 GHz" in rf.plot_map(room, scan)[0].get_title()
    assert nfma("export", shared / "faults/scans/dc-null.csv", "-o", "a.csv").code == 0
    assert len(rf.Scan.load("a.csv").frequencies_hz) == 8

    for name, habit in ("power-only", "R3"), ("random-phase", "R2"):
        chosen = rf.select(scan := load(name), 8, min_spacing_m=0.043)
        assert (chosen.phase_shifts_deg, habit in named(chosen.warnings)) == (None, True)
        for call in rf.locate, rf.map_room, lambda scan: rf.calibrate(STAGE, [scan]):
            with pytest.raises(rf.InputError, match=f"needs phases.*{NAMES[habit]}"):
                call(scan)


def test_magnitudes_select_the_best_sites_for_digital_beams():
    sites, random = rf.scattered_sites(STAGE, 12)[:, 0], np.random.default_rng(0)
    scan = rf.Scan(BAND[:5], sites, sizes := random.rayleigh(size=(12, 5)))
    powers = sizes**2 / (sizes**2).mean(0)
    for count in 1, 3:
        best = max(powers[list(some)].mean(0).min() for some in combinations(range(12), count))
        assert rf.select(scan, count, min_spacing_m=0).objective == pytest.approx(best**0.5)
    with pytest.raises(rf.InputError, match="--choose-phases needs phases"):
        rf.select(scan, 3, min_spacing_m=0, choose_phases=True)
    assert "do not repeat" in rf.plot_scan(scan)[1].get_title()


@pytest.mark.parametrize(
    ("text", "hertz"),
    [
        ("y_mm,z_mm,Power (dBm)\n0,0,-20\n5,0,-40\n", [1e9]),
        ("Y (mm);Z (mm);f (GHz);RSSI\n5;0;3,5;-40\n0;0;3,5;-20\n", [3.5e9]),
        ("y_mm,z_mm,freq_mhz,power_mw\n0,0,900,0.01\n5,0,900,1e-4\n", [9e8]),
        ("y_mm,z_mm,frequency_hz,magnitude\n0,0,2e9,0.1\n5,0,2e9,0.01\n", [2e9]),
        ("y_mm,z_mm,2.5 GHz (dBm),2.4 GHz (dBm)\n0,0,-3,-20\n5,0,-3,-40\n", [2.4e9, 2.5e9]),
    ],
)
def test_tables_of_power_read(tmp_path, text, hertz):
    (tmp_path / "a.csv").write_text(text)
    scan = rf.Scan.load(tmp_path / "a.csv")
    assert (scan.repeats, scan.frequencies_hz.tolist()) == ("magnitude", hertz)
    np.testing.assert_allclose(scan.transmission[:, 0], [0.1, 0.01])
    assert bool(scan.notes) == (hertz == [1e9])


def test_a_single_zero_is_named_and_costs_no_tone():
    sites = rf.scattered_sites(STAGE, 20)[:, 0]
    (values := wave((10, 80, 2), sites))[3, 5] = 0
    (warning,) = rf.select(rf.Scan(BAND, sites, values), 2, min_spacing_m=0).warnings
    assert warning.startswith("1 values are exactly 0")


def test_power_alone_is_no_background(tmp_path):
    rf.Scan([1e9], [[0, 0], [0.1, 0]], [[1j], [-1]]).to_csv(tmp_path / "scan.csv")
    (tmp_path / "a.csv").write_text("frequency_ghz,magnitude_db\n1,-20\n")
    with pytest.raises(rf.InputError, match="the background needs phases"):
        rf.Scan.load(tmp_path / "scan.csv", background=tmp_path / "a.csv")


def test_arrays_of_power_read(tmp_path):
    np.savez(tmp_path / "a.npz", y_mm=[0, 5], z_mm=[0, 0], f_ghz=[3.5], power_dbm=[-20, -40])
    np.testing.assert_allclose(rf.Scan.load(tmp_path / "a.npz").transmission, [[0.1], [0.01]])


@pytest.mark.parametrize(
    ("titles", "message"),
    [
        ("power,note", "for power alone, one of power_dbm"),
        ("magnitude_db,phase", "magnitude_db and phase_deg"),
        ("power_mw,note", "-20 is no power_mw"),
        ("power_dbm,frequency", "needs a column named frequency_hz"),
        ("power_dbm,tone_mhz", "needs a column named frequency_hz"),
    ],
)
def test_a_table_that_may_mean_something_else_is_refused(tmp_path, titles, message):
    (tmp_path / "a.csv").write_text(f"y_mm,z_mm,{titles}\n0,0,-20,1\n5,0,-40,2\n")
    with pytest.raises(rf.InputError, match=message):
        rf.Scan.load(tmp_path / "a.csv")


@pytest.mark.parametrize("one_tone", [True, False])
def test_on_power_alone_one_antenna_ends_at_the_best_site(one_tone):
    loss_db, report = one_antenna_trial(3, one_tone=one_tone)
    assert (loss_db < 0.3, report.sweeps <= 200, report.layout.phase_shifts_deg) == (
        True,
        True,
        None,
    )
    assert report.layout.positions_m != report.first_layout.positions_m
    assert pickle.loads(pickle.dumps(report)).location is None


def test_a_reference_site_at_the_edge_of_hearing_is_no_change_of_the_room(monkeypatch):
    captures, received = [], rf.SimulatedRadio._received
    monkeypatch.setattr(
        rf.SimulatedRadio, "_received", lambda *a: captures.append(1) or received(*a)
    )
    loss_db, report = one_antenna_trial(1000, one_tone=False, radio=True)
    assert (loss_db < 0.3, len(captures)) == (True, report.sweeps)
    assert "room changed" not in " ".join(report.warnings)
    assert "hold no measurement" in report.warnings[-1]


@pytest.mark.parametrize(
    ("rig", "name"), [(STAGE, "R2 phase"), (two_carriages(), "R2 phase and delay")]
)
def test_without_a_map_the_loop_gives_positions_and_their_true_lead(rig, name):
    from nfma_torch import fixed_arrays

    room = small_room(rig, antennas=2)
    meter = with_habit(link := instrument_in(room, rig, snr_db=35), name)[0]
    compact = in_rail_order(rig, fixed_arrays(room)["compact"].numpy())[0]
    with connect(link.stages.rig) as testbed:
        report = rf.run(testbed, meter, antennas=2, refinements=1)
        with pytest.raises(rf.InputError, match="follow needs phases"):
            rf.follow(testbed, meter, report)

        def level_db(sites):
            moves = testbed.visit(np.array(sites) if rig.virtual else np.array(sites)[None])
            one, other = [
                link.true_transmission(a) for _ in moves for a in range(len(rig.antennas))
            ]
            if name != "R2 phase":
                return 10 * np.log10((np.abs(one) ** 2 + np.abs(other) ** 2).min())
            turns = np.exp(2j * np.pi * np.linspace(0, 1, 360))[:, None]
            return 20 * np.log10(np.abs(one + turns * other).min(1).max())

        lead = level_db(report.layout.positions_m) - level_db(compact)
    assert report.gains["movable"].level_db - report.gains["compact"].level_db == pytest.approx(
        lead, abs=0.8
    )
    assert (lead > 2, report.layout.phase_shifts_deg) == (True, None)
    assert ("digital" in report.layout.method) == (name != "R2 phase")
    assert "R2" in named(report.layout.warnings)


def test_without_a_map_a_burst_is_taken_again_and_a_weaker_proof_is_told():
    def run(disturbed):
        link, calls = seeded_link(1), []

        def meter(antenna, frequencies_hz):
            calls.append(antenna)
            return disturbed(np.abs(link.sweep(antenna)), len(calls))

        return run_with(link, rf.FunctionInstrument(meter, link.frequencies_hz), antennas=1)

    clean, burst = (run(lambda trace, n, at=at: trace + 9 * (n == at)) for at in (0, 60))
    assert burst.layout.objective == pytest.approx(clean.layout.objective, rel=0.1)
    assert ("at sweep 60" in burst.warnings[0], len(clean.warnings)) == (True, 1)
    weak = run(lambda trace, n: trace / (2 if n == clean.sweeps - 2 else 1))
    assert weak.layout.objective == pytest.approx(clean.layout.objective / 2, rel=0.1)
    assert "well below the sweeps that chose it" in " ".join(weak.warnings)


def test_a_run_refuses_what_needs_phase_before_its_scan():
    link = seeded_link(0)
    band = rf.Band(start_hz=2.4425e9, stop_hz=2.4575e9, subcarriers=49)
    analog = rf.Scenario.published(2).replace(band=band, beams={"kind": "analog"})
    for options in {"scenario": analog}, {"wander_m": 0.01}, {"background": np.ones(49)}:
        meter, habit = with_habit(link, "R3 power")
        with pytest.raises(rf.InputError, match="needs phases that repeat"):
            run_with(link, meter, **options)
        assert len(habit.traces) <= 24
    with pytest.raises(rf.InstrumentError, match=r"tones seem dead, such as at 2\.45 GHz"):
        run_with(link, with_habit(link, "R1 zero")[0], check=False)


def test_a_radio_with_a_reference_maps_a_room_and_follows_on_its_live_tones():
    room = small_room(STAGE)
    link = instrument_in(room, STAGE)
    radio = rf.SimulatedRadio(link, ["two-clocks", "new-delay", "dead-tones"], reference=True)
    with connect(link.stages.rig) as testbed:
        report = rf.run(testbed, radio, antennas=4)
        assert next(rf.follow(testbed, radio, report)).check.action == "held"
    live = np.delete(np.arange(17), [0, 8, 16])
    best = nt.optimize(room.replace(beams={"kind": "analog"})).to_layout()

    def level(layout):
        traces = link_at(link, np.array(layout.positions_m))[:, live]
        return np.abs(np.exp(1j * np.radians(layout.phase_shifts_deg[0])) @ traces).min()

    assert level(report.layout) > 0.93 * level(best)
    assert (named(report.warnings), report.room.band.subcarriers) == ({"R1"}, len(live))


DRY_RUN = ["--rig", "xy-stage", "--dry-run", "--band-ghz", "5.79,5.81,33"]


@pytest.mark.parametrize(
    ("radio", "failed", "words"),
    [
        ("none", [], ""),
        ("two-clocks,new-delay --reference-channel", [], ""),
        ("dead-tones", ["tones"], "5.8 GHz"),
        ("new-phase", ["phase"], "a phase of its own"),
        ("new-delay", ["phase"], "a delay of its own"),
        ("two-clocks", ["phase"], "reference channel"),
        ("power-meter", ["phase"], "power alone"),
        ("gain-control", ["gain"], "Set a manual gain"),
        ("stale-buffers", ["buffers"], "Discard the buffered samples"),
        ("clipping", ["measures"], "clipping"),
        ("dropped-samples", ["measures"], "dropped samples"),
    ],
)
def test_selftest_names_each_habit_of_the_simulated_radio(nfma, radio, failed, words):
    result = nfma("selftest", *DRY_RUN, "--json", "--radio", *radio.split())
    found = [check for check in json.loads(result.out)["checks"] if check["passed"] is False]
    assert [check["name"] for check in found] == [f"instrument: {name}" for name in failed]
    assert result.code == len(failed)
    assert words in " ".join(check["detail"] for check in found)


def test_the_commands_say_a_limit_once_and_refuse_a_radio_s_options_elsewhere(nfma):
    done = nfma("run", *DRY_RUN, "--radio", "power-meter", "--antennas", 1, "-o", "a.csv")
    assert (done.err.count("only magnitudes repeat"), "no phase shifts" in done.out) == (1, True)
    assert Path("a.csv").read_text().splitlines()[0] == "antenna,y_m,z_m"
    assert "did you mean 'new-phase'" in nfma("scan", *DRY_RUN, "--radio", "new-phases").err
    assert "--tx-gain-db is for a radio" in nfma("scan", *DRY_RUN, "--tx-gain-db", 0).err
    assert nfma("scan", *DRY_RUN, "--radio", "stale-buffers").code == 1
    assert nfma("scan", *DRY_RUN, "--radio", "stale-buffers", "--no-check").code == 0


def test_a_function_of_samples_serves_the_commands(nfma, monkeypatch):
    stages = SimulatedRig(STAGE)
    monkeypatch.setattr("nfma_cli.rig.options.load_rig", lambda *a: stages.rig)
    Path("lab.py").write_text(
        "import numpy as np\ndef take(antenna, waveform):\n"
        "    return 0.25j * np.tile(waveform.samples, 16) * waveform.sample_rate_hz / 30e6\n"
    )
    options = "--band-ghz 5.79,5.81,33 --sample-rate-mhz 30 --grid 2x1 --yes"
    nfma("scan", "--rig", "rig", "--instrument", "samples:lab.py:take", *options.split())
    np.testing.assert_allclose(rf.Scan.load("scan.jsonl").transmission, 0.25j, atol=1e-4)
