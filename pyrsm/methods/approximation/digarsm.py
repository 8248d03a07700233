"""DiGARSM (Li and Fu): a plane fitted to the responses and the gradients of a two-level design together.

The paper leaves these points open:
- The design is fitted inside the bounds and linear constraints, and the step is projected onto all the constraints.
- Each simulated output gets its own plane and weights.
- A run whose gradient is missing or not finite gives its response alone.
- A failed run is made again at the centre, and is left out if it fails there too. If the centre itself is at fault, the
  last step is taken back.
- The answer is the last centre around which a design was run.

In the measured variances, older iterations fade. Fixed weights apply to gradients in units of `scale`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe
from pyrsm.methods.approximation.descent import Approximation, Runs, SlopeEstimator
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Session
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.augmented import fit_with_gradients
from pyrsm.surfaces.designs import full_factorial, resolution_three
from pyrsm.surfaces.regression import Surface
from pyrsm.surfaces.replicates import design_variances

MEMORY = 0.95  # of the measured variances, from one iteration to the next
MOST_FULL_FACTORS = 16  # 65,536 corners


@dataclass(frozen=True, kw_only=True)
class DiGARSM(Approximation):
    """Gradient-augmented first-order RSM (Li and Fu), with measured weights and calibrated gains.

    `DiGARSM.published()` has the paper's own settings. It also has the options of `SPSA`.
    """

    name = "DiGARSM"
    offset_divisor = 4  # so that within the budget the gain falls no further than SPSA's, though its decay is faster

    weights: float | Sequence[float] | Literal["equal"] | None = None
    """The responses' weight, from 0 (gradients only) to 1 (responses only); the variables' gradients share the rest.
    Or that weight and then one per variable, or "equal". By default, the inverses of the measured variances."""
    gain_decay: float = 0.9
    """The paper proves convergence if this is above 1/2 and at most 1, and its sum with `width_decay` is above 1."""
    replications: int = 2
    """The runs at each design point. The paper gives no number, and measured weights need two."""
    full_factorial: bool = False
    """Run all the corners of the cube, and not a fraction of resolution III. It takes at most 16 inputs."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.full_factorial not in (False, True):
            raise UsageError(f"full_factorial must be True or False, not {describe(self.full_factorial)}.")
        if isinstance(self.weights, str) and self.weights == "equal":
            return
        if self.weights is None:
            if self.replications < 2:
                raise UsageError("DiGARSM needs 2 replications to measure variances. Give more, or fixed weights.")
            return
        given = np.ravel(self.weights)
        is_valid = given.dtype.kind in "iuf" and given.size > 0 and bool(np.all((given >= 0) & (given <= 1)))
        if not is_valid or (np.ndim(self.weights) and abs(given.sum() - 1) > 1e-6):
            raise UsageError(
                "weights must be 'equal', a number from 0 to 1, or such numbers that sum to 1, "
                f"not {describe(self.weights)}."
            )
        object.__setattr__(self, "weights", tuple(given.tolist()) if np.ndim(self.weights) else float(given[0]))

    @classmethod
    def published(cls, **options: Any) -> Self:
        """The paper's Algorithm 1, with the weights, gains and widths of its experiments, in raw units."""
        paper: dict[str, Any] = {"scale": 1, "weights": "equal", "full_factorial": True, "common_random_numbers": False}
        paper |= {"gain": 1, "gain_offset": 10, "gain_decay": 1, "longest_step": math.inf}
        paper |= {"width": 1, "width_offset": 100, "width_decay": 1 / 3}
        return cls(**paper | options)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if isinstance(self.weights, tuple) and len(self.weights) != 1 + problem.start.size:
            raise UsageError(f"weights needs {1 + problem.start.size} entries: the responses', then each variable's.")
        needs_gradients = self.weights == "equal" or (self.weights is not None and np.ravel(self.weights)[0] < 1)
        if needs_gradients and not problem.has_gradients:
            raise UsageError(
                "These weights need gradients. Return (value, gradient) and pass jac=True, or use the method 'auto'."
            )
        if self.full_factorial and problem.inputs.size > MOST_FULL_FACTORS:
            raise UsageError(
                f"A full factorial in {problem.inputs.size} inputs is too large. Give full_factorial=False, "
                "whose fraction estimates the same slope."
            )

    def runs_per_iteration(self, dimension: int) -> int:
        return len(self.design(dimension)) * self.replications

    def design(self, dimension: int) -> Floats:
        return (full_factorial if self.full_factorial else resolution_three)(dimension)

    def estimator(self, region: Region, session: Session) -> SlopeEstimator:
        if not region.problem.has_gradients:
            session.remark("There are no gradients (jac=True), so it used the responses alone.")
        return _AugmentedRegression(self, region, session)


