"""From scans to a scenario with paths, and the warnings about it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nfma_calibration.arguments import numbers
from nfma_calibration.calibration_file import Calibration, knows_cables, warnings_of
from nfma_calibration.fitting.habit_checks import (
    UNCONFIRMED,
    has_even_levels,
    on_shared_tones,
    shows_gain_steps,
)
from nfma_calibration.fitting.room.model import power
from nfma_calibration.fitting.room.paths import PREDICTS, PathFit, fit_paths
from nfma_calibration.fitting.room.pursuit import MAX_MAP_PATHS
from nfma_calibration.fitting.scan_checks import (
    check_scan,
    coarse_steps,
    leakage_text,
    usable_sites,
)
from nfma_calibration.scans import Scan
from nfma_calibration.scans.changes import CHANGED
from nfma_calibration.scans.habits import GAIN_CONTROL, require_phase
from nfma_calibration.scans.value import band_text, corrected, same_frequencies, site_text
from nfma_calibration.waves import Complexes, Floats, Indices, in_space, middle, wavenumbers
from nfma_core.errors import InputError, naming
from nfma_core.remainders import Shadow
from nfma_core.scenario import LIGHT_SPEED, MAX_ANTENNAS, MAX_USERS, Scenario
from nfma_core.users import carried_over, unknown_arrivals
from nfma_hardware import Rig

DEFAULT_ANTENNAS = 16
MAX_UNKNOWN_CABLES = 64
# With more sites than this, their number is no longer the likely cause of a poor map.
_MANY_SITES = 300
_NAMED_SITES = 4
_NO_PHASES = 0.5  # a map with a larger error has found no sign that the phases mean anything
_LEAST_RATIO = 1e-30
_SAME_PLACE_M = 1e-4  # an encoder's noise stays within this


@dataclass(frozen=True, kw_only=True, eq=False)
class RoomMap:
    """The paths of a room, and how well they predict. Tuples have an entry for each scan.

    Attributes:
        scenario: A scenario with the paths and any remainder of each scan as a user.
        error_db: The squared error at sites that the fit did not see, over the mean power, in dB.
        noise_db: The measurement's noise, which that error includes, in dB. None with too few
            frequencies to tell.
        still: The leakage, as a fraction of the power. It does not change with position, and is
            not in the scenario.
        held_out: The number of sites that the error rests on.
        predicts: Whether a layout will deliver within about 1 dB of what is mapped.
        simulated: Whether a scan was simulated.
        warnings: Why it may not predict, and what to measure next.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> room = rf.map_room(scan)
        >>> room.predicts, room.predict([[0.01, 0.02]]).shape
        (True, (1, 4))
    """

    scenario: Scenario = field(repr=False)
    error_db: tuple[float, ...]
    noise_db: tuple[float | None, ...]
    still: tuple[float, ...]
    held_out: tuple[int, ...]
    predicts: bool
    simulated: bool
    warnings: tuple[str, ...]
    _fits: tuple[PathFit, ...] = field(repr=False)
    _responses: Complexes = field(repr=False)  # (users, antennas, F): what was divided out
    _calibration: Calibration | None = field(repr=False)
    _live_hz: Floats | None = field(default=None, repr=False)

    def predict(
        self, positions_m: ArrayLike, *, antennas: ArrayLike | None = None, user: int = 0
    ) -> Complexes:
        """What a scan would read at other sites, with the cables and without the leakage.

        Args:
            positions_m: The commanded `[y, z]` in metres, shape (N, 2).
            antennas: Each row's antenna from 0, shape (N,). It is needed if there are several.
            user: The scan's number in the map, from 0.

        Returns:
            The complex transmission at the scan's live tones, shape (N, F).
        """
        positions, count = self._checked(positions_m, user), self._responses.shape[1]
        owners = np.zeros(len(positions)) if antennas is None else numbers(antennas, "antennas")
        known = owners.shape == (len(positions),) and np.isin(owners, np.arange(count)).all()
        if not known or (antennas is None and count > 1):
            raise InputError(f"antennas must give each position one of the map's {count} antennas")
        return self._predict(positions, owners.astype(np.intp), user, np.s_[:])

    def uncertainty_db(self, positions_m: ArrayLike, *, user: int = 0) -> Floats:
        """The squared error that is expected of the map, over its mean power and without noise.

        Args:
            positions_m: `[y, z]` in metres, shape (N, 2).
            user: The scan's number in the map, from 0.

        Returns:
            In dB, shape (N,). Without a remainder, it is the same everywhere.
        """
        positions = self._checked(positions_m, user)
        if not (remainder := self.scenario.users[user].remainder):
            fit = self._fits[user]
            return np.full(len(positions), decibels(fit.excess + fit.error_std))
        import torch  # late, since a map needs none

        from nfma_torch.model.remainder import RemainderModel

        points = torch.tensor(positions)
        errors = RemainderModel(remainder, self.scenario.array.count, points).uncertainty(points)
        return np.asarray(20 * errors.log10().numpy())

    def _checked(self, positions_m: ArrayLike, user: int) -> Floats:
        positions = numbers(positions_m, "positions_m")
        if positions.shape[1:] != (2,) or not len(positions):
            raise InputError(f"positions_m must have shape (N, 2), not {positions.shape}")
        if user not in range(len(self._fits)):
            raise InputError(f"user must be from 0 to {len(self._fits) - 1}, not {user}")
        return positions

    def _predict(self, positions: Floats, owners: Indices, user: int, columns: slice) -> Complexes:
        points = in_space(positions)
        if self._calibration:
            points = self._calibration.actual_m(positions, antennas=owners)
        traces = self._fits[user].traces(points, owners, columns)
        return np.asarray(traces * self._responses[user, :, columns][owners])


def map_room(
    scans: Scan | Sequence[Scan],
    scenario: Scenario | None = None,
    *,
    antennas: int | None = None,
    calibration: Calibration | None = None,
    wander_m: ArrayLike | None = None,
) -> RoomMap:
    """Fit the paths of a room to scans at scattered sites.

    Path p spreads from a point at the distance d_p from the origin and r_np from site n::

        h_n(f) = g(f) sum over p of A_p (d_p / r_np) exp(-j 2 pi f (tau_p + (r_np - d_p) / c))

    The common response g(f) is free at each frequency. Paths are added while that helps to
    predict held-out sites. Leakage is fitted too and, without a calibration, each antenna's
    cable. 0 dB is the first user's strongest path. Where the paths alone do not predict, or sites
    contradict them, the user also gets a `remainder`.

    Args:
        scans: A scan for each user, all with one sweep. The map has their band, and the reach
            that all of them cover.
        scenario: Gives the spacing, the objective, the beams, the users' wander and a virtual
            array's number of antennas.
        antennas: The number of positions of a virtual array; by default the scenario's, or 16.
        calibration: By default, the one that the first scan was taken with.
        wander_m: How far each user may be off, in metres: one number, or `[x, y, z]`. A map has no
            directions of arrival, so from a wavelength on, all paths get new random phases.

    Returns:
        The scenario with its paths, and its held-out error.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> room = rf.map_room(scan, antennas=4)
        >>> room.scenario.array.count, round(room.scenario.users[0].azimuth_deg)
        (4, 20)
    """
    scans = [scans] if isinstance(scans, Scan) else list(scans)
    if not 1 <= len(scans) <= MAX_USERS:
        raise InputError(f"give from 1 to {MAX_USERS} scans, one for each user")
    owners, boxes = int(scans[0].antennas.max()) + 1, _shared_reach(scans)
    scans = on_shared_tones(scans)
    calibration, band = calibration or scans[0].calibration, scans[0].frequencies_hz
    task = _task(scans[0], boxes, scenario, antennas)
    wanders = wanders_of(scenario, wander_m, len(scans))
    unknown = owners > 1 and not knows_cables(calibration)
    if unknown and owners > MAX_UNKNOWN_CABLES:
        raise InputError(f"a map fits at most {MAX_UNKNOWN_CABLES} cables; give a calibration")

    fits: list[PathFit] = []
    warnings, cables = warnings_of(calibration), np.ones((owners, len(band)), complex)
    divided = []
    for number, scan in enumerate(scans, 1):
        with naming(f"scan {number}") if len(scans) > 1 else nullcontext():
            usable, texts = usable_sites(scan)
            is_judged = scan.repeats is None and has_even_levels(scan)
            repeats = check_scan(scan, calibration).repeats if is_judged else scan.repeats
            require_phase(repeats, "a map")
            points, values = corrected(scan._with(np.flatnonzero(usable)), calibration)
            rows = scan.antennas[usable]
            if len(lacking := np.setdiff1d(np.arange(owners), rows)):
                raise InputError(f"has no signal of antenna {lacking[0] + 1}; scan with every one")
            fit = fit_paths(
                points,
                values / cables[rows],
                rows,
                band,
                boxes,
                cables=unknown and not fits,
                thorough=True,
                silent=corrected(scan, calibration)[0][~usable, 1:],
            )
        divided.append(cables * (calibration.responses(band)[:owners] if calibration else 1))
        if fit.echoes.cables is not None:  # a scenario has one set of cables for all its users
            cables = fit.echoes.own_responses(fit.samples.offsets)
        fits.append(fit)
        own = map_warnings(fit, antennas=task.array.count, unknown_cables=unknown)
        texts = list(dict.fromkeys([*texts, *own]))
        texts += [UNCONFIRMED] * (repeats is None and fit.error > _NO_PHASES)
        if fit.in_a_row:
            first, last = np.flatnonzero(usable)[list(fit.in_a_row)] + 1
            texts.append(
                f"the sites that contradict the map follow each other, from point {first} to "
                f"{last}. Either {CHANGED} then, or the tour crossed a shadow; scan them again"
            )
        warnings += [f"scan {number}: " * (len(scans) > 1) + text for text in texts]

    delays = calibration.cable_delays_s if calibration and owners > 1 and not unknown else None
    if unknown:
        delays, texts = _as_delays(fits[0], band)
        warnings += texts
        if (np.ptp(boxes.reshape(-1, 2, 2), axis=2) < _SAME_PLACE_M).all(0).any():
            warnings.append(
                "unknown cables can hide a tilt of all paths across the rails, so the map holds on "
                "the rails, but its angles may be far off; a calibration fixes them"
            )
    reference = fits[0].scale * float(np.abs(fits[0].echoes.amplitudes).max())
    warnings += coarse_steps(band, scans[0].positions_m, owners * unknown)
    with naming("the map"):
        task = task.replace(
            users=[
                fit.user(reference).replace(wander_m=own)
                for fit, own in zip(fits, wanders, strict=True)
            ],
            array=task.array.replace(cable_delays_s=delays),
            warnings=warnings or None,
        )
    return RoomMap(
        scenario=task,
        error_db=tuple(decibels(fit.error) for fit in fits),
        noise_db=tuple(decibels(fit.noise) if fit.noise else None for fit in fits),
        still=tuple(fit.still for fit in fits),
        held_out=tuple(fit.held_out for fit in fits),
        predicts=all(fit.delivers(task.array.count) and not fit.aliased for fit in fits),
        simulated=any(scan.simulated for scan in scans),
        warnings=(*warnings, *unknown_arrivals(task.users, LIGHT_SPEED / task.band.centre_hz)),
        _fits=tuple(fits),
        _responses=np.array(divided),
        _calibration=calibration,
        _live_hz=band,
    )


def decibels(fraction: float) -> float:
    return 10 * math.log10(max(fraction, _LEAST_RATIO))


def map_warnings(
    fit: PathFit, *, antennas: int | None = None, unknown_cables: bool = False, more_sites: str = ""
) -> Iterator[str]:
    """Why the fit of a scan may not predict, and what to measure next.

    With a number of `antennas`, it is enough that their layout will deliver about as mapped.
    """
    sites, owners = len(fit.samples.points), int(fit.samples.antennas.max()) + 1
    more_sites = more_sites or f"scan with --scatter {max(2 * sites, 100) // owners}"
    if fit.still > PREDICTS / 10:
        yield leakage_text(fit.still) + ". The map leaves it out"
    if fit.excess > PREDICTS / 2 and _has_gain_steps(fit):
        yield GAIN_CONTROL
    if fit.aliased:
        yield (
            "the sites are regular and too far apart, so a path cannot be told from its grating "
            "lobes, and the map may be wrong between them whatever its held-out error; scan "
            "irregular sites, with --scatter 100"
        )
    if fit.shadows:
        yield _shadow_text(fit.shadows)
    if fit.delivers(antennas) if antennas else fit.is_accurate:
        return
    causes = []
    if fit.is_noise:
        causes.append(
            "most of that is noise, or echoes that fill every delay: average more, and sweep with "
            "more points"
        )
    elif fit.diffuse:
        causes.append(
            "what the paths leave over is interpolated, which gains from closer "
            f"sites: {more_sites}, or scan a smaller area"
        )
    elif fit.fits_conjugated():
        causes.append(
            "the waves converge: a lens focuses them, or the phases have the opposite sign to "
            "exp(-jkr), which --conjugate flips. For a lens, scan densely and use `nfma select`"
        )
    else:
        if unknown_cables:
            causes.append("the antennas' mounting errors may be the cause: calibrate the rig")
        if sites < _MANY_SITES and len(fit.echoes.shapes) < MAX_MAP_PATHS:
            causes.append(f"the sites may be too few: {more_sites}")
        causes.append(
            "diffuse scattering, a lens, a large source or a flexing cable is no sum of a few "
            "waves: scan a smaller area, or scan densely and use `nfma select`"
        )
    yield (
        f"the map does not predict: its error at {fit.held_out} held-out sites is "
        f"{decibels(fit.error):.1f} dB. " + ". ".join(text[0].upper() + text[1:] for text in causes)
    )


def _has_gain_steps(fit: PathFit) -> bool:
    samples, echoes = fit.samples, fit.echoes
    mapped = echoes.feeds(samples) * echoes.field(samples)
    return shows_gain_steps(echoes.without_leakage(samples), mapped, samples.points)


def _shadow_text(shadows: Sequence[Shadow]) -> str:
    """The worst come first."""
    named = [site_text(np.array([one.y_m, one.z_m])) for one in shadows[:_NAMED_SITES]]
    more = f"; and {len(shadows) - len(named)} more" * (len(shadows) > len(named))
    return (
        f"sites contradict the map or gave no signal, as in a shadow: {'; '.join(named)}{more}. "
        f"Within about {1e3 * np.median([one.radius_m for one in shadows]):.0f} mm of them, the "
        f"map counts as up to {shadows[0].loss_db:.0f} dB weaker, so that antennas keep away; look "
        "for an obstacle"
    )


def _shared_reach(scans: list[Scan]) -> Floats:
    """The box of each antenna that all scans cover: (antennas, 4)."""
    first, boxes = scans[0], []
    for number, scan in enumerate(scans, 1):
        if not same_frequencies(scan.frequencies_hz, first.frequencies_hz):
            raise InputError(
                f"scan {number} has {band_text(scan.frequencies_hz)}, but the first has "
                f"{band_text(first.frequencies_hz)}; use one sweep"
            )
        other_rig = scan.rig and first.rig and scan.rig.fingerprint != first.rig.fingerprint
        if other_rig or scan.antennas.max() != first.antennas.max():
            raise InputError(f"scan {number} was taken on another rig than the first; use one")
        boxes.append([_reach(scan, antenna) for antenna in range(scan.antennas.max() + 1)])
    low, high = np.array(boxes)[:, :, 0].max(0), np.array(boxes)[:, :, 1].min(0)
    if (low > high + _SAME_PLACE_M).any():
        raise InputError("the scans cover different areas; scan the same one for each user")
    return np.asarray(np.stack([np.minimum(low, high), high], -1).reshape(-1, 4))


def _reach(scan: Scan, antenna: int) -> Floats:
    """The low and the high corner of an antenna's sites."""
    sites = scan.positions_m[scan.antennas == antenna]
    if not len(sites):
        raise InputError(f"a scan has no site of antenna {antenna + 1}; scan with every antenna")
    corners = np.array([sites.min(0), sites.max(0)])
    if scan.rig is None:
        return np.asarray(corners)
    # Scattered sites end a little short of the rig's reach, and an encoder may read past it.
    limits = scan.rig.boxes_m[antenna].reshape(2, 2).T
    close = np.abs(corners - limits) < np.ptp(sites, axis=0) * min(5 / len(sites), 0.15)
    return np.asarray(np.where(close, limits, corners.clip(*limits)))


