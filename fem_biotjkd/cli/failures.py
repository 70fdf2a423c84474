"""Ending a command on all ranks, with one message and one status, wherever it failed."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from fem_biotjkd.cli.console import say
from fem_biotjkd.errors import BiotJKDError, InputError

_PATIENCE = 5.0  # s that a failed rank waits for the others to fail too.


def run_to_the_end(world: Any, command: Callable[[], int], *, with_traceback: bool = False) -> int:
    """Run a command on every rank, report its error if it has one, and give its exit status.

    If some ranks fail while the others wait for them in a collective call, this aborts the job.

    Args:
        world: All ranks, or None without MPI.
        command: Gives the status if it does not fail.
        with_traceback: Whether to print the error's traceback too.
    """
    # A communicator of its own, which no unfinished call of the command can be mistaken for.
    comm = world.Dup() if world is not None and world.size > 1 else None
    try:
        status, message = command(), ""
    except Exception as error:
        status, message = _describe(error, with_traceback)
    if comm is not None:
        if not _all_arrive(comm, _PATIENCE if message else float("inf")):
            _abort(world, comm, status, message)
        status, message = min(comm.allgather((status, message)), key=lambda report: not report[1])
        comm.Free()
    if message:
        say(world, message, sys.stderr)
    return status


def _describe(error: Exception, with_traceback: bool) -> tuple[int, str]:
    text = " ".join(str(error).split())
    if isinstance(error, BiotJKDError):
        lines = str(error).splitlines()
    elif isinstance(error, MemoryError):
        lines = [f"out of memory ({text or 'no details'}); use more nodes, fewer cells or a lower degree"]
    elif isinstance(error, OSError):
        lines = [text]
    else:
        lines = [f"{type(error).__name__}: {text} (--traceback shows where)"]
    origin = "".join(traceback.format_exception(error)) if with_traceback else ""
    return 2 if isinstance(error, InputError) else 1, origin + "\n".join(f"error: {line}" for line in lines)


def _all_arrive(comm: Any, patience: float) -> bool:
    request, start = comm.Ibarrier(), time.monotonic()
    while not request.Test():
        if time.monotonic() - start > patience:
            return False
        time.sleep(0.002)
    return True


def _abort(world: Any, comm: Any, status: int, message: str) -> NoReturn:
    """End the job. Of the ranks that come here, the lowest prints its message."""
    notices = [comm.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]  # noqa: F841  Kept alive.
    for _ in range(100):
        time.sleep(0.01)
        if comm.iprobe():
            time.sleep(2 * _PATIENCE)  # The lower rank's abort ends this one first.
            break
    say(None, f"{message} (on rank {comm.rank})", sys.stderr)
    time.sleep(0.5)  # The launcher drops output that it has not yet passed on.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    world.Abort(status)
    raise SystemExit(status)
