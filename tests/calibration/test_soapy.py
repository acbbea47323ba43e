"""SoapyRadio, against a double of the binding with the ways of its UHD and Pluto modules."""

import os
import signal
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import nfma_calibration as rf
from nfma_calibration.instruments import soapy as module
from radio_support import error_but_for_delay_db, received, response_of
from room_support import error_db

WAVEFORM = rf.Waveform(np.linspace(2.4425e9, 2.4575e9, 49))
TX, RX, END_BURST, HAS_TIME, TIMEOUT, OVERFLOW = 0, 1, 2, 4, -1, -4
CODES = {"TX": TX, "RX": RX, "END_BURST": END_BURST, "HAS_TIME": HAS_TIME, "CF32": "CF32"}
CODES |= {"TIMEOUT": TIMEOUT, "CORRUPTION": -3, "OVERFLOW": OVERFLOW, "UNDERFLOW": -7}


class Device:
    """UHD keeps samples after a stop, and starts two channels at a time only. A Pluto has one."""

    def __init__(self, arguments, lab):
        if "absent" in arguments:
            raise RuntimeError("no match")
        self.lab, self.is_pluto, self.values = lab, "pluto" in arguments, {}
        self.buffered, self.faults, self.is_free = np.zeros((2, 0)), lab.faults, False
        lab.devices.append(self)

    def __getattr__(self, name):
        if name.startswith("set"):
            return lambda way, channel, value: self.values.update({(name[3:], way): value})
        return lambda way, channel: self.lab.reads.get(name, self.values[name[3:], way])

    def getNumChannels(self, way):
        return 1 if self.is_pluto else 2

    def listAntennas(self, way, channel):
        return ("TX/RX", "RX2")

    def getGainRange(self, way, channel):
        return SimpleNamespace(minimum=lambda: 0, maximum=lambda: 76)

    def hasGainMode(self, way, channel):
        return self.is_pluto

    def hasHardwareTime(self):
        return not self.is_pluto

    def getHardwareTime(self):
        return 10**15

    def setupStream(self, way, kind, channels):
        self.lab.is_sending |= way == TX
        return SimpleNamespace(way=way, rows=len(channels))

    def closeStream(self, stream):
        self.lab.is_sending &= stream.way != TX

    def activateStream(self, stream, flags=0, time_ns=0):
        if stream.way == RX:
            assert (flags == HAS_TIME and time_ns > 10**15) if stream.rows > 1 else not flags
            taps = [self.lab.taps, [0.5]] if self.lab.is_sending else [[0], [0]]
            fresh = [received(WAVEFORM, own, samples=200_000, offset_hz=4e3) for own in taps]
            self.buffered = np.hstack([self.buffered, fresh])
        return 0

    def deactivateStream(self, stream):
        self.buffered = self.buffered[:, : 0 if self.is_pluto else None]

    def readStream(self, stream, rows, count, timeoutUs):
        count = min(count, 8000, self.buffered.shape[1])
        if count and self.faults:
            return SimpleNamespace(ret=self.faults.pop())
        for row, values in zip(rows, self.buffered, strict=False):
            assert (row.dtype, row.flags.c_contiguous) == (np.complex64, True)
            row[:count] = values[:count]
        self.buffered = self.buffered[:, count:]
        return SimpleNamespace(ret=count or (0 if self.is_pluto else TIMEOUT))

    def writeStream(self, stream, rows, count, flags=0, timeoutUs=0):
        self.lab.written.append(rows[0][:4093])
        time.sleep(0.001)
        return SimpleNamespace(ret=self.lab.write_code or min(count, 4093))

    def close(self):
        self.is_free = True


@pytest.fixture
def lab(monkeypatch):
    lab = SimpleNamespace(devices=[], written=[], faults=[], reads={}, taps=[0.3, 0.1j])
    lab.is_sending, lab.write_code = False, 0
    names = {f"SOAPY_SDR_{name}": code for name, code in CODES.items()}
    binding = SimpleNamespace(Device=lambda text: Device(text, lab), errToStr=str, **names)
    monkeypatch.setitem(sys.modules, "SoapySDR", binding)
    monkeypatch.setattr(module, "_WARM_UP_S", 0.03)
    return lab


def radio(device="driver=uhd", **options):
    return rf.SoapyRadio(device, WAVEFORM, **{"rx_gain_db": 30, "tx_gain_db": 20} | options)


def test_two_radios_and_a_splitter_give_fresh_traces_and_send_only_meanwhile(lab):
    threads = threading.active_count()
    with radio(transmitter="driver=plutosdr", reference=True, rx_port="RX2") as meter:
        receiver, sender = lab.devices
        assert (lab.is_sending, sender.values["Gain", TX]) == (False, 20)
        for lab.taps in [0.3, 0.1j], [-0.1, 0, 0.2]:
            assert error_db(meter.measure(), 2 * response_of(lab.taps, WAVEFORM)) < -35
    assert (lab.is_sending, sender.values["Gain", TX], threading.active_count()) == (
        False,
        0,
        threads,
    )
    assert (receiver.is_free, sender.is_free, receiver.values["Antenna", RX]) == (True, True, "RX2")
    assert {device.values["Frequency", way] for device, way in ((receiver, RX), (sender, TX))} == {
        WAVEFORM.centre_hz
    }
    sent = np.concatenate(lab.written[:-1])
    np.testing.assert_array_equal(sent, np.resize(WAVEFORM.samples, len(sent)))
    with pytest.raises(rf.InstrumentError, match="is closed"):
        meter.measure()


