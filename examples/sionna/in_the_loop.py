"""Place antennas with Sionna RT in the loop, where one trace would send them into a shadow.

A metal plate stands 0.7 m before the array, in a concrete room, and hides a part of its reach from
the user. Run it in an environment with `pip install sionna-rt`; it needs no GPU.
"""

import tempfile
from pathlib import Path

import numpy as np
from sionna import rt

import nfma_calibration as rf
import nfma_torch as nt

# In the room's axes, which are the array's too: it faces +x.
ARRAY_M, USER_M = np.array([0.5, 2.0, 1.5]), np.array([4.6, 3.1, 1.2])
# Each material's boxes, as two opposite corners.
BOXES = {
    "concrete": [((0, 0, 0), (6, 5, 3))],
    "metal": [((1.2, 1.5, 0.9), (1.202, 2.096, 2.1))],
}
SCENARIO = nt.Scenario.from_dict(
    {
        "band": {"start_hz": 27.8e9, "stop_hz": 28.2e9, "subcarriers": 65},
        "array": {"antennas": 16, "side_m": 0.5, "min_spacing_m": 0.0054},
        "users": [{"azimuth_deg": 0, "elevation_deg": 90, "distance_m": 1}],
    }
)
FACES = [(1, 2, 4, 3), (5, 7, 8, 6), (1, 5, 6, 2), (3, 4, 8, 7), (1, 3, 7, 5), (2, 6, 8, 4)]
SOLVER = rt.PathSolver()


def built_scene(folder, boxes=BOXES):
    """For your own room, use `rt.load_scene` on its file."""
    xml = '<scene version="2.1.0">'
    for material, corners in boxes.items():
        xml += f'<bsdf type="itu-radio-material" id="{material}">'
        xml += f'<string name="type" value="{material}"/></bsdf>'
        for number, ends in enumerate(corners):
            xs, ys, zs = zip(*ends, strict=True)
            lines = [f"v {x} {y} {z}" for x in xs for y in ys for z in zs]
            lines += [f"f {a} {b} {c}\nf {a} {c} {d}" for a, b, c, d in FACES]
            name = f"{material}-{number}"
            (folder / f"{name}.obj").write_text("\n".join(lines) + "\n")
            xml += f'<shape type="obj" id="{name}"><string name="filename" value="{name}.obj"/>'
            xml += f'<boolean name="face_normals" value="true"/><ref id="{material}"/></shape>'
    (folder / "room.xml").write_text(xml + "</scene>")
    scene = rt.load_scene(str(folder / "room.xml"))
    scene.frequency = SCENARIO.band.centre_hz
    antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = antenna
    return scene


def trace(scene, positions_m):
    """The user sends and each position receives, so that one set of rays serves them all."""
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    scene.add(rt.Transmitter("user", position=USER_M.tolist()))
    for number, (y, z) in enumerate(positions_m):
        scene.add(rt.Receiver(f"site-{number}", position=np.add(ARRAY_M, [0, y, z]).tolist()))
    return SOLVER(scene, max_depth=2, samples_per_src=100_000)


def responses_in(scene):
    def responses(positions_m, frequencies_hz):
        paths = trace(scene, positions_m)
        # Not `paths.cfr`, which by default takes each position's first delay out.
        amplitudes = (paths.a[0].numpy() + 1j * paths.a[1].numpy())[:, 0, 0, 0]
        delays = paths.tau.numpy().astype(float)[:, 0]
        turns = np.exp(-2j * np.pi * delays[..., None] * frequencies_hz)
        return np.einsum("np,npf->nf", amplitudes * paths.valid.numpy()[:, 0], turns)

    return responses


def traced_gain(responses, layout):
    """The worst gain over the band, where 1 is the direct wave at every antenna."""
    band = SCENARIO.band
    direct = 299_792_458 / band.centre_hz / (4 * np.pi * np.linalg.norm(USER_M - ARRAY_M))
    traces = responses(np.array(layout.positions_m), band.frequencies_hz) / direct
    return np.abs(np.exp(1j * np.radians(layout.phase_shifts_deg[0])) @ traces).min() / len(traces)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scene = built_scene(Path(folder))
    responses = responses_in(scene)

    imported = nt.from_sionna(trace(scene, [(0, 0)]), SCENARIO, uplink=True)
    once = nt.optimize(imported).to_layout()
    print(f"one trace:   promised {once.objective:.3f}, traced {traced_gain(responses, once):.3f}")

    report = rf.run_offline(responses, SCENARIO)
    print(f"in the loop: traced {traced_gain(responses, report.layout):.3f}")
    promised_db = 20 * np.log10(report.first_layout.objective)
    print(f"against the reach's mean level, after {report.sweeps} positions:")
    print(f"  the map promised {promised_db:+.2f} dB")
    for name, gain in report.gains.items():
        print(f"  {name} traced {gain.level_db:+.2f} dB")
    print(*report.warnings, sep="\n")
    report.layout.save("layout.json")
