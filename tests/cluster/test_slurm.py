"""The job scripts, under a real SLURM of one node."""

import os
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest
from machines import Host, until
from outcomes import assert_alike, outcome
from running import BIN, script

pytestmark = [pytest.mark.cluster, pytest.mark.parametrize("name", ["data.zarr"])]
SCRIPTS = Path(__file__).resolve().parents[2] / "jobscripts"
CONFIGURATION = """
ClusterName=test
SlurmctldHost=node(127.0.0.1)
SlurmUser=root
AuthInfo=socket={0}/munge.socket,cred_expire=5
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/slurmctld.pid
SlurmdPidFile={0}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node NodeAddr=127.0.0.1 CPUs=8 RealMemory=20000
PartitionName=all Nodes=node Default=YES State=UP
"""
HELD = """
import os, pathlib, signal, time, mpical.run.task as task, mpical.parallel
run = task.run_task
def held(worker, one, *more):
    if one.number == 3 and "SLURM_RESTART_COUNT" not in os.environ:
        worker.background.settle()
        pathlib.Path("held").write_text(str(os.getpid()))
        mpical.parallel.stopping.wait()
    return run(worker, one, *more)
task.run_task = held
"""
STUCK = """
import os, pathlib, time, mpical.ms.writer as writer
take = writer.Writer.take
def stuck(self, step):
    take(self, step)
    if self.record().get("replacing") and "SLURM_RESTART_COUNT" not in os.environ:
        pathlib.Path("held").touch()
        time.sleep(3600)
writer.Writer.take = stuck
"""


class Slurm:
    def __init__(self, host, folder):
        self.host, self.variables = host, {"SLURM_CONF": f"{folder}/slurm.conf"}
        Path(folder, "slurm.conf").write_text(CONFIGURATION.format(folder))
        Path(folder, "key").write_bytes(os.urandom(64))
        Path(folder, "hosts").write_text("127.0.0.1 localhost node\n")
        host.do("mount", "--bind", f"{folder}/hosts", "/etc/hosts")
        host.do("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # Else SLURM resolves nothing.
        munge = {"key-file": "key", "socket": "munge.socket", "pid-file": "pid", "seed-file": "s"}
        munge = [f"--{option}={folder}/{file}" for option, file in munge.items()]
        host.start("munged", "--foreground", "--force", *munge, log=f"{folder}/log")
        until(Path(folder, "munge.socket").exists)
        for daemon in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "node"]):
            host.start(*daemon, log=f"{folder}/log", **self.variables)
        until(lambda: "idle" in self.run("sinfo").out)

    def run(self, *command):
        return self.host.run(
            *command, PATH=f"{Path.cwd()}:{BIN}:{os.environ['PATH']}", **self.variables
        )

    def submit(self, *words):
        run = self.run("sbatch", "--parsable", "--output=job.log", *words)
        assert run.code == 0, run.err
        return run.out.strip()

    def ending(self, job, seconds=120):
        """Return how a job ends, and its log."""
        pattern = r"JobState=(COMPLETED|FAILED|CANCELLED|TIMEOUT)"
        found = until(
            lambda: re.search(pattern, self.run("scontrol", "show", "job", job).out), seconds
        )
        return found[1], Path("job.log").read_text()


@pytest.fixture(scope="module")
def slurm():
    with tempfile.TemporaryDirectory() as folder, Host("node") as host:
        yield (slurm := Slurm(host, folder))
        slurm.run("scancel", "--partition=all")
        until(lambda: not slurm.run("squeue", "--noheader").out)


def hold_last_task(text=HELD):
    Path("mpical").write_text(f'#!/bin/sh\nexec {shlex.join(script(text))} "$@"\n')
    Path("mpical").chmod(0o755)


@pytest.mark.parametrize("file, said", [("ranks", "2 ranks"), ("threads", "4 threads")])
def test_a_job_script_gives_the_results_of_a_plain_run(slurm, job, name, file, said):
    arguments, expected = job
    state, log = slurm.ending(slurm.submit("--ntasks=2", SCRIPTS / f"{file}.sbatch", *arguments))
    assert state == "COMPLETED" and said in log, log
    assert_alike(outcome(name), expected)


def test_mpirun_and_a_single_process_also_work_within_an_allocation(slurm, job, name):
    arguments, expected = job
    for launcher, said in ((["mpirun", "-n", "3"], "3 ranks"), ([], "1 rank")):
        shutil.rmtree(name)
        shutil.copytree("original", name)
        command = shlex.join([*launcher, "mpical", *arguments])
        state, log = slurm.ending(slurm.submit("--ntasks=3", "--mem=3G", "--wrap", command))
        assert state == "COMPLETED" and said in log, log
        assert_alike(outcome(name), expected)


