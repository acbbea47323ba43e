"""pyserial's handler for `sim://grbl`, `sim://grblhal`, `sim://fluidnc` and `sim://marlin`."""

import math
from typing import Any

from serial import PortNotOpenError, SerialBase, SerialException

from nfma_hardware.sim.device import Device, factory_device

# The boards of living `SimulatedRig`s, by URL.
DEVICES: dict[str, Device] = {}


def swap_if_due(url: str, other: str) -> None:
    """Let two boards trade ports. What the host noted about a port stays with the port.

    Before a connection has succeeded, a swap is just a wrong rig file, which nothing can tell.
    """
    used = url in DEVICES and other in DEVICES and DEVICES[url].ledger.occupant
    if used and DEVICES[url].firmware.faults.due("swapped_ports"):
        one, two = DEVICES[url], DEVICES[other]
        DEVICES[url], DEVICES[other], one.ledger, two.ledger = two, one, two.ledger, one.ledger


class Serial(SerialBase):
    """A port with a simulated board behind it. Waiting advances `clock`, not real time."""

    def open(self) -> None:
        url = str(self.port)
        if url not in DEVICES and url.count("/") > 2:
            raise SerialException("its SimulatedRig is gone; keep a reference to it")
        device = DEVICES.get(url) or factory_device(url.removeprefix("sim://"))
        if device.is_open:
            raise SerialException("it is open already")
        device.plug_in()
        self.device, self.clock, self._board = device, device.clock, device.firmware
        self.is_open = True

    def close(self) -> None:
        if self.is_open:
            self.is_open = self.device.is_open = False
            if self.device.when_closed:
                self.device.when_closed()

    @property
    def in_waiting(self) -> int:
        if not self.is_open:
            raise PortNotOpenError
        self._board.run_until(self.clock.now)
        if self._board.unplugged:
            raise SerialException("device disconnected")
        return len(self._board.out)

    def read(self, size: int = 1, /) -> bytes:
        deadline = self.clock.now + (math.inf if self.timeout is None else self.timeout)
        while self.in_waiting < size and self.clock.now < deadline:
            if (then := min(self._board.next_event, deadline)) == math.inf:
                break  # nothing more will ever come
            self.clock.now = then
        data = bytes(self._board.out[:size])
        del self._board.out[:size]
        return data

    def write(self, data: Any, /) -> int:
        self.in_waiting  # noqa: B018 - lets the board catch up
        if self.device.tap:
            self.device.tap(bytes(data))
        self._board.receive(bytes(data))
        return len(data)

    def reset_input_buffer(self) -> None:
        self.read(self.in_waiting)

    def _nothing_to_do(self, *arguments: object) -> None:
        pass

    reset_output_buffer = _reconfigure_port = _nothing_to_do
    _update_dtr_state = _update_rts_state = _update_break_state = _nothing_to_do
