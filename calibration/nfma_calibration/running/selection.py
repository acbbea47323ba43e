"""Choose sites from the measurements themselves, with no model of the channel."""

import math
import numbers

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.habit_checks import UNCONFIRMED, on_live_tones
from nfma_calibration.fitting.scan_checks import check_scan, coarse_steps
from nfma_calibration.running.report import worst_level
from nfma_calibration.scans import Scan
from nfma_calibration.scans.habits import LIMITS, require_phase
from nfma_calibration.waves import Floats, middle
from nfma_core.documents import Count, Number
from nfma_core.errors import InputError
from nfma_core.layout import Layout

MAX_SELECTED = 1024
DIGITAL = "digital beams"

_Choice = tuple[list[int], Floats]  # sites, and the radians added to their matched shifts


class Selection(Layout):
    """A `Layout` of measured sites; `objective` is its worst gain on the data that chose it.

    Attributes:
        sites: The chosen rows of the scan, from 0.
        centre_hz: The middle one of the scan's live tones, in Hz.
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
    and rows are in antenna order. Where phases do not agree between sites, there are no phase
    shifts. Where only magnitudes repeat, the gain is that of digital beams::

        gain = min over f of sqrt(sum of |h_m(f)|^2 / M) / (the scan's RMS level at f)

    A trial choice is also made on every other frequency and scored on the rest. If that is much
    lower, the choice has fitted noise. Past 131,072 antennas x frequencies, the search skips
    frequencies, but the objective holds on all.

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
    checked = check_scan(scan := on_live_tones(scan))
    rows, digital = np.flatnonzero(checked.usable), checked.repeats == "magnitude"
    if digital and (phase_only or choose_phases):
        require_phase(checked.repeats, "--phase-only" if phase_only else "--choose-phases")
    if not len(rows):
        raise InputError("no site of the scan holds a measurement")
    whole, scan = scan, scan._with(rows)
    owners = len(np.unique(scan.antennas))
    if antennas > (owners if owners > 1 else len(scan)):
        what = f"was taken by {owners} antennas" if owners > 1 else f"has {len(scan)} sites"
        raise InputError(f"the scan {what}, too few for {antennas} antennas")
    frequencies, peak = scan.frequencies_hz, np.abs(scan.transmission).max()
    centre, values = centre_tone(frequencies), scan.transmission / peak
    sizes = np.abs(values) if phase_only else np.sqrt((np.abs(values) ** 2).mean(0))
    shifts = -np.angle(values[:, centre])
    values = values / np.maximum(sizes, 1e-150) * np.exp(1j * shifts)[:, None]
    values = np.abs(values) ** 2 + 0j if digital else values  # their powers add up

    from nfma_calibration.running.measured import SiteSearch  # loads torch

    search = SiteSearch(scan, antennas, min_spacing_m, seed, free_phases=choose_phases)

    def worst(choice: _Choice, columns: NDArray[np.bool_]) -> float:
        level = worst_level(values[choice[0]][:, columns], choice[1])
        return math.sqrt(level) if digital else level

    everything = np.ones(len(frequencies), dtype=bool)
    choice, trial = search.best(values), {}
    if len(frequencies) > 2:
        used = np.arange(len(frequencies)) % 2 == centre % 2
        tried = search.best(values[:, used])
        trial = {"trial_objective": worst(tried, used), "held_out_objective": worst(tried, ~used)}
        choice = max(choice, tried, key=lambda one: worst(one, everything))
    shifts[choice[0]] += choice[1]
    sites = sorted(choice[0], key=lambda row: (scan.antennas[row], row))
    method = "select" + ", phases only" * phase_only + ", chosen shifts" * choose_phases
    shifts_deg = np.degrees(shifts[None, sites]) % 360
    is_unconfirmed = checked.repeats is None and checked.quality is not None and antennas > 1
    result = {
        "positions_m": sites_within_reach(whole)[rows[sites]],
        "objective": worst(choice, everything),
        "method": method + f", {DIGITAL}" * (digital and antennas > 1),
        "seed": seed,
        "phase_shifts_deg": None if checked.repeats in LIMITS else shifts_deg,
        "sites": rows[sites].tolist(),
        "centre_hz": float(frequencies[centre]),
        "simulated": whole.simulated,
        "warnings": [
            *checked.warnings,
            *[UNCONFIRMED] * is_unconfirmed,
            *coarse_steps(frequencies, scan.positions_m[sites], min(owners, antennas)),
        ],
    }
    return Selection.from_dict(result | trial)


def centre_tone(frequencies_hz: Floats) -> int:
    return int(np.abs(frequencies_hz - middle(frequencies_hz)).argmin())


def sites_within_reach(scan: Scan) -> Floats:
    """The sites. An encoder can read just past the edge of the reach, where no move may end."""
    if scan.rig is None:
        return scan.positions_m
    boxes, read = scan.rig.boxes_m[scan.antennas], scan.positions_m
    inside = read.clip(boxes[:, 0::2], boxes[:, 1::2])
    return np.where(np.abs(inside - read) < 2 * scan.rig.tolerance_m[scan.antennas], inside, read)
