"""The outer loops: a descent until a rule stops it, its restarts, and the choice among repeated searches."""

import math
from typing import TYPE_CHECKING

from pyrsm.arrays import Floats
from pyrsm.methods.rsm.layout import Layout
from pyrsm.methods.rsm.phases import Phases
from pyrsm.methods.rsm.restart import random_point
from pyrsm.methods.rsm.stopping import LIMITS, StoppingRules
from pyrsm.methods.selection.samples import Samples, lowest_mean
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Incumbent, Search, Session
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion

if TYPE_CHECKING:
    from pyrsm.methods.rsm.options import RSM

RANDOM_TRIES = 10  # for a restart point at which the simulator works


def repeated_search(options: "RSM", region: Region, session: Session) -> Search:
    subproblem, answers, reason = TrustRegion(region), list[Incumbent](), None
    stuck: list[Floats] = []  # the answers around which no quadratic fitted
    finalists = min(options.finalists, options.repeats)
    spare = session.remaining - Layout(options, region.dimension).cost(order=1, precision=1)
    reserve = min(finalists * options.finalist_replications, spare // 4) if finalists > 1 else 0
    searching = session.until(session.budget.end - reserve)
    for _ in range(options.repeats):
        search = SingleSearch(options, subproblem, searching, answers[0] if answers else None)
        reason = yield from search.run()
        if search.answer is not None:
            answers = sorted([*answers, search.answer], key=lambda answer: answer.value)
            stuck += [search.answer.x] * search.is_stuck
        if reason is None:
            break
    # The lowest of many small samples is mostly the luckiest, so the best answers get fresh runs.
    best = [answer.x for answer in answers[:finalists]]
    least = 1 if options.repeats > 1 else options.centre_replications  # fewer runs would choose worse than the search
    if options.repeats == 1 and options.final_selection and reason is not None and not stuck and answers[0].stderr > 0:
        best += search.latest_centres(options.finalists - 1)
    if len(best) > 1 and (size := min(options.finalist_replications, session.remaining // len(best))) > least:
        samples = Samples(region.problem, best[0], session, options.common_random_numbers)
        winner = yield from lowest_mean(samples, best[1:], size)
        best = [winner.x]
        yield winner
    is_stuck = any(x is best[0] for x in stuck)
    if reason is not None:
        session.remark(f"It was ended by {reason}.")
    elif len(answers) < options.repeats:
        session.warn(advice.FEWER_REPEATS.about(len(answers), options.repeats))
    if is_stuck:
        session.warn(advice.NO_QUADRATIC_FITTED)
    session.has_given_up = is_stuck or reason in LIMITS
    return reason is not None and reason not in LIMITS and not is_stuck


class SingleSearch:
    """From the start to the end of the last restart. It remembers the centre with the lowest mean."""

    def __init__(self, options: "RSM", subproblem: TrustRegion, session: Session, earlier: Incumbent | None) -> None:
        """`earlier` is the best answer of earlier searches."""
        self._options, self._session, self._earlier = options, session, earlier
        self._region, problem = subproblem.region, subproblem.region.problem
        self._phases = Phases(options, subproblem, session)
        self._centres, self._best = Samples(problem, problem.start, session, options.common_random_numbers), 0
        self.answer: Incumbent | None = None
        self._iterations = 0
        self._is_stuck: bool | None = None  # None until a descent from or to the best centre has ended by a rule

    @property
    def is_stuck(self) -> bool:
        """Whether each descent that reached the answer, or began there, ended among rejected quadratics."""
        return bool(self._is_stuck)

    def latest_centres(self, most: int) -> list[Floats]:
        """Other than the best. They scatter around the minimum, while the best is that of one small sample."""
        centres = self._centres
        others = [x for at, x in enumerate(centres.points) if at != self._best and math.isfinite(centres.mean(at))]
        return others[::-1][:most]

    def run(self) -> Asking[str | None]:
        """The rule that ended the last descent, or None if the budget did."""
        reason = yield from self._descend(0)
        for restart in range(self._options.restarts):
            if reason is None:
                break
            if restart == 0 and self._options.repeats == 1:
                self._session.remark(f"{reason} brought a restart after iteration {self._iterations}.")
            self._phases.reset()
            reason = yield from self._descend((yield from self._restart_point()))
        return reason

    def _restart_point(self) -> Asking[int]:
        """Its entry among the centres."""
        if self._options.restart_from != "random":
            return 0 if self._options.restart_from == "start" else self._best
        for _ in range(RANDOM_TRIES):
            if self._session.remaining < 2 * self._phases.sample:
                return self._best
            if (x := random_point(self._region, self._session.rng)) is not None:
                entry = yield from self._centres.measure(x, self._phases.sample)
                if math.isfinite(self._centres.mean(entry)):
                    return entry
        self._session.remark("No random point could be run, so a restart began at the best centre.")
        return self._best

    def _descend(self, first: int) -> Asking[str | None]:
        centres, phases, centre, best_before = self._centres, self._phases, first, self._best
        rules = StoppingRules(self._options, self._session, centres, centre)
        while (move := (yield from phases.iterate(centres.points[centre]))) is not None:
            if move.x is not centres.points[centre]:
                entry = yield from centres.measure(move.x, phases.sample)
                if math.isinf(centres.mean(entry)):
                    phases.shrink(self._options.shrink_on_lack_of_fit)
                else:
                    centre = entry
            yield from centres.top_up(self._best, phases.sample)
            self._best = min(self._best, centre, key=centres.mean)
            if self._best != best_before:
                self._is_stuck = None
            self._iterations += 1
            self.answer = centres.incumbent(self._best)
            yield (
                self._earlier if self._earlier is not None and self._earlier.value < self.answer.value else self.answer
            )
            if (reason := rules.reason(centre, move)) is not None:
                if self._is_stuck is None or (self._is_stuck and first == self._best):
                    self._is_stuck = rules.is_stuck
                return reason
        return None
