import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nfma_calibration as rf
from calibration_support import SOURCES, changed, killed_scan, scan_command, whole_points
from nfma_hardware import Testbed, example_rig

BAND = "--band-ghz", "59,61,21"
DRY = "--rig", "xy-stage", "--dry-run", *BAND
SDR = """
import numpy as np
calls = []
def sweep(antenna, frequencies_hz):
    calls.append(antenna)
    if len(calls) == {fails_at}:
        raise OSError("USB gone")
    return np.exp(1j * frequencies_hz / 1e9)
"""


def test_scan_locate_select_and_export_need_no_files(nfma):
    done = nfma("scan", "--rig", "xy-stage", "--dry-run")
    assert "wrote scan.jsonl (simulated)" in done.out
    assert "s left" in done.err
    found = json.loads(nfma("locate", "scan.jsonl", "--json").out)
    assert found["simulated"]
    place = [found[name] for name in ("azimuth_deg", "elevation_deg", "distance_m")]
    assert place == pytest.approx([30, 45, 10], abs=0.2)
    chosen = nfma("select", "scan.jsonl", "--antennas", 3, "--min-spacing-mm", 20, "-o", "l.json")
    assert "left out" in chosen.out
    assert len(rf.Layout.load("l.json").positions_m) == 3
    assert nfma("move", "l.json", "--rig", "xy-stage", "--dry-run").code == 0
    assert nfma("export", "scan.jsonl", "-o", "a.csv", "--out", "files").code == 0
    for name in ("a.csv", "files/index.csv"):
        assert nfma("locate", name).out == nfma("locate", "scan.jsonl").out


def test_calibrate_then_run(nfma):
    rails = "--rig", "eight-rails", "--dry-run", *BAND
    for number, place in enumerate(SOURCES[:4]):
        nfma("scan", *rails, "--both-ways", "--source", ",".join(map(str, place)), "-o", number)
    done = nfma("calibrate", 0, 1, 2, 3)
    assert "leave these open" in done.out
    assert "simulated" in done.out
    guess = rf.Scenario.published(8)
    guess.replace(band=guess.band.replace(subcarriers=21)).save("guess.toml")
    options = "--calibration", "calibration.toml", "--scenario", "guess.toml", "--save-scan", "c"
    done = nfma("run", *rails[:3], *options, "-o", "l.json", "--json")
    report = json.loads(done.out)
    assert report["simulated"]
    assert report["location"]["elevation_deg"] == pytest.approx(48, abs=0.5)
    assert min(report["first_gain"], report["gains"]["movable"]["measured"]) > 0.97
    assert rf.Layout.load("l.json").to_dict() == report["layout"]
    assert rf.Scan.load("c").calibration == rf.Calibration.load("calibration.toml")
    assert "calibrate this rig" in nfma("scan", *DRY, *options[:2]).err


def test_move_and_gcode_apply_a_calibration(nfma):
    rig = example_rig("eight-rails")
    antennas = [{"offset_m": [0, 1e-4 * n, 0], "phase_deg": 10.0 * n} for n in range(8)]
    antennas[0]["backlash_m"] = [1e-4, 0]
    made = {"rig_name": rig.name, "rig_fingerprint": rig.fingerprint, "antennas": antennas}
    rf.Calibration.from_dict(made).save("c.toml")
    positions = [[0.1, z] for z in rig.boxes_m[::-1, 2]]
    rf.Layout(positions_m=positions, phase_shifts_deg=[[100.0] * 8]).save("l.json")
    options = "l.json", "--rig", "eight-rails", "--calibration", "c.toml"
    last = nfma("move", *options, "--dry-run").out.splitlines()[7]
    assert last.split()[3:] == ["8", "y", "99.300", "z", "140.000", "mm", "30.00", "deg"]
    assert nfma("gcode", *options, "-o", "l.gcode").code == 0
    assert "X-152.204" in Path("l-lower.gcode").read_text()  # the run-up against backlash
    assert "Y-152.7" in Path("l-upper.gcode").read_text()
    rf.Calibration.from_dict(made | {"simulated": True}).save("c.toml")
    for command in ("move", "gcode"):
        assert "comes from a simulation" in nfma(command, *options).err


def test_run_on_a_stage_without_switches_says_it_is_simulated(nfma):
    rig = changed(example_rig("xy-stage"), lambda d: d["controllers"]["stage"].update(homing=False))
    rig.save("rig.toml")
    done = nfma("run", "--rig", "rig.toml", "--dry-run", "--antennas", 4, *BAND)
    assert "closed loop (simulated)" in done.out
    assert float(done.out.splitlines()[-2].split()[-1]) > 0.99


