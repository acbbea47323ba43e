"""The travel against the board's switches and soft limits, and the homing cycle."""

import numpy as np
import pytest

from hardware_support import (
    axis,
    board_of,
    drafted,
    every_firmware,
    homed,
    make_rig,
    moves,
    on_board,
    stage,
    tap,
    zeroed_stage,
)
from nfma_hardware import HardwareError, NoPlanError, SimulatedRig, connect, plan_rig, probe
from nfma_hardware.selftest import selftest

# Where a stage's coordinates can lie, and at which end its switch is.
STAGES = {
    "negative, high switch": {"travel_mm": [-101, -1], "home_mm": -1},
    "negative, low switch": {"travel_mm": [-101, -1], "home_mm": -101},
    "zero at a low switch": {"travel_mm": [0, 100], "home_mm": 0},
    "zero at a high switch": {"travel_mm": [-100, 0], "home_mm": 0},
}
every_stage = pytest.mark.parametrize("geometry", STAGES.values(), ids=STAGES)


def corners(rig):
    return rig.boxes_m[0].reshape(2, 2).T


def without_soft_limits(simulated):
    if hasattr(board := board_of(simulated), "settings"):
        board.settings.values[20] = 0
    else:
        simulated.devices["a"].plug_in()
        simulated.clock.sleep(1)
        board.run_until(simulated.seconds)
        simulated.devices["a"].is_open = board.soft_limits = False
    return simulated


def without_yaml_answers(simulated):
    board_of(simulated).settings.yaml = lambda path: None
    return simulated


@every_firmware
@every_stage
def test_a_drafted_rig_has_the_true_travel_and_can_use_all_of_it(firmware, geometry):
    simulated = SimulatedRig(stage(**geometry), firmware=firmware)
    rig = drafted(simulated)
    assert list(rig.antennas[0].y.travel_mm) == geometry["travel_mm"]
    with connect(rig) as testbed:
        testbed.home()
        assert False not in [check.passed for check in selftest(testbed, 0.005)]
        testbed.move(corners(rig))
        assert testbed.advice == []


def test_fluidnc_is_drafted_from_its_home_position_or_else_from_the_direction_alone():
    offset = SimulatedRig(stage(travel_mm=[25, 125]), firmware="fluidnc")
    assert drafted(offset).antennas[0].z.travel_mm == (25, 125)
    silent = without_yaml_answers(SimulatedRig(zeroed_stage(), firmware="fluidnc"))
    assert drafted(silent).antennas[0].z.travel_mm == (0, 100)
    with pytest.raises(HardwareError, match="into the switch"):
        connect(on_board(stage(travel_mm=[-100, 0]), silent))


@every_firmware
@every_stage
@pytest.mark.parametrize("beyond_mm", [2, 100])
def test_a_travel_beyond_the_switch_is_refused_before_any_move(firmware, geometry, beyond_mm):
    simulated = without_soft_limits(SimulatedRig(stage(**geometry), firmware=firmware))
    side = -1 if geometry["home_mm"] == geometry["travel_mm"][0] else 1
    travel = [end + side * beyond_mm for end in geometry["travel_mm"]]
    rig, sent = on_board(stage(**geometry | {"travel_mm": travel}), simulated), tap(simulated)
    with pytest.raises(HardwareError, match=f"X homes to its {'low' if side < 0 else 'high'} end"):
        connect(rig)
    assert not any("$H" in text or "G28" in text or "G1 " in text for _, text in sent)


def test_a_switch_that_only_homing_reveals_is_refused_then():
    simulated = without_yaml_answers(SimulatedRig(zeroed_stage(), firmware="fluidnc"))
    with connect(on_board(stage(travel_mm=[-5, 90]), simulated)) as testbed:
        with pytest.raises(HardwareError, match=r"switch at -1 mm.*within 0 to 100"):
            testbed.home()
        assert testbed.unknown == ["a"]


def test_marlin_without_a_range_tells_its_direction_by_its_switches():
    simulated = SimulatedRig(zeroed_stage(), firmware="marlin")
    at_once = (board := board_of(simulated))._at_once
    board._at_once = lambda code, words: code != "M211" and at_once(code, words)
    assert drafted(simulated).antennas[0].y.travel_mm == (0, 100)
    with pytest.raises(HardwareError, match="into the switch"):
        connect(on_board(stage(travel_mm=[-100, 0]), simulated))


