"""An earlier map, fitted to a few new traces.

A small step of the user gives each path a new phase, and hardly changes its level or its direction.
"""

import math
from dataclasses import replace

import numpy as np

from nfma_calibration.fitting.room.growth import EXACT, SIGNIFICANT
from nfma_calibration.fitting.room.model import INVERSE, Echoes, Samples, power
from nfma_calibration.fitting.room.paths import FOLDS, PREDICTS, PathFit, held_out, site_numbers
from nfma_calibration.fitting.room.pursuit import Pursuit
from nfma_calibration.fitting.room.refining import Prior, refined
from nfma_calibration.waves import Complexes, Floats, noise_power
from nfma_core.errors import InputError

# The prior's width. Half or twice as much changes the error by about 1 dB.
_STEP_WAVELENGTHS = 1.0
# A path that seems far or faint may be known poorly, so its prior is no narrower than for these.
_FARTHEST_M, _FAINTEST = 20.0, 0.01
# Each pass weighs the prior by the last one's misfit, so that the amplitudes settle first.
_FIRST_MISFIT, _PASSES, _STEPS = 0.1, 3, 4
_ROUNDS_OF_NEW_PATHS = 2
# Something is in the way if so few paths changed, and one of them lost 3 dB or more.
_MOST_BLOCKED, _BLOCKED = 3, 0.7
_VALUES_PER_PATH = 8  # with fewer, any paths would fit
_LEFT_OVER = 0.1  # of the change, once those paths are fitted


def update_paths(earlier: PathFit, points: Floats, values: Complexes) -> PathFit:
    """The map of one antenna's traces (N, F) at points (N, 3). Every site is held out in turn."""
    sites = site_numbers(points, np.zeros(len(points), np.intp), earlier.samples.carrier)
    if len(np.unique(sites)) < len(FOLDS):
        raise InputError(f"an update of the map needs at least {len(FOLDS)} sites with a signal")
    scale = math.sqrt(power(values))
    samples = _samples_for(earlier, points, values / scale)
    old = replace(earlier.echoes, amplitudes=earlier.echoes.amplitudes * earlier.scale / scale)
    folds = (held_out(samples, sites, fold) for fold in FOLDS)
    missed = np.vstack(
        [_updated(samples.part(~held), old).residuals(samples.part(held)) for held in folds]
    )
    echoes = _updated(samples, old)
    signal = power(echoes.without_leakage(samples))
    errors = (np.abs(missed) ** 2).mean(1) / signal
    fit = replace(
        earlier,
        samples=samples,
        echoes=echoes,
        scale=scale,
        error=float(errors.mean()),
        noise=min(noise_power(missed) / signal, float(errors.mean())),
        still=0.0 if echoes.still is None else min(power(echoes.still), 1),
        held_out=len(errors),
        error_std=float(errors.std()) / math.sqrt(len(errors) - 1),
        shadow_error=0.0,
    )
    # Shadows stay where they are, but a diffuse field is new after a step.
    kept = earlier.leftover and replace(earlier.leftover, uncertainty=fit.excess, diffuse=None)
    return replace(fit, leftover=kept)


def is_blocked(before: Complexes, now: Complexes, waves: Complexes) -> bool:
    """Whether a few of the paths' `waves` (N, P, F) have faded, and the others are as `before`.

    That tells a person in the way from a step of the user, which turns the phase of every path.
    """
    columns = np.column_stack([before.ravel(), waves.transpose(0, 2, 1).reshape(before.size, -1)])

    def fitted(chosen: list[int]) -> tuple[float, Complexes]:
        factors = np.linalg.lstsq(columns[:, chosen], now.ravel())[0]
        left = now - (columns[:, chosen] @ factors).reshape(now.shape)
        return power(left) - noise_power(left), np.asarray(factors, complex)

    chosen = [0]  # its factor takes up the drift
    change, (whole,) = fitted(chosen)
    if abs(whole) < _BLOCKED and change < _LEFT_OVER * power(before):
        return True
    few = min(_MOST_BLOCKED, len(now), waves.shape[1] // 2, now.size // _VALUES_PER_PATH)
    for _ in range(few):
        others = set(range(columns.shape[1])) - set(chosen)
        chosen.append(min(others, key=lambda path: fitted([*chosen, path])[0]))
        left, factors = fitted(chosen)
        if left < _LEFT_OVER * change:
            return bool(np.abs(factors[0] + factors[1:]).min() < _BLOCKED)
    return False


def waves_at(fit: PathFit, points: Floats) -> Complexes:
    """What each of the map's paths reads at points (N, 3): (N, P, F)."""
    there, echoes = _samples_for(fit, points, np.empty((len(points), 0), complex)), fit.echoes
    return np.asarray(fit.scale * echoes.waves(there) * echoes.amplitudes[:, None] * echoes.common)


def _samples_for(fit: PathFit, points: Floats, values: Complexes) -> Samples:
    antennas = np.zeros(len(points), np.intp)
    return replace(fit.samples, points=points - fit.centre, values=values, antennas=antennas)


def _updated(samples: Samples, old: Echoes) -> Echoes:
    """The common response is the cables', and stays. A path that was blocked may have come back."""
    echoes = _near(samples, old, replace(old, amplitudes=0 * old.amplitudes))
    for _ in range(_ROUNDS_OF_NEW_PATHS):
        residuals = echoes.residuals(samples)
        if power(residuals) - (noise := noise_power(residuals)) < PREDICTS:
            break
        floor = SIGNIFICANT * max(noise or power(residuals) / 4, EXACT)
        more = Pursuit(samples).with_more(echoes, residuals, floor, thorough=False)
        if len(more.shapes) == len(echoes.shapes):
            break
        old = old.joined(more.only(np.arange(len(echoes.shapes), len(more.shapes))))
        echoes = _near(samples, old, more)
    return echoes


def _near(samples: Samples, old: Echoes, echoes: Echoes) -> Echoes:
    """Each source within about a step of its `old` place, and at about its old level."""
    step = np.full(len(old.shapes), _STEP_WAVELENGTHS * 2 * math.pi / samples.carrier)
    inverse = old.shapes[:, INVERSE].clip(min=1 / _FARTHEST_M)
    level = np.abs(old.amplitudes) + _FAINTEST
    widths = np.column_stack(
        [step * inverse, step * inverse, step * inverse**2, step, level, level]
    )
    centres, misfit = np.pad(old.shapes, [(0, 0), (0, 2)]), _FIRST_MISFIT
    for _ in range(_PASSES):
        prior = Prior(centres, misfit / (2 * widths**2))
        echoes = refined(samples, echoes, _STEPS, free_common=False, prior=prior)
        misfit = max(power(echoes.residuals(samples)), EXACT)
    return echoes
