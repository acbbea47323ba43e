"""What can go wrong in a measurement. A wrong file or argument raises `InputError` instead."""

from nfma_core.errors import NfmaError


class InstrumentError(NfmaError):
    """An instrument or its switch failed, or gave something that is not a trace.

    Example:
        >>> import nfma_calibration as rf
        >>> try:
        ...     rf.FunctionInstrument(lambda antenna, hertz: [1j], [1e9, 2e9]).measure()
        ... except rf.InstrumentError as error:
        ...     print(error)
        <lambda>: gave a trace of shape (1,) for 2 frequencies
    """


class InstrumentWarning(UserWarning):
    """An instrument limits what a scan can give, or may have been left in another state.

    Example:
        >>> import warnings
        >>> import nfma_calibration as rf
        >>> with warnings.catch_warnings(action="error", category=rf.InstrumentWarning):
        ...     rf.FunctionInstrument(lambda antenna, hertz: 1j * hertz, [1e9]).close()
    """
