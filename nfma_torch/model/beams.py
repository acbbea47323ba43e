"""The beams weight the antennas, and so give each user its signal and its interference."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from nfma_core.scenario import Scenario
from nfma_torch.model.channels import fields_of
from nfma_torch.model.objectives import Capacity, ObjectiveModel
from nfma_torch.model.physics import Wavefront, phasor, power_of
from nfma_torch.model.subcarriers import Subcarriers

# Each user's signal power (..., K, F), and its interference if that counts.
Powers = tuple[Tensor, Tensor | None]

# Zero forcing is regularised by at least this power of the rounding, so that users who are alike
# give no singular matrix. In float64 that stands for an SNR of `MOST_SNR_DB`.
_LEAST_REGULARISATION, MOST_SNR_DB = 0.75, 117
# Added to a Gram matrix's diagonal, in roundings, so that it has a Cholesky factor at any rank.
_LOADING = 16
_FAINTEST_SNR = 1e-15  # of a mode; float32 can still square its inverse


class BeamModel(ABC):
    """A beam for each of K users. A weight of size 1 on every antenna is full power."""

    # Whether a layout holds a phase for each beam and antenna, which the solvers choose.
    has_free_phases = False
    # Whether phase shifters set the weights.
    has_phase_shifters = False
    # The delays (K, M) beside them, as lengths. Without any, all subcarriers get the same weights.
    delays_m: Tensor | None = None

    @abstractmethod
    def weights(
        self, points: Tensor, phases: Tensor | None, subcarriers: Subcarriers, response: Tensor
    ) -> Tensor:
        """A whole layout (..., M, 2) with its response -> complex (..., K or 1, F or 1, M).

        `phases` (..., K, M), at the band's centre, replace those that follow from the points.
        Phase shifters do not look at the response.
        """

    def compensated_wavenumbers(self, subcarriers: Subcarriers) -> Tensor | float:
        """At which weights that follow the points undo a cable's length, on each subcarrier."""
        return subcarriers.carrier + subcarriers.offsets.double()

    def site_weights(self, points: Tensor, subcarriers: Subcarriers, response: Tensor) -> Tensor:
        """Weights that depend on their own point alone, so that their fields can be tabulated."""
        return self.weights(points, None, subcarriers, response)

    def powers_of_sum(self, fields: Tensor) -> Powers:
        """From the mean over the antennas of the fields under `site_weights`."""
        return powers_of(fields)


