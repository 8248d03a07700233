"""Ranking and selection: candidates are run on common streams, until the best feasible one is known.

Each round goes to the challengers whose defeat is least certain, which is what makes a wrong choice least likely. That
is the rule of optimal computing budget allocation (Chen and others, 2000).

A decision that can move divides the risk among the constraints that are near. A decision of integers alone need not,
since it passes wrongly only if the test of a broken constraint errs. If the leader misses a constraint and no move
repairs that, the way back to the start is bisected.

Two candidates are compared on the streams that both have run, and the luck of those streams is taken off as a control
variate. With both integer and continuous inputs, a shorter selection chooses the integers, and a second descent follows
with the integers held.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.adaptive.challengers import challengers
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.rivals import Rivals
from pyrsm.methods.adaptive.standing import Candidate, Shape, Standing
from pyrsm.methods.selection.differences import Difference, PairedDifferences
from pyrsm.run.history import Runs, stream_keys
from pyrsm.run.protocol import Asking, Batch
from pyrsm.run.saving import savable
from pyrsm.surfaces.missing import MOST_DOUBLINGS, are_scarce

MOST_JUDGES = 8  # the best candidates, any of which may eliminate another


@savable
@dataclass(eq=False)
class SelectionState:
    """All that a selection needs to go on, beside the history.

    Attributes:
        first_runs: What each candidate gets when it joins.
        has_favourite: Whether the first candidate has many earlier runs behind it, so that only a clear loss counts.
        has_challengers: Whether a leader's neighbours among the integers join.
        later_runs: Those of a later search, which will make up a small miss of a constraint. Zero if there is none.
        closing_runs: The last runs, which are all the leader's, since one that was picked from many has been lucky.
        streams: The common streams. A candidate runs them in this order.
        fitted: The surfaces are fitted to the runs with lower numbers than this.
        has_seen_neighbours: Whether it was decided, and each neighbour that could beat the leader has had runs.
        centre: Where they are fitted, if not at the centre of the descent.
        is_list: Whether the candidates are judged without surfaces, each by all the runs that there are at its inputs.
    """

    candidates: list[Candidate]
    first_runs: int
    has_favourite: bool = False
    has_challengers: bool = False
    later_runs: int = 0
    closing_runs: int = 0
    streams: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    fitted: int | None = None
    has_seen_neighbours: bool = False
    centre: Floats | None = None
    is_list: bool = False

    @property
    def runs(self) -> int:
        return sum(own.runs.size for own in self.candidates)


class Selection:
    """Candidates and a budget go in. A ranking comes out, with what the runs have shown of each."""

    def __init__(self, experiments: Experiments, state: SelectionState, models: Sequence[LocalModel]) -> None:
        self.state, self._experiments, self._models = state, experiments, models
        self._problem, self._session, self.tuning = experiments.problem, experiments.session, experiments.tuning
        self._is_constrained = self._problem.stochastic is not None
        self._shapes: dict[int, Shape] = {}
        self._multipliers: dict[int, Floats] = {}
        self._standings: dict[Candidate, Standing] = {}
        self._anchors: dict[Candidate, tuple[Candidate, int] | None] = {}
        self._differences = PairedDifferences(0 if state.has_favourite else self.tuning.unseen_runs, state.is_list)
        self._history = self._usable_runs()
        if state.fitted is None:
            state.fitted = 1 + int(self._history.numbers.max(initial=-1))
        self._tolerance = self._session.abs_tolerance if state.is_list else None
        self._adopt_runs()
        self._judge(state.candidates)

    def run(self) -> Asking[list[Standing]]:
        """Until it is decided, or its budget is spent. It reports each new leader, and returns the ranking."""
        yield self._experiments.checkpoint
        ranked = self.ranked()
        while (yield from self.run_round(ranked)):
            if (ranked := self.ranked()) and not self.state.has_favourite:
                yield ranked[0].incumbent()
            yield self._experiments.checkpoint
        return self.ranked(is_over=True)

    def rivals(self, leader: Standing) -> Rivals:
        others = [own for own in self.ranked(is_over=True) if own is not leader]
        leads = [self._differences.between(leader.candidate, own.candidate, may_relay=False) for own in others]
        return Rivals(leader, others, leads)

    def _is_close_enough(self, leader: Standing) -> bool:
        """Its constraints are looked at again and again, so they need more than their margins.

        If its runs are all alike, they may just have missed a rare event.
        """
        if self._tolerance is None or self.unjudged() or not self.rivals(leader).gap() <= self._tolerance:
            return False
        has_spare = np.all(leader.excess() + self.tuning.spare_errors * leader.evidence.stderr <= 0)
        may_hide_events = self._is_constrained or np.nanmin(leader.costs) == np.nanmax(leader.costs)
        return not may_hide_events or bool(has_spare and len(leader) >= self.tuning.runs_for_rare_events)

    def unjudged(self) -> list[Candidate]:
        """In a list, those whose runs have not given the objective a value, although more runs may."""
        lacking = [own for own in self.state.candidates if own not in self._standings and self.state.is_list]
        most = 2**MOST_DOUBLINGS * self.state.first_runs
        return [own for own in lacking if own.runs.size < most and self._shape(own.origin).runs.loses_runs_by_chance]

    def run_round(self, ranked: list[Standing]) -> Asking[bool]:
        """Return whether any runs were made."""
        state = self.state
        if ranked and self._is_close_enough(ranked[0]):
            return False
        closing = state.closing_runs * (bool(ranked) and self._is_on_course(ranked[0]))
        if ranked and self._session.remaining > 0:
            self._recruit(ranked, closing)
        goals, left = self._goals(ranked, closing), self._session.remaining
        if ranked and left and not goals and state.has_challengers and not state.later_runs:
            state.candidates += (unseen := self._unseen_neighbours(ranked[0]))
            goals, state.has_seen_neighbours = self._goals(ranked, closing), not unseen
        if not (goals and left):
            return False
        yield from self._run(goals, left - closing if len(goals) > 1 and left > closing else left)
        return True

    def ranked(self, is_over: bool = False) -> list[Standing]:
        """Those that meet the constraints come first, by their objective. Those that often fail are left out.

        Until it `is_over`, each is judged by the margins that it would need if it led from now on.
        """
        if not (tried := [self._standings[own] for own in self.state.candidates if own in self._standings]):
            return []
        usual = max(own.finished.mean() for own in tried)
        sound = [own for own in tried if own.finished.mean() >= usual - 1 / math.sqrt(len(own))]
        if self.state.has_favourite and self._shape(0).runs.loses_runs_by_chance:  # so few runs may just be unlucky
            if tried[0].candidate is not self.state.candidates[0]:
                return []
            sound = tried
        best_known = max(sound, key=len).candidate

        def rank(own: Standing) -> tuple[int, float, float]:
            excess = own.excess() if is_over and not self.state.later_runs else self._expected_excess(own)
            penalty = float(own.shape.model.penalty.weights @ np.maximum(excess, 0))
            behind = self._differences.between(best_known, own.candidate).value
            return int(np.sum(excess > 0)), behind + penalty, -own.slack

        ranked = sorted(sound, key=rank)
        if self.state.has_favourite and (favourite := sound[0]).candidate is self.state.candidates[0]:
            significance = self.tuning.significance / max(len(tried) - 1, 1)  # Bonferroni's bound
            gains = [self._gain_over(favourite, own) for own in ranked]
            winners = [own for own, gain in zip(ranked, gains, strict=True) if gain.exceeds(0, significance)]
            ranked = list(dict.fromkeys([*winners, favourite, *ranked]))
        return ranked

    def _gain_over(self, favourite: Standing, own: Standing) -> Difference:
        """Two or three differences may agree by chance, as on days of low demand. The descent has seen their noise."""
        gain, model = self._differences.between(own.candidate, favourite.candidate), favourite.shape.model
        weights = np.nan_to_num(self._problem.slopes(favourite.x, favourite.evidence.means)[0], posinf=0, neginf=0)
        known = model.noise_between(own.x, favourite.x, weights[self._problem.modelled_outputs])
        return replace(gain, stderr=max(gain.stderr, math.sqrt(known / (gain.freedom + 1))))

    def _usable_runs(self) -> Runs:
        """In order. One that lacks an output where that may be undefined counts as failed."""
        runs = self._session.history()
        if (is_gap := np.isnan(runs.outputs[:, self._problem.modelled_outputs]))[runs.has_finished].any():
            is_chance = self._experiments.observations(self._problem).goes_missing_by_chance
            runs = replace(runs, outputs=np.where(np.c_[is_gap[:, ~is_chance].any(axis=1)], np.nan, runs.outputs))
        return runs.in_order()

    def _adopt_runs(self) -> list[Candidate]:
        """In a list, whoever asked for them: one on each stream. Return the candidates that have gained any."""
        history, changed = self._history, []
        if not self.state.is_list or not (others := ~np.isin(history.numbers, self._known())).any():
            return []
        strays = history[others]
        for own in self.state.candidates:
            if len(found := strays[strays.is_at(own.x)]):
                found = found[np.sort(np.unique(found.streams, return_index=True)[1])]
                own.runs = np.append(own.runs, found.numbers[~np.isin(found.streams, self._streams_of(own))])
                changed.append(own)
        return changed

    def _known(self) -> Indices:
        return np.concatenate([own.runs for own in self.state.candidates])

    def _rows_of(self, candidate: Candidate) -> Indices:
        return np.minimum(np.searchsorted(self._history.numbers, candidate.runs), len(self._history) - 1)

    def _streams_of(self, candidate: Candidate) -> Indices:
        if self.state.is_list:
            return self._history.streams[self._rows_of(candidate)]
        return stream_keys(self.state.streams[: candidate.runs.size])

    def _shape(self, origin: int) -> Shape:
        if origin not in self._shapes:
            model = self._models[origin]
            runs = self._experiments.observations(model.problem, before=self.state.fitted)
            centre = model.locality.centre if self.state.centre is None else self.state.centre
            is_needed = (self._is_constrained or self.state.has_challengers) and not self.state.is_list
            self._shapes[origin] = Shape(model, runs, model.fitted(runs, centre) if is_needed else None)
        return self._shapes[origin]

    def _standing(self, candidate: Candidate, anchor: Standing | None) -> Standing | None:
        """None until its runs give the objective a value. One that the history lacks counts as failed."""
        history, shape, rows = self._history, self._shape(candidate.origin), self._rows_of(candidate)
        outputs = np.where((history.numbers[rows] == candidate.runs)[:, None], history.outputs[rows], np.nan)
        if np.isnan(outputs).all() or are_scarce(outputs)[self._problem.uses[0]].any():
            return None
        points = history.points[rows][:, shape.model.problem.is_input[history.variables]]
        here = candidate.x[shape.model.problem.inputs]
        points = np.where(np.isclose(points, here, rtol=1e-13, atol=0), here, points)  # a log scale rounds
        runs = points, self._experiments.outliers.tamed(self._problem, outputs)
        return Standing(candidate, candidate.x, runs, shape, self._session.confidence, anchor)

    def _judge(self, changed: Collection[Candidate]) -> None:
        """Bring the standings up to date. Under constraints, the candidate with most runs is the others' anchor."""
        tried = sorted((own for own in self.state.candidates if own.runs.size), key=lambda own: -own.runs.size)
        anchor: Standing | None = None
        has_anchor, changed = self._is_constrained and not self.state.is_list, set(changed)
        for candidate in tried:
            own = anchor if anchor and len(anchor) > candidate.runs.size and has_anchor else None
            version = None if own is None else (own.candidate, len(own))
            has_new_anchor = version != self._anchors.get(candidate) or (own and own.candidate in changed)
            is_stale = candidate in changed or has_new_anchor
            if is_stale and (standing := self._standing(candidate, own)) is not None:
                self._standings[candidate], self._anchors[candidate] = standing, version
                jump = standing.jump if self.state.is_list else 0
                self._differences.record(candidate, self._costs(standing), self._streams_of(candidate), jump)
            anchor = anchor or self._standings.get(candidate)
        self._differences.relay_by([own for own in tried if own in self._standings][:MOST_JUDGES])

    def _costs(self, own: Standing) -> Floats:
        """The objective in each run. Where a decision adjusts to a constraint, that adds its noise at its price."""
        if own.is_fixed or not self._is_constrained:
            return own.costs
        evidence, plain_slack = own.evidence, self.tuning.decisive * own.evidence.stderr
        noise = (own.problem.scores(own.outputs) - evidence.means) @ evidence.slopes.T
        if self.state.later_runs:  # a later search will make up a miss, or use the slack
            excess = noise + np.maximum(evidence.excess, -plain_slack)
        else:  # a decision that keeps plain slack is not adjusting to that constraint
            excess = noise * (evidence.excess > -plain_slack)
        prices, model = self._prices(own.candidate.origin), own.shape.model
        model.reset_penalty()
        return own.costs + excess @ (prices * (evidence.excess > -model.penalty.sizes))  # no step reaches the others

    def _prices(self, origin: int) -> Floats:
        """The constraints' multipliers. A descent's are a relaxation's, and may be far too high among integers."""
        if origin not in self._multipliers:
            model, _, surrogate = self._shape(origin)
            model.reset_penalty()
            prices, problem = model.penalty.multipliers, model.problem
            if surrogate is not None and self.state.later_runs:
                centre, radius = model.locality.centre, self.tuning.most_reach * math.sqrt(problem.inputs.size)
                surfaces = surrogate.surfaces(centre[problem.inputs])
                own = model.subproblem.multipliers(centre, surfaces, radius, model.coarse | problem.switches)
                prices = np.where(own > 0, np.minimum(own, prices), prices)
            self._multipliers[origin] = prices
        return self._multipliers[origin]

    def _run(self, goals: dict[Candidate, int], left: int) -> Asking[None]:
        state, session = self.state, self._session
        counts = np.array([goal - candidate.runs.size for candidate, goal in goals.items()])
        total = left if 1.3 * counts.sum() > left and not state.has_favourite else min(counts.sum(), left)
        total = min(total + -total % session.batch, session.remaining)  # the last round takes all, and a batch is full
        counts = np.diff(np.cumsum(np.append(0, counts)) * total // counts.sum())
        longest = max(candidate.runs.size + count for candidate, count in zip(goals, counts, strict=True))
        state.streams = np.append(state.streams, session.fresh_streams(max(longest - state.streams.size, 0)))
        waiting = (state.streams[~np.isin(stream_keys(state.streams), self._streams_of(own))] for own in goals)
        streams = [own[:count] for own, count in zip(waiting, counts, strict=True)]
        responses = yield from Batch(np.repeat([own.x for own in goals], counts, axis=0), np.concatenate(streams)).ask()
        self._history = self._usable_runs()
        changed = [own for own, count in zip(goals, counts, strict=True) if count]
        for candidate, rows in zip(goals, np.split(np.arange(total), np.cumsum(counts)[:-1]), strict=True):
            candidate.runs = np.append(candidate.runs, responses.numbers[rows])
            if rows.size and not np.isin(responses.numbers[rows], self._history.finished.numbers).any():
                self._step_back(candidate)
        changed = self._refit(int(responses.numbers.max())) or changed
        self._judge([*changed, *self._adopt_runs()])
        moving = [self._standings[own] for own in goals if own in self._standings and own in changed]
        for standing in moving:
            moved = standing.adjusted(self._planned_runs(standing))
            standing.candidate.x, standing.candidate.is_at_rest = moved.x, moved.value >= standing.value
        self._judge([own.candidate for own in moving if own.candidate.x is not own.x])

    def _step_back(self, candidate: Candidate) -> None:
        """All of a round's runs failed. It returns to where the simulator last worked, and stays there."""
        worked = self._history.finished
        if (rows := np.flatnonzero(np.isin(worked.numbers, candidate.runs))).size:
            x = worked[rows[-1:]].decisions(candidate.x)[0]
            if self._models[candidate.origin].subproblem.holds(x):
                candidate.x = x
            candidate.held = candidate.held | self._problem.is_input

    def _refit(self, last_number: int) -> list[Candidate]:
        """A lone candidate's runs are all near the answer, so they sharpen the surfaces there. Return it, if so."""
        state = self.state
        if len(state.candidates) > 1 or state.has_challengers or self._problem.has_gradients:
            return []
        if self._experiments.outliers.are_by_chance:  # those among its runs would drown the slopes
            return []
        state.fitted, state.centre = last_number + 1, state.candidates[0].x
        self._shapes.clear()
        return state.candidates

    def _recruit(self, ranked: list[Standing], closing: int) -> None:
        """A leader's neighbours among the integers; or the start, if the leader plainly misses a constraint."""
        state, leader, left, start = self.state, ranked[0], self._session.remaining, self._problem.start
        own, known = leader.candidate, len(state.candidates)
        # A leader that misses is stepped back from again each time that its runs have grown by half.
        is_due = not own.challenged or (not self._is_on_course(leader) and len(leader) >= 1.5 * own.challenged)
        can_step = state.has_challengers and leader.shape.surrogate is not None and not own.is_fallback
        if can_step and is_due and left > closing + 2 * state.first_runs:
            # A walk from leader to leader on the same few streams would find the optimum of those streams alone.
            if not self._is_constrained and any(other.challenged for other in state.candidates):
                state.first_runs = math.ceil(state.first_runs * self.tuning.walk_growth)
            own.challenged = len(leader)
            affordable = math.ceil(self.tuning.exploring_share * left / state.first_runs)
            state.candidates += self._challengers(leader)[:affordable]
        will_step = can_step and not is_due and 3 * left > state.closing_runs  # so the start need not join yet
        if len(state.candidates) > known or will_step or state.later_runs or not self._is_constrained:
            return
        # One that can move makes up a slight miss only as its runs grow.
        errors = 1 if leader.is_fixed or left < 2 * len(leader) else self.tuning.decisive
        if np.any(leader.evidence.excess > errors * leader.evidence.stderr):
            self._add_fallback(start, own.origin)
        elif own.is_fallback and leader.slack > self.tuning.decisive and left > 3 * state.first_runs:
            # Bisection needs no surfaces, so it makes up a miss that they could not.
            model, inputs = leader.shape.model, leader.problem.inputs
            missing = [other.x for other in ranked if other.value < leader.value and np.any(other.evidence.excess > 0)]
            if missing and model.can_move:
                nearest = min(missing, key=lambda x: float(model.sampling.distances((x - own.x)[inputs])))
                self._add_fallback(model.region.allowed(own.x, (own.x + nearest)[None] / 2)[0], own.origin)

    def _challengers(self, leader: Standing) -> list[Candidate]:
        """Those that have not joined yet, the most promising first."""
        if leader.shape.surrogate is None:
            return []
        coarse = leader.shape.model.coarse
        seen = {other.x[coarse].tobytes() for other in self.state.candidates}
        found = challengers(leader, self._expected_excess(leader), seen, self._session.rng)
        return [Candidate(x, coarse, leader.candidate.origin) for x in found]

    def _unseen_neighbours(self, leader: Standing) -> list[Candidate]:
        """Without them, a leader on a slope would pass for the optimum."""
        return [own for own in self._challengers(leader) if np.abs(own.x - leader.x)[own.held].sum() == 1]

    def _add_fallback(self, x: Floats, origin: int) -> None:
        inputs, candidates = self._problem.inputs, self.state.candidates
        is_new = not any(np.array_equal(x[inputs], own.x[inputs]) for own in candidates)
        if is_new and self._models[origin].subproblem.holds(x):
            candidates.append(Candidate(x, self._problem.is_input | self._problem.switches, origin, is_fallback=True))

    def _goals(self, ranked: list[Standing], closing: int) -> dict[Candidate, int]:
        """How many runs each is to have after the next round. Empty if no more could matter."""
        state, tuning, left = self.state, self.tuning, self._session.remaining
        newcomers = [own for own in state.candidates if not own.runs.size][: max(left // state.first_runs, 1)]
        goals = dict.fromkeys(newcomers, state.first_runs) or {own: 2 * own.runs.size for own in self.unjudged()}
        if not ranked:  # the levels at the first candidate guide the search for its challengers
            anchor = min(int(tuning.exploring_share * left), tuning.runs_for_rare_events)
            is_guide = self._is_constrained and state.has_challengers
            return {own: max(goal, anchor * is_guide) for own, goal in goals.items()}
        leader, *others = ranked
        # One that differs little from a challenger often beats it more plainly than the leader does.
        judges = [own for own in ranked[:MOST_JUDGES] if own is leader or own.slack > tuning.decisive]
        judges = list(filter(self._is_on_course, judges[:1] if self._tolerance else judges))
        judges = [leader] if state.has_favourite else judges
        remoteness = {own: self._remoteness(own, judges) for own in others}
        # The logarithm gives a second look to those that few runs have judged.
        limit = 1e-9 if state.has_favourite else tuning.decisive
        if self._tolerance and self.rivals(leader).gap() > self._tolerance:  # many remote rivals may add up
            limit = max(limit, 1.01 * min(remoteness.values(), default=0))
        ranks = {own: z**2 + math.log(len(own)) for own, z in remoteness.items() if z < limit}
        if not goals:
            reach = min(ranks.values(), default=0) + 1
            goals = {own.candidate: math.ceil(1.5 * len(own)) for own, rank in ranks.items() if rank < reach}
        if goals and left > closing + len(goals) * (not state.has_favourite):
            return {leader.candidate: max(len(leader), *goals.values())} | goals
        is_sure = len(leader) >= tuning.runs_for_rare_events and leader.candidate.is_at_rest
        is_sure &= bool(np.all(leader.excess() + tuning.decisive * leader.evidence.stderr < 0))
        # The leader of a list has few runs, which may all have missed a costly event.
        if not goals and (is_sure or state.later_runs or not (self._is_constrained or state.is_list)):
            return {}
        # Some runs are held back, in case the leader must step back.
        most = max(left // 2, 3 * state.first_runs) if state.has_challengers else left
        return {leader.candidate: len(leader) + min(len(leader), most)}

    def _remoteness(self, challenger: Standing, judges: list[Standing]) -> float:
        """By how many standard errors its runs must be off, for it to meet the constraints and beat all the judges."""
        deficit = 0.0
        for judge in (own for own in judges if own is not challenger):
            difference = self._differences.between(judge.candidate, challenger.candidate, not self._tolerance)
            if difference.stderr == 0 == difference.value and judge.slack > self.tuning.decisive:
                return math.inf  # a tie, with nothing to gain
            deficit = max(deficit, difference.certainty_above(-(self._tolerance or 0)))
        return math.hypot(deficit, *challenger.evidence.misses)

    def _planned_runs(self, own: Standing) -> int:
        """The finished runs that it would end with, if it led from now on."""
        share = own.finished.mean() * (self.tuning.planned_share if self.state.has_challengers else 1)
        return int(own.finished.sum() + share * (self._session.remaining + self.state.later_runs))

    def _expected_excess(self, own: Standing) -> Floats:
        """If it led from now on. One that cannot move needs a little to spare, while its level is in doubt."""
        if not self._is_constrained:
            return own.evidence.excess
        runs, stderr = self._planned_runs(own), own.evidence.stderr
        spare = self.tuning.spare_errors * math.sqrt(max(1 - len(own) / max(runs, 1), 0)) * own.is_fixed
        leeway = self.tuning.decisive * (bool(self.state.later_runs) and not own.candidate.is_fallback)
        return own.excess(runs) + (spare - leeway) * stderr

    def _is_on_course(self, own: Standing) -> bool:
        return not np.any(self._expected_excess(own) > 0)
