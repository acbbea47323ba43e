"""The options of a software radio, and the command that writes its waveform."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import MEASURE, check_outputs, print_rows, warn
from nfma_cli.rf.options import option, parse_band
from nfma_core.errors import InputError

if TYPE_CHECKING:
    from nfma_calibration import Band, Instrument, SimulatedInstrument, Waveform
    from nfma_calibration.instruments.base import Switch

app = typer.Typer()

SOAPY, SAMPLES = "soapy:", "samples:"
POWER_METER = "power-meter"
_LICENCE = "sending needs a licence or a shielded room"

SampleRateOption = Annotated[
    float | None,
    option("--sample-rate-mhz", "RATE", "A radio's; by default the band fills 80% of it."),
]


@dataclass(frozen=True)
class Radio:
    """The options of --instrument soapy:... The first also serves samples:FILE.py:FUNCTION."""

    sample_rate_mhz: SampleRateOption = None
    rx_gain_db: Annotated[float | None, option("--rx-gain-db", "GAIN", "A radio's gain.")] = None
    tx_gain_db: Annotated[
        float | None, option("--tx-gain-db", "GAIN", f"Send, at this gain; {_LICENCE}.")
    ] = None
    transmitter: Annotated[
        str | None, option("--transmitter", "soapy:ARGS", "The radio that sends, if it is another.")
    ] = None
    reference_channel: Annotated[
        bool, typer.Option("--reference-channel", help="Its second channel has what is sent.")
    ] = False
    rx_port: Annotated[str | None, option("--rx-port", "NAME", "Its connector, like RX2.")] = None
    tx_port: Annotated[str | None, option("--tx-port", "NAME", "The sender's connector.")] = None

    def refuse(self, but: str = "") -> None:
        """For an instrument that is no such radio."""
        for name, value in vars(self).items():
            if name != but and value is not None and value is not False:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is for a radio, as in --instrument soapy:driver=uhd")

    def waveform(self, band: "Band | None") -> "Waveform":
        from nfma_calibration import Waveform

        if band is None:
            raise InputError("a radio needs its tones; give --band-ghz START,STOP,POINTS")
        return Waveform(band.frequencies_hz, sample_rate_hz=self._rate_hz)

    def opened(
        self, device: str, band: "Band | None", switch: "Switch | None", timeout_s: float
    ) -> "Instrument":
        from nfma_calibration import SoapyRadio

        if self.rx_gain_db is None:
            raise InputError("a radio needs a fixed gain; give --rx-gain-db")
        radio = SoapyRadio(
            device,
            self.waveform(band),
            rx_gain_db=self.rx_gain_db,
            tx_gain_db=self.tx_gain_db,
            transmitter=self.transmitter and self.transmitter.removeprefix(SOAPY),
            reference=self.reference_channel,
            rx_port=self.rx_port,
            tx_port=self.tx_port,
            switch=switch,
            timeout_s=timeout_s,
        )
        if self.tx_gain_db is not None:
            low, high = radio.frequencies_hz[[0, -1]] / 1e9
            warn(f"the radio will send from {low:.9g} to {high:.9g} GHz; {_LICENCE}")
        return radio

    def simulated(self, link: "SimulatedInstrument", habits: str | None) -> "Instrument":
        """By default, a radio whose captures begin at any time, as SoapySDR's do."""
        from nfma_calibration import SimulatedRadio
        from nfma_calibration.instruments.corrected import CorrectedInstrument
        from nfma_calibration.scans.background import Correction

        names = (habits or "two-clocks,new-delay").lower().replace(",", " ").split()
        if names == [POWER_METER]:
            self.refuse()
            return CorrectedInstrument(link, Correction(None, False, magnitude=True))
        return SimulatedRadio(
            link,
            [name for name in names if name != "none"],
            reference=self.reference_channel,
            sample_rate_hz=self._rate_hz,
        )

    @property
    def _rate_hz(self) -> float | None:
        return None if self.sample_rate_mhz is None else 1e6 * self.sample_rate_mhz


@app.command(rich_help_panel=MEASURE)
def waveform(
    band_ghz: Annotated[str, option("--band-ghz", "START,STOP,POINTS", "The tones.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="SigMF file.")] = Path(
        "waveform.sigmf-meta"
    ),
    sample_rate_mhz: SampleRateOption = None,
) -> None:
    """Write the sounder's waveform as SigMF, for any transmitter to send over and over."""
    import numpy as np

    from nfma_calibration.sounding.sigmf_files import files_of

    check_outputs(files := files_of(output), [])
    made = Radio(sample_rate_mhz).waveform(parse_band(band_ghz))
    made.save(output)
    powers = np.abs(made.samples) ** 2
    rows = {
        "tune to": f"{made.centre_hz:.0f} Hz",
        "sample rate": f"{made.sample_rate_hz:.10g} Hz",
        "period": f"{len(powers)} samples of complex64",
        "crest factor": f"{10 * np.log10(powers.max() / powers.mean()):.1f} dB",
    }
    print_rows(rows)
    print(f"wrote {files[0]} and {files[1]}; {_LICENCE}")
