from pathlib import Path

import pytest

from nfma_core.layout import Layout
from nfma_core.scenario import Scenario


def test_the_demo_keeps_its_files_and_ends_with_the_measured_loop(nfma):
    done = nfma("demo")
    assert done.code == 0
    planned, room, measured = (part.splitlines() for part in done.out.split("\n\n"))
    gains = {line.rsplit(None, 1)[0].strip(): float(line.split()[-1]) for line in planned[2:-1]}
    assert gains["fixed, spread"] == pytest.approx(0.455, abs=0.005)  # by Adam from many starts
    assert gains["movable, read back from the simulated stage"] > 0.99
    in_room = [float(line.split()[-1]) for line in room[1:-1]]
    assert room[-2].split()[0] == "movable"
    assert in_room[-1] > 2 * in_room[0]
    assert "(simulated)" in measured[1]
    assert float(measured[1].split(": ")[1].split()[0]) > 3  # dB over a fixed array
    assert "movable" in measured[2]
    assert 0.9 < float(measured[2].split()[-1]) / in_room[-1] < 1.03  # one scale, and one reach

    folder = Path("nfma-demo")
    assert Scenario.load(folder / "scenario.toml") == Scenario.published()
    assert len(Layout.load(folder / "layout.json").positions_m) == 16
    assert Layout.load(folder / "room.json").scenario == Scenario.load(folder / "room.toml")
    assert "G1" in (folder / "layout.gcode").read_text()
    assert (folder / "layout.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["scenario.toml", "room.toml"])
def test_the_demo_leaves_a_users_files_alone(nfma, name):
    Path(name).write_text("mine")
    done = nfma("demo", "--out", ".")
    assert (done.code, "would be overwritten" in done.err) == (2, True)
    assert Path(name).read_text() == "mine"
