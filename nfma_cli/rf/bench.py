"""The options that say what measures, and the instrument that they describe."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from nfma_cli.common import warn
from nfma_cli.rf.options import option, parse_band, parse_source
from nfma_cli.rf.radio import SAMPLES, SOAPY, Radio
from nfma_cli.rig.code import UserCode, stage_places
from nfma_cli.rig.options import Connection
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from nfma_calibration import Band, Calibration, Instrument, Scenario, SimulatedInstrument, User
    from nfma_hardware import Rig, Testbed

_NARROWEST_PROBE_DEG = 5
# A dry run's source stands this far from a scenario's user, who is only a first guess.
_GUESS_ERROR_DEG = 3.0


@dataclass(frozen=True)
class Simulation:
    """The options that say what a dry run's instrument receives."""

    source: Annotated[
        str | None,
        option(
            "--source", "AZ_DEG,EL_DEG,M", "Where the source of a dry run is; default 30,45,10."
        ),
    ] = None
    room: Annotated[
        Path | None,
        option("--room", "SCENARIO", "A dry run's room: a scenario with paths or [room]."),
    ] = None
    probe_deg: Annotated[
        float | None, option("--probe-deg", "WIDTH", "A dry run's half-power beamwidth.")
    ] = None
    leakage_db: Annotated[
        float | None,
        option("--leakage-db", "LEVEL", "A dry run's leakage, against the direct path."),
    ] = None
    radio: Annotated[
        str | None,
        option(
            "--radio",
            "HABITS",
            "A dry run's radio: power-meter, none, or any of new-phase, new-delay, two-clocks, "
            "dead-tones, gain-control, stale-buffers, clipping, dropped-samples.",
        ),
    ] = None

    def instrument(
        self, rig: "Rig", band: "Band | None", guess: "Scenario | None"
    ) -> "SimulatedInstrument":
        """By default it hears the room of the `guess`, or a source near that scenario's user."""
        from nfma_calibration import SimulatedInstrument

        heard, exponent = self._heard(guess), None
        if self.probe_deg is not None:
            if not _NARROWEST_PROBE_DEG <= self.probe_deg < 180:
                raise InputError(f"--probe-deg must be from {_NARROWEST_PROBE_DEG} to below 180")
            exponent = math.log(0.5) / (2 * math.log(math.cos(math.radians(self.probe_deg / 2))))
        return SimulatedInstrument.imperfect(
            rig,
            heard,
            band.frequencies_hz if band else None,
            cosine_exponent=exponent,
            leakage_db=self.leakage_db,
        )

    def refuse(self) -> None:
        """For a real instrument."""
        for name, value in vars(self).items():
            if value is not None:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} describes the simulated source, so it needs --dry-run")

    def _heard(self, guess: "Scenario | None") -> "User | Scenario":
        from nfma_calibration import Scenario

        place = parse_source(self.source) if self.source else None
        scenario = Scenario.load(self.room) if self.room else guess
        if not (scenario and scenario.has_paths):
            if self.room:
                raise InputError(
                    f"{self.room}: has no paths, [room] or [fading]; place a source with --source"
                )
            return place or (_near(guess.users[0]) if guess else Scenario.published().users[0])
        if not place:
            return scenario
        if not (scenario.room or scenario.fading):
            name = self.room or "--scenario"
            raise InputError(f"{name}: its paths are written out, so --source cannot move them")
        with naming("--source"):
            return scenario.replace(users=[place])


def _near(user: "User") -> "User":
    turn = _GUESS_ERROR_DEG if user.elevation_deg < 90 else -_GUESS_ERROR_DEG
    return user.replace(elevation_deg=user.elevation_deg + turn)


