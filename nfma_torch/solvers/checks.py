"""Why a layout may do worse in a real room than its objective says."""

import math
from itertools import compress

import torch
from torch import Tensor

from nfma_core.scenario import LIGHT_SPEED, hull_of
from nfma_core.users import gap_to_reach, named_places, outer_radius, unknown_arrivals
from nfma_torch.model.beams import MOST_SNR_DB
from nfma_torch.model.both_ends import BothEnds
from nfma_torch.model.coupling import CouplingModel
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.model.problem import MAX_PHASES, SUBCARRIERS_PER_TURN, Problem
from nfma_torch.model.remainder import MappedChannel
from nfma_torch.model.steps import lacks_user_end
from nfma_torch.model.subcarriers import Subcarriers

# Between the subcarriers, the objective may be lower by this fraction before it is worth a warning.
_TOLERATED_LOSS = 0.05
_PLANE_RAD = math.pi / 8  # the error of phase at which the far field begins
# A check may cost this fraction of the largest evaluation. Fewer frequencies still show dips.
_MOST_CHECK_PHASES, _MOST_CHECK_SUBCARRIERS = MAX_PHASES // 50, 2**13


@torch.no_grad()
def layout_warnings(
    problem: Problem, positions: Tensor, phases: Tensor | None, value: float
) -> list[str]:
    """For one layout (M, 2) with these phase shifts (K, M), whose objective is `value`."""
    found = [_between_subcarriers(problem, positions, phases, value), _near_source(problem)]
    found += [*_unknown_arrivals(problem), _plane_at_the_user(problem)]
    found += problem.coupling.warnings if isinstance(problem.coupling, CouplingModel) else ()
    scenario = problem.scenario
    is_zero_forcing = problem.has_interference and scenario.beam_kind == "digital"
    if is_zero_forcing and problem.objective.noise < 10 ** (-MOST_SNR_DB / 10):
        found.append(
            f"zero forcing is regularised as for {MOST_SNR_DB} dB, which is all that double "
            "precision resolves, so the rate may be too low; the SNR is in dB, not a ratio"
        )
    if problem.has_interference and isinstance(problem.channel, MappedChannel):
        found.append(
            "the map's uncertainty lowers each user's signal, but adds no interference; real nulls "
            "are no deeper than the map's error, so the rate may be too high"
        )
    inherited = () if problem.own_channel else scenario.warnings or ()
    return [*(f"from the scenario: {text}" for text in inherited), *filter(None, found)]


def coarse_subcarriers(
    problem: Problem, positions: Tensor, phases: Tensor | None, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Which layouts lose much with the frequencies between the subcarriers, and what they keep."""
    band, enough = problem.scenario.band, _enough_subcarriers(problem, positions)
    between = values
    if band.subcarriers < enough:
        affordable = _MOST_CHECK_PHASES // (
            problem.channel.work_per_point * positions.numel() * problem.draw_count
        )
        # An even number of parts also puts a subcarrier midway between each two subcarriers.
        parts = 2 * max(
            1, min(enough, affordable, _MOST_CHECK_SUBCARRIERS) // (band.subcarriers - 1)
        )
        fine = Subcarriers.across(band, parts * (band.subcarriers - 1) + 1, positions)
        between = problem.pooled(problem.outcomes(positions, phases, fine))
    return between < values * (1 - _TOLERATED_LOSS), between


def _enough_subcarriers(problem: Problem, positions: Tensor) -> int:
    band, echo_m = problem.scenario.band, problem.delay_spread_m(positions) or 0
    return (
        math.ceil(SUBCARRIERS_PER_TURN * echo_m * (band.stop_hz - band.start_hz) / LIGHT_SPEED) + 1
    )


def _between_subcarriers(
    problem: Problem, positions: Tensor, phases: Tensor | None, value: float
) -> str | None:
    is_coarse, between = coarse_subcarriers(problem, positions, phases, positions.new_tensor(value))
    if not is_coarse:
        return None
    band, echo_m = problem.scenario.band, problem.delay_spread_m(positions) or 0
    spacing_mhz = (band.stop_hz - band.start_hz) / (band.subcarriers - 1) / 1e6
    return (
        f"subcarriers {spacing_mhz:.3g} MHz apart are too far apart for a delay spread of "
        f"{echo_m / LIGHT_SPEED * 1e9:.3g} ns: with the frequencies between them, the objective is "
        f"{between:.3g} and not {value:.3g}; if those matter, use "
        f"{_enough_subcarriers(problem, positions)} subcarriers"
    )


def _unknown_arrivals(problem: Problem) -> list[str]:
    if not isinstance(problem, Ensemble):
        return []
    users, wavelength = problem.scenario.users, LIGHT_SPEED / problem.scenario.band.centre_hz
    lacks = lacks_user_end(problem.places.columns).any(-1).reshape(-1, len(users)).any(0)
    return unknown_arrivals(compress(users, lacks), wavelength)


def _plane_at_the_user(problem: Problem) -> str | None:
    """An angle of arrival holds for one antenna of the array, and for a short step."""
    if not isinstance(problem, BothEnds) or problem.own_channel:
        return None
    own, far = problem.user_reach_m, problem.user_reach_m + 2 * outer_radius(problem.hull)
    nearest_plane_m = problem.subcarriers.carrier * own * far / (2 * _PLANE_RAD)
    for number, user in enumerate(problem.scenario.users, 1):
        paths = (user.paths or ()) if user.array else ()
        powers = [10 ** (path.gain_db / 10) for path in paths]
        near = [not path.image_axes and path.distance_m < nearest_plane_m for path in paths]
        if any(near) and (fraction := sum(compress(powers, near)) / sum(powers)) > _TOLERATED_LOSS:
            return (
                f"{fraction:.0%} of the power of users[{number}] comes from near sources with only "
                "an angle of arrival, and is taken as plane at the user's end; for the direct "
                "path and reflections, give image_axes"
            )
    return None


def _near_source(problem: Problem) -> str | None:
    scenario = problem.scenario
    if problem.own_channel or not scenario.has_paths:
        return None
    box, wavelength = hull_of(scenario.array), LIGHT_SPEED / scenario.band.centre_hz
    for name, place, wander in named_places(problem.written_out.users):
        for index, path in enumerate(place.paths or (), 1):
            if gap_to_reach(path, box, scenario.array.turn, wander) < wavelength:
                return (
                    f"{name}.paths[{index}] spreads from within a wavelength of the "
                    "antennas' reach, where the model's field is far too strong; check its distance"
                )
    return None
