"""Arrival, stops and speeds on boards that round, lag, or were left in an odd state."""

import pytest

from hardware_support import (
    board_of,
    every_firmware,
    grbl_family,
    homed,
    interrupt_after,
    on_board,
    stage,
    zeroed_stage,
)
from nfma_hardware import HardwareError, SimulatedRig, connect


@pytest.mark.parametrize("in_rig", [53.33, 53.33333])
@pytest.mark.parametrize("home_mm", [0, 500])
def test_marlin_arrives_with_a_scale_that_it_prints_rounded(in_rig, home_mm):
    def rig(steps):
        return zeroed_stage(travel_mm=[0, 500], origin_mm=0, home_mm=home_mm, steps_per_mm=steps)

    simulated = SimulatedRig(rig(53.33333), firmware="marlin")
    with connect(on_board(rig(in_rig), simulated)) as testbed:
        testbed.home()
    for y in (0.18, 0.499, 0.001, 0.3333, 0.5):
        with connect(on_board(rig(in_rig), simulated)) as testbed:
            read = testbed.move([[y, 0.01]]).positions_m
            assert testbed.advice == []
        assert simulated.true_positions_m == pytest.approx(read, abs=0.6e-3 / 53.33)


def test_marlin_is_not_sent_a_move_that_its_rounded_scale_makes_too_short():
    simulated = SimulatedRig(zeroed_stage(steps_per_mm=53.326), firmware="marlin")
    # At step 3,334 the board falls a step behind the rig.
    sites = [[steps / 53.334e3 - 0.05, 0] for steps in (3330, 3336)]
    with connect(on_board(zeroed_stage(steps_per_mm=53.334), simulated)) as testbed:
        testbed.home()
        testbed.move(sites, keep_order=True)
    assert simulated.true_positions_m[0] == pytest.approx(sites[1], abs=1e-3 / 53.33)


@grbl_family
def test_grbl_arrives_with_a_scale_that_it_prints_rounded(firmware):
    def rig(steps):
        return stage(travel_mm=[-2001, -1], origin_mm=0, steps_per_mm=steps, feed_mm_min=60_000)

    simulated = SimulatedRig(rig(53.33349), firmware=firmware)
    with connect(on_board(rig(53.333), simulated)) as testbed:
        testbed.home()
        for visit in testbed.visit([[-1 - 0.004 * n, -0.01] for n in range(15)]):
            assert simulated.true_positions_m[0] == pytest.approx(visit.position_m, abs=1.2e-5)


@every_firmware
@pytest.mark.parametrize("letter", "XY")
@pytest.mark.parametrize("steps", [-1, 1])
def test_a_single_step_off_is_no_arrival(firmware, letter, steps):
    with homed(
        simulated := SimulatedRig(zeroed_stage(steps_per_mm=80), firmware=firmware)
    ) as testbed:
        start_move = (board := board_of(simulated)).start_move
        board.start_move = lambda goal, *rest, **options: start_move(
            goal | {letter: goal[letter] + steps}, *rest, **options
        )
        with pytest.raises(HardwareError, match="did not arrive"):
            testbed.move([[0, 0]])


def test_a_single_step_off_is_no_arrival_far_from_zero_either():
    rig = stage(travel_mm=[-3001, -1], origin_mm=0, feed_mm_min=60_000)
    with homed(simulated := SimulatedRig(rig)) as testbed:
        testbed.move([[-3, -0.01]])
        board_of(simulated).motors["X"].count += 1
        with pytest.raises(HardwareError, match="no longer where it was left"):
            testbed.verify()


def test_steps_finer_than_a_report_arrive():
    with homed(simulated := SimulatedRig(stage(steps_per_mm=2500))) as testbed:
        testbed.jog(0, y_m=-4e-7)
        assert "coarser than a step" in testbed.advice[0]
    assert simulated.true_positions_m[0, 0] == pytest.approx(0.05 - 4e-7, abs=1e-10)


def test_the_right_counts_in_an_alarm_are_no_position():
    with homed(simulated := SimulatedRig(stage())) as testbed:
        board_of(simulated).locked = True
        with pytest.raises(HardwareError, match="it reports Alarm"):
            testbed.verify()
        testbed.home()
    board_of(simulated).locked = True
    with connect(simulated.rig) as testbed:
        assert testbed.unknown == ["a"]


def test_marlin_with_a_rounded_scale_arrives_after_an_offset_is_undone_far_from_zero():
    def rig(steps):
        return zeroed_stage(travel_mm=[0, 500], origin_mm=0, steps_per_mm=steps)

    simulated = SimulatedRig(rig(53.3349), firmware="marlin")
    with connect(on_board(rig(53.33), simulated)) as testbed:
        testbed.home()
        testbed.move([[0.49, 0.01]])
    board_of(simulated).shift["X"] = 7.0
    with connect(on_board(rig(53.33), simulated)) as testbed:
        testbed.declare([[26_134 / 53.33e3, 533 / 53.33e3]])  # its own counts
        testbed.move([[0.005, 0.01]])
    assert simulated.true_positions_m[0, 0] == pytest.approx(0.005, abs=6e-5)


