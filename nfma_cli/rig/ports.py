"""Commands for single ports: ports, probe and simulate."""

import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from nfma_cli.common import MOVE, JsonOption, SeedOption, print_json, print_rows, warn
from nfma_cli.rig.options import RIG_HELP, BaudOption, LogOption, load_rig

app = typer.Typer()


@app.command(rich_help_panel=MOVE)
def ports(as_json: JsonOption = False) -> None:
    """List this computer's serial ports, with their USB serial number and location. Opens none."""
    from nfma_hardware import list_ports
    from nfma_hardware.boards.identity import usb_text

    found = list_ports()
    if as_json:
        print_json({"ports": [{**port._asdict(), **vars(port)} for port in found]})
    elif found:
        print_rows(
            {p.device: f"{p.description}  {p.hardware_id}  {usb_text(p)}".rstrip() for p in found}
        )
    else:
        print("no serial port is present; check the USB cable and its driver, or use sim://grbl")


@app.command(rich_help_panel=MOVE)
def probe(
    port: Annotated[str, typer.Option("--port", help="Like COM3, /dev/ttyUSB0 or sim://grbl.")],
    baud: BaudOption = 115_200,
    log: LogOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a board's firmware, state and machine position. Moves nothing."""
    import nfma_hardware
    from nfma_hardware.boards.dialects.grbl_settings import EMERGENCY_STOP

    found = nfma_hardware.probe(port, baud=baud, log=log)
    if found.settings.emergency_stop:
        warn(EMERGENCY_STOP)
    if as_json:
        print_json(asdict(found))
        return
    rows = {"firmware": f"{found.firmware} {found.version}".strip(), "state": found.state}
    for letter, position in found.position_mm.items():
        rows[letter] = f"{position:9.3f} mm"
        if axis := found.settings.axes.get(letter):
            rows[letter] += f"  {axis.steps_per_mm:g} steps/mm" if axis.steps_per_mm else ""
            rows[letter] += f", travel {axis.length_mm:g} mm" if axis.length_mm else ""
    print_rows(rows)


@app.command(rich_help_panel=MOVE)
def simulate(
    firmware: Annotated[
        str | None, typer.Option(help="grbl (the default), grblhal, fluidnc or marlin.")
    ] = None,
    rig_file: Annotated[
        Path | None, typer.Option("--rig", metavar="RIG", help=f"{RIG_HELP} Default: xy-stage.")
    ] = None,
    speed: Annotated[float, typer.Option(help="Run this many times as fast as real time.")] = 1.0,
    faults: Annotated[
        list[str] | None, typer.Option("--fault", help="A fault to seed, like cable_pulled.")
    ] = None,
    restart_on_open: Annotated[
        bool, typer.Option("--restart-on-open", help="Restart as an Arduino does.")
    ] = False,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Serve simulated controllers on pseudo-terminals until Ctrl-C. Not on Windows."""
    from nfma_hardware import SimulatedRig, serve
    from nfma_hardware.sim.device import start_unlocked

    simulated = SimulatedRig(
        load_rig(rig_file or Path("xy-stage")),
        firmware=firmware and firmware.lower(),
        faults=faults or (),
        seed=seed,
        restart_on_open=restart_on_open,
    )
    if rig_file is None:  # for any sender: take G-code at once, as a new board does
        for device in simulated.devices.values():
            start_unlocked(device)
    with serve(simulated, speed=speed) as names:
        if as_json:
            print_json({"ports": names})
        else:
            print(*(p if len(names) == 1 else f"{n}={p}" for n, p in names.items()), sep="\n")
        sys.stdout.flush()
        print("serving; pass this to --port, and end with Ctrl-C", file=sys.stderr)
        while True:
            time.sleep(3600)
