"""Antennas that couple: dipoles, and a table of one pair."""

import json
import math
import warnings

import numpy as np
import pytest
import torch

import nfma_torch as nt
from link_support import DIPOLES, pair_table
from moving_support import WAVELENGTH_M, lab
from nfma_torch.line_of_sight.problem import problem_of
from nfma_torch.model.dipoles import reactions


def layouts(scenario, count):
    return nt.Region.from_scenario(scenario).sample(count)


def dense(beams="digital", antennas=6, **array):
    return lab(antennas, beams=beams, array={"side_m": 0.15, **array})


@pytest.mark.parametrize(
    ("across", "along", "ohms"),
    [(1e-6, 0, 73.1 + 42.5j), (0.5, 0, -12.5 - 29.9j), (1, 0, 4.0 + 17.7j), (1e-6, 1, -4.1 - 0.7j)],
)
def test_half_wave_dipoles_have_the_textbooks_impedances(across, along, ohms):
    given = torch.tensor([[across**2], [along], [2 * math.pi]], dtype=torch.float64)
    assert complex(reactions(0.5, *given)) == pytest.approx(ohms, abs=0.08)


def test_the_objective_is_the_independent_scorers(score_more):
    scenario = dense("analog", dipoles=DIPOLES, turn={"tilt_deg": (-40, 40)})
    positions = [[0, 0], [0, 0.0436], [0.0435, 0], [0.07, 0.05], [-0.07, -0.07], [-0.04, 0.02]]
    layout = {"positions_m": positions, "phase_shifts_deg": [range(0, 60, 10)]}
    layout = nt.Layout.from_dict(layout | {"turn_deg": (0, 25, 0)})
    true = score_more["snapshot"](scenario.with_paths().to_dict(), layout.to_dict())
    assert float(nt.evaluate(scenario, layout)) == pytest.approx(true, 1e-6)


@pytest.mark.parametrize("has_ground", [False, True])
def test_steered_gains_are_those_of_nec(has_ground, shared):
    nec, errors = json.loads((shared / "reference/links/nec-dipoles.json").read_text()), []
    cases = [case for case in nec["cases"] if case["spacing_wavelengths"] >= 0.5]

    def gain(positions, case, hertz, direction):
        dipoles = {key: case[key] for key in ("length_m", "radius_m", "ground_m")}
        boxes = np.repeat(positions, 2, 1)
        scenario = nt.Scenario(
            band={"start_hz": hertz, "stop_hz": hertz, "subcarriers": 1},
            array={"boxes_m": boxes, "min_spacing_m": 1e-3, "dipoles": dipoles},
            users=[{"azimuth_deg": direction[0], "elevation_deg": direction[1], "distance_m": 1e9}],
        )
        weights = np.exp(1j * nt.phase_shifts_deg(scenario, positions).deg2rad().numpy())
        return float(nt.evaluate(scenario, positions)), weights

    for case in (case for case in cases if bool(case["ground_m"]) == has_ground):
        free = next(one for one in cases if one["length_m"] == case["length_m"])
        for run, alone in zip(case["runs"], free["runs"], strict=True):
            fields = np.array(run["field"][0]) + 1j * np.array(run["field"][1])
            lones, broadside = np.hypot(*run["lone_field"]), np.hypot(*alone["lone_field"]).flat[0]
            for direction, field, lone in zip(
                nec["directions_deg"], fields, lones.flat, strict=True
            ):
                ours, weights = gain(case["positions_m"], case, run["frequency_hz"], direction)
                our_lone = gain([[0, 0]], case, run["frequency_hz"], direction)[0]
                ratio = ours / np.abs(np.mean(field * weights))
                errors.append([ratio * lone / our_lone, ratio * broadside])
    over_one_such, over_one_in_free_space = np.sqrt(np.mean((20 * np.log10(errors)) ** 2, 0))
    assert over_one_such < 0.2
    assert over_one_in_free_space < 0.25  # the ground's own gain is 0.15 dB too high


