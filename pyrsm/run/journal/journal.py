"""A solve resumes by running again from its start, with each run that is on record answered from here."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import listing
from pyrsm.problem.problem import Problem
from pyrsm.report import advice, text
from pyrsm.run.jobs import Job, Reply
from pyrsm.run.journal import records
from pyrsm.run.journal.file import LinesFile
from pyrsm.run.journal.identity import agree, identity
from pyrsm.run.journal.lines import JournalError
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator
from pyrsm.run.streams import Purpose

T = TypeVar("T")


class Plan(NamedTuple):
    """How a method goes through a journal."""

    method: str
    budgets: list[int]  # rising; a search is replayed under each, and then carries on
    earlier: int = 0  # the first so many runs are observations from the outset
    staged: tuple[int, ...] = ()  # those of the budgets that the method gets in stages


class Journal:
    """The runs and solves on record for one problem and seed."""

    def __init__(self, path: Path) -> None:
        """Nothing is written before `begin`."""
        self._file, self.reused, self.unasked, self._held = LinesFile(path), 0, 0, 0
        self._header: dict[str, Any] = {}
        self._plans: list[Plan] = []
        self._answers: list[list[float]] = []
        # A simulator without `rng` gives different replies to equal jobs, so each is used once.
        self._waiting: defaultdict[records.RunKey, deque[Reply]] = defaultdict(deque)
        self._runs: list[tuple[records.RunKey, Reply]] = []
        self._run_lines: list[int] = []
        self._solves: defaultdict[str, deque[tuple[int, dict[str, Any]]]] = defaultdict(deque)
        self._functions: list[str] = []
        try:
            for line, record in self._file.records():
                self._load(line, record)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def _load(self, line: int, record: dict[str, Any]) -> None:
        if not self._header:
            self._header = records.read_header(record, self._file.lines)
            return
        try:
            match record["kind"]:
                case "plan":
                    self._plans.append(_read_plan(record))
                case "answer":
                    self._answers.append(records.numbers(record["x"]))
                case "run":
                    self._runs.append(records.read_run(record))
                    self._run_lines.append(line)
                    self._held += 1
                case "solves":
                    record["count"] = records.integer(record["count"], 0)
                    self._solves[record["key"]].append((line, record))
                    self._held += record["count"]
                case _:
                    raise KeyError("kind")
        except records.MALFORMED:
            raise self._file.lines.damaged(line) from None

    def _refusal(self, cause: str, advice: str = "Choose another path") -> JournalError:
        return JournalError(f"The journal '{self._file.path}' {cause}, and was left alone. {advice}.")

    def seeded(self, settings: Settings) -> Settings:
        recorded = self._header.get("seed", settings.seed)
        if recorded != settings.seed and not settings.seed_was_drawn:
            raise self._refusal(f"is of a solve with seed {recorded}", "Pass that seed or none, or choose another path")
        return settings.but(seed=int(recorded))

    def start_of(self, problem: Problem, simulator: Simulator) -> Floats:
        """The journal's start. A solve leaves its answer in the model, so that counts as the same start."""
        if not self._header:
            return problem.start
        start, recorded = np.array(self._header["start"], float), self._header["problem"]
        if recorded["variables"] != list(problem.names):
            if simulator.as_released is not None:
                return np.append(
                    self.start_of(*simulator.as_released())[: problem.shown.stop], problem.start[problem.shown.stop :]
                )
            raise self._refusal("is of a different problem, with other variables")
        now = identity(replace(problem, start=start), simulator)
        different = [part for part in recorded | now if not agree(recorded.get(part), now.get(part))]
        if not any(
            agree(x, problem.start[problem.shown].tolist()) for x in [start[problem.shown].tolist(), *self._answers]
        ):
            different.append("start")
        if different:
            reuse = ". To use its runs, pass it as prior_runs" * (simulator.columns is not None)
            cause = f"is of a different problem (it differs in {listing(different)})"
            raise self._refusal(cause, f"Choose another path{reuse}")
        return start

    def begin(self, problem: Problem, simulator: Simulator, seed: int) -> None:
        for line, run in zip(self._run_lines, self._runs, strict=True):
            if not records.fits(*run, simulator.boxes.all):
                raise self._file.lines.damaged(line)
        functions = [box.function for box in simulator.boxes.simulations]
        self._functions = [getattr(function, "__name__", type(function).__name__) for function in functions]
        if not self._header:
            self._header = {"version": records.VERSION, "seed": seed, "start": problem.start.tolist()}
            self._header |= {"functions": self._functions, "problem": identity(problem, simulator)}
            self._file.append({"kind": "journal", **self._header})

    def plan(self, method: str, budget: int, is_staged: bool, afresh: bool = False) -> Plan:
        """The latest under which this method has run within this budget, extended to it.

        A plan that begins `afresh` takes all the runs on record as earlier ones, and so replays nothing.
        """
        plans = [plan for plan in reversed(self._plans) if plan.method == method and plan.budgets[-1] <= budget]
        plan = max(plans, key=lambda own: own.budgets[-1], default=Plan(method, []))
        plan = Plan(method, [], len(self._runs)) if afresh else plan
        if budget not in plan.budgets:
            plan = plan._replace(budgets=[*plan.budgets, budget], staged=plan.staged + (budget,) * is_staged)
            self._plans.append(plan)
            self._file.append({"kind": "plan", **plan._asdict()})
        self.reused, self._waiting = 0, defaultdict(deque)
        for number, (key, reply) in enumerate(self._runs):
            if number >= plan.earlier or key[0] == "start":
                self._waiting[key].append(reply)
        self.unasked = sum(key[0] == "search" for key, _ in self._runs[plan.earlier :])
        return plan

    def earlier_runs(self, plan: Plan) -> list[tuple[records.RunKey, Reply]]:
        return [run for run in self._runs[: plan.earlier] if run[0][0] != "start"]

    def recall(self, job: Job) -> Reply | None:
        if not (self._waiting and (replies := self._waiting.get(records.key_of(job)))):
            return None
        self.reused, self.unasked = self.reused + 1, self.unasked - (job.stream.purpose is Purpose.SEARCH)
        return replies.popleft()

    def keep_added(self, job: Job, reply: Reply) -> bool:
        """Record it, unless an earlier call did. Return False if it is among the plan's earlier runs already."""
        if self.recall(job) is not None:
            return True
        if is_new := records.key_of(job) not in (key for key, _ in self._runs):
            self.record(job, reply)
        return is_new

    def record(self, job: Job, reply: Reply) -> None:
        self._file.append(records.run_record(job, reply))
        if self.unasked:  # the solve may yet begin afresh
            self._runs.append((records.key_of(job), reply))

    def recall_solves(self, key: str, read: Callable[[dict[str, Any]], T]) -> tuple[int, T] | None:
        """How many solves are on record under this key, and what `read` makes of them."""
        if not self._solves.get(key):
            return None
        line, record = self._solves[key].popleft()
        self.reused += record["count"]
        try:
            return record["count"], read(record)
        except records.MALFORMED:
            raise self._file.lines.damaged(line) from None

    def record_solves(self, key: str, x: Floats, count: int, answer: dict[str, Any]) -> None:
        self._file.append({"kind": "solves", "key": key, "inputs": x.tolist(), "count": count} | answer)

    def record_answer(self, x: Floats) -> None:
        if x.tolist() not in self._answers:
            self._file.append({"kind": "answer", "x": x.tolist()})

    def remarks(self) -> list[advice.Remark]:
        reuse = advice.Remark(f"{self.reused:,} of the journal's {text.count(self._held, 'run')} were reused.")
        remarks = [reuse] if self._held else []
        if self.reused and self._header["functions"] != self._functions:
            remarks.append(advice.OTHER_FUNCTIONS.about(listing(self._header["functions"]), listing(self._functions)))
        return remarks + self._file.lines.remarks()


def _read_plan(record: dict[str, Any]) -> Plan:
    budgets, staged = (
        [records.integer(budget, 1, math.inf) for budget in own]
        for own in (record["budgets"], record.get("staged", ()))
    )
    if not budgets or budgets != sorted(set(budgets)):
        raise ValueError("The budgets do not rise.")
    return Plan(record["method"], budgets, records.integer(record.get("earlier", 0), 0), tuple(staged))
