"""From received samples to the response at each tone of a periodic waveform.

A period has 4 N samples, and the tones lie on bins 1 modulo 4. So DC, the transmitter's carrier
and each tone's I/Q image fall on empty bins, and the bins 2 modulo 4 hold only noise.

1. The carrier offset follows from how the phase turns between periods, and whole tones of it from
   the shift at which neighbouring tones are alike. It may be as large as the unused part of the
   sample rate on each side.
2. Periods are summed in segments, and those before and after the signal are dropped.
3. The slip between the sample clocks is taken out, and the segments are averaged.

Lost samples that make whole periods cannot be seen, and do no harm.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.errors import InstrumentError
from nfma_calibration.waves import Complexes, Floats, Indices

Samples = NDArray[np.complex64]

FEWEST_PERIODS = 8
# Periods are summed over so many samples, in which clocks that are 100 ppm apart slip by a fifth.
_SEGMENT = 2048
_HEARD = 4.0  # the multiple of the noise from which a tone counts as received
_PRESENT = 0.25  # of the strongest segment's power
# Two segments may differ by this fraction of their power, which allows for 18 degrees of phase
# noise, and by this multiple of what they usually do. One lost sample passes both by far.
_PHASE_NOISE, _BY_CHANCE = 0.1, 5.0
# Neighbouring tones correlate by more than this, unless echoes last a fifth of 1 / spacing. With
# fewer tones than the second number, the wrong waveform can match as well by chance.
_MATCHES, _FEWEST_TO_MATCH = 0.5, 32
# Clipped values pile up at the extreme: over this share of all, and this multiple of those that
# come within the last fraction of it.
_CLIPPED, _PILED_UP, _NEAR = 1e-3, 3, 0.02
_NEAR_DC = 2.0  # cycles in a capture, within which a tone is removed with the DC offset
CLIPPING_CURE = "lower the receiver's gain, or the transmitter's"


class CaptureError(InstrumentError):
    """These samples give no trace, but the next may."""


class NoSignalError(CaptureError):
    """Without a reference channel, a deep fade looks the same."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """`is_heard` is false if only the reference channel holds the waveform."""

    trace: Complexes
    is_heard: bool


def estimate(samples: Samples, period: int, bins: Indices, sent: Complexes) -> Estimate:
    """`samples` are (1 or 2, n), the last row being the reference. `sent` is on the `bins`."""
    for name, row in zip(("the antenna's", "the reference"), samples, strict=False):
        if share := _clipped_share(row):
            raise CaptureError(f"clipping in {share:.1%} of {name} samples; {CLIPPING_CURE}")
    samples = samples - samples.mean(1, keepdims=True)
    periods = max(min(_SEGMENT // period, samples.shape[1] // (FEWEST_PERIODS * period)), 1)
    offset = _carrier_offset(samples[-1], period, periods)
    spectra = _spectra(samples, period, periods, offset)
    spectra = spectra[:, _with_signal(spectra[-1])]
    noise = (np.abs(spectra[..., bins + 1]) ** 2).mean((1, 2))
    shifted = _found_bins(spectra[-1], bins, sent, noise[-1], len(samples) > 1)
    means = _averaged(spectra[..., shifted].astype(complex), bins)
    noise = noise / spectra.shape[1]
    usable = np.abs(shifted / period + offset) * samples.shape[1] > _NEAR_DC
    if len(samples) > 1:
        sent = means[1]
        usable &= np.abs(sent) ** 2 > _HEARD**2 * noise[1]
    trace = np.divide(means[0], sent, out=np.zeros_like(sent), where=usable)
    return Estimate(trace, bool(np.mean(np.abs(means[0]) ** 2) > _HEARD * noise[0]))


def _clipped_share(samples: Samples) -> float:
    """The full scale is unknown, since each program scales its samples in its own way."""
    parts = samples.view(np.float32)
    high, low = parts.max(), parts.min()
    count = np.count_nonzero(parts == high) + np.count_nonzero(parts == low)
    if count < max(_CLIPPED * len(parts), FEWEST_PERIODS):
        return 0.0
    near = np.count_nonzero((parts > (1 - _NEAR) * high) | (parts < (1 - _NEAR) * low)) - count
    # With none near, the signal spans only a few steps of the converter.
    return count / len(parts) if 0 < _PILED_UP * near < count else 0.0


def _carrier_offset(samples: Samples, period: int, periods: int) -> float:
    """In cycles a sample, modulo the tones' spacing. Each longer lag refines the last."""
    quarter, offset = period // 4, 0.0
    for lag in sorted({quarter, period, period * min(4, periods), period * periods}):
        expected = np.exp(2j * np.pi * lag * (1 / period + offset))
        offset += np.angle(np.vdot(samples[:-lag], samples[lag:]) / expected) / (2 * np.pi * lag)
    return float(offset)


