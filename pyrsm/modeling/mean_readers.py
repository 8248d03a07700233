"""Who may read a RandomParam's value, which is its mean.

A user may, and so may the parts of Pyomo that print, check or solve. A tool that derives bounds or rows from the value
would make them hold for the mean scenario alone. Pyomo gives a Param no way to tell these apart but the call stack.

So these tools work only if they do not need the value:
- `gdp.bigm`, if it is given `bigM=`, or random data is only a constraint's limit, as in `y >= demand`;
- `gdp.hull`, if random data is only an inequality's limit;
- `core.scale_model` and `core.relax_integer_vars`, if no variable that they change has a random bound;
- `fbbt`, `compute_bounds_on_expr` and `contrib` preprocessing, if what they read holds no random data.
"""

import inspect
from types import FrameType
from typing import Any

# The modules of Pyomo that leave a model's bounds and rows as they are. One that is not listed counts as a tool.
HARMLESS = tuple(
    f"pyomo.{name}."
    for name in (
        *("core.base", "core.expr", "core.util", "common", "util", "dataportal", "repn", "opt", "solvers"),
        *("contrib.solver", "contrib.appsi.base", "contrib.appsi.solvers", "contrib.appsi.writers"),
        *("contrib.latex_printer", "contrib.viewer", "contrib.incidence_analysis", "contrib.community_detection"),
    )
)
TRANSFORMATION = "pyomo.core.base.transformation"  # on the stack under any transformation, whoever wrote it
TOOLS_AMONG_THEM = (TRANSFORMATION, "pyomo.core.base.piecewise")
# Whoever calls these, the value serves as a start, or only to see that a limit is finite.
NO_CONSEQUENCE = {
    "pyomo.core.base.var": ("has_lb", "has_ub", "set_value"),
    "pyomo.core.base.constraint": ("has_lb", "has_ub"),
    "pyomo.contrib.preprocessing.plugins.init_vars": ("_apply_to",),
}


def refuse_tools(parameter: Any) -> None:
    if tool := _calling_tool():
        raise RuntimeError(  # tools take a ValueError for a value that is missing, and carry on
            f"{tool} reads the RandomParam '{parameter.name}' as its mean, and what it derives from that would be "
            "wrong in other scenarios. Keep the second stage out of its reach, or give it what it is working out: "
            "for gdp.bigm, a bigM that holds in every scenario."
        )


def _calling_tool() -> str | None:
    """The outermost tool that is asking for the value."""
    frame, tool, is_direct = inspect.currentframe(), None, True
    while frame is not None:
        module = frame.f_globals.get("__name__") or ""
        if module == "pyomo.core.base.initializer":  # a user's own rule, which a transformation may run again
            break
        if frame.f_code.co_name in NO_CONSEQUENCE.get(module, ()) and not (tool or _fixes_at_the_value(frame)):
            break
        if module == TRANSFORMATION:
            return f"The transformation {type(frame.f_locals.get('self')).__name__}"
        if not module.startswith(("pyomo.", "pyrsm.modeling.mean_readers", "pyrsm.modeling.recourse")):
            is_direct = False  # Pyomo further out only runs the user's code
        elif (
            is_direct
            and module.startswith("pyomo.")
            and (module in TOOLS_AMONG_THEM or not f"{module}.".startswith(HARMLESS))
        ):
            tool = f"{module}.{frame.f_code.co_name}"
        frame = frame.f_back
    return tool


def _fixes_at_the_value(frame: FrameType) -> bool:
    """`fix` passes its argument to `set_value`, which otherwise reads a Param only to warn of a bound."""
    is_called_by_fix = frame.f_back is not None and frame.f_back.f_code.co_name == "fix"
    return is_called_by_fix and hasattr(frame.f_locals.get("val"), "is_expression_type")
