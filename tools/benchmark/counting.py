"""Runs mpical, and prints how many calls rank 0 made on names in the file system.

Usage: mpirun -n N python counting.py ARGUMENT...
"""

import os
import sys
from collections import Counter
from pathlib import Path

from mpi4py import MPI

from mpical.cli.main import main

EVENTS = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.rename", "os.remove", "os.rmdir"}
HERE, calls, plain_stat = str(Path.cwd()), Counter[str](), os.stat


def count(event: str, arguments: tuple) -> None:
    if event in EVENTS or event == "stat":
        name = str(arguments[0])
        calls[event] += name.startswith(HERE) or not (name.startswith("/") or name.isdecimal())


def stat(*arguments: object, **keywords: object) -> os.stat_result:
    """Python raises no audit event for this one."""
    count("stat", arguments)
    return plain_stat(*arguments, **keywords)


os.stat = stat
sys.addaudithook(count)
status = main()
if MPI.COMM_WORLD.rank == 0:
    print(f"Calls by rank 0: {calls.total()}", dict(calls))
sys.exit(status)