@dataclass(frozen=True, kw_only=True)
class Bench:
    """The options that say what moves and what measures."""

    connection: Connection
    instrument: Annotated[
        str | None,
        option(
            "--instrument",
            "NAME",
            "DRIVER:VISA_ADDRESS (pna, fieldfox, zna, zva, cobalt, nanovna), "
            "soapy:driver=NAME, FILE.py:FUNCTION, or samples:FILE.py:FUNCTION.",
        ),
    ] = None
    switch: Annotated[
        str | None, option("--switch", "FILE.py:FUNCTION", "Connects an antenna, counted from 0.")
    ] = None
    band_ghz: Annotated[
        str | None, option("--band-ghz", "START,STOP,POINTS", "Default: the analyser's own sweep.")
    ] = None
    parameter: Annotated[str, option("--parameter", "S21", "What the analyser measures.")] = "S21"
    visa: Annotated[
        str, option("--visa", "BACKEND", "PyVISA's backend: @py, or @ivi for a vendor's VISA.")
    ] = "@py"
    timeout_s: Annotated[
        float, option("--timeout-s", "SECONDS", "Wait for a reply, beyond the sweep's own time.")
    ] = 10.0
    sdr: Radio
    simulation: Simulation

    @property
    def inputs(self) -> list[Path | None]:
        """The files that no output may replace."""
        return [self.connection.rig_file, self.simulation.room]

    def band(self) -> "Band | None":
        return parse_band(self.band_ghz) if self.band_ghz else None

    @contextmanager
    def open(
        self,
        rig: "Rig",
        calibration: "Calibration | None",
        band: "Band | None",
        guess: "Scenario | None" = None,
    ) -> Iterator[tuple["Testbed", "Instrument"]]:
        """Open the instrument, then the rig. Moves nothing."""
        from nfma_calibration.running.scanner import check_instrument

        connection, code, simulator = self.connection, UserCode(), None
        stage_places(rig, connection.stages)  # a slip in these shows in a dry run too
        if connection.dry_run:
            if self.instrument or self.switch:
                warn("a dry run leaves the instrument and the switch alone")
            simulator = self.simulation.instrument(rig, band, guess)
            # The rig must be the very one whose motors the instrument follows.
            rig, connection = simulator.stages.rig, replace(connection, dry_run=False, stages=None)
        opened = self._simulated(simulator) if simulator else self._real_instrument(band, code)
        with opened as instrument:
            check_instrument(rig, instrument)
            rig = calibration.correct_rig(rig) if calibration else rig
            with connection.open(rig, code) as testbed:
                if calibration:
                    calibration.check(rig, simulated=testbed.simulated)
                if simulator and not all(board.homing for board in rig.controllers.values()):
                    testbed.declare(simulator.stages.true_positions_m)
                yield testbed, instrument

    def _simulated(self, link: "SimulatedInstrument") -> "Instrument":
        if self.simulation.radio or (self.instrument or "").startswith((SOAPY, SAMPLES)):
            return self.sdr.simulated(link, self.simulation.radio)
        self.sdr.refuse()
        return link

    def _real_instrument(self, band: "Band | None", code: UserCode) -> "Instrument":
        from nfma_calibration import FunctionInstrument, Sounder, VnaInstrument

        self.simulation.refuse()
        if not self.instrument or ":" not in self.instrument:
            raise InputError(
                "give --instrument, like pna:TCPIP0::HOST::INSTR or lab.py:sweep, or --dry-run"
            )
        switch = code.function(self.switch, "--switch") if self.switch else None
        if self.instrument.startswith(SOAPY):
            device = self.instrument.removeprefix(SOAPY)
            return self.sdr.opened(device, band, switch, self.timeout_s)
        if self.instrument.startswith(SAMPLES):
            self.sdr.refuse(but="sample_rate_mhz")
            capture = code.function(self.instrument.removeprefix(SAMPLES), "--instrument")
            return Sounder(capture, self.sdr.waveform(band), switch=switch)
        self.sdr.refuse()
        if not self.instrument.rpartition(":")[0].lower().endswith(".py"):
            driver, _, address = self.instrument.partition(":")
            return VnaInstrument(
                driver.lower(),
                address,
                band=band,
                parameter=self.parameter,
                switch=switch,
                timeout_s=self.timeout_s,
                backend=self.visa,
            )
        if band is None:
            raise InputError("a function needs its frequencies; give --band-ghz START,STOP,POINTS")
        function = code.function(self.instrument, "--instrument")
        return FunctionInstrument(function, band.frequencies_hz, switch=switch)
