"""Linear and mixed-integer programs in a silent HiGHS."""

import math
import os
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import SolverError
from pyrsm.solvers.linear_model import LinearModel
from pyrsm.solvers.programs import Clock, Effort, LinearProgram, Rows, Solution, Status, cost_unit

MOST_ROWS_FOR_SIMPLEX = 6000
NEGLIGIBLE, TIGHTEST = 1e-6, 1e-10  # a share of the costs that are paid; and the least tolerance that HiGHS takes
TIGHT = dict.fromkeys((f"{kind}_feasibility_tolerance" for kind in ("primal", "dual", "mip")), TIGHTEST)
WIDE_APART = "The model has numbers of very different sizes. Lower its largest penalties and big-M constants."
MOST_CHANGED_IN_PLACE = 2000  # coefficients; that keeps the basis, but takes a call each
# With a good start at hand, or in a small program, these cost more than they save.
WITH_A_START = (
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_allow_restart",
)
FOR_SMALL_TREES = dict.fromkeys((*WITH_A_START, "mip_heuristic_run_root_reduced_cost"), False) | {
    "mip_pscost_minreliable": 0,  # no strong branching
    "threads": 1,
}
PERTURBATION = "dual_simplex_cost_perturbation_multiplier"
# A warm solve takes few pivots, so exact edge weights and a perturbation of the costs cost more than they save.
WARM = {"presolve": "off", "solver": "simplex", "simplex_dual_edge_weight_strategy": 1, PERTURBATION: 0.0}
Basis, _Ending = highspy.HighsBasis, highspy.HighsModelStatus
STATUSES = {
    _Ending.kOptimal: Status.SOLVED,
    _Ending.kSolutionLimit: Status.LIMITED,
    _Ending.kInterrupt: Status.STOPPED,
    _Ending.kTimeLimit: Status.STOPPED,
    _Ending.kInfeasible: Status.INFEASIBLE,
    _Ending.kUnbounded: Status.UNBOUNDED,
}


def end_threads() -> None:
    """All of HiGHS's models share one scheduler. Once a run has started it, it refuses any other number of threads."""
    highspy.Highs.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):  # a forked child would wait for ever on HiGHS's threads, which it does not have
    os.register_at_fork(before=end_threads)


class Highs(highspy.Highs):
    """A program that stays loaded, so that a solve after a change starts from the last basis."""

    def __init__(self, program: LinearProgram, **options: object) -> None:
        super().__init__()
        for name, setting in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
            self.setOptionValue(name, setting)
        lp, matrix = highspy.HighsLp(), sparse.csc_array(program.matrix)
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.offset_ = program.cost, program.offset
        lp.col_lower_, lp.col_upper_ = program.lower, program.upper
        lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
        if program.integer.any():
            kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
            lp.integrality_ = [kinds[flag] for flag in program.integer.tolist()]
            # On a busy machine the threads of presolve wait for each other, far beyond any time limit.
            self.setOptionValue("mip_min_cliquetable_entries_for_parallelism", highspy.kHighsIInf)
        else:
            self.setOptionValue("threads", 1)  # more would not help, and starting them costs more than a warm solve
        self._accepted(self.passModel(lp))

    def run(self) -> highspy.HighsStatus:
        """It neither depends on the user's own calls of HiGHS, nor leaves its number of threads to them."""
        end_threads()
        try:
            return super().run()
        finally:
            end_threads()

    def status(self, what: str) -> Status:
        """UNBOUNDED may also mean infeasible: HiGHS cannot always tell."""
        if (ending := self.getModelStatus()) not in (*STATUSES, _Ending.kUnboundedOrInfeasible):
            raise SolverError(
                f"HiGHS could not solve {what}: {self.modelStatusToString(ending)}. "
                "Check it for numbers that are NaN, or of very different sizes."
            )
        return STATUSES.get(ending, Status.UNBOUNDED)

    def run_warm(self, what: str) -> Status:
        """A warm start can leave the simplex method cycling or in trouble; a cold one gets a second chance."""
        self.run()
        if self.getModelStatus() not in STATUSES:
            _, before = self.getOptionValue(PERTURBATION)
            self.clearSolver()
            self.setOptionValue(PERTURBATION, 1.0)
            self.run()
            self.setOptionValue(PERTURBATION, before)
        return self.status(what)

    def doubt(self, costs: Floats, what: str) -> float:
        """How far from its value the optimum may lie, or zero if that is negligible.

        Beside a far larger cost, a reduced cost of the wrong sign may pass for zero. If that could matter, it solves
        more tightly first.
        """
        for is_tight in (False, True):
            found, wrong = self.getSolution(), max(self.getInfo().sum_dual_infeasibilities, 0)
            sizes, prices = np.abs(found.col_value), np.abs(costs)
            doubt = wrong * max(sizes.max(), 1)
            if doubt <= NEGLIGIBLE * (prices @ sizes + prices.min(initial=np.inf, where=prices > 0)):
                return 0.0
            if not is_tight:
                self.setOptionValue("dual_feasibility_tolerance", TIGHTEST)
                if (status := self.run_warm(what)) is Status.STOPPED:
                    return math.inf
                if status is not Status.SOLVED:
                    raise SolverError(f"HiGHS could not confirm its optimum of {what}. {WIDE_APART}")
        return float(doubt)

    def limit_time(self, clock: Clock) -> None:
        self.setOptionValue("time_limit", self.getRunTime() + max(clock.seconds_left(), 0.0))

    def watch(self, clock: Clock, is_mixed: bool) -> None:
        """The callbacks are for Ctrl-C, and the time limit holds where they are not called."""
        self.limit_time(clock)
        for hook in [self.cbMipInterrupt] if is_mixed else [self.cbSimplexInterrupt, self.cbIpmInterrupt]:
            hook.subscribe(lambda event: event.interrupt(clock.must_stop()))

    def add(self, rows: Rows) -> None:
        own, upper = sparse.csr_array(rows.matrix), np.full(rows.lower.size, np.inf)
        self._accepted(self.addRows(upper.size, rows.lower, upper, own.nnz, own.indptr[:-1], own.indices, own.data))

    def _accepted(self, status: highspy.HighsStatus) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS refused a program, because of a number that is NaN or too large. {WIDE_APART}")

    def partition(self) -> list[Indices]:
        """Of the columns and then the rows: those in the basis, at their lower limit, and at their upper."""
        basis, kinds = self.getBasis(), highspy.HighsBasisStatus
        status = np.array([entry.value for entry in (*basis.col_status, *basis.row_status)])
        return [np.flatnonzero(status == kind.value) for kind in (kinds.kBasic, kinds.kLower, kinds.kUpper)]


