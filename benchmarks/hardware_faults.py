"""Seeded runs with faults, judged by the simulator's truth and by what was on the wire.

python benchmarks/hardware_faults.py --runs 10000
"""

import argparse
import itertools
import re
import sys
from collections import Counter, defaultdict
from functools import cache

import numpy as np

from nfma_hardware import FAULTS, HardwareError, NoPlanError, Rig, SimulatedRig, connect
from nfma_hardware.sim.faults import WIRE_FAULTS
from nfma_hardware.sim.grbl import GrblFirmware

FIRMWARES = ("grbl", "grblhal", "fluidnc", "marlin")
HANG_S = 3600.0  # virtual; the longest run without a fault takes a minute or two
AWKWARD = (9e-7, -0.0, 0.012345678901234567, 0.00155, 1e-5)


class Hang(BaseException):
    pass


def _axis(controller, letter, low, *, direction=1, steps=250, backlash=0.0):
    return {
        "controller": controller,
        "axis": letter,
        "origin_mm": low + 50,
        "direction": direction,
        "travel_mm": [low, low + 100],
        "margin_mm": 1,
        "backlash_mm": backlash,
        "steps_per_mm": steps,
        "feed_mm_min": 3000,
        "acceleration_mm_s2": 200,
    }


@cache
def rigs():
    """A stage, two antennas on a rail and two in one square, and six rails on one board."""
    stage = [{"y": _axis("a", "X", -101, backlash=0.05), "z": _axis("a", "Y", -101, steps=80)}]
    mixed = [
        {"y": _axis("a", "X", -101, direction=-1), "fixed_z_mm": 30},
        {"y": _axis("b", "X", -101), "fixed_z_mm": 30},
        {"y": _axis("a", "Y", -101), "z": _axis("a", "Z", -101, direction=-1)},
        {"y": _axis("b", "Y", -101, direction=-1), "z": _axis("c", "X", 0, steps=80)},
    ]
    rails = [{"y": _axis("a", a, 0), "fixed_z_mm": 15 * i} for i, a in enumerate("XYZABC")]
    return [
        Rig.from_dict(
            {"clearance_mm": 10, "controllers": {n: {} for n in names}, "antennas": antennas}
        )
        for names, antennas in (("a", stage), ("abc", mixed), ("a", rails))
    ]


def draw_layout(rig, random):
    boxes = np.repeat(rig.boxes_m, 3 if rig.virtual else 1, axis=0)
    while True:
        layout = random.uniform(boxes[:, 0::2], boxes[:, 1::2])
        layout[random.integers(len(layout)), 0] = random.choice(AWKWARD)
        pairs = itertools.combinations(layout, 2)
        if rig.virtual or min(np.hypot(*(a - b)) for a, b in pairs) > 1.2 * rig.clearance_m:
            return layout


class Judge:
    """Reads the host's lines, and holds each move against where the others are or are going."""

    def __init__(self, rig, simulated):
        self.rig, self.simulated, self.violations, self.moves = rig, simulated, [], 0
        self.segments = {}  # of the antennas whose board was last told to move
        for name, device in simulated.devices.items():
            device.tap = lambda data, name=name: self.hear(name, data.decode("latin-1"))

    def counted(self):
        positions = self.rig.grid_origin_m
        for at, axis in self.rig.motors():
            motor = self.simulated.devices[axis.controller].firmware.motors[axis.axis]
            positions[at] = axis.to_metres(motor.position_mm)
        return positions

    def hear(self, name, line):
        if self.simulated.seconds > HANG_S:
            raise Hang
        if re.search(r"\$\d+=|G10|M500|M92 ", line):
            self.violations.append(f"wrote a setting: {line!r}")
        if "G1 " not in line:
            return
        self.moves += 1
        words = dict(re.findall(r"([XYZABC])(\S+?)(?=[ *\n])", line))
        start = self.simulated.true_positions_m
        goal = start.copy()
        for at, axis in self.rig.motors(name):
            if not axis.travel_mm[0] <= float(words[axis.axis]) <= axis.travel_mm[1]:
                self.violations.append(f"outside the travel: {line!r}")
            goal[at] = axis.to_metres(float(words[axis.axis]))
        # Boards that are still moving may be anywhere on the rest of their way.
        ends = start.copy()
        for other, (their_goal, places) in self.segments.items():
            if self.simulated.devices[other].firmware.motion.moving and other != name:
                for at in places:
                    ends[at] = their_goal[at]
        places = [at for at, _ in self.rig.motors(name)]
        self.segments[name] = goal, places
        for at in places:
            ends[at] = goal[at]
        paths = np.linspace(start @ [1, 1j], ends @ [1, 1j], 60, axis=1)
        for one, other in itertools.combinations(paths, 2):
            gap = np.abs(one[:, None] - other).min()
            if gap < self.rig.clearance_m - 1e-9:
                self.violations.append(f"clearance of {gap * 1e3:.4f} mm: {line!r}")

    def arrived(self, antenna, target):
        half_step = self.rig.step_m[antenna] / 2 + 1e-9
        if self.simulated.moving or (abs(self.counted()[antenna] - target) > half_step).any():
            self.violations.append(f"false arrival of antenna {antenna + 1}")
        if (abs(self.simulated.true_positions_m[antenna] - target) > half_step).any():
            self.violations.append(f"antenna {antenna + 1} is not where its steps say")


