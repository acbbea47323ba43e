"""Decide whether a stage's position is known on connecting."""

from nfma_hardware.control.ledger import Record
from nfma_hardware.stages.driver import StageDriver


def resume(stage: StageDriver, record: Record | None) -> None:
    """Take over a position if the stage confirms it. A reading that a boot also gives does not."""
    if record and not record.is_for(stage.axes):
        record = None
    if stage.controller.absolute:
        _from_absolute_reading(stage, record)
        return
    if record is None or stage.was_moving:
        return
    stage.shift = record.shift
    unchanged = record.current and stage.is_near(stage.last, stage.own_mm(record.counts))
    homing = stage.controller.homing
    boots = [stage.zero_mm, *[stage.home_mm] * homing]
    if not any(stage.is_near(stage.last, boot) for boot in boots):
        if unchanged:
            stage.adopt(record.counts)
        else:
            stage.advice.append("it is not where the last command left it")
    elif unchanged and not (homing or stage.vertical):
        stage.adopt(record.counts)
        stage.advice.append(
            "it reads zero, as it would after a power cut, and its last position is taken over; "
            "declare it anew if the stage was moved by hand"
        )
    else:
        stage.before_restart = record.counts
        stage.advice.append(
            "it reads what it might after a power cut, so its last position is not taken over"
        )


def _from_absolute_reading(stage: StageDriver, record: Record | None) -> None:
    at = stage.last
    inside = {a: min(max(at[a], x.travel_mm[0]), x.travel_mm[1]) for a, x in stage.axes.items()}
    left = [stage.own_mm(record.counts)] if record else []
    problem = "may be metres" if stage.may_read_metres else None
    for meant in left if problem else [*left, inside, stage.home_mm]:
        if stage.is_near(at, meant):
            stage.adopt(stage.nearest_counts(meant))
            return
    cure = "declare that position" if problem else "bring it back by its own controls"
    stage.advice.append(
        f"positions_mm() gives {at}, which {problem or 'is outside travel_mm'}, so its position "
        f"counts as unknown; if those are millimetres, {cure}"
    )
