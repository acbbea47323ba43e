"""Turn a trace from the array's origin into a scenario's users and their paths."""

import math
import numbers
import warnings
from typing import Any

import numpy as np

from nfma_core.errors import InputError, NfmaWarning
from nfma_core.rooms.paths import (
    MAX_DELAY_S,
    MAX_GAIN_DB,
    MAX_PATHS,
    Floats,
    array_axes,
    path_rows,
    place_row,
)
from nfma_core.scenario import Scenario, hull_of
from nfma_core.traces.links import Event, Link, Trace, listed
from nfma_core.traces.wavefronts import source_distances
from nfma_core.units import LIGHT_SPEED
from nfma_core.users import carried_over

UNCHECKED = (
    "one trace from the array's origin is unchecked across the reach: a shadow or a path that ends "
    "within it goes unseen, and can cost the whole gain. nfma_calibration.run_offline traces the "
    "reach and the layout too; see examples/sionna/in_the_loop.py"
)
# Beyond this fraction of the band's centre, walls and edges no longer act as they were traced.
_NEAR_FREQUENCY = 0.05
# Paths with less of a user's power than this leave an error under -30 dB, however wrong they are.
_SLIGHT_FRACTION = 2.5e-4
_SLIGHT_PHASE_DEG = 5
# No path is shorter than the straight line, but for rounding and another speed of light.
_SHORTEST_PATH = 0.99
# A first path that comes later than this, 300 km, is given in another unit.
_LONGEST_DETOUR_S = 1e-3
# A receiver that is nearer than this stands on the transmitter.
_SAME_PLACE_M = 1e-3
# Two traces give one path alike to this fraction of its delay and direction, and of its amplitude.
_SAME_PATH, _SAME_AMPLITUDE = 1e-4, 1e-2
# Between isotropic antennas, a direct path is the free-space wave to far better than this.
_FREE_SPACE_DB = 0.2
# From here on single precision has steps of half a millimetre, and Sionna finds false paths.
_FAR_FROM_ORIGIN_M = 4096


