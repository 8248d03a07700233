"""The end of a solve over a simulation: fresh runs at the answer, within the time limit, and the result."""

import math
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import listing
from pyrsm.report import advice, gap_scope, text
from pyrsm.report.defence import Defence
from pyrsm.report.landscape import Landscape
from pyrsm.result import Status
from pyrsm.run import diagnosis
from pyrsm.run.assessment import Assessor
from pyrsm.run.budget import HUGE_BUDGET, final_runs
from pyrsm.run.closing import Closing
from pyrsm.run.findings import Alternative, Findings
from pyrsm.run.history import PRIOR
from pyrsm.run.jobs import Job, Order
from pyrsm.run.journal.journal import Journal
from pyrsm.run.noise import Record
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import Incumbent, Ordering
from pyrsm.run.simulation_search import SimulationSearch
from pyrsm.run.streams import Purpose, Stream
from pyrsm.solvers.programs import Deadline

SECONDS_AFTER_INTERRUPT = 2.0  # for the final estimate: whoever pressed Ctrl-C is waiting
SHARE_OF_TIME_FOR_ESTIMATE, SHARE_OF_TIME_FOR_OVERRUNS = 0.1, 0.03
LEAST_IN_TIME = 12  # final runs, below which a time limit has made the estimate a short one
MOST_REPEATS, FINAL_RUNS_PER_REPEAT = 3, 6  # final runs that may go to points where a run stood out


