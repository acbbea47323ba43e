"""The line-of-sight channel, analog weights and gain: the paper's eqs. (1) to (3).

The array lies in the y-z plane. Positions [y, z] and users [x, y, z] are in metres, frequencies in
hertz and cable delays in seconds. Batch dimensions (...) of positions and users broadcast.
Results take the dtype and device of the positions, but are never coarser than float32.
"""

import math
from typing import get_args

import torch
from torch import Tensor

from nfma_core.errors import InputError, check_known
from nfma_core.scenario import LIGHT_SPEED, DistanceModel
from nfma_torch.model.units import check_delays, check_hertz
from nfma_torch.tensors import TensorLike, as_positions, as_real, as_users, check_batches
from nfma_torch.warning import warn

RADIANS_PER_METRE_HZ = 2 * math.pi / LIGHT_SPEED


def user_position(
    azimuth_deg: TensorLike, elevation_deg: TensorLike, distance_m: TensorLike
) -> Tensor:
    """Turn a direction and a distance r into Cartesian coordinates.

    The array lies in the y-z plane, and faces +x::

        [x, y, z] = r [cos(azimuth) sin(elevation), sin(azimuth) sin(elevation), cos(elevation)]

    Args:
        azimuth_deg: From +x towards +y, in degrees, shape (...).
        elevation_deg: From +z, in degrees, shape (...); 90 is level.
        distance_m: From the array's origin, in metres, shape (...). The three shapes broadcast.

    Returns:
        Metres, shape (..., 3).

    Example:
        >>> nt.user_position(30, 90, 2).round(decimals=3).tolist()
        [1.732, 1.0, 0.0]
    """
    given = (azimuth_deg, elevation_deg, distance_m)
    like = next((as_real(v, "user") for v in given if isinstance(v, Tensor)), None)
    parts = [as_real(value, "user", like) for value in given]
    batch = check_batches(azimuth=parts[0].shape, elevation=parts[1].shape, distance=parts[2].shape)
    azimuth, elevation, distance = (part.expand(batch) for part in parts)
    azimuth, elevation = azimuth.deg2rad(), elevation.deg2rad()
    direction = [azimuth.cos() * elevation.sin(), azimuth.sin() * elevation.sin(), elevation.cos()]
    return distance[..., None] * torch.stack(direction, -1)


def check_model(model: str) -> None:
    check_known("distance model", model, get_args(DistanceModel))


class Wavefront:
    """A user's path difference as a function of a point t in the array plane.

    Every model is a rising function of the convex quadratic level c(t) = t.Qt - 2 q.t, where q
    is the y-z part of the unit vector to the user at distance r:

        exact       Q = I / r            path = c / (1 + sqrt(1 + c / r))
        fresnel     Q = (I - q q') / r   path = c / 2, which is eq. (2) less r
        far-field   Q = 0                path = c / 2

    No two large distances are subtracted, so float32 and distant users stay accurate.
    `users` is (..., 3); points are (..., N, 2).
    """

    def __init__(self, users: Tensor, model: DistanceModel) -> None:
        check_model(model)
        self.users, self.model = users, model
        self.distance: Tensor = users.norm(dim=-1, keepdim=True)  # (..., 1)
        self.direction: Tensor = (users[..., 1:] / self.distance)[..., None, :]  # q, (..., 1, 2)

    def bend(self, points: Tensor) -> Tensor:
        """Q t, shape (..., N, 2)."""
        if self.model == "fresnel":
            points = points - self.direction * (points * self.direction).sum(-1, keepdim=True)
        return points * (self.model != "far-field") / self.distance[..., None]

    def level(self, points: Tensor) -> Tensor:
        """c(t), shape (..., N)."""
        # Sums over an axis of two are slow, and this is the innermost loop of every solver.
        y, z = points.unbind(-1)
        along = y * self.direction[..., 0] + z * self.direction[..., 1]
        if self.model == "far-field":
            return -2 * along
        square = y * y + z * z
        if self.model == "fresnel":
            square = square - along * along
        return square / self.distance - 2 * along

    def path_lengths(self, points: Tensor) -> Tensor:
        """The distance to the user less the origin's, shape (..., N)."""
        level = self.level(points)
        if self.model != "exact":
            return level / 2
        return level / (1 + (1 + level / self.distance).clamp_min(1e-30).sqrt())

    def level_of(self, lengths: Tensor) -> Tensor:
        """The inverse of the map from level to path."""
        return lengths * (2 + lengths / self.distance) if self.model == "exact" else 2 * lengths

    def slopes(self, points: Tensor) -> Tensor:
        """The gradient of the path at each point, shape (..., N, 2)."""
        half_gradient = self.bend(points) - self.direction
        if self.model != "exact":
            return half_gradient
        relative_distance = 1 + self.path_lengths(points) / self.distance
        return half_gradient / relative_distance.clamp_min(1e-15)[..., None]