def test_a_failing_function_keeps_the_points_and_resumes(nfma):
    Path("sites.csv").write_text("y_mm,z_mm\n0,0\n10,0\n20,0\n30,5\n")
    Path("sdr.py").write_text(SDR.format(fails_at=4))
    command = "scan", "--rig", "xy-stage", "--port", "sim://grbl", "--instrument", "sdr.py:sweep"
    failed = nfma(*command, *BAND, "--sites", "sites.csv")
    assert (failed.code, len(rf.Scan.load("scan.jsonl"))) == (1, 2)
    assert "USB gone" in failed.err
    assert "add --resume" in failed.err
    assert "other sites" in nfma(*command, "--resume", "--grid", "3x3").err
    Path("sdr.py").write_text(SDR.format(fails_at=None))
    assert json.loads(nfma(*command, "--resume", "--json").out)["points"] == 4


def test_a_killed_scan_resumes_to_a_whole_one(nfma, tmp_path):
    path = tmp_path / "scan.jsonl"
    kept, killed = killed_scan(path, 10, 0.003, growth=30_000)
    assert killed
    assert nfma(*scan_command(path, 10)[3:]).code == 0
    assert path.read_bytes().startswith(kept)
    assert sorted(whole_points(path.read_bytes())) == [(stop, 0) for stop in range(100)]
    assert len(np.unique(rf.Scan.load(path).positions_m, axis=0)) == 100


@pytest.mark.parametrize("command", ["scan", "run"])
def test_a_real_rig_moves_only_after_a_yes(nfma, monkeypatch, command):
    begin = Testbed.__init__

    def as_real(self, *arguments, simulated):
        begin(self, *arguments, simulated=False)

    monkeypatch.setattr(Testbed, "__init__", as_real)
    monkeypatch.setattr(sys, "stdin", io.StringIO("n\n"))
    Path("sdr.py").write_text(SDR.format(fails_at=1))
    options = "--port", "sim://grbl", "--instrument", "sdr.py:sweep", "--log", "wire.log"
    done = nfma(command, "--rig", "xy-stage", *BAND, *options)
    assert (done.code, "25 stops" in done.err, "cancelled" in done.err) == (1, True, True)
    assert '"data": "$H' not in Path("wire.log").read_text()
    assert not Path("scan.jsonl").exists()
    assert "USB gone" in nfma(command, "--rig", "xy-stage", *BAND, *options, "--yes").err
    assert '"data": "$H' in Path("wire.log").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("scan", *DRY, "-o", "old.jsonl"), "add --resume"),
        (("scan", *DRY, "--log", "old.jsonl"), "never overwritten"),
        (("run", *DRY, "-o", "old.jsonl"), "never overwritten"),
        (("calibrate", "old.jsonl", "-o", "old.jsonl"), "is an input"),
        (("scan", *DRY, "--resume"), "scan.jsonl: cannot read"),
        (("scan", *DRY, "-o", "a.csv"), "nfma export"),
        (("scan", *DRY, "--grid", "5"), "like --grid 5x5"),
        (("scan", *DRY, "--grid", "1000x1000"), "1 to 50000"),
        (("scan", *DRY, "--y-mm", "0,900"), "within the rig's reach"),
        (("scan", *DRY, "--source", "0,200,1"), "elevation_deg: should be"),
        (("scan", *DRY[:3], "--band-ghz", "61,59,3"), "swap them"),
        (("scan", *DRY[:2]), "give --instrument"),
        (("scan", *DRY[:2], *BAND, "--instrument", "none.py:f"), "no such Python file"),
        (("scan", *DRY[:2], "--instrument", "pnx:"), "did you mean 'pna'"),
        (("calibrate",), "give scans"),
        (("export", "old.jsonl"), "give -o"),
        (("locate", "old.jsonl"), "old.jsonl: too few"),
    ],
)
def test_slips_are_named_and_cost_nothing(nfma, arguments, message):
    nfma("scan", *DRY, "--grid", "1x1", "-o", "old.jsonl")
    before = Path("old.jsonl").read_bytes()
    done = nfma(*arguments)
    assert (done.code, message in done.err) == (2, True), done.err
    assert [path.name for path in Path().iterdir()] == ["old.jsonl"]
    assert Path("old.jsonl").read_bytes() == before


def test_scanning_and_fitting_load_no_torch(tmp_path):
    script = """
import contextlib, sys
from nfma_cli.main import main
assert "numpy" not in sys.modules
for line in ("scan --rig xy-stage --dry-run", "locate scan.jsonl", "calibrate scan.jsonl"):
    with contextlib.suppress(SystemExit):
        main(line.split())
print("torch" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "error" not in done.stderr.lower().replace("position errors", "")
    assert done.stdout.endswith("False\n")
