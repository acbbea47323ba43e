"""Turn a pattern's points into a table of gains that faces the array's normal."""

import numpy as np

from nfma_core.errors import InputError
from nfma_core.patterns.reading import Samples
from nfma_core.rooms.paths import Floats, directions

MAX_PATTERN_VALUES = 300_000  # the whole sphere in steps of half a degree
# Tools mark a null by such figures as -999 dB.
NULL_DB = -300.0
AXES = {
    f"{sign}{name}": float(f"{sign}1") * row
    for name, row in zip("xyz", np.eye(3), strict=True)
    for sign in "+-"
}

# Two measurements of one direction agree to this fraction of the peak's field.
_SAME_FIELD = 0.2
# A solver's values for one direction agree to this fraction.
_RIPPLE = 0.02
# A peak this far off the normal, and this much above it, is of an antenna that faces elsewhere.
_FAR_OFF_DEG, _FAR_ABOVE_DB = 45, 3
# The step of a turned table, for the file's step: finer, since it is interpolated twice.
_STEPS_DEG = {10: 5.0, 5: 2.5, 1: 1.0, 0: 0.5}

_HALF = "the directions must surround the boresight; correct that, or export the whole sphere"

Grid = tuple[Floats, Floats, Floats]  # azimuths (A,), elevations (E,), and levels (A, E)


def gain_table(samples: Samples, boresight: str, up: str, notes: list[str]) -> Grid:
    """Gains in dB, with the file's axis `boresight` along +x and its axis `up` along +z."""
    azimuths, elevations, fields = _points(samples)
    if not samples.is_theta and _is_from_horizon(elevations, fields, boresight):
        elevations = 90 - elevations
    # The seam of the azimuths is put behind the antenna.
    x, y, _ = AXES[boresight]
    pan = np.degrees(np.arctan2(y + 0, x + 0))
    grid = _grid(azimuths - pan, elevations, fields, notes)
    scale = 1 if samples.is_gain else _to_directivity(grid, notes)
    axes = np.column_stack([AXES[boresight], np.cross(AXES[up], AXES[boresight]), AXES[up]])
    if up != "+z":
        grid = _turned(grid, axes, pan)
    gains = 20 * np.log10(np.maximum(scale * grid[2], 10 ** (NULL_DB / 20)))
    table = grid[0], grid[1], gains.round(10 if up == "+z" and samples.is_gain else 4)
    notes += _peak_note(table, axes)
    return table


