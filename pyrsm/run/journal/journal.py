"""The runs, solves and checkpoints on record for one problem and seed."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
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
from pyrsm.run.journal.identity import LATER_PARTS, agree, identity
from pyrsm.run.journal.lines import JournalError
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator
from pyrsm.run.streams import Purpose

T = TypeVar("T")


class Plan(NamedTuple):
    """The method and the budget of a solve."""

    method: str
    budgets: list[int]  # rising; a two-stage solve is replayed under each, and then carries on
    staged: tuple[int, ...] = ()  # those of the budgets that the method gets in stages

    def is_like(self, other: "Plan") -> bool:
        has_same_budget = self.budgets[-1] == other.budgets[-1]
        return self.method == other.method and has_same_budget and bool(self.staged) == bool(other.staged)


class StoredCheckpoint(NamedTuple):
    """A checkpoint and the method's state, both still as text."""

    plan: Plan
    runs: int  # so many come before it
    text: Any
    state: Any


class Journal:
    """`runs` and `checkpoints` are those that the file had when it was opened."""

    def __init__(self, path: Path, is_for_solve: bool = True) -> None:
        """Nothing is written before `begin`. A solve has a journal of its own, and evaluations may share one."""
        self._is_for_solve = is_for_solve
        self._file, self._held, self._run_count = LinesFile(path), 0, 0
        self._header: dict[str, Any] = {}
        self._plans: list[Plan] = []
        self._answers: list[list[float]] = []
        self._runs_answered = 0  # so many runs came before the last answer
        self.runs: list[records.RecordedRun] = []
        self.checkpoints: list[StoredCheckpoint] = []
        self._run_lines: list[int] = []
        self._solves: defaultdict[str, deque[tuple[int, dict[str, Any]]]] = defaultdict(deque)
        self._functions: list[str] = []
        try:
            for line, record in self._file.records():
                self._load(line, record)
            if self._header and self._header["is_of_evaluations"] == is_for_solve:
                raise self._refusal(f"is of {'evaluate or compare' if is_for_solve else 'a solve'}")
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
                    if "checkpoint" in record:
                        texts = record["checkpoint"], record.get("state")
                        self.checkpoints.append(StoredCheckpoint(self._plans[-1], len(self.runs), *texts))
                case "answer":
                    self._answers.append(records.numbers(record["x"]))
                    self._runs_answered = len(self.runs)
                case "run":
                    self.runs.append(records.read_run(record, len(self.runs)))
                    self._run_lines.append(line)
                    self._held += 1
                    self._run_count += 1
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
            kind = "a solve" if self._is_for_solve else "runs"
            raise self._refusal(f"is of {kind} with seed {recorded}", "Pass that seed or none, or choose another path")
        return settings.but(seed=int(recorded))

    def start_of(self, problem: Problem, simulator: Simulator) -> Floats:
        """The journal's start. A solve leaves its answer in the model, so that counts as the same start."""
        if not self._header:
            return problem.start
        start, recorded = np.array(self._header["start"], float), self._header["problem"]
        if recorded["variables"] != list(problem.names):
            if simulator.as_released is not None:
                shown = problem.shown.stop
                return np.append(self.start_of(*simulator.as_released())[:shown], problem.start[shown:])
            raise self._refusal("is of a different problem, with other variables")
        now = identity(replace(problem, start=start), simulator)
        different = [part for part in recorded | now if _differs(part, recorded, now)]
        starts = [start[problem.shown].tolist(), *self._answers]
        if self._is_for_solve and not any(agree(x, problem.start[problem.shown].tolist()) for x in starts):
            different.append("start")
        if different:
            reuse = ". To use its runs, pass it as prior_runs" * (simulator.columns is not None)
            cause = f"is of a different problem (it differs in {listing(different)})"
            raise self._refusal(cause, f"Choose another path{reuse}")
        return start

    def begin(self, problem: Problem, simulator: Simulator, seed: int) -> None:
        for line, run in zip(self._run_lines, self.runs, strict=True):
            if not records.fits(run, simulator.boxes.all):
                raise self._file.lines.damaged(line)
        self._read = problem.read
        functions = [box.function for box in simulator.boxes.simulations]
        self._functions = [getattr(function, "__name__", type(function).__name__) for function in functions]
        if not self._header:
            self._header = {"version": records.VERSION, "seed": seed, "start": problem.start.tolist()}
            self._header |= {"functions": self._functions, "problem": identity(problem, simulator)}
            self._header |= {} if self._is_for_solve else {"is_of_evaluations": True}
            self._file.append({"kind": "journal", **self._header})

    @property
    def latest_plan(self) -> Plan | None:
        return self._plans[-1] if self._plans else None

    @property
    def last_answer(self) -> Floats:
        return np.array(self._answers[-1])

    @property
    def last_estimate(self) -> list[records.RecordedRun]:
        """The final runs that the journal ends with, if an answer follows them. The first are at that answer."""
        runs = self.runs if self._runs_answered == len(self.runs) else []
        return sorted(takewhile(lambda run: run.purpose is Purpose.FINAL, reversed(runs)), key=lambda run: run.stream)

    def rising_budgets(self, method: str, budget: int) -> list[int]:
        """The latest under which this method has run within this budget, extended to it."""
        plans = [plan for plan in reversed(self._plans) if plan.method == method and plan.budgets[-1] <= budget]
        budgets = max((plan.budgets for plan in plans), key=max, default=[])
        if budget not in budgets:
            self.record_plan(Plan(method, budgets := [*budgets, budget]))
        return budgets

    def record_plan(self, plan: Plan, checkpoint: str | None = None, state: str | None = None) -> None:
        record = {"kind": "plan", **plan._asdict(), "earlier": self._run_count}
        texts = {"checkpoint": checkpoint, "state": state}
        self._file.append(record | {key: own for key, own in texts.items() if own is not None})

    def record(self, job: Job, reply: Reply, x: Floats) -> None:
        self._file.append(records.run_record(job, reply, x[self._read]))
        self._run_count += 1

    def recall_solves(self, key: str, read: Callable[[dict[str, Any]], T]) -> tuple[int, T] | None:
        """How many solves are on record under this key, and what `read` makes of them."""
        if not self._solves.get(key):
            return None
        line, record = self._solves[key].popleft()
        try:
            return record["count"], read(record)
        except records.MALFORMED:
            raise self._file.lines.damaged(line) from None

    def record_solves(self, key: str, x: Floats, count: int, answer: dict[str, Any]) -> None:
        self._file.append({"kind": "solves", "key": key, "inputs": x.tolist(), "count": count} | answer)

    def record_answer(self, x: Floats) -> None:
        if x.tolist() not in self._answers:
            self._file.append({"kind": "answer", "x": x.tolist()})

    def remarks(self, reused: int) -> list[advice.Remark]:
        reuse = advice.Remark(f"{reused:,} of the journal's {text.count(self._held, 'run')} were reused.")
        remarks = [reuse] if self._held else []
        if reused and self._header["functions"] != self._functions:
            remarks.append(advice.OTHER_FUNCTIONS.about(listing(self._header["functions"]), listing(self._functions)))
        return remarks + self._file.lines.remarks()


def _differs(part: str, recorded: dict[str, Any], now: dict[str, Any]) -> bool:
    """A journal cannot differ in a part that the release which began it did not write."""
    return not agree(recorded.get(part), now.get(part)) and (part in recorded or part not in LATER_PARTS)


def _read_plan(record: dict[str, Any]) -> Plan:
    budgets, staged = (
        [records.integer(budget, 1, math.inf) for budget in own]
        for own in (record["budgets"], record.get("staged", ()))
    )
    if not budgets or budgets != sorted(set(budgets)):
        raise ValueError("The budgets do not rise.")
    return Plan(record["method"], budgets, tuple(staged))
