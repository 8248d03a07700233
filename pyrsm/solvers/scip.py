"""A silent SCIP, which asks for further rows at each integer point of its tree."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt as scip
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.solvers.programs import LinearProgram, Rows, Status

# The rows that are still to come make any reasoning unsafe that takes the known ones for all.
OPTIONS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "misc/catchctrlc": False,
    "presolving/maxrestarts": 0,
    "numerics/feastol": 1e-7,
    # Each integer point costs a pass over the scenarios, so only those with the best bound are visited.
    "nodeselection/bfs/stdpriority": 10**6,
    "nodeselection/bfs/maxplungedepth": 0,
    "nodeselection/bfs/minplungedepth": 0,
}
STATUSES = {
    "optimal": Status.SOLVED,
    "gaplimit": Status.SOLVED,
    "nodelimit": Status.LIMITED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
}
Judge = Callable[[Floats], tuple[Rows, Floats | None] | None]


class Tree:
    """`judge` gives the rows that cut a point off and perhaps a feasible point, or None to end the search."""

    def __init__(self, program: LinearProgram, judge: Judge, gap: float, most_nodes: float) -> None:
        self.must_stop, self.bound, self.nodes = False, -math.inf, 0
        self._judge, self._model, self._accepted = judge, (model := scip.Model()), set[bytes]()
        model.hideOutput()
        model.setPresolve(scip.SCIP_PARAMSETTING.OFF)
        model.setHeuristics(scip.SCIP_PARAMSETTING.OFF)
        model.setSeparating(scip.SCIP_PARAMSETTING.FAST)
        model.setParams(OPTIONS | {"limits/absgap": gap, "limits/nodes": int(min(most_nodes, 2**62))})
        columns = zip(program.integer, program.lower.tolist(), program.upper.tolist(), program.cost, strict=True)
        self._variables = [
            model.addVar(vtype="I" if integer else "C", lb=low, ub=high, obj=cost)
            for integer, low, high, cost in columns
        ]
        self._integer, self._largest = program.integer, np.zeros(program.cost.size)
        self._add(program.matrix, program.row_lower, program.row_upper)
        handler = _Handler(self)
        model.includeConshdlr(handler, "lazy", "", enfopriority=-(10**7), chckpriority=-(10**7), needscons=False)
        model.attachEventHandlerCallback(self._look_at_the_clock, [scip.SCIP_EVENTTYPE.LPEVENT])

    def solve(self) -> Status:
        self._model.optimizeNogil()
        self._note_progress()
        status = Status.STOPPED if self.must_stop else STATUSES.get(self._model.getStatus(), Status.STOPPED)
        self._model.freeProb()
        return status

    def _note_progress(self) -> None:
        if not self.must_stop:  # else a node may have been dropped
            bound = self._model.getDualbound()
            self.bound = bound if abs(bound) < self._model.infinity() else -math.inf
        self.nodes = self._model.getNNodes()

    def _look_at_the_clock(self, model: Any, event: Any) -> None:
        self._note_progress()
        if self.must_stop:
            model.interruptSolve()

    def _add(self, given: Any, lower: Floats, upper: Floats, is_cut: bool = False) -> None:
        """A cut enters the LP only where it is violated, or each change of node would load them all again."""
        matrix, terms = sparse.csr_array(given), [scip.scip.Term(variable) for variable in self._variables]
        np.maximum.at(self._largest, matrix.indices, np.abs(matrix.data))
        for at, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            own = slice(*matrix.indptr[at : at + 2])
            body = scip.Expr(dict(zip((terms[j] for j in matrix.indices[own]), matrix.data[own].tolist(), strict=True)))
            self._model.addCons(scip.ExprCons(body, low, high), initial=not is_cut, propagate=False, removable=True)

    def _point(self, solution: Any) -> Floats:
        return np.array([self._model.getSolVal(solution, variable) for variable in self._variables])

    def is_accepted(self, solution: Any) -> bool:
        return self._point(solution).tobytes() in self._accepted

    def _branch_on_dust(self, point: Floats) -> bool:
        """A variable that is integer within the tolerance may still undo a row with a huge entry."""
        effects = np.abs(point - np.round(point)) * self._largest * self._integer
        if effects[at := int(np.argmax(effects))] < 1e-5:
            return False
        variable, below = self._model.getTransformedVar(self._variables[at]), math.floor(point[at])
        if not variable.getLbLocal() <= below < variable.getUbLocal():
            return False
        estimate = self._model.getLocalEstimate()
        self._model.chgVarUbNode(self._model.createChild(0, estimate), variable, below)
        self._model.chgVarLbNode(self._model.createChild(0, estimate), variable, below + 1)
        return True

    def _put_back(self) -> bool:
        """Once cuts have lifted this node above another, it waits its turn again, as its own only child."""
        model = self._model
        here, rival = model.getCurrentNode().getLowerbound(), model.getBestboundNode()
        if rival is None or not rival.getLowerbound() < here - 1e-6 * (1 + abs(here)):
            return False
        model.createChild(0, model.getLocalEstimate())
        return True

    def enforce(self) -> Any:
        self._note_progress()
        if self._branch_on_dust(point := self._point(None)) or self._put_back():
            return scip.SCIP_RESULT.BRANCHED
        if self.must_stop or (verdict := self._judge(point)) is None:
            self._model.interruptSolve()
            return scip.SCIP_RESULT.CUTOFF
        rows, feasible = verdict
        if not rows.lower.size:
            self._accepted.add(point.tobytes())
            return scip.SCIP_RESULT.FEASIBLE
        self._add(rows.matrix, rows.lower, np.full(rows.lower.size, np.inf), is_cut=True)
        if feasible is not None:
            solution = self._model.createOrigSol()
            for variable, value in zip(self._variables, feasible.tolist(), strict=True):
                self._model.setSolVal(solution, variable, value)
            self._model.addSol(solution)
        return scip.SCIP_RESULT.CONSADDED


class _Handler(scip.Conshdlr):
    """SCIP's callbacks, by its names. It comes after all other constraints, so it sees only integer points."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def conscheck(self, constraints: Any, solution: Any, *flags: bool) -> dict[str, Any]:
        return {
            "result": scip.SCIP_RESULT.FEASIBLE if self._tree.is_accepted(solution) else scip.SCIP_RESULT.INFEASIBLE
        }

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return {"result": self._tree.enforce()}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": scip.SCIP_RESULT.SOLVELP}

    def conslock(self, *_: Any) -> None:
        """No reduction relies on locks, since dual ones are off."""
