"""Recordings of real firmware, replayed to the parsers and to the simulator."""

import itertools
import json
import re

import pytest

from nfma_hardware.boards.dialects import grbl_settings, marlin, replies
from nfma_hardware.sim.device import build_firmware, factory_device
from nfma_hardware.sim.faults import Faults
from nfma_hardware.sim.motion import Motion, Motor

GRBL_REPLAYED = """alarm_lock boot_banner boot_homing_lock check_mode error_then_next hard_limit
    hold_resume hold_then_reset homing homing_fail identify idle_race inch_report jog_cancel
    line_endings long_line missing_feed move_poll planner_full reset_in_motion rx_overflow
    settings_dump settings_while_moving soft_limit step_quantisation syntax_error work_offsets"""
MARLIN_REPLAYED = """boot_banner busy_keepalive checksum_resend homing homing_fail identify
    idle_timeout inch_report line_endings long_line m112 m410 m410_behind_m400 m410_queue_full
    missing_feed move_poll out_of_range settings_dump short_move syntax_error unknown_command
    work_offsets"""
REPLAYED = [
    *(f"{folder}/{name}" for folder in ("grbl", "grblhal") for name in GRBL_REPLAYED.split()),
    *(f"marlin/{name}" for name in MARLIN_REPLAYED.split()),
    *(f"marlin-eparser/{name}" for name in ("m112", "m410", "m410_behind_m400", "m410_queue_full")),
    "grblhal-6axis/identify",
    "grblhal-6axis/multi_axis_feed",
]
# Stopped in mid-move: where exactly depends on the recording's timing.
STOPPED = re.compile("alarm_lock|hold_|jog_cancel|reset_in_motion|m410")
# Polled while moving: so does the number of reports in each state.
TIMED = re.compile("grbl.*(hold_then|jog_cancel|move_poll|while_moving)")


@pytest.fixture
def recording(shared):
    def read(name):
        path = shared / "firmware" / "transcripts" / f"{name}.jsonl"
        return [json.loads(line) for line in path.read_text().splitlines()]

    return read


def received(entries):
    data = "".join(entry["data"] for entry in entries if entry["dir"] == "rx")
    return replies.LineSplitter().feed(data.encode("latin-1"))


def test_the_parsers_read_every_recorded_reply(shared, recording):
    kinds = {
        r"ok$": replies.Ack,
        r"error:": replies.Refusal,
        r"ALARM:": replies.Alarm,
        r"<": replies.Report,
        r"Grbl|start$|Marlin bugfix": replies.Banner,
        r"X:": replies.Position,
        r"Resend|Error:.*Last Line": replies.Resend,
        r"echo:busy": replies.Busy,
        r"Error:Printer halted|echo:Homing Failed": replies.Halt,
        r"": replies.Text,
    }
    seen = set()
    for path in (shared / "firmware" / "transcripts").glob("*/*.jsonl"):
        parse = replies.parse_marlin if "marlin" in path.parent.name else replies.parse_grbl
        for line in received(recording(f"{path.parent.name}/{path.stem}")):
            reply = parse(line)
            assert type(reply) is next(k for start, k in kinds.items() if re.match(start, line)), (
                line
            )
            seen.add(type(reply))
            if isinstance(reply, replies.Report):
                state, position = line[1:-1].split("|")[:2]
                assert (reply.state, ",".join(reply.values)) == (state, position[5:])
                assert (reply.work, bool(reply.offset)) == ("WPos" in line, "WCO" in line)
            if isinstance(reply, replies.Position):
                assert list(reply.counts.values()) == [int(w[2:]) for w in line.split()[-3:]]
                assert list(reply.logical.values()) == [float(w[2:]) for w in line.split()[:3]]
    assert seen == set(kinds.values())


