"""Choose sites from the measurements themselves, with no model of the channel."""

import math
import numbers

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.scan_checks import check_scan, coarse_steps
from nfma_calibration.running.phasing import best_shifts, pull_of, worst_level
from nfma_calibration.scans import Scan
from nfma_calibration.waves import Complexes, Floats, middle
from nfma_core.documents import Count, Number
from nfma_core.errors import InputError
from nfma_core.layout import Layout

MAX_SELECTED = 1024

_WORK = 4e8  # values scored in one search; a count, so that results do not depend on the machine
_POLISH_WORK = 200  # scorings in one polish of the phases
_MOST_ROUNDS = 120
_MOST_COMPARED = 2_000_000
_SPACING_TOLERANCE_M = 1e-9
_PHASE_PASSES = 8  # over all antennas; the first few bring nearly all of the gain

_Choice = tuple[list[int], Floats]  # sites, and the radians added to their matched shifts


class Selection(Layout):
    """A `Layout` of measured sites; `objective` is its worst gain on the data that chose it.

    Attributes:
        sites: The chosen rows of the scan, from 0.
        centre_hz: The middle one of the scan's frequencies, in Hz.
        trial_objective: What a trial choice from every other frequency scored on those.
        held_out_objective: What that choice scored on the rest.
        simulated: Whether the scan was simulated.
        warnings: What in the scan may make the choice wrong.
        commanded: It was measured at these very commands, so no calibration applies.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> rf.select(scan, 4, min_spacing_m=0.01).save("layout.json")
        >>> len(rf.Selection.load("layout.json").sites)
        4
    """

    sites: tuple[Count, ...]
    centre_hz: Number
    trial_objective: Number | None = None
    held_out_objective: Number | None = None
    simulated: bool = False
    warnings: tuple[str, ...] = ()
    commanded: bool = True  # measured at these very commands, so no calibration applies


def select(
    scan: Scan,
    antennas: int,
    *,
    min_spacing_m: float,
    phase_only: bool = False,
    seed: int = 0,
    choose_phases: bool = False,
) -> Selection:
    """Choose the sites with the best worst-frequency gain, from the measurements alone.

    With M sites whose traces h_m have the phase shifts s_m::

        gain = min over f of |sum of h_m(f) exp(j s_m)| / (M x the scan's RMS level at f)

    Strong sites can lift it above 1. In a scan by several antennas, each gets at most one site,
    and rows are in antenna order.

    Args:
        scan: The sites to choose from.
        antennas: How many to choose, M.
        min_spacing_m: The least distance between two, in metres.
        phase_only: Set every amplitude to 1.
        seed: Of the search.
        choose_phases: Choose the phase shifts too, which pays in multipath. Otherwise they align
            the sites at the middle frequency.

    Returns:
        The sites with their phase shifts, and a check on held-out frequencies.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     scan = rf.scan(testbed, meter, rf.scattered_sites(stages.rig, 30))
        >>> rf.select(scan, 4, min_spacing_m=0.01).objective > 0.9
        True
    """
    if not isinstance(antennas, numbers.Integral) or not 1 <= antennas <= MAX_SELECTED:
        raise InputError(f"antennas must be a whole number from 1 to {MAX_SELECTED}")
    if not 0 <= min_spacing_m < math.inf:
        raise InputError("the spacing must be finite and not negative")
    if not scan.transmission.any():
        raise InputError("the scan holds only zeros")
    soundness = check_scan(scan)
    rows = np.flatnonzero(soundness.usable)
    if not len(rows):
        raise InputError("no site of the scan holds a measurement")
    whole, scan = scan, scan._with(rows)
    owners = len(np.unique(scan.antennas))
    if antennas > (owners if owners > 1 else len(scan)):
        what = f"was taken by {owners} antennas" if owners > 1 else f"has {len(scan)} sites"
        raise InputError(f"the scan {what}, too few for {antennas} antennas")
    frequencies, peak = scan.frequencies_hz, np.abs(scan.transmission).max()
    centre = int(np.abs(frequencies - middle(frequencies)).argmin())
    values = scan.transmission / peak
    sizes = np.abs(values) if phase_only else np.sqrt((np.abs(values) ** 2).mean(0))
    shifts = -np.angle(values[:, centre])
    values = values / np.maximum(sizes, 1e-150) * np.exp(1j * shifts)[:, None]

    def choose(columns: NDArray[np.bool_]) -> _Choice:
        chooser = _Chooser(scan, values[:, columns], antennas, min_spacing_m, seed)
        sites = chooser.best()
        return chooser.with_phases(sites) if choose_phases else (sites, np.zeros(antennas))

    def worst(choice: _Choice, columns: NDArray[np.bool_]) -> float:
        return worst_level(values[choice[0]][:, columns], choice[1])

    everything = np.ones(len(frequencies), dtype=bool)
    choice, trial = choose(everything), {}
    if len(frequencies) > 2:
        used = np.arange(len(frequencies)) % 2 == centre % 2
        tried = choose(used)
        trial = {"trial_objective": worst(tried, used), "held_out_objective": worst(tried, ~used)}
        choice = max(choice, tried, key=lambda one: worst(one, everything))
    shifts[choice[0]] += choice[1]
    sites = sorted(choice[0], key=lambda row: (scan.antennas[row], row))
    result = {
        "positions_m": _within_reach(whole)[rows[sites]],
        "objective": worst(choice, everything),
        "method": "select" + ", phases only" * phase_only + ", chosen shifts" * choose_phases,
        "seed": seed,
        "phase_shifts_deg": np.degrees(shifts[None, sites]) % 360,
        "sites": rows[sites].tolist(),
        "centre_hz": float(frequencies[centre]),
        "simulated": whole.simulated,
        "warnings": [
            *soundness.warnings,
            *coarse_steps(frequencies, scan.positions_m[sites], min(owners, antennas)),
        ],
    }
    return Selection.from_dict(result | trial)


