"""From samples to traces: the waveform, the sounder, and SigMF recordings."""

import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.signal import resample

import nfma_calibration as rf
from calibration_support import square
from radio_support import error_but_for_delay_db, noise, received, response_of
from room_support import error_db

TONES = np.linspace(2.4425e9, 2.4575e9, 49)
WAVEFORM, TAPS = rf.Waveform(TONES), np.array([0.3, 0.1j, 0, -0.08, 0.02])


@pytest.mark.parametrize("count", [8, 49, 200, 1024])
def test_the_waveform_has_equal_tones_where_asked_none_on_dc_and_a_low_crest(count):
    waveform = rf.Waveform(tones := 3.5e9 + 1e5 * np.arange(count))
    sizes = np.abs(np.fft.fft(waveform.samples))
    hertz = waveform.centre_hz + np.fft.fftfreq(len(sizes), 1 / waveform.sample_rate_hz)
    sent = sizes > 1e-4 * sizes.max()
    np.testing.assert_allclose(np.sort(hertz[sent]), tones, rtol=0, atol=0.01)
    assert np.ptp(sizes[sent]) < 1e-4 * sizes.max()
    assert not (sent & np.roll(sent[::-1], 1)).any()  # DC is its own image
    powers = np.abs(resample(waveform.samples, 8 * len(sizes))) ** 2
    assert powers.max() < min(2 * powers.mean(), 0.6)


@pytest.mark.parametrize(
    ("offset_hz", "ppm"), [(0, 0), (31e3, 20), (-170e3, -100), (1.1e6, 100), (-2e6, 5)]
)
def test_echoes_are_found_behind_noise_and_the_offsets_of_two_clocks(offset_hz, ppm):
    clocks, true = {"offset_hz": offset_hz, "ppm": ppm}, response_of(TAPS, WAVEFORM)
    antenna = received(WAVEFORM, TAPS, snr_db=20, **clocks)[77:] + 0.2 - 0.1j
    reference = received(WAVEFORM, [0.5], seed=1, **clocks)[77:]
    assert error_but_for_delay_db(WAVEFORM.trace(antenna), true) < -34
    assert error_db(WAVEFORM.trace([antenna, reference]), 2 * true) < -34
    assert error_db(WAVEFORM.trace(np.column_stack([antenna, reference])), 2 * true) < -34


def test_a_triggered_capture_keeps_its_phase_and_delay_also_if_the_signal_comes_late():
    samples = received(WAVEFORM, TAPS)
    samples[:15_000], samples[33_000:] = 0.01 * noise(np.random.default_rng(0), 15_000), 0
    assert error_db(WAVEFORM.trace(samples), response_of(TAPS, WAVEFORM)) < -35


def test_a_tone_that_the_carrier_offset_puts_on_dc_is_given_as_lost():
    offset_hz = WAVEFORM.centre_hz - TONES[24]
    assert np.flatnonzero(WAVEFORM.trace(received(WAVEFORM, TAPS, offset_hz=offset_hz)) == 0) == 24


GOOD, NOISE = received(WAVEFORM, TAPS, offset_hz=9e3), noise(np.random.default_rng(0), 40_000)
OTHER = rf.Waveform(np.linspace(2.4425e9, 2.4575e9, 50), sample_rate_hz=64 * 15e6 / 49)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (GOOD.view(float).clip(-0.22, 0.22).view(complex), "clipping in .* the antenna's"),
        ([GOOD, (2048 * GOOD).view(float).round().clip(-512, 511).view(complex)], "the reference"),
        (np.delete(GOOD, 21_000), "dropped samples"),
        (np.delete(GOOD, np.s_[9000:11_040]), "dropped samples"),
        (GOOD * (np.abs(np.arange(40_000) - 20_000) > 3000), "dropped samples"),
        (NOISE, "no signal; check"),
        (0 * NOISE, "no signal; check"),
        (0.01 * NOISE + np.exp(0.3j * np.arange(40_000)), "no signal; check"),
        ([GOOD, NOISE], "no signal in the reference"),
        ([NOISE, GOOD], "no signal at the antenna"),
        (GOOD.conj(), "not this waveform"),
        (received(OTHER, TAPS), "not this waveform"),
    ],
)
def test_a_flawed_capture_is_named(samples, message):
    with pytest.raises(rf.InstrumentError, match=message):
        WAVEFORM.trace(samples)


