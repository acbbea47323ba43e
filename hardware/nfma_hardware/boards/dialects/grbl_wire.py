"""Lines and status reports of the Grbl family, on a wire that has no checksums."""

from nfma_hardware.boards.dialects import grbl_settings as read
from nfma_hardware.boards.dialects.base import REPLY_S, RESTARTED, SILENT, Dialect
from nfma_hardware.boards.dialects.replies import (
    Ack,
    Alarm,
    Banner,
    GrblReply,
    Refusal,
    Report,
    Text,
    parse_grbl,
)
from nfma_hardware.control.conversation import Talk
from nfma_hardware.errors import HardwareError, SwitchError

MOVING = ("Run", "Jog", "Home", "Hold:1", "Door:2", "Door:3")
_UNHOMED_ALARMS = {"grblhal": 11, "fluidnc": 14}
_SWITCH_ALARMS = (8, 9)
# With automatic reports on ($481), grblHAL ignores `?`; they come at least once a second.
_REPORT_S = 1.25
_MOST_ANSWER_LINES = 2000  # far more than any list of settings, so that only a flood is cut


class GrblWire(Dialect):
    def _next(self, until: float) -> Talk[GrblReply | None]:
        line = yield until
        reply = None if line is None else parse_grbl(line)
        if isinstance(reply, Banner):
            raise HardwareError(RESTARTED)
        if isinstance(reply, Alarm) and reply.code != _UNHOMED_ALARMS.get(self.settings.firmware):
            known = read.ALARMS | read.OWN_ALARMS.get(self.settings.firmware, {})
            kind = SwitchError if reply.code in _SWITCH_ALARMS else HardwareError
            raise kind(f"alarm {read.explain(reply.code, known)}")
        return reply

    def _exchange(self, line: str) -> Talk[list[str] | Refusal | None]:
        """Send a line; get the text before its `ok`, its refusal, or None if neither came."""
        yield f"{line}\n".encode()
        until, texts = self.now() + REPLY_S, list[str]()
        while (reply := (yield from self._next(until))) is not None:
            if isinstance(reply, Ack | Refusal):
                return texts if isinstance(reply, Ack) else reply
            if isinstance(reply, Text) and len(texts) < _MOST_ANSWER_LINES:
                texts.append(reply.text)
                until = self.now() + REPLY_S  # a long list takes time on a slow link
        return None

    def _command(self, line: str) -> Talk[None]:
        answer = yield from self._exchange(line)
        if isinstance(answer, Refusal):  # nothing was done, so a damaged line can be sent again
            yield from self._clear_error()
            answer = yield from self._exchange(line)
        if isinstance(answer, Refusal):
            yield from self._clear_error()
            raise refused(line, answer)
        if answer is None:
            raise HardwareError(SILENT)

    def _clear_error(self) -> Talk[None]:
        """grblHAL repeats an error for every line until it gets an empty one."""
        yield from self._exchange("")

    def _query(self, line: str, *, optional: bool = False) -> Talk[list[str]]:
        """The answer to a question. An `optional` one that is refused has none."""

        def ask() -> Talk[list[str] | None]:
            yield from self.listen(0)
            answer = yield from self._exchange(line)
            if optional and isinstance(answer, Refusal):
                yield from self._clear_error()
                return []
            if not isinstance(answer, list):
                return None
            return [text for text in answer if not text.startswith("[MSG")]

        return self.agreed(ask, line)

    def _ask_report(self) -> Talk[Report | None]:
        yield b"?"
        until = self.now() + _REPORT_S
        while (reply := (yield from self._next(until))) is not None:
            if isinstance(reply, Report):
                return reply
        return None

    def _steady_report(self) -> Talk[Report]:
        yield from self.listen(0)
        previous, unanswered = None, 0
        for _ in range(8):
            report = yield from self._ask_report()
            if report is None:
                if (unanswered := unanswered + 1) > 2:
                    raise HardwareError(SILENT)
                continue
            same_state = previous and previous.state == report.state
            if (
                previous
                and same_state
                and (previous.values == report.values or report.state in MOVING)
            ):
                return report
            previous = report
        raise HardwareError("no two status reports agree; check the cable and the baud rate")


def refused(line: str, refusal: Refusal) -> HardwareError:
    return HardwareError(
        f"it refused '{line}' with error {read.explain(refusal.code, read.ERRORS)}"
    )
