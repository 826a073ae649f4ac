"""Files and folders that appear whole or not at all."""

import ctypes
import fcntl
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from gpsuite.errors import InputError
from gpsuite.model.journal import log

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_claims: set[Path] = set()


def check_writable(target: Path) -> None:
    """Fail before the work rather than after it."""
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {target}: {folder} is not a folder that you may write in.")


def _hidden(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name[:100]}.{suffix}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _clear_leftovers(target: Path) -> None:
    """Of a run that was killed. Only the holder of the target's lock may call this."""
    pattern = glob.escape(_hidden(target, "").name) + "{}-" + "[0-9a-f]" * 8
    for parked in target.parent.glob(pattern.replace("{}", "previous")):
        if not target.exists():
            parked.rename(target)
        _remove(parked)
    for partial in target.parent.glob(pattern.replace("{}", "partial")):
        _remove(partial)


@contextmanager
def claimed(target: Path) -> Iterator[None]:
    """Only one process works on an output. The system frees the lock of one that dies."""
    target = target.resolve()
    if target in _claims:
        yield
        return
    check_writable(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    with _locked(_hidden(target, "lock"), target):
        _claims.add(target)
        try:
            yield
        finally:
            _claims.remove(target)
            _hidden(target, "lock").unlink(missing_ok=True)


def _locked(path: Path, target: Path) -> IO[bytes]:
    while True:
        file = path.open("ab")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(
                f"Another run is writing {target}. Wait for it, or name another output."
            ) from None
        except OSError:
            log.warning(
                f"{target.parent} offers no locks, so a second run on {target.name} would not be noticed"
            )
            return file
        with suppress(FileNotFoundError):  # its last holder may have removed it meanwhile
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                _clear_leftovers(target)
                return file
        file.close()


@contextmanager
def _aside(target: Path) -> Iterator[Path]:
    with claimed(target):
        partial = _hidden(target, f"partial-{secrets.token_hex(4)}")
        try:
            yield partial
        finally:
            _remove(partial)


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
