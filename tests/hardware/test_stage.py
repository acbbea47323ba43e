"""A lab's own stage, on real threads."""

import json
import math
import subprocess
import sys
import threading

import numpy as np
import pytest

from nfma_hardware import HardwareError, InputError, SimulatedRig, connect
from stage_support import Table, brisk, mixed_rig, table_rig  # noqa: F401

pytestmark = pytest.mark.usefixtures("brisk")

SITE = [[0.01, -0.02]]
SHORT = {"timeout_s": 0.3}


def homed(table, rig=None, **options):
    testbed = connect(rig or table_rig(), stages={"a": table}, **options)
    testbed.home()
    return testbed


def test_a_stage_is_made_used_and_closed_on_one_thread_of_its_own(tmp_path):
    made = []

    def make():
        made.append(Table())
        made[0].note("made")
        return made[0]

    with homed(make, log=tmp_path / "log") as testbed:
        np.testing.assert_allclose(testbed.move(SITE).positions_m, SITE)
        assert not testbed.simulated
        assert testbed.status()["a"].position_mm == made[0].at == {"X": -41, "Y": -71}
    assert len(made[0].threads) == 1
    assert threading.get_ident() not in made[0].threads
    assert made[0].calls[-1] == "close"
    logged = [json.loads(line)["data"] for line in (tmp_path / "log").read_text().splitlines()]
    assert "move_to({'X': -41.0, 'Y': -71.0})" in logged


def test_a_job_is_checked_whole_before_the_stage_hears_of_it():
    with homed(table := Table()) as testbed, pytest.raises(InputError, match="outside the travel"):
        testbed.visit([*SITE, [0.2, 0]])
    assert "move_to" not in table.calls


def test_an_arrival_is_what_the_encoders_read_and_jogs_do_not_add_up_their_misses():
    with homed(Table(miss=0.015), table_rig({"tolerance_mm": 0.02})) as testbed:
        np.testing.assert_allclose(testbed.move(SITE).positions_m, np.add(SITE, 15e-6))
        for _ in range(3):
            testbed.jog(0, y_m=1e-3)
        np.testing.assert_allclose(testbed.positions_m, [[0.013015, -0.019985]])


@pytest.mark.parametrize(("stated", "miss"), [({"tolerance_mm": 0.02}, 0.021), ({}, 0.003)])
def test_a_miss_beyond_the_tolerance_is_no_arrival(stated, miss):
    with homed(table := Table(miss), table_rig(stated)) as testbed:
        with pytest.raises(HardwareError, match=rf"a: it did not arrive.*if {miss} mm is normal"):
            testbed.move(SITE)
        assert (testbed.unknown, "stop" in table.calls) == (["a"], True)


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("positions_mm", lambda: {"X": math.nan, "Y": 0}, "returned nan for X"),
        ("positions_mm", lambda: {"X": "1.5", "Y": 0}, "returned '1.5' for X"),
        ("positions_mm", lambda: {"X": True, "Y": 0}, "returned True for X"),
        ("positions_mm", lambda: {"x": 1, "y": 0}, 'like {"X": ..., "Y": ...}'),
        ("positions_mm", lambda: (1.0, 2.0), "must return a dict"),
        ("is_moving", lambda: None, "must return True or False"),
        ("is_moving", lambda: "0", "must return True or False"),
        ("is_moving", lambda: sys.exit(3), "raised SystemExit: 3"),
        ("move_to", lambda _: 1 / 0, "raised ZeroDivisionError: division by zero (test_stage.py"),
    ],
)
def test_a_bad_method_is_named_and_the_stage_is_stopped(method, broken, message):
    with homed(table := Table()) as testbed:
        setattr(table, method, broken)
        with pytest.raises(HardwareError, match=rf"^a: {method}\(\)") as caught:
            testbed.move(SITE)
        assert message in str(caught.value)
        assert (testbed.unknown, "stop" in table.calls) == (["a"], True)


def test_numpy_answers_and_spare_axes_are_fine():
    class Numeric(Table):
        def is_moving(self):
            return np.bool_(super().is_moving())

        def positions_mm(self):
            return {"Z": None} | {letter: np.float32(mm) for letter, mm in self.at.items()}

    with homed(Numeric) as testbed:
        np.testing.assert_allclose(testbed.move(SITE).positions_m, SITE)


