"""Bytes and file objects, as the compiled half reads them."""

import io
import os
import threading
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ._arrays import InMemory
from ._options import Path

Bytes = bytes | bytearray | memoryview


@runtime_checkable
class Readable(Protocol):
    """A binary file object that can seek."""

    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, whence: int = ..., /) -> int: ...
    def tell(self) -> int: ...


# Keeps each seek together with its read, even if two volumes share a file object.
_turn = threading.RLock()


def _forget_other_threads() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


class Stream:
    """A file object, read at an offset. It stays its owner's to close."""

    def __init__(self, file: Any) -> None:
        if isinstance(file, io.TextIOBase):
            raise TypeError('the file object gives text; open it in binary mode, "rb"')
        self.file = file
        self._process = os.getpid()
        self.name = _name_of(file)
        try:
            with _turn:
                file.seek(0, os.SEEK_END)
                self.size: int = file.tell()
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise OSError(f"{self.name} cannot seek to its end ({error}); read it, and pass the bytes") from error

    def read_at(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes from `offset` on."""
        size = min(size, self.size - offset)
        if size <= 0:
            return b""
        if self._process != os.getpid() and not isinstance(self.file, io.BytesIO):
            return self._read_in_child(offset, size)
        # The cache of an fsspec file would add megabytes to each request, so the function behind it is called.
        fetch = getattr(getattr(self.file, "cache", None), "fetcher", None)
        if fetch is not None:
            found = fetch(offset, offset + size)
        else:
            with _turn:
                self.file.seek(offset)
                found = self.file.read(size)
        if len(found) > size:
            raise OSError(f"{len(found)} bytes for a request of {size}; the server must honour range requests")
        return bytes(found)

    def _read_in_child(self, offset: int, size: int) -> bytes:
        """A forked child shares the file's position with its parent, and has none of its connections."""
        raw = getattr(self.file, "raw", self.file)
        if not isinstance(raw, io.FileIO):
            raise OSError(f"{self.name} was opened before this process was forked; open it in each worker")
        return os.pread(raw.fileno(), size, offset)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=os.getpid())


def _name_of(file: Any) -> str:
    """The name whose extension tells the file's kind. Without one, its contents do."""
    for name in (getattr(file, "name", None), getattr(file, "path", None)):
        if isinstance(name, str | os.PathLike):
            name = os.fsdecode(name)
            # The query of a URL may hold a key, which must not show in messages.
            return name.partition("?")[0] if "://" in name else name
    return "the file object"


File = Path | InMemory | Stream


def as_file(source: object) -> File | None:
    """A path, bytes or a file object as a file to open. Anything else gives None."""
    if isinstance(source, Bytes):
        return "the data", [np.frombuffer(source, np.uint8)]
    if isinstance(source, Readable):
        return Stream(source)
    return source if isinstance(source, str | os.PathLike) else None


def stamp_of(file: File) -> tuple[int, ...] | None:
    """What changes when a file on disk does. Nothing tells that of a file object."""
    if not isinstance(file, str | os.PathLike):
        return None
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
