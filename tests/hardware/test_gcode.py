import locale
import re

import numpy as np
import pytest
import serial

from hardware_support import FIRMWARES, axis, make_rig, rail_layout, shared_rail, stage, words
from nfma_hardware import InputError, NoPlanError, Rig, SimulatedRig, connect, example_rig, to_gcode


@pytest.mark.parametrize("steps", [80, 250, 78.7402, 6400])
def test_the_program_parsed_back_gives_the_layout_within_half_a_step(steps):
    layout = np.random.default_rng(0).uniform(-0.05, 0.05, (40, 2))
    program = to_gcode(stage(steps_per_mm=steps, direction=-1), layout)["a"]
    stops = re.findall(r"(.*)\n; at position (\d+)", program)
    assert sorted(int(row) for _, row in stops) == list(range(1, 41))
    for line, row in stops:
        counts = np.rint(np.array([words(line)["X"], words(line)["Y"]]) * steps)
        assert -(counts / steps + 51) == pytest.approx(layout[int(row) - 1] * 1e3, abs=0.5 / steps)


def test_each_board_of_the_rails_gets_its_own_axes():
    rig = example_rig("eight-rails")
    programs = to_gcode(rig, rail_layout(rig, np.arange(8) / 100)[::-1])
    found = [words(re.findall("G1 .*", text)[-1]) for text in programs.values()]
    assert [v for w in found for a, v in w.items() if a != "F"] == [-252 + 10 * i for i in range(8)]
    assert "; antenna 8 takes position 1\n" in programs["lower"]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_plain_sender_can_run_the_program(firmware):
    rig = stage({"firmware": firmware})
    simulated = SimulatedRig(rig)
    with connect(simulated.rig) as testbed:
        testbed.home()
    program = to_gcode(rig, [[0.0, 0.0], [0.01, -0.02]], keep_order=True)["a"]
    with serial.serial_for_url(simulated.rig.controllers["a"].port, timeout=1) as port:
        port.write(program.encode())
        simulated.clock.sleep(10)
        assert set(port.read(1000).split()) == {b"ok"}
    assert simulated.true_positions_m[0] == pytest.approx([0.01, -0.02])


@pytest.fixture(params=["C", "de_DE.UTF-8"])
def numeric_locale(request):
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, request.param)
    except locale.Error:
        pytest.skip("needs a locale with a decimal comma")
    yield
    locale.setlocale(locale.LC_NUMERIC, before)


@pytest.mark.usefixtures("numeric_locale")
def test_awkward_numbers_come_out_in_fixed_point():
    rig = stage(origin_mm=0, travel_mm=[-50, 50])
    layout = [[9e-7, -0.0], [-9e-7, 0.1 + 0.2 - 0.29], [0.00155, 0.012345678901234567]]
    program = to_gcode(rig, layout, keep_order=True)["a"]
    assert re.findall(r"X\S+ Y\S+", program) == [
        "X0.0000 Y0.0000",
        "X0.0000 Y10.0000",
        "X1.5520 Y12.3440",
    ]
    for firmware in ("grbl", "marlin"):
        simulated = SimulatedRig(rig, firmware=firmware)
        with connect(simulated.rig) as testbed:
            testbed.home()
            testbed.move(layout, keep_order=True)
        assert simulated.true_positions_m[0] == pytest.approx([0.001552, 0.012344])


def test_no_axis_exceeds_its_feed():
    slow = make_rig([{"y": axis(feed_mm_min=3000), "z": axis(letter="Y", feed_mm_min=300)}])
    line = re.search("G1 .*", to_gcode(slow, [[0.01, 0.02]])["a"])[0]  # 40 by 30 mm from home
    assert words(line)["F"] == 500


def test_names_never_reach_the_program():
    name = "stop! ready? ~\nG0 X9"
    rig = make_rig([{"y": axis(name), "fixed_z_mm": 0}], name=name)
    program = to_gcode(rig, [[0, 0]])[name]
    assert not re.search("[!?~]|ready|X9", program)
    assert max(map(len, program.splitlines())) < 80


def test_files_are_refused_where_boards_must_wait_for_each_other():
    layout = [[0.0, 0.0], [0.02, 0.0]]
    assert len(to_gcode(shared_rail(), layout)) == 2
    data = shared_rail().to_dict()
    data["antennas"][1]["y"]["home_mm"] = -81  # both start at one end, and one follows the other
    with pytest.raises(NoPlanError, match="wait for each other"):
        to_gcode(Rig.from_dict(data), layout)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ([[0, 0], [0.0501, 0]], r"position 2 \(y 50.100 mm.*outside the travel.*-50 to 50 mm"),
        ([[20, 30]], "positions are in metres"),
        ([[0, float("nan")]], "entry 1 is not a finite number"),
        ([0, 0], "list of"),
        ([], "list of"),
        (np.zeros((100_001, 2)), "the limit is 100000"),
    ],
)
def test_a_bad_layout_is_refused(layout, message):
    with pytest.raises(InputError, match=message):
        to_gcode(stage(), layout)
