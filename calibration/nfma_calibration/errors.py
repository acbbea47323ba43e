"""What can go wrong in a measurement. A wrong file or argument raises `InputError` instead."""

from collections.abc import Iterator
from contextlib import contextmanager

from nfma_core.errors import InputError, NfmaError


class InstrumentError(NfmaError):
    """An instrument or its switch failed, or gave something that is not a trace."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the complaints about its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
