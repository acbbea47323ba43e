"""Place movable antennas so that a wideband beam does not squint.

The public names are those in `__all__`, here and in `nfma_torch.plots`.

Positions are `(..., M, 2)` as `[y, z]` and users `(..., 3)` as `[x, y, z]`, in metres. Batch
dimensions broadcast. Lists and arrays become float64 tensors; otherwise dtype and device follow the
positions. Only the CPU has been tested.

- Half precision and autocast: inputs become float32, and a `MovableArray` stays in float32.
- Rates in float32 hold up to an SNR of about 40 dB. Zero forcing is regularised as for 52 dB at
  most, and in float64 for 117 dB.
- Second derivatives are exact. Through cvxpylayers, they take a dense system for each layout.
- `torch.func` works through `evaluate`. Phase shifts that it searched for count as constants.
- `torch.compile` makes one graph of the physics and `MovableArray`. The projections,
  `OptimalLayout` and `solve_batch` break it.
- `torch.export` takes a dynamic batch for the physics of a single wave, its `evaluate`,
  `Region.violation` up to 256 antennas, and all layers. The projections and `OptimalLayout` need
  `strict=False` and become one opaque operator, so import `nfma_torch` before you load the program.
  `Region.project` and `solve_batch` cannot be exported.
- Frequencies and delays in the wrong unit give a warning, but only on the CPU, and not under
  `torch.compile`, `torch.export` or `torch.vmap`.
"""

import sys

from nfma_core import __version__ as __version__
from nfma_core.coupling import Coupling, Dipoles
from nfma_core.elements import Element, Turn
from nfma_core.errors import InputError, NfmaError
from nfma_core.layout import Layout
from nfma_core.rooms.fading import Fading
from nfma_core.rooms.shoebox import Room
from nfma_core.scenario import Array, Band, Beams, Channel, Objective, RoomPath, Scenario, User
from nfma_core.study import Study
from nfma_core.traces.deepmimo import from_deepmimo
from nfma_core.traces.sionna import from_sionna
from nfma_torch.array import MovableArray
from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.geometry.projection import AntennaProjection, LayoutProjection
from nfma_torch.geometry.region import Region
from nfma_torch.layers import OptimalLayout
from nfma_torch.model.paths import Paths
from nfma_torch.model.physics import analog_weights, channel, gain, path_differences, user_position
from nfma_torch.model.problem import scenario_users
from nfma_torch.model.responses import response
from nfma_torch.scoring import evaluate, phase_shifts_deg
from nfma_torch.solvers.batch import Solutions, solve_batch, solve_rooms
from nfma_torch.solvers.bounds import upper_bound
from nfma_torch.solvers.dispatch import optimize
from nfma_torch.solvers.published.sgda import sgda
from nfma_torch.solvers.published.sv import sv
from nfma_torch.solvers.published.swarm import dnppso, pso
from nfma_torch.solvers.result import Result
from nfma_torch.studies.baselines import baselines
from nfma_torch.studies.reproduce import reproduce
from nfma_torch.studies.robustness import Robustness, robustness
from nfma_torch.studies.sweep import sweep
from nfma_torch.warning import NfmaWarning

__all__ = [
    "AntennaProjection",
    "Array",
    "Band",
    "Beams",
    "Channel",
    "Coupling",
    "Dipoles",
    "Element",
    "Fading",
    "InputError",
    "Layout",
    "LayoutProjection",
    "MovableArray",
    "NfmaError",
    "NfmaWarning",
    "Objective",
    "OptimalLayout",
    "Paths",
    "Region",
    "Result",
    "Robustness",
    "Room",
    "RoomPath",
    "Scenario",
    "Solutions",
    "Study",
    "Turn",
    "User",
    "analog_weights",
    "baselines",
    "channel",
    "dnppso",
    "evaluate",
    "fixed_arrays",
    "from_deepmimo",
    "from_sionna",
    "gain",
    "optimize",
    "path_differences",
    "phase_shifts_deg",
    "pso",
    "reproduce",
    "response",
    "robustness",
    "scenario_users",
    "sgda",
    "solve_batch",
    "solve_rooms",
    "sv",
    "sweep",
    "upper_bound",
    "user_position",
]

# Pickles of earlier releases look for classes in the modules on the left.
_MOVED = {
    "batches": "solvers.batch",
    "imperfections": "studies.robustness",
    "pipeline": "layers",
    "projection": "geometry.projection",
    "region": "geometry.region",
}
sys.modules |= {
    f"{__name__}.{old}": sys.modules[f"{__name__}.{new}"] for old, new in _MOVED.items()
}
