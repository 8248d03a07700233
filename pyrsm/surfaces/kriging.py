"""A Gaussian process for noisy runs on common streams: stochastic kriging (Ankenman, Nelson and Staum, 2010).

Points lie in the unit cube. The values are measured from just below their least, as u, and warped to `z = log(1 + u /
c) / log(1 + 1 / c)`, which draws in a long tail of bad values as far as the data call for (Snelson and others, 2004).
The model is

    z = quadratic(x) + process(x) + block[stream] + z'(u) * noise + nugget,

where the process has the rational quadratic covariance `signal * (1 + r^2 / (2 shape))^-shape`, at a distance of r
length scales. All parameters take their posterior mode (Rasmussen and Williams, 2006, chapter 5).

The typical length scale grows with the root of the number of inputs (Hvarfner, Hellsten and Nardi, 2024). Each input's
own has a t prior around that, whose tails let a few inputs matter far more than the rest. An input's share of the
quadratic, its relevance, goes with `1 / length^2`.

The last `unordered` columns hold the numbers of options. Any two options are equally far apart, by a length scale of
their Choice's own. The quadratic has one curvature for all, and a level and slopes for each option.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack, solve_triangular

from pyrsm.arrays import Floats, Indices
from pyrsm.surfaces.posterior import Posterior
from pyrsm.surfaces.regression import Surface


class Parameters(NamedTuple):
    """Beside one length scale for each input. The last three are not variances."""

    signal: float
    quadratic: float
    squares: float  # what the quadratic's pure squares have beyond that, since they often dwarf its interactions
    alike: float  # of a slope that all inputs share, as the limits of many products or the staff of many hours do
    noise: float
    nugget: float
    block: float
    shape: float
    warp: float
    length: float  # the typical one, over the root of the number of inputs


# Normal priors on the logarithms, and their limits.
USUAL = Parameters(-1.5, -2.0, -3.0, -5.0, -6.0, -9.0, -9.0, 1.0, 1.0, -1.6)
SPREAD = Parameters(2.0, 3.0, 3.0, 3.0, 4.0, 3.0, 4.0, 1.2, 2.0, 1.0)
LEAST = Parameters(-14, -12, -14, -14, -30, -16, -30, -1.5, -14, -5)
MOST = Parameters(5, 6, 6, 6, 1, 0, 2, 4, 6, 5)
LENGTH_SPREAD, LENGTH_FREEDOM = 0.5, 3  # of the t prior on each length scale's logarithm
FIRST_STEPS, LATER_STEPS = 40, 12  # of the optimizer, from the usual parameters and from those of an earlier fit
CAUSE_DEVIATION = 3  # of the prior on an effect, which is wide
OPTIONS_APART = 0.3  # as a share of the cube's side


def logarithms_at(own: Parameters, size: int) -> Floats:
    """With each of so many length scales at the typical one."""
    return np.append(np.full(size, own.length + np.log(size) / 2), own)


class _Kernel(NamedTuple):
    """The prior covariance between two sets of points, and the parts that its derivatives need."""

    ratios: Floats  # r^2 / (2 shape)
    process: Floats
    products: Floats  # whose square is the covariance of a quadratic with random coefficients
    squares: Floats
    alike: Floats
    whole: Floats


class Kriging(Posterior):
    """`guess` is the `logarithms` of an earlier fit, from which this one takes at most `steps`."""

    def __init__(
        self,
        points: Floats,
        values: Floats,
        streams: Indices,
        guess: Floats | None,
        steps: int,
        unordered: int = 0,
        *,
        counts: Floats | float = 1.0,
        warps: bool = True,
        cause: Floats | None = None,
    ) -> None:
        """Each value is the average of `counts` runs. It includes an `effect` times its `cause`; predictions do not."""
        self._cause = np.zeros(len(points)) if cause is None else CAUSE_DEVIATION * cause
        self._counts, self._ordered = counts, points.shape[1] - unordered
        self.points, size = points, points.shape[1]
        self._middle = points[:, : self._ordered].mean(axis=0)
        # From the least itself, an endless warp would have an endless likelihood.
        self._least = 2 * values.min() - np.sort(values)[:3][-1]
        self._unit = float(np.quantile(values, 0.75) - self._least) or float(np.ptp(values)) or 1.0
        self._u, self._is_common = (values - self._least) / self._unit, streams[:, None] == streams
        limits = [(LEAST.length, MOST.length)] * size + list(zip(LEAST, MOST, strict=True))
        if not warps:
            limits[size + Parameters._fields.index("warp")] = (MOST.warp, MOST.warp)
        first, options = logarithms_at(USUAL, size) if guess is None else guess, {"maxiter": steps, "ftol": 1e-5}
        best = optimize.minimize(self._loss, first, jac=True, bounds=limits, options=options)
        self.logarithms, self.loss = best.x, float(best.fun)
        self._loss(self.logarithms)

    def _loss(self, logarithms: Floats) -> tuple[float, Floats]:
        """The negative log posterior, and its gradient. It leaves the fit for these parameters in place."""
        size, ordered, u = self.points.shape[1], self._ordered, self._u
        self.lengths, self.own = np.exp(logarithms[:size]), Parameters(*np.exp(logarithms[size:]))
        shares = self.lengths[:ordered] ** -2.0 / np.sum(self.lengths[:ordered] ** -2.0)
        own, span, self._relevance = self.own, np.log1p(1 / self.own.warp), shares * ordered / size
        z, slopes = np.log1p(u / own.warp) / span, 1 / ((own.warp + u) * span)
        kernel = self._kernel(self.points, self.points)
        blocks, noise = own.block * self._is_common, own.noise * slopes**2 / self._counts
        matrix = kernel.whole + blocks + np.outer(self._cause, self._cause)
        matrix[np.diag_indices_from(matrix)] += noise + own.nugget + 1e-11 * matrix.max()
        self._lower, _ = lapack.dpotrf(matrix, lower=1, clean=1)
        inverse = lapack.dpotri(self._lower, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        self._inverse, self._weights, self._warped = inverse, inverse @ (z - 1), z
        loss = (z - 1) @ self._weights / 2 + np.log(self._lower.diagonal() / slopes).sum()

        # The loss changes by `sum(inner * change of the matrix)`.
        inner = (inverse - np.outer(self._weights, self._weights)) / 2
        of_process, of_trend = inner * kernel.process, own.quadratic * inner * kernel.products
        through, of_noise = of_process / (1 + kernel.ratios), inner.diagonal() * noise
        stretch = 1 / ((1 + own.warp) * span)
        of_slopes, of_z = stretch - own.warp / (own.warp + u), stretch * z - u * slopes
        gradient = Parameters(
            signal=of_process.sum(),
            quadratic=np.vdot(of_trend, kernel.products),
            squares=np.vdot(inner, kernel.squares),
            alike=np.vdot(inner, kernel.alike),
            noise=of_noise.sum(),
            nugget=own.nugget * inner.trace(),
            block=np.vdot(inner, blocks),
            shape=own.shape * (np.vdot(through, kernel.ratios) - np.vdot(of_process, np.log1p(kernel.ratios))),
            warp=self._weights @ of_z + (2 * of_noise - 1) @ of_slopes,
            length=0,
        )
        scaled, centred, bends = self._features(self.points)
        of_relevance = 2 * np.sum(of_trend @ centred * centred, axis=0) + own.squares * np.sum(inner @ bends * bends, 0)
        of_relevance *= self._relevance
        of_ordered = through.sum(axis=1) @ scaled**2 - np.sum(through @ scaled * scaled, axis=0)
        of_ordered += shares * of_relevance.sum() - of_relevance
        of_options = [np.sum(through * (column[:, None] != column)) for column in self.points.T[ordered:]]
        of_lengths = np.append(2 * of_ordered, of_options * (OPTIONS_APART / self.lengths[ordered:]) ** 2)
        penalty, of_prior = _prior_loss(logarithms, size)
        return float(loss + penalty), np.append(of_lengths, gradient) + of_prior

    def _features(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the ordered inputs: in length scales, from -1 to 1, and Legendre's second polynomial of that."""
        ordered = points[:, : self._ordered]
        centred = 2 * ordered - 1
        return (ordered - self._middle) / self.lengths[: self._ordered], centred, 1.5 * centred**2 - 0.5

    def _kernel(self, these: Floats, those: Floats) -> _Kernel:
        """By products of matrices alone, since an array of points by points by inputs would be slow to fill."""
        own, size = self.own, these.shape[1]
        (a, a_centred, a_bends), (b, b_centred, b_bends) = self._features(these), self._features(those)
        distances = np.maximum(np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T, 0)
        products = 1 + (a_centred * self._relevance) @ b_centred.T
        for column in range(self._ordered, size):
            differ = these[:, column, None] != those[:, column]
            distances += differ * (OPTIONS_APART / self.lengths[column]) ** 2
            products += ~differ / size
        ratios, squares = distances / (2 * own.shape), (own.squares * self._relevance * a_bends) @ b_bends.T
        process = own.signal * np.exp(-own.shape * np.log1p(ratios))
        alike = np.outer(own.alike / size * a_centred.sum(axis=1), b_centred.sum(axis=1))
        whole = process + own.quadratic * products**2 + squares + alike + 1
        return _Kernel(ratios, process, products, squares, alike, whole)

    def means(self, points: Floats) -> Floats:
        """Warped, like all that follows."""
        return 1 + self._kernel(points, self.points).whole @ self._weights

    def marginals(self, points: Floats) -> tuple[Floats, Floats]:
        """The posterior means and variances."""
        return self._marginals(points, self._kernel(points, self.points))

    def _marginals(self, points: Floats, across: _Kernel) -> tuple[Floats, Floats]:
        explained = solve_triangular(self._lower, across.whole.T, lower=True, check_finite=False)
        own, (_, centred, bends) = self.own, self._features(points)
        prior = own.signal + own.quadratic * self._own_products(centred) ** 2 + own.squares * bends**2 @ self._relevance
        prior += own.alike / points.shape[1] * centred.sum(axis=1) ** 2
        return 1 + across.whole @ self._weights, np.maximum(prior + 1 - np.sum(explained**2, axis=0), 0)

    def _own_products(self, centred: Floats) -> Floats:
        return 2 - self._relevance.sum() + centred**2 @ self._relevance

    def marginals_and_slopes(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The means and the variances, and then the gradient of each in the ordered inputs, as rows."""
        own, across, alike = self.own, self._kernel(points, self.points), self.own.alike / points.shape[1]
        (scaled, centred, bends), theirs = self._features(points), self._features(self.points)

        def slopes(weights: Floats) -> Floats:
            """Of a weighted sum of each point's covariances with the runs."""
            pulls = weights * across.process / (1 + across.ratios)
            trend = 4 * own.quadratic * (weights * across.products) @ theirs[1]
            trend += 6 * own.squares * centred * (weights @ theirs[2])
            process = pulls @ theirs[0] - pulls.sum(axis=1, keepdims=True) * scaled
            shared = 2 * alike * np.c_[weights @ theirs[1].sum(axis=1)]
            return process / self.lengths[: self._ordered] + self._relevance * trend + shared

        of_prior = 8 * own.quadratic * self._own_products(centred)[:, None] + 12 * own.squares * bends
        of_prior = of_prior * centred * self._relevance + 4 * alike * centred.sum(axis=1, keepdims=True)
        of_variances = of_prior - 2 * slopes(across.whole @ self._inverse)
        return *self._marginals(points, across), slopes(self._weights), of_variances

    def expansion(self, point: Floats) -> Surface:
        """In the ordered inputs. Each run's kernel and trend are differentiated in closed form."""
        own, across, lengths = self.own, self._kernel(point[None], self.points), self.lengths[: self._ordered]
        (level,), _, (gradient,), _ = self.marginals_and_slopes(point[None])
        scaled, centred, bends = self._features(self.points)
        away, base = (self._features(point[None])[0] - scaled) / lengths, 1 + across.ratios[0]
        pulls, centred = self._weights * across.process[0] / base, centred * self._relevance
        hessian = (1 + 1 / own.shape) * (away.T * pulls / base) @ away
        hessian += 8 * own.quadratic * (centred.T * self._weights) @ centred
        hessian += np.diag(12 * own.squares * self._relevance * (self._weights @ bends) - pulls.sum() / lengths**2)
        return Surface(float(level), gradient, hessian)

    def covariance(self, points: Floats) -> Floats:
        across = self._kernel(self.points, points).whole
        explained = solve_triangular(self._lower, across, lower=True, check_finite=False)
        return self._kernel(points, points).whole - explained.T @ explained

    def warped_runs(self) -> tuple[Floats, Floats, Floats]:
        """Each run's value, its block effect, and by how much the other runs would have missed it (Dubrule, 1983)."""
        return self._warped, self.own.block * self._is_common @ self._weights, self._weights / self._inverse.diagonal()

    def effect(self) -> tuple[float, float]:
        """Of the cause, and its posterior deviation. Both are in the values' units, for a fit that does not warp."""
        variance = max(1 - self._cause @ self._inverse @ self._cause, 0)
        return CAUSE_DEVIATION * self._unit * self._cause @ self._weights, CAUSE_DEVIATION * self._unit * variance**0.5

    def noise_at(self, means: Floats) -> Floats:
        """The variance of a run within its stream, where the mean is so high."""
        span = np.log1p(1 / self.own.warp)
        return self.own.noise * (np.exp(-np.maximum(means, 0) * span) / (self.own.warp * span)) ** 2 + self.own.nugget

    def unwarped(self, mean: float) -> float:
        return float(self._least + self._unit * self.own.warp * np.expm1(mean * np.log1p(1 / self.own.warp)))

    def expected(self, means: Floats) -> Floats:
        """The mean of a run, in its own units. Unwarping alone would give a skewed output's median."""
        grown = np.exp(np.minimum(means * np.log1p(1 / self.own.warp), 200))
        return self._least + self._unit * self.own.warp * (self._smearing * grown - 1)

    @cached_property
    def _smearing(self) -> float:
        """The mean of `(1 + u / c) / (1 + fitted / c)` (Duan, 1983), in which each stream counts once."""
        fitted = np.exp(self.means(self.points) * np.log1p(1 / self.own.warp))
        weights = self._counts / self._is_common.sum(axis=1)
        return float(np.average((1 + self._u / self.own.warp) / fitted, weights=weights))


def _prior_loss(logarithms: Floats, size: int) -> tuple[float, Floats]:
    """The negative logarithm of the prior, and its gradient."""
    own = Parameters(*logarithms[size:])
    away, lengths = (np.array(own) - USUAL) / SPREAD, (logarithms - logarithms_at(own, size))[:size] / LENGTH_SPREAD
    of_lengths = (LENGTH_FREEDOM + 1) * lengths / (LENGTH_FREEDOM + lengths**2) / LENGTH_SPREAD
    of_own = Parameters(*(away / SPREAD))
    loss = away @ away / 2 + (LENGTH_FREEDOM + 1) / 2 * np.log1p(lengths**2 / LENGTH_FREEDOM).sum()
    return float(loss), np.append(of_lengths, of_own._replace(length=of_own.length - of_lengths.sum()))
