"""The step as a CasADi model: the exact algebra, a ball on the inputs, and the surfaces' coefficients as parameters."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.subproblems.feasibility import ScaledConstraints
from pyrsm.subproblems.nonlinear import Answer, NonlinearModel
from pyrsm.subproblems.penalty import TOLERANCE, Penalty
from pyrsm.surfaces.regression import Surface


class NonlinearStep:
    """Built once for planes, and once for quadratics."""

    def __init__(self, constraints: ScaledConstraints, penalty: Penalty) -> None:
        self._problem, self._constraints, self._penalty = constraints.problem, constraints, penalty
        self._models: dict[bool, NonlinearModel] = {}

    def solve(
        self,
        centre: Floats,
        surfaces: Sequence[Surface],
        unit: Floats,
        first: Floats,
        worth: float,
        damping: float,
        weight: float,
        is_simple: bool = False,
    ) -> Answer:
        """The surfaces are on the unit ball. `damping` is added to the objective's curvature there."""
        if (curved := any(surface.hessian is not None for surface in surfaces)) not in self._models:
            self._models[curved] = self._build(curved)
        data = [np.array([worth, damping]), self._penalty.aims, self._penalty.sizes]
        for surface in surfaces:
            hessian = np.zeros(curved * surface.gradient.size**2) if surface.hessian is None else surface.hessian
            data += [np.array([surface.level]), surface.gradient, hessian.ravel()]
        return self._models[curved].solve(centre, unit, first, np.concatenate(data), weight, is_simple)

    def _build(self, curved: bool) -> NonlinearModel:
        problem, inputs, sides = self._problem, self._problem.inputs.size, len(self._penalty)
        per_surface, head = 1 + inputs + curved * inputs**2, 2 + 2 * sides

        def objective(x: ca.MX, step: ca.MX, data: ca.MX) -> ca.MX:
            z, means = step[problem.inputs.tolist()], [ca.MX(0)] * len(problem.reads)
            for output, part in zip(problem.modelled_outputs, ca.vertsplit(data[head:], per_surface), strict=True):
                means[output] = part[0] + ca.dot(part[1 : 1 + inputs], z)
                if curved:
                    means[output] += ca.dot(z, ca.mtimes(ca.reshape(part[1 + inputs :], inputs, inputs), z)) / 2
            excess = (self._penalty.function(x, ca.vertcat(*means)) + data[2 : 2 + sides]) / data[2 + sides : head]
            damped = problem.objective(x, ca.vertcat(*means)) + data[1] * ca.sumsqr(z) / 2
            return ca.vertcat(damped / data[0], excess + TOLERANCE)

        parameters = head + per_surface * problem.modelled_outputs.size
        return NonlinearModel(self._constraints, objective, parameters, ball=problem.inputs)
