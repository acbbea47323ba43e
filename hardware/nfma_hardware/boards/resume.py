"""Decide whether the position that the last command left still holds."""

from nfma_hardware.boards.board import Board
from nfma_hardware.control.conversation import Talk
from nfma_hardware.control.ledger import Record

_DECLARE_IF_MOVED = "declare it anew if the stage was moved by hand"


def resume(board: Board, record: Record | None) -> Talk[None]:
    """Take over a position if the board confirms it. Counts that a boot also shows do not."""
    if record is None or not record.is_for(board.axes):
        return
    unchanged = board.matches(record)
    if not board.looks_freshly_booted or (yield from board.dialect.is_marked()):
        if unchanged:
            yield from board.adopt(record.counts, record.shift)
    elif unchanged or board.restarted_on_opening or not record.current:
        board.before_restart = record.counts
        if not board.controller.homing:
            yield from _without_switches(board, record, unchanged)


def _without_switches(board: Board, record: Record, unchanged: bool) -> Talk[None]:
    if board.restarted_on_opening and board.vertical:
        board.advice.append(
            "it restarted when its port opened, and with the motors off gravity may have pulled "
            f"{', '.join(board.vertical)} down, so its last position is not taken over; if such "
            "an axis cannot slide, write self_locking = true for it in the rig file"
        )
    elif board.restarted_on_opening:
        yield from board.declare(record.counts)
        board.advice.append(
            "it restarted when its port opened, so its last position is taken over; "
            + _DECLARE_IF_MOVED
        )
    elif unchanged and not record.marked:
        yield from board.adopt(record.counts, record.shift)
        board.advice.append(
            "its step counts are also those of a board that was switched off and on, and its "
            f"last position is taken over; {_DECLARE_IF_MOVED}"
        )
    else:
        board.advice.append(
            "it was switched off or reset since the last command, so its position is unknown"
        )
