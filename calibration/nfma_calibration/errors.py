"""What can go wrong in a measurement. A wrong file or argument raises `InputError` instead."""

from nfma_core.errors import NfmaError


class InstrumentError(NfmaError):
    """An instrument or its switch failed, or gave something that is not a trace."""


class InstrumentWarning(UserWarning):
    """An instrument may have been left in another state than it was found in."""