def path_differences(
    positions: TensorLike,
    user: TensorLike,
    *,
    model: DistanceModel = "exact",
    cable_delays_s: TensorLike | None = None,
) -> Tensor:
    """How much longer each antenna's path to the user is than the origin's.

    With u the user, `r = |u|`, t_m = [0, y_m, z_m] and tau_m the cable's delay::

        exact      p_m = |u - t_m| - r + c tau_m
        fresnel    p_m = -u.t_m / r + (|t_m|^2 - (u.t_m / r)^2) / (2 r) + c tau_m
        far-field  p_m = -u.t_m / r + c tau_m

    The Fresnel distance is the paper's eq. (2). The batch axes (...) broadcast.

    Args:
        positions: `[y, z]` in metres, shape (..., M, 2).
        user: `[x, y, z]` in metres, shape (..., 3).
        model: `"exact"`, `"fresnel"` or `"far-field"`.
        cable_delays_s: Each antenna's own delay in seconds, shape (M,).

    Returns:
        Metres, shape (..., M).

    Example:
        >>> nt.path_differences([[0, 0], [3, 0]], [4, 0, 0]).tolist()
        [0.0, 1.0]
    """
    positions = as_positions(positions)
    user = as_users(user, positions)
    check_batches(positions=positions.shape[:-2], user=user.shape[:-1])
    lengths = Wavefront(user, model).path_lengths(positions)
    return lengths if cable_delays_s is None else lengths + cable_lengths(cable_delays_s, positions)


def cable_lengths(cable_delays_s: TensorLike, positions: Tensor) -> Tensor:
    """c x delay, checked against the positions (..., M, 2): (..., M)."""
    delays = as_real(cable_delays_s, "cable_delays_s", positions)
    if delays.shape[-1:] != positions.shape[-2:-1]:
        raise InputError(
            f"cable_delays_s has shape {tuple(delays.shape)} for {positions.shape[-2]} antennas; "
            "give one delay for each"
        )
    check_delays(cable_delays_s)
    return LIGHT_SPEED * delays


def channel(
    positions: TensorLike,
    user: TensorLike,
    frequencies_hz: TensorLike,
    *,
    model: DistanceModel = "exact",
    cable_delays_s: TensorLike | None = None,
) -> Tensor:
    """The line-of-sight channel: eq. (1), without the phase that all antennas share.

    With p the `path_differences`, a longer path lags::

        b_m(f) = exp(-j 2 pi f p_m / c)

    Args:
        positions: `[y, z]` in metres, shape (..., M, 2).
        user: `[x, y, z]` in metres, shape (..., 3).
        frequencies_hz: In hertz, shape (F,).
        model: As in `path_differences`.
        cable_delays_s: Each antenna's own delay in seconds, shape (M,).

    Returns:
        Complex, of magnitude 1, shape (..., F, M).

    Example:
        >>> nt.channel([[0, 0], [0.1, 0]], [4, 1, 0], [59e9, 60e9, 61e9]).shape
        torch.Size([3, 2])
    """
    lengths = path_differences(positions, user, model=model, cable_delays_s=cable_delays_s)
    wavenumbers = RADIANS_PER_METRE_HZ * as_frequencies(frequencies_hz, lengths)
    check_hertz(frequencies_hz, "frequencies_hz")
    return phasor(-wavenumbers[:, None] * lengths[..., None, :])


