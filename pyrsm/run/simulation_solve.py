"""A solve over a simulation: try the start, search, and estimate the answer from fresh runs."""

import contextlib
import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np
import pandas as pd

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError, listing
from pyrsm.problem.domains import on_steps
from pyrsm.problem.problem import Problem
from pyrsm.problem.space import asked_for_log
from pyrsm.report import advice, text
from pyrsm.report.landscape import Landscape
from pyrsm.run import diagnosis
from pyrsm.run.batches import final_share, in_batches
from pyrsm.run.earlier import KeyedRuns, added_stream, as_observations, as_table, keyed, remarks_on_prior, screened
from pyrsm.run.estimate import Estimator, consistent_means
from pyrsm.run.jobs import Job, Order, Reply
from pyrsm.run.ledger import Ledger
from pyrsm.run.loop import LoopClock
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import EarlierRuns, Incumbent, Ordering, Responses, Search
from pyrsm.run.run_log import RunLog
from pyrsm.run.runner import Runner
from pyrsm.run.scales import Scales, search_in
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator
from pyrsm.run.solve import Method, Solve
from pyrsm.run.stages import HUGE_BUDGET, in_stages
from pyrsm.run.start import first_finished_run, working_start
from pyrsm.run.streams import Purpose, Stream
from pyrsm.run.table import Runs
from pyrsm.subproblems.algebraic import best_algebraic, needs_means
from pyrsm.subproblems.start import with_feasible_start, with_implied_bounds

FIRST_OPENING_STREAM = 1000  # of the runs that fill the start's batch, beyond those that try the start
SECONDS_AFTER_INTERRUPT = 2.0  # for the final estimate: whoever pressed Ctrl-C is waiting
SHARE_OF_TIME_FOR_ESTIMATE, SHARE_OF_TIME_FOR_OVERRUNS = 0.1, 0.03
LEAST_IN_TIME = 12  # final runs, below which a time limit has made the estimate a short one
MOST_REPEATS, FINAL_RUNS_PER_REPEAT = 3, 6  # final runs that may go to points where a run stood out


class _Diverged(Exception):
    """The search asks for a run that the journal lacks, though the journal has others."""


