"""Where compiled kernels are kept. This module must not import Numba, which reads the choice."""

import contextlib
import hashlib
import importlib
import importlib.util
import os
import platform
import sys
import tempfile
from pathlib import Path

from mpical.errors import MpicalError

MODULES = ("planes", "interpreter", "baselines", "residuals", "phasors")
SKY_MODULES, BEAM_MODULES, ROBUST_MODULES = ("dft",), ("beam",), ("student",)
"""Compiled only once a run needs them."""


def choose_cache() -> Path:
    """Point Numba at a writable folder that belongs to this source, Numba and kind of CPU.

    Numba itself notices neither an edit to a function that a kernel calls, nor a cache that it
    cannot write.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    fallback = Path(tempfile.gettempdir(), f"mpical-{os.getuid()}")
    name = _fingerprint()
    roots = [os.environ.get("NUMBA_CACHE_DIR"), Path(home, "mpical"), fallback]
    for root in map(Path, filter(None, roots)):
        folder = root if root.name == name else root / name
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(exist_ok=True)
            # Whoever can write a cache can run code, and anyone can make a folder in /tmp.
            is_safe = root != fallback or root.stat().st_uid == os.getuid()
            if is_safe and os.access(folder, os.W_OK):
                os.environ["NUMBA_CACHE_DIR"] = str(folder)
                return folder
    raise MpicalError("There is nowhere to keep compiled code. Set NUMBA_CACHE_DIR to a folder.")


def is_compiled(cache: Path, modules: tuple[str, ...]) -> bool:
    is_plain_python = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"
    return is_plain_python or all((cache / f"{module}.ready").exists() for module in modules)


def load_kernels(cache: Path, modules: tuple[str, ...]) -> None:
    """Compile the kernels, or load them if they are in the cache."""
    for module in modules:
        importlib.import_module(f"mpical.kernels.{module}")
        if not is_compiled(cache, (module,)):
            (cache / f"{module}.ready").touch()


def _fingerprint() -> str:
    numba = importlib.util.find_spec("numba")
    assert numba and numba.origin
    digest = hashlib.sha256(f"{sys.version} {_cpu()}".encode())
    for path in [*sorted(Path(__file__).parent.glob("*.py")), Path(numba.origin)]:
        # The path and the time count because Numba compiles again when either changes.
        digest.update(f"{path} {path.stat().st_mtime}".encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _cpu() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        first_cpu = file.read(8192).partition("\n\n")[0].splitlines()
        wanted = ("model", "flags", "Features", "CPU part")
        return " ".join(line for line in first_cpu if line.startswith(wanted))
    return platform.machine() + platform.processor()
