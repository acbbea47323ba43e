"""What the closed loop found."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nfma_calibration.fitting.locating import Location
from nfma_calibration.running.placement import Placement
from nfma_calibration.scans.checks import Check
from nfma_calibration.waves import Complexes, Floats
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import Scenario

NO_COUPLING = (
    "a virtual array is one antenna at each site in turn, so it cannot show coupling; among real "
    "dipoles half a wavelength apart, that changes a beam's gain by about 1.3 dB (RMS)"
)


@dataclass(frozen=True)
class Gain:
    """An array's worst gain over the band. A fixed array has its best phases.

    For M traces h_m with the phase shifts s_m::

        gain  = min over f of |sum of h_m(f) exp(j s_m)| / sum of |h_m(f)|
        level = min over f of |sum of h_m(f) exp(j s_m)| / (M x the scan's RMS level at f)

    So the gain shows flatness only, and the level shows strength too.

    Attributes:
        predicted: The gain by the model, from 0 to 1.
        measured: The gain as measured, from 0 to 1.
        level_db: The measured level, as 20 log10(level).
        lasting_db: With a wander: the level that the map predicts over it, with the phases set
            anew at each place, in dB. It is not measured.

    Example:
        >>> import nfma_calibration as rf
        >>> movable, fixed = rf.Gain(0.99, 0.98, level_db=3.5), rf.Gain(0.9, 0.9, level_db=-1.0)
        >>> movable.level_db - fixed.level_db
        4.5
    """

    predicted: float
    measured: float
    level_db: float | None = None
    lasting_db: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class RunReport:
    """What `run` found, or one check of `follow`.

    Attributes:
        location: The source or, in multipath, the first strong path. None where the loop used no
            phase between sites; the layout then has no phase shifts either.
        layout: Where the rig now stands, with the phase shifts that measured best.
        gains: The `Gain` of "movable", which is measured anew, and of the fixed arrays "compact"
            and "spread". `follow` measures no fixed arrays.
        first_layout: The layout from the model alone, phase shifts included.
        first_gain: Its measured gain, from 0 to 1.
        refinements: The number of moves, or of rounds of further sites, that followed it.
        simulated: Whether the rig or the instrument was simulated.
        warnings: Why the result may be wrong.
        proved_between_points: Whether the final gain was measured on other frequencies than were
            fitted. If not, it holds at the sweep's points only.
        map_error_db: In multipath, the map's error at held-out sites in dB, noise included.
        sweeps: The number of traces that the run, or this check, measured.
        check: From `follow`: what this check found and did.
        notes: What the measurement cannot show: for a virtual array, coupling.

    Example:
        >>> import nfma_calibration as rf
        >>> import nfma_hardware as hw
        >>> stages = hw.SimulatedRig(hw.example_rig("xy-stage"))
        >>> source = rf.User(azimuth_deg=20, elevation_deg=70, distance_m=2)
        >>> meter = rf.SimulatedInstrument(stages, source, [27.8e9, 27.9e9, 28e9, 28.1e9])
        >>> with hw.connect(stages.rig) as testbed:
        ...     report = rf.run(testbed, meter, antennas=4)
        >>> list(report.gains)
        ['movable', 'compact', 'spread']
        >>> report.layout.save("layout.json")
    """

    location: Location | None
    layout: Layout
    gains: dict[str, Gain]
    first_layout: Layout
    first_gain: float
    refinements: int
    simulated: bool
    warnings: tuple[str, ...]
    proved_between_points: bool = False
    map_error_db: float | None = None
    sweeps: int = 0
    check: Check | None = None
    notes: tuple[str, ...] = ()
    _placement: Placement | None = field(default=None, repr=False)

    @cached_property
    def room(self) -> Scenario | None:
        """In multipath, the map as a scenario. With several antennas, it takes seconds to fit."""
        kept = self._placement
        return kept.model.scenario(kept.job.task) if kept and kept.model else None

    def __getstate__(self) -> dict[str, object]:
        """A pickle must open in later releases, so it holds the room and not what fits it."""
        state = vars(self) | {"_placement": None}
        with suppress(InputError):  # no one map suits all antennas
            state["room"] = self.room
        return state


def worst_level(traces: Complexes, shifts: Floats) -> float:
    """The lowest mean of traces (M, F) with shifts (M,) in radians added."""
    return float(np.abs(np.exp(1j * shifts) @ traces).min() / len(traces))


def worst_gain(traces: Complexes, shifts: Floats) -> float:
    """The same as a fraction of what these traces would give if all were in phase."""
    full = np.maximum(np.abs(traces).sum(0), 1e-300)
    return float((np.abs(np.exp(1j * shifts) @ traces) / full).min())
