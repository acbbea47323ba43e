"""Where the fit of a room begins: the common response, and unknown cables."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nfma_calibration.fitting.room.model import AZIMUTH, ELEVATION, INVERSE, Echoes, Samples
from nfma_calibration.fitting.room.search import Search, angles_of
from nfma_calibration.waves import Complexes, noise_power, phasors

# Direction cosines, as fractions of their range.
_ACROSS_RAILS = (0, -0.2, 0.2, -0.45, 0.45, -0.7, 0.7)


def without_paths(samples: Samples, cables: bool, leakage: Complexes | None) -> tuple[Echoes, bool]:
    """No paths yet, and a common response that puts the strongest one at a lag of 0.

    Also whether that response is a plain delay, and so holds none of the room.
    """
    values = samples.values - (0 if leakage is None else leakage[samples.antennas])
    strongest = np.abs(values).sum(1).argmax()
    common, others = np.exp(1j * np.angle(values[strongest])), np.delete(values, strongest, 0)
    # Cables and antennas are usually little more than a delay. If not, one site must stand in.
    is_delay = noise_power(others * common.conj()) >= noise_power(others) / 2
    if is_delay:
        common = np.ones_like(common)
    pitch = samples.resolution / 4
    lags = pitch * np.arange(max(round(samples.period / pitch), 1))
    profiles = np.abs(values * common.conj() @ phasors(np.outer(samples.offsets, lags))) ** 2
    cable_lags = None
    if cables:  # the shifts that lay the antennas' delay profiles over each other
        profiles = samples.members @ profiles
        spectra = np.fft.fft(profiles)
        shifts = np.fft.ifft(spectra * spectra[profiles.sum(1).argmax()].conj()).real.argmax(1)
        profiles = np.array([np.roll(p, -shift) for p, shift in zip(profiles, shifts, strict=True)])
        cable_lags = pitch * ((shifts + len(lags) // 2) % len(lags) - len(lags) // 2)
    common *= np.exp(-1j * samples.offsets * lags[profiles.sum(0).argmax()])
    factors = np.ones(len(samples.members), complex) if cables else None
    return Echoes(
        np.empty((0, 4)), np.empty(0, complex), common, factors, cable_lags, leakage
    ), is_delay


def first_paths(samples: Samples, empty: Echoes) -> Iterator[Echoes]:
    """With unknown cables, one path must show their phases before others can be found.

    Across rails, the cables can pass for any direction of that path, so there are several.
    """
    traces = empty.without_leakage(samples) * empty.feeds(samples).conj()
    shapes = Search(samples, apart=True).candidates(traces, None)[:1]
    unseen = samples.carrier * samples.changes(samples.points)[:, 1:].std(0) < 1
    if unseen.any():
        axis, (azimuth, elevation) = int(unseen.argmax()), shapes[0, [AZIMUTH, ELEVATION]]
        towards = [math.sin(azimuth) * math.sin(elevation), math.cos(elevation)]
        tried = np.tile(towards, (len(_ACROSS_RAILS), 1))
        tried[:, axis] = np.array(_ACROSS_RAILS) * math.sqrt(1 - towards[1 - axis] ** 2)
        shapes = np.hstack([angles_of(tried), shapes[:, INVERSE:].repeat(len(tried), 0)])
    for shape in shapes:
        path = replace(empty, shapes=shape[None], amplitudes=np.ones(1, complex))
        sums = samples.means(traces * path.field(samples).conj()).mean(1)
        level = np.full(1, np.abs(sums).mean(), complex)
        yield replace(path, amplitudes=level, cables=np.exp(1j * np.angle(sums)))
