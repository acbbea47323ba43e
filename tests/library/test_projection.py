import copy

import cvxpy as cp
import numpy as np
import pytest
import torch

import nfma_torch as nt
from solver_support import ARRAYS, breach, scenario_of

BACKENDS = ["cvxpylayers", "exact"]
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}


def region_of(name):
    return nt.Region.from_scenario(scenario_of(ARRAYS[name]))


def direct_p6(region, point, positions, index):
    x, box = cp.Variable(2), region.boxes_m[index].numpy()
    constraints = [x >= box[::2], x <= box[1::2]]
    for other in np.delete(positions, index, 0):
        away = positions[index] - other
        constraints.append(away / np.linalg.norm(away) @ (x - other) >= region.min_spacing_m)
    cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints).solve(**TIGHT)
    return x.value


@pytest.mark.parametrize("name", ["square", "close rails", "one rail", "cells", "single"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_antenna_projection_equals_a_direct_solve(name, backend):
    region = region_of(name)
    layouts = region.sample(8).numpy()
    points = layouts[:, -1] + np.random.default_rng(0).normal(0, 0.1, (8, 2))
    found = nt.AntennaProjection(region, backend=backend)(points, layouts, -1)
    expected = [direct_p6(region, *pair, -1) for pair in zip(points, layouts, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-7)
    layouts[:, -1] = found
    assert (breach(scenario_of(ARRAYS[name]), layouts) <= 1e-9).all()


def test_exact_and_cvxpylayers_agree_in_a_crowd():
    region = nt.Region.square(30, 0.07, 0.01)
    layouts = region.sample(40)
    points = layouts[:, 3] + torch.tensor(np.random.default_rng(0).normal(0, 0.01, (40, 2)))
    slow, fast = (nt.AntennaProjection(region, backend=b)(points, layouts, 3) for b in BACKENDS)
    torch.testing.assert_close(slow, fast, rtol=0, atol=1e-7)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "point", [(0.05, 0.01), (0.06, 0.3), (-0.01, 0.0)], ids=["edge", "corner", "inside"]
)
def test_antenna_projection_passes_gradcheck(backend, point):
    project = nt.AntennaProjection(nt.Region.square(3, 0.2, 0.03), backend=backend)
    layout = [[0, 0], [0.05, 0.005], [-0.06, -0.07]]
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (point, layout)]
    assert torch.autograd.gradcheck(lambda p, at: project(p, at, 0), inputs, eps=1e-5, atol=1e-4)


def test_projections_work_in_float32():
    region = region_of("square")
    layout = region.grid().float()
    assert nt.AntennaProjection(region).float()(layout[1], layout, 0).dtype == torch.float32
    assert region.contains(nt.LayoutProjection(region).float()(layout / 4))


@pytest.mark.parametrize("name", ARRAYS)
def test_layout_projection_is_feasible_with_finite_gradients(name):
    region = region_of(name)
    scales = np.array([0, 0.01, 0.05, 1])[:, None, None]
    targets = torch.tensor(np.random.default_rng(2).normal(0, 1, (4, region.antennas, 2)) * scales)
    targets = torch.cat([targets, region.grid()[None]]).requires_grad_()
    layouts = nt.LayoutProjection(region)(targets)
    assert (breach(scenario_of(ARRAYS[name]), layouts.detach()) <= 1e-9).all()
    assert torch.equal(layouts[-1], targets[-1])
    layouts.square().sum().backward()
    assert targets.grad.isfinite().all()


def test_layout_projection_parts_two_antennas_evenly():
    layout = nt.LayoutProjection(nt.Region.square(2, 1, 0.1))([[0.0, 0.0], [0.03, 0.04]])
    np.testing.assert_allclose(layout, [[-0.015, -0.02], [0.045, 0.06]], atol=1e-8)


def test_layout_projection_passes_gradcheck():
    target = [[0.0, 0.0], [0.02, 0.005], [0.12, 0.03], [0.01, 0.022]]
    target = torch.tensor(target, dtype=torch.float64, requires_grad=True)
    project = nt.LayoutProjection(nt.Region.square(4, 0.2, 0.03))
    assert torch.autograd.gradcheck(project, target, eps=1e-4, atol=3e-4)


def test_the_gradient_is_true_where_the_targets_own_directions_admit_no_layout():
    # As the target stands, the pair would have to part along z, where there is no room.
    region = nt.Region([[-0.012, 0.012, -0.003, 0.003]] * 2, 0.02)
    target = torch.tensor([[0.0004, -0.004], [0.0031, 0.0049]], dtype=torch.float64)
    project = nt.LayoutProjection(region)
    assert torch.autograd.gradcheck(project, target.requires_grad_(), eps=1e-5, atol=3e-3)


def test_second_derivatives_of_parting_two_antennas_equal_the_closed_form():
    def by_hand(target):
        direction = torch.nn.functional.normalize(target[1] - target[0], dim=0)
        return target.mean(0) + 0.05 * torch.stack([-direction, direction])

    target = torch.tensor([[0.01, 0.0], [0.03, 0.04]], dtype=torch.float64)
    found, expected = (
        torch.autograd.functional.hessian(lambda t, f=f: f(t).sin().prod(1).sum(), target)
        for f in (nt.LayoutProjection(nt.Region.square(2, 1, 0.1)), by_hand)
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["square", "close rails", *BACKENDS])
def test_second_derivatives_equal_differences_of_the_gradient(name):
    region = region_of("square" if name in BACKENDS else name)
    shape = (3, 2, region.antennas, 2)
    given, mix, move = torch.tensor(np.random.default_rng(1).normal(0, 1, shape))
    if name in BACKENDS:
        given, step = region.sample(2) * 0.999, nt.AntennaProjection(region, backend=name)

        def project(at):
            return step(at[:, 1] * 1.02, at, 0)[:, None]
    else:
        given, project = given * 0.03, nt.LayoutProjection(region)

    def slope(at, **options):
        return torch.autograd.grad((project(at) * mix).sum(), at, **options)[0]

    (found,) = torch.autograd.grad(
        (slope(given.requires_grad_(), create_graph=True) * move).sum(), given
    )
    expected = (slope(given + 1e-5 * move) - slope(given - 1e-5 * move)) / 2e-5
    assert (found - expected).norm() < 0.01 * expected.norm()


def test_projections_can_be_copied_and_used_for_inference():
    region = region_of("square")
    pile, project = torch.zeros(6, 2), nt.LayoutProjection(region)
    with torch.inference_mode():
        layout = copy.deepcopy(project)(pile)
    torch.testing.assert_close(layout, project(pile))
    assert region.contains(layout)


def test_misuse_is_named():
    region = region_of("square")
    project = nt.AntennaProjection(region, backend="exact")
    for call, message in [
        (lambda: project([0, 0], region.grid() * 0, 0), "must be feasible"),
        (lambda: project([0, 0], region.grid(), 6), "index 6"),
        (lambda: project([0, np.nan], region.grid(), 0), "finite"),
        (lambda: nt.AntennaProjection(region, backend="exat"), "did you mean 'exact'"),
        (lambda: nt.LayoutProjection(region)(region.grid() * np.nan), "NaN"),
        (lambda: nt.LayoutProjection(nt.Region.square(200, 1, 0.01)), "up to 128"),
    ]:
        with pytest.raises(nt.InputError, match=message):
            call()
