"""What the host adds to a move, and how fast a command starts. Needs pseudo-terminals.

    python benchmarks/hardware_overhead.py

The boards are simulated in another process, in real time. A pty has no wire time, so whatever a
move takes beyond its motion is overhead: planning, checking, verifying, and the simulator too.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from nfma_hardware import connect, example_rig

NFMA = [sys.executable, "-m", "nfma_cli"]


def overheads(name, firmware, moves=60):
    command = [*NFMA, "simulate", "--rig", name, "--firmware", firmware, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as boards:
        try:
            rig = example_rig(name).with_ports(json.loads(boards.stdout.readline())["ports"])
            with connect(rig.replace(settle_s=0.0)) as testbed:
                testbed.home()
                random, corner = np.random.default_rng(0), rig.boxes_m[:, 1::2]
                for _ in range(moves):
                    layout = corner - random.uniform(0, 0.004, corner.shape) * (rig.step_m > 0)
                    began, used = time.perf_counter(), time.process_time()
                    plan = testbed.plan(layout)
                    testbed.follow(plan)
                    yield time.perf_counter() - began - plan.seconds, time.process_time() - used
        finally:
            boards.terminate()


def start_up(command):
    times = []
    for _ in range(9):
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return np.median(times)


def main():
    for name in ("xy-stage", "eight-rails"):
        for firmware in ("grbl", "marlin"):
            added, used = np.array(list(overheads(name, firmware))).T * 1e3
            print(
                f"{name} on {firmware}: median {np.median(added):.1f} ms a move, 95% within "
                f"{np.percentile(added, 95):.1f} ms; driver CPU {np.median(used):.1f} ms"
            )
    ours, bare = (
        start_up([*NFMA, "probe", "--help"]),
        start_up([sys.executable, "-c", "import typer"]),
    )
    print(f"nfma probe --help: {ours:.2f} s, {ours / bare:.1f} times Python with typer alone")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NFMA_STATE_DIR"] = folder
        main()
