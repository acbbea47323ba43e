"""What every solver returns."""

from dataclasses import dataclass, field

from torch import Tensor

from nfma_core.layout import Layout
from nfma_core.scenario import Scenario
from nfma_core.text import FilePath
from nfma_torch.model.problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A feasible layout and how it was found. `evaluate` and the plots take it as it is.

    Attributes:
        positions_m: `[y, z]` in metres, shape (M, 2), in float64.
        objective: The gain as a fraction of M, the rate in bit/s/Hz, or a caller's own objective.
        upper_bound: As `upper_bound` gives it; None with a caller's own function.
        history: The best objective at the start, then after each sweep, iteration or stage; all
            before `rig` or `present` adjust the layout.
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
    _chosen_deg: Tensor | None = field(default=None, repr=False)

    @property
    def phase_shifts_deg(self) -> Tensor | None:
        """The phase to add to each antenna's signal for each user's beam: degrees, (K, M).

        None for digital beams and aimed true time delay, which have no phase shifters.
        """
        if self._chosen_deg is not None:
            return self._chosen_deg
        problem = Problem(self.scenario)
        if not problem.beams.has_phase_shifters:
            return None
        if self.turn_deg is not None:
            problem = problem.turned(self.turn_deg.deg2rad())
        return problem.aimed_phases(self.positions_m).rad2deg() % 360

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
