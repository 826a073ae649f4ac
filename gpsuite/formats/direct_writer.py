"""A large file written from start to end, past the system's cache where that is possible.

The cache would need a fresh page for every 4 kB, which can take longer than the disk does.
"""

import errno
import fcntl
import mmap
import os
from contextlib import suppress
from io import FileIO

_DIRECT = getattr(os, "O_DIRECT", 0)
_BUFFER = 1 << 23


class DirectWriter:
    def __init__(self, file: FileIO) -> None:
        self._file, self._flags = file, fcntl.fcntl(file, fcntl.F_GETFL)
        self._buffer, self._filled = memoryview(mmap.mmap(-1, _BUFFER)), 0  # starts on a page
        with suppress(OSError):
            fcntl.fcntl(file, fcntl.F_SETFL, self._flags | _DIRECT)

    def write(self, data: memoryview) -> None:
        while data:
            count = min(len(data), _BUFFER - self._filled)
            self._buffer[self._filled : self._filled + count] = data[:count]
            self._filled, data = self._filled + count, data[count:]
            if self._filled == _BUFFER:
                self._flush()

    def finish(self) -> None:
        self._use_cache()
        self._flush()

    def _use_cache(self) -> None:
        fcntl.fcntl(self._file, fcntl.F_SETFL, self._flags)

    def _flush(self) -> None:
        rest, self._filled = self._buffer[: self._filled], 0
        while rest:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                self._use_cache()  # some file systems refuse only now
                rest = rest[self._file.write(rest) :]
