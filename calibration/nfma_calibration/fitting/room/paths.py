"""The paths in one scan, and how well they predict sites that the fit did not see."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nfma_calibration.fitting.room.growth import grow
from nfma_calibration.fitting.room.interpolation import DiffuseField, tap_columns
from nfma_calibration.fitting.room.lobes import has_grating_lobes
from nfma_calibration.fitting.room.misfit import contradicting, in_a_row, shadows_round
from nfma_calibration.fitting.room.model import (
    AZIMUTH,
    ELEVATION,
    INVERSE,
    LAG,
    Echoes,
    Samples,
    power,
)
from nfma_calibration.fitting.room.refining import refined, with_common
from nfma_calibration.fitting.room.remainder import Fold, Leftover, interpolated
from nfma_calibration.waves import Complexes, Floats, Indices, middle, noise_power, wavenumbers
from nfma_core.errors import InputError
from nfma_core.remainders import Shadow, caution
from nfma_core.rooms.paths import directions, path_rows, place_row
from nfma_core.scenario import LIGHT_SPEED, User

FEWEST_SITES = 10
# Errors as fractions of the power. At -20 dB beyond the noise, 16 antennas lose about 5% of their
# worst gain. Diffuse echoes can pass for noise, so the whole error has a limit too: -12 dB.
PREDICTS, _MOST_ERROR = 0.01, 0.063
_DELIVERS = 1 - 10 ** (-1 / 20)  # a layout may lose 1 dB to the map's error
_KEPT_AWAY = 0.09  # a site that errs by this fraction of its power costs 3 dB, and gets no antenna
_NEGLIGIBLE = 1e-3  # -30 dB: no layout gains from a better map
_OF_THE_NOISE = 0.25  # an error that passes the noise by less than this fraction of it is noise
# An earlier path is taken for the direct one if it has this fraction of the strongest's power.
DIRECT_FRACTION = 0.03

FOLDS = (2, 4, 0, 3, 1)  # each holds out one site in five
_CERTAIN = 0.12  # enough sites are held out once their error is known to this fraction: 0.5 dB
_LAST_STEPS = 6
# The fit takes no more than this; further sites and frequencies only check it.
_MOST_FREQUENCIES, _MOST_VALUES, _MOST_SITES, _SITES_FOR_ANY_BAND = 1025, 100_000, 500, 160
_PLANE_M = 1e6  # a source that is further off is put here
_FARTHER = 0.8  # a path with less than this fraction of another's curvature comes from further off
_PROBES = 256


@dataclass(frozen=True, eq=False)
class PathFit:
    """`echoes` in `samples`, whose points count from `centre` and whose values have unit power.

    `error` is the power of the held-out error, `error_std` its standard error, and `noise` the
    part of it that is noise. These are fractions of the power that changes with position. `still`
    is the leakage, as a fraction of all power. `shadow_error` is the part of `error` at sites that
    antennas keep away from. There is no `leftover` where the paths alone will do. `in_a_row` are
    the first and the last row of contradicting sites that follow each other.
    """

    samples: Samples
    echoes: Echoes
    centre: Floats
    scale: float
    error: float
    noise: float
    still: float
    held_out: int
    aliased: bool
    error_std: float = 0.0
    shadow_error: float = 0.0
    leftover: Leftover | None = None
    in_a_row: tuple[int, int] | None = None

    @property
    def diffuse(self) -> DiffuseField | None:
        return self.leftover.diffuse if self.leftover else None

    @property
    def shadows(self) -> tuple[Shadow, ...]:
        return self.leftover.shadows if self.leftover else ()

    @property
    def excess(self) -> float:
        """The error beyond the noise, where antennas may stand."""
        return max(self.error - self.shadow_error - self.noise, 0)

    @property
    def is_noise(self) -> bool:
        return self.excess < _OF_THE_NOISE * self.noise

    @property
    def is_accurate(self) -> bool:
        """On the sites. Between them, it also must not be `aliased`."""
        return self.excess + self.error_std < PREDICTS and self.excess + self.noise < _MOST_ERROR

    def shortfall(self, antennas: int) -> float:
        """The fraction of its worst gain that a layout may lose to the map's error."""
        return caution(antennas) * math.sqrt(self.excess + self.error_std)

    def delivers(self, antennas: int) -> bool:
        """Whether a layout will do about as mapped. It may be `aliased` all the same."""
        is_close = self.shortfall(antennas) < _DELIVERS and self.excess + self.noise < _MOST_ERROR
        return is_close or self.is_accurate

    @property
    def predicts(self) -> bool:
        return self.is_accurate and not self.aliased

    @property
    def direct(self) -> int:
        """The first strong path. One that only seems early, by a period of delay, is far off."""
        levels, shapes = np.abs(self.echoes.amplitudes) ** 2, self.echoes.shapes
        strong = levels >= DIRECT_FRACTION * levels.max()
        strong &= shapes[:, INVERSE] >= _FARTHER * shapes[levels.argmax(), INVERSE]
        # One frequency sees no lag, and the nearest source must serve.
        order = shapes[:, LAG] if self.samples.period else -shapes[:, INVERSE]
        return int(np.where(strong, order, np.inf).argmin())

    @property
    def leakage_trace(self) -> Complexes:
        """The first antenna's leakage: (F,)."""
        leakage = self.echoes.still
        return 0 * self.echoes.common if leakage is None else np.asarray(self.scale * leakage[0])

    def traces(self, points: Floats, antennas: Indices, columns: slice = np.s_[:]) -> Complexes:
        """What points (N, 3) would read at some frequencies, less the leakage: (N, F)."""
        there = replace(
            self.samples,
            points=points - self.centre,
            values=np.empty((len(points), 0), complex),
            antennas=antennas,
            offsets=self.samples.offsets[columns],
        )
        echoes = _at_columns(self.echoes, columns)
        field = echoes.field(there) + (self.diffuse.field(there) if self.diffuse else 0)
        return np.asarray(self.scale * echoes.feeds(there) * field)

    def fits_conjugated(self) -> bool:
        """Whether the opposite sign of phase leaves far less than this one does."""
        flipped = replace(self.samples, values=self.samples.values.conj())
        sites = site_numbers(flipped.points, flipped.antennas, flipped.carrier)
        held = held_out(flipped, sites, FOLDS[0])
        echoes = _fitted(flipped, held, self.echoes.cables is not None)
        return power(echoes.residuals(flipped.part(held))) < self.error / 4

    def user(self, reference: float) -> User:
        """The map as seen from the origin, with 0 dB for the amplitude `reference`."""
        shapes = self.echoes.shapes.copy()
        shapes[:, INVERSE] = shapes[:, INVERSE].clip(min=1 / _PLANE_M)
        towards = directions(shapes[:, AZIMUTH], shapes[:, ELEVATION])
        sources = self.centre + towards / shapes[:, INVERSE, None]
        extra = replace(self.echoes, shapes=shapes).lengths(-self.centre[None])[0]
        amplitudes = self.scale / reference * self.echoes.amplitudes
        amplitudes *= np.exp(-1j * self.samples.carrier * extra) / (1 + shapes[:, INVERSE] * extra)
        delays = (shapes[:, LAG] + extra) / LIGHT_SPEED
        order = np.argsort(delays, kind="stable")
        rows = path_rows(sources[order], delays[order] - delays[self.direct], amplitudes[order])
        remainder = self.leftover and self.leftover.written(
            self.samples, self.scale / reference, LIGHT_SPEED * delays[self.direct]
        )
        place = place_row(sources[self.direct])
        return User.model_validate(place | {"paths": rows, "remainder": remainder})