def test_marlin_stopped_within_what_its_scale_explains_is_no_arrival():
    rig = zeroed_stage(travel_mm=[0, 500], origin_mm=0, steps_per_mm=53.33)
    with homed(simulated := SimulatedRig(rig, firmware="marlin")) as testbed:
        board_of(simulated).motors["X"].travel_mm = (0, 479.97)
        with pytest.raises(HardwareError, match="did not arrive"):
            testbed.move([[0.48, 0.01]])


def test_rounded_feeds_and_accelerations_earn_no_advice():
    rig = stage(feed_mm_min=50.0, acceleration_mm_s2=0.666)
    with connect(SimulatedRig(rig, firmware="marlin").rig) as testbed:
        assert testbed.advice == []


def on_a_slow_link(simulated):
    board = board_of(simulated)
    board.delay_s, board.report_every_s, board.next_report = 0.7, 0.1, board.now
    board.work()
    return board


@pytest.mark.parametrize("firmware", ["grblhal", "fluidnc"])
@pytest.mark.parametrize("after_s", [0.3, 0.45])
def test_reports_that_left_before_the_move_do_not_pass_for_a_hold(firmware, after_s):
    simulated = SimulatedRig(stage(acceleration_mm_s2=20), firmware=firmware)
    with homed(simulated) as testbed:
        board = on_a_slow_link(simulated)
        simulated.devices["a"].tap = lambda data: (
            b"G1" in data and interrupt_after(simulated, after_s, lambda: 1 / 0)
        )
        with pytest.raises(ZeroDivisionError):
            testbed.move([[0, 0]])
        assert board.alarms == []
        assert testbed.positions_m == pytest.approx(simulated.true_positions_m)


def test_a_board_that_falls_silent_gets_the_time_to_brake_before_it_is_reset():
    simulated = SimulatedRig(stage(travel_mm=[-901, -1], acceleration_mm_s2=10))
    with homed(simulated) as testbed:
        board = board_of(simulated)

        def mute_and_interrupt():
            board.say = lambda *lines, fault="": None
            raise KeyboardInterrupt

        interrupt_after(simulated, 6, mute_and_interrupt)
        with pytest.raises(KeyboardInterrupt):
            testbed.move([[-0.8, 0.05]])
    assert (board.alarms, simulated.moving) == ([], False)


def test_a_board_that_stays_idle_in_a_hold_is_reset_once_no_report_can_be_stale():
    with homed(simulated := SimulatedRig(stage())) as testbed:
        receive = (board := board_of(simulated)).receive
        board.receive = lambda data: data != b"!" and receive(data)
        interrupt_after(simulated, 0, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            testbed.verify()
        assert testbed.unknown == []


def test_unasked_reports_do_not_make_homing_or_a_slow_move_look_stuck():
    simulated = SimulatedRig(stage(steps_per_mm=1, feed_mm_min=20), firmware="grblhal")
    board = on_a_slow_link(simulated)
    receive, late = board.receive, []

    def take_in_late(data):  # as behind a slow radio link
        if data.startswith(b"$H"):
            late.append(data)
            board._timer = board.now + 1.5, lambda: receive(data)
            board.work()
        else:
            receive(data)

    board.receive = take_in_late
    with homed(simulated) as testbed:
        testbed.jog(0, y_m=-0.002)
    assert (len(late), simulated.true_positions_m[0, 0]) == (1, pytest.approx(0.048))


def fast_board(firmware):
    """Its own limits would allow more than the rig file does."""
    simulated = SimulatedRig(stage(feed_mm_min=600), firmware=firmware)
    for motor in board_of(simulated).motors.values():
        motor.feed_mm_min = 6000
    return simulated


@every_firmware
@pytest.mark.parametrize("percent", [50, 200])
def test_a_feed_override_left_by_another_program_is_cleared(firmware, percent):
    homed(simulated := fast_board(firmware)).close()
    board = board_of(simulated)
    board.feed_percent, receive = percent, board.receive

    def lose_the_first_attempt(data):
        if b"\x90" in data:
            board.receive = receive
        else:
            receive(data)

    board.receive = lose_the_first_attempt
    with connect(simulated.rig) as testbed:
        assert testbed.jog(0, y_m=-0.05).seconds == pytest.approx(5.05, abs=0.1)


@grbl_family
def test_a_feed_override_raised_at_the_machine_is_cleared_once_it_shows(firmware):
    with homed(simulated := fast_board(firmware)) as testbed:
        board_of(simulated).receive(b"\x91" * 10)
        testbed.move([[-0.05, 0.05], [0.05, 0.05], [-0.05, 0.05]], keep_order=True)
    assert board_of(simulated).feed_percent == 100


@pytest.mark.parametrize(("mode", "undo"), [("G51:3", "G50"), ("G7", "G8")])
def test_grblhal_left_scaling_its_targets_is_set_back(mode, undo):
    simulated = SimulatedRig(stage(), firmware="grblhal")
    board, undone = board_of(simulated), []
    say, receive = board.say, board.receive
    board.say = lambda *lines, **options: say(
        *(line.replace("G17", f"G17 {mode}") for line in lines), **options
    )

    def take(data):
        if data == f"{undo}\n".encode():
            undone.append(data)
            data = b"\n"
        receive(data)

    board.receive = take
    connect(simulated.rig).close()
    assert len(undone) == 1
