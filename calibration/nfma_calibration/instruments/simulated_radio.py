"""A simulated software radio, which computes the samples that a receiver would give."""

from collections.abc import Iterable

import numpy as np

from nfma_calibration.instruments.simulated import SimulatedInstrument
from nfma_calibration.instruments.sounder import Sounder
from nfma_calibration.sounding.estimating import FEWEST_PERIODS
from nfma_calibration.sounding.waveform import Waveform
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import check_known

HABITS = (
    *("new-phase", "new-delay", "two-clocks", "dead-tones", "gain-control", "stale-buffers"),
    *("clipping", "dropped-samples"),
)
_SAMPLES = 16_384
# Of full scale, for a path of 0 dB; and the converter's 12 bits.
_LEVEL, _STEPS = 0.05, 2048
# Against that level: the receiver's DC offset, each tone's I/Q image, the transmitter's carrier.
_DC, _IMAGE, _CARRIER = 0.5 + 0.3j, 0.02j, 0.03
_CLOCK_ERROR = 2e-6
_PASSED = 0.9  # of the band, with dead tones
_GAIN_STEPS_DB, _OVERDRIVE = (-3, -2, -1, 0, 1, 2, 3), 100.0


class SimulatedRadio(Sounder):
    """A radio on a simulated link. It has a DC offset, I/Q images, carrier leakage and 12 bits.

    Args:
        link: Gives the tones, the channel, the drift, the clock and the SNR of a trace.
        habits: Any of "new-phase" and "new-delay" at each capture, "two-clocks" that are 2 ppm
            apart, "dead-tones", "gain-control", "stale-buffers", "clipping" and "dropped-samples".
        reference: Whether a second channel has a copy of what is sent.
        sample_rate_hz: As in `Waveform`.
        seed: Of the noise and the habits.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> link = rf.SimulatedInstrument(stages, source, np.linspace(5.79e9, 5.81e9, 33))
        >>> radio = rf.SimulatedRadio(link, ["two-clocks"], reference=True)
        >>> np.allclose(radio.measure(), link.true_transmission(), atol=0.15)
        True
    """

    simulated = True

    def __init__(
        self,
        link: SimulatedInstrument,
        habits: Iterable[str] = (),
        *,
        reference: bool = False,
        sample_rate_hz: float | None = None,
        seed: int = 0,
    ) -> None:
        self.link, self.reference = link, reference
        self.habits = (habits,) if isinstance(habits, str) else tuple(habits)
        for habit in self.habits:
            check_known("habit", habit, HABITS)
        kind = ", ".join(["radio", *self.habits]) + ", with a reference" * reference
        super().__init__(
            self._received,
            Waveform(link.frequencies_hz, sample_rate_hz=sample_rate_hz),
            description=link.description.replace("simulated", f"simulated {kind}"),
        )
        self._random = np.random.default_rng(seed)
        self._buffer: Complexes | None = None

    def now(self) -> float:
        return self.link.now()

    def _received(self, antenna: int, waveform: Waveform) -> Complexes:
        random, has = self._random, self.habits.__contains__
        period, began_s = len(waveform.samples), self.now()
        periods = max(_SAMPLES // period, FEWEST_PERIODS)
        tones = np.array([self.link._drifted(antenna), np.ones(len(self.frequencies_hz))])
        tones = tones[: 1 + self.reference] * waveform._sent
        offsets = waveform._bins / period  # in cycles a sample
        if has("dead-tones"):  # a wide DC blocker, and a narrow filter
            tones *= (np.abs(waveform._bins) > 1) & (np.abs(offsets) < _PASSED * offsets[-1])
        tones = np.pad(tones, [(0, 0), (0, 1)], constant_values=_CARRIER * abs(waveform._sent[0]))
        offsets = np.append(offsets, 0)
        tones *= np.exp(2j * np.pi * random.random() * has("new-phase"))
        tones *= np.exp(2j * np.pi * offsets * random.uniform(0, period) * has("new-delay"))
        if has("two-clocks"):
            error = _CLOCK_ERROR * (offsets + waveform.centre_hz / waveform.sample_rate_hz)
            tones *= np.exp(2j * np.pi * error * began_s * waveform.sample_rate_hz)
            offsets = offsets + error
        samples = _summed(tones, offsets, period, periods)

        # Two of the segments are not averaged. The reference has a cable's SNR.
        spread = abs(waveform._sent[0]) * np.sqrt(0.75 * periods * period / 2)
        noise = spread * 10 ** (-np.array([self.link.snr_db, 50])[: len(samples), None] / 20)
        samples += noise * random.normal(size=(*samples.shape, 2)).view(complex)[..., 0]
        samples = _LEVEL * (samples + _IMAGE * samples.conj() + _DC)
        if has("gain-control"):
            samples *= 10 ** (random.choice(_GAIN_STEPS_DB, (len(samples), 1)) / 20)
        samples *= _OVERDRIVE if has("clipping") else 1
        steps = np.rint(samples.view(float) * _STEPS).clip(-_STEPS, _STEPS - 1)
        samples = (steps / _STEPS).view(complex)
        if has("dropped-samples"):
            cut = samples.shape[1] // 2
            samples[:, cut:] = np.roll(samples[:, cut:], -random.integers(1, period // 4), 1)
        if has("stale-buffers"):
            samples, self._buffer = samples if self._buffer is None else self._buffer, samples
        self.link.stages.clock.sleep(self.link.sweep_s)
        return samples if self.reference else samples / _LEVEL


def _summed(tones: Complexes, offsets: Floats, period: int, periods: int) -> Complexes:
    """The samples (rows, periods x period) of tones (rows, F), at any frequencies."""
    starts = np.exp(2j * np.pi * np.outer(period * np.arange(periods), offsets))
    within = np.exp(2j * np.pi * np.outer(offsets, np.arange(period)))
    return np.asarray((tones[:, None] * starts) @ within).reshape(len(tones), -1)
