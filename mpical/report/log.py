"""The log of a run: timed lines in a file and on the terminal, with a progress bar if it is one."""

import contextlib
import itertools
import os
import sys
import time
from pathlib import Path
from typing import Any, TextIO

from mpical.errors import ConfigError

PROGRESS_PAUSE_S = 10.0


def is_terminal() -> bool:
    """mpirun stands between a rank and its output, so under one, ask what mpirun writes to."""
    pid = os.getppid()
    with contextlib.suppress(OSError):
        # A launcher is the parent of a rank, or of the proxy that started it.
        for _generation in range(2):
            name, _, rest = Path(f"/proc/{pid}/stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                output = Path(f"/proc/{pid}/fd/1").readlink()
                return str(output).startswith(("/dev/pts", "/dev/tty"))
            pid = int(rest.split()[1])
    return sys.stdout.isatty()


class Log:
    """Lines go to the terminal at once, and reach the file when it is opened."""

    def __init__(self, to_terminal: bool) -> None:
        self.to_terminal = to_terminal
        self._file: TextIO | None = None
        self._unsaved: list[str] = []
        self.warnings: list[str] = []
        self._bar: Any = None
        self._last_progress = time.monotonic()

    def open(self, folder: Path) -> Path:
        stamp = time.strftime("%Y%m%d_%H%M%S")
        path = folder / f"{stamp}.log.qc"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for number in itertools.count(2):  # The jobs of an array start in the same second.
                with contextlib.suppress(FileExistsError):
                    self._file = path.open("x", buffering=1, encoding="utf-8")
                    break
                path = folder / f"{stamp}_{number}.log.qc"
        except OSError as error:
            raise ConfigError(
                f"Cannot write {path}: {error.strerror}. Choose another output.log_directory."
            ) from error
        assert self._file
        self._file.writelines(self._unsaved)
        return path

    def say(self, message: str, on_terminal: bool = True) -> None:
        self._write(message, sys.stdout if on_terminal and self.to_terminal else None)

    def warn(self, message: str) -> None:
        """Warnings are shown even when the log is not."""
        self.warnings.append(message)
        self._write(f"WARNING: {message}", sys.stdout if self.to_terminal else sys.stderr)

    def _write(self, message: str, stream: TextIO | None) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S")
        text = "".join(f"{stamp}  {line}".rstrip() + "\n" for line in message.split("\n"))
        if self._file:
            self._file.write(text)
        else:
            self._unsaved.append(text)
        if stream:
            print(text, end="", file=stream, flush=True)

    def start_progress(self, total: int, is_solving: bool) -> None:
        self._verb = "Solved" if is_solving else "Applied the gains in"
        if self.to_terminal and is_terminal():
            from rich.console import Console
            from rich.progress import MofNCompleteColumn, Progress

            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            self._bar = Progress(*columns, console=Console(force_terminal=True), auto_refresh=False)
            self._bar.add_task("Solving" if is_solving else "Applying", total=total)
            self._bar.start()
            self._bar.console.show_cursor()  # An aborted job could not give it back.

    def progress(self, done: int, total: int) -> None:
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)
            if done == total:
                self._bar.stop()
        if done in (1, total) or time.monotonic() - self._last_progress > PROGRESS_PAUSE_S:
            self._last_progress = time.monotonic()
            self.say(f"{self._verb} {done} of {total} tasks.", on_terminal=not self._bar)

    def close(self) -> None:
        if self._file:
            self._file.close()
