import json
import shutil
from pathlib import Path

import pytest

import nfma_calibration as rf
from nfma_hardware import Testbed

DRY = "follow", "--rig", "xy-stage", "--dry-run", "--band-ghz", "59,61,21", "--antennas", 4
STORED = Path(__file__).parents[1] / "stored/follow-1.jsonl"


def test_a_dry_run_follows_a_walking_source_and_keeps_the_last_layout(nfma):
    walk = "--walk-mm", "0,900,0", "--walk-every-s", 100
    done = nfma(*DRY, *walk, "--minutes", 3, "--interval-s", 60, "-o", "l.json", "--json")
    first, *_, last = json.loads(done.out)["checks"]
    assert (first["action"], last["action"] in ("new phases", "moved")) == ("held", True)
    assert list(rf.Layout.load("l.json").phase_shifts_deg[0]) == last["phase_shifts_deg"]
    assert last["phase_shifts_deg"] != first["phase_shifts_deg"]
    assert nfma("plot", "follow.jsonl", "-o", "f.svg").code == 0
    assert "left standing" in Path("f.svg").read_text()
    again = nfma(*DRY)
    assert (again.code, "never overwritten" in again.err, "Homing" in again.err) == (2, True, False)


def test_it_asks_once_and_ctrl_c_keeps_the_journal(nfma, monkeypatch):
    questions, waits, connect = [], [], Testbed.__init__

    def real(self, *arguments, simulated):
        connect(self, *arguments, simulated=False)

    def wait(self, seconds):
        waits.append(seconds)
        if len(waits) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Testbed, "__init__", real)
    monkeypatch.setattr(Testbed, "wait", wait)
    monkeypatch.setattr("builtins.input", lambda: "n")
    refused = nfma(*DRY, "--max-moves", 7)
    assert "60 minutes it then moves unattended" in refused.err
    assert (refused.code, "7 times" in refused.err, list(Path().iterdir())) == (1, True, [])
    monkeypatch.setattr("builtins.input", lambda: questions.append(1) or "y")
    stopped = nfma(*DRY, "--no-check")
    assert (stopped.code, questions, waits) == (130, [1], [30] * 3)
    assert (stopped.out.count("held"), "keeps the checks" in stopped.err) == (2, True)
    assert len(Path("follow.jsonl").read_text().splitlines()) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--minutes", "inf"), "the duration must be"),
        (("--minutes", 0.1), "nothing would be checked"),
        (("--max-moves", 0), "the limit of moves"),
        (("--walk-mm", "3"), "like --walk-mm 5,10,0"),
        (("--walk-mm", "1,0,0", "--walk-every-s", 0), "above 0 s"),
        (("--journal", "missing/f.jsonl"), "missing"),
        (("-o", "follow.jsonl"), "another file"),
    ],
)
def test_bad_options_are_refused_before_anything_moves(nfma, options, message):
    result = nfma(*DRY, *options)
    assert (result.code, message in result.err, "Homing" in result.err) == (2, True, False)


def test_only_a_simulated_source_walks(nfma):
    assert "needs --dry-run" in nfma("follow", "--rig", "xy-stage", "--walk-mm", "1,0,0").err


def test_a_stored_journal_is_drawn_also_when_torn_and_a_newer_one_is_refused(nfma):
    from nfma_calibration.scans.checks import read_checks

    checks = read_checks(STORED)[1]
    assert [check.action for check in checks] == ["held", "waited", "moved", "held"]
    following, standing, *_ = (line.get_ydata() for line in rf.plot_checks(checks).lines)
    assert [following[2], standing[2]] == pytest.approx([0.41, -10.0], abs=0.01)
    shutil.copy(STORED, "torn.jsonl")
    with Path("torn.jsonl").open("a") as file:
        file.write('{"time_s": 5')
    torn = nfma("plot", "torn.jsonl", "-o", "f.png")
    assert (torn.code, "line 6 is damaged" in torn.err) == (0, True)
    header, first, *_ = STORED.read_text().splitlines(keepends=True)
    for text, message in [
        (header.replace('"format":1', '"format":2') + first, "format 2 is newer"),
        (header, "no check to draw"),
        (header + first.replace("held", "flew"), "line 2"),
    ]:
        Path("bad.jsonl").write_text(text)
        result = nfma("plot", "bad.jsonl", "-o", "f.png")
        assert (result.code, message in result.err) == (2, True)
    assert "one picture" in nfma("plot", STORED, "--kind", "map", "-o", "f.png").err
