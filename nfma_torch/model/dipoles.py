"""Thin parallel dipoles with sinusoidal currents: their pattern and their impedances.

For two of half-length l, whose axes are rho apart and whose centres are dz apart along them, the
induced EMF is a sum over n from -2 to 2::

    Z = -eta / (8 pi sin^2 kl) sum of w_n exp(-j k R_n) [A(k (R_n + z_n)) + A(k (R_n - z_n))]

Here z_n = dz + n l, R_n^2 = rho^2 + z_n^2, A(x) = exp(jx) E1(jx), and w is [1, -2 cos kl, 1]
convolved with itself.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from nfma_core.coupling import Dipoles
from nfma_core.rooms.paths import Floats
from nfma_torch.model.physics import phasor

FREE_SPACE_OHM, SOURCE_OHM = 376.730313, 50.0
# A cubic spline in ln x with this step errs by 1e-8. Past its ends, nothing changes a sum.
_LOWEST_LOG, _HIGHEST_LOG, _LOG_STEP = -45, 25, 1 / 16
_TINY = 1e-20


def dipole_field(dipoles: Dipoles, wavenumber: float, directions: Tensor) -> Tensor:
    """For unit vectors (..., 3). In free space it is 1 at broadside."""
    x, y, z = directions.unbind(-1)
    arm, across, along = wavenumber * dipoles.length_m / 2, x * x + y * y + _TINY, 1 + z.abs()
    # cos(arm z) - cos(arm) as a product, which keeps its digits near the axis.
    field = (arm * along / 2).sin() * (arm * across / (2 * along)).sin() * across.rsqrt()
    field = field / math.sin(arm / 2) ** 2
    if not dipoles.ground_m:
        return field
    return field * (1 - phasor(-2 * wavenumber * dipoles.ground_m * x.clamp_min(0)))


def reactions(length_m: float, across: Tensor, along: Tensor, wavenumbers: Tensor) -> Tensor:
    """Impedances in ohms at the currents' maxima: offsets (..., P) and (F,) -> (..., F, P).

    `across` is the square of the distance between the two axes, and must not be 0.
    """
    half, k = length_m / 2, wavenumbers[:, None, None]
    cosine, ones = (k * half).cos(), torch.ones_like(k)
    weights = torch.cat([ones, -4 * cosine, 2 + 4 * cosine**2, -4 * cosine, ones], -2)
    shifts = half * torch.arange(-2, 3, dtype=along.dtype, device=along.device)[:, None]
    along = (along[..., None, None, :] + shifts).abs()
    across = across[..., None, None, :]
    distances = (across + along * along).sqrt()
    longer = (distances + along).log()
    both = _scaled_e1(k.log() + longer) + _scaled_e1(k.log() + across.log() - longer)
    total = (weights * phasor(-k * distances) * both).sum(-2)
    return total * (-FREE_SPACE_OHM / (8 * math.pi))


def _scaled_e1(logs: Tensor) -> Tensor:
    """exp(jx) E1(jx), from ln x. Torch has no exponential integral."""
    steps = (logs.clamp(_LOWEST_LOG, _HIGHEST_LOG - _LOG_STEP) - _LOWEST_LOG) / _LOG_STEP
    index = steps.detach().nan_to_num().long()
    table = torch.as_tensor(_spline(), dtype=logs.dtype, device=logs.device)
    terms = table.index_select(-1, index.flatten()).unflatten(-1, index.shape)
    rest = (steps - index) * _LOG_STEP
    real, imaginary = ((terms[0] * rest + terms[1]) * rest + terms[2]) * rest + terms[3]
    return torch.complex(real, imaginary)


@cache
def _spline() -> Floats:
    """The coefficients (4, 2, N) of its real and imaginary part, the highest power first."""
    from scipy.interpolate import CubicSpline
    from scipy.special import exp1

    logs = np.arange(_LOWEST_LOG, _HIGHEST_LOG + _LOG_STEP, _LOG_STEP)
    values = np.exp(1j * np.exp(logs)) * exp1(1j * np.exp(logs))
    spline = CubicSpline(logs, np.stack([values.real, values.imag], -1))
    return np.ascontiguousarray(spline.c.transpose(0, 2, 1))
