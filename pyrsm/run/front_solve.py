"""A solve for several objectives: its answer is a set of decisions, and each is estimated from fresh runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import count, listing
from pyrsm.problem.domains import on_steps
from pyrsm.report import advice
from pyrsm.report.front import Front, FrontIteration, FrontPoint, Goal
from pyrsm.result import Status
from pyrsm.run import diagnosis
from pyrsm.run.estimate import Estimator
from pyrsm.run.jobs import Order
from pyrsm.run.loop import Stopped
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import Incumbent, Ordering
from pyrsm.run.simulation_solve import SimulationSolve
from pyrsm.run.streams import Purpose

FINAL_SHARE, MOST_FINAL_RUNS = 0.3, 3000  # for the estimates of all the points together
RUNS_PER_POINT, POINTS_PER_TRADE = 4, 20  # the least of those runs; and the most points, for each objective after one


def most_points(objectives: int, search_runs: int) -> int:
    """As many as the final runs can estimate."""
    final = round((search_runs + 1) * FINAL_SHARE / (1 - FINAL_SHARE))
    return int(np.clip(final // RUNS_PER_POINT, objectives, POINTS_PER_TRADE * (objectives - 1)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Frontier(Incumbent):
    """The front so far, from the best in the first objective to the worst."""

    members: tuple[Incumbent, ...]
    values: Floats  # members by objectives, all to be minimized

    @classmethod
    def of(cls, x: Floats, values: Floats, unmet: Sequence[tuple[str, ...]], has_verdict: Sequence[bool]) -> Self:
        order = np.lexsort(values.T[::-1])
        members = tuple(Incumbent(x[at], math.nan, unmet=unmet[at], has_verdict=has_verdict[at]) for at in order)
        return cls(members[len(members) // 2].x, math.nan, members=members, values=values[order])


class FrontSolve(SimulationSolve):
    """No point is chosen or dropped by its final runs, so each interval is as honest as that of a single solve."""

    front: Front
    goals: Sequence[Goal]

    def front_for(self, goals: Sequence[Goal]) -> Front:
        self.goals, self._history = goals, list[FrontIteration]()
        self.run()
        return self.front

    def salvage(self, steps: Ordering[None]) -> Front:
        super().salvage(steps)
        return self.front

    @staticmethod
    def final_runs(budget: int) -> int:
        return min(max(int(FINAL_SHARE * budget), 6), MOST_FINAL_RUNS)

    def record(self, incumbent: Incumbent) -> None:
        if not isinstance(incumbent, Frontier):
            return
        steps, space = self.problem.steps, self._scales.space
        members = tuple(replace(own, x=on_steps(steps, space.to_user(own.x))) for own in incumbent.members)
        self.best = replace(incumbent, members=members)
        x, signs = np.array([own.x[self.problem.shown] for own in members]), [goal.sign for goal in self.goals]
        self._history.append(FrontIteration(x, incumbent.values * signs, self.runner.nfev, len(self._history) + 1))
        self.runner.bar.set_postfix_str(count(len(members), "point"), refresh=False)
        callback: Callable[[Any], object] | None = self.settings.callback
        if callback is not None:
            try:
                self.runner.interrupts.allowed_in(callback, self._history[-1])
            except StopIteration:
                raise Stopped(Ending.CALLBACK) from None

    def _least_in_time(self) -> int:
        return RUNS_PER_POINT * len(self._members())

    def _members(self) -> Sequence[Incumbent]:
        """Thinned evenly if the final runs are too few for all."""
        members = self.best.members if isinstance(self.best, Frontier) else (self.best,)
        places = np.linspace(0, len(members) - 1, min(len(members), self.reserve // 2))
        return [members[at] for at in np.round(places).astype(int)]

    def _final_order(self) -> Order:
        """One stream after another, so that a time limit cuts all the points' estimates alike."""
        points, turns = np.array([own.x for own in self._members()]), np.arange(self.reserve)
        streams = self._first_final_stream + turns // len(points)
        self._estimate = self.runner.order(points[turns % len(points)], Purpose.FINAL, streams.tolist())
        return self._ledger.follow(self._estimate)

    def _keep_final(self, order: Order, places: list[int]) -> None:
        """They are each point's own sample, and would count twice in the log."""

    def finish(self, ending: Ending) -> Ordering[Outcome]:
        yield from self._final_estimate(ending)
        order = self._estimate
        assert order is not None
        ending, members = self.last_word(ending), self._members()
        outputs, owners = self.runner.outputs(order), np.array(sorted(order.replies), int) % len(members)
        estimators = [self._estimator(at) for at in range(len(self.goals))]
        points = [self._point(own, outputs[owners == at], estimators) for at, own in enumerate(members)]
        fault, warnings = _doubts(points)
        if runaways := [own.x for own in members if diagnosis.has_run_away(self.problem, own.x).any()]:
            names = np.array(self.problem.names)[diagnosis.has_run_away(self.problem, runaways[0])]
            fault, warnings = "error", [*warnings, advice.on_runaway(names.tolist())]
        lost = sum(point.estimates[0].failures for point in points)
        warnings += advice.on_failures(self.runner.failures, self.runner.nfev, 0)
        if lost:
            warnings.append(f"{count(lost, 'final run')} failed. The estimates leave them out: check those points.")
        whole = self.result(ending, points[len(points) // 2].estimates[0], [], fault, warnings)
        whole = replace(whole, _runs=self._frame())
        self.front = Front(tuple(self.goals), tuple(points), tuple(self._history), whole)
        return Outcome(whole, ending, self.best.x, estimators[0].means(outputs[owners == len(points) // 2]))

    def _estimator(self, goal: int) -> Estimator:
        problem, (x, means) = self.problem, self.problem.symbols()
        assert problem.goals is not None
        objective = ca.Function("objective", [x, means], [problem.goals(x, means)[goal]])
        single = replace(problem, objective=objective, sign=self.goals[goal].sign)
        vars(single)["modelled_outputs"] = problem.modelled_outputs  # the log has a column for each of these
        return Estimator(single, self._log)

    def _point(self, member: Incumbent, outputs: Floats, estimators: Sequence[Estimator]) -> FrontPoint:
        problem, found = self.problem, [own.estimates(member.x, outputs) for own in estimators]
        constraints = estimators[0].judge_constraints(member, outputs, found[0][1:])
        x = problem.completed(member.x, estimators[0].means(outputs))
        return FrontPoint(x[problem.shown], problem.values_at(x), tuple(own[0] for own in found), constraints)


def _doubts(points: Sequence[FrontPoint]) -> tuple[Status | None, list[str]]:
    """The front has a fault only if none of its points is known to be feasible."""
    warnings, verdicts = [], [point.verdict for point in points]
    if doubtful := [at for at, verdict in enumerate(verdicts) if verdict != "met"]:
        names = {name: None for point in points for name, own in point.constraints.items() if not own.is_met}
        warnings.append(
            f"{len(doubtful)} of the {count(len(points), 'point')} could not be shown to meet {listing(names)}. "
            "See the column 'constraints' of to_frame(), and raise the budget or loosen the limit."
        )
    if len(points) == 1 and not doubtful:
        warnings.append(
            "The front has a single point. If the objectives do conflict, raise the budget or the time limit."
        )
    return None if "met" in verdicts else "unconfirmed" if "unconfirmed" in verdicts else "infeasible", warnings
