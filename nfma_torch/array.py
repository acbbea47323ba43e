"""An array whose antenna positions are learnable parameters."""

from typing import Self

import torch
from torch import Tensor, nn

from nfma_core.errors import InputError
from nfma_core.scenario import DistanceModel, Scenario
from nfma_torch import physics
from nfma_torch.region import Region
from nfma_torch.tensors import TensorLike, as_positions, as_real


class MovableArray(nn.Module):
    """Antennas at `positions` (..., M, 2): `[y, z]` in metres, held as an `nn.Parameter`.

    Calling it gives the gain over frequency. After an optimiser's step, `project_()` returns
    the antennas to `region`.
    """

    cable_delays_s: Tensor

    def __init__(
        self,
        positions: TensorLike,
        *,
        region: Region | None = None,
        model: DistanceModel = "exact",
        cable_delays_s: TensorLike | None = None,
    ) -> None:
        super().__init__()
        physics.check_model(model)
        start = as_positions(positions, region.antennas if region else None).detach().clone()
        self.positions = nn.Parameter(start)
        self.region = region
        self.model = model
        if cable_delays_s is None:
            cable_delays_s = start.new_zeros(start.shape[-2])
        self.register_buffer("cable_delays_s", as_real(cable_delays_s, "cable_delays_s", start))

    @classmethod
    def from_scenario(cls, scenario: Scenario, positions: TensorLike | None = None) -> Self:
        """The scenario's array, at `positions` or on the default grid."""
        region = Region.from_scenario(scenario)
        return cls(
            region.grid() if positions is None else positions,
            region=region,
            model=scenario.channel.model,
            cable_delays_s=scenario.array.cable_delays_s,
        )

    def forward(
        self, user: TensorLike, frequencies_hz: TensorLike, *, centre_hz: float | None = None
    ) -> Tensor:
        """Eq. (3) as a fraction of M: user (..., 3), frequencies_hz (F,) -> (..., F)."""
        return physics.gain(
            self.positions,
            user,
            frequencies_hz,
            centre_hz=centre_hz,
            model=self.model,
            cable_delays_s=self.cable_delays_s,
        )

    @torch.no_grad()
    def project_(self) -> Self:
        """Make the positions feasible, in place."""
        if self.region is None:
            raise InputError("this array has no region to project on; pass region= to build it")
        self.positions.copy_(self.region.project(self.positions))
        return self

    def extra_repr(self) -> str:
        return f"positions={tuple(self.positions.shape)}, model={self.model!r}"