def test_a_table_of_pairs_gives_the_coupling_that_made_it():
    dipoles, table = dense(dipoles=DIPOLES), dense(coupling=pair_table())
    positions, pattern = layouts(dipoles, 20), problem_of(dipoles).pattern.field
    true = nt.evaluate(dipoles, positions)
    assert (nt.evaluate(dense(), positions, element=pattern) / true - 1).abs().max() > 0.1
    torch.testing.assert_close(
        nt.evaluate(table, positions, element=pattern), true, rtol=0.01, atol=0
    )


def test_a_table_of_two_quadrants_is_not_mirrored():
    table = pair_table((0, 45, 90, 135))
    weaker = np.where(np.prod(table.offsets_m, -1, keepdims=True) < -1e-9, 0.1, 1)
    table = table.replace(s21_re=table.s21_re * weaker, s21_im=table.s21_im * weaker)
    scenario, offsets = dense(coupling=table), torch.tensor(table.offsets_m, dtype=torch.float64)
    problem = problem_of(scenario)
    found = problem.coupling.pairs(-offsets, problem.subcarriers)[0][::2].T
    s11, s21 = (
        np.dot([1, 1j], np.swapaxes(parts, 0, 1))
        for parts in ((table.s11_re, table.s11_im), (table.s21_re, table.s21_im))
    )
    np.testing.assert_allclose(found, s21 / (1 - s11), atol=1e-3)


KINDS = {
    "dipoles": {"dipoles": DIPOLES},
    "ground": {"dipoles": DIPOLES | {"ground_m": WAVELENGTH_M / 4}},
    "table": {"coupling": pair_table()},
}


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_right_also_on_a_common_axis(kind):
    scenario = dense(antennas=3, **KINDS[kind])
    positions = torch.tensor([[0, 0], [0, 0.05], [0.06, 0.013]], dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda at: nt.evaluate(scenario, at), positions.requires_grad_(), eps=1e-7, atol=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_searchs_table_agrees_with_the_model_also_in_parts(kind):
    problem = problem_of(scenario := dense(**KINDS[kind]))
    tones, positions = problem.search_subcarriers(), layouts(scenario, 8)[None].float()
    true = problem.terms(positions, None, tones)
    torch.testing.assert_close(problem.score(tones)(positions, None), true, rtol=5e-3, atol=0)
    fast, some = problem.coupling.for_search(tones), tones._replace(offsets=tones.offsets[3:5])
    offsets = positions[0, 0, 1:] - positions[0, 0, 0]
    torch.testing.assert_close(fast.pairs(offsets, some)[0], fast.pairs(offsets, tones)[0][3:5])


def test_the_search_and_the_rivals_know_the_coupling():
    scenario = dense("analog", dipoles=DIPOLES)
    result = nt.optimize(scenario, effort=0.2)
    unaware = nt.optimize(dense("analog"), element=problem_of(scenario).pattern.field, effort=0.2)
    assert result.objective > 1.02 * nt.evaluate(scenario, unaware.positions_m)
    assert (result.upper_bound, result.to_layout().upper_bound) == (math.inf, None)
    assert (result.objective_kind, result.notes) == ("min-gain", ())
    for rival in nt.baselines(dense("analog", 2, dipoles=DIPOLES)).values():
        assert rival.scenario.array.dipoles
        assert float(nt.evaluate(rival.scenario, rival)) == pytest.approx(rival.objective)


@pytest.mark.filterwarnings("ignore:moving the antennas does not pay")
@pytest.mark.parametrize(
    "scenario",
    [
        lab(array={"dipoles": DIPOLES}, objective={"draws": 12}, wander_m=[0.02] * 3),
        lab(array={"dipoles": DIPOLES, "position_error_m": 5e-4}, objective={"draws": 12}),
        lab(
            array={
                "coupling": pair_table(),
                "element": {"cosine_exponent": 1},
                "turn": {"pan_deg": (0, 30)},
            }
        ),
        lab(beams="matched", array={"dipoles": DIPOLES, "cable_delays_s": [0, 1e-9, 0]}).replace(
            room=None
        ),
    ],
    ids=["wander", "position errors", "pattern and turn", "cables in line of sight"],
)
def test_combinations_are_solved_with_their_coupling(scenario):
    result = nt.optimize(scenario, effort=0.02)
    assert float(nt.evaluate(scenario, result)) == pytest.approx(result.objective, 1e-4)
    alone = scenario.replace(array=scenario.array.replace(dipoles=None, coupling=None))
    pattern = problem_of(scenario).pattern.field
    assert float(nt.evaluate(alone, result, element=pattern)) != pytest.approx(
        result.objective, 1e-3
    )


def test_near_antennas_without_coupling_get_a_note_of_its_size():
    result = nt.baselines(dense("digital", 4))["compact"]
    coupled = nt.evaluate(dense("digital", 4, coupling=pair_table()), result)
    (note,) = result.notes
    assert f"by {20 * math.log10(coupled / result.objective):+.1f} dB" in note
    assert nt.baselines(lab(2, beams="digital"))["spread"].notes == ()


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (pair_table(), None),
        (pair_table(cable_deg=15), "reference planes"),
        (pair_table(noise=0.03), "more offsets"),
    ],
)
def test_a_table_that_does_not_suit_the_model_is_warned_of(table, said):
    with warnings.catch_warnings(action="ignore", category=nt.NfmaWarning):
        found = nt.optimize(dense(antennas=2, coupling=table), effort=0.01).warnings
    assert [said in text for text in found] == [True] * bool(said)


