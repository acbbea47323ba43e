"""Calibrate a simulated eight-rail rig, then let the closed loop find a user and serve it.

On a real testbed, connect to your own rig, move the source by hand between the scans, and use
`rf.VnaInstrument` or `rf.FunctionInstrument`.
"""

import nfma_calibration as rf
from nfma_hardware import connect, example_rig

rig = example_rig("eight-rails")


def simulation(azimuth_deg, elevation_deg, distance_m):
    """The same imperfect rig each time, with the source at another place."""
    source = rf.User(azimuth_deg=azimuth_deg, elevation_deg=elevation_deg, distance_m=distance_m)
    return rf.SimulatedInstrument.imperfect(rig, source)


scans = []
for place in [(0, 90, 1.5), (40, 80, 2), (-35, 70, 1.5), (10, 50, 2.5), (-10, 125, 2)]:
    instrument = simulation(*place)
    with connect(instrument.stages.rig) as testbed:
        scans.append(rf.scan(testbed, instrument, rf.grid_sites(rig), both_ways=True))
calibration = rf.calibrate(rig, scans)
print("left open:", *calibration.unresolved, sep="\n  ")

instrument = simulation(30, 45, 10)
with connect(calibration.correct_rig(instrument.stages.rig)) as testbed:
    report = rf.run(testbed, instrument, calibration=calibration)
print("located:", report.location.user)
for name, gain in reversed(report.gains.items()):
    print(f"{name:8} predicted {gain.predicted:.4f}, measured {gain.measured:.4f} (simulated)")