def _task(scan: Scan, boxes: Floats, base: Scenario | None, antennas: int | None) -> Scenario:
    """The scenario without its paths, checked before the fit."""
    boxes = np.broadcast_to(boxes, (antenna_count(len(boxes), base, antennas), 4))
    task = band_and_array(scan.frequencies_hz, boxes, scan.rig, base)
    rest = {"objective": base.objective, "beams": base.beams} if base else {}
    return Scenario.from_dict(task | rest | {"users": Scenario.published().users}, "the map")


def band_and_array(
    band: Floats, boxes: Floats, rig: Rig | None, base: Scenario | None
) -> dict[str, Any]:
    """These tables of a scenario. The spacing is that of `base`, or else half a wavelength."""
    spacing = base.array.min_spacing_m if base else LIGHT_SPEED / max(2 * band[0], 1)
    return {
        "band": band_of(band),
        "array": {"boxes_m": boxes, "min_spacing_m": max(spacing, rig.clearance_m if rig else 0)},
    }


def band_of(frequencies_hz: Floats) -> dict[str, Any]:
    low, high = frequencies_hz[[0, -1]]
    return {"start_hz": low, "stop_hz": high, "subcarriers": len(frequencies_hz)}


def wanders_of(
    scenario: Scenario | None, wander_m: ArrayLike | None, count: int
) -> list[tuple[float, ...] | None]:
    """Each user's checked wander: the caller's, or else the scenario's."""
    users = (scenario or Scenario.published()).users
    if any(user.array for user in users):
        raise InputError("a scan says nothing of the user's end; take out the user's array")
    if wander_m is not None:
        given = numbers(wander_m, "wander_m")
        users = (users[0].replace(wander_m=given if given.ndim else given.repeat(3)),)
    if (wanders := carried_over(users, "wander_m", count)) is None:
        raise InputError(
            f"the scenario's {len(users)} users differ in wander_m, and do not pair off with "
            f"{count} scans; give one user for each scan, or --wander-mm"
        )
    return wanders


