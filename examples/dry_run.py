"""Drive eight simulated rails, pull a cable in mid-move, and recover.

For real boards, connect `Rig.load("rig.toml")` instead of `simulated.rig`.
"""

import numpy as np

from nfma_hardware import HardwareError, SimulatedRig, connect, example_rig

rig = example_rig("eight-rails").with_backlash(0.05)
layout = np.column_stack([np.linspace(0.2, -0.2, 8), rig.boxes_m[:, 2]])  # [y, z] in metres
simulated = SimulatedRig(rig)
simulated.inject("cable_pulled", controller="middle", after=0)

with connect(simulated.rig) as testbed:
    testbed.home()
    try:
        testbed.move(layout)
    except HardwareError as error:
        print(error)

simulated.clock.sleep(30)  # someone plugs the cable back in

with connect(simulated.rig) as testbed:
    print(f"unknown after reconnecting: {testbed.unknown}")
    testbed.home()
    plan = testbed.plan(layout)
    print(f"{len(plan.waypoints_m) - 1} steps, about {plan.seconds:.1f} s")
    arrival = testbed.follow(plan)

print(f"antenna for each row: {arrival.antennas}")
print(f"true error: {np.abs(simulated.true_positions_m - layout).max() * 1e6:.1f} um")