def _points(samples: Samples) -> tuple[Floats, Floats, Floats]:
    """Each point of the file's grid once, with its field."""
    if (count := len(samples.powers) // samples.repeats) > MAX_PATTERN_VALUES:
        raise InputError(f"{count:,} points are past the limit of {MAX_PATTERN_VALUES:,} gains")
    if max(np.ptp(samples.azimuths), np.ptp(samples.elevations)) > 361:
        raise InputError("the angles span more than 360 degrees; check their unit")
    if not 0 < samples.powers.max() < np.inf:
        raise InputError("has no gain above zero, or one that is far too large; check their unit")
    for digits in (6, 1, 0):  # a positioner may log where it stopped, a little off the grid
        points, index, counts = np.unique(
            np.round(samples[:2], digits) + 0, axis=1, return_inverse=True, return_counts=True
        )
        elevations, across = np.unique(points[1], return_counts=True)
        azimuths = len(np.unique(points[0]))
        lone_poles = (across == 1) & (elevations % 180 == 0) & samples.is_theta
        if (counts == samples.repeats).all() and ((across == azimuths) | lone_poles).all():
            break
    else:
        raise InputError(
            f"{count} rows do not fill a grid of {azimuths} azimuths by {len(elevations)} "
            "elevations once; give every pair, for one port and one design"
        )
    if min(azimuths, len(elevations)) < 2:
        raise InputError("holds a single cut; export the pattern over both angles")
    return points[0], points[1], np.sqrt(np.bincount(index.ravel(), samples.powers))


def _is_from_horizon(elevations: Floats, fields: Floats, boresight: str) -> bool:
    """Negative elevations count from the horizon, unless the pattern shows that they are theta."""
    if elevations.min() >= 0:
        return False
    level, top = (fields[elevations == angle] / fields.max() for angle in (0, 90))
    if not level.size or level.min() < 1 - _SAME_FIELD:
        return True
    # It is strong all around at 0, so that is a beam's pole, or the horizon of a dipole.
    top_is_no_pole = top.size and np.ptp(level) < _RIPPLE < np.ptp(top)
    return not (boresight == "+z" or elevations.min() < -90 or top_is_no_pole)


def _wrapped(angles: Floats) -> Floats:
    return ((angles + 180).round(6) % 360 - 180).round(6)


def _gaps(azimuths: Floats) -> Floats:
    return np.diff(azimuths, append=azimuths[0] + 360)


def _grid(azimuths: Floats, elevations: Floats, fields: Floats, notes: list[str]) -> Grid:
    """Azimuths from -180 to 180, and elevations from 0 to 180."""
    elevations = _wrapped(elevations)
    # Beyond a pole, a direction lies on the opposite side.
    azimuths = np.where((elevations > -180) & (elevations < 0), azimuths + 180, azimuths)
    (azimuths, row), (elevations, column) = (
        np.unique(angles, return_inverse=True) for angles in (_wrapped(azimuths), abs(elevations))
    )
    if len(azimuths) * len(elevations) > MAX_PATTERN_VALUES:
        raise InputError(f"the table is past the limit of {MAX_PATTERN_VALUES:,} gains")
    given = np.full((len(elevations), len(azimuths)), np.nan)
    given[column[::-1], row[::-1]] = fields[::-1]  # of a direction given twice, the first counts
    if (
        abs(given[column, row] - fields)[elevations[column] % 180 > 0] > _SAME_FIELD * fields.max()
    ).any():
        notes.append(
            "gives some directions twice, with gains that differ; if its theta counts from the "
            "horizon, call the columns azimuth_deg and elevation_deg"
        )
    gaps = _gaps(azimuths)
    if len(gaps) > 2 and gaps[:-1].max() >= 180:
        raise InputError(_HALF)
    nodes = np.union1d(azimuths, [-180, 180]) if gaps[-1] <= 1.01 * gaps[:-1].max() else azimuths
    rings = []
    for elevation, ring in zip(elevations, given, strict=True):
        known = ~np.isnan(ring)
        filled = np.interp(nodes, azimuths[known], ring[known], period=360)
        if elevation % 180 and _gaps(azimuths[known]).max() > 2.01 * gaps.max():
            filled *= np.isin(_wrapped(nodes), azimuths[known])  # the file has one side only
        rings.append(filled)
    return nodes, elevations, np.column_stack(rings)


def _to_directivity(grid: Grid, notes: list[str]) -> float:
    """The factor that gives the field a mean power of 1 over the sphere."""
    azimuths, elevations = np.radians(grid[0]), np.radians(grid[1])
    power, covered = (
        np.trapezoid(np.trapezoid(levels, -np.cos(elevations)), azimuths) / (4 * np.pi)
        for levels in (grid[2] ** 2, np.ones_like(grid[2]))
    )
    if covered < 0.49:
        notes.append(
            f"its levels are not in dBi, and it covers {covered:.0%} of the sphere; they are "
            "scaled as if nothing radiated elsewhere, so the gains may be too high"
        )
    return float(power**-0.5) if power else 1.0


def _turned(grid: Grid, axes: Floats, pan_deg: float) -> Grid:
    """The whole sphere, in the axes that are the columns of `axes`."""
    from scipy.interpolate import RegularGridInterpolator

    azimuths, elevations, fields = grid
    finest = np.median(np.diff(elevations))
    for pole, end in ((0, 0), (180, len(elevations) - 1)):  # a grid may straddle a pole
        if 0 < abs(elevations[end] - pole) < finest:
            at = np.searchsorted(elevations, pole)
            elevations, fields = (
                np.insert(elevations, at, pole),
                np.insert(fields, at, fields[:, end].mean(), 1),
            )
    step = next(step for least, step in _STEPS_DEG.items() if finest >= least)
    nodes = np.arange(-180, 180 + step, step), np.arange(0, 180 + step, step)
    x, y, z = np.moveaxis(_directions(*nodes) @ axes.T, -1, 0).round(12)
    angles = _wrapped(np.degrees(np.arctan2(y, x)) - pan_deg), np.degrees(np.arccos(z)).round(6)
    field = RegularGridInterpolator((azimuths, elevations), fields, bounds_error=False)(angles)
    row, column = len(nodes[0]) // 2, len(nodes[1]) // 2
    if np.isnan(field[row - 1 : row + 2, column - 1 : column + 2]).any():
        raise InputError(_HALF)
    return *nodes, np.nan_to_num(field)


def _directions(azimuths: Floats, elevations: Floats) -> Floats:
    return directions(*np.radians(np.meshgrid(azimuths, elevations, indexing="ij")))


def _peak_note(table: Grid, axes: Floats) -> list[str]:
    ways, gains = _directions(*table[:2]).reshape(-1, 3), table[2].ravel()
    # Of equal peaks, as around a dipole, the nearest to the normal counts.
    peak = np.where(gains > gains.max() - 0.1, ways[:, 0], -2).argmax()
    off, above = np.degrees(np.arccos(ways[peak, 0])), gains.max() - gains[ways[:, 0].argmax()]
    if off <= _FAR_OFF_DEG or above <= _FAR_ABOVE_DB:
        return []
    nearest = max(AXES, key=lambda name: AXES[name] @ axes @ ways[peak])
    return [
        f"its peak is {off:.0f} degrees off the array's normal, and {above:.0f} dB above it; if "
        f'the antenna faces {nearest} in this file, give boresight = "{nearest}"'
    ]
