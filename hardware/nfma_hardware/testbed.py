"""Several controllers as one rig: check before moving, verify after, stop all on any fault."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nfma_core.errors import InputError
from nfma_hardware.control.conversation import Talk, converse, cut_short
from nfma_hardware.control.driver import BoardStatus, Driver
from nfma_hardware.control.interrupts import signals_deferred, termination_raises
from nfma_hardware.errors import HardwareError, NoPlanError, PositionUnknownError
from nfma_hardware.planning.check import TOLERANCE_M, check_rig_route
from nfma_hardware.planning.jobs import RigPlanner, play_after
from nfma_hardware.planning.plan import Plan
from nfma_hardware.planning.targets import as_array, reach
from nfma_hardware.rig.file import Floats, Rig
from nfma_hardware.rig.grid import Grid

LONGEST_WAIT_S = 86_400


@dataclass(frozen=True, eq=False)
class Arrival:
    """The end of a move, in the order of the layout's rows.

    Attributes:
        positions_m: The `[y, z]` that were read back, in metres, shape (M, 2).
        antennas: The antenna that served each row, from 0.
        seconds: The time that the whole move took, with settling.

    Example:
        >>> import nfma_hardware as hw
        >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
        ...     testbed.home()
        ...     testbed.move([[0.01, 0.02], [0.0, 0.0]]).antennas
        (0, 0)
    """

    positions_m: Floats
    antennas: tuple[int, ...]
    seconds: float


@dataclass(frozen=True, eq=False)
class Visit:
    """A verified stop of `Testbed.visit`.

    Attributes:
        index: The site's row, from 0.
        position_m: The `[y, z]` that was read back, in metres: shape (2,) for a site, and
            (antennas, 2) for a pose of the whole array.
        antenna: The antenna that stands on the site, from 0; None for a pose.

    Example:
        >>> import nfma_hardware as hw
        >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
        ...     testbed.home()
        ...     [(stop.index, stop.antenna) for stop in testbed.visit([[0.01, 0.02]])]
        [(0, 0)]
    """

    index: int
    position_m: Floats
    antenna: int | None


class Testbed:
    """A connected rig; `connect` makes one. Use it from one thread.

    Every move is checked before it starts and verified after it ends. On a fault or Ctrl-C,
    every controller is stopped.

    Attributes:
        rig: The rig that it drives.
        simulated: Whether all its controllers are simulated.

    Example:
        >>> import nfma_hardware as hw
        >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
        ...     testbed.unknown
        ...     testbed.home()
        ...     testbed.unknown
        ['stage']
        []
    """

    __test__ = False  # not a pytest class

    def __init__(
        self, rig: Rig, drivers: Mapping[str, Driver], resources: ExitStack, *, simulated: bool
    ) -> None:
        self.rig, self.simulated = rig, simulated
        self._drivers, self._resources = dict(drivers), resources
        firmwares = {name: driver.firmware for name, driver in drivers.items()}
        self._grid = Grid(rig, firmwares)
        self._play = self._grid.backlash
        self._clock = next(iter(drivers.values())).link
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Note the position for the next connection, and free the ports."""
        self._closed = True
        self._resources.close()

    @property
    def advice(self) -> list[str]:
        """Warnings and settings worth changing, found on connecting and on homing."""
        texts = (f"{name}: {text}" for name, d in self._drivers.items() for text in d.advice)
        return list(dict.fromkeys(texts))  # each homing may find the same

    @property
    def unknown(self) -> list[str]:
        """The controllers whose position is unknown. Nothing moves unless this is empty."""
        return [name for name, driver in self._drivers.items() if driver.counts is None]

    @property
    def positions_m(self) -> Floats:
        """The `[y, z]` in metres that were last read back and verified: shape (antennas, 2)."""
        self._require_position()
        return self._grid.positions({name: d.reading or {} for name, d in self._drivers.items()})

    @property
    def last_positions_m(self) -> Floats | None:
        """Like `positions_m`, also for controllers that restarted since they were left; or None."""
        counts = {name: d.counts or d.before_restart or {} for name, d in self._drivers.items()}
        return self._grid.positions(counts) if all(counts.values()) else None

    def status(self) -> dict[str, BoardStatus]:
        """Ask every controller for its state. Moves nothing.

        Returns:
            Each controller's report, by its name.
        """
        with self._guard():
            return self._talk(lambda name, driver: driver.status())

    def verify(self) -> None:
        """Raise unless every controller still rests where it was left, as after a measurement."""
        self._require_position()
        with self._guard():
            self._talk(lambda name, driver: driver.verify())

    def wait(self, seconds: float) -> None:
        """Let time pass, and then `verify`. In a dry run, that time is simulated.

        Args:
            seconds: How long, up to a day.
        """
        if not 0 <= seconds <= LONGEST_WAIT_S:
            raise InputError(f"a wait is from 0 to {LONGEST_WAIT_S} s, not {seconds}")
        self._clock.sleep(seconds)
        self.verify()

    def home(self) -> None:
        """Home the controllers that have switches, in the rig's order."""
        steps = self.rig.homing_steps()
        if not steps:
            raise PositionUnknownError(
                "this rig has no homing switches; declare its position (`nfma home --at Y_MM,Z_MM`)"
            )
        for name, letter in steps:
            self._drivers[name].check_can_home(letter)
        homed = list(dict.fromkeys(name for name, _ in steps))
        with self._guard():
            self._play = self._grid.backlash
            for name in homed:
                self._drivers[name].forget()
            for name, letter in steps:
                self._home_one(name, letter)
            self._talk(lambda name, driver: driver.adopt_home(), homed)

    def declare(self, positions_m: ArrayLike) -> None:
        """Take the user's word for where the antennas are. Moves nothing.

        If only some controllers have switches, those are left to be homed.

        Args:
            positions_m: `[y, z]` in metres, shape (antennas, 2), with row i for antenna i.

        Example:
            >>> import nfma_hardware as hw
            >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
            ...     testbed.declare(testbed.rig.home_m)
            ...     testbed.unknown
            []
        """
        positions = self._pose(positions_m)
        bounds = np.stack([self._grid.travel[:, 0::2], self._grid.travel[:, 1::2], self.rig.home_m])
        boxes = np.stack([bounds.min(axis=0), bounds.max(axis=0)], axis=2).reshape(-1, 4)
        reach(positions, boxes, keep_order=True)
        counts = self._grid.counts(positions)
        switchless = [
            name for name, driver in self._drivers.items() if not driver.controller.homing
        ]
        with self._guard():
            self._play = self._grid.backlash
            # If all have switches, the list is empty and all are declared.
            self._talk(lambda name, driver: driver.declare(counts[name]), switchless)

    def plan(self, positions_m: ArrayLike, *, keep_order: bool = False) -> Plan:
        """The checked plan that `move` would follow. Moves nothing.

        Args:
            positions_m: The targets as `[y, z]` in metres, shape (M, 2).
            keep_order: Keep row i on antenna i or, on a virtual array, visit the rows in order.

        Returns:
            A plan from the present position, for `follow`.
        """
        return self._within_limits(self._planner().layout(as_array(positions_m), keep_order))

    def move(self, positions_m: ArrayLike, *, keep_order: bool = False) -> Arrival:
        """Go to a layout. A virtual array visits each position in turn.

        Args:
            positions_m: The targets as `[y, z]` in metres, shape (M, 2).
            keep_order: Keep row i on antenna i or, on a virtual array, visit the rows in order.

        Returns:
            The positions that were read back, and the antenna at each.

        Raises:
            PositionUnknownError: The rig is neither homed nor declared.
            NoPlanError: No safe route was found. Nothing has moved.
            HardwareError: A controller failed, or did not arrive.

        Example:
            >>> import nfma_hardware as hw
            >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
            ...     testbed.home()
            ...     testbed.move([[0.01, 0.02]]).positions_m.round(6).tolist()
            [[0.01, 0.02]]
        """
        return self.follow(self.plan(positions_m, keep_order=keep_order))

    def jog(self, antenna: int, *, y_m: float = 0.0, z_m: float = 0.0) -> Arrival:
        """Move one antenna by a distance, checked like any move. It may enter the margins.

        Args:
            antenna: Its number, from 0.
            y_m: The distance along y, in metres.
            z_m: The distance along z, in metres.

        Returns:
            The positions of all antennas.

        Example:
            >>> import nfma_hardware as hw
            >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
            ...     testbed.home()
            ...     arrival = testbed.move([[0.0, 0.0]])
            ...     testbed.jog(0, y_m=0.005).positions_m.round(6).tolist()
            [[0.005, 0.0]]
        """
        return self.follow(self.plan_jog(antenna, y_m=y_m, z_m=z_m))

    def plan_jog(
        self, antenna: int, *, y_m: float = 0.0, z_m: float = 0.0, from_m: ArrayLike | None = None
    ) -> Plan:
        """The checked plan that `jog` would follow. Moves nothing.

        Args:
            antenna: Its number, from 0.
            y_m: The distance along y, in metres.
            z_m: The distance along z, in metres.
            from_m: Count the distance from this pose in metres, shape (antennas, 2). By default,
                from the present one.

        Returns:
            A plan from the present position, for `follow`.
        """
        if not 0 <= antenna < len(self.rig.antennas):
            raise InputError(f"no such antenna; this rig has {len(self.rig.antennas)}")
        pose = self._grid.snap(self._reached_m if from_m is None else self._pose(from_m))
        pose[antenna] += y_m, z_m
        return self._within_limits(self._planner().jog(as_array(pose, "the distance")))

    def follow(self, plan: Plan, *, progress: Callable[[float], None] | None = None) -> Arrival:
        """Check a plan against this rig and its present position, then carry it out.

        Args:
            plan: A plan that starts where the rig stands.
            progress: Called after each step with the fraction of the steps done, from 0 to 1.

        Returns:
            The positions that were read back, and the antenna at each.

        Example:
            >>> import nfma_hardware as hw
            >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
            ...     testbed.home()
            ...     plan = testbed.plan([[0.01, 0.02]])
            ...     testbed.follow(plan).antennas
            (0,)
        """
        started, read = self._clock.now(), {}
        for waypoint in self._run_plan(plan, progress):
            read[waypoint] = self.positions_m
        rows = zip(plan.arrivals, plan.antennas, strict=True)
        positions = np.array([read[waypoint][antenna] for waypoint, antenna in rows])
        return Arrival(positions, plan.antennas, self._clock.now() - started)

    def visit(self, sites_m: ArrayLike, *, keep_order: bool = False) -> Iterator[Visit]:
        """Check the whole job now, then stop at each site for as long as the caller measures.

        Args:
            sites_m: `[y, z]` in metres. Sites of shape (N, 2) are each served by the nearest
                antenna that reaches them. Poses of shape (N, antennas, 2) place every antenna.
            keep_order: Visit the rows in order, instead of in a short tour.

        Returns:
            An iterator that moves on when it is asked, and yields after arrival and settling.

        Example:
            >>> import nfma_hardware as hw
            >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
            ...     testbed.home()
            ...     for stop in testbed.visit([[0.0, 0.0], [0.1, 0.0]], keep_order=True):
            ...         print(stop.index, stop.position_m.round(6).tolist())
            0 [0.0, 0.0]
            1 [0.1, 0.0]
        """
        sites = as_array(sites_m, "sites_m", most_dimensions=3)
        plan = self._within_limits(self._planner().sites(sites, keep_order))
        rows = {waypoint: row for row, waypoint in enumerate(plan.arrivals)}

        def visits() -> Iterator[Visit]:
            for waypoint in self._run_plan(plan):
                row, here = rows[waypoint], self.positions_m
                if sites.ndim == 3:
                    yield Visit(row // len(here), here, None)
                else:
                    yield Visit(row, here[plan.antennas[row]], plan.antennas[row])
            self.verify()  # the next move does this for every other site

        return visits()

    @property
    def _reached_m(self) -> Floats:
        """The whole steps that `positions_m` stands for. Plans start here, not at their noise."""
        self._require_position()
        return self._grid.positions({name: d.counts or {} for name, d in self._drivers.items()})

    def _require_position(self) -> None:
        for name, driver in self._drivers.items():
            if driver.counts is None:
                cure = "home the rig" if driver.controller.homing else "declare it"
                how = "" if driver.controller.homing else " --at Y_MM,Z_MM"
                raise PositionUnknownError(
                    f"the position of {name} is unknown; {cure} first (`nfma home{how}`)"
                )

    def _home_one(self, name: str, letter: str | None) -> None:
        self._talk(lambda _, driver: driver.home(letter), [name])

    def _planner(self) -> RigPlanner:
        return RigPlanner(self._grid, self._reached_m, self._play)

    def _within_limits(self, plan: Plan) -> Plan:
        if len(targets := plan.waypoints_m[1:]):
            ends = [self._grid.counts(end) for end in (targets.min(axis=0), targets.max(axis=0))]
            for name, driver in self._drivers.items():
                for counts in ends:
                    driver.check_limits(counts[name])
        return plan

    def _pose(self, positions_m: ArrayLike) -> Floats:
        positions = as_array(positions_m)
        if len(positions) != len(self.rig.antennas):
            raise InputError(
                f"{len(positions)} positions for {len(self.rig.antennas)} antennas; give one each"
            )
        return positions

    def _run_plan(
        self, plan: Plan, progress: Callable[[float], None] | None = None
    ) -> Iterator[int]:
        """Check a plan and carry it out, yielding the number of each waypoint with a target."""
        waypoints, stops = plan.waypoints_m, set(plan.arrivals)
        if waypoints.shape[1:] != self._grid.origin.shape:
            raise NoPlanError("the plan is for another number of antennas; plan it for this rig")
        check_rig_route(waypoints, self._grid)
        self._within_limits(plan)
        for step in range(len(waypoints)):
            # The caller may have moved the rig while it had the turn.
            if not np.abs(self._reached_m - waypoints[max(step - 1, 0)]).max() <= TOLERANCE_M:
                raise NoPlanError("the rig is not where the plan expects it; plan again from here")
            if step:
                self._step(waypoints[step - 1 : step + 1], settle=step in stops)
            if progress:
                progress(step / max(len(waypoints) - 1, 1))
            if step in stops:
                yield step

    def _step(self, segment: Floats, *, settle: bool) -> None:
        goal = self._grid.counts(segment[1])
        with self._guard():
            # A controller that restarted in silence would take the move and end up elsewhere.
            self._talk(lambda name, driver: driver.verify())
            self._talk(lambda name, driver: driver.move(goal[name]))
            self._play = play_after(self._play, segment, self._grid.backlash)
            if settle and (self.rig.settle_s or len(self._drivers) > 1):
                self._clock.sleep(self.rig.settle_s)
                self._talk(lambda name, driver: driver.verify())

    def _test_stop(self, plan: Plan, after_s: float) -> None:
        """For the self-test: begin a plan's first step, and stop as a fault would."""
        check_rig_route(plan.waypoints_m, self._grid)
        goal = self._grid.counts(plan.waypoints_m[1])
        self.verify()
        with suppress(TimeoutError), self._guard():
            self._talk(lambda name, d: cut_short(d.move(goal[name]), d.link.now, after_s))

    def _talk(
        self, talk: Callable[[str, Driver], Talk[Any]], names: list[str] | None = None
    ) -> dict[str, Any]:
        """Run a conversation with each named controller (or all), while the others are watched."""
        drivers = self._drivers
        chosen = {name: drivers[name] for name in names or drivers}
        outcome = converse(
            {driver.link: talk(name, driver) for name, driver in chosen.items()},
            afterwards={d.link: d.watch for d in drivers.values()},
        )
        for driver in drivers.values():
            if driver.link in outcome.faults:
                driver.forget()
                raise HardwareError(driver.link.explain(outcome.faults[driver.link]))
        return {name: outcome.results[driver.link] for name, driver in chosen.items()}

    @contextmanager
    def _guard(self) -> Iterator[None]:
        """Whatever goes wrong inside, every controller is stopped before it is passed on."""
        if self._closed:
            raise HardwareError("this testbed is closed; connect again")
        known = self._drivers.keys() - self.unknown
        with termination_raises():
            try:
                yield
            except BaseException as error:
                with signals_deferred():
                    self._play = self._grid.backlash
                    talks = {driver.link: driver.stop() for driver in self._drivers.values()}
                    unstopped = converse(talks, despite_faults=True).faults
                outcome = []
                for link, fault in unstopped.items():
                    why = "" if str(fault) in str(error) else f": {fault}"
                    outcome.append(f"{link} did not confirm the stop and may be moving{why}")
                if self.unknown:
                    outcome.append("the position is unknown until the rig is homed or declared")
                for name in (name for name in self.unknown if name in known):
                    if falling := ", ".join(self._drivers[name].vertical):
                        outcome.append(
                            f"an alarm or a restart can switch the motors of {name} off: see "
                            f"whether gravity has pulled {falling} down"
                        )
                if isinstance(error, HardwareError):
                    raise HardwareError("\n".join([str(error), *outcome])) from None
                for note in outcome:
                    error.add_note(note)
                raise
