"""Convert arguments to tensors once, on entry, and name any mismatch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from nfma_core.chunks import per_chunk, per_memory
from nfma_core.errors import InputError

TensorLike = Tensor | NDArray[Any] | Sequence[Any] | float


def as_real(value: TensorLike, name: str, like: Tensor | None = None) -> Tensor:
    """A real tensor in the dtype of `like`.

    Without one, half precision becomes float32, and anything but a float tensor float64.
    """
    if not isinstance(value, Tensor):
        try:
            plain = np.array(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a rectangular array of real numbers") from None
        if like is None:
            return torch.from_numpy(plain)
        return torch.as_tensor(plain, dtype=like.dtype, device=like.device)
    if value.is_complex():
        raise InputError(f"{name} must be real, not {value.dtype}")
    if like is None:
        if is_half(value):
            return value.float()
        return value if value.is_floating_point() else value.double()
    if value.device != like.device and value.ndim:
        raise InputError(
            f"{name} is on {value.device} but the positions are on {like.device}; "
            "move one with .to()"
        )
    return value.to(like)


def is_half(value: object) -> bool:
    """Whether this is a tensor of two or three digits, too few for a phase or a spacing."""
    return isinstance(value, Tensor) and value.is_floating_point() and value.dtype.itemsize < 4


def extremes(value: TensorLike) -> tuple[float, float] | None:
    """The lowest and highest number, or None where looking would break a trace or stall a GPU."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
        return None
    if not isinstance(value, Tensor):
        plain = np.asarray(value, dtype=np.float64)
        return float(plain.min()), float(plain.max())
    try:
        return (float(value.detach().min()), float(value.detach().max())) if value.is_cpu else None
    except RuntimeError:  # under vmap, or empty
        return None


def as_positions(value: TensorLike, antennas: int | None = None, name: str = "positions") -> Tensor:
    """Layouts of shape (..., M, 2)."""
    positions = as_real(value, name)
    if positions.ndim < 2 or positions.shape[-1] != 2 or not positions.shape[-2]:
        raise InputError(
            f"{name} must have shape (..., antennas, 2), as [y, z]; got {tuple(positions.shape)}"
        )
    if antennas is not None and positions.shape[-2] != antennas:
        raise InputError(
            f"{name} has {positions.shape[-2]} antennas but the array has {antennas}; "
            "give one position for each"
        )
    return positions


def as_users(value: TensorLike, like: Tensor | None = None) -> Tensor:
    """Cartesian user positions of shape (..., 3)."""
    users = as_real(value, "user", like)
    if users.shape[-1:] != (3,):
        raise InputError(
            f"user must have shape (..., 3), as x, y, z in metres; got {tuple(users.shape)}; "
            "user_position() converts from angles"
        )
    return users


def as_turns(value: TensorLike, like: Tensor) -> Tensor:
    """Pan, tilt and roll, of shape (..., 3)."""
    turns = as_real(value, "turn_deg", like)
    if turns.shape[-1:] != (3,):
        raise InputError(
            f"turn_deg must have shape (..., 3), as pan, tilt and roll; got {tuple(turns.shape)}"
        )
    return turns


def as_user_positions(value: TensorLike, like: Tensor, users: int, each: int) -> Tensor:
    """(..., K, N, 2) -> (..., K x N, 2). One layout may come in that shape already."""
    positions = as_real(value, "user_positions_m", like)
    if positions.shape == (users * each, 2):
        return positions
    if positions.shape[-3:] != (users, each, 2):
        raise InputError(
            f"user_positions_m must have shape (..., {users}, {each}, 2): users, their antennas, "
            f"and [y, z]; got {tuple(positions.shape)}"
        )
    return positions.flatten(-3, -2)


def as_phases(value: TensorLike, positions: Tensor, beams: int) -> Tensor:
    """Phase shifts of shape (..., K, M) for these positions; one beam needs no axis of its own."""
    phases, antennas = as_real(value, "phase_shifts_deg", positions), positions.shape[-2]
    if beams == 1 and phases.ndim < positions.ndim and phases.shape[-2:-1] != (1,):
        phases = phases[..., None, :] if phases.ndim else phases
    if phases.shape[-2:] != (beams, antennas):
        raise InputError(
            f"phase_shifts_deg has shape {tuple(phases.shape)}; give a row for each of the "
            f"{beams} users, with an entry for each of the {antennas} antennas"
        )
    check_batches(positions=positions.shape[:-2], phase_shifts_deg=phases.shape[:-2])
    return phases


def check_batches(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The common batch shape of the named arguments."""
    # NumPy would fix the size of a traced batch. torch's version loads SymPy, which is slow.
    broadcast = torch.broadcast_shapes if torch.compiler.is_compiling() else np.broadcast_shapes
    try:
        return tuple(broadcast(*map(tuple, shapes.values())))
    except (ValueError, RuntimeError):
        sides = " and ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise InputError(
            f"the batch shapes of {sides} do not broadcast; add axes of size 1 with [:, None]"
        ) from None


def in_chunks(
    function: Callable[..., Tensor],
    *tensors: Tensor,
    size: int,
    count: Callable[[int], int] = per_chunk,
    dim: int = 0,
) -> Tensor:
    """`function` of some entries along `dim` at a time, each of which takes `size` values.

    Where its gradient would keep too much in memory, each chunk is computed again for that.
    """
    if torch.compiler.is_compiling() or tensors[0].shape[dim] <= count(size):
        return function(*tensors)
    if tensors[0].shape[dim] > per_memory(size) and torch.is_grad_enabled():
        function = partial(checkpoint, function, use_reentrant=False)
    chunks = zip(*(tensor.split(count(size), dim) for tensor in tensors), strict=True)
    return torch.cat([function(*chunk) for chunk in chunks], dim)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index, ...]` along the last axis of `index`, for each batch entry."""
    axis = index.ndim - 1
    batch, rest = np.broadcast_shapes(values.shape[:axis], index.shape[:-1]), values.shape[axis:]
    index = index.reshape(*index.shape, *[1] * len(rest[1:])).expand(*batch, -1, *rest[1:])
    return values.expand(*batch, *rest).gather(axis, index)
