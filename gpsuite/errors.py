"""Failures that are the user's to mend, each with its exit status."""

import difflib
from collections.abc import Iterable
from itertools import islice


class GpsuiteError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_status = 1


class InputError(GpsuiteError):
    """Bad parameters or input."""

    exit_status = 2


class NotConvergedError(GpsuiteError):
    """An iterative method stopped short of its tolerance."""

    exit_status = 3


class ResourceError(GpsuiteError):
    """Not enough memory or disk."""

    exit_status = 4


class Stopped(BaseException):
    """A signal asked the run to end."""

    def __init__(self, number: int) -> None:
        self.number = number


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few names, for a message."""
    first = [str(name) for name in islice(names, most + 1)]
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name closest to a mistaken one."""
    by_folded = {choice.casefold(): choice for choice in valid}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Choose from: {some(by_folded.values(), 30)}."