@pytest.mark.parametrize(("folder", "letters"), [("grbl", "XYZ"), ("grblhal-6axis", "XYZABC")])
def test_recorded_grbl_settings_are_read(recording, folder, letters):
    info = grbl_settings.bracketed(received(recording(f"{folder}/identify")))
    values = grbl_settings.numbered(received(recording(f"{folder}/settings_dump")))
    named = grbl_settings.axis_letters(info, len(letters))
    settings = grbl_settings.read_settings(info, values, named)
    assert (settings.firmware, "".join(settings.axes)) == (folder.partition("-")[0], letters)
    last = settings.axes[letters[-1]]
    assert (last.steps_per_mm, last.range_mm, last.home_mm) == (250, (-200, 0), -1)
    assert (settings.homing, settings.holds_motors, settings.soft_limits) == (False,) * 3


def test_recorded_marlin_settings_are_read(recording):
    lines = received(recording("marlin/identify") + recording("marlin/settings_dump"))
    settings = marlin.read_settings(lines)
    assert (settings.version, settings.soft_limits) == ("bugfix-2.1.x", True)
    assert [axis.steps_per_mm for axis in settings.axes.values()] == [80, 80, 400]
    assert (settings.axes["Z"].feed_mm_min, settings.axes["X"].range_mm) == (300, (0, 200))


def test_checksums_equal_those_that_marlin_took(recording):
    sent = [entry["data"].encode() for entry in recording("marlin/checksum_resend")]
    assert marlin.numbered(0, "M110 N0") in sent
    assert marlin.numbered(2, "G1 X1 F600") == b"N2 G1 X1 F600*51\n" in sent


def board_for(name):
    folder = name.partition("/")[0]
    board = factory_device(folder.partition("-")[0]).firmware
    if folder == "grblhal-6axis":
        board = build_firmware("grblhal", Motion({a: Motor() for a in "XYZABC"}), Faults())
    if folder.startswith("marlin"):
        board.emergency_parser = folder == "marlin-eparser"
        board.motors["Y"].has_switch = False
    if name.endswith("boot_homing_lock"):
        board.settings.values[22] = 7 if board.hal else 1
    return board


def essence(lines):
    """Acknowledgements and events in order; and, apart from them, states with their numbers."""
    events, reports = [], []
    for line in lines:
        if found := re.match(r"<(\w+)[:\d]*\|([MW])Pos:([^|>]*)", line):
            resting = found[1] in ("Idle", "Alarm", "Check")
            reports.append((found[1] + found[2], found[3].split(",") if resting else []))
        elif line.startswith("X:"):
            reports.append(("M114", re.findall(r"[XYZ]:(\S+)", line)))
        elif re.match(
            r"ok|error|ALARM|Grbl|start|Error|Resend|echo:Unknown|\[MSG:(Caut|Reset)", line
        ):
            events.append(line)
    return events, reports


@pytest.mark.parametrize("name", REPLAYED)
def test_the_simulator_answers_as_the_firmware_did(recording, name):
    entries, board = recording(name), board_for(name)
    # Left out: a corner of grblHAL's line buffer, and its setting for rotary axes.
    cut = {"grblhal/long_line": 3.4, "grblhal-6axis/multi_axis_feed": 9.51}.get(name, 1e9)
    entries = [entry for entry in entries if entry["t"] < cut]
    board.restart()
    late = 0.0
    for index, entry in enumerate(entries):
        if entry["dir"] == "tx":
            board.run_until(entry["t"] + late)
            # The recording went on once it had these answers, so the replay waits for them too.
            answers = essence(received(entries[:index]))[0].count("ok")
            while len(re.findall(rb"(?m)^ok", board.out)) < answers and late < 30:
                late += 0.02
                board.run_until(entry["t"] + late)
            board.receive(entry["data"].replace("$376", "").encode("latin-1"))
    board.run_until(entries[-1]["t"] + late + 2)

    events, reports = essence(replies.LineSplitter().feed(bytes(board.out)))
    real_events, real_reports = essence(received(entries))
    assert events == real_events
    if TIMED.search(name):
        reports, real_reports = (
            [report for report, _ in itertools.groupby(found) if report[0] != "RunM"]
            for found in (reports, real_reports)
        )
    assert [state for state, _ in reports] == [state for state, _ in real_reports]
    for (_, ours), (_, real) in zip(reports, real_reports, strict=True):
        if STOPPED.search(name):
            assert list(map(float, ours)) == pytest.approx(list(map(float, real)), rel=0.75)
        else:
            assert ours == real
