import warnings

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import nfma_torch as nt
from solver_support import ARRAYS, breach, random_user, scenario_of, square, worst_gain

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")


def some_users(count, seed=0):
    rng = np.random.default_rng(seed)
    places = [random_user(rng) for _ in range(count)]
    return places, nt.user_position(*np.transpose(places))


@pytest.mark.parametrize(
    "array", [square(64), square(290), square(600, 0.1)], ids=["one arc", "mixed", "crowded"]
)
def test_a_batch_equals_its_users_one_by_one_and_is_near_the_bound(array):
    places, users = some_users(12)
    layouts = nt.solve_batch(scenario_of(array), users.reshape(3, 4, 3))
    assert layouts.shape == (3, 4, array.count, 2)
    for place, layout in zip(places, layouts.flatten(0, 1).numpy(), strict=True):
        scenario = scenario_of(array, [place])
        assert breach(scenario, layout) <= 1e-9
        gain, alone = worst_gain(scenario, layout), nt.optimize(scenario)
        assert gain == pytest.approx(alone.objective, abs=1e-9)
        assert gain > 0.99 * alone.upper_bound


@pytest.mark.parametrize("name", ["rails", "cells", "close rails", "cables"])
def test_a_batch_without_a_closed_form_comes_close(name):
    places, users = some_users(3)
    for place, layout in zip(
        places, nt.solve_batch(scenario_of(ARRAYS[name]), users).numpy(), strict=True
    ):
        scenario = scenario_of(ARRAYS[name], [place])
        assert breach(scenario, layout) <= 1e-9
        assert worst_gain(scenario, layout) > 0.99 * nt.optimize(scenario).objective


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.seen.append((function.__name__, arguments))
        return function(*arguments, **(options or {}))


def test_the_number_of_operations_does_not_grow_with_the_batch():
    layer, counts = nt.OptimalLayout(nt.Scenario.published(64)), []
    for users in (some_users(100)[1], some_users(100)[1].repeat(20, 1)):
        with Calls() as calls:
            layer(users)
        counts.append(len(calls.seen))
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    "array", [square(8), square(600, 0.1), ARRAYS["rails"], ARRAYS["close rails"]]
)
def test_a_batch_never_goes_through_numpy_or_cpu(array):
    scenario, users = scenario_of(array), some_users(3)[1]
    with torch.inference_mode(), Calls() as calls:
        nt.solve_batch(scenario, users.clone())
    assert not {"cpu", "numpy", "__array__"} & {name for name, _ in calls.seen}


@pytest.mark.parametrize("model", ["exact", "fresnel"])
@pytest.mark.parametrize("place", [(30, 45, 10), (3, 86, 1)])
def test_layer_passes_gradcheck(place, model):
    layer = nt.OptimalLayout(scenario_of(square(5), model=model))
    user = nt.user_position(*place).requires_grad_()
    assert torch.autograd.gradcheck(layer, user)
    assert torch.autograd.gradgradcheck(layer, user)


def test_staggered_arcs_pass_gradcheck():
    layer = nt.OptimalLayout(scenario_of(square(40, 0.3, 0.015)))
    user = nt.user_position(30, 45, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: layer(u).square().sum(0), user, atol=1e-4)


def slopes_of(layer, user, step_m=1e-7):
    """Of a mix of all coordinates: by autograd, and by differences on either side."""
    mix = torch.tensor(np.random.default_rng(0).normal(size=(layer.region.antennas, 2)))
    leaf = user.clone().requires_grad_()
    (layer(leaf) * mix).sum().backward()
    around = user + step_m * torch.stack([torch.eye(3), -torch.eye(3)]).double()
    ahead, behind = ((layer(around) - layer(user)) * mix).sum((-2, -1)) / step_m
    return leaf.grad, ahead, -behind


@pytest.mark.parametrize("antennas", [1, 16, 200, 290, 700, 1024])
def test_a_gradient_equals_finite_differences_or_the_layer_says_that_there_is_none(antennas):
    layer, followed = nt.OptimalLayout(nt.Scenario.published(antennas)), 0
    near_broadside = nt.user_position([0.13, 1e-2], [89.93, 89.996], 3)
    for user in torch.cat([near_broadside, some_users(10)[1]]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            slope, ahead, behind = slopes_of(layer, user)
        torch.testing.assert_close(slope, (ahead + behind) / 2, rtol=2e-3, atol=2e-3)
        warned = ["has no gradient" in str(warning.message) for warning in caught]
        assert warned == ([] if slope.any() or antennas == 1 else [True])
        followed += bool(slope.any())
    assert followed >= 2 or antennas == 1


@pytest.mark.parametrize("place", [(0, 90, 3), (1, 90, 3), (0, 88, 3), (30, 90, 10)])
def test_one_arc_is_smooth_at_broadside_and_on_the_axes(place):
    slope, *sides = slopes_of(nt.OptimalLayout(nt.Scenario.published()), nt.user_position(*place))
    torch.testing.assert_close(sides, [slope, slope], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("antennas", "place"), [(700, (0, 90, 3)), (1024, (0, 90, 10)), (200, (20, 90, 3))]
)
def test_where_mirrored_layouts_meet_the_gradient_is_one_sided_and_says_so(antennas, place):
    layer = nt.OptimalLayout(nt.Scenario.published(antennas))
    with pytest.warns(nt.NfmaWarning, match="one-sided"):
        slope, ahead, behind = slopes_of(layer, nt.user_position(*place))
    assert not torch.allclose(ahead, behind, rtol=0.01, atol=0.01)
    assert slope.abs().max() < 2 * torch.cat([ahead, behind]).abs().max() < 1e4


@pytest.mark.parametrize("antennas", [1, 16, 700])
def test_gradients_are_of_ordinary_size_for_special_users_in_float32(antennas):
    users = torch.tensor([[3.0, 0, 0], [0, 2, 0], [0, 0, 5], [1, 0.25, 0.25], [1, 0.25, 0]])
    with warnings.catch_warnings(action="ignore", category=nt.NfmaWarning):
        layouts = nt.OptimalLayout(scenario_of(square(antennas)))(users.requires_grad_())
    layouts.sum().backward()
    assert layouts.dtype == torch.float32
    assert users.grad.abs().max() < 10 * antennas


def test_misuse_is_named():
    with pytest.raises(nt.InputError, match="solve_batch takes any"):
        nt.OptimalLayout(scenario_of(ARRAYS["rails"]))
    for users in ([0, 0, 0], [1, np.nan, 0]):
        with pytest.raises(nt.InputError, match="finite and away"):
            nt.solve_batch(nt.Scenario.published(), users)