def analog_weights(
    positions: TensorLike,
    user: TensorLike,
    centre_hz: float | Tensor,
    *,
    model: DistanceModel = "exact",
    cable_delays_s: TensorLike | None = None,
) -> Tensor:
    """The weights of a beam that is aimed at the user: the `channel` at the band's centre.

    The phase shifters apply their conjugate::

        w_m = exp(-j 2 pi centre_hz p_m / c)

    Args:
        positions: `[y, z]` in metres, shape (..., M, 2).
        user: `[x, y, z]` in metres, shape (..., 3).
        centre_hz: The frequency that the weights are set for, in hertz.
        model: As in `path_differences`.
        cable_delays_s: Each antenna's own delay in seconds, shape (M,).

    Returns:
        Complex, of magnitude 1, shape (..., M).

    Example:
        >>> positions, user = [[0, 0], [0.1, 0]], [4, 1, 0]
        >>> weights = nt.analog_weights(positions, user, 60e9)
        >>> (nt.channel(positions, user, [60e9]) @ weights.conj()).abs().round(decimals=6).tolist()
        [2.0]
    """
    lengths = path_differences(positions, user, model=model, cable_delays_s=cable_delays_s)
    check_hertz(centre_hz, "centre_hz")
    return phasor(-RADIANS_PER_METRE_HZ * _widened(centre_hz) * lengths)


def gain(
    positions: TensorLike,
    user: TensorLike,
    frequencies_hz: TensorLike,
    *,
    centre_hz: float | Tensor | None = None,
    model: DistanceModel = "exact",
    cable_delays_s: TensorLike | None = None,
) -> Tensor:
    """The beam's gain over frequency: eq. (3), as a fraction of full gain.

    With b the `channel`, w the `analog_weights` and p the `path_differences`::

        g(f) = |w^H b(f)| / M = |sum over m of exp(-j 2 pi (f - centre_hz) p_m / c)| / M

    Args:
        positions: `[y, z]` in metres, shape (..., M, 2).
        user: `[x, y, z]` in metres, shape (..., 3).
        frequencies_hz: In hertz, shape (F,).
        centre_hz: The frequency that the weights are set for, in hertz. By default it is midway
            between the extreme frequencies, so give it whenever those are only a part of the band.
        model: As in `path_differences`.
        cable_delays_s: Each antenna's own delay in seconds, shape (M,).

    Returns:
        From 0 to 1, shape (..., F).

    Example:
        >>> gains = nt.gain([[0, 0], [0.2, 0]], [4, 2, 0], [59e9, 60e9, 61e9])
        >>> gains.round(decimals=2).tolist()
        [0.62, 1.0, 0.62]
    """
    lengths = path_differences(positions, user, model=model, cable_delays_s=cable_delays_s)
    frequencies = as_frequencies(frequencies_hz, lengths)
    if centre_hz is None:
        check_hertz(frequencies_hz, "frequencies_hz")
        if frequencies.shape[0] == 1:
            warn(
                "with one frequency and no centre_hz the weights are set for that frequency, so "
                "the gain is 1 for any layout; give the band's centre as centre_hz"
            )
        centre_hz = (frequencies.min() + frequencies.max()).detach() / 2
    elif not isinstance(centre_hz, (int, float)) or centre_hz:  # 0 marks offsets from the carrier
        check_hertz(frequencies_hz, "frequencies_hz")
        check_hertz(centre_hz, "centre_hz")
    return gain_of_lengths(lengths, RADIANS_PER_METRE_HZ * (frequencies - _widened(centre_hz)))


def gain_of_lengths(lengths: Tensor, offsets: Tensor) -> Tensor:
    """|mean_m exp(j F p_m)|: path lengths (..., M), offsets F in rad/m (F,) -> (..., F)."""
    phases = offsets[:, None] * lengths[..., None, :]
    return torch.complex(phases.cos().sum(-1), phases.sin().sum(-1)).abs() / lengths.shape[-1]


def phasor(phases: Tensor) -> Tensor:
    """exp(j phases); several times faster than torch.polar on the CPU."""
    return torch.complex(phases.cos(), phases.sin())


def power_of(fields: Tensor) -> Tensor:
    """|fields|^2, without the root that `abs` takes."""
    return (fields * fields.conj()).real


def as_frequencies(frequencies_hz: TensorLike, like: Tensor) -> Tensor:
    frequencies: Tensor = torch.atleast_1d(as_real(frequencies_hz, "frequencies_hz", like))
    if frequencies.ndim != 1 or frequencies.shape[0] == 0:
        raise InputError(f"frequencies_hz must have shape (F,); got {tuple(frequencies.shape)}")
    return frequencies


def _widened(centre_hz: float | Tensor) -> float | Tensor:
    return as_real(centre_hz, "centre_hz") if isinstance(centre_hz, Tensor) else centre_hz
