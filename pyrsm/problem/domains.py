"""Variables that take one of some options, or one of some numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Indices


class ReportedBinary(float):
    """A Choice's binary in a result's `values`. Unlike a number that the user wrote, it yields to an edited option."""


@dataclass(frozen=True, eq=False)
class Options:
    """A Choice: one binary for each option that is not fixed, of which exactly one is 1."""

    name: str
    options: tuple[Any, ...]  # one for each binary
    binaries: Indices
    numbers: Indices  # by which a simulation's input names each, counted from 1 over all that were declared

    def chosen(self, x: Floats) -> Any:
        return self.options[int(np.argmax(x[self.binaries]))]


@dataclass(frozen=True, eq=False)
class Steps:
    """Numbers in rising order. That of rank k is `table[k]`, or without a table `origin + k * step`."""

    origin: float
    step: float  # zero if they are uneven
    table: Floats | None = None
    is_tied: bool = False  # whether rows and integers of our own hold the variable to them

    @classmethod
    def among(cls, numbers: Floats) -> Self:
        gaps = np.diff(table := np.unique(numbers))
        step = float(gaps.mean()) if gaps.size else 1.0
        return cls(float(table[0]), step * np.allclose(gaps, step, rtol=1e-12, atol=0), table)

    @property
    def are_whole(self) -> bool:
        return not np.any(np.array([self.origin, self.step] if self.table is None else self.table) % 1)

    def rank(self, x: Any) -> Floats:
        """Between two numbers, and beyond the ends, it is linear in x."""
        if self.table is None or self.table.size < 2:
            return (np.asarray(x) - self.origin) / self.step
        below = np.clip(np.searchsorted(self.table, x, "right") - 1, 0, self.table.size - 2)
        return below + (x - self.table[below]) / np.diff(self.table)[below]

    def value(self, rank: Any) -> Floats:
        """The number with the nearest rank."""
        if self.table is None:
            return self.origin + self.step * np.round(rank)
        return self.table[np.clip(np.round(rank), 0, self.table.size - 1).astype(int)]

    def ranks_within(self, lower: float, upper: float) -> tuple[float, float]:
        low, high = float(np.ceil(self.rank(lower) - 1e-9)), float(np.floor(self.rank(upper) + 1e-9))
        return (low, high) if self.table is None else (max(low, 0.0), min(high, self.table.size - 1.0))

    def slope(self, x: Floats) -> Floats:
        """Of the number in its rank."""
        if self.step or self.table is None:
            return np.full(np.shape(x), self.step)
        return np.interp(x, self.table, np.gradient(self.table))

    def expression(self, rank: ca.SX) -> ca.SX:
        """`table[0] + sum(gap[j] * clip(rank - j, 0, 1))`, which is linear if the gaps are equal."""
        if self.step or self.table is None:
            return self.origin + self.step * rank
        gaps = np.diff(self.table)
        bends = ca.dot(ca.DM(np.diff(gaps)), ca.fmax(rank - ca.DM(np.arange(1.0, gaps.size)), 0))
        return self.origin + gaps[0] * rank + bends


def on_steps(steps: Mapping[int, Steps], x: Floats) -> Floats:
    """One decision, or one in each row, with each of these variables at its nearest number."""
    x = np.array(x) if steps else x
    for at, own in steps.items():
        x[..., at] = own.value(own.rank(x[..., at]))
    return x
