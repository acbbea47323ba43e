"""This computer's serial ports: list them, and open one."""

import sys
from contextlib import suppress
from typing import Any, NamedTuple

import serial

from nfma_core.errors import InputError
from nfma_hardware.errors import HardwareError

# No read blocks for longer, so a fault on another board and Ctrl-C are seen this soon.
_SLICE_S = 0.05

# pyserial finds the handler of `sim://` as the module `protocol_sim` in this package.
serial.protocol_handler_packages.append("nfma_hardware.sim")


class Port(NamedTuple):
    """A serial port of this computer."""

    device: str
    description: str
    hardware_id: str


def list_ports() -> list[Port]:
    """The serial ports present. None is opened."""
    from serial.tools.list_ports import comports

    return sorted(Port(port.device, port.description, port.hwid) for port in comports())


def ports_present() -> str:
    devices = ", ".join(port.device for port in list_ports())
    return f"ports present: {devices}" if devices else "no serial port is present"


def open_port(url: str, baud: int) -> Any:
    # rfc2217 refuses a write timeout; its socket has one of its own.
    write_timeout = None if url.startswith("rfc2217://") else 2.0
    try:
        port = serial.serial_for_url(
            url, baudrate=baud, timeout=_SLICE_S, write_timeout=write_timeout, exclusive=True
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{url}: not a usable port: {error}") from None
    except OSError as error:
        reason = str(error)
        if "No such file" in reason or "FileNotFoundError" in reason:
            raise InputError(f"{url}: no such port; {ports_present()}") from None
        cure = "check the port, and close any other program that uses it"
        if "Permission denied" in reason:
            cure = "join the group that owns it (often dialout), and log in again"
        raise HardwareError(f"{url}: cannot open it: {reason}; {cure}") from None
    if sys.platform != "win32" and isinstance(port, serial.Serial):
        import termios

        # Leave DTR up on closing, so that opening the port again does not restart an Arduino.
        with suppress(termios.error):
            attributes = termios.tcgetattr(port.fileno())
            attributes[2] &= ~termios.HUPCL
            termios.tcsetattr(port.fileno(), termios.TCSANOW, attributes)
    return port
