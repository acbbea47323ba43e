"""An array whose antenna positions are learnable parameters."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from nfma_core.elements import Element, Turn
from nfma_core.errors import InputError
from nfma_core.scenario import MIN_FREQUENCY_HZ, DistanceModel, Scenario, has_user_arrays
from nfma_torch import scoring
from nfma_torch.geometry.region import Region
from nfma_torch.geometry.turns import rotation, turn_limits
from nfma_torch.model import physics
from nfma_torch.model.multipath import directions_to
from nfma_torch.model.paths import Paths
from nfma_torch.model.patterns import ElementFunction, pattern_of
from nfma_torch.model.responses import response
from nfma_torch.model.units import check_delays, warn_if_unpaired
from nfma_torch.tensors import (
    TensorLike,
    as_positions,
    as_real,
    as_turns,
    as_users,
    check_batches,
    extremes,
    is_half,
)
from nfma_torch.warning import warn

_SAME_FREQUENCY = 1e-6  # relative; covers the rounding of float32
_NEAR_BAND = 1.1  # a look just past the band's edge is no mistake

# An array has these only if it was given them, and a pickle of the first release has none.
_OPTIONAL = ("phases_rad", "turn_rad", "element")


class MovableArray(nn.Module):
    """An array whose antenna positions are learnt. Calling it gives the gain over frequency.

    After each step of an optimiser, `project_` returns the antennas to the region.

    Args:
        positions: `[y, z]` in metres, shape (..., M, 2). They start the parameter `positions`.
        region: Where the antennas may stand; `project_` needs it.
        model: As in `path_differences`.
        cable_delays_s: Each antenna's own delay in seconds, shape (M,).
        centre_hz: The frequency that the weights are set for, in hertz. By default it is the
            middle of each call's frequencies.
        phase_shifts_deg: In degrees, shape (..., M). They start the parameter `phases_rad`.
            Without them, the beam is aimed at the user.
        turn_deg: The array's pan, tilt and roll in degrees, shape (..., 3). They start the
            parameter `turn_rad`.
        element: The antennas' pattern, as in `response`.

    Example:
        >>> scenario = nt.Scenario.published(antennas=4)
        >>> array, user = nt.MovableArray.from_scenario(scenario), nt.scenario_users(scenario)[0]
        >>> optimiser = torch.optim.SGD(array.parameters(), lr=1e-3, maximize=True)
        >>> array(user, scenario.band.frequencies_hz).mean().backward()
        >>> optimiser.step()
        >>> array.project_()
        MovableArray(positions=(4, 2), model='exact')
    """

    cable_delays_s: Tensor
    # Plain attributes with defaults, so that state dicts and pickles which lack them still load.
    centre_hz: float | None = None
    _band_hz: tuple[float, float] | None = None
    _last_middle_hz: float | None = None
    _turn_limits: Turn | None = None
    _other_beams: str | None = None
    _left_out: str | None = None

    @torch.inference_mode(False)
    def __init__(
        self,
        positions: TensorLike,
        *,
        region: Region | None = None,
        model: DistanceModel = "exact",
        cable_delays_s: TensorLike | None = None,
        centre_hz: float | None = None,
        phase_shifts_deg: TensorLike | None = None,
        turn_deg: TensorLike | None = None,
        element: Element | ElementFunction | None = None,
    ) -> None:
        super().__init__()
        physics.check_model(model)
        start = as_positions(positions, region.antennas if region else None).detach().clone()
        self.positions = nn.Parameter(start)
        if phase_shifts_deg is not None:
            self._learn_phases(phase_shifts_deg)
        if turn_deg is not None:
            self._learn_turn(turn_deg)
        self.element = element
        self.region = region
        self.model = model
        if centre_hz is not None:
            if not 0 <= centre_hz < math.inf:
                raise InputError(f"centre_hz must be finite and not negative, not {centre_hz}")
            self.centre_hz = float(centre_hz)
        if cable_delays_s is None:
            cable_delays_s = start.new_zeros(start.shape[-2])
        self.register_buffer("cable_delays_s", as_real(cable_delays_s, "cable_delays_s", start))
        if is_half(cable_delays_s):  # forward() sees only the widened copy
            check_delays(cable_delays_s)

    @classmethod
    def from_scenario(
        cls,
        scenario: Scenario,
        positions: TensorLike | None = None,
        phase_shifts_deg: TensorLike | None = None,
    ) -> Self:
        """The scenario's array, with its weights set for the band's centre.

        With analog beams it also learns its phase shifts. With `array.turn` it also learns its
        turn, within those limits.

        Args:
            scenario: Gives the region, the band, the cables, the pattern and the distance model.
            positions: `[y, z]` in metres, shape (..., M, 2); by default `Region.grid`.
            phase_shifts_deg: In degrees, shape (..., K, M). Analog beams start by default from the
                best ones at the positions.

        Returns:
            The array.

        Example:
            >>> nt.MovableArray.from_scenario(nt.Scenario.published(antennas=4)).positions.shape
            torch.Size([4, 2])
        """
        region = Region.from_scenario(scenario)
        array = cls(
            region.grid() if positions is None else positions,
            region=region,
            model=scenario.channel.model,
            cable_delays_s=scenario.array.cable_delays_s,
        )
        # Set afterwards, since a subclass's constructor may take only the arguments above.
        array.centre_hz = scenario.band.centre_hz
        array._band_hz = scenario.band.start_hz, scenario.band.stop_hz
        array.element, array._turn_limits, turn = scenario.array.element, scenario.array.turn, None
        if scenario.beam_kind in ("digital", "delay"):
            array._other_beams = scenario.beam_kind
        if has_user_arrays(scenario):
            array._left_out = "a user's array"
        if scenario.array.dipoles or scenario.array.coupling:
            array._left_out = "coupling"
        if array._turn_limits:
            lower, upper = turn_limits(array._turn_limits, array.positions)
            array._learn_turn(turn := torch.zeros_like(lower).clamp(lower, upper).rad2deg())
        if phase_shifts_deg is None and scenario.beam_kind == "analog":
            start = array.positions.detach()
            phase_shifts_deg = scoring.phase_shifts_deg(scenario, start, turn_deg=turn)
        if phase_shifts_deg is not None:
            array._learn_phases(phase_shifts_deg)
        return array

    @torch.inference_mode(False)
    def _learn_phases(self, start_deg: TensorLike) -> None:
        phases = as_real(start_deg, "phase_shifts_deg", self.positions).detach().deg2rad()
        if phases.shape[-1:] != self.positions.shape[-2:-1]:
            raise InputError(
                f"phase_shifts_deg has shape {tuple(phases.shape)} for "
                f"{self.positions.shape[-2]} antennas; give one phase for each"
            )
        self.phases_rad = nn.Parameter(phases)

    @torch.inference_mode(False)
    def _learn_turn(self, start_deg: TensorLike) -> None:
        self.turn_rad = nn.Parameter(as_turns(start_deg, self.positions).detach().deg2rad())

    def forward(
        self,
        user: TensorLike | Paths,
        frequencies_hz: TensorLike,
        *,
        centre_hz: float | None = None,
    ) -> Tensor:
        """The gain over frequency.

        With h the `channel` to a user or the `response` to paths::

            g(f) = |sum over m of h_m(f) exp(j phase_m)| / M

        Unless they are learnt, the phases aim at the user, and this is `gain`, eq. (3). The batch
        axes (...) of the argument and of all parameters broadcast.

        Args:
            user: `[x, y, z]` in metres, shape (..., 3). Or `Paths` of shape (..., L), which need
                phase shifts that are learnt.
            frequencies_hz: In hertz, shape (F,).
            centre_hz: In hertz; replaces the array's own for this call.

        Returns:
            A fraction of M, shape (..., F).

        Example:
            >>> array = nt.MovableArray([[0, 0], [0.2, 0]], centre_hz=60e9)
            >>> array([4, 2, 0], [60e9, 61e9]).round(decimals=2).tolist()
            [1.0, 0.62]
        """
        if self._other_beams:
            raise InputError(
                f"calling an array gives the gain of phase shifters, not of {self._other_beams} "
                "beams; use evaluate(scenario, array.positions), which has the same gradients"
            )
        if self._left_out:
            raise InputError(
                f"calling an array leaves out {self._left_out}; use evaluate(scenario, "
                "array.positions), which has the same gradients"
            )
        gains = self._gain(user, frequencies_hz, self.centre_hz if centre_hz is None else centre_hz)
        if centre_hz is None and (ends := extremes(frequencies_hz)):
            self._check_centre(*ends)
        return gains

    def _gain(self, user: TensorLike | Paths, hertz: TensorLike, centre: float | None) -> Tensor:
        phases, turn, element = (getattr(self, name, None) for name in _OPTIONAL)
        common: dict[str, Any] = {"model": self.model, "cable_delays_s": self.cable_delays_s}
        if isinstance(user, Paths):
            if phases is None:
                raise InputError(
                    "paths give the beam nothing to aim at; build the array with phase_shifts_deg"
                )
            common |= {"element": element, "turn_deg": None if turn is None else turn.rad2deg()}
            responses = response(self.positions, user, hertz, centre_hz=centre, **common)
            return _array_factor(responses, physics.phasor(phases))

        # A user's wave has unit amplitude everywhere, unlike a path, so `response` cannot give it.
        if turn is not None:
            user = (as_users(user, self.positions)[..., None, :] @ rotation(turn))[..., 0, :]
        if phases is None and element is None:
            return physics.gain(self.positions, user, hertz, centre_hz=centre, **common)
        if phases is not None:
            weights = physics.phasor(phases)
        elif centre is not None:
            weights = physics.analog_weights(self.positions, user, centre, **common).conj()
        else:
            raise InputError("an array with an element needs centre_hz, to aim its beam")
        if pattern := pattern_of(element):
            directions = directions_to(as_users(user, self.positions), self.positions, self.model)
            weights = weights * pattern.field(directions)
        return _array_factor(physics.channel(self.positions, user, hertz, **common), weights)

    def _check_centre(self, low_hz: float, high_hz: float) -> None:
        """Warn where the weights are probably set for another frequency than the caller thinks."""
        if self.centre_hz is None:
            before, self._last_middle_hz = self._last_middle_hz, (low_hz + high_hz) / 2
            if before and not math.isclose(before, self._last_middle_hz, rel_tol=_SAME_FREQUENCY):
                warn(
                    "the middle of frequencies_hz has moved since the last call, and the weights "
                    "with it; for parts of one band, give its centre as centre_hz"
                )
        elif self._band_hz and high_hz >= MIN_FREQUENCY_HZ:  # lower ones are warned of already
            start, stop = self._band_hz
            far = low_hz > stop * _NEAR_BAND or high_hz < start / _NEAR_BAND
            if far and start <= self.centre_hz <= stop:
                warn(
                    "frequencies_hz lie far outside the scenario's band, for whose centre the "
                    "weights stay set; for another band, give its centre as centre_hz"
                )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Stay in float32 inside a model that is cast to half precision, which holds no delay."""

        def at_least_single(tensor: Tensor) -> Tensor:
            cast = fn(tensor)
            return tensor.to(cast.device, torch.float32) if is_half(cast) else cast

        for child in self.children() if recurse else ():
            child._apply(fn)
        super()._apply(at_least_single, recurse=False)  # type: ignore[no-untyped-call]
        return self

    @torch.no_grad()
    def project_(self) -> Self:
        """Make the positions feasible by `Region.project`, and clamp the turn, in place.

        Returns:
            The array itself.

        Example:
            >>> array = nt.MovableArray([[0.3, 0]], region=nt.Region.square(1, 0.2, 0.005))
            >>> array.project_().positions.tolist()
            [[0.1, 0.0]]
        """
        if self.region is None:
            raise InputError("this array has no region to project on; pass region= to build it")
        self.positions.copy_(self.region.project(self.positions))
        if self._turn_limits:
            self.turn_rad.clamp_(*turn_limits(self._turn_limits, self.turn_rad))
        return self

    def extra_repr(self) -> str:
        return f"positions={tuple(self.positions.shape)}, model={self.model!r}"


def _array_factor(responses: Tensor, weights: Tensor) -> Tensor:
    check_batches(response=responses.shape[:-2], phase_shifts=weights.shape[:-1])
    warn_if_unpaired(responses.shape[:-2], weights.shape[:-1], "phase shifts")
    return (responses * weights[..., None, :]).mean(-1).abs()
