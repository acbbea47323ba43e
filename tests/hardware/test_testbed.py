"""Moves on healthy boards, judged by the simulator's truth."""

import json
import re

import numpy as np
import pytest

from hardware_support import (
    FIRMWARES,
    axis,
    every_firmware,
    grbl_family,
    homed,
    make_rig,
    moves,
    rail_layout,
    shared_rail,
    stage,
    tap,
    words,
)
from nfma_hardware import (
    HardwareError,
    InputError,
    NoPlanError,
    PositionUnknownError,
    Rig,
    SimulatedRig,
    connect,
    example_rig,
    probe,
)


@every_firmware
def test_the_firmware_is_detected_and_a_probe_moves_nothing(firmware):
    simulated = SimulatedRig(stage(), firmware=firmware, faults=["no_banner"])
    sent = tap(simulated)
    found = probe(simulated.rig.controllers["a"].port)
    assert (found.firmware, found.position_mm) == (firmware, {"X": 0, "Y": 0, "Z": 0})
    assert not any(re.search(r"G\d|\$[HX]|\x18|=", text) for _, text in sent)


@every_firmware
def test_three_boards_arrive_together_in_the_planned_time(firmware):
    rig = example_rig("eight-rails")
    simulated, layout = SimulatedRig(rig, firmware=firmware), rail_layout(rig, -0.2)[::-1]
    with homed(simulated) as testbed:
        plan = testbed.plan(layout)
        arrival = testbed.move(layout)
    assert arrival.antennas == tuple(range(7, -1, -1))
    assert arrival.positions_m == pytest.approx(layout)
    assert simulated.true_positions_m == pytest.approx(layout[::-1])
    assert plan.seconds == pytest.approx(451 / 50 + 50 / 200 + 0.1)
    assert arrival.seconds == pytest.approx(plan.seconds, abs=0.06)


@pytest.mark.parametrize("firmware", FIRMWARES[1:])
def test_nine_axes_drive_nine_antennas(firmware):
    positive = {"steps_per_mm": 80, "travel_mm": [100, 200], "origin_mm": 150}
    rails = [
        {"y": axis(letter=letter, **positive), "fixed_z_mm": 10 * row}
        for row, letter in enumerate("XYZABCUVW")
    ]
    simulated = SimulatedRig(make_rig(rails), firmware=firmware)
    layout = rail_layout(simulated.rig, np.linspace(0.04, -0.04, 9))
    with homed(simulated) as testbed:
        plan = testbed.plan(layout)
        assert testbed.follow(plan).seconds == pytest.approx(plan.seconds, rel=0.01)
    assert simulated.true_positions_m == pytest.approx(layout)


@every_firmware
def test_a_visit_yields_only_at_rest_on_its_site(firmware):
    simulated = SimulatedRig(stage(steps_per_mm=80), firmware=firmware)
    sites, seen = np.random.default_rng(0).uniform(-0.05, 0.05, (12, 2)), []
    with homed(simulated) as testbed:
        for visit in testbed.visit(sites):
            assert not simulated.moving
            assert simulated.true_positions_m[0] == pytest.approx(visit.position_m)
            assert visit.position_m == pytest.approx(sites[visit.index], abs=6.25e-6)
            seen.append(visit.index)
    assert sorted(seen) == list(range(12)) != seen


def test_rails_visit_single_sites_and_whole_poses():
    rig = example_rig("eight-rails")
    with homed(simulated := SimulatedRig(rig)) as testbed:
        visits = testbed.visit([[0.1, 0.14], [0.2, -0.1]], keep_order=True)
        assert [(visit.index, visit.antenna) for visit in visits] == [(0, 7), (1, 1)]
        poses = np.array([rail_layout(rig, y) for y in (-0.1, 0.2)])
        for visit in testbed.visit(poses):
            assert simulated.true_positions_m == pytest.approx(poses[visit.index])
        assert visit.index == 0


def test_the_whole_job_is_checked_before_the_first_byte():
    with homed(simulated := SimulatedRig(stage())) as testbed:
        sent = tap(simulated)
        for start in (testbed.move, testbed.visit):
            with pytest.raises(InputError, match="position 3"):
                start([[0, 0], [0.01, 0], [0, 0.06]])
        with pytest.raises(InputError, match="outside the travel"):
            testbed.jog(0, y_m=0.001)
        assert sent == []


