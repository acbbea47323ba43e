"""Small links whose users have antennas, and arrays that couple."""

import numpy as np
import torch

import nfma_torch as nt
from moving_support import WAVELENGTH_M, lab
from nfma_torch.model.coupling import DipoleCoupling
from nfma_torch.model.dipoles import SOURCE_OHM, reactions
from nfma_torch.model.subcarriers import Subcarriers

DIPOLES = {"length_m": 0.0403, "radius_m": 8.6e-5}
CAPACITY = nt.Objective(kind="capacity", transmit_snr_db=15)


def mimo(antennas=3, each=2, **array):
    """Capacity in a room of seven paths."""
    room = lab(antennas, beams="digital", array=array)
    own = nt.Array(antennas=each, side_m=0.15, min_spacing_m=0.0435)
    return room.replace(users=[room.users[0].replace(array=own)], objective=CAPACITY)


def handsets(beams="digital", kind="sum-rate", **array):
    """Two users with one movable antenna each."""
    objective = {"kind": kind} | ({} if kind == "min-gain" else {"transmit_snr_db": 10})
    room = lab(3, 2, beams, array, objective)
    own = nt.Array(antennas=1, side_m=0.1, min_spacing_m=0.01)
    return room.replace(users=[user.replace(array=own) for user in room.users])


def pair_table(angles_deg=(0, 30, 60, 90), cable_deg=0, noise=0):
    """What an analyser would measure on two of `DIPOLES`, by the definition of S-parameters."""
    radii = WAVELENGTH_M * np.array([0.5, 0.6, 0.75, 1, 1.5, 2.5, 5])
    offsets = np.outer(radii, np.exp(1j * np.radians(angles_deg))).ravel()
    offsets = torch.view_as_real(torch.from_numpy(offsets))
    band = nt.Band(start_hz=3.45e9, stop_hz=3.55e9, subcarriers=5)
    tones = Subcarriers.across(band, 5, offsets)
    k, length = tones.carrier + tones.offsets, DIPOLES["length_m"]
    surface = offsets.new_tensor([DIPOLES["radius_m"] ** 2])
    own = reactions(length, surface, 0 * surface, k) / (k[:, None] * length / 2).sin() ** 2
    mutual = DipoleCoupling(nt.Dipoles(**DIPOLES)).pairs(offsets, tones)[0] * (own + SOURCE_OHM)
    z = (own[..., None, None] * torch.eye(2) + mutual[..., None, None] * (1 - torch.eye(2))).numpy()
    s = (
        (z - 50 * np.eye(2))
        @ np.linalg.inv(z + 50 * np.eye(2))
        * np.exp(-2j * np.radians(cable_deg))
    )
    s = s + noise * np.random.default_rng(0).normal(size=(*s.shape, 2)) @ [1, 1j]
    s11, s21 = s[..., 0, 0].T, s[..., 1, 0].T
    return nt.Coupling(
        offsets_m=offsets,
        frequencies_hz=band.frequencies_hz,
        s11_re=s11.real,
        s11_im=s11.imag,
        s21_re=s21.real,
        s21_im=s21.imag,
    )
