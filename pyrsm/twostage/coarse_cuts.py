"""Cuts from a few solves, each for the mean of several scenarios.

By Jensen's inequality they lie below the true cost. They are enough to rule out most integer decisions.
"""

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.run.protocol import Asking
from pyrsm.solvers.programs import Rows
from pyrsm.twostage.descent import Descent
from pyrsm.twostage.requests import ScenarioBatch

SCENARIOS_PER_MEAN, FEWEST_MEANS = 12, 2


class CoarseCuts:
    """Each mean stands for some of the master's groups."""

    def __init__(self, root: Descent) -> None:
        sample, groups = root.task.sample, root.averaging.shape[0]
        weights = np.bincount(np.arange(root.size) % groups, sample.probabilities)
        parts = np.arange(groups) % min(root.size // SCENARIOS_PER_MEAN, groups)
        members = sparse.csr_array((weights, (parts, np.arange(groups))))
        members = members[np.flatnonzero(members.sum(axis=1))]
        self._root, self._totals = root, members.sum(axis=1)
        self._shares = sparse.diags_array(1 / self._totals) @ members
        self._means = self._shares @ (root.averaging @ sample.rows) / root.planes.weight
        self.solves = len(self._means)

    @staticmethod
    def suit(root: Descent) -> bool:
        is_large = root.size >= FEWEST_MEANS * SCENARIOS_PER_MEAN and bool(np.isfinite(root.task.sample.rows).all())
        return is_large and root.planes.weight > 0 and root.planes.stage.is_convex_in_the_data

    def at(self, point: Floats, enough: float) -> Asking[Rows | None]:
        """Those that the master's point violates. None unless they raise its cost by more than `enough`."""
        root, master, weight = self._root, self._root.master, self._root.planes.weight
        x, is_relaxed = master.decision(point), root.planes.second.has_integers
        replies = yield from ScenarioBatch(x, self._means, root.sample_id, is_relaxed, position=root.size).ask()
        if not replies.feasible.all():
            return None
        own = master.optimality_cuts(x, weight * replies.values, weight * replies.slopes)
        matrix = np.hstack([own.matrix[:, : x.size], self._shares.toarray()])
        shortfalls = own.lower - matrix @ point
        if master.unit * self._totals @ np.maximum(shortfalls, 0) <= enough:
            return None
        return Rows(matrix[shortfalls > 0], own.lower[shortfalls > 0])
