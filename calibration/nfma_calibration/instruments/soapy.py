"""Software radios through SoapySDR, such as a USRP, a Pluto, a bladeRF or a LimeSDR."""

import atexit
import math
import re
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, Self

import numpy as np

from nfma_calibration.errors import InstrumentError, InstrumentWarning
from nfma_calibration.instruments.base import Switch
from nfma_calibration.instruments.sounder import Sounder
from nfma_calibration.sounding.estimating import CLIPPING_CURE, CaptureError, Samples
from nfma_calibration.sounding.waveform import Waveform
from nfma_core.errors import InputError, NfmaError
from nfma_hardware.control.interrupts import signals_deferred, termination_raises

_SAMPLES, _PERIODS = 1 << 16, 16  # a capture has at least so many of each
_SETTLING = 1 << 14  # samples after a stream's start, while the receiver's filters settle
_FULL_SCALE = 0.98
_POLL_US, _DRAIN_US = 100_000, 10_000  # the longest waits within one call of the driver
_START_NS = 50_000_000  # UHD starts two channels together only at a given time
_WARM_UP_S = 0.3  # for the transmitter's buffers to fill
_RATE_ERROR, _TUNING_ERROR = 1e-6, 0.1  # of the sample rate, and of the tones' spacing


class SoapyRadio(Sounder):
    """A `Sounder` on radios that SoapySDR drives. It has never been tried on a physical radio.

    It sends only if it is given `tx_gain_db`, from the first sweep until it is closed. Sending
    needs a licence or a shielded room.

    Args:
        device: SoapySDR's arguments, which must name the driver: "driver=uhd,serial=31A9F2B".
        waveform: What is sent.
        rx_gain_db: The receiver's gain in dB. Its automatic gain control is switched off.
        tx_gain_db: The transmitter's gain in dB. With None, something else must send.
        transmitter: The arguments of the radio that sends, if it is another one.
        reference: Whether the receiver's second channel has a copy of what is sent.
        rx_port: The receiver's connector, such as "RX2". By default, the driver's.
        tx_port: The transmitter's connector, such as "TX/RX".
        switch: Connects an antenna, counted from 0, and returns once the switch has settled.
        timeout_s: The longest wait for samples, in seconds.

    Example:
        >>> import numpy as np
        >>> import nfma_calibration as rf
        >>> waveform = rf.Waveform(np.linspace(2.4425e9, 2.4575e9, 49))
        >>> try:
        ...     rf.SoapyRadio("serial=31A9F2B", waveform, rx_gain_db=30)
        ... except rf.InputError as error:
        ...     print(error)
        'serial=31A9F2B' names no driver, and nothing searches for radios; write it like driver=uhd
    """

    def __init__(
        self,
        device: str,
        waveform: Waveform,
        *,
        rx_gain_db: float,
        tx_gain_db: float | None = None,
        transmitter: str | None = None,
        reference: bool = False,
        rx_port: str | None = None,
        tx_port: str | None = None,
        switch: Switch | None = None,
        timeout_s: float = 10.0,
    ) -> None:
        for text in (device, transmitter or device):
            if not re.search(r"(^|,)\s*driver\s*=\s*\w", text):
                raise InputError(
                    f"{text!r} names no driver, and nothing searches for radios; "
                    "write it like driver=uhd"
                )
        if tx_gain_db is None and (transmitter or tx_port):
            raise InputError("a radio sends only at a gain that you give, with --tx-gain-db")
        if not 0 < timeout_s <= 86_400:
            raise InputError(f"the timeout must be from above 0 to 86400 s, not {timeout_s}")
        name = f"soapy {device}, {rx_gain_db:g} dB" + ", with a reference" * reference
        super().__init__(self._receive, waveform, description=name, switch=switch)
        self.tells_antennas_apart = switch is not None
        self._soapy, self._timeout_s = _binding(), timeout_s
        self._channels, self._is_open = [0, 1][: 1 + reference], True
        self._transmitter: _Transmitter | None = None
        self._closing, self._signals = ExitStack(), ExitStack()
        atexit.register(self.close)
        try:
            radio = self._radio = self._opened(device)
            self._set_up(radio, self._soapy.SOAPY_SDR_RX, self._channels, rx_gain_db, rx_port)
            if tx_gain_db is not None:
                sender = self._opened(transmitter) if transmitter else radio
                self._set_up(sender, self._soapy.SOAPY_SDR_TX, [0], tx_gain_db, tx_port)
                self._transmitter = _Transmitter(self._soapy, sender, waveform, timeout_s)
            self._stream = radio.setupStream(
                self._soapy.SOAPY_SDR_RX, self._soapy.SOAPY_SDR_CF32, self._channels
            )
            self._closing.callback(radio.closeStream, self._stream)
        except BaseException as error:
            self.close()
            if isinstance(error, NfmaError) or not isinstance(error, Exception):
                raise
            raise InstrumentError(f"{name}: {type(error).__name__}: {error}") from error

    def close(self) -> None:
        """Stop sending, and free the radios. Warns if the transmitter may still be on."""
        self._is_open = False
        atexit.unregister(self.close)
        with signals_deferred():
            try:
                if self._transmitter and not self._transmitter.stop():
                    self._closing.pop_all()  # it must not be freed under a call that hangs in it
            finally:
                with suppress(RuntimeError):
                    self._closing.close()

    def __enter__(self) -> Self:
        self._signals.enter_context(termination_raises())  # so that a kill closes it too
        return self

    def __exit__(self, *exception: object) -> None:
        with self._signals:
            self.close()

    def _opened(self, arguments: str) -> Any:
        try:
            radio = self._soapy.Device(arguments)
        except RuntimeError as error:
            raise InstrumentError(
                f"{arguments}: no radio there ({error}); check its cable, that no other program "
                "holds it, and that `SoapySDRUtil --info` lists its driver"
            ) from None
        self._closing.callback(radio.close)
        return radio

    def _set_up(
        self, radio: Any, direction: int, channels: list[int], gain_db: float, port: str | None
    ) -> None:
        """Some drivers take any value and set another, so each is read back."""
        receives, wave = direction == self._soapy.SOAPY_SDR_RX, self.waveform
        side, spacing = "receiver" if receives else "transmitter", np.diff(wave.frequencies_hz)[0]
        if (count := radio.getNumChannels(direction)) < len(channels):
            raise InputError(f"the {side} has {count} channels, and needs {len(channels)}")
        for channel in channels:
            at = direction, channel
            if port:
                if port not in (ports := radio.listAntennas(*at)):
                    raise InputError(f"the {side} has the ports {', '.join(ports)}, not {port}")
                radio.setAntenna(*at, port)
            radio.setSampleRate(*at, wave.sample_rate_hz)
            radio.setBandwidth(*at, wave.sample_rate_hz)
            radio.setFrequency(*at, wave.centre_hz)
            if receives and radio.hasGainMode(*at):
                radio.setGainMode(*at, False)
            gains = radio.getGainRange(*at)  # it may depend on the frequency
            if not gains.minimum() <= gain_db <= gains.maximum():
                raise InputError(
                    f"the {side}'s gain must be from {gains.minimum():g} to "
                    f"{gains.maximum():g} dB, not {gain_db:g}"
                )
            radio.setGain(*at, gain_db)
            if abs((rate := radio.getSampleRate(*at)) / wave.sample_rate_hz - 1) > _RATE_ERROR:
                raise InputError(
                    f"the {side} was asked for {wave.sample_rate_hz / 1e6:.9g} million samples a "
                    f"second, but set {rate / 1e6:.9g}; give a --sample-rate-mhz that it has"
                )
            if abs((tuned := radio.getFrequency(*at)) - wave.centre_hz) > _TUNING_ERROR * spacing:
                raise InputError(
                    f"the {side} was asked for {wave.centre_hz / 1e9:.9g} GHz, but set "
                    f"{tuned / 1e9:.9g}; choose a band that it reaches"
                )

    def _receive(self, antenna: int, waveform: Waveform) -> Samples:
        """The stream runs for this capture alone, so no sample is from before the move."""
        if not self._is_open:
            raise InstrumentError(f"{self.description}: is closed; open it again")
        if self._transmitter:
            self._transmitter.keep_sending()
        radio, soapy = self._radio, self._soapy
        count = _SETTLING + max(_SAMPLES, _PERIODS * len(waveform.samples))
        samples = np.zeros((len(self._channels), count), np.complex64)
        deadline = time.monotonic() + self._timeout_s + count / waveform.sample_rate_hz
        while self._read(samples, _DRAIN_US, deadline) not in (0, soapy.SOAPY_SDR_TIMEOUT):
            pass
        start: tuple[int, ...] = ()
        if len(self._channels) > 1 and radio.hasHardwareTime():
            start = soapy.SOAPY_SDR_HAS_TIME, radio.getHardwareTime() + _START_NS
        try:
            if code := radio.activateStream(self._stream, *start):
                raise self._failure(code)
            done = 0
            while done < count:
                got = self._read(samples[:, done:], _POLL_US, deadline)
                if got in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
                    raise CaptureError(
                        "dropped samples: the computer did not keep up. Lower the sample rate, or "
                        "use a faster link"
                    )
                if got < 0 and got != soapy.SOAPY_SDR_TIMEOUT:
                    raise self._failure(got)
                done += max(got, 0)
        finally:
            radio.deactivateStream(self._stream)
        samples = np.ascontiguousarray(samples[:, _SETTLING:])
        if np.abs(samples.view(np.float32)).max() > _FULL_SCALE:
            raise CaptureError(f"clipping: the samples reach full scale; {CLIPPING_CURE}")
        return samples

    def _read(self, into: Samples, wait_us: int, deadline: float) -> int:
        if time.monotonic() > deadline:
            raise InstrumentError(
                f"{self.description}: gave no fresh samples within {self._timeout_s:g} s; "
                "check its cable"
            )
        return int(
            self._radio.readStream(self._stream, list(into), into.shape[1], timeoutUs=wait_us).ret
        )

    def _failure(self, code: int) -> InstrumentError:
        return InstrumentError(f"{self.description}: its stream says {self._soapy.errToStr(code)}")


