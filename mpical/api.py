"""Starts a run. `mpical.calibrate` also puts back the threads and signal handlers it found."""

import signal
import threading
import time
from collections.abc import Sequence
from typing import Any

from mpical.kernels.cache import choose_cache
from mpical.results import Result
from mpical.run import process
from mpical.run.mpi import Reported, World
from mpical.run.signals import SIGNALS


def calibrate(layers: Sequence[Any], comm: Any) -> Result:
    started = time.monotonic()
    choose_cache()
    import numba  # Before the run can fix the number of threads for the life of the process.

    n_threads, world = numba.get_num_threads(), None
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in SIGNALS if is_main}
    try:
        world = World(comm, is_private=True)
        return run(world, layers, started)
    except Reported as error:
        raise error.fault or error from None
    finally:
        numba.set_num_threads(n_threads)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if world:
            world.comm.Free()


def run(world: World, arguments: Sequence[Any], started: float) -> Result:
    process.reuse_memory()
    with world.failing_together():
        # Imported here, so that a rank which cannot import them does not leave the others waiting.
        with process.importing():
            from mpical.config.steps import StepList, load_job
            from mpical.steps.kinds import run_calibration
            from mpical.steps.run import run_steps

        job = world.share(world.on_root(lambda: load_job(arguments)))
        if isinstance(job, StepList):
            world.debug = any(step.config.mpi.debug for step in job.chosen)
            return run_steps(job, world, started)
        world.debug = job.mpi.debug
        return run_calibration(job, world, started)
