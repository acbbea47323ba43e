"""What can go wrong on a rig. A wrong file or argument raises `InputError` instead."""

from nfma_core.errors import NfmaError


class HardwareError(NfmaError):
    """A controller or its link failed, or is not set up as the rig file says."""


class PositionUnknownError(HardwareError):
    """Nothing may move until the rig is homed or its position is declared."""


class SwitchError(HardwareError):
    """Homing could not find a switch, or could not leave one."""


class NoPlanError(NfmaError):
    """No route was found that keeps the travel and the clearance. Nothing has moved."""