def test_a_stale_or_altered_plan_is_refused():
    with homed(simulated := SimulatedRig(shared_rail())) as testbed:
        stale = testbed.plan([[-0.02, 0], [0.02, 0]])
        testbed.jog(0, y_m=0.005)
        altered, sent = testbed.plan([[-0.02, 0], [0.02, 0]]), tap(simulated)
        altered.waypoints_m[-1, 0, 0] = 0.016
        with pytest.raises(NoPlanError, match="not where the plan expects"):
            testbed.follow(stale)
        with pytest.raises(NoPlanError, match="could come within"):
            testbed.follow(altered)
        assert sent == []


@grbl_family
@pytest.mark.parametrize("inches", [0, 1])
def test_work_offsets_and_inch_reports_change_nothing(firmware, inches):
    simulated = SimulatedRig(stage(), firmware=firmware)
    board = simulated.devices["a"].firmware
    with connect(simulated.rig):
        board.settings.values |= {10: 0, 13: inches}
        board.modes.systems[55] |= {"X": 12.7, "Y": -25.4}
        board.locked = False
        board.receive(b"G55 G20 G91\nG92 X1\n")
    with homed(simulated) as testbed:
        assert testbed.move([[0.00155, -0.03]]).positions_m[0] == pytest.approx(
            [0.001548, -0.03], abs=5e-6
        )
        assert testbed.status()["a"].position_mm["Y"] == pytest.approx(-81, abs=0.003)
        assert simulated.true_positions_m == pytest.approx(testbed.positions_m)


def test_a_target_between_steps_reads_back_as_the_step():
    with homed(SimulatedRig(stage(origin_mm=0, travel_mm=[0, 100]))) as testbed:
        assert testbed.move([[0.00155, -0.0]]).positions_m[0] == pytest.approx([0.001552, 0])


def test_marlin_makes_moves_that_it_would_skip():
    simulated = SimulatedRig(stage(steps_per_mm=80), firmware="marlin")
    sites = np.column_stack([0.05 - np.arange(8) * 12.5e-6, np.full(8, 0.05)])
    with homed(simulated) as testbed:
        for visit in testbed.visit(sites):
            assert simulated.true_positions_m[0] == pytest.approx(sites[visit.index], abs=1e-9)


def test_marlin_with_an_offset_and_a_skipped_move_left_over():
    simulated = SimulatedRig(stage({"homing": False}, steps_per_mm=80), firmware="marlin")
    with connect(simulated.rig):
        simulated.devices["a"].firmware.receive(b"G1 X0.05\nG92 Y7\nG91\n")
    with connect(simulated.rig) as testbed:
        testbed.declare([[0.05, 0.05]])
        testbed.move([[0.0, 0.01]])
    assert simulated.true_positions_m[0] == pytest.approx([0, 0.01])


def test_marlin_does_not_lift_z_and_a_build_that_does_is_caught():
    rails = [
        {"y": axis(letter=a, origin_mm=50, travel_mm=[0, 100]), "fixed_z_mm": z}
        for a, z in (("X", 0), ("Z", 20))
    ]
    simulated = SimulatedRig(make_rig(rails, home_order=["a.Z", "a.X"]), firmware="marlin")
    with homed(simulated) as testbed:
        assert simulated.true_positions_m[:, 0].tolist() == [-0.05, -0.05]
        board = simulated.devices["a"].firmware
        home = board._home
        board._home = lambda words: home(words | {"R": None})
        with pytest.raises(HardwareError, match="homing X also moved Z"):
            testbed.home()


def test_marlin_clamping_is_no_arrival():
    with homed(simulated := SimulatedRig(stage(), firmware="marlin")) as testbed:
        simulated.devices["a"].firmware.motors["X"].travel_mm = (-40, 0)
        with pytest.raises(HardwareError, match=r"did not arrive.*X-40\.000.*not X-51\.000"):
            testbed.move([[0, 0]])


