"""A solve for several objectives: its answer is a set of decisions, and each is estimated from fresh runs.

The points share their streams, so their intervals tend to miss together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import count, listing
from pyrsm.problem.domains import on_steps
from pyrsm.report import advice
from pyrsm.report.front import Front, FrontIteration, FrontPoint, Goal
from pyrsm.result import Status
from pyrsm.run import diagnosis
from pyrsm.run.assessment import Assessment, Assessor
from pyrsm.run.history import Runs
from pyrsm.run.journal.journal import Journal
from pyrsm.run.noise import Record
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import Incumbent, Ordering
from pyrsm.run.saving import savable
from pyrsm.run.simulation_solve import SimulationSolve
from pyrsm.run.streams import Purpose

FINAL_SHARE, MOST_FINAL_RUNS = 0.3, 3000  # for the estimates of all the points together
RUNS_PER_POINT, POINTS_PER_TRADE = 4, 20  # the least of those runs; and the most points, for each objective after one


def most_points(objectives: int, search_runs: int) -> int:
    """As many as the final runs can estimate."""
    final = round((search_runs + 1) * FINAL_SHARE / (1 - FINAL_SHARE))
    return int(np.clip(final // RUNS_PER_POINT, objectives, POINTS_PER_TRADE * (objectives - 1)))


@savable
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
        self.goals = goals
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
        steps, space = self.problem.steps, self.scales
        members = tuple(replace(own, x=on_steps(steps, space.to_user(own.x))) for own in incumbent.members)
        self.best = replace(incumbent, members=members)
        x, signs = np.array([own.x[self.problem.shown] for own in members]), [goal.sign for goal in self.goals]
        self.iterations.append(FrontIteration(x, incumbent.values * signs, self.runner.nfev, len(self.iterations) + 1))
        self.runner.bar.set_postfix_str(count(len(members), "point"), refresh=False)
        self.call_back(self.iterations[-1])

    def recorded_answer(self, journal: Journal) -> Incumbent | None:
        """Its points are those of the final runs, unless the algebra has variables that those do not show."""
        if not (estimate := journal.last_estimate) or self.problem.algebraic.size:
            return None
        inputs = np.array([run.inputs for run in estimate if run.stream == estimate[0].stream][::-1])
        if np.isnan(points := self.runner.simulator.decisions_for(inputs, self.problem)).any():
            return None
        ranks = np.tile(np.arange(len(points))[:, None], len(self.goals)).astype(float)
        return Frontier.of(points, ranks, [()] * len(points), [False] * len(points))

    def least_in_time(self) -> int:
        return RUNS_PER_POINT * len(self._members(self.reserve))

    def _members(self, runs: int) -> Sequence[Incumbent]:
        """Thinned evenly if so many final runs are too few for all."""
        members = self.best.members if isinstance(self.best, Frontier) else (self.best,)
        places = np.linspace(0, len(members) - 1, min(len(members), runs // 2))
        return [members[at] for at in np.round(places).astype(int)]

    def final_design(self, runs: int) -> tuple[Floats, Indices]:
        """One stream after another, so that a time limit cuts all the points' estimates alike."""
        self._estimated, turns = self._members(runs), np.arange(runs)
        points = np.array([own.x for own in self._estimated])
        return points[turns % len(points)], turns // len(points)

    def assessed(self, ending: Ending) -> Outcome:
        members, finals = self._estimated, self.history.of(Purpose.FINAL)
        record = Record(self.problem, self.history.for_search())
        assessors = [self._assessor(at, record) for at in range(len(self.goals))]
        fresh = {point: _once_each(finals[finals.is_at(point.x)]) for point in members}
        found = [[own.assess(point, fresh[point]) for own in assessors] for point in members]
        points = [self._point(*pair) for pair in zip(members, found, strict=True)]
        fault, warnings = _doubts(points)
        if runaways := [own.x for own in members if diagnosis.has_run_away(self.problem, own.x).any()]:
            names = np.array(self.problem.names)[diagnosis.has_run_away(self.problem, runaways[0])]
            fault, warnings = "error", [*warnings, advice.on_runaway(names.tolist())]
        lost = sum(self.problem.has_failed(own).sum() for own in fresh.values())
        warnings += advice.on_failures(self.history.failures, self.runner.nfev, 0)
        warnings += advice.on_missing_outputs(self.history.missing_shares())
        if lost:
            warnings.append(f"{count(lost, 'final run')} failed. The estimates leave them out: check those points.")
        middle = found[len(points) // 2][0]
        whole = self.result(ending, self.best.x, middle.objective, [], fault, warnings)
        whole = replace(whole, history=(), nit=0, _runs=self.history.frame())
        self.front = Front(tuple(self.goals), tuple(points), tuple(self.iterations), whole)
        return Outcome(whole, ending, self.best.x, middle.means)

    def _assessor(self, goal: int, record: Record) -> Assessor:
        problem, (x, means) = self.problem, self.problem.symbols()
        assert problem.goals is not None
        objective = ca.Function("objective", [x, means], [problem.goals(x, means)[goal]])
        single = replace(problem, objective=objective, sign=self.goals[goal].sign)
        vars(single)["modelled_outputs"] = problem.modelled_outputs  # the record has a column for each of these
        return Assessor(single, record)

    def _point(self, member: Incumbent, found: Sequence[Assessment]) -> FrontPoint:
        problem, x = self.problem, self.problem.completed(member.x, found[0].means)
        objectives = tuple(own.objective for own in found)
        return FrontPoint(x[problem.shown], problem.values_at(x), objectives, found[0].constraints)


def _once_each(runs: Runs) -> Floats:
    """The outputs on each stream. Points that differ only in the algebra have the same runs."""
    return runs.outputs[np.unique(runs.streams, return_index=True)[1]]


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