def test_a_travel_that_ends_on_the_switch_works_with_a_warning_unless_it_has_a_margin():
    simulated = SimulatedRig(stage())
    for margin, warnings in ((0, 2), (1, 0)):
        rig = on_board(stage(travel_mm=[-101, 0], home_mm=-1, margin_mm=margin), simulated)
        with connect(rig) as testbed:
            testbed.home()
            assert ["ends on its switch" in text for text in testbed.advice] == [True] * warnings


def test_a_fluidnc_axis_that_is_homed_where_it_stands_has_no_switch_to_avoid():
    simulated = SimulatedRig(stage(travel_mm=[-50, 50], home_mm=0), firmware="fluidnc")
    settings = board_of(simulated).settings
    settings.values[27], yaml = 1, settings.yaml
    settings.yaml = lambda path: "-1" if path.endswith("cycle") else yaml(path)
    with homed(simulated) as testbed:
        assert testbed.unknown == []


@every_firmware
def test_a_dry_run_takes_any_rig(firmware):
    random = np.random.default_rng(0)
    for _ in range(25):
        axes = {}
        for side, letter in zip("yz", "XY", strict=True):
            low = int(random.choice([-300, -100, -50, -5, 0, 20]))
            home = random.choice([None, low, low + 100, low + 3, low + 50, low - 4, low + 104])
            axes[side] = axis(letter=letter, travel_mm=[low, low + 100], home_mm=home)
        with connect(make_rig([axes], {"firmware": firmware}), dry_run=True) as testbed:
            testbed.home()
            assert testbed.move(corners(testbed.rig)).positions_m == pytest.approx(
                corners(testbed.rig)
            )


def with_a_wide_pull_off():
    simulated = SimulatedRig(zeroed_stage(), firmware="grblhal")
    board_of(simulated).settings.values[27] = 3
    board_of(simulated).settings.write(130, 100)
    return simulated


def test_grblhal_is_drafted_less_its_pull_off_only_with_hard_limits():
    simulated = with_a_wide_pull_off()
    assert drafted(simulated).antennas[0].y.travel_mm == (0, 97)
    board_of(simulated).settings.values[21] = 0
    assert drafted(simulated).antennas[0].y.travel_mm == (0, 100)


@pytest.mark.parametrize(
    ("homing", "direction", "expected"),
    [(9, 1, (0, 97)), (9, 0, (-97, 0)), (1, 1, (-97, -3)), (1, 0, (-97, -3))],
)
def test_the_range_of_grblhal_is_less_the_pull_off_at_each_end_but_zero(
    homing, direction, expected
):
    simulated = with_a_wide_pull_off()
    board_of(simulated).settings.values |= {22: homing, 23: direction}
    board_of(simulated).settings.zero_at_switch = homing == 9
    assert probe(simulated.rig.controllers["a"].port).settings.axes["X"].range_mm == expected


def test_grblhal_has_no_soft_limits_where_its_position_was_declared():
    simulated = SimulatedRig(stage(), firmware="grblhal")
    board_of(simulated).settings.values[22] = 1
    with connect(simulated.rig) as testbed:
        testbed.declare([[0.05, 0.05]])
        assert testbed.jog(0, y_m=-0.01).positions_m[0] == pytest.approx([0.04, 0.05])


def test_a_short_travel_is_not_refused_for_a_home_that_the_rig_file_leaves_out():
    simulated = SimulatedRig(stage(travel_mm=[-2, 3], home_mm=3), firmware="fluidnc")
    with connect(on_board(stage(travel_mm=[-2, 3]), without_yaml_answers(simulated))) as testbed:
        testbed.home()
        assert testbed.unknown == []


