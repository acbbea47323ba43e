"""Least squares on all paths at once, from a start that is near them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfma_calibration.fitting.room.model import (
    AZIMUTH,
    ELEVATION,
    INVERSE,
    Echoes,
    Samples,
    power,
)
from nfma_calibration.waves import Complexes, Floats
from nfma_core.rooms.paths import directions

# A path's unknowns are its shape, then the real and the imaginary part of its amplitude.
_UNKNOWNS, _REAL, _IMAGINARY = 6, 4, 5
# A ridge penalty on the amplitudes keeps close paths from growing huge and cancelling.
_RIDGE = 2e-5
_FIRST_DAMPING, _LEAST_DAMPING, _TRIES = 1e-3, 2e-5, 4
_SETTLED = 0.005  # stop once a step lowers the residual by less than this fraction


class Prior(NamedTuple):
    """Each path's unknowns (P, 6) add `weights` x (unknown - `centres`)^2 to the summed squares."""

    centres: Floats
    weights: Floats

    def offsets(self, echoes: Echoes) -> Floats:
        amplitudes = echoes.amplitudes
        unknowns = np.column_stack([echoes.shapes, amplitudes.real, amplitudes.imag])
        return np.asarray(unknowns - self.centres)


class _Fit(NamedTuple):
    echoes: Echoes
    waves: Complexes  # (N, P, F)
    field: Complexes  # (N, F)
    residuals: Complexes
    cost: float


def refined(
    samples: Samples, echoes: Echoes, steps: int, *, free_common: bool, prior: Prior | None = None
) -> Echoes:
    """Levenberg-Marquardt. The common response and the leakage are solved at each step."""
    if prior is None:
        prior = Prior(*np.zeros((2, len(echoes.shapes), _UNKNOWNS)))
        prior.weights[:, _REAL:] = _RIDGE * samples.values.size
    fit, damping = _completed(samples, echoes, free_common, prior), _FIRST_DAMPING
    for _ in range(steps if len(echoes.shapes) else 0):
        matrix, slope = _normal_equations(samples, fit, free_common, prior)
        before = fit.cost
        for _ in range(_TRIES):
            step = np.linalg.solve(matrix + damping * np.eye(len(slope[0])), slope[0]) * slope[1]
            trial = _completed(samples, _moved(samples, fit.echoes, step), free_common, prior)
            if trial.cost < before:
                fit, damping = trial, max(damping / 8, _LEAST_DAMPING)
                break
            damping *= 12
        if fit.cost > before * (1 - _SETTLED):
            break
    return fit.echoes


def pruned(samples: Samples, echoes: Echoes, least: float) -> Echoes:
    """Without the paths whose loss the others make up, to within the summed power `least`."""
    waves = echoes.waves(samples) * echoes.feeds(samples).astype(np.complex64)[:, None]
    gram = (waves.conj() @ waves.mT).sum(0, dtype=np.complex128)
    gram += _RIDGE * np.diag(gram.diagonal())
    traces = echoes.without_leakage(samples).conj().astype(np.complex64)
    seen = (waves @ traces[..., None]).sum(0)[:, 0]
    kept = np.arange(len(gram))
    while True:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        amplitudes = inverse @ seen[kept].conj()
        losses = np.abs(amplitudes) ** 2 / inverse.diagonal().real
        if len(kept) < 2 or losses.min() > least:
            return replace(echoes.only(kept), amplitudes=amplitudes)
        kept = np.delete(kept, losses.argmin())


def on_their_sides(samples: Samples, echoes: Echoes) -> Echoes:
    """Mirror the paths that fit better from behind. Only sites off the plane can show that."""
    shapes = echoes.shapes.copy()
    shapes[:, AZIMUTH] = np.pi - shapes[:, AZIMUTH]
    changes = replace(echoes, shapes=shapes).waves(samples) - echoes.waves(samples)
    changes *= echoes.amplitudes[:, None] * echoes.feeds(samples)[:, None]
    gains = 2 * np.einsum("npf,nf->p", changes, echoes.residuals(samples).conj()).real
    better = gains > (np.abs(changes) ** 2).sum((0, 2))
    return replace(echoes, shapes=np.where(better[:, None], shapes, echoes.shapes))


def with_common(samples: Samples, echoes: Echoes, field: Complexes) -> tuple[Echoes, float]:
    """With the best common response for this field (N, F), and the factor that the paths took."""
    model = echoes.feeds(samples) * field
    basis = model if echoes.still is None else samples.changes(model)
    change = (basis.conj() * samples.values).sum(0) / ((np.abs(basis) ** 2).sum(0) + 1e-300)
    # The level belongs to the paths, so that the common response keeps a mean power of 1.
    level = math.sqrt(power(echoes.common * change)) or 1.0
    leakage = None if echoes.still is None else samples.means(samples.values - model * change)
    common, amplitudes = echoes.common * change / level, echoes.amplitudes * level
    return replace(echoes, common=common, amplitudes=amplitudes, still=leakage), level


def _completed(samples: Samples, echoes: Echoes, free_common: bool, prior: Prior) -> _Fit:
    waves = echoes.waves(samples)
    field = echoes.amplitudes.astype(np.complex64) @ waves
    if free_common and len(echoes.shapes):
        echoes, level = with_common(samples, echoes, field)
        field = field * level
    model = echoes.feeds(samples) * field
    if echoes.still is not None:
        echoes = replace(echoes, still=samples.means(samples.values - model))
    residuals = echoes.without_leakage(samples) - model
    cost = (
        power(residuals)
        + float((prior.weights * prior.offsets(echoes) ** 2).sum()) / residuals.size
    )
    return _Fit(echoes, waves, field, residuals, cost)


