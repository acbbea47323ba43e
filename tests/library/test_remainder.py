"""A scenario's remainder, against the definition in its docstring."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import nfma_torch as nt
from calibration_support import C
from nfma_torch.line_of_sight.problem import problem_of
from room_support import field_of

MAP = nt.Scenario.load(Path(__file__).parents[1] / "stored/scenario-3-remainder.toml")
USER, REMAINDER = MAP.users[0], MAP.users[0].remainder
# At a site, in the shadow, on its edge, and far from all sites.
LAYOUT = np.array([[0.04, -0.01], [0.08, 0.09], [0.02, 0.08], [0.1, -0.1]])


def defined(points, band, diffuse=1.0):
    """The cautious estimate (N, F) for four antennas, with this fraction of the diffuse field."""
    given, (shadow,) = REMAINDER.interpolation, REMAINDER.shadows
    apart, among = (cdist(some, REMAINDER.sites_m) for some in (points, REMAINDER.sites_m))
    delays = given.delay_s + given.delay_step_s * np.arange(8)
    weights = np.add(given.re, 1j * np.array(given.im)) @ np.exp(
        -2j * np.pi * np.outer(delays, band - 3.5e9)
    )
    left = (np.sinc(2 * apart[..., None] * band / C) * weights).sum(1)
    to, within = np.sinc(2 * apart * 3.5e9 / C), np.sinc(2 * among * 3.5e9 / C)
    unexplained = 1 - np.diag(to @ np.linalg.inv(within + given.ridge * np.eye(3)) @ to.T)
    trust = 1 - np.sqrt(0.1 * unexplained)
    trust /= 1 + np.maximum(apart.min(1) / REMAINDER.gap_m - 1, 0) ** 2
    outside = np.maximum(cdist(points, [[shadow.y_m, shadow.z_m]])[:, 0] / shadow.radius_m - 1, 0)
    trust *= 1 - 0.9 * np.exp(-((4 * outside) ** 2))
    return trust[:, None] * (field_of(USER, points, band) + diffuse * left)


def response(scenario, points=LAYOUT):
    problem = problem_of(scenario)
    return problem.response(torch.tensor(points), problem.subcarriers).mT.numpy()


def changed(**fields):
    return MAP.replace(users=[USER.replace(**fields)])


@pytest.mark.parametrize("count", [3, 17, 40])  # few skip the series, and 40 were not measured
def test_the_stored_remainder_keeps_its_meaning(count):
    scenario = MAP.replace(band=MAP.band.replace(subcarriers=count))
    assert (scenario.format, changed(remainder=None).format) == (3, 2)
    true = defined(LAYOUT, scenario.band.frequencies_hz)
    np.testing.assert_allclose(response(scenario)[0], true, atol=1e-5)


def test_the_search_sees_it_through_cables_and_stays_below_the_bound():
    delays = np.array([0, 1e-9, 3e-9, 2e-9])
    # Without the paths' power, only the remainder's own bound holds the objective.
    faint = [path.replace(gain_db=-80) for path in USER.paths]
    assert nt.evaluate(changed(paths=faint), LAYOUT) < nt.upper_bound(changed(paths=faint)) < 2
    scenario, band = MAP.replace(array=MAP.array.replace(cable_delays_s=delays)), MAP.band
    result = nt.optimize(scenario, effort=0.1)
    positions, phases = result.positions_m.numpy(), result.phase_shifts_deg[0].deg2rad().numpy()
    cables = np.exp(-2j * np.pi * np.outer(delays, band.frequencies_hz))
    gains = np.exp(1j * phases) @ (defined(positions, band.frequencies_hz) * cables)
    assert result.objective == pytest.approx(np.abs(gains).min() / 4, abs=1e-4)
    assert result.objective < result.upper_bound
    assert cdist(positions, [[0.08, 0.08]]).min() > 0.05


def test_its_gradient_is_right_even_at_a_site():
    problem = problem_of(MAP)
    layout = torch.tensor(LAYOUT, requires_grad=True)
    assert torch.autograd.gradcheck(lambda at: problem.value(at), layout, atol=1e-4)


def test_each_user_has_its_own():
    other = USER.replace(remainder=None)
    both = MAP.replace(users=[other, USER], objective={"kind": "sum-rate", "snr_db": 10})
    band = MAP.band.frequencies_hz
    np.testing.assert_allclose(
        response(both), [field_of(USER, LAYOUT, band), defined(LAYOUT, band)], atol=1e-5
    )
    with pytest.warns(nt.NfmaWarning, match="adds no interference"):
        nt.optimize(both, effort=0.01)


def test_position_errors_move_the_antennas_through_it():
    shaky = MAP.replace(array=MAP.array.replace(position_error_m=0.01), objective={"draws": 4})
    for found, errors in zip(response(shaky), problem_of(shaky).errors_m.numpy(), strict=True):
        np.testing.assert_allclose(
            found[0], defined(LAYOUT + errors, MAP.band.frequencies_hz), atol=1e-5
        )


@pytest.mark.parametrize("wander", [0.03, 0.1])
def test_a_step_fades_the_diffuse_field_and_keeps_the_shadows(wander):
    moving = changed(wander_m=[wander] * 3).replace(objective={"draws": 4})
    bare, band = moving.replace(users=[moving.users[0].replace(remainder=None)]), MAP.band
    still, paths = (defined(LAYOUT, band.frequencies_hz, part) for part in (1, 0))
    trust = paths / field_of(USER, LAYOUT, band.frequencies_hz)
    steps = (problem_of(bare).users - nt.scenario_users(MAP)).norm(dim=-1).numpy()
    kept = np.sinc(2 * steps * 3.5e9 / C)[..., None, None] * (wander < C / 3.5e9)
    true = trust * response(bare) + kept * (still - paths)
    np.testing.assert_allclose(response(moving), true, atol=1e-5)


def test_what_cannot_hold_it_says_so():
    given, rows = REMAINDER.interpolation, REMAINDER.interpolation.re
    for attempt, words in [
        (lambda: MAP.replace(array=MAP.array.replace(turn={"pan_deg": [-9, 9]})), "scanned plane"),
        (lambda: nt.evaluate(MAP, LAYOUT, turn_deg=[5, 0, 0]), "scanned plane"),
        (lambda: MAP.replace(array=MAP.array.replace(element={"cosine_exponent": 1})), "pattern"),
        (lambda: nt.evaluate(MAP, LAYOUT, element=lambda to: to[..., 0]), "no directions"),
        (lambda: MAP.replace(band=MAP.band.replace(stop_hz=3.5e9)), "same centre"),
        (lambda: MAP.replace(band=MAP.band.replace(start_hz=3.4e9, stop_hz=3.6e9)), "within"),
        (lambda: USER.replace(places=[USER.replace(remainder=None)]), "one place only"),
        (lambda: USER.replace(remainder=None, places=[USER]), "one place only"),
        (lambda: USER.replace(paths=None), "belongs to the paths"),
        (lambda: REMAINDER.replace(sites_m=[[0, 0]]), "3 rows for 1 sites_m"),
        (lambda: REMAINDER.replace(sites_m=[[0, 0, 0]] * 3), r"give \[y, z\]"),
        (lambda: given.replace(re=[*rows[:2], rows[2][1:]]), "equally long"),
    ]:
        with pytest.raises(nt.InputError, match=words):
            attempt()
    with pytest.warns(nt.NfmaWarning, match="leave out the map's remainder"):
        nt.Paths.from_scenario(MAP)
    with pytest.warns(nt.NfmaWarning) as caught:
        nt.optimize(changed(wander_m=[0.1] * 3).replace(objective={"draws": 2}), effort=0.01)
    assert any("remainder fades" in str(one.message) for one in caught)
