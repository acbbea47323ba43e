"""Files that grow by a line of JSON at a time, so that a crash tears one line at most."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nfma_core.errors import NfmaError
from nfma_core.text import FilePath


@contextmanager
def locked(lock_file: Path, busy: NfmaError) -> Iterator[None]:
    """Raises `busy` if another writer holds the lock. The system frees it on a kill."""
    from filelock import FileLock, Timeout

    try:
        # Not thread-local, since another thread may be the one that closes.
        lock = FileLock(lock_file, thread_local=False).acquire(timeout=0)
    except Timeout:
        raise busy from None
    with lock:
        yield


@contextmanager
def appending(path: FilePath, *, sync: bool) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Gives a function that adds a record. With `sync`, it returns once that is on the disk."""
    with Path(path).open("a+b", buffering=0) as file:

        def write(data: bytes) -> None:
            try:
                while data:
                    data = data[file.write(data) :]
                if sync:
                    os.fsync(file.fileno())
            except OSError as error:
                problem = f"cannot write it: {error.strerror}; what it holds is kept"
                raise NfmaError(f"{path}: {problem}") from None

        if file.seek(0, os.SEEK_END):
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                write(b"\n")  # closes a torn line
        yield lambda record: write(line_of(record).encode())


def line_of(record: Mapping[str, Any]) -> str:
    return json.dumps(record, separators=(",", ":"), default=str) + "\n"


def record_in(line: str | bytes) -> dict[str, Any] | None:
    """None for a line that is blank or torn."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None
