"""Survey all options, halve the contenders round by round (Karnin, Koren and Somekh, 2013), and finish the winner."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.choices.combinations import Combinations
from pyrsm.methods.adaptive.choices.survey import Survey
from pyrsm.methods.base import SimulationMethod
from pyrsm.methods.selection.feasibility import Evidence
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Batch, EarlierRuns, Incumbent, Responses, Search, Session, relayed, replicate
from pyrsm.subproblems.algebraic import best_algebraic, needs_means
from pyrsm.subproblems.penalty import Penalty

T = TypeVar("T")


def search_with_choices(
    problem: Problem, session: Session, tuning: Tuning, method: Callable[[Tuning], SimulationMethod]
) -> Search:
    """`method` searches the other inputs while the options are held."""
    search = ChoiceSearch(problem, session, tuning, method)
    return search.run(problem, session)


class ChoiceSearch:
    """It keeps all runs, so that each search begins with those of its own options."""

    def __init__(
        self, problem: Problem, session: Session, tuning: Tuning, method: Callable[[Tuning], SimulationMethod]
    ) -> None:
        self._problem, self._session, self.tuning, self._method = problem, session, tuning, method
        self._combinations, self._unread = Combinations(problem, tuning), list[EarlierRuns]()
        self._runs = [] if session.earlier is None else [session.earlier]
        # After a contest: its winner, how that one's search goes on, and the runs that the contest was given.
        self._winner: Incumbent | None = None
        self._resume: Callable[[Problem, Session], Search] | None = None
        self._contest_runs = 0

    def run(self, _: Problem, session: Session) -> Search:
        """After the budget was raised, it may be called again."""
        earlier, tuning, combinations = session.earlier, self.tuning, self._combinations
        size, options, total = combinations.ordered.size, sum(combinations.counts), session.remaining
        try:
            if self._winner is not None and total < self._contest_runs:  # a shorter contest would choose worse
                return (yield from self._finished(self._winner))
            self._winner, self._resume, self._contest_runs = None, None, total
            session.earlier = self._runs_of(None)
            survey = Survey(combinations, session, tuning)
            few = min(tuning.few_per_input * (size + options / 2), tuning.most_global_runs)
            is_alone = survey.can_finish and total <= few and size <= tuning.most_global_inputs
            wanted = max(
                tuning.global_share * total, tuning.global_per_input * size + tuning.global_per_option * options
            )
            runs = total if is_alone else int(min(wanted, tuning.most_global_share * total, tuning.most_global_runs))
            yield from self._followed(survey.explore(runs, is_alone), is_reported=True)
            if is_alone:
                return False
            field = [Incumbent(x, math.nan) for x in self._contenders(survey)]
            while len(field) > 1 and session.remaining >= len(field):
                field = yield from self._halved(field)
                yield field[0]
            return (yield from self._finished(field[0]))
        finally:
            session.earlier, session.resume = earlier, self.run

    def _contenders(self, survey: Survey) -> list[Floats]:
        """As many as the runs can pay for. Only a survey that saw the whole problem can rule one out."""
        tuning, size = self.tuning, self._combinations.ordered.size
        is_trusted = survey.can_finish and 0 < size <= tuning.most_global_inputs
        field = [x for x, behind in survey.contenders() if behind < tuning.contender_deviations or not is_trusted]
        least = tuning.contender_per_input * (size + 1) if size else tuning.least_first_runs
        while len(field) > 1 and self._round_runs(len(field)) < least * len(field):
            field.pop()
        return [self._held(x).start for x in field]

    def _round_runs(self, contenders: int) -> int:
        """An equal share for each round that is to come, and one for the winner if it has a use for runs."""
        is_open = self._combinations.ordered.size or self._problem.stochastic or needs_means(self._problem)
        return self._session.remaining // (math.ceil(math.log2(contenders)) + bool(is_open))

    def _held(self, x: Floats) -> Problem:
        held = self._combinations.held(self._combinations.of(x), x)
        means = np.ones(len(held.reads))
        return held if needs_means(held) else held.started_at(best_algebraic(held, held.start, means))

    def _halved(self, field: list[Incumbent]) -> Asking[list[Incumbent]]:
        """Each improves its own setting. The better half goes on, by runs on common streams."""
        session, each = self._session, self._round_runs(len(field)) // len(field)
        end, own = session.remaining - each * len(field), int((1 - self.tuning.comparing_share) * each)
        for at, contender in enumerate(field):
            field[at] = (yield from self._improved(contender, own, is_reported=False))[0]
        count = max((session.remaining - end) // len(field), 1)
        if any(self._has_work(self._held(contender.x)) for contender in field):
            count = min(count, max(each - own, 1))  # what a search has left is for later ones
        if session.remaining < count * len(field):  # full batches took the runs for comparing
            return sorted(field, key=lambda own: (bool(own.unmet), np.nan_to_num(own.value, nan=math.inf)))[:1]
        count = min(count + -(count * len(field)) % session.batch // len(field), session.remaining // len(field))
        points = np.array([contender.x for contender in field])
        outputs = yield from self._followed(replicate(points, session.fresh_streams(count)), is_reported=False)
        standings = [self._standing(*pair) for pair in zip(field, outputs, strict=True)]
        order = sorted(range(len(field)), key=standings.__getitem__)[: -(-len(field) // 2)]
        return [replace(field[at], value=standings[at][-1], is_iteration=True, has_verdict=False) for at in order]

    def _standing(self, contender: Incumbent, outputs: Floats) -> tuple[bool, float, float]:
        """Lower is better: whether most runs failed, by how much it plainly misses a constraint, and its objective."""
        problem, finished = self._problem, outputs[np.isfinite(outputs).all(axis=1)]
        if not len(finished):
            return True, math.inf, math.inf
        evidence = Evidence(problem, Penalty(problem), contender.x, finished, np.zeros(outputs.shape[1]))
        # One that its own search could not show to meet them gets no benefit of the doubt.
        doubt = 0 if contender.unmet else self.tuning.decisive * evidence.stderr
        miss = float(np.maximum(evidence.excess - doubt, 0).sum())
        return 2 * len(finished) < len(outputs), miss, problem.value(contender.x, evidence.means)

    def _finished(self, winner: Incumbent) -> Search:
        if math.isnan(winner.value):
            yield replace(winner, is_iteration=False)
        session = self._session
        session.resume = self._resume
        self._winner, has_converged = yield from self._improved(winner, session.remaining, is_reported=True)
        self._resume = session.resume
        return has_converged

    def _has_work(self, held: Problem) -> bool:
        return bool(self._method(self.tuning).least_runs(held) or held.stochastic or needs_means(held))

    def _improved(self, contender: Incumbent, runs: int, is_reported: bool) -> Asking[tuple[Incumbent, bool]]:
        """By a search with its options held, on so many runs. Also whether that converged."""
        session, held, tuning = self._session, self._held(contender.x), self.tuning
        runs = min(runs + -runs % session.batch, session.remaining)
        if not self._has_work(held) or runs < max(self._method(tuning).least_runs(held), 1):
            return contender, False
        kept, remarks, answers = session.remaining - runs, list(session.remarks), [contender]
        session.earlier, session.remaining = self._runs_of(held.start), runs
        if session.earlier and session.earlier.streams.size >= tuning.least_global_per_input * held.inputs.size:
            tuning = replace(tuning, most_global_inputs=0)  # the survey has looked over its box
        try:
            begin = self._resume or self._method(tuning).begin
            has_converged = yield from self._followed(begin(held, session), is_reported, answers, held.start)
        finally:
            session.remaining += kept
            # A remark that calls for no action is about the held problem, and not the user's.
            session.remarks[:] = [own for own in session.remarks if own.warning or own in remarks]
        return answers[-1], bool(has_converged)

    def _followed(
        self, asking: Asking[T], is_reported: bool, answers: list[Incumbent] | None = None, held: Floats | None = None
    ) -> Asking[T]:
        """The same requests, whose runs are kept. Its incumbents join the `answers`.

        Of the spare and added runs that arrive meanwhile, it gets only those with the `held` options.
        """

        def kept(request: object) -> Asking[object]:
            if isinstance(request, Incumbent):
                if answers is not None:
                    answers.append(request)
                return (yield request) if is_reported else None
            assert isinstance(request, Batch)
            self._drop_unread()
            reply = yield from replace(request, with_gradients=self._problem.has_gradients).ask()
            self._runs.append(EarlierRuns(request.points, request.streams, reply))
            if (arrived := self._session.take_arrived()) is not None:
                self._runs.append(arrived)
                of = self._combinations.of
                is_own = np.array([held is None or of(x) == of(held) for x in arrived.points])
                self._unread = [arrived.where(is_own)] * bool(is_own.any())
                self._session.arrived += self._unread
            return reply

        return relayed(asking, kept)

    def _drop_unread(self) -> None:
        """Arrivals that the last request's maker did not take are kept here already."""
        arrived = self._session.arrived
        arrived[:] = [own for own in arrived if not any(own is other for other in self._unread)]

    def _runs_of(self, x: Floats | None) -> EarlierRuns | None:
        """Those with the options of this decision, or all."""
        if not self._runs:
            return None
        parts = zip(*((own.points, own.streams, own.responses.outputs) for own in self._runs), strict=True)
        points, streams, outputs = map(np.concatenate, parts)
        gradients = [own.responses.gradients for own in self._runs if own.responses.gradients.size]
        order, of = np.argsort(streams, kind="stable"), self._combinations.of
        order = order if x is None else order[[of(point) == of(x) for point in points[order]]]
        responses = Responses(outputs[order], np.concatenate(gradients)[order] if gradients else np.zeros(0))
        return EarlierRuns(points[order], streams[order], responses) if order.size else None
