"""A result folder: what may be replaced, how it appears, and its run.json."""

import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gpsuite import ranks
from gpsuite.errors import InputError, some
from gpsuite.formats import atomic, container
from gpsuite.formats.tsv import write_table
from gpsuite.model.journal import Journal, log
from gpsuite.numerics import memory
from gpsuite.numerics.threads import in_parallel, thread_count
from gpsuite.version import __version__

RUN_FILE = "run.json"


def _own_files(folder: Path) -> list[str] | None:
    """The files that gpsuite wrote, or None if the folder is not a result."""
    try:
        run = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        return [RUN_FILE, *run["files"]] if "gpsuite_version" in run else None
    except (OSError, ValueError, TypeError, KeyError):
        return None


def check_replaceable(folder: Path, inputs: Sequence[Path] = ()) -> None:
    for path in inputs:
        if folder.resolve() in (path.resolve(), path.resolve().parent):
            raise InputError(
                f"The output {folder} is also an input, and would be replaced. Name another."
            )
    atomic.check_writable(folder)
    if not folder.exists():
        return
    if Path.cwd().is_relative_to(folder.resolve()):
        raise InputError(f"The output {folder} holds the working directory. Name another with -o.")
    if not folder.is_dir() or (any(folder.iterdir()) and _own_files(folder) is None):
        raise InputError(
            f"{folder} exists and is not a gpsuite result, so it is left alone. Name another "
            "output with -o."
        )


@contextmanager
def claimed(folder: Path | None, inputs: Sequence[Path] = ()) -> Iterator[None]:
    """For a whole run, so that a second one is refused before it does any work."""
    if folder is None:
        yield
        return
    check_replaceable(folder, inputs)
    with atomic.claimed(folder):
        yield


@contextmanager
def new_result(
    folder: Path, program: str, parameters: Mapping[str, Any], journal: Journal
) -> Iterator[Path]:
    """A folder to fill, which then gains qc.tsv and run.json and takes the place of `folder`."""
    with atomic.new_folder(folder) as partial:
        with journal.stage("write"):
            yield partial
            findings = (
                {"action": f.action, "subject": f.subject, "name": f.names, "reason": f.reason}
                for f in journal.findings
            )
            write_table(partial / "qc.tsv", ["action", "subject", "name", "reason"], findings)
            inputs = _described_inputs(journal)
        run = _run_record(program, parameters, inputs, journal)
        run["files"] = sorted(path.name for path in partial.iterdir())
        (partial / RUN_FILE).write_text(
            json.dumps(run, indent=1, default=_absolute) + "\n", encoding="utf-8"
        )
        check_replaceable(folder)
        _carry_over(folder, partial)


def _absolute(path: Path) -> str:
    return str(path.absolute())


def _carry_over(old: Path, new: Path) -> None:
    """What the user added to the previous result is not ours to delete."""
    if not old.is_dir():
        return
    own = _own_files(old) or []
    added = sorted(path for path in old.iterdir() if path.name not in own)
    for path in added:
        if (new / path.name).exists():
            raise InputError(f"{path} was not written by gpsuite and would be replaced. Move it.")
        if path.is_dir() and not path.is_symlink():
            shutil.copytree(path, new / path.name, symlinks=True, copy_function=_link_or_copy)
        else:
            _link_or_copy(path, new / path.name)
    if added:
        log.warning(f"kept from the previous {old}, unchanged: {some(p.name for p in added)}")


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target, follow_symlinks=False)
    except OSError:
        shutil.copy2(source, target, follow_symlinks=False)


def _described_inputs(journal: Journal) -> list[dict[str, Any]]:
    def describe(path: Path) -> dict[str, Any]:
        sealed = journal.inputs[path]
        digest = {"sealed_xxh128": sealed} if sealed else {"sha256": container.checksum(path)}
        return {"path": str(path.absolute()), "bytes": path.stat().st_size, **digest}

    return in_parallel(describe, journal.inputs)


def _run_record(
    program: str, parameters: Mapping[str, Any], inputs: list[dict[str, Any]], journal: Journal
) -> dict[str, Any]:
    return {
        "program": program,
        "gpsuite_version": __version__,
        "started": datetime.fromtimestamp(journal.started, UTC).isoformat(timespec="seconds"),
        "parameters": parameters,
        "inputs": inputs,
        "counts": journal.counts,
        "methods": journal.methods,
        "measures": journal.measures,
        "convergence": [asdict(c) | {"iterations": c.iterations} for c in journal.convergence],
        "seconds": journal.seconds | {"total": time.time() - journal.started},
        "threads": thread_count(),
        "peak_memory_bytes": max(peaks := ranks.each(memory.peak)),
        "peak_memory_bytes_by_rank": peaks,
        "forecast": asdict(journal.forecast),
    }
