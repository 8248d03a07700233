"""pyrsm makes a noisy simulation a term in a Pyomo model, and solves that model."""

import importlib as _importlib
import typing as _typing
from importlib.util import find_spec as _find_spec

from pyomo.opt import SolverFactory as _SolverFactory

from pyrsm import _moved  # noqa: F401  (it registers the old paths)
from pyrsm.errors import InfeasibleError, SolverError

if _typing.TYPE_CHECKING:
    from pyrsm import designs, methods
    from pyrsm.analysis.fitting import fit_surface
    from pyrsm.api.evaluation import compare, evaluate
    from pyrsm.api.information import information_value
    from pyrsm.api.optimizer import Optimizer
    from pyrsm.api.programs import extensive_form, from_scenarios, read_smps, sample, two_stage
    from pyrsm.api.scenarios import scenario_model, scenario_results
    from pyrsm.api.screening import screen
    from pyrsm.api.solving import minimize
    from pyrsm.api.trade_offs import pareto
    from pyrsm.modeling.choice import Choice
    from pyrsm.modeling.recourse import RandomParam, Recourse
    from pyrsm.modeling.simulation import Simulation
    from pyrsm.result import Result
    from pyrsm.run.command import Command

    __version__: str

__all__ = [
    "Choice",
    "Command",
    "InfeasibleError",
    "Optimizer",
    "RandomParam",
    "Recourse",
    "Result",
    "Simulation",
    "SolverError",
    "compare",
    "designs",
    "evaluate",
    "extensive_form",
    "fit_surface",
    "from_scenarios",
    "information_value",
    "methods",
    "minimize",
    "pareto",
    "read_smps",
    "sample",
    "scenario_model",
    "scenario_results",
    "screen",
    "solve",
    "two_stage",
]

# Each is imported at its first use. That takes seconds, which a worker that only runs the simulator need not spend.
_HOMES = {
    "analysis.fitting": ["fit_surface"],
    "api": ["compare", "evaluate", "minimize", "solve"],
    "run.command": ["Command"],
    "api.information": ["information_value"],
    "modeling.choice": ["Choice"],
    "modeling.recourse": ["RandomParam", "Recourse"],
    "modeling.simulation": ["Simulation"],
    "api.optimizer": ["Optimizer"],
    "api.programs": ["extensive_form", "from_scenarios", "read_smps", "sample", "two_stage"],
    "api.scenarios": ["scenario_model", "scenario_results"],
    "api.trade_offs": ["pareto"],
    "result": ["Result"],
    "api.screening": ["screen"],
}


def __getattr__(name: str) -> _typing.Any:
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("pyomo-rsm")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(_importlib.import_module(f"pyrsm.{home}"), name))
    if name.isidentifier() and not name.startswith("_") and _find_spec(f"pyrsm.{name}"):
        return _importlib.import_module(f"pyrsm.{name}")
    raise AttributeError(f"module 'pyrsm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


@_SolverFactory.register("pyrsm", doc="Response-surface methods for models with simulated objectives")
def _solver(**keywords: _typing.Any) -> _typing.Any:
    return _importlib.import_module("pyrsm.api.plugin").PyrsmSolver(**keywords)
