"""Algorithms 1 and 2 against the paper's appendices."""

import importlib

import cvxpy as cp
import cvxpylayers.torch
import numpy as np
import pytest
import torch

import nfma_torch as nt
from nfma_torch.geometry import projection
from nfma_torch.geometry.halfplanes import room_to_move
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.solvers.published.blocks import Block, own_length, sweep_until_settled
from nfma_torch.solvers.published.sgda import squared_gain
from nfma_torch.solvers.published.sv import surrogate
from nfma_torch.solvers.run import Run
from solver_support import (
    ARRAYS,
    C,
    breach,
    distances,
    random_user,
    scenario_of,
    square,
    user_point,
    worst_gain,
)

SIDE = 0.5


class Paper:
    """The symbols of Appendix A for antenna 0 of a random layout and user."""

    def __init__(self, seed, place=None):
        rng = np.random.default_rng(seed)
        scenario = scenario_of(square(8, SIDE), [place or random_user(rng)], "fresnel", 12)
        self.problem, self.layout = LineOfSight(scenario), rng.uniform(-SIDE / 2, SIDE / 2, (8, 2))
        self.user, self.f = user_point(scenario.users[0]), scenario.band.frequencies_hz
        self.r = np.linalg.norm(self.user)
        self.w, self.u = self.user[1:] / self.r
        self.F = 2 * np.pi * (60e9 - self.f) / C
        self.C = np.exp(1j * self.F[:, None] * self.a(self.layout[1:])).sum(1)

    def a(self, t):
        return distances(self.user, t, "fresnel")

    def h(self, t):
        angle = self.F * self.a(t) - np.angle(self.C)
        return 2 * abs(self.C) * np.cos(angle) + abs(self.C) ** 2 + 1

    def block(self):
        layout = torch.tensor(self.layout)
        paths = self.problem.path_lengths(layout)[0]
        others = torch.exp(1j * self.problem.offsets[:, None] * paths[1:]).sum(1)
        return Block(0, room_to_move(self.problem.region, layout, 0), paths, others)

    def surrogate(self):
        return [part.numpy() for part in surrogate(self.problem, self.block())]

    def turn(self, method, monkeypatch, **options):
        """The point that a solver proposes for antenna 0, before anything checks it."""
        monkeypatch.setattr(
            importlib.import_module(method.__module__),
            "sweep_until_settled",
            lambda run, positions, propose, **_: propose(self.block()).numpy(),
        )
        return method(self.problem.scenario, start=self.layout, **options)

    def autograd_h(self, t, frequency):
        others = self.problem.path_lengths(torch.tensor(self.layout[1:]))[0]
        offset = 2 * np.pi * (frequency - 60e9) / C
        return squared_gain(own_length(self.problem, 0, t), others, offset)


