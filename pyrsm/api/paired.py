"""From the runs of several decisions on common streams to their differences."""

from collections.abc import Mapping, Sequence

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.selection.differences import Difference
from pyrsm.problem.curvature import Curvature
from pyrsm.problem.problem import Problem
from pyrsm.report import advice
from pyrsm.report.comparison import Compared, Comparison
from pyrsm.result import Estimate
from pyrsm.run.assessment import as_estimate, unbiased
from pyrsm.run.replications import Replications
from pyrsm.run.runner import Runner
from pyrsm.subproblems.feasibility import OUTSIDE_SOLVERS, ScaledConstraints
from pyrsm.surfaces.intervals import score_interval
from pyrsm.surfaces.means import Mean
from pyrsm.surfaces.missing import with_stand_ins

RISK = 0.05  # of leaving the best decision out of the contenders


def compared(
    problem: Problem, points: Mapping[str, Floats], found: Sequence[Replications], runner: Runner
) -> Comparison:
    rows, decisions = ScaledConstraints(problem), {}
    for (name, x), own in zip(points.items(), found, strict=True):
        differences = [_difference(problem, own, found[0], at) for at in range(own.samples.shape[1])]
        broken = np.array(problem.constraints.names, object)[~(rows.violation(x) <= OUTSIDE_SOLVERS)]
        decisions[name] = Compared(problem.values_at(x), own.evaluation, differences, tuple(broken))
    # As in subset selection (Nelson and others, 2001). Only one that is known to be feasible rules another out.
    judges = [own for own, each in zip(found, decisions.values(), strict=True) if each.verdict == "met"]
    contenders = [
        name
        for (name, each), own in zip(decisions.items(), found, strict=True)
        if each.verdict not in ("broken", "failed")
        and not any(_is_beaten(own, judge, RISK / (len(found) - 1)) for judge in judges if judge is not own)
    ]
    failures = sum(own.evaluation.failures for own in found)
    warnings = [own.warning for own in runner.remarks() if own.warning] + [advice.FAILED_REPLICATIONS] * bool(failures)
    return Comparison(
        decisions, contenders, "minimize" if problem.sign > 0 else "maximize", runner.seed, tuple(warnings)
    )


def _paired(own: Replications, other: Replications, quantity: int) -> tuple[Floats, Curvature]:
    """Each mean is over the runs that have it, so that the differences average to the difference of the means."""
    both = with_stand_ins(np.column_stack([own.samples[:, quantity], other.samples[:, quantity]]))
    is_curved = quantity < len(own.curvatures)
    return both[:, 0] - both[:, 1], own.curvatures[quantity].less(
        other.curvatures[quantity]
    ) if is_curved else Curvature()


def _difference(problem: Problem, own: Replications, first: Replications, quantity: int) -> Estimate:
    sample, bend = _paired(own, first, quantity)
    mean, jump, seen = Mean.of(sample), 0.0, np.array([own.samples[:, quantity], first.samples[:, quantity]])
    if mean.stderr == 0 and own is not first:  # the runs may have missed the event that tells the two apart
        jump = float(np.max(np.nanmax(seen, axis=1) - np.nanmin(seen, axis=1)))
    interval = score_interval(sample, jump, jump)
    if own is not first and bend.matters(sample.size, mean.stderr):
        mean, interval = unbiased(sample, interval, bend)
    runs = own.evaluation.nfev
    return as_estimate(mean, interval, 1 if quantity else problem.sign, runs, int(np.isnan(seen).any(axis=0).sum()))


def _is_beaten(own: Replications, judge: Replications, risk: float) -> bool:
    sample, bend = _paired(own, judge, 0)
    return Difference.of(sample - bend.bias).exceeds(max(bend.doubt, 0), risk)
