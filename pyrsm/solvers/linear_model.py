"""Rows that are loaded into a solver once, and then solved again and again under other costs, bounds and added rows."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.solvers.programs import Clock, Effort, LinearProgram, Solution, Status, tidy

UNSCALED = (1e-3, 1e6)  # sizes that suit a solver's tolerances. Scaling these would only weaken its cuts.


class LinearModel(ABC):
    """Scales rows and columns by powers of two, which loses no digit. Subclasses do the solving."""

    def __init__(self, base: LinearProgram, sizes: Floats, clock: Clock) -> None:
        """`sizes` are the variables' typical sizes. Integers are never scaled."""
        is_plain = base.integer | ((UNSCALED[0] <= sizes) & (sizes <= UNSCALED[1]))
        self._units, self._clock = np.where(is_plain, 1, _power_of_two(sizes)), clock
        self._latest: tuple[Any, sparse.csr_array, Floats] = (None, sparse.csr_array((0, 0)), np.zeros(0))
        self._base, self._row_units = self._scaled(base, self._units)

    def solve(self, variant: LinearProgram, effort: Effort = Effort()) -> Solution:  # noqa: B008
        """The variant's rows hold beside the base's, and it may have further columns. Its rows' duals come last."""
        if self._clock.must_stop():
            return Solution(Status.STOPPED)
        if np.any(variant.lower > variant.upper):
            return Solution(Status.INFEASIBLE)
        units = np.append(self._units, np.ones(variant.cost.size - self._units.size))
        scaled, row_units = self._scaled(
            replace(variant, integer=variant.integer & (variant.lower < variant.upper)), units
        )
        start = None if effort.start is None else effort.start / self._units
        found = self._solve(scaled, replace(effort, start=start))
        if found.point is None:
            return found
        duals = found.duals / np.append(self._row_units, row_units) if found.duals.size else found.duals
        return replace(found, point=tidy(found.point * units, variant), duals=duals)

    def _scaled(self, program: LinearProgram, units: Floats) -> tuple[LinearProgram, Floats]:
        """Also what each row is divided by. A matrix that comes again is not scaled again."""
        if program.matrix is not self._latest[0]:
            self._latest = program.matrix, *_scaled_matrix(program.matrix, units)
        _, matrix, rows = self._latest
        limits = program.row_lower / rows, program.row_upper / rows, program.lower / units, program.upper / units
        return LinearProgram(program.cost * units, program.offset, matrix, *limits, program.integer), rows

    def _with_base_rows(self, variant: LinearProgram) -> LinearProgram:
        base, above = self._base, sparse.csr_array(self._base.matrix, copy=True)
        above.resize((above.shape[0], variant.cost.size))
        return replace(
            variant,
            matrix=sparse.vstack([above, variant.matrix]),
            row_lower=np.append(base.row_lower, variant.row_lower),
            row_upper=np.append(base.row_upper, variant.row_upper),
        )

    @abstractmethod
    def _solve(self, variant: LinearProgram, effort: Effort) -> Solution: ...


def _scaled_matrix(given: Any, units: Floats) -> tuple[sparse.csr_array, Floats]:
    """Also what each row is divided by: the geometric mean of its largest and smallest entries."""
    matrix = sparse.csr_array(given, copy=True)
    matrix.data *= units[matrix.indices]
    counts, rows = np.diff(matrix.indptr), np.ones(matrix.shape[0])
    if matrix.nnz:
        sizes, starts = np.abs(matrix.data), matrix.indptr[:-1][counts > 0]
        largest = np.maximum.reduceat(sizes, starts)
        smallest = np.maximum(np.minimum.reduceat(np.where(sizes > 0, sizes, np.inf), starts), 1e-6 * largest)
        rows[counts > 0] = _power_of_two(np.sqrt(largest * np.where(largest > 0, smallest, 0)))
        matrix.data /= np.repeat(rows, counts)
    return matrix, rows


def _power_of_two(sizes: Floats) -> Floats:
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))), dtype=float)
