import asyncio
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import BAND, changed, user, wave
from nfma_hardware import SimulatedRig, connect, example_rig

SCPI = ["pna", "fieldfox", "zna", "zva", "cobalt"]


@pytest.mark.parametrize("driver", SCPI)
def test_each_trace_is_a_whole_new_average(analyser, driver):
    server = analyser(driver)
    before = dict(server.settings)
    with rf.VnaInstrument(driver, server.address) as vna:
        np.testing.assert_allclose(vna.frequencies_hz, np.linspace(59e9, 61e9, 21))
        for value in (1j, 0.5 - 2j):
            server.field = lambda f, value=value: value * f / 60e9
            np.testing.assert_allclose(vna.measure(), value * vna.frequencies_hz / 60e9)
            assert len(server.sweeps) == 3
    assert (server.settings, server.traces, server.errors) == (before, {"Trc1": "S11"}, [])


@pytest.mark.skipif(sys.platform == "win32", reason="PyVISA-py puts COM before the address")
def test_nanovna(analyser):
    server, band = analyser("nanovna"), rf.Band(start_hz=1e9, stop_hz=2e9, subcarriers=11)
    with rf.VnaInstrument("nanovna", server.address, band=band) as vna:
        for value in (1j, 0.5 - 1j):
            server.field = lambda f, value=value: value * f / 2e9
            np.testing.assert_allclose(vna.measure(), value * band.frequencies_hz / 2e9)


@pytest.mark.parametrize("driver", ["pna", "zna"])
def test_a_slow_averaged_sweep_outlasts_the_timeout(analyser, driver):
    server = analyser(driver)
    server.settings |= {"SENS:SWE:TIME": "0.02", "SENS:AVER:COUN": "40"}
    with rf.VnaInstrument(driver, server.address, timeout_s=0.5) as vna:
        np.testing.assert_allclose(vna.measure(), server.field(vna.frequencies_hz))


def test_silence_ends_in_an_error_at_the_start_and_later(analyser):
    server = analyser()
    vna = rf.VnaInstrument("pna", server.address, timeout_s=0.5)
    server.silent = True
    with pytest.raises(rf.InstrumentError, match="Timeout"):
        vna.measure()
    with pytest.raises(rf.InstrumentError, match="open it again"):
        vna.measure()
    with pytest.warns(rf.InstrumentWarning, match="did not confirm.*SENS1:SWE:MODE CONT"):
        vna.close()
    with pytest.raises(rf.InstrumentError, match="no working pna"):
        rf.VnaInstrument("pna", server.address, timeout_s=0.1)


def test_the_band_is_set_checked_and_watched(analyser):
    server, band = analyser(), rf.Band(start_hz=58e9, stop_hz=66e9, subcarriers=5)
    server.traces["NFMA"] = "S12"  # as a killed scan leaves it
    with rf.VnaInstrument("pna", server.address, band=band) as vna:
        np.testing.assert_allclose(vna.measure(), server.field(band.frequencies_hz))
        server.errors.append('-221,"Settings conflict"')
        with pytest.raises(rf.InstrumentError, match="Settings conflict"):
            vna.measure()
        server.settings["SENS:FREQ:STAR"] = "1e9"
        with pytest.raises(rf.InstrumentError, match=r"changed to .* 1 to 66 GHz"):
            vna.measure()
    with pytest.raises(rf.InstrumentError, match=r"58 to 70 GHz, but set .* 67 GHz"):
        rf.VnaInstrument("pna", server.address, band=band.replace(stop_hz=70e9))
    server.settings["SENS:SWE:TYPE"] = "LOG"
    with pytest.raises(rf.InstrumentError, match="linear"):
        rf.VnaInstrument("pna", server.address)


@pytest.mark.parametrize("parameter", ["S11", "S21;*RST", "S21\n*RST", "21", ""])
def test_only_a_transmission_parameter_reaches_the_analyser(analyser, parameter):
    with pytest.raises(rf.InputError, match="like S21"):
        rf.VnaInstrument("pna", analyser().address, parameter=parameter)


def test_scan_through_analyser_and_switch_locates_the_source(analyser, nfma):
    server, place = analyser(), (20, 70, 2)
    stages = SimulatedRig(example_rig("eight-rails"))
    stages.rig.save("rig.toml")
    Path("lab.py").write_text("def route(antenna):\n    open('port', 'w').write(str(antenna))\n")

    def field(frequencies):
        assert not stages.moving
        return wave(place, stages.true_positions_m, frequencies)[int(Path("port").read_text())]

    server.field, server.settings["SENS:AVER:COUN"] = field, "1"
    command = "scan", "--rig", "rig.toml", "--instrument", f"pna:{server.address}", "--grid", "4x1"
    assert "needs an RF switch" in nfma(*command).err
    assert nfma(*command, "--switch", "lab.py:route").code == 0
    found = json.loads(nfma("locate", "scan.jsonl", "--json").out)
    assert [found[n] for n in ("azimuth_deg", "elevation_deg", "distance_m")] == pytest.approx(
        place
    )
    assert "N5227B" in rf.Scan.load("scan.jsonl").instrument


