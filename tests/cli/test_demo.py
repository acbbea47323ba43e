from pathlib import Path

import pytest

from nfma_core.layout import Layout
from nfma_core.scenario import Scenario


def test_the_demo_leads_with_both_gains_and_keeps_its_files(nfma):
    done = nfma("demo")
    assert done.code == 0
    room, measured, planned = (part.splitlines() for part in done.out.split("\n\n"))
    gains = {line.rsplit(None, 1)[0].strip(): float(line.split()[-1]) for line in planned[2:-2]}
    assert gains["fixed, spread"] == pytest.approx(0.455, abs=0.005)  # by Adam from many starts
    assert gains["movable, read back from the simulated stage"] > 0.99
    rows = (line.strip().rsplit(None, 2) for line in room[2:-1])
    still, moving = zip(*((float(here), float(off)) for _, here, off in rows), strict=True)
    assert [line.split()[0] for line in room[2:4]] == ["movable,"] * 2
    assert still[0] == max(still) > 2 * min(still)
    assert moving[1] == max(moving) > 1.3 * moving[0]
    assert "(simulated)" in measured[1]
    assert float(measured[1].split(": ")[1].split()[0]) > 3  # dB over a fixed array
    assert "movable" in measured[2]
    assert 0.9 < float(measured[2].split()[-1]) / still[0] < 1.03  # one scale, and one reach

    folder = Path("nfma-demo")
    assert Scenario.load(folder / "scenario.toml") == Scenario.published()
    assert len(Layout.load(folder / "layout.json").positions_m) == 16
    assert Layout.load(folder / "room.json").scenario == Scenario.load(folder / "room.toml")
    assert Layout.load(folder / "lasting.json").scenario == Scenario.load(folder / "lasting.toml")
    assert "G1" in (folder / "layout.gcode").read_text()
    assert (folder / "layout.png").read_bytes().startswith(b"\x89PNG")
    page = (folder / "report.html").read_text("utf-8")
    assert (measured[1] in page, "No picture" in page, page.count("<img")) == (True, False, 3)


@pytest.mark.parametrize("name", ["scenario.toml", "room.toml", "lasting.json", "report.html"])
def test_the_demo_leaves_a_users_files_alone(nfma, name):
    Path(name).write_text("mine")
    done = nfma("demo", "--out", ".")
    assert (done.code, "would be overwritten" in done.err) == (2, True)
    assert Path(name).read_text() == "mine"
