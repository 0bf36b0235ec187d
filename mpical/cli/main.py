"""The entry point: picks a command, and turns a user's fault into one message."""

import importlib
import os
import sys
import time

from mpical import __version__
from mpical.errors import ConfigError, MpicalError, Stopped, explain, suggest
from mpical.run import process
from mpical.run.mpi import Reported, World, launched, leave_interactive_step

STARTED = time.monotonic()
STOPPED = os.EX_TEMPFAIL
"""The exit status, 75, of a run that a signal stopped and that can be resumed."""
PARALLEL_COMMANDS = ("convert", "flag", "split", "summary", "demo")
COMMANDS = {
    **dict.fromkeys(["plan", "config"], "run_commands"),
    "help": "help",
    **dict.fromkeys(["plot", "report", "export", "fluxscale"], "gain_commands"),
    **dict.fromkeys(["backup", "restore"], "ms_commands"),
    "flag": "selection_commands",
    "unlock": "run_commands",
    **dict.fromkeys(["simulate", "convert", "summary"], "ms_commands"),
    "split": "selection_commands",
    "demo": "run_commands",
}
"""The module of each, imported only once NumPy's threads are limited. But for `help`, a command is
a function of its name there, whose docstring is the description that `--help` prints."""


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    process.quieten_libraries()
    process.allow_many_files()
    leave_interactive_step()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _dispatch(arguments)
    except Reported as error:
        time.sleep(0.5)  # A launcher may end every rank when one exits, and the message with it.
        return STOPPED if isinstance(error.fault, Stopped) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MpicalError, OSError, MemoryError) as error:
        if getattr(error, "wants_traceback", False):
            raise
        print(f"mpical: error: {explain(error)}", file=sys.stderr, flush=True)
        return STOPPED if isinstance(error, Stopped) else 1
    except KeyboardInterrupt:
        return 130
    return 0


def _dispatch(arguments: list[str]) -> None:
    command, *rest = arguments or ["help"]
    if command == "--version":
        print(f"mpical {__version__}")
        return
    if command in ("-h", "--help") or command.startswith("help="):
        command, rest = "help", command.partition("=")[2].strip("[]").replace(",", " ").split()
    elif command not in COMMANDS and command.isalpha():
        raise ConfigError(f"There is no command {command}. {suggest(command, COMMANDS)}")
    elif command not in COMMANDS:
        command, rest = "calibrate", arguments
    _, n_launched, rank = launched()
    if n_launched > 1 and command not in ("calibrate", *PARALLEL_COMMANDS):
        if command not in ("plan", "help"):
            message = f"mpical {command} uses one process. Run it without mpirun or srun."
            raise Reported(ConfigError(message)) if rank else ConfigError(message)
        if rank:
            return
    if command == "calibrate":
        from mpical.api import run

        run(World(), rest, STARTED)
        return
    module = importlib.import_module(f"mpical.cli.{COMMANDS[command]}")
    if command == "help":
        module.show(rest)
    else:
        from argparse import ArgumentParser

        function = getattr(module, command)
        function(ArgumentParser(f"mpical {command}", description=function.__doc__), rest)