def test_all_that_a_stage_lacks_is_said_at_once_and_it_is_closed():
    class Draft(Table):
        home, is_moving = None, property(lambda self: False)

        def move_to(self, x, y): ...

        async def stop(self): ...

    with pytest.raises(HardwareError) as caught:
        connect(table_rig(), stages={"a": (draft := Draft())})
    for words in ("no home()", "is_moving as a plain", "move_to(targets_mm)", "stop as a plain"):
        assert words in str(caught.value)
    assert draft.calls == ["close"]


def test_home_and_close_are_optional_without_switches():
    plain = type("Plain", (), {k: v for k, v in vars(Table).items() if k not in ("home", "close")})
    with connect(table_rig({"homing": False}), stages={"a": (table := plain())}) as testbed:
        testbed.declare([[0, 0]])
        testbed.move(SITE)
    assert (table.at, testbed.advice) == ({"X": -20, "Y": -60}, [])


def test_homing_that_ends_elsewhere_or_in_metres_is_refused():
    for home_mm, cure in ((-5.0, "write that as home_mm"), (-0.001, "looks like metres")):
        with connect(table_rig(), stages={"a": Table(home_mm=home_mm)}) as testbed:
            with pytest.raises(HardwareError, match=cure):
                testbed.home()
            assert testbed.unknown == ["a"]


def test_a_stuck_move_is_stopped_from_aside_and_again_when_it_starts_after_all():
    release, closed = threading.Event(), threading.Event()

    class Stuck(Table):
        def move_to(self, targets_mm):
            release.wait(60)
            super().move_to(targets_mm)

        def close(self):
            closed.set()

    with homed(table := Stuck(), table_rig(SHORT)) as testbed:
        with pytest.raises(HardwareError, match=r"a: move_to\(\) did not return") as caught:
            testbed.move(SITE)
        assert "may be moving: move_to() is still running, and may yet start" in str(caught.value)
        assert (table.calls[-1], len(table.threads)) == ("stop", 2)
    with pytest.raises(HardwareError, match="earlier connection has still not returned"):
        connect(table_rig(), stages={"a": Table})
    release.set()
    assert closed.wait(60)
    assert (table.calls[-2:], table.goal) == (["move_to", "stop"], {})
    connect(table_rig(), stages={"a": Table}).close()


