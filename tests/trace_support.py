"""Traces worked out by geometry, as Sionna RT gives them and as DeepMIMO stores them."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.io import savemat

from path_support import C, scenario_with

BASE, HERTZ = scenario_with(), 28e9
START = np.array([1.0, 2.0, 1.5])
ENDS = np.array([[5.0, 3.0, 1.0], [3.0, 1.0, 2.0], [9.0, 2.0, 1.5]])
SPOT = np.array([2.5, 3.0, 0.5])  # a scatterer
FLIP = np.array([1, 1, -1])  # mirrors in the floor
REFLECTION, SCATTERING, TRANSMISSION, DIFFRACTION = 1, 2, 4, 8  # as Sionna numbers them


def ray(end, factor, *corners, start=START):
    """One path by way of these (kind, point)."""
    legs = np.diff([start, *(place for _, place in corners), end], axis=0)
    length, (x, y, z), back = np.linalg.norm(legs, axis=1).sum(), legs[0], -legs[-1]
    padded = [*corners, (0, np.zeros(3)), (0, np.zeros(3))][:2]
    return {
        "a": factor * C / HERTZ / (4 * np.pi * length) + 0j,
        "tau": length / C,
        "phi_t": np.arctan2(y, x),
        "theta_t": np.arctan2(np.hypot(x, y), z),
        "phi_r": np.arctan2(back[1], back[0]),
        "theta_r": np.arccos(back[2] / np.linalg.norm(back)),
        "interactions": [kind for kind, _ in padded],
        "vertices": [place for _, place in padded],
    }


def bounce(target, flip=FLIP):
    """The corner on the way to a target by the floor, or by another wall through the origin."""
    share = (START / (START + target))[np.argmin(flip)]
    return REFLECTION, START + (target * flip - START) * share


def two_rays(end):
    return [ray(end, 0.5j, bounce(end)), ray(end, 1)]


# The second receiver has no direct path, and the third has none at all.
RAYS = [two_rays(ENDS[0]), two_rays(ENDS[1])[:1], []]


def traced(rays=RAYS, antennas=None):
    """Like Sionna's Paths with one transmitter; without `antennas`, for a synthetic array."""
    count = max(map(len, rays))
    blank = ray(ENDS[0], 1) | {"tau": -1.0}
    padded = [row + [blank] * (count - len(row)) for row in rays]
    fields = {key: np.array([[r[key] for r in row] for row in padded])[:, None] for key in blank}
    fields["valid"] = fields["tau"] > 0
    spread = {key: v[:, None, :, None].repeat(antennas or 1, 3) for key, v in fields.items()}
    fields = spread if antennas else fields
    return SimpleNamespace(
        **fields
        | {
            "a": (spread["a"].real, spread["a"].imag),
            "interactions": np.moveaxis(fields["interactions"], -1, 0),
            "vertices": np.moveaxis(fields["vertices"], -2, 0),
            "sources": (START + np.arange(antennas or 1)[:, None]).T,
            "targets": ENDS[: len(rays)].T,
            "_frequency": np.array([HERTZ]),
        }
    )


def changed(paths, **changes):
    return SimpleNamespace(**vars(paths) | changes)


def write_folder(
    folder, rays=RAYS, ids="t000_tx000_r001", suffix=".npz", tracer="Sionna", sign=0, **changes
):
    """As DeepMIMO stores a trace. `sign` is that of the delay's phase in `phase`."""
    paths = changed(traced(rays), **changes)
    a = (paths.a[0] + 1j * paths.a[1])[:, 0, 0, 0]
    digits = np.array([0, 1, 3, 0, 4, 0, 0, 0, 2])[paths.interactions[:, :, 0]]
    tables = {
        "power": 20 * np.log10(np.abs(a)),
        "phase": np.angle(a * np.exp(-2j * np.pi * abs(sign) * HERTZ * paths.tau[:, 0]), deg=True)
        * (-1 if sign > 0 else 1),
        "delay": paths.tau[:, 0],
        "aod_az": np.degrees(paths.phi_t[:, 0]),
        "aod_el": np.degrees(paths.theta_t[:, 0]) * (not sign),  # others' are not to be trusted
        "aoa_az": np.degrees(paths.phi_r[:, 0]),
        "aoa_el": np.degrees(paths.theta_r[:, 0]) * (not sign),
        "inter": np.where(digits[1], 10 * digits[0] + digits[1], digits[0]),
    }
    tables = {name: np.where(paths.valid[:, 0], table, np.nan) for name, table in tables.items()}
    corners = np.where(digits[..., None], paths.vertices[:, :, 0], np.nan)
    tables |= {
        "inter_pos": np.moveaxis(corners, 0, 2),
        "rx_pos": paths.targets.T,
        "tx_pos": paths.sources.T,
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        path, table = Path(folder, f"{name}_{ids}{suffix}"), table.astype(np.float32)
        if suffix == ".mat":
            savemat(path, {name: table})
        elif suffix == ".npy":
            np.save(path, np.asfortranarray(table))
        else:
            np.savez_compressed(path, **{name: table})
    params = {"rt_params": {"frequency": int(HERTZ), "raytracer_name": tracer}}
    Path(folder, "params.json").write_text(json.dumps(params))
    return Path(folder)


def rays_up(user):
    return [ray(START, 0.5j, bounce(user), start=user), ray(START, 1, start=user)]


def uplink_paths(rays=None):
    """The first two users transmit, and the array receives."""
    paths = traced(rays or [rays_up(user) for user in ENDS[:2]])
    axes = {"interactions": (1, 2), "vertices": (1, 2)}
    fields = {k: v.swapaxes(*axes.get(k, (0, 1))) for k, v in vars(paths).items() if k[0] in "tpiv"}
    parts = [part.swapaxes(0, 2) for part in paths.a]
    return changed(
        paths, **fields | {"a": parts, "sources": paths.targets, "targets": paths.sources}
    )


def uplink_folder(folder, rays, **options):
    """The array is the second row, and each user has its own files."""
    for number, own in enumerate(rays):
        places = {"sources": ENDS[number][:, None], "targets": np.array([ENDS[2], START]).T}
        write_folder(folder, [[], own], f"t000_tx{number:03}_r001", **places, **options)
    return folder
