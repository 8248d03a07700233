"""Given decisions on common streams that no solve uses, for `evaluate` and `compare`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.curvature import Curvature, curvatures
from pyrsm.problem.problem import Problem
from pyrsm.result import ConstraintEstimate, Estimate, Evaluation
from pyrsm.run.assessment import Assessor
from pyrsm.run.jobs import Order
from pyrsm.run.journal.replay import Replay
from pyrsm.run.loop import Loop
from pyrsm.run.noise import Record
from pyrsm.run.protocol import Batch
from pyrsm.run.runner import Runner
from pyrsm.run.streams import Purpose


class Replications(NamedTuple):
    """Those of one decision.

    Attributes:
        samples: Streams by quantities, NaN where one is missing: the objective, as it is minimized, the simulated
            constraints' bodies, and the outputs. A row may be the mean of a batch of scenarios.
        curvatures: Of the objective and the bodies.
    """

    evaluation: Evaluation
    samples: Floats
    curvatures: list[Curvature]


class _Replicating(Loop):
    """It takes from the journal whatever runs that has."""

    def recall(self, order: Order) -> None:
        replay = Replay([] if self.runner.journal is None else self.runner.journal.runs)
        for at, job in enumerate(order.jobs) if replay else ():
            if (reply := replay.recall(job)) is not None:
                order.replies[at] = reply
        self.runner.reuse(list(order.replies.values()))


def replicated(problem: Problem, runner: Runner, points: Floats, runs: int) -> list[Replications]:
    """One stream after another, so that a journal of a call that was stopped has pairs of runs."""
    loop = _Replicating(problem, runner, runner.settings, runs * len(points))
    batch = Batch(np.tile(points, (runs, 1)), np.arange(runs).repeat(len(points)), purpose=Purpose.EVALUATE)
    every, none = loop.complete(loop.runs(batch)), loop.history.for_search()
    assessor, found = Assessor(problem, Record(problem, none)), []
    for at, x in enumerate(points):
        outputs = every.outputs[at :: len(points)]
        objective, *bodies = assessor.estimates(x, outputs)
        named = assessor.outputs(runner.simulator, outputs, none, [objective, *bodies])
        samples = np.hstack([problem.quantities_per_run(x, outputs), outputs[:, problem.plain_outputs[: len(named)]]])
        evaluation = evaluation_of(problem, [objective, *bodies], named)
        found.append(Replications(evaluation, samples, curvatures(problem, x, outputs)))
    return found


def evaluation_of(problem: Problem, estimates: list[Estimate], outputs: Mapping[str, Estimate]) -> Evaluation:
    """The decision was not picked by these runs, so a constraint is met if its whole interval is within its limits.

    An equation is met if its interval holds the target.
    """
    (objective, *bodies), rows, constraints = estimates, problem.stochastic, {}
    for name, lower, upper, own in zip(rows.names, rows.lower, rows.upper, bodies, strict=True) if rows else ():
        limits, ends = (float(lower), float(upper)), (replace(own, interval=(end, end)) for end in own.interval)
        is_met = np.isfinite(own.interval).all() and not any(end.is_outside(*limits) for end in ends)
        is_broken = own.is_outside(*limits)
        if lower == upper:
            is_met = np.isfinite(own.interval).all() and not is_broken
        constraints[name] = ConstraintEstimate(**vars(own), limits=limits, is_met=bool(is_met), is_broken=is_broken)
    return Evaluation(**vars(objective), outputs=dict(outputs), constraints=constraints)
