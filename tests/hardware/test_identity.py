"""Boards that are set up alike, and trade their device names."""

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from hardware_support import axis, make_rig, moves, tap
from nfma_hardware import HardwareError, InputError, Rig, SimulatedRig, connect, list_ports

LAYOUT = [[-0.04, 0], [0.04, 0.02]]


def two_rails(**second):
    return make_rig(
        [{"y": axis("a"), "fixed_z_mm": 0}, {"y": axis("b", **second), "fixed_z_mm": 20}]
    )


class Lab:
    """Simulated boards behind COM3 and COM4, as the operating system would list them."""

    def __init__(
        self, monkeypatch, rig=None, serials=(None, None), locations=(None, None), **options
    ):
        self.simulated = SimulatedRig(rig or two_rails(), **options)
        self.plain = (rig or two_rails()).with_ports({"a": "COM3", "b": "COM4"})
        urls = [controller.port for controller in self.simulated.rig.controllers.values()]
        self.boards = list(zip(urls, serials, locations, strict=True))
        open_url = serial.serial_for_url
        monkeypatch.setattr(
            "serial.serial_for_url",
            lambda name, **options: open_url(self.boards[int(name[3]) - 3][0], **options),
        )
        monkeypatch.setattr("serial.tools.list_ports.comports", self.comports)

    def comports(self):
        for number, (_, serial_number, location) in enumerate(self.boards, 3):
            port = ListPortInfo(f"COM{number}", True)
            port.serial_number, port.location = serial_number, location
            yield port

    def swap(self):
        self.boards.reverse()

    def named(self, key, *values):
        data = self.plain.to_dict()
        for controller, value in zip(data["controllers"].values(), values, strict=True):
            controller[key] = value
        return Rig.from_dict(data)

    def drive(self, rig, layout=LAYOUT):
        with connect(rig) as testbed:
            if testbed.unknown:
                testbed.home()
            testbed.move(layout)
        assert self.simulated.true_positions_m.tolist() == [pytest.approx(row) for row in layout]
        return testbed.advice


@pytest.mark.parametrize(
    ("key", "values"), [("usb_serial", ("a1", "B2")), ("usb_location", ("1-2", "1-3"))]
)
def test_boards_named_by_usb_are_found_under_any_device_name(monkeypatch, key, values):
    lab = Lab(monkeypatch, serials=("A1", "b2"), locations=("1-2", "1-3"))
    for layout in (LAYOUT, [[0.03, 0], [-0.02, 0.02]]):
        assert lab.drive(lab.named(key, *values), layout) == []
        lab.swap()


def test_a_name_that_fits_no_port_or_two_is_refused_with_the_choices(monkeypatch):
    lab = Lab(monkeypatch, serials=("0001", "0001"), locations=("1-2", "1-3"))
    with pytest.raises(InputError, match=r'(?s)2 ports fit.*COM4 .*usb_location = "1-3"'):
        connect(lab.named("usb_serial", "0001", "7"))
    with pytest.raises(InputError, match=r"controllers\.b: no port has"):
        connect(lab.named("usb_location", "1-2", "1-9"))
    with pytest.raises(InputError, match="a and b are both on COM4"):
        connect(lab.named("usb_location", "1-3", None))
    monkeypatch.undo()
    with connect(lab.named("usb_location", "1-2", "1-9"), dry_run=True) as testbed:
        assert testbed.simulated


@pytest.mark.parametrize("serials", [("A1", "B2"), ("0001", "0001"), (None, None)])
def test_a_swap_of_usb_devices_is_refused_until_the_ports_are_corrected(monkeypatch, serials):
    lab = Lab(monkeypatch, serials=serials, locations=("1-2", "1-3"), restart_on_open=True)
    assert ["swap device names" in text for text in lab.drive(lab.plain)] == [True]
    assert lab.drive(lab.plain) == []
    lab.swap()
    sent = tap(lab.simulated)
    for _ in range(2):
        with pytest.raises(HardwareError, match="have swapped ports"):
            connect(lab.plain)
    assert sent == []
    advice = lab.drive(lab.plain.with_ports({"a": "COM4", "b": "COM3"}))
    assert any("its port served b the last time" in text for text in advice)


def test_without_usb_names_a_swap_is_warned_of_and_told_by_the_step_counts(monkeypatch):
    lab = Lab(monkeypatch)
    for _ in range(2):
        assert ["swap device names" in text for text in lab.drive(lab.plain)] == [True]
    lab.swap()
    sent = tap(lab.simulated)
    for _ in range(2):
        with pytest.raises(HardwareError, match="step counts show the board of b"):
            connect(lab.plain)
    assert moves(sent) == []


def test_a_board_that_has_restarted_is_not_taken_for_another_that_was_left_at_zero(monkeypatch):
    switchless = make_rig(two_rails().to_dict()["antennas"], {"homing": False})
    lab = Lab(monkeypatch, switchless)
    with connect(lab.plain) as testbed:
        testbed.declare(lab.simulated.true_positions_m)
        testbed.jog(0, y_m=-0.01)
    lab.simulated.inject("power_cycle", controller="a")
    lab.simulated.devices["b"].firmware.motors["X"].count = 500
    with connect(lab.plain) as testbed:
        assert testbed.unknown == ["a", "b"]


def test_boards_at_addresses_earn_no_warning():
    with connect(two_rails(), dry_run=True) as testbed:
        assert testbed.advice == []


def test_boards_that_could_not_pass_for_each_other_earn_no_warning(monkeypatch):
    lab = Lab(monkeypatch, two_rails(steps_per_mm=100))
    assert lab.drive(lab.plain) == []


def test_another_board_on_the_same_port_does_not_inherit_the_position(monkeypatch):
    lab = Lab(monkeypatch, serials=("A1", "B2"))
    lab.drive(lab.plain)
    lab.boards[0] = (lab.boards[0][0], "C3", None)
    with connect(lab.plain) as testbed:
        assert testbed.unknown == ["a"]
        assert ["another USB device" in text for text in testbed.advice] == [True]


def test_a_named_board_does_not_take_up_an_old_position_from_an_old_device_name(monkeypatch):
    switchless = make_rig(two_rails().to_dict()["antennas"], {"homing": False})
    lab = Lab(monkeypatch, switchless, serials=("A1", "B2"), restart_on_open=True)
    rail = make_rig([{"y": axis(), "fixed_z_mm": 0}], {"usb_serial": "A1", "homing": False})
    for y in (0.01, 0.03):
        with connect(rail) as testbed:
            testbed.declare([[y, 0]])
        lab.swap()
    with connect(rail) as testbed:
        assert testbed.unknown == ["a"]


def test_a_listed_port_has_its_usb_names_and_still_unpacks_in_three(monkeypatch):
    Lab(monkeypatch, serials=("A1", None), locations=("1-2", None))
    device, _, _ = port = list_ports()[0]
    assert (device, port.usb_serial, port.usb_location) == ("COM3", "A1", "1-2")
