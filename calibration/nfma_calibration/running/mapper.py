"""Measure scattered stops until their map predicts."""

import math

import numpy as np

from nfma_calibration.running.room_model import RoomModel
from nfma_calibration.running.session import ARRAYS, Session, never_expected
from nfma_calibration.running.sites import COARSE_STOPS, scatter_over
from nfma_calibration.running.survey import RETAKES
from nfma_calibration.scans import Scan
from nfma_calibration.scans.changes import MATTERS, by_chance
from nfma_calibration.scans.value import MAX_VALUES
from nfma_core.errors import InputError

# Scattered stops before the first map, which most rooms of a few dozen paths need, and the fraction
# of all stops so far that each further batch adds.
_FIRST_STOPS, _GROWTH = 44, 0.6
# With so many stops, the update of an earlier map predicts in most rooms. A layout's own may lie
# close together, so the second number of them is scattered in any case.
_STOPS_TO_UPDATE, _SCATTERED_TO_UPDATE = 17, 9
# A stop is taken again if its misfit is so many times the median. A fit that does not predict may
# have bent to a passer-by's sweeps, which hides the second factor of that.
_STANDS_OUT, _HIDDEN = 6.0, 3.0
_RETAKEN_AT_ONCE = 6  # a shadow has many more, which would all repeat


class Mapper:
    """`rivals` is the number of fixed arrays for which the budget is kept.

    `earlier` is a map from before the room changed.
    """

    model: RoomModel

    def __init__(
        self, session: Session, rivals: int = ARRAYS - 1, earlier: RoomModel | None = None
    ) -> None:
        self._session, self._survey, self._rivals = session, session.survey, rivals
        self.task, self.earlier = session.job.task, earlier
        self._latest = earlier
        self._scattered = self._scattered_before = 0

    def start_again(self) -> None:
        self.earlier, self._scattered_before = self._latest, self._scattered

    def map(self) -> None:
        """Scatter more sites until the map predicts, or the budget allows no more."""
        survey, layouts = self._survey, 1
        wanted = max(survey.stops, COARSE_STOPS * survey.virtual) + _FIRST_STOPS
        if self.earlier:
            wanted = max(survey.stops + _SCATTERED_TO_UPDATE, _STOPS_TO_UPDATE)
        while True:
            while count := self._affordable(wanted - survey.stops, layouts):
                self._scatter(count, layouts)
            # After the first batch, a second layout is worth more than the last few sites.
            layouts, wanted = 2, math.ceil((1 + _GROWTH) * survey.stops)
            is_last = not self._affordable(1, layouts)
            try:
                self._refit_and_retake()
            except InputError:  # no wave stands out yet
                if is_last:
                    raise
                continue
            if self.model.predicts or not self._affordable(1, layouts):
                return

    def refit(self) -> None:
        """An earlier map is updated for as long as the sites are too few for a new one."""
        survey = self._survey
        if self._scattered - self._scattered_before + _SCATTERED_TO_UPDATE >= _FIRST_STOPS:
            self.earlier = None
        scan = survey.scan(whole=self._session.is_mixed and survey.stops < _FIRST_STOPS)
        self.model = self._latest = RoomModel(scan, survey.boxes, self.earlier)

    def _affords(self, layouts: int, stops: int = 0) -> bool:
        survey, arrays = self._survey, layouts + self._rivals
        sites = (survey.stops + stops) * len(survey.boxes) + arrays * self.task.array.count
        is_held = sites * len(survey.frequencies_hz) <= MAX_VALUES
        return is_held and self._session.spare(arrays, stops) >= 0

    def _affordable(self, stops: int, layouts: int) -> int:
        while stops > 0 and not self._affords(layouts, stops):
            stops -= 1
        return max(stops, 0)

    def _scatter(self, count: int, layouts: int) -> None:
        boxes, done = self._survey.boxes.reshape(-1, 2, 2), self._scattered
        self._scattered += count
        stops = scatter_over(boxes, self._scattered, self._session.job.seed)[done:]
        self._session.measure(stops, layouts + self._rivals)

    def _refit_and_retake(self) -> None:
        """Stops that stand out are taken again. One that then repeats lies in a shadow."""
        chance, taken = by_chance(len(self._survey.frequencies_hz)), set[int]()
        for _ in range(RETAKES):
            self.refit()
            scan = self.model.scan
            misfits = self.model.misfits(scan).reshape(-1, len(self._survey.boxes))
            factor = max(_STANDS_OUT, chance) / (1 if self.model.predicts else _HIDDEN)
            allowed = MATTERS + factor * np.median(misfits)
            worst = np.argsort(-misfits.max(1))[:_RETAKEN_AT_ONCE]
            stops = set(worst[misfits[worst].max(1) > allowed].tolist()) - taken
            if not (changed := self._retaken(scan, stops)):
                return
            while changed:  # a passer-by has spoilt the stops before and after these too
                taken |= stops
                around = {stop + step for stop in changed for step in (-2, -1, 1, 2)}
                stops = (around & set(range(len(misfits)))) - taken
                changed = self._retaken(scan, stops)
        self.refit()

    def _retaken(self, scan: Scan, stops: set[int]) -> list[int]:
        """Take as many of these again as the budget allows, and give those that read otherwise."""
        chosen, antennas = sorted(stops)[: self._affordable(len(stops), 2)], len(self._survey.boxes)
        if not chosen or not (states := self._survey.states):
            return []
        before = scan._with((np.array(chosen)[:, None] * antennas + np.arange(antennas)).ravel())
        after = self._session.confirmed(before, never_expected, 2 + self._rivals)[0]
        differ = states.differ(after.transmission, before.transmission).reshape(-1, antennas)
        return [stop for stop, rows in zip(chosen, differ, strict=True) if rows.any()]
