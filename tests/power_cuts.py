"""Kills runs at chosen renames and syncs, and works out what a power cut would then have left.

Run as a program, this forks one run for each line that it reads, so that each starts at once.
"""

import contextlib
import json
import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

LOSSES = ("nothing", "bytes", "bytes and names")
"""What is lost, of all that has not been forced to disk."""


class Disk:
    """Remembers what each file and folder held when it was last forced. At first, all has been."""

    def __init__(self):
        self.forced, self.kinds = {}, {}
        self.force_all()

    def force_all(self):
        for path in (Path(), *Path().rglob("*")):
            self.force(path)

    def inode(self, path):
        facts = path.stat()
        if facts.st_ino not in self.kinds:
            os.open(path, os.O_PATH)  # Held, so that no other file gets its number.
            self.kinds[facts.st_ino] = stat.S_ISDIR(facts.st_mode)
        return facts.st_ino

    def now(self, path):
        if path.is_dir():
            found = {}
            for child in path.iterdir():
                with contextlib.suppress(FileNotFoundError):
                    found[child.name] = self.inode(child)
            return found
        return path.read_bytes(), path.stat().st_mtime_ns

    def force(self, path):
        self.forced[self.inode(path)] = self.now(path)

    def image(self, loss, path=Path(), inode=None):
        """Return a folder as {name: its image}, and a file as its bytes and time."""
        inode = inode or self.inode(path)
        is_folder = self.kinds[inode]
        if loss == "bytes and names" or (loss == "bytes" and not is_folder):
            contents = self.forced.get(inode, {} if is_folder else (b"", 0))
        else:
            contents = self.now(path)
        if not is_folder:
            return contents
        return {name: self.image(loss, path / name, contents[name]) for name in sorted(contents)}


def lay_down(image, path=Path()):
    """Make the current folder what an image shows."""
    for child in path.iterdir():
        shutil.rmtree(child) if child.is_dir() else child.unlink()
    for name, contents in image.items():
        if isinstance(contents, dict):
            (path / name).mkdir()
            lay_down(contents, path / name)
        else:
            (path / name).write_bytes(contents[0])
            os.utime(path / name, ns=(contents[1], contents[1]))


def doomed_run(arguments, n_allowed, report):
    """Die at a rename or a sync once so many have been made, or else at the end."""
    from mpical.cli.main import main
    from mpical.storage import durable

    disk, events = Disk(), []

    def die():
        Path(report).write_bytes(pickle.dumps((events, [disk.image(loss) for loss in LOSSES])))
        os.kill(os.getpid(), signal.SIGKILL)

    def counted(name):
        original = getattr(os, name)

        def call(first, *rest):
            if len(events) == n_allowed:
                die()
            path = Path(f"/proc/self/fd/{first}").readlink() if name == "fsync" else first
            events.append((name, os.path.relpath(path)))
            if name == "fsync":
                return disk.force(path)
            return original(first, *rest)

        setattr(os, name, call)

    for name in ("fsync", "rename", "replace"):
        counted(name)
    durable._libc = SimpleNamespace(syncfs=lambda _: disk.force_all() or 0)
    assert main(arguments) == 0
    die()


class Executioner(contextlib.AbstractContextManager):
    def __init__(self, report):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.report, self.process = report, subprocess.Popen([sys.executable, __file__], **pipes)

    def kill(self, arguments, n_allowed):
        """Return the renames and syncs that a run made, and the image that each loss leaves."""
        self.report.unlink(missing_ok=True)
        order = [str(Path.cwd()), list(map(str, arguments)), n_allowed, str(self.report)]
        print(json.dumps(order), file=self.process.stdin, flush=True)
        assert self.process.stdout.readline() == f"{-signal.SIGKILL}\n"
        return pickle.loads(self.report.read_bytes())

    def __exit__(self, *_):
        self.process.communicate()


if __name__ == "__main__":
    os.environ["NUMBA_THREADING_LAYER"] = "workqueue"  # OpenMP does not survive a fork.
    from mpical.kernels import cache

    cache.load_kernels(cache.choose_cache(), cache.MODULES)
    import mpical.ms.casa_writer
    import mpical.run.task  # noqa: F401

    for line in sys.stdin:
        folder, *order = json.loads(line)
        if not (pid := os.fork()):
            os.chdir(folder)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            doomed_run(*order)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
