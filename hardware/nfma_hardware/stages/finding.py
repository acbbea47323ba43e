"""Which stage serves each controller with `firmware = "python"`."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from nfma_core.errors import InputError, check_known
from nfma_hardware.control.conversation import Clock
from nfma_hardware.rig.file import Rig
from nfma_hardware.sim.stage import STAGES
from nfma_hardware.stages.protocol import StageSource


class FoundStage(NamedTuple):
    """`identity` stands for the stage where a board has its port."""

    source: StageSource
    identity: str
    clock: Clock


def check_stage_names(rig: Rig, names: Iterable[str]) -> None:
    for name in names:
        check_known("controller", name, rig.controllers)
        if not rig.controllers[name].is_stage:
            raise InputError(f'controllers.{name} takes a stage only with firmware = "python"')


def find_stages(rig: Rig, given: Mapping[str, StageSource]) -> dict[str, FoundStage]:
    """A rig file never says what to run: a stage is given by the caller, or it is simulated."""
    found = {}
    for name, controller in rig.controllers.items():
        if not controller.is_stage:
            continue
        if name in given and controller.port:
            raise InputError(
                f"controllers.{name} is simulated by its port {controller.port}, but a stage is "
                "given too; leave out one of the two"
            )
        if name in given:
            identity = f"stage {rig.name} {rig.fingerprint} {name}"
            found[name] = FoundStage(given[name], identity, Clock())
        elif controller.port and (simulated := STAGES.get(controller.port)):
            found[name] = FoundStage(simulated, controller.port, simulated.pace)
        else:
            raise InputError(
                f'controllers.{name} has firmware = "python", so it needs its stage: give --stage '
                f"{name}=FILE.py:CLASS or --dry-run; in Python, stages={{{name!r}: ...}}"
            )
    return found