def test_without_a_gain_nothing_is_sent_and_gain_control_is_switched_off(lab):
    with radio("driver=plutosdr", tx_gain_db=None) as meter:
        with pytest.raises(rf.InstrumentError, match="no signal"):
            meter.measure()
        lab.is_sending = True  # by another program
        assert error_but_for_delay_db(meter.measure(), response_of(lab.taps, WAVEFORM)) < -35
    assert (lab.written, lab.devices[0].values["GainMode", RX]) == ([], False)
    assert not [key for key in lab.devices[0].values if key[1] == TX]


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_stops_the_transmitter(lab, name, monkeypatch):
    def interrupted():
        with radio() as meter:
            meter.measure()
            assert signal.getsignal(getattr(signal, name)) != signal.SIG_DFL
            number = getattr(signal, name)
            monkeypatch.setattr(Device, "readStream", lambda *_, **__: signal.raise_signal(number))
            meter.measure()

    with pytest.raises((KeyboardInterrupt, SystemExit)):
        interrupted()
    assert (bool(lab.written), lab.is_sending, lab.devices[0].is_free) == (True, False, True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"faults": [OVERFLOW] * 999}, "dropped samples|no fresh samples"),
        ({"faults": [-2]}, "its stream says -2"),
        ({"taps": [1.5]}, "clipping: the samples reach full scale"),
        ({"write_code": -2}, "the transmitter has stopped: -2"),
    ],
)
def test_a_fault_is_named_and_the_transmitter_stops(lab, changes, message):
    vars(lab).update(changes)
    with pytest.raises(rf.InstrumentError, match=message), radio("driver=plutosdr") as meter:
        meter.measure()
    assert not lab.is_sending


def test_one_overflow_is_borne_and_no_wait_is_unbounded(lab, monkeypatch):
    lab.faults.append(OVERFLOW)
    with radio(timeout_s=0.5) as meter:
        assert meter.measure().all()
        monkeypatch.setattr(Device, "readStream", lambda *a, **k: SimpleNamespace(ret=TIMEOUT))
        with pytest.raises(rf.InstrumentError, match=r"no fresh samples within 0\.5 s"):
            meter.measure()


def test_a_transmitter_that_hangs_is_reported_and_its_driver_is_not_freed(lab, monkeypatch):
    released = threading.Event()
    with pytest.warns(rf.InstrumentWarning, match="may still be on"):  # noqa: PT031, SIM117
        with radio(timeout_s=0.3) as meter:
            meter.measure()
            stuck = lambda *a, **k: released.wait(5) and SimpleNamespace(ret=0)  # noqa: E731
            monkeypatch.setattr(Device, "writeStream", stuck)
            time.sleep(0.05)
    released.set()
    assert not lab.devices[0].is_free


@pytest.mark.parametrize(
    ("options", "reads", "message"),
    [
        ({"device": "serial=1"}, {}, "names no driver"),
        ({"transmitter": "serial=1"}, {}, "names no driver"),
        ({"transmitter": "driver=uhd", "tx_gain_db": None}, {}, "only at a gain that you give"),
        ({"transmitter": "driver=absent"}, {}, "no radio there"),
        ({"device": "driver=plutosdr", "reference": True}, {}, "has 1 channels, and needs 2"),
        ({"tx_gain_db": 80}, {}, "transmitter's gain must be from 0 to 76 dB"),
        ({"tx_port": "A"}, {}, "ports TX/RX, RX2, not A"),
        ({}, {"getSampleRate": 25e6}, "but set 25; give a --sample-rate-mhz"),
        ({}, {"getFrequency": 1.7e9}, "but set 1.7;"),
    ],
)
def test_what_a_radio_cannot_do_is_refused_before_it_sends(lab, options, reads, message):
    lab.reads = reads
    with pytest.raises(rf.NfmaError, match=message):
        radio(**options)
    assert (lab.written, all(device.is_free for device in lab.devices)) == ([], True)


def test_the_command_passes_every_option_on_and_says_what_is_missing(lab, nfma, monkeypatch):
    from nfma_hardware import SimulatedRig, example_rig

    monkeypatch.setattr("nfma_cli.rig.options.load_rig", lambda *a: stages.rig)
    stages = SimulatedRig(example_rig("xy-stage"))
    scan = "scan --rig rig --grid 2x1 --band-ghz 2.4425,2.4575,49 --instrument soapy:driver=uhd"
    options = "--rx-gain-db 31 --tx-gain-db 9 --transmitter soapy:driver=plutosdr --tx-port TX/RX"
    done = nfma(*f"{scan} {options} --reference-channel --sample-rate-mhz 20 --yes".split())
    assert "from 2.4425 to 2.4575 GHz; sending needs a licence" in done.err
    scanned = rf.Scan.load("scan.jsonl", remove_drift=False)
    assert error_db(scanned.transmission[0], 2 * response_of(lab.taps, WAVEFORM)) < -35
    assert (lab.devices[0].values["Gain", RX], lab.devices[1].values["Antenna", TX]) == (
        31,
        "TX/RX",
    )
    assert "give --rx-gain-db" in nfma(*scan.split(), "-o", "b").err
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    assert "says how to install it" in nfma(*scan.split(), "-o", "b", "--rx-gain-db", 3).err
