"""The library's search on measured traces: the best phase shifts, and the best sites.

This module loads torch, so `select` and `run` import it only when they are called.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from nfma_calibration.scans import Scan
from nfma_calibration.waves import Complexes, Floats, Indices
from nfma_core.errors import InputError
from nfma_core.scenario import MIN_SPACING_M, Scenario
from nfma_torch.geometry.region import FEASIBLE_M, Region
from nfma_torch.model.channels import ChannelModel
from nfma_torch.model.physics import phasor
from nfma_torch.model.problem import Problem, Score
from nfma_torch.model.subcarriers import Subcarriers
from nfma_torch.search.moves import BLOCKING
from nfma_torch.search.phases import with_best_phases
from nfma_torch.search.selection import select
from nfma_torch.search.tuning import tuned_phases
from nfma_torch.tensors import TensorLike

# Antennas x frequencies. Past these, a search takes every so many frequencies, to bound its time.
_MOST_FOR_PHASES, _MOST_FOR_SITES = 2**21, 2**17
_FULL_EFFORT_UP_TO = 64  # antennas; more get a shorter search, to bound its time too
_JITTER = 2e-6  # of the scan's size: a few roundings of float32, which tell repeats of a site apart
# The searches in turn, each from the last one's best, as frequencies at most, scale and effort.
# On few frequencies the library tries more layouts. Its usual soft minimum finds the better basins,
# but blurs the small differences between sites, so the last search is sharper.
_SEARCHES = (64, None, 1), (math.inf, None, 0.5), (math.inf, 0.25, 0.25)


class _Lookup(ChannelModel):
    """The trace of the nearest site, at the measured frequencies, which may be uneven."""

    def __init__(self, sites: KDTree, traces: Complexes) -> None:
        self.sites, self.traces = sites, torch.tensor(traces)

    def response(self, points: Tensor, subcarriers: Subcarriers) -> Tensor:
        rows = torch.as_tensor(self.sites.query(points.detach())[1])
        return self.traces[rows].mT[..., None, :, :].to(points.dtype.to_complex())


class _Measured(Problem):
    """The worst level of `count` traces of about unit size. The scenario's band is not used."""

    channel: _Lookup

    def __init__(self, sites: KDTree, traces: Complexes, count: int, most_values: float) -> None:
        some = traces[:, :: math.ceil(count * traces.shape[1] / most_values)]
        super().__init__(Scenario.published(count), channel=_Lookup(sites, some))

    def search_subcarriers(self, exact: bool = False) -> Subcarriers:
        offsets = torch.zeros(self.channel.traces.shape[1], dtype=torch.float64)
        return Subcarriers(self.subcarriers.centre_hz, offsets if exact else offsets.float())

    def terms(self, positions: Tensor, phases: Tensor | None, subcarriers: Subcarriers) -> Tensor:
        return self.score_at(positions, subcarriers)(positions, phases)

    def score_at(self, positions: Tensor, subcarriers: Subcarriers) -> Score:
        traces = self.response(positions, subcarriers) / positions.shape[-2]
        zeros = positions.new_zeros(positions.shape[-2])
        return lambda _, phases: torch.einsum(
            "...kfm,...m->...f", traces, phasor(zeros if phases is None else phases[..., 0, :])
        ).abs()


class _Sites(Region):
    def project(self, positions: TensorLike) -> Tensor:
        """Nothing may push an antenna off its site."""
        return torch.as_tensor(positions)


def best_shifts(traces: Complexes, start: Floats | None = None) -> Floats:
    """The radians (M,) that give traces (M, F) their best worst level. `start` is tried too.

    Without a start, as for a fixed array, the search is longer.
    """
    sites, size = np.linspace([0.0, 0], [1, 0], len(traces)), np.abs(traces).mean() + 1e-300
    problem = _Measured(KDTree(sites), traces / size, len(traces), _MOST_FOR_PHASES)
    layouts, generator = torch.tensor(sites)[None], torch.Generator().manual_seed(0)
    if start is None:
        return tuned_phases(problem, layouts, generator)[0, :, 2].numpy()
    given = torch.tensor(start)[None, :, None]
    return with_best_phases(problem, layouts, generator, given)[0, :, 2].numpy()


