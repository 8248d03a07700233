"""Where a solve over a simulation stands. With the history and the method's state, that is all it needs to go on."""

from dataclasses import dataclass, field

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.report.advice import Remark
from pyrsm.report.front import FrontIteration
from pyrsm.result import Iteration
from pyrsm.run.protocol import Incumbent
from pyrsm.run.saving import savable

for _entry in (Iteration, FrontIteration, Remark):
    savable(_entry)


@savable
@dataclass(eq=False)
class Progress:
    """Journals store this, so a field may be added with a default, but never removed or renamed.

    Attributes:
        start: The user's start, or one near it at which the simulation works.
        logged: The inputs that are searched on a log scale.
        has_tried_scales: Whether runs have tried which other inputs need one.
        origin: Where the present search began. It is None until the start has been tried.
        trusted: The outputs whose huge values have proved to be responses, and not the marks of a crash.
        stage: The runs that were spent when the present stage began, and when it will end.
        has_converged: Whether the search of the stage before did.
        confirmed: The answer of an earlier search that was shown to meet the simulated constraints.
        ending: The name of the `Ending`, once the search is over.
        final_runs: How many runs the final estimate is to have, once the search is over.
        first_final_stream: Final runs on earlier streams were made for an earlier answer.
        tolerance: The `abs_tolerance` under which the search ended, or zero.
    """

    start: Floats
    logged: Indices
    has_tried_scales: bool = False
    origin: Floats | None = None
    trusted: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    stage: tuple[int, int] | None = None
    has_converged: bool = False
    confirmed: Incumbent | None = None
    ending: str = ""
    final_runs: int = 0
    first_final_stream: int = 0
    tolerance: float = 0.0


@savable
@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What the journal gets each time. `iterations` has only those since the last checkpoint."""

    progress: Progress
    best: Incumbent
    iterations: list[Iteration | FrontIteration]
    remarks: list[Remark]
    confidence: float  # that the verdicts on constraints have
    streams_used: int
    next_number: int