def test_a_stage_whose_every_call_hangs_does_not_keep_the_process(tmp_path):
    table_rig(SHORT).save(tmp_path / "rig.toml")
    script = """
import threading, nfma_hardware as hw
class Dead:
    home = move_to = is_moving = positions_mm = stop = close = lambda *_: threading.Event().wait()
hw.connect(hw.Rig.load("rig.toml"), stages={"a": Dead})
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "a: is_moving() did not return" in done.stderr) == (1, True)


def test_a_failure_to_make_or_close_a_stage_is_told():
    with pytest.raises(HardwareError, match="a: making the stage raised FileNotFoundError"):
        connect(table_rig(), stages={"a": lambda: open("no such port")})  # noqa: PTH123, SIM115
    with connect(table_rig(), stages={"a": (table := Table())}) as testbed:
        table.close = lambda: 1 / 0
    assert "a: close() raised ZeroDivisionError" in testbed.advice[0]


def test_a_stage_found_moving_is_stopped():
    (table := Table()).home()
    with connect(table_rig(), stages={"a": table}) as testbed:
        assert (testbed.unknown, table.at["X"], "stop" in table.calls) == (["a"], -30, True)


def test_a_fault_of_a_board_stops_the_stage_and_one_of_the_stage_stops_the_board():
    simulated, table = SimulatedRig(mixed_rig()), Table()
    rig = mixed_rig().with_ports(simulated.rig.controllers["b"].port)
    layout = [[-0.03, 0], [0.03, 0]]
    with homed(table, rig) as testbed:
        simulated.inject("hard_limit", after=0)
        with pytest.raises(HardwareError, match=r"^b "):
            testbed.move(layout)
        assert "stop" in table.calls
        testbed.home()
        table.move_to, sent = lambda _: 1 / 0, []
        simulated.devices["b"].tap = sent.append
        with pytest.raises(HardwareError, match=r"^a: move_to"):
            testbed.move(layout)
        assert any(b"!" in data for data in sent)
        assert not simulated.moving


@pytest.mark.parametrize(
    ("rig", "stages", "message"),
    [
        (table_rig(), None, "needs its stage: give --stage a=FILE.py:CLASS"),
        (table_rig(), {"tabel": Table}, "no controller 'tabel'"),
        (table_rig(), Table(), "must name each stage's controller"),
        (mixed_rig(), {"a": Table, "b": Table}, "controllers.b takes a stage only with"),
        (table_rig({"port": "sim://grbl"}), {"a": Table}, "leave out one of the two"),
    ],
)
def test_stages_must_match_the_controllers(rig, stages, message):
    with pytest.raises(InputError, match=message):
        connect(rig, stages=stages)


def test_a_dry_run_leaves_the_stage_alone():
    with homed(table := Table(), mixed_rig(), dry_run=True) as testbed:
        arrival = testbed.move(layout := [[0.03, 0], [-0.03, 0]], keep_order=True)
    np.testing.assert_allclose(arrival.positions_m, layout, atol=1e-12)
    assert (testbed.simulated, table.calls) == (True, [])


def test_one_command_at_a_time_has_a_stage():
    with homed(Table), pytest.raises(HardwareError, match=r"a: another nfma .* this stage"):
        connect(table_rig(), stages={"a": Table})


def test_a_position_carries_over_only_if_the_stage_still_reads_it():
    with homed(table := Table()) as testbed:
        testbed.move(SITE)
    with connect(table_rig(), stages={"a": table}) as testbed:
        np.testing.assert_allclose(testbed.positions_m, SITE)
    table.at["X"] += 0.01
    with connect(table_rig(), stages={"a": table}) as testbed:
        assert (testbed.unknown, testbed.last_positions_m) == (["a"], None)


def test_a_reading_that_a_power_cut_would_give_does_not_carry_over():
    homed(table := Table()).close()
    with connect(table_rig(), stages={"a": table}) as testbed:
        assert (testbed.unknown, "power cut" in testbed.advice[0]) == (["a"], True)
        np.testing.assert_allclose(testbed.last_positions_m, table_rig().home_m)


@pytest.mark.parametrize(("self_locking", "unknown"), [(True, []), (None, ["a"])])
def test_without_switches_zero_carries_over_unless_an_axis_can_drop(self_locking, unknown):
    rig, table = table_rig({"homing": False}, self_locking=self_locking), Table()
    table.at = {"X": 0, "Y": 0}
    with connect(rig, stages={"a": table}) as testbed:
        testbed.declare(SITE)
    with connect(rig, stages={"a": table}) as testbed:
        assert (testbed.unknown, "power cut" in testbed.advice[0]) == (unknown, True)
        np.testing.assert_allclose(testbed.last_positions_m, SITE)


@pytest.mark.parametrize("absolute", [None, True])
def test_a_reading_that_may_be_metres_is_no_start_for_a_move(absolute):
    rig = table_rig({"homing": False, "absolute": absolute}, origin_mm=0, travel_mm=[-50, 50])
    (table := Table()).at = {"X": -0.03, "Y": 0.04}
    with connect(rig, stages={"a": table}) as testbed:
        assert testbed.unknown == ["a"]
        with pytest.raises(HardwareError, match=r"positions_mm\(\) gives .* metres"):
            testbed.declare([[-0.03, 0.04]])


def test_absolute_readings_need_no_homing_and_are_never_shifted():
    rig, table = table_rig({"homing": False, "absolute": True}), Table()
    with connect(rig, stages={"a": table}) as testbed:
        np.testing.assert_allclose(testbed.positions_m, [[0.021, 0.011]])
        with pytest.raises(HardwareError, match="its readings are absolute"):
            testbed.declare(SITE)
    table.at["X"] = 20
    with connect(rig, stages={"a": table}) as testbed:
        assert (testbed.unknown, "outside travel_mm" in testbed.advice[0]) == (["a"], True)


@pytest.mark.parametrize("method", ["move_to", "stop"])
def test_a_method_that_only_returns_a_coroutine_is_named(method):
    async def never_run(*_):
        pass

    with homed(table := Table(miss=1)) as testbed:
        setattr(table, method, lambda *_: never_run())
        with pytest.raises(HardwareError, match=rf"{method}\(\) returned a coroutine.*event loop"):
            testbed.move(SITE)
