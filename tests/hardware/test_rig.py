import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from hardware_support import axis, make_rig, stage
from nfma_hardware import InputError, Rig, example_rig
from nfma_hardware.rig.file import example_rig_text


def test_the_xy_stage_reaches_the_published_square():
    rig = example_rig("xy-stage")
    assert rig.virtual
    assert (rig.boxes_m[0] * [-1, 1, -1, 1] >= 0.499654097 / 2).all()


def test_the_rails_are_those_of_the_reference_case():
    rig = example_rig("eight-rails")
    heights = [-0.14, -0.1, -0.06, -0.02, 0.02, 0.06, 0.1, 0.14]
    assert rig.boxes_m.tolist() == [[-0.25, 0.25, z, z] for z in heights]
    assert (rig.clearance_m, len(rig.controllers), rig.virtual) == (0.02, 3, False)
    assert rig.step_m.tolist() == [[4e-6, 0]] * 8


def test_origin_direction_and_margin_place_the_box():
    rig = stage(origin_mm=-21, direction=-1, margin_mm=2)
    assert rig.boxes_m[0].tolist() == [-0.018, 0.078, -0.018, 0.078]
    assert rig.grid_origin_m[0].tolist() == [-0.021, -0.021]
    assert rig.home_m[0].tolist() == [-0.02, -0.02]


def test_the_fingerprint_follows_the_geometry_alone():
    rig = stage()
    same = [
        rig.with_backlash(0.1),
        rig.with_ports("COM9"),
        rig.replace(name="x"),
        stage(margin_mm=1),
    ]
    assert {other.fingerprint for other in same} == {rig.fingerprint}
    changes = [{"origin_mm": -51.001}, {"direction": -1}, {"steps_per_mm": 80}]
    assert len({rig.fingerprint, *(stage(**change).fingerprint for change in changes)}) == 4


def test_fingerprints_never_change():  # stored calibrations carry them
    assert example_rig("eight-rails").fingerprint == "5e814ef9d9dacbe1"


def test_backlash_is_set_for_each_axis():
    values = np.column_stack([np.arange(8) / 100, np.full(8, np.nan)])
    rig = example_rig("eight-rails").with_backlash(values)
    assert rig.backlash_m == pytest.approx(np.nan_to_num(values) / 1000)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_rig_as_windows_saves_it(tmp_path, encoding):
    text = "# 4 \N{MICRO SIGN}m steps\n" + example_rig_text("eight-rails")
    (tmp_path / "rig.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Rig.load(tmp_path / "rig.toml") == example_rig("eight-rails")


def test_a_saved_rig_reads_back(tmp_path):
    example_rig("eight-rails").save(tmp_path / "rig.toml")
    assert Rig.load(tmp_path / "rig.toml") == example_rig("eight-rails")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps_per_mm", "step_per_mm", "antennas[1].y: unknown key 'step_per_mm'; did you mean"),
        ("origin_mm = -252", "origin_mm = nan", "antennas[1].y.origin_mm"),
        ("[-503, -1]", "[-1, -503]", "write [-503, -1]"),
        ("[-503, -1]", "[-0.503, -0.001]", "give it in millimetres"),
        ("direction = 1", "direction = 0", "direction must be 1 or -1"),
        ('axis = "Y"', 'axis = "x"', "antennas[2].y: axis X already drives antennas[1].y"),
        ('axis = "Y"', 'axis = "E"', "antennas[2].y.axis"),
        ('controller = "lower"', 'controller = "lowr"', "did you mean 'lower'?"),
        ("clearance_mm = 20", "clearance_mm = 0.02", "in millimetres"),
        ("fixed_z_mm = -140", "", "give either an [antennas.z] table or fixed_z_mm"),
        ("home_mm = -1", "home_mm = 500", "home_mm lies far outside"),
        ("margin_mm = 1", "margin_mm = 300", "leaves no travel"),
        ('"lower", "middle"', '"lower.X", "middle"', "'lower.Y' is missing"),
        ('"lower", "middle"', '"lower", "lower.Z", "middle"', "unused or repeated"),
        ('"lower", "middle"', '"lower", "midle"', "did you mean 'middle'?"),
        ("[controllers.upper]", "[controllers.spare]\n[controllers.upper]", "drives no antenna"),
        ("format = 1", "format = 3", "upgrade"),
    ],
)
def test_a_wrong_rig_names_file_field_and_cure(tmp_path, old, new, message):
    path = tmp_path / "rig.toml"
    path.write_text(example_rig_text("eight-rails").replace(old, new, 1))
    with pytest.raises(InputError, match=f"rig.toml: .*{re.escape(message)}"):
        Rig.load(path)


def test_only_a_rig_with_a_newer_key_is_written_in_the_newer_format():
    plain, named = stage(), stage({"usb_serial": " A50285BI "})
    assert (plain.to_dict()["format"], plain.replace(format=2).format) == (1, 1)
    assert not {"usb_serial", "self_locking"} & set(re.findall(r"\w+", str(plain.to_dict())))
    for rig in (named, stage({"usb_location": "1-2"}), stage(self_locking=True)):
        assert (rig.to_dict()["format"], rig.fingerprint) == (2, plain.fingerprint)
    assert named.controllers["a"].usb_serial == "A50285BI"
    assert named.with_ports("COM9") == plain.with_ports("COM9")


def test_the_stored_rig_of_format_2_opens_whole():
    stored = Path(__file__).parents[1] / "stored"
    rig = Rig.load(stored / "rig-2.toml")
    assert rig.to_dict() == tomllib.loads((stored / "rig-2.toml").read_text())
    assert rig.fingerprint == Rig.load(stored / "rig-1.toml").fingerprint


def test_wiring_that_cannot_work_is_refused():
    with pytest.raises(InputError, match="share the port"):
        example_rig("eight-rails").with_ports({"lower": "COM9", "upper": "COM9"})
    with pytest.raises(InputError, match="two have the same usb_serial"):
        make_rig([{"y": axis(), "z": axis("b")}], {"usb_serial": "7"})
    with pytest.raises(InputError, match="NAME=PORT"):
        example_rig("eight-rails").with_ports("COM9")
    with pytest.raises(InputError, match="Grbl has only X, Y and Z"):
        make_rig([{"y": axis(letter="A"), "fixed_z_mm": 0}], {"firmware": "Grbl"})
    with pytest.raises(InputError, match="the limit is 256"):
        make_rig([{"y": axis(), "fixed_z_mm": 0}] * 257)
