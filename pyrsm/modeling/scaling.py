"""The sizes that a model's `scaling_factor` Suffixes give to its variables and constraints."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyrsm.problem.problem import Problem


@dataclass(frozen=True)
class Scaling:
    """A size is the inverse of a factor. Tools fill in defaults, so it only ever raises our own estimate."""

    sizes: dict[str, float]

    @classmethod
    def of(cls, model: Any) -> Self:
        sizes: dict[str, float] = {}
        for suffix in model.component_data_objects(pyo.Suffix, active=True):
            for component, factor in suffix.items() if suffix.local_name == "scaling_factor" else ():
                if isinstance(factor, Real) and math.isfinite(factor) and factor not in (0, 1):
                    members = component.values() if component.is_indexed() else [component]
                    sizes |= {own.name: 1 / abs(float(factor)) for own in members}
        return cls(sizes)

    def added_to(self, problem: Problem) -> Problem:
        if not self.sizes:
            return problem
        own, rows = (
            np.array([self.sizes.get(name, 0.0) for name in each.names]) for each in (problem, problem.constraints)
        )
        return replace(problem, least_sizes=own, constraints=replace(problem.constraints, least_sizes=rows))
