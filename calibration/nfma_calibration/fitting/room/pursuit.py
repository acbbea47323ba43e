"""Matching pursuit: take further paths out of a fit's residual, one at a time."""

import math
from dataclasses import replace

import numpy as np

from nfma_calibration.fitting.room.model import AZIMUTH, ELEVATION, INVERSE, LAG, Echoes, Samples
from nfma_calibration.fitting.room.refining import refined
from nfma_calibration.fitting.room.search import Search, angles_of
from nfma_calibration.waves import Complexes, Floats, phasors
from nfma_core.rooms.paths import directions

MAX_MAP_PATHS = 80

_MOST_SEARCHED_SITES = 128  # enough to raise a path 20 dB above the others at its lag
_MOST_TRIED, _MOST_ADDED = 60, 16  # candidate paths in one round
# Directions are tried beside the 8 strongest paths, about a beamwidth (1.5 rad RMS) away.
_NEIGHBOURS_OF, _NEIGHBOUR_RAD = 8, 1.5
_ON_THE_GRID = 0.7  # a path on the search grid reaches at least this fraction of its refined score
# Two candidates are one path if they correlate so well on a sample of sites at the same delay.
_SAME_PATH, _SAMPLE = 0.6, 32


class Pursuit:
    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._rows = np.random.default_rng(0).permutation(len(samples.points))[
            :_MOST_SEARCHED_SITES
        ]
        self._search = Search(samples.part(self._rows))

    def with_more(
        self, echoes: Echoes, residuals: Complexes, floor: float, *, thorough: bool
    ) -> Echoes:
        """With further paths that each explain more than the summed power `floor`.

        Unless `thorough`, only mirror images of the strongest path's source are sought.
        """
        source_m = None
        if not thorough:
            strongest = echoes.shapes[np.abs(echoes.amplitudes).argmax()]
            source_m = 1 / max(strongest[INVERSE], 1e-9) - strongest[LAG]
        feeds = echoes.feeds(self._samples)
        candidates = self._search.candidates((residuals * feeds.conj())[self._rows], source_m)
        # The fit of a single path knows no cables, so their phases are divided out.
        left = replace(self._samples, values=residuals * np.exp(-1j * np.angle(feeds)))
        level, found = np.sqrt((np.abs(feeds) ** 2).mean(0)).astype(complex), echoes
        for shapes, trials, insist in (
            (_neighbours(echoes, left, level), 8 * _NEIGHBOURS_OF, False),
            (self._distinct(candidates), 4 * self._search.directions, True),
        ):
            # The fraction of the power at its lag that the best of so many trials takes by chance.
            chance = 1 - math.exp(-math.log(trials) / (len(residuals) - 1))
            for shape in shapes:
                if len(found.shapes) >= min(len(echoes.shapes) + _MOST_ADDED, MAX_MAP_PATHS):
                    break
                # The likeliest gets its try in any case; the held-out sites will judge it.
                needed = 0 if insist and found is echoes else chance
                path, explained, score = _matched(left, _alone(shape, level))
                if explained < floor / 2 or score < _ON_THE_GRID * needed:
                    continue
                path, explained, score = _matched(left, refined(left, path, 2, free_common=False))
                if explained > floor and score > needed:
                    found = found.joined(path)
                    left = replace(left, values=path.residuals(left))
        return found

    def _distinct(self, shapes: Floats) -> list[Floats]:
        """A path shows at several lags, and in neighbouring blocks."""
        sites = self._samples.part(self._rows[:_SAMPLE])
        trial = Echoes(shapes, np.empty(0, complex), np.empty(0, complex))
        phases = phasors(sites.carrier * trial.lengths(sites.points)).T
        found: list[Floats] = []
        while len(shapes) and len(found) < _MOST_TRIED:
            found.append(shapes[0])
            other = np.abs(phases @ phases[0].conj()) < _SAME_PATH * phases.shape[1]
            other |= np.abs(shapes[:, LAG] - shapes[0, LAG]) > 1.1 * sites.resolution
            shapes, phases = shapes[other], phases[other]
        return found


def _neighbours(echoes: Echoes, left: Samples, level: Complexes) -> list[Floats]:
    """Beside the strongest paths, the likeliest first. A beam or a pattern is a bundle of them."""
    strongest = echoes.shapes[np.argsort(-np.abs(echoes.amplitudes))[:_NEIGHBOURS_OF]]
    towards = directions(strongest[:, AZIMUTH], strongest[:, ELEVATION])[:, 1:]
    spreads = left.carrier * left.points[:, 1:].std(0)
    steps = np.diag(_NEIGHBOUR_RAD / np.maximum(spreads, 1))[spreads > 1]
    shapes = [
        shape
        for step in (*steps, *-steps)
        for shape in np.hstack([angles_of(towards + step), strongest[:, INVERSE:]])
    ]
    return sorted(shapes, key=lambda shape: -_matched(left, _alone(shape, level))[1])


def _alone(shape: Floats, common: Complexes) -> Echoes:
    return Echoes(shape[None], np.ones(1, complex), common)


def _matched(samples: Samples, path: Echoes) -> tuple[Echoes, float, float]:
    """One path with its best amplitude, the power it explains, and its score.

    The score is the fraction that it explains of all the power at its own delay.
    """
    wave = path.waves(samples)[:, 0] * path.common
    sums, sizes = np.einsum("nf,nf->n", wave.conj(), samples.values), (np.abs(wave) ** 2).sum(1)
    explained = float(abs(sums.sum()) ** 2 / sizes.sum())
    score = explained / float((np.abs(sums) ** 2 / sizes).sum() + 1e-300)
    return replace(path, amplitudes=np.array([sums.sum() / sizes.sum()])), explained, score
