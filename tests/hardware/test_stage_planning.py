"""Rig files with stages, and routes for axes that keep their own pace."""

import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest

from hardware_support import axis, make_rig, stage
from nfma_hardware import InputError, NoPlanError, Rig, SimulatedRig, plan_rig, serve, to_gcode
from nfma_hardware.planning.check import check_rig_route
from nfma_hardware.rig.grid import Grid
from stage_support import PYTHON, mixed_rig, table_rig

STORED = Path(__file__).parents[1] / "stored" / "rig-2-stage.toml"


def test_a_rig_with_a_stage_is_format_2_and_keeps_its_fingerprint():
    assert (table_rig().format, stage().format) == (2, 1)
    assert table_rig({"tolerance_mm": 0.1}).fingerprint == stage().fingerprint
    assert Rig.load(STORED).to_dict() == tomllib.loads(STORED.read_text())


@pytest.mark.parametrize(
    ("controller", "fields", "message"),
    [
        (PYTHON | {"port": "lab.py:Table"}, {}, "takes no port"),
        (PYTHON | {"stage": "lab.py:Table"}, {}, "unknown key 'stage'"),
        (PYTHON | {"tolerance_mm": 0.001}, {}, "at least half a step of X, 0.002 mm"),
        (PYTHON, {"home_order": ["a.X"]}, "homes all its axes at once"),
        ({"tolerance_mm": 0.1}, {}, 'tolerance_mm is for firmware = "python" only'),
    ],
)
def test_keys_that_do_not_fit_the_controller_are_refused(controller, fields, message):
    with pytest.raises(InputError, match=message):
        make_rig([{"y": axis(), "fixed_z_mm": 0}], controller, **fields)


def test_what_only_boards_can_do_is_refused():
    with pytest.raises(InputError, match=r"controllers\.a .* takes no G-code"):
        to_gcode(mixed_rig(), [[0, 0], [0.02, 0]])
    with pytest.raises(InputError, match="no G-code board"), serve(SimulatedRig(table_rig())):
        pass
    with pytest.raises(InputError, match="strike G-code boards"):
        SimulatedRig(table_rig(), faults=["silence"])


def test_a_stated_tolerance_widens_the_clearance():
    rig = mixed_rig(tolerance_mm=0.5)
    assert rig.clearance_m == pytest.approx(0.01 + 0.0005 * 2**0.5)
    with pytest.raises(InputError, match=r"clearance is 10\.707"):
        plan_rig(rig, [[0, 0], [0.0105, 0]])


def test_an_antenna_in_the_corner_of_a_stages_box_is_in_the_way():
    corner = [0.03, -0.03]
    route = np.array([[[-0.03, -0.03], corner], [[0.03, 0.03], corner]])
    with pytest.raises(NoPlanError, match=r"could come within 0\.000 mm"):
        check_rig_route(route, Grid(mixed_rig()))
    check_rig_route(route[:, ::-1], Grid(mixed_rig()))  # a board holds the diagonal


def test_a_stage_moves_both_axes_at_once_where_the_whole_box_is_free():
    plan = plan_rig(mixed_rig(), [[0, 0], [0.05, 0.05]], keep_order=True)
    assert len(plan.waypoints_m) == 2


def test_random_routes_keep_whole_boxes_apart():
    random = np.random.default_rng(0)
    rig = make_rig([{"y": axis(n), "z": axis(n, "Y")} for n in "abcde"], PYTHON)
    spots = np.array(list(itertools.product(np.arange(-2, 3) * 0.016, repeat=2)))
    for _ in range(12):
        start, goal = (
            random.permutation(spots)[:5] + random.uniform(0, 2e-3, (5, 2)) for _ in "ab"
        )
        plan = plan_rig(rig, goal, start_m=start, keep_order=True)
        np.testing.assert_allclose(plan.positions_m, goal, atol=2.1e-6)
        for here, there in itertools.pairwise(plan.waypoints_m):
            y, z = np.linspace(here, there, 9).T
            boxes = (y[:, :, None] + 1j * z[:, None, :]).reshape(5, -1)
            for one, other in itertools.combinations(boxes, 2):
                assert np.abs(one[:, None] - other).min() >= 0.01
