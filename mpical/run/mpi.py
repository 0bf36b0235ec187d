"""The ranks of a run: how they start, wait for one another, and fail together."""

import os
import re
import socket
import sys
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from mpical.errors import MpicalError, explain
from mpical.parallel import alone, if_many

Value = TypeVar("Value")

LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    # The step's count. SLURM_NTASKS is the allocation's, and a batch script's one process has it.
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
MPIRUN_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


class Reported(MpicalError):
    """A fault that every rank knows of, and that another rank reports."""

    def __init__(self, fault: BaseException | None = None) -> None:
        self.fault = fault


def leave_interactive_step() -> None:
    """A shell from `srun --pty` gives its step's variables to commands that are no part of it."""
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    is_under_mpirun = any(name in os.environ for name in MPIRUN_VARIABLES)
    if "SLURM_PTY_PORT" in os.environ and not (is_task or is_under_mpirun):
        for name in list(os.environ):
            if name.startswith(("PMI_", "PMIX_", "SLURM_STEP", "SLURM_PROCID")):
                del os.environ[name]


def launched() -> tuple[str, int, int]:
    """Return the name of the launcher's size variable, its value, and this process's rank."""
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdecimal():
            return size, int(os.environ[size]), int(os.environ.get(rank, 0))
    return "", 1, 0