class _Transmitter:
    """A thread writes the waveform over and over. If the program dies, its samples run out."""

    def __init__(self, soapy: Any, radio: Any, waveform: Waveform, timeout_s: float) -> None:
        self._soapy, self._radio, self._timeout_s = soapy, radio, timeout_s
        self._samples = np.tile(waveform.samples, math.ceil(_SAMPLES / len(waveform.samples)))
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._stopping, self._problem = threading.Event(), ""
        self._stream: Any = None

    def keep_sending(self) -> None:
        if self._stream is None:
            # Only now, since a Pluto's carrier comes on with its stream.
            soapy = self._soapy
            self._stream = self._radio.setupStream(soapy.SOAPY_SDR_TX, soapy.SOAPY_SDR_CF32, [0])
            if code := self._radio.activateStream(self._stream):
                self._problem = soapy.errToStr(code)
            else:
                self._thread.start()
                time.sleep(_WARM_UP_S)
        if self._problem:
            raise InstrumentError(f"the transmitter has stopped: {self._problem}")

    def stop(self) -> bool:
        """Whether the driver is free again."""
        stream, self._stream, radio, soapy = self._stream, None, self._radio, self._soapy
        self._stopping.set()
        if stream is None:
            return not self._thread.is_alive()
        if self._thread.is_alive():
            self._thread.join(self._timeout_s)
        problems, at = ["its driver hangs"] * self._thread.is_alive(), (soapy.SOAPY_SDR_TX, 0)
        silence = [np.zeros(1, np.complex64)]
        steps: tuple[Callable[[], object], ...] = (
            lambda: radio.setGain(*at, radio.getGainRange(*at).minimum()),
            lambda: radio.writeStream(stream, silence, 1, soapy.SOAPY_SDR_END_BURST),
            lambda: radio.deactivateStream(stream),
            lambda: radio.closeStream(stream),
        )
        for step in () if problems else steps:
            try:
                step()
            except RuntimeError as error:
                problems.append(str(error))
        if problems:
            text = f"the transmitter may still be on ({problems[0]}); switch it off"
            warnings.warn(text, InstrumentWarning, stacklevel=1)
        return not self._thread.is_alive()

    def _send(self) -> None:
        at, last = 0, time.monotonic()
        while not (self._stopping.is_set() or self._problem):
            rest = self._samples[at:]
            try:
                sent = self._radio.writeStream(
                    self._stream, [rest], len(rest), timeoutUs=_POLL_US
                ).ret
            except RuntimeError as error:
                self._problem = str(error)
                return
            if sent > 0:
                at, last = (at + sent) % len(self._samples), time.monotonic()
            elif sent not in (0, self._soapy.SOAPY_SDR_TIMEOUT, self._soapy.SOAPY_SDR_UNDERFLOW):
                self._problem = self._soapy.errToStr(sent)
            elif time.monotonic() - last > self._timeout_s:
                self._problem = f"it took no samples for {self._timeout_s:g} s"


def _binding() -> Any:
    try:
        import SoapySDR
    except ImportError as error:
        raise InputError(
            f"software radios need SoapySDR's Python binding ({error}), which pip does not have; "
            "the manual's guide to radios says how to install it"
        ) from None
    return SoapySDR
