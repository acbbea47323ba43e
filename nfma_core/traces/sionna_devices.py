"""What a Sionna RT trace knows of the array's own device: its pattern and its orientation."""

import gc
import math
from typing import Any

import numpy as np

from nfma_core.rooms.paths import Floats, array_axes

# Patterns whose field differs by less than this fraction between directions are isotropic.
_RIPPLE = 0.01
# Orientations that differ by less than this move no antenna by a noticeable phase.
_SAME_TURN_RAD = 1e-3
# A device that is farther from its first antenna than this has moved since the trace.
_SAME_PLACE_M = 1.0


def has_pattern(paths: Any, array: Any) -> bool | None:
    """Whether the first antenna's gain depends on direction; None if it cannot be asked."""
    try:
        pattern = array.antenna_pattern.patterns[0]
    except AttributeError:
        return None
    # A pattern takes Dr.Jit's arrays, and their type is at hand without importing it.
    floats = type(paths.sources.x) if hasattr(paths.sources, "x") else np.asarray
    angles = np.meshgrid(np.linspace(0.1, 3, 16), np.linspace(-3, 3, 16))
    parts = pattern(*(floats(np.float32(angle.ravel())) for angle in angles))
    field = np.sqrt(sum(np.square(part.real) + np.square(part.imag) for part in parts))
    return bool(np.ptp(field) > _RIPPLE * field.max())


def orientation_warning(
    array: object, devices: str, index: int, place_m: Floats, turn_deg: tuple[float, float, float]
) -> list[str]:
    """Tell of a device that faces another way in its scene than the caller's angles say.

    `Paths` holds neither orientations nor its scene, but shares its antenna array with the scene.
    The scene may have changed since the trace, so what it says is never applied.
    """
    for owner in gc.get_referrers(array) if array is not None else ():
        scene = owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})
        for device in list(scene.get(f"_{devices}", {}).values())[index : index + 1]:
            pan, tilt, roll = np.degrees(np.ravel(device.orientation)) * [1, -1, 1]
            differs = np.abs(array_axes(pan, tilt, roll) - array_axes(*turn_deg)).max()
            is_there = math.dist(np.ravel(device.position), place_m) < _SAME_PLACE_M
            if is_there and (pan or tilt or roll) and differs > _SAME_TURN_RAD:
                return [
                    f"the {devices[:-1]} has an orientation in its scene, which the trace does "
                    f"not hold; if the array faces that way, give pan_deg={pan:z.2f}, "
                    f"tilt_deg={tilt:z.2f}, roll_deg={roll:z.2f}"
                ]
    return []
