"""An output that is claimed, staged as NAME.partial, checked, and only then given its name.

So no reader takes half an output for a whole one, and what it replaces survives a run that fails.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from mpical.arrays import slices
from mpical.errors import ConfigError, DataError
from mpical.parallel import Spread, alone
from mpical.storage import durable, files, seal
from mpical.storage.claim import Claims, beside
from mpical.storage.zarr_groups import our_attrs, write_json

LOG_ENDINGS = (".log.qc", ".trace.json")
"""Logs may share a folder with an output, and stay when that is replaced."""
COPIES_AT_ONCE = 64


def partial_path(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def is_within(path: Path, folder: Path) -> bool:
    return f"{path.resolve()}/".startswith(f"{folder.resolve()}/")


def contents(folder: Path) -> list[Path]:
    """Return what a folder holds besides logs. There may be no such folder."""
    children = folder.iterdir() if folder.is_dir() else ()
    return [child for child in children if not child.name.endswith(LOG_ENDINGS)]


class Output:
    """A file, or a folder. In S3 it is a zarr store, whose attributes say whether it is whole."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.partial, self.claim = partial_path(self.path), beside(self.path)
        self.written: seal.Receipts = {}
        """Whoever stages a file adds its receipt. casacore and HDF5 give none."""

    def take_claim(
        self, claims: Claims, is_alike: Callable[[Path], bool], inputs: Sequence[Path]
    ) -> None:
        """Raise ConfigError if the place will not do. Only what `is_alike` may be replaced."""
        for target in (self.path, self.partial):
            for needed in (*inputs, Path.cwd()):
                if is_within(needed, target) or (needed in inputs and is_within(target, needed)):
                    raise ConfigError(
                        f"{target} and {needed} lie one in the other. Write elsewhere."
                    )
        if not files.can_make(self.path.parent):
            raise ConfigError(f"Cannot make {self.path}. Choose another folder.")
        claims.take(self.claim, self.path)
        is_half_copied = our_attrs(self.path).get("complete") is False
        if self.path.exists() and not (is_half_copied or is_alike(self.path)):
            raise ConfigError(
                f"{self.path} exists, and mpical will not replace it. Choose another name."
            )

    def receipts(self) -> seal.Receipts:
        return seal.below(self.partial, self.written)

    def find_damage(self, spread: Spread = alone) -> list[Path]:
        """Return the staged files that are gone or have changed, and force the others to disk."""
        damaged = seal.find_damage(self.partial, self.receipts(), spread)
        return [self.partial / name for name in damaged]

    def verify(self, spread: Spread = alone) -> None:
        """Check what is staged, and force all of it to disk."""
        if damaged := self.find_damage(spread):
            raise DataError(
                f"{damaged[0]} is not as it was written, so nothing was replaced. Check the "
                "disk, and run again."
            )
        if not files.is_remote(self.path):
            names = files.listing(self.partial).keys() if self.partial.is_dir() else set()
            durable.force(durable.with_folders(self.partial, names - self.receipts().keys()))

    def discard(self, claims: Claims) -> None:
        claims.confirm(self.claim)  # Else what is staged may be another run's by now.
        files.remove_tree(self.partial)

    def publish(self, spread: Spread = alone) -> None:
        """Put what is staged in place of any older output. If cut short, it may be done again."""
        if files.is_remote(self.path):
            self._copy_into_place(spread)
            return
        older = self.path.with_name(f"{self.path.name}.replaced-by-mpical")
        if self.partial.exists():
            if self.path.is_dir():
                for child in self.path.iterdir():
                    if child.name.endswith(LOG_ENDINGS):
                        child.rename(self.partial / child.name)
                durable.force([self.partial])
                files.remove_tree(older)
                self.path.rename(older)
            self.partial.rename(self.path)
            durable.force([self.path.parent])
        _remove(older, spread)

    def _copy_into_place(self, spread: Spread) -> None:
        """S3 cannot rename. Our readers go by the attributes, and others by .zgroup."""
        if attrs := our_attrs(self.partial):
            empty(self.path, spread)
            names = sorted(files.listing(self.partial).keys() - {".zattrs", ".zgroup"})
            shares = [names[share] for share in slices(len(names), COPIES_AT_ONCE)]
            spread(partial(files.copy_files, self.partial, self.path), shares)
            files.copy_files(self.partial, self.path, [".zgroup"])
            write_json(self.path / ".zattrs", {"mpical": attrs | {"complete": True}})
            (self.partial / ".zattrs").unlink()
        _remove(self.partial, spread)


def empty(store: Path, spread: Spread = alone) -> None:
    """Leave only logs, and attributes that mark a store as unfinished. Those come first."""
    write_json(store / ".zattrs", {"mpical": {"complete": False}})
    for child in contents(store):
        if child.name != ".zattrs":
            _remove(child, spread)


def _remove(path: Path, spread: Spread) -> None:
    """Ranks share the groups of a store's tables, which may hold very many files."""
    if path.is_dir() and not path.is_symlink():
        tables = [child for child in path.iterdir() if not child.is_symlink()]
        spread(files.remove_tree, [group for table in tables for group in contents(table)])
    files.remove_tree(path)


@contextlib.contextmanager
def making(
    path: Path,
    overwrite: bool,
    is_alike: Callable[[Path], bool],
    inputs: Sequence[Path],
    spread: Spread = alone,
    claims: Claims | None = None,
) -> Iterator[Output]:
    """Yield an output to stage, and then publish it. Only one that `is_alike` is replaced."""
    output = Output(path)
    with contextlib.nullcontext(claims) if claims else Claims([output.path]) as claims:
        output.take_claim(claims, is_alike, inputs)
        for target in (output.path, output.partial):
            if target.exists() and not overwrite:
                raise ConfigError(f"{target} exists. Add --overwrite, or choose another name.")
        files.remove_tree(output.partial)
        try:
            yield output
            output.verify(spread)
        except BaseException:
            output.discard(claims)
            raise
        claims.confirm(output.claim)
        output.publish(spread)
