"""Threads and memory of every rank: as the user says, or its part of what is granted."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gpsuite import ranks
from gpsuite.numerics import grants, memory, threads


def _entered(thread_limit: int | None, memory_limit: int | None, neighbours: int) -> ExitStack:
    stack = ExitStack()
    stack.enter_context(threads.limited_to(thread_limit or grants.cpus(neighbours)))
    stack.enter_context(memory.limited_to(memory_limit or grants.memory() // neighbours))
    return stack


@contextmanager
def limited_to(thread_limit: int | None, memory_limit: int | None) -> Iterator[None]:
    machines = ranks.each(socket.gethostname)
    stacks = ranks.Held(
        _entered, thread_limit, memory_limit, ranks.PerRank(map(machines.count, machines))
    )
    with stacks.own():  # the other ranks end with the program
        yield
