"""The distribution of the random data. A scenario is one vector of that data."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import scipy  # its stats load at first use, which a worker is spared

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, assignments

MOST_ENUMERATED = 10_000  # scenarios; more are sampled
EDGE = 1e-15  # keeps a uniform draw away from 0 and 1, whose quantiles may be infinite
MOST_ROUNDING = 0.015  # what rounding may explain of a sum of probabilities, however few digits they have


def rounding_in(written: Sequence[str]) -> float:
    """How far from one these probabilities may sum: a unit in the finest decimal place, for each of them."""
    places = [exponent for text in written if isinstance(exponent := Decimal(text).as_tuple().exponent, int)]
    return min(len(written) * 10.0 ** min([0, *places]), MOST_ROUNDING) + 1e-9


def as_probabilities(what: str, weights: Floats, rounding: float) -> Floats:
    """`what` names the data. The weights may miss a sum of one by `rounding`, and are then rescaled."""
    if not np.all(weights >= 0) or abs(weights.sum() - 1) > rounding:
        fault = f"sum to {weights.sum():.10g}" if np.all(weights >= 0) else f"include {weights.min():g}"
        raise UsageError(f"The probabilities of {what} {fault}. They must not be negative, and must sum to 1.")
    return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Table:
    """Finitely many rows, with their probabilities. One of probability zero costs nothing, but must be feasible."""

    rows: Floats
    probabilities: Floats
    labels: Sequence[Hashable] | None = None

    @classmethod
    def weighted(
        cls, what: str, rows: Floats, weights: Floats, rounding: float = 1e-6, labels: Sequence[str] | None = None
    ) -> "Table":
        """The rows that are possible. `what` and `rounding` are as for `as_probabilities`."""
        probabilities, possible = as_probabilities(what, weights, rounding), np.flatnonzero(weights).tolist()
        return cls(rows[possible], probabilities[possible], labels and [labels[row] for row in possible])

    @classmethod
    def equally_likely(cls, rows: Floats) -> "Table":
        return cls(rows, np.full(len(rows), 1 / len(rows)))

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def mean(self) -> Floats:
        return self.probabilities @ self.rows

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return self.rows[np.searchsorted(np.cumsum(self.probabilities)[:-1], _stratified(size, 1, rng)[:, 0])]


@dataclass(frozen=True, eq=False)
class Quantiles:
    """A function of independent uniform numbers, one for each column."""

    from_uniform: Callable[[Floats], Floats]
    mean: Floats
    support: tuple[Floats | float, Floats | float] = (-math.inf, math.inf)  # of each column, whatever the others are

    @property
    def width(self) -> int:
        return self.mean.size

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return self.from_uniform(_stratified(size, self.width, rng))


@dataclass(frozen=True, eq=False)
class Sampler:
    """Data that can only be drawn, so that its draws cannot be stratified."""

    draw: Callable[[int, np.random.Generator], Floats]
    width: int

    @cached_property
    def mean(self) -> Floats:
        return self.draw(2000, np.random.default_rng(0)).mean(axis=0)


Factor = Table | Quantiles | Sampler


def _stratified(size: int, width: int, rng: np.random.Generator) -> Floats:
    uniform = rng.random((1, width)) if size == 1 else scipy.stats.qmc.LatinHypercube(width, rng=rng).random(size)
    return np.clip(uniform, EDGE, 1 - EDGE)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Independent factors, side by side."""

    factors: Sequence[Factor]
    names: Sequence[str]  # of the columns

    @cached_property
    def count(self) -> int | float:
        """The number of scenarios, which is never found by listing them."""
        tables = [factor for factor in self.factors if isinstance(factor, Table)]
        return math.prod(len(table.rows) for table in tables) if len(tables) == len(self.factors) else math.inf

    def describe_count(self) -> str:
        if self.count == math.inf:
            return "infinitely many"
        return f"{self.count:,}" if self.count < 10**15 else f"about 10^{math.log10(self.count):.0f}"

    @property
    def mean(self) -> Floats:
        return np.concatenate([np.zeros(0), *(factor.mean for factor in self.factors)])

    def enumerated(self) -> Table:
        """Every scenario. The caller has checked `count`."""
        rows: Floats = np.zeros((1, 0))
        probabilities: np.ndarray = np.ones(1)
        for table in self.factors:
            assert isinstance(table, Table)
            rows = np.hstack([np.repeat(rows, len(table.rows), axis=0), np.tile(table.rows, (len(rows), 1))])
            probabilities = np.outer(probabilities, table.probabilities).ravel()
        return Table(rows, probabilities)

    def labels(self) -> list[Hashable]:
        """In the order of `enumerated`. They are numbers, unless some table has labels; then tuples, if several."""
        tables = [table for table in self.factors if isinstance(table, Table)]
        if not any(table.labels for table in tables):
            return list(range(int(self.count)))
        parts = [table.labels or range(len(table.rows)) for table in tables]
        return list(parts[0] if len(parts) == 1 else itertools.product(*parts))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """A Latin hypercube sample, as far as the factors allow. Each row alone has the right distribution."""
        return np.hstack([np.zeros((size, 0)), *(factor.draw(size, rng) for factor in self.factors)])

    def extremes(self, scenario: Floats) -> list[tuple[int, float]]:
        """The columns that can move alone to an end of their range, each with that end."""
        ends, column = [], 0
        for factor in self.factors:
            if isinstance(factor, Quantiles):
                ends += [*enumerate(np.broadcast_to(factor.support[0], factor.width).tolist(), column)]
                ends += [*enumerate(np.broadcast_to(factor.support[1], factor.width).tolist(), column)]
            elif isinstance(factor, Table) and factor.width == 1:
                ends += [(column, factor.rows.min()), (column, factor.rows.max())]
            column += factor.width
        return [(column, end) for column, end in ends if math.isfinite(end) and end != scenario[column]]

    def describe(self, scenario: Floats) -> str:
        if len(self.factors) == 1 and isinstance(table := self.factors[0], Table) and table.labels:
            for label, row in zip(table.labels, table.rows, strict=True):
                if np.array_equal(row, scenario):
                    return f"'{label}'"
        return f"({assignments(self.names, scenario)})"
