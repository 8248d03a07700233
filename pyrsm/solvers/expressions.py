"""Matrices and CasADi's expressions as Pyomo's."""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MaxExpression, MinExpression, MonomialTermExpression
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.solvers.programs import LinearProgram, NonlinearProgram

TRIGONOMETRIC = [f"{arc}{name}{h}" for arc in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")]

SMOOTH = ["exp", "log", "log10", "sqrt", *TRIGONOMETRIC]
OPERATIONS: dict[int, Callable[..., Any]] = {
    getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in SMOOTH if hasattr(ca, f"OP_{name.upper()}")
} | {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_FABS: abs,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FMAX: lambda a, b: MaxExpression((a, b)),
    ca.OP_FMIN: lambda a, b: MinExpression((a, b)),
    ca.OP_NOT: lambda test: pyo.Expr_if(test, 0, 1) == 1,
    ca.OP_AND: lambda one, other: pyo.Expr_if(one, pyo.Expr_if(other, 1, 0), 0) == 1,
    ca.OP_IF_ELSE_ZERO: lambda test, then: pyo.Expr_if(test, then, 0),
}


def finite_or_none(limit: float) -> float | None:
    return float(limit) if math.isfinite(limit) else None


def declare_limits(variables: Sequence[Any], program: LinearProgram | NonlinearProgram) -> None:
    for variable, low, high, integer in zip(variables, program.lower, program.upper, program.integer, strict=True):
        variable.bounds = finite_or_none(low), finite_or_none(high)
        variable.domain = pyo.Integers if integer else pyo.Reals


def linear_sums(coefficients: Any, variables: Sequence[Any]) -> list[Any]:
    """One Pyomo expression for each row of a matrix. An empty row still holds a variable, times zero."""
    matrix = sparse.csr_array(coefficients)
    matrix.eliminate_zeros()
    pairs = zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
    terms, ends = [MonomialTermExpression((a, variables[j])) for a, j in pairs], matrix.indptr.tolist()
    nothing = [MonomialTermExpression((0, variables[0]))]
    return [LinearExpression(terms[begin:end] or nothing) for begin, end in pairwise(ends)]


def replayed(symbols: ca.SX, expressions: ca.SX, variables: Sequence[Any]) -> list[Any]:
    """Replay CasADi's instructions on Pyomo's variables."""
    function = ca.Function("replay", [symbols], [ca.densify(expressions)])
    work: dict[int, Any] = {}
    results: list[Any] = [0.0] * function.numel_out(0)
    for step in range(function.n_instructions()):
        code, into, taken = (
            function.instruction_id(step),
            function.instruction_output(step),
            function.instruction_input(step),
        )
        if code == ca.OP_OUTPUT:
            results[into[1]] = work[taken[0]]
        elif code == ca.OP_INPUT:
            work[into[0]] = variables[taken[1]]
        elif code == ca.OP_CONST:
            work[into[0]] = function.instruction_constant(step)
        elif code in OPERATIONS:
            work[into[0]] = OPERATIONS[code](*(work[place] for place in taken))
        else:
            raise UsageError(f"The model holds CasADi's operation {code}, which has no Pyomo form.")
    return results


def degrees(symbols: ca.SX, expressions: ca.SX) -> Floats:
    """Of each as a polynomial, or infinite. CasADi's own test goes by derivatives, which do not show a kink."""
    (variables := pyo.Var(range(symbols.numel()))).construct()
    found = map(pyo.polynomial_degree, replayed(symbols, expressions, list(variables.values())))
    return np.array([math.inf if degree is None else degree for degree in found], float)