def antenna_count(owners: int, scenario: Scenario | None, antennas: int | None) -> int:
    """A virtual array has as many positions as are asked for, and another rig its own antennas."""
    if antennas is None:
        return owners if owners > 1 else scenario.array.count if scenario else DEFAULT_ANTENNAS
    if owners > 1 and antennas != owners:
        raise InputError(f"this rig has {owners} antennas, not {antennas}")
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(f"antennas must be from 1 to {MAX_ANTENNAS}, not {antennas}")
    return antennas


def _as_delays(fit: PathFit, band: Floats) -> tuple[tuple[float, ...], list[str]]:
    """A scenario's cables are pure delays, so each is lengthened until its phase is right."""
    k, echoes = wavenumbers(band), fit.echoes
    own, lags = echoes.own_responses(fit.samples.offsets), np.asarray(echoes.cable_lags)
    factors = echoes.own_responses(np.zeros(1))[:, 0]
    lengths = lags - np.angle(factors * np.exp(1j * middle(k) * lags)) / middle(k)
    lost = power(own / np.abs(own).mean() - np.exp(-1j * np.outer(lengths, k)))
    texts = [
        f"the antennas differ by {np.ptp(20 * np.log10(np.abs(factors))):.1f} dB in gain, or "
        "by more than a delay in phase. A scenario holds only delays, which adds an error of "
        f"{decibels(lost):.0f} dB; `nfma run` allows for both"
    ]
    return tuple((lengths / LIGHT_SPEED).tolist()), texts * (lost > PREDICTS)
