"""A stage whose driver is written for asyncio. `vendor` stands for that driver.

    nfma selftest --rig rig.toml --stage with_asyncio.py:Table

The event loop runs on a thread of its own. So the driver's tasks go on between our calls, and
`stop()` gets through while another call hangs. `asyncio.run` in each method would do neither.
"""

import asyncio
import threading

import vendor

TIMEOUT_S = 4  # below the rig file's timeout_s, so that a late call is cancelled first


class Table:
    def __init__(self):
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.device = self.wait_for(vendor.connect())

    def wait_for(self, coroutine):
        limited = asyncio.wait_for(coroutine, TIMEOUT_S)
        return asyncio.run_coroutine_threadsafe(limited, self.loop).result()

    def home(self):
        self.wait_for(self.device.start_homing())

    def move_to(self, targets_mm):
        self.wait_for(self.device.start_move(targets_mm["X"], targets_mm["Y"]))

    def is_moving(self):
        return self.wait_for(self.device.busy())

    def positions_mm(self):
        return dict(zip("XY", self.wait_for(self.device.position()), strict=True))

    def stop(self):
        self.wait_for(self.device.halt())

    def close(self):
        self.wait_for(self.device.disconnect())
        self.loop.call_soon_threadsafe(self.loop.stop)
