"""The loop where no map is possible: a coarse scan, and more sites beside its best ones.

Only what repeats is used. For digital beams that is each site's power, and for analog beams its
trace with the phase of the middle tone taken out.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from nfma_calibration.fitting.mapping import decibels
from nfma_calibration.fitting.scan_checks import usable_sites
from nfma_calibration.running.measured import SiteSearch, best_shifts
from nfma_calibration.running.placement import Placement, level_noise
from nfma_calibration.running.report import Gain, RunReport, worst_gain, worst_level
from nfma_calibration.running.selection import DIGITAL, centre_tone, sites_within_reach
from nfma_calibration.running.session import (
    ARRAYS,
    AS_EXPECTED,
    BY_NOISE,
    RoomChangedError,
    Session,
    never_expected,
)
from nfma_calibration.running.sites import scatter_over, within_own_boxes
from nfma_calibration.running.survey import RETAKES
from nfma_calibration.scans import Scan
from nfma_calibration.scans.habits import LIMITS, Repeats
from nfma_calibration.scans.value import MAX_VALUES
from nfma_calibration.waves import Complexes, Floats, Indices, middle
from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.scenario import LIGHT_SPEED

_SCATTERED = 0.55  # of the sweeps that are left after the coarse scan
_RIVALS = 2 * (ARRAYS - 1)  # nothing predicts a fixed array, so each is measured twice
_ROUNDS = 4  # of refinement, each of which learns from the last
# In wavelengths: how far from a measured site new ones are tried, and how close to each other.
_NEAR, _APART = 0.5, 0.2
_NOISE = 0.02  # of the variance of the power; that is an SNR of 20 to 25 dB
_HOPE = 1.0  # standard deviations, by which a site may be better than is expected
_CANDIDATES, _MOST_SITES, _MOST_TONES = 4000, 600, 100  # they bound the time of a round
_SHORTFALL = (
    "the layout measures well below the sweeps that chose it; look for noise, drift or a passer-by"
)


# A scan, its best rows in antenna order, and the radians that their beam adds.
_Choice = tuple[Scan, list[int], Floats]


def place_by_refining(session: Session, repeats: Repeats | None, *, digital: bool) -> RunReport:
    while True:  # each new start has less budget, until the session finishes in any case
        with suppress(RoomChangedError):
            session.warnings += [LIMITS[repeats]] if repeats in LIMITS else []
            return _Refiner(session, digital).run()


class _Refiner:
    def __init__(self, session: Session, digital: bool) -> None:
        self._session, self._survey, self._digital = session, session.survey, digital
        self._array, band = session.job.task.array, session.survey.frequencies_hz
        self._centre, self._wavelength = centre_tone(band), LIGHT_SPEED / middle(band)
        self._random = np.random.default_rng(session.job.seed % 2**64)
        self._unit, self._confirmed = 1.0, set[bytes]()

    def run(self) -> RunReport:
        session, survey, job = self._session, self._survey, self._session.job
        rounds = _ROUNDS if job.refinements else 0
        if count := self._affordable(_SCATTERED if rounds else 1, _RIVALS):
            session.measure(scatter_over(survey.boxes.reshape(-1, 2, 2), count, job.seed), _RIVALS)
        fixed = list(session.fixed_arrays(job.task, None, 0))
        self._confirm_the_strongest()
        # Later sites are strong ones, and would raise it.
        self._unit = float(np.sqrt(np.mean(np.abs(self._scan().transmission) ** 2)))
        rivals = {name: self._fixed_gain(traces) for name, _, traces in fixed}
        first = best = self._chosen()
        done = 0
        while done < rounds and (count := self._affordable(1 / (rounds - done), 0)):
            session.measure(self._promising(*best, count), 0)
            best, done = self._chosen(), done + 1
        return self._proved(first, best, rivals, done)

    def _affordable(self, share: float, arrays: int) -> int:
        """That share of the stops which leave sweeps for so many arrays, retakes and the proof."""
        survey, stops = self._survey, 0
        room = MAX_VALUES // (len(survey.boxes) * len(survey.frequencies_hz)) - survey.stops
        while stops < room - _RIVALS * self._array.count and (
            self._session.spare(arrays, stops + 1 + RETAKES) >= 0
        ):
            stops += 1
        return int(share * stops)

    def _scan(self) -> Scan:
        scan = within_own_boxes(self._survey.scan(whole=self._session.is_mixed), self._survey.boxes)
        if not (usable := usable_sites(scan)[0]).any():
            raise InputError("no site of the scan holds a measurement")
        return scan._with(np.flatnonzero(usable))

    def _values(self, traces: Complexes) -> Complexes:
        """What a layout's sites add up, in units of 0 dB."""
        traces = traces / self._unit
        if self._digital:
            return np.asarray(np.abs(traces) ** 2, complex)
        return np.asarray(traces * np.exp(-1j * np.angle(traces[:, [self._centre]])))

    def _combined(self, traces: Complexes, shifts: Floats) -> Complexes:
        """A layout's traces with the beam's weights, so that their mean is its level."""
        values = self._values(traces) * np.exp(1j * shifts)[:, None]
        return np.asarray(values / np.sqrt(values.mean(0) + 1e-300) if self._digital else values)

    def _fixed_gain(self, traces: Complexes) -> Gain:
        zeros = np.zeros(len(traces))
        combined = self._combined(
            traces, zeros if self._digital else best_shifts(self._values(traces))
        )
        gain = worst_gain(combined, zeros)
        return Gain(gain, gain, decibels(worst_level(combined, zeros) ** 2))

    def _confirm_the_strongest(self) -> None:
        """A burst of interference would draw all further sites to itself."""
        count = len(self._survey.boxes)
        for _ in range(RETAKES):
            scan = self._survey.scan(whole=self._session.is_mixed)
            first = (np.abs(scan.transmission) ** 2).mean(1).argmax() // count * count
            stop = scan._with(first + np.arange(count))
            if (site := stop.commanded_m.tobytes()) in self._confirmed:
                return
            self._confirmed.add(site)
            self._session.confirmed(stop, never_expected, 0)

    def _chosen(self) -> _Choice:
        self._confirm_the_strongest()
        scan, array = self._scan(), self._array
        values = self._values(scan.transmission)
        if array.count == 1:  # neighbours share out the noise, by which a lesser site could win
            rows = np.argsort(np.abs(values).min(1))[-_MOST_SITES:]
            smooth = self._expected(scan.commanded_m[rows], values[rows], scan.commanded_m[rows])[0]
            return scan, [int(rows[smooth.real.min(1).argmax()])], np.zeros(1)
        seed, free = self._session.job.seed, not self._digital
        search = SiteSearch(scan, array.count, array.min_spacing_m, seed, free_phases=free)
        chosen, shifts = search.best(values)
        order = np.argsort(scan.antennas[chosen], kind="stable")
        return scan, np.array(chosen)[order].tolist(), shifts[order]

    def _promising(self, scan: Scan, chosen: list[int], shifts: Floats, count: int) -> Floats:
        """Stops (count, antennas, 2) whose sites may raise the level, each in place of one."""
        values = self._values(scan.transmission)[:, :: len(scan.frequencies_hz) // _MOST_TONES + 1]
        parts = values[chosen] * np.exp(1j * shifts)[:, None]
        without = parts.sum(0) - parts
        stops = []
        for antenna, box in enumerate(self._survey.boxes):
            own: Indices = np.flatnonzero(scan.antennas == antenna)
            own = own[np.argsort(np.abs(values[own]).min(1))[-_MOST_SITES:]]
            sites = scan.commanded_m[own]
            steps = _NEAR * self._wavelength * self._random.uniform(-1, 1, (_CANDIDATES, 2))
            tried = (self._random.choice(sites, _CANDIDATES) + steps).clip(box[0::2], box[1::2])
            expected, doubt = self._expected(sites, values[own], tried)
            replaced = np.full(_CANDIDATES, antenna)
            if self._survey.virtual:  # the one that is in the way, or else the least useful
                apart = cdist(tried, scan.commanded_m[chosen])
                is_near = apart.min(1) < self._array.min_spacing_m
                replaced = np.where(is_near, apart.argmin(1), np.abs(without).min(1).argmax())
            rest = without[replaced]
            turns = np.exp(1j * np.angle((rest * expected.conj()).sum(1, keepdims=True)))
            levels = np.abs(
                rest + expected.real.clip(0) if self._digital else rest + expected * turns
            )
            stops.append(self._spread_out(tried, levels.min(1) + _HOPE * doubt, count))
        return np.stack(stops, 1)

    def _expected(self, sites: Floats, values: Complexes, at: Floats) -> tuple[Complexes, Floats]:
        """Gaussian process regression, and its standard deviation.

        Among waves from all round, the powers at two sites correlate as sinc^2(2 r / wavelength).
        """
        among, to = (
            np.sinc(2 * cdist(some, sites) / self._wavelength) ** 2 for some in (sites, at)
        )
        weights = np.linalg.solve(among + _NOISE * np.eye(len(sites)), to.T).T
        mean, unknown = np.median(values.real, 0), 1 - (weights * to).sum(1)
        expected: Complexes = np.asarray(mean + weights @ (values - mean), complex)
        return expected, values.std() * np.sqrt(unknown.clip(0))

    def _spread_out(self, sites: Floats, scores: Floats, count: int) -> Floats:
        """The best, but none beside a better one while there are others."""
        chosen, crowded = [], np.ptp(scores) + 1
        for _ in range(count):
            chosen.append(site := sites[scores.argmax()])
            is_near = np.linalg.norm(sites - site, axis=1) < _APART * self._wavelength
            scores = scores - crowded * is_near
        return np.array(chosen)

    def _layout(self, scan: Scan, rows: list[int], shifts: Floats) -> tuple[Layout, Complexes]:
        combined, zeros = self._combined(scan.transmission[rows], shifts), np.zeros(len(rows))
        found = {
            "positions_m": sites_within_reach(scan)[rows],
            "objective": worst_level(combined, zeros),
            "method": "refined scan" + f", {DIGITAL}" * (self._digital and len(rows) > 1),
        }
        return self._session.commanded(Layout.from_dict(found), zeros), combined

    def _proved(
        self, first: _Choice, best: _Choice, rivals: dict[str, Gain], rounds: int
    ) -> RunReport:
        """The sweeps that chose a site flatter it, so only new ones count."""
        session, (scan, rows, shifts) = self._session, best
        (layout, combined), (first_layout, at_first) = self._layout(*best), self._layout(*first)
        zeros, before = np.zeros(len(rows)), scan.transmission[rows]
        session.warnings += usable_sites(self._survey.scan(whole=session.is_mixed))[1]
        proof = self._survey.proof(np.array(layout.positions_m), before, between=False)
        ((band, traces),) = proof.sweeps
        # The whole band gives each new capture's phase, since its middle tone may have faded.
        turns = traces * before.conj()
        shifts = shifts + np.angle(turns[:, self._centre]) - np.angle(turns.sum(1))
        level = worst_level(anew := self._combined(traces, shifts), zeros)
        noise = level_noise(self._survey.states, self._unit, len(rows))
        lowest = AS_EXPECTED * worst_level(combined, zeros) - BY_NOISE * noise
        session.warnings += [_SHORTFALL] * (level < lowest)
        report = RunReport(
            location=None,
            layout=layout.replace(objective=level),
            gains={"movable": Gain(*[worst_gain(combined, zeros)] * 2), **rivals},
            first_layout=first_layout.replace(phase_shifts_deg=None),
            first_gain=worst_gain(at_first, zeros),
            refinements=rounds,
            simulated=self._survey.simulated,
            warnings=(),
            _placement=Placement(session.job, combined, np.ones(len(band)), None),
        )
        report = session.verified(report, _SHORTFALL, proof=proof._replace(sweeps=[(band, anew)]))
        return replace(report, layout=report.layout.replace(phase_shifts_deg=None), _placement=None)
