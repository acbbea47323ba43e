"""Open a rig, or look at a single board."""

from contextlib import ExitStack, closing
from dataclasses import dataclass

from nfma_core.errors import InputError
from nfma_core.text import FilePath
from nfma_hardware.board import Board
from nfma_hardware.dialects.base import BoardSettings
from nfma_hardware.dialects.detect import greet
from nfma_hardware.errors import HardwareError
from nfma_hardware.grid import Grid
from nfma_hardware.ledger import Ledger, MemoryLedger, PortLedger
from nfma_hardware.link import Link, WireLog, converse, converse_with
from nfma_hardware.ports import ports_present
from nfma_hardware.rig import FIRMWARES, Rig
from nfma_hardware.sim.protocol_sim import ledger_of
from nfma_hardware.sim.simulated_rig import SimulatedRig
from nfma_hardware.testbed import BoardStatus, Testbed


@dataclass(frozen=True)
class Probe(BoardStatus):
    """A board's status and stored settings. A busy Grbl tells no settings."""

    settings: BoardSettings


def connect(rig: Rig, *, dry_run: bool = False, log: FilePath | None = None) -> Testbed:
    """Open every controller of a rig and compare its settings with the rig's. Moves nothing.

    `dry_run` swaps the ports for simulated boards that are set up as the rig describes; so does
    a port like `sim://marlin` on every controller. `log` names a file to append the wire to.
    """
    bare = {f"sim://{firmware}": firmware for firmware in FIRMWARES}
    asked = {name: bare[c.port] for name, c in rig.controllers.items() if c.port in bare}
    stand_in = None
    if dry_run or len(asked) == len(rig.controllers):
        stand_in = SimulatedRig(rig, firmware=asked)
        rig = stand_in.rig
    urls = {name: controller.port or "" for name, controller in rig.controllers.items()}
    for name in (name for name, url in urls.items() if not url):
        raise InputError(
            f"controllers.{name}.port is not set; write it in the rig file, or give --port "
            f"or --dry-run; {ports_present()}"
        )
    with ExitStack() as resources:
        wire_log = resources.enter_context(closing(WireLog(log))) if log else None
        # Opening a port can restart its board, so all are locked before any is opened.
        ledgers = {name: _hold(url, resources) for name, url in urls.items()}
        boards, axes = {}, Grid(rig).axes
        for name, controller in rig.controllers.items():
            baud = controller.baud or (250_000 if controller.firmware == "marlin" else 115_200)
            link = resources.enter_context(closing(Link(name, urls[name], baud, wire_log)))
            boards[name] = Board(link, controller, axes[name])
        faults = converse({b.link: b.open() for b in boards.values()}, despite_faults=True).faults
        if faults:
            raise HardwareError("\n".join(f"{link}: {fault}" for link, fault in faults.items()))
        for name, board in boards.items():
            owner, record = f"{rig.fingerprint} {name}", ledgers[name].take()
            converse_with(
                board.link, board.resume(record if record and record.owner == owner else None)
            )
            resources.callback(_note_position, board, owner, ledgers[name])
        if stand_in and not all(controller.homing for controller in rig.controllers.values()):
            counts = Grid(rig).counts(stand_in.true_positions_m)  # nobody else could declare it
            for name, board in boards.items():
                if not board.controller.homing:
                    converse_with(board.link, board.declare(counts[name]))
        simulated = all(isinstance(ledger, MemoryLedger) for ledger in ledgers.values())
        return Testbed(rig, boards, resources.pop_all(), simulated=simulated)


def probe(port: str, *, baud: int = 115_200, log: FilePath | None = None) -> Probe:
    """Identify the board on a port. Moves nothing and needs no rig."""
    with ExitStack() as resources:
        wire_log = resources.enter_context(closing(WireLog(log))) if log else None
        _hold(port, resources)
        link = resources.enter_context(closing(Link(port, port, baud, wire_log)))
        dialect = converse_with(link, greet(link.now)).dialect
        converse_with(link, dialect.identify())
        status, settings = converse_with(link, dialect.status()), dialect.settings
    firmware, version = settings.firmware, settings.version
    return Probe(port, firmware, version, status.state, status.position_mm, settings)


def _hold(url: str, resources: ExitStack) -> Ledger:
    ledger = ledger_of(url) or PortLedger(url)
    resources.callback(ledger.release)
    return ledger


def _note_position(board: Board, owner: str, ledger: Ledger) -> None:
    if record := board.record(owner):
        ledger.put(record)
