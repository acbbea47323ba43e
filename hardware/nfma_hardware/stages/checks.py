"""The self-test's checks of a stage's moves and stops."""

from nfma_hardware.stages.driver import QUIET_S, MoveRecord, StageDriver

CheckResult = tuple[bool | None, str]  # None for what could not be told

_TOO_SHORT = "the move is too short to tell; try a longer --distance-mm"
_SLOW_READINGS = (
    "a reading that is renewed only a few times a second, as in EPICS, needs a move of a second "
    "or more, so try a longer --distance-mm"
)


def check_move(move: MoveRecord | None) -> CheckResult:
    """Check a move that arrived against the protocol."""
    if move is None:
        return None, _TOO_SHORT
    if move.call_s > max(move.expected_s / 2, QUIET_S / 3) and not move.said_moving:
        return False, (
            f"move_to() took {move.call_s:.2f} s and the move was over by then; it must start the "
            "move and return, or a long move times out and cannot be watched"
        )
    if move.said_rest_between:
        return False, "is_moving() turned false on the way; it must be true until all axes rest"
    if not move.said_moving and (move.seen_between or move.expected_s > QUIET_S / 2):
        return False, (
            f"is_moving() was never true in a move of about {move.expected_s:.2f} s; it must be "
            "true while any axis moves"
        )
    if not move.said_moving:
        return None, _TOO_SHORT
    if not move.seen_between:
        return None, (
            f"positions_mm() showed nothing between start and target; {_SLOW_READINGS}. If it "
            "only repeats the target, a stall passes as an arrival"
        )
    return True, "move_to() returns at once; is_moving() and positions_mm() follow the move"


def check_stop(stage: StageDriver) -> CheckResult | None:
    """What was wrong with the stop of its last move, if anything."""
    if not stage.moves or (move := stage.moves[-1]).stopped_at is None:
        return None
    ran_on = move.stop_s > move.expected_s / 2 and stage.is_near(move.stopped_at, move.goal)
    if ran_on and move.stop_s < QUIET_S / 2:  # a controller can take so long to hear of it
        return None, _TOO_SHORT
    if ran_on:
        return False, (
            f"it ran on to its target for {move.stop_s:.2f} s after stop() was due; stop() must "
            "halt every axis, and move_to() must not block it"
        )
    if stage.counts is None and not stage.reports_the_way:
        return None, (
            f"positions_mm() did not tell where a stop left it; {_SLOW_READINGS}. If it never "
            "does, home again after any stop"
        )
    return None