def solve(
    program: LinearProgram,
    tolerance: float,
    clock: Clock,
    most_nodes: int | None,
    incumbent: Floats | None = None,
    **options: object,
) -> Solution:
    """After `most_nodes` nodes it is LIMITED, with its best integer point and the bound that it has."""
    is_mixed = bool(program.integer.any())
    highs = Highs(program, mip_rel_gap=tolerance, mip_abs_gap=1e-9, **options)
    if not is_mixed and program.matrix.shape[0] > MOST_ROWS_FOR_SIMPLEX:
        highs.setOptionValue("solver", "ipm")
        highs.setOptionValue("threads", 0)  # as many as HiGHS likes
    if most_nodes is not None:
        highs.setOptionValue("mip_max_nodes", most_nodes)
    if incumbent is not None:  # HiGHS fills in the other columns
        known = np.flatnonzero(~np.isnan(incumbent)).astype(np.int32)
        highs.setSolution(known.size, known, incumbent[known])
    highs.watch(clock, is_mixed)
    highs.run()
    if (status := highs.status("the program")) is Status.UNBOUNDED:
        (feasible := Highs(replace(program, cost=np.zeros_like(program.cost)))).watch(clock, is_mixed)
        feasible.run()
        ending = feasible.status("the program")
        return Solution(status if ending is Status.SOLVED else Status.INFEASIBLE if ending is status else ending)
    if status is Status.INFEASIBLE or highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        is_open = is_mixed and status is not Status.INFEASIBLE and highs.getInfo().valid
        return Solution(status, bound=highs.getInfo().mip_dual_bound if is_open else -math.inf)
    doubt = 0.0 if is_mixed else highs.doubt(program.cost, "the program") if status is Status.SOLVED else math.inf
    value = highs.getObjectiveValue()
    bound = highs.getInfo().mip_dual_bound if is_mixed else value - doubt
    found = highs.getSolution()
    return Solution(status, np.array(found.col_value), value, bound, np.array([] if is_mixed else found.row_dual))


class Vertex(NamedTuple):
    """All three are empty if there is no optimum."""

    x: Floats
    row_duals: Floats
    reduced_costs: Floats


