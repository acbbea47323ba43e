"""When a position may be taken over from the last command, and when it may not."""

import json

import pytest

from hardware_support import (
    axis,
    board_of,
    every_firmware,
    homed,
    interrupt_after,
    make_rig,
    moves,
    on_board,
    stage,
    tap,
    zeroed_stage,
)
from nfma_hardware import HardwareError, PositionUnknownError, SimulatedRig, connect, probe
from nfma_hardware.control.ledger import Record

NO_SWITCHES = {"homing": False}


def unlocked(rig, **options):
    """Boards that take moves right after a boot."""
    simulated = SimulatedRig(rig, **options)
    for device in simulated.devices.values():
        if settings := getattr(device.firmware, "settings", None):
            settings.homing_lock, settings.values[22] = False, settings[22] & ~4
    return simulated


def declared(simulated, position=(0.01, 0.02)):
    with connect(simulated.rig) as testbed:
        testbed.declare(simulated.true_positions_m)
        if position:
            testbed.move([position])
    return simulated


@every_firmware
@pytest.mark.parametrize("away_and_back", [False, True])
def test_counts_of_zero_hold_until_the_board_is_switched_off(firmware, away_and_back):
    with homed(simulated := unlocked(zeroed_stage(), firmware=firmware)) as testbed:
        if away_and_back:
            testbed.move([[0, 0], [-0.05, -0.05]], keep_order=True)
    probe(simulated.rig.controllers["a"].port)
    for _ in range(2):
        with connect(simulated.rig) as testbed:
            assert (testbed.unknown, testbed.advice) == ([], [])
    simulated.inject("power_cycle")
    for _ in range(2):
        with connect(simulated.rig) as testbed:
            with pytest.raises(PositionUnknownError):
                testbed.move([[0, 0]])
            assert testbed.last_positions_m[0] == pytest.approx([-0.05, -0.05])


@pytest.mark.parametrize(("home_mm", "stated"), [(-5, -5), (90, 90), (-5, None)])
def test_marlin_boots_with_the_counts_of_its_home_which_need_not_be_zero(home_mm, stated):
    simulated = SimulatedRig(stage(travel_mm=[-5, 90], home_mm=home_mm), firmware="marlin")
    rig = on_board(stage(travel_mm=[1, 90], home_mm=stated), simulated)
    with connect(rig) as testbed:
        testbed.home()
    simulated.inject("power_cycle")
    with connect(rig) as testbed:
        assert testbed.unknown == ["a"]


@every_firmware
def test_a_position_declared_on_a_fresh_board_holds_until_it_is_switched_off(firmware):
    simulated = SimulatedRig(stage(NO_SWITCHES), firmware=firmware)
    if firmware != "marlin":
        board_of(simulated).settings.values[13] = 1
    with connect(declared(simulated, position=None).rig) as testbed:
        assert (testbed.unknown, testbed.advice) == ([], [])
    simulated.inject("power_cycle")
    with connect(simulated.rig) as testbed:
        assert testbed.unknown == ["a"]
        assert "switched off or reset" in testbed.advice[0]


@pytest.mark.parametrize("switches", [False, True])
def test_a_record_of_the_first_format_at_zero_is_homed_again_or_taken_with_a_warning(
    switches, tmp_path
):
    simulated = unlocked(zeroed_stage({"homing": switches}), firmware="grblhal")
    zero = {"X": 0, "Y": 0}
    old = {"format": 1, "owner": f"{simulated.rig.fingerprint} a", "counts": zero, "shift": zero}
    (tmp_path / "old.json").write_text(json.dumps(old | {"current": True}))
    simulated.devices["a"].plug_in()
    simulated.clock.sleep(5)
    simulated.devices["a"].is_open = False
    simulated.devices["a"].ledger.put(Record.load(tmp_path / "old.json"))
    with connect(simulated.rig) as testbed:
        assert testbed.unknown == ["a"] * switches
        assert ["switched off and on" in text for text in testbed.advice] == [True] * (not switches)


@every_firmware
def test_a_silent_restart_at_zero_is_caught_before_the_next_move(firmware):
    with homed(
        simulated := unlocked(zeroed_stage(), firmware=firmware, faults=["no_banner"])
    ) as testbed:
        board_of(simulated).restart()
        simulated.clock.sleep(5)
        sent = tap(simulated)
        with pytest.raises(HardwareError, match="restarted"):
            testbed.move([[0, 0]])
        assert (moves(sent), testbed.unknown) == ([], ["a"])