def test_a_sweep_starts_only_after_arrival_and_settling():
    stages = SimulatedRig(changed(example_rig("xy-stage"), lambda d: d.update(settle_s=2.0)))
    last_motion, rests = [0.0], []
    motion = stages.devices["stage"].firmware.motion
    finish = motion.finish
    motion.finish = lambda now: (last_motion.append(now), finish(now))[1]

    def sweep(antenna, frequencies):
        assert not stages.moving
        rests.append(stages.seconds - last_motion[-1])
        return 1j * frequencies

    with connect(stages.rig) as testbed:
        rf.scan(testbed, rf.FunctionInstrument(sweep, BAND), rf.grid_sites(stages.rig, 2, 2))
    assert len(rests) == 6
    assert min(rests) == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda antenna, f: 1j * f[1:], r"shape \(32,\) for 33"),
        (lambda antenna, f: f * np.nan * 1j, "finite"),
        (lambda antenna, f: -f, "no phase.*dBm"),
        (lambda antenna, f: "text", "array of numbers"),
        (lambda antenna, f: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_function_must_give_a_trace(function, message):
    with pytest.raises(rf.InstrumentError, match=message):
        rf.FunctionInstrument(function, BAND).measure()


def test_the_simulation_follows_the_true_carriage_with_its_errors():
    stages, place, image = (
        SimulatedRig(example_rig("xy-stage"), backlash_mm=0.2),
        (10, 80, 3),
        (50, 80, 4),
    )
    errors = {"offsets_m": [1e-3, 2e-3, 0], "scale": [0.01, 0], "skew": [0.002, 0]}
    errors |= {"cable_delays_s": 1e-10, "reflections": [(user(*image), -0.5)]}
    flawed = rf.SimulatedInstrument(stages, user(*place), BAND, snr_db=20, **errors)
    plain = rf.SimulatedInstrument(stages, user(*place), BAND)
    with connect(stages.rig) as testbed:
        testbed.home()
        testbed.move([[0.1, 0.05]])  # from above, so both axes stop short
    point = np.array([[1e-3, 0.1002 * 1.01 + 2e-3, 0.0502 + 0.1002 * 0.002]])
    feed = plain.true_transmission() / wave(place, np.array([[0.1002, 0.0502]]))[0]
    expected = (wave(place, point) - 0.5 * 3 / 4 * wave(image, point))[0] * feed
    expected *= np.exp(-2j * np.pi * BAND * 1e-10)
    np.testing.assert_allclose(flawed.true_transmission(), expected, atol=1e-6)
    noise = np.array([flawed.measure() for _ in range(50)]) - expected
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.01, rel=0.1)


def test_a_fieldfox_in_another_mode_is_refused_untouched(analyser):
    server = analyser("fieldfox")
    server.settings["INST:SEL"] = '"SA"'
    before = dict(server.settings)
    with pytest.raises(rf.InstrumentError, match="is in SA mode; press Mode, choose NA"):
        rf.VnaInstrument("fieldfox", server.address, band=rf.Scenario.published().band)
    assert server.settings == before


def test_a_copper_mountain_that_does_not_answer_names_its_server(analyser):
    (server := analyser("cobalt")).silent = True
    with pytest.raises(rf.InstrumentError, match=r"socket server .* TCPIP0::HOST::5025::SOCKET"):
        rf.VnaInstrument("cobalt", server.address, timeout_s=0.1)


async def _never_run(*_):
    pass


def _cancelled(*_):
    raise asyncio.CancelledError


@pytest.mark.parametrize("part", ["function", "switch"])
@pytest.mark.parametrize(
    ("code", "message"),
    [
        (lambda *_: sys.exit(), "SystemExit"),
        (_cancelled, "CancelledError"),
        (_never_run, r"_never_run\(\) is async"),
    ],
)
def test_code_that_exits_or_is_async_is_a_fault(part, code, message):
    parts = {"function": lambda antenna, hertz: 1j * hertz, part: code}
    with pytest.raises(rf.InstrumentError, match=message):
        rf.FunctionInstrument(frequencies_hz=[1e9, 2e9], **parts).measure()