def solve_small(cost: Floats, matrix: Any, rows: Any, bounds: Any, **options: Any) -> Vertex:
    """For the geometry of regions and starts. `rows` and `bounds` are each a lower and an upper limit."""
    low, high = (np.broadcast_to(end, matrix.shape[0]).astype(float) for end in rows)
    program = LinearProgram(cost, 0.0, matrix, low, high, bounds[0], bounds[1], np.zeros(cost.size, bool))
    (highs := Highs(program, **options)).run()
    point, size = highs.getSolution(), None if highs.getModelStatus() == _Ending.kOptimal else 0
    return Vertex(*(np.array(part[:size]) for part in (point.col_value, point.row_dual, point.col_dual)))


class HighsModel(LinearModel):
    """Linear programs start from the last basis. Those with integers have a HiGHS of their own, which would lose it."""

    def __init__(self, base: LinearProgram, sizes: Floats, clock: Clock) -> None:
        super().__init__(base, sizes, clock)
        continuous = self._base.relaxed()
        self._highs = Highs(continuous, primal_feasibility_tolerance=1e-9, solver="simplex")
        self._added = sparse.csr_array((0, base.cost.size))

    def _solve(self, variant: LinearProgram, effort: Effort) -> Solution:
        if variant.integer.any():
            return self._solve_mixed(variant, effort)
        highs = self._load(variant)
        highs.limit_time(self._clock)
        highs.setOptionValue("simplex_iteration_limit", 10 * most_pivots(highs.getNumRow(), highs.getNumCol()))
        highs.run()
        if highs.getModelStatus() not in STATUSES:
            highs.clearSolver()
            highs.run()
        if (status := STATUSES.get(highs.getModelStatus(), Status.FAILED)) is not Status.SOLVED:
            return Solution(status)
        found, value = highs.getSolution(), highs.getObjectiveValue()
        return Solution(status, np.array(found.col_value), value, value, np.array(found.row_dual))

    def _load(self, variant: LinearProgram) -> Highs:
        highs, added, (height, width) = self._highs, variant.matrix, self._base.matrix.shape
        rows, columns = (
            np.arange(height, height + added.shape[0], dtype=np.int32),
            np.arange(added.shape[1], dtype=np.int32),
        )
        if added is self._added:
            pass
        elif (
            added.shape != self._added.shape or (changed := (added != self._added).tocoo()).nnz > MOST_CHANGED_IN_PLACE
        ):
            highs.deleteRows(self._added.shape[0], np.arange(height, highs.getNumRow(), dtype=np.int32))
            highs.deleteCols(self._added.shape[1] - width, np.arange(width, highs.getNumCol(), dtype=np.int32))
            highs.addVars(columns.size - width, variant.lower[width:], variant.upper[width:])
            highs.addRows(
                rows.size, variant.row_lower, variant.row_upper, added.nnz, added.indptr[:-1], added.indices, added.data
            )
        elif changed.nnz:
            for row, column, value in zip(
                changed.row.tolist(), changed.col.tolist(), added[changed.row, changed.col].tolist(), strict=True
            ):
                highs.changeCoeff(height + row, column, value)
        self._added = added
        highs.changeRowsBounds(rows.size, rows, variant.row_lower, variant.row_upper)
        highs.changeColsBounds(columns.size, columns, variant.lower, variant.upper)
        highs.changeColsCost(columns.size, columns, variant.cost)
        return highs

    def _solve_mixed(self, variant: LinearProgram, effort: Effort) -> Solution:
        unit = cost_unit(variant.cost[: self._base.cost.size])
        whole = replace(self._with_base_rows(variant), cost=variant.cost / unit)
        options = {
            "mip_abs_gap": effort.gap / unit,
            "mip_rel_gap": effort.relative_gap,
            "mip_max_nodes": effort.most_nodes,
        }
        (highs := Highs(whole, **options)).watch(self._clock, is_mixed=True)
        if effort.start is not None:
            known = np.flatnonzero(variant.integer[: effort.start.size]).astype(np.int32)
            highs.setSolution(
                known.size, known, np.clip(effort.start[known], variant.lower[known], variant.upper[known])
            )
            for name in WITH_A_START:
                highs.setOptionValue(name, False)
        highs.run()
        status, info = STATUSES.get(highs.getModelStatus(), Status.FAILED), highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible or status is Status.UNBOUNDED:
            return Solution(status)
        return Solution(
            status,
            np.array(highs.getSolution().col_value),
            unit * info.objective_function_value,
            unit * info.mip_dual_bound,
        )


def most_pivots(rows: int, columns: int) -> int:
    """Far more than a warm solve needs. On a degenerate program HiGHS may otherwise cycle for ever."""
    return 1000 + 5 * (rows + columns)