class AnalogBeams(BeamModel):
    """One set of phase shifts for each user, chosen with the positions."""

    has_free_phases = has_phase_shifters = True

    def weights(
        self, points: Tensor, phases: Tensor | None, subcarriers: Subcarriers, response: Tensor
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
        self, points: Tensor, phases: Tensor | None, subcarriers: Subcarriers, response: Tensor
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
    compensated_wavenumbers = BeamModel.compensated_wavenumbers

    def weights(
        self, points: Tensor, phases: Tensor | None, subcarriers: Subcarriers, response: Tensor
    ) -> Tensor:
        phases = self._aimed(points, subcarriers) if phases is None else phases
        ratios = 1 + subcarriers.offsets[:, None] / subcarriers.carrier
        return phasor(phases[..., None, :] * ratios)


class TunedDelayBeams(AnalogBeams):
    """Given delays (K, M), as lengths, each with a phase shifter that sets the centre's phase."""

    delays_m: Tensor

    def __init__(self, delays_m: Tensor) -> None:
        self.delays_m = delays_m

    def weights(
        self, points: Tensor, phases: Tensor | None, subcarriers: Subcarriers, response: Tensor
    ) -> Tensor:
        slopes = subcarriers.offsets[:, None] * self.delays_m.to(subcarriers.offsets)[..., None, :]
        return super().weights(points, phases, subcarriers, response) * phasor(-slopes)


class DigitalBeams(BeamModel):
    """Regularised zero forcing on each subcarrier, with equal power for each user.

    With H the response (K, M) over sqrt(M), the weights are the columns of
    H^H (H H^H + noise I)^-1, each scaled to full power. Where interference does not count, they
    are those of H^H: each user's matched filter.
    """

    def __init__(self, objective: ObjectiveModel) -> None:
        self._objective = objective

    def weights(
        self, points: Tensor, phases: Tensor | None, subcarriers: Subcarriers, response: Tensor
    ) -> Tensor:
        return self._precoder(response)

    def site_weights(self, points: Tensor, subcarriers: Subcarriers, response: Tensor) -> Tensor:
        """The fields then add up to H H^H, on which alone the powers depend."""
        return response.conj()

    def powers_of_sum(self, fields: Tensor) -> Powers:
        if fields.shape[-2] == 1:
            return fields.real[..., 0, :], None
        gram, users = fields.movedim(-1, -3).mT, fields.shape[-2]
        loading = _LOADING * torch.finfo(gram.dtype).eps * _trace(gram) + 1e-30
        # K antennas with this response have the same Gram matrix, and so the same powers.
        factor = torch.linalg.cholesky_ex(gram + loading * _identity(gram))[0]
        response = factor.transpose(-3, -2) * users**0.5
        return powers_of(fields_of(response, self._precoder(response), True) / users)

    def _precoder(self, response: Tensor) -> Tensor:
        weights, antennas = response, response.shape[-1]
        if self._objective.counts_interference and response.shape[-3] > 1:
            rows = response.transpose(-3, -2)  # (..., F, K, M)
            gram = rows @ rows.mH / antennas
            least = torch.finfo(gram.dtype).eps ** _LEAST_REGULARISATION * _trace(gram)
            loaded = gram + least.clamp_min(self._objective.noise) * _identity(gram)
            weights = (torch.linalg.inv_ex(loaded)[0] @ rows).transpose(-3, -2)
        return weights.conj() * power_of(weights).mean(-1, keepdim=True).clamp_min(1e-24).rsqrt()


class EigenBeams(DigitalBeams):
    """A stream on each eigenmode between the array and one user's K antennas, with water-filling.

    The powers follow from the eigenvalues. Unlike the eigenvectors, those have a gradient also
    where two are equal.
    """

    def powers_of_response(self, response: Tensor) -> Powers:
        rows, (users, _, antennas) = response.transpose(-3, -2), response.shape[-3:]
        gram = rows @ rows.mH if users <= antennas else rows.mH @ rows
        return self._filled(gram * (1 / antennas), users)

    def powers_of_sum(self, fields: Tensor) -> Powers:
        return self._filled(fields.movedim(-1, -3), fields.shape[-2])

    def _filled(self, gram: Tensor, power: int) -> Powers:
        """Each stream's signal, for the Gram matrices (..., F, N, N) and this whole power."""
        is_finite = gram.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        gains = torch.linalg.eigvalsh(gram.where(is_finite, 0)).flip(-1)
        gains = gains.where(is_finite[..., 0], torch.nan)
        floors = 1 / (gains / self._objective.noise).clamp_min(_FAINTEST_SNR)
        floors = floors - floors[..., :1]  # or a faint channel's power would be lost in rounding
        counts = torch.arange(1, floors.shape[-1] + 1, device=floors.device)
        level = ((power + floors.cumsum(-1)) / counts).amin(-1, keepdim=True)
        return (gains.clamp_min(0) * (level - floors).clamp_min(0)).mT, None


def beams_of(scenario: Scenario, aim: Wavefront, objective: ObjectiveModel) -> BeamModel:
    if isinstance(objective, Capacity):
        return EigenBeams(objective)
    kinds = {
        "analog": AnalogBeams(),
        "matched": MatchedBeams(aim),
        "delay": DelayBeams(aim),
        "digital": DigitalBeams(objective),
    }
    return kinds[scenario.beam_kind]


def powers_of(fields: Tensor) -> Powers:
    """For each beam's field at each user that it reaches, (..., K, K or 1, F)."""
    powers = power_of(fields)
    if powers.shape[-2] == 1:
        return powers[..., 0, :], None
    own = _identity(powers[..., 0])[..., None]
    return (powers * own).sum(-3), (powers * (1 - own)).sum(-3)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.real.dtype, device=like.device)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
