"""Routes on which antennas go round each other, one at a time."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from nfma_hardware.planning.geometry import Points, clip, to_segments
from nfma_hardware.planning.straight import Move, schedule
from nfma_hardware.rig.file import Floats

_OCTAGON = 1.1 * np.exp(2j * np.pi * np.arange(8) / 8)  # its sides clear the unit circle
# Ways out of a tight spot, in clearances: a near and a far ring of 24 directions.
_EXITS = np.outer([0.75, 2.0], np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
_NEIGHBOURS = 24  # only those nearest to the straight line get corners, to keep the search small
_MOST_PARKINGS = 2  # of one antenna, so that two cannot make way for each other for ever
_MOST_DISTANCES = 1e8  # a count rather than a time, so that the result is repeatable
_CALL_COST = 2000  # in distances, so that many small calls use up the budget too


def detour_route(
    start: Points, goal: Points, boxes: Floats, clearance: float
) -> list[Points] | None:
    """Waypoints after the start, or None. Where the way there fails, the way back is tried."""
    if (route := _DetourPlanner(start, goal, boxes, clearance).route()) is not None:
        return route
    back = _DetourPlanner(goal, start, boxes, clearance).route()
    return None if back is None else [*back[-2::-1], goal]


class _DetourPlanner:
    def __init__(self, start: Points, goal: Points, boxes: Floats, clearance: float) -> None:
        self.start, self.goal, self.boxes, self.clearance = start, goal, boxes, clearance
        self.here = start.copy()
        self.moves: list[Move] = []
        self.budget = _MOST_DISTANCES

    def route(self) -> list[Points] | None:
        # Fill a cluster from the inside, so that no goal is walled in.
        inner_first = np.argsort(np.abs(self.goal - self.goal.mean())).tolist()
        parked: Counter[int] = Counter()
        while waiting := [i for i in inner_first if self.here[i] != self.goal[i]]:
            arrived = [i for i in waiting if self._go(i, self.goal[i : i + 1])]
            if arrived:
                continue
            aside = next((i for i in self._in_the_way(waiting) if self._park(i, parked)), None)
            if aside is None:
                return None
        return schedule(self.start, self.moves, self.clearance)

    def _in_the_way(self, waiting: list[int]) -> list[int]:
        """Antennas on another's goal, then those on another's straight line."""
        goals = self.goal[waiting]
        on_goal = np.abs(goals[:, None] - self.here) < self.clearance
        on_line = to_segments(self.here[waiting], goals, self.here) < self.clearance
        blame = on_line + len(self.here) * on_goal
        blame[np.arange(len(waiting)), waiting] = 0
        total = blame.sum(axis=0)
        return [i for i in np.argsort(-total).tolist() if total[i]]

    def _park(self, antenna: int, parked: Counter[int]) -> bool:
        """Move to a spot nearby that is off the others' goals and, if it can be, their lines."""
        if parked[antenna] >= _MOST_PARKINGS:
            return False
        parked[antenna] += 1
        around = self.clearance * np.outer([1, 2, 4], _EXITS).ravel()
        spots = clip(self.here[antenna] + around, self.boxes[antenna])
        here, goals = np.delete(self.here, antenna), np.delete(self.goal, antenna)
        off_lines = to_segments(here, goals, spots).min(axis=0) >= self.clearance
        off_goals = to_segments(goals, goals, spots).min(axis=0) >= self.clearance
        elsewhere = spots != self.here[antenna]
        return any(self._go(antenna, spots[free & elsewhere]) for free in (off_lines, off_goals))

    def _go(self, antenna: int, goals: Points) -> bool:
        """Take the shortest way round the others to any of the goals (A* over their corners)."""
        others, here = np.delete(self.here, antenna), self.here[antenna : antenna + 1]
        goals = goals[self._clear(goals, goals, others)]
        if not len(goals) or self.budget < 0:
            return False
        if self._clear(here, goals[:1], others)[0]:
            return self._record(antenna, [goals[0]])
        nearest = others[np.argsort(to_segments(here, goals[:1], others)[0])[:_NEIGHBOURS]]
        corners = (nearest[:, None] + self.clearance * _OCTAGON).ravel()
        exits = (np.array([here[0], goals[0]])[:, None] + self.clearance * _EXITS).ravel()
        vias = np.unique(clip(np.concatenate([corners, exits]), self.boxes[antenna]))
        nodes = np.concatenate([here, goals, vias[self._clear(vias, vias, others)]])
        # A walled-in goal would make the search visit every node.
        if len(goals) == 1 and self._clear(goals.repeat(len(nodes)), nodes, others).sum() < 2:
            return False
        to_go = np.abs(nodes[:, None] - goals).min(axis=1)
        cost, before = np.full(len(nodes), np.inf), np.zeros(len(nodes), dtype=int)
        cost[0], node = 0.0, 0
        unseen = np.ones(len(nodes), dtype=bool)
        while not 1 <= node <= len(goals):
            unseen[node] = False
            # Each corner costs a stop, so fewer are better.
            through = cost[node] + np.abs(nodes - nodes[node]) + self.clearance
            better = np.flatnonzero(unseen & (through < cost))
            better = better[self._clear(nodes[node].repeat(len(better)), nodes[better], others)]
            cost[better], before[better] = through[better], node
            estimate = np.where(unseen, cost + to_go, np.inf)
            node = int(estimate.argmin())
            if estimate[node] == np.inf or self.budget < 0:
                return False
        path = []
        while node:
            path.append(nodes[node])
            node = int(before[node])
        return self._record(antenna, path[::-1])

    def _clear(self, start: Points, end: Points, others: Points) -> NDArray[np.bool_]:
        self.budget -= len(start) * len(others) + _CALL_COST
        return np.asarray((to_segments(start, end, others) >= self.clearance).all(axis=1))

    def _record(self, antenna: int, path: list[complex]) -> bool:
        self.moves += [(antenna, point) for point in path]
        self.here[antenna] = path[-1]
        return True
