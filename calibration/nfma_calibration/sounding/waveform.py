"""The periodic waveform that a software radio sends."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.arguments import numbers
from nfma_calibration.sounding.estimating import (
    FEWEST_PERIODS,
    CaptureError,
    Estimate,
    Samples,
    estimate,
)
from nfma_calibration.sounding.sigmf_files import MAX_SAMPLES, Recording, read_sigmf, write_sigmf
from nfma_calibration.waves import Complexes, Floats, Indices
from nfma_core.errors import InputError, naming
from nfma_core.text import FilePath

FEWEST_TONES, MAX_TONES, _MOST_OVERSAMPLING = 8, 1024, 16
_FILLED = 0.8  # of the sample rate, which a radio's filters pass
# Stored waveforms and the transmitters that play them rest on these three, so they never change.
_PEAK = 0.7  # of full scale, since a transmitter's filters overshoot
_CLIPPINGS, _OVERSAMPLING = 100, 8
_FORMAT = 1


class Waveform:
    """Tones of equal level, with phases that give a low crest factor. None lies on DC.

    Args:
        frequencies_hz: From 8 to 1,024 evenly spaced tones in Hz, shape (F,).
        sample_rate_hz: A whole multiple of their spacing. By default they fill up to 80% of it.

    Attributes:
        samples: One period as complex64, with a peak of 0.7. Send it over and over.
        centre_hz: What both radios are tuned to, in Hz. It is a little off the band's middle.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> waveform = rf.Waveform(np.linspace(2.4425e9, 2.4575e9, 49))
        >>> waveform.sample_rate_hz, len(waveform.samples)
        (20000000.0, 256)
        >>> trace = waveform.trace(0.5j * np.tile(waveform.samples, 16))
        >>> np.allclose(trace, 0.5j, atol=1e-4)
        True
    """

    def __init__(self, frequencies_hz: ArrayLike, *, sample_rate_hz: float | None = None) -> None:
        self.frequencies_hz: Floats = numbers(frequencies_hz, "frequencies_hz")
        spacing, count = _spacing(self.frequencies_hz), len(self.frequencies_hz)
        least = 4 * math.ceil(count / _FILLED / 4)
        places = least if sample_rate_hz is None else _places(sample_rate_hz, spacing, count)
        self.sample_rate_hz: float = sample_rate_hz or round(places * spacing, 3)
        self._bins: Indices = 4 * (np.arange(count) - count // 2) + 1
        self.centre_hz = round(float(self.frequencies_hz[0] - self._bins[0] * spacing / 4), 3)
        spectrum, tones = np.zeros(4 * places, complex), _low_crest_tones(count)
        spectrum[self._bins] = tones
        wave = np.fft.ifft(spectrum, norm="forward")
        self._sent: Complexes = _PEAK * tones / np.abs(wave).max()
        self.samples: Samples = (_PEAK * wave / np.abs(wave).max()).astype(np.complex64)

    def trace(self, samples: ArrayLike) -> Complexes:
        """Find the waveform in received samples, remove the clocks' offsets, and average.

        Args:
            samples: At least 8 periods, shape (n,). With shape (2, n), the second row is the
                reference channel, by which the first is divided.

        Returns:
            The transmission at each tone, shape (F,), and 0 at one that the receiver lost. Without
            a reference, its phase and delay count from the first sample.

        Raises:
            InstrumentError: The samples show clipping, dropped samples or no signal.
        """
        return heard(self._estimate(samples))

    def _estimate(self, samples: ArrayLike) -> Estimate:
        rows = _rows(samples, FEWEST_PERIODS * len(self.samples))
        return estimate(rows, len(self.samples), self._bins, self._sent)

    def save(self, path: FilePath) -> None:
        """Write one period as SigMF, for any transmitter.

        Args:
            path: The `.sigmf-meta` file. Its `.sigmf-data` beside it is plain complex64.
        """
        own = {"nfma:format": _FORMAT, "nfma:frequencies_hz": self.frequencies_hz.tolist()}
        recording = Recording(self.samples[None], self.sample_rate_hz, self.centre_hz, own)
        write_sigmf(Path(path), recording)

    @classmethod
    def load(cls, path: FilePath) -> "Waveform":
        """Read what `save` wrote.

        Args:
            path: The `.sigmf-meta` file.

        Returns:
            The waveform.
        """
        found = read_sigmf(Path(path))
        with naming(path):
            if "nfma:frequencies_hz" not in found.fields:
                raise InputError("is no waveform of `nfma waveform`")
            if (number := found.fields.get("nfma:format")) != _FORMAT:
                raise InputError(
                    f"format {number} is newer than this nfma-torch reads (up to {_FORMAT}); "
                    "upgrade nfma-torch"
                )
            made = cls(found.fields["nfma:frequencies_hz"], sample_rate_hz=found.sample_rate_hz)
            sent = found.samples[0]
            if sent.shape != made.samples.shape or np.abs(sent - made.samples).max() > 1e-3:
                raise InputError("its samples were changed; write it again with `nfma waveform`")
        return made


def heard(found: Estimate) -> Complexes:
    if not found.is_heard:
        raise CaptureError(
            "no signal at the antenna, though the reference channel has it; check the antennas, "
            "their cables and the receiver's gain"
        )
    return found.trace


def _spacing(frequencies_hz: Floats) -> float:
    if frequencies_hz.ndim != 1 or not FEWEST_TONES <= len(frequencies_hz) <= MAX_TONES:
        raise InputError(f"a waveform has from {FEWEST_TONES} to {MAX_TONES} tones")
    steps = np.diff(frequencies_hz)
    if not (frequencies_hz[0] > 0 and steps.min() > 0 and np.ptp(steps) < 1e-5 * steps.mean()):
        raise InputError("a waveform's tones must be positive, rise, and be evenly spaced")
    return float(steps.mean())


def _places(sample_rate_hz: float, spacing_hz: float, tones: int) -> int:
    """How many tones the sample rate has room for."""
    places = sample_rate_hz / spacing_hz
    if not tones < places <= _MOST_OVERSAMPLING * tones:
        raise InputError(
            f"the sample rate must be above the tones' {tones * spacing_hz / 1e6:g} MHz, and at "
            f"most {_MOST_OVERSAMPLING} times that, not {sample_rate_hz / 1e6:g} MHz"
        )
    if abs(places / round(places) - 1) > 1e-7:
        raise InputError(
            f"the sample rate must be a whole multiple of the tones' spacing of "
            f"{spacing_hz / 1e6:.9g} MHz; for {sample_rate_hz / 1e6:g} MHz, give the {tones} tones "
            f"a band of {(tones - 1) * sample_rate_hz / round(places) / 1e6:.9g} MHz"
        )
    return round(places)


def _low_crest_tones(count: int) -> Complexes:
    """Flatten the envelope and the spectrum in turn.

    A chirp is as flat, but a shift of its frequency cannot be told from a delay.
    """
    # Rounding errors do not grow from a start without symmetry. Each count has its own, so that
    # one waveform cannot pass for another.
    steps = np.arange(count)
    cycles = count * (6765 * steps**3 + 4181 * (steps**2 // 3)) % 10007 / 10007
    tones: Complexes = np.exp(2j * np.pi * cycles)
    for _ in range(_CLIPPINGS):
        wave = np.fft.ifft(tones, _OVERSAMPLING * count)
        sizes = np.abs(wave)
        wave /= np.maximum(sizes, np.sqrt(np.mean(sizes**2)))
        tones = np.exp(1j * np.angle(np.fft.fft(wave)[:count]))
    return tones


def _rows(samples: Any, fewest: int) -> Samples:
    """Checked samples as (1 or 2, n), copied only if they must be."""
    try:
        rows = np.atleast_2d(np.asarray(samples))
    except (TypeError, ValueError):
        raise InputError("the samples must be one array, or two of the same length") from None
    rows = rows.T if rows.shape[1:] in ((1,), (2,)) else rows
    if rows.dtype.kind != "c":
        raise InputError("the samples must be complex numbers, I + jQ")
    if rows.ndim != 2 or len(rows) > 2 or not fewest <= rows.shape[1] <= MAX_SAMPLES:
        raise InputError(
            f"the samples must have shape (n,) or (2, n), with n from {fewest} to "
            f"{MAX_SAMPLES:,}, not {np.shape(samples)}"
        )
    rows = np.ascontiguousarray(rows, np.complex64)
    if not np.isfinite(rows.view(np.float32)).all():
        raise InputError("the samples must be finite")
    return rows
