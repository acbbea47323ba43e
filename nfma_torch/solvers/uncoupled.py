"""How much coupling could change the objective of a layout that was scored without it."""

import torch
from torch import Tensor

from nfma_core.coupling import LONGEST_DIPOLE, MAX_COUPLED_ANTENNAS, Dipoles, could_touch
from nfma_core.layout import Layout
from nfma_core.scenario import LIGHT_SPEED, Scenario, has_user_arrays, standing_still
from nfma_torch.geometry.spacing import largest_shortfall
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.coupling import DipoleCoupling
from nfma_torch.model.problem import Problem, scenario_users
from nfma_torch.model.subcarriers import Subcarriers

_LENGTH, _RADIUS = 0.47, 0.001  # in wavelengths: a thin dipole at resonance
_MOST_SUBCARRIERS = 65  # an estimate needs no more


@torch.no_grad()
def coupling_notes(scenario: Scenario, layout: Layout) -> tuple[str, ...]:
    """One note if no coupling is given, and antennas stand closer than a wavelength."""
    positions = torch.tensor(layout.positions_m, dtype=torch.float64)
    wavelength = LIGHT_SPEED / scenario.band.centre_hz
    shortfall = float(largest_shortfall(positions, wavelength)) / wavelength
    if scenario.array.dipoles or scenario.array.coupling or shortfall < 1e-6:
        return ()
    effect = "among dipoles, it changes a beam's gain by about 1.3 dB (RMS)"
    dipoles = Dipoles.model_construct(length_m=_LENGTH * wavelength, radius_m=_RADIUS * wavelength)
    if (
        layout.objective_kind != "custom"
        and len(positions) <= MAX_COUPLED_ANTENNAS
        and dipoles.length_m * scenario.band.stop_hz < LONGEST_DIPOLE * LIGHT_SPEED
        and not could_touch(dipoles, positions.repeat_interleave(2, -1).numpy(), 0)
    ):
        without, coupled = _without_and_with(scenario, layout, positions, dipoles)
        change = f"{coupled - without:+z.2f} bit/s/Hz"
        if scenario.objective.kind == "min-gain":
            change = (
                f"{20 * (coupled.clamp_min(1e-30) / without.clamp_min(1e-30)).log10():+z.1f} dB"
            )
        effect = f"that of half-wave dipoles would change the objective by {change}"
    return (
        f"antennas stand as near as {1 - shortfall:.2f} wavelengths, and their coupling is left "
        f"out; {effect}. To include it, give array.dipoles or array.coupling",
    )


def _without_and_with(
    scenario: Scenario, layout: Layout, positions: Tensor, dipoles: Dipoles
) -> Tensor:
    """At the users' own places, with the layout's phase shifts if it has any."""
    still, phases = standing_still(scenario), None
    problem = Problem(still)
    if has_user_arrays(still):
        problem = BothEnds(still, scenario_users(still)).at_start()
        if layout.user_positions_m:
            problem = problem.at(positions.new_tensor(layout.user_positions_m).flatten(0, 1))
    if layout.turn_deg:
        problem = problem.turned(positions.new_tensor(layout.turn_deg).deg2rad())
    band = still.band
    subcarriers = Subcarriers.across(band, min(band.subcarriers, _MOST_SUBCARRIERS), positions)
    if problem.free_phases and len(layout.phase_shifts_deg or ()) == problem.free_phases:
        phases = positions.new_tensor(layout.phase_shifts_deg).deg2rad()
    elif problem.free_phases:
        centre = subcarriers._replace(offsets=positions.new_zeros(1))
        fields = problem.response(positions, centre) * problem.cable_factors(centre)
        phases = -fields[:, 0].angle()
    without = problem.outcomes(positions, phases, subcarriers)
    problem.coupling = DipoleCoupling(dipoles)
    return torch.stack([without, problem.outcomes(positions, phases, subcarriers)])
