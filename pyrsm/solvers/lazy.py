"""A search among integers whose rows are not all known: each point that it finds may be cut off by further ones."""

import math
import queue
import threading
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import SolverError
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import LinearProgram, Rows, Status, tidy


class LazySearch(ABC):
    """Call `candidate` until it gives None, and `judge` each. Then `status` says why it ended."""

    bound = -math.inf
    status = Status.STOPPED
    reason = ""  # as in a Solution
    nodes = 0

    @abstractmethod
    def candidate(self) -> Floats | None:
        """A point that meets all the rows so far, and seems better than any that is known to be feasible."""

    @abstractmethod
    def judge(self, rows: Rows, feasible: Floats | None) -> None:
        """The rows cut the candidate off; with none, it is accepted. `feasible` is a point that no row will cut off."""

    @abstractmethod
    def close(self) -> None: ...


def lazy_search(program: LinearProgram, solvers: Solvers, gap: float, most_nodes: float) -> LazySearch:
    """Its relaxation must be bounded. `gap` is in the cost's units."""
    if solvers.name is None or "scip" in solvers.name.lower():
        return OneTree(program, solvers, gap, most_nodes)
    return TreeAfterTree(program, solvers, gap)


class TreeAfterTree(LazySearch):
    """Solves the program anew for each candidate, which any solver can do."""

    def __init__(self, program: LinearProgram, solvers: Solvers, gap: float) -> None:
        self._program, self._solvers, self._gap, self._best = program, solvers, gap, math.inf
        self._is_accepted = False

    def candidate(self) -> Floats | None:
        if self._is_accepted:
            return None
        found = self._solvers.solve(self._program, tolerance=0.0)
        self.status, self.reason, self.bound = found.status, found.reason, max(self.bound, found.bound)
        return found.point if found.status is not Status.STOPPED and self._best - self.bound > self._gap else None

    def judge(self, rows: Rows, feasible: Floats | None) -> None:
        self._program = rows.added_to(self._program)
        if feasible is not None:
            self._best = min(self._best, float(self._program.cost @ feasible) + self._program.offset)
        self._is_accepted = not rows.lower.size

    def close(self) -> None:
        """It holds nothing."""


class OneTree(LazySearch):
    """SCIP's branch and cut. It calls back for rows, so it runs in a thread that waits while a candidate is judged."""

    def __init__(self, program: LinearProgram, solvers: Solvers, gap: float, most_nodes: float) -> None:
        from pyrsm.solvers.scip import Tree  # its import is slow, and few solves need it

        self._program, self._clock = program, solvers.clock
        self._questions = queue.SimpleQueue[Any]()
        self._answers = queue.SimpleQueue[tuple[Rows, Floats | None] | None]()
        self._tree = Tree(replace(program, offset=0.0), self._ask, gap, most_nodes)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            self._questions.put(self._tree.solve())
        except Exception as error:
            self._questions.put(error)

    def _ask(self, point: Floats) -> tuple[Rows, Floats | None] | None:
        self._questions.put(point)
        return self._answers.get()

    def candidate(self) -> Floats | None:
        while True:
            self._tree.must_stop |= self._clock.must_stop()
            try:
                found = self._questions.get(timeout=0.02)
                break
            except queue.Empty:
                continue
        if isinstance(found, Exception):
            raise SolverError(f"SCIP failed on the first stage: {found}. Try solver='highs'.") from found
        self.bound, self.nodes = max(self.bound, self._tree.bound + self._program.offset), self._tree.nodes
        if isinstance(found, np.ndarray):
            return tidy(found, self._program)
        self.status = found
        return None

    def judge(self, rows: Rows, feasible: Floats | None) -> None:
        self._answers.put((rows, feasible))

    def close(self) -> None:
        self._tree.must_stop = True
        self._answers.put(None)
        self._thread.join()