def fit_paths(
    points: Floats,
    values: Complexes,
    antennas: Indices,
    frequencies_hz: Floats,
    boxes: Floats,
    *,
    cables: bool = False,
    thorough: bool = False,
    silent: Floats | None = None,
) -> PathFit:
    """Map traces (N, F) at points (N, 3), to be used within `boxes` (B, 4).

    With `cables`, each of the `antennas` (N,) has a gain, a phase and a delay of its own.
    If `thorough`, further fifths of the sites are held out in turn while the error is uncertain,
    and a remainder is sought even for paths that predict.
    Antennas keep away from the `silent` sites (S, 2), which gave no signal.
    """
    if not len(points):
        raise InputError("no site holds a measurement")
    owners = int(antennas.max()) + 1
    distinct = site_numbers(points, antennas, float(wavenumbers(frequencies_hz[-1])))
    needed = FEWEST_SITES + 3 * (owners - 1)
    if distinct.max() + 1 < needed:
        raise InputError(
            f"has {distinct.max() + 1} distinct sites with a signal; a map needs at least "
            f"{needed}, and a room about 100: scan with --scatter 100"
        )
    centre, k, scale = points.mean(0), wavenumbers(frequencies_hz), math.sqrt(power(values))
    radius = float(np.linalg.norm(points - centre, axis=1).max())
    samples = Samples(points - centre, values / scale, antennas, middle(k), k - middle(k), radius)
    folds, errors = [], np.empty(0)
    for fold in FOLDS if thorough else FOLDS[:1]:
        held = held_out(samples, distinct, fold)
        folds.append(Fold(held, paths := _fitted(samples, held, cables)))
        errors = np.append(errors, (np.abs(paths.residuals(samples.part(held))) ** 2).mean(1))
        # Where a few sites hold most of the error, a fifth of them cannot show its size.
        if errors.std() < _CERTAIN * errors.mean() * math.sqrt(len(errors) - 1):
            break
    # The error is that of a typical fit, so that one is kept.
    fits = [fold.echoes for fold in folds]
    trial = sorted(fits, key=lambda fit: power(fit.residuals(samples)))[(len(fits) - 1) // 2]
    if not len(trial.shapes):
        raise InputError(
            "no wave that changes with position stands out of the noise; check the source, the "
            "cables and the parameter"
        )
    thin, columns = _thinned(samples)
    echoes = refined(thin, _at_columns(trial, columns), _LAST_STEPS, free_common=True)
    if len(thin.offsets) < len(k):
        echoes = _at_every_frequency(samples, echoes)
    signal = power(trial.without_leakage(samples))
    random = np.random.default_rng(0)
    reach = boxes[random.integers(len(boxes), size=_PROBES)]
    elsewhere = random.uniform(reach[:, 0::2], reach[:, 1::2])
    fit = PathFit(
        samples,
        echoes,
        centre,
        scale,
        error=0.0,
        noise=0.0,
        still=0.0 if echoes.still is None else min(power(echoes.still[antennas]), 1),
        held_out=len(errors),
        aliased=has_grating_lobes(samples, echoes, elsewhere),
    )
    rows = np.concatenate([np.flatnonzero(fold.held) for fold in folds])
    silent = np.empty((0, 2)) if silent is None else silent
    judge = partial(_judged, sites=distinct, held=rows, signal=signal, silent=silent)
    fit = judge(fit, errors, echoes.residuals(samples))
    is_settled = not thorough or fit.is_noise or fit.excess < _NEGLIGIBLE
    if (fit.is_accurate and is_settled) or not all(len(paths.shapes) for paths in fits):
        return fit
    better = interpolated(samples, echoes, distinct, folds, elsewhere - centre[1:], errors.mean())
    if not better:
        return fit
    echoes, diffuse, residuals, variances = better.regression
    leftover = Leftover(better.field_power / signal, diffuse.sites + centre[1:], (), diffuse)
    # A site in a gap is hard to predict, which is no contradiction.
    residuals = residuals * np.sqrt(np.minimum(np.median(variances) / variances, 1))[:, None]
    return judge(replace(fit, echoes=echoes, leftover=leftover), better.errors, residuals)


def _judged(
    fit: PathFit,
    errors: Floats,
    residuals: Complexes,
    *,
    sites: Indices,
    held: Indices,
    signal: float,
    silent: Floats,
) -> PathFit:
    """With its error and its shadows, from the `errors` of the `held` rows and all `residuals`."""
    points, misfits = (fit.samples.points + fit.centre)[:, 1:], (np.abs(residuals) ** 2).mean(1)
    measured = fit.echoes.without_leakage(fit.samples)
    measured = measured[:, tap_columns(fit.samples)] if fit.diffuse else measured
    levels = (np.abs(measured - residuals) ** 2).mean(1) + 1e-300
    wrong = contradicting(points, misfits, levels)
    avoided = wrong & (misfits > _KEPT_AWAY * levels)
    # The held-out fifth may miss a small shadow, so all sites count towards its error.
    agree = ~avoided[held[: len(errors)]]
    shadow_error = float(max((misfits * avoided).mean(), (errors * ~agree).mean())) / signal
    errors = errors[agree] if agree.sum() > 1 else errors
    error = float(errors.mean() * (1 - avoided.mean())) / signal
    fit = replace(
        fit,
        error=error + shadow_error,
        noise=min(noise_power(residuals[~avoided]) / signal, error),
        error_std=float(errors.std()) / math.sqrt(len(errors) - 1) / signal,
        shadow_error=shadow_error,
        held_out=len(agree),
        in_a_row=in_a_row(wrong),
    )
    places = points[np.unique(sites, return_index=True)[1]]
    relative = np.append((misfits / levels)[wrong], np.ones(len(silent)))
    shadows = shadows_round(
        np.vstack([points[wrong], silent]), relative, np.vstack([places, silent])
    )
    if fit.diffuse and fit.leftover:
        return replace(fit, leftover=replace(fit.leftover, shadows=shadows))
    if not shadows and (fit.is_accurate or fit.is_noise):
        return fit
    return replace(fit, leftover=Leftover(fit.excess, places, shadows, None))


def fit_one_site(point: Floats, values: Complexes, frequencies_hz: Floats) -> PathFit:
    """For an antenna that cannot move: the mean of its traces (N, F), as one plane wave."""
    if not len(values):
        raise InputError("no site holds a measurement")
    k, scale = wavenumbers(frequencies_hz), math.sqrt(power(values))
    points, antennas = np.zeros((len(values), 3)), np.zeros(len(values), np.intp)
    samples = Samples(points, values / scale, antennas, middle(k), k - middle(k), radius=1.0)
    echoes = Echoes(np.array([[0, np.pi / 2, 0, 0]]), np.ones(1, complex), samples.values.mean(0))
    error = power(echoes.residuals(samples))
    return PathFit(samples, echoes, point, scale, error, error, 0.0, held_out=0, aliased=False)


def _fitted(samples: Samples, held: NDArray[np.bool_], cables: bool) -> Echoes:
    seen = samples.part(~held)
    echoes = grow(_thinned(seen)[0], _thinned(samples.part(held))[0], cables=cables)
    return echoes if len(echoes.common) == len(seen.offsets) else _at_every_frequency(seen, echoes)


def _thinned(samples: Samples) -> tuple[Samples, slice]:
    """No more sites and frequencies than a fit takes, and which frequencies those are."""
    columns = np.s_[:: math.ceil(len(samples.offsets) / _MOST_FREQUENCIES)]
    thin = replace(samples, values=samples.values[:, columns], offsets=samples.offsets[columns])
    most = max(min(_MOST_VALUES // len(thin.offsets), _MOST_SITES), _SITES_FOR_ANY_BAND)
    most = max(most, FEWEST_SITES * len(samples.members))
    return thin.part(np.random.default_rng(0).permutation(len(thin.points))[:most]), columns


def _at_columns(echoes: Echoes, columns: slice) -> Echoes:
    leakage = None if echoes.still is None else echoes.still[:, columns]
    return replace(echoes, common=echoes.common[columns], still=leakage)


def site_numbers(points: Floats, antennas: Indices, k: float) -> Indices:
    """The same number for repeats of a site, which backlash or an encoder sets slightly apart."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([k * points, antennas]))
    # Half a radian, unless the sites are so dense that this would chain them all together.
    near = min(0.5, k * np.ptp(points, axis=0).max() / (4 * len(points)))
    links = tree.sparse_distance_matrix(tree, near + 1e-9, output_type="coo_matrix")
    return np.asarray(connected_components(links, directed=False)[1], np.intp)


def held_out(samples: Samples, sites: Indices, fold: int) -> NDArray[np.bool_]:
    """Every fifth site by antenna and level, so that both parts hold strong and weak ones alike."""
    first = np.unique(sites, return_index=True)[1]
    order = np.lexsort([np.abs(samples.values[first]).sum(1), samples.antennas[first]])
    return np.isin(sites, order[fold :: len(FOLDS)])


def _at_every_frequency(samples: Samples, echoes: Echoes) -> Echoes:
    leakage = None if echoes.still is None else samples.means(samples.values)
    flat = replace(echoes, common=np.ones(len(samples.offsets), complex), still=leakage)
    return with_common(samples, flat, flat.field(samples))[0]
