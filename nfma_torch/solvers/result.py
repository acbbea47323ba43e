"""What every solver returns."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from nfma_core.layout import Layout
from nfma_core.scenario import Scenario, has_places, standing_still
from nfma_core.text import FilePath
from nfma_torch.model.problem import Problem
from nfma_torch.solvers.leads import break_even
from nfma_torch.solvers.uncoupled import coupling_notes


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A feasible layout and how it was found. `evaluate` and the plots take it as it is.

    Attributes:
        positions_m: `[y, z]` in metres, shape (M, 2), in float64.
        objective: The gain as a fraction of M, the rate in bit/s/Hz, or a caller's own objective.
            With `wander_m` or `position_error_m`, it comes from draws that the search never saw.
        upper_bound: As `upper_bound` gives it; None with a caller's own function or paths, and
            infinite where antennas couple.
        history: The best objective at the start, then after each sweep, iteration or stage; all
            before `rig` or `present` adjust the layout, and on the search's own draws.
        solve_seconds: How long the solver took.
        stop_reason: Why it stopped.
        method: The solver's name.
        seed: The seed that repeats it.
        scenario: The problem that was solved, with the reach of any rig.
        warnings: Why the layout may be far from the best.
        turn_deg: Pan, tilt and roll in degrees, shape (3,); None unless the array turns.
        delays_s: Only for a fixed array with tuned true time delay: the delay to add to each
            antenna's signal for each user's beam, in seconds, shape (K, M). `phase_shifts_deg`
            then gives each signal's whole phase at the band's centre.
        outcomes: Where users move or positions err: the objective in each draw, shape (D,).
        cross_validated: With `places` or a batch of `paths`: what to expect at others like them.
            `objective` is too high for that, since the layout was chosen for those given.
        user_positions_m: Where users have arrays: `[y, z]` in metres from each user's place, shape
            (K, N, 2).

    Example:
        >>> result = nt.optimize(nt.Scenario.published(antennas=4))
        >>> result.objective_kind, result.phase_shifts_deg.shape
        ('min-gain', torch.Size([1, 4]))
    """

    positions_m: Tensor = field(repr=False)
    objective: float
    upper_bound: float | None
    history: tuple[float, ...] = field(repr=False)
    solve_seconds: float
    stop_reason: str
    method: str
    seed: int
    scenario: Scenario = field(repr=False)
    warnings: tuple[str, ...] = ()
    turn_deg: Tensor | None = None
    delays_s: Tensor | None = field(default=None, repr=False)
    outcomes: Tensor | None = field(default=None, repr=False)
    cross_validated: float | None = None
    user_positions_m: Tensor | None = field(default=None, repr=False)
    _chosen_deg: Tensor | None = field(default=None, repr=False)

    @property
    def phase_shifts_deg(self) -> Tensor | None:
        """The phase to add to each antenna's signal for each user's beam: degrees, (K, M).

        None for digital beams and aimed true time delay, which have no phase shifters. Users who
        move need new ones at each place: these are for the middle of the wander, and None with
        `places`.
        """
        if self._chosen_deg is not None:
            return self._chosen_deg
        problem = Problem(standing_still(self.scenario))
        if self.scenario.beam_kind != "matched" or has_places(self.scenario):
            return None
        if self.turn_deg is not None:
            problem = problem.turned(self.turn_deg.deg2rad())
        return problem.aimed_phases(self.positions_m).rad2deg() % 360

    @cached_property
    def break_even_step_m(self) -> float | None:
        """How far the users may step before the lead over the better of `fixed_arrays` is gone.

        It is in metres, as a mean over directions, and with the beams formed anew. It is infinite
        if a lead remains after four wavelengths, or twice the wander. `users.wander_m` gives a
        layout that lasts. None without paths, and with `places`, a user's array or a caller's
        own channel.
        """
        if self.upper_bound is None:
            return None
        found = break_even(self.scenario, self.positions_m, self.turn_deg)
        return found.step_m if found else None

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What the model leaves out and may matter here: the coupling of near antennas."""
        return coupling_notes(self.scenario, self.to_layout())

    @property
    def objective_kind(self) -> str:
        """What `objective` measures: the scenario's kind, or `custom` for a caller's function."""
        return "custom" if self.upper_bound is None else self.scenario.objective.kind

    def to_layout(self) -> Layout:
        """The result as plain numbers, which need no torch.

        Returns:
            The positions with their phase shifts, figures and scenario.

        Example:
            >>> nt.optimize(nt.Scenario.published(antennas=4)).to_layout().method
            'auto'
        """
        shared = {name: getattr(self, name) for name in Layout.model_fields if hasattr(self, name)}
        if self.upper_bound == math.inf:
            del shared["upper_bound"]
        return Layout.from_dict(shared | {"solver_warnings": self.warnings or None})

    def save(self, path: FilePath) -> None:
        """Write the layout's file.

        Args:
            path: A JSON file or, if the name ends in `.csv`, a table of positions and phases.

        Example:
            >>> nt.optimize(nt.Scenario.published(antennas=4)).save("layout.json")
            >>> len(nt.Layout.load("layout.json").positions_m)
            4
        """
        self.to_layout().save(path)