def check_options(scenario: object, turn_deg: tuple[float, ...], reference_m: float | None) -> None:
    """Refuse bad arguments before a large trace is read."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario must be a Scenario, not {type(scenario).__name__}; use Scenario.load(path)"
        )
    for name, angle in zip(("pan_deg", "tilt_deg", "roll_deg"), turn_deg, strict=True):
        if not (isinstance(angle, numbers.Real) and abs(angle) <= 360):
            raise InputError(f"{name} must be a number from -360 to 360, not {angle!r}")
    if reference_m is not None and not (
        isinstance(reference_m, numbers.Real) and 0 < reference_m < math.inf
    ):
        raise InputError(f"reference_m must be a positive distance, not {reference_m!r}")


def scenario_from(
    trace: Trace,
    base: Scenario,
    turn_deg: tuple[float, float, float],
    reference_m: float | None,
    *,
    needs_all: bool,
    as_places: bool,
) -> Scenario:
    """`base` with a user, or a place of one user, for each link.

    Links without paths are skipped, unless it `needs_all` as users.
    """
    messages, axes, centre = list(trace.warnings), array_axes(*turn_deg), base.band.centre_hz
    remarks = list(trace.remarks)
    reached, left_out = _with_paths(trace, needs_all, as_places)
    (messages if as_places else remarks).extend(left_out)
    found = [_checked(link, trace.start_m) for link in reached]
    links = list(map(_merged, found))
    if abs(trace.frequency_hz / centre - 1) > _NEAR_FREQUENCY:
        messages.append(
            f"the trace is for {trace.frequency_hz / 1e9:g} GHz, but the band's centre is "
            f"{centre / 1e9:g} GHz; the delays carry over, but walls and edges act as they did "
            "there, so trace again or change the band"
        )
    reference_m = reference_m or math.dist(trace.start_m, links[0].end_m)
    unit_wave = LIGHT_SPEED / trace.frequency_hz / (4 * np.pi * reference_m)
    extent = (axes[:, 1:] * np.diff(hull_of(base.array))[::2]).T
    kept = list(map(_strongest, links))
    users: list[dict[str, Any]] = []
    for link in kept:
        sources = link.departures * source_distances(link, trace.start_m, extent)[:, None]
        # What all of a user's paths have in common changes no gain and no rate.
        delays = link.delays_s - link.delays_s[0]
        phases = 2 * np.pi * (trace.phase_hz - centre) * delays - np.angle(link.amplitudes[0])
        paths = path_rows(
            sources @ axes,
            delays,
            link.amplitudes * np.exp(1j * phases) / unit_wave,
            image_axes=axes.T @ link.image_axes @ axes,
            arrivals=link.arrivals @ axes,
        )
        if (level := max(path["gain_db"] for path in paths)) > MAX_GAIN_DB:
            raise InputError(
                f"receiver {link.receiver}: a path is {level:.0f} dB above the free-space wave "
                f"from {reference_m:g} m; correct reference_m, or the unit of the trace's power"
            )
        users.append({**place_row((link.end_m - trace.start_m) @ axes), "paths": paths})
    messages += _pattern_warning(trace, links, base) + _repeat_warning(found, links)
    messages += _path_warnings(links, kept) + _precision_warning(trace, kept, centre)
    if as_places:
        users = [users[0] | {"paths": None, "places": users}]
    for key in ("wander_m", "array"):
        values = _carried(base, key, len(users), remarks, are_all=as_places or not left_out)
        users = [user | {key: value} for user, value in zip(users, values, strict=True)]
    # It holds for every trace, and is no fault of this one. So only who uses the scenario warns.
    scenario = base.replace(users=users, room=None, fading=None, warnings=[*messages, UNCHECKED])
    behind = [link.receiver for link in links if (link.end_m - trace.start_m) @ axes[:, 0] < 0]
    if behind:
        remarks.append(
            f"receivers behind the array: {listed(behind)}; if it should face them, "
            "turn it with --pan-deg (pan_deg= in Python)"
        )
    for message in messages + remarks:
        warnings.warn(message, NfmaWarning, stacklevel=3)
    return scenario


def _with_paths(trace: Trace, needs_all: bool, as_places: bool) -> tuple[list[Link], list[str]]:
    """The links that have paths, and what to say of the others."""

    def has_paths(link: Link) -> bool:
        return bool(link.delays_s.size) and not math.dist(trace.start_m, link.end_m) < _SAME_PLACE_M

    links = list(filter(has_paths, trace.links))
    lacking = [link.receiver for link in trace.links if not has_paths(link)]
    if not lacking:
        return links, []
    problem = f"receivers that have no paths, or stand on the transmitter: {listed(lacking)}"
    if not links or (needs_all and not as_places):
        raise InputError(f"{problem}; choose others, or trace with more bounces")
    effect = (
        f", so every mean and percentile is over {len(links)} of the {len(trace.links)} places, "
        "and is too high for the whole"
    )
    return links, [f"{problem}; they are left out" + effect * as_places]


def _carried(
    base: Scenario, key: str, count: int, remarks: list[str], *, are_all: bool
) -> list[Any]:
    """That key for each new user. Unless they `are_all` that were chosen, numbers have shifted."""
    values = carried_over(base.users, key, count)
    if values and (are_all or len(set(values)) == 1):
        return values
    remarks.append(
        f"{key} is not carried over: the base scenario's {len(base.users)} users differ in it "
        "and do not pair off with the imported ones; give it one user, or one for each new user"
    )
    return [None] * count


def _checked(link: Link, start_m: Floats) -> Link:
    fields = {
        "position, or the transmitter's": link.end_m - start_m,
        "amplitude or phase": link.amplitudes,
        "delay": link.delays_s,
        "direction of departure": link.departures,
    }
    for name, values in fields.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"receiver {link.receiver}: no finite number for a {name}; trace or convert again"
            )
    straight_s = math.dist(start_m, link.end_m) / LIGHT_SPEED
    if not _SHORTEST_PATH * straight_s <= link.delays_s.min() <= straight_s + _LONGEST_DETOUR_S:
        raise InputError(
            f"receiver {link.receiver}: its first delay is {link.delays_s.min():g} s, but the "
            f"straight line takes {straight_s:g} s; delays must be in seconds and not normalised"
        )
    return link


def _merged(link: Link) -> Link:
    """Each path once, though traces that were joined all hold it; the earliest first."""
    link, apart = link.part(np.argsort(link.delays_s, kind="stable")), 1
    while True:
        first, second = link.part(slice(None, -apart)), link.part(slice(apart, None))
        same = second.delays_s <= (1 + _SAME_PATH) * first.delays_s
        if not same.any():
            return link
        same &= np.abs(second.departures - first.departures).max(axis=1) < _SAME_PATH
        same &= np.isclose(second.amplitudes, first.amplitudes, rtol=_SAME_AMPLITUDE, atol=0)
        moved = np.abs(second.corners_m - first.corners_m).max(axis=2) > _SAME_PLACE_M
        same &= ~(moved & (first.events != Event.NONE)).any(axis=1)
        if same.any():
            link = link.part(np.concatenate([[True] * apart, ~same]))
        else:
            apart += 1


def _strongest(link: Link) -> Link:
    """The paths that a user can have, the earliest first."""
    timely = np.flatnonzero(link.delays_s - link.delays_s.min() <= MAX_DELAY_S)
    kept = timely[np.argsort(-np.abs(link.amplitudes[timely]), kind="stable")[:MAX_PATHS]]
    kept = kept[np.argsort(link.delays_s[kept], kind="stable")]
    return link.part(kept)


def _pattern_warning(trace: Trace, links: list[Link], base: Scenario) -> list[str]:
    """Where the trace does not say, a direct path shows the gain of both its antennas."""
    gains_db = [
        20 * np.log10(4 * np.pi * trace.frequency_hz * abs(link.amplitudes[0]) * link.delays_s[0])
        for link in links
        if not link.events[0].any()
    ]
    if trace.has_pattern:
        cause = "the array's antenna was traced with a pattern, which"
    elif trace.has_pattern is None and abs(gain := max([0, *gains_db], key=abs)) > _FREE_SPACE_DB:
        cause = (
            f"a direct path is {gain:+.1f} dB beside the free-space wave, so an antenna has a "
            "pattern or a crossed polarisation; a pattern at the array's end"
        )
    else:
        return []
    twice = "counts twice" if base.array.element else "would count twice"
    return [
        f"{cause} does not turn with the array, and {twice} with array.element; "
        "trace with an isotropic antenna there, and give the pattern as array.element"
    ]


def _repeat_warning(found: list[Link], merged: list[Link]) -> list[str]:
    """Scattered paths are random, so those of joined traces differ and cannot be merged."""
    message = (
        "the trace holds paths several times, as joined traces do; those count once, but if each "
        "trace had scattering, its power counts once for each, so trace once with more samples"
    )
    return [message] * any(
        len(link.delays_s) < len(whole.delays_s) and (link.events == Event.SCATTERING).any()
        for whole, link in zip(found, merged, strict=True)
    )


def _path_warnings(links: list[Link], kept: list[Link]) -> list[str]:
    """Each warning once, with its figure for the receiver where it is largest."""

    def power(link: Link, event: Event | None = None) -> float:
        chosen = slice(None) if event is None else (link.events == event).any(axis=1)
        return float((np.abs(link.amplitudes[chosen]) ** 2).sum())

    def worst(fractions: list[float]) -> str:
        receiver = links[int(np.argmax(fractions))].receiver
        return f"{100 * max(fractions):.3g}% of receiver {receiver}'s power"

    messages = []
    pairs = list(zip(links, kept, strict=True))
    if any(len(part.delays_s) < len(whole.delays_s) for whole, part in pairs):
        dropped = [max(1 - power(part) / power(whole), 0) for whole, part in pairs]
        messages.append(
            f"a user keeps its {MAX_PATHS} strongest paths within {MAX_DELAY_S:g} s of the first; "
            f"those left out carry {worst(dropped)}"
        )
    for event, name in ((Event.DIFFRACTION, "diffracted"), (Event.SCATTERING, "scattered")):
        fractions = [power(link, event) / power(link) for link in kept]
        if max(fractions) > _SLIGHT_FRACTION:
            messages.append(
                f"{name} paths carry {worst(fractions)}; they have no image source, and are less "
                "exact far from the array's origin, so trace the final layout again"
            )
    return messages


def _precision_warning(trace: Trace, links: list[Link], centre_hz: float) -> list[str]:
    """Single precision rounds the delays, and in Sionna also the points that they come from."""
    longest = max(link.delays_s[-1] for link in links)
    far = 0 if trace.phase_hz else np.abs([trace.start_m, *(link.end_m for link in links)]).max()
    cycles = abs(centre_hz - trace.phase_hz) * max(longest, far / LIGHT_SPEED)
    error = 360 * cycles * np.finfo(np.float32).eps
    if error <= _SLIGHT_PHASE_DEG and far < _FAR_FROM_ORIGIN_M:
        return []
    effect = f"in single precision leave the paths' phases uncertain by about {error:.0f} degrees"
    if longest > far / LIGHT_SPEED:
        return [f"delays of {longest:.3g} s {effect}; the best positions may lie elsewhere"]
    return [
        f"points {far:.0f} m from the scene's origin {effect}, and can give false paths; "
        "move the scene so that the array is near the origin, and trace again"
    ]