def _within_reach(scan: Scan) -> Floats:
    """The sites. An encoder can read just past the edge of the reach, where no move may end."""
    if scan.rig is None:
        return scan.positions_m
    boxes, read = scan.rig.boxes_m[scan.antennas], scan.positions_m
    inside = read.clip(boxes[:, 0::2], boxes[:, 1::2])
    return np.where(np.abs(inside - read) < 2 * scan.rig.tolerance_m[scan.antennas], inside, read)


class _Chooser:
    """Greedy choice and swaps, repeated from fresh starts and from parts of the best so far."""

    def __init__(
        self, scan: Scan, values: Complexes, count: int, spacing_m: float, seed: int
    ) -> None:
        self._values = np.ascontiguousarray(values.T, dtype=np.complex64)  # (F, N)
        self._places = scan.positions_m @ np.array([1, 1j])
        self._owners = scan.antennas if np.ptp(scan.antennas) else np.arange(len(scan))
        self._count, self._spacing = count, max(spacing_m, 1e-6)
        self._random, self._work = np.random.default_rng(seed), 0

    def best(self) -> list[int]:
        best: list[int] = []
        top, starts = -1.0, self._promising()
        for attempt in range(_MOST_ROUNDS):
            if best and attempt % 2:
                keep = self._random.integers(self._count // 4, self._count)
                start = self._random.permutation(best)[:keep].tolist()
            else:
                start = [starts[attempt // 2 % len(starts)]]
            sites = self._filled(start) or self._packed(attempt)
            if sites and (score := self._swap(sites)) > top:
                best, top = sites, score
            if self._work > _WORK and attempt:
                break
        if not best:
            raise InputError(
                f"found no {self._count} sites that are {self._spacing * 1e3:g} mm apart; "
                "use fewer antennas or a smaller spacing"
            )
        return best

    def with_phases(self, sites: list[int]) -> _Choice:
        """Move one antenna at a time to the site that, at its own best phase, lifts the dips."""
        values, self._work = self._values.T.astype(complex), 0
        shifts = best_shifts(values[sites])
        top, unchanged = worst_level(values[sites], shifts), 0
        blockers = np.sum([self._excluded_by(site) for site in sites], axis=0)
        for index in list(range(self._count)) * _PHASE_PASSES:
            if unchanged == self._count or self._work > _WORK:
                break
            self._work += values.size + _POLISH_WORK * self._count * values.shape[1]
            blockers -= self._excluded_by(sites[index])
            shares = values[sites] * np.exp(1j * shifts)[:, None]
            rest = shares.sum(0) - shares[index]
            turned = np.exp(-1j * np.angle(values @ pull_of(rest / self._count)))
            scores = np.abs(rest + values * turned[:, None]).min(1)
            scores[blockers > 0] = scores[sites[index]] = -1
            moved, start = sites.copy(), shifts.copy()
            moved[index] = site = int(scores.argmax())
            start[index] = np.angle(turned[site])
            found, unchanged = best_shifts(values[moved], start), unchanged + 1
            if scores[site] >= 0 and (level := worst_level(values[moved], found)) > top:
                sites, shifts, top, unchanged = moved, found, level, 0
            blockers += self._excluded_by(sites[index])
        return sites, shifts

    def _promising(self) -> list[int]:
        """Sites by how many others agree with them over the band, the best first."""
        count = len(self._places)
        sample = self._random.permutation(count)[: _MOST_COMPARED // count + 1]
        shapes = self._values[:, sample]
        shapes = shapes.conj() / np.maximum(np.linalg.norm(shapes, axis=0), 1e-30)
        agreement = np.sort((shapes.T @ self._values).real, axis=1)[:, -4 * self._count :].sum(1)
        return list(sample[np.argsort(-agreement, kind="stable")].tolist())

    def _excluded_by(self, site: int) -> NDArray[np.bool_]:
        near = np.abs(self._places - self._places[site]) < self._spacing - _SPACING_TOLERANCE_M
        return np.asarray(near | (self._owners == self._owners[site]))

    def _best_addition(self, sites: list[int], free: NDArray[np.bool_]) -> tuple[int, float]:
        self._work += self._values.size
        total = self._values[:, sites].sum(1, keepdims=True)
        scores = np.where(free, np.abs(self._values + total).min(0), -1)
        return int(scores.argmax()), float(scores.max())

    def _filled(self, sites: list[int]) -> list[int]:
        free = np.ones(len(self._places), dtype=bool)
        for index in range(self._count):
            if index == len(sites):
                if not free.any():
                    return []
                sites.append(self._best_addition(sites, free)[0])
            free &= ~self._excluded_by(sites[index])
        return sites

    def _packed(self, attempt: int) -> list[int]:
        """Where a greedy choice wastes room: fill up row by row, from one side or another."""
        turned = self._places * 1j**attempt
        free = np.ones(len(turned), dtype=bool)
        sites: list[int] = []
        for site in np.lexsort((turned.real, turned.imag.round(6))).tolist():
            if free[site] and len(sites) < self._count:
                sites.append(site)
                free &= ~self._excluded_by(site)
        return sites if len(sites) == self._count else []

    def _swap(self, sites: list[int]) -> float:
        """Replace one site at a time while that helps, and give the score."""
        blockers = np.sum([self._excluded_by(site) for site in sites], axis=0)
        score = float(np.abs(self._values[:, sites].sum(1)).min())
        index = unchanged = 0
        while unchanged < self._count and self._work < 4 * _WORK:
            blockers -= self._excluded_by(sites[index])
            site, new = self._best_addition(sites[:index] + sites[index + 1 :], blockers == 0)
            if new > score * (1 + 1e-6):
                sites[index], score, unchanged = site, new, 0
            blockers += self._excluded_by(sites[index])
            index, unchanged = (index + 1) % self._count, unchanged + 1
        return score
