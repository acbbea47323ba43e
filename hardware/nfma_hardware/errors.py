"""What can go wrong on a rig. A wrong file or argument raises `InputError` instead."""

from nfma_core.errors import NfmaError


class HardwareError(NfmaError):
    """A controller or its link failed, or is not set up as the rig file says.

    A `Testbed` tries to stop every controller before it passes on a fault.

    Example:
        >>> import nfma_hardware as hw
        >>> rig = hw.example_rig("xy-stage")
        >>> simulated = hw.SimulatedRig(rig)
        >>> with hw.connect(simulated.rig) as testbed:
        ...     testbed.home()
        ...     simulated.inject("hard_limit", after=0)
        ...     try:
        ...         testbed.move([[0.0, 0.0]])
        ...     except hw.HardwareError:
        ...         print(simulated.moving, testbed.unknown)
        False ['stage']
    """


class PositionUnknownError(HardwareError):
    """Nothing may move until the rig is homed or its position is declared.

    Example:
        >>> import nfma_hardware as hw
        >>> with hw.connect(hw.example_rig("xy-stage"), dry_run=True) as testbed:
        ...     try:
        ...         testbed.move([[0.0, 0.0]])
        ...     except hw.PositionUnknownError:
        ...         testbed.home()
    """


class SwitchError(HardwareError):
    """Homing could not find a switch, or could not leave one."""


class NoPlanError(NfmaError):
    """No route was found that keeps the travel and the clearance. Nothing has moved.

    Example:
        >>> import nfma_hardware as hw
        >>> start, rail = [[0.0, 0.0], [0.1, 0.0]], [[0, 0.1, 0, 0]] * 2
        >>> try:
        ...     hw.plan_layouts(start, start[::-1], boxes_m=rail, clearance_m=0.02, keep_order=True)
        ... except hw.NoPlanError:
        ...     print("they cannot pass each other")
        they cannot pass each other
    """
