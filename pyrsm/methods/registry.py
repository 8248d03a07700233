"""From the user's `method=` to a method."""

from pyrsm.errors import UsageError, describe, listing
from pyrsm.methods.approximation.digarsm import DiGARSM
from pyrsm.methods.approximation.spsa import SPSA
from pyrsm.methods.auto import Auto
from pyrsm.methods.nelder_mead import NelderMead
from pyrsm.methods.rsm.options import RSM
from pyrsm.methods.strong.large_scale import StrongLS
from pyrsm.methods.strong.options import Strong, StrongX
from pyrsm.problem.problem import Problem
from pyrsm.run.solve import Method
from pyrsm.twostage.methods import Extensive, LShaped

BY_NAME: dict[str, type[Auto | Method]] = {
    "auto": Auto,
    "strong": Strong,
    "strong-x": StrongX,
    "strong-ls": StrongLS,
    "rsm": RSM,
    "digarsm": DiGARSM,
    "spsa": SPSA,
    "nelder-mead": NelderMead,
    "l-shaped": LShaped,
    "extensive": Extensive,
}


def resolve(method: object, problem: Problem, budget: int | None) -> Method:
    if isinstance(method, str):
        method = BY_NAME.get(method.lower().replace("_", "-"), method)
    if isinstance(method, type) and method in BY_NAME.values():
        method = method()
    if isinstance(method, Auto):
        return method.choose(problem, budget)
    if isinstance(method, Method):
        return method
    raise UsageError(
        f"Unknown method {describe(method)}. Use one of {listing(BY_NAME, most=len(BY_NAME))}, "
        "or an options object from pyrsm.methods."
    )
