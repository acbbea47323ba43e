"""Which board is which: find controllers by USB, and notice two that have swapped ports."""

import os
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack

from nfma_core.errors import InputError
from nfma_hardware.boards.board import Board
from nfma_hardware.boards.dialects.replies import printable
from nfma_hardware.boards.ports import Port, list_ports, ports_present
from nfma_hardware.control.ledger import Ledger, Occupant, PortLedger, Record, device_of
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig.file import Controller, Rig
from nfma_hardware.sim.protocol_sim import DEVICES

_NAME_THEM = "give each a usb_serial or usb_location in the rig file (`nfma ports` shows them)"


def find_ports(rig: Rig) -> dict[str, str]:
    """The device or URL of each board."""
    present = list_ports() if any(c.named_by_usb for c in rig.controllers.values()) else []
    urls: dict[str, str] = {}
    for name, controller in rig.controllers.items():
        if controller.is_stage:
            continue
        url = _find(name, controller, present) if controller.named_by_usb else controller.port
        if not url:
            raise InputError(
                f"controllers.{name}.port is not set; write it in the rig file, or give --port "
                f"or --dry-run; {ports_present()}"
            )
        for other in (other for other in urls if urls[other] == url and "://" not in url):
            raise InputError(f"controllers {other} and {name} are both on {url}; {_NAME_THEM}")
        urls[name] = url
    return urls


def usb_text(port: Port) -> str:
    """A port's USB names as a rig file has them."""
    names = {"usb_serial": port.usb_serial, "usb_location": port.usb_location}
    return "  ".join(f'{key} = "{printable(value)}"' for key, value in names.items() if value)


def _find(name: str, controller: Controller, present: list[Port]) -> str:
    # Windows writes serial numbers in capitals.
    serial, location = (controller.usb_serial or "").upper(), controller.usb_location
    fitting = [
        port.device
        for port in present
        if serial in ("", (port.usb_serial or "").upper()) and location in (None, port.usb_location)
    ]
    if len(fitting) == 1:
        return fitting[0]
    listing = "".join(f"\n  {port.device}  {usb_text(port)}" for port in present if usb_text(port))
    problem = (
        f"{len(fitting)} ports fit, so tell them apart by usb_location"
        if fitting
        else "no port has its usb_serial or usb_location; plug it in, or correct the rig file"
    )
    raise InputError(f"controllers.{name}: {problem}{listing}")


class DeviceHistory:
    """What is known of the devices behind a rig's ports, now and at the last connection."""

    def __init__(self, rig: Rig, urls: Mapping[str, str], ledgers: Mapping[str, Ledger]) -> None:
        self._urls, self._ledgers = urls, ledgers
        self._named = {name for name, board in rig.controllers.items() if board.named_by_usb}
        self._now = _usb_names(urls)
        occupants = {name: ledger.occupant for name, ledger in ledgers.items()}
        self._before = {n: o.usb for n, o in occupants.items() if o and o.controller == n}
        self._moved = {n for n in self._named if _changed_port(rig.controllers[n], urls[n])}

    def take_records(self, boards: Mapping[str, Board]) -> dict[str, Record | None]:
        """Where the last command left each board, if that was this board and this rig."""
        records, names = {}, {board.owner: name for name, board in boards.items()}
        for name, ledger in self._ledgers.items():
            record = ledger.take()
            served = names.get(record.owner) if record else None
            same_device = not (name in self._moved or self._replaced(name))
            records[name] = record if served == name and same_device else None
            if served not in (None, name) and name not in self._named:
                boards[name].advice.append(
                    f"its port served {served} the last time; make sure that the two are not "
                    "swapped"
                )
        try:
            self.refuse_swapped_counts(boards, records)
        except HardwareError:
            for name, record in records.items():  # so that trying again is refused too
                if record:
                    self._ledgers[name].put(record)
            raise
        return records

    def _replaced(self, name: str) -> bool:
        """Whether a controller's port now leads to another device."""
        return name in self._now and self._before.get(name, self._now[name]) != self._now[name]

    def refuse_swapped_devices(self) -> None:
        for name in self._now.keys() - self._named:
            for other in (other for other, usb in self._before.items() if usb == self._now[name]):
                if other != name:
                    raise HardwareError(self._swapped(name, other, "USB names", ""))

    def refuse_swapped_counts(
        self, boards: Mapping[str, Board], records: Mapping[str, Record | None]
    ) -> None:
        """Without USB names, boards that each stand where the other was left give a swap away."""
        left = {name: record for name, record in records.items() if record}
        astray = [name for name in left if not boards[name].matches(left[name])]
        for name in (name for name in astray if not self._is_identified(name)):
            for other in astray:
                if boards[name].matches(left[other]) and not boards[name].looks_freshly_booted:
                    unless = "; if the ports are right, switch the boards off and on"
                    raise HardwareError(self._swapped(name, other, "step counts", unless))

    def advise(self, boards: Mapping[str, Board]) -> None:
        """Warn of what nothing would notice, and remember the devices for the next time."""
        unsure = [n for n in boards if not (self._is_identified(n) or _is_lasting(self._urls[n]))]
        for name in unsure:
            alike = [o for o in unsure if o != name and boards[o].could_pass_for(boards[name])]
            if alike and unsure.index(alike[0]) > unsure.index(name):  # once for each group
                boards[name].advice.append(
                    f"it is set up like {', '.join(alike)}, so if they swap device names, each "
                    f"drives the other's antennas unnoticed; {_NAME_THEM}"
                )
        for name, usb in self._now.items():
            if name not in self._named and self._replaced(name):
                boards[name].advice.append(
                    "its port leads to another USB device than the last time, so its position is "
                    "unknown; make sure that this is the right board"
                )
            if self._before.get(name) != usb:
                self._ledgers[name].occupant = Occupant(controller=name, usb=usb)

    def _is_identified(self, name: str) -> bool:
        return name in self._named or (
            name in self._now and self._before.get(name) == self._now[name]
        )

    def _swapped(self, name: str, other: str, evidence: str, unless: str) -> str:
        return (
            f"{self._urls[name]} is the port of {name}, but its {evidence} show the board of "
            f"{other}: the boards have swapped ports, and nothing has moved; correct the ports "
            f"or, for good, {_NAME_THEM}{unless}"
        )


def _changed_port(controller: Controller, url: str) -> bool:
    """Whether a board that is found by USB was last driven under another device name."""
    if "://" in url:
        return False
    with ExitStack() as lock:
        ledger = PortLedger(f"usb {controller.usb_serial} {controller.usb_location}", lock)
        before, ledger.occupant = ledger.occupant, Occupant(controller="", usb=url)
    return before is not None and before.usb != url


def _usb_names(urls: Mapping[str, str]) -> dict[str, str]:
    """A name for each device that has one: its serial number if unique, else its location."""
    names = {name: DEVICES[url].usb_serial for name, url in urls.items() if url in DEVICES}
    devices = {name: device_of(url) for name, url in urls.items() if "://" not in url}
    present = {device_of(port.device): port for port in list_ports()} if devices else {}
    ports = {name: present[device] for name, device in devices.items() if device in present}
    serials = Counter(port.usb_serial for port in ports.values())
    for name, port in ports.items():
        unique = port.usb_serial if serials[port.usb_serial] == 1 else None
        if usb := unique or port.usb_location:
            names[name] = usb
    return names


def _is_lasting(url: str) -> bool:
    """Whether a name stays with its board: an address, or a link that udev keeps."""
    return "://" in url or (url.startswith("/dev/") and os.path.realpath(url) != url)
