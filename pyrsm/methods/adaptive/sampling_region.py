"""The ellipsoid that a descent spreads its runs over."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.saving import savable

MOST_ROTATED = 30  # inputs; with more, the axes stay their own, since a dense Hessian would cost too many runs
INNER_RADII, OUTER_RADII = (0.1, 0.6), (0.8, 1.2)  # points at one distance could not tell a bend from the level
MOST_STRETCH = 1.6  # of an axis in one iteration, however little it rises
WIDEST_ON_A_PLATEAU = 1e4  # first spreads, where no input shows any effect


@savable
@dataclass(eq=False)
class SamplingRegion:
    """A coded point z is the offset `axes @ z`. At distance 1, the mean square of its entries is 1.

    Attributes:
        first: Each input's spread at first.
        least: Its smallest spread, which for an integer reaches the neighbours.
        limits: Its largest spread so far.
        relevance: The share of the objective's change that lies along each axis.
        is_rotated: If not, the axes stay those of the inputs.
        batch: The most runs that were spread over it at once.
    """

    axes: Floats
    first: Floats
    least: Floats
    limits: Floats
    relevance: Floats
    is_rotated: bool
    batch: int = 0

    @classmethod
    def around(cls, problem: Problem, width: float, tuning: Tuning) -> Self:
        """A share of each input's size or of its box, times this `width`."""
        box, size = (problem.upper - problem.lower)[problem.inputs], problem.magnitude[problem.inputs]
        usual = tuning.first_spread * np.maximum(size, np.where(box < tuning.telling_box * size, box, 0))
        usual = np.where(problem.has_log_steps[problem.inputs], problem.start[problem.inputs] / 2 + 1, usual)
        least = np.where(problem.integer[problem.inputs], tuning.lattice_spread, 0.0)
        first = np.maximum(np.minimum(width * usual, box / 4), least)
        is_rotated = size.size <= MOST_ROTATED and not least.all()
        return cls(np.diag(first), first, least, tuning.widest * usual, np.ones(size.size) / size.size, is_rotated)

    @property
    def spread(self) -> Floats:
        """Of each input."""
        return np.linalg.norm(self.axes, axis=1)

    @property
    def is_on_lattice(self) -> bool:
        """Whether there are continuous inputs, and the integer ones are all as narrow as they can be."""
        is_whole = self.least > 0
        return bool(is_whole.any() and not is_whole.all() and np.all((self.spread < 1.01 * self.least)[is_whole]))

    @property
    def shrinkage(self) -> float:
        return float(np.exp(self.relevance @ np.log(np.linalg.norm(self.axes / self.first[:, None], axis=0))))

    def distances(self, offsets: Floats) -> Floats:
        """Directions count as much as they matter, so that idle inputs do not hide a move in the others."""
        coded = offsets @ np.linalg.inv(self.axes).T if self.is_rotated else offsets / self.axes.diagonal()
        return np.sqrt(coded**2 @ self.relevance)

    def mirrored_simplices(self, size: int, rng: np.random.Generator, tuning: Tuning) -> Floats:
        """Offsets for two streams of `size` runs. The first gets the centre and the corners of a random simplex.

        The second gets their mirror image, which cancels the curvature; but a few it repeats, to show the noise.
        """
        inputs, count = len(self.axes), size - 1
        # Too few corners to surround the centre are made orthogonal, which spans one direction more.
        draws, is_centred = rng.normal(size=(count, inputs)), count > inputs
        left, _, right = np.linalg.svd(draws - is_centred * draws.mean(axis=0), full_matrices=False)
        corners = left[:, : count - is_centred] @ right[: count - is_centred]
        corners *= np.sqrt(inputs) / np.linalg.norm(corners, axis=1, keepdims=True)
        inner = np.exp(rng.uniform(np.log(INNER_RADII[0]), np.log(INNER_RADII[1]), count))
        radii = np.where(rng.random(count) < tuning.inner_share, inner, rng.uniform(*OUTER_RADII, count))
        simplex = np.vstack([np.zeros(inputs), radii[:, None] * corners]) @ self.axes.T
        repeated = 2 + 2 * min(size // 10, 1 + size // 30)
        return self._along_lattice(np.vstack([simplex, simplex[:repeated], -simplex[repeated:]]))

    def _along_lattice(self, offsets: Floats) -> Floats:
        """Round the integers, and let the other inputs follow, so that a point stays in a valley that slants."""
        whole = self.least > 0
        if not (whole.any() and self.is_rotated):
            return offsets
        changes = np.round(offsets[:, whole]) - offsets[:, whole]
        return offsets + changes @ np.linalg.pinv(self.axes[whole]).T @ self.axes.T

    def principal_axes(self, hessian: Floats) -> Floats:
        """The same ellipsoid, along axes that this Hessian does not couple."""
        if not self.is_rotated:
            return self.axes
        vectors = np.linalg.eigh(self.axes.T @ hessian @ self.axes)[1]
        # An eigenvector's sign is up to the library's rounding, and would steer the next design.
        return self.axes @ (vectors * np.where(np.sin(1 + np.arange(len(vectors))) @ vectors < 0, -1, 1))

    def widen_limits(self, travelled: Floats, axes: Floats, is_flat: Mask, tuning: Tuning) -> None:
        """The first spread is a guess. A long way travelled corrects it, and so does a response that shows nothing."""
        limits = np.maximum(self.limits, travelled)
        is_idle = np.linalg.norm(axes[:, is_flat], axis=1) > 0.9 * limits
        most = WIDEST_ON_A_PLATEAU * self.first if is_flat.all() else tuning.widest * self.first.max()
        self.limits = np.where(is_idle, np.maximum(limits, np.minimum(tuning.fastest_growth * limits, most)), limits)

    def reshape(self, axes: Floats, rises: Floats, growth: float, speed: float, most: Floats, tuning: Tuning) -> float:
        """Even out how much the objective rises along these axes. Return by how much the region has grown.

        Each axis is stretched by `(typical rise / its rise)^(reshape * speed)`, and each input's spread kept to `most`.
        """
        self.relevance = np.sqrt(rises) / np.sqrt(rises).sum()
        uneven = np.exp(tuning.reshape * (self.relevance @ np.log(rises) - np.log(rises)))
        stretched = axes * (growth * np.clip(uneven, 1 / MOST_STRETCH, MOST_STRETCH) ** speed)
        spread = np.linalg.norm(stretched, axis=1)
        allowed = np.maximum(np.min([spread, self.limits, most], axis=0), self.least)
        self.axes = np.ascontiguousarray(stretched * (allowed / spread)[:, None])
        return float(1 / np.linalg.norm(self.distances(axes.T)))

    def cover(self, spread: Floats) -> None:
        """Take this spread along the inputs' own axes."""
        self.axes = np.diag(spread)

    def shrink(self, factor: float) -> None:
        self.axes = self.axes * np.maximum(factor, self.least / self.spread)[:, None]
