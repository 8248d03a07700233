"""The search of a solve over a simulation, from its first run or from wherever a journal has left it.

The journal has all runs, and a checkpoint now and then. A solve goes on from the last checkpoint, and the few runs
after it answer the method's requests. If they do not, or if the method or the budget is another, the search is
*taken up*: all runs join the history and are charged, and the method begins again with them.

On record, runs match a request if they agree to within rounding (1e-9). A callback first sees the old iterations again.
A solve that is stopped early makes a short final estimate, and those runs count toward the budget too.

With a time limit, a budget above 10,000 is spent in stages. The first has about 100 runs, and each later one doubles
the total. With simulated constraints or integer inputs, the answer is that of the last finished stage, unless that left
a constraint unconfirmed. The solve ends early if two stages in a row converge. SPSA, DiGARSM and Nelder-Mead begin each
stage anew from the last answer, and the other published methods need no stages.
"""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import count

import casadi as ca
import numpy as np
from threadpoolctl import ThreadpoolController

from pyrsm.errors import UsageError, listing
from pyrsm.problem.domains import on_steps
from pyrsm.problem.problem import Problem
from pyrsm.problem.scales import Scales, asked_for_log, spanning_decades
from pyrsm.report import advice, gap_scope
from pyrsm.run.budget import HUGE_BUDGET, LEAST_FINAL, Budget, final_runs_in_batches, next_stage
from pyrsm.run.checkpoint import Checkpoint, Progress
from pyrsm.run.findings import Findings
from pyrsm.run.history import PRIOR
from pyrsm.run.jobs import Job, Order
from pyrsm.run.journal.journal import Journal, Plan
from pyrsm.run.journal.records import RecordedRun
from pyrsm.run.journal.replay import Replay
from pyrsm.run.loop import LoopClock
from pyrsm.run.outcome import Ending
from pyrsm.run.protocol import Asking, Incumbent, Ordering, Randomness, Save, Search, SparePoints
from pyrsm.run.saving import as_text, from_text
from pyrsm.run.scales import in_need_of_logs, search_in, session_in, spare_in
from pyrsm.run.solve import Solve, refuse_too_small
from pyrsm.run.start import first_finished_run, working_start
from pyrsm.run.streams import FIRST_SPARE_STREAM, Purpose, Stream
from pyrsm.solvers.programs import Clock, SolverStopped
from pyrsm.subproblems.algebraic import best_algebraic, needs_means
from pyrsm.subproblems.start import with_feasible_start, with_implied_bounds

FIRST_STAGE, STEPS_IN_A_STAGE, RUNS_PER_INPUT = 100, 5, 20  # a stage has at least so many runs, by each measure
CHECKPOINT_SHARE = 0.02  # of the runs so far, between two checkpoints at least


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _TakeUp(Exception):
    """The journal cannot lead the search any further on its way."""