@pytest.mark.parametrize("direction", [1, -1])
def test_backlash_is_taken_up_only_if_the_rig_states_it(direction):
    sites, errors = np.random.default_rng(1).uniform(-0.04, 0.04, (10, 2)).round(3), []
    sites[5:] = sites[4] + np.array([[2], [1], [1], [-3], [0]]) * 8e-6
    for stated in (0.0, 0.05):
        rig = stage(direction=direction, backlash_mm=stated)
        with homed(simulated := SimulatedRig(rig, backlash_mm=0.05)) as testbed:
            visits = testbed.visit(sites, keep_order=True)
            errors.append(np.max([simulated.true_positions_m[0] - sites[v.index] for v in visits]))
    assert errors == pytest.approx([5e-5, 0], abs=1e-9)


def test_lost_steps_are_in_the_truth_but_not_in_the_report():
    with homed(simulated := SimulatedRig(stage(), lost_steps=1.0)) as testbed:
        assert testbed.move([[0, 0]]).positions_m == pytest.approx(np.zeros((1, 2)))
        assert (simulated.true_positions_m >= 3.9e-6).all()


def test_homing_follows_the_stated_order():
    rig = example_rig("eight-rails").replace(home_order=("upper.Y", "lower", "upper.X", "middle"))
    simulated = SimulatedRig(rig, start_m=rail_layout(rig, 0.0))
    order = []
    for name, device in simulated.devices.items():
        device.tap = lambda data, name=name: (
            b"$H" in data and order.append((name, data, simulated.moving))
        )
    with homed(simulated):
        assert simulated.true_positions_m == pytest.approx(rig.home_m)
    assert order == [
        ("upper", b"$HY\n", False),
        ("lower", b"$H\n", False),
        ("upper", b"$HX\n", False),
        ("middle", b"$H\n", False),
    ]
    sent = tap(plain := SimulatedRig(rig, firmware="grbl"))
    with connect(plain.rig) as testbed, pytest.raises(HardwareError, match="one axis at a time"):
        testbed.home()
    assert not any("$H" in text for _, text in sent)


def test_homing_to_the_wrong_end_is_caught():
    simulated = SimulatedRig(stage())
    simulated.devices["a"].firmware.motors["Y"].home_mm = -101
    with connect(simulated.rig) as testbed, pytest.raises(HardwareError, match="home_mm = -101"):
        testbed.home()


def test_a_home_outside_the_travel_is_left_by_a_move_into_it():
    with homed(simulated := SimulatedRig(stage(travel_mm=[-101, -5], home_mm=-1))) as testbed:
        sent = tap(simulated)
        testbed.jog(0, z_m=-0.01)
    assert [(words(line)["X"], words(line)["Y"]) for line in moves(sent)] == [(-5, -5), (-5, -15)]


@every_firmware
def test_settings_are_compared_and_never_written(firmware):
    simulated = SimulatedRig(stage(), firmware=firmware)
    sent, board = tap(simulated), simulated.devices["a"].firmware
    board.motors["Y"].steps_per_mm, board.motors["X"].travel_mm = 80, (-60, 0)
    with pytest.raises(HardwareError) as refusal:
        connect(simulated.rig)
    steps, travel = {
        "marlin": ("M92 Y250", "X_MIN_POS"),
        "fluidnc": ("axes/y/steps_per_mm to 250", "axes/x/max_travel_mm to 100"),
        "grblhal": ("$101=250", "$130=102"),  # its range is less the pull-off
    }.get(firmware, ("$101=250", "$130=101"))
    assert steps in str(refusal.value)
    assert travel in str(refusal.value)
    assert not any(re.search(r"=|M92 |M500|G1", text) for _, text in sent)


def test_lesser_differences_are_advice():
    simulated = SimulatedRig(stage())
    board = simulated.devices["a"].firmware
    board.settings.values[1], board.motors["X"].feed_mm_min = 25, 60
    with homed(simulated) as testbed:
        assert [re.search(r"\$\S+", text)[0] for text in testbed.advice] == ["$110=3000", "$1=255"]
        assert testbed.move([[-0.05, 0]]).seconds > 100  # far past the rig file's estimate