class SiteSearch:
    """For `count` sites of a scan that keep the spacing, with at most one of each antenna."""

    def __init__(
        self, scan: Scan, count: int, spacing_m: float, seed: int, *, free_phases: bool
    ) -> None:
        self._count, self._spacing = count, max(spacing_m, MIN_SPACING_M)
        self._generator, self._free = torch.Generator().manual_seed(int(seed) % 2**64), free_phases
        self._places, self._is_virtual = scan.positions_m @ [1, 1j], not np.ptp(scan.antennas)
        owners = np.arange(len(scan)) if self._is_virtual else scan.antennas
        self._owners = np.unique(owners, return_inverse=True)[1]
        sites = scan.positions_m - scan.positions_m.mean(0)
        size = np.ptp(sites) + MIN_SPACING_M
        jitter, apart = _JITTER * size, min(self._spacing, 2 * size)  # more bars no further site
        self._tree = KDTree(sites + jitter * np.random.default_rng(0).random(sites.shape))
        # The search lets antennas overlap a little, and counts on a descent to part them.
        self._blocked_m = max(apart - 2 * jitter, 2 * jitter) / BLOCKING

    def best(self, values: Complexes) -> tuple[list[int], Floats]:
        """The rows of `values` (N, F) with the best worst level, and the radians to add to them."""
        count, owners, sites = self._count, self._owners, torch.tensor(self._tree.data)
        kinds = 1 if self._is_virtual else count
        group_of = torch.arange(count) % kinds
        best = torch.nn.functional.pad(sites[self._packed()], (0, int(self._free)))
        for frequencies, scale, effort in _SEARCHES:
            problem = _Measured(
                self._tree, values, count, min(count * frequencies, _MOST_FOR_SITES)
            )
            problem.beams.has_free_phases, problem.scale = self._free, scale
            problem.coupling = lambda lone, at, _: lone * self._fit(at)[..., None, None, None]
            # Each antenna chooses among the sites of the owners that are dealt to it.
            dealt = torch.randperm(owners.max() + 1, generator=self._generator) % kinds
            dealt[owners[self._rows(best)]] = group_of[: len(best)]
            ends = [torch.stack(sites[dealt[owners] == n].aminmax(dim=0), 1) for n in range(kinds)]
            problem.region = _Sites(torch.stack(ends).flatten(1)[group_of], self._blocked_m)
            starts = best[None, None] if len(best) else None
            effort *= min(_FULL_EFFORT_UP_TO / count, 1) ** 2
            found = select(problem, sites, dealt[owners], group_of, self._generator, effort, starts)
            best = found if self._fit(found) else best
        if not len(best):
            raise InputError(
                f"found no {count} sites that are {self._spacing * 1e3:g} mm apart; "
                "use fewer antennas or a smaller spacing"
            )
        rows = self._rows(best).tolist()
        shifts = best_shifts(values[rows], best[:, 2].numpy()) if self._free else np.zeros(count)
        return rows, shifts

    def _clash(self, one: Any, other: Any) -> NDArray[np.bool_]:
        near = np.abs(self._places[one] - self._places[other]) < self._spacing - FEASIBLE_M
        return np.asarray(near | (self._owners[one] == self._owners[other]))

    def _rows(self, settings: Tensor) -> Indices:
        return np.asarray(self._tree.query(settings[..., :2].detach())[1])

    def _fit(self, settings: Tensor) -> Tensor:
        """Whether each choice of sites (..., M, 2 or 3) is allowed."""
        choices = self._rows(settings).reshape(-1, self._count)
        clashes = torch.tensor([self._clash(rows[:, None], rows).sum() for rows in choices])
        return clashes.view(settings.shape[:-2]) == self._count

    def _packed(self) -> list[int]:
        """A start where a greedy choice wastes room: fill up row by row, from any side."""
        for turned in self._places * 1j ** np.arange(4)[:, None]:
            free, rows = np.ones(len(turned), dtype=bool), list[int]()
            for row in np.lexsort((turned.real, turned.imag.round(6))).tolist():
                if free[row]:
                    rows.append(row)
                    free &= ~self._clash(row, np.s_[:])
                if len(rows) == self._count:
                    return rows
        return []
