"""Read text however it was saved, and write files whole or not at all."""

import codecs
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

from nfma_core.errors import InputError

FilePath = str | os.PathLike[str]

MAX_TEXT_BYTES = 64_000_000

_SCAN_HEAD = re.compile(rb'.{0,3}\{"format": ?\d+, ?"started"')

# UTF-32's little-endian mark begins with UTF-16's, so it must be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: FilePath, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or cp1252 file, without a mark and with `\\n` ends."""
    too_large = InputError(f"{path}: larger than the limit of {max_bytes / 1e6:g} MB")
    try:
        if Path(path).stat().st_size > max_bytes:
            raise too_large
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)  # a pipe has no size to check first
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > max_bytes:
        raise too_large
    try:
        text = _decode(data).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8 text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def check_writable(path: FilePath) -> None:
    """Refuse an output name before the work whose result would be lost."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"{path}: is a folder; give a file name")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder '{target.parent}' does not exist; create it")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write there; choose another place")


def check_replaceable(path: FilePath) -> None:
    """Like `check_writable`, and a scan, which may hold a day's measurements, is never replaced."""
    check_writable(path)
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                if _SCAN_HEAD.match(file.read(40)):
                    raise InputError(f"{path}: a scan is never overwritten; choose another name")


def make_folder(path: FilePath) -> Path:
    """Create an output folder if it is not there."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot create this folder: {error.strerror}") from None
    return Path(path)


def write_file(path: FilePath, content: str | bytes, *, own: bool = False) -> None:
    """Replace a file in one step, so that a crash leaves the old one or the new one.

    A scan is refused, unless it is the caller's `own`.
    """
    (check_writable if own else check_replaceable)(path)
    data = content.encode() if isinstance(content, str) else content
    target = Path(path)
    if target.exists() and not target.is_file():  # a device or pipe must not be replaced
        target.write_bytes(data)
        return
    target = target.resolve()
    temporary = target.with_name(f".nfma-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        hint = "; close any program that has it open" if isinstance(error, PermissionError) else ""
        raise InputError(f"{path}: cannot write it: {error.strerror}{hint}") from None
    finally:
        temporary.unlink(missing_ok=True)
