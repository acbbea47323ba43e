"""Objectives of the caller's own."""

import json

import pytest
import torch

import nfma_torch as nt
from nfma_torch.solvers import custom
from solver_support import ARRAYS, scenario_of, square

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")

THREE, RAILS = scenario_of(square(3, 0.3, 0.01)), scenario_of(ARRAYS["rails"])
SIDES = torch.tensor([[0, 0.1, 0.2], [0.1, 0, 0.25], [0.2, 0.25, 0]], dtype=torch.float64)


def triangle(positions):
    """0 at best. The root of each antenna's distance to itself makes the gradient NaN."""
    return -((positions[:, None] - positions).square().sum(-1).sqrt() - SIDES).square().sum()


def test_a_nan_gradient_is_named_and_the_optimum_is_still_found():
    with pytest.warns(nt.NfmaWarning, match="gradient of objective is NaN.*finite differences"):
        result = nt.optimize(THREE, objective=triangle)
    assert torch.pdist(result.positions_m).tolist() == pytest.approx([0.1, 0.2, 0.25], abs=1e-4)
    assert len(result.warnings) == 1


def test_a_nan_gradient_that_cannot_be_replaced_is_named_also_with_a_present_layout(monkeypatch):
    monkeypatch.setattr(custom, "_MOST_DIFFERENCED_ANTENNAS", 2)
    present = nt.Region.from_scenario(THREE).grid()
    with pytest.warns(nt.NfmaWarning, match="far from the best") as caught:
        result = nt.optimize(THREE, objective=triangle, present=present)
    assert result.warnings == tuple(str(warning.message) for warning in caught)


def test_a_swarm_needs_no_gradient_and_works_under_inference_mode():
    with torch.inference_mode():
        assert nt.pso(THREE, objective=triangle, iterations=5).warnings == ()


@pytest.mark.parametrize(
    ("method", "objective", "message"),
    [
        (nt.optimize, lambda at: (10 * at).round().sum(), "0 everywhere"),
        (nt.pso, lambda at: torch.dropout(at, 0.5, True).sum(), "differs from call to call"),
        (nt.pso, lambda at: at.sum() + torch.where(at[0, 0] > 0.1, torch.inf, 0), "infinite"),
    ],
)
def test_objectives_that_mislead_a_search_are_named(method, objective, message):
    options = {"iterations": 3, "particles": 30} if method is nt.pso else {}
    with pytest.warns(nt.NfmaWarning, match=message):
        method(RAILS, objective=objective, **options)


def test_a_float32_network_is_maximised_and_left_as_it_was():
    network = torch.nn.Linear(8, 1, bias=False)
    network.weight.data = torch.tensor([[1.0, 0, -2, 0, 3, 0, -4, 0]])
    result = nt.optimize(RAILS, objective=lambda at: network(at.flatten()))
    assert result.positions_m[:, 0].tolist() == pytest.approx([0.25, -0.25, 0.25, -0.25])
    assert (network.weight.dtype, network.weight.grad) == (torch.float32, None)
    with pytest.raises(nt.InputError, match=r"half precision.*\.float\(\)"):
        nt.optimize(RAILS, objective=lambda at: network.bfloat16()(at.flatten()))


def test_the_objectives_own_error_is_passed_on():
    with pytest.raises(RuntimeError, match="size"):
        nt.optimize(RAILS, objective=lambda at: at.reshape(3).sum())


def test_a_layout_names_the_objective_that_its_value_belongs_to(nfma):
    RAILS.save("rails.toml")
    nt.pso(RAILS, objective=torch.sum, iterations=2).save("custom.json")
    nt.pso(RAILS, iterations=2).save("gain.json")
    for name, kind, count in [("custom.json", "custom", 1), ("gain.json", "min-gain", 0)]:
        printed = nfma("evaluate", "rails.toml", name, "--json")
        assert nt.Layout.load(name).objective_kind == kind
        assert len(json.loads(printed.out)["warnings"]) == printed.err.count("warning:") == count
