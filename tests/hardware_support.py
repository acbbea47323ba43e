"""Small rigs and helpers for the hardware tests."""

import itertools
import re
import tomllib

import numpy as np
import pytest

from nfma_hardware import Rig, connect, probe
from nfma_hardware.boards.rig_template import rig_template

FIRMWARES = ("grbl", "grblhal", "fluidnc", "marlin")

every_firmware = pytest.mark.parametrize("firmware", FIRMWARES)
grbl_family = pytest.mark.parametrize("firmware", FIRMWARES[:3])


def axis(controller="a", letter="X", **changes):
    """100 mm of negative machine space around the array's origin."""
    return {
        "controller": controller,
        "axis": letter,
        "origin_mm": -51,
        "travel_mm": [-101, -1],
        "steps_per_mm": 250,
        "feed_mm_min": 3000,
        "acceleration_mm_s2": 200,
        **changes,
    }


def make_rig(antennas, controller=None, **fields):
    names = [a[side]["controller"] for a in antennas for side in "yz" if side in a]
    controllers = dict.fromkeys(names, controller or {})
    return Rig.from_dict(
        {"clearance_mm": 10, "controllers": controllers, "antennas": antennas, **fields}
    )


def stage(controller=None, **changes):
    return make_rig([{"y": axis(**changes), "z": axis(letter="Y", **changes)}], controller)


def zeroed_stage(controller=None, **changes):
    """A stage that homes to its low end and calls that zero."""
    return stage(controller, **{"origin_mm": 50, "travel_mm": [0, 100], **changes})


def board_of(simulated, name="a"):
    return simulated.devices[name].firmware


def homed(simulated, **options):
    testbed = connect(simulated.rig, **options)
    testbed.home()
    return testbed


def on_board(rig, simulated):
    """Another rig file for the same boards."""
    return rig.with_ports({name: c.port for name, c in simulated.rig.controllers.items()})


def drafted(simulated):
    text = rig_template(probe(simulated.rig.controllers["a"].port), 115_200)
    return Rig.from_dict(tomllib.loads(text))


def interrupt_after(simulated, seconds, action):
    """Act from inside the driver's wait, as a signal would."""
    board, at = next(iter(simulated.devices.values())).firmware, simulated.seconds + seconds
    run_until = board.run_until

    def watch(time):
        run_until(time)
        if time >= at:
            board.run_until = run_until
            action()

    board.run_until = watch


def shared_rail(second="b"):
    """Two antennas on one rail, which home to opposite ends."""
    left = {"y": axis(direction=-1), "fixed_z_mm": 0}
    return make_rig([left, {"y": axis(second, "Y"), "fixed_z_mm": 0}])


def rail_layout(rig, y):
    return np.column_stack([np.broadcast_to(y, len(rig.antennas)), rig.boxes_m[:, 2]])


def tap(simulated):
    """Collect (controller, text) for everything that the host writes."""
    sent = []
    for name, device in simulated.devices.items():
        device.tap = lambda data, name=name: sent.append((name, data.decode("latin-1")))
    return sent


def moves(sent):
    return [text for _, text in sent if "G1" in text]


def words(line):
    return {a: float(value) for a, value in re.findall(r"([XYZABCUVWF])(-?[\d.]+)", line)}


def sampled_clearance(waypoints, samples=41):
    """The least distance at any relative timing, by brute force."""
    least = np.inf
    for start, end in itertools.pairwise(np.asarray(waypoints)):
        paths = np.linspace(start @ [1, 1j], end @ [1, 1j], samples, axis=1)
        for index, path in enumerate(paths[:-1]):
            least = min(least, np.abs(paths[index + 1 :, :, None] - path).min())
    return least
