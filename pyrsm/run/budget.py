"""How many runs are left, for the whole search and for one phase of it."""

from dataclasses import dataclass, field

LEAST_FINAL = 4
HUGE_BUDGET = 10_000  # up to this, a time limit is taken for a safeguard and changes nothing until it is reached


@dataclass
class _Tally:
    """The count that a budget shares with its parts."""

    runs: int = 0


@dataclass(frozen=True, eq=False)
class Budget:
    """The search may go on until it has spent `end` runs. Only the loop charges them."""

    end: int
    _tally: _Tally = field(default_factory=_Tally)

    @property
    def spent(self) -> int:
        return self._tally.runs

    @property
    def left(self) -> int:
        return max(self.end - self.spent, 0)

    def charge(self, runs: int) -> None:
        self._tally.runs += runs

    def until(self, end: int) -> "Budget":
        """The part of this budget that ends once so many runs have been spent in all."""
        return Budget(min(end, self.end), self._tally)


def final_runs(budget: int) -> int:
    """A twentieth of the budget; more of a small one, since an interval from very few runs is of no use."""
    return min(max(budget // 20, min(budget // 8, 30), min(budget // 5, LEAST_FINAL), 2), 1000)


def final_runs_in_batches(budget: int, size: int, usual: int) -> int:
    """Near the `usual` number, and leaving the search whole batches of this size."""
    runs = budget % size
    while runs < max(usual - size // 2, min(usual, LEAST_FINAL)):
        runs += size
    return runs


def next_stage(spent: int, end: int, least: int) -> int:
    """Where the next stage ends, if a huge budget with a time limit is handed to the method in stages.

    A method plans by the runs that it is given, and may not look at the clock. Each stage has at least `least` runs
    and doubles those spent, so wherever the clock stops the solve, about half of them went into finished stages.
    """
    runs = max(least, spent)
    return spent + runs if spent + 2 * runs <= end else end
