"""What solving the second stage tells about a decision."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.solvers.programs import Solution, SolverStopped, Status


@dataclass(frozen=True, eq=False)
class Replies:
    """One row per scenario.

    Where it is feasible, `values` is the second stage's cost, or minus infinity if that is unbounded. Elsewhere
    it is the least total violation of the rows. `slopes` is a subgradient of that value in the decision, so it
    makes an optimality cut or a feasibility cut.
    """

    values: Floats
    slopes: Floats
    feasible: Mask
    limit_slopes: Floats  # the subgradient in the stage's `random_limits`, where it has them
    points: Floats | None = None  # each scenario's y, in a trial of a second stage with integers

    @classmethod
    def blank(cls, scenarios: int, variables: int, limits: int = 0) -> "Replies":
        return cls(
            np.zeros(scenarios),
            np.zeros((scenarios, variables)),
            np.ones(scenarios, bool),
            np.zeros((scenarios, limits)),
        )

    @classmethod
    def of_values(cls, solutions: Sequence[Solution], variables: int) -> "Replies":
        """For a second stage whose duals make no valid cuts."""
        replies = cls.blank(len(solutions), variables)
        for at, found in enumerate(solutions):
            if found.status is Status.STOPPED:
                raise SolverStopped
            replies.feasible[at] = found.status is not Status.INFEASIBLE
            replies.values[at] = {Status.INFEASIBLE: 1.0, Status.UNBOUNDED: -np.inf}.get(found.status, found.value)
        return replies

    @classmethod
    def joined(cls, parts: Sequence["Replies"]) -> "Replies":
        columns = {field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)}
        return cls(**{name: np.concatenate(own) for name, own in columns.items() if all(o is not None for o in own)})
