"""Open a rig, or look at a single board."""

from collections.abc import Mapping
from contextlib import ExitStack, closing

from nfma_core.errors import InputError
from nfma_core.text import FilePath
from nfma_hardware.boards.board import Board, Probe
from nfma_hardware.boards.dialects.detect import greet
from nfma_hardware.boards.identity import DeviceHistory, find_ports
from nfma_hardware.boards.link import Link
from nfma_hardware.boards.resume import resume
from nfma_hardware.control.conversation import WireLog, converse, converse_with
from nfma_hardware.control.driver import Driver
from nfma_hardware.control.ledger import Ledger, MemoryLedger, PortLedger
from nfma_hardware.errors import HardwareError
from nfma_hardware.rig.file import FIRMWARES, Rig
from nfma_hardware.rig.grid import Grid
from nfma_hardware.sim.protocol_sim import DEVICES
from nfma_hardware.sim.simulated_rig import SimulatedRig
from nfma_hardware.sim.stage import STAGES
from nfma_hardware.stages.driver import StageDriver
from nfma_hardware.stages.finding import FoundStage, check_stage_names, find_stages
from nfma_hardware.stages.link import StageLink
from nfma_hardware.stages.protocol import StageSource
from nfma_hardware.stages.resume import resume as resume_stage
from nfma_hardware.testbed import Testbed

_GRBL_BAUD, _MARLIN_BAUD = 115_200, 250_000  # as each firmware ships


def connect(
    rig: Rig,
    *,
    dry_run: bool = False,
    log: FilePath | None = None,
    stages: Mapping[str, StageSource] | None = None,
) -> Testbed:
    """Open every controller of a rig and compare its settings with the rig's. Moves nothing.

    Args:
        rig: The testbed's description.
        dry_run: Swap the ports for simulated boards that are set up as the rig describes; so does
            a port like `sim://marlin` on every controller. A dry run simulates the stages too,
            and leaves those given alone.
        log: A file to append the serial traffic, and the calls of stages, to.
        stages: For each controller with `firmware = "python"`, its `Stage`, or a class or function
            that makes one without arguments. The stage is closed with the testbed.

    Returns:
        The open `Testbed`. Close it, or use it in a `with` block.

    Raises:
        HardwareError: A controller does not answer, or its settings differ from the rig's.

    Example:
        >>> import nfma_hardware as hw
        >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
        ...     testbed.home()
        ...     testbed.move([[0.01, 0.02]]).positions_m.round(6).tolist()
        [[0.01, 0.02]]
    """
    if not isinstance(stages, Mapping | None):
        raise InputError("stages must name each stage's controller, like stages={'table': stage}")
    check_stage_names(rig, stages or {})
    bare = {f"sim://{firmware}": firmware for firmware in FIRMWARES}
    ports = {name: c.port for name, c in rig.controllers.items() if not c.named_by_usb}
    asked = {name: bare[port] for name, port in ports.items() if port in bare}
    stand_in = None
    if dry_run or (len(asked) == len(rig.controllers) and not stages):
        stand_in = SimulatedRig(rig, firmware=asked)
        rig, stages = stand_in.rig, None
    found, urls = find_stages(rig, stages or {}), find_ports(rig)
    with ExitStack() as resources:
        wire_log = resources.enter_context(closing(WireLog(log))) if log else None
        # Opening a port can restart its board, so all are locked before any is opened.
        ledgers = {name: _hold(url, resources) for name, url in urls.items()}
        history = DeviceHistory(rig, urls, dict(ledgers))
        history.refuse_swapped_devices()
        ledgers |= {name: _hold(one.identity, resources, name) for name, one in found.items()}
        boards = {name: _board(rig, name, url, wire_log, resources) for name, url in urls.items()}
        stage_drivers = {
            name: _stage(rig, name, one, wire_log, resources) for name, one in found.items()
        }
        drivers: dict[str, Driver] = {
            name: boards.get(name) or stage_drivers[name] for name in rig.controllers
        }
        faults = converse({d.link: d.open() for d in drivers.values()}, despite_faults=True).faults
        if faults:
            raise HardwareError("\n".join(link.explain(fault) for link, fault in faults.items()))
        records = history.take_records(boards)
        for name, driver in drivers.items():
            if name in boards:
                converse_with(driver.link, resume(boards[name], records[name]))
            else:
                resume_stage(stage_drivers[name], ledgers[name].take())
            resources.callback(_note_position, driver, ledgers[name])
        history.advise(boards)
        if stand_in and not all(controller.homing for controller in rig.controllers.values()):
            counts = Grid(rig).counts(stand_in.true_positions_m)  # nobody else could declare it
            for name, driver in drivers.items():
                if not driver.controller.homing:
                    converse_with(driver.link, driver.declare(counts[name]))
        simulated = all(isinstance(ledger, MemoryLedger) for ledger in ledgers.values())
        return Testbed(rig, drivers, resources.pop_all(), simulated=simulated)


def probe(port: str, *, baud: int = _GRBL_BAUD, log: FilePath | None = None) -> Probe:
    """Identify the board on a port. Moves nothing and needs no rig.

    Args:
        port: A device such as `COM3`, or a pyserial URL.
        baud: The port's rate in bit/s. Marlin often uses 250000.
        log: A file to append the serial traffic to.

    Returns:
        The board's firmware, state, position and stored settings.

    Example:
        >>> import nfma_hardware as hw
        >>> hw.probe("sim://marlin").firmware
        'marlin'
    """
    with ExitStack() as resources:
        wire_log = resources.enter_context(closing(WireLog(log))) if log else None
        _hold(port, resources)
        link = resources.enter_context(closing(Link(port, port, baud, wire_log)))
        dialect = converse_with(link, greet(link.now)).dialect
        converse_with(link, dialect.identify())
        status, settings = converse_with(link, dialect.status()), dialect.settings
    firmware, version = settings.firmware, settings.version
    return Probe(port, firmware, version, status.state, status.position_mm, settings)


def _board(rig: Rig, name: str, url: str, log: WireLog | None, resources: ExitStack) -> Board:
    controller = rig.controllers[name]
    baud = controller.baud or (_MARLIN_BAUD if controller.firmware == "marlin" else _GRBL_BAUD)
    return Board(resources.enter_context(closing(Link(name, url, baud, log))), rig, name)


def _stage(
    rig: Rig, name: str, found: FoundStage, log: WireLog | None, resources: ExitStack
) -> StageDriver:
    link = StageLink(name, found.identity, found.clock, rig.controllers[name].timeout_s, log)
    stage = StageDriver(link, found.source, rig, name)
    resources.callback(lambda: converse_with(link, stage.close()))
    return stage


def _hold(url: str, resources: ExitStack, stage: str | None = None) -> Ledger:
    """Lock a port, or the `stage` of this name, and give what is saved about it."""
    if simulated := DEVICES.get(url) or STAGES.get(url):
        return simulated.ledger
    return MemoryLedger() if url.startswith("sim://") else PortLedger(url, resources, stage)


def _note_position(driver: Driver, ledger: Ledger) -> None:
    if record := driver.record():
        ledger.put(record)
