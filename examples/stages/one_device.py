"""A scanner that both moves and measures over one connection. `vendor` stands for its driver.

    nfma scan --rig rig.toml --stage one_device.py:Table \\
        --instrument one_device.py:sweep --band-ghz 27,29,101

The file runs once, so both options share one device. The stage is called on its own thread and
`sweep` on the main one. Many drivers work only on the thread that opened them, so every call is
handed to one more thread, which owns the device.
"""

import threading
from concurrent.futures import Future
from queue import SimpleQueue

import vendor

TIMEOUT_S = 4  # below the rig file's timeout_s, so that a call that has not begun is dropped first
SLOW_TIMEOUT_S = 50  # for connecting, and for a sweep

calls = SimpleQueue()


def serve():
    device = None
    while True:
        future, method, arguments = calls.get()
        if future.set_running_or_notify_cancel():
            try:
                device = vendor.connect() if device is None else device
                future.set_result(getattr(device, method)(*arguments))
            except BaseException as error:
                future.set_exception(error)


# A daemon, unlike the threads of a ThreadPoolExecutor: a call that hangs must not hold up the exit.
threading.Thread(target=serve, daemon=True).start()


def call(method, *arguments, timeout_s=TIMEOUT_S):
    calls.put((future := Future(), method, arguments))
    try:
        return future.result(timeout_s)
    finally:
        if method != "halt":  # a queued move must not start later, but a queued stop must follow
            future.cancel()


class Table:
    def __init__(self):
        call("busy", timeout_s=SLOW_TIMEOUT_S)  # the first call connects

    def home(self):
        call("start_homing")

    def move_to(self, targets_mm):
        call("start_move", targets_mm["X"], targets_mm["Y"])

    def is_moving(self):
        return call("busy")

    def positions_mm(self):
        return dict(zip("XY", call("position"), strict=True))

    def stop(self):
        call("halt")

    def close(self):
        call("disconnect")


def sweep(antenna, frequencies_hz):
    return call("transmission", frequencies_hz, timeout_s=SLOW_TIMEOUT_S)
