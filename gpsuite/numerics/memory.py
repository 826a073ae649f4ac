"""The memory a run may use, asked before large arrays are made."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpsuite.errors import ResourceError

_limit: int | None = None
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextmanager
def limited_to(size: int | None) -> Iterator[None]:
    global _limit
    previous, _limit = _limit, size or _limit
    try:
        yield
    finally:
        _limit = previous


def _words(path: str) -> list[str]:
    try:
        return Path(path).read_text(encoding="latin-1").split()
    except OSError:
        return []


def limit() -> int:
    if _limit is not None:
        return _limit
    granted = [int(word) for path in _CGROUP_LIMITS for word in _words(path) if word.isdigit()]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *granted])


def _status(field: str) -> int | None:
    words = _words("/proc/self/status")
    return 1024 * int(words[words.index(field) + 1]) if field in words else None


def peak() -> int:
    # On Linux getrusage also counts what the parent process held.
    unit = 1 if sys.platform == "darwin" else 1024
    return _status("VmHWM:") or unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_use() -> int:
    return _status("VmRSS:") or peak()


def fits(size: float) -> bool:
    return in_use() + size <= limit()


def require(size: float, purpose: str, remedy: str = "") -> None:
    if not fits(size):
        raise ResourceError(
            f"{purpose} needs about {gigabytes(size)} of memory beside the {gigabytes(in_use())} "
            f"in use, and the limit is {gigabytes(limit())}. {remedy}"
            f"{' Or allow' if remedy else 'Allow'} more with --memory, on a machine that has it."
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"
