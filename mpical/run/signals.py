"""Watches for signals, and for ranks that have died."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from mpical.errors import MpicalError
from mpical.parallel import stopping
from mpical.run.mpi import World
from mpical.storage.owner import Process

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
WATCH_PAUSE_S, MISSES_BEFORE_DEAD = 1.0, 5
"""A rank must be missed this many times, so that a launcher or a normal end can come first."""


def _ask_to_stop(*_: object) -> None:
    stopping.set()


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Have the signals that end or warn a job ask it to stop at the next safe point."""
    if signal.getsignal(SIGNALS[0]) is _ask_to_stop:  # A request must outlast one of many steps.
        yield
        return
    numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, _ask_to_stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            # SLURM signals again, and that must not cut off the message of a run that has stopped.
            signal.signal(number, signal.SIG_IGN if stopping.is_set() else handler)
        stopping.clear()


@contextlib.contextmanager
def watching(world: World, rank: int, process: Process) -> Iterator[None]:
    """End the job if another rank of this host dies. Plain srun would leave the rest waiting."""
    is_over = threading.Event()

    def watch() -> None:
        n_missed = 0
        with world.failing_together():
            while not is_over.wait(WATCH_PAUSE_S):
                n_missed += not process.is_alive()
                if n_missed == MISSES_BEFORE_DEAD:
                    raise MpicalError(
                        f"Rank {rank} has died. If it ran out of memory, lower mpi.memory_limit. "
                        "To go on, run again with output.resume=true."
                    )

    # A rank in a container of its own cannot be seen.
    if rank != world.rank and process.is_alive():
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
