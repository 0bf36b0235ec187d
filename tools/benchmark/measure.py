"""Runs a command, and measures its wall time and the peak summed memory of its processes."""

import contextlib
import os
import subprocess
import threading
import time
from pathlib import Path
from typing import NamedTuple

POLL_S = 0.03


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def resident_bytes(pid: int) -> int:
    """Return the resident size of a process and all its descendants."""
    total = 0
    with contextlib.suppress(OSError):
        total = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(resident_bytes(int(child)) for child in children.read_text().split())
    return total


def measure(command: list[object], folder: Path, **environment: object) -> Cost:
    log, peak, ended = folder / "last-command.log", 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not ended.wait(POLL_S):
            peak = max(peak, resident_bytes(process.pid))

    words = [str(word) for word in command]
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    with log.open("w") as output:
        started = time.monotonic()
        process = subprocess.Popen(
            words, cwd=folder, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
        watcher = threading.Thread(target=watch)
        watcher.start()
        process.wait()
        seconds = time.monotonic() - started
        ended.set()
        watcher.join()
    if process.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{log.read_text()[-3000:]}")
    return Cost(seconds, peak)
