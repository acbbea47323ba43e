"""The fixed arrays that a movable one is compared with."""

import math

import torch
from torch import Tensor

from nfma_core.scenario import LIGHT_SPEED, Band, Scenario
from nfma_torch.geometry.lattices import edge_to_edge
from nfma_torch.geometry.region import Region, has_one_box, hull


def fixed_arrays(scenario: Scenario) -> dict[str, Tensor]:
    """Two feasible layouts that ignore the users, to compare a movable array with.

    `compact` is a centred square grid at half the longest wavelength, or at the minimum spacing
    if that is larger. `spread` is a grid from edge to edge. On rails or in cells, each antenna
    stands as near to its grid point as its box allows.

    Args:
        scenario: Gives the array and the band.

    Returns:
        `"compact"` and `"spread"`, each `[y, z]` in metres, shape (M, 2).

    Example:
        >>> scenario = nt.Scenario.published(antennas=16)
        >>> for name, layout in nt.fixed_arrays(scenario).items():
        ...     print(f"{name}: {nt.evaluate(scenario, layout):.4f}")
        compact: 0.9987
        spread: 0.0043
    """
    return grids_in(Region.from_scenario(scenario), scenario.band)


def grids_in(region: Region, band: Band) -> dict[str, Tensor]:
    box, count = hull(region), region.antennas
    pitch = max(LIGHT_SPEED / (2 * band.start_hz), region.min_spacing_m)
    width, height = box[1] - box[0], box[3] - box[2]
    columns = max(math.ceil(math.sqrt(count)), math.ceil(count / (height // pitch + 1)))
    columns = min(columns, int(width // pitch) + 1)
    index = torch.arange(count)
    compact = pitch * torch.stack([index % columns, index // columns], -1).double()
    compact += (compact.new_tensor([box[0] + box[1], box[2] + box[3]]) - compact.amax(0)) / 2
    spread = region.grid() if has_one_box(region) else edge_to_edge(box, count)
    return {"compact": region.project(compact), "spread": region.project(spread)}
