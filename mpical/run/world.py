"""The ranks of a run: how they start, wait for one another, and fail together."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mpical.errors import MpicalError

Result = TypeVar("Result")

LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    # The step's count. SLURM_NTASKS is the allocation's, and a batch script's one process has it.
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class Reported(MpicalError):
    """A fault that every rank knows of, and that another rank reports."""


def launched() -> tuple[str, int, int]:
    """Return the variable that gives the launcher's number of processes, that, and our own."""
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdecimal():
            return size, int(os.environ[size]), int(os.environ.get(rank, 0))
    return "", 1, 0


class World:
    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise MpicalError(
                f"Cannot load an MPI library ({str(error).splitlines()[0]}). "
                "Load your site's MPI module, or `pip install mpich`."
            ) from error
        self.mpi, self.comm = MPI, MPI.COMM_WORLD
        self.rank, self.size = self.comm.rank, self.comm.size
        self.debug = False
        self._shared_fault: MpicalError | None = None
        self._sending: list[Any] = []
        variable, n_launched, our_number = launched()
        if self.size == 1 and n_launched > 1:
            library = " ".join(MPI.Get_library_version().split()[:3])
            raise (MpicalError if our_number == 0 else Reported)(
                f"The launcher started {n_launched} copies ({variable}), but MPI joined none of "
                f"them, so each would do all the work. Use the mpirun that belongs to {library}, "
                "or give srun the right --mpi=."
            )

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """End every rank when this one meets an error that the others cannot know of."""
        try:
            yield
        except BaseException as error:
            if error is self._shared_fault or self.size == 1:
                error.wants_traceback = self.debug and self.rank == 0  # type: ignore[attr-defined]
                raise
            if isinstance(error, MpicalError | OSError) and not self.debug:
                cause = str(error)
            else:
                cause = "".join(traceback.format_exception(error))
            host = self.mpi.Get_processor_name()
            print(
                f"mpical: error on rank {self.rank} ({host}): {cause}", file=sys.stderr, flush=True
            )
            time.sleep(0.2)  # The launcher drops output that it has not passed on by the abort.
            self.comm.Abort(1)
            os._exit(1)

    def on_root(self, work: Callable[[], Result]) -> Result | None:
        """Do something on rank 0 alone. If it meets a user's fault, all ranks raise."""
        result, fault = None, None
        if self.rank == 0:
            try:
                result = work()
            except MpicalError as error:
                fault = error
        self.wait()
        if self.comm.bcast(fault is not None):
            self._shared_fault = fault or Reported()
            raise self._shared_fault
        return result

    def share(self, value: Any) -> Any:
        """Return rank 0's value. Unlike a plain broadcast, it may be larger than 2 GiB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm).bcast(value) if self.size > 1 else value

    def wait(self) -> None:
        """Meet the other ranks. MPI's own barrier would spin, and slow those still working."""
        _poll(self.comm.Ibarrier().Test)

    def tell_root(self, message: Any) -> None:
        self._sending = [request for request in self._sending if not request.Test()]
        self._sending.append(self.comm.isend(message, dest=0))

    def finish_telling(self) -> None:
        _poll(lambda: self.mpi.Request.Testall(self._sending))

    def has_message(self) -> bool:
        return self.comm.Iprobe()

    def receive(self) -> Any:
        _poll(self.has_message)
        return self.comm.recv()


def _poll(is_done: Callable[[], bool]) -> None:
    pause_s = 1e-4
    while not is_done():
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.1, 0.02)
