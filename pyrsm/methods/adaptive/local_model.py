"""The model around one centre: the exact algebra, with a local polynomial in place of each simulated mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.experiments import Experiments, Observations
from pyrsm.methods.adaptive.regression import ErrorModel
from pyrsm.methods.adaptive.sampling_region import SamplingRegion
from pyrsm.methods.adaptive.surrogate import Memory, Surrogate
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Linearization
from pyrsm.run.saving import savable
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion


@savable
@dataclass(eq=False)
class Locality:
    """What a descent has learned of its surroundings. With the history, that is enough to fit the model again.

    Attributes:
        start: Where it began. The `held` variables stay there.
        memory: What its last fit handed on, and `growth` how much the sampling region has grown since.
        penalty: The multipliers, weights, margins and sizes of the stochastic constraints, as rows.
    """

    start: Floats
    held: Mask
    centre: Floats
    sampling: SamplingRegion
    memory: Memory | None = None
    growth: float = 1.0
    penalty: Floats | None = None
    has_seen_failures: bool = False

    @classmethod
    def at(cls, problem: Problem, start: Floats, held: Mask, width: float, tuning: Tuning) -> Self:
        return cls(start, held, start, SamplingRegion.around(problem.holding(held, start), width, tuning))


class LocalModel:
    """The tools for one `Locality`. It reads that, and never changes it."""

    def __init__(self, experiments: Experiments, locality: Locality) -> None:
        whole = experiments.problem
        self.problem = whole.holding(locality.held, locality.start) if locality.held.any() else whole
        self.locality, self.sampling, self.tuning = locality, locality.sampling, experiments.tuning
        self.region = Region(self.problem, self.sampling.first)
        self.can_move = self.region.dimension > 0
        self.subproblem = TrustRegion(self.region if self.can_move else Region(whole, whole.magnitude[whole.inputs]))
        self.penalty = self.subproblem.penalty
        self._first_penalty = self.penalty.state
        self.reset_penalty()

    def reset_penalty(self) -> None:
        self.penalty.state = self._first_penalty if self.locality.penalty is None else self.locality.penalty

    def fitted(self, runs: Observations, centre: Floats) -> Surrogate | None:
        """None if too few runs have finished. Subproblems are in this fit's units from now on."""
        is_enough = len(runs) >= 3 and np.all(np.any(np.isfinite(runs.outputs) & (runs.excess == 0), axis=0))
        if not (self.can_move and is_enough and np.ptp(runs.points, axis=0).any()):
            return None
        own, at = self.locality, centre[self.problem.inputs]
        surrogate = Surrogate(self.problem, runs, at, self.sampling, self.tuning, own.memory, own.growth)
        self.subproblem.region = self.region.rescaled(surrogate.unit)
        return surrogate

    @property
    def coarse(self) -> Mask:
        """The integer inputs whose steps are large beside the sampling region."""
        narrow = np.zeros(self.problem.start.size, bool)
        narrow[self.problem.inputs] = self.sampling.spread < self.tuning.coarse
        return narrow & self.problem.integer & ~self.problem.switches

    def noise_between(self, one: Floats, other: Floats, weights: Floats) -> float:
        """By the last fit: the variance of the difference of two runs on one stream, in this sum of the outputs."""
        distance, variance = self.sampling.distances((one - other)[self.problem.inputs]), 0.0
        for own, weight in zip(self.locality.memory.outputs, weights, strict=True) if self.locality.memory else ():
            if own.fit is not None:
                errors = ErrorModel(own.fit.hyper.errors, own.fit.hyper.block)
                variance += weight**2 * min(errors.difference_at(distance), 2 * errors.at_centre)
        return float(variance)

    def means_at(self, surrogate: Surrogate, x: Floats) -> Floats:
        """Of all outputs. Zero for those that have no surface."""
        return self.subproblem.all_means(surrogate.predict(x[None, self.problem.inputs])[0][0])

    def slopes_at(self, surrogate: Surrogate, inputs: Floats) -> Floats:
        """Outputs by variables."""
        problem, slopes = self.problem, np.zeros(self.problem.reads.shape)
        gradients = [surface.gradient / surrogate.unit for surface in surrogate.surfaces(inputs)]
        slopes[np.ix_(problem.modelled_outputs, problem.inputs)] = gradients
        return slopes

    def linearization(self, surrogate: Surrogate | None, x: Floats, means: Floats) -> Linearization:
        problem, penalty = self.problem, self.penalty
        slopes = np.zeros(problem.reads.shape) if surrogate is None else self.slopes_at(surrogate, x[problem.inputs])
        is_binding = penalty.excess(x, means) > -np.maximum(penalty.margins, 1e-4 * penalty.sizes)
        return Linearization(means, slopes, is_binding)
