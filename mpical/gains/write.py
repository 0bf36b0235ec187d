"""Makes a gain store. It is staged and published like any other output."""

from pathlib import Path
from typing import Any

from mpical import __version__
from mpical.arrays import Array
from mpical.errors import ConfigError
from mpical.gains.format import GAIN_STORE_VERSION, foreign_item
from mpical.parallel import Spread, alone
from mpical.storage import files, seal
from mpical.storage.publish import Output, contents, empty, is_within
from mpical.storage.zarr_groups import Group, group_path, make_folder, note


class GainStore(Output):
    def check_location(self, in_use: list[Path]) -> None:
        """Raise ConfigError unless the store can be made without harm to what the run needs."""
        for folder in (self.path, self.partial):
            for path in in_use:
                if is_within(path, folder):
                    raise ConfigError(
                        f"output.gain_directory would replace {folder}, and this run needs {path}. "
                        "Give the gain store a folder of its own."
                    )
        is_mount = not files.is_remote(self.path) and self.path.is_mount()
        if is_mount or not files.can_make(self.path.parent):
            raise ConfigError(f"Cannot make {self.path}. Choose another output.gain_directory.")

    def check_replaceable(self, overwrite: bool, resume: bool) -> None:
        """Raise ConfigError unless whatever has the store's name may be replaced."""
        for folder in (self.path, self.partial):
            if not folder.is_file() and not contents(folder):
                continue
            if foreign := foreign_item(folder):
                raise ConfigError(
                    f"{foreign} is no part of a gain store, so mpical will not replace {folder}. "
                    "Move it, or choose another output.gain_directory."
                )
            if folder == self.partial and not (overwrite or resume):
                raise ConfigError(
                    f"{folder} was left by a run that did not finish. Set output.resume=true to go "
                    "on with it, or output.overwrite=true to start again."
                )
            if folder == self.path and not overwrite:
                raise ConfigError(
                    f"{folder} exists. Set output.overwrite=true to replace it, or choose another "
                    "output.gain_directory."
                )

    def begin(self, spread: Spread = alone, **attrs: Any) -> None:
        empty(self.partial, spread)
        begin_store(self.partial, **attrs)

    def write_convergence(self, item: tuple[str, int, Array, Array]) -> seal.Receipts:
        """Store a term's iterations and converged fractions, (n_time_chunk, n_freq_chunk)."""
        term, partition, iterations, fraction = item
        group = Group.from_consolidated(group_path(self.partial / term, partition))
        return group["conv_iter"].write(iterations) | group["conv_perc"].write(fraction)

    def complete(self, spread: Spread = alone) -> None:
        """Mark the store as whole, and put it in place of any older one. It may be done again."""
        if (self.partial / ".zattrs").exists():
            note(self.partial, complete=True)
        self.publish(spread)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"written": {}}


def begin_store(folder: Path, **attrs: Any) -> None:
    note(folder, complete=False, format_version=GAIN_STORE_VERSION, version=__version__, **attrs)
    make_folder(folder)
