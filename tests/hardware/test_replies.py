"""The parsers and the conversations, under damaged and random input."""

import contextlib
import random

import pytest

from hardware_support import FIRMWARES, stage
from nfma_hardware import HardwareError, SimulatedRig, connect, probe
from nfma_hardware.boards.dialects import grbl_settings, marlin, replies

SAMPLES = [
    b"<Idle|MPos:-1.000,2.500,0.000|FS:0,0|WCO:0.000,0.000,0.000>",
    b"<Hold:1|WPos:0.1000,0.0000,0.0000,4.000|Bf:99,1023|A:|TLR:0>",
    b"X:10.00 Y:5.00 Z:0.00 E:0.00 Count X:800 Y:400 Z:0",
    b"Grbl 1.1h ['$' for help]",
    b"[OPT:VNML+,100,1024,3,0]\r\n[AXS:3:XYZ]\r\n$22=7\r\n$23=1\r\n$100=250.000\r\n$130=200.000",
    b"[G54:1.000,1.000,0.000]\r\n[G92:2.000,1.000,0.000]\r\n[TLO:0.000]\r\n[GC:G0 G54]",
    b"echo:  M92 X80.00 Y80.00\necho:  M204 P3.00 T3.00\necho:  M201 X1\n  Min:  X0.00   Max:  X2",
    b"error:20\r\nALARM:1\r\nResend: 12\nok\necho:busy: processing",
]
INSERTS = [b"9" * 600, b"nan", b"1e999", b"-", b".", b",", b"\xb2", b"\n", b"\x00", b"|", b":"]


def mutate(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(data) + 1)
        data[at : at + chance.choice([0, 1, 1, 5])] = chance.choice(
            [b"", chance.randbytes(2), chance.choice(INSERTS), chance.choice(SAMPLES)[:20]]
        )
    return bytes(data)


def test_fuzzed_replies_neither_raise_nor_grow_a_buffer():
    chance, splitter, kinds = random.Random(0), replies.LineSplitter(), set()
    for _ in range(10_000):
        lines = splitter.feed(mutate(chance.choice(SAMPLES), chance) + chance.choice([b"", b"\n"]))
        assert max(map(len, [splitter.partial, *lines])) <= replies.MAX_LINE_BYTES
        kinds |= {
            type(p(line)) for line in lines for p in (replies.parse_grbl, replies.parse_marlin)
        }
        info = grbl_settings.bracketed(lines)
        letters = grbl_settings.axis_letters(info, 3)
        settings = grbl_settings.read_settings(info, grbl_settings.numbered(lines), letters)
        assert len(settings.axes) == 3
        marlin.read_settings(lines)
        with contextlib.suppress(HardwareError):
            grbl_settings.offset_terms(info, info.get("GC", ""), 3)
    assert len(kinds) == 9  # the mutations reached all but Halt


def test_a_stream_without_line_ends_is_not_kept():
    splitter = replies.LineSplitter()
    for _ in range(100):
        assert splitter.feed(b"x" * 10_000) == []
    assert len(splitter.partial) == replies.MAX_LINE_BYTES


def test_lines_do_not_depend_on_how_the_bytes_arrive():
    data, splitter = b"\r\n".join([*SAMPLES, b""]), replies.LineSplitter()
    singly = [line for byte in data for line in splitter.feed(bytes([byte]))]
    assert (
        singly
        == replies.LineSplitter().feed(data)
        == data.decode().replace("\n  ", "\n").splitlines()
    )


def garble(board, chance, rate):
    say = board.say

    def garbled(*lines, fault=""):
        for line in lines:
            damaged = mutate(line.encode("latin-1"), chance).decode("latin-1")
            say(damaged if chance.random() < rate else line)

    board.say = garbled


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_garbling_board_gives_an_error_or_a_true_arrival(firmware):
    arrivals = 0
    for seed in range(60):
        simulated, chance = SimulatedRig(stage(), firmware=firmware), random.Random(seed)
        garble(simulated.devices["a"].firmware, chance, chance.choice([0.005, 0.02, 0.1]))
        with contextlib.suppress(HardwareError), connect(simulated.rig) as testbed:
            testbed.home()
            testbed.move([[0.01, 0.02]])
            assert simulated.true_positions_m[0] == pytest.approx([0.01, 0.02], abs=1e-9)
            arrivals += 1
        assert simulated.seconds < 600
    assert 10 < arrivals < 60


@pytest.mark.parametrize("flood", [b"$GPGGA,123519,4807.038,N\r\n" * 20, b"\xfe" * 500])
def test_a_device_that_never_stops_talking_is_given_up_on(flood):
    simulated = SimulatedRig(stage())
    board = simulated.devices["a"].firmware

    def talk(time):
        simulated.clock.sleep(0.01)
        board.out[:] = flood

    board.run_until = talk
    with pytest.raises(HardwareError, match="baud rate"):
        probe(simulated.rig.controllers["a"].port)
