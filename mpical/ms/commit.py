"""Puts what a run has staged into its Measurement Set, on all ranks. It may stop anywhere."""

import shlex
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

from mpical.errors import DataError
from mpical.ms.staging import CommitPhase, Step
from mpical.ms.writer import Writer
from mpical.ms.zarr import ZarrSet
from mpical.parallel import Spread, alone, check_stop
from mpical.storage import durable, files, seal
from mpical.storage.claim import CLAIM, Claims


class Replicas:
    """Reaches a Measurement Set from rank 0, even where pinned hosts have copies of their own."""

    def __init__(self, spread: Spread = alone, owner_of: dict[str, str] | None = None) -> None:
        """`owner_of` gives, for each host that reads pinned data, the first that sees its copy."""
        self.spread, self.owner_of = spread, owner_of or {}
        self.owner_hosts = sorted(set(self.owner_of.values())) or [""]
        """One host for each copy. Without pins there is one copy, and any host will do."""

    def each(self, work: Callable[[], Any]) -> list[Any]:
        """Do something once for each copy."""
        return self.spread(call, [work] * len(self.owner_hosts), self.owner_hosts)

    def split(self, staged: seal.Receipts) -> list[seal.Receipts]:
        """Return the files that were staged in each copy."""
        by_owner: dict[str, seal.Receipts] = {host: {} for host in self.owner_hosts}
        for name, receipt in staged.items():
            by_owner[self.owner_of.get(receipt.host, self.owner_hosts[0])][name] = receipt
        return list(by_owner.values())


class Commit:
    """For rank 0: `plan` or `load` the steps, `find_damage`, `seal` what was planned, and `run`."""

    def __init__(self, writer: Writer, claims: Claims, replicas: Replicas | None = None) -> None:
        self.writer, self.claims, self.replicas = writer, claims, replicas or Replicas()
        self.steps: list[list[Step]] = []
        """For each copy of the set, those that are left."""

    def plan(self, staged: seal.Receipts) -> None:
        replicas = self.replicas
        planning = partial(self.writer.plan_steps, is_whole_set=len(replicas.owner_hosts) == 1)
        self.steps = replicas.spread(planning, replicas.split(staged), replicas.owner_hosts)
        for steps in self.steps:
            for number, step in enumerate(steps):
                step.number = number

    def load(self) -> None:
        """Take up a commit that an earlier run sealed."""
        if isinstance(self.replicas.each(self.writer.record)[0]["sealed"], list):
            self._reseal_first_format()
        self.steps = self.replicas.each(self.writer.steps_left)

    def find_damage(self) -> list[Path]:
        """Return the files that the steps need, and that are gone or have changed.

        Those that replace inputs are forced to disk. The others are used up before any input is
        touched, so a power cut that loses them costs only their tasks.
        """
        staging, spread = self.writer.staging, self.replicas.spread
        suspects = []
        for phase in CommitPhase:
            staged = seal.merged(s.files for steps in self.steps for s in steps if s.phase == phase)
            names = seal.find_damage(staging, staged, spread, must_last=phase is CommitPhase.INPUTS)
            suspects += [(name, staged[name]) for name in names]
        hosts = [receipt.host for _, receipt in suspects]
        arrived = spread(self.writer.has_arrived, suspects, hosts)
        return [staging / name for (name, _), has in zip(suspects, arrived, strict=True) if not has]

    def seal(self) -> None:
        self.replicas.each(partial(self.claims.confirm, self.writer.path / CLAIM))
        sealing = partial(self.writer.seal, n_copies=len(self.steps))
        self.replicas.spread(sealing, self.steps, self.replicas.owner_hosts)

    def run(self) -> None:
        """Each step goes to the host that staged its files. A stop is heeded between steps."""
        for phase in CommitPhase:
            queues: dict[tuple[str, int], list[Step]] = defaultdict(list)
            for host, steps in zip(self.replicas.owner_hosts, self.steps, strict=True):
                for step in (step for step in steps if step.phase == phase):
                    queues[host, step.number if step.table is None else step.table].append(step)
            if not queues:
                continue
            check_stop()
            if phase is CommitPhase.INPUTS:
                self.replicas.each(partial(self.writer.note, replacing=True))
            order = sorted(queues, key=lambda key: -sum(map(_cost, queues[key])))
            hosts = [
                next((receipt.host for receipt in queues[key][0].files.values()), key[0])
                for key in order
            ]
            taking = partial(alone, partial(_take, self.writer, self.claims))
            self.replicas.spread(taking, [queues[key] for key in order], hosts)

    def beyond_repair(self, damaged: Path) -> DataError:
        """Return the error for a file that was lost after some inputs had been replaced."""
        columns = sorted({name for steps in self.steps for s in steps for name in s.columns})
        command = shlex.join(["mpical", "unlock", "--discard", str(self.writer.path)])
        return DataError(
            f"{damaged} is not as it was written, so nothing more was replaced. Its task cannot "
            f"be done again, since {', '.join(columns)} of {self.writer.path} may be part new. Put "
            f"the file back and resume; or run `{command}`, and restore those columns from a copy."
        )

    def _reseal_first_format(self) -> None:
        """A seal from mpical 0.1 has no receipts, and zarr's parts and zeros are merged in it."""
        staging, is_zarr = self.writer.staging, isinstance(self.writer.ms, ZarrSet)
        folder = staging / ("arrays" if is_zarr else "parts")
        names = [name for name in files.listing(folder) if not name.endswith(durable.UNFINISHED)]
        self.plan(seal.below(staging, seal.merged(seal.receipt_for(folder / n) for n in names)))
        steps = [step for step in self.steps[0] if not step.blanks]
        if isinstance(ms := self.writer.ms, ZarrSet):  # Also those whose chunks have all moved.
            groups, number = list(range(len(ms.paths))), len(self.steps[0])
            steps.append(Step(CommitPhase.NEW_COLUMNS, [], groups=groups, number=number))
        self.steps = [steps]
        self.writer.note(replacing=True)
        self.seal()


def _cost(step: Step) -> int:
    """Parts are read and written again, while whole chunks are only moved."""
    return sum(receipt.size for name, receipt in step.files.items() if name.startswith("parts/"))


def _take(writer: Writer, claims: Claims, step: Step) -> None:
    claims.confirm(writer.path / CLAIM)
    writer.take(step)
