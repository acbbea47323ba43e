"""Boards that misbehave, and hosts that are interrupted."""

import runpy
import signal
from pathlib import Path

import pytest

from hardware_support import (
    FIRMWARES,
    every_firmware,
    interrupt_after,
    moves,
    rail_layout,
    stage,
    tap,
)
from nfma_hardware import (
    FAULTS,
    HardwareError,
    PositionUnknownError,
    SimulatedRig,
    connect,
    example_rig,
)
from nfma_hardware.boards.board import Board
from nfma_hardware.planning import jobs


@pytest.fixture(scope="module")
def seeded_run():
    return runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "hardware_faults.py")["run"]


def test_seeded_runs_with_faults_break_no_promise(seeded_run):
    struck, outcomes = set(), set()
    for seed in range(240):
        faults, outcome, judge = seeded_run(seed)
        assert judge.violations == [], seed
        struck |= faults
        outcomes.add(tuple(outcome))
    assert struck == set(FAULTS)
    assert {("finished",), ("stopped", "finished")} <= outcomes


def test_the_judge_of_those_runs_can_fail(seeded_run, monkeypatch):
    def found(what):
        return any(what in text for seed in range(150) for text in seeded_run(seed)[2].violations)

    with monkeypatch.context() as patch:
        patch.setattr(Board, "_is_at", lambda *_: True)
        assert found("false arrival")
    monkeypatch.setattr(jobs, "route", lambda start, goal, *_, **__: goal[None])
    for module in ("jobs", "check"):
        monkeypatch.setattr(f"nfma_hardware.planning.{module}.check_route", lambda *_: None)
    assert found("clearance")


@pytest.mark.parametrize(
    ("fault", "guard", "broken", "result"),
    [
        ("reversed_homing", "boards.travel.switch_of", lambda *_: None, "into a switch"),
        ("short_range", "boards.board.Board.check_limits", lambda *_: None, "soft limits"),
        (
            "power_cycle",
            "boards.board.Board._could_be_fresh",
            lambda *_: False,
            "not where its steps",
        ),
        ("feed_override", "boards.dialects.grbl._FULL_FEED", b"", "top speed"),
        ("slow_reports", "boards.dialects.grbl._STALE_S", 0, "reset in motion"),
        (
            "swapped_ports",
            "boards.identity.DeviceHistory.refuse_swapped_devices",
            lambda *_: None,
            "not where its steps",
        ),
    ],
)
def test_the_judge_sees_each_guard_fail(seeded_run, monkeypatch, fault, guard, broken, result):
    monkeypatch.setattr(f"nfma_hardware.{guard}", broken)
    runs = (seeded_run(seed, [fault]) for seed in range(200))
    assert any(result in text for _, _, judge in runs for text in judge.violations)


@every_firmware
@pytest.mark.parametrize(
    "fault", ["no_banner", "boot_noise", "slow_boot", "stale_idle", "slow_move", "lost_report_byte"]
)
def test_harmless_faults_are_ridden_out(firmware, fault):
    simulated = SimulatedRig(stage(), firmware=firmware)
    simulated.inject(fault, after=0)
    with connect(simulated.rig) as testbed:
        testbed.home()
        testbed.move([[-0.04, -0.04]])
    assert simulated.true_positions_m[0] == pytest.approx([-0.04, -0.04])
    if (firmware, fault) != ("marlin", "stale_idle"):  # Marlin reports no state
        assert simulated.devices["a"].firmware.faults.struck == [fault]


@every_firmware
@pytest.mark.parametrize("fault", ["lost_ok_byte", "lost_report_byte", "lost_command_byte"])
def test_a_byte_lost_anywhere_in_a_move(firmware, fault):
    simulated, failures = SimulatedRig(stage(), firmware=firmware), 0
    faults = simulated.devices["a"].firmware.faults
    with connect(simulated.rig) as testbed:
        for trial in range(120):
            if testbed.unknown:
                faults.pending.clear()
                testbed.home()
            simulated.inject(fault, after=trial % 6)
            target = [0.001 * (trial % 7), -0.001 * (trial % 5)]
            try:
                testbed.move([target])
                assert simulated.true_positions_m[0] == pytest.approx(target, abs=1e-9)
            except HardwareError:
                failures += 1
            assert not simulated.moving
    assert len(faults.struck) > 20
    # Without checksums a damaged command can only be noticed, not undone.
    assert (failures > 0) == (fault == "lost_command_byte" and firmware != "marlin")


@every_firmware
@pytest.mark.parametrize("fault", ["restart_in_move", "cable_pulled", "aborted_move", "hard_limit"])
def test_a_fault_on_one_board_stops_all_and_nothing_moves_after(firmware, fault):
    rig = example_rig("eight-rails")
    simulated = SimulatedRig(rig, firmware={"middle": firmware})
    with connect(simulated.rig) as testbed:
        testbed.home()
        simulated.inject(fault, controller="middle", after=0)
        layout = rail_layout(rig, [-0.25] * 3 + [0.15] * 3 + [-0.25] * 2)
        with pytest.raises(HardwareError, match=r"^middle \(sim") as failure:
            testbed.move(layout)
        assert ("may be moving" in str(failure.value)) == (fault == "cable_pulled")
        simulated.clock.sleep(60)
        assert simulated.true_positions_m[:, 0].min() > 0.05
        assert testbed.unknown == ["middle"]
        sent = tap(simulated)
        with pytest.raises(PositionUnknownError):
            testbed.move(layout)
        assert sent == []


