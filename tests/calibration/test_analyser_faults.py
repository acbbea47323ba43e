"""Analysers that are set otherwise, answer too early, or are cut off in a sweep."""

import sys
import time

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import BAND, scan_with, square, user, wave
from nfma_hardware import SimulatedRig, connect, example_rig

SCPI = ["pna", "fieldfox", "zna", "zva", "cobalt"]
NANO_BAND = rf.Band(start_hz=1e9, stop_hz=2e9, subcarriers=11)
DRY_RIG = "--rig", "xy-stage", "--port", "sim://grbl"

not_on_windows = pytest.mark.skipif(
    sys.platform == "win32", reason="PyVISA-py puts COM before the address"
)


def noisy(server, seed=0):
    random, field = np.random.default_rng(seed), server.field
    server.field = lambda f: field(f) + 1e-4 * random.normal(size=len(f))
    return field


@pytest.mark.parametrize("driver", SCPI)
def test_another_active_channel_and_numbers_with_exponents_are_left_as_found(analyser, driver):
    server = analyser(driver)
    server.settings |= {"SYST:ACT:CHAN": "+2", "INST:NSEL": "2", "SERV:CHAN:ACT": "2"}
    server.settings |= {"SENS:BWID": "3.00000000000E+03", "SENS:SWE:POIN": "+21"}
    server.settings |= {"SENS:AVER:STATE": "+1", "SENS:AVER:COUN": "+3", "SENS:SWE:TYPE": "LINear"}
    before = dict(server.settings)
    with rf.VnaInstrument(driver, server.address) as vna:
        np.testing.assert_allclose(vna.measure(), server.field(vna.frequencies_hz))
        assert len(server.sweeps) == 3
    if driver in ("zna", "zva"):  # which have no such setting
        before["SYST:ACT:CHAN"] = "+1"
    assert (server.settings, server.selected, server.errors) == (before, "Trc1", [])


def test_a_command_that_only_some_models_know_is_done_without(analyser):
    server = analyser("cobalt")
    del server.settings["TRIG:SCOP"]
    with rf.VnaInstrument("cobalt", server.address, timeout_s=0.5) as vna:
        np.testing.assert_allclose(vna.measure(), server.field(vna.frequencies_hz))


def test_an_analyser_that_answers_is_not_blamed_on_the_cable(analyser):
    server = analyser()
    server.settings["SENS:SWE:TIME"] = "AUTO"
    before = dict(server.settings)
    with pytest.raises(rf.InstrumentError, match=r"N5227B.*answered SENS1:SWE:TIME\? with 'AUTO'"):
        rf.VnaInstrument("pna", server.address)
    assert server.settings == before


@pytest.mark.parametrize("driver", ["pna", "fieldfox", "zna", "cobalt"])
def test_an_early_all_done_never_gives_the_old_trace(analyser, driver):
    server = analyser(driver)
    server.early, server.settings["SENS:SWE:TIME"] = True, "0.03"
    with rf.VnaInstrument(driver, server.address) as vna:
        for value in (1j, 2j, 3j):
            server.field = lambda f, value=value: value * f / 60e9
            np.testing.assert_allclose(vna.measure(), value * vna.frequencies_hz / 60e9)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda trace, old: np.append(trace[:-1], 9.91e37), "9.91e37"),
        (lambda trace, old: np.append(trace[:-1], np.nan), "no number"),
        (lambda trace, old: np.append(trace[:-2], [0, 1e-10]), "lacks 2 of its 21 points"),
        (lambda trace, old: old, "stale"),
        (lambda trace, old: np.append(trace[:10], old[10:]), "stale"),
    ],
    ids=["code", "nan", "holes", "old", "half old"],
)
def test_a_flawed_trace_is_measured_again_and_then_refused(analyser, spoil, message):
    server = analyser()
    server.settings["SENS:AVER:COUN"], clean = "1", noisy(server)
    fresh, spoilt = server.field, []
    server.field = lambda f: spoil(fresh(f), server.shown) if spoilt and spoilt.pop() else fresh(f)
    with rf.VnaInstrument("pna", server.address) as vna:
        first = vna.measure()
        spoilt += [True]
        again = vna.measure()
        np.testing.assert_allclose(again, clean(vna.frequencies_hz), atol=1e-3)
        assert (again != first).all()
        spoilt += [True] * 3
        with pytest.raises(rf.InstrumentError, match=f"in 3 tries.*{message}"):
            vna.measure()


def test_a_function_is_asked_again_and_refused_once_its_noise_shows():
    inner = rf.SimulatedInstrument(SimulatedRig(example_rig("xy-stage")), user(20, 70, 2), BAND)

    def scan_when(stale):
        traces = []

        def sweep(antenna, frequencies):
            traces.append(traces[-1] if stale(len(traces)) else inner.sweep(antenna))
            return traces[-1]

        with connect(inner.stages.rig) as testbed:
            meter = rf.FunctionInstrument(sweep, BAND)
            return rf.scan(testbed, meter, square(3), reference_every=4)

    assert not rf.locate(scan_when(lambda call: call == 3)).warnings
    with pytest.raises(rf.InstrumentError, match="stale"):
        scan_when(lambda call: call > 7)
    with pytest.raises(rf.InstrumentError, match=r"9\.91e37"):
        rf.FunctionInstrument(lambda antenna, f: np.append(1j * f[1:], 9.91e37), BAND).measure()


