"""The maps that the loop places antennas for: one for each antenna, in commanded positions.

A map of its own takes up an antenna's cable and mounting errors, so no calibration is needed.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import nfma_torch
from nfma_calibration.fitting.room.paths import PathFit, fit_one_site, fit_paths
from nfma_calibration.fitting.room.updating import is_blocked, update_paths, waves_at
from nfma_calibration.fitting.scan_checks import usable_sites
from nfma_calibration.scans import Scan
from nfma_calibration.scans.changes import MATTERS, by_chance
from nfma_calibration.waves import Complexes, Floats, Indices, in_space, middle, wavenumbers
from nfma_core.errors import naming
from nfma_core.scenario import LIGHT_SPEED, Scenario, users_move
from nfma_torch.model.remainder import RemainderModel
from nfma_torch.model.subcarriers import Subcarriers

# Sites for each wavelength in a rail's table. Between them, a straight line is right to -40 dB.
_TABLE_DENSITY = 20
_LARGEST_TABLE = 30_000_000  # values
_UNEVEN = 4.0  # few sites have more than this multiple of a map's mean error


class RoomModel:
    """`boxes` (antennas, 4) do not overlap. An `earlier` model's maps are updated, and not new."""

    def __init__(self, scan: Scan, boxes: Floats, earlier: "RoomModel | None" = None) -> None:
        usable = usable_sites(scan)[0]
        silent, self.rows = np.flatnonzero(~usable), np.flatnonzero(usable)
        self.scan, self._boxes, self._band = scan, boxes, scan.frequencies_hz
        self.fits: list[PathFit] = []
        for antenna, box in enumerate(boxes):
            own, unheard = (some[scan.antennas[some] == antenna] for some in (self.rows, silent))
            # An encoder's noise across a rail is no aperture.
            sites = np.where(box[0::2] == box[1::2], box[0::2], scan.positions_m[own])
            values = scan.transmission[own]
            with naming(f"the scan of antenna {antenna + 1}"):
                if (box[0::2] == box[1::2]).all():
                    fit = fit_one_site(np.append(0, box[0::2]), values, self._band)
                elif earlier:
                    fit = update_paths(earlier.fits[antenna], in_space(sites), values)
                else:
                    fit = fit_paths(
                        in_space(sites),
                        values,
                        0 * own,
                        self._band,
                        box[None],
                        silent=scan.positions_m[unheard],
                    )
            self.fits.append(fit)
        # The ripple that all antennas share is the cables', and no layout's concern.
        moving = [fit for fit in self.fits if fit.held_out] or self.fits
        ripple = np.mean([np.abs(fit.echoes.common) ** 2 for fit in moving], axis=0)
        level = np.mean([fit.scale**2 * (1 - fit.still) for fit in self.fits])
        self.unit: Floats = np.sqrt(ripple * level) + 1e-300
        self.leakage: Complexes = np.array([fit.leakage_trace for fit in self.fits])

    @property
    def predicts(self) -> bool:
        return all(fit.predicts for fit in self.fits)

    @property
    def error(self) -> float:
        return float(np.mean([fit.error for fit in self.fits]))

    @property
    def noise(self) -> float:
        return float(np.mean([fit.noise for fit in self.fits]))

    @property
    def excess(self) -> float:
        return float(np.mean([fit.excess for fit in self.fits]))

    def delivers(self, antennas: int) -> bool:
        return all(fit.delivers(antennas) and not fit.aliased for fit in self.fits)

    def misfits(self, part: Scan) -> Floats:
        """Each row's squared error, with a phase of its own, since backlash moves that."""
        measured = self.without_leakage(part.transmission, part.antennas)
        predicted = np.empty_like(measured)
        for antenna in np.unique(part.antennas):
            own = part.antennas == antenna
            predicted[own] = self._traces(antenna, part.positions_m[own])
        powers = (np.abs(measured) ** 2 + np.abs(predicted) ** 2).mean(1)
        return np.asarray(powers - 2 * np.abs((predicted.conj() * measured).mean(1)))

    def expects(self, part: Scan) -> NDArray[np.bool_]:
        """Which rows are as mapped, within what the map's own error explains."""
        chance = by_chance(len(self._band))
        allowed = MATTERS + chance * self.noise + max(chance, _UNEVEN) * self.excess
        return self.misfits(part) < allowed

    def shows_blockage(self, layout: Floats, before: Complexes, now: Complexes) -> bool:
        """Whether a layout's traces, without the leakage, differ by paths that have faded."""
        parts = np.array_split(np.arange(len(layout)), len(self.fits))
        votes = [
            is_blocked(before[rows], now[rows], waves_at(fit, in_space(layout[rows])))
            for fit, rows in zip(self.fits, parts, strict=True)
        ]
        return sum(votes) > len(votes) / 2

    def predicted(self, layout: Floats) -> Complexes:
        """The traces (M, F) of a layout (M, 2), in units of 0 dB."""
        if len(self.fits) == 1:
            return self._traces(0, layout)
        return np.vstack([self._traces(a, site[None]) for a, site in enumerate(layout)])

    def without_leakage(self, traces: Complexes, antennas: Indices | slice = np.s_[:]) -> Complexes:
        """Measured traces, by default a layout's, in these units and without the leakage."""
        return np.asarray((traces - self.leakage[antennas]) / self.unit)

    def problem(self, task: Scenario) -> tuple[Scenario, Callable[..., Tensor] | None]:
        """For `optimize`. Several maps need a channel function, which knows no wander."""
        if len(self.fits) == 1 or users_move(task):
            return self.scenario(task), None
        return task.replace(beams={"kind": "analog"}), self._channel()

    def scenario(self, task: Scenario) -> Scenario:
        """The task with the paths and any remainder of one map for all antennas."""
        fit, wander = self.joint_fit, task.users[0].wander_m
        user = fit.user(float(np.sqrt(np.mean(self.unit**2)))).replace(wander_m=wander)
        lags = fit.echoes.cable_lags
        array = task.array.replace(cable_delays_s=None if lags is None else lags / LIGHT_SPEED)
        return task.replace(users=[user], array=array)

    @cached_property
    def joint_fit(self) -> PathFit:
        """It cannot follow the mounting errors, but only it knows a path at all antennas as one."""
        if len(self.fits) == 1:
            return self.fits[0]
        points = np.vstack([fit.samples.points + fit.centre for fit in self.fits])
        values = np.vstack([fit.samples.values * fit.scale for fit in self.fits])
        antennas = np.repeat(range(len(self.fits)), [len(fit.samples.points) for fit in self.fits])
        return fit_paths(points, values, antennas, self._band, self._boxes, cables=True)

    def _traces(self, antenna: int, sites: Floats) -> Complexes:
        traces = self.fits[antenna].traces(in_space(sites), np.zeros(len(sites), np.intp))
        return np.asarray(traces / self.unit)

    @cached_property
    def _remainders(self) -> list[RemainderModel | None]:
        given = (fit.user(fit.scale).remainder if fit.leftover else None for fit in self.fits)
        return [
            RemainderModel(one, len(self.fits), torch.empty(0)) if one else None for one in given
        ]

    def _cautious_traces(self, antenna: int, sites: Floats) -> Complexes:
        remainder = self._remainders[antenna]
        trust = remainder.trust(torch.tensor(sites)).numpy()[:, None] if remainder else 1
        return self._traces(antenna, sites) * trust

    def _channel(self) -> Callable[[Tensor, Tensor], Tensor]:
        low, high = (torch.tensor(self._boxes[:, end::2]) for end in (0, 1))
        spans = self._boxes[:, 1::2] - self._boxes[:, 0::2]
        count = int(spans.max() * self._band[-1] / LIGHT_SPEED * _TABLE_DENSITY) + 2
        on_rails = not spans.min(1).any() and count * len(spans) * len(self._band) < _LARGEST_TABLE
        respond = self._from_table(count) if on_rails else self._from_paths()

        def channel(points: Tensor, frequencies_hz: Tensor) -> Tensor:
            outside = (points.detach()[:, None].clamp(low, high) - points.detach()[:, None]).abs()
            return respond(points, outside.sum(2).argmin(1)).T

        return channel

    def _from_table(self, count: int) -> Callable[[Tensor, Tensor], Tensor]:
        """Looking a rail up costs a small part of summing its paths."""
        low, high = self._boxes[:, 0::2], self._boxes[:, 1::2]
        sites = np.linspace(low, high, count, axis=1)
        traces = [self._cautious_traces(antenna, own) for antenna, own in enumerate(sites)]
        table = torch.view_as_real(torch.tensor(np.vstack(traces).astype(np.complex64))).flatten(1)
        slopes = table.diff(dim=0)
        starts = torch.tensor(low)
        paces = torch.tensor((count - 1) * (high > low) / np.maximum(high - low, 1e-12))

        def respond(points: Tensor, antennas: Tensor) -> Tensor:
            places = ((points - starts[antennas]) * paces[antennas]).sum(1)
            cells = places.detach().long().clamp(0, count - 2)
            rows, parts = cells + count * antennas, (places - cells).float().clamp(-1, 2)
            values = table.index_select(0, rows).addcmul(
                slopes.index_select(0, rows), parts[:, None]
            )
            return torch.view_as_complex(values.unflatten(1, (-1, 2)))

        return respond

    def _from_paths(self) -> Callable[[Tensor, Tensor], Tensor]:
        band, feeds = torch.tensor(self._band), []
        paths: list[nfma_torch.Paths] = []
        k = torch.tensor(wavenumbers(self._band))
        subcarriers = Subcarriers(middle(self._band), k - (k[0] + k[-1]) / 2)

        def mapped(antenna: int, points: Tensor) -> Tensor:
            plain = nfma_torch.response(points, paths[antenna], band)
            if (remainder := self._remainders[antenna]) and remainder.diffuse:
                plain = plain + remainder.field(points, subcarriers)
            return plain.T

        for antenna, fit in enumerate(self.fits):
            rows = [path.model_dump(exclude_none=True) for path in fit.user(fit.scale).paths or ()]
            paths.append(nfma_torch.Paths(**{key: [row[key] for row in rows] for key in rows[0]}))
            # A scenario's paths leave out the common response and a common delay.
            sites = fit.samples.points[:, 1:] + fit.centre[1:]
            plain = mapped(antenna, torch.tensor(sites)).numpy()
            feed = (plain.conj() * self._traces(antenna, sites)).sum(0)
            feed /= (np.abs(plain) ** 2).sum(0)
            feeds.append(torch.tensor(feed, dtype=torch.complex64))

        def respond(points: Tensor, antennas: Tensor) -> Tensor:
            values = torch.zeros(len(points), len(band), dtype=torch.complex64)
            for antenna in antennas.unique().tolist():
                own = antennas == antenna
                there, remainder = points[own].float(), self._remainders[antenna]
                trust = remainder.trust(there)[:, None] if remainder else 1
                values[own] = mapped(antenna, there) * feeds[antenna] * trust
            return values

        return respond