def test_a_job_past_the_soft_limits_is_refused_whole_and_one_within_them_runs():
    with homed(simulated := with_a_wide_pull_off()) as testbed:
        advice = testbed.advice[0]
        assert "X travels 0 to 97 mm" in advice
        assert "$130=103" in advice
        sent, job = tap(simulated), [[0, 0], [0.0471, 0]]
        for start in (testbed.move, testbed.visit, testbed.plan):
            with pytest.raises(NoPlanError, match=r"X 0\.100 mm past"):
                start(job)
        with pytest.raises(NoPlanError, match="past the board's soft limits"):
            testbed.follow(plan_rig(testbed.rig, job))
        with pytest.raises(NoPlanError, match="past the board's soft limits"):
            testbed.plan_jog(0, y_m=0.099)
        assert moves(sent) == []
        testbed.move([[0.047, 0]])
    assert board_of(simulated).alarms == []
    with connect(on_board(zeroed_stage(margin_mm=4), simulated)) as testbed:
        assert testbed.advice == []


def test_fluidnc_keeps_soft_limits_for_each_axis_from_where_it_homes():
    simulated = SimulatedRig(stage(direction=-1), firmware="fluidnc")
    settings = board_of(simulated).settings
    yaml, settings.values[20] = settings.yaml, 0  # which tells of X alone
    settings.yaml = lambda path: "true" if path == "axes/y/soft_limits" else yaml(path)
    with connect(on_board(stage(travel_mm=[-103, -3], home_mm=-1), simulated)) as testbed:
        testbed.home()
        testbed.plan([[-0.052, 0]])
        with pytest.raises(NoPlanError, match=r"Y 2\.000 mm past"):
            testbed.plan([[0, 0], [0, -0.052]])


@pytest.mark.parametrize(
    ("firmware", "cure"),
    [
        ("grbl", "HOMING_CYCLE_0.*config.h"),
        ("grblhal", r"\$44=3, \$45=0$"),
        ("fluidnc", "homing/cycle"),
    ],
)
def test_an_unused_axis_without_a_switch_is_named(firmware, cure):
    simulated = SimulatedRig(stage(), firmware=firmware)
    board_of(simulated).motors["Z"].has_switch = False
    with pytest.raises(HardwareError, match=f"(?m)alarm 9.*no switch on Z.*{cure}"):
        homed(simulated)


def test_the_cure_for_an_unused_axis_works_and_then_no_axis_is_blamed():
    simulated = SimulatedRig(stage(), firmware="grblhal")
    board = board_of(simulated)
    board.motors["Z"].has_switch = False
    board.settings.values |= {44: 3, 45: 0}
    with homed(simulated) as testbed:
        board.motors["Y"].has_switch = False
        with pytest.raises(HardwareError, match="no switch\\); check each switch"):
            testbed.home()


@pytest.mark.parametrize("in_cycle", [True, False])
def test_an_unused_axis_that_homes_outside_its_own_soft_limits_is_named(in_cycle):
    simulated = SimulatedRig(stage(), firmware="grblhal")
    board = board_of(simulated)
    board.motors["Z"].steps_per_mm = 53.333  # so the pull-off of 1 mm ends at -0.994
    board.settings.values[44] *= in_cycle
    with homed(simulated) as testbed:
        assert ["unused axis Z" in text for text in testbed.advice] == [True] * in_cycle


def test_an_axis_that_homing_leaves_out_is_not_taken_as_homed():
    simulated = SimulatedRig(zeroed_stage(), firmware="grblhal", start_m=[[0, 0]])
    board_of(simulated).settings.values |= {22: 9, 44: 1, 45: 0}
    with pytest.raises(HardwareError, match=r"leaves out Y.*\$44=1, \$45=2"):
        homed(simulated)
    simulated = SimulatedRig(stage(), firmware="grbl")  # which does not tell its cycle
    board_of(simulated).settings.homing_cycles = lambda: ["X"]
    with homed(simulated) as testbed:
        assert ["homing left Y at 0" in text for text in testbed.advice] == [True]


@pytest.mark.parametrize(("setting", "single_axes"), [(3, True), (5, False)])
def test_grblhal_homes_single_axes_by_bit_1(setting, single_axes):
    simulated = SimulatedRig(stage(), firmware="grblhal")
    board_of(simulated).settings.values[22] = setting
    assert probe(simulated.rig.controllers["a"].port).settings.single_axis_homing == single_axes
