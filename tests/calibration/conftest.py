"""Network analysers on loopback, which go stale and take time as real ones do."""

import re
import runpy
import socket
import socketserver
import struct
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

SETTINGS = {
    "*IDN": "Maker,N5227B, C4220, 1.0",
    "FORM": "REAL,64",
    "FORM:DATA": "REAL",
    "FORM:BORD": "SWAP",
    "SENS:FREQ:STAR": "+5.9E+010",
    "SENS:FREQ:STOP": "+6.1E+010",
    "SENS:SWE:POIN": "+21",
    "SENS:SWE:TYPE": "LIN",
    "SENS:SWE:TIME": "0.001",
    "SENS:SWE:MODE": "CONT",
    "SENS:SWE:COUN": "1",
    "SENS:SWE:GRO:COUN": "+1",
    "SENS:BWID": "1000",
    "SENS:AVER:STATE": "1",
    "SENS:AVER:COUN": "3",
    "SENS:AVER:MODE": "SWE",
    "TRIG:SOUR": "MAN",
    "TRIG:AVER": "0",
    "INIT:CONT": "1",
    "CALC:PAR:DEF": "S11",
    "SYST:ACT:CHAN": "+1",
    "INST:NSEL": "1",
    "INST:SEL": '"NA"',
    "SERV:CHAN:COUN": "16",
    "SERV:CHAN:ACT": "1",
    "SERV:CHAN:TRAC:ACT": "1",
    "TRIG:SCOP": "ALL",
    "DISP:SPL": "2",
    "SENS:CORR:STAT": "1",
    "DISP:WIND:CAT": '"1"',
}


class Scpi:
    """The trace is the mean of the last sweeps, until averaging is cleared."""

    def __init__(self):
        self.settings, self.errors = dict(SETTINGS), []
        self.traces, self.selected = {"Trc1": "S11"}, "Trc1"
        self.sweeps, self.count, self.busy_until = [], 0, 0.0
        self.field, self.silent, self.highest_hz = lambda f: np.exp(-1j * f / 1e9), False, 67e9
        self.early = False  # *OPC? does not wait, and the last trace is read again meanwhile
        self.shown, self.refused = None, set()

    @property
    def frequencies(self):
        start, stop = (float(self.settings[f"SENS:FREQ:{end}"]) for end in ("STAR", "STOP"))
        return np.linspace(start, stop, int(self.settings["SENS:SWE:POIN"]))

    def serve(self, handler):
        for line in handler.rfile:
            with suppress(AttributeError):  # else each write waits for a delayed ACK
                handler.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            head, _, argument = line.decode().strip().partition(" ")
            self.activate(head, argument)
            reply = self.answer(re.sub(r"\d", "", head), argument.replace("'", ""))
            if reply is not None and not self.silent:
                handler.wfile.write(reply.encode() + b"\n")

    def activate(self, head, argument):
        """A PNA's active channel follows its selected trace, and a Cobalt's its window."""
        if found := re.fullmatch(r"CALC(\d):PAR:SEL", head):
            self.settings["SYST:ACT:CHAN"] = f"+{found[1]}"
        if found := re.fullmatch(r"DISP:WIND(\d):ACT", head):
            self.settings["SERV:CHAN:ACT"] = found[1]

    def trigger(self, count):
        self.busy_until = time.monotonic() + count * float(self.settings["SENS:SWE:TIME"])
        self.sweeps += [self.field(self.frequencies) for _ in range(count)]
        self.count += count

    def answer(self, head, argument):
        settings = self.settings
        if head == "*OPC?":
            time.sleep(0 if self.early else max(self.busy_until - time.monotonic(), 0))
            return "+1"
        if head in ("CALC:DATA?", "CALC:DATA:SDATA?", "CALC:SEL:DATA:SDAT?"):
            named = self.traces[self.selected] if self.selected == "NFMA" else None
            fresh = self.sweeps and time.monotonic() >= self.busy_until
            trace = np.full(len(self.frequencies), 9j) if self.shown is None else self.shown
            if fresh and (named or settings["CALC:PAR:DEF"]) == "S21":
                trace = np.mean(self.sweeps[-int(settings["SENS:AVER:COUN"]) :], axis=0)
                self.shown = trace
            assert "ASC" in settings["FORM"] + settings["FORM:DATA"]
            return ",".join(f"{value:+.11E}" for value in trace.view(float))
        replies = {
            "SYST:ERR?": lambda: self.errors.pop(0) if self.errors else '+0,"No error"',
            "SENS:FREQ:DATA?": lambda: ",".join(map(str, self.frequencies)),
            "CALC:PAR:SEL?": lambda: self.selected,
            "CALC:PAR:CAT?": lambda: "'" + ",".join(map(",".join, self.traces.items())) + "'",
            "CALC:PAR:CAT:EXT?": lambda: '"' + ",".join(map(",".join, self.traces.items())) + '"',
        }
        if head in replies:
            return replies[head]()
        if head.endswith("?") and head[:-1] in settings:
            return settings[head[:-1]]
        self.obey(head, argument)
        return None

    def obey(self, head, argument):
        settings = self.settings
        if (head, argument) in self.refused:
            self.errors.append('-221,"Settings conflict"')
        elif head == "SENS:AVER:CLE":
            self.sweeps = []
        elif (head, argument) == ("SENS:SWE:MODE", "GRO") and settings["TRIG:SOUR"] == "IMM":
            self.trigger(int(settings["SENS:SWE:GRO:COUN"]))
        elif head == "INIT:IMM" and settings["TRIG:SOUR"] != "IMM":
            self.sweeps = []  # an R&S waits for its trigger
        elif head in ("INIT", "INIT:IMM") and settings["INIT:CONT"] == "0":
            self.trigger(int(settings["SENS:SWE:COUN"]))
        elif head == "TRIG:SING" and settings["TRIG:SOUR"] == "BUS":
            self.trigger(int(settings["SENS:AVER:COUN"]) if settings["TRIG:AVER"] == "ON" else 1)
        elif head in ("CALC:PAR:EXT", "CALC:PAR:SDEF") and "NFMA" not in self.traces:
            self.traces.update([argument.split(",")])
        elif head == "CALC:PAR:DEL":
            del self.traces[argument]
        elif head == "CALC:PAR:SEL":
            self.selected = argument or "Trc1"
        elif head == "SENS:SWE:POIN":  # as with interpolation off
            settings[head], settings["SENS:CORR:STAT"] = f"{int(argument):+}", "0"
        elif head == "SENS:FREQ:STOP":
            settings[head] = str(min(float(argument), self.highest_hz))
        elif head in settings:
            settings[head] = argument
        elif not head.startswith(("DISP:", "*CLS")):
            self.errors.append(f'-113,"Undefined header;{head}"')


