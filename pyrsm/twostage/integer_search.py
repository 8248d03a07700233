"""Branch and cut on the master: the second stage is solved at each integer decision that the search reaches."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.report import advice
from pyrsm.run.protocol import Asking
from pyrsm.solvers.lazy import lazy_search
from pyrsm.solvers.programs import Rows, SolverStopped, Status
from pyrsm.twostage.coarse_cuts import CoarseCuts
from pyrsm.twostage.descent import Descent
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.sample_solver import Solved, Task

NODES_PER_PASS = 10  # that take about as long
PASSES_WITHOUT_ANSWER = 30  # then one decision is solved exactly, so that a solve which is stopped has an answer
MOST_REMEMBERED = 20_000_000  # slopes


@dataclass(eq=False)
class _Visit:
    """The strongest planes that are known at a decision, and the groups whose cuts the master has got."""

    replies: Replies | None
    kinds_used: int
    is_added: Mask
    is_new: bool = True


class IntegerSearch:
    """Goes on from a descent on the relaxation, until the solves are down to `floor` or it has done `most_passes`."""

    def __init__(self, root: Descent, task: Task, floor: int, most_passes: float) -> None:
        self._root, self._planes, self._task = root, root.planes, task
        self._floor, self._most_passes, self._passes = max(floor - task.overdraft, 0), most_passes, 1.0 * root.passes
        self._visits: dict[bytes, _Visit] = {}
        self._coarse = CoarseCuts(root) if root.best is not None and CoarseCuts.suit(root) else None
        self._untold = task.incumbent  # until the tree has got it
        self.best = task.incumbent
        self.cuts: list[Rows] = []  # those on the cost that the tree has got
        self.has_converged = self._has_tried = False

    def run(self) -> Asking[Solved | None]:
        root, task, solvers = self._root, self._task, self._planes.problem.solvers
        hurried = task.clock if task.clock.seconds_left() < solvers.clock.seconds_left() else solvers.clock
        if (
            task.start is not None
            and task.replies is not None
            and not root.limits.cuts(task.start, task.replies)[1].size
        ):
            self._consider(task.start, task.replies)
        if root.best is None or math.isinf(root.best.bound):
            return self.best
        unit, bound = root.master.unit, root.best.bound
        nodes = NODES_PER_PASS * max(self._most_passes - self._passes, 1)
        search = lazy_search(
            root.master.program, replace(solvers, clock=hurried), self._enough(root.best.value) / 4 / unit, nodes
        )
        with contextlib.closing(search):
            while (point := search.candidate()) is not None:
                passes, before, bound = self._passes, self.best, max(bound, unit * search.bound)
                if self._is_proved(bound) or (verdict := (yield from self._judged(point))) is None:
                    break
                rows, feasible = verdict
                if feasible is None and (known := self._untold) is not None and known.costs is not None:
                    feasible, self._untold = root.master.point(known.x, root.averaging @ known.costs), None
                search.judge(rows, feasible)
                if self.best is not None and task.report is not None and (passes < self._passes or before is None):
                    yield task.report(self.best)
        if search.status is Status.INFEASIBLE and self.best is None:
            raise root.limits.infeasible() or self._planes.infeasible()
        self.has_converged = self._is_proved(max(bound, unit * search.bound))
        if not self.has_converged and solvers.clock.must_stop():
            if self.best is not None and task.report is not None:
                yield task.report(self.best)
            raise SolverStopped
        if not self.has_converged and search.reason and math.isinf(self._most_passes):
            self._planes.note_limit(task, advice.SOLVER_LIMIT.about(search.reason))
        return self.best

    def _is_proved(self, bound: float) -> bool:
        if self.best is not None:
            self.best = replace(self.best, bound=min(bound := max(bound, self.best.bound), self.best.value))
        return self.best is not None and self.best.value - bound <= self._enough(self.best.value)

    def _enough(self, value: float) -> float:
        """The tree's tolerances are looser than a descent's, and limit what can be proved."""
        return max(self._task.tolerance * abs(value), self._root.slack * (1 if self._task.noise_share else 300))

    def _judged(self, point: Floats) -> Asking[tuple[Rows, Floats | None] | None]:
        """The cuts of the first kind that cuts this point off, and its exact form. None if no more may be spent."""
        root, planes, master, rows = self._root, self._planes, self._root.master, self._task.sample.rows
        x, groups = master.decision(point), root.averaging.shape[0]
        if len(self._visits) > max(MOST_REMEMBERED // (len(rows) * x.size), 10):
            del self._visits[next(iter(self._visits))]
        visit = self._visits.setdefault(x.tobytes(), _Visit(None, 0, np.zeros(groups, bool)))
        while True:
            is_exact = visit.kinds_used == len(planes.kinds)
            if (replies := visit.replies) is not None:
                values = root.averaging @ replies.values
                cuts, exact = (
                    master.optimality_cuts(x, values, root.averaging @ replies.slopes),
                    master.point(x, values),
                )
                is_new = ((exact - point)[x.size :] > 1e-9 * (1 + np.abs(exact[x.size :]))) & ~visit.is_added
                shortfall = master.unit * master.costs @ (exact - point)
                is_overdue = (
                    self.best is None and self._passes - root.passes >= PASSES_WITHOUT_ANSWER and not self._has_tried
                )
                enough = self._enough(planes.problem.totals(x, replies.values).mean())
                if is_new.any() and not is_overdue and shortfall > enough / 4:
                    visit.is_added |= is_new
                    self.cuts.append(Rows(cuts.matrix[is_new], cuts.lower[is_new]))
                    return self.cuts[-1], exact if is_exact else None
                if is_exact:
                    return Rows(cuts.matrix[:0], cuts.lower[:0]), exact
            is_spent = planes.session.remaining - len(rows) < self._floor or self._task.clock.seconds_left() < 0
            if is_spent or self._passes >= self._most_passes:
                return None
            if self._coarse is not None and visit.is_new:
                visit.is_new, self._passes = False, self._passes + self._coarse.solves / len(rows)
                value = float(master.unit * master.costs @ point)
                if (coarse := (yield from self._coarse.at(point, self._enough(value)))) is not None:
                    self.cuts.append(coarse)
                    return coarse, None
                continue
            kind = planes.kinds[visit.kinds_used]
            replies = yield from kind.at(x, rows, root.sample_id, visit.replies)
            self._passes += kind.effort
            self._has_tried |= kind is planes.kinds[-1]
            if not replies.feasible.all():
                yield from planes.cut_off(x, rows, replies, is_sampled=self._task.noise_share > 0)
                return master.feasibility_cuts(*root.new_feasibility_cuts()), None
            if (violated := root.limits.cuts(x, replies))[1].size:
                return master.feasibility_cuts(*violated), None
            visit.replies, visit.kinds_used, visit.is_added = replies, visit.kinds_used + 1, np.zeros(groups, bool)
            if visit.kinds_used == len(planes.kinds):
                self._consider(x, replies)

    def _consider(self, x: Floats, replies: Replies) -> None:
        value = float(self._task.sample.probabilities @ self._planes.problem.totals(x, replies.values))
        if self.best is None or value < self.best.value:
            bound = self.best.bound if self.best else self._root.best.bound if self._root.best else -math.inf
            self.best = Solved(x, value, bound, self._root.limits.means(replies.values), replies.values)