def test_a_function_may_compute_equal_traces_and_leave_a_subcarrier_out():
    stages = SimulatedRig(example_rig("xy-stage"))
    meter = rf.FunctionInstrument(
        lambda a, f: wave((0, 90, 2), stages.true_positions_m, f)[0] * (f != BAND[16]), BAND
    )
    meter.stages = stages
    with pytest.warns(rf.InstrumentWarning, match="dead tones"):
        found = rf.locate(scan_with(meter, 4, 4))
    assert found.distance_m == pytest.approx(2, abs=1e-3)
    assert [text[:31] for text in found.warnings] == ["dead tones are left out: 60 GHz"]


@pytest.mark.parametrize("driver", SCPI)
@pytest.mark.parametrize("cause", ["interrupt", "timeout"])
def test_a_sweep_that_is_cut_off_leaves_the_analyser_as_it_was(
    analyser, monkeypatch, driver, cause
):
    import pyvisa

    server, read = analyser(driver), pyvisa.resources.MessageBasedResource.read
    server.settings["SENS:BWID"] = "1e5"
    before, field = dict(server.settings), server.field

    def interrupted(resource):
        monkeypatch.setattr(type(resource), "read", read)
        raise KeyboardInterrupt if cause == "interrupt" else pyvisa.VisaIOError(-1073807339)

    with rf.VnaInstrument(driver, server.address) as vna:
        server.field = lambda f: (time.sleep(0.06), field(f))[1]  # so the reply comes late
        monkeypatch.setattr(pyvisa.resources.TCPIPSocket, "read", interrupted)
        with pytest.raises((KeyboardInterrupt, rf.InstrumentError)):
            vna.measure()
    assert (server.settings, server.traces) == (before, {"Trc1": "S11"})


def test_what_could_not_be_restored_reaches_the_screen(analyser, nfma):
    server = analyser()
    noisy(server)
    server.refused.add(("TRIG:SOUR", "MAN"))
    done = nfma("scan", *DRY_RIG, "--instrument", f"pna:{server.address}", "--grid", "1x1")
    assert done.code == 0
    assert "warning: the analyser may not be as it was" in done.err
    assert done.err.endswith("did not confirm: TRIG:SOUR MAN\n")


def test_the_proof_gives_the_analyser_its_points_and_correction_back(analyser):
    server, stages = analyser(), SimulatedRig(example_rig("xy-stage"))
    server.settings["SENS:AVER:COUN"], counts = "1", set()

    def field(frequencies):
        counts.add(len(frequencies))
        return wave((20, 70, 2), stages.true_positions_m, frequencies)[0]

    server.field = field
    noisy(server)
    before = dict(server.settings)
    with rf.VnaInstrument("pna", server.address) as vna, connect(stages.rig) as testbed:
        report = rf.run(testbed, vna, antennas=3, grid=(3, 3))
        assert (len(vna.measure()), server.settings["SENS:CORR:STAT"]) == (21, "1")
    assert (report.proved_between_points, report.warnings, counts) == (True, (), {20, 21})
    assert server.settings == before


@not_on_windows
def test_a_nanovna_is_set_as_it_is_relied_on_and_given_back(analyser):
    server = analyser("nanovna")
    server.registers |= {0x22: 2, 0x26: 1}
    with rf.VnaInstrument("nanovna", server.address, band=NANO_BAND, timeout_s=1) as vna:
        server.dropped = [4]
        np.testing.assert_allclose(vna.measure(), server.field(NANO_BAND.frequencies_hz))
    for _ in range(200):
        time.sleep(0.01 * (server.registers[0x26] != 2))
    assert server.registers[0x26] == 2


@not_on_windows
def test_a_nanovna_refuses_what_it_cannot_sweep(analyser):
    server, long = analyser("nanovna"), NANO_BAND.replace(subcarriers=1601)
    for band, message in [
        (long, "at most 1024 points, not 1601"),
        (rf.Band(start_hz=59e9, stop_hz=61e9, subcarriers=11), "up to 4.4 GHz"),
        (NANO_BAND.replace(stop_hz=6e9), "up to 4.4 GHz"),
    ]:
        with pytest.raises(rf.InstrumentError, match=message):
            rf.VnaInstrument("nanovna", server.address, band=band)
    server.most_points, server.registers[0xF3] = 65535, 2  # a LiteVNA
    with rf.VnaInstrument("nanovna", server.address, band=long.replace(stop_hz=6e9)) as vna:
        np.testing.assert_allclose(vna.measure(), server.field(vna.frequencies_hz), atol=1e-6)
