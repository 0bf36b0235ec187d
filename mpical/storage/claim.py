"""Claims, by which only one run at a time writes an output.

No locks are used, since those may hold only within a host, or be missing. On a disk a claim is a
folder that holds one file, named by its owner's token. It is made aside and renamed into place,
which fails if a folder with anything in it is there. In S3 it is an object, put on the condition
that there is none. Either way, of two runs that try at once exactly one succeeds.
"""

import contextlib
import json
import os
import shlex
import threading
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from mpical.errors import DataError
from mpical.storage import durable, files
from mpical.storage.owner import Owner
from mpical.storage.s3 import ObjectPath

CLAIM = ".mpical-claim"
RENEWAL_S = 10.0
ATTEMPTS = 5
"""One is lost whenever another run takes or gives up the claim between two of our steps."""


class Holder(NamedTuple):
    owner: Owner
    renewed_s: float
    version: str
    """Names this very claim, so that removing it cannot remove a later one."""

    def __str__(self) -> str:
        age, silence = (_ago(when) for when in (self.owner.since_s, self.renewed_s))
        return (
            f"{self.owner}, which claimed it {age if self.owner.since_s else silence} and last "
            f"showed that it lives {silence}"
        )


def beside(output: Path) -> Path:
    """Return the path of the claim on an output that is replaced whole."""
    return output.with_name(f".{output.name}{CLAIM}")


def set_aside(path: Path, token: str) -> Path:
    """Return where a run makes its claim, before it renames that."""
    return path.with_name(f"{path.name}.{token}")


def find_holder(path: Path) -> Holder | None:
    try:
        if isinstance(path, ObjectPath):
            facts = path.ask("info", path.key)
            text, renewed_s = path.read_bytes(), facts["LastModified"].timestamp()
            return Holder(_parse(text), renewed_s, facts["ETag"])
        for file in path.iterdir():
            if not file.name.startswith("."):  # NFS keeps a deleted file so, while it is open.
                return Holder(_parse(file.read_bytes()), file.stat().st_mtime, file.name)
    except (FileNotFoundError, NotADirectoryError):
        pass
    return None


def clear(path: Path, holder: Holder) -> None:
    """Remove a claim, unless another has taken its place."""
    if isinstance(path, ObjectPath):
        path.change_if("delete_object", IfMatch=holder.version)
        return
    (path / holder.version).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        path.rmdir()


class Claims:
    """The claims that one process holds for a run. They are renewed until it leaves the `with`.

    Sent to another rank, this becomes that rank's own `Claims` with the same token.
    """

    _open: ClassVar[dict[str, "Claims"]] = {}

    def __init__(self, outputs: Sequence[Path], token: str = "", is_trial: bool = False) -> None:
        """A trial is refused wherever a run would be, but takes nothing."""
        names = tuple(str(output.resolve()) for output in outputs)
        self.owner, self.is_trial = Owner.this_process(token or uuid.uuid4().hex, names), is_trial
        self._paths: list[Path] = []
        self._new_folders: list[Path] = []
        self._is_over = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> "Claims":
        self._open[self.owner.token] = self
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over.set()
        if self._renewer.is_alive():
            self._renewer.join()
        del self._open[self.owner.token]
        for path in reversed(self._paths):
            with contextlib.suppress(OSError, DataError):  # The next run will find us dead.
                if holder := self._ours(path):
                    clear(path, holder)
        for folder in reversed(self._new_folders):
            with contextlib.suppress(OSError):
                folder.rmdir()

    def __reduce__(self) -> Any:
        return _claims_of_this_process, (self.owner.token,)

    def take(self, path: Path, output: Path) -> Owner:
        """Claim an output, or raise DataError. Return which process of this run holds it."""
        for _ in range(ATTEMPTS):
            holder = find_holder(path)
            if holder and holder.owner.token == self.owner.token:
                return holder.owner
            if holder and not self._has_died(holder):
                command = shlex.join(["mpical", "unlock", str(output)])
                raise DataError(
                    f"Another run is writing to {output}: {holder}. Wait for it to end; or, if it "
                    f"has died, clear its claim with `{command}`."
                )
            if self.is_trial:
                return self.owner
            if holder:
                clear(path, holder)
            if path not in self._paths:
                self._paths.append(path)
            self._try_to_claim(path)
            if self._ours(path):  # Looked up, since NFS may say that a rename failed that did not.
                self._begin_to_hold(path)
                return self.owner
        raise DataError(f"Cannot claim {output}. If no run is writing to it, remove {path}.")

    def confirm(self, path: Path) -> None:
        """Call before anything is replaced. Any rank of the run may."""
        if not self._ours(path):
            raise DataError(
                f"This run has lost its claim, {path}, and so has stopped. If no other run has "
                "taken over, go on with output.resume=true."
            )

    def _ours(self, path: Path) -> Holder | None:
        holder = find_holder(path)
        return holder if holder and holder.owner.token == self.owner.token else None

    def _has_died(self, holder: Holder) -> bool:
        theirs, ours = holder.owner, self.owner
        is_this_process = (theirs.pid, theirs.birth) == (ours.pid, ours.birth)
        if is_this_process and theirs.shares_processes_with(ours):
            return theirs.token not in self._open
        return theirs.has_died(ours, time.time() - holder.renewed_s)

    def _try_to_claim(self, path: Path) -> None:
        text = json.dumps(self.owner._asdict()).encode()
        if isinstance(path, ObjectPath):
            path.change_if("put_object", Body=text, IfNoneMatch="*")
            return
        aside = set_aside(path, self.owner.token)
        try:
            with contextlib.suppress(FileNotFoundError):  # The winner has tidied ours away.
                self._new_folders += durable.make_folders(path.parent)
                aside.mkdir()
                (aside / self.owner.token).write_bytes(text)
                # Else a power cut could leave a claim that does not say whose it is.
                durable.force([aside / self.owner.token, aside])
            with contextlib.suppress(OSError):
                aside.rename(path)
        finally:
            files.remove_tree(aside)

    def _begin_to_hold(self, path: Path) -> None:
        if not self._renewer.is_alive():
            self._renewer.start()
        if not files.is_remote(path):
            for other in path.parent.iterdir():
                if other.name.startswith(f"{path.name}."):  # From a run killed as it claimed.
                    with contextlib.suppress(OSError):
                        files.remove_tree(other)

    def _renew(self) -> None:
        text = json.dumps(self.owner._asdict()).encode()
        while not self._is_over.wait(RENEWAL_S):
            for path in self._paths[:]:
                with contextlib.suppress(OSError, DataError):  # `confirm` tells of a lost claim.
                    if not isinstance(path, ObjectPath):
                        os.utime(path / self.owner.token)
                    elif holder := self._ours(path):
                        path.change_if("put_object", Body=text, IfMatch=holder.version)


def _claims_of_this_process(token: str) -> Claims:
    return Claims._open[token]


def _parse(text: bytes) -> Owner:
    try:
        known = {key: value for key, value in json.loads(text).items() if key in Owner._fields}
        return Owner(**known)
    except (ValueError, AttributeError):
        return Owner()


def _ago(when_s: float) -> str:
    seconds = max(0.0, time.time() - when_s)
    for unit, length_s in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"
