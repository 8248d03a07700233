"""All that a method sees of a model: start, bounds, exact parts and simulated outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import assignments
from pyrsm.problem.constraints import Constraints, StochasticConstraints
from pyrsm.problem.domains import Options, ReportedBinary, Steps
from pyrsm.problem.equations import NO_EQUATIONS, Equations
from pyrsm.problem.risk import Tail
from pyrsm.problem.sizes import typical_sizes
from pyrsm.problem.symbolic import Evaluator, column, each_depends_on, pick
from pyrsm.solvers.choice import Solvers
from pyrsm.surfaces.missing import column_means, with_stand_ins

ENDLESS = 1e150  # the square of a larger number is close to overflow
Bounded = TypeVar("Bounded", bound="Problem | Constraints | StochasticConstraints")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective(x, means)`, where `means` holds the expected value of each simulated output."""

    names: tuple[str, ...]
    start: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    objective: ca.Function
    sign: float  # the user's objective is sign * objective
    constraints: Constraints
    reads: Mask  # outputs by variables: what the simulation behind each output depends on
    has_gradients: bool = False  # whether any simulation returns them
    stochastic: StochasticConstraints | None = None
    tails: Mapping[int, Tail] = field(default_factory=dict)  # outputs whose "mean" is that of a tail of their values
    hidden: int = 0  # the last variables are our own, and not part of the user's decision
    known_magnitude: Floats | None = None  # once the start is no longer the user's
    is_guessed: Mask | None = None  # the starts that the user did not give
    definitions: ca.Function | None = None  # from x and the means to x, with the variables that a mean defines
    goals: ca.Function | None = None  # like `objective`, for each of several. That is then only a sum of them.
    solvers: Solvers = field(default_factory=Solvers)
    log: Mapping[int, bool] = field(default_factory=dict)  # by variable: whether `log=` gave it a log scale
    choices: tuple[Options, ...] = ()
    steps: Mapping[int, Steps] = field(default_factory=dict)  # by variable
    objective_name: str = "objective"
    equations: Equations = NO_EQUATIONS
    least_sizes: Floats | float = 0.0  # of the variables, by the model's scaling factors
    is_smooth: bool = False  # whether all the black boxes are meant to be smooth and free of noise

    @property
    def shown(self) -> slice:
        return slice(self.start.size - self.hidden)

    @cached_property
    def modelled_outputs(self) -> Indices:
        """The outputs that the objective or a limit uses, and that therefore need a surface."""
        return np.flatnonzero(self.uses.any(axis=0))

    @property
    def plain_outputs(self) -> list[int]:
        """Those that are no cvar."""
        return [at for at in range(len(self.reads)) if at not in self.tails]

    @cached_property
    def uses(self) -> Mask:
        """Quantities by outputs: which of them the objective reads, and then each simulated constraint."""
        x, means = self.symbols()
        return ca.DM(ca.jacobian_sparsity(self._quantities(x, means), means), 1).full() > 0

    def has_failed(self, outputs: Floats) -> Mask:
        """For each run, whether it lacks all that the objective reads; or if that is nothing, all that is of use."""
        read = next((own for own in (self.uses[0], self.uses.any(axis=0)) if own.any()), slice(None))
        return np.isfinite(outputs[:, read]).sum(axis=1) < min(outputs.shape[1], 1)

    @cached_property
    def is_constrained(self) -> Mask:
        """For each output, whether a stochastic constraint holds it."""
        return self.uses[1:].sum(axis=0) > 0

    @cached_property
    def needs_level(self) -> Mask:
        """For each modelled output, whether adding a constant to its mean could change the best decision."""
        x, means = self.symbols()
        is_linear = ca.jacobian(self.objective(x, means), means).is_constant()
        return self.is_constrained[self.modelled_outputs] | (not is_linear)

    @cached_property
    def inputs(self) -> Indices:
        """The free variables that those outputs depend on."""
        return np.flatnonzero(self.is_input)

    @cached_property
    def is_input(self) -> Mask:
        return self.reads[self.modelled_outputs].any(axis=0) & (self.lower < self.upper)

    @cached_property
    def read(self) -> Indices:
        """The free variables that any simulation reads, whether or not the model uses its outputs."""
        return np.flatnonzero(self.reads.any(axis=0) & (self.lower < self.upper))

    @cached_property
    def algebraic(self) -> Indices:
        """The other free variables, which need no runs."""
        return np.setdiff1d(np.flatnonzero(self.lower < self.upper), self.inputs)

    @cached_property
    def magnitude(self) -> Floats:
        """Each variable's typical size, which methods measure their steps in."""
        if self.known_magnitude is not None:
            return self.known_magnitude
        x, means = self.symbols()
        slopes = ca.Function("slopes", [x, means], [ca.jacobian(self.objective(x, means), x)])(self.start, 1).sparse()
        start = self.start if self.is_guessed is None else np.where(self.is_guessed, 0, self.start)
        return typical_sizes(
            self.start, np.maximum(np.abs(start), self.least_sizes), self.lower, self.upper, self.constraints, slopes
        )

    @cached_property
    def switches(self) -> Mask:
        """The free integers, other than inputs that the user declared. Changing them takes a search among integers."""
        is_shown = np.arange(self.start.size) < self.start.size - self.hidden
        return self.integer & (self.lower < self.upper) & ~(self.is_input & is_shown)

    @cached_property
    def option_binaries(self) -> list[Indices]:
        """For each Choice that a simulation reads, those of its binaries that are free."""
        return [own for choice in self.choices if (own := choice.binaries[self.is_input[choice.binaries]]).size]

    @cached_property
    def has_log_steps(self) -> Mask:
        """The integers on a log scale. They stay whole numbers for the method, which spaces its runs by their size."""
        return self.integer & np.array([self.log.get(at, False) for at in range(self.start.size)], bool)

    @cached_property
    def is_linear_beside_inputs(self) -> bool:
        """Whether all is linear but for functions of the inputs and the means alone, which surfaces can stand for."""
        x, means = self.symbols()
        slopes = ca.jacobian(self._quantities(x, means), pick(x, self.algebraic)) if self.algebraic.size else ca.SX(0)
        return bool(self.constraints.linear.all()) and slopes.is_constant()

    def started_at(self, start: Floats) -> Self:
        """Sizes are read off the start, and one that a solver has brought close to zero would give false ones."""
        sizes = self.magnitude.copy()
        sizes[self.algebraic] = np.maximum(sizes, np.abs(start))[self.algebraic]
        return replace(self, start=start, known_magnitude=sizes)

    def holding(self, held: Mask, x: Floats) -> Self:
        """The same problem from the start x, with the `held` variables fixed there."""
        return replace(self.started_at(x), lower=np.where(held, x, self.lower), upper=np.where(held, x, self.upper))

    def without_endless_bounds(self) -> Self:
        """Some tools write the largest float for "no bound", and sums and squares of that overflow."""
        stochastic = self.stochastic and _opened(self.stochastic)
        if stochastic is not None and not stochastic.sides.size:
            stochastic = None
        constraints, opened = _opened(self.constraints), _opened(self)
        if constraints is self.constraints and stochastic is self.stochastic:
            return opened
        return replace(opened, constraints=constraints, stochastic=stochastic)

    def completed(self, x: Floats, means: Floats | None) -> Floats:
        """With each variable that an equality defines by a mean, if the means are known."""
        if self.definitions is None or means is None:
            return x
        return np.where(np.isfinite(defined := self.definitions(x, means).full().ravel()), defined, x)

    def value(self, x: Floats, means: Floats) -> float:
        return float(self._evaluator(x, means)[0])

    @cached_property
    def _evaluator(self) -> Evaluator:
        x, means = self.symbols()
        return Evaluator(ca.Function("value", [x, means], [ca.densify(self.objective(x, means))]))

    def scores(self, outputs: Floats) -> Floats:
        """The runs at one decision, restated so that each output's mean is what the model asks for.

        Only a run that failed keeps a NaN, and an output that the model uses and too few runs have.
        """
        scores, finished = outputs.copy(), np.isfinite(outputs).any(axis=1)
        for output, tail in self.tails.items():
            if (is_there := np.isfinite(own := outputs[:, output])).any():
                scores[:, output] = tail.scores(own, tail.threshold(own[is_there]))
        filled = with_stand_ins(scores[finished])
        scores[finished] = np.where(np.isnan(filled) & ~self.uses.any(axis=0), 0, filled)
        return scores

    def means_of(self, outputs: Floats) -> Floats:
        """From the runs at one decision. NaN for an output that none of them has."""
        scores = self.scores(outputs) if self.tails else outputs
        return np.where(np.isnan(outputs).all(axis=0), np.nan, column_means(scores))

    def slopes(self, x: Floats, means: Floats) -> Floats:
        """Quantities by outputs: of the objective in each mean, and then of each simulated constraint's body."""
        return self._linearized(x, means)[1].full()

    def quantities(self, x: Floats, means: Floats) -> Floats:
        return self._quantities(x, means).full().ravel()

    def direct_slopes(self, x: Floats, means: Floats) -> sparse.csr_array:
        """Quantities by variables, with the means held."""
        return sparse.csr_array(self._direct_slopes(x, means).sparse())

    @cached_property
    def _direct_slopes(self) -> ca.Function:
        x, means = self.symbols()
        return ca.Function("slopes", [x, means], [ca.jacobian(self._quantities(x, means), x)])

    @cached_property
    def is_curved(self) -> Mask:
        """For each of those quantities, whether it is nonlinear in the means."""
        x, means = self.symbols()
        return each_depends_on(self._quantities(x, means), means, nonlinearly=True)

    def per_run(self, x: Floats, outputs: Floats) -> Floats:
        """One objective value for each run at x, NaN where the run failed."""
        return self.quantities_per_run(x, outputs)[:, 0]

    def quantities_per_run(self, x: Floats, outputs: Floats) -> Floats:
        """Runs by quantities: the objective, and then each limit's body.

        Each is linearized in the outputs around their mean (the delta method). So the values average to the quantity
        at that mean, and their spread gives its standard error.
        """
        scores, finished = self.scores(outputs), np.isfinite(outputs).any(axis=1)
        if not finished.any():
            return np.full((len(outputs), self._quantities.numel_out(0)), np.nan)
        means = scores[finished].mean(axis=0)
        levels, slopes = (part.full() for part in self._linearized(x, means))
        with np.errstate(all="ignore"):
            # sqrt(mean) has an infinite slope at zero, which must not spoil runs that all returned zero.
            changes = np.where((scores == means)[:, None] | ~self.uses, 0, (scores - means)[:, None] * slopes)
            values = levels.ravel() + changes.sum(axis=2)
        return np.where(np.isfinite(values) & np.c_[finished], values, np.nan)

    @cached_property
    def _quantities(self) -> ca.Function:
        x, means = self.symbols()
        bodies = [] if self.stochastic is None else [self.stochastic.body(x, means)]
        return ca.Function("quantities", [x, means], [column([self.objective(x, means), *bodies])])

    @cached_property
    def _linearized(self) -> ca.Function:
        x, means = self.symbols()
        levels = self._quantities(x, means)
        return ca.Function("linearized", [x, means], [levels, ca.jacobian(levels, means)])

    @cached_property
    def has_linear_algebra(self) -> bool:
        x, means = self.symbols()
        curved = each_depends_on(self.objective(x, means), ca.vertcat(x, means), nonlinearly=True)
        return bool(self.constraints.linear.all() and not curved.any())

    def values_at(self, x: Floats) -> dict[str, Any]:
        """The user's variables by name, and after them each Choice's option."""
        numbers = dict(zip(self.names[self.shown], x[self.shown].tolist(), strict=True))
        numbers |= {self.names[at]: ReportedBinary(x[at]) for choice in self.choices for at in choice.binaries}
        return numbers | {choice.name: choice.chosen(x) for choice in self.choices}

    def describe(self, x: Floats) -> str:
        return f"({assignments(self.names[self.shown], x[self.shown])})"

    def symbols(self) -> tuple[ca.SX, ca.SX]:
        """Fresh symbols for the variables and the means."""
        return ca.SX.sym("x", self.start.size), ca.SX.sym("means", len(self.reads))


def _opened(bounded: Bounded) -> Bounded:
    lower = np.where(bounded.lower <= -ENDLESS, -np.inf, bounded.lower)
    upper = np.where(bounded.upper >= ENDLESS, np.inf, bounded.upper)
    is_same = np.array_equal(lower, bounded.lower) and np.array_equal(upper, bounded.upper)
    return bounded if is_same else replace(bounded, lower=lower, upper=upper)
