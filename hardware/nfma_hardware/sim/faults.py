"""Faults that can be scheduled on a simulated board."""

import random

from nfma_core.errors import check_known

# These shape every boot from then on.
BOOT_FAULTS = ("no_banner", "boot_noise", "slow_boot", "stuck_alarm")
# These strike once, at a move.
MOVE_FAULTS = (
    "restart_between_moves",
    "restart_in_move",
    "cable_pulled",
    "stale_idle",
    "aborted_move",
    "slow_move",
    "hard_limit",
)
# These strike once, at a command, an `ok` or a position report.
WIRE_FAULTS = ("silence", "lost_command_byte", "lost_ok_byte", "lost_report_byte")
# These change how a board is set up, when its port next opens.
SETUP_FAULTS = (
    "reversed_homing",
    "short_range",
    "rounded_steps",
    "missing_switch",
    "feed_override",
    "slow_reports",
    "emergency_stop",
    "sliding_axis",
)
# These strike once, between two connections.
PAUSE_FAULTS = ("power_cycle", "swapped_ports")
#: The faults that a `SimulatedRig` can have, by name. `nfma_hardware` exports them.
FAULTS = BOOT_FAULTS + MOVE_FAULTS + WIRE_FAULTS + SETUP_FAULTS + PAUSE_FAULTS


class Faults:
    """A countdown for each pending fault, and a list of those that have struck."""

    def __init__(self, seed: int = 0) -> None:
        self.random = random.Random(seed)
        self.pending: dict[str, int] = {}
        self.struck: list[str] = []

    def add(self, fault: str, after: int | None = None) -> None:
        """Let `after` chances pass first; by default the seed chooses how many."""
        check_known("fault", fault, FAULTS)
        chances = 40 if fault in WIRE_FAULTS else 1 if fault in SETUP_FAULTS + PAUSE_FAULTS else 3
        self.pending[fault] = self.random.randrange(chances) if after is None else after

    def holds(self, fault: str) -> bool:
        """Whether a lasting fault is in force."""
        if fault in self.pending and fault not in self.struck:
            self.struck.append(fault)
        return fault in self.pending

    def due(self, fault: str) -> bool:
        """Give a fault one chance to strike."""
        if fault not in self.pending:
            return False
        self.pending[fault] -= 1
        if self.pending[fault] >= 0:
            return False
        del self.pending[fault]
        self.struck.append(fault)
        return True

    def damage(self, data: bytes, fault: str) -> bytes:
        """Lose one byte, if that fault is due."""
        if not data or not self.due(fault):
            return data
        lost = self.random.randrange(len(data))
        return data[:lost] + data[lost + 1 :]
