"""Find the way in a DeepMIMO v4 folder: its parameters, and the files of each transmitter."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ConfigDict, Field

from nfma_core.documents import Count, Section, parse
from nfma_core.errors import InputError, naming
from nfma_core.scenario import Hertz
from nfma_core.text import read_text
from nfma_core.traces.links import choose_one
from nfma_core.traces.matrices import SUFFIXES

_FILE = re.compile(rf"(\w+)_t(\d+)_tx(\d+)_r(\d+)(?:{'|'.join(map(re.escape, SUFFIXES))})", re.I)
_PARAMS = "params.json"


class _Foreign(Section):
    model_config = ConfigDict(extra="ignore")


class _Raw(_Foreign):
    tx_array_num_ant: Count = 1
    rx_array_num_ant: Count = 1


class _Tracing(_Foreign):
    frequency: Hertz
    raytracer_name: str
    raw_params: _Raw | None = None


class _Devices(_Foreign):
    num_ant: Count = 1
    array_orientation: Any = None


class Params(_Foreign):
    rt_params: _Tracing
    txrx_sets: dict[str, _Devices] = Field(default_factory=dict)

    def devices(self, number: int) -> _Devices:
        return self.txrx_sets.get(f"txrx_set_{number}", _Devices())

    def antennas(self, files: "Files") -> tuple[int, int]:
        """At each end. For Sionna's synthetic arrays, only the raw parameters have more than 1."""
        raw = self.rt_params.raw_params or _Raw()
        return (
            max(self.devices(files.tx_set).num_ant, raw.tx_array_num_ant),
            max(self.devices(files.rx_set).num_ant, raw.rx_array_num_ant),
        )


class Files(NamedTuple):
    """The matrices between one transmitter and one set of receivers."""

    tx_set: int
    transmitter: int
    rx_set: int
    found: dict[str, Path]

    def path(self, name: str) -> Path:
        if name not in self.found:
            stem = f"{name}_t{self.tx_set:03}_tx{self.transmitter:03}_r{self.rx_set:03}"
            raise InputError(f"{stem}.npz (or .mat) is missing; copy the whole folder")
        return self.found[name]


def open_folder(
    folder: Path, tx_set: int | None, transmitter: int | None, rx_set: int | None
) -> tuple[Params, dict[int, Files]]:
    """The files between two sets by transmitter. A `transmitter` narrows the choice of `rx_set`."""
    with naming(folder):
        scene, groups = _scene(folder)
        senders = sorted({key[0] for key in groups})
        tx_set = choose_one("tx_set", tx_set, senders)
        keys = [key for key in groups if key[0] == tx_set]
        sets = sorted({key[2] for key in [key for key in keys if key[1] == transmitter] or keys})
        # Paths between base stations are rarely what is meant.
        users = [number for number in sets if number not in senders]
        rx_set = choose_one("rx_set", rx_set, users if users and rx_set is None else sets)
        # The scenes of a moving scenario may share their parent's.
        places = [place / _PARAMS for place in (scene, scene.resolve().parent)]
        source = next(filter(Path.is_file, places), None)
        if source is None:
            raise InputError(f"{_PARAMS} is missing; copy the whole folder")
    params = Params._checked(parse(read_text(source), "json", source), source)
    return params, {
        key[1]: Files(tx_set, key[1], rx_set, groups[key])
        for key in sorted(keys)
        if key[2] == rx_set
    }


def _scene(folder: Path) -> tuple[Path, dict[Any, dict[str, Path]]]:
    """The folder with the matrices, which unpacking may have put one level down."""
    if not folder.is_dir():
        cure = "unpack it first" if folder.suffix.lower() == ".zip" else "give DeepMIMO's folder"
        raise InputError(f"is not a folder; {cure}" if folder.exists() else "no such folder")
    try:
        if groups := _matrices(folder):
            return folder, groups
        scenes = sorted(inner for inner in folder.iterdir() if inner.is_dir() and _matrices(inner))
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    if len(scenes) > 1:
        raise InputError(f"holds {len(scenes)} scenes; give the folder of one, such as {scenes[0]}")
    if not scenes:
        raise InputError(
            "holds no file such as power_t000_tx000_r001.npz, so it is no DeepMIMO v4 folder; "
            "make one with deepmimo.convert, or download the scenario's version 4"
        )
    return scenes[0], _matrices(scenes[0])


def _matrices(folder: Path) -> dict[Any, dict[str, Path]]:
    """The files by (transmitter set, transmitter, receiver set), and then by matrix."""
    groups: dict[Any, dict[str, Path]] = {}
    # As in DeepMIMO, a .mat file comes before a .npz of the same name.
    for path in sorted(folder.iterdir(), key=lambda path: path.suffix.lower() == ".mat"):
        if found := _FILE.fullmatch(path.name):
            groups.setdefault(tuple(map(int, found.groups()[1:])), {})[found[1].lower()] = path
    return groups
