"""Read the paths of a DeepMIMO v4 folder, without importing DeepMIMO."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfma_core.errors import InputError, naming
from nfma_core.rooms.paths import Floats, directions
from nfma_core.scenario import Scenario
from nfma_core.text import FilePath
from nfma_core.traces.converting import check_options, scenario_from
from nfma_core.traces.deepmimo_folder import Files, Params, open_folder
from nfma_core.traces.links import Event, Link, Trace, antenna_warning, choose_receivers, listed
from nfma_core.traces.matrices import read_rows, shape_of

# A path's code has a digit for each corner, from the transmitter's end.
_EVENTS = {"2": Event.DIFFRACTION, "3": Event.SCATTERING}
# Codes are stored in single precision, which garbles the digits after these.
_SURE_DIGITS = 7
# Both are far above what DeepMIMO writes, and bound the memory that a damaged folder can take.
_MAX_CORNERS = 20
MAX_STORED_PATHS = 5000
# DeepMIMO's converter keeps the first so many of Sionna's paths, and not the strongest.
_CONVERTED_PATHS = 25


def from_deepmimo(
    folder: FilePath,
    scenario: Scenario,
    *,
    transmitter: int | None = None,
    receivers: int | Iterable[int] | None = None,
    tx_set: int | None = None,
    rx_set: int | None = None,
    pan_deg: float = 0.0,
    tilt_deg: float = 0.0,
    roll_deg: float = 0.0,
    reference_m: float | None = None,
) -> Scenario:
    """A scenario whose users are the receivers of a DeepMIMO v4 folder.

    The array stands at the transmitter. `tx_set`, `transmitter` and `rx_set` are the three
    numbers in a name such as `power_t000_tx000_r001.npz`; each is needed only where the folder
    holds several. Whatever may make the result inexact is an `NfmaWarning`.

    Args:
        folder: The ray tracer's results, as DeepMIMO converted them.
        scenario: Gives the band, the array and the objective.
        transmitter: The array's index in its set, from 0.
        receivers: Rows of the folder's matrices, from 0. By default all that have paths.
        tx_set: The number of the transmitter's set.
        rx_set: The number of the receivers' set.
        pan_deg: Turns the array's broadside from the scene's +x towards +y, in degrees.
        tilt_deg: Lifts the broadside towards +z, in degrees.
        roll_deg: Turns the array's y axis towards its z axis, in degrees.
        reference_m: 0 dB is the free-space wave between isotropic antennas this far apart, in
            metres. By default the first user's distance.

    Returns:
        `scenario` with a user and its paths for each receiver, in place of its own users.

    Example:
        >>> import nfma_torch as nt
        >>> base = nt.Scenario.published()
        >>> scenario = nt.from_deepmimo("lab", base, receivers=[0, 7])  # doctest: +SKIP
    """
    turn = pan_deg, tilt_deg, roll_deg
    check_options(scenario, turn, reference_m)
    params, files = open_folder(Path(folder), tx_set, transmitter, rx_set)
    with naming(folder):
        trace = _read(params, files, receivers)
        return scenario_from(trace, scenario, turn, reference_m, needs_all=receivers is not None)


def _read(params: Params, files: Files, receivers: int | Iterable[int] | None) -> Trace:
    shape = shape_of(files.path("power"), "power")
    if len(shape) != 2 or shape[1] > MAX_STORED_PATHS:
        raise _misshapen(files, "power", shape, f"(receivers, up to {MAX_STORED_PATHS} paths)")
    rows = choose_receivers(receivers, shape[0])
    power, phase, delay, codes = (
        _rows(files, name, rows, shape) for name in ("power", "phase", "delay", "inter")
    )
    present = ~np.isnan(power) & (power != -np.inf)  # NaN pads each row
    events = _events(files, np.where(present, codes, 0))
    start, ends = _transmitter(files), _rows(files, "rx_pos", rows, (shape[0], 3))
    tracer, frequency = params.rt_params.raytracer_name, params.rt_params.frequency
    is_sionna = "sionna" in tracer.lower()
    corners = np.full((*events.shape, 3), np.nan)
    if (events > (Event.SPECULAR if is_sionna else Event.NONE)).any():  # it is by far the largest
        known = _rows(files, "inter_pos", rows, (*shape, None, 3))[:, :, : events.shape[2]]
        corners[:, :, : known.shape[2]] = known
    warnings = antenna_warning(params.antennas(files.tx_set), "transmitter")
    warnings += antenna_warning(params.antennas(files.rx_set), "receiver")
    warnings += _tracer_warnings(tracer, rows, present.sum(axis=1))
    if "matlab" in tracer.lower():  # its phase shift grows with the length of the path
        phase = -phase
    with np.errstate(all="ignore"):  # what is not finite is refused by name, later
        amplitudes = 10 ** (power / 20) * np.exp(1j * np.radians(phase))
        if is_sionna:
            angles = [_rows(files, name, rows, shape) for name in ("aod_az", "aod_el")]
            departures = directions(*np.radians(angles))
        else:  # DeepMIMO's converters do not all measure elevation from the same axis
            legs = np.where(events[:, :, :1] == Event.NONE, ends[:, None], corners[:, :, 0]) - start
            departures = legs / np.linalg.norm(legs, axis=-1, keepdims=True)
    fields: tuple[Any, ...] = amplitudes, delay, departures, events, corners
    links = [
        Link(receiver, ends[row], *(values[row] for values in fields)).part(present[row])
        for row, receiver in enumerate(rows)
    ]
    return Trace(start, links, frequency, 0.0 if is_sionna else frequency, warnings)


def _tracer_warnings(tracer: str, rows: list[int], counts: NDArray[np.int64]) -> list[str]:
    if "sionna" not in tracer.lower():
        return [
            f"the phases of {tracer} are taken to include each delay's phase; only folders made "
            "from Sionna RT have been checked, so trace the final layout again"
        ]
    full = [row for row, count in zip(rows, counts, strict=True) if count == _CONVERTED_PATHS]
    message = (
        f"receivers with {_CONVERTED_PATHS} paths, the most that DeepMIMO keeps: {listed(full)}; "
        "if Sionna found more, strong ones may be missing, and from_sionna would take them all"
    )
    return [message] * bool(full)


def _rows(files: Files, name: str, rows: list[int], wanted: tuple[int | None, ...]) -> Floats:
    """The rows of a matrix that must have this shape, where None is any length."""
    shape = shape_of(files.path(name), name)
    if len(shape) != len(wanted) or any(
        length not in (found, None) for found, length in zip(shape, wanted, strict=True)
    ):
        raise _misshapen(files, name, shape, str(wanted).replace("None", "corners"))
    return read_rows(files.path(name), name, rows)


def _transmitter(files: Files) -> Floats:
    shape = shape_of(files.path("tx_pos"), "tx_pos")
    if shape not in ((3,), (1, 3), (3, 1)):
        raise _misshapen(files, "tx_pos", shape, "(1, 3)")
    return read_rows(files.path("tx_pos"), "tx_pos", range(shape[0])).ravel()


def _events(files: Files, codes: Floats) -> NDArray[np.int64]:
    """What happens at each corner, (receivers, paths, corners)."""
    if not ((codes >= 0) & (codes < 10.0**_MAX_CORNERS) & (codes == codes.round())).all():
        raise InputError(
            f"{files.path('inter').name}: a path has no code of digits such as 0 or 121; "
            "convert the trace again"
        )
    kinds, where = np.unique(codes, return_inverse=True)
    texts = [f"{code:.0f}".lstrip("0") for code in kinds]
    events = np.zeros((len(kinds), max([1, *map(len, texts)])), np.int64)
    for row, text in zip(events, texts, strict=True):
        digits = text[:_SURE_DIGITS].ljust(len(text))
        row[: len(text)] = [_EVENTS.get(digit, Event.SPECULAR) for digit in digits]
    return events[where.reshape(codes.shape)]


def _misshapen(files: Files, name: str, shape: tuple[int, ...], wanted: str) -> InputError:
    return InputError(
        f"{files.path(name).name}: has the shape {shape}, not {wanted}; convert the trace again"
    )
