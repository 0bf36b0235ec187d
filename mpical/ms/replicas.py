"""Reaches a Measurement Set from rank 0, even where pinned hosts have copies of their own."""

from collections.abc import Callable
from operator import call
from typing import Any

from mpical.parallel import Spread, alone
from mpical.storage.seal import Receipts


class Replicas:
    def __init__(self, spread: Spread = alone, keeper_of: dict[str, str] | None = None) -> None:
        """`keeper_of` gives, for each host that reads pinned data, the first that sees its copy."""
        self.spread, self.keeper_of = spread, keeper_of or {}
        self.owner_hosts = sorted(set(self.keeper_of.values())) or [""]
        """One host for each copy. Without pins there is one copy, and any host will do."""

    def each(self, work: Callable[[], Any]) -> list[Any]:
        """Do something once for each copy."""
        return self.spread(call, [work] * len(self.owner_hosts), self.owner_hosts)

    def split(self, staged: Receipts) -> list[Receipts]:
        """Return the files that were staged in each copy."""
        by_keeper: dict[str, Receipts] = {keeper: {} for keeper in self.owner_hosts}
        for name, receipt in staged.items():
            by_keeper[self.keeper_of.get(receipt.host, self.owner_hosts[0])][name] = receipt
        return list(by_keeper.values())