def test_only_dipoles_that_could_touch_are_refused():
    def rails(*boxes):
        return nt.Array(boxes_m=boxes, min_spacing_m=0.01, dipoles=DIPOLES)

    assert rails([0, 1, 0, 0], [0, 1, 0, 0]).count == 2  # side by side
    assert rails([0, 0, 0, 1], [0.01, 0.01, 0, 1]).count == 2
    assert rails([0, 1, 0, 0], [0, 1, 0.041, 0.041]).count == 2
    with pytest.raises(ValueError, match="could touch"):
        rails([0, 1, 0, 0], [0, 1, 0.04, 0.04])


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: dense(dipoles=DIPOLES, min_spacing_m=0.04), "could touch"),
        (lambda: dense(dipoles=DIPOLES | {"radius_m": 0.005}), "thin"),
        (lambda: dense(dipoles=DIPOLES | {"ground_m": 1e-5}), "touch the ground"),
        (lambda: dense(antennas=1, dipoles=DIPOLES | {"length_m": 0.08}), "0.75 wavelengths"),
        (lambda: dense(dipoles=DIPOLES, element={"cosine_exponent": 1}), "own pattern"),
        (lambda: dense(antennas=257, side_m=1, dipoles=DIPOLES), "at most 256"),
        (lambda: dense(coupling=pair_table(), min_spacing_m=0.04), "measure nearer"),
        (lambda: dense(coupling=pair_table((0, 30))), "90 degrees from the y axis"),
        (lambda: dense(coupling=pair_table()).replace(band=nt.Scenario.published().band), "band"),
        (lambda: nt.optimize(dense(dipoles=DIPOLES), element=torch.sum), "own pattern"),
        (lambda: nt.optimize(dense(dipoles=DIPOLES), channel=torch.add), "array.dipoles"),
        (lambda: nt.sv(dense("matched", dipoles=DIPOLES).replace(room=None)), "coupling"),
        (
            lambda: nt.MovableArray.from_scenario(dense("matched", dipoles=DIPOLES))(
                [1, 0, 0], [1e9]
            ),
            "coupling",
        ),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(attempt, named):
    with pytest.raises(nt.InputError, match=named):
        attempt()
