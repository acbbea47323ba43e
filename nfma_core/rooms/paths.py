"""What every source of paths shares: the array's axes, and the rows that a scenario holds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_PATHS = 1000
MAX_DELAY_S = 1e-5
MIN_GAIN_DB, MAX_GAIN_DB = -300, 100

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Row = dict[str, Any]


def array_axes(pan_deg: float, tilt_deg: float, roll_deg: float) -> Floats:
    """Columns: the array's broadside, y axis and z axis in the room's coordinates.

    Pan turns the broadside from +x towards +y, tilt lifts it towards +z, and roll then turns the
    array's y axis towards its z axis.
    """
    pan, tilt, roll = np.radians([pan_deg, tilt_deg, roll_deg])
    broadside = directions(pan, np.pi / 2 - tilt)
    level = np.array([-np.sin(pan), np.cos(pan), 0])
    across = np.cos(roll) * level + np.sin(roll) * np.cross(broadside, level)
    return np.column_stack([broadside, across, np.cross(broadside, across)])


def directions(azimuths: ArrayLike, elevations: ArrayLike) -> Floats:
    """Unit vectors (..., 3) from angles in radians; elevation is measured from +z."""
    level = np.sin(elevations)
    return np.stack([level * np.cos(azimuths), level * np.sin(azimuths), np.cos(elevations)], -1)


def place_row(point_m: ArrayLike) -> Row:
    """The keys of a place, from its x, y and z in the array's axes."""
    return _rows(_place_columns(np.reshape(point_m, (1, 3))))[0]


def path_rows(
    sources_m: Floats,
    delays_s: Floats,
    amplitudes: Complexes,
    *,
    image_axes: Floats | None = None,
    arrivals: Floats | None = None,
) -> list[Row]:
    """The keys of each path, from its source (P, 3) and its delay and amplitude at the origin.

    At the user's end, a path gets its `image_axes` (P, 3, 3) if they are finite, or else its
    direction of arrival (P, 3) if that is.

    All are rounded far below what matters, so that a file is short and alike on every machine.
    """
    levels = np.maximum(np.abs(amplitudes), 10 ** (MIN_GAIN_DB / 20))
    columns = {
        "delay_s": np.array([float(f"{delay:.7e}") for delay in delays_s]),
        "gain_db": np.round(20 * np.log10(levels), 4),
        "phase_deg": np.round(np.degrees(np.angle(amplitudes)), 3),
    }
    rows = _rows(_place_columns(sources_m) | columns)
    ends = _rows(_place_columns(arrivals)) if arrivals is not None else []
    for index, row in enumerate(rows):
        if image_axes is not None and np.isfinite(image_axes[index]).all():
            row["image_axes"] = (np.round(image_axes[index], 6) + 0.0).tolist()
        elif arrivals is not None and np.isfinite(arrivals[index]).all():
            row |= {f"arrival_{key}": ends[index][key] for key in ("azimuth_deg", "elevation_deg")}
    return rows


def _place_columns(points: Floats) -> dict[str, Floats]:
    x, y, z = points.T
    return {
        "azimuth_deg": np.round(np.degrees(np.arctan2(y, x)), 6),
        "elevation_deg": np.round(np.degrees(np.arctan2(np.hypot(x, y), z)), 6),
        "distance_m": np.round(np.linalg.norm(points, axis=1), 6),
    }


def _rows(columns: dict[str, Floats]) -> list[Row]:
    table = np.column_stack(list(columns.values())) + 0.0  # -0.0 becomes 0.0
    return [dict(zip(columns, row, strict=True)) for row in table.tolist()]
