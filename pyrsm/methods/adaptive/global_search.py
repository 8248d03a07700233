"""The global search: Bayesian optimization over the whole search space, for one objective or for a front."""

from typing import Protocol

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.run.protocol import Asking, Incumbent, Save, Session


class Acquisition(Protocol):
    """What a global search looks for. It fits Gaussian processes to the history, and says where to run next."""

    def refit(self) -> Incumbent | None:
        """The answer by the new fit. None while too few runs have finished."""

    def batch_size(self) -> int:
        """The points that it wants next, within the budget. Zero ends the search."""

    def promising(self, count: int) -> Floats:
        """So many decisions, by the latest fit."""

    def run(self, points: Floats) -> Asking[None]:
        """Have runs made at these decisions."""


def global_search(
    space: SearchSpace, session: Session, acquisition: Acquisition, initial: int, checkpoint: Save | None = None
) -> Asking[None]:
    """Run a Latin hypercube of `initial` points, and then batches where the most is to be gained."""
    if initial > 0:
        yield from acquisition.run(space.initial_design(initial, session.rng))
    while True:
        if checkpoint is not None:
            yield checkpoint
        if (best := acquisition.refit()) is not None:
            yield best
        if not (count := acquisition.batch_size()):
            return
        points = space.initial_design(count, session.rng) if best is None else acquisition.promising(count)
        yield from acquisition.run(points)