@pytest.mark.parametrize("seed", range(4))
def test_autograd_equals_appendix_a(seed):
    p = Paper(seed)
    t, q = p.layout[0], np.array([p.w, p.u])
    da = (t - (t @ q) * q) / p.r - q
    angle, size = p.F * p.a(t) - np.angle(p.C), 2 * abs(p.C)
    gradient = -(size * p.F * np.sin(angle))[:, None] * da
    value, slope, _ = p.surrogate()
    np.testing.assert_allclose(value, p.h(t), atol=1e-9)
    np.testing.assert_allclose(slope, gradient, atol=1e-8)

    def h(point):
        return p.autograd_h(point, p.f[2])

    hessian = -size[2] * p.F[2] * np.sin(angle[2]) * (np.eye(2) - np.outer(q, q)) / p.r
    hessian -= size[2] * p.F[2] ** 2 * np.cos(angle[2]) * np.outer(da, da)
    np.testing.assert_allclose(
        torch.autograd.functional.jacobian(h, torch.tensor(t)), gradient[2], atol=1e-8
    )
    np.testing.assert_allclose(
        torch.autograd.functional.hessian(h, torch.tensor(t)), hessian, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_autograd_equals_appendix_c(seed):
    p = Paper(seed)
    a, frequency = p.a(p.layout), torch.tensor(59.3e9, dtype=torch.float64, requires_grad=True)
    b, w = np.exp(-2j * np.pi * 59.3e9 / C * a), np.exp(-2j * np.pi * 60e9 / C * a)
    expected = 2 * np.real((w.conj() @ (-2j * np.pi / C * a * b)) * (b.conj() @ w))
    p.autograd_h(torch.tensor(p.layout[0]), frequency).backward()
    assert frequency.grad == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_curvature_equals_appendix_b(seed):
    p = Paper(seed)
    size, cross = 2 * abs(p.C), abs(p.w * p.u)
    # Eqs. (33), (34) and (36).
    steep = [SIDE / 2 * (1 - v**2 + cross) / p.r + abs(v) for v in (p.w, p.u)]
    mixed = size * (abs(p.F) * cross / p.r + p.F**2 * steep[0] * steep[1])
    expected = [
        size * (abs(p.F) * (1 - v**2) / p.r + p.F**2 * s**2) + mixed
        for v, s in zip((p.w, p.u), steep, strict=True)
    ]
    np.testing.assert_allclose(p.surrogate()[2], np.transpose(expected), rtol=1e-8)


def test_surrogate_lies_below_the_true_function():
    rng = np.random.default_rng(0)
    for seed in range(40):
        p = Paper(seed)
        value, slope, curvature = p.surrogate()
        for reach in 10 ** rng.uniform(-4, 0, 50):
            step = (rng.uniform(-SIDE / 2, SIDE / 2, 2) - p.layout[0]) * reach
            assert (
                value + slope @ step - curvature @ step**2 / 2 <= p.h(p.layout[0] + step) + 1e-9
            ).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_turn_of_sv_solves_p4_and_raises_the_worst_gain_unaided(seed, monkeypatch):
    p = Paper(seed)
    value, slope, curvature = p.surrogate()
    room, point = p.block().room, p.turn(nt.sv, monkeypatch)
    step = point - p.layout[0]
    rivals = step + np.random.default_rng(0).normal(0, 0.1 * np.linalg.norm(step), (300, 2))
    rivals = rivals[(room.clearance(torch.tensor(p.layout[0] + rivals)) >= 0).all(-1).numpy()]
    steps = np.vstack([step, rivals])
    floors = (value + steps @ slope.T - steps**2 @ curvature.T / 2).min(1)
    assert floors[0] >= floors.max() - 1e-6
    assert p.h(point).min() > p.h(p.layout[0]).min()


@pytest.mark.parametrize(("seed", "frequency_step"), [(0, 0.2), (1, 0.2), (2, 200)])
def test_a_turn_of_sgda_follows_equations_12_to_17(seed, frequency_step, monkeypatch):
    p, steps = Paper(seed, (30, 45, 10)), 6
    edge, q, others = abs(p.F[0]), np.array([p.w, p.u]), p.a(p.layout[1:])

    def path_slope(t):
        return (t - (t @ q)[..., None] * q) / p.r - q

    def slopes(t, subcarrier):
        """Of h, in the position and in the frequency as a fraction of the half-band."""
        apart = others - p.a(t)
        terms = np.exp(1j * edge * subcarrier * apart)
        rise = 2j * edge * (1 + terms.sum()).conj() * terms
        return -subcarrier * rise.sum().real * path_slope(t), (rise @ apart).real

    # The steps and weights are those of its docstring.
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * SIDE / 2
    curvature = (edge * np.linalg.norm(path_slope(corners), axis=1).max()) ** 2 + edge / p.r
    eta_t = 0.3 / (16 * curvature)
    eta_f = frequency_step / (2 * (8 * edge * p.a(p.layout).std()) ** 2)
    p_s, eta_alpha = 2 * curvature / 360, 0.5
    assert p_s == pytest.approx(1.85, abs=0.005)

    draw = torch.rand((), generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    t, alpha, subcarrier = p.layout[0], p.layout[0], 2 * draw.item() - 1
    for _ in range(steps):
        t = t + eta_t * (slopes(t, subcarrier)[0] - p_s * (t - alpha))
        subcarrier = np.clip(subcarrier - eta_f * slopes(t, subcarrier)[1], -1, 1)
        alpha = alpha + eta_alpha * (t - alpha)
    assert p.block().room.clearance(torch.tensor(t)).min() > 0, "this turn must need no projection"
    options = {"inner_steps": steps, "position_step": 0.3, "frequency_step": frequency_step}
    found = p.turn(nt.sgda, monkeypatch, seed=seed, **options)
    np.testing.assert_allclose(found - p.layout[0], t - p.layout[0], rtol=1e-8)


def test_sv_mends_a_point_that_the_solver_leaves_just_outside(monkeypatch):
    solve = cp.Problem.solve

    def overshoot(program, **options):
        solve(program, **options)
        for variable in program.variables():
            variable.value = variable.value * (1 + 1e-4)

    monkeypatch.setattr(cp.Problem, "solve", overshoot)
    result = nt.sv(scenario_of(ARRAYS["cells"]), max_sweeps=3)
    assert "failed" not in result.stop_reason


def test_sweeps_that_stall_on_a_null_start_again():
    # Half a turn apart at the band edge, two antennas cancel.
    scenario = scenario_of(square(2), [(90, 90, 1)], "far-field")
    start = torch.tensor([[0, 0], [C / 2.16e9, 0]], dtype=torch.float64)
    run = Run("sv", scenario, 0, None)
    result = sweep_until_settled(
        run, start, lambda block: block.room.origin, max_sweeps=20, tolerance=1e-6, patience=1
    )
    assert "restarted" in result.stop_reason
    assert result.history[0] < 1e-9 < 0.05 < worst_gain(scenario, result.positions_m.numpy())


def test_a_sweep_takes_only_the_moves_that_help_and_are_feasible():
    # The user lies along y, so only y counts: antenna 0 strays, 1 joins the rest, 2 leaves the box.
    scenario = scenario_of(square(4), [(90, 90, 1)], "far-field")
    start = torch.tensor([[0, 0], [0.04, 0.1], [0.01, 0.2], [0, -0.1]], dtype=torch.float64)
    offers = torch.tensor([[-0.01, 0], [0, 0.1], [0, 0.3], [0, -0.1]], dtype=torch.float64)
    run = Run("sv", scenario, 0, None)
    result = sweep_until_settled(
        run, start, lambda block: offers[block.antenna], max_sweeps=1, tolerance=0, patience=1
    )
    assert result.positions_m[:, 0].tolist() == [0, 0, 0.01, 0]
    gains = [worst_gain(scenario, at.numpy()) for at in (start, result.positions_m)]
    assert result.history == pytest.approx(gains)


@pytest.mark.parametrize(
    ("method", "case", "target", "options"),
    [
        (nt.sv, "square-16", 0.87, {}),
        (nt.sgda, "square-16", 0.87, {}),
        (nt.sgda, "square-64", 0.99, {"tolerance": 0.005}),
        (nt.sv, "rails-8", 0.9, {"max_sweeps": 8}),
        (nt.sgda, "rails-8", 0.9, {"max_sweeps": 3}),
        (nt.sv, "cells-16", 0.3, {"max_sweeps": 15}),
        (nt.sgda, "cells-16", 0.3, {"max_sweeps": 2}),
    ],
)
def test_reference_cases(method, case, target, options, reference_case, score):
    result = method(reference_case(case), **options)
    value, violation = score(case, result.positions_m.numpy())
    assert result.history[0] < target <= value
    assert result.objective == pytest.approx(value, abs=1e-9)
    assert violation <= 1e-9


@pytest.mark.parametrize(("centre", "width"), [(3.5e9, 0.1e9), (28e9, 0.8e9), (140e9, 5e9)])
def test_sgda_needs_no_tuning_to_the_band(centre, width):
    scenario = scenario_of(square(9, 50 * C / centre, C / centre / 2)).replace(
        band=nt.Band(start_hz=centre - width / 2, stop_hz=centre + width / 2, subcarriers=33)
    )
    result = nt.sgda(scenario, projection="exact")
    assert result.history[0] < 0.3
    assert (result.objective > 0.999, result.stop_reason) == (True, "converged")


def test_sgda_builds_its_layer_once_and_calls_it_only_outside_the_set(monkeypatch):
    built, clearances = [], []

    class Counted(cvxpylayers.torch.CvxpyLayer):
        def __init__(self, *arguments, **options):
            built.append(self)
            super().__init__(*arguments, **options)

        def forward(self, normals, clearance, **options):
            clearances.append(float(clearance.min()))
            return super().forward(normals, clearance, **options)

    monkeypatch.setattr(cvxpylayers.torch, "CvxpyLayer", Counted)
    nt.sgda(nt.Scenario.published(), max_sweeps=1)
    assert len(built) == 1
    assert clearances
    assert max(clearances) < 0


@pytest.mark.parametrize("method", [nt.sv, nt.sgda])
def test_a_failed_inner_solve_keeps_a_feasible_layout_and_says_so(method, monkeypatch):
    def fail(*arguments, **options):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    monkeypatch.setattr(projection._ConvexLayer, "__call__", lambda *_: torch.full((1, 2), np.nan))
    scenario = nt.Scenario.published()
    result = method(scenario, max_sweeps=2)
    assert "inner solves failed" in result.stop_reason
    assert breach(scenario, result.positions_m) <= 1e-9


@pytest.mark.parametrize("method", ["sv", "sgda"])
def test_other_objectives_are_refused_by_name(method):
    for scenario, options, named in [
        (scenario_of(square(4), users=[(0, 90, 3), (9, 90, 3)]), {}, "2 users"),
        (scenario_of(square(4), snr_db=10), {}, "min-rate"),
        (scenario_of(square(4)), {"objective": torch.sum}, "a custom objective"),
    ]:
        with pytest.raises(nt.InputError, match=f"does not take {named}"):
            nt.optimize(scenario, method, **options)
