"""The end of a search with limits or integer inputs: finalists are run on common streams, until one is left.

Each round goes to the rivals whose defeat is least certain, which is what makes a wrong choice least likely.
"""

import math
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.descent import Descent
from pyrsm.methods.adaptive.finalist import Finalist
from pyrsm.methods.adaptive.leads import Leads
from pyrsm.methods.adaptive.rivals import rivals
from pyrsm.methods.protocol import Asking, Batch, Search

FIRST_RUNS, LEAST_FIRST_RUNS = 8, 3  # for each of many finalists
SHARE_FOR_ALONE, SHARE_FOR_NEWCOMERS = 1 / 16, 1 / 10  # of the runs left, in a first round
SHARE_FOR_LEADER = 0.35
GROWTH = 1.5  # of a rival's runs, in one round
MOST_JUDGES = 8
RANKS_PER_ROUND = 0.8  # rivals that rank within this of the nearest are run with it, which makes a batch
DECISIVE = 3.5  # standard errors


class Race:
    def __init__(self, descent: Descent, reserve: int = 0) -> None:
        """With a `reserve`, which is left unspent, the race only chooses the integers."""
        self.descent, self._problem, self._session, self._reserve = descent, descent.problem, descent.session, reserve
        self._subproblem, self._held = descent.stepper.subproblem, descent.coarse
        self._streams = np.zeros(0, np.intp)
        self._first = int(np.clip(self._left // 30, LEAST_FIRST_RUNS, FIRST_RUNS))
        self._finalists, self._expanded = [Finalist(descent, descent.centre, self._held)], list[Finalist]()
        self._leads = Leads()
        if not self._held.any():
            self._first = max(int(SHARE_FOR_ALONE * self._left), LEAST_FIRST_RUNS)
        self._has_start = np.array_equal(descent.centre, self._problem.start)
        if self._problem.limits is None:
            self._add_start()

    @property
    def runs(self) -> int:
        return sum(map(len, self._finalists))

    @property
    def _left(self) -> int:
        return self._session.remaining - self._reserve

    def run(self) -> Search:
        """Return whether the race was decided before the runs ran out."""
        self._streams = np.append(self._streams, self._session.fresh_streams(self._left))
        # A leader that was picked from many has been lucky, so the last runs are all its own.
        closing = int(SHARE_FOR_LEADER * self._left) * (self._problem.limits is not None and not self._reserve)
        goals = self._goals(self.ranked(planned=True) if self.runs else [], closing)
        while goals and self._left > 0:
            yield from self._round(goals, self._left - closing if len(goals) > 1 else self._left)
            if not (ranked := self.ranked(planned=True)):
                return False
            leader = ranked[0]
            yield leader.incumbent()
            if (leader.excess(self._planned(leader)) > leader.evidence.spread / math.sqrt(len(leader))).any():
                self._add_start()
            if self._held.any() and leader not in self._expanded and self._left > closing + self._first:
                self._add_rivals(leader)
            goals = self._goals(ranked, closing)
        if not self._reserve and (ranked := self.ranked(planned=False)):
            yield replace(ranked[0].incumbent(), is_iteration=False)
        return not goals and self._left > 0

    def _add_start(self) -> None:
        """As a rival, or as a last resort for meeting the limits. The surfaces may know nothing of it."""
        if not self._has_start:
            self._finalists.append(Finalist(self.descent, self._problem.start, self._problem.is_input))
        self._has_start = True

    def _add_rivals(self, leader: Finalist) -> None:
        """As many as the runs left can pay for."""
        self._expanded.append(leader)
        held = self._held
        known = {finalist.x[held].tobytes() for finalist in self._finalists}
        new = [
            x for x in rivals(self.descent, leader, held, self._is_on_course(leader)) if x[held].tobytes() not in known
        ]
        affordable = math.ceil(SHARE_FOR_NEWCOMERS * self._left / self._first)
        self._finalists += [Finalist(self.descent, x, held) for x in new[:affordable]]

    def _round(self, goals: dict[Finalist, int], left: int) -> Asking[None]:
        counts = np.array([goal - len(finalist) for finalist, goal in goals.items()])
        if 1.3 * counts.sum() > left:  # the last round takes all
            counts = np.diff(np.cumsum(np.append(0, counts)) * left // counts.sum())
        streams = [self._streams[len(finalist) :][:count] for finalist, count in zip(goals, counts, strict=True)]
        outputs = yield Batch(np.repeat([finalist.x for finalist in goals], counts, axis=0), np.concatenate(streams))
        for finalist, own in zip(goals, np.split(outputs, np.cumsum(counts)[:-1]), strict=True):
            if len(own):
                finalist.add(own)
            if len(own) and finalist.finished.any():
                finalist.adjust(self._planned(finalist))
                self._leads.record(finalist, self._costs_of(finalist))

    def _goals(self, ranked: list[Finalist], closing: int) -> dict[Finalist, int]:
        """How many runs each is to have after the next round. Empty if no more could matter."""
        goals = {finalist: self._first for finalist in self._finalists if not len(finalist)}
        if not ranked:
            return goals
        leader, *others = ranked
        # One that differs little from a rival often beats it more plainly than the leader does.
        judges = [own for own in ranked[:MOST_JUDGES] if self._is_on_course(own)]
        judges = [own for own in judges if own is leader or _slack(own) > DECISIVE]
        remoteness = {rival: self._remoteness(rival, judges) for rival in others}
        # The logarithm gives a second look to those that few runs have judged.
        ranks = {rival: z**2 + math.log(len(rival)) for rival, z in remoteness.items() if z < DECISIVE}
        reach = min(ranks.values(), default=0) + RANKS_PER_ROUND
        if not goals:
            goals = {rival: math.ceil(GROWTH * len(rival)) for rival, rank in ranks.items() if rank < reach}
        is_sure = np.all(leader.excess() + DECISIVE * leader.evidence.stderr < 0)
        if not is_sure:  # then the answer may need a second choice that is
            safe = (rival for rival in others if not (rival.excess(len(leader) // 4 + 2) > 0).any())
            if (
                (second := next(safe, None)) is not None
                and 4 * len(second) < len(leader)
                and (second.excess() > 0).any()
            ):
                goals[second] = 2 * len(second)
        if not goals or self._left <= closing + len(goals):
            return {} if is_sure and not goals else {leader: 2 * len(leader)}
        return {leader: max(len(leader), *goals.values())} | goals

    def _remoteness(self, rival: Finalist, judges: list[Finalist]) -> float:
        """By how many standard errors its runs must be off, for it to meet the limits and beat all the judges."""
        deficit = 0.0
        for judge in (own for own in judges if own is not rival):
            lead = self._leads.lead(judge, rival)
            if lead.stderr == 0 == lead.mean and _slack(judge) > DECISIVE:  # a tie, with nothing to gain
                return math.inf
            deficit = max(deficit, lead.certainty)
        evidence = rival.evidence
        return math.hypot(deficit, *np.maximum(evidence.excess, 0) / (evidence.stderr + 1e-100))

    def _planned(self, finalist: Finalist) -> int:
        """The finished runs that it would end with, if it led from now on."""
        share = finalist.finished.mean() * (0.6 if self._held.any() else 1)
        return int(finalist.finished.sum() + share * self._session.remaining)

    def ranked(self, planned: bool) -> list[Finalist]:
        """Those that meet the limits come first, by their objective. Those that often fail are left out."""
        tried = [finalist for finalist in self._finalists if len(finalist)]
        usual = max(finalist.finished.mean() for finalist in tried)
        sound = [f for f in tried if f.finished.any() and f.finished.mean() >= usual - 1 / math.sqrt(len(f))]
        fines, best_known = self._subproblem.penalty.fines, max(sound, key=len, default=None)

        def standing(finalist: Finalist) -> tuple[float, float, float]:
            excess = self._outlook(finalist) if planned else finalist.excess()
            cost = self._leads.lead(best_known, finalist).mean
            return float(fines @ np.maximum(excess, 0)), cost, -_slack(finalist)

        return sorted(sound, key=standing)

    def _outlook(self, finalist: Finalist) -> Floats:
        """Its excess, if it led from now on. A later search would make up a miss that is within the noise."""
        evidence, excess = finalist.evidence, finalist.excess(self._planned(finalist))
        return excess - bool(self._reserve) * DECISIVE * evidence.stderr

    def _is_on_course(self, finalist: Finalist) -> bool:
        return not (self._outlook(finalist) > 0).any()

    def _costs_of(self, finalist: Finalist) -> Floats:
        """The objective in each run. Where the decision adjusts to a limit, that limit's noise costs its price too."""
        problem, runs, evidence = self._problem, finalist.runs(), finalist.evidence
        costs = problem.per_run(finalist.x, runs)
        if np.all(finalist.held | (problem.lower == problem.upper)):
            return costs
        miss = np.maximum(evidence.excess, -DECISIVE * evidence.stderr) * bool(self._reserve)
        excess = miss + (problem.scores(runs) - evidence.means) @ evidence.slopes.T
        return costs + excess @ self._subproblem.penalty.prices


def _slack(finalist: Finalist) -> float:
    """In its tightest limit, in standard errors."""
    evidence = finalist.evidence
    return float(np.min(-evidence.excess / (evidence.stderr + 1e-100), initial=math.inf))
