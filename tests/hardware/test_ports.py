"""Real pseudo-terminals and a loopback socket, in real time."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time

import pytest
import serial

from hardware_support import stage
from nfma_hardware import HardwareError, InputError, SimulatedRig, connect, probe, serve

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")


@needs_pty
@pytest.mark.parametrize("firmware", ["grbl", "marlin"])
def test_a_move_over_a_real_pty(firmware):
    simulated = SimulatedRig(stage(), firmware=firmware)
    with serve(simulated, speed=50) as ports, connect(stage().with_ports(ports)) as testbed:
        testbed.home()
        assert testbed.move([[0.01, -0.02]]).positions_m[0] == pytest.approx([0.01, -0.02])
        assert not testbed.simulated
    assert simulated.true_positions_m[0] == pytest.approx([0.01, -0.02])


@needs_pty
def test_a_rig_is_held_against_other_processes_and_a_kill_leaves_it_unknown(tmp_path):
    script = (
        "import sys, nfma_hardware as h\n"
        "testbed = h.connect(h.Rig.load(sys.argv[1])); print(testbed.unknown, flush=True); input()"
    )
    with serve(SimulatedRig(stage()), speed=50) as ports:
        rig = stage().with_ports(ports)
        rig.save(tmp_path / "rig.toml")
        (tmp_path / "alias").symlink_to(ports["a"])
        with connect(rig) as testbed:
            testbed.home()
        command = [sys.executable, "-c", script, tmp_path / "rig.toml"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
            assert other.stdout.readline().strip() == b"[]"
            for attempt in (lambda: connect(rig), lambda: probe(str(tmp_path / "alias"))):
                with pytest.raises(HardwareError, match="another nfma command"):
                    attempt()
            other.kill()
        with connect(rig) as testbed:
            assert testbed.unknown == ["a"]


@needs_pty
def test_a_terminal_that_vanishes_is_a_lost_link():
    with contextlib.ExitStack() as server:
        testbed = connect(
            stage().with_ports(server.enter_context(serve(SimulatedRig(stage()), speed=50)))
        )
        testbed.home()
    with testbed, pytest.raises(HardwareError, match="link was lost"):
        testbed.move([[0, 0]])


def test_any_pyserial_url_works():
    def bridge(server):
        client = server.accept()[0]
        client.settimeout(0.002)
        with client, serial.serial_for_url("sim://grblhal", timeout=0.5) as board:
            while True:
                with contextlib.suppress(TimeoutError):
                    if not (data := client.recv(256)):
                        return
                    board.write(data)
                client.sendall(board.read(4096))

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=bridge, args=(server,), daemon=True)
        thread.start()
        assert probe(f"socket://127.0.0.1:{server.getsockname()[1]}").firmware == "grblhal"
        thread.join(5)


def test_a_virtual_move_takes_virtual_time(monkeypatch):
    monkeypatch.setattr(time, "sleep", None)
    with connect(stage(feed_mm_min=10), dry_run=True) as testbed:
        testbed.home()
        assert testbed.move([[0, 0]]).seconds == pytest.approx(300, abs=1)
    assert not os.path.exists(os.environ["NFMA_STATE_DIR"])  # noqa: PTH110


@pytest.mark.parametrize(
    ("port", "message"), [("sim://grlb", "did you mean 'grbl'"), ("nonsense://x", "not a usable")]
)
def test_a_wrong_url_is_named(port, message):
    with pytest.raises(InputError, match=message):
        probe(port)


def test_windows_is_told_that_it_has_no_pty(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="--dry-run"), serve(SimulatedRig(stage())):
        pass
