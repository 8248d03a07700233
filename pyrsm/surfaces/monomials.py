"""Polynomials of any degree, as lists of monomials."""

from collections.abc import Iterable
from functools import cache
from itertools import combinations

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.surfaces.regression import Surface

Term = tuple[int, ...]  # its factors in rising order: (0, 0, 2) is u[0]**2 * u[2], and () is the constant


class Monomials:
    """The terms of a polynomial, by rising degree."""

    def __init__(self, terms: Iterable[Term], factors: int) -> None:
        self.terms, self.factors = sorted(sorted(set(terms)), key=len), factors
        self.degrees = np.array(list(map(len, self.terms)))
        width = max(self.degrees[-1], 2)
        # Short terms are padded with a factor that is always 1.
        self.table: Indices = np.array([term + (factors,) * (width - len(term)) for term in self.terms])
        self.is_mixed = self.table[:, 0] != self.table[np.arange(len(self)), np.maximum(self.degrees - 1, 0)]

    def __len__(self) -> int:
        return len(self.terms)

    def at(self, points: Floats, out: Floats | None = None) -> Floats:
        """Terms by points. Filling `out` spares a large copy."""
        padded = np.ascontiguousarray(np.vstack([points.T, np.ones(len(points))]))
        values = padded.take(self.table[:, 0], axis=0, out=out, mode="clip")  # the default mode would buffer it
        for place in range(1, self.table.shape[1]):
            first = np.searchsorted(self.degrees, place + 1)
            values[first:] *= padded[self.table[first:, place]]
        return values

    def slopes_at(self, points: Floats, factor: int) -> tuple[Indices, Floats]:
        """The terms that hold this factor, and their derivatives in it: those terms by points."""
        holding = np.flatnonzero((self.table == factor).any(axis=1))
        table, padded = self.table[holding], np.vstack([points.T, np.ones(len(points))])
        powers = (table == factor).sum(axis=1)
        table[np.arange(len(table)), np.argmax(table == factor, axis=1)] = self.factors
        return holding, powers[:, None] * padded[table].prod(axis=1)

    def expansion(self, coefficients: Floats, point: Floats) -> Surface:
        """The polynomial to second order around a point."""
        size, factors = self.factors + 1, np.append(point, 1)[self.table]
        derivatives = []
        for order in (1, 2):
            taken, others = _splits(self.table.shape[1], order)
            cells = self.table[:, taken] @ size ** np.arange(order)
            weights = coefficients[:, None] * factors[:, others].prod(axis=2)
            derivatives.append(np.bincount(cells.ravel(), weights.ravel(), size**order).astype(float))
        half = derivatives[1].reshape(size, size)[:-1, :-1]
        return Surface(float(coefficients @ factors.prod(axis=1)), derivatives[0][:-1], half + half.T)


@cache
def _splits(width: int, order: int) -> tuple[Indices, Indices]:
    """Each choice of `order` places, and the places that it leaves."""
    taken = list(combinations(range(width), order))
    others = [[place for place in range(width) if place not in own] for own in taken]
    return np.array(taken), np.array(others, np.intp).reshape(len(taken), width - order)
