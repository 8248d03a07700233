"""All the runs of a solve, in the order in which they were asked for, for `Result.runs`."""

from collections.abc import Sequence

import pandas as pd

from pyrsm.run.jobs import Order
from pyrsm.run.table import Columns, Runs


class Ledger:
    """An order stays open while runs of it are missing. It then becomes rows, which take less memory."""

    def __init__(self) -> None:
        self._rows, self.open = list[Runs](), list[Order]()

    def add(self, runs: Runs) -> None:
        self._rows.append(runs)

    def follow(self, order: Order) -> Order:
        while self.open and not self.open[0].missing:
            self.add(Runs.made_in(self.open.pop(0)))
        self.open.append(order)
        return order

    def close_all(self) -> None:
        """The runs that are still missing will never be made."""
        self._rows += map(Runs.made_in, self.open)
        self.open.clear()

    def frame(self, columns: Columns | None, others: Sequence[Order]) -> pd.DataFrame | None:
        """With the runs so far of some `others`, which it does not follow."""
        return None if columns is None else columns.frame([*self._rows, *map(Runs.made_in, [*self.open, *others])])
