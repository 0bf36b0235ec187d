"""Who holds a claim, and whether that can be shown to have died."""

import contextlib
import os
import socket
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

BATCH_SYSTEMS = {"SLURM": "SLURM_JOB_ID", "PBS": "PBS_JOBID", "LSF": "LSB_JOBID"}
ENDED_STATES = {"CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", "TIMEOUT"}
"""SLURM's states of a job that has no process left. A node that has "failed" may still run."""


class Process(NamedTuple):
    pid: int
    birth: str | None
    """Tells it from another with its id. None once it has ended, or if it cannot be seen."""

    @classmethod
    def ours(cls) -> "Process":
        return cls.find(os.getpid())

    @classmethod
    def find(cls, pid: int) -> "Process":
        try:
            state, *facts = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        except (FileNotFoundError, ProcessLookupError, PermissionError):
            return cls(pid, None)
        return cls(pid, None if state in "ZX" else facts[18])

    def is_alive(self) -> bool:
        return self.birth is not None and self.find(self.pid) == self

    def has_ended(self) -> bool:
        """Whether that is certain. A host may hide other users' processes."""
        try:
            os.kill(self.pid, 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            return self.find(self.pid).birth not in (None, self.birth)
        return self.birth is not None and not self.is_alive()


class Owner(NamedTuple):
    """What a claim says. The defaults stand for a claim that cannot be read."""

    token: str = ""
    """Random, and shared by the ranks of one run."""
    outputs: tuple[str, ...] = ()
    """All that the run claims, so that one command can clear it."""
    since_s: float = 0.0
    host: str = "an unknown host"
    pid: int = 0
    birth: str | None = None
    boot: str = ""
    pid_namespace: str = ""
    """A process id means nothing after another boot, or in another container."""
    job: str = ""
    """Such as "SLURM job 4711"."""
    cluster: str = ""
    n_restarts: int = 0

    @classmethod
    def this_process(cls, token: str, outputs: tuple[str, ...]) -> "Owner":
        boot = namespace = ""
        with contextlib.suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            namespace = str(Path("/proc/self/ns/pid").readlink())
        where = socket.gethostname(), *Process.ours(), boot, namespace
        ids = {system: os.environ.get(variable) for system, variable in BATCH_SYSTEMS.items()}
        job = next((f"{system} job {number}" for system, number in ids.items() if number), "")
        cluster = os.environ.get("SLURM_CLUSTER_NAME", "")
        restarts = os.environ.get("SLURM_RESTART_COUNT", "")
        n_restarts = int(restarts) if restarts.isdecimal() else 0
        return cls(token, outputs, time.time(), *where, job, cluster, n_restarts)

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}" + (f", in {self.job}" if self.job else "")

    def shares_processes_with(self, other: "Owner") -> bool:
        """Whether a process id means the same to both."""
        ours = self.host, self.boot, self.pid_namespace
        return ours == (other.host, other.boot, other.pid_namespace)

    def has_died(self, asker: "Owner", silence_s: float) -> bool:
        """Whether the asker has proof. Silence alone is none: a job may be suspended for days.

        silence_s : the time since the claim was last renewed
        """
        is_same_job = bool(self.job) and (self.job, self.cluster) == (asker.job, asker.cluster)
        if is_same_job and asker.n_restarts > self.n_restarts:
            return True
        if self.shares_processes_with(asker):
            return Process(self.pid, self.birth).has_ended()
        if self.host == asker.host and self.boot != asker.boot:
            return silence_s > time.clock_gettime(time.CLOCK_BOOTTIME)
        is_same_cluster = bool(self.cluster) and self.cluster == asker.cluster
        return is_same_cluster and not is_same_job and _slurm_has_ended(self.job.split(" ")[-1])


def _slurm_has_ended(job_id: str) -> bool:
    command = ["squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job_id}"]
    try:
        reply = subprocess.run(command, capture_output=True, text=True, timeout=20, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    states = set(reply.stdout.split())
    # SLURM forgets a job some minutes after its end.
    return "Invalid job id" in reply.stderr or (bool(states) and states <= ENDED_STATES)