def test_the_budget_is_the_jobs_and_not_the_nodes(slurm, job):
    small = ["--ntasks=2", "--mem-per-cpu=100M", SCRIPTS / "ranks.sbatch"]
    state, log = slurm.ending(slurm.submit(*small, *job[0]))
    assert state == "FAILED" and log.count("Each rank's share of the memory is") == 1, log


def test_copies_that_mpi_has_not_joined_write_nothing(slurm, job):
    run = slurm.run("srun", "--mpi=none", "--ntasks=3", "--mem=3G", "mpical", *job[0])
    assert run.code == 1 and run.err.count("MPI joined none") == 1, run.err
    assert not [*Path().glob("gains*")]


def test_a_job_near_its_time_limit_requeues_itself_and_resumes(slurm, job, name):
    arguments, expected = job
    hold_last_task()
    number = slurm.submit("--ntasks=2", SCRIPTS / "requeue.sbatch", *arguments)
    until(Path("held").exists)
    assert slurm.run("scontrol", "update", f"JobId={number}", "TimeLimit=4").code == 0
    until(lambda: "Restarts=1" in slurm.run("scontrol", "show", "job", number).out)
    slurm.run("scontrol", "update", f"JobId={number}", "TimeLimit=60")
    state, log = slurm.ending(number)
    assert state == "COMPLETED" and "Stopped by a signal" in log, log
    assert "3 of 4 tasks are done" in log
    assert_alike(outcome(name), expected)


def test_a_job_whose_commit_outlasts_its_warning_is_requeued_too(slurm, job, name):
    hold_last_task(STUCK)
    number = slurm.submit("--ntasks=2", SCRIPTS / "requeue.sbatch", *job[0])
    until(Path("held").exists)
    assert slurm.run("scontrol", "update", f"JobId={number}", "TimeLimit=2").code == 0
    until(lambda: "Restarts=1" in slurm.run("scontrol", "show", "job", number).out, 150)
    slurm.run("scontrol", "update", f"JobId={number}", "TimeLimit=60")
    state, log = slurm.ending(number)
    assert state == "COMPLETED" and "4 of 4 tasks are done" in log, log
    assert_alike(outcome(name), job[1])


def test_the_claim_of_a_job_that_slurm_has_ended_is_taken_over(slurm, job, name):
    hold_last_task("import socket\nsocket.gethostname = lambda: 'elsewhere'" + HELD)
    first = slurm.submit("--ntasks=2", SCRIPTS / "ranks.sbatch", *job[0])
    until(lambda: Path("held").exists() and Path("held").read_text())
    resuming = shlex.join([str(BIN / "mpical"), *job[0], "output.resume=true"])
    state, log = slurm.ending(slurm.submit("--mem=3G", "--wrap", resuming))
    assert state == "FAILED" and f"on elsewhere, in SLURM job {first}" in log, log
    slurm.run("scancel", "--signal=KILL", first)
    slurm.ending(first)
    state, log = slurm.ending(slurm.submit("--mem=3G", "--wrap", resuming))
    assert state == "COMPLETED", log
    assert_alike(outcome(name), job[1])


def test_a_shell_from_srun_runs_one_process_and_mpirun_still_works_in_it(slurm, job, name):
    command = shlex.join(["mpical", *job[0]])
    # MPICH's mpirun starts a step of its own, which must share the cores of the shell's.
    typed = f"{command} > one.log; SLURM_OVERLAP=1 mpirun -n 2 {command} > two.log; true\n"
    Path("typed").write_text(typed)
    shell = "srun --ntasks=4 --mem=3G --pty bash typed"
    slurm.run("script", "--quiet", "--command", shell, os.devnull)
    assert "on 1 rank" in Path("one.log").read_text()
    assert "on 2 ranks" in Path("two.log").read_text()


@pytest.mark.parametrize("words", [[SCRIPTS / "requeue.sbatch"], None])
def test_a_killed_rank_frees_the_node_and_is_not_requeued(slurm, job, words):
    hold_last_task()
    plain = ["--mem=3G", "--wrap", shlex.join(["srun", "mpical", *job[0]])]
    number = slurm.submit("--ntasks=2", *([*words, *job[0]] if words else plain))
    os.kill(int(until(lambda: Path("held").exists() and Path("held").read_text())), 9)
    assert slurm.ending(number, seconds=30)[0] in ("FAILED", "CANCELLED")


def test_the_benchmark_script_draws_scaling_curves(slurm, name):
    words = ["--ntasks=2", f"--chdir={SCRIPTS.parent}", f"--output={Path.cwd()}/job.log"]
    state, log = slurm.ending(slurm.submit(*words, SCRIPTS / "bench.sbatch", Path.cwd()), 900)
    assert state == "COMPLETED", log
    assert len(re.findall(r"^(strong|weak) .* 2 .*%$", log, re.M)) == 4, log
    assert "Weak scaling" in Path("scaling.svg").read_text()