class SimulationSearch(Solve[Problem]):
    """It leaves runs for the final estimate, which a subclass makes."""

    _found: tuple[Incumbent | None, int, Findings] = None, 0, Findings(None, "")  # for this answer, and so many runs

    @staticmethod
    @abstractmethod
    def final_runs(budget: int) -> int:
        """Those that are kept for `finish`."""

    @abstractmethod
    def recorded_answer(self, journal: Journal) -> Incumbent | None:
        """The answer that a journal ends with, if no checkpoint has it."""

    def started(self, problem: Problem) -> Problem:
        if self.settings.tolerance is not None:
            raise UsageError(
                f"tolerance is for two-stage methods. {self.method.name} takes a budget"
                f"{', and an abs_tolerance for its gap' * self.method.takes_abs_tolerance}."
            )
        if self.settings.abs_tolerance is not None and not self.method.takes_abs_tolerance:
            raise UsageError(
                f"{self.method.name} does not stop at a gap. Leave abs_tolerance out, or solve for one objective with "
                "the default method."
            )
        problem = replace(problem, solvers=replace(self.settings.solvers, clock=LoopClock(self)))
        if problem.solvers.is_linear_only and not problem.is_linear_beside_inputs:
            curved = np.array(problem.constraints.names, object)[~problem.constraints.linear]
            raise UsageError(
                f"The solver '{problem.solvers.name}' needs linear algebra, but "
                f"{listing(curved) or 'the objective or a simulated constraint'} is not. "
                "Leave solver out, or name another."
            )
        if (named := problem.solvers.pyomo) is not None:
            named.refuse_integers(np.array(problem.names)[problem.integer].tolist())
            if not problem.is_linear_beside_inputs:
                x, means = problem.symbols()
                algebra = ca.vertcat(problem.constraints.body(x), problem.objective(x, means))
                named.refuse_beyond_quadratic(algebra, ca.vertcat(x, means), problem.constraints.names)
        if problem.solvers.pyomo is not None and problem.equations.implicit:
            raise UsageError(
                f"The solver '{problem.solvers.name}' cannot take the nonlinear equations that follow a mean, such as "
                f"'{problem.equations.implicit[0]}'. Leave solver out, and pyrsm's own Ipopt solves them."
            )
        asked_for_log(problem)  # refuses before the journal is written
        problem = with_implied_bounds(with_feasible_start(problem))
        if needs_means(problem):
            return problem
        start = best_algebraic(problem, problem.start, np.ones(len(problem.reads)))
        return problem.started_at(on_steps(problem.steps, start))

    def checked_budget(self) -> int:
        """One run tries the start. In batches, the start, a step and any selection take one each."""
        problem, budget, size = self.problem, self.budget, self._batch
        refuse_too_small(budget, self._least_runs + 1, self.method.name, self.final_runs)
        has_selection = problem.stochastic is not None or bool(problem.integer[problem.inputs].any())
        needed = size + max((1 + has_selection) * size, self._least_runs)
        if size > 1 and budget - self._reserve_of(budget) < needed:
            least = next(total for total in count(budget) if total - self._reserve_of(total) >= needed)
            raise UsageError(
                f"A budget of {budget} is too small for batches of {size}: the start, one step and the final estimate "
                f"need a budget of at least {least}. Raise the budget, or lower batch_size."
            )
        return budget

    @cached_property
    def _least_runs(self) -> int:
        return self.method.least_runs(self.problem)

    @cached_property
    def _takes_spare_runs(self) -> bool:
        return self.method.takes_spare_runs(self.problem)

    @property
    def _batch(self) -> int:
        """What requests are filled up to."""
        return (self.settings.batch_size or 1) if self._takes_spare_runs else 1

    def _reserve_of(self, budget: int) -> int:
        return final_runs_in_batches(budget, self._batch, self.final_runs(budget))

    @property
    def reserve(self) -> int:
        return self._reserve_of(self.plan.budgets[-1])

    @property
    def scales(self) -> Scales:
        return Scales.of(self.problem, self.progress.logged)

    @cached_property
    def _wanted(self) -> Plan:
        """What this call asks for. A budget that was once spent in stages goes on that way."""
        needs_stages = self.method.plans_by_budget or not self._least_runs
        is_staged = needs_stages and self.budget > HUGE_BUDGET and math.isfinite(self.settings.time_limit)
        if self.settings.abs_tolerance is not None and self._least_runs:
            searched = Scales.of(self.problem, asked_for_log(self.problem)).searched(self.problem)
            is_staged |= not self.method.watches_its_gap(searched, self.budget - self._reserve_of(self.budget))
        recorded = self.runner.journal and self.runner.journal.latest_plan
        is_staged |= bool(recorded and recorded.method == self.method.name and self.budget in recorded.staged)
        return Plan(self.method.name, [self.budget], (self.budget,) * is_staged)

    def steps(self) -> Ordering[None]:
        """The method computes on one BLAS thread: the rounding, and so its path, would depend on their number."""
        steps = super().steps()
        while True:
            with _blas().limit(limits=1):
                order = next(steps, None)
            if order is None:
                return
            yield order

    def search(self) -> Ordering[Ending]:
        self._prepare()
        if self.runner.journal is not None:
            self._restore(self.runner.journal)
        try:
            if self.plan.method != self.method.name:
                raise _TakeUp
            yield from self._search_to_the_end()
        except _TakeUp:
            self._take_up()
            yield from self._search_to_the_end()
        return Ending[self.progress.ending]

    def _prepare(self) -> None:
        problem, seed = self.problem, self.settings.seed
        self.progress, self.plan = Progress(problem.start, asked_for_log(problem)), self._wanted
        self.session.batch, self._replay = self._batch, Replay()
        self._state_text: str | None = None  # the method's state as it was last saved
        self._iterations_saved = self._spent_when_saved = 0
        if (prior := self.settings.prior_runs) is not None:
            # Their streams are skipped, or the same seed would repeat their noise, in the final estimate too.
            self.history.add_prior(prior)
            self.session.randomness.streams_used = prior.first_unused(seed, Purpose.SEARCH)
            self.progress.first_final_stream = prior.first_unused(seed, Purpose.FINAL)

    def _restore(self, journal: Journal) -> None:
        if journal.latest_plan is None:
            return journal.record_plan(self.plan)
        self.plan, known, last = journal.latest_plan, 0, None
        for stored in journal.checkpoints:
            if isinstance(checkpoint := from_text(stored.text), Checkpoint):
                self.iterations += checkpoint.iterations
                self.plan, known, last, self._state_text = stored.plan, stored.runs, checkpoint, stored.state
        later = journal.runs[known:]
        self._replay = Replay([run for run in later if run.purpose is not Purpose.FINAL])
        self._admit([*journal.runs[:known], *(run for run in later if run.purpose is Purpose.FINAL)], last)
        self._iterations_saved, self._spent_when_saved = len(self.iterations), self.session.budget.spent
        for entry in list(self.iterations):
            self.call_back(entry)

    def _admit(self, runs: Sequence[RecordedRun], checkpoint: Checkpoint | None = None) -> None:
        """Runs from the journal join the history and are charged, but for those that the user added."""
        session, simulator = self.session, self.runner.simulator
        if checkpoint is not None:
            self.progress, self.best, session.remarks[:] = checkpoint.progress, checkpoint.best, checkpoint.remarks
            if checkpoint.confidence < session.confidence:  # its margins are too narrow
                self.best, self.progress.confirmed = replace(self.best, has_verdict=False), None
            self.problem = self.problem.started_at(self.progress.start)
            self.history.crashes.trust(self.progress.trusted.tolist())
            self.history.next_number = checkpoint.next_number
            session.state = from_text(self._state_text)
            session.randomness.streams_used = checkpoint.streams_used
            session.randomness.rng = self.generator(checkpoint.next_number)
        if not runs:
            return
        points = simulator.decisions_for(np.array([run.inputs for run in runs]), self.problem, [run.x for run in runs])
        jobs = [Job(run.inputs, Stream(self.settings.seed, run.purpose, run.stream), run.number) for run in runs]
        self.history.add(Order(points, jobs, dict(enumerate(run.reply for run in runs))))
        self.runner.reuse([run.reply for run in runs if run.stream >= 0])
        session.budget.charge(sum(run.stream >= 0 and run.purpose is not Purpose.FINAL for run in runs))

    def admit_all(self) -> None:
        self._admit(self._replay.rest())

    def recall(self, order: Order) -> None:
        for at, job in enumerate(order.jobs) if self._replay else ():
            if (reply := self._replay.recall(job)) is not None:
                order.replies[at] = reply
        self.runner.reuse(list(order.replies.values()))
        self._admit(self._replay.passed())
        if order.missing and self._must_take_up():
            self.history.add(order)
            raise _TakeUp
        if order.missing:
            self.admit_all()

    def _must_take_up(self) -> bool:
        """At the end of the journal's lead: whether it has runs of another way, or this call wants another plan."""
        return bool(self._replay.asked_for) or not self.plan.is_like(self._wanted) or self._wants_smaller_gap

    @property
    def _wants_smaller_gap(self) -> bool:
        """Than the search that has converged was asked for. A call without a tolerance wants its whole budget."""
        before, now = self.progress.tolerance, self.settings.abs_tolerance or 0
        return self.progress.ending == Ending.CONVERGED.name and (now < before or before == 0 < now)

    def _take_up(self) -> None:
        progress, session, journal, before = self.progress, self.session, self.runner.journal, self.plan
        assert journal is not None
        strays, is_same_method = self._replay.asked_for, before.method == self.method.name
        self.admit_all()
        self.plan, self._state_text = self._wanted, self._state_text if is_same_method else None
        session.state, progress.stage = from_text(self._state_text), None
        streams = self.history.streams_of(Purpose.SEARCH)
        session.budget = Budget(0)
        session.budget.charge(streams.size + self.history.streams_of(Purpose.START).size)
        unused = 1 + int(streams[streams < FIRST_SPARE_STREAM].max(initial=-1))
        session.randomness.streams_used = max(session.randomness.streams_used, unused)
        has_more_to_do = self.budget > before.budgets[-1] or not is_same_method or self._wants_smaller_gap
        if progress.ending == Ending.CONVERGED.name and 0 < progress.tolerance <= (self.settings.abs_tolerance or 0):
            has_more_to_do = False
        progress.tolerance = min(progress.tolerance or math.inf, self.settings.abs_tolerance or 0)
        if strays and session.state is None and (answer := self.recorded_answer(journal)) is not None:
            self.best, has_more_to_do = answer, True
            progress.ending, progress.origin = Ending.BUDGET.name, answer.x
            progress.first_final_stream = min(run.stream for run in journal.last_estimate)
        finals = self.history.streams_of(Purpose.FINAL)
        room = self.budget - finals.size - self.reserve - session.budget.spent
        if progress.ending and has_more_to_do and room >= max(self._least_runs, 1):
            self._search_again()
            progress.first_final_stream = max(progress.first_final_stream, 1 + int(finals.max(initial=-1)))
        elif progress.ending and not self.best.is_exact:
            progress.final_runs = self.reserve
        elif not progress.ending and session.state is None:
            # Its last decision is of use if it knew of most of the runs.
            progress.origin = self.best.x if self.iterations and 2 * strays < session.budget.spent else None
        self._save(is_due=True)

    def _search_again(self) -> None:
        """From the answer, with more runs."""
        progress, best = self.progress, self.best
        progress.ending, progress.origin, progress.stage = "", best.x, None
        if self.problem.stochastic is not None and best.has_verdict and not best.unmet:
            progress.confirmed = best

    def _search_to_the_end(self) -> Ordering[None]:
        progress, session = self.progress, self.session
        while not progress.ending:
            # A published method plans by its budget, and would not find its way through the journal with another.
            end = self._end_of_search(self.interim_runs * self.method.is_adaptive)
            self._last_run = self._end_of_search(self.interim_runs)
            if progress.stage is None:
                least = max(FIRST_STAGE, STEPS_IN_A_STAGE * self._least_runs, RUNS_PER_INPUT * self.problem.inputs.size)
                spent = session.budget.spent
                progress.stage = spent, next_stage(spent, end, least) if self.plan.staged else end
            session.budget = replace(session.budget, end=min(progress.stage[1], end))
            ending = yield from self.ending_of(self._searching())
            if self._replay.asked_for:
                raise _TakeUp
            # One short stage may take noise for convergence, so the next must agree.
            is_settled = ending is Ending.CONVERGED and progress.has_converged
            progress.has_converged = ending is Ending.CONVERGED
            is_over = is_settled or session.budget.spent == progress.stage[0] or progress.stage[1] >= end
            runs = min(self.reserve, LEAST_FINAL) if self.best.is_exact else self.reserve
            if (tolerance := self.settings.abs_tolerance) is not None:
                if self.is_within(tolerance):  # the budget was only a cap, and says nothing of what runs are worth
                    ending, is_over = Ending.CONVERGED, True
                    runs = min(runs, max(self.final_runs(session.budget.spent), LEAST_FINAL))
                elif ending is Ending.CONVERGED:
                    ending = Ending.GIVING_UP
            if is_over:
                progress.tolerance = tolerance or 0.0
                progress.ending, progress.final_runs = ending.name, self.final_runs_in_time(runs)
            else:
                self._search_again()
            self.admit_all()
            self._save(is_due=True)
        if self._must_take_up():
            raise _TakeUp

    def is_within(self, tolerance: float) -> bool:
        """Whether the best decision has been shown to meet the constraints, and to be so close to the optimum."""
        is_feasible = self.problem.stochastic is None or (self.best.has_verdict and not self.best.unmet)
        return is_feasible and (gap := self.findings(LoopClock(self)).gap) is not None and gap <= tolerance

    def findings(self, clock: Clock) -> Findings:
        """The same runs and answer give the same findings, so those that ended a search are the result's."""
        scales, best, session = self.scales, self.best, self.session
        if self._found[:2] == (best, runs := len(session.history())):
            return self._found[2]
        if not runs or not np.isfinite(best.value):
            return Findings(None, gap_scope.NO_GAP_FEW_RUNS)
        problem = replace(self.problem.started_at(best.x), solvers=replace(self.problem.solvers, clock=clock))
        session = replace(session, randomness=Randomness(self.generator(0)), remarks=[])
        if scales.converts:
            problem, session = scales.searched(problem), session_in(scales, session)
        try:
            with _blas().limit(limits=1):
                found = self.method.findings(problem, session, replace(best, x=problem.start))
        except SolverStopped:
            found = None
        except (UsageError, np.linalg.LinAlgError) as error:  # that must not cost the user the answer
            return Findings(None, gap_scope.NO_GAP_SOLVER.format(str(error).partition(". ")[0]))
        if found is None or clock.must_stop():
            return Findings(None, gap_scope.NO_GAP_NO_TIME)
        self._found = best, runs, found.to_user(scales)
        return self._found[2]

    def final_runs_in_time(self, reserve: int) -> int:
        """So many of those that were kept."""
        return reserve

    @property
    def interim_runs(self) -> int:
        """The final runs that were made when this search was stopped on its way."""
        return int(np.sum(self.history.streams_of(Purpose.FINAL) >= self.progress.first_final_stream))

    def _end_of_search(self, interim: int) -> int:
        """The `interim` runs are paid from the reserve, and once half of that is gone, by the search."""
        earlier = self.history.streams_of(Purpose.FINAL).size - self.interim_runs
        return self.plan.budgets[-1] - earlier - max(self.reserve, interim + max(self.reserve // 2, 2))

    def runs_allowed(self) -> int:
        return min(self.session.remaining, self._last_run - self.session.budget.spent)

    def note(self, news: Incumbent | Save) -> None:
        if isinstance(news, Incumbent):
            return self.record(news)
        self.session.state, spent = news.state, self.session.budget.spent
        self._save(is_due=spent - self._spent_when_saved >= max(CHECKPOINT_SHARE * spent, 1))

    def _save(self, is_due: bool) -> None:
        """The generator begins anew at each place where a search could be taken up, so it need not be saved."""
        session, number = self.session, self.history.next_number
        session.randomness.rng = self.generator(number)
        if self.runner.journal is None or not is_due:
            return
        self._state_text = None if session.state is None else as_text(session.state)
        if self._replay:  # a checkpoint stands for all the runs before it
            return
        iterations, streams = self.iterations[self._iterations_saved :], session.randomness.streams_used
        latest = Checkpoint(self.progress, self.best, iterations, session.remarks, session.confidence, streams, number)
        self.runner.journal.record_plan(self.plan, as_text(latest), self._state_text)
        self._iterations_saved, self._spent_when_saved = len(self.iterations), session.budget.spent

    def _searching(self) -> Search:
        progress, session = self.progress, self.session
        if progress.origin is None:
            yield from self._find_origin()
        assert progress.origin is not None
        problem = self.problem
        if not np.array_equal(progress.origin, problem.start):
            problem = with_feasible_start(problem.started_at(progress.origin))
        is_beginning = session.state is None or progress.stage == (session.budget.spent, session.budget.end)
        if self.method.is_adaptive and is_beginning and not progress.has_tried_scales:
            inputs = spanning_decades(problem)
            found = yield from in_need_of_logs(problem, session, inputs, self._least_runs, self._opening())
            progress.has_tried_scales = found is not None
            if found is not None and found.size:
                progress.logged = np.union1d(progress.logged, found)
                session.state = None  # it is in the old values
        return (yield from search_in(self.scales, self.method.begin, problem, session))

    def _opening(self) -> SparePoints | None:
        if not self._takes_spare_runs:
            return None
        scales = self.scales
        searched = scales.searched(self.problem) if scales.converts else self.problem
        return spare_in(scales, partial(self.method.initial_design, searched))

    def _find_origin(self) -> Asking[None]:
        """The start, or the most promising of the runs that there are."""
        prior = self.history.of(PRIOR)
        # Other runs show that the simulator works, and a batch around the start would be wasted beside them.
        if not (len(self.history.of(Purpose.START, Purpose.SEARCH).finished) or (self._batch > 1 and len(prior))):
            yield from self._try_start()
        if self.settings.prior_runs is not None:
            total, used = len(self.settings.prior_runs.streams), len(prior.finished)
            for remark in advice.on_prior_runs(total, used, len(prior) - used, self.method.is_adaptive):
                self.session.warn(remark)
        self.progress.start = self.progress.origin = self.problem.start
        self.problem = self.problem.started_at(self.problem.start)
        runs = self.history.of(PRIOR, Purpose.SEARCH).finished
        if len(runs) and (found := self.method.warm_start(self.problem, runs)) is not None:
            self.best, self.progress.origin = found, found.x

    def _try_start(self) -> Asking[None]:
        """Make sure that the simulator and the objective work at the start, and settle the algebra there."""
        problem, self.deadline = self.problem, math.inf
        try:
            start, outputs = yield from first_finished_run(problem, self.session, self.runner, self._opening())
            if start is not problem.start:
                self.problem = problem = problem.started_at(start)
                self.session.warn(advice.CRASHED_START.about(problem.describe(start)))
            if needs_means(problem):
                with contextlib.suppress(UsageError):  # what is unbounded for one run may not be for the mean
                    self.problem = problem = problem.started_at(best_algebraic(problem, problem.start, outputs))
            self.best = Incumbent(problem.start, problem.value(problem.start, outputs))
        finally:
            self.deadline = self.settings.time_limit
        runs = (self.session.remaining - self._least_runs) // 2
        x, self.progress.trusted = yield from working_start(problem, self.session, self.history, outputs, runs)
        self.history.crashes.trust(self.progress.trusted.tolist())
        if x is not None:
            self.problem = with_feasible_start(problem.started_at(x))
            self.best = Incumbent(self.problem.start, math.nan)
            if not np.array_equal(x, problem.start):
                self.session.warn(advice.CRASHED_START.about(problem.describe(self.problem.start)))
