"""An antenna's field against direction."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nfma_core.elements import Element
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_torch.model.dipoles import dipole_field
from nfma_torch.model.physics import RADIANS_PER_METRE_HZ
from nfma_torch.tensors import extremes

# Unit vectors (..., 3) in the array's own axes -> the factor on the field (...), real or complex.
ElementFunction = Callable[[Tensor], Tensor]

_TINY = 1e-20  # keeps the gradient finite at the poles and at grazing incidence


@dataclass(frozen=True)
class Pattern:
    field: ElementFunction
    peak: float | None  # the largest factor, if that is known


def pattern_in(scenario: Scenario, element: ElementFunction | None) -> Pattern | None:
    """The caller's, or else the scenario's."""
    if not (dipoles := scenario.array.dipoles):
        return pattern_of(element or scenario.array.element)
    if element:
        raise InputError("dipoles have their own pattern; remove array.dipoles, or element")
    wavenumber = RADIANS_PER_METRE_HZ * scenario.band.centre_hz
    return Pattern(partial(dipole_field, dipoles, wavenumber), None)


def pattern_of(element: Element | ElementFunction | None) -> Pattern | None:
    if element is None:
        return None
    if not isinstance(element, Element):
        if not callable(element):
            raise InputError(f"element must be an Element or a function, not {element!r:.40}")
        return Pattern(partial(_checked, element, _dtype_for(element)), None)
    if (exponent := element.cosine_exponent) is not None:
        return Pattern(lambda to: (to[..., 0] > 0) * to[..., 0].clamp_min(_TINY) ** exponent, 1.0)
    azimuths, elevations, gains_db = (
        torch.tensor(part, dtype=torch.float64)
        for part in (element.azimuth_deg, element.elevation_deg, element.gain_db)
    )
    axes, levels = (azimuths.deg2rad(), elevations.deg2rad()), 10 ** (gains_db / 20)
    return Pattern(lambda directions: _interpolated(axes, levels, directions), float(levels.max()))


def _dtype_for(element: ElementFunction) -> torch.dtype | None:
    """The one precision that it takes, as a network does; None if it takes either."""
    taken = []
    for dtype in (torch.float32, torch.float64):
        with suppress(RuntimeError):
            element(torch.eye(3, dtype=dtype)[:2])
            taken.append(dtype)
    return taken[0] if len(taken) == 1 else None


def _checked(element: ElementFunction, dtype: torch.dtype | None, directions: Tensor) -> Tensor:
    values = element(directions.to(dtype or directions.dtype))
    if not isinstance(values, Tensor) or values.shape != directions.shape[:-1]:
        raise InputError(
            "element must turn unit vectors (..., 3) into a tensor (...) of factors on the field"
        )
    if (ends := extremes(values.abs())) and not ends[1] < math.inf:
        raise InputError("element gave NaN or infinity; paths may also come from behind the array")
    return values.to(directions.dtype.to_complex() if values.is_complex() else directions.dtype)


def _interpolated(axes: tuple[Tensor, Tensor], levels: Tensor, directions: Tensor) -> Tensor:
    x, y, z = directions.unbind(-1)
    angles = torch.atan2(y, x + _TINY), torch.atan2((x * x + y * y + _TINY).sqrt(), z)
    (row, down, in_rows), (column, along, in_columns) = map(_cell, axes, angles)
    levels = levels.to(directions)
    near, far = (levels[r, column].lerp(levels[r, column + 1], along) for r in (row, row + 1))
    return near.lerp(far, down) * (in_rows & in_columns)


def _cell(axis: Tensor, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each angle's interval, how far along that it lies, and whether it is on the axis at all."""
    axis = axis.to(angles)
    index = torch.bucketize(angles.detach().contiguous(), axis[1:-1])
    fraction = (angles - axis[index]) / (axis[index + 1] - axis[index])
    return index, fraction, (angles >= axis[0]) & (angles <= axis[-1])