@every_firmware
@pytest.mark.parametrize("faults", [[], ["no_banner"]])
def test_a_restart_while_measuring_is_caught_even_at_the_last_site(firmware, faults):
    for sites in ([[0, 0], [-0.01, 0]], [[0, 0]]):
        simulated = SimulatedRig(stage(), firmware=firmware, faults=faults)
        with connect(simulated.rig) as testbed:
            testbed.home()
            visits = testbed.visit(sites)
            next(visits)
            simulated.devices["a"].firmware.restart()
            simulated.clock.sleep(5)
            sent = tap(simulated)
            with pytest.raises(HardwareError, match="position is unknown"):
                next(visits)
            assert moves(sent) == []


@pytest.mark.parametrize("firmware", FIRMWARES[:3])
def test_an_alarm_that_unlocking_cannot_clear(firmware):
    simulated = SimulatedRig(stage({"homing": False}), firmware=firmware, faults=["stuck_alarm"])
    with connect(simulated.rig) as testbed:
        with pytest.raises(HardwareError, match=r"\$X"):
            testbed.declare([[0, 0]])
        assert testbed.unknown == ["a"]


@every_firmware
def test_silence_ends_in_an_error(firmware):
    simulated = SimulatedRig(stage(), firmware=firmware)
    with connect(simulated.rig) as testbed:
        testbed.home()
        simulated.inject("silence", after=3)
        with pytest.raises(HardwareError, match="does not answer"):
            testbed.move([[0, 0]])
    with pytest.raises(HardwareError, match="no answer"):
        connect(simulated.rig)
    assert simulated.seconds < 90


def test_a_board_left_moving_or_deaf_is_taken_over():
    simulated = SimulatedRig(stage())
    for leftover in (b"G53 G1 X-90 F10\n", b"G53 G1 X50 F10\n", b"$C\n", b"G53 G0 X-9"):
        with connect(simulated.rig) as testbed:
            assert not simulated.moving
            assert simulated.true_positions_m[0, 0] > 0.049
            testbed.home()
        simulated.devices["a"].firmware.receive(leftover)
    with connect(simulated.rig):  # half a line must not be completed into a move
        simulated.clock.sleep(5)
        assert simulated.true_positions_m[0, 0] == pytest.approx(0.05)


@every_firmware
@pytest.mark.parametrize(
    ("action", "raised"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda: signal.raise_signal(signal.SIGTERM), SystemExit),
        (lambda: 1 / 0, ZeroDivisionError),
    ],
)
def test_an_interrupt_stops_all_boards_and_keeps_the_position(firmware, action, raised):
    rig = example_rig("eight-rails")
    simulated = SimulatedRig(rig, firmware=firmware)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with connect(simulated.rig) as testbed:
        testbed.home()
        interrupt_after(simulated, 2.0, action)
        with pytest.raises(raised):
            testbed.move(rail_layout(rig, -0.2))
    signal.signal(signal.SIGINT, previous)
    assert not simulated.moving
    assert simulated.true_positions_m[:, 0] == pytest.approx([0.155] * 8, abs=0.01)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with connect(simulated.rig) as testbed:
        if firmware == "marlin":  # it stops dead, which can lose steps
            assert len(testbed.unknown) == 3
        else:
            assert testbed.positions_m == pytest.approx(simulated.true_positions_m)


def test_a_second_signal_waits_until_the_motors_have_stopped():
    def twice():
        interrupt_after(simulated, 0.05, lambda: signal.raise_signal(signal.SIGTERM))
        raise KeyboardInterrupt

    simulated = SimulatedRig(stage())
    with connect(simulated.rig) as testbed:
        testbed.home()
        interrupt_after(simulated, 1.0, twice)
        with pytest.raises(SystemExit):
            testbed.move([[-0.05, 0]])
        assert not simulated.moving
        assert testbed.positions_m == pytest.approx(simulated.true_positions_m)


@every_firmware
def test_an_interrupt_ends_homing(firmware):
    simulated = SimulatedRig(stage(), firmware=firmware, start_m=[[-0.05, -0.05]])
    with connect(simulated.rig) as testbed:
        interrupt_after(simulated, 1.2, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            testbed.home()
        simulated.clock.sleep(30)
        assert testbed.unknown == ["a"]
        assert simulated.true_positions_m.max() < 0.03


def test_a_damaged_target_is_stopped_on_the_way():
    simulated = SimulatedRig(stage())
    board = simulated.devices["a"].firmware
    with connect(simulated.rig) as testbed:
        testbed.home()
        testbed.move([[0.04, 0.0]])
        receive = board.receive
        board.receive = lambda data: receive(data.replace(b"X-9.9", b"X-99"))  # the point is lost
        board.settings.values[20] = 0
        with pytest.raises(HardwareError, match="left its planned path"):
            testbed.move([[0.0411, 0.0]])
    assert 0.04 - simulated.true_positions_m[0, 0] < 0.03


def test_grblhal_may_misreport_work_positions_in_motion():  # seen on its host build
    simulated = SimulatedRig(stage(), firmware="grblhal")
    board = simulated.devices["a"].firmware
    board.settings.values[10], report = 0, board._report

    def without_the_offset_in_motion():
        board.modes.g92["X"] = 0.0 if board.motion.moving else -19.0
        report()

    board._report = without_the_offset_in_motion
    with connect(simulated.rig) as testbed:
        testbed.home()
        testbed.move([[0.05, -0.05]])
    assert simulated.true_positions_m[0] == pytest.approx([0.05, -0.05])
