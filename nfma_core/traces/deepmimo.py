"""Read the paths of a DeepMIMO v4 folder, without importing DeepMIMO."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nfma_core.errors import InputError, naming
from nfma_core.rooms.paths import Floats, directions
from nfma_core.scenario import Scenario
from nfma_core.text import FilePath
from nfma_core.traces.converting import check_options, scenario_from
from nfma_core.traces.deepmimo_folder import Files, Params, open_folder
from nfma_core.traces.links import (
    Event,
    Link,
    Trace,
    antenna_warnings,
    backwards,
    choose_one,
    choose_receivers,
    listed,
)
from nfma_core.traces.matrices import read_rows, shape_of
from nfma_core.traces.user_ends import user_ends

# A path's code has a digit for each corner, from the transmitter's end.
_EVENTS = {
    "1": Event.REFLECTION,
    "2": Event.DIFFRACTION,
    "3": Event.SCATTERING,
    "4": Event.TRANSMISSION,
}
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
    uplink: bool = False,
    as_places: bool = False,
) -> Scenario:
    """A scenario whose users are the receivers of a DeepMIMO v4 folder.

    The array stands at the transmitter. `tx_set`, `transmitter` and `rx_set` are the three
    numbers in a name such as `power_t000_tx000_r001.npz`; each is needed only where the folder
    holds several. Whatever may make the result inexact is an `NfmaWarning`.

    The matrices may be `.npz` or `.npy` files of up to 4 GB unpacked, or `.mat` files of up to 500
    MB. DeepMIMO 4.0.5 numbers Sionna's transmitters by their x, y and z, drops their orientations,
    and keeps only the first 25 paths, which need not be the strongest. Folders from other tracers
    are unchecked: their phases are taken to include each delay's phase, and MATLAB's to have the
    opposite sign.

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
        uplink: Whether the array receives in the trace. The roles are then swapped: `transmitter`
            is a row of the matrices, and `receivers` are the numbers after `tx` in the names.
        as_places: Makes the receivers the equally likely `places` of one user. Those without paths
            are left out, with a warning that the scenario keeps.

    Returns:
        `scenario` with a user and its paths for each receiver, in place of its own users, whose
        `wander_m` carries over.

    Example:
        >>> import nfma_torch as nt
        >>> base = nt.Scenario.published()
        >>> scenario = nt.from_deepmimo("lab", base, receivers=[0, 7])  # doctest: +SKIP
    """
    turn = pan_deg, tilt_deg, roll_deg
    check_options(scenario, turn, reference_m)
    params, senders = open_folder(Path(folder), tx_set, None if uplink else transmitter, rx_set)
    with naming(folder):
        trace = _read(params, senders, transmitter, receivers, turn, uplink, as_places)
        return scenario_from(
            trace, scenario, turn, reference_m, needs_all=receivers is not None, as_places=as_places
        )


def _read(
    params: Params,
    senders: dict[int, Files],
    transmitter: int | None,
    receivers: int | Iterable[int] | None,
    turn_deg: tuple[float, float, float],
    uplink: bool,
    as_places: bool,
) -> Trace:
    tracer, frequency = params.rt_params.raytracer_name.lower(), params.rt_params.frequency
    remarks: list[str] = []
    if uplink:
        files = senders[min(senders)]
        row = choose_one("transmitter", transmitter, range(_shape(files)[0]))
        start = _rows(files, "rx_pos", [row], (None, 3))[0]
        numbers = choose_receivers(
            senders if receivers is None else receivers, max(senders) + 1, as_places
        )
        present = list(senders)
        chosen = [senders[choose_one("receivers", number, present)] for number in numbers]
        links = [_links(own, [row], tracer, True, remarks)[0] for own in chosen]
    else:
        files = senders[choose_one("transmitter", transmitter, list(senders))]
        rows = choose_receivers(receivers, _shape(files)[0], as_places)
        links = _links(files, rows, tracer, False, remarks)
        start = _transmitter(files)
    warnings = antenna_warnings(*params.antennas(files), uplink)
    warnings += _tracer_warnings(params.rt_params.raytracer_name, links)
    orientation = params.devices(files.rx_set if uplink else files.tx_set).array_orientation
    if isinstance(orientation, list) and any(orientation) and not any(turn_deg):
        warnings.append(
            f"the array has the orientation {orientation[:3]} in its tracer's own angles, which "
            "are not applied; turn it with --pan-deg and --tilt-deg (pan_deg= in Python)"
        )
    del remarks[1:]  # in an uplink, each user's files may lack the same
    if "sionna" in tracer and len(senders) > 1:
        place = ", ".join(f"{value:z.2f}" for value in _transmitter(files))
        remarks.append(
            "DeepMIMO numbers Sionna's transmitters by their x, y and z, and not as the scene "
            f"does; its transmitter {files.transmitter} stands at ({place}) m"
        )
    phase_hz = 0.0 if "sionna" in tracer else frequency
    return Trace(start, links, frequency, phase_hz, warnings, remarks=tuple(remarks))


def _shape(files: Files) -> tuple[int, ...]:
    shape = shape_of(files.path("power"), "power")
    if len(shape) != 2 or shape[1] > MAX_STORED_PATHS:
        raise _misshapen(files, "power", shape, f"(receivers, up to {MAX_STORED_PATHS} paths)")
    return shape


def _links(
    files: Files, rows: list[int], tracer: str, uplink: bool, remarks: list[str]
) -> list[Link]:
    """From the transmitter to the receivers of these rows, or back from them. Adds to `remarks`."""
    shape, is_sionna = _shape(files), "sionna" in tracer
    power, phase, delay, codes = (
        _rows(files, name, rows, shape) for name in ("power", "phase", "delay", "inter")
    )
    present = ~np.isnan(power) & (power != -np.inf)  # NaN pads each row
    events = _events(files, np.where(present, codes, 0))
    starts, ends = _transmitter(files)[None], _rows(files, "rx_pos", rows, (shape[0], 3))
    needs_corners = (events >= (Event.DIFFRACTION if is_sionna else Event.TRANSMISSION)).any()
    corners = np.full((*events.shape, 3), np.nan)
    try:
        if events.any():  # it is by far the largest
            known = _rows(files, "inter_pos", rows, (*shape, None, 3))[:, :, : events.shape[2]]
            corners[:, :, : known.shape[2]] = known
    except InputError as error:
        if needs_corners:
            raise
        remarks.append(
            f"reflected paths get no image_axes, so a user's steps are less exact: {error}"
        )
    if uplink:
        starts, ends, (events, corners) = ends, starts, backwards(events, corners)
    if "matlab" in tracer:  # its phase shift grows with the length of the path
        phase = -phase

    def rays(end: str) -> Floats:
        angles = [_rows(files, f"{end}_{angle}", rows, shape) for angle in ("az", "el")]
        return directions(*np.radians(angles))

    arrivals = np.full((*power.shape, 3), np.nan)
    with np.errstate(all="ignore"):  # what is not finite is refused by name, later
        amplitudes = 10 ** (power / 20) * np.exp(1j * np.radians(phase))
        if is_sionna:
            departures = rays("aoa" if uplink else "aod")
            with suppress(InputError):  # the last corner gives it too
                arrivals = rays("aod" if uplink else "aoa")
        else:  # DeepMIMO's converters do not all measure elevation from the same axis
            legs = (
                np.where(events[:, :, :1] == Event.NONE, ends[:, None], corners[:, :, 0]) - starts
            )
            departures = legs / np.linalg.norm(legs, axis=-1, keepdims=True)
    links = []
    for row, user in enumerate([files.transmitter] if uplink else rows):
        a, tau, out, back, kinds, points = (
            values[row, present[row]]
            for values in (amplitudes, delay, departures, arrivals, events, corners)
        )
        at_user = user_ends(starts[0], ends[row], tau, out, back, kinds, points)
        # Specular paths that leave alike are one path, however their corners were rounded.
        if not needs_corners:
            points[:] = np.nan
        links.append(Link(user, ends[row], a, tau, out, kinds, points, *at_user))
    return links


def _tracer_warnings(tracer: str, links: list[Link]) -> list[str]:
    if "sionna" not in tracer.lower():
        return [
            f"the phases of {tracer} are taken to include each delay's phase; only folders made "
            "from Sionna RT have been checked, so trace the final layout again"
        ]
    full = [link.receiver for link in links if len(link.delays_s) == _CONVERTED_PATHS]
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
        row[: len(text)] = [_EVENTS.get(digit, Event.UNKNOWN) for digit in digits]
    return events[where.reshape(codes.shape)]


def _misshapen(files: Files, name: str, shape: tuple[int, ...], wanted: str) -> InputError:
    return InputError(
        f"{files.path(name).name}: has the shape {shape}, not {wanted}; convert the trace again"
    )