@every_firmware
def test_nothing_moves_until_the_position_is_declared(firmware):
    simulated = SimulatedRig(stage({"homing": False}), firmware=firmware, start_m=[[0.02, -0.01]])
    sent = tap(simulated)
    with connect(simulated.rig) as testbed:
        for attempt in (lambda: testbed.move([[0, 0]]), testbed.home, lambda: testbed.jog(0)):
            with pytest.raises(PositionUnknownError, match="declare"):
                attempt()
        assert moves(sent) == []
        testbed.declare([[0.02, -0.01]])
        testbed.move([[0.05, -0.05]])
    assert simulated.true_positions_m[0] == pytest.approx([0.05, -0.05])


@every_firmware
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("switches", [False, True])
def test_connections_in_a_row(firmware, restarts, switches):
    simulated = SimulatedRig(
        stage({"homing": switches}, self_locking=True), firmware=firmware, restart_on_open=restarts
    )
    with connect(simulated.rig) as testbed:
        testbed.home() if switches else testbed.declare([[0.05, 0.05]])
        testbed.move([[0.01, 0.02]])
    for _ in range(2):
        with connect(simulated.rig) as testbed:
            assert testbed.unknown == ["a"] * (restarts and switches)
            assert testbed.last_positions_m[0] == pytest.approx([0.01, 0.02])
    with connect(simulated.rig) as testbed:
        if testbed.unknown:
            testbed.home()
        testbed.move([[-0.03, 0.0]])
    assert simulated.true_positions_m[0] == pytest.approx([-0.03, 0])


@every_firmware
@pytest.mark.parametrize("switches", [False, True])
def test_a_restart_between_connections_is_noticed(firmware, switches):
    simulated = SimulatedRig(stage({"homing": switches}), firmware=firmware)
    with connect(simulated.rig) as testbed:
        testbed.home() if switches else testbed.declare([[0.05, 0.05]])
        testbed.move([[0.01, 0.02]])
    simulated.devices["a"].firmware.restart()
    simulated.clock.sleep(60)
    with connect(simulated.rig) as testbed:
        assert (testbed.unknown, testbed.last_positions_m) == (["a"], None)


def test_the_log_holds_the_wire_and_no_names(tmp_path):
    name = "stop! why? ~"
    simulated = SimulatedRig(make_rig([{"y": axis(name), "fixed_z_mm": 0}], name=name))
    sent = tap(simulated)
    with homed(simulated, log=tmp_path / "wire.jsonl") as testbed:
        testbed.move([[0, 0]])
    entries = [json.loads(line) for line in (tmp_path / "wire.jsonl").read_text().splitlines()]
    assert [(e["board"], e["data"]) for e in entries if e["dir"] == "tx"] == sent
    assert "Grbl 1.1h" in "".join(e["data"] for e in entries if e["dir"] == "rx")
    assert entries[-1]["t"] == pytest.approx(simulated.seconds, abs=1e-3)
    assert not any("why" in text for _, text in sent)


def test_a_rig_with_and_without_switches():
    data = shared_rail().to_dict()
    data["controllers"]["b"]["homing"] = False
    simulated = SimulatedRig(Rig.from_dict(data), start_m=[[0, 0], [0.03, 0]])
    with connect(simulated.rig) as testbed:
        testbed.declare([[0, 0], [0.03, 0]])
        assert testbed.unknown == ["a"]
        testbed.home()
        testbed.move([[0.01, 0], [0.04, 0]])
    assert simulated.true_positions_m[:, 0] == pytest.approx([0.01, 0.04])


def test_a_jog_from_the_low_end_needs_no_room_on_the_other_axis():
    with homed(SimulatedRig(stage(direction=-1, backlash_mm=0.1))) as testbed:
        assert testbed.jog(0, y_m=0.002).positions_m[0] == pytest.approx([-0.048, -0.05])


@pytest.mark.parametrize(
    ("controller", "firmware", "message"),
    [
        ({}, {"b": "marlin"}, "no controller 'b'"),
        ({"firmware": "python"}, "marlon", "did you mean 'marlin'"),
    ],
)
def test_a_simulated_firmware_with_an_unknown_name_is_refused(controller, firmware, message):
    with pytest.raises(InputError, match=message):
        SimulatedRig(stage(controller), firmware=firmware)