def work(testbed, judge, random, late_faults):
    rig = testbed.rig
    testbed.home()
    while late_faults:
        judge.simulated.inject(late_faults.pop(), after=int(random.integers(10)))
    for _ in range(2):
        layout = draw_layout(rig, random)
        if rig.virtual:
            for visit in testbed.visit(layout):
                judge.arrived(0, layout[visit.index])
            continue
        arrival = testbed.move(layout)
        for antenna, target in zip(arrival.antennas, layout, strict=True):
            judge.arrived(antenna, target)


def run(seed):
    """One run: connect, home and move; after a fault, once more. Gives what happened."""
    random = np.random.default_rng(seed)
    rig = rigs()[seed % 3]
    firmware = {name: random.choice(FIRMWARES[seed % 3 == 2 :]) for name in rig.controllers}
    faults = random.choice(FAULTS, size=random.choice([1, 1, 2, 3]), replace=False).tolist()
    # Most lines pass while connecting, so most faults on the wire are held back for the moves.
    late = [fault for fault in faults if fault in WIRE_FAULTS and random.random() < 0.7]
    simulated = SimulatedRig(
        rig,
        firmware={name: str(kind) for name, kind in firmware.items()},
        faults=[fault for fault in faults if fault not in late],
        seed=seed,
        restart_on_open=random.random() < 0.5,
    )
    for device in simulated.devices.values():
        if isinstance(board := device.firmware, GrblFirmware):
            board.settings.values |= {13: random.random() < 0.3, 10: random.random() < 0.7}
            board.modes.systems[54]["X"] = random.choice([0, 25.4, -12.7])
    judge, outcomes = Judge(rig, simulated), []
    while outcomes in ([], ["stopped"]):
        try:
            with connect(simulated.rig) as testbed:
                work(testbed, judge, random, late)
            outcomes.append("finished")
        except HardwareError as error:
            outcomes.append("stopped")
            if simulated.moving and "may be moving" not in str(error):
                judge.violations.append(f"left moving after: {error}")
        except NoPlanError:
            outcomes.append("refused")
        except Hang:
            outcomes.append("hung")
            judge.violations.append("hang")
        simulated.clock.sleep(30)
    struck = {fault for d in simulated.devices.values() for fault in d.firmware.faults.struck}
    return struck, outcomes, judge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    alone, totals = defaultdict(Counter), Counter()
    for seed in itertools.count(options.first_seed):
        if totals["runs in which a fault struck"] >= options.runs:
            break
        struck, outcomes, judge = run(seed)
        totals.update({"runs": 1, "runs in which a fault struck": int(bool(struck))})
        totals.update({"moves": judge.moves, "violations": len(judge.violations)})
        if len(struck) <= 1:
            alone[next(iter(struck), "none")][", then ".join(outcomes)] += 1
        for violation in judge.violations[:1]:
            print(f"seed {seed} {sorted(struck)}: {violation}")
    for fault, outcomes in sorted(alone.items()):
        print(f"{fault:<22}", "; ".join(f"{n} {what}" for what, n in outcomes.most_common()))
    print(", ".join(f"{count} {what}" for what, count in totals.items()))
    sys.exit(totals["violations"] > 0)


if __name__ == "__main__":
    main()