def _factors(samples: Samples, echoes: Echoes) -> tuple[Complexes, Complexes]:
    """u and v (N, P, 6): an unknown changes its path's wave by the factor u + v (k - kc)."""
    azimuths, elevations, inverse, _ = echoes.shapes.T
    points, lengths = samples.points, echoes.lengths(samples.points)
    sideways = directions(azimuths + np.pi / 2, np.full_like(azimuths, np.pi / 2))
    slopes = np.zeros((*lengths.shape, _UNKNOWNS))
    slopes[..., AZIMUTH] = -points @ sideways.T * np.sin(elevations)
    slopes[..., ELEVATION] = -points @ directions(azimuths, elevations + np.pi / 2).T
    slopes[..., INVERSE] = ((points**2).sum(1)[:, None] - lengths**2) / 2
    stretch = 1 + inverse * lengths
    slopes /= stretch[..., None]
    u = -slopes * (1j * samples.carrier + inverse / stretch)[..., None]
    u[..., INVERSE] -= lengths / stretch
    v = -1j * (slopes + np.eye(_UNKNOWNS)[3])
    u, v = (part * echoes.amplitudes[:, None] for part in (u, v))
    u[..., _REAL], u[..., _IMAGINARY] = 1, 1j
    return u, v


def _normal_equations(
    samples: Samples, fit: _Fit, free_common: bool, prior: Prior
) -> tuple[Floats, Floats]:
    """The matrix, scaled to a diagonal of 1; and as two rows, its right side and the scales.

    The Jacobian is never formed: sums over frequency come first, and serve all six unknowns.
    """
    echoes, (u, v), waves = fit.echoes, _factors(samples, fit.echoes), fit.waves
    if echoes.cables is not None:
        # A cable acts as one more path: the whole field at its antenna's sites.
        own = samples.members.T[..., None]
        waves = np.concatenate([waves, (own * fit.field[:, None]).astype(np.complex64)], 1)
        u = np.concatenate([u, own * np.array([0, 0, 0, 0, 1, 1j])], 1)
        v = np.concatenate([v, own * np.array([0, 0, 0, -1j, 0, 0])], 1)
    u, v = u.astype(np.complex64), v.astype(np.complex64)
    offsets, feeds = samples.offsets.astype(np.float32), echoes.feeds(samples).astype(np.complex64)
    waves = waves * feeds[:, None]
    conjugates, count = waves.conj(), waves.shape[1]

    plain, once, twice = ((conjugates * offsets**n) @ waves.mT for n in range(3))
    matrix = np.zeros((count, _UNKNOWNS, count, _UNKNOWNS))
    for left, low, high in ((u, plain, once), (v, once, twice)):
        rows = left.conj().transpose(1, 2, 0)
        for unknown in range(_UNKNOWNS):
            columns = low * u[:, None, :, unknown] + high * v[:, None, :, unknown]
            matrix[..., unknown] += (rows @ columns.transpose(1, 0, 2)).real
    square = matrix.reshape(count * _UNKNOWNS, -1)
    residuals = fit.residuals.astype(np.complex64)
    sums = conjugates @ np.stack([residuals, residuals * offsets], -1)
    slope = (u.conj() * sums[..., :1] + v.conj() * sums[..., 1:]).sum(0).real.astype(float)
    paths = np.arange(len(echoes.shapes))
    square[np.diag_indices(prior.weights.size)] += prior.weights.ravel()
    slope[paths] -= prior.weights * prior.offsets(echoes)

    diagonal = square.diagonal().reshape(count, _UNKNOWNS)
    # An unknown that the sites cannot see, such as the elevation along a line, stays as it is.
    free = diagonal > 1e-7 * diagonal[:, _REAL:].max(1, keepdims=True) * _strengths(echoes, count)
    inverse, gradient = echoes.shapes[:, INVERSE], slope[paths, INVERSE]
    free[paths, INVERSE] &= np.where(gradient < 0, inverse > 0, inverse < samples.nearest)
    scales = (free / np.sqrt(np.where(free, diagonal, 1))).ravel()
    if free_common:  # what a change of the common response can do is taken out
        model = feeds * fit.field
        model /= np.linalg.norm(model, axis=0) + 1e-30
        overlaps = (waves * model.conj()[:, None]).transpose(1, 2, 0)
        shared = (
            overlaps @ u.transpose(1, 0, 2) + overlaps @ v.transpose(1, 0, 2) * offsets[:, None]
        )
        shared = shared.transpose(1, 0, 2).reshape(len(offsets), -1)
        square = square - (shared.conj().T @ shared).real
    return square * scales * scales[:, None], np.stack([slope.ravel() * scales, scales])


def _strengths(echoes: Echoes, count: int) -> Floats:
    """The power by which each path's, and each cable's, shape counts: (count, 1)."""
    strengths = np.minimum(np.abs(echoes.amplitudes) ** 2, 1)
    return np.append(strengths, np.ones(count - len(strengths)))[:, None]


def _moved(samples: Samples, echoes: Echoes, step: Floats) -> Echoes:
    paths, cables = np.split(step.reshape(-1, _UNKNOWNS), [len(echoes.shapes)])
    shapes = echoes.shapes + paths[:, :_REAL]
    shapes[:, INVERSE] = shapes[:, INVERSE].clip(0, samples.nearest)
    amplitudes = echoes.amplitudes + paths[:, _REAL] + 1j * paths[:, _IMAGINARY]
    echoes = replace(echoes, shapes=shapes, amplitudes=amplitudes)
    if echoes.cables is None or echoes.cable_lags is None:
        return echoes
    factors = np.exp(cables[:, _REAL].clip(-1, 1) + 1j * cables[:, _IMAGINARY])
    return replace(
        echoes, cables=echoes.cables * factors, cable_lags=echoes.cable_lags + cables[:, 3]
    )
