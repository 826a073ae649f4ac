"""Files and folders that appear whole or not at all."""

import ctypes
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpsuite.errors import InputError

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def check_writable(target: Path) -> None:
    """Fail before the work rather than after it."""
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {target}: {folder} is not a folder that you may write in.")


@contextmanager
def _aside(target: Path) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:100]}.partial-{secrets.token_hex(4)}")
    try:
        yield partial
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def new_file(target: Path) -> Iterator[Path]:
    target = target.resolve()
    with _aside(target) as partial:
        yield partial
        _flush(partial)
        partial.replace(target)


@contextmanager
def new_folder(target: Path) -> Iterator[Path]:
    target = target.resolve()
    with _aside(target) as partial:
        partial.mkdir()
        yield partial
        for path in partial.rglob("*"):
            if path.is_file() and not path.is_symlink():
                _flush(path)
        if target.exists():
            shutil.copymode(target, partial)
            _exchange(partial, target)
        else:
            partial.rename(target)


def _exchange(new: Path, old: Path) -> None:
    """Swap two folders, in one step where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename and not rename(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(old), _RENAME_EXCHANGE):
        return
    parked = new.with_name(new.name.replace(".partial-", ".previous-"))
    old.rename(parked)
    try:
        new.rename(old)
    except BaseException:
        parked.rename(old)
        raise
    parked.rename(new)
