"""The public functions and layers in half precision, on empty batches, traced and pickled."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch

import nfma_torch as nt
from solver_support import ARRAYS, breach, scenario_of, square

pytestmark = pytest.mark.filterwarnings("error::nfma_torch.NfmaWarning")

SCENARIO = scenario_of(square(4, 0.25, 0.03), subcarriers=5)
RATE = scenario_of(SCENARIO.array, [(30, 45, 10), (0, 80, 3)], subcarriers=5, snr_db=10)
REGION, BAND = nt.Region.from_scenario(SCENARIO), SCENARIO.band.frequencies_hz
# These are whole 64ths, which every dtype holds exactly.
LAYOUTS = (
    torch.tensor([[[0, 1], [5, 2], [-6, 3], [2, -7]], [[1, 1], [4, 7], [-3, 0], [7, -5]]]) / 64
)
USERS = torch.tensor([[3.0, 1, 2], [2, -1.5, 0.5]])

CALLS = {
    "user_position": lambda at, users: nt.user_position(*users.unbind(-1)),
    "channel": lambda at, users: nt.channel(at, users, BAND),
    "analog_weights": lambda at, users: nt.analog_weights(at, users, 60e9),
    "gain": lambda at, users: nt.gain(at, users, BAND),
    "evaluate": lambda at, users: nt.evaluate(SCENARIO, at),
    "rate": lambda at, users: nt.evaluate(RATE, at),
    "phase_shifts_deg": lambda at, users: nt.phase_shifts_deg(SCENARIO, at) / 360,
    "MovableArray": lambda at, users: nt.MovableArray(at)(users, BAND),
    "violation": lambda at, users: REGION.violation(at / 8),
    "project": lambda at, users: REGION.project(at / 8),
    "AntennaProjection": lambda at, users: nt.AntennaProjection(REGION)(at[..., 1, :], at, 0),
    "LayoutProjection": lambda at, users: nt.LayoutProjection(REGION)(at / 8),
    "OptimalLayout": lambda at, users: nt.OptimalLayout(SCENARIO)(users),
    "solve_batch": lambda at, users: nt.solve_batch(SCENARIO, users),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
each_half = pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])


@each_call
@each_half
def test_half_precision_and_autocast_give_the_float64_answer_in_float32(call, half):
    with torch.autocast("cpu", dtype=half):
        found = call(LAYOUTS.to(half), USERS.to(half))
    assert found.real.dtype == torch.float32
    expected = call(LAYOUTS.double(), USERS.double())
    torch.testing.assert_close(found, expected, check_dtype=False, rtol=1e-4, atol=1e-4)


@each_call
def test_an_empty_batch_gives_an_empty_result(call):
    assert call(LAYOUTS[:0], USERS[:0]).shape == (0, *call(LAYOUTS, USERS).shape[1:])


def test_an_empty_batch_of_many_antennas_or_on_rails():
    assert nt.Region.square(64, 1, 0.01).violation(torch.zeros(0, 64, 2)).shape == (0,)
    assert nt.solve_batch(scenario_of(ARRAYS["rails"]), USERS[:0]).shape == (0, 4, 2)


@pytest.mark.parametrize(
    ("dtype", "side_m", "spacing_m"),
    [(torch.bfloat16, 0.5, 0.0025), (torch.float16, 2, 0.0025), (torch.float32, 100, 1e-5)],
)
def test_rounding_never_excuses_a_pile(dtype, side_m, spacing_m):
    assert not nt.Region.square(64, side_m, spacing_m).contains(torch.zeros(64, 2, dtype=dtype))


@each_half
def test_a_feasible_layout_rounded_to_half_precision_can_be_projected_on(half):
    scenario = nt.Scenario.published(4)
    region = nt.Region.from_scenario(scenario)
    rounded, project = region.grid().to(half), nt.AntennaProjection(region, backend="exact")
    assert breach(scenario, rounded.double()) > 1e-5
    assert project([-1, -1], rounded, 0).tolist() == pytest.approx(region.grid()[0].tolist())
    with pytest.raises(nt.InputError, match="must be feasible"):
        project([0, 0], rounded * 0, 0)


@each_half
def test_an_array_in_a_half_precision_model_keeps_its_positions_and_cables(half):
    array = nt.MovableArray.from_scenario(scenario_of(ARRAYS["cables"]))
    expected = array(USERS, BAND)
    torch.nn.Sequential(array).to(half)
    torch.testing.assert_close(array(USERS, BAND), expected.float(), rtol=0, atol=1e-4)


def test_frequencies_and_delays_in_half_precision_are_named():
    with pytest.raises(nt.InputError, match="frequencies_hz is float16"):
        nt.gain(LAYOUTS, USERS, torch.tensor(BAND).half())
    with pytest.warns(nt.NfmaWarning, match="frequencies_hz is in half precision"):
        nt.channel(LAYOUTS, USERS, torch.tensor(BAND).bfloat16())
    with pytest.warns(nt.NfmaWarning, match="cable_delays_s is in half precision"):
        nt.MovableArray(LAYOUTS, cable_delays_s=torch.full((4,), 1e-9).half())


class Chain(torch.nn.Module):
    """Every layer, one after the other."""

    def __init__(self):
        super().__init__()
        region = nt.Region.from_scenario(SCENARIO)
        self.place, self.array = nt.OptimalLayout(SCENARIO), nt.MovableArray.from_scenario(SCENARIO)
        self.fit, self.step = nt.LayoutProjection(region), nt.AntennaProjection(region)

    def forward(self, users):
        target = self.place(users) / 2
        layouts = self.fit(target)
        point = self.step(layouts[:, 1], layouts, 0)
        scores = nt.evaluate(SCENARIO, layouts) + self.fit.region.violation(target)
        return scores + point.sum(-1) + self.array(users, BAND).sum(-1)


def exported():
    shapes = ({0: torch.export.Dim("batch", max=10**6)},)
    program = torch.export.export(Chain(), (USERS.double(),), dynamic_shapes=shapes, strict=False)
    torch.export.save(program, file := io.BytesIO())
    return torch.export.load(io.BytesIO(file.getvalue())).module()


@torch.inference_mode()
def used_under_inference_mode():
    chain = Chain()
    chain(USERS.double())
    return chain


@pytest.mark.parametrize(
    "build",
    [exported, lambda: torch.compile(Chain(), backend="eager"), used_under_inference_mode],
    ids=["export", "compile", "inference mode"],
)
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch.compile's, at a graph break
def test_layers_keep_their_values_and_gradients(build):
    users = nt.user_position([10, 25, -40], [50, 70, 100], 4).requires_grad_()
    found, expected = build()(users), Chain()(users)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), users) for v in (found, expected)))


def test_the_projection_of_a_single_layout_compiles():
    project, target = nt.LayoutProjection(REGION), (LAYOUTS[0] / 8).double().requires_grad_()
    found, expected = torch.compile(project, backend="eager")(target), project(target)
    torch.testing.assert_close(found, expected)
    slopes = (torch.autograd.grad(at.square().sum(), target) for at in (found, expected))
    torch.testing.assert_close(*slopes)


def test_a_search_inside_a_compiled_function_is_not_traced():
    room = nt.Scenario.published(2).replace(fading=nt.Fading(paths=2))
    paths, graphs = nt.Paths.from_scenario([room]), []

    def solved(scale):
        return scale * nt.solve_rooms(room, paths, effort=0.01).objective

    compiled = torch.compile(solved, backend=lambda graph, _: graphs.append(graph) or graph)
    torch.testing.assert_close(compiled(torch.ones(1)), solved(torch.ones(1)))
    assert len(graphs) == 1


def test_an_array_compiles_to_one_graph_and_maps_over_bands():
    array, band = nt.MovableArray.from_scenario(SCENARIO), torch.tensor(BAND)
    expected = array(USERS, band)
    whole = torch.compile(array, backend="eager", fullgraph=True)
    torch.testing.assert_close(whole(USERS, band), expected)
    torch.testing.assert_close(torch.vmap(lambda f: array(USERS, f))(band[None])[0], expected)


def test_modules_and_state_dicts_of_the_first_release_load_and_give_what_they_gave():
    stored = torch.load(Path(__file__).parents[1] / "stored/modules-1.pt", weights_only=False)
    scenario, region = stored["scenario"], nt.Region.square(4, 0.2, 0.03)
    fresh = {
        "MovableArray": nt.MovableArray.from_scenario(scenario, np.zeros((4, 2))),
        "OptimalLayout": nt.OptimalLayout(scenario.replace(array=nt.Scenario.published(4).array)),
        "LayoutProjection": nt.LayoutProjection(region),
        "AntennaProjection": nt.AntennaProjection(region),
    }
    for name, module in fresh.items():
        old = stored["modules"][name]
        module.load_state_dict(old["state"], strict=True)
        torch.testing.assert_close(module(*old["inputs"]), old["output"])
        torch.testing.assert_close(old["module"](*old["inputs"]), old["output"])
    assert stored["result"].to_layout().to_dict().items() >= stored["layout"].to_dict().items()


def test_modules_and_values_of_the_second_release_load_and_give_what_they_gave():
    stored = torch.load(Path(__file__).parents[1] / "stored/modules-2.pt", weights_only=False)
    room, result, found = stored["scenario"], stored["result"], stored["solutions"]
    fresh = nt.MovableArray.from_scenario(room)
    fresh.load_state_dict(stored["modules"]["MovableArray"]["state"], strict=True)
    for old in [*stored["modules"].values(), stored["modules"]["MovableArray"] | {"module": fresh}]:
        torch.testing.assert_close(old["module"](*old["inputs"]), old["output"])
    assert result.to_layout() == stored["layout"]
    again = nt.evaluate(room, found.positions_m, found.phase_shifts_deg, turn_deg=found.turn_deg)
    torch.testing.assert_close(again, found.objective)
    assert (type(stored["robustness"]), stored["study"].count) == (nt.Robustness, 2)
