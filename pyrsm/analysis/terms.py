"""The terms of a fit. Each is the product of two entries of (1, the numeric factors, the indicators of options)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np

from pyrsm.analysis.coding import Coding
from pyrsm.analysis.mixtures import Mixture
from pyrsm.arrays import Floats, Mask
from pyrsm.surfaces.regression import Surface


@dataclass(frozen=True, eq=False)
class Terms:
    """A polynomial in the coded factors, with an indicator for each option of a categorical factor but its first.

    At order 2 each option has its own level and slopes, and all share the curvature. A mixture's shares enter as
    proportions p, in Scheffé's form `sum(b[i] p[i]) + sum(b[i, j] p[i] p[j], i < j)`. Since they sum to one, they
    stand in for the intercept, for their own squares, and for the main effect of whatever they are crossed with.
    """

    coding: Coding
    order: int
    categories: Mapping[str, Sequence[Any]]
    mixture: Mixture | None = None
    left_out: frozenset[tuple[int, int]] = frozenset()  # pairs that the design cannot estimate

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The constant comes first, if there is one."""
        size = len(self.coding.factors)
        owners = [None, *self.coding.factors, *(name for name, own in self.categories.items() for _ in own[1:])]
        entries, shares = range(1, len(owners)), () if self.mixture is None else self.mixture.factors
        linear = [(0, at) for at in entries if not shares or self.order == 1 or owners[at] in shares]
        products = [
            (a, b)
            for a, b in combinations_with_replacement(entries, 2)
            if self.order == 2 and (owners[a] != owners[b] or (a <= size and owners[a] not in shares))
        ]
        return [(0, 0)] * (not shares) + linear + [pair for pair in products if pair not in self.left_out]

    def kinds(self, blocks: int) -> tuple[Mask, Mask]:
        """Which columns are main terms, that no fit can do without, and which are squares."""
        shares = set((1 + np.flatnonzero(self.is_share)).tolist())
        is_main = [a == 0 or (a in shares) != (b in shares) for a, b in self.pairs]
        is_square, places = [a == b != 0 for a, b in self.pairs], [self._first_block] * blocks
        return np.insert(is_main, places, True), np.insert(is_square, places, False)

    def keeping(self, columns: Mask) -> "Terms":
        return replace(self, left_out=frozenset(compress(self.pairs, ~self.split(columns)[0])))

    @property
    def lacks_a_square(self) -> bool:
        return any(a == b for a, b in self.left_out)

    def names(self, blocks: Sequence[str]) -> list[str]:
        """With the blocks' terms in their place. If two would be alike, the factors' names are set in backticks."""
        for form in ("{}", "`{}`"):
            entries = ["Intercept", *map(form.format, self.coding.factors)]
            entries += [f"{form.format(name)}[{option}]" for name, own in self.categories.items() for option in own[1:]]
            names = [
                entries[b] if a == 0 else f"{entries[a]}^2" if a == b else f"{entries[a]}:{entries[b]}"
                for a, b in self.pairs
            ]
            names[self._first_block : self._first_block] = blocks
            if len(set(names)) == len(names):
                break
        return names

    def entries(self, coded: Sequence[Any], indicators: Sequence[Any]) -> list[Any]:
        """Numbers, arrays or symbols."""
        offsets, slopes = (part.tolist() for part in self._variables)
        return [
            1,
            *(z * b + a if a or b != 1 else z for z, a, b in zip(coded, offsets, slopes, strict=True)),
            *indicators,
        ]

    def columns(self, coded: Floats, indicators: Floats, blocks: Floats) -> Floats:
        """Runs by terms. Each argument has a row for each run."""
        entries = np.column_stack([np.ones(len(coded)), *self.entries(list(coded.T), list(indicators.T))[1:]])
        first, second = np.transpose(self.pairs)
        terms = entries[:, first] * entries[:, second]
        return np.hstack([terms[:, : self._first_block], blocks, terms[:, self._first_block :]])

    def split(self, coefficients: Any) -> tuple[Any, Any]:
        """Those of the pairs, and those of the blocks."""
        blocks = self._first_block + np.arange(coefficients.size - len(self.pairs))
        return np.delete(coefficients, blocks), coefficients[blocks]

    def surface(self, coefficients: Floats, indicators: Floats, blocks: Floats) -> Surface:
        """In the coded factors. With the entries `e + D z` and the pairs' matrix B, it is `(e + D z)' B (e + D z)`."""
        own, effects = self.split(coefficients)
        offsets, slopes = self._variables
        at_centre = np.concatenate([[1], offsets, indicators])
        half, numeric = np.zeros(2 * at_centre.shape), slice(1, 1 + offsets.size)
        half[tuple(np.transpose(self.pairs))] = own
        whole = half + half.T
        hessian = whole[numeric, numeric] * np.outer(slopes, slopes) if self.order == 2 else None
        level = float(at_centre @ half @ at_centre + effects @ blocks)
        return Surface(level, slopes * (whole @ at_centre)[numeric], hessian)

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal columns: the coded directions in which the factors can move."""
        return np.eye(len(self.coding.factors)) if self.mixture is None else self.mixture.basis(self.coding.factors)

    @cached_property
    def is_share(self) -> Any:
        return np.isin(self.coding.factors, [] if self.mixture is None else self.mixture.factors)

    @property
    def _first_block(self) -> int:
        return int(self.mixture is None)

    @cached_property
    def _variables(self) -> tuple[Floats, Floats]:
        """Each numeric entry is `offset + slope * coded`."""
        total = 1 if self.mixture is None else self.mixture.total
        return self.is_share * self.coding.middle / total, np.where(self.is_share, self.coding.unit / total, 1)
