"""A user's Python files. Only the command line names them, never a rig or a scan."""

import sys
from collections.abc import Callable
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from nfma_core.errors import InputError, NfmaError, naming

if TYPE_CHECKING:
    from nfma_hardware import Rig


class UserCode:
    """Each file runs once, also if several options name it."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def function(self, text: str, option: str, kind: str = "function") -> Callable[..., Any]:
        """What `FILE.py:NAME` names. The last colon counts, as a Windows drive has one too."""
        file, _, name = text.rpartition(":")
        path = Path(file).resolve()
        spec = spec_from_file_location(f"nfma_user_{len(self._modules)}", path)
        if not (path.is_file() and spec and spec.loader):
            form = f"FILE.py:{kind.split()[0].upper()}"
            raise InputError(f"{option} {text}: no such Python file; write {form}")
        if path not in self._modules:
            self._modules[path] = sys.modules[spec.name] = module_from_spec(spec)
            sys.path.append(str(path.parent))  # so that it can import its neighbours
            try:
                spec.loader.exec_module(self._modules[path])
            except SystemExit as stop:
                raise NfmaError(
                    f"{file}: called sys.exit({stop.code!r}) as it was loaded; put what runs it "
                    'as a script under `if __name__ == "__main__":`'
                ) from None
            except Exception as error:
                raise InputError(f"{file}: {type(error).__name__}: {error}") from error
        function: Callable[..., Any] | None = getattr(self._modules[path], name, None)
        if not callable(function):
            raise InputError(f"{option} {text}: {file} has no {kind} {name!r}")
        return function

    def stages(self, places: dict[str, str]) -> dict[str, Callable[..., Any]]:
        return {n: self.function(at, "--stage", "class or function") for n, at in places.items()}


def stage_places(rig: "Rig", options: list[str] | None) -> dict[str, str]:
    """The `FILE.py:CLASS` that `--stage` gives each controller. Runs nothing."""
    from nfma_hardware.stages.finding import check_stage_names

    names = [name for name, controller in rig.controllers.items() if controller.is_stage]
    places: dict[str, str] = {}
    for text in options or ():
        name, equals, place = text.partition("=")
        if not equals and len(names) == 1:
            name, place = names[0], text
        with naming(f"--stage {text}"):
            if not names:
                raise InputError('the rig has no controller with firmware = "python"')
            file, _, target = place.rpartition(":")
            if not (file and target.isidentifier()):
                raise InputError(f"write it like --stage {names[0]}=lab.py:Table")
            check_stage_names(rig, [name])
            if name in places:
                raise InputError(f"{name} has a stage already; give one")
        places[name] = place
    return places
