"""What a fit's paths leave over: interpolated where that helps, and else known as uncertain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.room.interpolation import DiffuseField, Regression, interpolate
from nfma_calibration.fitting.room.misfit import spacing_at
from nfma_calibration.fitting.room.model import Echoes, Samples
from nfma_calibration.waves import Floats, Indices
from nfma_core.remainders import MAX_SITES, Remainder, Shadow

# Sites whose nearest neighbour is mostly further than this, in radians, say nothing of each other.
_CORRELATED_RAD = 1.5 * math.pi
_SHARES = (1.0, 0.6, 0.25)  # of the paths, which the more overfit the fewer frequencies they have
_ENOUGH_HELD = 200  # rows; further folds would only cost time
_HELPS = 0.8  # of the paths' error; a smaller gain is not worth a larger file and a slower search


class Fold(NamedTuple):
    """Paths that were fitted without the `held` rows."""

    held: NDArray[np.bool_]
    echoes: Echoes


class Interpolated(NamedTuple):
    """The `regression` on all sites. `errors` (H,) are those of the first held-out rows, as they
    would be at a typical position, and `field_power` is what they become far from sites."""

    regression: Regression
    errors: Floats
    field_power: float


@dataclass(frozen=True, eq=False)
class Leftover:
    """`uncertainty` is a fraction of the power. `sites` (N, 2) count from the array's origin."""

    uncertainty: float
    sites: Floats
    shadows: tuple[Shadow, ...]
    diffuse: DiffuseField | None

    def written(self, samples: Samples, factor: float, first_lag: float) -> Remainder:
        """See `DiffuseField.written`."""
        sites = self.sites[
            np.sort(np.random.default_rng(0).permutation(len(self.sites))[:MAX_SITES])
        ]
        return Remainder(
            uncertainty_db=round(10 * math.log10(np.clip(self.uncertainty, 1e-10, 1e5)), 2),
            gap_m=max(round(float(np.median(spacing_at(sites, sites))), 6), 1e-6),
            sites_m=sites.round(9).tolist(),
            shadows=self.shadows or None,
            interpolation=self.diffuse.written(samples, factor, first_lag)
            if self.diffuse
            else None,
        )


def interpolated(
    samples: Samples,
    echoes: Echoes,
    sites: Indices,
    folds: Sequence[Fold],
    elsewhere: Floats,
    error: float,
) -> Interpolated | None:
    """None unless it is well below the paths' held-out `error`. `elsewhere` (P, 2) fill the reach.

    A held-out row is predicted by paths and ridges that never saw its fold, from all other sites.
    Leaving the whole fold out would thin the sites, and overstate the error.
    """
    from scipy.spatial import KDTree

    places = samples.points[np.unique(sites, return_index=True)[1], 1:]
    if samples.carrier * np.median(KDTree(places).query(places, [2])[0]) > _CORRELATED_RAD:
        return None
    tried = np.empty((2, len(_SHARES), 0))
    for held, paths in folds:
        trials = [interpolate(samples, paths, sites, ~held, share) for share in _SHARES]
        squares = [(np.abs(one.residuals[held]) ** 2).mean(1) for one in trials]
        tried = np.dstack([tried, [squares, [one.variances[held] for one in trials]]])
        if tried.shape[2] >= _ENOUGH_HELD:
            break
    # Only held-out rows show what the paths fitted by chance. Each gets the others' best share.
    totals = tried[0].sum(1)
    errors, variances = tried[:, (totals[:, None] - tried[0]).argmin(0), np.arange(tried.shape[2])]
    trial = trials[totals.argmin()]
    if errors.mean() > _HELPS * error:
        return None
    # The few held-out sites may lie in gaps or in crowds, and all sites may crowd along lines.
    between = trial.diffuse.variances(elsewhere, samples.carrier)
    typical, level = max(trial.variances.mean(), between.mean()), errors.sum() / variances.sum()
    relative = errors / variances
    return Interpolated(
        interpolate(samples, echoes, sites, np.ones(len(sites), bool), _SHARES[totals.argmin()]),
        relative / max(relative.mean(), 1e-300) * level * typical,
        float(level),
    )
