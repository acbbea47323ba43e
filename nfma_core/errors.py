"""The errors that reach users as a message rather than a traceback."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class NfmaError(Exception):
    """Base of every error that nfma-torch raises on purpose.

    Example:
        >>> import nfma_torch as nt
        >>> issubclass(nt.InputError, nt.NfmaError)
        True
    """


class InputError(NfmaError, ValueError):
    """A file or an argument is wrong; the message says which, and how to correct it.

    Example:
        >>> import nfma_torch as nt
        >>> try:
        ...     nt.Scenario.from_dict({"bnd": {}})
        ... except nt.InputError as error:
        ...     print(error)
        scenario: unknown key 'bnd'; did you mean 'band'?
    """


class NfmaWarning(UserWarning):
    """A result may be wrong, or not the best; the message gives the cause and what to do.

    Example:
        >>> import warnings
        >>> import nfma_torch as nt
        >>> with warnings.catch_warnings(action="error", category=nt.NfmaWarning):
        ...     result = nt.optimize(nt.Scenario.published())
    """


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the complaints about its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def check_known(kind: str, name: str, known: Collection[str]) -> None:
    """Refuse a name that is not known, and suggest one that is."""
    if name not in known:
        raise InputError(f"no {kind} {name!r}; {suggestion(str(name), known)}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Point from a misspelt word to the nearest known one, or list them all."""
    choices = list(known)
    close = get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{close[0]}'?" if close else f"use one of: {', '.join(choices)}"