def _spectra(samples: Samples, period: int, periods: int, offset: float) -> Samples:
    """Each segment's mean period without the carrier offset, by bins: (rows, segments, period)."""
    from scipy.fft import fft

    def undone(count: int, step: int) -> Samples:
        return np.asarray(np.exp(-2j * np.pi * offset * step * np.arange(count)), np.complex64)

    segments = samples.shape[1] // (period * periods)
    whole = samples[:, : segments * periods * period].reshape(-1, segments, periods, period)
    means = (undone(periods, period) / periods) @ whole
    means *= undone(segments, periods * period)[:, None] * undone(period, 1)
    return np.asarray(fft(means, norm="forward", overwrite_x=True))


def _with_signal(spectra: Samples) -> slice:
    """The segments from the waveform's start to its end, less those two, which may be partial."""
    powers = (np.abs(spectra[:, 1::4]) ** 2).sum(1) - (np.abs(spectra[:, 2::4]) ** 2).sum(1)
    present = np.flatnonzero(powers > _PRESENT * powers.max())
    return np.s_[present[0] + 1 : present[-1]] if len(present) > 3 else np.s_[:]


def _found_bins(
    spectra: Samples, bins: Indices, sent: Complexes, noise: float, is_reference: bool
) -> Indices:
    """The carrier offset may be whole tones more. At the right shift, neighbours are alike."""
    spare, count = (spectra.shape[1] // 4 - len(bins)) // 2, len(bins)
    comb = np.arange(bins[0] - 4 * spare, bins[-1] + 4 * spare + 1, 4)
    tones = spectra[:, comb]
    powers, turns = (np.abs(tones) ** 2).mean(0), (tones[:, 1:] * tones[:, :-1].conj()).mean(0)
    matches = np.abs(np.correlate(turns, np.exp(1j * np.diff(np.angle(sent)))))
    best = int((np.correlate(powers, np.ones(count)) + matches).argmax())
    powers = powers[best : best + count]
    if not np.median(powers) > _HEARD * noise:
        raise (CaptureError if is_reference else NoSignalError)(
            f"no signal{' in the reference channel' * is_reference}; check that the transmitter "
            "sends this waveform without pause, and check the cables, the gains and the frequency"
        )
    if count >= _FEWEST_TO_MATCH and matches[best] < _MATCHES * (powers - noise).sum():
        raise CaptureError(
            "the signal is not this waveform: it was made for another band, I and Q are swapped, "
            "or the clocks are too far apart. With long echoes, use more points"
        )
    return comb[best : best + count]


def _averaged(tones: Complexes, bins: Indices) -> Complexes:
    """The mean over the segments of (rows, segments, F), at the first one's phase and delay."""
    tones = _without_slip(tones, bins, 1)
    for row in tones:
        misfits = (np.abs(np.diff(row, axis=0)) ** 2).mean(1)
        allowed = _PHASE_NOISE * np.mean(np.abs(row) ** 2) + _BY_CHANCE * np.median(misfits)
        if misfits.max() > allowed:
            raise CaptureError(
                "dropped samples: the waveform jumps within the capture, unless the gain does. "
                "Lower the sample rate, or use a faster link, and set a manual gain"
            )
    tones = _without_slip(tones, bins, tones.shape[1] // 2)
    phases = np.angle(tones[-1] @ tones[-1, 0].conj())
    return np.asarray(np.exp(-1j * phases) @ tones / len(phases))


def _without_slip(tones: Complexes, bins: Indices, lag: int) -> Complexes:
    """Sample clocks that differ add a delay that grows from segment to segment."""
    turns = (tones[-1, lag:] * tones[-1, :-lag].conj()).sum(0)
    common = np.angle(turns.sum())
    slope, rest = np.polyfit(
        bins, np.angle(turns * np.exp(-1j * common)), 1, w=np.abs(turns) ** 0.5
    )
    steps: Floats = (common + rest + slope * bins) / lag
    return np.asarray(tones * np.exp(-1j * np.outer(np.arange(tones.shape[1]), steps)))