def test_a_signal_of_a_few_steps_of_the_converter_is_no_clipping():
    coarse = (8 * received(WAVEFORM, TAPS, offset_hz=9e3)).round() / 8
    assert error_db(WAVEFORM.trace(coarse), response_of(TAPS, WAVEFORM)) < -20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rf.Waveform(TONES[:7]), "from 8 to 1024 tones"),
        (lambda: rf.Waveform(np.delete(TONES, 9)), "evenly spaced"),
        (lambda: rf.Waveform(TONES, sample_rate_hz=15e6), "must be above the tones' 15.3125 MHz"),
        (lambda: rf.Waveform(TONES, sample_rate_hz=25.1e6), "a band of 15.06 MHz"),
        (lambda: WAVEFORM.trace(GOOD[:2000]), "n from 2048"),
        (lambda: WAVEFORM.trace(GOOD.real), "complex"),
        (lambda: WAVEFORM.trace([GOOD, GOOD[1:]]), "same length"),
        (lambda: WAVEFORM.trace(GOOD * np.nan), "finite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(rf.InputError, match=message):
        call()


def test_a_sounder_tries_again_bears_a_fade_and_stops_when_the_transmitter_does():
    captures = iter([np.delete(GOOD, 21_000), np.delete(GOOD, 5000), GOOD])
    sounder = rf.Sounder(lambda antenna, waveform: next(captures, NOISE[:4096]), WAVEFORM)
    assert error_but_for_delay_db(sounder.measure(), response_of(TAPS, WAVEFORM)) < -35
    assert not np.any([sounder.measure() for _ in range(30)])
    with pytest.raises(rf.InstrumentError, match="<lambda>: no signal"):
        sounder.measure()
    with pytest.raises(rf.InstrumentError, match="no signal"):
        rf.Sounder(lambda antenna, waveform: NOISE, WAVEFORM).measure()


def test_the_command_writes_a_waveform_that_the_sigmf_package_takes(nfma):
    assert "2449921875 Hz" in nfma("waveform", "--band-ghz", "2.4425,2.4575,49").out
    file = sigmf.fromfile("waveform.sigmf-meta")
    file.validate()
    assert (file.sample_rate, file.get_captures()[0]["core:frequency"]) == (20e6, 2449921875)
    np.testing.assert_array_equal(np.fromfile("waveform.sigmf-data", "<c8"), WAVEFORM.samples)

    meta = Path("waveform.sigmf-meta")
    (0.5 * WAVEFORM.samples).tofile("waveform.sigmf-data")
    with pytest.raises(rf.InputError, match="samples were changed"):
        rf.Waveform.load(meta)
    meta.write_text(meta.read_text().replace('"nfma:format": 1', '"nfma:format": 2'))
    with pytest.raises(rf.InputError, match="format 2 is newer"):
        rf.Waveform.load(meta)


def record(path, rows, **changes):
    """As another program writes it: 16-bit numbers, with the channels interleaved."""
    (np.transpose(rows).copy().view(float) * 20_000).astype("<i2").tofile(f"{path}.sigmf-data")
    fields = {"datatype": "ci16_le", "sample_rate": 20e6, "num_channels": len(rows)} | changes
    capture = {"core:sample_start": 0, "core:frequency": fields.pop("frequency", 2449921875)}
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}}
    Path(f"{path}.sigmf-meta").write_text(json.dumps(meta | {"captures": [capture]}))


@pytest.fixture
def recorded(tmp_path):
    """Four sites in three ways: with two channels, with two files, and without a reference."""
    WAVEFORM.save(tmp_path / "waveform")
    taps, rows = [np.roll(TAPS, site) * (1 + site) / 4 for site in range(4)], []
    for site, (y, z) in enumerate(1e3 * square(2)):
        clocks = {"offset_hz": 7e3 * site, "ppm": 3, "samples": 9000}
        both = [received(WAVEFORM, own, **clocks)[99 * site :] for own in (taps[site], [1])]
        for name, channels in (("both", both), ("own", both[:1]), ("copy", both[1:])):
            record(tmp_path / f"{name}{site}", channels)
        rows.append(f"{y},{z},NAME{site}.sigmf-meta,copy{site}")

    def load(name, last="note"):
        lines = [f"y_mm,z_mm,file,{last}", *(row.replace("NAME", name) for row in rows)]
        (tmp_path / "index.csv").write_text("\n".join(lines))
        return rf.Scan.load(tmp_path)

    return load, np.array([response_of(own, WAVEFORM) for own in taps])


def test_recordings_read_as_a_scan_which_has_phases_only_with_a_reference(recorded):
    load, true = recorded
    for scan in load("both"), load("own", "reference"):
        assert error_db(scan.transmission, true) < -30
        assert (scan.repeats, scan.warnings) == (None, ())
        np.testing.assert_allclose(scan.positions_m, square(2))
    alone = load("own")
    assert error_db(alone.transmission, np.abs(true) * 20_000 / 32_768) < -30
    assert alone.repeats == "magnitude"


def test_a_flawed_recording_is_named_and_the_others_are_kept(recorded, tmp_path):
    load, _ = recorded
    record(tmp_path / "own2", [np.delete(GOOD, 21_000)])
    scan = load("own")
    assert scan.warnings[0].startswith("own2.sigmf-meta: dropped samples")
    assert scan.transmission.any(1).tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda at: record(at / "own1", [GOOD], sample_rate=25e6), "line 3: .* 25 million"),
        (lambda at: record(at / "own1", [GOOD], frequency=2.46e9), "tuned to 2.46 GHz"),
        (lambda at: record(at / "own1", [GOOD, GOOD]), "only some .* have a reference"),
        (lambda at: record(at / "own1", [GOOD], datatype="what"), "cannot read it as SigMF"),
        (lambda at: (at / "own1.sigmf-data").unlink(), "keep its .sigmf-data file beside it"),
        (lambda at: (at / "own1.sigmf-meta").unlink(), "own1.sigmf-meta: cannot read it"),
        (lambda at: (at / "waveform.sigmf-meta").unlink(), "needs the waveform that was sent"),
        (lambda at: [record(at / f"own{n}", [NOISE / 9]) for n in range(4)], "no recording gives"),
    ],
)
def test_recordings_that_do_not_match_are_refused(recorded, tmp_path, spoil, message):
    spoil(tmp_path)
    with pytest.raises(rf.InputError, match=message):
        recorded[0]("own")