class World:
    def __init__(self, comm: Any = None, is_private: bool = False) -> None:
        """Collective over `comm`, or all ranks. Private messages never meet a caller's."""
        try:
            from mpi4py import MPI
            from mpi4py.util import pkl5
        except (ImportError, RuntimeError) as error:
            raise MpicalError(
                f"Cannot load an MPI library ({str(error).splitlines()[0]}). "
                "Load your site's MPI module, or `pip install mpich`."
            ) from error
        # Unlike a plain communicator, this one can send objects that are larger than 2 GiB.
        self.mpi, self.wrap = MPI, pkl5.Intracomm
        comm = MPI.COMM_WORLD if comm is None else comm
        self.comm = self.wrap(comm.Dup() if is_private else comm)
        self.rank, self.size = self.comm.rank, self.comm.size
        self.host = socket.gethostname()
        self.hosts: list[str] = self.comm.allgather(self.host)
        _unlink_shared_memory()
        self.waiting: Callable[[], AbstractContextManager[None]] = nullcontext
        """Is entered while this rank waits for others."""
        self.allows_threads = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self.debug = False
        self._shared_fault: BaseException | None = None
        self._sending: list[Any] = []
        self._abort_lock = threading.Lock()
        variable, n_launched, launched_rank = launched()
        if MPI.COMM_WORLD.size == 1 and n_launched > 1:
            library = " ".join(MPI.Get_library_version().split()[:3])
            fault = MpicalError(
                f"The launcher started {n_launched} copies ({variable}), but MPI joined none of "
                f"them, so each would do all the work. Use the mpirun that belongs to {library}, "
                "or give srun the right --mpi=."
            )
            raise Reported(fault) if launched_rank else fault

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """End every rank when this one meets an error that the others cannot know of."""
        try:
            yield
        except BaseException as error:
            if error is self._shared_fault or self.size == 1:
                error.wants_traceback = self.debug and self.rank == 0  # type: ignore[attr-defined]
                raise
            self._abort_lock.acquire()  # Never released: other threads' errors follow from this.
            if isinstance(error, MpicalError | OSError | MemoryError) and not self.debug:
                cause = explain(error)
            else:
                cause = "".join(traceback.format_exception(error))
            message = f"mpical: error on rank {self.rank} ({self.host}): {cause}"
            print(message, file=sys.stderr, flush=True)
            time.sleep(0.2)  # The launcher drops output that it has not passed on by the abort.
            self.comm.Abort(1)
            os._exit(1)

    def on_root(self, work: Callable[[], Value]) -> Value | None:
        """Do something on rank 0, which may `map` over the others. All raise a user's fault."""
        result = None
        fault: BaseException | None = None
        if self.rank == 0:
            try:
                result = work()
            except (MpicalError, OSError, SystemExit) as error:  # A parser of arguments exits.
                fault = error
        verdict = Reported(fault) if isinstance(fault, MpicalError | OSError) else fault
        # Rank 0 announces each function to map, and at last the verdict: a fault, or None.
        while callable(announced := self._announce(verdict)):
            self._map_share(announced, self.comm.scatter(None))
        if announced:
            self._shared_fault = fault or announced
            raise self._shared_fault
        return result

    def lead(self, work: Callable[["World"], None]) -> None:
        """Run a command on rank 0, with the others there to `map` over."""
        with self.failing_together():
            self.on_root(lambda: work(self))

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any], hosts: Sequence[str] = ()
    ) -> list[Any]:
        """For rank 0, within `on_root`. Each rank takes a run of the items.

        With `hosts`, they are dealt one by one to the ranks of each host, or else to all.
        """
        ranks_on: dict[str, list[int]] = defaultdict(list)
        for rank, host in enumerate(self.hosts):
            ranks_on[host].append(rank)
        items_for: dict[str, list[int]] = defaultdict(list)
        for index, host in enumerate(hosts or [""] * len(items)):
            items_for[host if host in ranks_on else ""].append(index)
        shares: list[list[int]] = [[] for _ in range(self.size)]
        for host, indices in items_for.items():
            ranks = ranks_on.get(host) or range(self.size)
            for count, index in enumerate(indices):
                member = count % len(ranks) if hosts else count * len(ranks) // len(indices)
                shares[ranks[member]].append(index)
        if len(shares[0]) == len(items):
            return alone(function, items)
        self._announce(function)
        ours = self.comm.scatter([[items[index] for index in share] for share in shares])
        results: list[Any] = [None] * len(items)
        for share, outcome in zip(shares, self._map_share(function, ours), strict=True):
            if isinstance(outcome, Exception):
                raise outcome
            for index, result in zip(share, outcome, strict=True):
                results[index] = result
        return results

    def spread(
        self, function: Callable[[Any], Any], items: Sequence[Any], hosts: Sequence[str] = ()
    ) -> list[Any]:
        """As map, for items so light that a few are not worth sending."""
        return if_many(self.map, function, items, hosts)

    def share(self, value: Any) -> Any:
        """Return rank 0's value."""
        theirs = self.comm.bcast(value) if self.size > 1 else value
        return theirs if self.rank else value

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value on rank 0, and nothing on the others."""
        self.wait()
        return self.comm.gather(value) or []

    def wait(self) -> None:
        """Meet the other ranks. MPI's own barrier would spin, and slow those still working."""
        with self.waiting():
            poll(self.comm.Ibarrier().Test)

    def send(self, rank: int, message: Any) -> None:
        self._sending.append(self.mpi.Comm.isend(self.comm, message, rank))

    def has_sent_all(self) -> bool:
        self._sending = [request for request in self._sending if not request.Test()]
        return not self._sending

    def messages(self) -> Iterator[Any]:
        """Yield the messages that have arrived, without waiting."""
        while message := self.mpi.Comm.improbe(self.comm):
            yield message.recv()

    def _announce(self, value: Any) -> Any:
        self.wait()
        return self.share(value)

    def _map_share(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        try:
            outcome: Any = alone(function, items)
        except (MpicalError, OSError) as error:
            outcome = error
        return self.gather(outcome)


def poll(is_done: Callable[[], bool]) -> None:
    pause_s = 1e-4
    while not is_done():
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.1, 0.02)


def _unlink_shared_memory() -> None:
    """Call once every rank has started. The memory stays until the last of them ends.

    MPICH names its shared memory after the job, and a killed job leaves that behind. A requeued one
    would then find it, and fail in MPI_Init.
    """
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_bytes()
        for name in set(re.findall(rb"/dev/shm/mpich_\w+$", maps, re.MULTILINE)):
            Path(name.decode()).unlink(missing_ok=True)
