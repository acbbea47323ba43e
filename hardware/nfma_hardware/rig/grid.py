"""A rig as arrays: convert between positions in metres and motor steps."""

import math
from collections.abc import Mapping

import numpy as np

from nfma_hardware.rig.file import AXIS_LETTERS, Axis, Floats, Rig

Counts = dict[str, int]  # motor steps from machine zero, by axis letter

# Marlin drops a move in which no axis makes this many steps.
MARLIN_FEWEST_STEPS = 6
_FLOAT_STEPS = 1e-6  # so that float error cannot cost the last step of a travel


class Grid:
    """The positions that a rig can take. Arrays have shape (antennas, 2), boxes (antennas, 4).

    Lengths are in metres. `axes` and `places` give, by controller and axis letter, each motor and
    its index in such an array. `firmwares` holds what was detected, where that is known; else
    the rig file's word counts.
    """

    def __init__(self, rig: Rig, firmwares: Mapping[str, str] | None = None) -> None:
        self.rig = rig
        self.origin, self.step = rig.grid_origin_m, rig.step_m
        self.boxes, self.travel, self.backlash = rig.boxes_m, rig.travel_m, rig.backlash_m
        self.firmwares = firmwares or {name: c.firmware for name, c in rig.controllers.items()}
        self.axes: dict[str, dict[str, Axis]] = {name: {} for name in rig.controllers}
        self.places: dict[str, dict[str, tuple[int, int]]] = {name: {} for name in rig.controllers}
        self.clearance = rig.clearance_m
        self._stride = np.ones_like(self.step)  # signed metres a step; 1 where fixed
        for at, axis in sorted(rig.motors(), key=lambda motor: AXIS_LETTERS.index(motor.axis.axis)):
            self.axes[axis.controller][axis.axis] = axis
            self.places[axis.controller][axis.axis] = at
            self._stride[at] = axis.direction * self.step[at]
        ends = [(self.travel[:, end::2] - self.origin) / self._stride for end in (0, 1)]
        self._lowest = np.ceil(np.minimum(*ends) - _FLOAT_STEPS)
        self._highest = np.floor(np.maximum(*ends) + _FLOAT_STEPS)
        # Rounding two antennas to whole steps can bring them this much closer.
        self.rounding = float(np.hypot(*self.step.max(axis=0)))
        gaps = self.travel[:, None, 0::2] - self.travel[None, :, 1::2]
        near = np.maximum(gaps, gaps.transpose(1, 0, 2)).max(axis=2) < self.clearance
        self.can_meet = bool(np.triu(near, 1).any())  # if not, no move needs routing
        # Two boards cannot hold one antenna on a slanted line.
        self.on_two_boards = np.array(
            [bool(a.y and a.z and a.y.controller != a.z.controller) for a in rig.antennas]
        )
        # A Python stage's axes move independently, so these antennas may leave the straight line.
        self.roaming = np.asarray(rig.tolerance_m.any(axis=1) & self.step.all(axis=1))

    def snap(self, positions: Floats) -> Floats:
        """The nearest whole steps inside the travel."""
        counts = np.clip(self._whole(positions), self._lowest, self._highest)
        return np.asarray(self.origin + counts * self._stride)

    def counts(self, positions: Floats) -> dict[str, Counts]:
        """Each controller's step counts."""
        whole = self._whole(positions).astype(int).tolist()
        return {
            name: {letter: whole[antenna][side] for letter, (antenna, side) in places.items()}
            for name, places in self.places.items()
        }

    def positions(self, counts: Mapping[str, Mapping[str, float]]) -> Floats:
        whole = np.zeros_like(self.step)
        for name, places in self.places.items():
            for letter, at in places.items():
                whole[at] = counts[name][letter]
        return self.origin + whole * self._stride

    def seconds(self, waypoints: Floats) -> float:
        """The time in motion. Each step lasts as long as its slowest board."""
        total, start = 0.0, self.counts(waypoints[0])
        for waypoint in waypoints[1:]:
            goal = self.counts(waypoint)
            total += max(move_seconds(axes, start[n], goal[n]) for n, axes in self.axes.items())
            start = goal
        return total

    def skipping(self, start: Floats, goal: Floats, *, spare_steps: int = 0) -> list[str]:
        """The controllers that would silently drop this move, were it `spare_steps` shorter."""
        marlins = [name for name, firmware in self.firmwares.items() if firmware == "marlin"]
        if not marlins:
            return []
        steps = np.abs(self._whole(goal) - self._whole(start))
        longest = {name: max(steps[at] for at in self.places[name].values()) for name in marlins}
        return [name for name in marlins if 0 < longest[name] < MARLIN_FEWEST_STEPS + spare_steps]

    def _whole(self, positions: Floats) -> Floats:
        return np.asarray(np.rint((positions - self.origin) / self._stride))


def move_seconds(axes: Mapping[str, Axis], start: Counts, goal: Counts) -> float:
    """The time of a straight move from rest to rest."""
    cruise = ramp = 0.0
    for letter, axis in axes.items():
        length = abs(goal[letter] - start[letter]) / axis.steps_per_mm
        cruise = max(cruise, 60 * length / axis.feed_mm_min)
        ramp = max(ramp, length / axis.acceleration_mm_s2)
    return cruise + ramp / cruise if cruise * cruise > ramp else 2 * math.sqrt(ramp)
