"""The second step of the model: beams weight the antennas, and give each user its powers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from nfma_core.scenario import Scenario
from nfma_torch.model.objectives import ObjectiveModel
from nfma_torch.model.physics import Wavefront, phasor
from nfma_torch.model.subcarriers import Subcarriers

# In square roots of the rounding. With less noise, G alone cannot tell users apart who are alike.
_LEAST_NOISE = 3.0


class BeamModel(ABC):
    """A beam for each of K users. Its fields are a sum over the antennas, of response x weight."""

    # Whether a layout holds a phase for each beam and antenna, which the solvers choose.
    has_free_phases = False
    # Whether phase shifters set the weights, which are then the same on every subcarrier.
    has_phase_shifters = False
    # Below this noise, as a share of the channel's power, `powers` needs float64.
    faint_noise = 1e-4

    @abstractmethod
    def weights(
        self,
        points: Tensor,
        phases: Tensor | None,
        subcarriers: Subcarriers,
        response: Tensor | None,
    ) -> Tensor:
        """Points (..., N, 2) -> complex (..., K or 1, F or 1, N).

        `phases` (..., K, N), at the band's centre, replace those that follow from the points.
        Only beams without phase shifters get the `response` (..., K, F, N).
        """

    # Beams that set each antenna's weight by all the others' responses give them here, exactly:
    # response (..., K, F, M) -> weights of the same shape, of unit norm.
    joint_weights: Callable[[Tensor], Tensor] | None = None

    def compensated_wavenumbers(self, subcarriers: Subcarriers) -> Tensor | float:
        """The wavenumber at which beams that follow the points undo a cable, on each subcarrier."""
        return subcarriers.carrier + subcarriers.offsets.double()

    def powers(self, fields: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each user's power from its own beam, and from the others if it hears them.

        Fields (..., K, K or 1, F) -> (..., K, F) twice.
        """
        return own_and_leaked(fields.real.square() + fields.imag.square())


class AnalogBeams(BeamModel):
    """One set of phase shifts for each user, chosen with the positions."""

    has_free_phases = has_phase_shifters = True

    def weights(
        self,
        points: Tensor,
        phases: Tensor | None,
        subcarriers: Subcarriers,
        response: Tensor | None,
    ) -> Tensor:
        phases = points.new_zeros(points.shape[:-1])[..., None, :] if phases is None else phases
        return phasor(phases)[..., None, :]

    def compensated_wavenumbers(self, subcarriers: Subcarriers) -> float:
        return 0.0


class MatchedBeams(BeamModel):
    """The paper's phase shifts: aimed at each user's own position, at the band's centre."""

    has_phase_shifters = True

    def __init__(self, aim: Wavefront) -> None:
        self._aim = aim

    def weights(
        self,
        points: Tensor,
        phases: Tensor | None,
        subcarriers: Subcarriers,
        response: Tensor | None,
    ) -> Tensor:
        return phasor(self._aimed(points, subcarriers) if phases is None else phases)[..., None, :]

    def compensated_wavenumbers(self, subcarriers: Subcarriers) -> Tensor | float:
        return subcarriers.carrier

    def _aimed(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        aim = Wavefront(self._aim.users.to(points), self._aim.model)
        return subcarriers.carrier * aim.path_lengths(points[..., None, :, :])


class DelayBeams(MatchedBeams):
    """True time delay: aimed at each user's own position, on every subcarrier."""

    has_phase_shifters = False

    def weights(
        self,
        points: Tensor,
        phases: Tensor | None,
        subcarriers: Subcarriers,
        response: Tensor | None,
    ) -> Tensor:
        phases = self._aimed(points, subcarriers) if phases is None else phases
        return phasor(
            phases[..., None, :] * (1 + subcarriers.offsets[:, None] / subcarriers.carrier)
        )

    def compensated_wavenumbers(self, subcarriers: Subcarriers) -> Tensor | float:
        return BeamModel.compensated_wavenumbers(self, subcarriers)


class DigitalBeams(BeamModel):
    """Regularised zero forcing on each subcarrier, with equal power for each user.

    Weighting with the response's conjugate makes the fields its Gram matrix G, and that decides
    the rest, well enough for the search. Where users do not hear each other, each gets its
    matched filter.
    """

    faint_noise = 2e-3

    def __init__(self, noise: float) -> None:
        self._noise = noise
        self.joint_weights = self._zero_forcing

    def _zero_forcing(self, response: Tensor) -> Tensor:
        heard = response.transpose(-3, -2) / response.shape[-1] ** 0.5  # (..., F, K, M)
        eye = torch.eye(heard.shape[-2], dtype=heard.dtype, device=heard.device)
        weights: Tensor = torch.linalg.solve_ex(heard @ heard.mH + self._noise * eye, heard)[
            0
        ].conj()
        sizes = (weights.real.square() + weights.imag.square()).sum(-1, keepdim=True)
        return (weights / sizes.clamp_min(1e-36).sqrt()).transpose(-3, -2)

    def weights(
        self,
        points: Tensor,
        phases: Tensor | None,
        subcarriers: Subcarriers,
        response: Tensor | None,
    ) -> Tensor:
        assert response is not None
        return response.conj()

    def powers(self, fields: Tensor) -> tuple[Tensor, Tensor | None]:
        if fields.shape[-2] == 1:
            return fields.real[..., 0, :], None
        gram = fields.movedim(-1, -3)
        eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        rounding = torch.finfo(gram.dtype).eps ** 0.5 * gram.real.amax((-2, -1), keepdim=True)
        noise = (_LEAST_NOISE * rounding.detach()).clamp_min(self._noise)
        inverse: Tensor = torch.linalg.inv_ex(gram + noise * eye)[0]
        heard = inverse @ gram  # (..., F, beam, user), before each beam is scaled to unit power
        sent = (heard * inverse.mT).real.sum(-1, keepdim=True)
        powers = (heard.real.square() + heard.imag.square()) / sent.clamp_min(1e-30)
        return own_and_leaked(powers.movedim(-3, -1))


def beams_of(scenario: Scenario, aim: Wavefront, objective: ObjectiveModel) -> BeamModel:
    kinds = {
        "analog": AnalogBeams(),
        "matched": MatchedBeams(aim),
        "delay": DelayBeams(aim),
        "digital": DigitalBeams(objective.noise),
    }
    return kinds[scenario.beam_kind]


def own_and_leaked(powers: Tensor) -> tuple[Tensor, Tensor | None]:
    if powers.shape[-2] == 1:
        return powers[..., 0, :], None
    own = powers.diagonal(dim1=-3, dim2=-2).mT
    return own, (powers.sum(-3) - own).clamp_min(0)
