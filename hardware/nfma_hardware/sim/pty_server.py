"""Serve simulated boards on pseudo-terminals, in real time, for any program."""

import os
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from nfma_core.errors import InputError
from nfma_hardware.sim.device import Device
from nfma_hardware.sim.simulated_rig import SimulatedRig

_LOOK_S = 0.01  # for a program that opens or closes a port


@contextmanager
def serve(simulated: SimulatedRig, *, speed: float = 1.0) -> Iterator[dict[str, str]]:
    """Serve simulated boards on pseudo-terminals while the `with` block lasts. Not on Windows.

    Args:
        simulated: The boards.
        speed: Simulated seconds for each real one.

    Yields:
        Each controller's device name, which any program can open.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> with hw.serve(hw.SimulatedRig(rig), speed=10) as ports:
        ...     list(ports)
        ['stage']
    """
    if not 0 < speed <= 1e6:
        raise InputError(f"speed must lie above 0 and at most at 1e6, not {speed}")
    if not simulated.devices:
        raise InputError("this rig has no G-code board to serve; --dry-run simulates its stages")
    with ExitStack() as stack:
        terminals, names = {}, {}
        for name, device in simulated.devices.items():
            master, names[name] = _open_terminal()
            stack.callback(os.close, master)
            terminals[master] = device
            device.plug_in()
        simulated.clock.sleep(0 if any(d.restart_on_open for d in terminals.values()) else 1)
        for device in terminals.values():
            device.is_open = False
        ending = threading.Event()
        thread = threading.Thread(target=_run, args=(terminals, speed, ending), daemon=True)
        thread.start()
        stack.callback(thread.join, 5)
        stack.callback(ending.set)
        yield names


def _open_terminal() -> tuple[int, str]:
    if sys.platform == "win32":
        raise InputError("Windows has no pseudo-terminals; use --dry-run or the port sim://grbl")
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    name = os.ttyname(slave)
    os.close(slave)  # from now on, reading the master tells whether a program has it open
    os.set_blocking(master, False)
    return master, name


def _run(terminals: dict[int, Device], speed: float, ending: threading.Event) -> None:
    clock = next(iter(terminals.values())).clock
    epoch = time.monotonic() - clock.now / speed
    while not ending.is_set():
        soonest = min(device.firmware.next_event for device in terminals.values())
        pause = min(max(epoch + soonest / speed - time.monotonic(), 0), _LOOK_S)
        select.select([fd for fd, device in terminals.items() if device.is_open], [], [], pause)
        clock.now = (time.monotonic() - epoch) * speed
        for master, device in terminals.items():
            _exchange(master, device)


def _exchange(master: int, device: Device) -> None:
    firmware = device.firmware
    firmware.run_until(device.clock.now)
    try:
        data = os.read(master, 4096) or None
    except BlockingIOError:
        data = b""
    except OSError:
        data = None
    if data is None:
        device.is_open = False
        return
    if not device.is_open:
        device.plug_in()
    if firmware.unplugged:
        return
    if data:
        firmware.receive(data)
    if firmware.out:
        with suppress(OSError):
            del firmware.out[: os.write(master, firmware.out)]