class _AugmentedRegression(SlopeEstimator):
    """Weighted least squares on a design's responses and gradients (Li and Fu)."""

    def __init__(self, options: DiGARSM, region: Region, session: Session) -> None:
        super().__init__(region, session)
        self.options, self.design = options, options.design(region.dimension)
        # For each output, the responses' and then each direction's: fading sums of variances, and of their number.
        self.squares, self.counts = np.zeros((2, region.problem.modelled_outputs.size, 1 + region.dimension))

    def planes(self, centre: Floats, width: float) -> Asking[list[Surface] | None]:
        design = self.design * self.session.rng.choice([-1.0, 1.0], self.region.dimension)
        points, streams = self.region.lay_out(design, centre, width), self.options.streams(len(design), self.session)
        runs = yield from self.run(centre, points, streams, gradients=True)
        if runs is None:
            return None
        assert runs.gradients is not None
        weights = self.measured_weights(runs) if self.options.weights is None else self.fixed_weights()
        blocks = np.tile(np.arange(streams.shape[1]) * self.options.common_random_numbers, len(design))
        offsets = runs.offsets.reshape(streams.size, -1)
        return [
            fit_with_gradients(offsets, runs.outputs[..., at].ravel(), slopes.reshape(offsets.shape), blocks, own)
            for at, (slopes, own) in enumerate(zip(np.moveaxis(runs.gradients, 2, 0), weights, strict=True))
        ]

    def fixed_weights(self) -> Floats:
        inputs, weights = self.region.problem.inputs, self.options.weights
        given = np.array(1 / (1 + inputs.size) if weights == "equal" else weights, float).ravel()
        by_input = given[1:][inputs] if given.size > 1 else np.full(inputs.size, (1 - given[0]) / inputs.size)
        return np.broadcast_to(np.append(given[0], by_input @ self.region.basis**2), self.squares.shape)

    def measured_weights(self, runs: Runs) -> Floats:
        """The inverse variances, relative to the largest. Data whose variance is not yet known count as noisiest."""
        assert runs.gradients is not None
        data = np.concatenate([runs.outputs[..., None], runs.gradients], axis=-1)
        data[runs.moved] = np.nan
        noise = np.array(
            [
                np.append(self.variances(own[..., :1], of_responses=True), self.variances(own[..., 1:]))
                for own in np.moveaxis(data, 2, 0)
            ]
        )
        self.squares = MEMORY * self.squares + np.nan_to_num(noise)
        self.counts = MEMORY * self.counts + np.isfinite(noise)
        variances = np.divide(self.squares, self.counts, out=np.zeros_like(noise), where=self.counts > 0)
        largest = variances.max(axis=1, keepdims=True)
        return 1 / (np.where(self.counts > 0, variances / np.where(largest > 0, largest, 1), 1) + 1e-12)

    def variances(self, table: Floats, of_responses: bool = False) -> Floats:
        """From points by streams by columns, each column's variance between replications; NaN if too much is missing.

        The slope comes from differences of the responses, and from the mean of the gradients.
        """
        finished = table[:, np.isfinite(table).any(axis=(0, 2))]
        if (found := design_variances(finished, self.options.common_random_numbers)) is None:
            return np.full(table.shape[2], np.nan)
        return found[0 if of_responses else 1]
