"""A multipath response as a function of tensors, for use in a caller's own graph."""

import torch
from torch import Tensor

from nfma_core.elements import Element
from nfma_core.errors import InputError
from nfma_core.scenario import DistanceModel
from nfma_torch.geometry.turns import rotation
from nfma_torch.model.multipath import PathChannel
from nfma_torch.model.paths import Paths, as_columns
from nfma_torch.model.patterns import ElementFunction, pattern_of
from nfma_torch.model.physics import (
    RADIANS_PER_METRE_HZ,
    as_frequencies,
    cable_lengths,
    check_model,
    phasor,
)
from nfma_torch.model.problem import MAX_PHASES
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.model.units import check_hertz, warn_if_unpaired
from nfma_torch.tensors import TensorLike, as_positions, as_turns, check_batches, extremes


def response(
    positions: TensorLike,
    paths: Paths,
    frequencies_hz: TensorLike,
    *,
    centre_hz: float | None = None,
    model: DistanceModel = "exact",
    cable_delays_s: TensorLike | None = None,
    turn_deg: TensorLike | None = None,
    element: Element | ElementFunction | None = None,
) -> Tensor:
    """Each antenna's response to a sum of spherical or plane waves.

    With r_l and d_lm the distances of path l's source from the origin and from antenna m::

        a_l    = 10^(gain_db_l / 20) exp(j phase_l - j 2 pi (f - centre_hz) delay_l)
        h_m(f) = sum over l of a_l (r_l / d_lm) exp(-j 2 pi f (d_lm - r_l) / c)

    A pattern multiplies each term, and a cable multiplies the sum by exp(-j 2 pi f tau_m). The
    batch axes (...) broadcast.

    Args:
        positions: `[y, z]` in metres, shape (..., M, 2).
        paths: Shape (..., L).
        frequencies_hz: In hertz, shape (F,).
        centre_hz: Where the paths' phases hold, in hertz. By default it is midway between the
            extreme frequencies, so give it whenever those are only a part of the band.
        model: How d - r is computed, as in `path_differences`. `"far-field"` also drops r / d.
        cable_delays_s: Each antenna's own delay tau in seconds, shape (M,).
        turn_deg: The array's pan, tilt and roll in degrees, shape (..., 3).
        element: The antennas' pattern: an `Element`, or a function from unit vectors (..., 3) in
            the array's own axes to the factors on the field (...).

    Returns:
        Complex, shape (..., F, M).

    Example:
        >>> paths = nt.Paths([0, 40], 90, math.inf, delay_s=[0, 5e-9], gain_db=[0, -6])
        >>> nt.response([[0, 0], [0.1, 0]], paths, [27.9e9, 28e9, 28.1e9]).shape
        torch.Size([3, 2])
    """
    positions = as_positions(positions)
    check_model(model)
    columns = as_columns(paths, positions)
    batches = {"positions": positions.shape[:-2], "paths": columns[0].shape[:-1]}
    check_batches(**batches)
    warn_if_unpaired(batches["positions"], batches["paths"], "paths")
    subcarriers = _subcarriers(frequencies_hz, centre_hz, positions)
    if columns[0].shape[-1] * positions.shape[-2] * len(subcarriers.offsets) > MAX_PHASES:
        raise InputError(
            f"paths x antennas x frequencies is past the limit of {MAX_PHASES:.0e}; use fewer"
        )
    channel = PathChannel.of_columns(
        [part[..., None, :] for part in columns], model, pattern_of(element)
    )
    if turn_deg is not None:
        turn = as_turns(turn_deg, positions).deg2rad()
        check_batches(**batches, turn_deg=turn.shape[:-1])
        channel = channel.turned(rotation(turn))
    values = channel.response(positions, subcarriers)[..., 0, :, :]
    if cable_delays_s is None:
        return values
    cables = cable_lengths(cable_delays_s, positions)[..., None, :]
    return values * phasor(-(subcarriers.carrier + subcarriers.offsets)[:, None] * cables)


def _subcarriers(frequencies_hz: TensorLike, centre_hz: float | None, like: Tensor) -> Subcarriers:
    # The centre is taken off first: float32 holds 60 GHz only to 4 kHz, and delays may be long.
    wide = torch.float64 if like.is_cpu or like.is_cuda else like.dtype
    frequencies = as_frequencies(frequencies_hz, like.new_empty(0, dtype=wide))
    check_hertz(frequencies_hz, "frequencies_hz")
    if centre_hz is None:
        readable = frequencies_hz.cpu() if isinstance(frequencies_hz, Tensor) else frequencies_hz
        if (ends := extremes(readable)) is None:
            raise InputError("under a trace or vmap the frequencies cannot be read; give centre_hz")
        centre_hz = sum(ends) / 2
    check_hertz(centre_hz, "centre_hz")
    offsets, step = RADIANS_PER_METRE_HZ * (frequencies - centre_hz), None
    if len(offsets) > 2 and not offsets.requires_grad and (steps := extremes(offsets.diff())):
        is_even = steps[1] - steps[0] <= 1e-9 * abs(steps[1])
        step = float(offsets[-1] - offsets[0]) / (len(offsets) - 1) if is_even else None
    return Subcarriers(float(centre_hz), offsets.to(like.dtype), step)
