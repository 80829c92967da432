"""Text however an editor saved it, and writes that finish or leave the old file untouched."""

import codecs
import glob
import os
import socket
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path) -> str:
    """Return UTF-8, UTF-16 or UTF-32 text with plain line ends."""
    raw = path.read_bytes()
    encoding = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}: line {line} is not Unicode text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make a failed write name its file. A full disk names none, and a draft's name is no help."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise OSError(f"{path}: {error}") from error
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from error


def drafts_of(path: Path) -> list[Path]:
    """Return the files of the writes to a path that have not finished."""
    return list(path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"))


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` only if the block ends without an error."""
    target = Path(path)
    # A draft names its writer, so that the next one can tell whether it was killed.
    host = f"{zlib.crc32(socket.gethostname().encode()):08x}"
    for other in drafts_of(target):
        writer = other.suffixes[-2][1:]
        if writer.startswith(host) and not psutil.pid_exists(int(writer[8:16], 16)):
            with suppress(OSError):
                other.unlink()
    draft = target.with_name(f".{target.name}.{host}{os.getpid():08x}{uuid.uuid4().hex[:16]}.tmp")
    try:
        with naming(target), draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with naming(target):
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode("utf-8"))


def append_line(path: Path, line: str) -> None:
    """Put a line on the disk before returning."""
    with naming(path), path.open("ab") as file:
        file.write(line.encode())
        file.flush()
        os.fsync(file.fileno())


def too_new(path: str | os.PathLike[str], found: int, known: int) -> ValueError:
    """Return the error for a file that a later release wrote."""
    return ValueError(
        f"{path} has format version {found}, newer than the version {known} that this release "
        "reads. Upgrade ltgl-torch."
    )