class SimulationSolve(SimulationSearch):
    """Keeps runs and time for the final estimate, whose streams the search never sees."""

    final_runs = staticmethod(final_runs)
    _last_moment: float | None = None  # once the final estimate has begun: until when it may start a run

    def must_stop(self) -> bool:
        if self._last_moment is None or self.deadline == math.inf:
            return self.seconds_for_search() < 0
        return self.runner.elapsed + self.runner.seconds_for(1) > self._last_moment

    def seconds_for_search(self) -> float:
        """The search stops early enough for a final estimate to fit in the time limit."""
        if (limit := self.deadline) == math.inf:
            return limit
        each = self.runner.seconds_for(1)
        kept = min(2 * self.runner.seconds_for(self.reserve), max(SHARE_OF_TIME_FOR_ESTIMATE * limit, 3 * each))
        return limit - self.runner.elapsed - each - max(kept, SHARE_OF_TIME_FOR_OVERRUNS * limit)

    def final_runs_in_time(self, reserve: int) -> int:
        if self.budget <= HUGE_BUDGET or self.settings.time_limit == math.inf:
            return reserve
        # Most of such a budget may never have been spent.
        return min(reserve, max(int(SHARE_OF_TIME_FOR_ESTIMATE * self.runner.nfev), self.least_in_time()))

    def least_in_time(self) -> int:
        return LEAST_IN_TIME

    @property
    def room(self) -> int:
        """The runs that the budget still allows, for any purpose."""
        return self.budget - self.session.budget.spent - self.history.streams_of(Purpose.FINAL).size

    @property
    def is_searching(self) -> bool:
        return self._last_moment is None

    def recorded_answer(self, journal: Journal) -> Incumbent | None:
        if not (estimate := journal.last_estimate):
            return None
        (x,) = self.runner.simulator.decisions_for(estimate[0].inputs[None], self.problem, [estimate[0].x])
        x[self.problem.shown] = journal.last_answer
        return Incumbent(x, math.nan) if np.isfinite(x).all() else None

    def finish(self, ending: Ending) -> Ordering[Outcome]:
        self.admit_all()
        progress, runs = self.progress, self.progress.final_runs
        if not progress.ending:
            self.best, runs = progress.confirmed or self.best, self.reserve
            if self.runner.journal is not None:  # the search may go on, and then needs another estimate
                runs = max(runs // (4 if self.interim_runs else 2), 2)
            runs = self.final_runs_in_time(runs)
        if ending is Ending.INTERRUPT:
            self.deadline = min(self.deadline, self.runner.elapsed + SECONDS_AFTER_INTERRUPT)
            self.is_hurried = True
        # A solver that overran must not cost the user an estimate that takes next to no time.
        self._last_moment = max(self.deadline, self.runner.elapsed + SHARE_OF_TIME_FOR_OVERRUNS * self.deadline)
        self.spare, before = None, self.runner.nfev
        is_complete = yield from self.hand_out(self._final_order(*self.final_design(runs)))
        if not (is_complete or self.has_raised) and self.runner.nfev > before:
            self.session.warn(advice.SHORT_ESTIMATE.about(text.count(self.runner.nfev - before, "run")))
        return self.assessed(self.last_word(ending))

    def final_design(self, runs: int) -> tuple[Floats, Indices]:
        """Their points, and their streams counted from zero. The last few repeat any runs that stood out."""
        points, streams = np.tile(self.best.x, (runs, 1)), np.arange(runs)
        record = Record(self.problem, self.history.for_search())
        if len(suspects := record.suspects(repeats := min(runs // FINAL_RUNS_PER_REPEAT, MOST_REPEATS))):
            points[-len(suspects) :, self.problem.inputs] = suspects
        # Rounding may change which runs stand out, and must not cost a finished solve another run.
        is_made = np.isin(self.progress.first_final_stream + streams, self.history.streams_of(Purpose.FINAL))
        is_wanted = ~is_made | (streams < runs - repeats)
        return points[is_wanted], streams[is_wanted]

    def _final_order(self, points: Floats, streams: Indices) -> Order:
        """Those that have not been made, as far as the budget goes. They take no numbers from the search."""
        inputs_at, seed, first = self.runner.simulator.inputs_at, self.settings.seed, self.progress.first_final_stream
        jobs = [
            Job(inputs_at(x), Stream(seed, Purpose.FINAL, first + stream), self.history.next_number)
            for x, stream in zip(points, streams.tolist(), strict=True)
        ]
        made = set(self.history.streams_of(Purpose.FINAL).tolist())
        missing = [at for at, job in enumerate(jobs) if not (job.stream.number in made and self.history.has(job))]
        return Order(points, jobs).part(missing[: max(self.room, 0)])

    def outcome_so_far(self) -> Outcome:
        """For a solve that is left as it is, or one that has ended and had late runs since."""
        if hasattr(self, "outcome"):
            nfev, failures, runs = self.runner.nfev, self.history.failures, self.history.frame()
            return replace(self.outcome, result=replace(self.outcome.result, nfev=nfev, failures=failures, _runs=runs))
        outcome = self.assessed(Ending.RUNNING)
        # What a lack of final runs causes is no fault yet.
        warnings = tuple(own.warning for own in [*self.session.remarks, *self.remarks_on_runs()] if own.warning)
        return replace(outcome, result=replace(outcome.result, warnings=warnings))

    def _last_findings(self, fault: Status | None) -> Findings:
        """They may pass a time limit by as much as the final runs may."""
        seconds = max(self.deadline - self.runner.elapsed, SHARE_OF_TIME_FOR_OVERRUNS * self.deadline)
        found = self.findings(Deadline(seconds))
        if fault in ("infeasible", "error"):  # the second is a decision that ran away
            return replace(found, gap=None, sentence=gap_scope.NO_GAP_INFEASIBLE * (fault == "infeasible"))
        return found

    def assessed(self, ending: Ending) -> Outcome:
        """The best decision, by the final runs there."""
        problem, history, best = self.problem, self.history, self.best
        finals, everything = history.of(Purpose.FINAL), history.of(PRIOR, Purpose.START, Purpose.SEARCH, Purpose.FINAL)
        fresh, simulator = finals[finals.is_at(best.x)], self.runner.simulator
        if disagreement := diagnosis.on_prior_level(problem, simulator, everything):
            everything = everything[everything.numbers >= 0]
        # A simulation that is given its random numbers seldom has a memory, but a laboratory has.
        drifting = Record(problem, everything[everything.numbers >= 0]).drifting(not self.session.is_random)
        disagreement += [advice.DRIFT.format(listing(simulator.names_of(drifting.tolist())))] * bool(drifting.size)
        record = Record(problem, everything[~(np.isin(everything.streams, fresh.streams) & everything.is_at(best.x))])
        assessor = Assessor(problem, record, self.session.is_random)
        closing = Closing(problem, best, fresh.outputs)
        estimate, every, means = Assessor(closing.problem, record, self.session.is_random).assess(best, fresh.outputs)
        constraints = diagnosis.worth_showing(problem, every)
        own = history.of(Purpose.START, Purpose.SEARCH)
        own = own[own.is_at(problem.start)]
        at_start = own.outputs[np.unique(own.streams, return_index=True)[1]]
        (start, *bodies_at_start), unmet_at_start = diagnosis.at_start(problem, assessor, at_start)

        fault, remarks = diagnosis.fault_of(problem, best.x, constraints, self.settings.confidence)
        if estimate.failures:
            remarks.insert(0, f"{estimate.failures} of the {len(fresh)} runs at this decision failed.")
        warnings = advice.on_constraints(constraints, ending.is_stop) + disagreement
        warnings += diagnosis.runaway(problem, best.x, self.iterations)
        is_comparable = not unmet_at_start and fault != "infeasible" and not drifting.size
        found = self._last_findings(fault)
        warnings += diagnosis.progress(problem, best.x, record, estimate, start if is_comparable else None, found)
        if streams := assessor.silent_streams(best.x, fresh.outputs):
            warnings.append(advice.NO_NOISE.format(streams))
        warnings += advice.on_failures(history.failures, self.runner.nfev, estimate.failures)
        warnings += advice.on_missing_outputs(history.missing_shares())
        if self.settings.abs_tolerance is not None and ending in (Ending.BUDGET, Ending.GIVING_UP):
            warnings.append(advice.ABOVE_TOLERANCE)

        x, means = closing.answer(means)
        answer = Alternative(x, found.alternatives[0].runs if found.alternatives else len(record.at(best.x)))
        defence = Defence(
            found.sentence,
            found.alternative_rows(problem, answer),
            found.effect_rows(problem, x),
            start=problem.values_at(problem.start),
            start_outputs=assessor.outputs(simulator, at_start, everything, [start, *bodies_at_start]) if start else {},
            start_constraints={
                name: own for name, own in zip(every, bodies_at_start, strict=False) if own and name in constraints
            },
            is_exact=not closing.problem.uses[0].any(),
            objective=problem.objective_name,
        )
        result = replace(
            self.result(ending, x, estimate, [*remarks, found.sentence], fault, warnings),
            gap=found.gap,
            constraints=constraints,
            outputs=assessor.outputs(
                simulator, closing.carried(fresh.outputs), everything, [estimate, *constraints.values()]
            ),
            start=start,
            unmet_at_start=unmet_at_start,
            _landscape=Landscape.of(problem, x, self.progress.logged, record.points, record.streams, record.outputs),
            _runs=history.frame(),
            _defence=defence,
        )
        return Outcome(result, ending, x, means, *((best.local.slopes, best.local.binding) if best.local else ()))