class NanoVna:
    """The V2's binary protocol: registers, and a queue that fills whether or not it is read."""

    def __init__(self):
        # Values for each frequency, data mode, variant, board and firmware.
        self.registers, self.queue = {0x22: 1, 0x26: 0, 0xF0: 2, 0xF2: 2, 0xF3: 1}, []
        self.field, self.most_points, self.dropped = lambda f: np.exp(-1j * f / 1e9), 1024, []

    def sweep(self):
        start, step, points = (self.registers[at] for at in (0, 0x10, 0x20))
        trace = 1e9 * self.field(start + step * np.arange(min(points, self.most_points)))
        lost = self.dropped.pop() if self.dropped else None  # the queue overflowed
        for index, value in enumerate(trace):
            values = 10**9, 0, 0, 0, round(value.real), round(value.imag), index
            self.queue += [struct.pack("<6iH6x", *values)] * self.registers[0x22] * (index != lost)

    def serve(self, handler):
        while operation := handler.rfile.read(1):
            if operation == b"\0":
                continue
            address = handler.rfile.read(1)[0]
            if operation == b"\x10":
                handler.wfile.write(bytes([self.registers[address]]))
            elif operation == b"\x18":
                count = handler.rfile.read(1)[0]
                while len(self.queue) < 2 * count:
                    self.sweep()
                if self.registers[0x26] != 1:  # raw samples are no traces
                    handler.wfile.write(b"".join(self.queue[:count]))
                self.queue = self.queue[count:]
            else:
                size = 2 ** (operation[0] - 0x20)
                self.registers[address] = int.from_bytes(handler.rfile.read(size), "little")
                if address == 0x30:
                    self.queue = []


@pytest.fixture
def analyser():
    """Start an analyser for a driver; it gets the attribute `address`."""
    pytest.importorskip("pyvisa_py")
    servers = []

    def start(driver="pna"):
        model = (NanoVna if driver == "nanovna" else Scpi)()

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                with suppress(ConnectionError):
                    model.serve(self)

        server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        port = server.server_address[1]
        model.address = f"TCPIP0::127.0.0.1::{port}::SOCKET"
        if driver == "nanovna":
            model.address = f"ASRLsocket://127.0.0.1:{port}::INSTR"
        return model

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture(scope="module")
def scorer(shared):
    return runpy.run_path(str(shared / "reference/score.py"))