@every_firmware
def test_a_silent_restart_on_the_way_to_zero_is_no_arrival(firmware):
    with homed(
        simulated := unlocked(zeroed_stage(), firmware=firmware, faults=["no_banner"])
    ) as testbed:
        testbed.move([[0, 0]])
        simulated.inject("restart_in_move", after=0)
        with pytest.raises(HardwareError, match="position is unknown"):
            testbed.move([[-0.05, -0.05]])


@every_firmware
@pytest.mark.parametrize("in_a_move", [False, True])
def test_a_stop_does_not_pass_a_restarted_board_as_resting_at_zero(firmware, in_a_move):
    rails = [
        {"y": axis(n, origin_mm=50, travel_mm=[0, 100]), "fixed_z_mm": z}
        for n, z in (("a", 0), ("b", 20))
    ]
    simulated = unlocked(make_rig(rails), firmware=firmware)
    simulated.inject("no_banner", controller="b")

    def restart_b_and_interrupt():
        board_of(simulated, "b").restart()
        simulated.clock.sleep(1)
        raise KeyboardInterrupt

    with homed(simulated) as testbed:
        interrupt_after(simulated, 0.6, restart_b_and_interrupt)
        with pytest.raises(KeyboardInterrupt):
            testbed.move([[0.04, 0], [0.04 if in_a_move else -0.05, 0.02]])
        assert "b" in testbed.unknown


def test_a_move_that_is_stopped_before_it_has_left_zero_keeps_the_position():
    with homed(simulated := SimulatedRig(zeroed_stage())) as testbed:

        def interrupt_the_move(data):
            if b"G1" in data:
                raise KeyboardInterrupt

        simulated.devices["a"].tap = interrupt_the_move
        with pytest.raises(KeyboardInterrupt):
            testbed.move([[0, 0]])
        assert testbed.positions_m[0] == pytest.approx([-0.05, -0.05])


@every_firmware
def test_a_vertical_axis_is_not_taken_over_after_a_restart(firmware):
    simulated = declared(SimulatedRig(stage(NO_SWITCHES), firmware=firmware, restart_on_open=True))
    simulated.inject("sliding_axis")
    with connect(simulated.rig) as testbed:
        assert simulated.true_positions_m[0] == pytest.approx([0.01, 0.0])
        assert testbed.unknown == ["a"]
        assert "gravity may have pulled Y down" in testbed.advice[0]
        assert testbed.last_positions_m[0] == pytest.approx([0.01, 0.02])


def test_counts_that_come_back_after_a_restart_are_not_the_old_position():
    simulated = declared(SimulatedRig(stage(NO_SWITCHES), restart_on_open=True))
    connect(simulated.rig).close()
    simulated.devices["a"].restart_on_open = False
    board_of(simulated).receive(b"G1 X-41 Y-31 F3000\n")
    simulated.clock.sleep(5)
    with connect(simulated.rig) as testbed:
        assert testbed.unknown == ["a"]


def test_a_level_rail_is_taken_over_after_a_restart_with_a_warning():
    rail = make_rig([{"y": axis(), "fixed_z_mm": 20}], NO_SWITCHES)
    with connect(declared(SimulatedRig(rail, restart_on_open=True)).rig) as testbed:
        assert testbed.positions_m[0] == pytest.approx([0.01, 0.02])
        assert ["is taken over" in text for text in testbed.advice] == [True]


@pytest.mark.parametrize("self_locking", [None, True])
def test_gravity_is_named_where_the_motors_switch_off(self_locking):
    simulated = SimulatedRig(stage(self_locking=self_locking), firmware="fluidnc")
    board_of(simulated).settings.values[1] = 25
    with homed(simulated) as testbed:
        (advice,) = testbed.advice
        simulated.inject("hard_limit", after=0)
        with pytest.raises(HardwareError) as failure:
            testbed.move([[0, 0]])
    assert "idle_ms" in advice
    assert ("gravity" in advice, "gravity" in str(failure.value)) == (not self_locking,) * 2
