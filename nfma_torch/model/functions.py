"""A caller's own channel, such as a neural field or an interpolated measurement."""

from collections.abc import Callable

import torch
from torch import Tensor

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.geometry.region import Region, scatter
from nfma_torch.model.channels import ChannelModel
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.tensors import in_chunks

# Points (N, 2) in metres and the subcarriers (F,) in hertz -> complex (K, F, N), or (F, N) for one
# user.
ChannelFunction = Callable[[Tensor, Tensor], Tensor]

_PROBES = 7
_SAME = 1e-3  # relative; covers float32 at a few thousand radians


class FunctionChannel(ChannelModel):
    """The function always gets all of the scenario's subcarriers, since it may know no others."""

    work_per_point = 32  # unknown, so taken to be that of a room

    @torch.enable_grad()
    def __init__(self, function: ChannelFunction, scenario: Scenario, device: torch.device) -> None:
        if not callable(function):
            raise InputError(
                "channel must be a function of points (N, 2) and frequencies (F,), not "
                f"{type(function).__name__}; for Paths, use paths= or solve_rooms"
            )
        if scenario.array.element or scenario.array.turn:
            raise InputError(
                "a channel function gives the whole response, so it takes neither array.element "
                "nor array.turn; remove them"
            )
        self._function, self._users = function, len(scenario.users)
        self._frequencies = torch.from_numpy(scenario.band.frequencies_hz).to(device)
        generator = torch.Generator().manual_seed(0)
        layouts = scatter(Region.from_scenario(scenario), (_PROBES,), generator)
        points = layouts[torch.arange(_PROBES), torch.arange(_PROBES) % layouts.shape[1]]
        points = points.to(device).requires_grad_()
        try:
            self._dtype, whole = torch.float64, self._call(points)
        except RuntimeError:  # a network takes only float32, by default
            self._frequencies = self._frequencies.float()
            self._dtype, whole = torch.float32, self._call(points.float())
        if whole.is_meta:  # it holds no values to check
            return
        slope = None
        if whole.requires_grad:
            (slope,) = torch.autograd.grad(whole.real.sum(), points, allow_unused=True)
        if slope is None or not slope.isfinite().all():
            raise InputError("channel has no finite gradient; make it of torch operations")
        self.power = float(whole.detach().abs().square().mean((1, 2)).max())
        part = self._call(points[2:5].to(self._dtype))
        if (part - whole[..., 2:5]).abs().max() > _SAME * whole.abs().max():
            raise InputError(
                "channel must give each point the same response, whatever the other points are; "
                "put a network in eval() mode, and give coupled antennas as objective="
            )

    def response(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        wanted = (
            subcarriers.centre_hz
            + subcarriers.offsets.double() / subcarriers.carrier * subcarriers.centre_hz
        )
        known = self._frequencies.double()
        nearest = torch.bucketize(wanted, (known[1:] + known[:-1]) / 2)
        flat, size = points.reshape(-1, 2).to(self._dtype), self._users * len(known)
        values = in_chunks(lambda at: self._call(at.T)[:, nearest], flat.T, size=size, dim=-1)
        values = values.to(points.dtype.to_complex()).reshape(*values.shape[:2], *points.shape[:-1])
        return values.movedim((0, 1), (-3, -2))

    def _call(self, points: Tensor) -> Tensor:
        values = self._function(points, self._frequencies)
        shape = (self._users, len(self._frequencies), len(points))
        if not isinstance(values, Tensor) or not values.is_complex():
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"channel must return a complex tensor, not {found}")
        if values.shape != shape and (1, *values.shape) != shape:
            raise InputError(
                f"channel returned the shape {tuple(values.shape)}, but the scenario's users, its "
                f"subcarriers and the points given make {shape}; return them in that order"
            )
        if not (values.is_meta or values.isfinite().all()):
            raise InputError("channel returned NaN or infinity for a point within reach")
        return values.reshape(shape)
