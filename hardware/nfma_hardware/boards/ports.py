"""This computer's serial ports: list them, and open one."""

import glob
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import serial

from nfma_core.errors import InputError
from nfma_hardware.boards.dialects.replies import printable
from nfma_hardware.errors import HardwareError

if sys.platform == "win32":
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    PORT_ERRORS = (OSError, termios.error)  # pyserial lets the second through; it is no OSError

# Programs that read all that comes from a port. Linux cuts a name to 15 characters.
_TERMINALS = (
    "cat",
    "cu",
    "gtkterm",
    "minicom",
    "picocom",
    "putty",
    "pyserial-minite",
    "screen",
    "tio",
)
# As POSIX and, in any language, Windows say it.
_IN_USE = re.compile(r"resource busy|exclusively lock|PermissionError\(13", re.IGNORECASE)
# No read blocks for longer, so a fault on another board and Ctrl-C are seen this soon.
_SLICE_S = 0.05
_WRITE_S = 2.0  # a port that takes no bytes must not hang the stop of the other boards

# pyserial finds the handler of `sim://` as the module `protocol_sim` in this package.
serial.protocol_handler_packages.append("nfma_hardware.sim")


class _Listing(NamedTuple):
    device: str
    description: str
    hardware_id: str


class Port(_Listing):
    """A serial port of this computer. It unpacks as device, description and hardware id."""

    usb_serial: str | None = None
    usb_location: str | None = None


def list_ports() -> list[Port]:
    """The serial ports present. None is opened.

    Returns:
        The ports, sorted. Each has a `device`, a `description` and a `hardware_id`, and a
        `usb_serial` and `usb_location` that are None where unknown.

    Example:
        >>> import nfma_hardware as hw
        >>> devices = [port.device for port in hw.list_ports()]
    """
    from serial.tools.list_ports import comports

    ports = []
    for found in comports():
        ports.append(port := Port(found.device, found.description, found.hwid))
        port.usb_serial, port.usb_location = found.serial_number or None, found.location or None
    return sorted(ports)


def ports_present() -> str:
    devices = ", ".join(port.device for port in list_ports())
    return f"ports present: {devices}" if devices else "no serial port is present"


def other_users(url: str, own_descriptor: int | None = None) -> dict[int, str]:
    """The programs that have a device open, by process id. Only Linux tells."""
    users = {}
    if "://" not in url:
        device, own = os.path.realpath(url), f"/proc/{os.getpid()}/fd/{own_descriptor}"
        for descriptor in glob.iglob("/proc/[0-9]*/fd/*"):  # noqa: PTH207 - survives ending ones
            with suppress(OSError):
                if descriptor != own and str(Path(descriptor).readlink()) == device:
                    process = Path(descriptor).parents[1]
                    users[int(process.name)] = (process / "comm").read_text("latin-1").strip()
    return users


def users_text(users: Mapping[int, str]) -> str:
    return ", ".join(f"{printable(name)} (process {number})" for number, name in users.items())


def open_port(url: str, baud: int) -> Any:
    users = other_users(url)
    # Any other program may only hold the port, as one does to keep an Arduino from restarting.
    if terminals := {pid: name for pid, name in users.items() if name.lower() in _TERMINALS}:
        raise HardwareError(
            f"{url}: another program has this port open and would take the board's replies: "
            f"{users_text(terminals)}; close it"
        )
    # rfc2217 refuses a write timeout; its socket has one of its own.
    write_timeout = None if url.startswith("rfc2217://") else _WRITE_S
    try:
        port = serial.serial_for_url(
            url, baudrate=baud, timeout=_SLICE_S, write_timeout=write_timeout, exclusive=True
        )
    except (ValueError, KeyError, TypeError, OverflowError, NotImplementedError) as error:
        raise InputError(f"{url}: not a usable port: {error}") from None
    except PORT_ERRORS as error:
        reason = str(error)
        if "No such file" in reason or "FileNotFoundError" in reason:
            raise InputError(f"{url}: no such port; {ports_present()}") from None
        cure = "check the port, and close any other program that uses it"
        if "Permission denied" in reason:
            cure = "join the group that owns it (often dialout), and log in again"
        elif _IN_USE.search(reason):
            named = users_text(users) or "a terminal, a G-code sender or the Arduino IDE"
            cure = f"another program has this port open, so close it: {named}"
        elif not isinstance(error, OSError):
            cure = f"it refused to be set to {baud} baud; plug it in anew, or try another rate"
        raise HardwareError(f"{url}: cannot open it: {reason}; {cure}") from None
    if sys.platform != "win32" and isinstance(port, serial.Serial):
        # Leave DTR up on closing, so that opening the port again does not restart an Arduino.
        with suppress(termios.error):
            attributes = termios.tcgetattr(port.fileno())
            attributes[2] &= ~termios.HUPCL
            termios.tcsetattr(port.fileno(), termios.TCSANOW, attributes)
    return port
