"""The rig file, and its positions as motor steps. Pickles look for its classes here."""

from nfma_hardware.rig.file import Antenna, Axis, Controller, Motor, Rig, example_rig

__all__ = ["Antenna", "Axis", "Controller", "Motor", "Rig", "example_rig"]
