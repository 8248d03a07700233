"""A simulation's input that is an expression in many variables gets one variable to stand in for it.

A design then covers the stand-in, and the many are algebra, tied to it by an equality.

That is done once a simulation's inputs hold five or more variables beyond their own number. For linear inputs, one
variable more is enough if some are integers, or share a constraint with an integer.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyrsm.arrays import Floats
from pyrsm.modeling.choice import choice_behind
from pyrsm.problem.building import Row, Variables
from pyrsm.problem.symbolic import column, depends_on_each, each_depends_on, pick

MOST_SEARCHED = 4  # continuous variables beyond a simulation's count of inputs


def with_stand_ins(
    first: Variables,
    start: Floats,
    inputs: Sequence[ca.SX],
    sources: Mapping[str, Sequence[Any]],
    algebra: Sequence[Row],
    for_integers: bool,
) -> tuple[Variables, Floats, list[ca.SX], list[Row]]:
    """The variables, their start and each simulation's inputs, with the stand-ins; and the rows that tie those.

    `sources` has each simulation's inputs in Pyomo, by its name.
    """
    x, integer, rows, replaced = column(first.symbols), np.array(first.integer, bool), [], []
    bodies = [row.body for row in algebra] if for_integers and integer.any() else []
    is_switching = each_depends_on(column(bodies), pick(x, integer))
    is_switched = depends_on_each(column(compress(bodies, is_switching)), x)
    point = np.clip(start, first.lower, first.upper)
    for (simulation, scalars), own in zip(sources.items(), inputs, strict=True):
        entries = ca.vertsplit(own) if own.numel() else []
        numeric = [at for at, scalar in enumerate(scalars) if choice_behind(scalar) is None]  # options have no order
        read = depends_on_each(column(entries[at] for at in numeric), x)
        has_integers, is_linear = np.any(read & integer), ~each_depends_on(own, x, nonlinearly=True)
        # Variables that integers switch on and off jump, while their total need not.
        spare = 0 if (has_integers or np.any(read & is_switched)) and is_linear.all() else MOST_SEARCHED
        if read.sum() > spare + len(numeric) and (for_integers or not has_integers):
            values, slopes = ca.Function("inputs", [x], [own, ca.jacobian(own, x)])(point)
            for at, (scalar, value) in enumerate(zip(scalars, values.full().ravel(), strict=True)):
                if at in numeric and len(ca.symvar(entries[at])) > 1 and np.isfinite(value):
                    symbol, row = ca.SX.sym("stand_in"), slopes[at, :].full().ravel()
                    step = _common_step(row[row != 0]) if is_linear[at] and integer[row != 0].all() else 0
                    offset = float(ca.evalf(ca.substitute(entries[at], x, ca.SX.zeros(x.shape)))) if step else 0.0
                    has_its_value = scalar.is_named_expression_type() and step <= 1 and not offset
                    name = f"{scalar.name if has_its_value else f'input {at}'} of {simulation}"
                    ends = np.nan_to_num(
                        np.array(compute_bounds_on_expr(scalar), float) * [-1, 1], nan=np.inf, posinf=np.inf
                    ) * [-1, 1]
                    low, high, value = (np.append(ends, value) - offset) / (step or 1)
                    first, start = first.plus([name], [symbol], [low], [high], [step > 0]), np.append(start, value)
                    rows.append(Row(name, 0.0, offset + (step or 1) * symbol - entries[at], 0.0))
                    entries[at] = offset + (step or 1) * symbol
        replaced.append(column(entries))
    return first, start, replaced, rows


def _common_step(coefficients: Floats) -> int:
    """A sum of integers with whole coefficients moves in steps of their greatest common divisor. Otherwise zero."""
    is_whole = np.all((coefficients % 1 == 0) & (np.abs(coefficients) < 2**53))
    return int(np.gcd.reduce(coefficients.astype(np.int64))) if is_whole else 0