class SimulationSolve(Solve[Problem]):
    """Keeps runs and time for the final estimate, whose streams the search never sees."""

    def __init__(self, problem: Problem, simulator: Simulator, method: Method[Problem], settings: Settings) -> None:
        if settings.tolerance is not None:
            raise UsageError(
                f"tolerance is for two-stage methods, which bound their gap. {method.name} takes a budget."
            )
        self._extra: list[Order] = []  # single runs beside the method's own, until they have arrived
        self._added: set[int] = set()
        super().__init__(problem, simulator, method, settings)

    def begin(self, runner: Runner, settings: Settings) -> None:
        super().begin(runner, settings)
        self.session.batch = self._batch
        runner.watch(self.problem.modelled_outputs)
        self._at_start: dict[Stream, Floats] = {}
        self._log = RunLog(self.problem)
        self._scales = Scales(self.problem, self.method.chooses_scales)
        self._estimate: Order | None = None
        self._first_final_stream, self._grace = 0, math.inf
        self._ledger = Ledger()
        if settings.prior_runs is not None:
            self._take_over(settings.prior_runs)

    def started(self, problem: Problem) -> Problem:
        problem = replace(problem, solvers=replace(self.settings.solvers, clock=LoopClock(self)))
        if problem.solvers.is_linear_only and not problem.is_linear_beside_inputs:
            curved = np.array(problem.constraints.names, object)[~problem.constraints.linear]
            raise UsageError(
                f"The solver '{problem.solvers.name}' needs linear algebra, but "
                f"{listing(curved) or 'the objective or a simulated constraint'} is not. "
                "Leave solver out, or name another."
            )
        asked_for_log(problem)  # refuses before the journal is written
        problem = with_implied_bounds(with_feasible_start(problem))
        if needs_means(problem):
            return problem
        start = best_algebraic(problem, problem.start, np.ones(len(problem.reads)))
        return problem.started_at(on_steps(problem.steps, start))

    @staticmethod
    def final_runs(budget: int) -> int:
        """A twentieth of the budget; more of a small one, since an interval from very few runs is of no use."""
        return min(max(budget // 20, min(budget // 8, 30), min(budget // 5, 4), 2), 1000)

    @classmethod
    def check_budget(cls, budget: int, needed: int, method: str) -> None:
        super().check_budget(budget, needed + 1, method)  # one run tries the start

    @cached_property
    def _takes_spare_runs(self) -> bool:
        return self.method.takes_spare_runs(self.problem)

    @property
    def _batch(self) -> int:
        """What requests are filled up to."""
        return (self.settings.batch_size or 1) if self._takes_spare_runs else 1

    def reserve_of(self, budget: int) -> int:
        return final_share(budget, self._batch, self.final_runs(budget))

    def check_batches(self, budget: int) -> None:
        """The start and a step take a batch each, and so does a selection among integers or under limits."""
        problem, size = self.problem, self._batch
        has_selection = problem.stochastic is not None or bool(problem.integer[problem.inputs].any())
        needed = size + max((1 + has_selection) * size, self.method.least_runs(problem))
        if size > 1 and budget - self.reserve_of(budget) < needed:
            least = next(total for total in count(budget) if total - self.reserve_of(total) >= needed)
            raise UsageError(
                f"A budget of {budget} is too small for batches of {size}: the start, one step and the final estimate "
                f"need a budget of at least {least}. Raise the budget, or lower batch_size."
            )

    def is_staged(self, budget: int) -> bool:
        needs_it = self.method.plans_by_budget or not self.method.least_runs(self.problem)
        return needs_it and budget > HUGE_BUDGET and math.isfinite(self.settings.time_limit)

    def must_stop(self) -> bool:
        if self._estimate is None or self.deadline == math.inf:
            return self.seconds_for_search() < 0
        # A solver that overran must not cost the user an estimate that takes next to no time.
        return self.runner.elapsed + self.runner.seconds_for(1) > max(self.deadline, self._grace)

    def seconds_for_search(self) -> float:
        """The search stops early enough for a final estimate to fit in the time limit."""
        if (limit := self.deadline) == math.inf:
            return limit
        each = self.runner.seconds_for(1)
        kept = min(2 * self.runner.seconds_for(self.reserve), max(SHARE_OF_TIME_FOR_ESTIMATE * limit, 3 * each))
        return limit - self.runner.elapsed - each - max(kept, SHARE_OF_TIME_FOR_OVERRUNS * limit)

    def steps(self) -> Ordering[None]:
        return in_batches(self._replayed_steps(), self.settings.batch_size)

    def _replayed_steps(self) -> Ordering[None]:
        """After an upgrade, or another method, the search begins again, with the journal's runs as observations."""
        try:
            yield from super().steps()
        except _Diverged:
            assert self.runner.journal is not None
            budget = self.plan.budgets[-1]
            self.plan = self.runner.journal.plan(self.method.name, budget, self.is_staged(budget), afresh=True)
            self.runner.forget()
            self.begin(self.runner, self.settings)
            yield from super().steps()

    def order(self, points: Floats, purpose: Purpose, numbers: Sequence[int]) -> Order:
        order, journal = super().order(points, purpose, numbers), self.runner.journal
        if (
            self.method.takes_earlier_runs
            and journal
            and journal.unasked
            and purpose is Purpose.SEARCH
            and order.missing
        ):
            raise _Diverged
        return self._ledger.follow(order)

    def _frame(self, *awaited: Order) -> pd.DataFrame | None:
        return self._ledger.frame(self.runner.simulator.columns, [*awaited, *self._extra])

    def runs(self, points: Floats, purpose: Purpose, numbers: Sequence[int]) -> Ordering[Order]:
        points = on_steps(self.problem.steps, points)  # a solver's integers are only nearly so
        own, is_first = len(points), purpose is Purpose.START and not self.runner.nfev
        if (purpose is Purpose.SEARCH or is_first) and (more := min(-own % self._batch, self.session.remaining)) > 0:
            spare, streams = self._spare_runs(more)
            points, numbers = (
                np.vstack([points, spare]),
                [*numbers, *(streams + FIRST_OPENING_STREAM * is_first).tolist()],
            )
        order, inputs = (yield from super().runs(points, purpose, numbers)), self.problem.inputs
        outputs = self.runner.outputs(order)
        self._log.add(points, _stream_keys(purpose, numbers), outputs)
        for at in np.flatnonzero(np.all(points[:, inputs] == self.problem.start[inputs], axis=1)):
            self._at_start[order.jobs[at].stream] = outputs[at]
        self._deliver_extra()
        if own == len(points):
            return order
        self._deliver(order.part(range(own, len(points))))
        return order.part(range(own))

    def _spare_runs(self, runs: int) -> tuple[Floats, Indices]:
        session, space = self.session, self._scales.space
        session.remaining -= runs
        if session.spare is None:
            problem = space.searched(self.problem) if space.converts else self.problem
            points, streams = self.method.opening_runs(problem, session, runs)
        else:
            points, streams = session.spare(runs)
        return on_steps(self.problem.steps, space.to_user(points)), streams

    def spare_orders(self, runs: int) -> list[Order]:
        """Single runs that the search could use beside those that it waits for, as far as its budget goes."""
        is_wanted = self._takes_spare_runs and self.session.has_use_for_spare and self._estimate is None
        if (runs := min(runs, self.session.remaining)) < 1 or not is_wanted:
            return []
        points, streams = self._spare_runs(runs)
        return [self._extra_order(x, stream) for x, stream in zip(points, streams.tolist(), strict=True)]

    def repeat_order(self, x: Floats) -> Order | None:
        """A single run on a fresh stream, which the final estimate pays for if the search cannot."""
        if self._estimate is not None or (self.session.remaining < 1 and self.reserve <= 2):
            return None
        if self.session.remaining > 0:
            self.session.remaining -= 1
        else:
            self.reserve -= 1
        return self._extra_order(x, int(self.session.fresh_streams(1)[0]))

    def _extra_order(self, x: Floats, stream: int) -> Order:
        self._extra.append(self.runner.order(x[None], Purpose.SEARCH, [stream]))
        return self._extra[-1]

    def add(self, inputs: Floats, reply: Reply) -> None:
        """A run of the user's own choosing, which is not charged."""
        if (x := self.runner.simulator.decision_for(inputs, self.problem)) is None:
            raise UsageError(
                f"No decision of this model gives the inputs {inputs.tolist()}. "
                "Check those that are fixed, or that follow from others."
            )
        job = Job(inputs, Stream(self.runner.seed, Purpose.SEARCH, added_stream(inputs, reply, self._added)))
        if self.runner.journal is None or self.runner.journal.keep_added(job, reply):
            self._extra.append(Order(x[None], [job], {0: reply}))

    def _deliver_extra(self) -> None:
        for order in [order for order in self._extra if not order.missing]:
            self._extra.remove(order)
            stream = order.jobs[0].stream
            self._log.add(order.points, _stream_keys(stream.purpose, [stream.number]), self._deliver(order))
            self._ledger.add(Runs.made_in(order))

    def _deliver(self, order: Order) -> Floats:
        """To the method, which takes them when it can use them. Return their outputs."""
        responses = Responses(self.runner.outputs(order), self.runner.gradients(order, self.problem.has_gradients))
        streams = np.array([job.stream.number * len(Purpose) + job.stream.purpose for job in order.jobs])
        self.session.arrived.append(EarlierRuns(order.points, streams, responses))
        return responses.outputs

    def first_search(self) -> Ordering[Ending]:
        # Prior runs show that the simulator works, and a batch around the start would be wasted beside them.
        if self._batch == 1 or self.settings.prior_runs is None or not self.settings.prior_runs.streams:
            yield from self._try_start()
        prior = [] if self.settings.prior_runs is None else screened(keyed(self.settings.prior_runs), self.runner)
        recorded = self._recorded_runs()
        if not (prior or recorded or self.session.arrived):
            return (yield from super().first_search())
        earlier, start = as_observations([*prior, *recorded], self.problem, self.runner.simulator)
        if earlier is not None:
            self._log.add(earlier.points, _stream_keys(Purpose.SEARCH, earlier.streams), earlier.responses.outputs)
        for remark in remarks_on_prior(prior, earlier, self.method.takes_earlier_runs):
            self.session.warn(remark)
        if (arrived := self.session.take_arrived()) is not None:
            earlier = arrived if earlier is None else EarlierRuns.joined([earlier, arrived])
        # A search ends around its answer, but runs that the user added may be anywhere.
        if earlier is not None and (not recorded or any(stream < 0 for (_, stream, _), _ in recorded)):
            finished = earlier.where(np.flatnonzero(np.isfinite(earlier.responses.outputs).all(axis=1)))
            self.best = self.method.warm_start(self.problem, finished) or self.best
            start = self.best.x
        self.session.earlier = earlier
        return (yield from self.search(with_feasible_start(self.problem.started_at(start))))

    def _recorded_runs(self) -> KeyedRuns:
        """Those of the journal that are not replayed. They all inform, but are charged only as far as leaves a step."""
        if self.runner.journal is None or not (runs := self.runner.journal.earlier_runs(self.plan)):
            return []
        runs, session = screened(runs, self.runner), self.session
        asked = [reply for (_, stream, _), reply in runs if stream >= 0]
        charged = max(min(len(asked), session.remaining - self.method.least_runs(self.problem)), 0)
        self.runner.reuse(asked[:charged])
        session.remaining -= charged
        self._take_over(as_table(runs, self.runner.seed))
        return runs

    def _take_over(self, runs: Runs) -> None:
        """Skip their streams, or the same seed would repeat their noise, in the final estimate too."""
        self._ledger.add(runs)
        seed = self.runner.seed
        self.session.streams_used = max(self.session.streams_used, runs.first_unused(seed, Purpose.SEARCH))
        self._first_final_stream = max(self._first_final_stream, runs.first_unused(seed, Purpose.FINAL))

    def search(self, problem: Problem) -> Ordering[Ending]:
        return in_stages(self, problem, super().search) if self.budget in self.plan.staged else super().search(problem)

    def searching(self, problem: Problem) -> Search:
        yield from self._scales.settle(problem, self.session, self.method.least_runs(problem))
        begin = self.session.resume or self.method.begin
        return (yield from search_in(self._scales.space, begin, problem, self.session))

    def search_again(self, ending: Ending, runs: int, reserve: int) -> Ordering[Ending]:
        order = self._final_order()  # counts those of its runs that were made
        self._ledger.close_all()
        self._keep_final(order, sorted(order.replies))
        self._first_final_stream, self._estimate = self._first_final_stream + self.reserve, None
        return super().search_again(ending, runs, reserve)

    def finish(self, ending: Ending) -> Ordering[Outcome]:
        outputs = yield from self._final_estimate(ending)
        return self._judged(self.last_word(ending), outputs)

    def outcome_so_far(self, awaited: Order | None) -> Outcome:
        """For a solve that waits for this order, and is left as it is; or one that has ended, and had late runs."""
        if awaited is None:
            result = replace(self.outcome.result, nfev=self.runner.nfev, _runs=self._frame())
            return replace(self.outcome, result=replace(result, failures=self.runner.failures))
        # With batch_size, a batch's runs join their order only when all are in.
        batch = [awaited] * (self.settings.batch_size is not None)
        replies = [
            reply
            for order in ([*self._ledger.open, *batch] if self._estimate is not None else ())
            for at, reply in order.replies.items()
            if order.jobs[at].stream.purpose is Purpose.FINAL and np.array_equal(order.points[at], self.best.x)
        ]
        outcome = copy.copy(self)._judged(Ending.RUNNING, self.runner.simulator.outputs(replies), *batch)
        # What a lack of final runs causes is no fault yet.
        warnings = tuple(remark.warning for remark in [*self.session.remarks, *self.runner.remarks()] if remark.warning)
        return replace(outcome, result=replace(outcome.result, warnings=warnings))

    def _judged(self, ending: Ending, outputs: Floats, *awaited: Order) -> Outcome:
        """The best decision, by these fresh runs there."""
        problem, x = self.problem, self.best.x
        estimator = Estimator(problem, self._log, any(box.is_random for box in self.runner.simulator.boxes.all))
        estimate, *bodies = estimator.estimates(x, outputs)
        constraints = estimator.judge_constraints(self.best, outputs, bodies)
        start, unmet_at_start = diagnosis.at_start(problem, estimator, np.array(list(self._at_start.values())))

        fault, remarks = diagnosis.fault_of(problem, x, constraints, self.settings.confidence)
        if estimate.failures:
            remarks.insert(0, f"{estimate.failures} of the {len(outputs)} runs at this decision failed.")
        warnings = advice.on_constraints(constraints, ending.is_stop)
        warnings += diagnosis.runaway(problem, x, self.history)
        is_comparable = not unmet_at_start and fault != "infeasible"
        warnings += diagnosis.progress(problem, x, self._log, estimate, start if is_comparable else None)
        if streams := estimator.silent_streams(x, outputs):
            warnings.append(advice.NO_NOISE.format(streams))
        warnings += advice.on_failures(self.runner.failures, self.runner.nfev, estimate.failures)

        local, means = self.best.local, estimator.means(outputs)
        self.best = replace(self.best, x=problem.completed(x, consistent_means(problem, x, means, local)))
        result = self.result(ending, estimate, remarks, fault, warnings)
        result = replace(result, constraints=constraints, start=start, unmet_at_start=unmet_at_start)
        landscape = Landscape.of(problem, self.best.x, self._scales.space.logged, *self._log.runs)
        result = replace(result, _landscape=landscape, _runs=self._frame(*awaited))
        return Outcome(result, ending, self.best.x, means, *(local[1:] if local else ()))

    def _try_start(self) -> Ordering[None]:
        """Make sure that the simulator and the objective work at the start, and settle the algebra there."""
        problem, self.deadline = self.problem, math.inf
        try:
            order = yield from first_finished_run(self, problem)
            outputs = self.runner.outputs(order)[0]
            if needs_means(problem):
                with contextlib.suppress(UsageError):  # what is unbounded for one run may not be for the mean
                    self.problem = problem.started_at(best_algebraic(problem, problem.start, outputs))
            self.best = Incumbent(self.problem.start, problem.value(self.problem.start, outputs))
        finally:
            self.deadline = self.settings.time_limit
        yield from self._leave_a_crash(order)

    def _leave_a_crash(self, first: Order) -> Ordering[None]:
        problem, spare = self.problem, self.session.remaining - self.method.least_runs(self.problem)
        if (x := (yield from working_start(self, problem, first, spare // 2))) is None:
            return
        self._at_start, self._log = {}, RunLog(problem)
        self.problem = with_feasible_start(problem.started_at(x))
        self.best = Incumbent(self.problem.start, math.nan)
        if not np.array_equal(x, problem.start):
            self.session.warn(advice.CRASHED_START.about(problem.describe(self.problem.start)))

    def _final_order(self) -> Order:
        """At the answer, but for the last few if there are surprising runs to repeat."""
        points = np.broadcast_to(self.best.x, (self.reserve, self.best.x.size))
        if len(suspects := self._log.suspects(min(self.reserve // FINAL_RUNS_PER_REPEAT, MOST_REPEATS))):
            points = points.copy()
            points[-len(suspects) :, self.problem.inputs] = suspects
        self._estimate = self.runner.order(
            points, Purpose.FINAL, range(self._first_final_stream, self._first_final_stream + self.reserve)
        )
        return self._ledger.follow(self._estimate)

    def _least_in_time(self) -> int:
        return LEAST_IN_TIME

    def _final_estimate(self, ending: Ending) -> Ordering[Floats]:
        """Spend the reserve on the answer, as far as the clock allows."""
        if ending is Ending.INTERRUPT:
            self.deadline = min(self.deadline, self.runner.elapsed + SECONDS_AFTER_INTERRUPT)
            self.is_hurried = True
        if self.budget > HUGE_BUDGET and math.isfinite(
            self.settings.time_limit
        ):  # most of it may never have been spent
            self.reserve = min(
                self.reserve, max(int(SHARE_OF_TIME_FOR_ESTIMATE * self.runner.nfev), self._least_in_time())
            )
        self._grace = self.runner.elapsed + SHARE_OF_TIME_FOR_OVERRUNS * self.deadline
        if (order := self._final_order()).missing:
            yield order
        if order.replies and order.missing and not self.has_raised:
            self.session.warn(advice.SHORT_ESTIMATE.about(text.count(len(order.replies), "run")))
        made = np.array(sorted(order.replies), int)
        is_at_answer = np.array([np.array_equal(order.points[at], self.best.x) for at in made], bool)
        self._keep_final(order, made[~is_at_answer].tolist())
        return self.runner.outputs(order)[is_at_answer]

    def _keep_final(self, order: Order, places: list[int]) -> None:
        streams = _stream_keys(Purpose.FINAL, [order.jobs[at].stream.number for at in places])
        rows = np.searchsorted(sorted(order.replies), places)
        self._log.add(order.points[places], streams, self.runner.outputs(order)[rows])


def _stream_keys(purpose: Purpose, numbers: Sequence[int] | Indices) -> Indices:
    """One number for each stream, whatever its purpose."""
    return np.array(numbers, int) * len(Purpose) + int(purpose)
